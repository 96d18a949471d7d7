"""The continuation in ε: the kinks of J are smoothed at first, and less so in each stage.

Newton's method needs ever more iterations as a kink gets sharper, but few from the minimum of a
slightly blunter one. At a sharp kink its model also holds for so short a way that it predicts next
to no decrease. So every run follows the path, however good its start.

Each term chooses its own width ε, from the `smoothing` by which J may be lowered.
"""

from collections.abc import Callable
from dataclasses import dataclass

from .iterate import Iterate, Trial
from .monitor import Monitor
from .objective import Point
from .result import Reason
from .run import Pause, Run
from .stopping import StoppingTests

_MOST_SMOOTHING = 0.1
"""Smoothing never takes more than this share of the scale off J.

With more, the first stages would solve a problem that has little to do with J. With less, the first
stage is itself hard.
"""
_LEAST_SMOOTHING = 1e-10
"""Below this share of the scale, J is taken without smoothing.

It is a tenth of `EPS_DECREASE`, so that the default stopping test cannot see the difference.
"""
_SOLVED = 2e-3
"""A stage ends with a step that gains less than this share of its smoothing.

A smaller share spends steps on minima that are left at once, and a larger one starts the next stage
far from its minimum.
"""
_REDUCTION = 3.0
"""The smoothing then falls by this factor, and after a stall by its square.

That makes at most some twenty stages. A larger factor makes fewer, but each starts farther from its
minimum.
"""


def first_stage(start: Point, max_smoothing: float) -> Point:
    """The start of the path, which is `start` itself if J has no kink."""
    return start.smoothed(min(_MOST_SMOOTHING * start.scale, max_smoothing))


def follow_path(
    run: Run, stop: StoppingTests, linearize: Callable[[Point], Iterate]
) -> Reason | None:
    """Minimise one stage after another until J is exact, or there is a reason to end the run."""
    while smoothing := run.current.point.smoothing:
        end = run.minimize(_Stage(smoothing, stop, run.monitor))
        if end is Reason.SMALL_DECREASE:
            return end
        if run.monitor.interruption and run.current.point.smoothing:
            return run.monitor.interruption
        if end is Pause.STALL:
            run.current = linearize(_with_smoothing(run.current.point, smoothing / _REDUCTION**2))
    return None


def stage_after(before: Point, after: Point) -> Point:
    """The accepted point `after`, in the stage that goes on from it.

    Choosing the stage before the point is linearised saves a gradient and a metric in each stage.
    """
    if not after.smoothing:
        return after
    solved = before.decrease_to(after) < _SOLVED * after.smoothing
    smoothing = after.smoothing / _REDUCTION if solved else after.smoothing
    return _with_smoothing(after, min(smoothing, _MOST_SMOOTHING * after.exact.scale))


def _with_smoothing(point: Point, smoothing: float) -> Point:
    return point.smoothed(smoothing if smoothing > _LEAST_SMOOTHING * point.scale else 0.0)


@dataclass(frozen=True)
class _Stage:
    """The `StoppingTest` of one stage. Only by eps_J does a run converge in a stage."""

    smoothing: float
    final: StoppingTests
    monitor: Monitor

    def test(self, at: Iterate) -> Reason | Pause | None:
        if at.point.smoothing != self.smoothing:
            return Pause.NEXT_STAGE
        if self.final.meets_eps_J(at):
            return Reason.SMALL_DECREASE
        return self.monitor.interruption

    def least_decrease(self, at: Iterate) -> float:
        inexact = self.final.inexact_tolerance(at)
        return self.final.tolerance(at) if inexact is None else inexact

    def note(self, before: Iterate, trial: Trial) -> None:
        self.final.note(before, trial)
