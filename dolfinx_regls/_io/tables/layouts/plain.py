"""Delimited text: where the table begins, what separates its cells and which line is its header."""

import re
from itertools import chain
from typing import NamedTuple

from ...._errors import InputError
from ..arguments import Key, Wanted
from ..cells import (
    DELIMITERS,
    is_blank,
    is_comment,
    may_be_named_row,
    shown,
    split,
    with_whole_times,
)
from ..headings import Heading, heading, is_unit, names_time, with_units
from ..layout import Layout, Roles
from ..numerals import is_missing, is_number, is_reading, is_stamp, is_wording
from ..roles import candidates
from ..text import MAX_PREAMBLE, Block, Text
from .vectors import position_columns

_LETTER = re.compile(r"[^\W\d_eE]|(?<![\d.,])[eE]")
_ROWS_OF_UNITS = 3


class Found(NamedTuple):
    delimiter: str
    names: list[str]
    line: int  # Of the header, or of the first row if there is none; counted from 1.
    start: int  # The index of the first line that can be a row.


def read(text: Text, wanted: Wanted) -> Layout:
    top = text.top
    delimiters = [text.delimiter] if text.delimiter else list(DELIMITERS)
    keys = [key for keys in wanted.values() for key in keys]
    indices = [key for key in keys if isinstance(key, int)]
    if keys and indices == keys:
        found = _by_numbers(top, delimiters, indices, wanted.get("t", []))
    else:
        found = _by_header(top, delimiters, wanted)
    _refuse_rows_above(top, found)
    return with_rows(text, found, wanted)


def with_rows(text: Text, found: Found, wanted: Wanted) -> Layout:
    """The layout of a header, with the rows of units below it taken in."""
    delimiter, heads, start = found.delimiter, [found.names], max(found.line, found.start)
    header = [heading(cell) for cell in found.names]
    roles = candidates(header, wanted)
    anchor = (roles.get("x") or position_columns(header).get("x") or roles.get("t") or [-1])[0]
    if not any(found.names):
        start = found.start
    for index, line in enumerate(text.top[found.line :] if any(found.names) else (), found.line):
        cells = split(line, delimiter)
        if (is_comment(line) and not may_be_named_row(line)) or not any(cells):
            continue
        unit = len(heads) == 1 and 0 <= anchor < len(cells) and is_unit(cells[anchor])
        if len(heads) > _ROWS_OF_UNITS or not (unit or is_wording(cells)):
            break
        if len(heads) == 1 and cells != found.names:
            header = with_units(header, cells)
        heads.append(cells)
        start = index + 1
    blocks = text.blocks(start)
    if delimiter == " ":
        first = next((line for line in text.top[start:] if _has_row(line)), "")
        if ":" in first:
            join = len(split(with_whole_times(first, False), " ")) > len(header)
            blocks = (Block(n, [with_whole_times(s, join) for s in lines]) for n, lines in blocks)
    return Layout(delimiter, header, found.line, blocks, heads=heads)


def _has_row(line: str) -> bool:
    return not is_comment(line) and not is_blank(line)


def _refuse_rows_above(top: list[str], found: Found) -> None:
    """What lies above the table is dropped, so it must not be a row."""
    for number, line in enumerate(top[: found.line - 1], 1):
        cells = [] if is_comment(line) else split(line, found.delimiter)
        readings = sum(map(is_reading, cells)) if any(map(is_number, cells)) else 0
        if len(cells) == len(found.names) and 2 * readings > len(cells):
            raise InputError(
                f"Line {number} looks like a row, but the table begins at line {found.line}. "
                "Put # before it if it is a comment."
            )


