"""The entries of u that are numbers of their own. They are few, so every rank gets them all."""

from mpi4py import MPI

import numpy as np

from .._mpi.collective import Array, Indices, Mask

_INSENSITIVE = 1e-5
"""R is insensitive to a parameter if doubling the parameter moves R by less than this share.

J then changes by 1e-10 of itself at a minimum, which is a tenth of `EPS_DECREASE`.
"""
_FADED = 1e-4
"""A column of G has faded if its norm is below this share of its largest so far.

A larger share searches along, and warns of, parameters that were always weak. A smaller one misses
some that have run off.
"""
LEAST_SQUARE, _LEAST_SIZE = 1e-290, 1e-140
"""Smaller numbers count as zero, since dividing by them, or by their squares, could overflow."""
_MOST_EXTRA_DAMPING = 1e10
"""An entry of B is at most this many times its squared column, which is 1 / _INSENSITIVE²."""


class Parameters:
    """Picks the parameters out of distributed vectors, and follows their columns of G."""

    def __init__(self, comm: MPI.Comm, entries: Indices, start: Array) -> None:
        self._comm, self._entries, self._local_size = comm, entries, start.size
        counts: list[int] = comm.allgather(len(entries))
        self._first, self.count = sum(counts[: comm.rank]), sum(counts)
        self._start = np.abs(self.gather(start))
        self._largest_norms = np.zeros(self.count)

    def gather(self, local: Array | Mask) -> Array:
        """The parameters' entries of a distributed vector, or of each row of an array."""
        own = np.asarray(local[..., self._entries], dtype=np.float64)
        if self._comm.size == 1 or not self.count:
            return own
        return np.concatenate(self._comm.allgather(own), axis=-1)

    def spread(self, values: Array | Mask) -> Array:
        """This rank's part of a vector, or of rows, with zeros in all other entries."""
        local = np.zeros((*values.shape[:-1], self._local_size))
        local[..., self._entries] = values[..., self._first : self._first + len(self._entries)]
        return local

    def sizes(self, u: Array) -> Array:
        """What changes are measured against. With the start in it, a parameter can pass zero."""
        sizes: Array = np.maximum(np.abs(self.gather(u)), self._start)
        return sizes

    def note(self, norms: Array) -> None:
        """Take in the norms of the columns at an accepted point."""
        self._largest_norms = np.maximum(self._largest_norms, norms)

    def insensitive(self, u: Array, norms: Array, residual_norm: float) -> Mask:
        """Which parameters hardly affect R here."""
        sizes = self.sizes(u)
        return (norms * sizes <= _INSENSITIVE * residual_norm) & ((sizes > 0) | (norms == 0))

    def faded(self, norms: Array) -> Mask:
        """Which columns are zero, or a trace of what they were."""
        return norms <= _FADED * self._largest_norms


def parameter_entries(norms: Array, sizes: Array, scale: float) -> Array:
    """The parameters' entries of B, and those by whose inverse the gradient is measured.

    Both are the squared columns of G. That would leave a parameter p with a tiny column undamped,
    so its entry of B is (‖R‖/|p|)² instead, where ‖R‖² is twice the `scale` of J.
    """
    squares = np.where(norms**2 > LEAST_SQUARE, norms**2, 1.0)
    by_size = np.divide(2 * scale, sizes**2, np.zeros_like(sizes), where=sizes > _LEAST_SIZE)
    return np.array([np.clip(by_size, squares, _MOST_EXTRA_DAMPING * squares), squares])
