"""Two remedies for a large residual, where Gauss-Newton steps for fields converge only linearly.

There GᵀG lacks the residual's own curvature. Differences of the latest gradients hold that
curvature along the latest steps, at no PDE solve.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ..._mpi.collective import Array, Mask, anywhere, dot, total
from ..iterate import Step, Trial
from ..model.quadratic import QuadraticModel
from ..model.recycling import conjugate_basis

_ANDERSON_MEMORY = 3
"""So many earlier steps are combined.

Each keeps three vectors. More steps hold more of the curvature, but come from points farther away.
"""
_NEAR_MINIMUM, _UNDAMPED = 0.01, 0.1
"""Steps are combined once they predict at most the first share of the scale, and γ takes at most
the second share of that.

Only then do the steps come from nearly the same linear iteration. Smaller shares start later, and
larger ones risk rejections.
"""
_INDEPENDENT = 1e-3
"""Combinations of the earlier steps with less than this share of their curvature are left out.

The curvature comes from differences of gradients, whose error a smaller share would magnify.
"""
_LEAST_GAIN, _MOST_GAIN = 0.3, 30.0
"""A combination must predict between these multiples of the plain step's decrease.

The lower limit keeps the decrease that the method's analysis rests on. The upper one is the gain of
an iteration that leaves 97 % of its error in each step; a larger prediction is more likely an
error.
"""

_WINDOW = 8
"""L-BFGS is assessed by so many of its latest steps.

Its gains are uneven, so that fewer steps would end it by chance, while more waste state solves once
it is slow.
"""
_FIRST_RATE = 0.03
"""At the start it goes on while they lower log J by this much each.

A Gauss-Newton step that halves J with some twenty products gains as much for each.
"""
_OVERSTATED = 2.0
"""It is tried again where GᵀG has so many times the curvature that the gradients show.

Gauss-Newton steps then go only half of the way. A smaller factor leaves them where they still
converge fast.
"""
_SLOW_RATE = math.log(2)
"""A step that more than halves J shows that the residual is not yet the final, large one."""
_BACK_OFF = 4
"""An attempt that does not pay makes the next one wait so many times longer.

Each such attempt wastes `_WINDOW` trials, whose sum then grows only as the logarithm of the run.
"""


class AndersonAcceleration:
    """Remembers the latest iterates with their gradients and plain steps, and combines those."""

    def __init__(self) -> None:
        self._past: deque[tuple[Array, Array, Array]] = deque(maxlen=_ANDERSON_MEMORY)
        self._active: Mask | None = None

    def forget(self) -> None:
        """Start afresh, since the steps no longer come from one fixed-point iteration."""
        self._past.clear()

    def improve(self, model: QuadraticModel, step: Step) -> Step:
        """A better step than the model's own, or else that `step`."""
        at, comm, predicted = model.at, model.comm, step.predicted
        active, self._active = self._active, at.active
        if active is not None and anywhere(comm, np.any(at.active != active)):
            self.forget()
        damping = 0.5 * step.gamma * step.length**2
        if predicted > _NEAR_MINIMUM * at.scale or damping > _UNDAMPED * predicted:
            self.forget()
            return step
        now = (at.u, at.gradient, step.s)
        differences = np.array([np.subtract(now, then) for then in self._past])
        self._past.append(now)
        if not len(differences):
            return step
        moves, changes, step_changes = differences.swapaxes(0, 1)
        secant = total(comm, moves @ changes.T)
        if not (np.diag(secant) > 0).all():
            return step
        basis, slopes = conjugate_basis(secant, _INDEPENDENT), total(comm, moves @ at.gradient)
        weights = basis @ (slopes @ basis)
        # Go to the minimum along the latest steps, and take the step that belongs to that point.
        onward = step.s - weights @ step_changes
        decrease = 0.5 * float(weights @ slopes)
        decrease -= 0.5 * dot(comm, at.gradient - weights @ changes, onward)
        if not _LEAST_GAIN * predicted <= decrease <= _MOST_GAIN * predicted:
            return step
        s = onward - weights @ moves
        if at.bounds is not None:
            lower, upper = at.bounds
            if anywhere(comm, ((s < lower - at.u) | (s > upper - at.u)).any()):
                return step
        return replace(step, s=s, predicted=decrease, length=model.length(s))


class HessianChoice:
    """Gauss-Newton steps, except while L-BFGS steps lower log J faster for each product.

    This saves four fifths of the solves of a heat sink within bounds. Where six Gauss-Newton steps
    would do, it can more than double them.

    Attributes:
        hessian: The H of the next step, as `solve` names it.
    """

    def __init__(self, *, start_with_lbfgs: bool) -> None:
        self.hessian = "lbfgs" if start_with_lbfgs else "gauss-newton"
        self._rate_to_beat = _FIRST_RATE
        self._rates: list[float] = []
        self._overstatements, self._patience = 0, 1

    def update(self, model: QuadraticModel, trial: Trial, *, bent: bool) -> None:
        """Take in the trial of a step of this model.

        A step that was `bent` by a correction does not show the model's curvature.
        """
        before, step = model.at, trial.step
        share = trial.decrease / before.scale if trial.accepted else 0.0
        rate = -math.log1p(-share) if share < 1 else math.inf  # the fall of log J
        if self.hessian == "lbfgs":
            self._rates.append(rate)
            recent = self._rates[-_WINDOW:]
            if len(recent) == _WINDOW and sum(recent) < _WINDOW * self._rate_to_beat:
                self._patience = _BACK_OFF * self._patience if len(self._rates) == _WINDOW else 1
                self.hessian = "gauss-newton"
        elif trial.accepted and not bent and 0 < rate < _SLOW_RATE:
            slope = dot(model.comm, step.s, before.gradient)
            true = dot(model.comm, step.s, trial.accepted.gradient) - slope
            damping = step.gamma * step.length**2
            if -2 * (step.predicted + slope) - damping > max(_OVERSTATED * true, damping):
                self._overstatements += 1
            if self._overstatements >= self._patience:
                self.hessian, self._rate_to_beat = "lbfgs", rate / (model.products + 1)
                self._rates, self._overstatements = [], 0
