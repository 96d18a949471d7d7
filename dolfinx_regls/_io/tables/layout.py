"""Where the table begins, what separates its cells and which line is its header."""

import re
from typing import NamedTuple

from ..._errors import InputError
from .cells import DELIMITERS, is_comment, shown, split
from .headings import Heading, heading
from .numerals import is_missing, is_number
from .roles import Roles, Wanted, candidates

MAX_PREAMBLE = 1000
MAX_HEADER = 100_000
_DECLARED = re.compile(r'"?sep=([^\w"])"?[,;\s]*', re.IGNORECASE)


class Layout(NamedTuple):
    delimiter: str
    header: list[Heading]
    line: int  # Of the header, or of the first row if there is none; counted from 1.
    start: int  # The index of the first line that can be a row.


def find_layout(lines: list[str], wanted: Wanted | None) -> Layout:
    top = lines[:MAX_PREAMBLE]
    for number, line in enumerate(top, 1):
        if len(line) > MAX_HEADER:
            raise InputError(f"Line {number} is longer than the limit of {MAX_HEADER:,} signs.")
    declared = _DECLARED.fullmatch(top[0])
    delimiters = [declared[1]] if declared else list(DELIMITERS)
    keys = [key for keys in (wanted or {}).values() for key in keys]
    indices = [key for key in keys if isinstance(key, int)]
    if keys and indices == keys:
        layout = _by_numbers(top, delimiters, indices)
    else:
        layout = _by_header(top, delimiters, wanted)
    # What lies above the table is dropped, so it must not be a row.
    for number, line in enumerate(top[: layout.line - 1], 1):
        cells = [] if is_comment(line) else split(line, layout.delimiter)
        numbers = sum(map(is_number, cells))
        if len(cells) == len(layout.header) and 2 * numbers > len(cells):
            raise InputError(
                f"Line {number} looks like a row, but the table begins at line {layout.line}. "
                "Put # before it if it is a comment."
            )
    return layout


def _by_header(top: list[str], delimiters: list[str], wanted: Wanted | None) -> Layout:
    """Of the lines that name roles, the one that best fits the first row."""
    found: list[tuple[Layout, Roles]] = []

    def merit(option: tuple[Layout, Roles], row: str = "") -> tuple[int, ...]:
        layout, roles = option
        fits = len(split(row, layout.delimiter)) == len(layout.header)
        plain = not is_comment(top[layout.line - 1])
        return _complete(roles), len(roles) + fits, plain, layout.line

    for index, line in enumerate(top):
        if not line.strip():
            continue
        if found and not is_comment(line):
            best, roles = max(found, key=lambda option: merit(option, line))
            cells = split(line, best.delimiter)
            chosen = (i for indices in roles.values() for i in indices if i < len(cells))
            if _complete(roles) and any(is_number(cells[i]) for i in chosen):
                return best
        options = []
        for delimiter in delimiters:
            header = [heading(cell) for cell in split(line, delimiter, header=True)]
            roles = candidates(header, wanted)
            if roles and (wanted is None or candidates(header, _names(wanted))):
                options.append((Layout(delimiter, header, index + 1, index + 1), roles))
        if options:
            # The first delimiter wins a tie, so tabs are not mistaken for spaces.
            found = [*found[-20:], max(options, key=lambda option: len(option[1]))]
    if found:
        return max(found, key=merit)[0]
    number, line = next(((n, s) for n, s in enumerate(top, 1) if s.strip()), (1, ""))
    names = "the names in columns" if wanted else "the columns x and value"
    raise InputError(
        f"No header with {names} is in the first {MAX_PREAMBLE} lines; line {number} is "
        f"{shown(line)}. Give names or indices, as in columns={{'x': 0, 'y': 1, 'value': 2}}."
    )


def _complete(roles: Roles) -> bool:
    return "x" in roles and "value" in roles


def _names(wanted: Wanted) -> Wanted:
    return {role: [key for key in keys if isinstance(key, str)] for role, keys in wanted.items()}


def _by_numbers(top: list[str], delimiters: list[str], indices: list[int]) -> Layout:
    """The table begins at the first line with numbers in the given columns."""
    for index, line in enumerate(top):
        options = {} if is_comment(line) else {d: split(line, d) for d in delimiters}
        shares = {d: share for d in options if (share := _share(options[d], indices))}
        if not shares:
            continue
        delimiter = max(shares, key=shares.__getitem__)
        width = len(options[delimiter])
        for number, title in enumerate(top[:index], 1):
            cells = [] if is_comment(title) else split(title, delimiter)
            numbers = [is_number(cell) for cell in cells]
            if (cells and all(numbers)) or (len(cells) == width and numbers[min(indices)]):
                raise InputError(
                    f"Line {number} looks like a row, but lacks numbers in the columns {indices}. "
                    "Put # before it if it is a comment."
                )
        # A header is not needed, but its units are checked.
        for above in reversed(range(index)):
            if top[above].strip():
                cells = split(top[above], delimiter, header=True)
                if len(cells) == width and not any(is_number(cells[i]) for i in indices):
                    return Layout(delimiter, [heading(cell) for cell in cells], above + 1, index)
                break
        return Layout(delimiter, [heading("")] * width, index + 1, index)
    raise InputError(
        f"None of the first {MAX_PREAMBLE} lines has numbers in the columns {indices}, "
        "counted from 0."
    )


def _share(cells: list[str], indices: list[int]) -> float:
    """How much of a line is numbers, or 0 if it is no row."""
    if max(indices) >= len(cells):
        return 0
    # "1,5 234,5" has two numbers, not three.
    numbers = [is_number(cell) and " " not in cell for cell in cells]
    others = [i for i in indices if not numbers[i] and not is_missing(cells[i])]
    if not any(numbers[i] for i in indices):
        return 0
    # A broken first row is still a row, and is reported as such.
    return sum(numbers) / len(cells) if 2 * len(others) <= len(indices) else 0
