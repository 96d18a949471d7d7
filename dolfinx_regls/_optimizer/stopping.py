"""The tests that end a run at a minimum, at an exact fit, or where the states cannot be solved."""

import math
from collections import deque

import numpy as np

from .._mpi.collective import Mask, anywhere, largest
from .iterate import Iterate, Trial
from .monitor import Monitor
from .parameters import Parameters
from .result import Reason
from .run import Pause, Run
from .settings import Settings, Subproblem

_LEAST_DECREASE = 1e-17
"""A step that predicts less than this share of the scale has stalled.

That is a twentieth of a rounding error of J, so that no trial could confirm it.
"""
_MOST_NOISE = 1e-8
"""Up to this share of the scale, a predicted decrease within the error of J counts as none.

It is ten times `EPS_DECREASE`, so that a pessimistic estimate of that error costs at most one digit
of J.
"""
_POLISHING_STEPS = 25
"""A run that polishes u keeps its tighter tolerance for so many steps.

That is enough for its six further digits if each step halves the predicted decrease. More would be
spent where they cannot be reached.
"""
_POLISHED_NOISE = 100
"""That tolerance may be so many times below the error of J, since some steps go unchecked.

That gives u one more digit than J can confirm.
"""
_SLOW_STEPS = 10
"""A run to a `Subproblem.tolerance` also ends if so many steps together gain less than that.

A model that lacks some curvature can go on predicting a large decrease while steps gain nothing.
Fewer steps end runs on a passing plateau, and more waste solves.
"""
_SETBACKS, _FUTILE = 7, 1e-2
"""A run is blocked if, over so many returns to failing trials, it gains less than that share of the
predicted decrease. On the way to a minimum that lies near such failures, it would gain most of it.

Failures in a row count once, since a step that is far too long needs many of them. Seven make two
halves of three gains each, for `_is_blocked` to compare. Fewer risk taking a plateau for a wall,
and more waste failed solves.
"""
_VANISHED, _VANISHING = 1e-24, 1e-12
"""Only an entry that tends to zero falls by the first factor, far below its rounding errors.

Others that tend to zero with it have fallen by the second at least. The entries are only tried at
zero, so that larger numbers would cost state solves, and smaller ones steps.
"""

_AT_REST = 1e-9
"""The controls of an exact fit are at rest if the way left is below this share of their size.

That gives them as many digits as `EPS_DECREASE` gives to J.
"""
_STAGNANT = 0.9
"""A step stagnates if it leaves more than this share of ‖R‖.

Towards an exact fit even a singular G at least halves ‖R‖ in each undamped step, so that any share
a little below one does.
"""
_NEAR_ZERO = 1e-6
"""Controls below this share of their start may tend to zero, which has no digits to settle.

A larger share would give fewer digits to answers that are merely small, and a smaller one takes
more steps towards zero.
"""
_ROUNDED_EFFECT = 1e-14
"""‖R‖ is at the rounding level of a parameter below this share of the parameter's effect on R.

That is some fifty rounding errors.
"""


