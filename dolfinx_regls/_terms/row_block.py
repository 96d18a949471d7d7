"""The sparse derivative of an expression at a sampler's points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from .._forms import symbolic
from .._forms.variables import Variable
from .._mpi.collective import Array, Indices, anywhere
from .._petsc.matrices import Sparse, check_index_range, from_rows
from .._workspace.blocks import empty_matrix
from .._workspace.workspace import MatrixBuilder, Workspace
from .samplers import Sampler


class SparseRows(Sparse):
    """Rows of which some may be NaN or infinite, and then spoil only the results that need them.

    Attributes:
        broken: Those rows, which are zero in the matrix.
        any_broken: Whether any rank has one.
    """

    broken: Indices = np.empty(0, dtype=np.intp)

    def apply(self, x: Array, transpose: bool = False) -> Array:
        image = super().apply(x, transpose)
        if transpose:
            needed = self.any_broken and anywhere(self._comm, x[self.broken].any())
            return np.full_like(image, np.nan) if needed else image
        if self.broken.size:
            image = image.copy()
            image[self.broken] = np.nan
        return image

    def mark(self, comm: MPI.Comm, broken: Indices) -> None:
        self._comm, self.broken, self.any_broken = comm, broken, anywhere(comm, broken.size)


class RowBlock(MatrixBuilder[SparseRows]):
    """The derivative of an expression at a sampler's points: one row for each component of each."""

    def __init__(
        self, workspace: Workspace, sampler: Sampler, derivative: Any, variable: Variable
    ) -> None:
        super().__init__(workspace, object(), symbolic.inputs(derivative))
        self._sampler, self.derivative, self._variable = sampler, derivative, variable

    @cached_property
    def _evaluate(self) -> Callable[[], Array]:
        return self._sampler.prepare(self.derivative)

    def create(self) -> SparseRows:
        components = int(np.prod(self.derivative.ufl_shape))
        rows = len(self._sampler.weights) * components
        check_index_range(self._variable.comm, "values of a residual at its points", rows)
        return SparseRows(empty_matrix(rows, self._variable))

    def fill(self, item: SparseRows) -> None:
        variable = self._variable
        if variable.is_field:
            values = self._evaluate()
            # The dof -1 is off its submesh, where the values are zero.
            numbers = np.append(variable.global_indices(), 0)
            columns = numbers[self._sampler.dofs(variable.holder.function_space)]
        else:
            values = np.dstack([self._evaluate() for _ in variable.unit_directions(0)])
            columns = variable.global_indices()[None, :]
        finite = np.isfinite(values).all(axis=2, keepdims=True)
        item.mark(variable.comm, np.flatnonzero(~finite))
        present = (values != 0) & finite
        indices = np.broadcast_to(columns[:, None, :], values.shape)[present]
        starts = np.concatenate([[0], present.sum(axis=2).reshape(-1).cumsum()])
        shape = (len(starts) - 1, variable.global_size)
        rows = scipy.sparse.csr_array((values[present], indices, starts), shape=shape)
        item.replace(from_rows(variable.comm, rows, variable.size))
