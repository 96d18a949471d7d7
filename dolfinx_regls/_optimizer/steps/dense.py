"""Levenberg-Marquardt steps for a few parameters, whose Jacobian is formed at each iterate."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ..._errors import StateSolveError
from ..._mpi.collective import Array, Mask
from ..iterate import Iterate, Step, Trial
from ..objective import Point, ResidualPoint
from ..parameters import Parameters
from .dense_model import DenseModel, SecantCurvature
from .rule import GOOD_RHO, GROWTH, LEAST_GAMMA, StepRule, next_radius, shrinkage

_FIRST_RADIUS = 0.25
"""The first step changes the parameters by at most this share of their sizes.

With 0.05, NIST's set MGH17 fails from one start, and with 1 its set MGH10 does.
"""
_VALLEY = 3.0
"""A step follows a valley if the parameters' separate effects are so many times their sum.

There the effects say nothing of the model's error. From 1.5 to 10, the work on the sets of NIST and
of Moré, Garbow and Hillstrom changes by 1 %.
"""
_INSIDE = 0.9
"""A step shorter than this share of the region is undamped, and has not tested the radius.

A damped step has the length 1 to about 2 %, so that any share a little below that does.
"""
_WIDENING = 10.0
"""A region in which no decrease could be measured grows by this factor at a time.

No try costs a solve. A larger factor would overshoot the shortest step that can be measured by
more.
"""

_LEAP = 1e3
"""A parameter that leaves zero by more than this may have followed a column of mere rounding.

It has no size to compare with, so the limit is in the user's units. It only chooses how a rejected
step is tried again.
"""
_WORTH_FIXING = 1e-3
"""It is then fixed for the retry, if the others predict more than this share of J without it.

With a smaller share the retry may gain next to nothing, and with a larger one the leap is more
often repeated.
"""
_LARGEST_BEND = 1e6
"""A trial that misses the linear model by so many times ‖R‖ is too far off to be corrected.

The limit only keeps the model from such numbers. The length of a correction decides whether it is
used.
"""
_SLOW = 0.8
"""The secant estimate is used while steps leave more than this share of J.

From 0.5 to 0.95, the work on the same sets changes by 1 %.
"""
_SETTLED = 3e-8
"""The relative change at which a parameter has its digits: about the root of the rounding error.

With 1e-5, a third of NIST's runs miss their six digits.
"""
_ROUNDING = 1e-16
"""A predicted decrease below this share of J could not be confirmed, whatever the step is.

It is half of a rounding error.
"""
_DIFFERENCE = 1e-6
"""The relative change of a parameter over which G is differenced.

