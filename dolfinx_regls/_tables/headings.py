"""Names and units in a header."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from .text import shown

PIXELS = ("px", "pix", "pixel", "pixels")
LENGTHS = ("m", "km", "cm", "mm", "um", "μm", "nm", "in", "ft", *PIXELS)
DURATIONS = ("s", "sec", "ms", "us", "μs", "ns", "min", "h", "d")
# A message lists so many columns, which fill a few lines. A wide table may have thousands.
MOST_LISTED = 30
# A longer cell is prose and is not searched for a unit, which can take quadratic time.
_LONGEST_HEADING = 200
_UNIT = re.compile(
    rf"([uvw])[_ ]((?:{'|'.join(LENGTHS)})(?:/\w+)?)"
    r"|(.*?)(?:\[([^\[\]]*)\]|\((.*)\)|/(.+)| in (.+))"
    rf"|([xyz])[_ ]({'|'.join(LENGTHS)})|(t|time)[_ ]({'|'.join(DURATIONS)})",
    re.IGNORECASE,
)
# As in "y/m/d" or "Date (dd.mm.yy)".
DATE_FORMAT = re.compile(r"(?<![a-z])([ymd])\1*[-/.]([ymd])\2*[-/.]([ymd])\3*(?![a-z])")
MINUTES_FIRST = re.compile(r"(mm|min):(ss?|sec)\b", re.IGNORECASE)
_SIGMAS = "sigma|σ|std|stdev|stddev|sd"
_ALIASES = {"time": "t", "values": "value"} | dict.fromkeys(_SIGMAS.split("|"), "sigma")
_NAME = re.compile(rf"(x|y|z|t|time)|(values?|{_SIGMAS})(?:[ _.-]?([0-9]{{1,4}}|[xyz]))?")
_SIMILAR = re.compile(rf"(x|y|z|t|time|{_SIGMAS})[\W_].*|(?:pos|position|coord)[\W_]?([xyz])")
# Whether such a column holds one standard deviation, only the user knows.
_SPREAD = re.compile(
    rf"(.*[\W_])?({_SIGMAS}|err|error|stderr|unc|uncertainty|deviation|variance|noise)s?"
)
_TIME = re.compile(
    r"((elapsed|rel|relative|local|utc|run|test|total|sample|scan)[ _.]?)?"
    r"(date[ _&-]*(and )?time|time[ _]?stamp|times?|date|datum|(uhr)?zeit|zeitstempel|temps|heure"
    r"|tiempo|fecha|hora|tempo|tijd|tid|elapsed|seconds|minutes|hours|время|дата|时间|日期|時間)"
    r"([ _,]+(utc|gmt|local|elapsed|s|sec|min|h|hrs?|hours|days?)(?![a-z]).*)?"
)

_SECONDS = "s(?:ec(?:ond)?s?|ek(?:unden?)?)?"
# The names of a column that holds a part of a second, with the number of such parts in one.
_PARTS_OF_SECOND = {
    re.compile(rf"m[ _]?{_SECONDS}|mill?i[ _-]?(?:s|se[ckg]\w*|tm|time)?|thousandths"): 10**3,
    re.compile(rf"[uμ]{_SECONDS}|micro[ _-]?{_SECONDS}"): 10**6,
    re.compile(rf"n{_SECONDS}|nano[ _-]?{_SECONDS}"): 10**9,
    re.compile(rf"hundredths|centi{_SECONDS}"): 100,
    re.compile(r"(?:frac(?:tion(?:al|s)?)?(?: of(?: a)?)?|sub)[ _.-]*sec(?:ond)?s?"): 1,
    re.compile(r"sec(?:ond)?s?[ _.-]*frac(?:tion)?"): 1,
}
# As in stamp_ms, ClockMs or MilliPart, but not in Millivolt.
_HINTS_AT_MS = re.compile(r"(?<![a-z])(ms|MS)(?![a-z])|[a-z]Ms$|(?i:msec|milli(?![abglmvw]))")


class Heading(NamedTuple):
    text: str
    name: str
    unit: str
    aliases: tuple[str, ...] = ()


def normal(text: str) -> str:
    """One spelling for accents, spaces and signs such as µ."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def heading(cell: str) -> Heading:
    text = normal(cell)
    # A spreadsheet may put the comment sign of a header inside the quotes of its first cell.
    bare = re.sub(r"^[#%] (?=(x|t|time)\b)", "", text, flags=re.IGNORECASE)
    found = _UNIT.fullmatch(bare) if len(text) < _LONGEST_HEADING else None
    if not found or DATE_FORMAT.fullmatch(text.lower()):
        return Heading(text, bare, "")
    name, unit = (group.strip() for group in found.groups() if group is not None)
    return Heading(text, name.rstrip("_ "), unit)


