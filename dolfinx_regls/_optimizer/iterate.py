"""The data of one iteration: the iterate, a step from it, and the trial of that step."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, cast

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array, Mask, anywhere, total
from .._petsc.matrices import as_product, like, shell, vector
from .elimination import EliminatingMetric, eliminating
from .objective import Columns, Metric, Objective, Point, ResidualLinearization
from .parameters import Parameters, parameter_entries

_CLOSED_GAP, _PAPER_CLOSED_GAP = 1e-14, 1e-18
"""An entry is on its bound if closing the gap would change J by less than this share of its scale.

No step across so narrow a gap could be accepted. The default is some fifty rounding errors of J,
and the preset's share is far below rounding.
"""
_NOISE_MARGIN = 1e3
"""The error of J is only an estimate, so a change of J must be this many times larger to count.

A smaller factor reports stalls at a minimum as `NO_PROGRESS`, and a larger one calls worse points
converged.
"""


class Iterate:
    """An accepted point u_k, with its gradient g_k and its metric B_k.

    B is the identity if `euclidean`, and diagonal if the parameters are given as `dense`.
    Otherwise it is the problem's own, or what the function `metric` makes of that. In the
    problem's own, the parameters that are given as `eliminated` may follow the other entries.

    Attributes:
        scale: The size of J that tolerances are shares of.
        norm_scale: √(2 scale), which is ‖R‖ for a sum of squares.
        active: The entries that the gradient presses against a bound; None without bounds.
        inverse: B⁻¹ on the other entries.
        gradient_norm: The norm in B⁻¹ of the gradient without the active entries.
        scaled_gradient: ‖g‖ over `norm_scale`, as eps_g measures it.
        is_dense: Whether the parameters are given as `dense`.
        columns: G in factors, which only a dense iterate has.
    """

    columns: Columns[Point]

    def __init__(
        self,
        problem: Objective,
        point: Point,
        *,
        euclidean: bool = False,
        dense: Parameters | None = None,
        eliminated: Parameters | None = None,
        metric: Callable[[Point, Metric], Metric] | None = None,
    ) -> None:
        self.problem, self.comm, self.point = problem, problem.comm, point
        self.u: Array = point.u.array_r
        self.objective, self.scale = point.objective, point.scale
        self.norm_scale = math.sqrt(2 * point.scale)
        self.derivatives = point.linearize()
        self.is_dense = dense is not None
        if dense is None:
            self.gradient: Array = self.derivatives.gradient.array_r
        else:
            self.columns = self.least_squares.columns()
            self.gradient = dense.spread(self.columns.projection @ self.columns.factor)
        if anywhere(self.comm, not np.isfinite(self.gradient).all()):
            raise StateSolveError("The gradient holds NaN or infinity: J has no derivative here.")
        self.metric: Metric
        if dense is not None:
            norms = self.least_squares.column_norms()
            entries = parameter_entries(norms, dense.sizes(self.u), self.scale)
            self.metric = DiagonalMetric(self.comm, *map(dense.spread, entries))
        elif euclidean:
            self.metric = DiagonalMetric(self.comm, *np.ones((2, self.u.size)))
        else:
            own = self.derivatives.metric()
            self.metric = metric(point, own) if metric else own
            if eliminated is not None and self.metric is own:
                self.metric = eliminating(self.comm, own, eliminated, self.least_squares)
        self._closed_gap = (_PAPER_CLOSED_GAP if euclidean else _CLOSED_GAP) * self.scale
        bounds = problem.bounds()
        self.set_bounds(None if bounds is None else (bounds[0].array_r, bounds[1].array_r))

    @property
    def least_squares(self) -> ResidualLinearization[Point]:
        """The derivatives with R and G, which only a sum of squares has."""
        assert self.problem.sum_of_squares
        return cast(ResidualLinearization[Point], self.derivatives)

    @property
    def residual_norm(self) -> float:
        """‖R‖, which only a sum of squares has."""
        assert self.problem.sum_of_squares
        return self.norm_scale

    @property
    def measurable(self) -> float:
        """The least change of J that is clearly more than its error."""
        return _NOISE_MARGIN * self.derivatives.noise

    def with_fixed(self, entries: Mask) -> Self:
        """This iterate of the problem in which the given entries are fixed."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        other = copy.copy(self)
        other.set_bounds((np.where(entries, self.u, lower), np.where(entries, self.u, upper)))
        return other

    def set_bounds(self, bounds: tuple[Array, Array] | None) -> None:
        """Find all that depends on the bounds."""
        self.bounds = bounds
        self.active = None if bounds is None else self._active_set(*bounds)
        self.inverse = as_product(self.metric.inverse(self.active))
        image = measuring = self.inverse(self.gradient)
        plain = self.metric
        if isinstance(plain, EliminatingMetric):
            plain = plain.plain
            measuring = as_product(plain.inverse(self.active))(self.gradient)
        squares = np.array([self.gradient @ image, self.gradient @ (plain.rescaling * measuring)])
        self.gradient_norm, measured = np.sqrt(np.maximum(total(self.comm, squares), 0.0)).tolist()
        self.scaled_gradient: float = measured / self.norm_scale if self.norm_scale else 0.0

    def _active_set(self, lower: Array, upper: Array) -> Mask:
        gap = np.where(self.gradient > 0, self.u - lower, upper - self.u)
        pressed = (self.gradient != 0) & np.isfinite(gap)
        closed = np.where(pressed, gap, 0) * np.abs(self.gradient) <= self._closed_gap
        active: Mask = (pressed & closed) | (lower == upper)
        return active

    def evaluate(self, step: Array) -> Point:
        """Solve the states at u + step, which is exactly on a bound where the step reaches one."""
        u = self.u + step
        if self.bounds is not None:
            lower, upper = self.bounds
            reached = [step <= lower - self.u, step >= upper - self.u]
            u = np.select(reached, self.bounds, np.clip(u, lower, upper))
        return self.problem.evaluate(like(self.point.u, u), self.point)


