"""The files of data loggers: Campbell Scientific, Onset and LabVIEW."""

import re
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal, InvalidOperation
from itertools import chain

from ..._errors import InputError
from ..headings import Heading, heading, with_units
from ..layout import TableLayout
from ..numerals import without_mark
from ..text import Line, LineBlock, Text, in_blocks, is_blank, shown, split
from .plain import with_rows
from .search import TextTable

_STATION = re.compile(r'"?TOA(?:5|CI1)"?([,;\t])')

# The station and the names are the first two lines, and the rest allows for empty ones among them.
_CAMPBELL_LINES = 20

_HOBO_TIME = re.compile(r"(Date[ -])?Time, ?(GMT|UTC)|Date-Time \(", re.IGNORECASE)
_SERIALS = re.compile(r" ?\((?:LGR S/N|SEN S/N|#\d|LBL:).*")
_LABEL = re.compile(r"LBL: ?([^)]*)\)")
_CHANNEL = re.compile(r"Ch: ?\d+ - ")
_EVENT = re.compile(
    r"Coupler |Host Connect|Stopped|Started|End Of File|Button |(Bad|Good|Low) Battery"
    r"|Power |Water Detect|Line Power",
    re.IGNORECASE,
)

Settings = dict[str, list[str]]

_LABVIEW = re.compile(r'"?LabVIEW Measurement\b')
_SEPARATOR = re.compile(r'"?Separator"?([\t,;])')
_SETTING = re.compile(r'"?(?!NaN|Inf)[A-Za-z*]', re.IGNORECASE)
_BETWEEN_SEGMENTS = re.compile(r'"?(\*\*\*|LabVIEW|Channels|Samples|Notes|Test_|UUT_|X_Value)')
# An absolute X counts the seconds since 1904, and has been above this since 1935. A relative X
# would need a run of 31 years to reach it.
_ABSOLUTE_X = 10**9
_LARGEST_EXPONENT = 300  # A time must fit into a double, whose exponents end at 308.


def read_campbell(text: Text) -> TableLayout | None:
    """Campbell's TOA5: a line on the station, then names, units and kinds of processing."""
    filled = [index for index, line in enumerate(text.top[:_CAMPBELL_LINES]) if not is_blank(line)]
    found = _STATION.match(text.top[filled[0]]) if filled else None
    if not found:
        return None
    if len(filled) < 2:
        raise InputError("The TOA5 file ends before the names of its columns.")
    line, delimiter = filled[1] + 1, found[1]
    layout = with_rows(
        text, TextTable(delimiter, split(text.top[line - 1], delimiter), line, line + 1), {}
    )
    # Names such as T(1) and T(2) are the entries of an array, and hold no unit.
    units = layout.heads[1] if len(layout.heads) > 1 else []
    for index, unit in enumerate(units[: len(layout.header)]):
        layout.header[index] = layout.header[index]._replace(unit=unit)
    layout.blocks = map(_without_stations, layout.blocks)
    if layout.header and layout.header[0].text.upper() in ("TIMESTAMP", "TMSTAMP"):
        layout.defaults["t"] = [0]
    layout.missing = ("INF", "-INF")  # A sensor out of range.
    return layout


def _without_stations(block: LineBlock) -> LineBlock:
    """Blank the lines on the station, which joined files repeat with other contents."""
    if "TOA" not in "".join(block.lines):
        return block
    return LineBlock(block.numbers, ["" if _STATION.match(line) else line for line in block.lines])


def describe_hobo(layout: TableLayout) -> None:
    """Onset's HOBO loggers, whose names read "Temp, °C (LGR S/N: 1, SEN S/N: 1, LBL: well)"."""
    if not any(_HOBO_TIME.match(column.text) for column in layout.header):
        return
    layout.header = [_hobo_heading(column) for column in layout.header]
    events = {index for index, column in enumerate(layout.header) if _EVENT.match(column.text)}
    layout.aside |= events
    layout.events = bool(events)
    # The empty cells of events are often left off.
    layout.required = min(events, default=None)


def _hobo_heading(column: Heading) -> Heading:
    short = _SERIALS.sub("", column.text)
    name, comma, unit = short.rpartition(", ")
    if not comma:
        name, unit = heading(short)[1:3]
    aliases = (short, column.name, _CHANNEL.sub("", name), *_LABEL.findall(column.text))
    return Heading(column.text, name, unit, aliases)


