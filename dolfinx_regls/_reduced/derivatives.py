"""The derivatives of the reduced problem at one solution."""

import weakref
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from .._fast_paths.reciprocity import ReadingsSchedule
from .._metric.factory import Linearised, MetricFactory
from .._mpi.collective import Array
from .._optimizer.objective import Columns, Metric
from .._petsc.linear_solver import TIGHT
from .._petsc.matrices import as_product, check_index_range, like, shell, vector
from .._terms.rows import RowSpace
from .._terms.term import Term
from .._variables.values import Values
from .._variables.variable import Level
from .._workspace.layout import Layout
from .accuracy import ErrorBound, accuracies
from .columns import NormalColumns, Reached, orthogonal_columns, row_columns
from .composition.system import System
from .evaluated import EvaluatedTerms
from .memory import Memory
from .sweeps import Sweeps

_ROUGH = 1e-6
"""The tolerance of a tangent sweep whose result only sets a scale. The scale needs one digit, and
the rest allows for fields that are far smaller than the largest."""
_ROUNDING = 1e-16
"""The relative error of J that its own summation causes."""


class ReducedParts(Protocol):
    """What is needed here of `Reduced`."""

    system: System
    layout: Layout
    sweeps: Sweeps
    memory: Memory
    metrics: MetricFactory


class Solved(Protocol):
    """What is needed here of a `Solution`."""

    u: PETSc.Vec

    @property
    def reduced(self) -> ReducedParts: ...

    @property
    def scale(self) -> float: ...

    def terms(self, weights: Mapping[Term, float] | None = None) -> EvaluatedTerms: ...

    def check_kinks(self, terms: Mapping[Term, float]) -> None: ...


