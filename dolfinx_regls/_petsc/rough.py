"""A stopping test for CG solves that need only a few digits."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

ROUGH = 1e-6
"""From this tolerance on a solve is rough."""

# The first cycles gain more than the later ones, so that a faster decay is not to be trusted.
_FASTEST_RATE = 0.15
_Reason = PETSc.KSP.ConvergedReason


@contextmanager
def judged_by_updates(
    ksp: PETSc.KSP, x: PETSc.Vec, work: PETSc.Vec, tolerance: float
) -> Iterator[None]:
    """Estimate the error of x, which starts at zero, from the decay of its updates.

    PETSc's own test spends a multigrid cycle on measuring the error: a third of a rough solve.
    """
    updates: list[float] = []

    def test(_: PETSc.KSP, iteration: int, residual: float) -> int:
        if residual == 0:
            return int(_Reason.CONVERGED_ATOL)
        if iteration > 1:
            work.axpy(-1.0, x)
        if iteration > 0:
            updates.append((work if iteration > 1 else x).norm())
            x.copy(work)
        if iteration < 2 or not updates[-1] < updates[-2]:
            return int(_Reason.ITERATING)
        rate = max(updates[-1] / updates[-2], _FASTEST_RATE)
        done = updates[-1] * rate <= (1 - rate) * tolerance * updates[0]
        return int(_Reason.CONVERGED_RTOL if done else _Reason.ITERATING)

    norm = ksp.getNormType()
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setConvergenceTest(test)
    try:
        yield
    finally:
        if ksp:  # a failed solve has destroyed it
            ksp.setConvergenceTest(None)
            ksp.setNormType(norm)
