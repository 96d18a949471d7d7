"""The Jacobian of a few parameters as G = QT, at one tangent sweep for each."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Protocol

from mpi4py import MPI

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array, total
from .._terms.rows import RowSpace
from .._terms.term import Term
from .._variables.values import Values
from .evaluated import EvaluatedTerms

_PASSES = 3
"""The most passes of Gram-Schmidt over one column. Two suffice unless the column depends on the
others, which the third shows."""
_REORTHOGONALISE = 1e-2
"""A column of which a pass leaves less than this share of the squared norm gets another pass, since
it has lost a digit or more to cancellation."""
_DEPENDENT = 1e-14
"""A column of which less than this share is left lies in the span of the others, up to rounding."""
_NULL = 1e-13
"""An eigenvalue of GᵀG, scaled to a unit diagonal, is rounding below this."""

_Vector = list[Array]


class Reached(Protocol):
    """What is needed here of the `Solution` at a trial point."""

    def terms(self, weights: Mapping[Term, float] | None = None) -> EvaluatedTerms: ...


class OrthogonalColumns:
    """Gram-Schmidt on vectors that stand for the columns of G, in the inner product xᵀHy.

    Args:
        comm: The ranks.
        columns: One vector for each parameter. They are overwritten by those that stand for Q.
        hessian: Applies H.
        residual: The vector whose plain inner product with a column is that column times R.
        secant: Takes another point to such a vector for the change of R.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        columns: Iterable[_Vector],
        hessian: Callable[[_Vector], _Vector],
        residual: _Vector,
        secant: Callable[[Reached], _Vector],
    ) -> None:
        self._comm, self._secant = comm, secant
        self._basis: list[_Vector] = []
        found = [self._orthogonalise(column, hessian) for column in columns]
        self.factor = np.array([np.pad(c, (0, len(found) - len(c))) for c in found]).T
        self.projection = self._overlaps(self._basis, residual)

    def _overlaps(self, vectors: Sequence[_Vector], dual: _Vector) -> Array:
        return total(self._comm, np.array([sum(map(np.vdot, vector, dual)) for vector in vectors]))

    def _orthogonalise(self, vector: _Vector, hessian: Callable[[_Vector], _Vector]) -> Array:
        """Add a vector to the basis, and return its column of T."""
        column, norm = np.zeros(len(self._basis)), 0.0
        for _ in range(_PASSES):
            *overlaps, square = self._overlaps([*self._basis, vector], hessian(vector))
            for overlap, earlier in zip(overlaps, self._basis, strict=True):
                for array, other in zip(vector, earlier, strict=True):
                    array -= overlap * other
            column += overlaps
            rest = square - np.dot(overlaps, overlaps)
            if not rest <= _REORTHOGONALISE * square:  # or there is NaN to report
                norm = math.sqrt(abs(rest))
                break
        for array in vector:
            array *= 1 / norm if norm > _DEPENDENT * np.linalg.norm(column) else 0.0
        self._basis.append(vector)
        return np.append(column, norm)

    def projected_change(self, other: Reached) -> Array:
        return self._overlaps(self._basis, self._secant(other))


def row_columns(terms: EvaluatedTerms, columns: Iterable[Array]) -> OrthogonalColumns:
    """Orthogonalise the columns of G themselves, which suits fewer rows than dofs."""
    space = RowSpace(terms.evaluations, terms.weights)
    return OrthogonalColumns(
        terms.snapshot.workspace.comm,
        ([column] for column in columns),
        lambda column: column,
        [space.joined(space.residual)],
        lambda other: [space.joined(partial(space.secant, other.terms().evaluations))],
    )


def orthogonal_columns(
    terms: EvaluatedTerms, tangents: Iterable[Values], zeros: Callable[[], Values]
) -> OrthogonalColumns:
    """Orthogonalise the tangents of the variables, in the inner product of the terms' Hessian.

    That is as accurate as a QR factorisation of G, but keeps a vector of dofs for each column in
    place of one with a row for each quadrature point.
    """
    variables, readings = terms.read_among(zeros())

    def parts(values: Values) -> _Vector:
        return [values.arrays[x] for x in variables] + [values.readings[x] for x in readings]

    def hessian(vector: _Vector) -> _Vector:
        change = Values(())
        change.arrays.update(zip(variables, vector, strict=False))
        change.readings.update(zip(readings, vector[len(variables) :], strict=True))
        return parts(terms.add_hessian_product(change, zeros()))

    return OrthogonalColumns(
        terms.snapshot.workspace.comm,
        map(parts, tangents),
        hessian,
        parts(terms.add_gradient(zeros())),
        lambda other: parts(terms.add_secant_product(other.terms(), zeros())),
    )


class NormalColumns:
    """T as a root of GᵀG. That takes an adjoint sweep more for each column, but stores none.

    The arrays are this rank's entries, which are all on the first rank. `secant` takes another
    point to Gᵀ times the change of R.
    """

    def __init__(
        self, comm: MPI.Comm, hessian: Array, gradient: Array, secant: Callable[[Reached], Array]
    ) -> None:
        self._comm, self._secant = comm, secant
        hessian, gradient = comm.bcast((hessian, gradient))
        if not np.isfinite(hessian).all():
            raise StateSolveError("The Jacobian holds NaN or infinity.")
        norms = np.sqrt(np.abs(np.diag(hessian)))
        scale = np.where(norms > 0, norms, 1.0)
        squares, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / scale / scale[:, None])
        kept = (squares > _NULL)[:, None]
        roots = np.sqrt(np.where(kept, squares[:, None], 1.0))
        self.factor: Array = kept * roots * vectors.T * norms
        self._back = kept * vectors.T / roots / scale
        self.projection: Array = self._back @ gradient

    def projected_change(self, other: Reached) -> Array:
        change: Array = self._back @ self._comm.bcast(self._secant(other))
        return change
