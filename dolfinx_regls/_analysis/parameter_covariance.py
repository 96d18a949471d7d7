"""The covariance of the Constants, from their small dense Hessian."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._mpi.collective import Array, Mask
from .spectrum import scale_of

_WEAK = 1e-6
"""Below this share of the diagonal, an eigenvalue has lost six digits to cancellation. Its
combination then has a thousand times the deviation that each parameter would have alone."""
_SINGULAR = 1e-12
"""Below this share of the diagonal, an eigenvalue may be all rounding: that of a matrix with a
thousand rows reaches 1e-13."""
_AMPLIFIED = 1e4
"""How far the error of an ill-conditioned state may exceed that of its solver. It is a round
number: a lower one takes that error for curvature, and a higher one takes weak curvature for
none."""
_UNRESOLVED = 1e-18
"""Below this share of the whole diagonal, curvature may come from the error of a direction. It is
the square of `_LEAST_ERROR`."""
_INVOLVED, _NAMED = 1e-4, 1e-2
"""From these entries of a unit direction on, a parameter takes part in it, and is named in the
warning. The first is a round number between the error of an entry and a real share. The second
leaves out what is below 1 % of the direction."""
_ROUNDING, _LEAST_ERROR, _RELATIVE_ERROR = 1e-13, 1e-9, 1e-6
"""An entry of a singular direction is off by rounding over the gap to the next eigenvalue, by at
least the tolerance of CG, and by a share of itself. That share is a round number: a lower one gives
determined outputs an infinite variance, and a higher one hides a weak dependence."""


def _scaled_spectrum(hessian: Array, scale: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(scale, scale))
    return values, vectors


def undetermined(
    hessian: Array, diagonal: Array, names: Sequence[str]
) -> tuple[Array, Array, list[str]]:
    """The eigenpairs of the data's Hessian, and a warning for each direction that it hardly sees.

    Each parameter is scaled by `diagonal`, its curvature with all else fixed.
    """
    scale = scale_of(diagonal)
    values, vectors = _scaled_spectrum(hessian, scale)
    warnings = []
    for direction in vectors.T[values < _WEAK]:
        unit = direction[np.abs(direction).argmax()] / scale[np.abs(direction).argmax()]
        moves = [
            f"{name} by {share / size / unit:.3g}"
            for name, share, size in zip(names, direction, scale, strict=True)
            if abs(share) > _NAMED
        ]
        warnings.append(
            f"The data do not determine this combination: changing {' and '.join(moves)}."
        )
    return np.maximum(values, 0.0), vectors / scale[:, None], warnings


def is_definite(hessian: Array) -> bool:
    return bool((_scaled_spectrum(hessian, scale_of(np.diag(hessian)))[0] > _SINGULAR).all())


class PrincipalAxes:
    """The eigenvectors of a Hessian that is scaled to a unit diagonal.

    Precise data hide what a prior adds to the Hessian's entries. Along these axes, new products
    give each curvature to its own accuracy.

    Attributes:
        directions: A row for each axis, in the parameters' units, by rising curvature.
        weak: How many of the first need such new products.
    """

    def __init__(self, hessian: Array) -> None:
        self._scale, self._unseen = scale_of(np.diag(hessian)), ~(np.diag(hessian) > 0)
        self._values, self._vectors = _scaled_spectrum(hessian, self._scale)
        self.directions: Array = self._vectors.T / self._scale
        self.weak = int(np.sum(self._values < _WEAK))

    def invert(
        self, summands: Array, diagonals: Array, accuracy: float
    ) -> tuple[Array, "SingularDirections"]:
        """Rows whose outer products invert the Hessian where it is regular, and its null space.

        Args:
            summands: The Hessians of the data and of the priors, along the axes.
            diagonals: Their diagonals along the parameters, which set their rounding errors.
            accuracy: The relative error of the states. Products along an axis have its square.
        """
        rounding = min((_AMPLIFIED * accuracy) ** 2, _SINGULAR)
        null = np.eye(len(self._scale))[:, : self.weak]
        for summand, diagonal in zip(summands, diagonals, strict=True):
            floor = rounding * np.abs(diagonal) / self._scale**2 + _UNRESOLVED
            units = np.linalg.qr(np.sqrt(floor)[:, None] * (self._vectors @ null), mode="r")
            null = null @ np.linalg.inv(units)
            values, vectors = np.linalg.eigh(null.T @ summand @ null)
            null = np.linalg.qr(null @ vectors[:, values <= 1])[0]
        count = null.shape[1]
        regular = np.linalg.qr(null, mode="complete")[0][:, count:]
        factor = np.linalg.cholesky(regular.T @ summands.sum(axis=0) @ regular)
        gap = max(self._values[count:].min(initial=1.0), _SINGULAR)
        space = SingularDirections(self._vectors @ null, self._scale, self._unseen, gap)
        return np.linalg.solve(factor, regular.T), space


class SingularDirections:
    """The combinations of parameters along which a Hessian is singular.

    Args:
        basis: Orthonormal columns, for the parameters times `scale`.
        scale: The root of the Hessian's diagonal.
        unseen: The parameters that J does not feel at all. They have no scale, and so are judged
            one by one.
        gap: The least of the other scaled eigenvalues, which sets the error of `basis`.

    Attributes:
        free: The parameters that take part in a combination.
    """

    def __init__(self, basis: Array, scale: Array, unseen: Mask, gap: float) -> None:
        self.free: Mask = np.abs(basis).max(axis=1, initial=0.0) > _INVOLVED
        # What changes along any of them changes along a random combination.
        direction = ~unseen * (basis @ np.random.default_rng(0).uniform(1, 2, basis.shape[1]))
        self._direction, self._unseen = direction / scale, unseen
        error = np.clip(_ROUNDING / gap, _LEAST_ERROR, _INVOLVED)
        self._error = (_RELATIVE_ERROR * np.abs(direction) + error) / scale

    def moves(self, slopes: Iterable[Array]) -> Mask:
        """Which numbers change along the directions, given their slopes by each parameter."""
        change, error, unseen = np.zeros((3, 1))
        for index, slope in enumerate(slopes):
            change = change + self._direction[index] * slope
            error = error + self._error[index] * np.abs(slope)
            unseen = unseen + self._unseen[index] * np.abs(slope)
        moved: Mask = (np.abs(change) > error) | (unseen > 0)
        return moved
