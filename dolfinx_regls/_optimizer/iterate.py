"""An accepted point with what the stopping test and the next step need of it."""

import math
from dataclasses import dataclass

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array, Mask, anywhere, dot
from .._petsc.matrices import as_product
from .metric import DiagonalMetric
from .protocol import LeastSquares, Metric, Point


class Iterate:
    """u_k, g_k and B_k.

    Attributes:
        held: The entries that the gradient presses against a bound; None without bounds.
        inverse: B⁻¹ on the other entries.
        gradient_norm: The norm in B⁻¹ of the gradient without those entries.
    """

    def __init__(self, problem: LeastSquares, point: Point, *, euclidean: bool) -> None:
        self.comm, self.point = problem.comm, point
        self.u: Array = point.u.array_r
        self.objective = point.objective
        self.residual_norm = math.sqrt(2 * point.objective)
        self.derivatives = point.linearize()
        self.gradient: Array = self.derivatives.gradient.array_r
        if anywhere(self.comm, not np.isfinite(self.gradient).all()):
            raise StateSolveError("The gradient holds NaN or infinity: J has no derivative here.")
        self.metric: Metric = (
            DiagonalMetric(self.comm, *np.ones((2, self.u.size)))
            if euclidean
            else self.derivatives.metric()
        )
        bounds = problem.bounds()
        self.bounds = None if bounds is None else (bounds[0].array_r, bounds[1].array_r)
        self.held = None if self.bounds is None else self._binding(*self.bounds)
        self.inverse = as_product(self.metric.inverse(self.held))
        square = dot(self.comm, self.gradient, self.inverse(self.gradient))
        self.gradient_norm = math.sqrt(max(square, 0.0))

    def _binding(self, lower: Array, upper: Array) -> Mask:
        gap = np.where(self.gradient > 0, self.u - lower, upper - self.u)
        pressed = (self.gradient != 0) & np.isfinite(gap)
        # A gap too narrow to change J counts as closed: no step across it could be accepted.
        closed = np.where(pressed, gap, 0) * np.abs(self.gradient) <= 1e-18 * self.objective
        held: Mask = (pressed & closed) | (lower == upper)
        return held

    @property
    def scaled_gradient(self) -> float:
        return self.gradient_norm / self.residual_norm if self.residual_norm > 0 else 0.0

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
class Trial:
    """What came of trying a step.

    Attributes:
        rho: Actual over predicted decrease; None if the point could not be solved.
        accepted: The next iterate, or None if the step is rejected.
        failure: Why the point could not be solved.
    """

    rho: float | None
    accepted: Iterate | None
    failure: str = ""
