"""Decodes a file into blocks of lines, so that it is never whole in memory, and splits lines."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice, repeat
from pathlib import Path
from typing import BinaryIO, NamedTuple

from .._errors import InputError

# These two documented limits stop a wrong or endless file before it fills the memory, in which
# every rank holds all rows. A line of the longest kind has room for about a million numbers.
MAX_BYTES = 2_000_000_000
MAX_LINE = 10_000_000
# The table must begin within so many lines. More would slow down the search in every long file,
# and with fewer, more files with long settings would need header=.
MAX_PREAMBLE = 1000
# So many lines are searched even if they are very long. They have room for a header and some rows.
_FEWEST_LINES = 50
# The size of a block, in bytes or in lines; the two agree for lines of 65 bytes. Smaller blocks pay
# more for each call of NumPy. In larger ones, one odd line has more rows read one by one.
BLOCK_BYTES = 2**17
BLOCK_LINES = 2000
# The first bytes, which show the format and the encoding. They need only span a few lines.
_PROBED_BYTES = 4096
# A message quotes so many characters of a cell or a line, which are enough to find it.
_MOST_SHOWN = 60

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_OTHER_FORMATS = {
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"MATLAB 5.0": "a MATLAB file",
    b"#!TDV": "a binary Tecplot file",
    b"#!SZPLT": "a binary Tecplot file",
    b"TDSm": "a binary LabVIEW file",
    b'"TOB': "a binary Campbell file",
}
_DECLARED = re.compile(r'"?sep=([^\w"])"?[,;\s]*', re.IGNORECASE)

Line = tuple[int, str]

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces"}

# Excel's errors, such as #N/A and #DIV/0!, and its ### for a narrow column are cells.
_COMMENT = re.compile(r"\s*(?!#N/A|#NV\b|#[A-Z/0]+[!?]|#{3,}[,;\t])[#%]+ *")
_HASHED = re.compile(r" *#[^\s#]")
_HALF_DAY = re.compile(r"(?<=:\d\d) +(?=[AaPp][Mm]\b)")
_DATE_AND_CLOCK = re.compile(r"(\d[-/.]\w+[-/.]\d+) +(?=\d\d?:\d\d)")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
_HEADING = re.compile(r'"([^"]*)"|([^ \t\[(]+(?:\s+/\s+\S+|\s*\[[^\]]*\]|\s*\([^)]*\))?|\S+)')


class LineBlock(NamedTuple):
    numbers: Sequence[int]  # Of the lines in the file, counted from 1.
    lines: list[str]


class NotUtf8(Exception):
    """A file that states no encoding turns out to be in some code page."""


class Text:
    """The lines of a file as a stream, which is read once. Its first lines are also in a list.

    Attributes:
        top: The first lines, in which the table must begin.
        first: The index of the first line that is not empty.
        delimiter: What separates the cells, if that is certain.
        beyond: The lines below the user's last one, once `blocks` has reached it.
    """

    def __init__(self, pieces: Iterable[str], delimiter: str | None = None) -> None:
        self.delimiter = delimiter
        self._rest = _blocks(pieces)
        self._seen: list[LineBlock] = []
        self._last: int | None = None
        self.beyond: Iterator[LineBlock] = iter(())
        self.top: list[str] = []
        self.look_below(0)
        top = self.top
        if len(top) < MAX_PREAMBLE and not any(map(str.strip, top)):
            raise InputError("The file is empty.")
        declared = _DECLARED.fullmatch(top[0])
        if declared:
            self.delimiter = declared[1]
            top[0] = self._seen[0].lines[0] = ""
        self.first = next((k for k, line in enumerate(top) if line.strip()), 0)

    def look_below(self, line: int) -> None:
        """Extend `top` to as many lines below this one as a preamble may have."""
        top = [text for block in self._seen for text in block.lines]
        size = sum(map(len, top[line:]))
        while len(top) < line + MAX_PREAMBLE and (
            size <= MAX_LINE or len(top) <= line + _FEWEST_LINES
        ):
            block = next(self._rest, None)
            if block is None:
                break
            self._seen.append(block)
            top += block.lines
            size += sum(map(len, block.lines)) if len(top) > line else 0
        self.top = top[: line + MAX_PREAMBLE]

    def end_at(self, line: int) -> None:
        """Leave the lines below this one to `beyond`."""
        self._last, self.top = line, self.top[:line]

    def blocks(self, start: int) -> Iterator[LineBlock]:
        """All lines from the index `start` on."""
        source, end = chain(self._seen, self._rest), 0
        for numbers, lines in source:
            end = numbers[-1]
            cut = len(lines) - max(end - (self._last or end), 0)
            if end == self._last or cut < len(lines):
                self.beyond = chain([LineBlock(numbers[cut:], lines[cut:])], source)
            if start < cut:
                yield LineBlock(numbers[start:cut], lines[start:cut])
            if self._last and end >= self._last:
                return
            start = max(start - len(lines), 0)
        # An editor shows an empty line after the last line end.
        if self._last and self._last > end + 1:
            raise InputError(
                f"rows ends at line {self._last}, but the last line is {end}. Pass None for the "
                "last line to read to the end of the table."
            )

    def lines(self, start: int = 0) -> Iterator[Line]:
        return chain.from_iterable(zip(*block, strict=True) for block in self.blocks(start))


def in_blocks(lines: Iterator[Line]) -> Iterator[LineBlock]:
    while batch := list(islice(lines, BLOCK_LINES)):
        yield LineBlock([number for number, _ in batch], [line for _, line in batch])


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """A file within the limit of size, which can be read twice even if it is a pipe."""
    try:
        check_size(path.stat().st_size)
    except (OSError, ValueError) as error:
        raise _unreadable(error) from None
    try:
        with path.open("rb") as file:
            if path.is_file():
                yield file
                return
            copy = io.BytesIO()
            while piece := file.read(BLOCK_BYTES):
                copy.write(piece)
                check_size(copy.tell())
            copy.seek(0)
            yield copy
    except OSError as error:
        raise _unreadable(error) from None


def check_size(size: int, subject: str = "The file") -> None:
    if size > MAX_BYTES:
        raise InputError(f"{subject} is larger than the limit of {MAX_BYTES / 1e9:g} GB.")


def decoded(file: BinaryIO, encoding: str | None, *, guess: str = "utf-8") -> Iterator[str]:
    """The text in pieces. `guess` holds if neither the file nor `encoding` states one."""
    file.seek(0)
    start = file.read(_PROBED_BYTES)
    for magic, kind in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"This is {kind}, not a text table. Save the table as text.")
    marked = next((name for marks, name in _MARKS.items() if start.startswith(marks)), None)
    known = marked or encoding or _unmarked_utf16(start)
    errors = "strict" if known or guess == "utf-8" else "replace"
    decoder = codecs.getincrementaldecoder(known or guess)(errors)
    file.seek(0)
    # The first block is read row by row, and so is kept small: 8 KiB hold some 200 rows.
    for size in chain([1 + BLOCK_BYTES // 16], repeat(BLOCK_BYTES)):
        data = file.read(size)
        try:
            yield decoder.decode(data, final=not data)
        except UnicodeError as error:
            if not known:
                raise NotUtf8 from None
            if not isinstance(error, UnicodeDecodeError):
                raise InputError(f"The file is not valid {known} ({error}).") from None
            line = _line_at(file, file.tell() - len(error.object) + error.start, known)
            raise InputError(f"Line {line} is not valid {known} ({error.reason}).") from None
        if not data:
            return


def _line_at(file: BinaryIO, position: int, encoding: str) -> int:
    file.seek(0)
    return _unix(file.read(max(position, 0)).decode(encoding, "replace")).count("\n") + 1


def _unreadable(error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    return InputError(f"The file cannot be read: {getattr(error, 'strerror', None) or error}.")


def _blocks(pieces: Iterable[str]) -> Iterator[LineBlock]:
    number, rest = 1, ""
    for piece in pieces:
        # Joined files have byte-order marks in the middle.
        text = rest + piece.replace("\ufeff", "")
        # The next piece may complete a line end.
        held = "\r" * (text.endswith("\r") + text.endswith("\r\r"))
        text = _unix(text.removesuffix(held))
        if "\0" in text:
            line = number + text.count("\n", 0, text.index("\0"))
            raise InputError(
                f"Line {line} has zero bytes: the file is damaged or not a text table."
            )
        lines = text.split("\n")
        if len(lines[0]) > MAX_LINE:
            raise InputError(f"Line {number} is longer than the limit of {MAX_LINE:,} signs.")
        rest = lines.pop() + held
        if lines:
            yield LineBlock(range(number, number + len(lines)), lines)
            number += len(lines)
    # DOS programs end a file with Ctrl-Z.
    last = rest.rstrip("\r").removesuffix("\x1a")
    if last:
        yield LineBlock([number], [last])


def _unmarked_utf16(start: bytes) -> str | None:
    """The kind of UTF-16, if it is one: digits and delimiters then have every other byte zero."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    # The difference is half of the bytes in such a table, and zero in UTF-8. We cut midway.
    if abs(even - odd) <= len(start) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _unix(text: str) -> str:
    if "\r" not in text:
        return text
    # The first is what a text stream on Windows makes of the csv module's line ends.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def may_be_named_row(line: str) -> bool:
    """Whether what looks like a comment could be the row of a sensor such as #A1."""
    return _HASHED.match(line) is not None


