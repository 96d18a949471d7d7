"""What a squared term samples, and the usual case of that: an expression at some points."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import ufl

from .._errors import InputError
from .._forms import symbolic
from .._forms.dependence import is_nonzero_at, with_arbitrary_values
from .._forms.families import bind
from .._forms.patterns import Pattern
from .._mpi.collective import Array, anywhere, together
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.workspace import MatrixBuilder, Snapshot, Workspace
from .row_block import RowBlock
from .samplers import Sampler

_FEW_POINTS = 4
"""So many points nearly always show that a derivative is not zero. If they do not, all points are
tried."""


class Quantity(Protocol):
    """Some numbers at each of this rank's points, at one level at a time.

    Attributes:
        variables: The states and controls that the numbers depend on.
        affine: Whether the numbers are affine in the variables.
        components: How many numbers there are at each point.
    """

    variables: list[Variable]
    affine: bool
    components: int

    @property
    def weights(self) -> Array:
        """The share of the measure that each point stands for."""

    @property
    def builders(self) -> Mapping[Variable, Sequence[MatrixBuilder[Any]]]:
        """The matrices of its derivatives in UFL, which are checked for roots at zero."""

    def read(self, snapshot: Snapshot, level: Level) -> Array:
        """Return the numbers, as (points, components)."""

    def tangent(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        """Return the change of the numbers, to first order."""

    def adjoint(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        """Add the adjoint of `tangent`, applied to `rows`, to the duals."""


class ExpressionTemplate:
    """The first expression of its pattern, which is differentiated once for all experiments.

    Attributes:
        slopes: The derivative by each variable that the expression has one by.
        branches: Whether a variable is in the condition of a conditional.
        inert: What `Piece.is_inert` has found at the points of each sampler.
    """

    def __init__(self, workspace: Workspace, expr: ufl.core.expr.Expr, pattern: Pattern) -> None:
        self.coefficients, self.expr = workspace.inputs_of(pattern), symbolic.expanded(expr)
        variables = workspace.variables_among(self.coefficients)
        slopes = {variable: symbolic.derivative(self.expr, variable, 0) for variable in variables}
        self.slopes = {variable: slope for variable, slope in slopes.items() if slope is not None}
        self.branches = bool(workspace.variables_among(symbolic.tested(self.expr)))
        self.inert: dict[Sampler, bool] = {}


class Piece:
    """Some or all of the components of a `SampledExpression`.

    Attributes:
        place: Which components those are.
        blocks: The piece's derivative by each variable that it has one by.
        binding: Puts the piece's coefficients into the `template`.
        counterparts: The variable that the template has in place of each of the piece's own.
    """

    def __init__(
        self, workspace: Workspace, expr: ufl.core.expr.Expr, sampler: Sampler, start: int
    ) -> None:
        pattern = Pattern([expr])
        self._sampler, self._comm = sampler, workspace.comm
        key = (Piece, pattern.key, workspace.families.roles(pattern), *pattern.numbers)
        self.template = workspace.once(key, lambda: ExpressionTemplate(workspace, expr, pattern))
        self.binding, self.counterparts = bind(
            self.template.coefficients, workspace.inputs_of(pattern), workspace.variable_of
        )
        slopes = self.template.slopes
        self.blocks = {
            own: RowBlock(workspace, sampler, slopes[self.counterparts[own]], own, self.binding)
            for own in workspace.variables_among(workspace.inputs_of(pattern))
            if self.counterparts[own] in slopes
        }
        self.place = slice(start, start + int(np.prod(expr.ufl_shape)))
        self.affine = not (
            self.template.branches or any(b.per_iterate for b in self.blocks.values())
        )

    @cached_property
    def evaluate(self) -> Callable[[], Array]:
        """Gives the values from what is loaded, as (points, components, 1)."""
        return self._sampler.prepare(self.template.expr, self.binding)

    def is_inert(self) -> bool:
        """Return whether every derivative vanishes at all the points, whatever the values are."""
        known, sampler = self.template.inert, self._sampler
        if sampler not in known:
            meshes = set(symbolic.located(self.template.expr).values())
            at_home = meshes <= {sampler.mesh.ufl_domain()}
            only_fields = all(variable.has_argument for variable in self.blocks)
            known[sampler] = at_home and only_fields and not self._has_a_derivative()
        return known[sampler]

    def _has_a_derivative(self) -> bool:
        try:
            with together(self._comm):
                slopes = {x: with_arbitrary_values(b.derivative) for x, b in self.blocks.items()}
            for count in (_FEW_POINTS, None):
                with together(self._comm):
                    sides = self._sampler.sides(count)
                    seen = any(is_nonzero_at(slope, x, sides) for x, slope in slopes.items())
                if anywhere(self._comm, seen):
                    return True
        except InputError:  # the expression holds something that only FFCx evaluates
            return True
        return False


class SampledExpression:
    """The quantity that a UFL expression is at the points of a sampler.

    Args:
        workspace: The problem's.
        expr: The expression.
        sampler: The points.
        name: The name of a residual, if the expression must depend on a variable.
        sensors: Whether the points are few and never need the compiler. A list of many states is
            then taken entry by entry, so that each derivative has only the rows that it needs.

    Attributes:
        blocks: For each variable, the components that hold it, with their derivatives by it.
    """

    def __init__(
        self,
        workspace: Workspace,
        expr: ufl.core.expr.Expr,
        sampler: Sampler,
        name: str | None,
        *,
        sensors: bool = False,
    ) -> None:
        self._sampler, self._pieces, self.components = sampler, list[Piece](), 0
        apart = sensors and len(workspace.variables_among(symbolic.inputs(expr))) > 1
        self.blocks: dict[Variable, list[tuple[slice, RowBlock]]] = {}
        for entry in _listed_entries(expr) if apart else [expr]:
            piece = Piece(workspace, entry, sampler, self.components)
            self._pieces.append(piece)
            self.components = piece.place.stop
            for variable, block in piece.blocks.items():
                self.blocks.setdefault(variable, []).append((piece.place, block))
        if name is not None and not self.blocks:
            raise InputError(f"The expression of {name} depends on no state and no control.")
        self.builders = {x: [block for _, block in own] for x, own in self.blocks.items()}
        self.variables = workspace.variables_among([x.coefficient for x in self.blocks])
        self.affine = all(piece.affine for piece in self._pieces)

    @property
    def whole(self) -> Piece:
        """The only piece of an expression that is not at `sensors`."""
        (piece,) = self._pieces
        return piece

    @property
    def derivatives(self) -> dict[Variable, RowBlock]:
        """The derivative of the `whole` by each variable."""
        return self.whole.blocks

    @property
    def weights(self) -> Array:
        return self._sampler.weights

    def is_inert(self) -> bool:
        """Return whether every derivative vanishes at all the points, whatever the values are."""
        return all(piece.is_inert() for piece in self._pieces)

    def as_loaded(self) -> Array:
        """Return the values from what the Functions and Constants hold now, in a new array."""
        return np.hstack([piece.evaluate()[:, :, 0] for piece in self._pieces])

    def read(self, snapshot: Snapshot, level: Level) -> Array:
        snapshot.load(level)
        return self.as_loaded()

    def tangent(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        rows = np.zeros((len(self.weights), self.components))
        for variable in self.variables:
            for place, block in self.blocks[variable]:
                image = snapshot.fetch(block, level).apply(change.at(variable, level))
                rows[:, place] += image.reshape(-1, place.stop - place.start)
        return rows

    def adjoint(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        for variable in self.variables:
            for place, block in self.blocks[variable]:
                image = snapshot.fetch(block, level).apply(rows[:, place].ravel(), adjoint=True)
                duals.at(variable, level)[:] += image


def _listed_entries(expr: ufl.core.expr.Expr) -> Iterator[ufl.core.expr.Expr]:
    """Yield what `as_vector` or `as_tensor` has stacked, in the order of the components."""
    if isinstance(expr, ufl.classes.ListTensor):
        for operand in expr.ufl_operands:
            yield from _listed_entries(operand)
    else:
        yield expr
