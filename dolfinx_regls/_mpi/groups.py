"""The groups of ranks of an ensemble, and what passes between them.

Rank i of a group exchanges arrays only with rank i of the other groups, since all groups partition
their meshes alike. A problem without an ensemble has one group, for which nothing is sent.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from .._errors import InputError, ReglsError, StateSolveError
from .collective import Array, portable, together
from .communicators import of_world_ranks
from .lifeline import Lifeline

T = TypeVar("T")
_Ranks = tuple[int, ...]
_SPLIT = (
    "Split the ranks into groups of one size, make the mesh on group = comm.Split(comm.rank // "
    "size), and pass ensemble=comm.Split(group.rank)."
)
_made: dict[tuple[_Ranks, ...], tuple[MPI.Comm, MPI.Comm, Lifeline]] = {}
"""The communicators of each grouping. They are kept for good, since only all groups together could
free them, and each group drops its problems when it likes."""


class Groups:
    """The groups among which a problem is shared. All methods are collective on all of them.

    The first group owns the vectors that are laid out as u, and the others own none of their
    entries. So the optimiser runs once on all ranks, and no two groups can round differently and
    then take different paths.

    Args:
        own: The ranks of this group.
        ensemble: Joins rank i of every group. With None, this group is alone.

    Attributes:
        comm: All ranks, group after group.
        count: The number of groups.
        index: The place of this group.
        leads: Whether it is the first.
        lifeline: That of all ranks, if there are several groups.
    """

    def __init__(self, own: MPI.Comm, ensemble: MPI.Comm | None = None) -> None:
        self.own, self.comm = own, own
        self._across: MPI.Comm = MPI.COMM_SELF
        self.lifeline: Lifeline | None = None
        members = _members(own, ensemble) if ensemble is not None else ()
        if len(members) > 1:
            if members not in _made:
                _made[members] = _communicators(members, own.rank)
            self.comm, self._across, self.lifeline = _made[members]
        self.count, self.index = self._across.size, self._across.rank
        self.leads, self._depth = self.index == 0, 0

    def together(self) -> AbstractContextManager[None]:
        """Let each group work by itself within the block, and raise in all if one of them does."""
        return self._together() if self.count > 1 else nullcontext()

    @contextmanager
    def _together(self) -> Iterator[None]:
        self._depth += 1
        try:
            with in_all_groups(self._across), together(self.own):
                yield
        finally:
            self._depth -= 1

    @property
    def shares_errors(self) -> bool:
        """Whether an error that this group raised now would reach the others. Not collective."""
        return self.count == 1 or self._depth > 0

    def named(self, name: str) -> str:
        """Return what all groups call a part of this one in messages. Not collective."""
        return f"{name} of group {self.index}" if self.count > 1 else name

    def gathered(self, item: T) -> list[T]:
        """Return a small object of each group."""
        return self._across.allgather(item) if self.count > 1 else [item]

    def of_first(self, item: T) -> T:
        """Return a small object of the first group."""
        found: T = self._across.bcast(item) if self.count > 1 else item
        return found

    def common(self, found: Mapping[int, T]) -> dict[int, T]:
        """Return the first group's entries whose keys every group has."""
        first, *others = self.gathered(found)
        return {key: item for key, item in first.items() if all(key in each for each in others)}

    def joined(self, items: Iterable[T]) -> list[T]:
        """Return the items of all groups, group after group."""
        return [item for each in self.gathered(list(items)) for item in each]

    def total(self, item: Any) -> Any:
        """Sum a number or a small array over the groups, in the same order on every rank."""
        first, *others = self.gathered(item)
        return sum(others, first)

    def owned(self, array: Any) -> Any:
        """Return this rank's own entries of a vector that all groups have. Not collective."""
        return array if self.leads else array[..., :0]

    def spread(self, owned: Array) -> Array:
        """Return the first group's array in every group."""
        if self.count == 1:
            return owned
        shape = self.of_first(owned.shape)
        array = np.array(owned, order="C") if self.leads else np.empty(shape)
        self._across.Bcast(array)
        return array

    def summed(self, array: Array) -> Array:
        """Return the owned entries of the sum of a vector that each group has."""
        if self.count == 1:
            return array
        result = np.empty_like(self.owned(array))
        self._across.Reduce(np.ascontiguousarray(array), result if self.leads else None)
        return result

    def stacked(self, array: Array) -> Array:
        """Return the rows of all groups' arrays, group after group."""
        if self.count == 1:
            return array
        rows, sizes = zip(*self.gathered((len(array), array.size)), strict=True)
        result = np.empty((sum(rows), *array.shape[1:]))
        self._across.Allgatherv(np.ascontiguousarray(array), [result, list(sizes)])
        return result

    def led(self, action: Callable[[], T], service: Callable[[], object]) -> T | None:
        """Run `action` in the first group, while the others run `service` at each `request`."""
        with self.together():
            if self.leads:
                try:
                    return action()
                finally:
                    self.of_first(False)
            while self.of_first(False):
                with suppress(BaseException):  # the first group has the error too, and decides
                    service()
        return None

    def request(self) -> None:
        """Within the action of `led`, have the other groups run their service once."""
        self.of_first(True)


