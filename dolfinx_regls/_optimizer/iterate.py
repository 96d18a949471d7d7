"""An accepted point with what the stopping test and the next step need of it."""

import copy
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array, Mask, anywhere, total
from .._petsc.matrices import as_product
from .metric import DiagonalMetric, parameter_entries
from .parameters import Parameters
from .protocol import Columns, Constraints, LeastSquares, Metric, Point


class Iterate:
    """u_k, g_k and B_k.

    Attributes:
        held: The entries that the gradient presses against a bound; None without bounds.
        inverse: B⁻¹ on the other entries.
        gradient_norm: The norm in B⁻¹ of the gradient without those entries.
        scaled_gradient: ‖g‖/‖R‖ as eps_g measures it.
        columns: G in factors, if the parameters are given as `dense`.
    """

    def __init__(
        self,
        problem: LeastSquares,
        point: Point,
        *,
        euclidean: bool = False,
        dense: Parameters | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        self.comm, self.point, self.spare_bytes = problem.comm, point, problem.spare_bytes
        self.u: Array = point.u.array_r
        self.objective = point.objective
        self.residual_norm = math.sqrt(2 * point.objective)
        self.derivatives = point.linearize()
        self.columns: Columns | None = None
        if dense is None:
            self.gradient: Array = self.derivatives.gradient.array_r
        else:
            self.columns = self.derivatives.columns()
            self.gradient = dense.spread(self.columns.projection @ self.columns.factor)
        if anywhere(self.comm, not np.isfinite(self.gradient).all()):
            raise StateSolveError("The gradient holds NaN or infinity: J has no derivative here.")
        self.metric: Metric
        if dense is not None:
            norms, sizes = self.derivatives.column_norms(), dense.sizes(self.u)
            entries = parameter_entries(norms, sizes, self.objective)
            self.metric = DiagonalMetric(self.comm, *map(dense.spread, entries))
        elif euclidean:
            self.metric = DiagonalMetric(self.comm, *np.ones((2, self.u.size)))
        else:
            plain = self.derivatives.metric()
            self.metric = constraints.metric(point, plain) if constraints else plain
        self._least_gain = (1e-18 if euclidean else 1e-14) * self.objective
        bounds = problem.bounds()
        self.restrict(None if bounds is None else (bounds[0].array_r, bounds[1].array_r))

    def holding(self, entries: Mask) -> Self:
        """This iterate of the problem in which those entries are fixed."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        other = copy.copy(self)
        other.restrict((np.where(entries, self.u, lower), np.where(entries, self.u, upper)))
        return other

    def restrict(self, bounds: tuple[Array, Array] | None) -> None:
        """Find all that depends on the bounds."""
        self.bounds = bounds
        self.held = None if self.bounds is None else self._binding(*self.bounds)
        self.inverse = as_product(self.metric.inverse(self.held))
        image = self.inverse(self.gradient)
        squares = np.array([self.gradient @ image, self.gradient @ (self.metric.rescaling * image)])
        self.gradient_norm, measured = np.sqrt(np.maximum(total(self.comm, squares), 0.0)).tolist()
        self.scaled_gradient: float = measured / self.residual_norm if self.residual_norm else 0.0

    def _binding(self, lower: Array, upper: Array) -> Mask:
        gap = np.where(self.gradient > 0, self.u - lower, upper - self.u)
        pressed = (self.gradient != 0) & np.isfinite(gap)
        # A gap too narrow to change J counts as closed: no step across it could be accepted.
        closed = np.where(pressed, gap, 0) * np.abs(self.gradient) <= self._least_gain
        held: Mask = (pressed & closed) | (lower == upper)
        return held

    def moved(self, step: Array) -> Array:
        """u + step, exactly on a bound where the step reaches it."""
        if self.bounds is None:
            return self.u + step
        lower, upper = self.bounds
        inside = np.clip(self.u + step, lower, upper)
        return np.where(
            step <= lower - self.u, lower, np.where(step >= upper - self.u, upper, inside)
        )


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
        accepted: The next iterate, or None if the step is rejected.
        failure: Why the point could not be solved, or is refused in spite of ρ.
    """

    rho: float | None
    accepted: Iterate | None
    failure: str = ""
