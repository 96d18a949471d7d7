"""Assembles bilinear forms into PETSc matrices.

Most forms go through DOLFINx's own sparse matrix. It takes cell matrices twice as fast as PETSc's,
and one serves all forms with the same sparsity. Large matrices with blocks go to PETSc directly.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import cpp, fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from .. import _compat
from .._mpi.collective import Array, Indices, Mask, anywhere, total
from .._petsc.matrices import check_index_range
from .._switches import fast_paths

_WORTH_DROPPING = 0.15
"""Zeros are left out only if they are at least this share of a matrix, since each assembly must
then check them. It is half of the 30 % that a stiffness matrix has on a mesh with right angles."""
_NEEDED = 4
"""An entry is dropped within one rounding of the diagonal, and restored only beyond so many. The
gap keeps rounding noise from restoring it, and what is left out is below 1e-15 of the diagonal."""
_BLOCK_SIZES, _FEW_ROWS = (2, 3), 20_000
"""DOLFINx's matrix takes square blocks of these sizes, up to so many rows on the average rank. Its
entries and their order need twice the memory of PETSc's matrix, which is then some tens of MB."""


@dataclass(frozen=True)
class _Places:
    """Some places in a form's full pattern, with their local rows and columns."""

    places: Indices | slice
    rows: Indices
    columns: Indices


@dataclass(frozen=True)
class _CsrPattern:
    """This rank's rows with global columns. `kept` picks them from the form's full pattern."""

    starts: Indices
    columns: Indices
    kept: Indices | slice = field(default_factory=lambda: slice(None))
    dropped: _Places | None = None


class _FullMatrix:
    """A DOLFINx matrix with the full pattern of a form."""

    def __init__(self, comm: MPI.Comm, form: fem.Form) -> None:
        self._matrix = la.matrix_csr(_pattern(form))
        row_map, column_map = self._matrix.index_map(0), self._matrix.index_map(1)
        self.comm, self._data = comm, self._matrix.data
        self.block = block = form.function_spaces[0].dofmap.index_map_bs
        self._sizes = [(block * m.size_local, block * m.size_global) for m in (row_map, column_map)]
        starts = self._matrix.indptr[: row_map.size_local + 1].astype(PETSc.IntType)
        columns = self._matrix.indices[: starts[-1]]
        if self.comm.size > 1:
            numbers = np.concatenate([np.arange(*column_map.local_range), column_map.ghosts])
            columns = numbers[columns]
        self._order: Indices | slice = slice(len(columns))
        if block > 1:
            places = np.arange(len(columns) * block**2).reshape(-1, block, block)
            shape = (self._sizes[0][0], self._sizes[1][1])
            rows = scipy.sparse.bsr_array((places, columns, starts), shape).tocsr()
            starts, columns, self._order = (
                rows.indptr.astype(PETSc.IntType),
                rows.indices,
                rows.data,
            )
        self.full = _CsrPattern(starts, columns.astype(PETSc.IntType, copy=False))

    def assemble(self, form: fem.Form, bcs: Sequence[fem.DirichletBC]) -> Array:
        """Return the entries in the order of `full`. They are valid until the next call."""
        self._data.fill(0.0)
        _compat.add_matrix(self._matrix, form, bcs)
        if self.comm.size > 1:
            self._matrix.scatter_reverse()
        values: Array = self._data[self._order]
        return values

    def create(self, rows: _CsrPattern, values: Array) -> PETSc.Mat:
        csr = (rows.starts, rows.columns, values)
        mat = PETSc.Mat().createAIJ(self._sizes, self.block, csr=csr, comm=self.comm)
        mat.setAttr("rows", rows)
        return mat

    def entries(self, among: Indices | slice) -> _Places:
        starts = self.full.starts
        rows = np.arange(len(starts) - 1, dtype=np.int32).repeat(np.diff(starts))
        return _Places(among, rows[among], self._matrix.indices[: len(rows)][among])

    @cached_property
    def _diagonal(self) -> tuple[Indices, Indices, la.Vector]:
        """Where the diagonal lies among the entries and the rows, and room for it with ghosts."""
        every = self.entries(slice(None))
        places = np.flatnonzero(every.columns == every.rows)
        return places, every.rows[places], la.vector(self._matrix.index_map(1))

    def significant(self, values: Array, chosen: _Places, roundings: float) -> Mask:
        """Which chosen entries exceed the rounding of the diagonal in their row or column."""
        places, rows, diagonal = self._diagonal
        diagonal.array[rows] = roundings * np.finfo(float).eps * np.abs(values[places])
        diagonal.scatter_forward()
        limit = diagonal.array.take(chosen.rows)
        np.minimum(limit, diagonal.array.take(chosen.columns), out=limit)
        return ~(np.abs(values[chosen.places]) <= limit)

    def without_zeros(self, values: Array) -> _CsrPattern:
        """The pattern of the diagonal and the significant entries of a square matrix."""
        kept = self.significant(values, self.entries(slice(None)), 1)
        kept[self._diagonal[0]] = True
        count, size = total(self.comm, np.array([np.count_nonzero(kept), kept.size]))
        if count > (1 - _WORTH_DROPPING) * size:
            return self.full
        places = np.flatnonzero(kept)
        starts = places.searchsorted(self.full.starts).astype(PETSc.IntType)
        return _CsrPattern(
            starts, self.full.columns[places], places, self.entries(np.flatnonzero(~kept))
        )


