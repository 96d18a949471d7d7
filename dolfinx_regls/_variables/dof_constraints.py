"""Constraints on the dofs of one variable, of which Dirichlet conditions are the usual kind.

The constraints have the form y = K y + c. The extension K keeps each free dof, and gives each
constrained dof a linear combination of free ones. The offset c is zero at the free dofs. For
Dirichlet conditions the combination is zero, and c holds the boundary values.

A state with constraints solves Kᵀ F(y) = 0. With A = ∂F/∂y, its matrix is KᵀAK, with ones on the
diagonal at the constrained dofs. So a right-hand side is restricted by Kᵀ before each solve, and
the solution is extended by K after it. The same holds for an adjoint solve.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Protocol, final

import numpy as np
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc

from .._mpi.collective import Array, Indices, anywhere, digest
from .._petsc.matrices import Sparse, from_rows
from .coefficients import entries, restoring
from .variable import Variable


class DofConstraints(Protocol):
    """The constraints y = K y + c on one variable. All methods are collective.

    Attributes:
        dofs: The constrained dofs that this rank owns, in rising order.
        bcs: The Dirichlet conditions from which c takes its values.
    """

    dofs: Indices
    bcs: Sequence[fem.DirichletBC]

    @property
    def key(self) -> Hashable:
        """The identity of K in the cache of matrices. It is the same on all ranks."""

    def values(self) -> Array:
        """Return the current entries of c at `dofs`."""

    def sensitivity(self, source: Variable) -> Sparse | None:
        """Return the derivative of c by `source`, or None if c does not depend on it."""

    def restrict(self, r: Array) -> None:
        """Replace the owned entries r by Kᵀ r. A block of vectors has a row for each."""

    def extend(self, x: Array) -> None:
        """Replace the owned entries x by K x. A block of vectors has a row for each."""

    def extension(self) -> PETSc.Mat:
        """Return K as a new matrix."""

    def constrain(self, matrix: PETSc.Mat, rows: Indices) -> PETSc.Mat:
        """Return KᵀAK, with ones on the diagonal at the constrained dofs.

        Args:
            matrix: A, which may act on other unknowns too. It is changed in place, or destroyed.
            rows: The global row of A for each dof that this rank owns.
        """

    def without(self, dofs: Indices) -> "DofConstraints":
        """Return the constraints that leave these owned Dirichlet dofs free."""


@final
class Dirichlet:
    """Dirichlet conditions as `DofConstraints`. Where they overlap the last holds, as in DOLFINx.

    Args:
        bcs: The conditions.
        variable: The variable that they constrain.
        left_out: Owned dofs that stay free although a condition names them.
    """

    def __init__(
        self, bcs: Sequence[fem.DirichletBC], variable: Variable, left_out: Indices | None = None
    ) -> None:
        self.bcs: Sequence[fem.DirichletBC] = list(bcs)
        self._variable = variable
        # DOLFINx 0.9 miscounts the owned dofs of a condition with a vector Constant.
        owned = [dofs[dofs < variable.size] for dofs, _ in (bc.dof_indices() for bc in bcs)]
        self.dofs: Indices = np.unique(np.concatenate([np.empty(0, dtype=np.intp), *owned]))
        if left_out is not None:
            self.dofs = np.setdiff1d(self.dofs, left_out)
        self._buffer = np.zeros(entries(variable.coefficient).size if bcs else 0)

    @cached_property
    def key(self) -> Hashable:
        return Dirichlet, digest(self._variable.comm, [self.dofs])

    def values(self) -> Array:
        for bc in self.bcs:
            bc.set(self._buffer)
        return self._buffer[self.dofs]

    def sensitivity(self, source: Variable) -> Sparse | None:
        if not self.bcs:
            return None
        # Marking the source and seeing what arrives covers Constants, subspaces and views alike.
        local = entries(source.coefficient)
        with restoring([local]):
            local[:] = -1.0
            unmarked = self.values()
            local[:] = source.global_indices()
            marked = self.values()
        copied = (unmarked == -1.0) & (marked != -1.0)
        if not anywhere(source.comm, copied.any()):
            return None
        return Sparse(self._copying(self.dofs[copied], source, marked[copied].astype(np.int64)))

    def restrict(self, r: Array) -> None:
        self.extend(r)

    def extend(self, x: Array) -> None:
        (x[0] if x.shape[:-1] == (1,) else x.T)[self.dofs] = 0.0  # one row is quicker by itself

    def extension(self) -> PETSc.Mat:
        free = np.delete(np.arange(self._variable.size), self.dofs)
        return self._copying(free, self._variable, self._variable.global_indices()[free])

    def constrain(self, matrix: PETSc.Mat, rows: Indices) -> PETSc.Mat:
        matrix.zeroRowsColumns(rows[self.dofs].astype(PETSc.IntType))
        return matrix

    def without(self, dofs: Indices) -> DofConstraints:
        return Dirichlet(self.bcs, self._variable, dofs)

    def _copying(self, dofs: Indices, source: Variable, columns: Indices) -> PETSc.Mat:
        """Return the matrix that copies the global entries `columns` of `source` to `dofs`."""
        shape = (self._variable.size, source.global_size)
        rows = scipy.sparse.csr_array((np.ones(len(dofs)), (dofs, columns)), shape=shape)
        return from_rows(source.comm, rows, source.size)
