"""From a file to lines of text."""

import codecs
from pathlib import Path

from ..._errors import InputError

MAX_BYTES = 200_000_000
MAX_LINES = 2_000_000

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook (xlsx, ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (xls)",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
}


def read_lines(path: Path, encoding: str | None) -> tuple[list[str], bool]:
    """The lines of a file, and whether its code page is unknown."""
    data = _read_bytes(path)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"This is {kind}, not a text table. Save the table as CSV.")
    marked = next((name for marks, name in _MARKS.items() if data.startswith(marks)), None)
    known = marked or encoding or _unmarked_utf16(data)
    try:
        text, unknown = data.decode(known or "utf-8"), False
    except UnicodeDecodeError as error:
        if known:
            line = _unix(data[: error.start].decode(known, "replace")).count("\n") + 1
            raise InputError(f"Line {line} is not valid {known} ({error.reason}).") from None
        # Digits, signs and delimiters are the same in all Windows code pages.
        text, unknown = data.decode("cp1252", "replace"), True
    # Joined files have marks in the middle, and DOS programs end a file with Ctrl-Z.
    text = _unix(text).replace("\ufeff", "").removesuffix("\x1a").removesuffix("\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"Line {line} has zero bytes: the file is damaged or not a text table.")
    if text.count("\n") >= MAX_LINES:
        raise InputError(f"The file has more than the limit of {MAX_LINES:,} lines.")
    if not text.strip():
        raise InputError("The file is empty.")
    return text.split("\n"), unknown


def _read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size <= MAX_BYTES:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)  # A pipe has no size.
            if len(data) <= MAX_BYTES:
                return data
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be read: {cause}.") from None
    raise InputError(f"The file is larger than the limit of {MAX_BYTES // 10**6} MB.")


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and delimiters have a zero in every other byte."""
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _unix(text: str) -> str:
    # The first is what a text stream on Windows makes of the csv module's line ends.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