class Assembler:
    """Fills the matrices of one problem."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._full_matrices: dict[Hashable, _FullMatrix | None] = {}
        self._kept_rows: dict[Hashable, _CsrPattern] = {}

    def create(self, form: fem.Form, sparsity: Hashable) -> PETSc.Mat:
        """A zero matrix with the full pattern, which `fill` keeps unless it is to drop zeros."""
        work = self._full_matrix(form, sparsity)
        if work is None:
            return _create_blocks(self._comm, form)
        return work.create(work.full, np.zeros(len(work.full.columns)))

    def _full_matrix(self, form: fem.Form, sparsity: Hashable) -> _FullMatrix | None:
        # The compiler drops integrals that it finds to be zero, and their entries with them.
        key = (sparsity, frozenset(form.integral_types))
        if key not in self._full_matrices:
            self._full_matrices[key] = (
                None if _bypasses_dolfinx(form) else _FullMatrix(self._comm, form)
            )
        return self._full_matrices[key]

    def fill(
        self,
        mat: PETSc.Mat,
        form: fem.Form,
        sparsity: Hashable,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        drop_zeros_for: Hashable | None = None,
    ) -> PETSc.Mat:
        """Return `mat` with the entries of `form`, or a new matrix if it lacks the pattern.

        Args:
            mat: An earlier result for the same kind of form, or any other matrix.
            form: What to assemble.
            sparsity: Equal for forms with the same pattern.
            bcs: Their rows and columns become those of the identity.
            drop_zeros_for: If given, matrices of this name leave out the entries that are zero to
                rounding in the first of them, until one of those entries is needed. On meshes
                with right angles that is up to half of a stiffness matrix.
        """
        work = self._full_matrix(form, sparsity)
        if work is None:
            mat = mat if mat.getAttr("blocked") else _create_blocks(self._comm, form)
            return _fill_blocks(mat, form, bcs)
        values = work.assemble(form, bcs)
        rows = work.full
        if drop_zeros_for is not None and fast_paths.dropped_zeros and work.block == 1:
            rows, values = self._drop_zeros(drop_zeros_for, work, values)
        if mat.getAttr("rows") is not rows:
            return work.create(rows, values)
        mat.setValuesCSR(rows.starts, rows.columns, values)
        mat.assemble()
        return mat

    def _drop_zeros(
        self, name: Hashable, work: _FullMatrix, values: Array
    ) -> tuple[_CsrPattern, Array]:
        rows = self._kept_rows.get(name)
        if rows is None:
            rows = work.without_zeros(values)
        elif rows.dropped is not None and anywhere(
            work.comm, work.significant(values, rows.dropped, _NEEDED).any()
        ):
            rows = work.full
        self._kept_rows[name] = rows
        return rows, values[rows.kept]

    def clear(self) -> None:
        """Let go of DOLFINx's matrices, which hold MPI communicators."""
        self._full_matrices.clear()
        self._kept_rows.clear()


def _pattern(form: fem.Form) -> Any:
    """The sparsity with the whole diagonal, which a Dirichlet dof needs even off all integrals."""
    pattern = fem.create_sparsity_pattern(form)
    rows, columns = form.function_spaces
    if _compat.is_one_space(rows, columns):
        pattern.insert_diagonal(np.arange(rows.dofmap.index_map.size_local, dtype=np.int32))
    pattern.finalize()
    check_index_range(form.mesh.comm, "matrix entries on one rank", pattern.num_nonzeros, MPI.MAX)
    return pattern


def _bypasses_dolfinx(form: fem.Form) -> bool:
    """Whether the form is assembled into PETSc's matrix directly."""
    rows, columns = form.function_spaces
    block = rows.dofmap.index_map_bs
    if block == columns.dofmap.index_map_bs == 1:
        return False
    if _compat.MISCOUNTS_OWNED_BCS and form.mesh.comm.size > 1:
        return True
    few = block * rows.dofmap.index_map.size_global <= _FEW_ROWS * form.mesh.comm.size
    plain = block in _BLOCK_SIZES and rows.dofmap.bs == block
    return not (few and plain and _compat.is_one_space(rows, columns))


def _create_blocks(comm: MPI.Comm, form: fem.Form) -> PETSc.Mat:
    mat = cpp.la.petsc.create_matrix(comm, _pattern(form))
    mat.setAttr("blocked", True)
    return mat


def _fill_blocks(mat: PETSc.Mat, form: fem.Form, bcs: Sequence[fem.DirichletBC]) -> PETSc.Mat:
    mat.zeroEntries()
    fem_petsc.assemble_matrix(mat, form, bcs=list(bcs))
    mat.assemble()
    return mat
