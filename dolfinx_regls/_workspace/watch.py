"""Sees whether what must be the same in all steps follows the time."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._errors import InputError
from .._mpi.collective import Array, Mask, anywhere, local_digest, total
from .clock import Clock

Reader = Callable[[], Iterable[Array]]


class Watch:
    """Compares what some readers give in one pass over the steps, which may be another's.

    Args:
        clock: The problem's.
        readers: They may be collective.
        strides: For each, at every how many steps it is read, besides the first two and the last.
    """

    def __init__(self, clock: Clock, readers: Sequence[Reader], strides: Sequence[int]) -> None:
        self._clock, self._readers, self._strides = clock, readers, strides
        self._first, self._changed = [b""] * len(readers), np.zeros(len(readers))
        self._at_rest = [nodes.copy() for nodes in clock.nodes if clock.hooks]
        self._next, self._moved = 1, False

    def note(self, level: int) -> None:
        """Look at the level that has just been set, if it is the next."""
        if level != self._next:
            return
        self._next += 1
        self._put_mesh_back()
        for index, (read, stride) in enumerate(zip(self._readers, self._strides, strict=True)):
            if level == 1:
                self._first[index] = local_digest(read())
            elif level % stride == 0 or level in (2, self._clock.last):
                self._changed[index] += local_digest(read()) != self._first[index]

    def _put_mesh_back(self) -> None:
        for nodes, resting in zip(self._clock.nodes, self._at_rest, strict=False):
            if not np.array_equal(nodes, resting):
                nodes[:], self._moved = resting, True

    def finish(self) -> Mask:
        """Which readers gave other arrays from one step to another. The mesh must not move."""
        # In any case the data are left as they are in the last step.
        for level in range(min(self._next, self._clock.last), self._clock.last + 1):
            self._clock.set(level)
            self.note(level)
        self._put_mesh_back()
        if anywhere(self._clock.comm, self._moved):
            raise InputError("on_step moves the mesh, which is not supported.")
        return total(self._clock.comm, self._changed) > 0
