"""The resistivity line of K: electrodes one metre apart on flat ground, in dipole-dipole arrays."""

import numpy as np
import scipy.optimize
import scipy.special

from .cases import Case

BACKGROUND = 100.0  # Ω m, from which every tool starts
NOISE = 0.03  # of each apparent resistivity
WAVENUMBERS = 4  # for every tool. They give the readings of a half-space to 0.1 %.
SIGNS = np.array([1.0, -1.0, -1.0, 1.0])  # of the potentials AM, AN, BM and BN


def electrodes(case: Case) -> np.ndarray:
    return np.column_stack([np.arange(case.sources), np.zeros(case.sources)])


def arrays(case: Case) -> np.ndarray:
    """The electrodes A, B, M and N of each reading: dipoles of 1 to 3 m, 1 to 6 lengths apart."""
    return np.array(
        [
            (first + a, first, first + (gap + 1) * a, first + (gap + 2) * a)
            for a in (1, 2, 3)
            for gap in range(1, 7)
            for first in range(case.sources - (gap + 2) * a)
        ]
    )


def pairs(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The source and the receiver of the four potentials in each reading."""
    return arrays(case)[:, [0, 0, 1, 1]], arrays(case)[:, [2, 3, 2, 3]]


def geometric_factors(case: Case) -> np.ndarray:
    """Apparent resistivity over voltage for a unit current, by the formula of a half-space."""
    return 2 * np.pi / (1 / np.abs(np.subtract(*pairs(case))) @ SIGNS)


def wavenumbers(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers k and weights w with Σ w K₀(k r) ≈ 1/r, in the differences that are measured."""
    gaps = np.arange(1, 7)[:, None] + [0, 1, 1, 2]
    r = np.concatenate([a * gaps for a in (1, 2, 3)])

    def fit(logarithms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = scipy.special.k0(np.exp(logarithms)[:, None, None] * r) @ SIGNS / (1 / r @ SIGNS)
        weights = scipy.optimize.nnls(terms.T, np.ones(len(r)))[0]
        return weights, weights @ terms - 1

    start = np.linspace(np.log(0.03), np.log(2.5), count)
    best = scipy.optimize.least_squares(lambda x: fit(x)[1], start, bounds=(-5, 2)).x
    return np.exp(best), fit(best)[0]


def true_resistivity(case: Case, x: np.ndarray) -> np.ndarray:
    """A conductive and a resistive body above a resistive bedrock, at x of shape (2, points)."""
    along, depth = x[0] / (case.sources - 1), -x[1]
    resistivity = np.where(depth > 4.5 + 2 * np.clip(along, 0, 1), 300.0, BACKGROUND)
    resistivity[np.hypot((along - 0.3) / 0.09, (depth - 2.2) / 1.2) < 1] = 15.0
    resistivity[np.hypot((along - 0.68) / 0.07, (depth - 1.8) / 1.0) < 1] = 800.0
    return resistivity


def chi_squared(resistivities: np.ndarray, logarithms: np.ndarray) -> float:
    """The mean squared misfit of apparent resistivities. Every tool is judged by it."""
    return float(np.mean(((np.log(resistivities) - logarithms) / NOISE) ** 2))
