"""The derivatives of the sum: g = Σ g_k and H = Σ H_k, and G with the rows of all groups."""

import weakref
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
from petsc4py import PETSc

from .._metric.factory import Linearised
from .._metric.shared import SharedMetric
from .._mpi.collective import Array
from .._mpi.groups import Groups
from .._optimizer.objective import Columns, Metric
from .._petsc.linear_solver import TIGHT
from .._petsc.matrices import as_product, like, shell, vector
from .._reduced.columns import Reached
from .._reduced.derivatives import Derivatives
from .._reduced.reduced import Solution
from .._terms.term import Term
from .._variables.values import Values
from .surveys import share_adjoint_fields


class EnsembleDerivatives(Derivatives):
    """Runs each group's `Derivatives` side by side. The first group owns the vectors like u."""

    def __init__(self, solution: Solution, weights: Mapping[Term, float] | None) -> None:
        super().__init__(solution.own, weights)
        self._point, self._groups = solution, solution.problem.groups
        self._own = self._each(solution.own.linearize, weights)
        share_adjoint_fields(self._groups, solution.own)
        self.has_cheap_products = all(self._groups.gathered(self._own.has_cheap_products))

    def _each(self, action: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        with self._groups.together():
            return action(*arguments, **options)

    def zeros(self) -> Values:
        return self._own.zeros()

    def tangent(self, direction: Array, tolerance: float = TIGHT, **options: Any) -> Values:
        return self._each(self._own.tangent, self._groups.spread(direction), tolerance, **options)

    def adjoint(
        self, duals: Values, tolerance: float = TIGHT, adjoints: Values | None = None
    ) -> Array:
        return self._groups.summed(self._each(self._own.adjoint, duals, tolerance, adjoints))

    @cached_property
    def gradient(self) -> PETSc.Vec:
        own = self._each(lambda: self._own.gradient)
        return like(self._point.u, self._groups.summed(own.array_r))

    @cached_property
    def noise(self) -> float:
        return self._groups.total(self._each(lambda: self._own.noise))

    def hessian(self, tolerance: float) -> PETSc.Mat:
        groups, size = self._groups, self._point.u.getLocalSize()
        own = as_product(self._each(self._own.hessian, tolerance))
        return shell(
            groups.comm, (size, size), lambda x: groups.summed(self._each(own, groups.spread(x)))
        )

    def curvature(self, direction: Array) -> float:
        return self._groups.total(self._each(self._own.curvature, self._groups.spread(direction)))

    def residual(self) -> PETSc.Vec:
        return vector(self._groups.comm, self._each(self._own.residual).array_r)

    def jacobian(self, tolerance: float) -> PETSc.Mat:
        groups, own = self._groups, self._each(self._own.jacobian, tolerance)
        forward, backward = as_product(own), as_product(own, adjoint=True)
        return shell(
            groups.comm,
            (own.getLocalSize()[0], self._point.u.getLocalSize()),
            lambda x: self._each(forward, groups.spread(x)),
            lambda rows: groups.summed(self._each(backward, rows)),
        )

    def columns(self) -> Columns:
        if self._columns is None:
            self._columns = _StackedColumns(self._groups, self._each(self._own.columns))
            self._norms = np.linalg.norm(self._columns.factor, axis=0)
        return self._columns

    def gradient_towards(self, other: Reached) -> Array:
        reached = cast(Solution, other).own
        return self._groups.summed(self._each(self._own.gradient_towards, reached))

    def column_norms(self) -> Array:
        if self._norms is None:
            self._norms = np.sqrt(self._groups.total(self._each(self._own.column_norms) ** 2))
        return self._norms

    def metric(self) -> Metric:
        """Return B, which the first group makes from its regularisers."""
        groups, point, whole = self._groups, self._point, weakref.proxy(self)

        def curvature(direction: Array) -> float:
            groups.request()
            return whole.curvature(direction)

        def service() -> None:
            whole.curvature(np.empty(0))

        at = Linearised(
            point.u.array_r, point.scale, self.gradient.array_r, self.column_norms(), curvature
        )
        return SharedMetric(groups, groups.led(lambda: self.metric_from(at), service), service)


class _StackedColumns:
    """G = QT for the rows of all groups, from a QR factorisation of their stacked factors T_k.

    The first group factorises, since the others might round differently.
    """

    def __init__(self, groups: Groups, own: Columns) -> None:
        self._groups, self._own = groups, own
        self._rotation, self.factor = groups.of_first(np.linalg.qr(groups.stacked(own.factor)))
        self.projection = self._rotated(own.projection)

    def _rotated(self, own: Array) -> Array:
        return self._groups.of_first(self._groups.stacked(own) @ self._rotation)

    def projected_change(self, other: Solution) -> Array:
        with self._groups.together():
            change = self._own.projected_change(other.own)
        return self._rotated(change)
