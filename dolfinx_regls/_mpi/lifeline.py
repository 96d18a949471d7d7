"""Ends the job if one rank alone fails, and the others wait for it in another collective call."""

import sys
import time
import traceback

from mpi4py import MPI

SILENCE = 2.0
"""Seconds for which an error is held back, in case the other ranks are about to raise it too.

Ranks that run the same code are closer than that. A shorter wait prints errors that the program
goes on to catch, and a longer one hides a failure for as long.
"""
PATIENCE = 60.0
"""Seconds after which the other ranks count as stuck, rather than as busy with a plot or a file.

A shorter wait aborts jobs that would have gone on, and a longer one wastes time on a cluster.
"""
_POLLING = 1e-3
"""Seconds between two looks at a request, which is too short to notice and frees the core."""


def _completes(request: MPI.Request, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLLING)
    return True


def await_or_abort(comm: MPI.Comm, meeting: MPI.Request, error: BaseException) -> None:
    """Wait for the other ranks. If they are late print `error`, and if they stay away abort."""
    if _completes(meeting, SILENCE):
        return
    traceback.print_exception(error)
    _say(f"Rank {comm.rank} has failed, and waits up to {PATIENCE:g} s for the other ranks.")
    if not _completes(meeting, PATIENCE):
        _say(f"Rank {comm.rank} alone failed: ending the job.")
        comm.Abort(1)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class Lifeline:
    """Lets a rank that has failed wait for the others.

    It has a communicator of its own, since they may be inside a call on the usual one.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm.Dup() if comm.size > 1 else None

    def others_arrive(self, seconds: float) -> bool:
        """Whether all ranks make this call in time."""
        return self._comm is None or _completes(self._comm.Ibarrier(), seconds)

    def await_others(self, error: Exception) -> None:
        """Return once all ranks have failed, or else print `error` and abort."""
        if self._comm is not None:
            await_or_abort(self._comm, self._comm.Ibarrier(), error)

    def destroy(self) -> None:
        if self._comm is not None:
            self._comm.Free()
        self._comm = None
