"""The dominant eigenpairs of Hv = λPv, and solves with H + P."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array, dot, total
from .._petsc.callbacks import own_errors
from .._petsc.matrices import Product, precondition, shell, vector
from .._petsc.reasons import in_words
from .dense_root import pivoted_root

_EXHAUSTED = 1e-12
"""A new direction that is this small beside the vectors it was made from is rounding."""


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
        start = inverse(load := noise(seed))
        before = dot(comm, start, load)
        for _ in range(2):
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
