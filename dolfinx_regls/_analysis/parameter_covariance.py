"""The covariance of the Constants, from their small dense Hessian."""

from collections.abc import Sequence

import numpy as np

from .._mpi.collective import Array, Mask

_SINGULAR, _WEAK = 1e-12, 1e-6


def _scaled_spectrum(hessian: Array, scale: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(scale, scale))
    return values, vectors


def _scale_of(diagonal: Array) -> Array:
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def undetermined(hessian: Array, diagonal: Array, names: Sequence[str]) -> tuple[Array, list[str]]:
    """The spectrum of the data's Hessian, and a warning for each direction that it hardly sees.

    Each parameter is scaled by `diagonal`, its curvature with all else fixed.
    """
    scale = _scale_of(diagonal)
    values, vectors = _scaled_spectrum(hessian, scale)
    doubts = []
    for direction in vectors.T[values < _WEAK]:
        unit = direction[np.abs(direction).argmax()] / scale[np.abs(direction).argmax()]
        moves = [
            f"{name} by {share / size / unit:.3g}"
            for name, share, size in zip(names, direction, scale, strict=True)
            if abs(share) > 0.01
        ]
        doubts.append(
            f"The data do not determine this combination: changing {' and '.join(moves)}."
        )
    return np.maximum(values[::-1], 0.0), doubts


def covariance_root(hessian: Array) -> tuple[Array, Mask]:
    """An S whose SSᵀ inverts `hessian` where it is regular, and a mask of the other parameters."""
    scale = _scale_of(np.diag(hessian))
    values, vectors = _scaled_spectrum(hessian, scale)
    regular = values > _SINGULAR
    root = vectors[:, regular] / np.sqrt(values[regular]) / scale[:, None]
    return root, np.abs(vectors[:, ~regular]).max(axis=1, initial=0.0) > 1e-4
