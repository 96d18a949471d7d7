"""Derivatives of roots and powers s^α where s is zero, as |u| = sqrt(dot(u, u)) is at rest.

UFL's chain rule gives 0/0 there. Here the slope of the root is 0 instead, which is the limit of
the whole derivative if another factor vanishes too, as in |u| u, or if s stays zero as the controls
change. Whether one of these holds depends on the values. So the slope is a multiple of a `Probe`,
a Constant that is 0, and `_reduced/kinks.py` makes that huge to see what it reaches.
"""

import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from .._compat import with_operands
from .._mpi.collective import Array, Mask
from .._variables.coefficients import entries, restoring
from .._variables.variable import Variable

_HUGE = 1e70
"""The value of a probe that is on. No choice of units makes up for its square root, from which a
number counts as huge, and its fourth power is still finite."""
_LOW_ROOT = _HUGE**-1.25
"""A power with an exponent below ½ has this value at zero, times the probe. With the probe on that
is _HUGE^-¼, where other roots have 1/_HUGE, since a product of several may still have a slope."""
_LONGEST_NAME = 100
"""A message shows so many characters of a root, which fill about one line."""
_POWERS = (classes.Sqrt, classes.Power)
_MULTILINEAR = (
    classes.Sum,
    classes.Product,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Restricted,
    classes.Variable,
)


class Probe(fem.Constant):
    """The factor of the slopes that these `roots` are given at zero."""

    roots: list[Any]


def probes(coefficients: Iterable[Any]) -> list[Probe]:
    return [coefficient for coefficient in coefficients if isinstance(coefficient, Probe)]


@contextmanager
def switched_on(given: Sequence[Probe]) -> Iterator[None]:
    with restoring(map(entries, given)):
        for probe in given:
            probe.value = _HUGE
        yield


def is_huge(numbers: Array) -> Mask:
    """Which numbers are NaN, or have been reached by a probe that is on."""
    return ~(np.abs(numbers) < _HUGE**0.5)


class RootGuard:
    """Prepares a form or an expression for its derivative by one variable, and finishes that."""

    def __init__(self, variable: Variable) -> None:
        self._variable, self._labels = variable, set[int]()
        self._probe: Probe | None = None

    def prepared(self, subject: Any) -> Any:
        """The `expanded` subject, with a branch for zero at each root that holds the variable."""
        if not any(map(self._may_be_singular, extract_type(subject, _POWERS))):
            return subject
        return _mapped(self._with_branch, subject)

    def finished(self, derivative: Any) -> Any:
        """Return the derivative, with zero for the terms that `prepared` added for their slopes."""

        def dropped(node: Any, *operands: Any) -> Any:
            if isinstance(node, classes.Variable) and node.label().count() in self._labels:
                return ufl.zero()
            return with_operands(node, operands)

        return _mapped(dropped, derivative) if self._labels else derivative

    def _holds(self, expr: Any) -> bool:
        return any(item is self._variable.coefficient for item in traverse_unique_terminals(expr))

    def _may_be_singular(self, node: Any) -> bool:
        if not isinstance(node, _POWERS):
            return False
        base, exponent = _base_and_exponent(node)
        if isinstance(exponent, float):
            has_roots = extract_type(node.ufl_operands[0], _POWERS)
            if exponent <= 0 or (exponent >= 1 and not any(map(self._may_be_singular, has_roots))):
                return False
        return not _is_offset(base) and self._holds(node)

    def _with_branch(self, node: Any, *operands: Any) -> Any:
        if not self._may_be_singular(node):
            return with_operands(node, operands)
        if self._probe is None:
            self._probe = Probe(self._variable.mesh, 0.0)
            self._probe.roots = []
        probe, (base, exponent) = self._probe, _base_and_exponent(node)
        probe.roots.append(node)

        def by_exponent(compare: Callable[[Any, Any], Any], bound: float, yes: Any, no: Any) -> Any:
            if isinstance(exponent, float):
                return yes if compare(exponent, bound) else no
            return ufl.conditional(compare(exponent, bound), yes, no)

        # With the probe on, a jump in the slope gets the size _HUGE, and an infinite slope _HUGE².
        # The root gets the size 1/_HUGE, so that |u| |u| then passes, but sqrt(y) sqrt(y) does not.
        inner, tiny = self.prepared(base), probe * _HUGE**-2
        weight = by_exponent(operator.gt, 0.5, 0, by_exponent(operator.lt, 0.5, probe, 1))
        steep = probe * (
            probe * self._unfolded(inner, False) + weight * self._unfolded(inner, True)
        )
        flat = by_exponent(operator.gt, 1, tiny, 1) * inner
        slope = by_exponent(operator.lt, 1, steep, flat)
        slope = ufl.variable(by_exponent(operator.gt, 0, slope, probe * exponent))
        self._labels.add(slope.label().count())
        size = by_exponent(operator.lt, 0.5, probe * _LOW_ROOT, tiny)
        value = by_exponent(operator.gt, 0, size, 1)
        plain = with_operands(node, operands)
        at_zero = by_exponent(operator.lt, 0, plain, value + slope)
        return ufl.conditional(ufl.eq(base, 0), at_zero, plain)

    def _unfolded(self, base: Any, squares: bool) -> Any:
        """An expression that has a slope along whatever moves `base` away from zero.

        That is to first order on either side, or with `squares` to any order.
        """
        random = np.random.default_rng(0)

        def unfolded(node: Any, *operands: Any) -> Any:
            given = node.ufl_operands
            if isinstance(node, classes.Abs):
                return random.uniform(1, 2) * operands[0]
            if isinstance(node, classes.MaxValue | classes.MinValue):
                return ufl.conditional(ufl.eq(*given), operands[0] + operands[1], node)
            if isinstance(node, classes.Division):
                return operands[0] / given[1]
            if isinstance(node, classes.Conditional):
                return ufl.conditional(given[0], *operands[1:])
            if squares and isinstance(node, classes.Product) and all(map(self._holds, given)):
                return classes.Product(*(item + arbitrary_like(item, random) for item in operands))
            if _hides_a_change(node, squares) and self._holds(node):
                return random.uniform(1, 2) * operands[0]
            return with_operands(node, operands) if isinstance(node, _MULTILINEAR) else node

        return map_expr_dag(unfolded, base, compress=False)


