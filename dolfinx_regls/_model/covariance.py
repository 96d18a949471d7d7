"""The covariance of some data, and the factors that make their errors independent."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .. import _checks
from .._errors import InputError
from .._mpi.collective import Array, Indices, Mask

_LEAST_PIVOT = 1e-13
"""A correlation matrix with a smaller pivot counts as singular. A pivot is 1 less a sum of squares,
which for a thousand rows may be off by a thousand units of rounding."""
ASYMMETRY = 1e-5
"""How far a symmetric matrix may differ from its transpose. An entry that was printed with six
digits is off by up to 5e-6 of itself, and two of them differ by up to twice that."""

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

    Attributes:
        size: The number of its rows.
        deviations: The roots of its diagonal.
    """

    def __init__(self, given: Any) -> None:
        matrix = checked_matrix("covariance", given)
        matrix = matrix.reshape(1, 1) if not matrix.ndim else matrix
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(
                f"covariance must be a square matrix, not of the shape {matrix.shape}. For "
                "independent errors, give their standard deviations instead."
            )
        self._matrix, self.size = matrix, matrix.shape[0]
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
            factors = [(rows, kept, self._factor(kept)) for rows, kept in groups if kept.size]
            self._whitener, self._present = Whitener(self.size, factors), blocks.copy()
        return self._whitener

    def errors(self, noise: Array) -> Array:
        """Turn standard normal `noise` into errors with this covariance."""
        dual = self.whitener(np.ones(noise.size, dtype=bool)).apply(noise, adjoint=True)
        errors: Array = (dual.reshape(-1, self.size) / self.deviations) @ self._matrix
        return errors.reshape(noise.shape)

    def _factor(self, kept: Indices) -> Solve:
        scale, part = 1 / self.deviations[kept], self._matrix[np.ix_(kept, kept)]
        correlation = part * scale[:, None] * scale
        if not np.isfinite(abs(correlation).max()):
            raise InputError("covariance holds NaN or infinity between two values.")
        if abs(correlation - correlation.T).max() > ASYMMETRY:
            raise InputError("covariance is not symmetric. Is it a Cholesky factor?")
        factorise = _dense_factor if isinstance(part, np.ndarray) else _sparse_factor
        solve = factorise((correlation + correlation.T) / 2)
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


def _sparse_factor(matrix: scipy.sparse.csr_array) -> Solve | None:
    """LU without any exchange is Cholesky's method, so that a loss sees what a dense one gives."""

    def in_order(subject: Any) -> Any:
        return scipy.sparse.linalg.splu(
            scipy.sparse.csc_matrix(subject),
            permc_spec="NATURAL",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True, "Equil": False},
        )

    try:
        factors = in_order(matrix)
    except RuntimeError:
        return None
    pivots = factors.U.diagonal()
    if pivots.min() < _LEAST_PIVOT or not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    order = factors.perm_c
    root = (factors.L @ scipy.sparse.diags_array(np.sqrt(pivots))).tocsr()
    triangle = in_order(root[np.ix_(order, order)])
    return lambda b, adjoint: triangle.solve(b, "T" if adjoint else "N")


class Whitener:
    """L⁻¹, where LLᵀ is the correlation of the values that are not missing."""

    def __init__(self, size: int, factors: Sequence[tuple[Indices, Indices, Solve]]) -> None:
        self._size, self._factors = size, factors

    def apply(self, x: Array, *, adjoint: bool = False) -> Array:
        blocks = x.reshape(-1, self._size)
        image = np.zeros_like(blocks)
        for rows, kept, solve in self._factors:
            place = np.ix_(rows, kept)
            image[place] = solve(blocks[place].T, adjoint).T
        return image.reshape(x.shape)
