"""A transient equation, with the short cuts that it allows."""

import numpy as np

from ..._forms.variables import Values
from ..._mpi.collective import Array
from ..._workspace.workspace import Snapshot, Workspace
from ..equation import Equation
from .affine import AffineRow
from .trilinear import Trilinear

_FEWEST_STEPS = 10
"""Fewer do not repay the assembly of F's matrices."""


class Step:
    """It stands for the equation in a sweep, and has the same methods.

    Attributes:
        by_products: Whether F comes from its matrices.
        tensors: The couplings that need no matrix for each step, with the rows that they are in.
    """

    def __init__(self, workspace: Workspace, equation: Equation) -> None:
        self._equation, self._unknowns = equation, equation.unknowns
        self.name, self.variables = equation.name, equation.variables
        assert workspace.clock is not None
        worth_it = equation.linear and workspace.clock.last >= _FEWEST_STEPS
        rows = [AffineRow.if_it_is(workspace, row) for row in equation.rows if worth_it]
        self._affine = [row for row in rows if row is not None]
        self.by_products = len(self._affine) == len(equation.rows)
        self.tensors: list[tuple[slice, Trilinear]] = []
        self._others = []
        row_of = {row.y: row for row in equation.rows}
        for y, coupling in equation.outer:
            if tensor := Trilinear.if_it_pays(workspace, row_of[y], coupling):
                self.tensors.append((self._unknowns.slices[y], tensor))
            else:
                self._others.append((y, coupling))

    def solve(self, snapshot: Snapshot, level: int, *, trial: bool) -> None:
        def residual(y: Array) -> Array:
            parts: dict[object, Array] = {x: y[part] for x, part in self._unknowns.slices.items()}
            rows = [row.residual(snapshot, level, parts) for row in self._affine]
            return self._equation.restricted(np.concatenate(rows))

        by_products = residual if self.by_products else None
        self._equation.solve(snapshot, level, trial=trial, residual=by_products)

    def tangent(self, snapshot: Snapshot, level: int, change: Values, tolerance: float) -> None:
        equation, dofs = self._equation, self._unknowns.fixed
        load, lifted = equation.tangent_load(snapshot, level, change, self._others)
        for part, tensor in self.tensors:
            load[part] -= tensor.tangent(snapshot, level, change)
        load[dofs] = 0.0
        result = snapshot.fetch(equation.operator, level).solve(load, tolerance=tolerance)
        result[dofs] = lifted[dofs]
        self._unknowns.put(change, level, result)

    def adjoint(self, snapshot: Snapshot, level: int, duals: Values, tolerance: float) -> None:
        multiplier = self._equation.adjoint(snapshot, level, duals, tolerance, self._others)
        for part, tensor in self.tensors:
            tensor.adjoint(snapshot, level, multiplier[part], duals)
