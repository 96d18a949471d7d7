"""Algorithm 2 of Onwunta and Royer: find a step, try it, and adapt the damping."""

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Mask
from . import continuation
from .dense.steps import DenseSteps
from .iterate import Iterate, Step
from .ledger import Ledger, Progress
from .parameters import Parameters
from .protocol import LeastSquares, Point
from .result import Outcome, Reason
from .settings import Settings
from .step.adaptive import AdaptiveSteps
from .step.paper import PaperSteps
from .stepper import Stepper
from .stopping import Halt, StoppingTests
from .trial import Judge

_MOST_PARAMETERS = 200
_IMPOSED = {Reason.ITERATION_LIMIT, Reason.CALLBACK, Reason.TIME_LIMIT, Reason.INTERRUPTED}


class Observer(Protocol):
    def __call__(self, best: Iterate, progress: Progress) -> Reason | None:
        """Called at the start and after each iteration. A reason ends the run."""


class Run:
    """One minimisation from `start`, perhaps continuing an earlier one.

    Attributes:
        dense: Whether the Jacobian is formed, so that no Krylov method runs.
        lost: After the run, the parameters that no longer affect R.
    """

    def __init__(
        self,
        problem: LeastSquares,
        settings: Settings,
        start: PETSc.Vec,
        earlier: Progress | None = None,
    ) -> None:
        self._problem, self._settings, self._start = problem, settings, start
        self._earlier = earlier
        entries = problem.parameters[:0] if settings.paper else problem.parameters
        self._parameters = Parameters(problem.comm, entries, start.array_r)
        few = start.getSize() == self._parameters.count <= _MOST_PARAMETERS
        self.dense = few and settings.hessian == "gauss-newton"
        self.lost: Mask = np.zeros(self._parameters.count, dtype=bool)

    def minimize(self, observe: Observer) -> Outcome:
        """Iterate until a stopping test holds or `observe` objects."""
        problem, parameters = self._problem, self._parameters
        ledger = Ledger(problem, self._earlier)
        current = self._linearize(problem.evaluate(self._start, None))
        blurred = current.point if self._settings.paper else continuation.first_stage(current.point)
        steps = self._stepper(current, ledger.saved_gamma, kinked=blurred is not current.point)
        stop = StoppingTests(problem, self._settings, current, steps, parameters)
        judge = Judge(problem, parameters, steps, self._linearize)

        # On the way from a blurred J to the true one, the latter may rise for a while.
        best, objection = current, observe(current, ledger.start(current, steps.gamma))
        try:
            if blurred is not current.point and not stop.meets_eps_g(current):
                steps.restart(current := self._linearize(blurred))
            del blurred  # it may hold a trajectory
            while True:
                verdict = stop.next_step(current, ledger.progress, objection)
                if isinstance(verdict, Step):
                    step, trial = judge(current, verdict)
                    stop.note_trial(current, step, trial)
                    if step.length:
                        steps.learn(current, step, trial)
                    after = trial.accepted or current
                    best, current = _better(best, current, after), after
                    objection = observe(best, ledger.add(best, step, trial, steps.gamma))
                elif verdict is None:
                    current = self._linearize(continuation.sharpened(current.point))
                elif current.point.sharp is best.point.sharp or verdict in _IMPOSED:
                    break
                else:
                    steps.restart(current := self._linearize(best.point.sharp))
        except Halt as halt:
            verdict = halt.reason
        self.lost = stop.lookout.lost
        return ledger.outcome(current if current.point.sharp is best.point.sharp else best, verdict)

    def _stepper(self, first: Iterate, gamma: float | None, *, kinked: bool) -> Stepper:
        if self._settings.paper:
            return PaperSteps(self._settings, first, gamma)
        if self.dense:
            return DenseSteps(self._problem, first, self._parameters)
        shape = "affine" if self._problem.affine else "kinked" if kinked else "smooth"
        return AdaptiveSteps(self._settings, first, self._parameters, gamma, shape)

    def _linearize(self, point: Point) -> Iterate:
        dense = self._parameters if self.dense else None
        return Iterate(self._problem, point, euclidean=self._settings.paper, dense=dense)


def _better(best: Iterate, before: Iterate, after: Iterate) -> Iterate:
    """The best point by the true J, once the run has gone from `before` to `after`."""
    if before.point is best.point.sharp:
        return after
    return after if after.point.sharp.objective <= best.point.sharp.objective else best
