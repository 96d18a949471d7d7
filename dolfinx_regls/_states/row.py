"""A block row of F(y, x) = 0: the equations that belong to the dofs of one unknown."""

from abc import ABC, abstractmethod
from collections.abc import Container, Iterator, Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from .. import _compat
from .._errors import InputError
from .._forms.symbolic import Symbolic
from .._mpi.collective import Array, Indices
from .._petsc.blocks import SparseRows, into_rows, summed
from .._petsc.matrices import Sparse, owned_rows
from .._variables.coefficients import FunctionOrConstant
from .._variables.dof_constraints import DofConstraints
from .._variables.variable import Level, Variable
from .._workspace.matrices import diagonal_matrix
from .._workspace.workspace import MatrixBuilder, Snapshot, Workspace
from .coupling import ComputedMatrix, MatrixCoupling


class Row(ABC):
    """The equations of the unknown y.

    Attributes:
        name: The name of the row's state, for messages.
        couplings: The derivatives by all variables, y included.
        preconditioning: The same for the preconditioner, where the blocks of a state's P replace
            the derivatives by its own unknowns. It is None if the state has no P.
        constraints: The constraints on the dofs of y, which replace some of the equations.
        inputs: The Functions and Constants in the `subjects`.
        tested: The inputs that a condition in the `subjects` tests.
        lifts: The derivative of the boundary values by each variable that is one of them.
        from_data: Which of the constrained dofs get their value from no variable.
    """

    def __init__(
        self,
        workspace: Workspace,
        name: str,
        y: Variable,
        couplings: Sequence[MatrixCoupling],
        constraints: DofConstraints,
        inputs: Sequence[FunctionOrConstant],
        tested: Sequence[FunctionOrConstant],
    ) -> None:
        self.name, self.y, self.couplings, self.constraints = name, y, couplings, constraints
        self.inputs, self.tested = list({id(f): f for f in inputs}.values()), tested
        self.preconditioning: Sequence[MatrixCoupling] | None = None
        self._variable_of = workspace.variable_of
        self.lifts: dict[Variable, Sparse] = {}
        self.from_data = np.ones(len(constraints.dofs), dtype=bool)
        values = [_compat.boundary_storage(bc) for bc in constraints.bcs]
        for source in workspace.variables_behind(values):
            lift = constraints.sensitivity(source)
            if lift is not None:
                self.lifts[source] = lift
                self.from_data &= lift.apply(np.ones(source.size))[constraints.dofs] == 0
        if y in self.lifts:
            raise InputError(f"A boundary value of {name} is y itself.")

    @property
    @abstractmethod
    def subjects(self) -> Sequence[Symbolic]:
        """The forms and expressions that the row is made of."""

    @abstractmethod
    def residual(self) -> Array:
        """Return the owned entries of F at the loaded values, without the constraints."""

    def compile(self) -> None:  # noqa: B027
        """Finish the row, once all rows and terms have been built."""

    @property
    def sources(self) -> list[Variable]:
        """The other variables that the row has a derivative by."""
        found = [*(coupling.source for coupling in self.couplings), *self.lifts]
        return [source for source in dict.fromkeys(found) if source is not self.y]

    @property
    def feeders(self) -> list[FunctionOrConstant]:
        """All that the row depends on, also through a condition or P, which have no derivative."""
        in_P = [f for block in self.preconditioning or () for f in block.builder.inputs]
        return [*self.inputs, *(source.coefficient for source in self.sources), *in_P]

    def is_affine_in(self, variables: Container[Variable]) -> bool:
        """Whether the row is affine in these variables together, with the others fixed."""
        builders = [c.builder for c in self.couplings if c.source in variables]
        held = [*self.tested, *(f for builder in builders for f in builder.inputs)]
        return not any(self._variable_of(coefficient) in variables for coefficient in held)

    def fixed_boundary_values(self) -> Array:
        """Return the Dirichlet values that are data."""
        return self.constraints.values()[self.from_data]

    def admissible(self, change: Array) -> Array:
        """Return a change of y that meets the constraints, and leaves alone boundary data."""
        lifted, admissible = self.constraints.dofs[~self.from_data], change.copy()
        self.constraints.extend(admissible)
        admissible[lifted] += change[lifted]
        return admissible

    def derivative_rows(
        self, snapshot: Snapshot, level: Level, among: Container[Variable] | None = None
    ) -> Iterator[tuple[Variable, SparseRows]]:
        """Yield the summands of Kᵀ ∂F/∂x for each variable x, y included, or for those `among`."""
        for coupling in self.couplings:
            if among is None or coupling.source in among:
                extension = self.constraints.extension()
                rows = into_rows(
                    extension.transposeMatMult(snapshot.fetch(coupling.builder, level).mat)
                )
                extension.destroy()
                yield coupling.source, coupling.factor * rows

    def constraint_rows(self) -> Iterator[tuple[Variable, SparseRows]]:
        """Yield the derivatives of y - K y - c, whose rows are those of the constrained dofs."""
        identity = into_rows(diagonal_matrix(self.y, np.ones(self.y.size)))
        own = summed([identity, -into_rows(self.constraints.extension())])
        own.eliminate_zeros()
        yield self.y, own.tocoo()
        for source, lift in self.lifts.items():
            yield source, -owned_rows(lift.mat)

    def destroy(self) -> None:
        for lift in self.lifts.values():
            lift.destroy()


class TiedRow(Row):
    """A row whose boundary values are among the `unknowns` that are solved for together with it.

    Each of these tied dofs is free, and has the equation y - value = 0.
    """

    def __init__(self, workspace: Workspace, row: Row, unknowns: Sequence[Variable]) -> None:
        y, self._row = row.y, row
        ties = {source: lift for source, lift in row.lifts.items() if source in unknowns}
        tied = np.any([lift.apply(np.ones(x.size)) != 0 for x, lift in ties.items()], axis=0)
        self._dofs, self._places = np.flatnonzero(tied), tied[row.constraints.dofs]
        tied_rows = y.global_indices()[self._dofs].astype(PETSc.IntType)
        identity = ComputedMatrix(workspace, y, y, partial(diagonal_matrix, y, tied.astype(float)))
        couplings = [MatrixCoupling(y, identity)]
        for x, lift in ties.items():
            couplings.append(MatrixCoupling(x, ComputedMatrix(workspace, y, x, lift.mat.copy), -1))

        def untied(whole: MatrixCoupling) -> MatrixCoupling:
            make = partial(_without_rows, whole.builder, tied_rows)
            rest = ComputedMatrix(workspace, y, whole.source, make, whole.builder.inputs)
            return MatrixCoupling(whole.source, rest, whole.factor)

        every = [*couplings, *map(untied, row.couplings)]
        constraints = row.constraints.without(self._dofs)
        super().__init__(workspace, row.name, y, every, constraints, row.inputs, row.tested)
        if row.preconditioning is not None:
            self.preconditioning = [*couplings, *map(untied, row.preconditioning)]

    @property
    def subjects(self) -> Sequence[Symbolic]:
        return self._row.subjects

    def residual(self) -> Array:
        residual, values = self._row.residual(), self._row.constraints.values()
        residual[self._dofs] = self.y.read()[self._dofs] - values[self._places]
        return residual


def _without_rows(builder: MatrixBuilder[Sparse], rows: Indices) -> PETSc.Mat:
    """Return the matrix of `builder` at the loaded values, with these global rows zeroed."""
    item = builder.create()
    builder.fill(item)
    matrix = item.mat.copy()
    item.destroy()
    matrix.zeroRows(rows, diag=0.0)
    return matrix