def _by_header(top: list[str], delimiters: list[str], wanted: Wanted) -> Found:
    """Of the lines that name roles, the one that best fits the first row."""
    options: list[tuple[Found, Roles]] = []
    other, worded = None, 0

    def merit(option: tuple[Found, Roles], row: str = "") -> tuple[int, ...]:
        found, roles = option
        fits = len(split(row, found.delimiter)) == len(found.names)
        return _complete(roles), len(roles) + fits, not is_comment(top[found.line - 1]), found.line

    names: Wanted = {
        role: [key for key in keys if isinstance(key, str)] for role, keys in wanted.items()
    }
    for index, line in enumerate(top):
        if not line.strip():
            continue
        if options and not is_comment(line):
            best, roles = max(options, key=lambda option: merit(option, line))
            cells = split(line, best.delimiter)
            chosen = (i for indices in roles.values() for i in indices if i < len(cells))
            if _complete(roles) and any(is_number(cells[i]) for i in chosen):
                return best
        # A table with x and value goes first, and so does a wider one after a few settings.
        if other and index > other.line + 50:
            break
        if index - worded <= 20 and _has_row(line) and not (other and index > other.line + 20):
            found = _above_row(top, index, delimiters, wanted)
            if found and (not other or _named(found) > _named(other)):
                other = found
        if _LETTER.search(line) or any(str(key) in line for keys in names.values() for key in keys):
            worded = index
            here = []
            for delimiter in delimiters:
                cells = split(line, delimiter, header=True)
                header = [heading(cell) for cell in cells]
                roles = candidates(header, wanted)
                if roles and (not wanted or candidates(header, names)):
                    here.append((Found(delimiter, cells, index + 1, index + 1), roles))
            if here:
                # The first delimiter wins a tie, so tabs are not mistaken for spaces.
                options = [*options[-20:], max(here, key=lambda option: len(option[1]))]
    if other or options:
        return other or max(options, key=merit)[0]
    number, line = next(((n, s) for n, s in enumerate(top, 1) if s.strip()), (1, ""))
    sought = "the names in columns" if wanted else "the columns x and value, or a time,"
    raise InputError(
        f"No header with {sought} is in the first {MAX_PREAMBLE} lines; line {number} is "
        f"{shown(line)}. Give names or indices, as in columns={{'x': 0, 'y': 1, 'value': 2}}, or "
        "columns={'t': 0, 'value': [1, 2]} for a logger."
    )


def _named(found: Found) -> int:
    return sum(map(bool, found.names))


def _complete(roles: Roles) -> bool:
    return "x" in roles and "value" in roles


def _above_row(top: list[str], row: int, delimiters: list[str], wanted: Wanted) -> Found | None:
    """A header with a position or a time, of which this line is the first row."""
    best: tuple[tuple[float, ...], Found] | None = None
    for delimiter in delimiters:
        cells = split(with_whole_times(top[row], False), delimiter)
        if len(cells) < 2 or not any(map(is_reading, cells)):
            continue
        share = sum(map(_is_one_reading, cells)) / len(cells)
        joined = split(with_whole_times(top[row], True), delimiter) if delimiter == " " else cells
        for index in _lines_above(top, row, delimiter):
            # A header that is a comment need not have the delimiter of the rows.
            for between in [delimiter, *(delimiters if is_comment(top[index]) else ())]:
                names = split(top[index], between, header=True)
                own = joined if len(joined) == len(names) else cells
                filled = max((k + 1 for k, cell in enumerate(own) if cell), default=0)
                if filled > len(names) or (len(names) != len(own) and between != delimiter):
                    continue
                if score := _score([heading(name) for name in names], own, wanted):
                    units = any(is_unit(name) or name in ("-", "°C", "K") for name in names)
                    splitting = len(names) == len(own), between == delimiter, delimiter == "\t"
                    merit = *splitting, score, share, not units, not is_comment(top[index]), index
                    if best is None or merit > best[0]:
                        best = merit, Found(delimiter, names, index + 1, index + 1)
    return best[1] if best else None


def _lines_above(top: list[str], row: int, delimiter: str) -> list[int]:
    """The lines between a row and the one before it that could be its header, the nearest first."""
    found: list[int] = []
    plain = 0
    for index in reversed(range(row)):
        if is_blank(top[index]):
            continue
        found.append(index)
        if not is_comment(top[index]):
            plain += 1
            cells = split(top[index], delimiter)
            if plain > _ROWS_OF_UNITS or not (is_wording(cells) or is_unit(cells[0])):
                break
        if len(found) > 20:
            break
    return found


