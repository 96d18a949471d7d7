"""Evaluates UFL expressions at arbitrary points of cells.

`fem.Expression` is compiled for one set of reference points and knows no interior facets. Sensors
and the two sides of a facet need other points in every cell, so those are evaluated here in NumPy.
So is a test function with dof transformations, which `fem.Expression` gets wrong behind other
fields of a mixed space, and before DOLFINx 0.11 on any list of cells but the whole.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from .._errors import InputError
from .._mpi.collective import Array, Scalar
from .._variables.coefficients import entries, is_uniform
from .._variables.spaces import is_uniform_space
from . import orientation
from .sites import Sites

_COMPONENTWISE: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Division: np.divide,
    classes.Abs: np.abs,
    classes.Conditional: np.where,
    classes.Product: operator.mul,
    classes.Power: np.float_power,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.BesselI: scipy.special.iv,
    classes.BesselJ: scipy.special.jv,
    classes.BesselK: scipy.special.kv,
    classes.BesselY: scipy.special.yv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}
"""The operators that act on one component at a time. Only the first four can be tensors."""


def lower(expr: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Rewrite `expr` in scalar operations on reference values, as FFCx does."""
    expr = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(expr)))
    for _ in range(2):  # derivatives bring in new geometry
        expr = apply_derivatives(apply_geometry_lowering(expr))
    return remove_complex_nodes(expr)


def _same(item: Any) -> Any:
    return item


def evaluate(expr: ufl.core.expr.Expr, sides: Sequence[Sites], *, absolute: bool = False) -> Array:
    """Return a lowered expression at each site, as (sites, components, dofs).

    The last axis runs over the cell's dofs of an argument, side after side, or has length one.
    With `absolute` nothing cancels, which gives the size of the numbers that the value is made of.
    """
    return prepared(expr, sides, absolute=absolute)()


def prepared(
    expr: ufl.core.expr.Expr,
    sides: Sequence[Sites],
    *,
    absolute: bool = False,
    coefficient_for: Callable[[Any], Any] = _same,
) -> Callable[[], Array]:
    """Return a function that does `evaluate` at the values of the moment.

    `coefficient_for` gives the Function or Constant to read in place of each.
    """
    arguments = ufl.algorithms.extract_arguments(expr)
    space = arguments[0].ufl_function_space() if arguments else None
    width = space.element.space_dimension if space else 0
    components = list(np.ndindex(expr.ufl_shape))
    shape = (len(sides[0].cells), len(components), max(width * len(sides), 1))

    def values() -> Array:
        result = np.empty(shape, Scalar)
        walker = _Walker(sides, width, np.abs if absolute else _same, coefficient_for)
        with np.errstate(all="ignore"):  # NaN is found by the caller; unused branches may hold it
            for index, component in enumerate(components):
                result[:, index] = walker.value(expr, component, _Context({}, 0))
        if space is None:
            return result
        for number, sites in enumerate(sides):
            own, present = sites.seen_from(space.mesh.ufl_domain())
            dofs = slice(number * width, (number + 1) * width)
            part = result[present, :, dofs]
            orientation.orient_basis(space, own.cells, part)
            result[present, :, dofs] = part
        return result

    return values


def evaluate_uniform(expr: ufl.core.expr.Expr, direction: Any = None, *, sets: int = 1) -> Array:
    """A lowered expression of Constants, as (components, sets).

    For several `sets` of values, the `value` of each Constant has a last axis of that length.
    If it is linear in the Constant `direction`, there is a column for each unit vector instead.
    """
    count = sets if direction is None else entries(direction).size
    walker = _Walker((), 0, _same, _same, direction)
    with np.errstate(all="ignore"):
        values = [walker.value(expr, at, _Context({}, 0)) for at in np.ndindex(expr.ufl_shape)]
    return np.array([np.broadcast_to(value, count) for value in values], dtype=Scalar)


@dataclass(frozen=True)
class _Context:
    indices: dict[int, int]
    side: int

    def binding(self, indices: Sequence[Any], values: Sequence[int]) -> "_Context":
        bound = {index.count(): value for index, value in zip(indices, values, strict=True)}
        return _Context(self.indices | bound, self.side)


