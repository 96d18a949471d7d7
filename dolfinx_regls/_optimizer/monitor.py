"""Keeps the time, the counts and the history of a solve, and shows them to its observer."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field

from .iterate import Iterate, Trial
from .objective import Objective
from .result import CONVERGED, Counts, Outcome, Reason, Record


@dataclass
class Progress:
    """What a solve needs, besides its controls, to be continued. `gamma` is the next γ, if any."""

    initial_objective: float
    initial_scaled_gradient: float
    gamma: float | None
    counts: Counts
    seconds: float
    history: list[Record] = field(default_factory=list)


Observer = Callable[[Iterate, Progress], Reason | None]
"""Gets the best iterate at the start and after each iteration. A reason ends the solve."""


class Monitor:
    """Counts time and work from its creation on, on top of those of an `earlier` solve.

    Attributes:
        interruption: Why the observer or the iteration limit wants the solve to end, or None.
    """

    def __init__(
        self, problem: Objective, max_iterations: int, observer: Observer, earlier: Progress | None
    ) -> None:
        self._comm, self._problem = problem.comm, problem
        self._max_iterations, self._observer = max_iterations, observer
        tally = asdict(problem.tally)
        nothing = Counts(**dict.fromkeys(tally, 0))
        self.progress = earlier or Progress(math.nan, math.nan, None, nothing, 0.0)
        self._began = time.perf_counter() - self.progress.seconds
        self._offsets = {name: n - tally[name] for name, n in asdict(self.progress.counts).items()}
        self._resumed = earlier is not None
        self.interruption: Reason | None = None

    def _update_costs(self) -> None:
        tally = asdict(self._problem.tally)
        counts = {name: n + self._offsets[name] for name, n in tally.items()}
        self.progress.counts = Counts(**counts)
        self.progress.seconds = self._comm.bcast(time.perf_counter() - self._began)

    def _observe(self, best: Iterate, next_gamma: float) -> None:
        self.progress.gamma = next_gamma
        self.interruption = self._observer(best, self.progress)
        if self.interruption is None and len(self.progress.history) >= self._max_iterations:
            self.interruption = Reason.ITERATION_LIMIT

    def start(self, first: Iterate, gamma: float) -> None:
        """Show the first iterate."""
        if not self._resumed:
            self.progress.initial_objective = first.point.stated_objective
            self.progress.initial_scaled_gradient = first.scaled_gradient
            self._update_costs()
        self._observe(first, gamma)

    def record(self, best: Iterate, trial: Trial, next_gamma: float) -> None:
        """Record and show one iteration."""
        self._update_costs()
        progress = self.progress
        record = Record(
            iteration=len(progress.history) + 1,
            objective=best.point.exact.stated_objective,
            scaled_gradient=best.scaled_gradient,
            gamma=trial.step.gamma,
            rho=trial.rho,
            accepted=trial.accepted is not None,
            krylov_iterations=trial.step.iterations,
            counts=progress.counts,
            seconds=progress.seconds,
            note=trial.failure or trial.step.note,
        )
        progress.history.append(record)
        self._observe(best, next_gamma)

    def outcome(self, best: Iterate, reason: Reason) -> Outcome:
        """The figures of a solve that has ended at `best`."""
        self._update_costs()
        progress = self.progress
        return Outcome(
            objective=best.point.exact.stated_objective,
            converged=reason in CONVERGED,
            reason=reason,
            iterations=len(progress.history),
            counts=progress.counts,
            initial_objective=progress.initial_objective,
            initial_scaled_gradient=progress.initial_scaled_gradient,
            scaled_gradient=best.scaled_gradient,
            seconds=progress.seconds,
            history=tuple(progress.history),
        )
