"""Algorithm 2 of Onwunta and Royer."""

import math
import time
from dataclasses import asdict, dataclass, field
from typing import Protocol

from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import largest
from .._petsc.matrices import like
from .damping import FittedDamping, PaperDamping
from .iterate import Iterate
from .protocol import LeastSquares
from .result import CONVERGED, Counts, Outcome, Reason, Record
from .settings import ETA, STATIONARY, Settings
from .step.solver import Step, StepSolver


class Halt(Exception):
    """Raised from within a problem's methods, on all ranks, to end the run at its best point."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass
class Progress:
    """What a run needs, besides its controls, to be continued."""

    initial_objective: float
    initial_scaled_gradient: float
    gamma: float | None
    counts: Counts
    seconds: float
    history: list[Record] = field(default_factory=list)


class Observer(Protocol):
    def __call__(self, best: Iterate, progress: Progress) -> Reason | None:
        """Called at the start and after each iteration. A reason ends the run."""


class Run:
    """One minimisation, perhaps continuing an earlier one."""

    def __init__(
        self, problem: LeastSquares, settings: Settings, earlier: Progress | None = None
    ) -> None:
        self._problem, self._settings, self._earlier = problem, settings, earlier
        self._clock = time.perf_counter() - (earlier.seconds if earlier else 0.0)
        self._at_rest = False
        spent = asdict(earlier.counts) if earlier else {}
        self._offsets = {
            name: spent.get(name, 0) - value for name, value in asdict(problem.tally).items()
        }

    def minimize(self, u: PETSc.Vec, observe: Observer) -> Outcome:
        """Iterate from u until a stopping test holds or `observe` objects."""
        problem, settings = self._problem, self._settings
        current = Iterate(problem, problem.evaluate(u, None), euclidean=settings.paper)
        damping = self._damping(current)
        progress = self._earlier or Progress(
            current.objective, current.scaled_gradient, damping.gamma, *self._cost()
        )
        progress.gamma = damping.gamma = progress.gamma or damping.gamma
        find_step = StepSolver(settings, current, affine=problem.affine)
        objection = observe(current, progress)
        try:
            while not (reason := self._stopping_test(current, progress, objection)):
                gamma = damping.gamma
                step = find_step(current, gamma)
                if step.predicted <= 1e-17 * current.objective:
                    reason = self._explain_stall(current, find_step, damping.minimum)
                    break
                rho, accepted, note = self._try(current, step)
                damping.update(rho, step.predicted, step.squared_length)
                self._at_rest = _comes_to_rest(u, current, step, accepted or current)
                if accepted is not None:
                    find_step.learn(current, accepted)
                    current = accepted
                progress.gamma = damping.gamma
                self._record(progress, current, gamma, rho, accepted is not None, step, note)
                objection = observe(current, progress)
                PETSc.garbage_cleanup(problem.comm)
                if accepted is None and step.predicted <= current.derivatives.noise:
                    reason = self._explain_stall(current, find_step, damping.minimum)
                    break
        except Halt as halt:
            reason = halt.reason
        progress.counts, progress.seconds = self._cost()
        return Outcome(
            objective=current.objective,
            converged=reason in CONVERGED,
            reason=reason,
            iterations=len(progress.history),
            counts=progress.counts,
            initial_objective=progress.initial_objective,
            initial_scaled_gradient=progress.initial_scaled_gradient,
            scaled_gradient=current.scaled_gradient,
            seconds=progress.seconds,
            history=tuple(progress.history),
        )

    def _damping(self, start: Iterate) -> PaperDamping | FittedDamping:
        if self._settings.paper:
            return PaperDamping(start)
        if self._settings.hessian != "gauss-newton":
            return FittedDamping(start, share=1.0)
        return FittedDamping(start, share=0.0 if self._problem.affine else 1e-3)

    def _try(self, current: Iterate, step: Step) -> tuple[float | None, Iterate | None, str]:
        """The ratio ρ, the next iterate if the step is accepted, and why the trial failed."""
        u = like(current.point.u, current.moved(step.s))
        try:
            trial = self._problem.evaluate(u, current.point)
            rho = max(current.point.decrease_to(trial) / step.predicted, -1e300)
            if rho < ETA:
                return rho, None, ""
            return rho, Iterate(self._problem, trial, euclidean=self._settings.paper), ""
        except StateSolveError as failure:
            return None, None, str(failure)

    def _stopping_test(
        self, current: Iterate, progress: Progress, objection: Reason | None
    ) -> Reason | None:
        settings = self._settings
        unit = 1.0 if settings.paper else math.sqrt(2 * progress.initial_objective)
        # From a start that is poor enough, any point would pass the relative test.
        trusted = self._at_rest or not settings.settle or current.residual_norm == 0
        if trusted and current.residual_norm <= settings.eps_R * unit:
            return Reason.SMALL_RESIDUAL
        if current.scaled_gradient <= settings.eps_g:
            flat = not progress.history and current.derivatives.gradient.norm() == 0
            return Reason.ZERO_GRADIENT if flat else Reason.SMALL_GRADIENT
        if objection is None and len(progress.history) >= settings.max_iterations:
            return Reason.ITERATION_LIMIT
        return objection

    def _explain_stall(self, current: Iterate, find_step: StepSolver, gamma: float) -> Reason:
        """Steps can no longer be judged. That is convergence if no undamped step promises more."""
        if not self._settings.paper and current.scaled_gradient <= STATIONARY:
            return Reason.ROUNDING_LEVEL
        promised = find_step(current, gamma, hessian="gauss-newton").predicted
        negligible = max(
            1e3 * current.derivatives.noise, self._settings.eps_g**2 * current.objective
        )
        return Reason.ROUNDING_LEVEL if promised <= negligible else Reason.NO_PROGRESS

    def _cost(self) -> tuple[Counts, float]:
        tally = asdict(self._problem.tally)
        counts = Counts(**{name: tally[name] + offset for name, offset in self._offsets.items()})
        return counts, self._problem.comm.bcast(time.perf_counter() - self._clock)

    def _record(
        self,
        progress: Progress,
        current: Iterate,
        gamma: float,
        rho: float | None,
        accepted: bool,
        step: Step,
        note: str,
    ) -> None:
        progress.counts, progress.seconds = self._cost()
        progress.history.append(
            Record(
                iteration=len(progress.history) + 1,
                objective=current.objective,
                scaled_gradient=current.scaled_gradient,
                gamma=gamma,
                rho=rho,
                accepted=accepted,
                krylov_iterations=step.iterations,
                counts=progress.counts,
                seconds=progress.seconds,
                note=note or step.note,
            )
        )


def _comes_to_rest(start: PETSc.Vec, before: Iterate, step: Step, after: Iterate) -> bool:
    """Whether the way left to a zero residual, judged by the last step, is next to nothing."""
    comm = after.comm
    extent = max(largest(comm, after.u), largest(comm, after.u - start.array_r))
    return largest(comm, step.s) * after.residual_norm <= 1e-9 * extent * before.residual_norm
