"""What stands behind a `Problem`, for the rest of the package."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .._errors import InputError, ReglsError
from .._mpi.collective import digest
from .._mpi.communicators import pool_of
from .._petsc import lifetimes
from .._petsc.matrices import vector
from .borrowed import Borrowed
from .composition.doubtful_data import warn_of_doubtful_data
from .composition.doubtful_input import warn_of_doubtful_input
from .composition.system import ProblemDescription, System
from .reduced import Reduced, Solution


def _geometry(system: System) -> bytes:
    return digest(system.comm, [mesh.geometry.x for mesh in system.meshes])


class Core:
    """Keeps a problem compiled, and its latest solution, from one public call to the next.

    Attributes:
        latest: The solution that a call last left in the user's Functions.
    """

    def __init__(self, description: ProblemDescription) -> None:
        self._description = description
        self._mesh = description.mesh
        self.comm = self._mesh.comm
        lifetimes.anchor(self.comm, self._mesh)
        self._pool = pool_of(self.comm)
        self._reduced: Reduced | None = None
        self.latest: Solution | None = None
        self._closed = False
        self._geometry = self._latest_fingerprint = b""

    def check(self) -> None:
        """Compile, and look for NaN and for doubtful input, before any long work."""
        Borrowed(reduced := self._for_current_data()).give_back()
        warn_of_doubtful_input(reduced.system)
        warn_of_doubtful_data(reduced.system)

    def _for_current_data(self) -> Reduced:
        """`reduced`, made anew too if other residuals follow the time by now."""
        for _ in range(2):
            if (reduced := self.reduced()).system.fits_the_data():
                return reduced
            self._release()
        raise InputError("on_step changes other data each time; it must depend on t alone.")

    def reduced(self) -> Reduced:
        """The compiled problem, made anew if a mesh has moved."""
        if self._closed:
            raise ReglsError("This Problem has been closed.")
        if self._reduced is None or _geometry(self._reduced.system) != self._geometry:
            self._release()
            lifetimes.collect(self.comm)
            self._pool.admit_problem(self.comm)
            system = System(self._description)
            self._reduced = Reduced(system, self._description.metric)
            self._geometry = _geometry(system)
            self._lease = lifetimes.Lease(system.comm, self, self._reduced.destroy)
        return self._reduced

    @contextmanager
    def borrow(self) -> Iterator[Borrowed]:
        """Lend the user's Functions to the block. They get `to_leave` or their old values."""
        borrowed = Borrowed(self._for_current_data())
        self._pool.begin_call()
        try:
            yield borrowed
        except Exception as error:
            borrowed.reduced.lifeline.await_others(error)
            raise
        finally:
            borrowed.give_back()
            if borrowed.to_leave is not None:
                self._latest_fingerprint, self.latest = borrowed.fingerprint(), borrowed.to_leave
            PETSc.garbage_cleanup(self.comm)

    def solution(self, borrowed: Borrowed) -> Solution:
        """The states at the current values, solved only if something has changed."""
        clock = borrowed.reduced.system.clock
        # What on_step will do cannot be foreseen.
        predictable = clock is None or not clock.hooks
        if predictable and self.latest and self._latest_fingerprint == borrowed.fingerprint():
            return self.latest
        return borrowed.reduced.evaluate(vector(self.comm, borrowed.u), None)

    def _release(self) -> None:
        self.latest = None
        if self._reduced is not None:
            self._reduced = None
            self._lease.end()

    def close(self) -> None:
        self._release()
        self._closed = True
