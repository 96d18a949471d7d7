"""The model ½‖c + Ts‖² of a few parameters, with G = QT and c = QᵀR, and the curvature it lacks."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # loads scipy.optimize only when it is used

from ..._mpi.collective import Array
from ..model.quadratic import TINY

_RANK = 1e-9
"""With unit columns, a singular value below this is taken for the error of the tangents.

It is a hundred times `TIGHT`, the accuracy of iterative tangents. With 1e-4, NIST's set Bennett5
fails.
"""
_NULL_CURVATURE = 1e-6
"""With a unit diagonal, a smaller eigenvalue of TᵀT + extra is taken for a null vector of T.

That is about the error of `extra`, where it comes from differences of G.
"""
_LEAST_CURVATURE = 1e-12
"""Every other eigenvalue must be above this, for the sum to count as positive definite.

Rounding moves the eigenvalues of up to 200 parameters by about a twentieth of that.
"""
_BVLS_TOLERANCE, _BVLS_ITERATIONS = 1e-15, 10
"""Bounded steps are solved to rounding, in at most so many iterations for each parameter.

An iteration frees one parameter and costs no PDE solve, so that the limit only ends a cycle.
"""
_FIRST_BRACKET, _NEXT_BRACKET, _WIDEST_BRACKET = 5, 10, 200
"""How far below its upper bound log γ is looked for: at first, in each further try, and at most.

The first two only set the number of tries, at no solve. The last is 87 orders of magnitude, where
the step is as good as undamped.
"""
_LOG_GAMMA_TOLERANCE = 0.02
"""γ is found to 2 %, and so is the step's length. The radius itself moves by factors of two."""
_CLEARLY_BETTER = 0.5
"""The secant estimate comes into use when it leaves at most this share of the model's error.

On the sets of NIST and of Moré, Garbow and Hillstrom, 0.1 costs 6 % more work and 1 costs 13 %.
"""


