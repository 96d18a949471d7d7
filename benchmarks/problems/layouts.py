"""Where the sources and receivers of C and F to J stand, and the truths behind their data."""

import numpy as np

from .cases import Case


def bump(x: np.ndarray, centre: object, width: float) -> np.ndarray:
    """A Gaussian at an array of shape (dimension, points)."""
    return np.exp(-((x.T - np.asarray(centre)[: len(x)]) ** 2).sum(axis=1) / width)


def true_coefficient(x: np.ndarray) -> np.ndarray:
    return 1.5 * bump(x, [0.35, 0.6, 0.5], 1 / 30) - bump(x, [0.7, 0.3, 0.5], 1 / 40)


def true_conductivity(x: np.ndarray) -> np.ndarray:
    return bump(x, [0.4, 0.6, 0.7], 1 / 30) - 0.7 * bump(x, [0.65, 0.45, 0.7], 1 / 40)


def true_speed(x: np.ndarray) -> np.ndarray:
    return 0.1 * bump(x, [0.38, 0.6], 1 / 30) - 0.08 * bump(x, [0.64, 0.38], 1 / 40)


def circle(count: int, shift: float = 0.0) -> np.ndarray:
    angles = 2 * np.pi * (np.arange(count) + shift) / count
    return np.column_stack([np.cos(angles), np.sin(angles), np.cos(5 * angles)])


def _ring(dimension: int, count: int, shift: float) -> np.ndarray:
    """In 3D it goes up and down."""
    ring = circle(count, shift) * [0.4, 0.4, 0.2]
    return ring[:, :2] + [0.5, 0.55] if dimension == 2 else ring + np.array([0.5, 0.5, 0.7])


def survey_receivers(case: Case) -> np.ndarray:
    return _ring(case.dimension, case.receivers or case.sources, 0.5)


def survey_loads(case: Case, x: np.ndarray) -> list[np.ndarray]:
    """The nodal values of each source, a Gaussian of unit mass."""
    width = 0.005
    mass = (np.pi * width) ** (case.dimension / 2)
    return [bump(x, centre, width) / mass for centre in _ring(case.dimension, case.sources, 0.0)]
