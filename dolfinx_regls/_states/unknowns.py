"""The unknowns of one equation as one stacked vector, with the constraints on their dofs."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array, Indices, anywhere
from .._petsc.blocks import BlockLayout
from .._petsc.fields import Fields
from .row import Row


class Unknowns:
    """The stacked vector y of some variables, with the constraints y = K y + c.

    The methods `restrict`, `extend` and `constrain` are those of `DofConstraints`.

    Attributes:
        slices: Where each variable lies in the vector.
        fixed: The constrained entries.
        is_constrained: Whether any rank has such entries.
        key: The identity of K.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        self.comm = rows[0].y.comm
        self.variables = [row.y for row in rows]
        self.coefficients = [y.coefficient for y in self.variables]
        self.layout = layout = BlockLayout(self.comm, {y: y.size for y in self.variables})
        self.slices, self.size, self.global_size = layout.slices, layout.size, layout.global_size
        self.fixed: Indices = np.concatenate(
            [self.slices[row.y].start + row.constraints.dofs for row in rows]
        )
        self.key = tuple(row.constraints.key for row in rows)
        self._constraints = [
            (self.slices[row.y], row.constraints)
            for row in rows
            if anywhere(self.comm, row.constraints.dofs.size)
        ]
        self.is_constrained, self._is_single = bool(self._constraints), len(rows) == 1

    def fields(self) -> Fields:
        """Divide the free entries by scalar component."""
        return Fields.joined([y.fields() for y in self.variables], self.fixed)

    def write(self, y: Array) -> None:
        """Write y into the user's Functions."""
        for variable, part in self.slices.items():
            variable.write(y[part])

    def restrict(self, r: Array) -> None:
        for part, constraints in self._constraints:
            constraints.restrict(r if self._is_single else r[..., part])

    def extend(self, x: Array) -> None:
        for part, constraints in self._constraints:
            constraints.extend(x if self._is_single else x[..., part])

    def constrain(self, matrix: PETSc.Mat) -> PETSc.Mat:
        for part, constraints in self._constraints:
            rows = self.layout.offset + np.arange(part.start, part.stop)
            matrix = constraints.constrain(matrix, rows)
        return matrix

    def boundary_values(self) -> Array:
        """Return the current entries of c at `fixed`."""
        parts = [constraints.values() for _, constraints in self._constraints]
        return np.concatenate(parts) if parts else np.empty(0)

    def boundary_values_of(self, y: Array) -> Array:
        """Return the entries of c at `fixed` for which y meets the constraints."""
        extended = y.copy()
        self.extend(extended)
        return y[self.fixed] - extended[self.fixed]

    def impose(self, y: Array, boundary_values: Array) -> None:
        """Replace y by K y + c."""
        if self.is_constrained:
            self.extend(y)
            y[self.fixed] += boundary_values

    def free_part(self, y: Array) -> Array:
        """Return y as the constrained matrix sees it, with zeros in the constrained entries."""
        free = y.copy()
        free.T[self.fixed] = 0.0
        return free