@dataclass(frozen=True)
class DenseModel:
    """T, c and the bounds on s.

    Attributes:
        left: Takes a vector in the columns of Q to the rows of this T.
        null_directions: Changes of several parameters whose singular values were dropped.
    """

    factor: Array
    residual: Array
    lower: Array
    upper: Array
    left: Array
    null_directions: Array

    @classmethod
    def truncated(cls, factor: Array, projection: Array, lower: Array, upper: Array) -> Self:
        """The model without the singular values that are mere error."""
        norms = np.linalg.norm(factor, axis=0)
        live = (norms > 0) & (lower < upper)
        left, values, rows = np.linalg.svd(factor[:, live] / norms[live], full_matrices=False)
        kept = values > _RANK
        right, changes = np.zeros((2, len(rows), len(norms)))
        right[:, live], changes[:, live] = rows * norms[live], rows / norms[live]
        left = left[:, kept].T
        factor = values[kept, None] * right[kept]
        return cls(factor, left @ projection, lower, upper, left, changes[~kept])

    def with_curvature(self, extra: Array) -> Self | None:
        """The model with `extra` added to TᵀT, if the sum is positive definite where T sees."""
        live = self.factor.any(axis=0)
        with np.errstate(all="ignore"):
            whole = (self.factor.T @ self.factor + extra)[np.ix_(live, live)]
        if not (live.any() and np.isfinite(whole).all() and (np.diag(whole) > 0).all()):
            return None
        scale, nullity = np.sqrt(np.diag(whole)), max(len(whole) - len(self.factor), 0)
        squares, vectors = np.linalg.eigh(whole / scale / scale[:, None])
        kept = (np.arange(len(whole)) >= nullity) | (np.abs(squares) > _NULL_CURVATURE)
        if squares[kept].min() <= _LEAST_CURVATURE:
            return None
        roots, rows = np.sqrt(squares[kept])[:, None], vectors.T[kept]
        factor = np.zeros((len(rows), len(live)))
        factor[:, live] = roots * rows * scale
        back = (rows / roots / scale) @ self.factor[:, live].T
        return replace(self, factor=factor, residual=back @ self.residual, left=back @ self.left)

    def decrease(self, s: Array | None = None) -> float:
        """The decrease that the model predicts for s, which is by default the undamped step."""
        image = self.factor @ (self.step() if s is None else s)
        return -float(image @ (self.residual + image / 2))

    def step(self, damping: Array | None = None, shift: Array | float = 0.0) -> Array:
        """Minimise ‖c + shift + Ts‖² + ‖damping · s‖² within the bounds."""
        s = np.zeros(len(self.lower))
        live = self.factor.any(axis=0)
        matrix, rhs = self.factor[:, live], -self.residual - shift
        if damping is not None:
            matrix = np.vstack([matrix, np.diag(damping[live])])
            rhs = np.concatenate([rhs, np.zeros(live.sum())])
        size = np.linalg.norm(rhs)
        if not size:
            return s
        # Without units, so that neither the rank nor SciPy's tolerance depends on them.
        units = size / np.linalg.norm(matrix, axis=0)
        matrix, rhs = matrix * (units / size), rhs / size
        lower, upper = self.lower[live], self.upper[live]
        s[live] = units * np.linalg.lstsq(matrix, rhs, rcond=None)[0]
        if ((s < self.lower) | (s > self.upper)).any():
            bounds, limit = (lower / units, upper / units), _BVLS_ITERATIONS * len(s)
            found = scipy.optimize.lsq_linear(
                matrix, rhs, bounds, "bvls", _BVLS_TOLERANCE, max_iter=limit
            )
            inside = np.clip(units * found.x, lower, upper)
            s[live] = np.choose(found.active_mask.astype(int) + 1, [lower, inside, upper])
        return s

    def gamma_for(self, scales: Array) -> float:
        """The γ at which the step for the damping √γ · scales has ‖scales · s‖ = 1."""

        def log_length(log_gamma: float) -> float:
            length = math.hypot(*(scales * self.step(math.exp(log_gamma / 2) * scales)))
            return math.log(max(length, TINY))

        if math.hypot(*(scales * self.step())) <= 1:
            return 0.0
        high = math.log(2 * math.hypot(*(self.residual @ (self.factor / scales))))
        low = high - _FIRST_BRACKET
        while log_length(low) < 0:
            low -= _NEXT_BRACKET
            if low < high - _WIDEST_BRACKET:
                return math.exp(low)
        return math.exp(scipy.optimize.brentq(log_length, low, high, xtol=_LOG_GAMMA_TOLERANCE))


class SecantCurvature:
    """The part Σ R_i ∇²R_i of the Hessian that GᵀG lacks, from the steps taken.

    The update is that of Dennis, Gay and Welsch, "An Adaptive Nonlinear Least-Squares Algorithm".

    Attributes:
        matrix: The estimate.
        helps: Whether it would have predicted the last step clearly better than GᵀG alone.
    """

    def __init__(self, count: int) -> None:
        self.matrix, self.helps = np.zeros((count, count)), False

    def compare(self, s: Array, plain: float, actual: float) -> None:
        """Compare the decrease that GᵀG alone predicted for s with the `actual` one."""
        corrected = plain - s @ self.matrix @ s / 2
        share = 1.0 if self.helps else _CLEARLY_BETTER
        self.helps = bool(abs(actual - corrected) < share * abs(actual - plain))

    def update(self, s: Array, change: Array, unexplained: Array) -> None:
        """`change` is that of the gradient along s, and `unexplained` its part from that of G."""
        with np.errstate(all="ignore"):
            along, curvature = abs(s @ self.matrix @ s), s @ change
            if along:
                self.matrix *= min(float(abs(s @ unexplained) / along), 1.0)
            if curvature > 0:
                error, weights = unexplained - self.matrix @ s, change / curvature
                half = np.outer(error - (error @ s) / 2 * weights, weights)
                self.matrix += half + half.T
        if not np.isfinite(self.matrix).all():
            self.matrix[:] = 0.0
