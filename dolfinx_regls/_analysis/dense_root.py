"""A square root of a small covariance that is known by its products."""

from mpi4py import MPI

import numpy as np
import scipy.linalg

from .._mpi.collective import Array, together
from .._petsc.matrices import Product


def dense_root(comm: MPI.Comm, size: int, covariance: Product) -> Array:
    """Rows whose outer products add up to `covariance`, of which this rank has `size` entries.

    It is Cholesky's with pivoting, since a smooth prior is singular but for rounding.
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
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(matrix.T, tol=1e-15, overwrite_a=True)
    root: Array = np.triu(factor[:rank])[:, np.argsort(pivots)] * scale
    return root
