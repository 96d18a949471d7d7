"""Sets up each run of a solve, and keeps what carries over from one run to the next."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Indices, Mask
from .._switches import fast_paths
from . import continuation
from .iterate import Iterate
from .model.quadratic import spare_vectors
from .monitor import Monitor, Observer, Progress
from .objective import Objective, Point, is_least_squares
from .parameters import Parameters
from .result import IMPOSED, Halt, Outcome, Reason
from .run import AcceptanceTest, Run
from .safeguards import Safeguards
from .settings import Settings, Subproblem
from .steps.adaptive import AdaptiveSteps
from .steps.dense import DenseSteps
from .steps.dense_model import SecantCurvature
from .steps.rule import PaperSteps, StepRule
from .stopping import StoppingTests

_MOST_DENSE_PARAMETERS = 200
"""The Jacobian is formed for up to so many parameters, at one tangent sweep for each.

That is twice the sweeps of a Krylov step of 50 iterations, and dense steps are exact and more
robust. Beyond it the sweeps and the stored tangents outweigh that.
"""
_SPARE_VECTORS_PER_PARAMETER, _ALWAYS_ELIMINATED = 8, 4
"""Two iterates keep a vector for each eliminated parameter, and get a quarter of what is spare.

The second number of parameters is allowed under any budget, as are so many Krylov directions.
"""


class Optimizer:
    """One solve from `start`, which may continue an `earlier` one. Every call is collective.

    Call `begin`, then `minimize` once or for each subproblem of an outer method, then `outcome`.
    The counts, the history, the iteration limit, the observer and γ carry over between the runs.

    Attributes:
        point: Where the next run starts: the start, or the exact point at which the last run
            ended. An outer method that changes J replaces it. It may hold a whole trajectory, so
            keep no other reference to it during a run.
        dense: Whether the Jacobian is formed, so that no Krylov method runs.
        insensitive: The parameters that had no effect left when the last run ended.
    """

    point: Point

    def __init__(
        self,
        problem: Objective,
        settings: Settings,
        start: PETSc.Vec,
        earlier: Progress | None = None,
    ) -> None:
        self._problem, self._settings = problem, settings
        self._start, self._earlier = start, earlier
        entries: Indices = np.zeros(0, dtype=np.int32)
        if is_least_squares(problem) and not settings.paper:
            entries = problem.parameters
        self._parameters = Parameters(problem.comm, entries, start.array_r)
        count = self._parameters.count
        few = start.getSize() == count <= _MOST_DENSE_PARAMETERS
        self.dense = few and problem.sum_of_squares and settings.hessian == "gauss-newton"
        self.insensitive: Mask = np.zeros(count, dtype=bool)
        self._secant = SecantCurvature(count if self.dense else 0)
        self._end: Iterate | None = None

    def begin(self, observer: Observer) -> None:
        """Start the clock, and solve the states at the start."""
        limit = self._settings.max_iterations
        self._monitor = Monitor(self._problem, limit, observer, self._earlier)
        self.point = self._problem.evaluate(self._start, None)

    def minimize(self, subproblem: Subproblem | None = None) -> Reason:
        """Make one run from `point`, move `point` to its end, and say why it has ended."""
        try:
            reason = self._minimize(subproblem or Subproblem())
        except Halt as halt:
            reason = halt.reason
        assert self._end is not None
        self.point = self._end.point.exact
        return reason

    def outcome(self, reason: Reason) -> Outcome:
        """The figures of the whole solve, which has ended for this reason."""
        assert self._end is not None
        return self._monitor.outcome(self._end, reason)

    def _minimize(self, subproblem: Subproblem) -> Reason:
        settings, parameters = self._settings, self._parameters
        linearize = partial(
            Iterate,
            self._problem,
            euclidean=settings.paper,
            dense=parameters if self.dense else None,
            eliminated=parameters if self._eliminates() else None,
            metric=subproblem.metric,
        )
        run, first = self._new_run(subproblem, linearize)
        stop = StoppingTests(run, settings, subproblem, parameters)
        safeguards = Safeguards(run, stop, settings, parameters)
        try:
            if first.smoothing and not stop.meets_eps_g(run.current):
                run.restart(linearize(first))
            del first  # it may hold a trajectory
            reason = continuation.follow_path(run, stop, linearize) or safeguards.minimize()
            # Smoothing, or a non-monotone test, may have led away from the best point.
            while reason is None or not _is_final(reason, run):
                run.acceptance.make_monotone()
                best = run.acceptance.best
                # Iterates share the regularisers in B, which later ones may have changed.
                run.restart(best if reason is None else linearize(best.point.exact))
                del best
                reason = safeguards.minimize()
            return reason
        finally:
            self.insensitive = safeguards.plateau.insensitive
            self._end = run.current if _is_at_best(run) else run.reported

    def _eliminates(self) -> bool:
        """Whether there are parameters beside a field, and room for a vector for each."""
        count, size = self._parameters.count, self._start.getSize()
        room = spare_vectors(self._problem, self._start.array_r) / _SPARE_VECTORS_PER_PARAMETER
        few = count <= min(max(room, _ALWAYS_ELIMINATED), _MOST_DENSE_PARAMETERS)
        return fast_paths.eliminated_constants and 0 < count < size and few

    def _new_run(
        self, subproblem: Subproblem, linearize: Callable[[Point], Iterate]
    ) -> tuple[Run, Point]:
        """A run from `point`, and that point in the first stage of the continuation."""
        start, is_first_run = linearize(self.point), self._end is None
        first = start.point
        del self.point
        if not self._settings.paper:
            first = continuation.first_stage(first, subproblem.max_smoothing)
        if first.smoothing:  # the continuation takes care of all kinks
            subproblem = replace(subproblem, allowance=None, piecewise=False)

        def next_iterate(before: Point, after: Point) -> Iterate:
            return linearize(continuation.stage_after(before, after))

        steps = self._step_rule(start, subproblem, smoothed=bool(first.smoothing))
        acceptance = AcceptanceTest(start, next_iterate, subproblem)
        if is_first_run:
            self._monitor.start(start, steps.gamma)
        # Smoothing may recompute states. A `Halt` from there ends the solve at the last run's end.
        self._end = None
        return Run(start, steps, acceptance, self._monitor), first

    def _step_rule(self, start: Iterate, subproblem: Subproblem, *, smoothed: bool) -> StepRule:
        settings, gamma = self._settings, self._monitor.progress.gamma
        if settings.paper:
            return PaperSteps(settings, start, gamma)
        if self.dense:
            return DenseSteps(self._parameters, self._secant)
        return AdaptiveSteps(
            settings, subproblem, start, self._parameters, gamma, smoothed=smoothed
        )


def _is_final(reason: Reason, run: Run) -> bool:
    """Whether the reason holds at the reported point. What is below a point within eps_J is too."""
    within = reason is Reason.SMALL_DECREASE and not run.acceptance.allowance
    return reason in IMPOSED or within or _is_at_best(run)


def _is_at_best(run: Run) -> bool:
    return run.current.point.exact is run.acceptance.best.point.exact
