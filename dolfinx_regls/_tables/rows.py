"""Converts blocks of lines into columns, checks every row, and finds where the table ends."""

import re
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, compress, islice

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._mpi.collective import Array
from .._switches import fast_paths
from .arguments import ReadOptions
from .headings import MINUTES_FIRST, label, normal
from .layout import Request, TableLayout
from .numerals import Numerals, is_missing, is_reading, is_wording, number_in, tidy
from .quick import QuickReader
from .stamps import Stamps
from .summaries import is_summary, label_columns
from .text import DELIMITERS, Line, LineBlock, cells_of, is_comment, may_be_named_row, shown, split

# The first rows show what each column holds. With fewer, a sensor that fails at first is misjudged
# more often. Each cell is matched against several patterns, so a wide table gets fewer rows.
_SAMPLE_ROWS, _SAMPLE_CELLS, _FEWEST_ROWS = 200, 20_000, 10
# The blocks are held in memory while the sample is taken. These are 260 MB of lines without rows.
_SAMPLE_BLOCKS = 2000
_LISTED_LINES = 10  # So many line numbers fit into one line of a warning.
_END = re.compile(r"END OF DATA FILE\b")  # The last line of a Diver logger.
_WORD_FIRST = re.compile(r'\n[ "]*[^\W\d]')


