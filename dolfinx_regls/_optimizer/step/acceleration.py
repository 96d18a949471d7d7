"""Anderson acceleration of Gauss-Newton steps near a minimum with a large residual.

There GᵀG lacks the residual's own curvature and convergence is only linear. Differences of the
latest gradients hold that curvature along the latest steps, at no PDE solve.
"""

from collections import deque

import numpy as np

from ..._mpi.collective import Array, Mask, anywhere, dot, total
from ..iterate import Iterate

_MEMORY = 3


class Acceleration:
    """Remembers the latest accepted iterates with their gradients and plain steps."""

    def __init__(self) -> None:
        self._past: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)
        self._held: Mask | None = None

    def forget(self) -> None:
        self._past.clear()

    def improve(
        self, at: Iterate, step: Array, predicted: float, damping: float
    ) -> tuple[Array, float] | None:
        """A better step with its predicted decrease, or None.

        `damping` is the part of `predicted` that γ takes.
        """
        held, self._held = self._held, at.held
        if held is not None and at.held is not None and anywhere(at.comm, (at.held != held).any()):
            self._past.clear()
        if predicted > 0.01 * at.objective or damping > 0.1 * predicted:
            self._past.clear()
            return None
        past = list(self._past)
        self._past.append((at.u, at.gradient, step))
        if not past:
            return None
        moves, changes, step_changes = (
            np.array([now - entry[part] for entry in past])
            for part, now in enumerate((at.u, at.gradient, step))
        )
        secant = total(at.comm, moves @ changes.T)
        secant = (secant + secant.T) / 2
        if not (np.diag(secant) > 0).all():
            return None
        scale = np.sqrt(np.diag(secant))
        values, vectors = np.linalg.eigh(secant / np.outer(scale, scale))
        kept = vectors[:, values > 1e-3]
        slopes = total(at.comm, moves @ at.gradient)
        weights = kept @ (kept.T @ (slopes / scale) / values[values > 1e-3]) / scale
        # Go to the minimum along the latest steps, and take the step that belongs to that point.
        onward = step - weights @ step_changes
        gain = 0.5 * float(weights @ slopes)
        gain -= 0.5 * dot(at.comm, at.gradient - weights @ changes, onward)
        # The lower limit keeps the decrease that the method's analysis rests on.
        if not 0.3 * predicted <= gain <= 30 * predicted:
            return None
        better = onward - weights @ moves
        if at.bounds is not None:
            lower, upper = at.bounds
            if anywhere(at.comm, ((better < lower - at.u) | (better > upper - at.u)).any()):
                return None
        return better, gain
