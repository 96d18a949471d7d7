"""From blocks of lines to columns, with a check of every row."""

import re
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, compress, islice

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from ..._mpi.collective import Array
from .arguments import Options
from .cells import DELIMITERS, cells_of, is_comment, may_be_named_row, shown, split
from .headings import label, normal
from .layout import Layout
from .numerals import Numerals, is_reading, number_in, tidy
from .quick import QuickReader
from .stamps import Stamps
from .summaries import is_summary, label_columns
from .text import Block, Line

_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 20_000
_END = re.compile(r"END OF DATA FILE\b")  # The last line of a Diver logger.
_MINUTES_FIRST = re.compile(r"(mm|min):(ss?|sec)\b", re.IGNORECASE)


@dataclass
class Request:
    """The columns to be read, by how their cells are taken."""

    anchor: int  # x, or a logger's time.
    used: list[int]  # Those with a role. A row is empty if they all are.
    numbers: list[int]
    lenient: list[int]  # Numbers that nobody asked for, so that other cells are just NaN.
    words: list[int]
    stamps: list[int]  # Joined into one.


def sample_of(layout: Layout) -> list[list[str]]:
    """The cells of the first rows, which are left in `layout.blocks`."""
    count = max(10, min(_SAMPLE_ROWS, _SAMPLE_CELLS // (1 + len(layout.header))))
    seen = []
    sample: list[list[str]] = []
    for block in layout.blocks:
        seen.append(block)
        lines = (line for line in block.lines if not is_comment(line))
        rows = (split(line, layout.delimiter) for line in lines)
        sample += islice(filter(any, rows), count - len(sample))
        if len(sample) == count or len(seen) > 10 * _SAMPLE_ROWS:
            break
    layout.blocks = chain(seen, layout.blocks)
    if not sample:
        lines = (line for block in seen for line in block.lines if may_be_named_row(line))
        return [split(line, layout.delimiter) for line in islice(lines, count)]
    return sample


class Rows:
    """Reads all rows of a layout.

    Attributes:
        stamps: The column of dates and clock times.
    """

    def __init__(
        self, layout: Layout, request: Request, options: Options, sample: list[list[str]]
    ) -> None:
        self._layout, self._request = layout, request
        header, used = layout.header, request.used
        # Semicolons come from the locales where a point groups thousands.
        expected = layout.decimal + "." * (layout.delimiter != ";")
        self._numerals = Numerals(options.decimal, expected, [*options.words, *layout.missing])
        self._numeric = request.numbers + request.lenient
        self._place = {index: k for k, index in enumerate(self._numeric)}
        self._labels = label_columns(header, used, sample)
        # Delimiters at the end of the header add no columns.
        names = [column.text for column in header]
        filled = [i for i, cell in enumerate(names if any(names) else sample[0]) if cell]
        self._width = max(max(used) + 1, layout.required or max(filled) + 1)
        self._heads = [_bare(cells) for cells in layout.heads]
        self._length = 0  # Of the first row.
        self._first_line: dict[bool, int] = {}  # Of a row that begins with #, and of another.
        self._quick: QuickReader | None = None

        self._buffer = array("d")
        self._words: dict[int, list[NDArray[np.str_]]] = {index: [] for index in request.words}
        self._lines: list[Sequence[int]] = []
        time = request.stamps[0] if request.stamps else 0
        minutes_first = bool(_MINUTES_FIRST.match(header[time].unit))
        self.stamps = Stamps(label(header, time), minutes_first=minutes_first)

        for block in layout.blocks:
            if not self._take_quickly(block):
                self._take_carefully(block)
        self._numerals.check()
        if not len(self):
            raise InputError(f"There are no rows below the header in line {layout.line}.")
        self._matrix = np.frombuffer(self._buffer).reshape(len(self), -1)

    def __len__(self) -> int:
        return sum(map(len, self._lines))

    def column(self, index: int) -> NDArray:
        """A column of words, or a view of one of numbers."""
        if index in self._words:
            return np.concatenate(self._words[index])
        return self._matrix[:, self._place[index]]

    def columns(self, indices: list[int]) -> Array:
        """A copy of some columns of numbers."""
        return self._matrix.take([self._place[index] for index in indices], axis=1)

    def line_of(self, row: int | np.integer) -> int:
        return next(islice(chain.from_iterable(self._lines), int(row), None))

    def _take_quickly(self, block: Block) -> bool:
        if not self._length or True in self._first_line:
            return False
        request = self._request
        self._quick = self._quick or QuickReader(
            self._layout,
            self._length,
            numbers=self._numeric,
            texts=request.words + request.stamps,
            labels=self._labels,
            anchor=request.anchor,
        )
        found = self._quick.read(block.lines, self._numerals.settled)
        if not found and (rows := _without_comments(block)):
            block, found = rows, self._quick.read(rows.lines, self._numerals.settled)
        if found:
            self._store(block.numbers, *found)
        return found is not None

    def _take_carefully(self, block: Block) -> None:
        request, header = self._request, self._layout.header
        numbers, rows = array("q"), []
        for number, cells in self._rows_from(block):
            if self._is_datum(number, cells):
                numbers.append(number)
                rows.append(cells + [""] * (len(header) - len(cells)))
        if not rows:
            return

        def column(index: int) -> list[str]:
            cells = [row[index] for row in rows]
            return list(map(str.strip if "".join(cells).isascii() else tidy, cells))

        strict = [
            self._numerals.convert(column(i), numbers, label(header, i)) for i in request.numbers
        ]
        lenient = [np.array([number_in(cell) for cell in column(i)]) for i in request.lenient]
        texts = {index: column(index) for index in request.words + request.stamps}
        self._store(numbers, np.column_stack(strict + lenient), texts)

    def _store(self, lines: Sequence[int], numbers: Array, texts: dict[int, list[str]]) -> None:
        unbroken = isinstance(lines, range) or (np.diff(lines) == 1).all()
        self._lines.append(range(lines[0], lines[-1] + 1) if unbroken else array("q", lines))
        self._buffer.frombytes(numbers.tobytes())
        for index, parts in self._words.items():
            parts.append(np.array(texts[index]))
        if columns := [texts[index] for index in self._request.stamps]:
            if len(columns) > 1:
                days = [re.sub(r"[ T]00?:00(:00)?$", "", day) for day in columns[0]]
                joined = zip(days, *columns[1:], strict=True)
                columns = [[" ".join(parts) if all(parts) else "" for parts in joined]]
            self.stamps.extend(columns[0], lines)

    def _rows_from(self, block: Block) -> Iterator[tuple[int, list[str]]]:
        """The line number and the cells of each row. An open quote may reach into later blocks."""
        queue, delimiter = deque(zip(*block, strict=True)), self._layout.delimiter

        def following() -> Iterator[Line]:
            while True:
                while queue:
                    yield queue.popleft()
                if (more := next(self._layout.blocks, None)) is None:
                    return
                queue.extend(zip(*more, strict=True))

        rest = following()
        while queue:
            number, line = queue.popleft()
            hashed = is_comment(line)
            if hashed and not self._is_named_row(line):
                continue
            cells = cells_of(number, line, rest, delimiter)
            if "".join(cells).strip():
                if hashed not in self._first_line:
                    self._note_kind_of_row(hashed, number)
                yield number, cells

    def _is_named_row(self, line: str) -> bool:
        """A sensor called #A1 in the first column would pass for a comment."""
        if 0 in self._request.used or not may_be_named_row(line):
            return False
        cells = split(line, self._layout.delimiter)
        if len(cells) < self._width or is_summary(cells[0]):
            return False
        return is_reading(cells[self._request.anchor])

    def _note_kind_of_row(self, hashed: bool, number: int) -> None:
        self._first_line[hashed] = number
        if len(self._first_line) == 2:
            raise InputError(
                f"Line {self._first_line[True]} could be a comment or a row whose first cell "
                "begins with #. Put a space after # for a comment, or quotes around the cell."
            )

    def _is_datum(self, number: int, cells: list[str]) -> bool:
        layout, width, length = self._layout, self._width, self._length
        anchor = cells[self._request.anchor] if self._request.anchor < len(cells) else ""
        # Loggers repeat the header when they restart.
        worded = not anchor.lstrip(" -")[:1].isdigit()
        if worded and _bare(cells) in self._heads:
            return False
        if worded and _END.match(cells[0]) and not any(cells[1:]):
            return False
        for index in self._labels:
            if index < len(cells) and is_summary(cells[index]) and self._has_content(cells):
                raise InputError(
                    f"Line {number} begins with {shown(cells[index])}, so it seems to sum up "
                    "other rows. Put # and a space before it, or rename it if it is a measurement."
                )
        if len(cells) != width:
            spare = "".join(cells[len(layout.header) :]).strip()
            # With commas, a decimal comma also makes a row longer than the others.
            uneven = layout.delimiter == "," and length and len(cells) > length
            if len(cells) < width or spare or (uneven and len(cells) > len(layout.header)):
                raise InputError(self._wrong_length(number, len(cells)))
        self._length = length or len(cells)
        return not worded or self._has_content(cells)

    def _has_content(self, cells: list[str]) -> bool:
        return any(tidy(cells[index]) for index in self._request.used if index < len(cells))

    def _wrong_length(self, number: int, length: int) -> str:
        layout = self._layout
        if length < self._width:
            cause = "The row is cut short, or a missing value needs an empty cell or NaN"
        elif layout.delimiter == ",":
            cause = "Text or a number with a comma in it needs quotes"
        else:
            cause = "Text with the delimiter in it needs quotes"
        between = DELIMITERS.get(layout.delimiter, repr(layout.delimiter))
        return (
            f"Line {number} has {length} cell{'s' * (length != 1)}, but line {layout.line} has "
            f"{self._width}, separated by {between}. {cause}; a comment needs # before it."
        )


def _without_comments(block: Block) -> Block | None:
    """The block less its comments and empty lines, if it has both such lines and others."""
    # Between quotes, such a line would be part of a cell.
    if '"' in "".join(block.lines):
        return None
    kept = [
        bool(line) and (line[0].isdigit() or not is_comment(line) or may_be_named_row(line))
        for line in block.lines
    ]
    if all(kept) or not any(kept):
        return None
    return Block(list(compress(block.numbers, kept)), list(compress(block.lines, kept)))


def _bare(cells: list[str]) -> list[str]:
    return [normal(cell) for cell in cells if cell.strip()]
