"""Matrices and solvers, found again by the values they were assembled from."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from mpi4py import MPI


class Item(Protocol):
    def size_in_bytes(self) -> float: ...

    def destroy(self) -> None: ...


T = TypeVar("T", bound=Item)


@dataclass
class _Entry:
    item: Any
    epoch: int


class _Pool:
    """Interchangeable items, least recently used first."""

    def __init__(self) -> None:
        self.entries: OrderedDict[bytes | None, _Entry] = OrderedDict()
        self.item_bytes: float | None = None


class Cache:
    """Keeps items within a memory budget, and refills those that are out of date.

    Refilling keeps the sparsity pattern and the symbolic factorisation. Every decision rests on
    numbers that all ranks share. Items of one `kind` can take each other's place; `per_iterate`
    says that they depend on a state or a control, and `key` is a hash of their inputs.
    """

    def __init__(self, comm: MPI.Comm, budget: float) -> None:
        self._comm, self.budget = comm, budget
        self._pools: dict[tuple[Hashable, bool], _Pool] = {}
        self._epochs = {False: 0, True: 0}
        self.bytes_kept = 0.0

    def age(self, *, everything: bool) -> None:
        """Let the items that depend on the iterate, or all items, be refilled."""
        self._epochs[True] += 1
        self._epochs[False] += everything

    def find(self, kind: Hashable, per_iterate: bool, key: bytes) -> Any:
        """The item stored under `key`, or None."""
        pool = self._pools.get((kind, per_iterate))
        entry = pool.entries.get(key) if pool else None
        if pool is None or entry is None:
            return None
        entry.epoch = self._epochs[per_iterate]
        pool.entries.move_to_end(key)
        return entry.item

    def claim(
        self, kind: Hashable, per_iterate: bool, create: Callable[[], T], *, budgeted: bool
    ) -> T:
        """An item to fill, which no key finds until `store` is called."""
        pool = self._pools.setdefault((kind, per_iterate), _Pool())
        entries, epoch = pool.entries, self._epochs[per_iterate]
        if None not in entries:
            oldest = next(iter(entries), None)
            if oldest is not None and entries[oldest].epoch < epoch:
                entries[None] = entries.pop(oldest)
            elif oldest is not None and budgeted and not self._reserve(pool):
                # Sweeps come round to the most recent item last.
                entries[None] = entries.popitem()[1]
            else:
                entries[None] = _Entry(create(), epoch)
        item: T = entries[None].item
        return item

    def store(self, kind: Hashable, per_iterate: bool, key: bytes) -> None:
        """Make the claimed item the one for `key`."""
        entries = self._pools[kind, per_iterate].entries
        entries[key] = entries.pop(None)
        entries[key].epoch = self._epochs[per_iterate]

    def _reserve(self, pool: _Pool) -> bool:
        sample = next(iter(pool.entries.values())).item
        if pool.item_bytes is None:
            pool.item_bytes = float(self._comm.allreduce(sample.size_in_bytes(), op=MPI.MAX))
        if self.bytes_kept + pool.item_bytes > self.budget:
            return False
        self.bytes_kept += pool.item_bytes
        return True

    def clear(self) -> None:
        """Destroy every item."""
        for pool in self._pools.values():
            for entry in pool.entries.values():
                entry.item.destroy()
        self._pools.clear()
        self.bytes_kept = 0.0