class _Walker:
    """Evaluates nodes. A scalar is a number, or an array of shape (sites, 1) or (sites, dofs)."""

    def __init__(
        self,
        sides: Sequence[Sites],
        width: int,
        read: Callable[[Any], Any],
        coefficient_for: Callable[[Any], Any],
        direction: Any = None,
    ) -> None:
        self._sides, self._width, self._read, self._direction = sides, width, read, direction
        self._coefficient_for = coefficient_for
        self._known: dict[Hashable, Any] = {}

    def value(self, expr: Any, component: tuple[int, ...], context: _Context) -> Any:
        free = tuple(context.indices[index] for index in getattr(expr, "ufl_free_indices", ()))
        key = (id(expr), component, free, context.side)
        if key not in self._known:
            self._known[key] = self._compute(expr, component, context)
        return self._known[key]

    def _compute(self, expr: Any, component: tuple[int, ...], context: _Context) -> Any:
        kind, operands = type(expr), expr.ufl_operands
        if kind in _COMPONENTWISE:
            values = []
            for item in operands:  # a divisor or a condition serves all components
                scalar = not component or isinstance(item, classes.Condition) or not item.ufl_shape
                values.append(self.value(item, () if scalar else component, context))
            return _COMPONENTWISE[kind](*values)
        if kind is classes.Indexed:
            chosen = tuple(
                int(index)
                if isinstance(index, classes.FixedIndex)
                else context.indices[index.count()]
                for index in operands[1]
            )
            return self.value(operands[0], chosen, context)
        if kind is classes.IndexSum:
            contexts = (context.binding(operands[1], [i]) for i in range(expr.dimension()))
            return sum(self.value(operands[0], component, each) for each in contexts)
        if kind is classes.ComponentTensor:
            return self.value(operands[0], (), context.binding(operands[1], component))
        if kind is classes.ListTensor:
            return self.value(operands[component[0]], component[1:], context)
        if kind is classes.Variable:
            return self.value(operands[0], component, context)
        if isinstance(expr, classes.Restricted):
            side = _Context(context.indices, "+-".index(expr.side()))
            return self.value(operands[0], component, side)
        return self._read(self._leaf(expr, component, context.side))

    def _leaf(self, expr: Any, component: tuple[int, ...], side: int) -> Any:
        if isinstance(expr, classes.Zero):
            return 0.0
        if isinstance(expr, classes.ScalarValue):
            return float(expr.value())
        if isinstance(expr, classes.Identity):
            return float(component[0] == component[1])
        if isinstance(expr, classes.PermutationSymbol):
            return float(expr[component])
        if expr is self._direction:
            unit = np.zeros(expr.ufl_shape)
            unit[component] = 1.0
            return unit.reshape(-1)
        if isinstance(expr, classes.Constant):
            return self._coefficient_for(expr).value[component]
        order = 0
        while isinstance(expr, classes.ReferenceGrad | classes.ReferenceValue | classes.Restricted):
            order += isinstance(expr, classes.ReferenceGrad)
            side = "+-".index(expr.side()) if isinstance(expr, classes.Restricted) else side
            expr = expr.ufl_operands[0]
        expr, split = self._coefficient_for(expr), len(component) - order
        if is_uniform(expr):
            return 0.0 if order else entries(expr).reshape(expr.ufl_shape)[component]
        if isinstance(expr, classes.Argument) and is_uniform_space(expr.ufl_function_space()):
            units = np.zeros((len(self._sides), *expr.ufl_shape))
            units[(side, *component[:split])] = float(not order)
            return units.reshape(1, -1)
        here = self._sides[side]
        is_position = isinstance(expr, classes.SpatialCoordinate) and not order
        sites, present = here.seen_from(None if is_position else expr.ufl_domains()[0])
        values = self._at(sites, expr, component, split, side)
        if isinstance(present, slice):
            return values
        # Off its submesh a Function is zero, and any regular geometry will do.
        filler = float(isinstance(expr, classes.GeometricQuantity) and len(set(component)) <= 1)
        spread = np.full((len(here.cells), values.shape[1]), filler)
        spread[present] = values
        return spread

    def _at(
        self, sites: Sites, expr: Any, component: tuple[int, ...], split: int, side: int
    ) -> Any:
        if isinstance(expr, classes.Argument):
            table, dofs = sites.basis(expr.ufl_element(), component[:split], component[split:])
            padded = np.zeros((len(table), len(self._sides), self._width))
            padded[:, side, dofs] = table
            return padded.reshape(len(table), len(self._sides) * self._width)
        if isinstance(expr, classes.Coefficient | classes.SpatialCoordinate):
            shares = sites.summands(expr, component[:split], component[split:])
            return self._read(shares).sum(axis=1, keepdims=True)
        values = sites.geometry(expr)
        if values is not None:
            return np.moveaxis(values, 0, -1)[component][:, None]
        raise InputError(f"{type(expr).__name__} cannot be evaluated at points or on facets.")
