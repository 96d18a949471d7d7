"""Shares out `memory_budget`, and chooses where the steps of a run are kept.

It goes by the largest rank's sizes, once for a problem, so that all ranks and all iterates agree.
"""

from collections.abc import Sequence

from mpi4py import MPI

from .._variables.values import Values
from .._variables.variable import Variable
from .trajectories import (
    ENTRY_BYTES,
    FrameLayout,
    Recomputed,
    Scratch,
    Spilled,
    frames_held,
    strides_for,
)

COPIES = 5
"""The trajectories of a run: the best point, the one before it, two trials, and a tangent."""
SMALL = 32e6
"""Recomputing to save so few bytes is not worth it, whatever the budget is: the process itself
takes several times as much. Snapshots may always take a quarter of this."""
_MOST_TIERS = 3
"""A step is recomputed at most so often in one adjoint sweep. Three tiers hold about 4 N^¼ of N
steps, which is 130 of a million, and a fourth would save only 40 % of those."""
_TIER_GAIN = 0.8
"""Each tier of snapshots costs one more sweep, and must shrink the memory to this share. The value
is a round number: a larger one pays a sweep for next to nothing, and a smaller one takes more
memory."""
_SHARE, _SHARE_BESIDE_SERIES = 0.75, 0.5
"""The share of the budget for trajectories. The rest is for matrices, and with per-step controls
also for the optimiser's vectors, which then grow with the steps too. Both are round numbers: with
less, steps are recomputed sooner, and with more, matrices are assembled again sooner."""


class Budget:
    """Shares out the bytes that one rank may spend.

    Args:
        variables: The variables of a problem with steps.
        last: The number of steps.
        total: The user's `memory_budget`.
        scratch: The user's folder, if there is one.

    Attributes:
        left: What has not been given out.
        in_memory: Whether trajectories are held whole.
        strides: The strides of `Recomputed`; none if steps are not recomputed.
        trajectory: The bytes of a whole trajectory.
    """

    def __init__(
        self, variables: Sequence[Variable], last: int, total: float, scratch: Scratch | None
    ) -> None:
        self._variables, self._comm, self.scratch = variables, variables[0].comm, scratch
        self.layout = layout = FrameLayout(variables, last)
        self.total = total
        frame, frames = self.most(ENTRY_BYTES * layout.width), last + len(layout.start)
        self.trajectory = frame * frames
        share = total * (_SHARE_BESIDE_SERIES if any(x.timed for x in layout.whole) else _SHARE)
        self.in_memory = COPIES * self.trajectory <= (share if scratch else max(share, SMALL))
        self.strides: list[int] = []
        if scratch and not self.in_memory:
            # These are a level with those that it reads, the last level, and the start.
            frames = layout.lag + 2 + len(layout.start)
        elif not self.in_memory:
            for tiers in range(1, _MOST_TIERS + 1):
                strides = strides_for(last, layout.lag, tiers)
                held = frames_held(strides, last, layout.lag)
                if held < _TIER_GAIN * frames:
                    self.strides, frames = strides, held
                if COPIES * frame * frames <= max(share, SMALL / 4):
                    break
            self.in_memory = not self.strides
        self.held = COPIES * frame * frames
        self.left = max(total - self.held, 0.0)

    def most(self, local: float) -> float:
        """The largest of the ranks' numbers."""
        return float(self._comm.allreduce(float(local), op=MPI.MAX))

    def grant(self, need: float, *, small: float = 0.0) -> bool:
        """Whether `need` is `small`, or fits into half of what is left. Then it is given out."""
        fits = need <= max(self.left / 2, small)
        self.left = max(self.left - need, 0.0) if fits else self.left
        return fits

    def grant_up_to(self, need: float) -> float:
        """Give out as much of `need` as `grant` would."""
        given = min(need, self.left / 2)
        self.grant(given)
        return given

    def states(self) -> Values:
        """Room for a forward sweep."""
        if self.in_memory:
            return Values(self._variables)
        if self.scratch:
            return Spilled(self.layout, self.scratch)
        return Recomputed(self.layout, self.strides, self._comm)

    def tangents(self, *, read_again: bool) -> Values:
        """Room for a tangent sweep, whose steps may be needed only as it passes them."""
        if self.in_memory or (self.scratch and read_again):
            return self.states()
        return Recomputed(self.layout, self.strides if read_again else ())

    def describe(self) -> str:
        """Say for the log where the steps are kept."""
        steps = f"the {self.layout.last} steps take {in_words(self.trajectory)} on a rank"
        if self.in_memory:
            how = f"{steps}, and stay in memory"
        elif self.scratch:
            how = f"{steps}, and are kept in {self.scratch.folder}"
        else:
            times = ("once", "twice", "three times")[len(self.strides) - 1]
            how = f"{steps}, and are recomputed {times} from snapshots in each adjoint sweep"
        if self.held > max(self.total, SMALL):
            how += f"; that needs {in_words(self.held)}, more than memory_budget"
        return how


def in_words(size: float) -> str:
    """Show bytes with three digits. From 999.5 on, a number is rounded to 1 of the next unit."""
    unit, name = (1e9, "GB") if size >= 999.5e6 else (1e6, "MB") if size >= 999.5e3 else (1e3, "kB")
    return f"{size / unit:.3g} {name}"
