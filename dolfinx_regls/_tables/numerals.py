"""Converts cells into numbers, with one decimal mark for the whole file."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

from .._errors import InputError
from .._mpi.collective import Array
from .._switches import fast_paths
from .text import shown

_MISSING = {"", "-", "--", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#nv", "null", "none"}
_MISSING |= {"???", "-nan(ind)", "1.#qnan", "-1.#ind"}  # From ARAMIS, and from C on Windows.
_SIGNS = str.maketrans("\u2212\u2013\u2014\u00a0\u202f\u2009\u2019", "---   '")
_PLAIN = {mark: re.compile(rf"[0-9eEdD+\-{mark}\t]*") for mark in ".,"}
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DATE = re.compile(r"\d:\d\d|\d[-/.]\d+[-/.]\d")
_STAMP = re.compile(
    r"(?:[a-z]{3,9},? )?"  # The day of the week.
    r"(?:\d+:\d\d|\d{1,4}([-/.]) ?\d\d?\1 ?\d|\d{4}年\d|\d{8}[T_]\d"
    r"|\d{1,4}(?:st|nd|rd|th)?[-/. ]*[^\W\d]{3,9}[-/., ]*\d\d"
    r"|[^\W\d]{3,9}[-/. ]+\d\d?\w*[-/, ]+\d\d)",
    re.IGNORECASE,
)


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    # Fortran drops the letter from an exponent of three digits.
    exponent = r"[edq](?P<power>[+-]?\d+)|(?P<bare>[+-]\d{3})"
    return re.compile(
        rf"(?P<whole>[+-]?(?=[{mark}]?\d)(?:{whole})?)(?:[{mark}](?P<part>\d*))?(?:{exponent})?",
        re.ASCII | re.IGNORECASE,
    )


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_SIGNS)).strip()


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(_parse(tidy(cell), mark) is not None for mark in ".,")


def is_reading(cell: str) -> bool:
    """Whether a cell is a number, a date or a clock time, as no name or unit is."""
    return is_number(cell) or _STAMP.match(cell.strip()) is not None


def is_stamp(cell: str) -> bool:
    return is_reading(cell) and not is_number(cell)


def is_wording(cells: list[str]) -> bool:
    """Whether a row holds no reading, and more than a name and the marks for missing ones."""
    dashes = all(cell in ("", "-") for cell in cells)
    worded = dashes or not all(map(is_missing, cells[1:] or cells))
    return worded and not any(map(is_reading, cells))


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in _MISSING


def number_in(cell: str) -> float:
    """The number of one cell with either decimal mark, or NaN."""
    number = _by_own_mark(tidy(cell))[0]
    return math.nan if number is None else number


def without_mark(number: Decimal) -> str:
    """A spelling that suits a file with either decimal mark."""
    sign, digits, exponent = number.as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


class Numerals:
    """Converts the cells of a file block by block, and gathers what they say of its decimal mark.

    An ambiguous cell such as 1,234 is converted at once, with its mark as the decimal one. `check`
    refuses the file unless the other cells bear that out.

    Args:
        given: The user's decimal mark.
        expected: The marks that need no proof in this layout.
        missing: Further words for a missing value. The attribute has all of them, in lower case.
    """

    def __init__(self, given: str | None, expected: str, missing: Iterable[str]) -> None:
        self._given, self._expected = given, expected
        self.missing = _MISSING | {tidy(word).lower() for word in missing}
        self._proof: dict[str, tuple[int, str]] = {}
        self._doubt: dict[str, tuple[int, str]] = {}

    @property
    def settled(self) -> str | None:
        """The decimal mark, if the user has given it or a cell has proved it."""
        return self._given or next(iter(self._proof), None)

    def convert(
        self, cells: list[str], lines: Sequence[int], label: str, advice: Callable[[int], str]
    ) -> Array:
        """The numbers of a column, with NaN for missing ones. `advice` ends the error of a line."""
        # The fast path takes a column at once, with the Fortran exponents that NumPy refuses.
        # float() alone would also take "1_0", "inf" and digits of other scripts.
        text = "\t".join(cell if cell.lower() not in self.missing else "" for cell in cells)
        mark = self._given or ("," if "," in text else ".")
        plain = text.lower().replace("d", "e").replace(",", ".").split("\t")
        if fast_paths.quick_tables and _PLAIN[mark].fullmatch(text) and len(plain) == len(lines):
            with suppress(ValueError):
                numbers = np.array([float(cell or "nan") for cell in plain])
                if not np.isinf(numbers).any():
                    for line, cell in zip(lines, text.split("\t"), strict=True):
                        if mark in self._proof:
                            break
                        if mark in cell:
                            self._note(mark, line, cell)
                    return numbers
        return np.array(
            [self._one(*pair, label, advice) for pair in zip(lines, cells, strict=True)]
        )

    def check(self) -> None:
        """Refuse a file whose decimal mark is mixed or left open."""
        if self._given:
            return
        cells = self._doubt | self._proof
        if len(cells) == 2 and not any(_EITHER.fullmatch(cell) for _, cell in cells.values()):
            point, comma = cells["."], cells[","]
            raise InputError(
                f"Line {point[0]} has a decimal point in {shown(point[1])}, but line {comma[0]} "
                f"has a decimal comma in {shown(comma[1])}. Use one decimal mark throughout."
            )
        for mark, (line, cell) in sorted(cells.items()):
            if _EITHER.fullmatch(cell) and (len(cells) == 2 or mark not in self._proof):
                raise InputError(
                    f"Line {line}: {shown(cell)} is ambiguous. Pass decimal={mark!r} to read it as "
                    f"{cell.replace(',', '.')}, or decimal={'.,'.replace(mark, '')!r} to read it "
                    f"as {cell.replace(mark, '')}."
                )

    def _one(self, line: int, cell: str, label: str, advice: Callable[[int], str]) -> float:
        if cell.lower() in self.missing:
            return math.nan
        number, mark = (_parse(cell, self._given), "") if self._given else _by_own_mark(cell)
        if number is None or math.isinf(number):
            fault = _fault(cell, self._given or mark or ".")
            raise InputError(f"Line {line}: {shown(cell)} in {label} {fault}.{advice(line)}")
        if mark:
            self._note(mark, line, cell)
        return number

    def _note(self, mark: str, line: int, cell: str) -> None:
        doubtful = mark not in self._expected and _EITHER.fullmatch(cell)
        (self._doubt if doubtful else self._proof).setdefault(mark, (line, cell))


def _by_own_mark(cell: str) -> tuple[float | None, str]:
    """The number of a cell, and the decimal mark that it speaks for, if any."""
    for mark in ",." if cell.rfind(",") > cell.rfind(".") else ".,":
        number = _parse(cell, mark)
        if number is not None:
            return number, mark if "." in cell or "," in cell else ""
    return None, ""


def _parse(cell: str, mark: str) -> float | None:
    found = _NUMBER[mark].fullmatch(cell)
    if not found or (found["bare"] and not found["part"]):
        return None
    whole = found["whole"].replace(found["group"], "") if found["group"] else found["whole"]
    return float(f"{whole}.{found['part'] or 0}e{found['power'] or found['bare'] or 0}")


def _fault(cell: str, mark: str) -> str:
    if _parse(cell, mark) is not None or cell.lower().lstrip("+-") in ("inf", "infinity"):
        return "is not finite. If it stands for a missing value, list it in missing="
    if is_number(cell):
        return f"is not a number with decimal={mark!r}"
    if _DATE.search(cell):
        return "is a date or a clock time, but a number is needed. Check columns="
    return "is not a number. If it stands for a missing value, list it in missing="
