"""The cells of the columns to be read, from rows of the right length."""

import re

from ..._errors import InputError
from .cells import DELIMITERS, rows, shown, split
from .headings import heading, with_units
from .layout import Layout
from .numerals import Column, tidy
from .roles import Roles, check_units, label

_SUMMARY = re.compile(
    r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average|mittelwert):?\s*", re.IGNORECASE
)


def read_columns(
    lines: list[str], layout: Layout, roles: Roles
) -> tuple[list[int], dict[int, Column]]:
    """The line number of each row, and the columns by their index."""
    header, delimiter, x = layout.header, layout.delimiter, roles["x"][0]
    used = sorted(index for indices in roles.values() for index in indices)
    named = [index for index, name in enumerate(header) if name.text]
    # Delimiters at the end of the header add no columns.
    width = max(used + named) + 1 if named else _filled(split(lines[layout.start], delimiter), used)
    numbers: list[int] = []
    kept: list[str] = []
    length = 0
    for number, cells in rows(lines, layout.start, delimiter):
        if not numbers and (united := with_units(header, cells, x)):
            header = united
            continue
        if len(cells) != width:
            spare = "".join(cells[len(header) :]).strip()
            # With commas, a decimal comma also makes a row longer than the others.
            uneven = delimiter == "," and length and len(cells) > max(length, len(header))
            if len(cells) < width or spare or uneven:
                raise InputError(_wrong_length(number, len(cells), width, layout))
        length = length or len(cells)
        chosen = [tidy(cells[index]) for index in used]
        if not any(chosen):
            continue
        # Loggers repeat the header when they restart.
        if cells[x][:1].isalpha() and [heading(cell) for cell in cells] == layout.header:
            continue
        if _SUMMARY.fullmatch(cells[0]):
            raise InputError(
                f"Line {number} begins with {shown(cells[0])}, so it seems to sum up other rows. "
                "Put # before it, or rename it if it is a measurement."
            )
        numbers.append(number)
        kept += chosen
    if 0 not in used:
        _refuse_hidden_rows(lines, layout, width)
    if not numbers:
        raise InputError(f"There are no rows below the header in line {layout.line}.")
    try:
        check_units(header, roles)
    except InputError as error:
        raise InputError(f"Line {layout.line}: {error}") from None
    return numbers, {i: Column(label(header, i), kept[k :: len(used)]) for k, i in enumerate(used)}


def _filled(cells: list[str], used: list[int]) -> int:
    return max(used + [index for index, cell in enumerate(cells) if cell]) + 1


def _wrong_length(number: int, length: int, width: int, layout: Layout) -> str:
    if length < width:
        cause = "The row is cut short, or a missing value needs an empty cell or NaN"
    elif layout.delimiter == ",":
        cause = "Text or a number with a comma in it needs quotes"
    else:
        cause = "Text with the delimiter in it needs quotes"
    return (
        f"Line {number} has {length} cell{'s' * (length != 1)}, but line {layout.line} has "
        f"{width}, separated by {DELIMITERS.get(layout.delimiter, repr(layout.delimiter))}. "
        f"{cause}; a comment needs # before it."
    )


def _refuse_hidden_rows(lines: list[str], layout: Layout, width: int) -> None:
    """A sensor called #3 in the first column would pass for a comment."""
    for number, line in enumerate(lines[layout.start :], layout.start + 1):
        if (
            line[:1] == "#"
            and re.match(r"#\d", line)
            and len(split(line, layout.delimiter)) >= width
        ):
            raise InputError(
                f"Line {number} could be a comment or a row whose first cell begins with #. "
                "Put a space after # for a comment, or quotes around the cell."
            )
