"""The structure of UFL expressions, without their particular Functions, Constants and numbers."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import ufl
from ufl import classes

from .. import _compat
from .._switches import fast_paths
from .._variables.coefficients import FunctionOrConstant

Summands: TypeAlias = Sequence[Sequence[ufl.Integral]]
"""The integrals of each of some forms."""
_NUMBERS = (classes.FloatValue, classes.IntValue)
# The operand that decides a quadrature degree or a rule of differentiation, if it is a number.
_ORDERS = {classes.Power: 1} | dict.fromkeys(
    (classes.BesselI, classes.BesselJ, classes.BesselK, classes.BesselY), 0
)
T = TypeVar("T")
_MOST = 256
"""`Recent` keeps so many answers, so that a long-lived process does not grow. The value is a round
number far above the kinds of form in one problem, and a dropped answer is merely found again."""


class Pattern:
    """The structure of some expressions, from one walk. UFL's signature costs ten times as much.

    Attributes:
        shape: Equal for expressions that differ only in their `coefficients`, `numbers`, spaces and
            meshes. It refers to none of those.
        key: Equal if the spaces and meshes are the same objects too. It is valid while they live.
        coefficients: The Functions and Constants, in the order in which they appear.
        numbers: Likewise the numbers for which a Constant could stand.
        arguments: The test and trial functions.
        domains: The meshes of everything in it.
    """

    def __init__(self, roots: Sequence[ufl.core.expr.Expr]) -> None:
        self.coefficients: list[FunctionOrConstant] = []
        self.numbers: list[float] = []
        self.arguments: list[ufl.Argument] = []
        self.domains: set[ufl.Mesh] = set()
        self._places: dict[Hashable, int] = {}
        self._counts: dict[Hashable, int] = {}
        # Each distinct node, with its operands: an earlier node, or ~n for the n-th number.
        self._nodes: list[tuple[Any, tuple[Any, ...]]] = []
        self._tokens: list[Hashable] = []
        self._has_coefficient: list[bool] = []
        self._distinct: dict[Hashable, int] = {}
        self._seen: dict[int, int] = {}
        self._rigid = False
        self._roots = tuple(map(self._walk, roots))
        pinned, self.numbers = (tuple(self.numbers), []) if self._rigid else ((), self.numbers)
        self.shape: Hashable = Key((tuple(self._tokens), self._roots, pinned))
        self.key = self._keyed()

    def _keyed(self) -> Hashable:
        return Key((self.shape, tuple(self._places))) if fast_paths.form_families else object()

    def _walk(self, root: Any) -> int:
        """Enter all nodes below `root`. Recursion would fail on a sum of a thousand terms."""
        if type(root) in _NUMBERS:
            return self._terminal(root)
        seen, stack = self._seen, [root]
        while stack:
            node = stack[-1]
            if id(node) in seen:
                stack.pop()
                continue
            operands = node.ufl_operands
            waiting = [o for o in operands if id(o) not in seen and type(o) not in _NUMBERS]
            if waiting:
                stack += reversed(waiting)
            else:
                seen[id(node)] = self._operator(node) if operands else self._terminal(node)
        return seen[id(root)]

    def _operator(self, node: Any) -> int:
        kind: Any = type(node)
        given: list[Any] = [self._seen.get(id(o), o) for o in node.ufl_operands]
        if isinstance(node, classes.BaseFormOperator):  # it has more to it than its operands
            kind = object()
        content = (kind, *(o if type(o) is int else (type(o), o.value()) for o in given))
        if content in self._distinct:
            return self._distinct[content]
        order, operands, token = _ORDERS.get(kind), [], [kind]
        for place, operand in enumerate(given):
            if type(operand) is int:
                self._rigid |= place == order and not self._has_coefficient[operand]
            elif place != order:
                self.numbers.append(float(operand))
                operand = -len(self.numbers)
            operands.append(operand)
            token.append(operand if type(operand) is int else content[place + 1])
        has_coefficient = any(self._has_coefficient[o] for o in given if type(o) is int)
        return self._add(node, tuple(operands), content, tuple(token), has_coefficient)

    def _terminal(self, node: Any) -> int:
        kind, is_coefficient = type(node), isinstance(node, ufl.Coefficient | ufl.Constant)
        token: Hashable
        if isinstance(node, classes.FormArgument):
            space = node.ufl_function_space()
            role = None if is_coefficient else (node.number(), node.part())
            place = self._places.setdefault(("space", _compat.space_id(space)), len(self._places))
            token = (kind, role, node.ufl_element(), place, self._meshes(space))
        elif isinstance(node, ufl.Constant | classes.GeometricQuantity):
            token = (kind, node.ufl_shape, self._meshes(node))
        elif kind is classes.MultiIndex:
            token = tuple(
                int(i) if type(i) is classes.FixedIndex else self._count(ufl.Index, i.count())
                for i in node
            )
        elif kind is classes.Label:
            token = (kind, self._count(kind, node.count()))
        elif kind is classes.Zero:
            free = tuple(self._count(ufl.Index, count) for count in node.ufl_free_indices)
            token = (kind, node.ufl_shape, free, node.ufl_index_dimensions)
        elif isinstance(node, classes.ScalarValue):
            token = (kind, node.value())
        elif isinstance(node, classes.ConstantValue | classes.ExprList | classes.ExprMapping):
            token = (kind, repr(node))
        else:
            token = object()
        content = ("coefficient", id(node)) if is_coefficient else ("terminal", token)
        if content in self._distinct:
            return self._distinct[content]
        if is_coefficient:
            self.coefficients.append(node)
        elif isinstance(node, ufl.Argument):
            self.arguments.append(node)
        return self._add(node, (), content, token, is_coefficient)

    def _add(
        self, node: Any, operands: tuple[Any, ...], content: Hashable, token: Hashable, held: bool
    ) -> int:
        self._distinct[content] = len(self._nodes)
        self._nodes.append((node, operands))
        self._tokens.append(token)
        self._has_coefficient.append(held)
        return len(self._nodes) - 1

    def _count(self, kind: type, count: int) -> int:
        """A negative number for an index or a label, by the order of appearance."""
        return self._counts.setdefault((kind, count), -1 - len(self._counts))

    def _meshes(self, item: Any) -> Hashable:
        domains = item.ufl_domains()
        self.domains.update(domains)
        return tuple(
            (d.ufl_coordinate_element(), self._places.setdefault(d.ufl_id(), len(self._places)))
            for d in domains
        )

    def rebuilt(self, constants: Mapping[int, ufl.Constant]) -> list[ufl.core.expr.Expr]:
        """The expressions, with these Constants for the `numbers` in those places."""
        made: list[Any] = []
        for node, places in self._nodes:
            operands = list(node.ufl_operands)
            for position, place in enumerate(places):
                if type(place) is int and place < 0:
                    operands[position] = constants.get(~place, operands[position])
                elif type(place) is int and made[place] is not self._nodes[place][0]:
                    operands[position] = made[place]
            made.append(_compat.with_operands(node, operands))
        return [made[root] for root in self._roots]


class FormPattern(Pattern):
    """The structure of some forms, whatever their subdomains are.

    Attributes:
        subdomains: Equal if those are the same too, for as long as their tags live.
    """

    def __init__(self, forms: Summands) -> None:
        self.forms = forms
        integrals = [integral for form in forms for integral in form]
        super().__init__([integral.integrand() for integral in integrals])
        measures = tuple(tuple(map(self._measure, form)) for form in forms)
        self.shape = Key((self.shape, measures))
        self.key = self._keyed()
        self.subdomains = tuple((i.subdomain_id(), id(i.subdomain_data())) for i in integrals)

    def _measure(self, integral: ufl.Integral) -> Hashable:
        domain = integral.ufl_domain()
        self.domains.add(domain)
        place = self._places.setdefault(domain.ufl_id(), len(self._places))
        return domain.ufl_coordinate_element(), place, _rule(integral)


def pattern_of(forms: Sequence[ufl.Form]) -> FormPattern:
    """The pattern of some forms. That of a single one is kept with it, and found only once."""
    notes = _compat.notes_on(forms[0]) if len(forms) == 1 and fast_paths.form_families else {}
    if FormPattern not in notes:
        notes[FormPattern] = FormPattern([form.integrals() for form in forms])
    pattern: FormPattern = notes[FormPattern]
    return pattern


def measure_key(integral: ufl.Integral) -> Hashable:
    """A key that is equal for integrals over the same points, for as long as their tags live."""
    subdomain = integral.subdomain_id(), id(integral.subdomain_data())
    return integral.ufl_domain(), subdomain, _rule(integral)


def _rule(integral: ufl.Integral) -> Hashable:
    metadata = tuple(
        (name, repr(value.tolist() if isinstance(value, np.ndarray) else value))
        for name, value in sorted(integral.metadata().items())
    )
    return integral.integral_type(), metadata, _compat.other_measures(integral)


class Key:
    """A long tuple that is hashed once."""

    def __init__(self, content: Hashable) -> None:
        self._content, self._hash = content, hash(content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._content == other._content


class Recent(Generic[T]):
    """A cache that outlives problems. Neither keys nor values may refer to a mesh or a Function."""

    def __init__(self) -> None:
        self._answers: dict[Hashable, T] = {}

    def get(self, key: Hashable, find: Callable[[], T]) -> T:
        """The value for a key. `find` makes it if it is missing, and must not be collective."""
        if key not in self._answers or not fast_paths.form_families:
            self._answers[key] = find()
            if len(self._answers) > _MOST:
                del self._answers[next(iter(self._answers))]
        return self._answers[key]
