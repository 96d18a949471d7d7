"""Delimited text: which of the tables in a file is read, and what lies between names and rows."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress

from ..._errors import InputError
from ..arguments import ReadOptions, Wanted
from ..headings import heading, is_unit, names_time, with_units
from ..layout import TableLayout, as_options
from ..numerals import is_number, is_reading, is_wording
from ..roles import candidates
from ..text import (
    DELIMITERS,
    MAX_PREAMBLE,
    LineBlock,
    Text,
    is_blank,
    is_comment,
    may_be_named_row,
    shown,
    split,
    with_whole_times,
)
from .cameras import position_columns
from .search import ROWS_OF_UNITS, Completeness, TableSearch, TextTable, has_row

# A table of results has a row for each of a few specimens or peaks. A smaller rival of up to so
# many rows brings a warning, and no refusal. More would let more true tables be passed over.
_FEW_ROWS = 5
_OFFERS = 5  # A message lists so many tables, each of which takes about a line.
# Names with quoted line breaks may span so many lines, which allows a unit below each of 99 names.
# The limit bounds the work for each stray quote.
_WRAPPED_LINES = 100


def read_plain(text: Text, options: ReadOptions) -> TableLayout:
    delimiters = [text.delimiter] if text.delimiter else list(DELIMITERS)
    _join_wrapped_names(text.top, delimiters)
    search = TableSearch(text.top, delimiters, options.wanted)
    notes: list[str] = []
    count, first, rivals = None, options.first, ""
    if options.header:
        table = search.table_below(options.header, options.first)
    elif options.first:
        table = search.table_around(options.first)
        # The user may have counted the header among the rows.
        first = table.first if table.header >= options.first else first
    else:
        tables = search.tables()
        table, rivals = _best(tables, search)
        count = _check_lines_above(table, tables, search)
        if search.indices or not table.header:
            # A comment above the first row may be a row too.
            above = range(table.first - 1, table.header, -1)
            first = 1 + next((n for n in above if has_row(text.top[n - 1])), table.header)
    if not table.header and not search.indices and not options.first:
        notes.append(
            f"The rows from line {table.first} on have no header, so that every column of numbers "
            f"is taken for a sensor. Choose by index with columns=, or pass rows=({table.first}, "
            "None) if that is right."
        )
    layout = with_rows(text, table, options.wanted, first)
    if not table.header and search.indices and table.delimiter == " ":
        notes += _header_with_whole_times(text.top, table)
    layout.notes, layout.rows, layout.rivals = notes, count, rivals
    if not options.last:
        commented = bool(table.header) and is_comment(text.top[table.header - 1])
        layout.blocks = _watch_comments(layout, layout.blocks, commented=commented)
    return layout


def with_rows(
    text: Text, table: TextTable, wanted: Wanted, first: int | None = None
) -> TableLayout:
    """The layout of a header, with the units below it taken in. The rows begin at line `first`."""
    delimiter, heads, start = table.delimiter, [table.names], table.header
    header = [heading(cell) for cell in table.names]
    roles = candidates(header, wanted)
    anchor = (roles.get("x") or position_columns(header).get("x") or roles.get("t") or [-1])[0]
    between = text.top[start : first and first - 1] if table.header else []
    for number, line in enumerate(between, start + 1):
        if not line and number == start + 1:
            start = number  # This may be the rest of wrapped names.
        cells = split(line, delimiter)
        hashed_units = may_be_named_row(line) and any(map(is_unit, cells))
        if not any(cells) or (is_comment(line) and not (hashed_units and is_wording(cells))):
            continue
        unit = len(heads) == 1 and 0 <= anchor < len(cells) and is_unit(cells[anchor])
        if len(heads) > ROWS_OF_UNITS or not (unit or is_wording(cells)):
            break
        if len(heads) == 1 and cells != table.names:
            header = with_units(header, cells)
        heads.append(cells)
        start = number
    start = first - 1 if first else start
    blocks = text.blocks(start)
    if delimiter == " ":
        row = next((s for s in text.top[start:] if has_row(s) and split(s, " ") not in heads), "")
        if ":" in row:
            join = len(split(with_whole_times(row, False), " ")) > len(header)
            blocks = (
                LineBlock(n, [with_whole_times(s, join) for s in lines]) for n, lines in blocks
            )
    return TableLayout(delimiter, header, table.header or table.first, blocks, heads=heads)


def _join_wrapped_names(top: list[str], delimiters: list[str]) -> None:
    """Put names with quoted line breaks into their first line, and leave the others empty."""
    for index, line in enumerate(top):
        if line.count('"') % 2 == 0 or is_comment(line):
            continue
        lines = [part + "\n" for part in top[index : index + _WRAPPED_LINES]]
        for delimiter in delimiters:
            reader = csv.reader(lines, delimiter=delimiter, strict=True)
            with suppress(csv.Error):
                cells, count = next(reader), reader.line_num
                if len(cells) > 1 and is_wording(cells):
                    joined = " ".join(top[index : index + count])
                    top[index : index + count] = [joined] + [""] * (count - 1)
                    break


def _best(tables: list[TextTable], search: TableSearch) -> tuple[TextTable, str]:
    """The longest of the most complete tables, and a warning of its rivals if one is due."""
    best = max(tables, key=lambda t: (t.standing, t.rows, t.width, t.first), default=None)
    if best is None or best.standing == Completeness.OTHER:
        return _without_table(search, best), ""
    passed = []
    for other in tables:
        if other is best:
            continue
        equal, below = other.standing == best.standing, other.first > best.first
        guessed = best.standing < Completeness.COMPLETE
        if guessed and other.rows == best.rows == 1 and other.width < best.width and not below:
            continue  # These are settings, with their names above them.
        smaller = other.width <= best.width and other.rows + other.width < best.rows + best.width
        # Twice the rows count as clearly longer. A smaller factor would guess more often, and a
        # larger one would refuse more files.
        short = 2 * other.rows <= best.rows and (best.rows > _FEW_ROWS or other.rows == 1)
        minor = short or (smaller and other.rows <= _FEW_ROWS)
        if (equal and not minor) or (guessed and below and other.rows >= 2 * best.rows):
            rivals = [t for t in tables if t.standing == best.standing or t is other]
            longest = sorted(rivals, key=lambda table: -table.rows)[:_OFFERS]
            offers = [_offer(table, search) for table in rivals if table in longest]
            raise InputError(
                "The file has several tables, and nothing shows which is meant. Pass "
                f"{', or '.join(offers)}."
            )
        # A user's indices say nothing of which table is meant.
        weighty = other.rows > _FEW_ROWS or (other.header and best.standing == Completeness.WEAK)
        longer = weighty and other.rows > best.rows and (guessed or search.indices)
        # Whatever else lies below the table is reported when the rows end.
        if (equal and other.rows > 1) or (not below and (equal or longer)):
            passed.append(_offer(other, search))
    if not passed:
        return best, ""
    return best, (
        f"The file has several tables. Pass {_offer(best, search)}, which is read, or "
        f"{', or '.join(passed[:_OFFERS])}."
    )


def _offer(table: TextTable, search: TableSearch) -> str:
    # A table that reaches the end of the lines searched may go on.
    whole = len(search.top) < MAX_PREAMBLE or any(map(has_row, search.top[table.last :]))
    options = as_options(table.header, table.first, table.last if whole else None)
    return f"{options} for {shown(search.top[(table.header or table.first) - 1].strip())}"


def _without_table(search: TableSearch, other: TextTable | None) -> TextTable:
    """Fall back on a lone header, so that the check of the rows can say what is wrong below it."""
    if search.indices:
        raise InputError(
            f"None of the first {MAX_PREAMBLE} lines has numbers in the columns {search.indices}, "
            "counted from 0. If the table begins further down, give its lines with rows=."
        )
    table = search.lone_header()
    # A table that lacks the names says more than a title that happens to have one.
    if table and not (other and other.header > table.header and not table.kind):
        return table
    number = next((n for n, line in enumerate(search.top, 1) if line.strip()), 1)
    number = other.header or other.first if other else number
    sought = "the names in columns" if search.wanted else "the columns x and value, or a time,"
    raise InputError(
        f"No header with {sought} is in the first {MAX_PREAMBLE} lines; line {number} is "
        f"{shown(search.top[number - 1])}. Give names or indices, as in columns={{'x': 0, 'y': 1, "
        "'value': 2}, or columns={'t': 0, 'value': [1, 2]} for a logger. If the header is further "
        "down, give its line with header=."
    )


def _check_lines_above(
    table: TextTable, tables: list[TextTable], search: TableSearch
) -> int | None:
    """Refuse to drop a row above the table. Return the count of rows, if a line announces it."""
    begin, count = table.header or table.first, None
    for number, line in enumerate(search.top[: begin - 1], 1):
        if not has_row(line) or any(0 < t.header <= number <= t.last for t in tables):
            continue
        cells = split(line, table.delimiter)
        filled, adjacent = list(filter(None, cells)), number == begin - 1
        as_wide = len(cells) == len(table.names)
        if table.header:
            numbers = sum(map(is_reading, cells)) if any(map(is_number, cells)) else 0
            suspect = as_wide and 2 * numbers > len(cells) and table.takes(line)
        elif adjacent and not as_wide and re.fullmatch(r"[0-9]{1,9}", line.strip()):
            count, suspect = int(line), False
        else:
            begun = filled and is_reading(filled[0]) and any(map(is_number, filled))
            broken = adjacent and as_wide and search.share(cells)
            suspect = bool(broken or (begun and (as_wide or all(map(is_reading, filled)))))
        if suspect:
            own = [t for t in tables if t.kind and t.first <= number <= t.last]
            raise InputError(
                f"Line {number} looks like a row, but the table seems to begin at line {begin}. "
                f"Correct the line, or pass {as_options(table.header, table.first, None)} if it "
                "is not a row." + "".join(f" Or pass {_offer(t, search)}." for t in own)
            )
    return count


def _header_with_whole_times(top: list[str], table: TextTable) -> list[str]:
    """A note if the indices would mean other columns by the names above the rows."""
    joined = split(with_whole_times(top[table.first - 1], True), " ")
    for number in range(table.first - 1, max(table.first - 2 - ROWS_OF_UNITS, 0), -1):
        names = split(top[number - 1], " ", header=True)
        timed = any(names_time(heading(name)) for name in names)
        if timed and is_wording(names) and len(names) == len(joined) < len(table.names):
            return [
                f"The indices count a date and its clock time as two columns, but line {number} "
                f"has one name for both. Pass header={number} to count as that line does."
            ]
    return []


def _watch_comments(
    layout: TableLayout, blocks: Iterator[LineBlock], *, commented: bool
) -> Iterator[LineBlock]:
    """Look for a header among the comments between rows. The first header may be `commented` too.

    A clear header after an empty line ends the table. A doubtful one brings a warning.
    """
    first = last = empty = suspect = 0
    clear = warned = False
    delimiter = layout.delimiter
    for block in blocks:
        text = "".join(block.lines)
        if first and not (suspect or "#" in text or "%" in text):
            rows = (n for n, s in zip(*map(reversed, block), strict=True) if has_row(s))
            last = next(rows, last)
            empty = block.numbers[-1]
            yield block
            continue
        for k, (number, line) in enumerate(zip(*block, strict=True)):
            if line[:1].isdigit() or has_row(line):
                if suspect and (clear or not warned) and not is_wording(split(line, delimiter)):
                    layout.notes.append(
                        f"The comment in line {suspect} may be the header of another table. The "
                        f"rows below it are {'not read' if clear else 'read too'}. Pass "
                        f"{layout.options(first, last)} for the rows above it, header={suspect} "
                        "for those below (with columns= to name its columns), or delete the "
                        "comment to read both."
                    )
                    if clear:
                        if k:
                            yield LineBlock(block.numbers[:k], block.lines[:k])
                        return
                    warned = True
                first, last, suspect = first or number, number, 0
            elif is_blank(line):
                empty = number
            elif first and _repeats_header(line, layout):
                layout.repeats.append(number)
                suspect = 0
            elif first and not (suspect and clear):
                cells = _names_in(line, delimiter, layout)
                # Prose has a space after each comma, and most headers have none.
                tight = bool(cells) and not re.search(r"[,;] ", line) and delimiter != " "
                known = (commented or number > last + 1) and _has_known_names(line, layout)
                if tight or known or (cells and empty > last):
                    suspect, clear = number, tight and empty > last
        yield block


def _names_in(line: str, delimiter: str, layout: TableLayout) -> list[str]:
    """The words of a comment, if it has one for each column."""
    cells = list(filter(None, split(line, delimiter, header=True)))
    named = sum(bool(column.text) for column in layout.header) or len(layout.header)
    return cells if len(cells) in (named, len(layout.header)) and is_wording(cells) else []


def _repeats_header(line: str, layout: TableLayout) -> bool:
    heads = [[cell.lower() for cell in head if cell] for head in layout.heads if any(head)]
    return any(_names_in(line.lower(), between, layout) in heads for between in DELIMITERS)


def _has_known_names(line: str, layout: TableLayout) -> bool:
    ways = ([heading(cell) for cell in _names_in(line, d, layout)] for d in DELIMITERS)
    return any(
        position_columns(names) or any(map(names_time, names)) or all(n.unit for n in names)
        for names in filter(None, ways)
    )