def is_unit(cell: str) -> bool:
    """Whether a cell below the name of a coordinate or a time can only be its unit."""
    cell = normal(cell)
    return cell.lower() in LENGTHS + DURATIONS or bool(re.fullmatch(r"\[.*\]|\(\D*\)", cell))


def with_units(header: list[Heading], cells: list[str]) -> list[Heading]:
    """The header with the units of a row below it."""
    units = [normal(cell) for cell in cells] + [""] * len(header)
    return [
        old._replace(unit=old.unit or re.sub(r"^[\[(](.*)[\])]$", r"\1", unit).strip())
        for old, unit in zip(header, units, strict=False)
    ]


def role_of(column: Heading) -> tuple[str, str]:
    """The role and the component that a heading names."""
    found = _NAME.fullmatch(column.name.lower())
    name = (found[1] or found[2]) if found else ""
    return _ALIASES.get(name, name), (found[3] or "") if found else ""


def possible_role(column: Heading) -> str:
    """The role that a heading such as z_pos or error hints at."""
    name = column.name.lower()
    if _SPREAD.fullmatch(name):
        return "sigma"
    similar = not DATE_FORMAT.fullmatch(name) and _SIMILAR.fullmatch(name)
    role = (similar[1] or similar[2]) if similar else ""
    return _ALIASES.get(role, role)


def is_temperature(column: Heading) -> bool:
    return column.unit.replace(" ", "").lstrip("°") in ("K", "C", "F", "degC", "DegC")


def names_time(column: Heading) -> bool:
    """Whether a heading names a time, a date or both. A bare T is rather a temperature."""
    if column.name in ("t", "T"):
        return column.unit in DURATIONS or (column.name == "t" and not is_temperature(column))
    return _TIME.fullmatch(column.name.lower()) is not None


def parts_of_second(column: Heading, *, doubtful: bool = True) -> int:
    """1000 for a column of milliseconds and so on, and 0 for any other.

    `doubtful` takes in names that could also mean something else, such as "Time (ms)".
    """
    name, unit = column.name.lower().rstrip("."), column.unit.strip("-")
    if name in ("frac", "fraction") and unit in ("", "s", "sec"):
        return int(doubtful or bool(unit))
    # Siemens are written mS, and m/s is a speed. US and NS are upstream and north-south.
    if name in ("us", "ns", "m_s", "m s") and not doubtful:
        return 0
    if re.fullmatch("[muμnUN]S", column.name) or unit not in ("", *DURATIONS):
        return 0
    texts = (name, unit, "ms" if _HINTS_AT_MS.search(column.name) else "") if doubtful else (name,)
    return next(
        (n for t in texts for names, n in _PARTS_OF_SECOND.items() if names.fullmatch(t)), 0
    )


def names_seconds(column: Heading, *, doubtful: bool = True) -> bool:
    """Whether a heading names seconds. `doubtful` takes in s, ss and any name with that unit."""
    name = column.name.lower().rstrip(".")
    if doubtful and (column.unit in ("s", "sec") or column.name in ("s", "ss", "SS", "SEC")):
        return True
    # S may be a salinity, and SEC a conductance.
    other = name == "s" or column.name == "SEC" or column.unit not in ("", "-", "s", "sec")
    return not other and re.fullmatch(_SECONDS, name) is not None


def matches(header: Sequence[Heading], key: str | int) -> list[int]:
    """The columns that the user can mean by a name or an index."""
    if isinstance(key, int):
        return [key] if key < len(header) else []
    key = normal(key)
    # The exact spelling goes first, which tells the time t from the temperature T.
    for fold in (str, str.casefold):
        spellings = (map(fold, (h.text, h.name, *h.aliases)) for h in header)
        found = [index for index, names in enumerate(spellings) if fold(key) in names]
        if found:
            return found
    return []


def label(header: Sequence[Heading], index: int) -> str:
    text = header[index].text
    return f"column {shown(text)}" if text else f"the column of index {index}"


def listing(header: Sequence[Heading], indices: Sequence[int]) -> str:
    names = [shown(header[index].text) for index in indices[:MOST_LISTED]]
    return ", ".join(names) + ", ..." * (len(indices) > MOST_LISTED)
