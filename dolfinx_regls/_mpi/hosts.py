"""A fault of MPI that shows only between hosts."""

import os
import re

from mpi4py import MPI

from .collective import warn


def _has_faulty_transport() -> bool:
    """Whether this is MPICH 5.0 with UCX, which is its default if it comes first in the device."""
    found = re.search(
        r"MPICH Version:\s*5\.0\b.*Device:\s*ch4:ucx", MPI.Get_library_version(), re.S
    )
    chosen = [value for name, value in os.environ.items() if name.endswith("_CH4_NETMOD")]
    return found is not None and "ofi" not in map(str.lower, chosen)


def warn_if_transport_hangs(comm: MPI.Comm) -> None:
    """Warn if these ranks are on several hosts, between which MPI may hang. Collective.

    Programs without this package hang too, at random, while PETSc makes a matrix or a factor.
    """
    if _has_faulty_transport() and len(set(comm.allgather(MPI.Get_processor_name()))) > 1:
        warn(
            "PETSc can hang across several hosts if MPICH 5.0 uses UCX, as it does here. Start "
            "the job with the environment variable MPIR_CVAR_CH4_NETMOD=ofi."
        )
