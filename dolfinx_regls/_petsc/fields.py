"""Which entries of a vector share a unit."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np

from .._mpi.collective import Array, Indices, Mask, maxima, total
from .matrices import random_like

UNDERFLOW = 1e-280
"""A field that has decayed below this has run out of digits, and counts as zero.

Doubles lose digits below 1e-308. The margin leaves room for a residual of 1e-16 of the field, and
for small entries of the matrix.
"""


class Fields:
    """Divides this rank's entries into fields: the scalar components of an unknown.

    Args:
        comm: The ranks that share the vectors.
        labels: The field of each entry.
        count: How many fields there are.
        fixed: The Dirichlet entries, which belong to no field.

    Attributes:
        parts: The entries of each field.
        free: Which entries belong to a field.
    """

    def __init__(
        self, comm: MPI.Comm, labels: Indices, count: int = 1, fixed: Indices | None = None
    ) -> None:
        self.comm, self.labels, self.count = comm, labels, count
        self.fixed: Indices = np.empty(0, dtype=np.intp) if fixed is None else fixed
        self.free = np.ones(len(labels), dtype=bool)
        self.free[self.fixed] = False
        free = np.flatnonzero(self.free)
        ends = np.bincount(labels[free], minlength=count).cumsum()
        self._order = free[labels[free].argsort(kind="stable")]
        self.parts = np.split(self._order, ends[:-1])
        lengths = np.diff(ends, prepend=0)
        self._present, self._starts = np.flatnonzero(lengths), (ends - lengths)[lengths > 0]

    @classmethod
    def joined(cls, parts: Sequence["Fields"], fixed: Indices | None = None) -> "Fields":
        """For the vectors of `parts`, one after another."""
        firsts = np.cumsum([0, *(part.count for part in parts)])
        labels = np.concatenate([part.labels + n for part, n in zip(parts, firsts, strict=False)])
        return cls(parts[0].comm, labels.astype(np.int32), int(firsts[-1]), fixed)

    @cached_property
    def random_vector(self) -> Array:
        """A random vector to try matrices on."""
        return random_like(self.comm, len(self.labels))

    def sizes(self, *vectors: Array) -> Array:
        """The largest magnitude in each field of each vector. NaN counts as infinite."""
        magnitudes = np.abs(np.array(vectors).take(self._order, axis=1, mode="clip"))
        found = np.maximum.reduceat(magnitudes, self._starts, axis=1)
        if len(self._present) < self.count:
            present, found = found, np.zeros((len(vectors), self.count))
            found[:, self._present] = present
        return maxima(self.comm, found)

    def entries(self, chosen: Mask) -> Mask:
        """The entries of the chosen fields."""
        mask: Mask = chosen[self.labels] & self.free
        return mask

    def populations(self) -> Array:
        """How many entries each field has on all ranks."""
        return total(self.comm, np.array([len(part) for part in self.parts]))
