"""The dominant eigenpairs of Hv = λPv, and solves with H + P."""

import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array, dot, total
from .._petsc.callbacks import own_errors
from .._petsc.matrices import Product, precondition, random_like, shell, vector
from .._petsc.reasons import in_words


def dominant_pairs(
    comm: MPI.Comm, size: int, count: int, hessian: Product, prior: Product, inverse: Product
) -> tuple[Array, Array]:
    """Up to `count` eigenvalues, falling, with P-orthonormal vectors as rows.

    This is the randomised two-pass method, with 2 · count products with H on any mesh. Fewer
    pairs come back if H has no more.
    """
    basis, images = np.zeros((2, count, size))
    found = 0
    for index in range(count):
        # A smooth start has more of the dominant vectors in it, however fine the mesh.
        start = inverse(random_like(comm, size, index))
        for _ in range(2):
            start -= total(comm, images[:found] @ start) @ basis[:found]
        candidate = inverse(hessian(start))
        before = dot(comm, candidate, prior(candidate))
        for _ in range(2):
            candidate -= total(comm, images[:found] @ candidate) @ basis[:found]
        image = prior(candidate)
        square = dot(comm, candidate, image)
        if square <= 1e-24 * max(before, dot(comm, start, prior(start))):
            break
        basis[found], images[found] = candidate / math.sqrt(square), image / math.sqrt(square)
        found += 1
    basis = basis[:found]
    projected = total(comm, np.array([basis @ hessian(row) for row in basis]).reshape(found, found))
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    return np.maximum(values[::-1], 0.0), vectors[:, ::-1].T @ basis


def solve_definite(
    comm: MPI.Comm, product: Product, inverse: Product, rhs: Array, tolerance: float
) -> Array:
    """CG, until the residual has fallen by `tolerance` in the norm of `inverse`."""
    ksp = PETSc.KSP().create(comm)
    try:
        ksp.setOperators(shell(comm, (rhs.size, rhs.size), product))
        ksp.setType("cg")
        precondition(ksp, inverse)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=2000)
        x = vector(comm, np.zeros_like(rhs))
        with own_errors():
            ksp.solve(vector(comm, rhs), x)
        if ksp.getConvergedReason() <= 0:
            raise StateSolveError(f"CG for the covariance {in_words(ksp)}; raise rank.")
        solution: Array = x.array_r.copy()
        return solution
    finally:
        ksp.destroy()