def is_blank(line: str) -> bool:
    """Whether a line is empty or has only delimiters, which is how spreadsheets save empty rows."""
    return not line.strip(' \t,;"')


def with_whole_times(line: str, join: bool) -> str:
    """Remove the spaces before AM or PM, and with `join` those between a date and its time."""
    line = _HALF_DAY.sub("", line)
    return _DATE_AND_CLOCK.sub(r"\1T", line) if join else line


def shown(text: str) -> str:
    """Quote a cell or a line for a message."""
    return repr(text if len(text) <= _MOST_SHOWN else text[: _MOST_SHOWN - 3] + "...")


def split(line: str, delimiter: str, *, header: bool = False) -> list[str]:
    """The cells of one line without its comment sign, or none if it is malformed."""
    comment = _COMMENT.match(line)
    if comment:
        line = line[comment.end() :]
    if delimiter == " ":
        return [a or b for a, b in _HEADING.findall(line)] if header else _words(line)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def cells_of(number: int, line: str, rest: Iterator[tuple[int, str]], delimiter: str) -> list[str]:
    """The cells of the row that begins with `line`. An open quote takes lines from `rest`."""
    if delimiter == " ":
        return _words(line)
    return _quoted(number, line, rest, delimiter) if '"' in line else line.split(delimiter)


def _words(line: str) -> list[str]:
    line = line.partition(" # ")[0]
    if line.isascii() and '"' not in line:
        return line.split()
    # A no-break space groups digits, so it must not split a cell.
    return [a or b for a, b in _WORD.findall(line)]


def _quoted(number: int, line: str, rest: Iterator[tuple[int, str]], delimiter: str) -> list[str]:
    """The cells of a row that goes on in the next lines while a quote is open."""

    def pieces() -> Iterator[str]:
        yield line + "\n"
        for _, more in rest:
            yield more + "\n"
        raise InputError(f"Line {number} opens a quote that is never closed.")

    try:
        cells = next(csv.reader(pieces(), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise InputError(f"Line {number} has an open quote or a cell that is too long.") from None
    # Two stray quotes would make the rows between them into one remark.
    for cell in cells:
        if "\n" in cell and any(
            part.count(delimiter) >= len(cells) - 1 and re.search(r"\d", part)
            for part in cell.split("\n")[1:]
        ):
            raise InputError(f"Line {number} opens a quote that takes in the rows below it.")
    return cells
