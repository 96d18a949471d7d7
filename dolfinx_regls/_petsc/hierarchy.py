"""When GAMG needs a new interpolation. Left alone, it keeps its first for all later matrices."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array

_DRIFT = 10.0
"""By what factor the rows may grow or shrink against each other. Less costs few iterations."""


def has_drifted(comm: MPI.Comm, then: Array, now: Array) -> bool:
    """Whether two diagonals differ by more than a factor, but for the ones in Dirichlet rows."""
    moved = (then != now) & (then != 0) & (now != 0)
    logs = np.log(np.abs(now[moved] / then[moved]))
    if ((then == now) & (now != 1)).any():
        logs = np.append(logs, 0.0)
    ends = np.array([logs.max(initial=-np.inf), -logs.min(initial=np.inf)])
    comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    return bool(ends.sum() > np.log(_DRIFT))


def keeps_interpolation(ksp: PETSc.KSP) -> bool:
    """A field split may have GAMG inside."""
    return ksp.pc.getType() in ("gamg", "fieldsplit")
