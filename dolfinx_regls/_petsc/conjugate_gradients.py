"""PETSc's CG for an operator and a preconditioner that are known by their products alone."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array
from .errors import in_words, own_errors
from .matrices import Product, precondition, shell, vector

_MOST_ITERATIONS = 2000
"""CG needs about one iteration for each large eigenvalue that the preconditioner leaves. At this
round number, it is far cheaper to improve the preconditioner."""


def solve_definite(
    comm: MPI.Comm,
    product: Product,
    inverse: Product,
    rhs: Array,
    tolerance: float,
    failure: str = "CG {}",
) -> Array:
    """CG, until the residual has fallen by `tolerance` in the norm of `inverse`.

    Raises:
        StateSolveError: With the message `failure`, whose braces take what has happened.
    """
    ksp = PETSc.KSP().create(comm)
    try:
        ksp.setOperators(shell(comm, (rhs.size, rhs.size), product))
        ksp.setType("cg")
        precondition(ksp, inverse)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=_MOST_ITERATIONS)
        x = vector(comm, np.zeros_like(rhs))
        with own_errors():
            ksp.solve(vector(comm, rhs), x)
        if ksp.getConvergedReason() <= 0:
            raise StateSolveError(failure.format(in_words(ksp)))
        solution: Array = x.array_r.copy()
        return solution
    finally:
        ksp.destroy()
