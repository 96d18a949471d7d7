"""The time grid, and the user's data that follows it."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._errors import InputError
from .._model.state import Stepping
from .._mpi.collective import Array, Mask, anywhere, local_digest, together, total


class Clock:
    """Sets `time` and `dt` and calls `on_step` for all transient states, which share one grid.

    Attributes:
        nodes: The coordinates of each of the problem's meshes.
    """

    def __init__(self, meshes: Sequence[Mesh], states: Sequence[Stepping]) -> None:
        self._comm, self.nodes = meshes[0].comm, [mesh.geometry.x for mesh in meshes]
        self.times: Array = states[0].times
        self.steps = _step_lengths(self.times)
        self.slack = 1e-6 * self.steps.min() + 4 * np.spacing(np.abs(self.times).max())
        for state in states[1:]:
            other = state.times
            if other.shape != self.times.shape or np.abs(other - self.times).max() > self.slack:
                raise InputError("All transient states of a problem must have the same times.")
        self._time = [state.time for state in states if state.time is not None]
        self._dt = [state.dt for state in states if state.dt is not None]
        self.constants = self._time + self._dt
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
            with together(self._comm):
                for hook in self.hooks:
                    hook(time)

    def before_start(self, steps: int) -> list[tuple[fem.Constant, float]]:
        """`time` and `dt` so many steps before t_0, each as long as the first."""
        length = float(self.steps[0])
        time = float(self.times[0]) - steps * length
        return [(constant, time) for constant in self._time] + [(dt, length) for dt in self._dt]

    def level_of(self, time: float) -> int:
        """The index of a time of the grid."""
        level = int(np.abs(self.times - time).argmin())
        if not abs(self.times[level] - time) <= self.slack:
            raise InputError(
                f"at={time:.12g} is not one of the times; the nearest is {self.times[level]:.12g}."
            )
        return level

    def changing(self, readers: Sequence[Callable[[], Iterable[Array]]]) -> Mask:
        """Which of `readers` give other arrays from one step to another. The mesh must not."""
        seen: list[set[bytes]] = [set() for _ in readers]
        at_rest, moved = [nodes.copy() for nodes in self.nodes if self.hooks], False
        for level in range(1, self.last + 1):
            self.set(level)
            for nodes, resting in zip(self.nodes, at_rest, strict=False):
                if not np.array_equal(nodes, resting):
                    nodes[:], moved = resting, True
            for digests, read in zip(seen, readers, strict=True):
                digests.add(local_digest(read()))
        if anywhere(self._comm, moved):
            raise InputError("on_step moves the mesh, which is not supported.")
        return total(self._comm, np.array([len(digests) > 1 for digests in seen])) > 0


def _step_lengths(times: Array) -> Array:
    """Steps that differ by rounding alone get one length, and can then share their matrices."""
    steps = np.diff(times)
    rounding = min(8 * np.spacing(np.abs(times).max()), 1e-6 * steps.min())
    order = np.argsort(steps)
    ordered = steps[order]
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > rounding)
    sizes = np.diff(starts, append=len(steps))
    steps[order] = np.repeat(np.add.reduceat(ordered, starts) / sizes, sizes)
    return steps
