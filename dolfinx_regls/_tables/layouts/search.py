"""The tables in the first lines of a file.

A table is a run of lines that have the same cells and a number or a time in the same place. Its
header is the line above that fits these rows best. Titles and settings form no such run, or a short
one that lacks the columns sought.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain, islice

from ..._errors import InputError
from ..arguments import Wanted
from ..headings import DATE_FORMAT, Heading, heading, is_unit, matches, names_time, normal
from ..numerals import is_missing, is_number, is_reading, is_stamp, is_wording
from ..roles import TIME_COLUMNS, candidates
from ..text import is_blank, is_comment, may_be_named_row, split, with_whole_times
from .cameras import position_columns

# So many lines may lie between the names and the rows. Campbell's files have two, for the units and
# the processing. With more, a title further up would more often be taken for the header.
ROWS_OF_UNITS = 3
# Such as ~A or //, which opens a line of names and is no column.
_MARKER = re.compile(r"~\w*|[^\w\s]+")


class Completeness(IntEnum):
    """How much a table has of what is sought."""

    OTHER = 0
    WEAK = 1  # Dates without a header; or a single row or date, as settings and results have.
    NAMED = 2  # A position, a time or a name of the user's.
    COMPLETE = 3  # The values too.


@dataclass
class TextTable:
    """A table that the search has found. Lines are counted from 1."""

    delimiter: str
    names: list[str]
    header: int  # 0 if there is none.
    first: int
    kind: Completeness = Completeness.OTHER
    cells: Sequence[str] = ()  # Of the first row.
    anchor: int = 0  # The column in which every row has a number or a time.
    last: int = 0
    rows: int = 1
    varies: bool = False  # Whether it has more rows than one, and more dates.

    @property
    def standing(self) -> Completeness:
        """The kind by which tables are ranked. One whose rows do not vary may be settings."""
        lone = self.kind == Completeness.NAMED and not self.varies
        return Completeness.WEAK if lone else self.kind

    @property
    def width(self) -> int:
        return _filled(self.names) or len(self.names)

    def takes(self, line: str) -> bool:
        """Whether a line could be another row."""
        cells = _cells(line, self.delimiter, len(self.names))
        fits = len(cells) == len(self.cells) or (self.header and _fits(self.names, cells))
        if not fits or self.anchor >= len(cells):
            return False
        cell = cells[self.anchor]
        return is_reading(cell) or (is_missing(cell) and any(map(is_number, cells)))

    def add(self, line: str) -> None:
        self.rows += 1
        if not self.varies:
            cell = _cells(line, self.delimiter, len(self.names))[self.anchor]
            self.varies = ":" in cell or not is_stamp(cell) or cell != self.cells[self.anchor]


class TableSearch:
    """Looks for tables in the lines `top`.

    Attributes:
        indices: The user's columns, if none is given by name.
    """

    def __init__(self, top: list[str], delimiters: list[str], wanted: Wanted) -> None:
        self.top, self.wanted, self._delimiters = top, wanted, delimiters
        keys = list(chain(*wanted.values()))
        self._names = [key for key in keys if isinstance(key, str)]
        self.indices = [] if self._names else [int(key) for key in keys]

    def tables(self, last: int | None = None) -> list[TextTable]:
        """All tables down to the line `last`."""
        found = self._scan(last, hashed=False)
        if any(table.kind for table in found):
            return found
        # The sensors may all have names such as #A1.
        return [table for table in self._scan(last, hashed=True) if table.kind] or found

    def table_below(self, header: int, first: int | None) -> TextTable:
        """The table that has its names in the line `header`."""
        line = self.top[header - 1]
        if is_blank(line):
            raise InputError(f"header={header}, but that line is empty. Lines count from 1.")
        below = range(first - 1 if first else header, len(self.top))
        for row in islice((k for k in below if has_row(self.top[k])), 1 + ROWS_OF_UNITS):
            table = self._with_header(row, [header - 1], given=True)
            if table:
                return table
        delimiter = next((d for d in self._delimiters if d in line), self._delimiters[0])
        return TextTable(delimiter, split(line, delimiter, header=True), header, header + 1)

    def table_around(self, first: int) -> TextTable:
        """The table that has the line `first` among its rows."""
        for row in range(first - 1, len(self.top)):
            own = self._without_header(row, given=True) if has_row(self.top[row]) else None
            if own:
                above = self.tables(row + 1)[-1:]
                return next((t for t in above if t.last > row and t.header), own)
        table = self.lone_header(first - 1)
        if table is None:
            raise InputError(f"rows begins at line {first}, but no numbers follow that line.")
        return table

    def lone_header(self, last: int | None = None) -> TextTable | None:
        """The line that names the most roles, whatever lies below it."""
        options = []
        for index, line in enumerate(self.top[:last]):
            for delimiter in self._delimiters if re.search(r"[^\W\deE]", line) else ():
                names = split(line, delimiter, header=True)
                header = [heading(name) for name in names]
                roles = candidates(header, self.wanted)
                if roles and (not self.wanted or any(matches(header, n) for n in self._names)):
                    merit = {"x", "value"} <= roles.keys(), len(roles), not is_comment(line), index
                    kind = Completeness.COMPLETE if merit[0] else Completeness.OTHER
                    table = TextTable(delimiter, names, index + 1, index + 2, kind)
                    options.append((merit, table))
        return max(options, key=lambda option: option[0])[1] if options else None

    def share(self, cells: list[str]) -> float:
        """How much of a line is numbers and times, or 0 if it lacks them in the user's columns."""
        indices, times = self.indices, self.wanted.get("t", [])
        if not indices:
            numbers = len(cells) > 1 and any(map(is_number, cells))
            return sum(map(_is_one_reading, cells)) / _filled(cells) if numbers else 0
        if max(indices) >= len(cells) or (len(cells) == 1 and times):
            return 0
        good = [_is_one_reading(c) and (k in times or is_number(c)) for k, c in enumerate(cells)]
        others = [i for i in indices if not good[i] and not is_missing(cells[i])]
        # A date and a clock time alone are a title.
        title = any(is_stamp(cells[i]) for i in others)
        if not any(good[i] and (is_number(cells[i]) or not title) for i in indices):
            return 0
        # A broken first row is still a row, and is reported as such.
        return sum(good) / _filled(cells) if 2 * len(others) <= len(indices) else 0

    def _scan(self, last: int | None, *, hashed: bool) -> list[TextTable]:
        found: list[TextTable] = []
        unbroken = False
        for row, line in enumerate(self.top[:last]):
            if not has_row(line) and not (hashed and may_be_named_row(line)):
                unbroken = unbroken and not is_comment(line)
                continue
            goes_on = bool(found) and found[-1].takes(line)
            new = None if goes_on and unbroken else self._beginning_at(row)
            if new and not (goes_on and self._continues(found[-1], new)):
                found.append(new)
            elif goes_on:
                found[-1].add(line)
            if new or goes_on:
                found[-1].last = row + 1
            # What seems a first row without a header may be a header such as "time,5,10".
            unbroken = goes_on or bool(new and new.header)
        return found

    def _continues(self, table: TextTable, new: TextTable) -> bool:
        """Whether rows that would suit a table have no header of their own."""
        remark = bool(new.header) and is_comment(self.top[new.header - 1])
        if remark:
            # Any comment between rows may happen to have a word for each column.
            dated = table.header and table.rows > 1 and not table.varies
            better = new.kind > table.kind and (table.header or not table.kind)
            if not (better or (dated and new.kind == Completeness.NAMED)):
                return True
        elif not table.header and table.rows == 1:
            setting = not is_reading(table.cells[0]) and not table.cells[-1]
            return not new.header and not (setting and is_reading(new.cells[0]))
        names, own = ([normal(name) for name in t.names if name] for t in (new, table))
        return names == own or len(set(names)) < max(2, _filled(new.cells) - 1)

    def _beginning_at(self, row: int) -> TextTable | None:
        if not re.search(r"\d", self.top[row]):
            return None
        if not self.indices:
            return self._with_header(row) or self._without_header(row)
        table = self._without_header(row)
        if table is None:
            return None
        # A header is not needed, but its units and flags are checked.
        for above in self._lines_above(row, table.delimiter):
            ways = self._ways_to_split(above, table.delimiter, len(table.cells))
            names = next((names for _, names in ways if len(names) == len(table.cells)), None)
            if not names or any(is_reading(names[i]) for i in self.indices):
                line = self.top[above]
                if may_be_named_row(line) or (names is None and has_row(line)):
                    continue
                break
            table.names, table.header = names, above + 1
            if not _has_units(names):
                break
        return table

    def _without_header(self, row: int, *, given: bool = False) -> TextTable | None:
        """The table of which this line is the first row, if the line alone shows that."""
        line = self.top[row]
        ways = [(d, _cells(line, d)) for d in self._delimiters]
        if " " in self._delimiters and self.indices:
            apart, joined = ways[-1][1], _cells(line, " ", 0)
            times = self.wanted.get("t", [])
            cut = times and any(
                ":" in "".join(apart[i : i + 1]) for i in {*self.indices} - {*times}
            )
            if len(joined) > max(self.indices) and (cut or not self.share(apart)):
                ways[-1] = " ", joined
        # The first delimiter wins a tie, so tabs are not mistaken for spaces.
        delimiter, cells = max(ways, key=lambda way: self.share(way[1]))
        if not self.share(cells):
            return None
        anchor = next(k for k, cell in enumerate(cells) if is_reading(cell))
        if self.indices:
            anchor = int((self.wanted.get("x") or self.wanted.get("t") or self.indices)[0])
            text = [not (is_reading(cell) or is_missing(cell)) for cell in cells]
            # As in "Diameter,6.0,mm".
            setting = text[0] and any(text[index] for index in self.indices)
            kind, sure = Completeness.WEAK if setting else Completeness.COMPLETE, not text[anchor]
        else:
            dated = is_reading(cells[0]) and any(map(is_stamp, cells[:TIME_COLUMNS]))
            kind = Completeness.WEAK if dated and not self._names else Completeness.OTHER
            sure = bool(kind) or _mostly_readings(cells)
        table = TextTable(delimiter, [""] * len(cells), 0, row + 1, kind, cells, anchor)
        return table if sure or given else None

    def _with_header(
        self, row: int, lines: list[int] | None = None, *, given: bool = False
    ) -> TextTable | None:
        """The table of which this line is the first row, with the best header of `lines`."""
        options = []
        for delimiter in self._delimiters:
            apart = _cells(self.top[row], delimiter)
            if len(apart) < 2 or not any(map(is_reading, apart)):
                continue
            share = sum(map(_is_one_reading, apart)) / len(apart)
            for rank, above in enumerate(lines or self._lines_above(row, delimiter)):
                comment = is_comment(self.top[above])
                for between, names in self._ways_to_split(above, delimiter, len(apart)):
                    cells = _cells(self.top[row], delimiter, len(names))
                    same, exact = between == delimiter, len(names) == len(cells)
                    if not exact and not same:
                        continue
                    header = [heading(name) for name in names]
                    kind, score, anchor = self._judge(header, cells, remote=comment and rank > 0)
                    # Rows that do not fit a clear header are broken, and are reported as such.
                    fits = exact or (delimiter != " " and _filled(cells) <= len(names))
                    spaced = kind == Completeness.COMPLETE and "\t" not in self.top[above]
                    clear = spaced if delimiter == " " else score >= 1
                    clear = clear and len(names) > 1 and not comment
                    titles = is_wording(names) and _fits(names, cells) and _mostly_readings(cells)
                    if not (given or (kind and (fits or clear))):
                        if not (titles and fits and _filled(cells) <= _filled(names)):
                            continue
                        kind = Completeness.OTHER
                    table = TextTable(delimiter, names, above + 1, row + 1, kind, cells, anchor)
                    splitting = exact or (fits and _fits(names, cells)), same, delimiter == "\t"
                    line = not _has_units(names), not comment, above
                    merit = given or kind > 0, fits, kind, *splitting, score, share, *line
                    options.append((merit, table))
        return max(options, key=lambda option: option[0])[1] if options else None

    def _ways_to_split(self, index: int, delimiter: str, width: int) -> list[tuple[str, list[str]]]:
        """The names in a line, for each delimiter. A comment need not have that of the rows."""
        line, ways = self.top[index], []
        for between in dict.fromkeys([delimiter, *(self._delimiters if is_comment(line) else ())]):
            names = split(line, between, header=True)
            marked = between == " " and len(names) == width + 1 and _MARKER.fullmatch(names[0])
            ways.append((between, names[1:] if marked else names))
        return ways

    def _lines_above(self, row: int, delimiter: str) -> list[int]:
        """The lines between a row and the one before it that could be its header, nearest first."""
        found: list[int] = []
        plain = 0
        for index in reversed(range(row)):
            line = self.top[index]
            if is_blank(line):
                continue
            found.append(index)
            cells = [] if is_comment(line) else split(line, delimiter)
            # A line of missing values alone may be a row, and says nothing.
            if cells and (is_wording(cells) or any(map(is_reading, cells))):
                plain += 1
                if plain > ROWS_OF_UNITS or not (is_wording(cells) or is_unit(cells[0])):
                    break
        return found

    def _judge(
        self, header: list[Heading], cells: list[str], *, remote: bool
    ) -> tuple[Completeness, float, int]:
        """How well a header explains a row, and the column of its position or time.

        `remote` says that the header is a comment with other lines between it and the row.
        """
        anchor = next((k for k, cell in enumerate(cells) if is_reading(cell)), 0)
        cells, texts = cells + [""] * len(header), [column.text for column in header]
        roles, words = candidates(header, self.wanted), is_wording(texts)
        found = [name for name in self._names if matches(header, name)]
        given = roles if self.wanted and (found or words) else {}
        axes = list(chain(*position_columns(header, rivals=True).values()))
        times = [index for index, column in enumerate(header) if names_time(column)]
        anchors = given.get("x") or given.get("t") or axes + times
        held = [i for i in anchors if is_reading(cells[i]) or (cells[i] and is_missing(cells[i]))]
        named = len(held) + sum(not cells[i] for i in anchors) if held else 0
        pairs = list(zip(texts, cells, strict=False))
        dated = [k for k, (t, c) in enumerate(pairs[:TIME_COLUMNS]) if is_stamp(c) > is_reading(t)]
        dated = dated if words or (texts and texts[0] and not remote) else []
        filled = [cell for text, cell in pairs if text]
        numbers = any(map(is_number, filled))
        anchor = (held or dated or [anchor])[0]
        # Among equal headers, more roles win, and then names that are no numbers. Each role counts
        # 1, up to three for the axes. The fractions only break ties, and keep the score positive.
        score = 0.5 + len(given) + min(named, 3) - 0.25 * any(map(is_number, texts))
        if "value" in roles and len(found) == len(self._names):
            # Below both names, a first row is one even if its position is broken.
            if "x" in roles and words and not held and is_number(cells[roles["value"][0]]):
                sure = len(found) > 1 or (not self.wanted and not remote)
                if sure and not is_unit(cells[roles["x"][0]]):
                    return Completeness.COMPLETE, score, roles["x"][0]
            placed = bool(named or dated if self.wanted else "x" in roles and named)
            if placed and ("x" in roles or (numbers and not any(map(is_stamp, texts)))):
                return Completeness.COMPLETE, score + len(roles), anchor
        # A date with its clock time or its author is no table, but a sensor may say ERR at first.
        failed = any(is_missing(c) or (c.isalpha() and c.isupper()) for c in filled)
        explained = (named and (numbers or failed)) or (numbers and (dated or (given and words)))
        if not explained or any(map(is_stamp, texts)):
            return Completeness.OTHER, 0, anchor
        return Completeness.NAMED, score, anchor


def has_row(line: str) -> bool:
    return not is_comment(line) and not is_blank(line)


def _cells(line: str, delimiter: str, width: int | None = None) -> list[str]:
    """Split a line. If spaces give more than `width` cells, a date and its time become one."""
    if delimiter != " " or ":" not in line:
        return split(line, delimiter)
    cells = split(with_whole_times(line, False), " ")
    join = width is not None and len(cells) > width
    return split(with_whole_times(line, True), " ") if join else cells


def _filled(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty, as end delimiters add no columns."""
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _fits(names: list[str], cells: list[str]) -> bool:
    return _filled(cells) <= len(names) and _filled(names) <= len(cells)


def _has_units(names: list[str]) -> bool:
    formats = any(DATE_FORMAT.fullmatch(name.lower()) for name in names)
    return formats or any(is_unit(name) or name in ("-", "°C", "K") for name in names)


def _mostly_readings(cells: list[str]) -> bool:
    return 2 * sum(map(is_reading, cells)) > sum(map(bool, cells))


def _is_one_reading(cell: str) -> bool:
    # "1,5 234,5" has two numbers, not one.
    return " " not in cell if is_number(cell) else is_reading(cell)
