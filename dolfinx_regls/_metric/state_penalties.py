"""Finds the terms that regularise a control through states.

A term is a penalty rather than a misfit unless the states smooth the control on the way. They do
not if their equations take no derivative of their own unknowns, or if the path as a whole
differentiates the control. The orders of the forms and expressions decide.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.corealg.map_dag import map_expr_dag

from .._forms import symbolic
from .._forms.dependence import dependence
from .._model.residual import Residual
from .._mpi.collective import Array
from .._petsc.blocks import BlockLayout, scaled
from .._petsc.matrices import as_product, owned_rows
from .._states.equation import Equation
from .._states.interpolated_row import InterpolatedRow
from .._states.row import Row
from .._terms.integral_term import IntegralTerm
from .._terms.matern_term import MaternTerm
from .._terms.quantity import SampledExpression
from .._terms.squares import SquaredTerm
from .._terms.term import Curvature, Evaluation, Term
from .._terms.timing import LevelSum
from .._variables.coefficients import is_uniform
from .._variables.variable import Variable
from .._workspace.clock import Clock
from .._workspace.matrices import FormMatrix
from .._workspace.workspace import MatrixBuilder
from .regulariser import Root

_ON_JUMPS = 2
"""Jumps across facets count for this order, since finite volumes make a Laplacian of them."""


class Composition(Protocol):
    """What the metric needs to know of a problem's `System`."""

    clock: Clock | None
    rows: list[Row]
    equations: list[Equation]

    @property
    def terms(self) -> Mapping[Term, object]: ...

    def upstream(self, variables: Iterable[Variable]) -> set[Variable]: ...


@dataclass(frozen=True)
class StatePath:
    """How a state or a term follows from a control.

    Attributes:
        order: The derivatives that are taken on the way, less those that are undone by solves.
        rows: The equations on the way, each after the equations that it needs.
        local: Whether no equation takes a derivative of its own unknown.
        obstacle: Why the equations cannot be put into the metric; empty if they can.
    """

    order: float = 0
    rows: tuple[Row, ...] = ()
    local: bool = True
    obstacle: str = ""


_TANGLED = StatePath(
    -math.inf, (), False, "it holds an earlier step, or a coupled or singular state"
)


def _timing(term: SquaredTerm) -> LevelSum:
    timing = term.timing
    assert isinstance(timing, LevelSum)
    return timing


def _joined(steps: Sequence[tuple[int, StatePath]]) -> StatePath:
    """Return the path of a sum, given its order in each variable and that variable's path."""
    return StatePath(
        max(order + path.order for order, path in steps),
        tuple(dict.fromkeys(row for _, path in steps for row in path.rows)),
        all(path.local for _, path in steps),
        next((path.obstacle for _, path in steps if path.obstacle), ""),
    )


@dataclass(frozen=True, eq=False)
class StatePenalty:
    """A term with its path from one control.

    Attributes:
        variables: The term's variables that follow from the control.
        centred: Whether the term compares them with no data.
        shared: Whether the term depends on another control too.
        smoothed: Whether the states smooth the control, so that the term looks like a misfit.
    """

    term: SquaredTerm
    control: Variable
    path: StatePath
    variables: Sequence[Variable]
    centred: bool
    shared: bool
    smoothed: bool

    @property
    def is_evident(self) -> bool:
        """False for a term that compares mere values with data, and so may be a misfit."""
        return self.centred or self.path.order > 0

    @property
    def duration(self) -> float:
        """The factor that the sum over levels gives the term's matrix, as for `Curvature`."""
        return _timing(self.term).duration(self.control) or 0.0

    def curvature(self, at: Evaluation) -> Curvature:
        """Return the Hessian N at one level, in the stacked `variables` of a usable penalty."""
        term, quantity, snapshot = self.term, self.term.quantity, at.snapshot
        if len(term.variables) == 1:
            own = term.curvature(at)
            assert own is not None
            return own
        assert isinstance(quantity, SampledExpression)
        builders = {y: quantity.derivatives[y] for y in self.variables}
        layout = BlockLayout(self.control.comm, {y: y.size for y in builders})
        level = next(iter(term.levels))
        weights = quantity.weights.repeat(quantity.components)

        def jacobian(factors: Array) -> PETSc.Mat:
            blocks = {y: owned_rows(snapshot.fetch(builders[y], level).mat) for y in builders}
            return layout.matrix(layout.widened(y, scaled(factors, blocks[y])) for y in blocks)

        def matrix() -> PETSc.Mat:
            plain, weighted = jacobian(np.ones(weights.size)), jacobian(weights)
            product = plain.transposeMatMult(weighted)
            plain.destroy()
            weighted.destroy()
            return product

        def root() -> Root:
            term.check_positive()
            rows = jacobian(np.sqrt(weights))
            return weights.size, as_product(rows), as_product(rows, adjoint=True)

        key = (term, *(snapshot.key(builder, level) for builder in builders.values()))
        return Curvature(key, self.duration, None, matrix, root)

    def builders(self) -> list[MatrixBuilder[Any]]:
        """Return the builders of the equations' matrices on the path."""
        own = {self.control, *(row.y for row in self.path.rows)}
        return [c.builder for row in self.path.rows for c in row.couplings if c.source in own]


