"""The model on the directions that a Krylov run has explored, where a new γ costs no PDE solve."""

import math
from collections.abc import Callable

import numpy as np
import scipy  # loads scipy.optimize only when it is used

from ..._mpi.collective import Array, total
from .model import Model
from .recycling import conjugate_basis


class Span:
    """Minimisers over the rows of `directions` for any γ above the model's.

    `curvature` is the small matrix of H + γB between them.
    """

    def __init__(self, model: Model, directions: Array, curvature: Array) -> None:
        self._directions, self._least = directions, model.gamma
        lengths = np.array([directions @ model.metric(direction) for direction in directions])
        basis = conjugate_basis(curvature)
        squares, rotation = np.linalg.eigh(basis.T @ total(model.comm, lengths) @ basis)
        self._squares, self._basis = np.maximum(squares, 0.0), basis @ rotation
        self._slopes = total(model.comm, directions @ model.at.gradient) @ self._basis

    def step(self, gamma: float) -> tuple[Array, float, float]:
        """The step, m(0) - m(s), and its length in B."""
        weights = -self._slopes / (1 + (gamma - self._least) * self._squares)
        length = math.sqrt(weights**2 @ self._squares)
        decrease = -0.5 * float(weights @ self._slopes)
        return self._basis @ weights @ self._directions, decrease, length

    def gamma_for(self, excess: Callable[[Array, float], float]) -> float:
        """The least γ whose step and length have an `excess` of at most about 1."""

        def log_excess(log_gamma: float) -> float:
            s, _, length = self.step(math.exp(log_gamma))
            return math.log(max(excess(s, length), 1e-300))

        low = high = math.log(self._least)
        while log_excess(high) > 0 and high < 600:
            low, high = high, high + 5
        if low == high or high >= 600:
            return math.exp(high)
        # SciPy leaves its function in a reference cycle, which must not hold an iterate.
        found = scipy.optimize.brentq(lambda x, f: f(x), low, high, (log_excess,), xtol=0.05)
        return math.exp(found)
