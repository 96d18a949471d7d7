"""What a term samples."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import ufl

from .._errors import InputError
from .._forms import symbolic, vanishing
from .._forms.variables import Level, Values, Variable
from .._mpi.collective import Array, anywhere, together
from .._workspace.workspace import Snapshot, Workspace
from .row_block import RowBlock
from .samplers import Sampler


class Quantity(Protocol):
    """Some numbers at each of this rank's points, at one level at a time.

    Attributes:
        variables: The states and controls that they depend on.
        affine: Whether they are affine in those.
        components: How many there are at each point.
    """

    variables: list[Variable]
    affine: bool
    components: int

    @property
    def weights(self) -> Array:
        """The share of the measure that each point stands for."""

    def read(self, snapshot: Snapshot, level: Level) -> Array:
        """The numbers, as (points, components)."""

    def tangent(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        """Their change, to first order."""

    def adjoint(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        """The transpose of `tangent`, added to `duals`."""


class SampledExpression:
    """The quantity that a UFL expression is at the points of a sampler.

    If it is given the name of a residual, it must depend on a variable.

    Attributes:
        expr: The expression, with its own derivatives carried out.
        derivatives: Its derivative by each of the variables.
    """

    def __init__(
        self, workspace: Workspace, expr: ufl.core.expr.Expr, sampler: Sampler, name: str | None
    ) -> None:
        self._sampler, self._comm = sampler, workspace.comm
        self.expr = symbolic.expanded(expr)
        self.components = int(np.prod(expr.ufl_shape))
        self.derivatives = {
            variable: RowBlock(workspace, sampler, slope, variable)
            for variable in workspace.variables
            if (slope := symbolic.derivative(self.expr, variable, 0)) is not None
        }
        if name is not None and not self.derivatives:
            raise InputError(f"The expression of {name} depends on no state and no control.")
        self.variables = list(self.derivatives)
        self.affine = not (
            any(block.per_iterate for block in self.derivatives.values())
            or symbolic.branches_on(self.expr, [var.holder for var in workspace.variables])
        )

    @property
    def weights(self) -> Array:
        return self._sampler.weights

    def is_inert(self) -> bool:
        """Whether every derivative vanishes at all the points, whatever the values are."""
        meshes = set(symbolic.located(self.expr).values())
        at_home = meshes <= {self._sampler.mesh.ufl_domain()}
        if not (at_home and all(variable.is_field for variable in self.variables)):
            return False
        try:
            with together(self._comm):
                slopes = {
                    var: vanishing.generic(b.derivative) for var, b in self.derivatives.items()
                }
            for count in (4, None):  # a few points nearly always settle it
                with together(self._comm):
                    sides = self._sampler.sides(count)
                    seen = any(vanishing.shows(slope, var, sides) for var, slope in slopes.items())
                if anywhere(self._comm, seen):
                    return False
        except InputError:  # it holds something that only FFCx evaluates
            return False
        return True

    @cached_property
    def _evaluate(self) -> Callable[[], Array]:
        return self._sampler.prepare(self.expr)

    def as_loaded(self) -> Array:
        """`read`, from what the Functions and Constants hold now."""
        return self._evaluate()[:, :, 0]

    def read(self, snapshot: Snapshot, level: Level) -> Array:
        snapshot.load(level)
        return self.as_loaded()

    def tangent(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        rows = np.zeros(len(self.weights) * self.components)
        for variable, block in self.derivatives.items():
            rows += snapshot.fetch(block, level).apply(change.at(variable, level))
        return rows.reshape(-1, self.components)

    def adjoint(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        for variable, block in self.derivatives.items():
            duals.at(variable, level)[:] += snapshot.fetch(block, level).apply(rows.ravel(), True)
