"""The measured values that a term compares its quantity with."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .._errors import InputError
from .._mpi.collective import Array, Indices, local_digest


class Data:
    """Turns predictions p into (p - d)/σ. Every rank knows all data, and each counts on one.

    Args:
        comm: The problem's ranks.
        name: The term's, for messages.
        read: Gives d and 1/σ as they are now, as (data, components); 0 where d is missing.
        own: The indices of the data that count on this rank.
    """

    def __init__(
        self, comm: MPI.Comm, name: str, read: Callable[[], tuple[Array, Array]], own: Indices
    ) -> None:
        self._comm, self._name, self._read, self._own = comm, name, read, own
        self.refresh()

    def refresh(self) -> list[Array]:
        """Take up the user's changes, and return this rank's d and 1/σ."""
        values, precision = self._read()
        check_alike(self._comm, self._name, values, precision)
        self._values, self._precision = values[self._own], precision[self._own]
        return [self._values, self._precision]

    def count(self) -> int:
        """How many values are not missing, on all ranks together."""
        return int(np.count_nonzero(self._read()[1]))

    def misfit(self, predicted: Array) -> Array:
        return self.scaled(predicted - self._values)

    def scaled(self, rows: Array) -> Array:
        """The product with the derivative of `misfit`, which is its own transpose."""
        # Where a value is missing, the expression need not be finite.
        return np.where(self._precision > 0, rows, 0.0) * self._precision


def check_alike(comm: MPI.Comm, name: str, *arrays: Array | None) -> None:
    own = local_digest(array for array in arrays if array is not None)
    if len(set(comm.allgather(own))) > 1:
        raise InputError(
            f"The ranks pass different arrays to {name}. All must pass the same; "
            "seed random numbers alike, or broadcast them."
        )
