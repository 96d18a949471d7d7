"""At which times a term samples its quantity."""

from typing import TypeAlias

import numpy as np

from .._errors import InputError, shown
from .._mpi.collective import Array, Indices
from .._variables.variable import Level, Variable
from .._workspace.clock import Clock


class LevelSum:
    """A sum over levels, each with a factor.

    The levels are the times `at`; or all steps, each times its length, if the quantity is `timed`.

    Attributes:
        sampled: The factor of each level, in rising order.
    """

    def __init__(
        self, clock: Clock | None, name: str, *, timed: bool, at: Array | None = None
    ) -> None:
        self.sampled: dict[Level, float] = {None: 1.0}
        self._over_all_steps = False
        if at is not None:
            if clock is None:
                raise InputError(f"at= of {name} needs a TransientState.")
            levels = [clock.level_of(time) for time in at]
            if len(set(levels)) < len(levels):
                raise InputError(f"at= of {name} lists a time twice.")
            self.sampled = dict.fromkeys(sorted(levels), 1.0)
        elif timed and clock is not None:
            self.sampled = dict(enumerate(map(float, clock.steps), start=1))
            self._over_all_steps = True

    @property
    def factors(self) -> Array:
        return np.array(list(self.sampled.values()))

    def duration(self, variable: Variable) -> float | None:
        """Return the factor of one value of `variable` in the sum.

        If the variable has a value in each step, the factor is per unit of time, or None if steps
        are left out.
        """
        if not variable.timed:
            return sum(self.sampled.values())
        return 1.0 if self._over_all_steps else None


class TimeIntegral:
    """Every point is one sample: the sum over the steps, each times its length."""

    def __init__(self, clock: Clock) -> None:
        self.sampled: dict[Level, float] = dict(enumerate(map(float, clock.steps), start=1))

    def count(self, points: int) -> int:
        return points

    def gather(self, level: Level, reading: Array, samples: Array) -> None:
        samples += self.sampled[level] * reading

    def scatter(self, level: Level, samples: Array) -> Array:
        return self.sampled[level] * samples


class DataTimes:
    """Each datum is a sample: the quantity at its point, interpolated linearly to its time.

    Args:
        clock: The problem's clock, if it has one.
        name: The term's name, for messages.
        times: The time of every datum on any rank, or None.
        points: For each datum, which of this rank's points it is at; -1 on another rank.
        size: How many points this rank has.
    """

    def __init__(
        self, clock: Clock | None, name: str, times: Array | None, points: Indices, size: int
    ) -> None:
        own = np.flatnonzero(points >= 0)
        self._count, self._size = len(own), size
        self.sampled: dict[Level, slice] = {None: slice(None)}
        self._rows, self._shares = np.arange(len(own)), np.ones((len(own), 1))
        if times is not None:
            before, share = between_levels(clock, name, times)
            needed = np.union1d(before[share < 1], before[share > 0] + 1)
            levels = np.concatenate([before[own], before[own] + 1])
            shares = np.concatenate([1 - share[own], share[own]])
            order = np.flatnonzero(shares)
            order = order[levels[order].argsort(kind="stable")]
            self._rows, self._shares = np.tile(self._rows, 2)[order], shares[order, None]
            ends = levels[order].searchsorted(needed, side="right").tolist()
            self.sampled = dict(zip(needed.tolist(), map(slice, [0, *ends], ends), strict=False))
        self._points = points[own[self._rows]]
        self._has_repeats = len(np.unique(self._points)) < len(self._points)

    def count(self, points: int) -> int:
        return self._count

    def gather(self, level: Level, reading: Array, samples: Array) -> None:
        part = self.sampled[level]
        samples[self._rows[part]] += self._shares[part] * reading[self._points[part]]

    def scatter(self, level: Level, samples: Array) -> Array:
        part, reading = self.sampled[level], np.zeros((self._size, samples.shape[1]))
        shares = self._shares[part] * samples[self._rows[part]]
        if self._has_repeats:
            np.add.at(reading, self._points[part], shares)
        else:  # which is far quicker for many components
            reading[self._points[part]] = shares
        return reading


Timing: TypeAlias = TimeIntegral | DataTimes
"""A linear map from a quantity at the rising levels `sampled` to readings, alike on all ranks.

`count` gives the number of this rank's readings, `gather` adds the share of one level to them, and
`scatter` is its adjoint.
"""


def between_levels(clock: Clock | None, name: str, times: Array) -> tuple[Indices, Array]:
    """Return the level before each time, and the share of the next one."""
    if clock is None:
        raise InputError(f"times= of {name} needs a TransientState.")
    grid = clock.times
    outside = (times < grid[0] - clock.slack) | (times > grid[-1] + clock.slack)
    if outside.any():
        raise InputError(
            f"{name} has the time {shown(times[outside][0])}, outside the simulated "
            f"{shown(grid[0])} to {shown(grid[-1])}."
        )
    before = np.clip(np.searchsorted(grid, times) - 1, 0, clock.last - 1)
    share = (times - grid[before]) / (grid[before + 1] - grid[before])
    share[times - grid[before] <= clock.slack] = 0.0
    share[grid[before + 1] - times <= clock.slack] = 1.0
    return before, share
