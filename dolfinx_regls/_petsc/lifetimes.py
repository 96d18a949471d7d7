"""Releases the PETSc objects of owners that were dropped without being closed.

Python drops an object at a different moment on each rank, but destroying a solver is collective.
petsc4py therefore parks it on its communicator, where it stays for good once the mesh is gone, with
the communicators that MUMPS and Hypre hold. MPICH has about 2,000 of those.
"""

import gc
import weakref
from collections.abc import Callable
from itertools import compress
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import anywhere, total
from .matrices import CONTEXTS, vector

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

    `release` must not refer to `owner`. Making a lease is collective.

    Attributes:
        comm: PETSc's duplicate of the given one, which the lease keeps even beyond the mesh.
    """

    def __init__(self, comm: MPI.Comm, owner: object, release: Callable[[], None]) -> None:
        self._pin, self._release = vector(comm, np.zeros(1)), release
        self.comm: MPI.Comm = self._pin.comm.tompi4py()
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
        del self._release  # which parks all that only it has held
        destroy_parked(self.comm)
        self._pin.destroy()


def collect(comm: MPI.Comm) -> None:
    """End the abandoned leases of the same ranks as `comm`. Collective."""
    same = (MPI.IDENT, MPI.CONGRUENT)
    while comm.size > 1:
        leases = [lease for lease in list(_open) if MPI.Comm.Compare(lease.comm, comm) in same]
        # A parked matrix-free matrix may be all that keeps an owner alive.
        for distinct in {lease.comm.py2f(): lease.comm for lease in leases}.values():
            destroy_parked(distinct)
        owners = total(comm, np.array([lease.owner_alive for lease in leases], dtype=float))
        if owners.all():
            return
        for lease in compress(leases, owners == 0):
            lease.end()


def outlast(comm: MPI.Comm, released: "weakref.ref[Any]") -> None:
    """Have a later `collect` destroy the PETSc objects that `released` still holds. Collective.

    A traceback or a result may keep that object alive on some ranks.
    """
    collect(comm)
    remains = released()
    if comm.size > 1 and anywhere(comm, remains is not None):
        Lease(comm, remains or set(), lambda: None)


def destroy_parked(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects that all ranks have dropped. Collective.

    `PetscGarbageCleanup` loses whatever is parked while it runs. So Python's collector pauses, and
    the vectors behind a matrix-free matrix are dropped only afterwards, for another pass.
    """
    while comm.size > 1:
        contexts, collecting = list(CONTEXTS), gc.isenabled()
        count = len(contexts)
        gc.disable()
        try:
            PETSc.garbage_cleanup(comm)
        finally:
            if collecting:
                gc.enable()
        del contexts
        if not anywhere(comm, len(CONTEXTS) < count):
            return
