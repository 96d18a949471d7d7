"""Derivative forms as PETSc matrices and as vectors, for Functions and Constants alike."""

from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._forms import orientation, symbolic
from .._forms.families import UNBOUND, BoundForm, Template
from .._mpi.collective import Array
from .._petsc.matrices import Sparse, from_rows
from .._variables.variable import Variable
from .workspace import MatrixBuilder, Workspace


def empty_matrix(rows: int, columns: Variable) -> PETSc.Mat:
    shape = (rows, columns.global_size)
    return from_rows(columns.comm, scipy.sparse.csr_array(shape), columns.size)


class FormMatrix(MatrixBuilder[Sparse]):
    """The matrix of a form in `rows.direction(0)` and `columns.direction(1)`.

    The form is one of `Compiler.parts`.

    Attributes:
        identity: Equal for forms that give the same from the same values of `inputs`, in that
            order. It need not be the order that the signature of `symbolic` has.
    """

    def __init__(
        self, workspace: Workspace, bound: BoundForm, rows: Variable, columns: Variable
    ) -> None:
        self._sparse = rows.has_argument and columns.has_argument
        self.identity = bound.template.identity
        super().__init__(workspace, self.identity if self._sparse else object(), bound.inputs)
        self._transposed = self._sparse and orientation.misassembled(
            rows.coefficient.function_space, columns.coefficient.function_space
        )
        if self._transposed:
            adjoint = symbolic.expanded(ufl.adjoint(bound.symbolic))
            bound = BoundForm(Template(workspace.compiler, adjoint), UNBOUND)
        self._workspace, self._bound, self._rows, self._columns = workspace, bound, rows, columns
        self.sparsity = bound.template.sparsity
        bound.template.expect()

    @property
    def symbolic(self) -> ufl.Form:
        return self._bound.symbolic

    @cached_property
    def form(self) -> fem.Form:
        return self._bound.compiled("a derivative")

    def create(self) -> Sparse:
        return Sparse(empty_matrix(self._rows.size, self._columns))

    def fill(self, item: Sparse) -> None:
        if self._transposed:
            blank = empty_matrix(self._columns.size, self._rows)
            turned = self._workspace.assembler.fill(blank, self.form, self.sparsity)
            item.replace(turned.transpose(PETSc.Mat()))
            blank.destroy()
            turned.destroy()
            return
        if self._sparse:
            # Dropping zeros pays for a matrix that every step applies to the previous state.
            y, earlier = self._rows, self._columns
            reused = earlier.lag and earlier.source is y and y.is_lagrange and self.timeless
            name, assembler = self.kind if reused else None, self._workspace.assembler
            item.replace(assembler.fill(item.mat, self.form, self.sparsity, drop_zeros_for=name))
            return
        columns = [
            self._rows.assemble_dual(self.form, self._workspace.accumulator)
            for _ in self._columns.unit_directions(1, self._used)
        ]
        dense = np.column_stack(columns)
        rows, places = dense.nonzero()
        starts = rows.searchsorted(np.arange(len(dense) + 1))
        layout = (dense[rows, places], np.array(self._used)[places], starts)
        sparse = scipy.sparse.csr_array(layout, shape=(self._rows.size, self._columns.global_size))
        item.replace(from_rows(self._workspace.comm, sparse, self._columns.size))

    @cached_property
    def _used(self) -> list[int]:
        if self._columns.global_size == 1:
            return [0]
        return symbolic.used_entries(self.symbolic, self._columns.direction(1))


def diagonal_matrix(variable: Variable, values: Array) -> PETSc.Mat:
    layout = (values, variable.global_indices()[: variable.size], np.arange(variable.size + 1))
    rows = scipy.sparse.csr_array(layout, shape=(variable.size, variable.global_size))
    return from_rows(variable.comm, rows, variable.size)
