"""Linear algebra with products alone: eigenpairs of Hv = dPv, and square roots.

SciPy's eigensolvers are not distributed, and SLEPc is no requirement of the package.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg

from .._mpi.collective import Array, dot, together, total
from .._petsc.matrices import Product

_EXHAUSTED = 1e-12
"""A new direction that is this small beside the vectors it was made from is rounding. That allows
for the error of a solve, which is some thousand units of rounding."""
_LEAST_PIVOT = 1e-15
"""A smaller pivot of a matrix with a unit diagonal is within a few units of rounding of zero."""


class Spectrum(NamedTuple):
    """The leading eigenpairs of H relative to P.

    Attributes:
        values: The eigenvalues, falling.
        vectors: A row v for each, orthonormal in P.
        duals: Pv for each. Projections use these, since a product with P loses many digits.
    """

    values: Array
    vectors: Array
    duals: Array


def dominant_pairs(
    comm: MPI.Comm,
    shape: tuple[int, int],
    hessian: Product,
    inverse: Product,
    noise: Callable[[int], Array],
) -> Spectrum:
    """The randomised two-pass method, at two products with H for each pair on any mesh.

    Args:
        comm: The ranks that share the vectors.
        shape: The most pairs to find, and the local size. Fewer come back if H has no more.
        hessian: H.
        inverse: P⁻¹.
        noise: Gives a draw of covariance P for a seed. Such starts favour no field and no unit.
    """
    basis, duals = np.zeros((2, *shape))
    found = 0
    for seed in range(shape[0]):
        load = noise(seed)
        start = inverse(load)
        before = dot(comm, start, load)
        for _ in range(2):  # a second pass of Gram-Schmidt removes the rounding of the first
            start -= total(comm, duals[:found] @ start) @ basis[:found]
        dual = hessian(start)
        for _ in range(2):
            shares = total(comm, basis[:found] @ dual)
            dual = dual - shares @ duals[:found]
            before += float(shares @ shares)
        candidate = inverse(dual)
        candidate -= total(comm, duals[:found] @ candidate) @ basis[:found]
        square = dot(comm, candidate, dual)
        if square <= _EXHAUSTED**2 * before:
            break
        basis[found], duals[found] = candidate / math.sqrt(square), dual / math.sqrt(square)
        found += 1
    basis, duals = basis[:found], duals[:found]
    if not found:
        return Spectrum(np.zeros(0), basis, duals)
    projected = total(comm, np.array([basis @ hessian(row) for row in basis]))
    # The singular values of a root keep the small eigenvalues beside those of precise data.
    _, sizes, turn = np.linalg.svd(pivoted_root((projected + projected.T) / 2))
    return Spectrum(np.pad(sizes**2, (0, found - len(sizes))), turn @ basis, turn @ duals)


def dense_root(comm: MPI.Comm, size: int, covariance: Product) -> Array:
    """Rows whose outer products add up to `covariance`, of which this rank has `size` entries.

    Cholesky's method needs pivoting here, since a smooth prior is singular but for rounding.
    """
    ends = np.cumsum([0, *comm.allgather(size)])
    owned = ends[comm.rank] + np.arange(size)
    rows = [covariance((owned == index).astype(np.float64)) for index in range(ends[-1])]
    blocks = comm.gather(np.reshape(rows, (ends[-1], size)))
    del rows
    with together(comm):
        shares = None if blocks is None else np.hsplit(pivoted_root(np.hstack(blocks)), ends[1:-1])
    root: Array = np.array(comm.scatter(shares))
    return root


def scale_of(diagonal: Array) -> Array:
    """What a semidefinite matrix is divided by, on both sides, to be free of units."""
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def pivoted_root(matrix: Array) -> Array:
    """An R with RᵀR = `matrix`, which is overwritten. Each entry may have a unit of its own."""
    scale = scale_of(np.diag(matrix))
    matrix /= scale
    matrix /= scale[:, None]
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
        matrix.T, tol=_LEAST_PIVOT, overwrite_a=True
    )
    root: Array = np.triu(factor[:rank])[:, np.argsort(pivots)] * scale
    return root
