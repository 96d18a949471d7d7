"""Stacked vectors, and the block matrices that act on them.

A stacked vector holds several distributed vectors, its parts. Each rank stores its own entries of
every part in turn, and the global numbering runs through the ranks in order, as PETSc's does.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Generic, TypeAlias, TypeVar

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._mpi.collective import Array, Indices, Mask
from .matrices import check_index_range, from_rows, owned_rows, vector

Key = TypeVar("Key", bound=Hashable)

SparseRows: TypeAlias = scipy.sparse.coo_array
"""This rank's rows of a sparse matrix, with global column indices."""


class BlockLayout(Generic[Key]):
    """The numbering of a stacked vector. Only the constructor and the matrices are collective.

    Args:
        comm: The communicator of the parts.
        sizes: The number of entries that this rank owns of each part, in the order of the stack.

    Attributes:
        slices: Where each part lies among this rank's entries.
        size: The number of entries on this rank.
        global_size: The number of entries on all ranks.
        offset: The global index of this rank's first entry.
    """

    def __init__(self, comm: MPI.Comm, sizes: Mapping[Key, int]) -> None:
        self.comm = comm
        self._positions = {key: n for n, key in enumerate(sizes)}
        # Row r holds the starts of the parts on rank r, and then that rank's size.
        self._starts = np.array(comm.allgather(np.cumsum([0, *sizes.values()])), dtype=np.int64)
        starts, totals = self._starts[comm.rank].tolist(), self._starts[:, -1]
        self._offsets = totals.cumsum() - totals
        self.slices = {key: slice(starts[n], starts[n + 1]) for n, key in enumerate(sizes)}
        self.size: int = starts[-1]
        self.global_size = int(totals.sum())
        self.offset = int(self._offsets[comm.rank])

    def global_indices(self, part: Key, indices: Indices, count: int = 1) -> Indices:
        """Convert global indices of one part to global indices of the stacked vector.

        If `count` exceeds one, the indices refer to a stack of that many parts from `part` on.
        """
        first = self._positions[part]
        stops = self._starts[:, first + count]
        # For each rank, where its entries end in the part's numbering, and their shift to ours.
        ends = (stops - self._starts[:, first]).cumsum()
        shifts: Indices = self._offsets + stops - ends
        return indices + shifts[ends.searchsorted(indices, side="right")]

    def widened(self, column: Key, rows: SparseRows, count: int = 1) -> SparseRows:
        """Convert rows that act on the part `column` to rows that act on the stacked vector."""
        columns = self.global_indices(column, rows.col, count)
        return SparseRows((rows.data, (rows.row, columns)), shape=(rows.shape[0], self.global_size))

    def placed(self, row: Key, rows: SparseRows) -> SparseRows:
        """Return the rows of the square matrix that has these `widened` rows at the part `row`."""
        positions = (self.slices[row].start + rows.row, rows.col)
        return SparseRows((rows.data, positions), shape=(self.size, self.global_size))

    def block(self, row: Key, column: Key, rows: SparseRows, count: int = 1) -> SparseRows:
        """Return the rows of the square matrix whose only block is `rows`, between two parts."""
        return self.placed(row, self.widened(column, rows, count))

    def matrix(self, summands: Iterable[SparseRows]) -> PETSc.Mat:
        """Assemble the sum of rows that act on the stacked vector, and are of one shape."""
        check_index_range(self.comm, "unknowns in a block matrix", self.size)
        return from_rows(self.comm, summed(summands), self.size)

    def selection(self, parts: Iterable[Key]) -> SparseRows:
        """Return the rows that pick these parts out of the stacked vector, one after another."""
        ranges = [np.arange(self.slices[part].start, self.slices[part].stop) for part in parts]
        columns = self.offset + np.concatenate(ranges)
        entries = (np.ones(columns.size), (np.arange(columns.size), columns))
        return SparseRows(entries, shape=(columns.size, self.global_size))


def saddle_point(hessian: PETSc.Mat, jacobian: PETSc.Mat) -> PETSc.Mat:
    """Assemble [[H, Aᵀ], [A, 0]], the optimality system of min ½ zᵀHz - bᵀz subject to Az = 0."""
    equations, unknowns = jacobian.getLocalSize()
    layout = BlockLayout(hessian.comm.tompi4py(), {"z": unknowns, "multipliers": equations})
    return layout.matrix(
        [
            layout.block("z", "z", owned_rows(hessian)),
            layout.block("z", "multipliers", into_rows(jacobian.transpose(PETSc.Mat()))),
            layout.block("multipliers", "z", owned_rows(jacobian)),
        ]
    )


def add_diagonal(matrix: PETSc.Mat, values: Array) -> None:
    """Add to the diagonal of a square matrix. Inserting missing entries one by one is slow."""
    columns = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    csr = (np.arange(values.size + 1, dtype=PETSc.IntType), columns, values)
    addend = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
    matrix.axpy(1.0, addend, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    addend.destroy()


def cut_out(matrix: PETSc.Mat, dofs: Mask, diagonal: Array | float) -> None:
    """Zero these rows and columns of a square matrix, and give them their `diagonal` entries."""
    kept = vector(matrix.comm, np.where(dofs, 0.0, 1.0))
    matrix.diagonalScale(kept, kept)
    kept.destroy()
    add_diagonal(matrix, np.where(dofs, diagonal, 0.0))


def into_rows(matrix: PETSc.Mat) -> SparseRows:
    """Return this rank's rows of a matrix, and destroy the matrix."""
    rows = owned_rows(matrix)
    matrix.destroy()
    return rows


def summed(summands: Iterable[SparseRows]) -> scipy.sparse.csr_array:
    """Add rows of one shape. SciPy's own sum may take work arrays as long as a global row."""
    parts = list(summands)
    values = np.concatenate([part.data for part in parts])
    rows = np.concatenate([part.row for part in parts])
    columns = np.concatenate([part.col for part in parts])
    return scipy.sparse.csr_array((values, (rows, columns)), shape=parts[0].shape)


def scaled(factors: Array, rows: SparseRows) -> SparseRows:
    """Multiply each row by its factor."""
    return SparseRows((factors[rows.row] * rows.data, (rows.row, rows.col)), shape=rows.shape)


def row_sizes(rows: SparseRows) -> Array:
    """Return the sum of the magnitudes in each row."""
    return np.bincount(rows.row, np.abs(rows.data), rows.shape[0]).astype(float)