class StatePenalties:
    """Finds the penalties through states in one problem, and says which the metric can take."""

    def __init__(self, system: Composition, controls: Sequence[Variable]) -> None:
        self._controls = controls
        self._system, self._rows = system, {row.y: row for row in system.rows}
        self._paths: dict[tuple[Variable, Variable], StatePath] = {}
        self._orders: dict[Hashable, int] = {}
        self._upstream = cache(lambda variable: system.upstream([variable]))

    def usable(self, control: Variable, weights: Mapping[Term, float]) -> list[StatePenalty]:
        """Return the control's penalties that have a weight and can be put into the metric."""
        own = (item for item in self._all if item.control is control and weights.get(item.term))
        able = [item for item in own if not self._obstacle(item, weights)]
        # |w|² beside |grad w|² belongs to the same penalty, and adds no equation to the metric.
        rows = {row for item in able if item.path.order > 0 for row in item.path.rows}
        return [item for item in able if not item.smoothed or rows.issuperset(item.path.rows)]

    def notes(self, weights: Mapping[Term, float]) -> list[str]:
        """Return a line of the log for each term that looks like a penalty but is not in B."""
        weighted = [item for item in self._all if weights.get(item.term)]
        reasons = {item: self._complaint(item, weights) for item in weighted}
        lines = (
            f"{item.term.name} reaches the {item.control.label} through a state, and "
            f"cannot precondition the steps: {reason}. The solves may grow with the mesh; a "
            "penalty in the control itself avoids that"
            for item, reason in reasons.items()
            if reason
        )
        return list(dict.fromkeys(lines))

    def _complaint(self, item: StatePenalty, weights: Mapping[Term, float]) -> str:
        control = item.control
        if item.path.order > 0:
            return self._obstacle(item, weights)
        direct = any(all(v.source is control for v in term.variables) for term in weights)
        if direct or not item.centred or self.usable(control, weights):
            return ""
        smooths = item.smoothed and not item.path.obstacle
        return "that state smooths it" if smooths else self._obstacle(item, weights)

    def _obstacle(self, item: StatePenalty, weights: Mapping[Term, float]) -> str:
        term, control = item.term, item.control
        if item.path.obstacle:
            return item.path.obstacle
        if term.has_loss and len(term.variables) > 1:
            return "it has a loss and several unknowns"
        quantity, builders = term.quantity, item.builders()
        if isinstance(quantity, SampledExpression):
            builders += [quantity.derivatives[variable] for variable in item.variables]
        timed = [variable for variable in item.variables if variable.timed]
        if not all(builder.timeless or not builder.inputs for builder in builders) or any(
            _timing(term).duration(variable) is None for variable in timed
        ):
            return "it is not the same in all steps"
        for other in weights:
            if all(v.source is control for v in other.variables) and other.variables != [control]:
                return "the control's rate is penalised too"
            if other.is_uneven and other.variables == [control]:
                return "the control has a prior that is no time integral, and the steps are uneven"
        return ""

    @cached_property
    def _all(self) -> list[StatePenalty]:
        return [
            item
            for term, residual in self._system.terms.items()
            if isinstance(residual, Residual) and isinstance(term, IntegralTerm | MaternTerm)
            if any(variable.source not in self._controls for variable in term.variables)
            for item in self._of_term(term, residual)
        ]

    def _of_term(self, term: SquaredTerm, residual: Residual) -> Iterator[StatePenalty]:
        is_matern, expr = isinstance(term, MaternTerm), symbolic.expanded(residual.expr)
        sources = [c for c in self._controls if any(self._follows(v, c) for v in term.variables)]
        measure = residual.measure
        on_jumps = isinstance(measure, ufl.Measure) and measure.integral_type() == "interior_facet"
        for control in (c for c in sources if not is_uniform(c.coefficient)):
            own = [variable for variable in term.variables if self._follows(variable, control)]
            orders = [2 if is_matern else _order_in(expr, variable) + on_jumps for variable in own]
            path = _joined([(n, self._path(v, control)) for n, v in zip(orders, own, strict=True)])
            linear = all(row.is_affine_in({row.y, *row.sources}) for row in path.rows)
            smoothed = not (path.order > 0 or path.local)
            if not (linear or (path.local and path.order > 0)) or not (path.rows or path.obstacle):
                continue
            centred = (
                is_matern or dependence(expr, [v.coefficient for v in term.variables]).vanishes
            )
            if centred or not smoothed:
                yield StatePenalty(term, control, path, own, centred, len(sources) > 1, smoothed)

    def _follows(self, variable: Variable, origin: Variable) -> bool:
        """Return whether the variable is the origin, or is computed from it."""
        return origin in self._upstream(variable)

    def _path(self, variable: Variable, control: Variable) -> StatePath:
        if (variable, control) not in self._paths:
            self._paths[variable, control] = self._trace(variable, control)
        return self._paths[variable, control]

    def _trace(self, y: Variable, control: Variable) -> StatePath:
        if y is control:
            return StatePath()
        row = self._rows.get(y)
        if (
            row is None
            or is_uniform(y.coefficient)
            or any(self._follows(x, y) for x in row.sources)
        ):
            return _TANGLED
        equations = (equation for equation in self._system.equations if y in equation.variables)
        singular = any(equation.operator.plan.nullspace is not None for equation in equations)
        sources = [source for source in row.sources if self._follows(source, control)]
        if not sources or not any(coupling.source is y for coupling in row.couplings):
            return _TANGLED
        own = _order_of_row(row, y, self._orders)
        if singular and own:
            return _TANGLED
        # A mixed space may hold w beside a field that is smoothed, and hide that it is not.
        mixed = y.coefficient.ufl_element().is_mixed
        steps = [
            _order_of_row(row, x, self._orders) - (0 if mixed and _differentiates(row, x) else own)
            for x in sources
        ]
        path = _joined([(n, self._path(x, control)) for n, x in zip(steps, sources, strict=True)])
        return StatePath(path.order, (*path.rows, row), path.local and not own, path.obstacle)