The error of the difference is about this, plus the error of G over this. The two balance where G
has twelve digits.
"""


class TrustRegion:
    """The steps with ‖scales · s‖ ≤ 1, which limits both the parameters' changes and their effects.

    A limit on the effects alone, as in Marquardt's scaling, lets a parameter run off just where it
    hardly matters. One on the relative changes alone does not hold a position on a map, or a
    temperature in kelvin. The `units` are those of `DenseSteps._units`.
    """

    def __init__(self) -> None:
        self._change, self._effect = _FIRST_RADIUS, math.inf

    def scales(self, units: tuple[Array, Array]) -> Array:
        """The factors on s in the norm of the region."""
        return np.maximum(units[0] / self._change, units[1] / self._effect)

    def widen(self) -> None:
        """Raise both radii."""
        self._change, self._effect = _WIDENING * self._change, _WIDENING * self._effect

    def update(
        self, units: tuple[Array, Array], s: Array, joint: float, trial: Trial, retry: bool
    ) -> None:
        """Take in a step with the `joint` effect, a `retry` if the one before was rejected."""
        change, effect = (math.hypot(*(each * s)) for each in units)
        factor, in_valley = shrinkage(trial), effect > _VALLEY * joint
        if factor > 1:
            # If the effects were at their limit, they are the first suspects.
            if retry or effect < self._effect / 2 or in_valley:
                self._change *= trial.step.length / factor
            self._effect = effect / factor
        else:
            self._change = next_radius(self._change, change, trial)
            self._effect = next_radius(self._effect, effect, trial)
            if trial.step.length < _INSIDE:
                self._change = min(self._change, max(GROWTH * change, _FIRST_RADIUS))
        if in_valley:
            self._effect = math.inf


class DenseSteps(StepRule):
    """Steps from orthogonal factors of G, so that a new γ costs no PDE solve.

    The `secant` is updated in place, and so carries over to the next run.
    """

    def __init__(self, parameters: Parameters, secant: SecantCurvature) -> None:
        self._parameters, self._secant = parameters, secant
        self.gamma = LEAST_GAMMA
        self._measured: tuple[float, Array] | None = None  # a J, and the missing curvature there
        self._region, self._retrying = TrustRegion(), False
        self._fixed = np.zeros(parameters.count, dtype=bool)  # those that leapt from zero

    def restart(self, at: Iterate) -> None:
        self._region, self._retrying = TrustRegion(), False
        self._fixed[:] = False
        self._secant.matrix, self._secant.helps = np.zeros_like(self._secant.matrix), False
        if self._measured is not None and self._measured[0] == at.objective:
            self._secant.matrix, self._secant.helps = self._measured[1], True

    def _model(self, at: Iterate, fixed: Mask | bool = False) -> DenseModel:
        far = np.full(at.u.size, np.inf)
        limits = (self._parameters.gather(bound - at.u) for bound in at.bounds or (-far, far))
        lower, upper = (np.where(fixed, 0.0, limit) for limit in limits)
        return DenseModel.truncated(at.columns.factor, at.columns.projection, lower, upper)

    def _units(self, at: Iterate) -> tuple[Array, Array]:
        """What a unit of each parameter counts: as a relative change, and as one of R over ‖R‖."""
        sizes = self._parameters.sizes(at.u)
        effects = at.least_squares.column_norms() / at.residual_norm
        # A parameter that has only ever been zero may go far enough to remove the residual.
        unsized = np.where(effects, effects * _FIRST_RADIUS / 2, 1.0)
        return np.divide(1, sizes, unsized, where=sizes > 0), effects

    def propose(self, at: Iterate) -> Step:
        model, units = self._model(at, self._fixed), self._units(at)
        if self._fixed.any() and model.decrease() <= _WORTH_FIXING * at.objective:
            model = self._model(at)
        if self._secant.helps:
            model = model.with_curvature(self._secant.matrix) or model
        measurable = min(at.measurable, model.decrease() / 2)
        while True:
            scales = self._region.scales(units)
            gamma = 0.0 if at.problem.quadratic and not self._retrying else model.gamma_for(scales)
            damping = math.sqrt(gamma) * scales if gamma else None
            s = model.step(damping)
            # Only a rejection is a reason to take a step whose decrease is lost in rounding.
            if self._retrying or not gamma or model.decrease(s) >= measurable:
                break
            self._region.widen()
        self._latest = model, damping, scales, s
        # For the records: the damping of the parameter that gets least, against its column.
        strongest = at.residual_norm * float((units[1] / scales).max())
        self.gamma = max(gamma / strongest / strongest if strongest else 0.0, LEAST_GAMMA)
        length = math.hypot(*(scales * s))
        return Step(self._parameters.spread(s), self.gamma, model.decrease(s), length)

    def correction(self, at: Iterate, step: Step, reached: Point, rho: float) -> Step | None:
        """Geodesic acceleration: the trial shows how R bends along s, and the step can follow."""
        if rho >= GOOD_RHO or step.predicted <= at.measurable or self._secant.helps:
            return None
        model, damping, scales, first = self._latest
        linear = at.columns.factor @ self._parameters.gather(step.s)
        bend = at.columns.projected_change(reached) - linear
        if not np.abs(bend).max() <= _LARGEST_BEND * at.residual_norm:
            return None
        s = model.step(damping, model.left @ bend)
        # A second-order term of more than half of the step shows that the expansion fails.
        if not 0 < np.linalg.norm(scales * (s - first)) <= step.length / 2:
            return None
        return replace(step, s=self._parameters.spread(s))

    def update(self, before: Iterate, trial: Trial) -> None:
        retry, self._retrying = self._retrying, not trial.accepted
        s = self._parameters.gather(trial.step.s)
        leaps = np.abs(s) * ((self._parameters.sizes(before.u) == 0) & ~self._fixed)
        if self._retrying and leaps.max() > _LEAP:
            self._fixed[leaps.argmax()] = True
            return
        self._fixed &= self._retrying
        model = self._model(before)
        joint = math.hypot(*(model.factor @ s)) / before.residual_norm
        self._region.update(self._units(before), s, joint, trial, retry)
        if trial.rho is None or before.problem.quadratic:
            return
        self._secant.compare(s, model.decrease(s), trial.rho * trial.step.predicted)
        if trial.accepted:
            self._update_secant(before, trial.accepted, s)

    def _update_secant(self, before: Iterate, after: Iterate, s: Array) -> None:
        # While J falls fast, the residual is far from the one whose curvature matters.
        self._secant.helps &= after.objective > _SLOW * before.objective
        change = self._parameters.gather(after.gradient - before.gradient)
        with np.errstate(all="ignore"):
            explained = before.columns.projected_change(after.point) @ before.columns.factor
        self._secant.update(s, change, change - explained)

    def has_converged(self, at: Iterate, tolerance: float) -> bool:
        """Whether the predicted decrease is small, and the step hardly changes any parameter.

        Correlated parameters can lack digits although J has all of its own.
        """
        model = self._model(at)
        s = model.step()
        predicted = model.decrease(s)
        resting = (np.abs(s) <= _SETTLED * np.abs(self._parameters.gather(at.u))).all()
        return predicted <= tolerance and bool(resting or predicted <= _ROUNDING * at.objective)

    def predicts_less(self, at: Iterate, decrease: float, *, likely: bool) -> bool:
        return self._model(at).decrease() <= decrease

    def is_minimum(self, at: Iterate, tolerance: float) -> bool:
        """Ask the model, and then the whole Hessian, which alone can tell where G is singular."""
        model = self._model(at)
        if model.decrease() <= tolerance:
            return True
        if at.active is not None:
            model = self._model(at, self._parameters.gather(at.active) > 0)
        try:
            if self._measured is None or self._measured[0] != at.objective:
                self._measured = at.objective, self._missing_curvature(at, model)
        except StateSolveError:
            return False
        whole = model.with_curvature(self._measured[1])
        return whole is not None and whole.decrease() <= tolerance

    def _missing_curvature(self, at: Iterate, model: DenseModel) -> Array:
        """Σ R_i ∇²R_i by differences of G, at one new Jacobian for each parameter."""
        parameters, columns = self._parameters, at.columns
        rows = np.zeros((parameters.count, parameters.count))
        for index, length in enumerate(_DIFFERENCE / self._units(at)[0]):
            lower, upper = model.lower[index], model.upper[index]
            move = min(length, upper) if upper >= -lower else max(-length, lower)
            if not move:
                continue
            point = at.evaluate(parameters.spread(move * np.eye(parameters.count)[index]))
            there = cast(ResidualPoint, point).linearize().columns()
            frozen = (columns.projection + columns.projected_change(point)) @ columns.factor
            rows[index] = (there.projection @ there.factor - frozen) / move
        return (rows + rows.T) / 2

    def null_directions(self, at: Iterate) -> list[Array]:
        return list(self._model(at).null_directions)
