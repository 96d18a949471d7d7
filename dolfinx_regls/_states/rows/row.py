"""What every kind of row offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._forms import symbolic
from ..._forms.variables import Level, Variable
from ..._mpi.collective import Array, Mask
from ..._petsc.matrices import Sparse
from ..._workspace.workspace import MatrixBuilder, Snapshot
from ..dirichlet import Dirichlet


@dataclass(frozen=True, eq=False)
class Coupling:
    """A summand of a row's derivative by `source`: `factor` times a matrix.

    Attributes:
        kept: The rows of the matrix that count; None for all.
    """

    source: Variable
    builder: MatrixBuilder[Any]
    factor: float = 1.0
    kept: Mask | None = None

    def apply(self, snapshot: Snapshot, level: Level, x: Array, transpose: bool = False) -> Array:
        return self.times(snapshot.fetch(self.builder, level), x, transpose)

    def times(self, matrix: Sparse, x: Array, transpose: bool = False) -> Array:
        """`apply`, with a matrix of `builder`."""
        if self.kept is None:
            return self.factor * matrix.apply(x, transpose)
        if transpose:
            return self.factor * matrix.apply(self.kept * x, True)
        return self.factor * self.kept * matrix.apply(x)


class Row:
    """The equations that go with the dofs of y.

    Attributes:
        name: That of its state, for messages.
        subjects: The forms and expressions that it is made of.
        inputs: The Functions and Constants in those.
        couplings: Its derivatives by all variables, y included.
        boundary: The Dirichlet conditions, which take the place of some of the equations.
        lifts: For each variable that is a boundary value, what copies its entries there.
    """

    def __init__(
        self,
        name: str,
        y: Variable,
        subjects: Sequence[symbolic.Symbolic],
        couplings: Sequence[Coupling],
        boundary: Dirichlet,
        lifts: dict[Variable, Sparse],
    ) -> None:
        self.name, self.y, self.subjects = name, y, subjects
        self.inputs = symbolic.joint_inputs(subjects)
        self.couplings, self.boundary, self.lifts = couplings, boundary, lifts
        self._from_data = np.ones(len(boundary.dofs), dtype=bool)
        for source, lift in lifts.items():
            self._from_data &= lift.apply(np.ones(source.size))[boundary.dofs] == 0

    @property
    def sources(self) -> list[Variable]:
        """The other variables that it has a derivative by."""
        found = [*(coupling.source for coupling in self.couplings), *self.lifts]
        return [source for source in dict.fromkeys(found) if source is not self.y]

    def fixed_boundary_values(self) -> Array:
        """The Dirichlet values that are data."""
        return self.boundary.values()[self._from_data]

    def is_affine_in(self, variables: Sequence[Variable]) -> bool:
        """Whether it is affine in these together, with the others fixed."""
        holders = [variable.holder for variable in variables]
        slopes = [c.builder for c in self.couplings if c.source in variables]
        return not (
            any(found is holder for b in slopes for found in b.inputs for holder in holders)
            or any(symbolic.branches_on(subject, holders) for subject in self.subjects)
        )

    def residual(self) -> Array:
        """Its owned entries at the loaded values."""
        raise NotImplementedError

    def destroy(self) -> None:
        for lift in self.lifts.values():
            lift.destroy()
