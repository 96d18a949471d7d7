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
        shares = None if blocks is None else np.hsplit(_pivoted(np.hstack(blocks)), ends[1:-1])
    root: Array = np.array(comm.scatter(shares))
    return root


def _pivoted(matrix: Array) -> Array:
    """It overwrites `matrix`. Each entry may have a unit of its own."""
    scale = np.sqrt(np.diag(matrix))
    matrix /= scale
    matrix /= scale[:, None]
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(matrix.T, tol=1e-15, overwrite_a=True)
    root: Array = np.triu(factor[:rank])[:, np.argsort(pivots)] * scale
    return root
