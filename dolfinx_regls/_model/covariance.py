"""The covariance of some data, and the factors that make their errors independent."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .. import _checks
from .._errors import InputError
from .._mpi.collective import Array, Indices, Mask, warn

_LEAST_PIVOT = 1e-13
"""A correlation matrix with a smaller pivot counts as singular. A pivot is 1 less a sum of squares,
which for a thousand rows may be off by a thousand units of rounding."""
ASYMMETRY = 1e-5
"""How far a symmetric matrix may differ from its transpose. An entry that was printed with six
digits is off by up to 5e-6 of itself, and two of them differ by up to twice that."""

_LITTLE_FILL, _FEW_ENTRIES = 4, 250_000
"""A sparse covariance keeps the order of the values if its factors then have at most so many times
its own entries, or so few that they take some megabytes. Another order would gain little."""
_MANY_ENTRIES = 2_000_000
"""A loss needs the order of the values, and gets a warning from so many entries of the factors on.
They take about 100 MB on each rank while they are made."""

Solve = Callable[[Array, bool], Array]
"""Takes columns b to L⁻¹b, or to L⁻ᵀb if it is asked for the adjoint."""


def checked_matrix(name: str, given: Any) -> Array | scipy.sparse.csr_array:
    """Return a copy of a dense or sparse matrix."""
    if not scipy.sparse.issparse(given):
        return _checks.reals(name, given)
    matrix = scipy.sparse.csr_array(given, copy=True)
    matrix.data = _checks.reals(name, matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


class Covariance:
    """The covariance of all values in C order, or of their last axes with the rest independent.

    Args:
        given: A dense or sparse matrix.
        in_order: Whether L must be triangular in the order of the values. Every order gives the
            same χ², but a loss sees each entry of L⁻¹r on its own.

    Attributes:
        size: The number of its rows.
        deviations: The roots of its diagonal.
    """

    def __init__(self, given: Any, *, in_order: bool = False) -> None:
        matrix = checked_matrix("covariance", given)
        matrix = matrix.reshape(1, 1) if not matrix.ndim else matrix
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(
                f"covariance must be a square matrix, not of the shape {matrix.shape}. For "
                "independent errors, give their standard deviations instead."
            )
        self._matrix, self.size, self._in_order = matrix, matrix.shape[0], in_order
        with np.errstate(invalid="ignore"):
            self.deviations: Array = np.sqrt(matrix.diagonal())
        self._present: Mask | None = None
        self._whitener = Whitener(self.size, [])

    def arrays(self) -> list[Array]:
        """Return the arrays that the matrix consists of."""
        matrix = self._matrix
        return [matrix] if isinstance(matrix, np.ndarray) else [matrix.data, matrix.indices]

    def deviations_for(self, shape: tuple[int, ...]) -> Array:
        """Return the deviation of each value in an array of this shape."""
        sizes = sorted({int(np.prod(shape[axis:])) for axis in range(max(len(shape), 1))})
        if self.size not in sizes:
            raise InputError(
                f"covariance has {self.size} rows, but values of the shape {shape} need "
                f"{' or '.join(map(str, sizes))}."
            )
        return np.resize(self.deviations, shape)

    def whitener(self, present: Mask) -> "Whitener":
        """Return L⁻¹ for the values that are present, from their rows and columns."""
        blocks = present.reshape(-1, self.size)
        if self._present is None or not np.array_equal(blocks, self._present):
            alike: dict[bytes, list[int]] = {}
            for index, pattern in enumerate(blocks):
                alike.setdefault(pattern.tobytes(), []).append(index)
            groups = [(np.array(rows), np.flatnonzero(blocks[rows[0]])) for rows in alike.values()]
            groups = [(rows, kept) for rows, kept in groups if kept.size]
            reorder = self._should_reorder([kept for _, kept in groups])
            factors = [(rows, kept, self._factor(kept, reorder)) for rows, kept in groups]
            self._whitener, self._present = Whitener(self.size, factors), blocks.copy()
        return self._whitener

    def errors(self, noise: Array) -> Array:
        """Turn standard normal `noise` into errors with this covariance."""
        dual = self.whitener(np.ones(noise.size, dtype=bool)).apply(noise, adjoint=True)
        errors: Array = (dual.reshape(-1, self.size) / self.deviations) @ self._matrix
        return errors.reshape(noise.shape)

    def _should_reorder(self, subsets: Sequence[Indices]) -> bool:
        """Return whether the factors for these subsets of the values need a fill-reducing order."""
        if isinstance(self._matrix, np.ndarray):
            return False
        parts = [self._matrix[np.ix_(kept, kept)] for kept in subsets]
        fill = sum(map(_envelope, parts))
        if fill <= max(_LITTLE_FILL * sum(part.nnz for part in parts), _FEW_ENTRIES):
            return False
        if self._in_order and fill > _MANY_ENTRIES:
            banded = sum(_envelope(_banded(part)) for part in parts)
            if fill > _LITTLE_FILL * banded:
                warn(
                    "With a loss, a sparse covariance is factorised in the order of the values, "
                    f"which may take {fill:,} entries on every rank. List the values in the order "
                    f"that scipy.sparse.csgraph.reverse_cuthill_mckee gives, for {banded:,}."
                )
        return not self._in_order

    def _factor(self, kept: Indices, reorder: bool) -> Solve:
        scale, part = 1 / self.deviations[kept], self._matrix[np.ix_(kept, kept)]
        correlation = part * scale[:, None] * scale
        if not np.isfinite(abs(correlation).max()):
            raise InputError("covariance holds NaN or infinity between two values.")
        if abs(correlation - correlation.T).max() > ASYMMETRY:
            raise InputError("covariance is not symmetric. Is it a Cholesky factor?")
        mean = (correlation + correlation.T) / 2
        is_dense = isinstance(part, np.ndarray)
        solve = _dense_factor(mean) if is_dense else _sparse_factor(mean, reorder)
        if solve is None:
            raise InputError(
                "covariance is not positive definite: it gives some combination of the values no "
                "error. Leave out values that follow from the others, or add each one's own "
                "variance to the diagonal."
            )
        return solve


def _dense_factor(matrix: Array) -> Solve | None:
    try:
        lower = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    if lower.diagonal().min() ** 2 < _LEAST_PIVOT:
        return None
    return lambda b, adjoint: scipy.linalg.solve_triangular(
        lower, b, trans=int(adjoint), lower=True, check_finite=False
    )


def _envelope(matrix: scipy.sparse.csr_array) -> int:
    """Return a bound on the entries of the Cholesky factor in this order.

    A row fills in from its first entry on, but only among the values that are connected with it.
    """
    _, groups = scipy.sparse.csgraph.connected_components(matrix, directed=False)
    entries, places = matrix.tocoo(), np.argsort(np.argsort(groups, kind="stable"))
    first = places.copy()
    np.minimum.at(first, entries.row, places[entries.col])
    return int((places - first + 1).sum())


def _banded(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix)
    return matrix[np.ix_(order, order)]


def _sparse_factor(matrix: scipy.sparse.csr_array, reorder: bool) -> Solve | None:
    """LU without pivoting is Cholesky's method. Entry i of the result belongs to value i."""

    def without_pivoting(subject: Any, ordering: str) -> Any:
        return scipy.sparse.linalg.splu(
            scipy.sparse.csc_matrix(subject),
            permc_spec=ordering,
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True, "Equil": False},
        )

    try:
        factors = without_pivoting(matrix, "MMD_AT_PLUS_A" if reorder else "NATURAL")
    except RuntimeError:
        return None
    pivots, places, root = factors.U.diagonal(), factors.perm_c.copy(), factors.L
    if not pivots.min() >= _LEAST_PIVOT or not np.array_equal(factors.perm_r, places):
        return None
    del factors
    # SuperLU solves with one factor alone only if that is factorised in turn, which adds no fill.
    triangle = without_pivoting(root @ scipy.sparse.diags_array(np.sqrt(pivots)), "NATURAL")
    order = np.argsort(places)
    return lambda b, adjoint: triangle.solve(b[order], "T" if adjoint else "N")[places]


class Whitener:
    """L⁻¹, where LLᵀ is the correlation of the values that are not missing.

    L is triangular in the order of the values, or in one that keeps it sparse.
    """

    def __init__(self, size: int, factors: Sequence[tuple[Indices, Indices, Solve]]) -> None:
        self._size, self._factors = size, factors

    def apply(self, x: Array, *, adjoint: bool = False) -> Array:
        blocks = x.reshape(-1, self._size)
        image = np.zeros_like(blocks)
        for rows, kept, solve in self._factors:
            place = np.ix_(rows, kept)
            image[place] = solve(blocks[place].T, adjoint).T
        return image.reshape(x.shape)
