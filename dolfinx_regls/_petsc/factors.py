"""What a factorisation costs, and its use on many loads at once."""

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array
from .matrices import bytes_of

_TRANSPOSES_BLOCKS = PETSc.Sys.getVersion() >= (3, 25)
_OPERATIONS_PER_ENTRY = 25
"""MUMPS does so many operations of a factorisation while a solve passes one entry of the factor.

This is a rough ratio of speeds. A larger one makes chord steps rarer, and a smaller one takes them
where a new factor is cheaper.
"""
_COSTLY = 6 / 0.7
"""The cost of a factorisation, in solves, from which it pays to iterate with an old factor.

An old factor seldom needs fewer than six iterations, of which 0.7 fit in the time of a solve.
"""
_MILLION = 1e6
_LEAST_MEGABYTES = 0.1
"""The size that is assumed where MUMPS, which counts whole megabytes, reports none.

With zero, any number of small factors would fit into the memory budget.
"""


def mumps_factor(ksp: PETSc.KSP) -> PETSc.Mat | None:
    """The factor in `ksp` if it is by MUMPS.

    The reference needs no `destroy`: PETSc parks a dropped object only if nothing else holds it.
    """
    pc = ksp.pc
    uses_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
    return pc.getFactorMatrix() if uses_mumps else None


def cost_in_solves(ksp: PETSc.KSP) -> float:
    """About how many solves take as long as the factorisation; 0 if that is unknown.

    It is fitted to counts of entries and operations, since timings would not repeat.
    """
    factor = mumps_factor(ksp)
    if factor is not None:
        # MUMPS counts entries in millions, and negative, beyond the range of an integer.
        entries, operations = factor.getMumpsInfog(29), factor.getMumpsRinfog(3)
        return float(operations / max(entries, -_MILLION * entries, 1) / _OPERATIONS_PER_ENTRY)
    if ksp.pc.getFactorSolverType() not in ("petsc", "cholmod"):
        return 0.0
    factor, triangles = ksp.pc.getFactorMatrix(), 2 if ksp.pc.getType() == "lu" else 1
    return float(factor.getInfo()["nz_used"] / triangles / max(factor.getSize()[0], 1))


def is_costly(ksp: PETSc.KSP) -> bool:
    """Whether iterating with the factor in `ksp` can beat making a new one."""
    return cost_in_solves(ksp) >= _COSTLY


def factor_bytes(ksp: PETSc.KSP) -> float:
    """About the memory of the factorisation on this rank, with MUMPS's copy of the matrix."""
    factor = mumps_factor(ksp)
    if factor is None:
        return bytes_of(ksp.pc.getFactorMatrix())
    megabytes = float(max(factor.getMumpsInfo(16), _LEAST_MEGABYTES))
    return bytes_of(ksp.getOperators()[0]) + _MILLION * megabytes


def solves_blocks(ksp: PETSc.KSP, *, transposed: bool) -> bool:
    """Whether `solve_rows` is possible, and quicker than one load at a time."""
    by_mumps = ksp.getType() == "preonly" and mumps_factor(ksp) is not None
    return by_mumps and (_TRANSPOSES_BLOCKS or not transposed)


def solve_rows(ksp: PETSc.KSP, loads: Array, adjoint: bool) -> Array:
    """A solution for each row of `loads`."""
    solutions, rows = np.zeros(loads.shape), ksp.getOperators()[0].getSizes()[0]
    sizes, parts = (rows, (PETSc.DECIDE, len(loads))), (np.ascontiguousarray(loads), solutions)
    blocks = [PETSc.Mat().createDense(sizes, array=a.ravel(), comm=ksp.comm) for a in parts]
    (ksp.matSolveTranspose if adjoint else ksp.matSolve)(*blocks)
    for block in blocks:
        block.destroy()
    return solutions