@contextmanager
def in_all_groups(ensemble: MPI.Comm | None) -> Iterator[None]:
    """Raise in all groups if the block raises in one, on all of whose ranks it must do so.

    Unlike `together`, this waits for as long as it takes, since a group may have hours of work.
    """
    if ensemble is None:
        yield
        return
    try:
        yield
    except BaseException as error:
        _meet(ensemble, error)
    else:
        _meet(ensemble, None)


def _meet(ensemble: MPI.Comm, own: BaseException | None) -> None:
    failed = np.array([own is not None], dtype=np.int32)
    ensemble.Allreduce(MPI.IN_PLACE, failed)
    if not failed[0]:
        return
    errors = dict(enumerate(ensemble.allgather(None if own is None else portable(own))))
    raised = {index: error for index, error in errors.items() if error is not None}
    # The optimiser goes on after a failed solve, which must not hide a graver error.
    index = min(raised, key=lambda index: isinstance(raised[index], StateSolveError))
    error = own if own is not None and index == ensemble.rank else raised[index]
    if len(set(map(repr, errors.values()))) == 1:
        raise own or error
    if type(error) in (ReglsError, InputError, StateSolveError):
        raise type(error)(f"[group {index}] {error}") from own
    error.add_note(f"Raised in group {index} of the ensemble.")
    raise error


def _members(own: MPI.Comm, ensemble: MPI.Comm) -> tuple[_Ranks, ...]:
    """Return the ranks of each group in COMM_WORLD, if `ensemble` joins them as it should."""
    ranks = tuple(own.allgather(MPI.COMM_WORLD.rank))
    places, members = zip(*ensemble.allgather((own.rank, ranks)), strict=True)
    views, sizes = own.allgather(members), sorted(set(map(len, members)))
    fault = ""
    if len(set(members)) < len(members):
        fault = "it joins ranks that share one mesh"
    elif len(sizes) > 1:
        fault = f"it joins groups of {sizes[0]} and of {sizes[-1]} ranks"
    elif len(set(places)) > 1 or len(set(views)) > 1:
        fault = "it joins other ranks, or lists the groups in different orders"
    # A wrong communicator may reach some ranks only by way of others.
    for comm in (own, ensemble, own, ensemble):
        fault = min(filter(None, comm.allgather(fault)), default="")
    if fault:
        raise InputError(f"ensemble must join rank i of every group, but {fault}. {_SPLIT}")
    return members


def _communicators(members: tuple[_Ranks, ...], place: int) -> tuple[MPI.Comm, MPI.Comm, Lifeline]:
    """Make one communicator of all ranks, and one of our own that joins the groups."""
    comm = of_world_ranks(rank for ranks in members for rank in ranks)
    return comm, comm.Split(place, comm.rank), Lifeline(comm)
