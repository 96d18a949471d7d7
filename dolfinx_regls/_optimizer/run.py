"""Algorithm 2 of Onwunta and Royer, and the test by which it accepts a step."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from .._errors import StateSolveError
from .iterate import Iterate, Step, Trial
from .monitor import Monitor
from .objective import Point
from .result import Reason
from .settings import Subproblem
from .steps.rule import ETA, StepRule

_CORRECTIONS = 3
"""The most second-order corrections of one step. Each costs a state solve.

On the sets of NIST and of Moré, Garbow and Hillstrom, a limit of one costs 10 % more work, and a
limit of six saves 2 %.
"""
_LEAST_RHO = -1e300
"""ρ stays finite, since JSON has no infinity."""
_ROUNDING = 4e-15
"""The error of J is at least this share of its scale, which is some twenty rounding errors."""
_UNCHECKED_STEPS = 4
"""A run that polishes u takes so many steps whose predicted decrease is below the error of J.

Two are enough for Gauss-Newton steps, but leave L-BFGS a digit short.
"""
_MOST_RISES = 4
"""A non-monotone test lets so many steps raise J with no better point between them.

Fewer cut short an active set that is still settling, and more waste steps before the return to the
best point.
"""


class Pause(Enum):
    """Why the loop returns to a caller that can make it go on."""

    STALL = auto()
    """The predicted decrease is too small to be measured, or to be of use."""
    NEXT_STAGE = auto()
    """The iterate belongs to the next stage of the continuation."""
    VANISHING = auto()
    """Some entries of u tend to zero, and should be tried there."""
    WATCHDOG = auto()
    """Too many steps have raised J."""


class StoppingTest(Protocol):
    """Decides, alike on all ranks, whether the loop goes on."""

    def test(self, at: Iterate) -> Reason | Pause | None:
        """Why the loop ends at this iterate, or None."""

    def least_decrease(self, at: Iterate) -> float:
        """A step must predict more than this to be worth a trial."""

    def note(self, before: Iterate, trial: Trial) -> None:
        """Take in what came of a step."""


@dataclass
class Run:
    """The state of Algorithm 2 on one `Subproblem`. Every call is collective."""

    current: Iterate
    steps: StepRule
    acceptance: "AcceptanceTest"
    monitor: Monitor

    def minimize(self, stop: StoppingTest) -> Reason | Pause:
        """Iterate from `current`, and say why that has ended."""
        while True:
            end = stop.test(self.current)
            if end is not None:
                return end
            # Minimise the model for the present γ.
            step = self.steps.propose(self.current)
            if not step.predicted > stop.least_decrease(self.current):
                return Pause.STALL
            # Solve the states at u + s, and form ρ.
            trial = self._corrected(self.acceptance.evaluate(self.current, step))
            # Accept the step if ρ ≥ η, update γ, and move on.
            trial = self.acceptance.decide(self.current, trial)
            self.steps.update(self.current, trial)
            self._advance(trial, stop)
            if not trial.accepted and trial.step.predicted <= self.current.derivatives.noise:
                return Pause.STALL
            if self.acceptance.rises > _MOST_RISES:
                return Pause.WATCHDOG

    def _corrected(self, trial: Trial) -> Trial:
        """The trial after any second-order corrections of its step that raise ρ."""
        for _ in range(_CORRECTIONS):
            if trial.point is None or trial.rho is None:
                break
            try:
                step = self.steps.correction(self.current, trial.step, trial.point, trial.rho)
            except StateSolveError:
                break
            other = step and self.acceptance.evaluate(self.current, step)
            if not other or other.rho is None or other.rho <= trial.rho:
                break
            trial = other
        return trial

    def restart(self, at: Iterate) -> None:
        """Go on from `at`, without what the steps so far have shown."""
        self.current = at
        self.steps.restart(at)

    def take(self, step: Step, stop: StoppingTest) -> None:
        """Make one iteration of a step that a search has found."""
        trial = self.acceptance.evaluate(self.current, step)
        self._advance(self.acceptance.decide(self.current, trial), stop)

    def _advance(self, trial: Trial, stop: StoppingTest) -> None:
        stop.note(self.current, trial)
        self.acceptance.note(self.current, trial)
        self.current = trial.accepted or self.current
        self.monitor.record(self.reported, trial, self.steps.gamma)

    @property
    def reported(self) -> Iterate:
        """The iterate that records show, and that an interrupted run leaves.

        A non-monotone run must not fall back on its best point, or short calls would never gain.
        """
        return self.current if self.acceptance.allowance else self.acceptance.best


class AcceptanceTest:
    """Accepts a step if ρ ≥ η, and J has a gradient at the trial point.

    With an `allowance` the test is non-monotone. The run then returns to its best point after too
    many rises, which Nocedal and Wright call the watchdog technique.

    Args:
        start: The first iterate.
        linearize: Makes the next iterate, from the present point and the accepted one.
        subproblem: Gives the allowance, and says whether u is to be polished.

    Attributes:
        best: The iterate with the least J, without smoothing, so far.
        rises: How many steps a non-monotone test has let raise J since then.
    """

    def __init__(
        self, start: Iterate, linearize: Callable[[Point, Point], Iterate], subproblem: Subproblem
    ) -> None:
        self._linearize = linearize
        self.best, self.rises, self.allowance = start, 0, subproblem.allowance
        self._unchecked_left = _UNCHECKED_STEPS if subproblem.polish else 0

    def make_monotone(self) -> None:
        """Use the true ρ from here on."""
        self.allowance, self.rises = None, 0

    def evaluate(self, at: Iterate, step: Step) -> Trial:
        """The trial point with its ρ, or why the states cannot be solved there."""
        try:
            point = at.evaluate(step.s)
            decrease = at.point.decrease_to(point)
            allowance = self.allowance(at.point, point) if self.allowance else 0.0
        except StateSolveError as failure:
            return Trial(step, failure=str(failure))
        return Trial(
            step, max((decrease + allowance) / step.predicted, _LEAST_RHO), decrease, point
        )

    def decide(self, at: Iterate, trial: Trial) -> Trial:
        """The trial with its next iterate, if any. A rejected point is let go, to free memory."""
        step, rho = trial.step, trial.rho
        if trial.point is None or rho is None:
            return trial
        noise = max(at.derivatives.noise, _ROUNDING * at.scale)
        if self._unchecked_left and max(1.0, -rho) * step.predicted <= noise:
            self._unchecked_left -= 1
            rho = 1.0
        if rho < ETA:
            return Trial(step, rho, trial.decrease)
        try:
            return Trial(step, rho, trial.decrease, accepted=self._linearize(at.point, trial.point))
        except StateSolveError as failure:
            return Trial(step, failure=str(failure))

    def note(self, before: Iterate, trial: Trial) -> None:
        """Update `best` and `rises` after a trial from `before`."""
        best, after = self.best, trial.accepted or before
        if self.allowance:
            better = best.point.decrease_to(after.point) >= -best.derivatives.noise
            self.rises = 0 if better else self.rises + (after is not before and trial.decrease < 0)
        else:  # a step that lowers a smoothed J may raise the exact one
            descends = before.point is best.point.exact
            better = descends or best.point.exact.decrease_to(after.point.exact) >= 0
        if better:
            self.best = after
