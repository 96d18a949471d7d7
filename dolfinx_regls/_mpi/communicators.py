"""Shares out MPI's communicators among the solvers of all open problems.

MPICH has about 2,000 for the whole process, and ends it when a library asks for one more. A factor
by MUMPS holds five, and each DOLFINx Function two. Solvers therefore take at most half of those
that are free, and beyond that one solver's factor gives way to the next.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mpi4py import MPI

from .._errors import ReglsError

MOST = 2000
"""The most communicators that the solvers may hold where MPI has plenty.

It is about MPICH's whole stock, and also bounds the search of `count_free`.
"""
_RESERVE = 32
"""So many free communicators are left to the program, which is enough for 16 Functions."""
_PER_PROBLEM = 16
"""The room that is made for what a problem holds besides its solvers.

Too large a guess only recalls a factor early, while too small a one draws on the reserve.
"""
_FEW = 8
"""A solver beyond the share must leave so many free.

A larger number refuses solves that would work, and with a smaller one MPI may end the process
before we can raise an error.
"""
_SCARCE = MPI.get_vendor()[0] != "Open MPI"


@dataclass(eq=False)
class Loan:
    """The communicators of one solver. `recall` makes it free them and call `take_back`."""

    count: int
    recall: Callable[[], None]
    in_use: bool = True


class CommunicatorPool:
    """The loans among one group of ranks, which all make the same calls in the same order."""

    def __init__(self, group: MPI.Group) -> None:
        self.group = group
        self._loans: dict[Loan, None] = {}  # oldest first
        self._lent = self._limit = 0
        self._can_grow = True

    def begin_call(self) -> None:
        """Note that the program may have taken communicators, or turned to another problem."""
        self._limit, self._can_grow = 0, True
        for loan in list(self._loans):
            loan.in_use = False

    def lend(self, comm: MPI.Comm, count: int, recall: Callable[[], None]) -> Loan:
        self.make_room(comm, count)
        loan = Loan(count, recall)
        self._loans[loan] = None
        self._lent += count
        return loan

    def take_back(self, loan: Loan) -> None:
        del self._loans[loan]
        self._lent -= loan.count

    def make_room(self, comm: MPI.Comm, count: int) -> None:
        """Recall loans until `count` more communicators are within the solvers' share."""
        if self._lent + count > self._limit and self._can_grow:
            wanted = 2 * (self._lent + count) + _RESERVE
            free = count_free(comm, wanted) if _SCARCE else wanted
            self._limit = min((self._lent + free - _RESERVE) // 2, MOST)
            self._can_grow = free == wanted and self._limit < MOST
        while self._loans and self._lent + count > self._limit:
            # Sweeps come round to the newest factor last.
            idle = next((loan for loan in list(self._loans) if not loan.in_use), None)
            (idle or next(reversed(self._loans))).recall()
        # One solver at a time may go beyond the share.
        if count > self._limit and count_free(comm, count + _FEW) < count + _FEW:
            raise ReglsError(
                "MPI has next to no communicators left. Close the Problems that are done with, "
                "and keep data in arrays: each Function holds two of about 2,000."
            )

    def admit_problem(self, comm: MPI.Comm) -> None:
        """Make room for what a new problem holds besides its solvers."""
        self.begin_call()
        self.make_room(comm, _PER_PROBLEM)


_pools: list[CommunicatorPool] = []


def pool_of(comm: MPI.Comm) -> CommunicatorPool:
    group = comm.Get_group()
    for pool in _pools:
        if MPI.Group.Compare(pool.group, group) == MPI.IDENT:
            group.Free()
            return pool
    _pools.append(CommunicatorPool(group))
    return _pools[-1]


def of_world_ranks(ranks: Iterable[int]) -> MPI.Comm:
    """Make a communicator of these ranks of COMM_WORLD. Only they take part in the call."""
    world = MPI.COMM_WORLD.Get_group()
    chosen = world.Incl(list(ranks))
    comm = MPI.COMM_WORLD.Create_group(chosen)
    chosen.Free()
    world.Free()
    return comm


def count_free(comm: MPI.Comm, most: int) -> int:
    """How many more communicators the ranks can make, up to `most`. MPI tells only by failing."""
    made: list[MPI.Comm] = []
    handler = comm.Get_errhandler()
    comm.Set_errhandler(MPI.ERRORS_RETURN)
    try:
        while len(made) < most:
            made.append(comm.Dup())
    except MPI.Exception:
        pass
    finally:
        for duplicate in made:
            duplicate.Free()
        comm.Set_errhandler(handler)
        handler.Free()
    return len(made)
