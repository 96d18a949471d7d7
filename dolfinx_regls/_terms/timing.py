"""At which times a term samples its quantity."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
import scipy.sparse

from .._errors import InputError
from .._forms.variables import Level, Variable
from .._mpi.collective import Array, Indices
from .._workspace.clock import Clock
from .quantity import Quantity


class Timing(Protocol):
    """A linear map from a quantity at some levels to the samples. All ranks use the same levels."""

    @property
    def reads_start(self) -> bool:
        """Whether t_0 is among them."""

    def count(self, points: int) -> int:
        """How many samples this rank has, given its number of points."""

    def measure(self, weights: Array) -> Array:
        """What each sample counts for, as (samples, 1), given that of each point."""

    def gather(self, read: Callable[[Level], Array]) -> Array:
        """The samples, where `read` gives the quantity at a level."""

    def scatter(self, samples: Array) -> Iterator[tuple[Level, Array]]:
        """The transpose of `gather`, level by level."""


class LevelSum:
    """Every point is a sample at each of some levels.

    These are the times `at`; or all steps, each times its length, if the quantity is `timed`.

    Attributes:
        levels: Those levels, with their factors.
    """

    def __init__(
        self, clock: Clock | None, name: str, *, timed: bool, at: Array | None = None
    ) -> None:
        self.levels: list[tuple[Level, float]] = [(None, 1.0)]
        self._over_all_steps = False
        if at is not None:
            if clock is None:
                raise InputError(f"at= of {name} needs a TransientState.")
            levels = [clock.level_of(time) for time in at]
            if len(set(levels)) < len(levels):
                raise InputError(f"at= of {name} lists a time twice.")
            self.levels = [(level, 1.0) for level in sorted(levels)]
        elif timed and clock is not None:
            self.levels = list(enumerate(map(float, clock.steps), start=1))
            self._over_all_steps = True

    @property
    def factors(self) -> list[float]:
        return [factor for _, factor in self.levels]

    @property
    def reads_start(self) -> bool:
        return self.levels[0][0] == 0

    def count(self, points: int) -> int:
        return len(self.levels) * points

    def duration(self, variable: Variable) -> float | None:
        """The factor of one value of `variable` in the sum.

        For one that has a value in each step it is per unit of time, or None if steps are left out.
        """
        if not variable.timed:
            return sum(self.factors)
        return 1.0 if self._over_all_steps else None

    def measure(self, weights: Array) -> Array:
        return np.outer(self.factors, weights).reshape(-1, 1)

    def gather(self, read: Callable[[Level], Array]) -> Array:
        return np.vstack([read(level) for level, _ in self.levels])

    def scatter(self, samples: Array) -> Iterator[tuple[Level, Array]]:
        for (level, _), part in zip(self.levels, np.split(samples, len(self.levels)), strict=True):
            yield level, part


class DataTimes:
    """Each datum is a sample: the quantity at its point, interpolated linearly to its time.

    Args:
        clock: The problem's, if it has one.
        name: The term's, for messages.
        quantity: What is sampled.
        timed: Whether that depends on time.
        times: The time of every datum on any rank, or None.
        own: The indices of this rank's data.
        points: For each of those, which of the quantity's points it is at.
    """

    def __init__(
        self,
        clock: Clock | None,
        name: str,
        quantity: Quantity,
        *,
        timed: bool,
        times: Array | None,
        own: Indices,
        points: Indices,
    ) -> None:
        self._shape = (len(own), quantity.components)
        self._picks: dict[Level, tuple[Indices, scipy.sparse.csr_array]] = {}
        if times is None and timed:
            raise InputError(f"{name} depends on time, so that it needs times=.")
        by_level = (
            [(None, np.ones(len(own)))] if times is None else _shares(clock, name, times, own)
        )
        for level, shares in by_level:
            rows = np.flatnonzero(shares)
            entries = (shares[rows], (np.arange(len(rows)), points[rows]))
            shape = (len(rows), len(quantity.weights))
            self._picks[level] = rows, scipy.sparse.csr_array(entries, shape=shape)

    @property
    def reads_start(self) -> bool:
        return 0 in self._picks

    def count(self, points: int) -> int:
        return self._shape[0]

    def measure(self, weights: Array) -> Array:
        return np.ones((self._shape[0], 1))

    def gather(self, read: Callable[[Level], Array]) -> Array:
        samples = np.zeros(self._shape)
        for level, (rows, pick) in self._picks.items():
            samples[rows] += pick @ read(level)
        return samples

    def scatter(self, samples: Array) -> Iterator[tuple[Level, Array]]:
        for level, (rows, pick) in self._picks.items():
            yield level, pick.T @ samples[rows]


def _shares(
    clock: Clock | None, name: str, times: Array, own: Indices
) -> Iterator[tuple[Level, Array]]:
    """Each level that a datum on any rank needs, with its share in each of this rank's."""
    if clock is None:
        raise InputError(f"times= of {name} needs a TransientState.")
    grid = clock.times
    if (outside := (times < grid[0] - clock.slack) | (times > grid[-1] + clock.slack)).any():
        raise InputError(
            f"{name} has the time {times[outside][0]:g}, outside the simulated "
            f"{grid[0]:g} to {grid[-1]:g}."
        )
    before = np.clip(np.searchsorted(grid, times) - 1, 0, clock.last - 1)
    share = (times - grid[before]) / (grid[before + 1] - grid[before])
    share[times - grid[before] <= clock.slack] = 0.0
    share[grid[before + 1] - times <= clock.slack] = 1.0
    levels = np.union1d(before[share < 1], before[share > 0] + 1)
    before, share = before[own], share[own]
    for level in levels.tolist():
        yield level, np.where(before == level, 1 - share, np.where(before == level - 1, share, 0))