def arbitrary_like(expr: Any, random: np.random.Generator) -> Any:
    """Numbers between 1 and 2, with the shape and the free indices of `expr`."""
    numbers = random.uniform(1, 2, expr.ufl_shape + expr.ufl_index_dimensions)
    if not numbers.ndim:
        return ufl.as_ufl(float(numbers))
    own = ufl.indices(len(expr.ufl_shape))
    entry = ufl.as_tensor(numbers.tolist())[own + tuple(map(ufl.Index, expr.ufl_free_indices))]
    return ufl.as_tensor(entry, own) if own else entry


def _mapped(function: Callable[..., Any], subject: Any) -> Any:
    return map_integrands(lambda expr: map_expr_dag(function, expr, compress=False), subject)


def _base_and_exponent(node: Any) -> tuple[Any, Any]:
    """The exponent is a float if it is a number. A power of a square root is one power."""
    base, exponent = node.ufl_operands if isinstance(node, classes.Power) else (node, 1.0)
    exponent = float(exponent) if isinstance(exponent, classes.ScalarValue) else exponent
    if isinstance(base, classes.Sqrt):
        return base.ufl_operands[0], exponent / 2
    return base, exponent


def _hides_a_change(node: Any, squares: bool) -> bool:
    """Whether a node may be flat, yet follow its argument below second order, or at any order."""
    if not isinstance(node, classes.Power):
        return squares and isinstance(node, classes.MathFunction)
    exponent = node.ufl_operands[1]
    return squares or (isinstance(exponent, classes.ScalarValue) and 1 < float(exponent) < 2)


def _is_offset(base: Any) -> bool:
    """Whether a positive number keeps the base from zero. If that fails, the derivative is NaN."""
    if isinstance(base, classes.Sum | classes.MaxValue):
        return any(map(_is_offset, base.ufl_operands))
    if isinstance(base, classes.ScalarValue):
        return float(base) > 0
    return isinstance(base, classes.Exp)


def roots_in(subjects: Iterable[Any]) -> list[Any]:
    """The roots in these forms or expressions, and the powers that may be no whole number."""
    found = [r for item in subjects for r in extract_type(item, _POWERS)]
    exponents = [root.ufl_operands[-1] for root in found]
    return [
        root
        for root, exponent in zip(found, exponents, strict=True)
        if not (isinstance(exponent, classes.ScalarValue) and float(exponent).is_integer())
    ]


def named(expressions: Iterable[Any]) -> str:
    """Name the expressions for a message, in UFL's words but without its indices."""
    clutter = r"sum_\{i_\{?\d+\}?\} | ?\[(i_\{?\d+\}?(, )?)+\]|\{ A \| A_\{[^=]*\} = | \}"
    texts = {re.sub(r" +\)", ")", re.sub(clutter, "", str(expr))) for expr in expressions}
    short = (text if len(text) <= _LONGEST_NAME else f"{text[:_LONGEST_NAME]}..." for text in texts)
    names = " or ".join(sorted(short))
    return names + " (f is a Function without a name)" * bool(re.search(r"\bf\b", names))