def _derivatives(expr: ufl.core.expr.Expr, counts: Callable[[Any], bool]) -> int:
    """Return the most derivatives that one summand takes of the terminals that count."""

    def order(node: Any, *operands: int | None) -> int | None:
        found = [operand for operand in operands if operand is not None]
        if not found:
            return 0 if counts(node) else None
        if isinstance(node, ufl.classes.Product):
            return sum(found)
        return max(found) + isinstance(node, ufl.classes.Grad)

    return map_expr_dag(order, expr) or 0


def _order_in(expr: ufl.core.expr.Expr, variable: Variable) -> int:
    """Return the order of an `expanded` expression in one of its variables."""
    return _derivatives(expr, lambda node: node is variable.coefficient)


def _order_of_row(row: Row, source: Variable, known: dict[Hashable, int]) -> int:
    """Return the order of the row's matrix for `source`, with the test function's derivatives.

    `known` keeps the orders of the forms, which many experiments may share.
    """
    if isinstance(row, InterpolatedRow):
        return _order_in(symbolic.expanded(row.subjects[0]), source)
    builders = [c.builder for c in row.couplings if c.source is source]
    blocks = [builder for builder in builders if isinstance(builder, FormMatrix)]
    for block in blocks:
        if block.identity not in known:
            known[block.identity] = max(map(_order_of, block.symbolic.integrals()), default=0)
    return max((known[block.identity] for block in blocks), default=0)


def _order_of(integral: ufl.Integral) -> int:
    order = _derivatives(integral.integrand(), lambda node: isinstance(node, ufl.Argument))
    return max(order, _ON_JUMPS * (integral.integral_type() == "interior_facet"))


def _differentiates(row: Row, source: Variable) -> bool:
    """Return whether the row holds a derivative of `source` itself."""
    forms = [subject for subject in row.subjects if isinstance(subject, ufl.Form)]
    integrands = (
        item.integrand() for form in forms for item in symbolic.expanded(form).integrals()
    )
    return any(_order_in(integrand, source) for integrand in integrands)