class Derivatives:
    """The gradient, the Hessian and the Jacobian G of some terms, applied by sweeps.

    The terms do their work as a sweep passes each level. The sums are the same, and in the same
    order, whether the steps are in memory, recomputed or in a file.

    Args:
        solution: The point.
        weights: The terms with their weights; by default those of J.
        short: A schedule whose sweeps carry the readings of some states in their place.
    """

    def __init__(
        self,
        solution: Solved,
        weights: Mapping[Term, float] | None = None,
        short: ReadingsSchedule | None = None,
    ) -> None:
        self._solution, self._short, self.terms = solution, short, solution.terms(weights)
        self.snapshot, reduced = self.terms.snapshot, solution.reduced
        self._system, self._layout, self._memory = reduced.system, reduced.layout, reduced.memory
        self._sweeps, self._comm = reduced.sweeps, reduced.system.comm
        self._schedule = short.blocks if short else reduced.system.schedule
        self.has_cheap_products = bool(short and short.needs_no_solve)
        self._columns: Columns | None = None
        self._norms: Array | None = None

    def zeros(self) -> Values:
        """Return room for the duals of an adjoint sweep."""
        return self._short.zeros() if self._short else self._memory.duals()

    def tangent(
        self,
        direction: Array,
        tolerance: float = TIGHT,
        *,
        visit: Callable[[Values, Level], None] | None = None,
        change: Values | None = None,
    ) -> Values:
        """Return the change of all variables along a direction of u, by one tangent sweep.

        Args:
            direction: In the layout of u.
            tolerance: That of the linear solves.
            visit: Reads the change at each level as it is solved, and at None in the end. Without
                it, the terms can read any level afterwards.
            change: Room for the result, in place of what the memory budget allows.
        """
        self._solution.check_kinks(self.terms.weights)
        if change is None:
            read_again = visit is None and self.terms.marches
            change = self._short.zeros() if self._short else self._memory.tangents(read_again)
        free = direction.copy()
        free[self._layout.pinned] = 0.0
        self._layout.spread(free, change)
        gather = self.terms.gathering(change)

        def passing(level: int) -> None:
            gather(level)
            if visit is not None:
                visit(change, level)

        self._sweeps.tangent(self.snapshot, change, tolerance, self._schedule, passing)
        if visit is not None:
            with np.errstate(all="ignore"):
                visit(change, None)
        return change

    def adjoint(
        self, duals: Values, tolerance: float = TIGHT, adjoints: Values | None = None
    ) -> Array:
        """Return the derivative by u that the duals stand for. Any `adjoints` receive λ."""
        self._solution.check_kinks(self.terms.weights)
        self._sweeps.adjoint(self.snapshot, duals, tolerance, self._schedule, adjoints)
        result = self._layout.collect(duals)
        result[self._layout.pinned] = 0.0
        return result

    @cached_property
    def gradient(self) -> PETSc.Vec:
        """g = J_u + F_uᵀ λ."""
        duals = self.zeros()
        if self._short:  # the bound needs the duals of the states, which are left out
            return like(self._solution.u, self.adjoint(self.terms.add_gradient(duals)))
        bound = self._new_error_bound()
        duals.add_at(bound.levels, partial(bound.visit, duals))
        gradient = like(self._solution.u, self.adjoint(duals))
        vars(self).setdefault("noise", self._noise(bound))
        return gradient

    @cached_property
    def noise(self) -> float:
        """The error of J that rounding and the inner solves may cause."""
        return self._noise(self._new_error_bound())

    def _new_error_bound(self) -> ErrorBound:
        errors = accuracies(self._system)
        slopes = self.terms.add_gradient(self._memory.duals())
        return ErrorBound(self.snapshot, slopes, {x: errors[x] for x in self.terms.variables})

    def _noise(self, bound: ErrorBound) -> float:
        return bound.total() + _ROUNDING * self._solution.scale

    def hessian(self, tolerance: float) -> PETSc.Mat:
        """Return the Hessian without the second derivatives of F. For squares it is GᵀG."""

        def product(direction: Array) -> Array:
            change = self.tangent(direction, tolerance)
            return self.adjoint(self.terms.add_hessian_product(change, self.zeros()), tolerance)

        return shell(self._comm, (self._layout.size, self._layout.size), product)

    def curvature(self, direction: Array) -> float:
        """Return dᵀHd for the `hessian` H, roughly, by one tangent sweep."""
        shares = []
        self.tangent(direction, _ROUGH, visit=lambda *at: shares.append(self.terms.curvature(*at)))
        return float(self._comm.allreduce(sum(shares)))

    def _row_space(self) -> RowSpace:
        space = RowSpace(self.terms.evaluations, self.terms.weights)
        what = "rows in R, which LSQR, jacobian() and residual() need"
        check_index_range(self._comm, what, space.count)
        return space

    def residual(self) -> PETSc.Vec:
        """Return R."""
        space = self._row_space()
        return vector(self._comm, space.joined(space.residual))

    def jacobian(self, tolerance: float) -> PETSc.Mat:
        """Return G = R_u - R_y F_y⁻¹ F_u, which is never formed."""
        self._solution.check_kinks(self.terms.weights)
        space = self._row_space()

        def product(direction: Array) -> Array:
            rows = np.empty(space.count)

            def visit(change: Values, level: Level) -> None:
                for term in self.terms.weights:
                    if level in term.levels:
                        rows[space.places[term, level]] = space.tangent(change, term, level)

            self.tangent(direction, tolerance, visit=visit)
            return rows

        def adjoint_product(rows: Array) -> Array:
            duals = self.zeros()
            space.adjoint(space.split(rows), duals)
            return self.adjoint(duals, tolerance)

        return shell(self._comm, (space.count, self._layout.size), product, adjoint_product)

    def columns(self) -> Columns:
        """Return G = QT for a problem of parameters alone, by the best way that memory allows."""
        if self._columns is None:
            with np.errstate(all="ignore"):
                self._columns = self._factorised()
            self._norms = np.linalg.norm(self._columns.factor, axis=0)
        return self._columns

    def _factorised(self) -> Columns:
        terms, units = self.terms, self._layout.unit_vectors()
        if self._memory.holds_columns(terms.weights):
            return row_columns(terms, map(as_product(self.jacobian(TIGHT)), units))
        zeros = self._short.zeros if self._short else self._memory.all_levels
        if self._memory.holds_tangents(terms, zeros):
            tangents = (self.tangent(unit, change=zeros()) for unit in units)
            return orthogonal_columns(terms, tangents, zeros)
        hessian = np.array(list(map(as_product(self.hessian(TIGHT)), units)))
        # The columns hold a twin, since a reference cycle would keep a trajectory alive.
        twin = Derivatives(self._solution, terms.weights)
        return NormalColumns(self._comm, hessian, self.gradient.array_r, twin.gradient_towards)

    def gradient_towards(self, other: Reached) -> Array:
        """Return Gᵀ times the change of R from here to another solution."""
        return self.adjoint(self.terms.add_secant_product(other.terms(), self.zeros()))

    def column_norms(self) -> Array:
        """Return the roots of the Hessian's diagonal entries that belong to parameters."""
        if self._norms is None:
            self._norms = np.sqrt(np.abs([self.curvature(e) for e in self._layout.unit_vectors()]))
        return self._norms

    def metric(self) -> Metric:
        """Return B."""
        solution = self._solution
        at = Linearised(
            solution.u.array_r,
            solution.scale,
            self.gradient.array_r,
            self.column_norms(),
            # PETSc's shells keep the metric, and lose a vector that is released as they are freed.
            partial(Derivatives.curvature, weakref.proxy(self)),
        )
        return self.metric_from(at)

    def metric_from(self, at: Linearised) -> Metric:
        """Return B with the regularisers among these terms, and with scales from `at`."""
        own = self._system.terms  # an optional term regularises nothing
        weights = {term: weight for term, weight in self.terms.weights.items() if term in own}
        return self._solution.reduced.metrics.at(self.terms.evaluations, weights, at)
