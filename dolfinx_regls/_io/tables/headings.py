"""Names and units in a header."""

import re
import unicodedata
from typing import NamedTuple

LENGTHS = ("m", "km", "cm", "mm", "um", "μm", "nm", "in", "ft")
_DURATIONS = ("s", "sec", "ms", "us", "μs", "ns", "min", "h", "d")
_UNIT = re.compile(
    r"(.*?)(?:\[([^\[\]]*)\]|\((.*)\)|/(.+)| in (.+))"
    rf"|([xyz])[_ ]({'|'.join(LENGTHS)})|(t|time)[_ ]({'|'.join(_DURATIONS)})",
    re.IGNORECASE,
)


class Heading(NamedTuple):
    text: str
    name: str
    unit: str


def normal(text: str) -> str:
    """One spelling for accents, spaces and signs such as µ."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def heading(cell: str) -> Heading:
    text = normal(cell)
    found = _UNIT.fullmatch(text) if len(text) < 200 else None
    if not found:
        return Heading(text, text, "")
    name, unit = (group.strip() for group in found.groups() if group is not None)
    return Heading(text, name.rstrip("_ "), unit)


def with_units(header: list[Heading], cells: list[str], x: int) -> list[Heading] | None:
    """The header with the units of the row below it, or None if that is no row of units."""
    units = [normal(cell) for cell in cells] + [""] * len(header)
    if units[x].lower() not in LENGTHS and not re.fullmatch(r"\[.*\]|\(\D*\)", units[x]):
        return None
    return [
        old._replace(unit=old.unit or re.sub(r"^[\[(](.*)[\])]$", r"\1", unit).strip())
        for old, unit in zip(header, units, strict=False)
    ]
