"""Algorithm 2 of Onwunta and Royer."""

from typing import Protocol

from petsc4py import PETSc

from .._errors import StateSolveError
from .._petsc.matrices import like
from .damping import first_damping
from .iterate import Iterate, Trial
from .ledger import Ledger, Progress
from .protocol import LeastSquares, Point
from .result import Outcome, Reason
from .settings import ETA, Settings
from .step.solver import Step, StepSolver
from .stopping import Halt, StoppingTests


class Observer(Protocol):
    def __call__(self, best: Iterate, progress: Progress) -> Reason | None:
        """Called at the start and after each iteration. A reason ends the run."""


class Run:
    """One minimisation, perhaps continuing an earlier one."""

    def __init__(
        self, problem: LeastSquares, settings: Settings, earlier: Progress | None = None
    ) -> None:
        self._problem, self._settings, self._earlier = problem, settings, earlier

    def minimize(self, u: PETSc.Vec, observe: Observer) -> Outcome:
        """Iterate from u until a stopping test holds or `observe` objects."""
        problem, settings = self._problem, self._settings
        ledger = Ledger(problem, self._earlier)
        current = self._linearize(problem.evaluate(u, None))
        damping = first_damping(settings, current, affine=problem.affine, gamma=ledger.saved_gamma)
        find_step = StepSolver(settings, current, affine=problem.affine)
        stop = StoppingTests(settings, current, find_step, damping.minimum)

        objection = observe(current, ledger.start(current, damping.gamma))
        try:
            while not (reason := stop.at_iterate(current, ledger.progress, objection)):
                step = find_step(current, damping.gamma)
                if reason := stop.before_trial(current, step):
                    break
                trial = self._try(current, step)
                stop.note_trial(current, step, trial)
                damping.update(trial.rho, step.predicted, step.squared_length)
                if trial.accepted:
                    find_step.learn(current, trial.accepted)
                    current = trial.accepted
                objection = observe(current, ledger.add(current, step, trial, damping.gamma))
        except Halt as halt:
            reason = halt.reason
        return ledger.outcome(current, reason)

    def _try(self, current: Iterate, step: Step) -> Trial:
        """Solve the constraint at u + s, and accept the point if ρ ≥ η."""
        try:
            u = like(current.point.u, current.moved(step.s))
            point = self._problem.evaluate(u, current.point)
            rho = max(current.point.decrease_to(point) / step.predicted, -1e300)
            return Trial(rho, self._linearize(point) if rho >= ETA else None)
        except StateSolveError as failure:
            return Trial(None, None, str(failure))

    def _linearize(self, point: Point) -> Iterate:
        return Iterate(self._problem, point, euclidean=self._settings.paper)
