"""Finds out what `on_step` does to the data, and refuses what no sweep could repeat."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._forms.variables import Variable, entries, label, restoring
from .._mpi.collective import Array, Mask, total, warn
from .clock import Clock

_SAME = 1e-7
"""Data that come from an iterative solve repeat only to about this."""
_ADVICE = "on_step must set the data from its argument alone, since steps are visited in any order"
_NOT_DIFFERENTIATED = (
    "What on_step reads from a state or a control is not differentiated. Put that dependence "
    "into F or an Interpolation, and give the Function for an older time level as older="
)


@dataclass(frozen=True, eq=False)
class Datum:
    """Something that `on_step` may set.

    Attributes:
        name: For messages.
        read: Gives this rank's share of it.
        storage: The arrays behind it.
    """

    name: str
    read: Callable[[], Array]
    storage: Sequence[Array]


class Rehearsal:
    """Visits all steps, forwards and then backwards with other states and controls.

    It leaves the data and the variables as it found them.

    Attributes:
        marks: What it saw of the data in each step.
        moving: Which of the data differ between the steps.
        written: Which are other in some step than they were found.
    """

    def __init__(self, clock: Clock, data: Sequence[Datum], variables: Sequence[Variable]) -> None:
        self._clock, self._data, self._variables = clock, data, variables
        self._comm = variables[0].comm
        self._weights = np.cos(np.arange(max((d.read().size for d in data), default=0)) ** 1.5)
        found = self._marks()
        with self._keeping():
            self._expected = {level: self._visit(level) for level in range(1, clock.last + 1)}
            self._check_repeats()
        self.marks = marks = np.array(list(self._expected.values()))
        self.moving: Mask = (marks != marks[0]).any(axis=(0, 2))
        self.written: Mask = (marks != found).any(axis=(0, 2))

    def at_start(self) -> tuple[Mask, Mask]:
        """Which data are other at t_0 than at t_1, and which do not even repeat at t_0.

        None are if `on_step` fails at t_0, which it need not expect.
        """
        with self._keeping(), _quietly():
            try:
                first, _, again = (self._visit(level) for level in (0, self._clock.last, 0))
            except Exception:
                first = again = self._expected[1]
        return _differ(again, self._expected[1]), _differ(first, again)

    def verify(self, level: int) -> None:
        """Raise unless the data are those that the rehearsal saw at this level."""
        if level in self._expected and (odd := self._odd_one(self._marks(), level)):
            raise InputError(
                f"The values of {odd} differ from one visit to the next, at t = "
                f"{self._clock.times[level]:g}. {_ADVICE}. {_NOT_DIFFERENTIATED}."
            )

    def saw(self, marks: Array) -> bool:
        """Whether the data of all steps are those of an earlier rehearsal, with these `marks`."""
        return not any(_differ(*pair).any() for pair in zip(self.marks, marks, strict=True))

    def _marks(self) -> Array:
        """A projection and the square of each datum, which can be compared with a tolerance."""
        marks = np.zeros((len(self._data), 2))
        with np.errstate(all="ignore"):
            for row, datum in zip(marks, self._data, strict=True):
                values = datum.read()
                row[:] = (values * self._weights[: values.size]).sum(), (values * values).sum()
        return np.nan_to_num(total(self._comm, marks), nan=1e300, posinf=1e300, neginf=1e300)

    def _visit(self, level: int) -> Array:
        self._clock.set(level)
        return self._marks()

    def _odd_one(self, marks: Array, level: int) -> str | None:
        odd = np.flatnonzero(_differ(marks, self._expected[level]))
        return self._data[odd[0]].name if odd.size else None

    def _backwards(self, visit: Callable[[int], Array]) -> str | None:
        """The first datum that does not repeat."""
        levels = reversed(self._expected)
        return next(filter(None, (self._odd_one(visit(n), n) for n in levels)), None)

    def _check_repeats(self) -> None:
        variables = self._variables
        strange = {var: _strange(entries(var.holder), n) for n, var in enumerate(variables)}
        written = np.zeros(len(variables))

        def visit(level: int) -> Array:
            for variable, values in strange.items():
                entries(variable.holder)[:] = values
            marks = self._visit(level)
            for index, variable in enumerate(variables):
                # Copies between y and y_prev, as in a time loop, do what each step does anyway.
                twins = [strange[other] for other in variables if other.source is variable.source]
                found = entries(variable.holder)[: variable.size]
                written[index] += not any(np.array_equal(found, t[: found.size]) for t in twins)
            return marks

        with self._keeping(), _quietly():
            try:
                odd, failed = self._backwards(visit), False
            except Exception:  # an assertion on the states, say
                odd, failed = None, True
        for variable, count in zip(variables, total(self._comm, written), strict=True):
            if count:
                _object_to_writing(variable)
        if (odd or failed) and (unordered := self._backwards(self._visit)):
            raise InputError(
                f"The values of {unordered} differ from one visit to the next. {_ADVICE}: give "
                "every `if` an `else`, and add to no earlier value."
            )
        if odd:
            raise InputError(
                f"on_step sets {odd} from a state or a control. {_NOT_DIFFERENTIATED}."
            )

    def _keeping(self) -> AbstractContextManager[None]:
        arrays = [array for datum in self._data for array in datum.storage]
        arrays += [entries(variable.holder) for variable in self._variables]
        return restoring([*arrays, *self._clock.nodes])


def _differ(marks: Array, others: Array) -> Mask:
    norms = np.sqrt(np.maximum(marks[:, 1], others[:, 1]))
    gaps = np.abs(marks[:, 0] - others[:, 0]) + np.abs(np.sqrt(marks[:, 1]) - np.sqrt(others[:, 1]))
    differ: Mask = gaps > _SAME * norms
    return differ


def _strange(values: Array, phase: int) -> Array:
    """Values of both signs, so large that even a faint dependence on them shows."""
    size = np.abs(np.nan_to_num(values)).max(initial=1.0)
    return 1e6 * min(size, 1e100) * np.cos(phase + 2.0 * np.arange(values.size))


def _object_to_writing(variable: Variable) -> None:
    fact = f"on_step writes to the {label(variable.holder)}"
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
