"""The derivative of F by one variable x, which couples an equation to a control or a state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import ufl
from petsc4py import PETSc

from .._mpi.collective import Array
from .._petsc.matrices import Sparse
from .._variables.coefficients import FunctionOrConstant
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.matrices import FormMatrix, empty_matrix
from .._workspace.workspace import MatrixBuilder, Snapshot, Workspace


class Coupling(Protocol):
    """A summand of ∂F/∂x, in the equations of one unknown.

    A coupling serves one state, or all k states of a `StateBlock` at once. Its images and adjoints
    are then blocks of k vectors, with a row for each state.
    """

    @property
    def source(self) -> Variable:
        """The variable x."""

    @property
    def form(self) -> ufl.Form | None:
        """The UFL form, up to a constant factor. Point loads and interpolations have none."""

    def apply(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        """Return ∂F/∂x δx, where `change` holds δx. The next product may overwrite it."""

    def adjoint(self, snapshot: Snapshot, level: Level, adjoints: Array, duals: Values) -> None:
        """Add (∂F/∂x)ᵀ λ to the dual of x. The sum may be held back until `finish`."""

    def finish(self, snapshot: Snapshot, duals: Values) -> None:
        """Add what has been held back. It is called after the last `adjoint` of a sweep."""


@dataclass(frozen=True, eq=False)
class MatrixCoupling:
    """The `Coupling` of one state that is `factor` times an assembled matrix."""

    source: Variable
    builder: MatrixBuilder[Sparse]
    factor: float = 1.0

    @property
    def form(self) -> ufl.Form | None:
        return self.builder.symbolic if isinstance(self.builder, FormMatrix) else None

    def apply(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        image = snapshot.fetch(self.builder, level).apply(change.at(self.source, level))
        return image if self.factor == 1 else self.factor * image

    def adjoint(self, snapshot: Snapshot, level: Level, adjoints: Array, duals: Values) -> None:
        image = self.product(snapshot, level, adjoints, adjoint=True)
        dual = duals.at(self.source, level)
        dual += image

    def finish(self, snapshot: Snapshot, duals: Values) -> None:
        """Nothing is held back."""

    def product(
        self, snapshot: Snapshot, level: Level, x: Array, *, adjoint: bool = False
    ) -> Array:
        """Return the product of the coupling, or of its adjoint, with any vector.

        The next product may overwrite it.
        """
        image = snapshot.fetch(self.builder, level).apply(x, adjoint=adjoint)
        return image if self.factor == 1 else self.factor * image


class ComputedMatrix(MatrixBuilder[Sparse]):
    """The matrix from `source` to the rows of y that `make` computes from the loaded `inputs`."""

    def __init__(
        self,
        workspace: Workspace,
        y: Variable,
        source: Variable,
        make: Callable[[], PETSc.Mat],
        inputs: Sequence[FunctionOrConstant] = (),
    ) -> None:
        super().__init__(workspace, object(), inputs)
        self._y, self._source, self._make = y, source, make

    def create(self) -> Sparse:
        return Sparse(empty_matrix(self._y.size, self._source))

    def fill(self, item: Sparse) -> None:
        item.replace(self._make())
