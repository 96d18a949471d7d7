"""Many right-hand sides of one matrix, of which some are combinations of the others."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg

from .._mpi.collective import Array, Indices, Mask, anywhere, maxima
from .fields import Fields
from .linear_solver import LinearSolver

_DEPENDENT = 2e-14
"""A vector of length one is a combination of others if at most this much of it is left over.

That is about a hundred rounding errors. A smaller limit misses combinations, which costs solves,
and a larger one gives solutions that need refinement.
"""
_CANCELLATION = 100.0
"""By how much a combination may magnify the errors of its parts.

With this factor they stay near 1e-12, the backward error that `Refinement` allows to a
factorisation.
"""
_SAME_LOAD = 1e-15
"""Loads are the same if each entry agrees to this share: a few roundings, which no check sees."""


@dataclass(frozen=True, eq=False)
class LinearCombination:
    """Expresses a set of vectors by a basis chosen among them, and by some known vectors.

    Attributes:
        basis: The indices of the vectors that form the basis.
        shares: A row for each vector; a column for each known one, and then for each of `basis`.
    """

    basis: Indices
    shares: Array

    @classmethod
    def none(cls, count: int) -> "LinearCombination":
        """The combination in which each of `count` vectors stands for itself."""
        return cls(np.arange(count), np.eye(count))

    def holds(self, fields: Fields, vectors: Array, known: Array | None = None) -> Mask:
        """For which of `vectors` the combination holds to rounding, in every field."""
        holds, others = np.ones(len(vectors), dtype=bool), self.others
        if others.size:
            parts = _stacked(known, vectors[self.basis])
            errors = fields.sizes(*(vectors[others] - self.shares[others] @ parts))
            limits = _CANCELLATION * _DEPENDENT * fields.sizes(*vectors[others])
            holds[others] = (errors <= limits).all(axis=1)
        return holds

    @property
    def others(self) -> Indices:
        """The indices of the vectors that are not in the `basis`."""
        return np.setdiff1d(np.arange(len(self.shares)), self.basis)


def find_combination(
    comm: MPI.Comm, vectors: Array, known: Array | None = None
) -> LinearCombination:
    """Find the vectors that depend on the others or on the `known` ones, by QR with pivoting.

    Each vector is a row of this rank's entries. The `known` ones must be independent.
    """
    every = _stacked(known, vectors)
    given, count = len(every) - len(vectors), len(vectors)
    sizes = maxima(comm, np.abs(every).max(axis=1, initial=0.0))
    if np.isinf(sizes).any():
        return LinearCombination(np.arange(count), np.eye(count, given + count, given))
    sizes[sizes == 0] = 1.0
    local = _triangle((every[:, every.any(axis=0)] / sizes[:, None]).T)
    triangle = comm.reduce(local, op=lambda first, second: _triangle(np.vstack([first, second])))
    combination: LinearCombination = comm.bcast(
        None if triangle is None else _combination_of(triangle, sizes, given)
    )
    return combination


def _stacked(known: Array | None, vectors: Array) -> Array:
    return vectors if known is None else np.vstack([known, vectors])


def _triangle(columns: Array) -> Array:
    """A square matrix whose columns have the same lengths and angles."""
    square = np.zeros((columns.shape[1],) * 2)
    if len(columns):
        upper = np.linalg.qr(columns, mode="r")
        square[: len(upper)] = upper
    return square


def _combination_of(triangle: Array, sizes: Array, given: int) -> LinearCombination:
    lengths = np.linalg.norm(triangle, axis=0)
    lengths[lengths == 0] = 1.0
    unit, scales = triangle / lengths, lengths * sizes
    rest, order = scipy.linalg.qr(unit[given:, given:], mode="r", pivoting=True)
    basis = np.sort(order[np.abs(np.diag(rest)) > _DEPENDENT])
    used = np.concatenate([np.arange(given), given + basis])
    shares = np.zeros((len(order), len(sizes)))
    if used.size:
        shares[:, used] = np.linalg.lstsq(unit[:, used], unit[:, given:], rcond=0.0)[0].T
    # Rounding in a share would drown the far field of a solution that decays quickly.
    shares[np.abs(shares) < _DEPENDENT / 4] = 0.0
    doubtful = np.flatnonzero(~(np.abs(shares).sum(axis=1) <= _CANCELLATION))
    basis = np.union1d(basis, doubtful)
    shares *= scales[given:, None] / scales
    shares[basis] = np.eye(len(sizes))[given + basis]
    return LinearCombination(basis, shares[:, np.concatenate([np.arange(given), given + basis])])


def solve_combined(
    solver: LinearSolver,
    loads: Array,
    combination: LinearCombination,
    *,
    adjoint: bool = False,
    tolerance: float,
    known: tuple[Array, Array] | None = None,
) -> Array:
    """Solve for each row of `loads`. A combined load gets the combined solution, once verified.

    `known` holds the known vectors of `combination`, and the solutions for those loads.
    """
    known_loads, known_solutions = known or (None, None)
    if known is not None and solver.fields.count == 1 and len(known[0]):
        # If these very loads have been solved for, their solutions have passed all checks.
        twins = np.abs(combination.shares[:, : len(known[0])]).argmax(axis=1)
        others = known[0][twins]
        unequal = loads != others
        same = np.allclose(loads[unequal], others[unequal], rtol=_SAME_LOAD, atol=0.0)
        if not anywhere(solver.fields.comm, not same):
            return known[1][twins]
    combined = combination.holds(solver.fields, loads, known_loads)
    combined[combination.basis] = False
    if not combined.any():
        return solver.solve_block(loads, adjoint=adjoint, tolerance=tolerance)
    solutions, rest = np.empty_like(loads), ~combined
    solutions[rest] = solver.solve_block(loads[rest], adjoint=adjoint, tolerance=tolerance)
    parts = _stacked(known_solutions, solutions[combination.basis])
    for row, x in zip(np.flatnonzero(combined), combination.shares[combined] @ parts, strict=True):
        solutions[row] = solver.refine(loads[row], x, adjoint=adjoint, tolerance=tolerance)
    return solutions
