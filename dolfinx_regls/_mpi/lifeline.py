"""Ends the job if one rank alone fails, as when its memory runs out. The others would wait."""

import sys
import time
import traceback

from mpi4py import MPI

PATIENCE = 60.0
"""Seconds within which a shared error reaches all ranks."""


class Lifeline:
    """A communicator of its own, since the other ranks may be inside a call on the usual one."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm.Dup() if comm.size > 1 else None

    def others_arrive(self, seconds: float) -> bool:
        """Whether all ranks make this call in time."""
        if self._comm is None:
            return True
        arrival, deadline = self._comm.Ibarrier(), time.monotonic() + seconds
        while not arrival.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True

    def await_others(self, error: Exception) -> None:
        """Return once all ranks have failed, or else print `error` and abort."""
        if self._comm is not None and not self.others_arrive(PATIENCE):
            traceback.print_exception(error)
            print(f"Rank {self._comm.rank} alone failed: ending the job.", file=sys.stderr)
            sys.stderr.flush()
            self._comm.Abort(1)

    def destroy(self) -> None:
        if self._comm is not None:
            self._comm.Free()
        self._comm = None
