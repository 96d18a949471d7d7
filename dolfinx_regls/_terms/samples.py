"""The numbers r that a squared term sums over, as a function of the states and controls.

Both kinds of `Samples` have a `level`, a `shape` of (samples, components) on this rank, and the
`measure` w of each sample as a column. `read` gives r, `tangent` its change to first order, and
`adjoint` adds the adjoint of that to the duals.
"""

from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse

from .._mpi.collective import Array
from .._variables.values import Values
from .._variables.variable import Level
from .._workspace.workspace import Snapshot
from .data import Data
from .quantity import Quantity
from .timing import Timing


class LevelSamples:
    """A quantity at all its points at one level, whose measure has the level's `factor`."""

    def __init__(self, quantity: Quantity, level: Level, factor: float, *, marches: bool) -> None:
        self._quantity, self.level, self.factor, self._marches = quantity, level, factor, marches

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._quantity.weights), self._quantity.components

    @property
    def measure(self) -> Array:
        return self.factor * self._quantity.weights[:, None]

    def read(self, snapshot: Snapshot) -> Array:
        return self._quantity.read(snapshot, self.level)

    def tangent(self, snapshot: Snapshot, change: Values) -> Array:
        if self._marches:
            change.reach(self.level)
        return self._quantity.tangent(snapshot, self.level, change)

    def adjoint(self, snapshot: Snapshot, rows: Array, duals: Values) -> None:
        self._quantity.adjoint(snapshot, self.level, rows, duals)


class Readings:
    """A quantity at some times, or its integral over time, compared with data if there are any.

    Values may hold the readings as entries of their own, in `Values.readings`. The methods then
    use those entries in place of the states. A sweep over time steps fills them as it passes each
    level. A steady term has such entries only in a survey, which never forms the change of the
    states. They are then the sums of `Data.summation`: their whole change, or this rank's share of
    their duals.

    Attributes:
        levels: The levels that are read.
    """

    level = None

    def __init__(self, quantity: Quantity, timing: Timing, data: Data | None = None) -> None:
        self.quantity, self.timing, self.data, self.levels = quantity, timing, data, timing.sampled
        self._marches = any(variable.marches for variable in quantity.variables)
        self.measure = quantity.weights[:, None] if data is None else np.ones((data.shape[0], 1))
        self.shape = self.zeros().shape if data is None else data.shape

    def zeros(self) -> Array:
        """Return room for the readings."""
        count = self.timing.count(len(self.quantity.weights))
        return np.zeros((count, self.quantity.components))

    @cached_property
    def summation(self) -> scipy.sparse.csr_array:
        """The matrix from this rank's numbers of a steady quantity to its share of the sums."""
        assert self.data is not None
        count, picked = len(self.quantity.weights) * self.quantity.components, self.zeros()
        self.timing.gather(None, np.arange(count, dtype=float).reshape(-1, picked.shape[1]), picked)
        layout = (np.ones(picked.size), picked.ravel().astype(int), np.arange(picked.size + 1))
        return self.data.summation() @ scipy.sparse.csr_array(layout, shape=(picked.size, count))

    def _has_sums(self, values: Values) -> bool:
        return None in self.levels and self in values.readings

    def gather(self, snapshot: Snapshot, change: Values | None, into: Array, level: Level) -> None:
        """Add the share of one level to the readings, or to their tangent along `change`."""
        if change is None:
            reading = self.quantity.read(snapshot, level)
        else:
            if self._marches:
                change.reach(level)
            reading = self.quantity.tangent(snapshot, level, change)
        self.timing.gather(level, reading, into)

    def gathered(self, snapshot: Snapshot, change: Values | None = None) -> Array:
        """Return the readings before they are compared with data, or their tangent. Read only."""
        readings = (snapshot.values if change is None else change).readings.get(self)
        if readings is None:
            readings = self.zeros()
            for level in self.levels:
                self.gather(snapshot, change, readings, level)
        return readings

    def read(self, snapshot: Snapshot) -> Array:
        readings = self.gathered(snapshot)
        if self.data is None:
            return readings
        if self.data.given.combine is not None:
            # The readings can be many times the data, and would stay with every iterate.
            snapshot.values.readings.pop(self, None)
        return self.data.misfit(readings, snapshot.values)

    def tangent(self, snapshot: Snapshot, change: Values) -> Array:
        if self.data is not None and self._has_sums(change):
            return self.data.tangent_of_sums(change.readings[self], snapshot.values)
        rows = self.gathered(snapshot, change)
        return rows if self.data is None else self.data.tangent(rows, snapshot.values)

    def adjoint(self, snapshot: Snapshot, rows: Array, duals: Values) -> None:
        if self.data is not None and self._has_sums(duals):
            self.data.add_adjoint_of_sums(rows, snapshot.values, duals.readings[self])
            return
        scaled = rows if self.data is None else self.data.adjoint(rows, snapshot.values)
        if self in duals.readings:
            duals.readings[self] += scaled
            return

        def add(level: Level) -> None:
            self.quantity.adjoint(snapshot, level, self.timing.scatter(level, scaled), duals)

        duals.add_at(self.levels, add)


Samples: TypeAlias = LevelSamples | Readings
"""The samples of one summand."""