def sample_of(layout: TableLayout) -> tuple[list[list[str]], bool]:
    """The cells of the first rows, and whether all begin with #. `layout.blocks` keeps them."""
    count = max(_FEWEST_ROWS, min(_SAMPLE_ROWS, _SAMPLE_CELLS // (1 + len(layout.header))))
    heads = [_bare(cells) for cells in layout.heads]
    seen = []
    sample: list[list[str]] = []
    for block in layout.blocks:
        seen.append(block)
        lines = (line for line in block.lines if not is_comment(line))
        rows = (split(line, layout.delimiter) for line in lines)
        sample += islice(filter(any, rows), count - len(sample))
        if len(sample) == count or len(seen) > _SAMPLE_BLOCKS:
            break
    layout.blocks = chain(seen, layout.blocks)
    if not sample:
        lines = (line for block in seen for line in block.lines if may_be_named_row(line))
        return [split(line, layout.delimiter) for line in islice(lines, count)], True
    # What follows the table must have no say in what its columns are.
    sample = [cells for cells in sample if _bare(cells) not in heads] or sample
    numbered = is_reading(sample[0][0])
    for k, cells in enumerate(sample[1:], 1):
        if is_wording(cells) or (numbered and _is_word(cells[0]) and any(cells[1:])):
            return sample[:k], False
    return sample, False


class TableRows:
    """Reads all rows of a layout.

    Args:
        hashed: Whether a line such as "#A1,0.5,20" is a row, and no comment.

    Attributes:
        stamps: The column of dates and clock times.
        sections: The rows that follow other lines and a repeat of the header.
    """

    def __init__(
        self,
        layout: TableLayout,
        request: Request,
        options: ReadOptions,
        sample: list[list[str]],
        *,
        hashed: bool,
    ) -> None:
        self._layout, self._request = layout, request
        header, used = layout.header, request.used
        # Semicolons come from the locales where a point groups thousands.
        expected = layout.decimal + "." * (layout.delimiter != ";")
        self._numerals = Numerals(options.decimal, expected, [*options.words, *layout.missing])
        self._place = {index: k for k, index in enumerate(request.numbers + request.lenient)}
        self._labels = label_columns(header, used, sample)
        # Delimiters at the end of the header add no columns.
        names = [column.text for column in header]
        filled = [i for i, cell in enumerate(names if any(names) else sample[0]) if cell]
        self._width = max(max(used) + 1, layout.required or max(filled) + 1)
        self._heads = [_bare(cells) for cells in layout.heads]
        self._length = 0  # Of the first row.
        # Sections with the same header are joined, unless the user picks one by header= alone.
        self._joins = any(self._heads[:1]) and not (options.header and not options.first)
        self._hashed = hashed
        self._commented: list[int] = []  # The lines of rows that are commented out.
        self._first = self._last = 0  # The lines of the first and the latest row.
        self._count = 0
        self._latest = 0  # The line of the latest row, or of a later repeat of the header.
        # Whether a word in the place of x or the time can end the table.
        self._open = options.last is None and request.anchor < len(sample[0])
        self._open = self._open and not _is_word(sample[0][request.anchor])
        # Whether the first column has no role but holds numbers, so that a word there is a title.
        self._numbered = 0 not in used and is_reading(sample[0][0])
        self._skipped: list[str] = []  # What to say of the lines between and below the rows.
        self._unlike = ""  # What to say of the first row that may be none.
        self.sections: list[int] = []
        self._quick: QuickReader | None = None

        self._buffer = array("d")
        self._words: dict[int, list[NDArray[np.str_]]] = {index: [] for index in request.words}
        self._lines: list[Sequence[int]] = []
        time = request.stamps[0] if request.stamps else 0
        minutes_first = bool(MINUTES_FIRST.match(header[time].unit))
        stated = f"{header[time].text} {header[time].unit}"
        self.stamps = Stamps(label(header, time), stated, minutes_first=minutes_first)

        for block in layout.blocks:
            if not self._take_quickly(block):
                self._take_carefully(block)
        self._numerals.check()
        if not len(self):
            raise InputError(no_rows(layout, options))
        layout.notes += filter(None, [self._unlike, *self._skipped])
        if self._commented:
            first, count = self._commented[:_LISTED_LINES], len(self._commented)
            listed = ", ".join(map(str, first)) + ", ..." * (count > len(first))
            subject = f"Lines {listed} are" if count > 1 else f"Line {listed} is"
            layout.notes.append(
                f"{subject} skipped as commented out, although # could also be part of the first "
                "cell. Put a space after # for a comment, or quotes around that cell for a row."
            )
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

    def rows_below(self, lines: list[int]) -> list[int]:
        """The rows that follow these lines, where they lie between rows."""
        own = np.fromiter(chain.from_iterable(self._lines if lines else []), int)
        return sorted(set(np.searchsorted(own, lines).tolist()) - {0, len(self)})

    def _take_quickly(self, block: LineBlock) -> bool:
        if not (fast_paths.quick_tables and self._length) or self._hashed:
            return False
        if self._numbered and _WORD_FIRST.search("\n" + "\n".join(block.lines)):
            return False
        if self._quick is None:
            self._quick = QuickReader(self._layout, self._request, self._length, self._labels)
        found = self._quick.read(block.lines, self._numerals.settled)
        rows = None if found else _without_comments(block)
        if rows:
            block, found = rows, self._quick.read(rows.lines, self._numerals.settled)
        if found:
            self._store(block.numbers, *found)
            self._last, self._count = block.numbers[-1], self._count + len(block.numbers)
        return found is not None

    def _take_carefully(self, block: LineBlock) -> None:
        request, header = self._request, self._layout.header
        numbers, rows = array("q"), []
        queue, before = deque(zip(*block, strict=True)), self._last
        for number, cells in self._rows_from(queue):
            if self._ends_table(number, cells):
                self._skip(number, cells, _lines(queue, self._layout.blocks))
            elif self._is_datum(number, cells):
                numbers.append(number)
                rows.append(cells + [""] * (len(header) - len(cells)))
                self._first, self._last = self._first or number, number
                self._count += 1
        if not rows:
            return

        def column(index: int) -> list[str]:
            cells = [row[index] for row in rows]
            return list(map(str.strip if "".join(cells).isascii() else tidy, cells))

        def advice(line: int) -> str:
            k = numbers.index(line)
            titled = 0 not in request.used and _is_word(rows[k][0])
            return self._if_ended(numbers[k - 1] if k else before) if titled else ""

        strict = [
            self._numerals.convert(column(i), numbers, label(header, i), advice)
            for i in request.numbers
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
        columns = [texts[index] for index in self._request.stamps]
        if columns:
            if len(columns) > 1:
                days = [re.sub(r"[ T]00?:00(:00)?$", "", day) for day in columns[0]]
                joined = zip(days, *columns[1:], strict=True)
                columns = [[" ".join(parts) if all(parts) else "" for parts in joined]]
            self.stamps.extend(columns[0], lines)

    def _rows_from(self, queue: deque[Line]) -> Iterator[tuple[int, list[str]]]:
        """The line number and the cells of each row. An open quote may reach into later blocks."""
        layout = self._layout
        rest = chain(_lines(queue, layout.blocks), _lines(deque(), layout.beyond))
        while queue:
            number, line = queue.popleft()
            if is_comment(line):
                if not self._is_named_row(line):
                    continue
                if not self._hashed:
                    self._commented.append(number)
                    continue
            cells = cells_of(number, line, rest, layout.delimiter)
            if "".join(cells).strip():
                yield number, cells

    def _is_named_row(self, line: str) -> bool:
        """Whether a line that looks like a comment fits as the row of a sensor such as #A1."""
        if 0 in self._request.used or not may_be_named_row(line):
            return False
        cells = split(line, self._layout.delimiter)
        if len(cells) < self._width or is_summary(cells[0]):
            return False
        return is_reading(cells[self._request.anchor])

    def _anchor_in(self, cells: list[str]) -> str:
        return cells[self._request.anchor].strip() if self._request.anchor < len(cells) else ""

    def _fits(self, cells: list[str]) -> bool:
        if len(cells) == self._width:
            return True
        layout, length = self._layout, self._length
        spare = "".join(cells[len(layout.header) :]).strip()
        # With commas, a decimal comma also makes a row longer than the others.
        uneven = layout.delimiter == "," and length and len(cells) > max(length, len(layout.header))
        return not (len(cells) < self._width or spare or uneven)

    def _ends_table(self, number: int, cells: list[str]) -> bool:
        """Whether a line is clearly no row, not even a broken one."""
        anchor, apart = self._anchor_in(cells), number > max(self._last, self._latest) + 1
        titled = self._numbered and _is_word(cells[0])
        if not (self._open and self._last) or (anchor[:1].isdigit() and not (titled or apart)):
            return False
        if _bare(cells) in self._heads or _is_end(cells):
            return False
        worded = self._is_stray(anchor)
        if not self._fits(cells):
            return worded or titled or is_wording(cells)
        if not self._has_content(cells):
            return False
        if worded:
            return apart or not any(map(is_reading, cells))
        if apart and self._summary_in(cells):
            return True
        complete = all(is_reading(cells[index]) for index in self._request.used)
        if titled and apart and not complete:
            return True
        if titled and (apart or not complete):
            self._unlike = self._unlike or (
                f"Line {number} is read as a row, although it begins with {shown(cells[0])} and "
                f"the first row with a number.{self._if_ended()}"
            )
        return False

    def _is_stray(self, anchor: str) -> bool:
        return _is_word(anchor) and anchor.lower() not in self._numerals.missing

    def _skip(self, start: int, opening: list[str], rest: Iterator[Line]) -> None:
        """Pass over the lines from `start` to a repeat of the header, or to the end of the file.

        Lines that suit the table must have a header of their own, or else they are its rows.
        """
        layout, end = self._layout, start
        # Directly below a row, a word for each column is rather a broken row than a header.
        apart = start > max(self._last, self._latest) + 1 or len(_bare(opening)) != self._width
        names = [(start, opening)] if apart and is_wording(opening) else []
        other = 0  # The header of the first table among these lines.
        for number, line in rest:
            if other and line[:1].isdigit():
                end = number
                continue
            cells = split(line, layout.delimiter, header=True)
            if not any(cells):
                continue
            if self._joins and _bare(cells) == self._heads[0]:
                self.sections.append(self._count)
                self._latest = number
                if len(self.sections) == 1:
                    self._skipped.append(
                        f"The table goes on in sections, which are joined; line {start} is the "
                        f"first break. Pass {layout.options(self._first, self._last)} for "
                        "the first section alone."
                    )
                return
            end = number
            if other or is_comment(line):
                continue
            cells = split(line, layout.delimiter)
            if is_wording(cells):
                names.append((number, split(line, layout.delimiter, header=True)))
                continue
            width = len(_bare(cells))
            other = next((n for n, words in names if len(set(_bare(words))) == width > 1), 0)
            suits = self._fits(cells) and is_reading(self._anchor_in(cells))
            suits = suits and not (self._numbered and _is_word(cells[0]))
            if suits and not other and not self._summary_in(cells):
                named = is_wording(opening) and len(set(_bare(opening))) >= width
                below = f"header={start}" if named else layout.options(number, None)
                raise InputError(
                    f"Line {start}, which begins with {shown(_bare(opening)[0])}, is not a row, "
                    "but rows follow it. Correct it or put # and a space before it; or pass "
                    f"{layout.options(self._first, self._last)} for the rows above it, or "
                    f"{below} for those below."
                )
            names = []
        span = f"Lines {start} to {end} are" if end > start else f"Line {start} is"
        below = f", or header={other} for the table below (with columns= to name its columns)"
        self._skipped.append(
            f"{span} not read, since the table seems to end before {shown(_bare(opening)[0])}. "
            f"Pass {layout.options(self._first, self._last)} if that is right"
            f"{below if other else ''}."
        )

    def _is_datum(self, number: int, cells: list[str]) -> bool:
        anchor = self._anchor_in(cells)
        # Loggers repeat the header when they restart.
        worded = not anchor.lstrip("-")[:1].isdigit()
        if worded and (_bare(cells) in self._heads or _is_end(cells)):
            self._latest = number
            self._layout.repeats.append(number)
            return False
        summary = self._summary_in(cells)
        if summary:
            raise InputError(
                f"Line {number} begins with {shown(summary)}, so it seems to sum up other rows. "
                f"Put # and a space before it, or rename it if it is a measurement."
                + self._if_ended()
            )
        if not self._fits(cells):
            raise InputError(self._wrong_length(number, len(cells)) + self._if_ended())
        if worded and self._open and self._last and self._is_stray(anchor):
            raise InputError(
                f"Line {number}: {shown(anchor)} in "
                f"{label(self._layout.header, self._request.anchor)} is not a number or a time. "
                f"Correct the line.{self._if_ended()}"
            )
        self._length = self._length or len(cells)
        return not worded or self._has_content(cells)

    def _summary_in(self, cells: list[str]) -> str:
        labels = [cells[i] for i in self._labels if i < len(cells) and is_summary(cells[i])]
        return labels[0] if labels and self._has_content(cells) else ""

    def _if_ended(self, last: int | None = None) -> str:
        last = self._last if last is None else last
        options = self._layout.options(self._first, last)
        return f" If the table ends above it, pass {options}." if last else ""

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


def no_rows(layout: TableLayout, options: ReadOptions) -> str:
    if options.first:
        return f"There are no rows within rows=({options.first}, {options.last})."
    return f"There are no rows below the header in line {layout.line}."


def _lines(queue: deque[Line], blocks: Iterator[LineBlock]) -> Iterator[Line]:
    """The lines of the queue, which is filled from the blocks whenever it is empty."""
    while True:
        while queue:
            yield queue.popleft()
        more = next(blocks, None)
        if more is None:
            return
        queue.extend(zip(*more, strict=True))


def _is_word(cell: str) -> bool:
    return not (cell.lstrip(" -")[:1].isdigit() or is_reading(cell) or is_missing(cell))


def _is_end(cells: list[str]) -> bool:
    return _END.match(" ".join(cells)) is not None


def _without_comments(block: LineBlock) -> LineBlock | None:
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
    return LineBlock(list(compress(block.numbers, kept)), list(compress(block.lines, kept)))


def _bare(cells: list[str]) -> list[str]:
    return [normal(cell) for cell in cells if cell.strip()]