def read_labview(text: Text) -> TableLayout | None:
    """LabVIEW's .lvm: a header of settings, and segments of rows that may each have another."""
    if not _LABVIEW.match(text.top[text.first]):
        return None
    delimiter = next((found[1] for line in text.top if (found := _SEPARATOR.match(line))), "\t")
    segments = _Segments(text.lines(), delimiter)
    rows = segments.rows()
    first = next(rows, None)
    if first is None or not segments.names:
        raise InputError("The LabVIEW file has no rows below a line that begins with X_Value.")
    names, settings = segments.names, segments.settings
    header = with_units([heading(name) for name in names], ["", *settings.get("Y_Unit_Label", [])])
    layout = TableLayout(delimiter, header, segments.line, in_blocks(chain([first], rows)))
    layout.decimal = "," if settings.get("Decimal_Separator", [""])[0] == "," else "."
    layout.missing = ("Inf", "-Inf")
    layout.defaults["t"] = [0]
    times = [index for index, name in enumerate(names) if name == "X_Value"]
    channels = [i for i, name in enumerate(names) if name not in ("X_Value", "Comment", "")]
    layout.aside = set(range(len(names))) - set(channels)
    layout.required = max(channels, default=0) + 1
    if len(times) > 1:
        layout.time_of = {i: max(time for time in times if time < i) for i in channels}
    return layout


class _Segments:
    """Goes through a file, and gives each row the time since the first segment began."""

    def __init__(self, lines: Iterator[Line], delimiter: str) -> None:
        self._lines, self._delimiter = lines, delimiter
        self.settings: Settings = {}
        self.names: list[str] = []
        self.line = 1
        self._began: datetime | None = None
        self._start: Decimal | None = None  # The first X of the segment, as it is written.
        self._shift = Decimal(0)

    def rows(self) -> Iterator[Line]:
        fresh, special, count, step = True, False, 0, None
        for number, line in self._lines:
            if special or _SETTING.match(line):
                special = "Start_Special" in line or (special and "End_Special" not in line)
                if not (fresh or special or _BETWEEN_SEGMENTS.match(line)):
                    raise InputError(
                        f"Line {number} is neither a row nor a setting: {shown(line)}."
                    )
                fresh |= not special and self._take_setting(number, line)
                continue
            if is_blank(line) or not self.names:
                continue
            if fresh:
                fresh, count, step = False, 0, self._begin_segment(number, line)
            if step is not None and self._start is not None:
                _, between, rest = line.partition(self._delimiter)
                line = without_mark(self._shift + self._start + count * step) + between + rest
                count += 1
            elif self._shift:
                line = self._shifted(number, line)
            yield number, line

    def _take_setting(self, number: int, line: str) -> bool:
        """Note a line of a header, and say whether it begins a segment."""
        key, *cells = split(line, self._delimiter) or [""]
        if key == "X_Value":
            names = [key, *cells]
            if self.names and list(filter(None, names)) != list(filter(None, self.names)):
                raise InputError(
                    f"Line {number} begins a segment with other channels than line {self.line}. "
                    "Save the segments in files of their own."
                )
            self.names, self.line = names, self.line if self.names else number
        self.settings[key] = cells or [""]
        return key in ("X0", "Channels", "Samples", "LabVIEW Measurement")

    def _begin_segment(self, number: int, line: str) -> Decimal | None:
        """Place a segment in time, and give its step if the rows have no X."""
        step = None
        if self.settings.get("X_Columns", [""])[0] == "No":
            start, step = self._common(number, "X0"), self._common(number, "Delta_X")
        else:
            first = next(filter(None, split(line, self._delimiter)), "")
            start = _decimal(number, first)
        began = self._stamp()
        if self._start is None:
            self._began = began
            self._shift = -start if start > _ABSOLUTE_X else Decimal(0)
        elif start <= self._start and began and self._began:
            # X starts afresh, so that only the clock places the segment.
            self._shift = Decimal(str((began - self._began).total_seconds()))
        self._start = start
        return step

    def _common(self, number: int, key: str) -> Decimal:
        cells = self.settings.get(key, [])
        samples = chain(self.settings.get("Samples", []), [""] * len(cells))
        pairs = zip(cells, samples, strict=False)
        found = {_decimal(number, cell) for cell, count in pairs if cell and count != "0"}
        if len(found) != 1:
            raise InputError(
                f"Line {number}: the rows have no X, and the channels have no common {key}. "
                "Save the file with one X column for each channel."
            )
        return found.pop()

    def _stamp(self) -> datetime | None:
        day, clock = (self.settings.get(key, [""])[0] for key in ("Date", "Time"))
        try:
            return datetime.fromisoformat(f"{day.replace('/', '-')}T{clock}")
        except ValueError:
            return None

    def _shifted(self, number: int, line: str) -> str:
        cells = line.split(self._delimiter)
        for index, (name, cell) in enumerate(zip(self.names, cells, strict=False)):
            if name == "X_Value" and cell.strip():
                cells[index] = without_mark(_decimal(number, cell) + self._shift)
        return self._delimiter.join(cells)


def _decimal(number: int, cell: str) -> Decimal:
    try:
        value = Decimal(cell.strip(' "').replace(",", "."))
        if value.is_finite() and abs(value.adjusted()) < _LARGEST_EXPONENT:
            return value
    except InvalidOperation:
        pass
    raise InputError(f"Line {number}: {shown(cell)} is needed for the time, but is not a number.")
