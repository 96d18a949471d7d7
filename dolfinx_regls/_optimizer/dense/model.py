"""The model ½‖c + Ts‖² of a few parameters, within their bounds."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # loads scipy.optimize only when it is used

from ..._mpi.collective import Array

RANK = 1e-9
"""With unit columns, a singular value below this is taken for the error of the tangents."""


@dataclass(frozen=True)
class SmallModel:
    """T, c and the limits of s.

    Attributes:
        left: Takes a vector in the columns of Q to the rows of this T.
        blind: Changes of several parameters that T was not to be trusted on.
    """

    factor: Array
    residual: Array
    lower: Array
    upper: Array
    left: Array
    blind: Array

    @classmethod
    def truncated(cls, factor: Array, projection: Array, lower: Array, upper: Array) -> Self:
        norms = np.linalg.norm(factor, axis=0)
        live = (norms > 0) & (lower < upper)
        left, values, rows = np.linalg.svd(factor[:, live] / norms[live], full_matrices=False)
        kept = values > RANK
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
        scale, blind = np.sqrt(np.diag(whole)), max(len(whole) - len(self.factor), 0)
        squares, vectors = np.linalg.eigh(whole / scale / scale[:, None])
        kept = (np.arange(len(whole)) >= blind) | (np.abs(squares) > 1e-6)
        if squares[kept].min() <= 1e-12:
            return None
        roots, rows = np.sqrt(squares[kept])[:, None], vectors.T[kept]
        factor = np.zeros((len(rows), len(live)))
        factor[:, live] = roots * rows * scale
        back = (rows / roots / scale) @ self.factor[:, live].T
        return replace(self, factor=factor, residual=back @ self.residual, left=back @ self.left)

    def decrease(self, s: Array) -> float:
        image = self.factor @ s
        return -float(image @ (self.residual + image / 2))

    def step(self, damping: Array | None = None, shift: Array | float = 0.0) -> Array:
        """Minimise ‖c + shift + Ts‖² + ‖damping · s‖²."""
        s = np.zeros(len(self.lower))
        live = self.factor.any(axis=0)
        matrix, rhs = self.factor[:, live], -self.residual - shift
        if damping is not None:
            matrix = np.vstack([matrix, np.diag(damping[live])])
            rhs = np.concatenate([rhs, np.zeros(live.sum())])
        if not (size := np.linalg.norm(rhs)):
            return s
        # Without units, so that neither the rank nor SciPy's tolerance depends on them.
        units = size / np.linalg.norm(matrix, axis=0)
        matrix, rhs = matrix * (units / size), rhs / size
        lower, upper = self.lower[live], self.upper[live]
        s[live] = units * np.linalg.lstsq(matrix, rhs, rcond=None)[0]
        if ((s < self.lower) | (s > self.upper)).any():
            found = scipy.optimize.lsq_linear(
                matrix, rhs, (lower / units, upper / units), "bvls", 1e-15, max_iter=10 * len(s)
            )
            inside = np.clip(units * found.x, lower, upper)
            s[live] = np.choose(found.active_mask.astype(int) + 1, [lower, inside, upper])
        return s

    def gamma_for(self, scales: Array) -> float:
        """The γ at which the step for the damping √γ · scales has ‖scales · s‖ = 1."""

        def excess(log_gamma: float) -> float:
            length = math.hypot(*(scales * self.step(math.exp(log_gamma / 2) * scales)))
            return math.log(max(length, 1e-300))

        if math.hypot(*(scales * self.step())) <= 1:
            return 0.0
        slope = math.hypot(*(self.residual @ (self.factor / scales)))
        high = math.log(2 * slope)
        low = high - 5
        while excess(low) < 0:
            if (low := low - 10) < high - 200:
                return math.exp(low)
        return math.exp(scipy.optimize.brentq(excess, low, high, xtol=0.02))
