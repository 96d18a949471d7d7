"""An affine F from its matrices, without a pass over the mesh: F(x) = F(0) + Σ ∂F/∂x x.

In a steady equation the sum runs over its unknowns. In a time step it runs over all variables that
have a value for each step, so that F(0) and the matrices serve all steps.
"""

from collections.abc import Sequence

import numpy as np

from .._mpi.collective import Array, anywhere
from .._states.equation import Equation
from .._states.weak_row import WeakRow
from .._switches import fast_paths
from .._variables.coefficients import entries, restoring
from .._variables.variable import Level
from .._workspace.matrices import FormMatrix
from .._workspace.workspace import MatrixBuilder, Snapshot, Workspace


class _CachedVector:
    """A vector in the cache of matrices."""

    def __init__(self, size: int) -> None:
        self.array, self.is_finite = np.zeros(size), True

    def size_in_bytes(self) -> float:
        return self.array.nbytes

    def destroy(self) -> None:
        """The vector holds nothing of PETSc's."""


class AffineResidual(MatrixBuilder[_CachedVector]):
    """The `ResidualFunction` of a linear equation of weak forms.

    As a builder it assembles F(0), which the cache keeps until one of its inputs changes.

    Attributes:
        is_exact: Whether the sum gives F at every level. Otherwise it must not be used.
    """

    def __init__(self, workspace: Workspace, equation: Equation) -> None:
        self._equation, self._slices = equation, equation.unknowns.slices
        self._rows = rows = [row for row in equation.rows if isinstance(row, WeakRow)]
        summed, timed = equation.variables, equation.variables[0].timed
        if timed:
            summed = [x for x in workspace.variables_among(equation.inputs) if x.timed]
        self._zeroed = [x.coefficient for x in summed]
        left = [row.inputs_left(self._zeroed) for row in rows]
        self._vanishes = all(own is None for own in left)  # as where all loads are at points
        inputs = [coefficient for own in left for coefficient in own or ()]
        super().__init__(workspace, (AffineResidual, *equation.variables), inputs)
        self._couplings = [
            (self._slices[row.y], coupling)
            for row in rows
            for coupling in row.couplings
            if coupling.source in summed and isinstance(coupling.builder, FormMatrix)
        ]
        self._loads = [(self._slices[row.y], load) for row in rows for load in row.loads]
        # Point loads are evaluated at the loaded values, which the unknowns are not among.
        self.is_exact = len(rows) == len(equation.rows) and not any(
            c.source in self._slices for _, load in self._loads for c in load.couplings
        )
        if timed:
            tested = workspace.variables_among([f for row in rows for f in row.tested])
            self.is_exact &= (
                self.timeless
                and all(coupling.builder.timeless for _, coupling in self._couplings)
                and not any(x.timed for x in tested)
            )

    def create(self) -> _CachedVector:
        return _CachedVector(self._equation.unknowns.size)

    def fill(self, item: _CachedVector) -> None:
        if self._vanishes:
            return
        with restoring(entries(coefficient) for coefficient in self._zeroed):
            for coefficient in self._zeroed:
                entries(coefficient)[:] = 0.0
            item.array = np.concatenate([row.assembled() for row in self._rows])
        comm = self._equation.unknowns.comm
        item.is_finite = not anywhere(comm, not np.isfinite(item.array).all())

    def __call__(self, snapshot: Snapshot, level: Level, y: Array) -> Array:
        at_zero = snapshot.fetch(self, level)
        if not at_zero.is_finite:  # 0 times NaN may have come from a coefficient that is no input
            self.fill(at_zero)
        residual = at_zero.array.copy()
        # A steady state without boundary values is solved from y = 0, and needs no matrix here.
        if level is not None or anywhere(snapshot.workspace.comm, y.any()):
            for part, coupling in self._couplings:
                own = self._slices.get(coupling.source)
                x = snapshot.values.at(coupling.source, level) if own is None else y[own]
                residual[part] += coupling.product(snapshot, level, x)
        for part, load in self._loads:
            residual[part] -= load.vector()
        return self._equation.restricted(residual)


def affine_residuals(
    workspace: Workspace, equations: Sequence[Equation]
) -> list[AffineResidual] | None:
    """Return the `residuals` for a `StateBlock` of these equations, or None if one has none."""
    if not (fast_paths.affine_residuals and all(equation.linear for equation in equations)):
        return None
    residuals = [AffineResidual(workspace, equation) for equation in equations]
    return residuals if all(residual.is_exact for residual in residuals) else None
