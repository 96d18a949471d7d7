"""The values of all variables at all time levels, and changes that are formed from them."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._mpi.collective import Array, Scalar
from .variable import Level, Variable


class Values:
    """The owned entries of every variable at every level.

    The same layout serves for a `change` of them, and for `duals`: the derivatives of one number
    by each entry. Subclasses hold only some levels of what marches; all their methods but `at`
    are collective.

    Attributes:
        gathered: What terms and equations keep during the sweep that these values are for.
        in_memory: Whether all levels are held at once.
        recomputed: Whether levels are dropped, and solved again when they are reached.
        readings: What some terms read of the variables, where it is held apart; see `Readings`.
    """

    in_memory, recomputed = True, False

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.arrays = {
            variable: np.zeros((variable.depth, variable.size), dtype=Scalar)
            for variable in variables
            if variable.source is variable
        }
        self.readings: dict[Hashable, Array] = {}
        self.gathered: dict[Hashable, Any] = {}

    def at(self, variable: Variable, level: Level) -> Array:
        """A view that may be written to."""
        view: Array = self.arrays[variable.shows or variable][variable.row(level)]
        return view

    def reach(self, level: Level) -> None:
        """Make `at` work for this level. That may solve steps, and overwrite what is loaded."""

    def fill(self, level: int, advance: "Advance") -> None:
        """Have `advance` compute the next level."""
        advance(self, level)

    def recompute_by(self, advance: "Advance") -> None:
        """Say how to compute a level again, if it has been dropped."""

    def add_at(self, levels: Collection[Level], add: Callable[[Level], None]) -> None:
        """Have `add` add to these duals at each level, before an adjoint sweep uses it."""
        for level in levels:
            add(level)

    def release(self) -> None:
        """Give back any file at once. The values are of no use afterwards."""


Advance: TypeAlias = Callable[[Values, int], None]
"""Computes one level of the values from those before it."""


class _Derived(Values):
    """Values that `entries` computes from the `sources`. They cannot be written to."""

    def __init__(self, entries: Callable[[Variable, Level], Array], *sources: Values) -> None:
        super().__init__(())
        self._entries, self._sources = entries, sources

    def reach(self, level: Level) -> None:
        for source in self._sources:
            source.reach(level)

    def at(self, variable: Variable, level: Level) -> Array:
        return self._entries(variable, level)


def difference(start: Values, end: Values) -> Values:
    """Return `end` minus `start`."""
    return _Derived(lambda x, level: end.at(x, level) - start.at(x, level), start, end)


def absolute_values(values: Values) -> Values:
    return _Derived(lambda x, level: np.abs(values.at(x, level)), values)


def random_errors(values: Values, sizes: Mapping[Variable, float]) -> Values:
    """Return errors of these relative sizes, which are the same on each visit."""

    def entries(x: Variable, level: Level) -> Array:
        noise = np.random.default_rng([x.row(level), x.comm.rank]).standard_normal(x.size)
        return sizes[x.source] * values.at(x, level) * noise

    return _Derived(entries, values)
