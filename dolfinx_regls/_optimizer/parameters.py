"""The entries of u that are numbers of their own. They are few, so every rank gets them all."""

from mpi4py import MPI

import numpy as np

from .._mpi.collective import Array, Indices, Mask

_FAINT = 1e-5
"""A parameter has no say if doubling it moves R by less than this share."""
_FADED = 1e-4


class Parameters:
    """Picks the parameters out of distributed vectors, and follows them through a run."""

    def __init__(self, comm: MPI.Comm, entries: Indices, start: Array) -> None:
        self._comm, self._entries, self._local_size = comm, entries, start.size
        counts: list[int] = comm.allgather(len(entries))
        self._first, self.count = sum(counts[: comm.rank]), sum(counts)
        self._start = np.abs(self.gather(start))
        self._largest_norms = np.zeros(self.count)

    def gather(self, local: Array | Mask) -> Array:
        own = np.asarray(local[self._entries], dtype=np.float64)
        if self._comm.size == 1 or not self.count:
            return own
        return np.concatenate(self._comm.allgather(own))

    def spread(self, values: Array | Mask) -> Array:
        """This rank's part of a vector that is zero in all other entries."""
        local = np.zeros(self._local_size)
        local[self._entries] = values[self._first : self._first + len(self._entries)]
        return local

    def sizes(self, u: Array) -> Array:
        """What a change of each is measured against. The start keeps a passage through 0 open."""
        sizes: Array = np.maximum(np.abs(self.gather(u)), self._start)
        return sizes

    def note(self, norms: Array) -> None:
        """Take in the norms of the columns at an accepted point."""
        self._largest_norms = np.maximum(self._largest_norms, norms)

    def faint(self, u: Array, norms: Array, residual_norm: float) -> Mask:
        """Which of them hardly affect R here."""
        return (norms * self.sizes(u) <= _FAINT * residual_norm) & (
            (self.sizes(u) > 0) | (norms == 0)
        )

    def faded(self, norms: Array) -> Mask:
        """Which columns are zero, or a trace of what they were."""
        return norms <= _FADED * self._largest_norms
