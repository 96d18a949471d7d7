"""The time grid, and the user's data that follows it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._errors import InputError, shown
from .._model.state import Stepping
from .._mpi.collective import Array, local_digest, together, total

_SAME_TIME = 1e-6
"""Times are the same if they differ by this share of the shortest step, plus rounding. The value is
a round number: a smaller one refuses more typed times, and a larger one lets more misprints
pass."""
_SPACINGS = 4
"""A time may be off by so many roundings of the largest, since `t0 + n * dt` and `linspace` each
round a few times. The length of a step is the difference of two times, and gets twice as many."""
_MOVING_MESH = "on_step moves the mesh, which is not supported."


class Invariant(NamedTuple):
    """Something that is read once for all steps, and so must not follow the time.

    Attributes:
        read: Gives this rank's arrays. It may be collective.
        complaint: The message of the error, if they differ between two steps.
        stride: At every how many steps they are read, besides the first two and the last.
    """

    read: Callable[[], Iterable[Array]]
    complaint: str
    stride: int = 1


class Clock:
    """Sets `time` and `dt` and calls `on_step` for all transient states, which share one grid.

    Attributes:
        nodes: The coordinates of each of the problem's meshes.
        moving: Those of `time` and `dt` that differ between the steps.
    """

    def __init__(self, meshes: Sequence[Mesh], states: Sequence[Stepping]) -> None:
        self.comm, self.nodes = meshes[0].comm, [mesh.geometry.x for mesh in meshes]
        self.times: Array = states[0].times
        self.steps = _step_lengths(self.times)
        self.slack = _SAME_TIME * self.steps.min() + _SPACINGS * np.spacing(
            np.abs(self.times).max()
        )
        for state in states[1:]:
            other = state.times
            if other.shape != self.times.shape or np.abs(other - self.times).max() > self.slack:
                raise InputError("All transient states of a problem must have the same times.")
        self._time = [state.time for state in states if state.time is not None]
        self._dt = [state.dt for state in states if state.dt is not None]
        self.constants = self._time + self._dt
        self.moving = self.constants if np.ptp(self.steps) else self._time
        hooks = [state.on_step for state in states if state.on_step is not None]
        self.hooks = [hook for index, hook in enumerate(hooks) if hook not in hooks[:index]]

    @property
    def last(self) -> int:
        return len(self.steps)

    def set(self, level: int) -> None:
        time = float(self.times[level])
        for constant in self._time:
            constant.value = time
        for constant in self._dt:
            constant.value = self.steps[max(level - 1, 0)]
        if self.hooks:
            with together(self.comm):
                for hook in self.hooks:
                    hook(time)

    def before_start(self, steps: int) -> list[tuple[fem.Constant, float]]:
        """`time` and `dt` so many steps before t_0, each as long as the first."""
        length = float(self.steps[0])
        time = float(self.times[0]) - steps * length
        return [(constant, time) for constant in self._time] + [(dt, length) for dt in self._dt]

    def level_of(self, time: float) -> int:
        """The index of a time of the grid."""
        level = int(np.clip(self.times.searchsorted(time), 1, self.last))
        level -= bool(time - self.times[level - 1] <= self.times[level] - time)
        if not abs(self.times[level] - time) <= self.slack:
            raise InputError(
                f"at={shown(time)} is not one of the times; "
                f"the nearest is {shown(self.times[level])}."
            )
        return level

    def each_step(self, invariants: Sequence[Invariant]) -> Iterator[int]:
        """Set each of the levels 1..N, and then raise if a mesh or an invariant has changed."""
        meshes = [(nodes, nodes.copy()) for nodes in self.nodes if self.hooks]
        moved, hashes = False, [set[bytes]() for _ in invariants]
        for level in range(1, self.last + 1):
            self.set(level)
            for nodes, original in meshes:
                if not np.array_equal(nodes, original):
                    nodes[:], moved = original, True
            for invariant, seen in zip(invariants, hashes, strict=True):
                if level % invariant.stride == 0 or level in (1, 2, self.last):
                    seen.add(local_digest(invariant.read()))
            yield level
        faults = total(self.comm, np.array([moved, *(len(seen) > 1 for seen in hashes)]))
        complaints = [_MOVING_MESH, *(invariant.complaint for invariant in invariants)]
        if faults.any():
            raise InputError(complaints[np.flatnonzero(faults)[0]])


def _step_lengths(times: Array) -> Array:
    """Steps that differ by rounding alone get one length, and can then share their matrices."""
    steps = np.diff(times)
    rounding = min(2 * _SPACINGS * np.spacing(np.abs(times).max()), _SAME_TIME * steps.min())
    order = np.argsort(steps)
    ordered = steps[order]
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > rounding)
    sizes = np.diff(starts, append=len(steps))
    steps[order] = np.repeat(np.add.reduceat(ordered, starts) / sizes, sizes)
    return steps
