"""Finds out what `on_step` does to the data, and refuses what no sweep could repeat."""

import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._errors import InputError, shown
from .._mpi.collective import Array, Indices, Mask, total, warn
from .._variables.coefficients import entries, restoring
from .._variables.variable import Variable
from .clock import Clock, Invariant

_SAME = 1e-7
"""Data that differ by this share are the same, since those from an iterative solve repeat only to
about this. Data that repeat bit for bit are also compared without any tolerance."""
_FAR = (1e6, 1e3, 1.0)
"""The sizes of test values, over the variable's own. The first lifts even a faint dependence above
`_SAME`, and the milder ones are for an `on_step` that fails at such values."""
_NEAR = 1e-3
"""A relative change that stays within the range in which `on_step` clips or branches. The value is
about halfway, in digits, between 1 and `_SAME`, below which a change would pass for noise."""
_FOR_NAN, _LARGEST = 1e300, 1e100
"""The first stands for NaN in a comparison, and is near the largest double. The second limits a
variable's size, so that the squares of its test values stay finite."""
_ADVICE = "on_step must set the data from its argument alone, since steps are visited in any order"
_NOT_DIFFERENTIATED = (
    "What on_step reads from a state or a control is not differentiated. A quantity that builds on "
    "its own last value, as a plastic strain does, must be the unknown of a second TransientState. "
    "Give the Function for an older time level as older=. Write any other dependence into F, or "
    "into an Interpolation, which may be a boundary value but has no memory"
)
_TestValues = Callable[[Variable, Array, Array], Array]
"""Makes test values from a variable's values, and from as many numbers between -1 and 1."""


@dataclass(frozen=True, eq=False)
class Datum:
    """Something that `on_step` may set.

    Attributes:
        name: For messages.
        read: Gives this rank's share of it.
        storage: The arrays behind it.
        parts: For each entry that is read, which of `count` parts it is in. Each has its own unit.
    """

    name: str
    read: Callable[[], Array]
    storage: Sequence[Array]
    parts: Indices | None = None
    count: int = 1


