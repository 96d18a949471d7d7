"""Every test that ends a run."""

import math

import numpy as np

from .._mpi.collective import Mask, anywhere, largest
from .continuation import is_blurred
from .escape import look_around
from .iterate import Iterate, Step, Trial
from .ledger import Progress
from .parameters import Parameters
from .protocol import LeastSquares
from .result import Reason
from .settings import Settings
from .stepper import Stepper
from .trial import TOO_BLUNT

_AT_REST = 1e-9
_ESCAPE = "left a plateau"
_MOST_NOISE = 1e-8
"""Up to this share of J, a promise within the error of J is not worth a trial."""


class Halt(Exception):
    """Raised from within a problem's methods, on all ranks, to end the run at its best point."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


def goal(settings: Settings, at: Iterate) -> float:
    """The decrease that an undamped step may still promise at the end."""
    noise = min(at.derivatives.noise, _MOST_NOISE * at.objective)
    return max(settings.promise * at.objective, noise)


class StoppingTests:
    """Decides, alike on all ranks, whether a run goes on.

    A run has stalled if the decrease that a step promises is too small to be measured.

    Attributes:
        lost: The parameters that had no effect left when the run ended.
    """

    def __init__(
        self,
        problem: LeastSquares,
        settings: Settings,
        start: Iterate,
        steps: Stepper,
        parameters: Parameters,
    ) -> None:
        self._problem, self._settings, self._start = problem, settings, start.point.u
        self._steps, self._parameters = steps, parameters
        self._at_rest = self._stalled = self._running_off = self._beaten = False
        self._searched = self._restarted = math.inf  # the J at which that was last done
        self.lost: Mask = np.zeros(parameters.count, dtype=bool)

    def next_step(
        self, current: Iterate, progress: Progress, objection: Reason | None
    ) -> Step | Reason | None:
        """The step to try, why there is none, or None if a blurred J has served its purpose.

        An `objection` yields to convergence or a stall.
        """
        if self._parameters.count:
            self._parameters.note(current.derivatives.column_norms())
        self.lost[:] = False
        if len(progress.history) >= self._settings.max_iterations:
            objection = objection or Reason.ITERATION_LIMIT
        if is_blurred(current.point):
            return objection or self._blurred_step(current)
        if not self._stalled:
            if self._small_residual(current, progress):
                return Reason.SMALL_RESIDUAL
            if not anywhere(current.comm, current.gradient.any()) and not progress.history:
                return Reason.ZERO_GRADIENT
            if self.has_arrived(current):
                return self._look_around(current, objection) or Reason.SMALL_GRADIENT
            if objection:
                self._find_lost(current)
                return objection
            if step := self._measurable_step(current):
                return step
            self._stalled = True
        verdict = self._look_around(current, objection) or self._after_stall(current, objection)
        exact = current.residual_norm <= self._residual_limit(progress)
        exact &= current.objective <= 1e3 * current.derivatives.noise
        return Reason.SMALL_RESIDUAL if verdict is Reason.ROUNDING_LEVEL and exact else verdict

    def _measurable_step(self, current: Iterate) -> Step | None:
        step = self._steps.propose(current)
        return step if step.predicted > 1e-17 * current.objective else None

    def _blurred_step(self, current: Iterate) -> Step | None:
        stalled, self._stalled = self._stalled, False
        step = None if stalled else self._steps.propose(current)
        return step if step and step.predicted > goal(self._settings, current) else None

    def note_trial(self, before: Iterate, step: Step, trial: Trial) -> None:
        """Take in what the next `next_step` needs to know of this step."""
        self._at_rest = self._comes_to_rest(before, step, trial.accepted or before)
        futile = step.predicted <= before.derivatives.noise or trial.failure == TOO_BLUNT
        self._stalled = futile and not trial.accepted

    def _residual_limit(self, progress: Progress) -> float:
        unit = 1.0 if self._settings.paper else math.sqrt(2 * progress.initial_objective)
        return self._settings.eps_R * unit

    def _small_residual(self, current: Iterate, progress: Progress) -> bool:
        settings, size = self._settings, current.residual_norm
        if size > (limit := self._residual_limit(progress)):
            return False
        if not settings.settle or size == 0:
            return True
        # From a start that is poor enough, any point would pass the relative test.
        comm, parameters = current.comm, self._parameters
        vanished = largest(comm, current.u) <= 1e-6 * largest(comm, self._start.array_r)
        if vanished and size <= settings.eps_R**2 * limit:
            return True  # the answer is zero, which has no digits to settle
        if parameters.count and not vanished:
            effects = current.derivatives.column_norms() * np.abs(parameters.gather(current.u))
            if size > 1e-14 * effects.max() > 0:
                return False
        return self._at_rest

    def _comes_to_rest(self, before: Iterate, step: Step, after: Iterate) -> bool:
        """Whether the way left to a zero residual, judged by the last step, is next to nothing."""
        way = largest(after.comm, step.s) * after.residual_norm
        extent = largest(after.comm, after.u)
        if (
            after is not before and after.residual_norm > 0.9 * before.residual_norm
        ):  # going on would not help
            extent = max(extent, largest(after.comm, self._start.array_r))
        return way <= _AT_REST * extent * before.residual_norm

    def has_arrived(self, current: Iterate) -> bool:
        if self._settings.eps_g is not None:
            return current.scaled_gradient <= self._settings.eps_g
        return self._steps.has_arrived(current, goal(self._settings, current))

    def _find_lost(self, current: Iterate) -> None:
        parameters = self._parameters
        if parameters.count:
            norms = current.derivatives.column_norms()
            self.lost = parameters.faint(current.u, norms, current.residual_norm)
            self.lost &= parameters.faded(norms) | self._stalled
            if current.held is not None:
                self.lost &= parameters.gather(current.held) == 0

    def _look_around(self, current: Iterate, objection: Reason | None) -> Step | Reason | None:
        """Before the end, try J itself where the derivatives say nothing."""
        self._find_lost(current)
        if not self._parameters.count:
            return None
        if self._searched == current.objective:  # then the lower point, if any, has no derivative
            return Reason.NO_PROGRESS if self._beaten else None
        self._searched = current.objective
        directions = [*np.eye(len(self.lost))[self.lost], *self._steps.blind_directions(current)]
        found = look_around(self._problem, current, self._parameters, directions)
        self._beaten = found.step is not None
        if found.step is None:
            moving = current.derivatives.column_norms()[self.lost] > 0
            self._running_off = bool(
                (moving & np.array(found.open_ended[: len(moving)], dtype=bool)).any()
            )
            return None
        self._steps.restart(current)
        return objection or Step(found.step, self._steps.gamma, found.decrease, 0.0, 0, _ESCAPE)

    def _after_stall(self, current: Iterate, objection: Reason | None) -> Step | Reason:
        """A stall is convergence if no undamped step promises more.

        If one does, the fault may lie with what the run has learnt, so it gets a fresh start.
        """
        settings, noise = self._settings, 1e3 * current.derivatives.noise
        share = (settings.eps_g or 0.0) ** 2 if settings.paper else settings.promise
        negligible = max(share * current.objective, noise)
        # Towards infinity there is no minimum, and as a rule no accurate state either.
        if self._running_off and self.lost.any() and current.objective > noise:
            return Reason.NO_PROGRESS
        if self._steps.is_minimum(current, negligible):
            return Reason.ROUNDING_LEVEL
        # The model of a lost parameter promises much, but the search along it has found nothing.
        lost = self._parameters.spread(1.0 * self.lost) > 0
        if self.lost.any() and self._steps.is_minimum(current.holding(lost), negligible):
            return Reason.ROUNDING_LEVEL
        if settings.paper or objection or current.objective >= self._restarted - negligible:
            return Reason.NO_PROGRESS
        self._restarted = current.objective
        self._steps.restart(current)
        return self._measurable_step(current) or Reason.NO_PROGRESS