@dataclass(frozen=True)
class Step:
    """A step s for the damping γ, with the decrease that its model predicts, and its length.

    A step that was found by search and not by a model has the length 0.
    """

    s: Array
    gamma: float
    predicted: float
    length: float
    iterations: int = 0
    note: str = ""


@dataclass(frozen=True)
class Trial:
    """What came of trying a step.

    Attributes:
        rho: Actual over predicted decrease; None if the point could not be solved.
        decrease: The actual decrease. Differences of J itself may have lost all their digits.
        point: The trial point u + s, until the step has been accepted or rejected.
        accepted: The next iterate, once the step has been accepted.
        failure: Why the point could not be solved.
    """

    step: Step
    rho: float | None = None
    decrease: float = 0.0
    point: Point | None = None
    accepted: Iterate | None = None
    failure: str = ""


class DiagonalMetric:
    """B = diag(entries), whose inverse is taken as that of diag(measuring)."""

    floor, rescaling = 0.0, 1.0

    def __init__(self, comm: MPI.Comm, entries: Array, measuring: Array) -> None:
        self._comm, self._entries, self._measuring = comm, entries, measuring

    def least_curvature(self) -> float:
        return 1.0

    def has_curvature_bound(self) -> bool:
        return False

    def _scaling(self, factors: Array) -> PETSc.Mat:
        return shell(self._comm, (factors.size, factors.size), lambda x: factors * x)

    def matrix(self) -> PETSc.Mat:
        return self._scaling(self._entries)

    def diagonal(self) -> PETSc.Vec:
        return vector(self._comm, self._entries)

    def inverse(self, active: Mask | None) -> PETSc.Mat:
        return self._scaling((1.0 if active is None else ~active) / self._measuring)

    def root(self) -> PETSc.Mat:
        return self._scaling(np.sqrt(self._entries))
