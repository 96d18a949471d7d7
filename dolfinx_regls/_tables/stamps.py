"""Converts dates and clock times into seconds since the first row."""

import re
from array import array
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._mpi.collective import Array, Indices
from .._switches import fast_paths
from .headings import DATE_FORMAT, normal
from .numerals import is_missing
from .text import shown

COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])(?:[T _]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(Z?))?"
)
_CLOCK = re.compile(
    r"(\d{1,6}):([0-5]?\d)(?::([0-5]?\d|60))?(?:[.,](\d+)|:(\d{3}))?\s*(?:([ap])\.? ?m\b\.?)?\s*"
    r"([a-z]{1,5})?\s*(?:([+-])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
_PARTS = re.compile(r"(?:(\d+)(?:st|nd|rd|th)?|([^\W\d_年月日]+))")
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
_ORDERS = ("dmy", "mdy", "ymd")
_SECOND = 10**9  # Whole nanoseconds keep 0.1 s exact.
DAY = 86400  # Seconds.
_YEAR = 360  # Days. Dates a year apart differ by 365 or 366, so any slightly smaller number works.
# A clock beside a date may pass 24:00, as 23:00-05:00 does in UTC, but never by a whole day.
_LATEST_CLOCK = 2 * DAY * _SECOND
_PIVOT_YEAR = 69  # Years of two digits run from 1969 to 2068, as in Python's strptime.
_YEAR_FIRST = "If the year comes first, add (y/m/d) to the column's name, and leave dayfirst out."
_MISSING = -1
_ALIGNED = re.compile(r"(\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?) ?(?:Z|[+-]\d\d:?\d\d)?")
_PLACE_VALUES = np.array(
    [seconds * _SECOND for seconds in (36000, 3600, 600, 60, 10, 1)]
    + [10**k for k in range(9)][::-1]
)


class _TimeOfDay(NamedTuple):
    nanoseconds: int
    zone: str  # Empty for local time, and "UTC" if the offset is known and has been taken off.


class Stamps:
    """Collects a column of dates and times. All rows together decide which number is the day.

    Args:
        label: Of the column, for messages.
        heading: Its name and unit, which may state the order of day, month and year.
        minutes_first: Whether 10:30 is ten and a half minutes.

    Attributes:
        doubt: What the user must be told about the result of `seconds`.
    """

    def __init__(self, label: str, heading: str, *, minutes_first: bool = False) -> None:
        stated = DATE_FORMAT.search(heading.lower())
        self._order = "".join(stated.groups()) if stated else ""
        self.doubt: str | None = None
        self._label, self._minutes_first = label, minutes_first
        self._date_of, self._clock_of = array("i"), array("q")
        self._dates: dict[str, int] = {}
        self._first_cells: list[tuple[int, str]] = []  # For each date.
        self._zones: dict[str, tuple[int, str]] = {}
        self._fault: str | None = None

    def extend(self, cells: list[str], lines: Sequence[int]) -> None:
        """Take more rows. A fault waits for `seconds`, since the column may not be needed."""
        if fast_paths.quick_tables and self._extend_aligned(cells, lines):
            return
        parse = _cached_clock if fast_paths.quick_tables else _clock
        for line, cell in zip(lines, cells, strict=True):
            day, clock = _parts(cell)
            time = parse(clock, self._minutes_first and not day) if clock else _TimeOfDay(0, "")
            if time is None or (day and time.nanoseconds > _LATEST_CLOCK):
                self._fault = self._fault or self._unreadable(line, cell)
            if time is None or (not clock and is_missing(cell)):
                self._date_of.append(_MISSING)
                self._clock_of.append(0)
                continue
            self._zones.setdefault(time.zone, (line, cell))
            self._date_of.append(self._index_of(day, line, cell))
            self._clock_of.append(time.nanoseconds)

    def _extend_aligned(self, cells: list[str], lines: Sequence[int]) -> bool:
        """A fast path for cells that differ in their digits only, and have a 24-hour clock."""
        day, clock = _parts(cells[0])
        found, text = _ALIGNED.fullmatch(clock), "\n".join(cells) + "\n"
        first, width = _clock(clock, False), len(cells[0]) + 1
        if not (day and found and first and text.isascii() and cells[0].endswith(clock)):
            return False
        if len(text) != len(cells) * width:
            return False
        signs = np.frombuffer(text.encode(), np.uint8).reshape(len(cells), width)
        start = width - 1 - len(clock)
        digits = signs - np.uint8(ord("0"))
        free = (digits[0] < 10) & (np.arange(width) < start + found.end(1))
        if (digits[:, free] > 9).any() or (signs[:, ~free] != signs[0, ~free]).any():
            return False
        places = digits[:, start:][:, free[start:]].astype(np.int64)
        if (places[:, 2:5:2] > 5).any() or (places[:, 0] > 2).any():
            return False
        nanoseconds = places @ _PLACE_VALUES[: places.shape[1]]
        nanoseconds += first.nanoseconds - nanoseconds[0]
        if nanoseconds.max() > _LATEST_CLOCK:
            return False
        changes = (signs[1:, :start] != signs[:-1, :start]).any(axis=1)
        rows = [0, *(1 + np.flatnonzero(changes)).tolist()]
        dates = [self._index_of(_parts(cells[row])[0], lines[row], cells[row]) for row in rows]
        self._zones.setdefault(first.zone, (lines[0], cells[0]))
        self._date_of.frombytes(
            np.repeat(np.array(dates, np.intc), np.diff([*rows, len(cells)])).tobytes()
        )
        self._clock_of.frombytes(nanoseconds.tobytes())
        return True

    def _index_of(self, day: str, line: int, cell: str) -> int:
        if day not in self._dates:
            self._dates[day] = len(self._dates)
            self._first_cells.append((line, cell))
        return self._dates[day]

    @property
    def dated(self) -> bool:
        return "" not in self._dates

    def seconds(self, dayfirst: bool | None) -> Array:
        """The time of each row since the first one that has a time, with NaN for missing ones."""
        if self._fault:
            raise InputError(self._fault)
        if len(self._zones) > 1:
            (first, one), (second, other) = list(self._zones.values())[:2]
            raise InputError(
                f"Line {first} has {shown(one)} and line {second} has {shown(other)}, in time "
                "zones that cannot be compared. Give all times an offset such as +01:00, or none."
            )
        date_of, clock_of = np.asarray(self._date_of), np.asarray(self._clock_of)
        present = date_of != _MISSING
        if not present.any():
            return np.full(len(present), np.nan)
        # These sums are exact for 104 days, and with whole seconds for 146 years.
        times = (self._days(dayfirst) * float(DAY * _SECOND))[date_of]
        times += clock_of - clock_of[present.argmax()]
        times /= _SECOND
        times[~present] = np.nan
        return times

    def _days(self, dayfirst: bool | None) -> Indices:
        """For each date, the days since the first."""
        if list(self._dates) == [""]:
            return np.zeros(1, np.int64)
        readings: dict[str, list[int]] = {order: [] for order in _ORDERS}
        for text, (line, cell) in zip(self._dates, self._first_cells, strict=True):
            days = _ordinals(text, dayfirst)
            readings = {order: r for order, r in readings.items() if order in days}
            if not days and _ordinals(text, not dayfirst) and dayfirst is not None:
                raise InputError(f"Line {line}: {shown(cell)} is no date with {dayfirst=}.")
            if not days:
                raise InputError(self._unreadable(line, cell))
            if not readings:
                raise InputError(
                    f"Line {line}: {shown(cell)} has its day and month in another order than the "
                    "rows above. Write all dates in one way, such as 2025-03-01."
                )
            for order, reading in readings.items():
                reading.append(days[order])
        offsets = {order: np.array(r) - r[0] for order, r in readings.items()}
        # A day that is taken for a year of two digits makes each midnight last a year.
        leaps = {order for order, r in offsets.items() if _leaps(r)}
        if "ymd" in leaps and offsets.keys() - leaps:
            del offsets["ymd"]
        if self._order in offsets and (dayfirst is None or dayfirst == (self._order == "dmy")):
            return offsets[self._order]
        if dayfirst is False and "mdy" in offsets:
            offsets.pop("ymd", None)
        first, *rivals = offsets.values()
        for rival in rivals:
            if (rival != first).any():
                line, cell = self._first_cells[(rival != first).argmax()]
                raise InputError(
                    f"Line {line}: the date {shown(cell)} is ambiguous. Pass dayfirst=True if the "
                    "day comes before the month or dayfirst=False if it comes after, or write "
                    f"the dates as 2025-03-01. {_YEAR_FIRST}"
                )
        if _leaps(first):
            other = [_ordinals(text, False).get("ymd", 0) for text in self._dates]
            if all(other) and not _leaps(np.array(other)):
                line, cell = self._first_cells[1 + (abs(np.diff(first)) > _YEAR).argmax()]
                self.doubt = (
                    f"Line {line}: {shown(cell)} is read with the year last, and so lies a year or "
                    f"more from the date before it. {_YEAR_FIRST}"
                )
        return first

    def _unreadable(self, line: int, cell: str) -> str:
        return (
            f"Line {line}: {shown(cell)} in {self._label} cannot be read as a date and time like "
            "those of the other rows. Write it as 2025-03-01 14:30:00."
        )


def _leaps(days: Indices) -> bool:
    return bool((abs(np.diff(days)) > _YEAR).any())


def _parts(cell: str) -> tuple[str, str]:
    """The date and the clock time of a cell, either of which may be empty."""
    colon = cell.find(":")
    if colon < 0:
        found = COMPACT.fullmatch(cell)
        if not found:
            return cell, ""
        clock = f"{found[4]}:{found[5]}:{found[6] or 0}{found[7]}" if found[4] else ""
        return "-".join(found.groups()[:3]), clock
    day = cell[:colon].rstrip("0123456789")
    return day.rstrip(" T,_-") or day, cell[len(day) :]


def _clock(text: str, minutes_first: bool) -> _TimeOfDay | None:
    found = _CLOCK.fullmatch(text if text.isascii() else normal(text))
    if not found:
        return None
    hours, minutes, seconds, fraction, milli, half, zone, sign, ahead, more = found.groups()
    if seconds is None and (fraction or minutes_first):
        hours, minutes, seconds = "0", hours, minutes
    hour = int(hours)
    if half:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half in "pP")
    whole = 3600 * hour + 60 * int(minutes) + int(seconds or 0)
    if sign:
        whole -= int(f"{sign}1") * (3600 * int(ahead) + 60 * int(more or 0))
    zone = (zone or "").upper()
    part = int((fraction or milli or "")[:9].ljust(9, "0"))
    return _TimeOfDay(whole * _SECOND + part, "UTC" if sign or zone in ("Z", "GMT") else zone)


# A logger's clock times repeat each day. The cache has room for the 2,880 of two rows a minute.
_cached_clock = lru_cache(maxsize=4096)(_clock)


def _ordinals(text: str, dayfirst: bool | None) -> dict[str, int]:
    """The day that a date means, for each order in which the file could write its numbers."""
    parts = [a or b for a, b in _PARTS.findall(text) if not _WEEKDAY.fullmatch(b)]
    if len(parts) != 3 or any(part.isdigit() and len(part) > 4 for part in parts):
        return {}
    named = [k for k, part in enumerate(parts) if not part.isdigit()]
    if named:
        months = [n for n, m in enumerate(_MONTHS, 1) if re.match(m, parts[named[0]].lower())]
        if len(named) > 1 or named == [2] or not months:
            return {}
        parts[named[0]] = str(months[0])
    # Each order of the file is mapped to the one in which this date is then read.
    if len(parts[0]) == 4:
        orders = dict.fromkeys(_ORDERS, "ymd")
    elif named == [0]:
        orders = dict.fromkeys(_ORDERS, "mdy")
    elif named or dayfirst or (dayfirst is None and "." in text):
        orders = {"dmy": "dmy"} if dayfirst else {"dmy": "dmy", "ymd": "ymd"}
    else:
        orders = {order: order for order in _ORDERS[dayfirst is False :]}
    days = {}
    for order, own in orders.items():
        year, month, day = (parts[own.index(letter)] for letter in "ymd")
        century = 0 if len(year) == 4 else 2000 if int(year) < _PIVOT_YEAR else 1900
        if len(year) in (2, 4):
            with suppress(ValueError):
                days[order] = date(century + int(year), int(month), int(day)).toordinal()
    return days