def _score(header: list[Heading], cells: list[str], wanted: Wanted) -> float:
    """How well a header explains a row; 0 if it has no position or time that the row fills."""
    cells = cells + [""] * len(header)
    if any(is_stamp(column.text) for column in header):
        return 0
    given = candidates(header, wanted) if wanted else {}
    axes = list(chain(*position_columns(header, rivals=True).values()))
    times = [index for index, column in enumerate(header) if names_time(column)]
    anchors = given.get("x") or given.get("t") or axes + times
    named = sum(is_reading(cells[index]) or is_missing(cells[index]) for index in anchors)
    if not any(is_reading(cells[i]) or (cells[i] and is_missing(cells[i])) for i in anchors):
        named = 0
    texts = [column.text for column in header]
    stamped = any(is_stamp(c) and not is_reading(t) for t, c in zip(texts[:3], cells, strict=False))
    stamped &= bool(texts[0]) or is_wording(texts)
    filled = [cell for text, cell in zip(texts, cells, strict=False) if text]
    numbers = any(map(is_number, filled))
    if not named and not (numbers and (stamped or (given and is_wording(texts)))):
        return 0
    # A date with its clock time or its author is no table, but a sensor may say ERR at first.
    if not numbers and not any(is_missing(c) or (c.isalpha() and c.isupper()) for c in filled):
        return 0
    return 0.5 + len(given) + min(named, 3) - 0.25 * any(map(is_number, texts))


def _by_numbers(
    top: list[str], delimiters: list[str], indices: list[int], times: list[Key]
) -> Found:
    """The table begins at the first line with numbers in the given columns."""
    for index, line in enumerate(top):
        if is_comment(line) and (0 in indices or not may_be_named_row(line)):
            continue
        options = {
            d: split(line if d != " " else with_whole_times(line, False), d) for d in delimiters
        }
        shares = {d: share for d in options if (share := _share(options[d], indices, times))}
        if not shares and " " in options:
            options[" "] = split(with_whole_times(line, True), " ")
            shares = {" ": share} if (share := _share(options[" "], indices, times)) else {}
        if not shares:
            continue
        delimiter = max(shares, key=shares.__getitem__)
        cells = options[delimiter]
        if delimiter == " " and times and any(":" in cells[i] for i in indices if i not in times):
            joined = split(with_whole_times(line, True), " ")
            cells = joined if len(joined) > max(indices) else cells
        _refuse_broken_rows(top[:index], delimiter, len(cells), indices)
        # A header is not needed, but its units and flags are checked.
        header = None
        for above in _lines_above(top, index, delimiter)[: 1 + _ROWS_OF_UNITS]:
            ways = [delimiter, *(delimiters if is_comment(top[above]) else ())]
            names = next(
                (n for d in ways if len(n := split(top[above], d, header=True)) == len(cells)), None
            )
            if not names or any(is_reading(names[i]) for i in indices):
                break
            header = Found(delimiter, names, above + 1, index)
            if not any(is_unit(name) or name == "-" for name in names):
                break
        return header or Found(delimiter, [""] * len(cells), index + 1, index)
    raise InputError(
        f"None of the first {MAX_PREAMBLE} lines has numbers in the columns {indices}, "
        "counted from 0."
    )


def _refuse_broken_rows(titles: list[str], delimiter: str, width: int, indices: list[int]) -> None:
    for number, title in enumerate(titles, 1):
        cells = [] if is_comment(title) else split(title, delimiter)
        numbers = [is_number(cell) for cell in cells]
        if (cells and all(numbers)) or (len(cells) == width and numbers[min(indices)]):
            raise InputError(
                f"Line {number} looks like a row, but lacks numbers in the columns {indices}. "
                "Put # before it if it is a comment."
            )


def _is_one_reading(cell: str) -> bool:
    # "1,5 234,5" has two numbers, not one.
    return " " not in cell if is_number(cell) else is_reading(cell)


def _share(cells: list[str], indices: list[int], times: list[Key]) -> float:
    """How much of a line is numbers and times, or 0 if it is no row."""
    if max(indices) >= len(cells) or (len(cells) == 1 and times):
        return 0
    numbers = [_is_one_reading(c) and (k in times or is_number(c)) for k, c in enumerate(cells)]
    others = [i for i in indices if not numbers[i] and not is_missing(cells[i])]
    # A date and a clock time alone are a title.
    title = any(is_stamp(cells[i]) for i in others)
    if not any(numbers[i] and (is_number(cells[i]) or not title) for i in indices):
        return 0
    # A broken first row is still a row, and is reported as such.
    return sum(numbers) / len(cells) if 2 * len(others) <= len(indices) else 0
