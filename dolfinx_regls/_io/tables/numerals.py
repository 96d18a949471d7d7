"""From cells to numbers, with one decimal mark for the whole file."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._mpi.collective import Array
from .cells import shown

_MISSING = {"", "-", "--", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#nv", "null", "none"}
_SIGNS = str.maketrans("\u2212\u2013\u2014\u00a0\u202f\u2009\u2019", "---   '")
_PLAIN = {mark: re.compile(rf"[0-9eEdD+\-{mark}\t]*") for mark in ".,"}
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DATE = re.compile(r"\d:\d\d|\d[-/.]\d+[-/.]\d")


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    # Fortran drops the letter from an exponent of three digits.
    exponent = r"[edq](?P<power>[+-]?\d+)|(?P<bare>[+-]\d{3})"
    return re.compile(
        rf"(?P<whole>[+-]?(?=[{mark}]?\d)(?:{whole})?)(?:[{mark}](?P<part>\d*))?(?:{exponent})?",
        re.ASCII | re.IGNORECASE,
    )


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Column(NamedTuple):
    label: str
    cells: list[str]


def tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_SIGNS)).strip()


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(_parse(tidy(cell), mark) is not None for mark in ".,")


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in _MISSING


def decimal_mark(columns: Sequence[Column], lines: Sequence[int], delimiter: str) -> str:
    """The mark that the cells prove to be the decimal one."""

    def having(mark: str) -> Iterator[tuple[int, str]]:
        for column in columns:
            if mark in "".join(column.cells):
                pairs = zip(lines, column.cells, strict=True)
                yield from ((line, cell) for line, cell in pairs if mark in cell)

    def proof(mark: str, other: str) -> tuple[int, str] | None:
        sure = (p for p in having(mark) if _parse(p[1], other) is None and is_number(p[1]))
        return next(sure, None)

    point, comma = proof(".", ","), proof(",", ".")
    if point and comma:
        raise InputError(
            f"Line {point[0]} has a decimal point in {shown(point[1])}, but line {comma[0]} has "
            f"a decimal comma in {shown(comma[1])}. Use one decimal mark throughout."
        )
    # Semicolons come from the locales where a point groups thousands.
    doubtful = "." if comma else ".," if delimiter == ";" and not point else ","
    for mark in doubtful:
        for line, cell in having(mark):
            if _EITHER.fullmatch(cell):
                raise InputError(
                    f"Line {line}: {shown(cell)} is ambiguous. Pass decimal={mark!r} to read it as "
                    f"{cell.replace(',', '.')}, or decimal={'.,'.replace(mark, '')!r} to read it "
                    f"as {cell.replace(mark, '')}."
                )
    if point or comma:
        return "," if comma else "."
    return "," if any(cell.count(".") > 1 and is_number(cell) for _, cell in having(".")) else "."


def convert(column: Column, lines: Sequence[int], mark: str) -> Array:
    """The numbers of a column, with NaN for missing ones."""
    # float() alone would also take "1_0", "inf" and digits of other scripts.
    text = "\t".join(cell if cell.lower() not in _MISSING else "" for cell in column.cells)
    plain = text.lower().replace("d", "e").replace(",", ".").split("\t")
    if _PLAIN[mark].fullmatch(text) and len(plain) == len(lines):
        with suppress(ValueError):
            fast = np.array([float(cell or "nan") for cell in plain])
            if not np.isinf(fast).any():
                return fast
    numbers = []
    for line, cell in zip(lines, column.cells, strict=True):
        number = _parse(cell, mark)
        if number is None and cell.lower() in _MISSING:
            number = math.nan
        if number is None or math.isinf(number):
            raise InputError(f"Line {line}: {shown(cell)} in {column.label} {_fault(cell, mark)}.")
        numbers.append(number)
    return np.array(numbers, dtype=np.float64)


def _parse(cell: str, mark: str) -> float | None:
    found = _NUMBER[mark].fullmatch(cell)
    if not found or (found["bare"] and not found["part"]):
        return None
    whole = found["whole"].replace(found["group"], "") if found["group"] else found["whole"]
    return float(f"{whole}.{found['part'] or 0}e{found['power'] or found['bare'] or 0}")


def _fault(cell: str, mark: str) -> str:
    if _parse(cell, mark) is not None or cell.lower().lstrip("+-") in ("inf", "infinity"):
        return "is not finite"
    if is_number(cell):
        return f"is not a number with decimal={mark!r}"
    if _DATE.search(cell):
        return "is a date or a clock time. Give a number, or leave the column out with columns="
    return "is not a number"
