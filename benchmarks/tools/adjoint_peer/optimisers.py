"""The optimisers that dolfinx-adjoint is run with."""

from collections import deque

import numpy as np
import scipy.optimize

from ..differences import LEAST_SQUARES
from .objective import Objective

MEMORY = {"scipy": 30, "lbfgs": 100}


def minimise_with_scipy(objective: Objective) -> None:
    scipy.optimize.minimize(
        lambda x: (objective.value(x), objective.derivative()),
        objective.start,
        jac=True,
        method="L-BFGS-B",
        options={"maxcor": MEMORY["scipy"], "ftol": 0.0, "gtol": 0.0},
    )


def minimise_with_lbfgs(objective: Objective) -> None:
    """L-BFGS that starts from a multiple of R⁻¹, with one solve with R an iteration."""
    x, value, g = objective.start, objective.progress.initial, objective.derivative()
    riesz = objective.regulariser.solve(g)
    pairs: deque[tuple[np.ndarray, np.ndarray, np.ndarray, float]] = deque(maxlen=MEMORY["lbfgs"])
    scale = min(1.0, value / (g @ riesz))  # J ≥ 0 bounds the decrease of the first step
    while g @ riesz > 1e-12 * value:
        q, direction, alphas = g.copy(), riesz.copy(), []
        for s, y, riesz_y, curvature in reversed(pairs):
            alphas.append(s @ q / curvature)
            q -= alphas[-1] * y
            direction -= alphas[-1] * riesz_y
        direction *= scale
        for (s, y, _, curvature), alpha in zip(pairs, reversed(alphas), strict=True):
            direction += (alpha - y @ direction / curvature) * s

        length, slope = 1.0, g @ direction
        while (trial := objective.value(x - length * direction)) > value - 1e-4 * length * slope:
            length *= np.clip(0.5 * length * slope / (trial - value + length * slope), 0.01, 0.5)
            if length < 1e-8:
                return
        s, new_g = -length * direction, objective.derivative()
        new_riesz = objective.regulariser.solve(new_g)
        y, riesz_y = new_g - g, new_riesz - riesz
        if (curvature := s @ y) > 0:
            pairs.append((s, y, riesz_y, curvature))
            # The Hessian is R plus a compact part. The usual sᵀy / yᵀR⁻¹y is then far too small,
            # and takes up to twice the iterations of these scales.
            scale = (
                1.0 if objective.tape.quadratic else s @ objective.regulariser.times(s) / curvature
            )
        x, value, g, riesz = x + s, trial, new_g, new_riesz


def minimise_with_tangents(objective: Objective) -> None:
    """SciPy's least_squares, with a tangent sweep for each column of the Jacobian."""

    def residual(x: np.ndarray) -> np.ndarray:
        objective.value(x)
        return objective.tape.residual()

    def jacobian(_: np.ndarray) -> np.ndarray:
        return np.column_stack([objective.tape.tangent(e) for e in np.eye(len(objective.start))])

    scipy.optimize.least_squares(residual, objective.start, jacobian, **LEAST_SQUARES)