class StoppingTests:
    """The `StoppingTest` for a J without smoothing. Convergence outranks an interruption.

    Attributes:
        decrease: By how much the accepted steps have lowered J.
        exact_fit: The test on eps_R, for a sum of squares.
        vanishing: After `Pause.VANISHING`, the entries of u that tend to zero.
    """

    vanishing: Mask

    def __init__(
        self, run: Run, settings: Settings, subproblem: Subproblem, parameters: Parameters
    ) -> None:
        self._steps, self._monitor, self._parameters = run.steps, run.monitor, parameters
        self._settings, self._subproblem = settings, subproblem
        self.decrease = 0.0
        self.exact_fit: ExactFit | None = None
        if run.current.problem.sum_of_squares:
            self.exact_fit = ExactFit(settings, run.current, run.monitor, parameters)
        self._polishing_left = _POLISHING_STEPS if subproblem.polish else 0
        self._is_inexact = self._failing = self._may_be_blocked = False
        self._predicted = math.inf  # by the step that has led to this iterate
        self._decreases: deque[float] = deque(maxlen=_SLOW_STEPS)
        # The `decrease` at each time that trials began to fail.
        self._setbacks: deque[float] = deque(maxlen=_SETBACKS)
        self._peaks = np.zeros(())  # the largest size of each entry of u

    def test(self, at: Iterate) -> Reason | Pause | None:
        inexact = self.inexact_tolerance(at)
        self._is_inexact = inexact is not None
        if inexact is None:
            self._polishing_left -= 1
            if self.exact_fit and self.exact_fit.holds(at):
                return Reason.SMALL_RESIDUAL
        elif not self._monitor.interruption and self._has_vanishing_entries(at):
            return Pause.VANISHING
        if self.exact_fit and not at.objective:
            return Reason.SMALL_RESIDUAL
        if not self._monitor.progress.history and not anywhere(at.comm, at.gradient.any()):
            return Reason.ZERO_GRADIENT
        if self._has_converged(at, inexact):
            return Reason.SMALL_GRADIENT
        if self.meets_eps_J(at):
            return Reason.SMALL_DECREASE
        if self._is_blocked(at):
            return Reason.NO_PROGRESS
        return self._monitor.interruption

    def least_decrease(self, at: Iterate) -> float:
        # An outer method gains nothing until the controls have followed its latest change.
        return 0.0 if self._is_inexact else _LEAST_DECREASE * at.scale

    def note(self, before: Iterate, trial: Trial) -> None:
        if self._parameters.count:
            self._parameters.note(before.least_squares.column_norms())
        if self.exact_fit:
            self.exact_fit.note(before, trial)
        if trial.accepted:
            self.decrease, self._predicted = self.decrease + trial.decrease, trial.step.predicted
            self._decreases.append(abs(trial.decrease))
            self._failing = False
        elif trial.rho is None and not self._failing and not before.point.smoothing:
            self._setbacks.append(self.decrease)
            self._failing, self._may_be_blocked = True, len(self._setbacks) == _SETBACKS

    def inexact_tolerance(self, at: Iterate) -> float | None:
        """The predicted decrease at which an outer method lets the run end, if it gives one."""
        return self._subproblem.tolerance(at.point) if self._subproblem.tolerance else None

    def tolerance(self, at: Iterate) -> float:
        """The decrease that an undamped step may still predict at a minimum."""
        noise = min(at.derivatives.noise, _MOST_NOISE * at.scale)
        if self._polishing_left > 0:
            share = self._subproblem.eps_decrease(self._settings)
            return max(share * at.scale, noise / _POLISHED_NOISE)
        return max(self._settings.eps_decrease * at.scale, noise)

    def meets_eps_g(self, at: Iterate) -> bool:
        """Whether eps_g is given, and the gradient is below it."""
        return self._settings.eps_g is not None and at.scaled_gradient <= self._settings.eps_g

    def meets_eps_J(self, at: Iterate, *, stalled: bool = False) -> bool:
        """Whether eps_J is given, and no undamped step predicts that much.

        Smoothing only lowers J, so the exact J can fall by at most what smoothing has taken off it
        here, plus the decrease of the smoothed J.
        """
        eps_J, smoothed_off = self._settings.eps_J, at.point.exact.objective - at.objective
        if not eps_J or at.point.smoothing > eps_J or smoothed_off >= eps_J:
            return False
        if self.inexact_tolerance(at) is not None:
            return False
        # A step that was damped or cut short says only when it is worth measuring.
        likely, self._predicted = stalled or self._predicted <= eps_J, math.inf
        return self._steps.predicts_less(at, eps_J - smoothed_off, likely=likely)

    def _has_converged(self, at: Iterate, inexact: float | None) -> bool:
        if self._settings.eps_g is not None and (self._settings.paper or inexact is None):
            return self.meets_eps_g(at)
        if inexact is None:
            return self._steps.has_converged(at, self.tolerance(at))
        slow = len(self._decreases) == _SLOW_STEPS and sum(self._decreases) < inexact
        return slow or self._steps.has_converged(at, inexact)

    def _is_blocked(self, at: Iterate) -> bool:
        """Whether the run only creeps towards controls at which the states cannot be solved."""
        if not self._may_be_blocked:
            return False
        self._may_be_blocked = False
        first, middle, last = (self._setbacks[index] for index in (0, _SETBACKS // 2, -1))
        # The decreases die out at a wall, but not on a plateau.
        if abs(middle - last) > abs(first - middle):
            return False
        decrease = abs(self.decrease - first)
        return decrease < _FUTILE * at.scale and not self._steps.is_minimum(at, decrease / _FUTILE)

    def _has_vanishing_entries(self, at: Iterate) -> bool:
        """Whether some entries of u tend to zero.

        A `Subproblem.tolerance` that vanishes with them would never be met on their way there.
        """
        sizes = np.abs(at.u)
        self._peaks = np.maximum(self._peaks, sizes)
        if not anywhere(at.comm, ((sizes > 0) & (sizes < _VANISHED * self._peaks)).any()):
            return False
        self.vanishing, self._peaks = sizes < _VANISHING * self._peaks, sizes
        return True


class ExactFit:
    """The test ‖R‖ ≤ eps_R ‖R_0‖, for data that can be fitted exactly.

    There the predicted decrease stays all of J. From a start that is poor enough any point would
    pass this test, so by default the controls must have come to rest too.

    Attributes:
        limit: The largest ‖R‖ that passes.
    """

    def __init__(
        self, settings: Settings, start: Iterate, monitor: Monitor, parameters: Parameters
    ) -> None:
        self._settings, self._parameters = settings, parameters
        self._start = largest(start.comm, start.u)
        self._at_rest = self._stagnant = False
        # A checkpoint may come from a problem whose J had another sign.
        first_norm = math.sqrt(2 * abs(monitor.progress.initial_objective))
        self.limit = settings.eps_R * (1.0 if settings.paper else first_norm)

    def note(self, before: Iterate, trial: Trial) -> None:
        """Estimate the way left to a zero residual from the last step."""
        after = trial.accepted or before
        slow = after.residual_norm > _STAGNANT * before.residual_norm
        self._stagnant = after is not before and slow
        way = largest(after.comm, trial.step.s) * after.residual_norm
        extent = max(largest(after.comm, after.u), self._start * self._stagnant)
        self._at_rest = way <= _AT_REST * extent * before.residual_norm

    def holds(self, at: Iterate) -> bool:
        """Whether the run ends here."""
        size = at.residual_norm
        if size > self.limit:
            return False
        if not self._settings.settle or size == 0:
            return True
        if largest(at.comm, at.u) <= _NEAR_ZERO * self._start:
            if size <= self._settings.eps_R**2 * self.limit:
                return True
            if self._stagnant:
                return self._at_rest
        if self._parameters.count:
            effects = at.least_squares.column_norms() * np.abs(self._parameters.gather(at.u))
            if size > _ROUNDED_EFFECT * effects.max() > 0:
                return False
        return self._at_rest
