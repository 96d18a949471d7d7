"""Levenberg-Marquardt steps of a bounded relative length, by orthogonal factors."""

import math
from dataclasses import replace

import numpy as np

from ..._errors import StateSolveError
from ..._mpi.collective import Array, Mask
from ..._petsc.matrices import like
from ..iterate import Iterate, Step, Trial
from ..parameters import Parameters
from ..protocol import LeastSquares, Point
from ..settings import GOOD, LEAST_GAMMA
from .model import SmallModel
from .region import Measures, Region
from .secant import Secant

_LEAP = 1e3
_SETTLED = 3e-8
"""The relative change at which a parameter has its digits."""


class DenseSteps:
    """A `Stepper` on the Jacobian itself, so that a new γ costs no PDE solve.

    Attributes:
        secant: The curvature that GᵀG lacks. It can be had from an `earlier` round.
    """

    def __init__(
        self,
        problem: LeastSquares,
        start: Iterate,
        parameters: Parameters,
        earlier: Secant | None = None,
    ) -> None:
        self._problem, self._parameters = problem, parameters
        self.gamma = LEAST_GAMMA
        self._measured: tuple[float, Array] | None = None  # a J, and the missing curvature there
        self.restart(start)
        self.secant: Secant = earlier or self.secant

    def restart(self, at: Iterate) -> None:
        self._region = Region()
        self.secant = Secant(self._parameters.count)
        if self._measured is not None and self._measured[0] == at.objective:
            self.secant.matrix, self.secant.helps = self._measured[1], True
        self._retrying = False
        self._suspects = np.zeros(self._parameters.count, dtype=bool)

    def _model(self, at: Iterate, held: Mask | bool = False) -> SmallModel:
        assert at.columns is not None
        far = np.full(at.u.size, np.inf)
        limits = (self._parameters.gather(bound - at.u) for bound in at.bounds or (-far, far))
        lower, upper = (np.where(held, 0.0, limit) for limit in limits)
        return SmallModel.truncated(at.columns.factor, at.columns.projection, lower, upper)

    def _measures(self, at: Iterate) -> Measures:
        effects = at.derivatives.column_norms() / at.residual_norm
        return Measures.of(self._parameters.sizes(at.u), effects)

    def propose(self, at: Iterate) -> Step:
        model, measures = self._model(at, self._suspects), self._measures(at)
        if self._suspects.any() and model.decrease(model.step()) <= 1e-3 * at.objective:
            model = self._model(at)
        if self.secant.helps:
            model = model.with_curvature(self.secant.matrix) or model
        measurable = min(1e3 * at.derivatives.noise, model.decrease(model.step()) / 2)
        while True:
            scales = self._region.scales(measures)
            gamma = 0.0 if self._problem.affine and not self._retrying else model.gamma_for(scales)
            damping = math.sqrt(gamma) * scales if gamma else None
            s = model.step(damping)
            # Only a rejection is a reason to take a step whose gain would drown in rounding.
            if self._retrying or not gamma or model.decrease(s) >= measurable:
                break
            self._region.widen()
        self._latest = model, damping, scales, s
        # For the records: the damping of the parameter that gets least, against its column.
        strongest = at.residual_norm * float((measures.effects / scales).max())
        self.gamma = max(gamma / strongest / strongest if strongest else 0.0, LEAST_GAMMA)
        length = math.hypot(*(scales * s))
        return Step(self._parameters.spread(s), self.gamma, model.decrease(s), length)

    def correct(self, at: Iterate, step: Step, reached: Point, rho: float) -> Step | None:
        """Geodesic acceleration: the trial shows how R bends along s, and the step can follow."""
        assert at.columns is not None
        if rho >= GOOD or step.predicted <= 1e3 * at.derivatives.noise or self.secant.helps:
            return None
        model, damping, scales, first = self._latest
        linear = at.columns.factor @ self._parameters.gather(step.s)
        bend = at.columns.projected_change(reached) - linear
        if not np.abs(bend).max() <= 1e6 * at.residual_norm:
            return None
        s = model.step(damping, model.left @ bend)
        if not 0 < np.linalg.norm(scales * (s - first)) <= step.length / 2:
            return None
        return replace(step, s=self._parameters.spread(s))

    def learn(self, before: Iterate, step: Step, trial: Trial) -> None:
        retry, self._retrying = self._retrying, not trial.accepted
        s = self._parameters.gather(step.s)
        # Leaving zero by a huge step, a parameter may have followed a column of mere rounding.
        leaps = np.abs(s) * ((self._parameters.sizes(before.u) == 0) & ~self._suspects)
        if self._retrying and leaps.max() > _LEAP:
            self._suspects[leaps.argmax()] = True
            return
        self._suspects &= self._retrying
        model = self._model(before)
        joint = math.hypot(*(model.factor @ s)) / before.residual_norm
        self._region.learn(self._measures(before), s, joint, trial, retry)
        if trial.rho is None or self._problem.affine:
            return
        self.secant.judge(s, model.decrease(s), trial.rho * step.predicted)
        if (after := trial.accepted) is None:
            return
        # While J falls fast, the residual is far from the one whose curvature matters.
        self.secant.helps &= after.objective > 0.8 * before.objective
        assert before.columns is not None
        change = self._parameters.gather(after.gradient - before.gradient)
        with np.errstate(all="ignore"):
            explained = before.columns.projected_change(after.point) @ before.columns.factor
        self.secant.update(s, change, change - explained)

    def has_arrived(self, at: Iterate, goal: float) -> bool:
        """Correlated parameters can lack digits at a J that has them all, so they must rest too."""
        model = self._model(at)
        promise = model.decrease(s := model.step())
        resting = (np.abs(s) <= _SETTLED * np.abs(self._parameters.gather(at.u))).all()
        return promise <= goal and bool(resting or promise <= 1e-16 * at.objective)

    def is_minimum(self, at: Iterate, goal: float) -> bool:
        """Where G is singular at a minimum, only the whole Hessian can show that it is one."""
        model = self._model(at)
        if model.decrease(model.step()) <= goal:
            return True
        if at.held is not None:
            model = self._model(at, self._parameters.gather(at.held) > 0)
        try:
            if self._measured is None or self._measured[0] != at.objective:
                self._measured = at.objective, self._missing_curvature(at, model)
        except StateSolveError:
            return False
        whole = model.with_curvature(self._measured[1])
        return whole is not None and whole.decrease(whole.step()) <= goal

    def _missing_curvature(self, at: Iterate, model: SmallModel) -> Array:
        """Σ R_i ∇²R_i by differences of G, at one new Jacobian for each parameter."""
        assert at.columns is not None
        parameters, columns = self._parameters, at.columns
        rows = np.zeros((parameters.count, parameters.count))
        for index, length in enumerate(1e-6 / self._measures(at).changes):
            lower, upper = model.lower[index], model.upper[index]
            if not (move := min(length, upper) if upper >= -lower else max(-length, lower)):
                continue
            u = at.moved(parameters.spread(move * np.eye(parameters.count)[index]))
            point = self._problem.evaluate(like(at.point.u, u), at.point)
            there = point.linearize().columns()
            frozen = (columns.projection + columns.projected_change(point)) @ columns.factor
            rows[index] = (there.projection @ there.factor - frozen) / move
        return (rows + rows.T) / 2

    def blind_directions(self, at: Iterate) -> list[Array]:
        return list(self._model(at).blind)
