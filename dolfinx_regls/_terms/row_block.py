"""The sparse derivative of an expression at a sampler's points."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._forms import evaluator, symbolic
from .._forms.families import UNBOUND, Binding
from .._forms.patterns import Key, Pattern
from .._mpi.collective import Array, Indices, anywhere, total
from .._petsc.matrices import Sparse, check_index_range, from_rows, owned_rows
from .._variables.coefficients import entries
from .._variables.variable import Variable
from .._workspace.matrices import empty_matrix
from .._workspace.workspace import MatrixBuilder, Workspace
from .samplers import Sampler


class SampledRows(Sparse):
    """Rows of which some may be NaN or infinite, and then spoil only the results that need them.

    Attributes:
        broken: Those rows. They are zero in the matrix.
        any_broken: Whether any rank has one.
    """

    broken: Indices = np.empty(0, dtype=np.intp)
    _nonzero: tuple[scipy.sparse.csr_array, Indices] | None = None

    def apply(self, x: Array, *, adjoint: bool = False) -> Array:
        image = super().apply(x, adjoint=adjoint)
        if adjoint:
            needed = self.any_broken and anywhere(self._comm, x[self.broken].any())
            return np.full_like(image, np.nan) if needed else image
        if self.broken.size:
            image = image.copy()
            image[self.broken] = np.nan
        return image

    def mark(self, comm: MPI.Comm, broken: Indices) -> None:
        """Note the broken rows of a matrix that has just been filled. Collective."""
        self._comm, self.broken, self.any_broken = comm, broken, anywhere(comm, broken.size)
        self._nonzero = None

    def nonzero_rows(self) -> tuple[scipy.sparse.csr_array, Indices]:
        """Return the nonzero rows of all ranks on this rank's columns, and their numbers."""
        if self._nonzero is None:
            turned = self.mat.transpose(PETSc.Mat())
            rows = owned_rows(turned).T.tocsr()
            turned.destroy()
            numbers = np.flatnonzero(total(self._comm, np.diff(rows.indptr)))
            self._nonzero = rows[numbers], numbers
        return self._nonzero


class RowBlock(MatrixBuilder[SampledRows]):
    """A derivative with a row for each component at each of this rank's points of a sampler.

    It is the derivative `slope` of a template, with the coefficients of `binding`. Blocks of one
    pattern and sampler are of one kind, so that experiments share their matrices.
    """

    def __init__(
        self,
        workspace: Workspace,
        sampler: Sampler,
        slope: ufl.core.expr.Expr,
        variable: Variable,
        binding: Binding = UNBOUND,
    ) -> None:
        self._sampler, self._slope, self._binding, self._variable = (
            sampler,
            slope,
            binding,
            variable,
        )
        pattern = workspace.once((Pattern, id(slope)), lambda: Pattern([slope]))
        kind = Key((sampler, pattern.key, *pattern.numbers)) if variable.has_argument else object()
        super().__init__(workspace, kind, binding.each(pattern.coefficients))

    def create(self) -> SampledRows:
        check_index_range(self._variable.comm, "values of a residual at its points", self.count())
        return SampledRows(empty_matrix(self.count(), self._variable))

    def fill(self, item: SampledRows) -> None:
        variable, local = self._variable, self.local_rows()
        columns = np.append(variable.global_indices(), 0)[local.indices]
        shape = (local.shape[0], variable.global_size)
        rows = scipy.sparse.csr_array((local.data, columns, local.indptr), shape=shape)
        broken = np.unique(
            rows.indptr.searchsorted(np.flatnonzero(~np.isfinite(rows.data)), "right")
        )
        item.mark(variable.comm, broken - 1)
        if broken.size:
            rows.data[np.isin(np.arange(shape[0]), item.broken).repeat(np.diff(rows.indptr))] = 0.0
            rows.eliminate_zeros()
        item.replace(from_rows(variable.comm, rows, variable.size))

    @cached_property
    def derivative(self) -> ufl.core.expr.Expr:
        return self._binding.applied(self._slope)

    @cached_property
    def _evaluate(self) -> Callable[[], Array]:
        return self._sampler.prepare(self._slope, self._binding)

    def count(self) -> int:
        return len(self._sampler.weights) * int(np.prod(self._slope.ufl_shape))

    def local_rows(self) -> scipy.sparse.csr_array:
        """Return the rows at the loaded values, with a column for each local entry or ghost."""
        if not self._variable.has_argument:
            return self._by_entries() if symbolic.located(self._slope) else self._uniform_rows()
        values, coefficient = self._evaluate(), self._variable.coefficient
        # The dof -1 is off its submesh, where the values are zero.
        columns = np.maximum(self._sampler.dofs(coefficient.function_space), 0)
        present = values != 0
        indices = np.broadcast_to(columns[:, None, :], values.shape)[present]
        starts = np.concatenate([[0], present.sum(axis=2).reshape(-1).cumsum()])
        shape = (len(starts) - 1, max(entries(coefficient).size, bool(indices.size)))
        return scipy.sparse.csr_array((values[present], indices, starts), shape=shape)

    def _by_entries(self) -> scipy.sparse.csr_array:
        found = []
        for index in self._variable.unit_directions(0, self._used):
            column = self._evaluate().reshape(-1)
            rows = np.flatnonzero(column)
            found.append((column[rows], rows, np.full(len(rows), index)))
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        shape = (self.count(), self._variable.global_size)
        return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)

    @cached_property
    def _used(self) -> list[int]:
        return symbolic.used_entries(self.derivative, self._variable.direction(0))

    @cached_property
    def _lowered(self) -> tuple[ufl.core.expr.Expr, fem.Constant]:
        direction = self._variable.direction(0)
        constant = fem.Constant(self._sampler.mesh, np.zeros(direction.ufl_shape))
        return evaluator.lower(ufl.replace(self.derivative, {direction: constant})), constant

    def _uniform_rows(self) -> scipy.sparse.csr_array:
        """Return the rows of an expression that is the same everywhere, from one evaluation."""
        at_one = scipy.sparse.csr_array(evaluator.evaluate_uniform(*self._lowered))
        return at_one[np.tile(np.arange(at_one.shape[0]), len(self._sampler.weights))]
