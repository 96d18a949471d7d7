"""Releases the PETSc objects of owners that were dropped without being closed.

Python drops an object at a different moment on each rank, but destroying a solver is collective.
petsc4py therefore parks it on its communicator, where it stays for good once the mesh is gone, with
the communicators that MUMPS and Hypre hold. MPICH has about 2,000 of those.
"""

import weakref
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .._mpi.collective import total
from .matrices import vector

_open: list["Lease"] = []
_anchored: "weakref.WeakSet[object]" = weakref.WeakSet()


def anchor(comm: MPI.Comm, owner: object) -> None:
    """Keep PETSc's duplicate of `comm` for as long as `owner`, which holds `comm`, lives.

    It goes with the last object on it. After an exception that may be on some ranks only, and
    those would then wait for the others to make a new one.
    """
    if owner not in _anchored:
        _anchored.add(owner)
        weakref.finalize(owner, vector(comm, np.zeros(1)).destroy).atexit = False


class Lease:
    """Calls `release` on all ranks: at `end`, or in a `collect` after `owner` is gone everywhere.

    `release` must keep `comm` alive, and must not refer to `owner`.
    """

    def __init__(self, comm: MPI.Comm, owner: object, release: Callable[[], None]) -> None:
        self.comm, self._release = comm, release
        self._finalizer = weakref.finalize(owner, self.end if comm.size == 1 else lambda: None)
        self._finalizer.atexit = False
        _open.append(self)

    @property
    def owner_alive(self) -> bool:
        return self._finalizer.alive

    def end(self) -> None:
        self._finalizer.detach()
        _open.remove(self)
        self._release()


def collect(comm: MPI.Comm) -> None:
    """End the abandoned leases of the same ranks as `comm`. Collective."""
    if comm.size == 1:
        return
    same = (MPI.IDENT, MPI.CONGRUENT)
    leases = [lease for lease in list(_open) if MPI.Comm.Compare(lease.comm, comm) in same]
    holders = total(comm, np.array([lease.owner_alive for lease in leases], dtype=float))
    for lease, count in zip(leases, holders, strict=True):
        if count == 0:
            lease.end()
