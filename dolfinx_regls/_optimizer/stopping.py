"""Every test that ends a run."""

import math

from .._mpi.collective import largest
from .iterate import Iterate, Trial
from .ledger import Progress
from .result import Reason
from .settings import STATIONARY, Settings
from .step.solver import Step, StepSolver


class Halt(Exception):
    """Raised from within a problem's methods, on all ranks, to end the run at its best point."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


class StoppingTests:
    """Each test gives the reason to stop, or None, and the same on all ranks.

    A run has stalled if the decrease that a step promises is too small to be measured.
    """

    def __init__(
        self, settings: Settings, start: Iterate, find_step: StepSolver, least_gamma: float
    ) -> None:
        self._settings, self._start = settings, start.point.u
        self._find_step, self._least_gamma = find_step, least_gamma
        self._at_rest = self._stalled = False

    def at_iterate(
        self, current: Iterate, progress: Progress, objection: Reason | None
    ) -> Reason | None:
        """Before each iteration. The observer's `objection` yields to convergence or a stall."""
        if self._stalled:
            return self._explain_stall(current)
        return (
            self._small_residual(current, progress)
            or self._small_gradient(current, progress)
            or objection
            or self._iteration_limit(progress)
        )

    def before_trial(self, current: Iterate, step: Step) -> Reason | None:
        """Before the states are solved for a step that may not be worth it."""
        stalled = step.predicted <= 1e-17 * current.objective
        return self._explain_stall(current) if stalled else None

    def note_trial(self, before: Iterate, step: Step, trial: Trial) -> None:
        """Take in what the next `at_iterate` needs to know of this step."""
        self._at_rest = self._comes_to_rest(before, step, trial.accepted or before)
        self._stalled = not trial.accepted and step.predicted <= before.derivatives.noise

    def _small_residual(self, current: Iterate, progress: Progress) -> Reason | None:
        settings = self._settings
        unit = 1.0 if settings.paper else math.sqrt(2 * progress.initial_objective)
        # From a start that is poor enough, any point would pass the relative test.
        trusted = self._at_rest or not settings.settle or current.residual_norm == 0
        small = trusted and current.residual_norm <= settings.eps_R * unit
        return Reason.SMALL_RESIDUAL if small else None

    def _comes_to_rest(self, before: Iterate, step: Step, after: Iterate) -> bool:
        """Whether the way left to a zero residual, judged by the last step, is next to nothing."""
        comm = after.comm
        extent = max(largest(comm, after.u), largest(comm, after.u - self._start.array_r))
        return largest(comm, step.s) * after.residual_norm <= 1e-9 * extent * before.residual_norm

    def _small_gradient(self, current: Iterate, progress: Progress) -> Reason | None:
        if current.scaled_gradient <= self._settings.eps_g:
            flat = not progress.history and current.derivatives.gradient.norm() == 0
            return Reason.ZERO_GRADIENT if flat else Reason.SMALL_GRADIENT
        return None

    def _iteration_limit(self, progress: Progress) -> Reason | None:
        reached = len(progress.history) >= self._settings.max_iterations
        return Reason.ITERATION_LIMIT if reached else None

    def _explain_stall(self, current: Iterate) -> Reason:
        """A stall is convergence if no undamped step promises more."""
        if not self._settings.paper and current.scaled_gradient <= STATIONARY:
            return Reason.ROUNDING_LEVEL
        promised = self._find_step(current, self._least_gamma, hessian="gauss-newton").predicted
        negligible = max(
            1e3 * current.derivatives.noise, self._settings.eps_g**2 * current.objective
        )
        return Reason.ROUNDING_LEVEL if promised <= negligible else Reason.NO_PROGRESS
