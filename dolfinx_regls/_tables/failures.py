"""Rows and values that are no data: failed points, the user's tests, and codes such as -9999."""

import re

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._mpi.collective import Array, Mask
from .arguments import Test
from .headings import label, normal
from .layout import Flag, TableLayout
from .numerals import is_missing, number_in
from .rows import TableRows

_GOOD = ("valid", "true", "yes", "y", "ok", "good", "wahr", "ja", "vrai", "oui")
_BAD = ("invalid", "false", "no", "n", "bad", "falsch", "nein", "faux", "non", "failed")
_VALID = re.compile(r"(is[ _]?)?valid")
_SUSPECT = re.compile(
    r"(.*[ _.])?(mask|masked|flags?|status|qc|quality|invalid|outlier|rejected|failed|bad)"
)
_NINES = [99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_CODES = np.array(
    [
        *(-code for code in [99, *_NINES, 999.25, 888.88, 8888, 6999, 7999, 32767, 32768]),
        *(*_NINES[3:], 6999, 7999, 32767, 65535, 9.99e9),
    ]
)
_DECLARED = re.compile(
    r"\W*(?:null|no[ _]?data|missing|_?fill)(?:[ _]?values?)?[ \t.,;:=\"]+(-?\d+(?:\.\d+)?)(?!\w)",
    re.IGNORECASE,
)
_SMALLEST_CODE = np.abs(_CODES).min()
# Codes from here up include 1e30 however it is rounded, the 9.9e37 of instruments and the 9.97e36
# of NetCDF. A column may have two different ones, such as one for each sign.
_HUGE, _MOST_HUGE = 9e29, 2
# A code is taken for a value if another value lies within this share of it. Larger shares miss more
# codes, and smaller ones warn of more true values. A positive code is the likelier value.
_NEAR_NEGATIVE, _NEAR_POSITIVE = 0.1, 0.5


def _minus_one(sigma: Array) -> Mask:
    # With other negative numbers, sigma is a stress.
    return (sigma == -1) & ~((sigma < 0) & (sigma != -1)).any()


# This flag stands for a column such as "status", whose sense is unknown. It drops no row.
UNDECIDED = Flag(lambda numbers: np.zeros(len(numbers), bool), "")


def add_common_flags(layout: TableLayout) -> None:
    """Add the columns that mark failed points in any layout, and those that might."""
    for index, column in enumerate(layout.header):
        name = column.name.lower()
        if _VALID.fullmatch(name):
            layout.flags.setdefault(index, Flag(lambda valid: valid == 0, "is 0 or false"))
        elif name == "sigma":
            layout.flags.setdefault(index, Flag(_minus_one, "is -1"))
        elif _SUSPECT.fullmatch(name) and index not in layout.aside:
            layout.flags.setdefault(index, UNDECIDED)


def flagged(layout: TableLayout, rows: TableRows, flags: dict[int, Flag]) -> list[tuple[Mask, str]]:
    """The rows that the instrument marks as failed, for each cause."""
    found = []
    for index, flag in flags.items():
        cells, name = rows.column(index), label(layout.header, index)
        if flag is not UNDECIDED:
            numbers = cells if cells.dtype == float else _as_numbers(cells, flag.good)
            found.append((flag.failed(numbers), f"{name} {flag.rule}"))
        elif len(np.unique(cells)) > 1:
            layout.notes.append(
                f"All rows are read, although {name} may mark some as failed. Say which are good, "
                f"as in valid={{{layout.header[index].text!r}: lambda flag: flag == 0}}."
            )
    return found


def _as_numbers(cells: NDArray[np.str_], good: float) -> Array:
    def meaning(word: str) -> float:
        if word in ("true", "false"):
            return float(word == "true")
        if word in _GOOD:
            return good
        if word in _BAD or (good == 0 and word.isalpha() and not is_missing(word)):
            return 1 - good
        return number_in(word)

    words, which = np.unique(cells, return_inverse=True)
    return np.array([meaning(normal(word).lower()) for word in words.tolist()])[which]


def passes(test: Test, cells: NDArray, name: str) -> Mask:
    """The user's verdict on each cell of a column."""
    try:
        verdict = np.asarray(test(cells.copy()))
    except (AttributeError, TypeError, ValueError):
        verdict = None
    # A test such as 0 < v < 1 takes one value at a time.
    if verdict is None or verdict.shape != cells.shape:
        try:
            verdict = np.array([test(cell) for cell in cells.tolist()])
        except (AttributeError, TypeError, ValueError) as error:
            kind = "numbers" if cells.dtype == float else "text"
            raise InputError(
                f"The test in valid= fails on the {kind} of {name}: {error}"
            ) from error
    if verdict.dtype != bool or verdict.shape != cells.shape:
        raise InputError(f"The test in valid= for {name} must give True or False for each value.")
    return verdict


def declared_codes(preamble: list[str]) -> list[float]:
    """The usual codes that a setting such as "NULL. -999.25" declares. "Missing: 3" is a count."""
    numbers = [float(found[1]) for found in map(_DECLARED.match, preamble) if found]
    return [number for number in numbers if number < 0 and number in _CODES]


def codes_among(values: Array) -> Mask:
    """The values that look like a code for a missing one, and have no ordinary value near them."""
    size = np.abs(values)
    found = size >= _SMALLEST_CODE
    if not found.any():
        return found
    found[found] = (size[found] >= _HUGE) | np.isin(values[found], _CODES)
    ordinary = values[~found & ~np.isnan(values)]
    huge = np.unique(values[size >= _HUGE])
    # Many different huge numbers are densities of particles or the like.
    if len(huge) > _MOST_HUGE:
        found &= size < _HUGE
    for code in np.unique(values[found]):
        if (np.abs(ordinary / code - 1) < (_NEAR_NEGATIVE if code < 0 else _NEAR_POSITIVE)).any():
            found &= values != code
    return found
