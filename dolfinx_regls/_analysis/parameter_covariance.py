"""The covariance of the Constants, from their small dense Hessian."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._mpi.collective import Array, Mask

_SINGULAR, _WEAK = 1e-12, 1e-6


def _scaled_spectrum(hessian: Array, scale: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(scale, scale))
    return values, vectors


def _scale_of(diagonal: Array) -> Array:
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def undetermined(
    hessian: Array, diagonal: Array, names: Sequence[str]
) -> tuple[Array, Array, list[str]]:
    """The eigenpairs of the data's Hessian, and a warning for each direction that it hardly sees.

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
    return np.maximum(values, 0.0), vectors / scale[:, None], doubts


def covariance_root(hessian: Array) -> tuple[Array, Mask]:
    """An S whose SSᵀ inverts `hessian` where it is regular, and a mask of the other parameters."""
    scale = _scale_of(np.diag(hessian))
    values, vectors = _scaled_spectrum(hessian, scale)
    regular = values > _SINGULAR
    root = vectors[:, regular] / np.sqrt(values[regular]) / scale[:, None]
    return root, np.abs(vectors[:, ~regular]).max(axis=1, initial=0.0) > 1e-4


class NullSpace:
    """The combinations of parameters along which a Hessian is singular."""

    def __init__(self, hessian: Array) -> None:
        scale, self._unseen = _scale_of(np.diag(hessian)), ~(np.diag(hessian) > 0)
        # Parameters that J does not feel at all have no scale, and so are judged one by one.
        values, vectors = _scaled_spectrum(hessian + np.diag(self._unseen), scale)
        singular = values <= _SINGULAR
        self.is_empty = not (singular.any() or self._unseen.any())
        # What changes along any of them changes along a random combination.
        direction = vectors[:, singular] @ np.random.default_rng(0).uniform(1, 2, singular.sum())
        rounding = np.clip(1e-13 / values[~singular].min(initial=1.0), 1e-9, 1e-4)
        self._direction = direction / scale
        self._blur = (1e-6 * np.abs(direction) + rounding) / scale

    def moves(self, slopes: Iterable[Array]) -> Mask:
        """Which of some numbers change along it, given their slopes by each parameter in turn."""
        change, error, unseen = np.zeros((3, 1))
        for index, slope in enumerate(slopes):
            change = change + self._direction[index] * slope
            error = error + self._blur[index] * np.abs(slope)
            unseen = unseen + self._unseen[index] * np.abs(slope)
        moved: Mask = (np.abs(change) > error) | (unseen > 0)
        return moved