class DryRun:
    """Visits all steps, forwards and then backwards with other states and controls.

    The forward pass also checks the `invariants`. The data and the variables are left as they were.

    Attributes:
        marks: A few numbers for each datum in each step, which stand for its values.
        moving: Which of the data differ between the steps.
        written: Which of the data differ in some step from the values that they had before.
    """

    def __init__(
        self,
        clock: Clock,
        data: Sequence[Datum],
        variables: Sequence[Variable],
        invariants: Sequence[Invariant] = (),
    ) -> None:
        self._clock, self._data, self._variables = clock, data, variables
        self._comm = variables[0].comm
        # Irregular weights, so that no pattern in the data cancels in the projection.
        self._weights = np.cos(np.arange(max((d.read().size for d in data), default=0)) ** 1.5)
        self._starts = np.cumsum([0, *(datum.count for datum in data)])
        self._noisy = np.zeros(self._starts[-1], dtype=bool)
        found = self._marks()
        with self._keeping():
            self._expected = {level: self._marks() for level in clock.each_step(invariants)}
            self.marks = marks = np.array(list(self._expected.values()))
            self._check_repeats()
        self.moving = self._unequal(marks, marks[0])
        self.written = self._unequal(marks, found)

    def at_start(self) -> tuple[Mask, Mask]:
        """Which data differ between t_0 and t_1, and which differ between two visits to t_0.

        Both masks are false if `on_step` fails at t_0, since it need not expect that time.
        """
        with self._keeping(), _quietly():
            try:
                first, _, again = (self._visit(level) for level in (0, self._clock.last, 0))
            except Exception:
                first = again = self._expected[1]
        return self._differ(again, self._expected[1]), self._differ(first, again)

    def verify(self, level: int) -> None:
        """Raise unless the data are those that the dry run saw at this level."""
        if level not in self._expected:
            return
        odd = self._differ(self._marks(), self._expected[level])
        if odd.any():
            raise InputError(
                f"The values of {self._name(odd)} differ from one visit to the next, at t = "
                f"{shown(self._clock.times[level])}. {_ADVICE}. {_NOT_DIFFERENTIATED}."
            )

    def saw(self, marks: Array) -> bool:
        """Whether the data of all steps are those of an earlier dry run, with these `marks`."""
        return marks.shape == self.marks.shape and not self._differ(self.marks, marks).any()

    def _marks(self) -> Array:
        """A projection and the norm of each part of each datum, and a checksum of the datum."""
        marks = np.zeros((self._starts[-1], 3))
        with np.errstate(all="ignore"):
            for start, datum in zip(self._starts, self._data, strict=False):
                values = datum.read() + 0.0  # which makes -0.0 a 0.0
                marks[start, 2] = zlib.crc32(values.data)
                for column, factor in enumerate((self._weights[: values.size], values)):
                    marks[start : start + datum.count, column] = (
                        (values * factor).sum()
                        if datum.parts is None
                        else np.bincount(datum.parts, values * factor, datum.count)
                    )
        marks = total(self._comm, marks)
        marks[~np.isfinite(marks)] = _FOR_NAN
        marks[:, 1] = np.sqrt(marks[:, 1])
        return marks

    def _visit(self, level: int) -> Array:
        self._clock.set(level)
        return self._marks()

    def _differ(self, marks: Array, others: Array) -> Mask:
        """The data in which some part differs by more than noise, in any of the steps given."""
        gaps = np.abs(marks - others)[..., :2].sum(axis=-1)
        norms = np.maximum(marks, others)[..., 1]
        whole = np.maximum.reduceat(norms, self._starts[:-1], axis=-1)
        norms = np.where(self._noisy, whole.repeat(np.diff(self._starts), axis=-1), norms)
        return self._by_datum(gaps > _SAME * norms)

    def _unequal(self, marks: Array, others: Array) -> Mask:
        """The data that differ in any bit."""
        return self._by_datum((marks != others).any(axis=-1))

    def _by_datum(self, parts: Mask) -> Mask:
        found: Mask = np.logical_or.reduceat(np.atleast_2d(parts).any(axis=0), self._starts[:-1])
        return found

    def _name(self, marked: Mask) -> str:
        return self._data[int(marked.argmax())].name

    def _check_repeats(self) -> None:
        """Raise if the data depend on the order of the steps, or on a state or a control."""
        far, _ = self._backwards([partial(_far, size) for size in _FAR])
        near, error = self._backwards(
            [partial(_near, way, every) for every in (True, False) for way in (0, 1, -1)]
        )
        tested, expected = np.concatenate([far, near]), np.concatenate([self.marks] * 2)
        changed = self._unequal(tested, expected)
        if changed.any():
            pairs = [(self._visit(level), self._visit(level)) for level in reversed(self._expected)]
            again, twice = np.array(pairs)[::-1].swapaxes(0, 1)
            # An iteration from its last answer leaves noise of the whole datum's size in a part
            # that is zero. Such noise has values that the first pass did not have, unlike a stale
            # value, and it repeats on a second visit, unlike a sum that grows.
            for part, (new, old) in enumerate(zip(again.T[0], self.marks.T[0], strict=True)):
                settled = np.array_equal(new, twice[:, part, 0])
                self._noisy[part] = settled and not np.isin(new, old).all()
            unordered = self._differ(again, self.marks)
            if unordered.any():
                raise InputError(
                    f"The values of {self._name(unordered)} differ from one visit to the next. "
                    f"{_ADVICE}: give every `if` an `else`, and add to no earlier value. A "
                    "quantity with a memory must be the unknown of a second TransientState."
                )
            # What repeats bit for bit needs no tolerance, in whatever units its entries are.
            odd = self._differ(tested, expected) | (changed & ~self._unequal(again, self.marks))
            if odd.any():
                raise InputError(
                    f"on_step sets {self._name(odd)} from a state or a control. "
                    f"{_NOT_DIFFERENTIATED}."
                )
        if error is not None:
            warn(
                f"on_step raises {error!r} as soon as the controls and steady states change a "
                f"little, so that it seems to read them. {_NOT_DIFFERENTIATED}."
            )

    def _backwards(self, choices: list[_TestValues]) -> tuple[Array, Exception | None]:
        """The marks of all steps, with the first of these test values that `on_step` accepts.

        If it raises with each of them, its last exception is returned too.
        """
        marks, level, error = self.marks.copy(), self._clock.last, None
        found = {
            variable: np.nan_to_num(entries(variable.coefficient)) for variable in self._variables
        }
        written = np.zeros(len(found))
        with self._keeping(), _quietly():
            for choice in choices:
                given = {
                    variable: choice(variable, values, np.cos(n + 2.0 * np.arange(values.size)))
                    for n, (variable, values) in enumerate(found.items())
                }
                try:
                    while level:
                        for variable, values in given.items():
                            entries(variable.coefficient)[:] = values
                        marks[level - 1] = self._visit(level)
                        written += [_is_overwritten(variable, given) for variable in given]
                        level -= 1
                    break
                except Exception as raised:  # an overflow, or an assertion on the states
                    error = raised
        for variable, count in zip(found, total(self._comm, written), strict=True):
            if count:
                _object_to_writing(variable)
        return marks, error if level else None

    def _keeping(self) -> AbstractContextManager[None]:
        arrays = [array for datum in self._data for array in datum.storage]
        arrays += [entries(variable.coefficient) for variable in self._variables]
        return restoring([*arrays, *self._clock.nodes])


def _far(size: float, _: Variable, values: Array, waves: Array) -> Array:
    """Values of both signs, far from those that the variable has."""
    return size * min(np.abs(values).max(initial=1.0), _LARGEST) * waves


def _near(way: int, every: bool, variable: Variable, values: Array, waves: Array) -> Array:
    """Values that are each changed a little. Unless `every` is set, transient states are not.

    With `way` 0 they move against those of `_far`, with 1 into [0, 1], and with -1 the other way.
    """
    if variable.marches and not every:
        return values
    signs = way * np.where(values > 0, -1.0, 1.0) if way else -np.sign(waves)
    sizes = np.where(values, np.abs(values), min(np.abs(values).max(initial=0.0), 1) or 1)
    moved: Array = values + _NEAR * sizes * signs * (1 + np.abs(waves))
    return moved


def _is_overwritten(variable: Variable, given: dict[Variable, Array]) -> bool:
    """Whether `on_step` has replaced the `given` test values of a variable.

    Copies between y and y_prev, as in a time loop, do not count, since each step does that anyway.
    """
    found = entries(variable.coefficient)[: variable.size]
    twins = (values for other, values in given.items() if other.source is variable.source)
    return not any(np.array_equal(found, values[: found.size]) for values in twins)


def _object_to_writing(variable: Variable) -> None:
    fact = f"on_step writes to the {variable.label}"
    if variable.first is None or variable.first > 0:
        raise InputError(
            f"{fact}, which is a control or a steady state. Give a per-step control its values "
            "with set_series."
        )
    advice = "A dose, a reset or a limit must be a term of F."
    if variable.source is not variable:
        raise InputError(f"{fact}, which is a y_prev or older, and gets its step instead. {advice}")
    warn(f"{fact}, which is a transient state; that has no effect. {advice}")


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield
