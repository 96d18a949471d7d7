"""Turns the rows of a layout into the arrays of the result, less what is no datum."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._errors import InputError
from .._mpi.collective import Array, Mask
from .arguments import ReadOptions
from .failures import codes_among, flagged, passes
from .headings import label, listing
from .layout import Request, TableLayout
from .numerals import is_number, is_stamp
from .roles import ColumnChoice, column_called
from .rows import TableRows, no_rows, sample_of
from .stamps import COMPACT, DAY
from .summaries import ends_with_nameless_summary

# These are a spreadsheet's dates from 2000 to 2050. A wider range would warn of more true times.
_DAY_NUMBERS = (36526, 55000)
# A logger brings a warning if more than this share of its steps are zero. A clock that is too
# coarse by a factor of two makes half of them zero, and rows that were written twice only a few.
_STILL_SHARE = 0.25
_RESTART = "its times do not continue those above"


@dataclass(frozen=True, eq=False)
class Measurements:
    """The data of a file in its own order and units, in the shapes that `PointResidual` takes.

    A table has n rows, each with a position. A logger has one column for each sensor.

    Attributes:
        points: Of shape (n, coordinates) or (sensors, coordinates); None for a logger whose
            positions were not given.
        values: Of shape (n,) or (times, sensors), with one more axis for components; (times,) for
            a logger's only column if it has no position. NaN is a missing value.
        sigma: The standard deviations, of shape (n,) or that of `values`, or None.
        times: Of shape (n,) or (times,), or None. Dates become seconds from the first row.
    """

    points: Array | None
    values: Array
    sigma: Array | None = None
    times: Array | None = None


class Gathering:
    """Reads the rows of a layout, and adds what the user must be told to `layout.notes`."""

    def __init__(self, layout: TableLayout, options: ReadOptions) -> None:
        self._layout, self._options = layout, options
        sample, hashed = sample_of(layout)
        try:
            self._choice = ColumnChoice(layout, options, sample)
            self._tests = {column_called(layout.header, k): t for k, t in options.valid.items()}
        except InputError as error:
            raise InputError(f"Line {layout.line}: {error}") from None
        if not sample:
            raise InputError(no_rows(layout, options))
        roles = self._roles = self._choice.roles
        self._logger = "x" not in roles
        if layout.time_of and self._logger and "t" not in options.wanted:
            roles["t"] = [layout.time_of.get(roles["value"][0], roles["t"][0])]
        self._used = sorted(index for indices in roles.values() for index in indices)
        settled = {*self._used, *self._tests, *self._choice.spare_time}
        self._flags = {i: flag for i, flag in layout.flags.items() if i not in settled}
        self._request = self._make_request()
        self._refuse_unreadable()
        self._rows = TableRows(layout, self._request, options, sample, hashed=hashed)
        self._refuse_unreadable()
        self._keep = np.ones(len(self._rows), bool)
        if not self._logger and self._used[0] and len(sample) == len(self._rows):
            numbers = self._rows.columns([*roles["x"], *roles["value"]])
            if ends_with_nameless_summary([cells[0] for cells in sample], numbers):
                raise InputError(
                    f"Line {self._rows.line_of(len(sample) - 1)} has no name, and seems to sum up "
                    "the other rows. Put # and a space before it, or name it if it is a sensor. "
                    f"If the table ends above it, pass {self._lines(0, len(sample) - 2)}."
                )
        if layout.rows not in (None, len(self._rows)):
            layout.notes.append(
                f"The file announces {layout.rows} rows but has {len(self._rows)}; it may be cut "
                "short or edited."
            )

    def result(self) -> Measurements:
        roles, rows = self._roles, self._rows
        axes = [roles[role][0] for role in "xyz" if role in roles]
        values = rows.columns(roles["value"])
        sigma = rows.columns(roles["sigma"]) if "sigma" in roles else None
        times = self._times() if "t" in roles else None
        self._check_sections(times)
        self._check_repeats(times, axes)
        self._drop_failed(values, sigma)
        self._blank_codes(values, sigma)
        places = {index: rows.column(index) for index in axes}
        self._drop_unplaced(places if times is None else places | {roles["t"][0]: times}, values)
        if not self._keep.any():
            raise InputError(
                f"None of the {len(rows)} rows is valid. {' '.join(self._layout.notes)}".strip()
            )
        self._check_sigma(values, sigma)
        keep = slice(None) if self._keep.all() else self._keep
        values, sigma = values[keep], None if sigma is None else sigma[keep]
        if self._logger:
            assert times is not None
            self._check_logger_times(times)
            return self._of_logger(times[keep], values, sigma)
        points = rows.columns(axes)[keep]
        if self._choice.times is not None:
            return _of_series(points, np.array(self._choice.times), values, sigma)
        times = self._implied_times(points) if times is None else times
        return _of_table(points, None if times is None else times[keep], values, sigma)

    def _make_request(self) -> Request:
        layout, roles, time = self._layout, self._roles, self._choice.time_columns
        first = self._choice.first_cell(time[0]) if time else ""
        stamped = len(time) > 1 or is_stamp(first)
        # In a table with coordinates, a number such as 20250301 is taken as it is.
        stamps = time if stamped or (self._logger and COMPACT.fullmatch(first)) else []

        def is_text(index: int) -> bool:
            cells = self._choice.cells(index)
            return 2 * sum(map(is_number, cells)) < len(cells)

        extra = [index for index in (*self._tests, *self._flags) if index not in self._used]
        words = [index for index in extra if is_text(index)]
        implied = [] if layout.zone_time is None else [layout.zone_time]
        numbers = {*self._used, *self._tests, *self._own_times(), *implied, *layout.zero_vector}
        numbers -= {*words, *stamps}
        lenient = {*self._flags, *time, *self._choice.parts} - {*numbers, *words, *stamps}
        words += [index for index in self._tests if index in stamps and index not in words]
        anchor = roles["t" if self._logger else "x"][0]
        return Request(anchor, self._used, sorted(numbers), sorted(lenient), words, stamps)

    def _own_times(self) -> list[int]:
        time_of = self._layout.time_of
        return [time_of[index] for index in self._roles["value"] if index in time_of]

    def _refuse_unreadable(self) -> None:
        for index in (*self._used, *self._tests):
            cause = self._layout.unreadable.get(index)
            if cause:
                raise InputError(f"The {label(self._layout.header, index)} {cause}.")

    def _refuse(self, index: int, bad: Mask, cause: str) -> None:
        bad = bad & self._keep
        if bad.any():
            line = self._rows.line_of(bad.argmax())
            raise InputError(f"Line {line}: {label(self._layout.header, index)} {cause}.")

    def _lines(self, first: int, last: int) -> str:
        """The options that read from one row to another."""
        return self._layout.options(self._rows.line_of(first), self._rows.line_of(last))

    def _either(self, starts: list[int], row: int) -> str:
        """How to read the first of the runs that begin at `starts`, or the one at `row`."""
        stop = next((start for start in starts if start > row), len(self._rows))
        return (
            f"pass {self._lines(0, starts[0] - 1)} for the first, or {self._lines(row, stop - 1)} "
            "for this one."
        )

    def _section_at(self, starts: list[int], row: int, doubt: str) -> str:
        return (
            f"Line {self._rows.line_of(row)} begins another section with the same header, and "
            f"{doubt}. To read one at a time, {self._either(starts, row)}"
        )

    def _check_sections(self, times: Array | None) -> None:
        """Only a time that goes on shows that sections are one series, and not several tests."""
        starts = [row for row in self._rows.sections if row < len(self._rows)]
        for row, stop in pairwise([*starts, len(self._rows)]):
            if times is None or not times[row] >= times[row - 1] or times[stop - 1] == times[0]:
                doubt = "it has no times" if times is None else _RESTART
                raise InputError(self._section_at(starts, row, doubt))

    def _check_repeats(self, times: Array | None, axes: list[int]) -> None:
        """A header without a title may top each page, so only the rows can show another run."""
        rows, notes, options = self._rows, self._layout.notes, self._options
        starts = [] if options.last else rows.rows_below(self._layout.repeats)
        if times is None:
            runs = np.split(rows.columns(axes), starts) if starts else []
            again = runs and _distinct(np.vstack(runs)) < sum(map(_distinct, runs))
            if again and not self._choice.spare_time:
                notes.append(
                    self._section_at(starts, starts[0], "is read too, but positions repeat")
                )
        # Dated rows keep their true times, even where joined files overlap.
        elif self._logger and not (self._request.stamps and rows.stamps.dated):
            starts = [row for row in starts if times[row - 1] > max(times[0], times[row])]
            if starts and (options.first or not options.header):
                raise InputError(self._section_at(starts, starts[0], _RESTART))
            if starts:
                self._keep[starts[0] :] = False
                notes.append(self._section_at(starts, starts[0], f"is not read, since {_RESTART}"))

    def _times(self) -> Array:
        times = self._whole_times()
        for index, (count, limit) in self._choice.parts.items():
            parts = self._rows.column(index)
            bad = ~np.isnan(times) & ~((parts >= 0) & (parts < limit))
            if bad.any():
                self._layout.notes.append(
                    f"Line {self._rows.line_of(bad.argmax())}: {label(self._layout.header, index)} "
                    f"is missing, negative or at least {limit}, so it is no part of a "
                    f"{'second' if count == limit else 'minute'}. The column is not added to the "
                    "times. If it holds the whole time, name it alone as t in columns=."
                )
                break
            start = parts[np.isnan(times).argmin()] if self._request.stamps else 0
            times = times + (parts - start) / count
        return times

    def _whole_times(self) -> Array:
        rows, index = self._rows, self._choice.time_columns[0]
        if not self._request.stamps:
            times = rows.column(index).copy()
            # A channel with its own times may end before the others.
            for own in self._own_times():
                np.copyto(times, rows.column(own), where=np.isnan(times))
            self._note_day_numbers(index, times)
            return times
        times = rows.stamps.seconds(self._options.dayfirst)
        if rows.stamps.doubt:
            self._layout.notes.append(rows.stamps.doubt)
        if rows.stamps.dated:
            return times
        present = np.flatnonzero(~np.isnan(times))
        midnights = present[1:][np.diff(times[present]) < -DAY / 2]
        if len(midnights):
            where = f"Line {rows.line_of(midnights[0])}: the clock goes back by over 12 hours"
            if not self._logger:
                raise InputError(f"{where}, and no date tells the day. Add a column of dates.")
            self._layout.notes.append(f"{where}, which is taken for midnight.")
            times += DAY * np.searchsorted(midnights, np.arange(len(times)), side="right")
        return times

    def _note_day_numbers(self, index: int, times: Array) -> None:
        """A spreadsheet shows a date without its format as the days since 1900."""
        column = self._layout.header[index]
        like_dates = ((times > _DAY_NUMBERS[0]) & (times < _DAY_NUMBERS[1])).all()
        if like_dates and not column.unit and column.name != "t":
            self._layout.notes.append(
                f"The numbers in {label(self._layout.header, index)} are read as they are, but "
                "look like a spreadsheet's dates, in days. Format them as dates to get seconds, "
                "or give the column a unit."
            )

    def _drop_failed(self, values: Array, sigma: Array | None) -> None:
        layout, rows, columns = self._layout, self._rows, self._roles["value"]
        for index, test in self._tests.items():
            good = passes(test, rows.column(index), label(layout.header, index))
            # The other sensors of a logger's row still count.
            if self._logger and index in columns:
                values[~good, columns.index(index)] = np.nan
            else:
                self._keep &= good
        causes = flagged(layout, rows, self._flags)
        if layout.zero_vector and not self._tests.keys() & set(layout.zero_vector):
            causes.append((~rows.columns(layout.zero_vector).any(axis=1), "the vector is 0"))
        if sigma is not None:
            failed = (sigma == -1) & ~np.isnan(values)
            values[failed] = np.nan
            whole = failed.any(axis=1) & np.isnan(values).all(axis=1) & (not self._logger)
            causes.append((whole, "sigma is -1"))
            count = failed[self._keep & ~whole].sum()
            if count:
                layout.notes.append(f"{count} values with a sigma of -1 are taken as missing.")
        causes = [(bad & self._keep, cause) for bad, cause in causes if (bad & self._keep).any()]
        if causes:
            marked = np.logical_or.reduce([bad for bad, _ in causes])
            why = "; ".join(f"{cause} in {bad.sum()}" for bad, cause in causes)
            layout.notes.append(
                f"Dropped {marked.sum()} of {len(rows)} rows, which are marked as failed: {why}. "
                "A test of that column in valid= takes the place of this rule and this warning."
            )
            self._keep &= ~marked

    def _blank_codes(self, values: Array, sigma: Array | None) -> None:
        layout, codes = self._layout, self._options.codes + self._layout.codes
        for numbers in (values, sigma):
            if numbers is not None and codes:
                numbers[np.isin(numbers, codes)] = np.nan
        unset = values <= layout.unset
        if unset.any():
            values[unset] = np.nan
            layout.notes.append(
                f"{unset.sum()} values are marked as not found. They are taken as missing, and a "
                "probe that has no others is dropped."
            )
        suspect = np.array([codes_among(column) & self._keep for column in values.T])
        if suspect.any():
            k = int(suspect.any(axis=1).argmax())
            distinct = np.unique(values.T[suspect]).tolist()
            listed = ", ".join(repr(code).removesuffix(".0") for code in distinct)
            layout.notes.append(
                f"{suspect.sum()} values look like a code for a missing one, the first in line "
                f"{self._rows.line_of(suspect[k].argmax())}, "
                f"{label(layout.header, self._roles['value'][k])}. They are read as numbers; pass "
                f"missing=[{listed}] if they are none."
            )

    def _drop_unplaced(self, places: dict[int, Array], values: Array) -> None:
        """A row with neither a position nor a value is how some programs write a failed point."""
        empty = np.isnan(values).all(axis=1)
        if self._layout.events:
            self._keep &= ~empty
        lost = np.zeros(len(values), bool)
        for index, numbers in places.items():
            absent = np.isnan(numbers)
            self._refuse(index, absent & ~empty, "has no number, and only values may be missing")
            lost |= absent & self._keep
        if lost.any():
            self._keep &= ~lost
            self._layout.notes.append(
                f"Dropped {lost.sum()} of {len(lost)} rows, which have no value and no "
                f"{'time' if self._logger else 'position'}; the first is line "
                f"{self._rows.line_of(lost.argmax())}."
            )

    def _check_sigma(self, values: Array, sigma: Array | None) -> None:
        if sigma is not None:
            for k in range(values.shape[1]):
                own = k % sigma.shape[1]
                bad = ~np.isnan(values[:, k]) & ~(sigma[:, own] > 0)
                cause = "must be a positive number where there is a value"
                self._refuse(self._roles["sigma"][own], bad, cause)

    def _implied_times(self, points: Array) -> Array | None:
        """The times of a table that has no column called t, if it is clear that it has several."""
        layout, times = self._layout, None
        if layout.zone_time is not None:
            times = self._rows.column(layout.zone_time).copy()
        elif self._choice.spare_time and _distinct(points) < len(points):
            try:
                times = self._times()
                self._refuse(self._choice.spare_time[0], np.isnan(times), "has no time")
            except InputError as error:
                times = None
                layout.notes.append(f"Positions repeat, but their times are not read. {error}")
        if times is not None and np.ptp(times[self._keep]) > 0:
            return times
        if layout.zones > 1 and 2 * _distinct(points) <= len(points):
            layout.notes.append(
                f"The {layout.zones} zones are read as one table, although they repeat their "
                "positions. If they are for different times, give each a SOLUTIONTIME."
            )
        return None

    def _check_logger_times(self, times: Array) -> None:
        layout, rows = self._layout, self._rows
        for index in self._roles["value"]:
            if index in layout.time_of:
                differs = rows.column(layout.time_of[index]) != times
                cause = "has times of its own. Read it alone, with columns="
                self._refuse(index, differs & ~np.isnan(rows.column(index)), cause)
        steps = np.diff(times[self._keep])
        # Some loggers list the newest row first.
        back, still = (steps < 0) & (steps > 0).any(), steps == 0
        later = np.flatnonzero(self._keep)[1:]
        if back.any():
            starts = later[back].tolist()
            layout.notes.append(
                f"Line {rows.line_of(starts[0])}: the time goes back. The clock may have been set, "
                "or the rows may belong to different sensors. If another run begins here, "
                + self._either(starts, starts[0])
            )
        elif still.sum() > _STILL_SHARE * len(steps):
            layout.notes.append(
                f"Line {rows.line_of(later[still.argmax()])}: the time stands still. The rows may "
                "belong to different sensors, or the clock may be too coarse. If a column holds "
                "its seconds or milliseconds, list it after the clock time in columns={'t': [...]}."
            )

    def _of_logger(self, times: Array, values: Array, sigma: Array | None) -> Measurements:
        """Shape a table whose rows are times, with the components of each sensor side by side."""
        points = self._sensor_positions()
        if sigma is not None:
            # One number for each time would be taken for one for each sensor.
            sigma = np.broadcast_to(sigma, values.shape).copy()
        if points is None:
            return _of_table(None, times, values, sigma)
        grid = (len(times), len(points), -1)
        found: slice | Mask = slice(None)
        if np.isfinite(self._layout.unset):
            found = np.any(~np.isnan(values.reshape(grid)), axis=(0, 2))
            if not np.any(found):
                raise InputError("No probe was found in the mesh, so that there are no values.")
        sigma = None if sigma is None else sigma.reshape(grid)[:, found]
        return _of_table(points[found], times, values.reshape(grid)[:, found], sigma)

    def _sensor_positions(self) -> Array | None:
        """The user's positions of a logger's sensors, or else those that the file gives."""
        layout, columns = self._layout, self._roles["value"]
        points, size = self._options.points, layout.components
        if points is None:
            if not all(index in layout.positions for index in columns):
                return None
            own = np.array([layout.positions[index] for index in columns])
            groups = (columns[k : k + size] for k in range(0, len(columns), size))
            vectors = set(map(tuple, layout.vectors.values()))
            return own[::size] if vectors.issuperset(map(tuple, groups)) else own
        if points.ndim == 1:
            points = points[None] if len(columns) == 1 and len(points) <= 3 else points[:, None]
        # Only columns that the user has put in order can be components.
        components = "value" in self._options.wanted and len(columns) % len(points) == 0
        if len(columns) != len(points) * size and not components:
            raise InputError(
                f"points has {len(points)} positions, but the values are in {len(columns)} "
                f"columns: {listing(layout.header, columns)}. Choose them with "
                "columns={'value': [...]}."
            )
        return points


def _of_table(
    points: Array | None, times: Array | None, values: Array, sigma: Array | None
) -> Measurements:
    """The result, in which a single component has no axis of its own."""
    sigma = None if sigma is None else _squeezed(sigma)
    return Measurements(points, _squeezed(values), sigma, times)


def _of_series(points: Array, times: Array, values: Array, sigma: Array | None) -> Measurements:
    """Shape a table whose rows are points, with the components of each time side by side."""

    def by_time(numbers: Array) -> Array:
        grid = np.broadcast_to(numbers, values.shape).reshape(len(points), len(times), -1)
        return grid.swapaxes(0, 1).copy()

    return _of_table(points, times, by_time(values), None if sigma is None else by_time(sigma))


def _squeezed(numbers: Array) -> Array:
    return numbers[..., 0] if numbers.shape[-1] == 1 else numbers


def _distinct(points: Array) -> int:
    ordered = points[np.lexsort(points.T)]
    return 1 + int((ordered[1:] != ordered[:-1]).any(axis=1).sum())
