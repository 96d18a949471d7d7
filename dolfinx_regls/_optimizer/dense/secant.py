"""The part Σ R_i ∇²R_i of the Hessian that GᵀG lacks, from the steps taken.

The update is that of Dennis, Gay and Welsch, "An Adaptive Nonlinear Least-Squares Algorithm".
"""

import numpy as np

from ..._mpi.collective import Array


class Secant:
    """Attributes:
    matrix: The estimate.
    helps: Whether it would have predicted the last step clearly better than GᵀG alone.
    """

    def __init__(self, count: int) -> None:
        self.matrix, self.helps = np.zeros((count, count)), False

    def judge(self, s: Array, plain: float, actual: float) -> None:
        """Compare the decrease that GᵀG alone predicted for s with the `actual` one."""
        corrected = plain - s @ self.matrix @ s / 2
        self.helps = bool(
            abs(actual - corrected) < (1 if self.helps else 0.5) * abs(actual - plain)
        )

    def update(self, s: Array, change: Array, unexplained: Array) -> None:
        """`change` is that of the gradient along s, and `unexplained` its part from that of G."""
        with np.errstate(all="ignore"):
            if along := abs(s @ self.matrix @ s):
                self.matrix *= min(float(abs(s @ unexplained) / along), 1.0)
            if (curvature := s @ change) > 0:
                error, weights = unexplained - self.matrix @ s, change / curvature
                half = np.outer(error - (error @ s) / 2 * weights, weights)
                self.matrix += half + half.T
        if not np.isfinite(self.matrix).all():
            self.matrix[:] = 0.0
