"""Algorithm 2 of Onwunta and Royer: find a step, try it, and adapt the damping."""

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Mask
from . import continuation
from .dense.steps import DenseSteps
from .iterate import Iterate
from .ledger import Ledger, Progress
from .parameters import Parameters
from .protocol import LeastSquares, Point
from .result import Outcome, Reason
from .settings import Settings
from .step.adaptive import AdaptiveSteps
from .step.paper import PaperSteps
from .stepper import Stepper
from .stopping import Halt, StoppingTests
from .trial import TOO_BLUNT, Judge

_MOST_PARAMETERS = 200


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

        objection = observe(current, ledger.start(current, steps.gamma))
        try:
            if blurred is not current.point and not stop.has_arrived(current):
                steps.restart(current := self._linearize(blurred))
            while not isinstance(
                step := stop.next_step(current, ledger.progress, objection), Reason
            ):
                if step is None:
                    current = self._linearize(continuation.sharpened(current.point))
                    continue
                step, trial = judge(current, step)
                stop.note_trial(current, step, trial)
                if step.length and trial.failure != TOO_BLUNT:
                    steps.learn(current, step, trial)
                current = trial.accepted or current
                objection = observe(current, ledger.add(current, step, trial, steps.gamma))
        except Halt as halt:
            step = halt.reason
        self.lost = stop.lost
        return ledger.outcome(current, step)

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
