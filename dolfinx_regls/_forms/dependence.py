"""How a form or an expression depends on some of its Functions and Constants.

`dependence` goes by the symbols alone. `is_nonzero_at` evaluates, and so also finds a derivative
that the elements make zero, as that of div(grad(u)) is on P1.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.traversal import iter_expressions
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from .._mpi.routing import scramble
from .._variables.coefficients import FunctionOrConstant
from .._variables.variable import Variable
from . import evaluator, symbolic
from .roots import arbitrary_like
from .sites import Sites

_LINEAR_IN_FIRST_OPERAND = (
    classes.Division,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Grad,
    classes.Restricted,
    classes.Variable,
)
_NONLINEAR = 2
"""The degree that stands for whatever is no polynomial. Any degree above 1 would do."""
_ROUNDING = 1e-11
"""A sum that is this much smaller than its terms is zero but for rounding. The value leaves five
digits for cancellation in the geometry and the basis. A larger one would take more for zero."""
_VALUES = (classes.Coefficient, classes.Constant, classes.SpatialCoordinate)


class Dependence(NamedTuple):
    """What the symbols show. A subject whose terms cancel may be simpler than this says.

    Attributes:
        is_affine: Whether the subject is affine in all the coefficients together.
        vanishes: Whether the subject is zero if the coefficients are zero throughout.
        inputs_left: The Functions and Constants that the subject may then still depend on.
    """

    is_affine: bool
    vanishes: bool
    inputs_left: list[FunctionOrConstant]


class _Subtree(NamedTuple):
    """The degree in the coefficients, and the `id`s of the terminals that count if those are 0."""

    degree: int
    vanishes: bool
    terminals: frozenset[int] = frozenset()


def dependence(
    subject: symbolic.Symbolic, coefficients: Iterable[FunctionOrConstant]
) -> Dependence:
    """Analyse the `expanded` subject in one walk."""
    chosen = set(map(id, coefficients))

    def analysed(node: Any, *operands: _Subtree) -> _Subtree:
        if operands:
            return _combined(node, operands)
        if id(node) in chosen or isinstance(node, classes.Zero):
            return _Subtree(int(id(node) in chosen), True)
        return _Subtree(0, False, frozenset([id(node)]))

    trees = [map_expr_dag(analysed, root, compress=False) for root in iter_expressions(subject)]
    left = frozenset().union(*(tree.terminals for tree in trees))
    return Dependence(
        is_affine=all(tree.degree < _NONLINEAR for tree in trees),
        vanishes=all(tree.vanishes for tree in trees),
        inputs_left=[item for item in symbolic.inputs(subject) if id(item) in left],
    )


def _combined(node: Any, operands: tuple[_Subtree, ...]) -> _Subtree:
    degrees, zeros, terminals = zip(*operands, strict=True)
    if isinstance(node, classes.Sum | classes.ListTensor):
        degree, vanishes = max(degrees), all(zeros)
    elif isinstance(node, classes.Product):
        degree, vanishes = sum(degrees), any(zeros)
    elif isinstance(node, classes.Conditional):
        degree, vanishes = _NONLINEAR if degrees[0] else max(degrees), all(zeros[1:])
    elif isinstance(node, _LINEAR_IN_FIRST_OPERAND):
        degree, vanishes = _NONLINEAR if any(degrees[1:]) else degrees[0], zeros[0]
    else:
        degree, vanishes = _NONLINEAR if any(degrees) else 0, False
    return _Subtree(degree, vanishes, frozenset() if vanishes else frozenset().union(*terminals))


def with_arbitrary_values(derivative: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the lowered `derivative`, with arbitrary numbers in place of all data.

    A mask that is still zero, or a penalty that is not yet active, then does not count as zero.
    """
    random = np.random.default_rng(0)

    def replaced(node: Any, *operands: Any) -> Any:
        terminals = list(traverse_unique_terminals(node))
        has_values = any(isinstance(item, _VALUES) for item in terminals)
        if any(isinstance(item, classes.Argument) for item in terminals):
            if isinstance(node, classes.Conditional):
                return random.uniform(1, 2) * operands[1] + random.uniform(1, 2) * operands[2]
            if isinstance(node, classes.Restricted) and has_values:  # they differ between sides
                return random.uniform(1, 2) * type(node)(*operands)
            return node if operands == node.ufl_operands else type(node)(*operands)
        if not has_values or isinstance(node, classes.Condition):
            return node
        return arbitrary_like(node, random)

    return evaluator.lower(map_expr_dag(replaced, derivative))


def is_nonzero_at(lowered: ufl.core.expr.Expr, field: Variable, sides: Sequence[Sites]) -> bool:
    """Whether `lowered` is more than rounding for an arbitrary Function, at any of these sites."""
    if not ufl.algorithms.extract_arguments(lowered):
        return False
    dofs = np.hstack([sites.dofs(field.coefficient.function_space) for sites in sides])
    arbitrary = 1 + scramble(dofs.astype(np.uint64))[:, None, :] / 2.0**64
    values = (evaluator.evaluate(lowered, sides) * arbitrary).sum(axis=2)
    terms = (np.abs(evaluator.evaluate(lowered, sides, absolute=True)) * arbitrary).sum(axis=2)
    return not (np.abs(values) <= _ROUNDING * terms).all()
