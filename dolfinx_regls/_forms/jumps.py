"""Finds the conditions at which a form jumps. UFL's derivative misses what moves such a jump.

A condition is harmless if both branches agree where it switches, as in a return mapping. That is
seldom plain from the symbols. So the integrand is made a function of numbers, which stand for its
fields and their gradients, and is compared on both sides of switches that bisection finds.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from .. import _compat
from .._mpi.collective import Array, Mask
from .._variables.coefficients import FunctionOrConstant, among
from .._variables.spaces import is_broken
from . import evaluator, symbolic

ADVICE = (
    "A condition has no derivative, so the fit cannot move the jump. Smooth it over a few cells or "
    "steps: for conditional(x < a, k1, k2), write k1 + (k2 - k1) * s with s = (1 + tanh((x - a) / "
    "width)) / 2. For a conductivity or stiffness whose flux crosses the jump, write 1 / ((1 - s) "
    "/ k1 + s / k2) instead. The wrong blend shifts the fitted a by the width or more: halve the "
    "width and solve again to see the shift."
)
_DRAWS = 1000
"""So many pairs of points are drawn. A few dozen then lie across a switch, even beside other
conditions, which is enough for a majority."""
_DECADES = 15
"""A field may be so many powers of ten above or below 1. More decades leave fewer draws for each,
and with fewer, a switch in extreme units is missed."""
_BISECTIONS = 45
"""So many bisections leave a gap of 128 roundings, so that neither end lies on the switch."""
_ROUNDS = 40
"""The search for a small region takes up to so many rounds. Each gains up to a digit of its
position, and the draws span 30 digits."""
_ASIDE = 0.1
"""The gap between the branches is measured this far from the switch, relative to the values. Nearer
to it a tolerance would look like a jump, and farther away a steep branch would hide one."""
_SMALLEST_JUMP = 1e-2
"""A jump must be this share of that gap. Less is a tolerance, as in `excess > 1e-10`. The value is
a round number: a smaller one gives more false alarms, and a larger one misses more jumps."""
_CLEAR_OF_ZERO = 10
"""A value at the switch is not zero if it is this many times its change across the switch. One that
passes through zero there is at most as large as that change."""
_ROUNDING = 1e-12
"""Branches whose values differ by less than this share count as equal. That is some tens of times
the gap that the bisections leave."""
_MAJORITY = 0.75
"""This share of the draws must show a jump. It is halfway between a tie and all draws, since those
of extreme sizes may err either way."""
_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE)
_Point = list[Array]


def moved_by(
    subjects: Sequence[symbolic.Symbolic],
    coefficients: Sequence[FunctionOrConstant],
    fixed: Sequence[FunctionOrConstant],
    mesh: Mesh,
) -> Iterator[tuple[FunctionOrConstant, Any]]:
    """Yield each of the `coefficients` that moves a jump, with the conditions of its jumps.

    The `fixed` Constants keep their values, while all other values are drawn at random.
    """
    sums: dict[Hashable, Any] = defaultdict(int)
    for index, subject in enumerate(subjects):
        if not among(symbolic.tested(subject), coefficients):
            continue
        expanded = symbolic.expanded(subject)
        if not isinstance(expanded, ufl.Form):
            sums[index] = expanded
            continue
        for part in expanded.integrals():
            sums[index, part.integral_type(), part.subdomain_id()] += part.integrand()
    for expr in sums.values():
        numbers = _Numbers(expr, fixed, mesh)
        for coefficient in among(coefficients, symbolic.tested(expr)):
            found = [c for c in numbers.comparisons if symbolic.contains(c, coefficient)]
            jumping = []
            for comparison in found:
                votes = numbers.votes(comparison)
                if not votes.size:  # a small box or disc, which no draw has hit
                    alone = _Numbers(_isolated(expr, comparison), fixed, mesh)
                    votes = alone.votes(comparison, search=True)
                if votes.size and votes.mean() > _MAJORITY:
                    jumping.append(comparison)
            if jumping:
                yield coefficient, ufl.as_vector([ufl.conditional(c, 1, 0) for c in jumping])


def _isolated(expr: Any, comparison: Any) -> Any:
    """`expr` without the conditions that And and Or join to `comparison`."""

    def isolated(node: Any, *operands: Any) -> Any:
        if isinstance(node, classes.AndCondition | classes.OrCondition):
            return next((item for item in operands if item == comparison), node)
        return _compat.with_operands(node, operands)

    return map_expr_dag(isolated, expr, compress=False)


class _Numbers:
    """An expression as a function of numbers.

    Two Constants stand in for each terminal or gradient: one within the conditions, and one
    elsewhere. So the branches can be switched while the values in them stay.
    """

    def __init__(self, expr: Any, fixed: Sequence[FunctionOrConstant], mesh: Mesh) -> None:
        self._domain, self._fixed = mesh.ufl_domain(), fixed
        self._stand_ins: dict[tuple[Any, str], tuple[Any, Any]] = {}
        self._tests: dict[Any, list[Any]] = defaultdict(list)
        self._in_tests: set[Any] = set()
        self._expr = self._converted(expr, "", tested=False)
        self.comparisons = list(self._tests)

    def _converted(self, expr: Any, side: str, *, tested: bool) -> Any:
        def converted(node: Any, *operands: Any) -> Any:
            if isinstance(node, classes.Restricted):
                return self._converted(node.ufl_operands[0], node.side(), tested=tested)
            if isinstance(node, classes.Condition) and not tested:
                return self._converted(node, side, tested=True)
            if isinstance(node, classes.FacetNormal) and side == "-":
                return -self._converted(node, "+", tested=tested)
            if isinstance(node, classes.Grad) or (not operands and node.ufl_domains()):
                key = (node, side * _has_two_values(node))
                if key not in self._stand_ins:
                    plain, other = (ufl.Constant(self._domain, node.ufl_shape) for _ in range(2))
                    self._stand_ins[key] = plain, other
                if tested:
                    self._in_tests.add(node)
                return self._stand_ins[key][tested]
            new = _compat.with_operands(node, operands)
            if isinstance(node, _COMPARISONS):
                self._tests[node].append(new)
            return new

        return map_expr_dag(converted, expr, compress=False)

    def _at(self, expr: Any, point: _Point, tested: _Point) -> Array:
        for pair, *values in zip(self._stand_ins.values(), point, tested, strict=True):
            pair[0].value, pair[1].value = values
        return evaluator.evaluate_uniform(expr, sets=_DRAWS).sum(axis=0)

    def _draws(self) -> tuple[_Point, _Point, _Point]:
        """Draw two points of like size, and a direction that is zero in the fixed entries."""
        random, points = np.random.default_rng(0), []
        for node, _ in self._stand_ins:
            shape = (*node.ufl_shape, _DRAWS)
            given, decades = _given(node), random.uniform(-1, 1, _DRAWS)
            size = np.where(given, given * 10**decades, 10 ** (_DECADES * decades))
            # A Constant that is still zero may be set later, but a threshold of zero is meant.
            is_threshold = isinstance(node, classes.Constant) and node in self._in_tests
            kept = ((given != 0) | is_threshold) & bool(among([node], self._fixed))
            ends = [np.where(kept, given, size * random.normal(1, 1, shape)) for _ in range(2)]
            points.append((*ends, np.where(kept, 0, random.normal(0, 1, shape))))
        starts, ends, shifts = map(list, zip(*points, strict=True))
        return starts, ends, shifts

    def _across(self, condition: Any, ends: _Point, shifts: _Point) -> _Point:
        """A point on the other side of the switch than most `ends`, found by a random search."""
        level = condition.ufl_operands[0] - condition.ufl_operands[1]
        way = np.sign(np.nan_to_num(np.sign(self._at(level, ends, ends))).sum())
        # At zero, x and the centre of a window coincide.
        tried = [np.where(shift, 0.0, x) for x, shift in zip(ends, shifts, strict=True)]
        random = np.random.default_rng(0)
        for _ in range(_ROUNDS):
            found = np.nan_to_num(way * self._at(level, tried, tried), nan=np.inf)
            best = [x[..., [found.argmin()] * _DRAWS] for x in tried]
            if found.min() < 0:
                break
            lengths = 10 ** random.uniform(-_DECADES, _DECADES, _DRAWS) * (np.arange(_DRAWS) > 0)
            tried = [
                x + lengths * shift * random.integers(-1, 2, x.shape)
                for x, shift in zip(best, shifts, strict=True)
            ]
        return best

    def votes(self, comparison: Any, *, search: bool = False) -> Mask:
        """For each draw that crosses its switch, whether the expression jumps there."""
        condition, (starts, ends, shifts) = self._tests[comparison][-1], self._draws()
        test = ufl.conditional(condition, 1, 0)
        if search:
            starts = self._across(condition, ends, shifts)

        def along(share: Array) -> _Point:
            return [start + share * (end - start) for start, end in zip(starts, ends, strict=True)]

        first, low, high = self._at(test, starts, starts), np.zeros(_DRAWS), np.ones(_DRAWS)
        for _ in range(_BISECTIONS):
            middle = along((low + high) / 2)
            same = self._at(test, middle, middle) == first
            low, high = np.where(same, [(low + high) / 2, high], [low, (low + high) / 2])
        before, after = along(low), along(high)

        def gap(point: _Point) -> Array:
            one, other = (self._at(self._expr, point, side) for side in (before, after))
            difference = np.abs(one - other)
            return np.where(difference > _ROUNDING * np.abs(one), difference, 0.0)

        # A value that is zero on the switch takes its size from the ends.
        sizes = [
            np.where(abs(x) > _CLEAR_OF_ZERO * abs(x - y), abs(x), np.minimum(abs(start), abs(end)))
            for x, y, start, end in zip(before, after, starts, ends, strict=True)
        ]
        # A switch far below the value of the one Constant that it tests is a guard, as in
        # k / (exp(k) - 1) near zero. Its jump is compared with the gap at that value.
        held = set(traverse_unique_terminals(comparison))
        if sum(bool(node.ufl_domains()) and not among([node], self._fixed) for node in held) == 1:
            for index, (node, _) in enumerate(self._stand_ins):
                own = abs(_given(node)) * (node in held)
                sizes[index] = np.where(sizes[index] < _SMALLEST_JUMP * own, own, sizes[index])
        with np.errstate(all="ignore"):
            moves = list(zip(before, sizes, shifts, strict=True))
            beside = [[x + way * a * b for x, a, b in moves] for way in (-_ASIDE, _ASIDE)]
            scale, jump = np.maximum(*map(gap, beside)), np.maximum(gap(before), gap(after))
        # Draws in which another condition hides this one, or that leave a domain, have no say.
        counted = (self._at(test, ends, ends) != first) & (scale > 0)
        votes: Mask = (jump > _SMALLEST_JUMP * scale)[counted]
        return votes


def _given(node: Any) -> Array:
    """The value of a Constant, with an axis for the draws, or else zero."""
    return node.value[..., None] if isinstance(node, classes.Constant) else np.zeros(1)


def _has_two_values(node: Any) -> bool:
    """Whether a terminal may differ between the sides of a facet."""
    if isinstance(node, classes.FormArgument):
        return is_broken(node.ufl_element()) or node.ufl_element() not in ufl.H1
    return not isinstance(node, classes.Constant | classes.SpatialCoordinate)
