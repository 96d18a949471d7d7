"""From a file to blocks of lines, so that a large file is never in memory as text."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice, repeat
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ..._errors import InputError

MAX_BYTES = 2_000_000_000
MAX_LINE = 10_000_000
MAX_PREAMBLE = 1000
BLOCK_BYTES = 2**17
BLOCK_LINES = 2000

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


class Block(NamedTuple):
    numbers: Sequence[int]  # Of the lines in the file, counted from 1.
    lines: list[str]


class NotUtf8(Exception):
    """A file that states no encoding turns out to be in some code page."""


class Text:
    """Lines that can be gone through once, of which the first can be looked at beforehand.

    Attributes:
        top: The first lines, in which the table must begin.
        first: The index of the first line that is not empty.
        delimiter: What separates the cells, if that is certain.
    """

    def __init__(self, pieces: Iterable[str], delimiter: str | None = None) -> None:
        self.delimiter = delimiter
        self._rest, self._seen = _blocks(pieces), []
        top: list[str] = []
        size = 0
        for block in self._rest:
            self._seen.append(block)
            top += block.lines
            size += sum(map(len, block.lines))
            if len(top) >= MAX_PREAMBLE or (size > MAX_LINE and len(top) > 50):
                break
        if len(top) < MAX_PREAMBLE and not any(map(str.strip, top)):
            raise InputError("The file is empty.")
        self.top = top[:MAX_PREAMBLE]
        if declared := _DECLARED.fullmatch(top[0]):
            self.delimiter = declared[1]
            self.top[0] = self._seen[0].lines[0] = ""
        self.first = next((k for k, line in enumerate(self.top) if line.strip()), 0)

    def blocks(self, start: int) -> Iterator[Block]:
        """All lines from the index `start` on."""
        for numbers, lines in chain(self._seen, self._rest):
            if start < len(lines):
                yield Block(numbers[start:], lines[start:])
            start = max(start - len(lines), 0)

    def lines(self, start: int = 0) -> Iterator[Line]:
        return chain.from_iterable(zip(*block, strict=True) for block in self.blocks(start))


def in_blocks(lines: Iterator[Line]) -> Iterator[Block]:
    while batch := list(islice(lines, BLOCK_LINES)):
        yield Block([number for number, _ in batch], [line for _, line in batch])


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
            while piece := file.read(2**20):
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
    start = file.read(4096)
    for magic, kind in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"This is {kind}, not a text table. Save the table as text.")
    marked = next((name for marks, name in _MARKS.items() if start.startswith(marks)), None)
    known = marked or encoding or _unmarked_utf16(start)
    errors = "strict" if known or guess == "utf-8" else "replace"
    decoder = codecs.getincrementaldecoder(known or guess)(errors)
    file.seek(0)
    # The first block is read row by row, and so is kept small.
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


def _blocks(pieces: Iterable[str]) -> Iterator[Block]:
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
            yield Block(range(number, number + len(lines)), lines)
            number += len(lines)
    # DOS programs end a file with Ctrl-Z.
    if last := rest.rstrip("\r").removesuffix("\x1a"):
        yield Block([number], [last])


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and delimiters have a zero in every other byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _unix(text: str) -> str:
    if "\r" not in text:
        return text
    # The first is what a text stream on Windows makes of the csv module's line ends.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
