"""The exports of COMSOL, OpenFOAM and ParaView."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ..._errors import InputError
from ..._mpi.collective import Array
from ..headings import Heading, heading, normal
from ..layout import Flag, Series, TableLayout
from ..numerals import is_missing, is_number, number_in
from ..text import LineBlock, Text, in_blocks, is_blank, shown, split

_SETTING = re.compile(
    r'"?% (Model|Version|Dimension|Nodes|Expressions|Length unit|Table)\b[:,;\s"]*(.*)'
)
_UNIT = r"\((?:[^()]|\([^()]*\))*\)"
_PARAMETER = r"[\w.]+=[^\s,;]+"
# Long names are only one space apart.
_CROWDED = re.compile(
    rf"\S+(?: {_UNIT})?"
    rf"(?: @ (?:\d+: )?{_PARAMETER}(?: [a-zµ]{{1,3}}(?=,|;|  |$))?(?:[,;] ?{_PARAMETER})*)?"
)
_QUANTITY = re.compile(rf"(.*?) ({_UNIT})")
_COMSOL_TIME = re.compile(r"(?:^|[,;] ?|\d+: )(?:t|Time)=([-+.\deE]+)(?: ?[a-zµ]+\b)?")
_POINT = re.compile(r"Point: \(([^()]*)\)")

_PROBE = re.compile(r"#\s*Probe\s+(\d+)\s+\(\s*(\S+)\s+(\S+)\s+([^\s)]+)\s*\)(.*)")
_AXIS = re.compile(r"#\s*([xyz])((?:\s+[-+.\deE]+)+)\s*")
_PROBE_TIME = re.compile(r"#\s*Time\b")
_BRACKETS = str.maketrans("()", "  ")
# A symmetric tensor is written as xx xy xz yy yz zz.
_SIZES = (1, 2, 3, 6, 9)
# A probe outside the mesh reads -1e300 or -1.8e307. This is just above both.
_NOT_FOUND = -1e299
# The list of probes begins a file, and four lines show its format. The rest allows for a title.
_OPENFOAM_LINES = 10

_COMPONENT = re.compile(r"(.+)[:_](\d)")
_ASIDE = re.compile(
    r"vtk.*|arc_length|TimeStep|Point ID|Block (Name|Number)|Process ID|.+_Magnitude"
    r"|Structured Coordinates[:_]\d|"
)


def read_comsol(text: Text) -> TableLayout | None:
    """COMSOL's spreadsheets and tables: comments after %, the last of which is the header."""
    top = text.top
    start = next((i for i, s in enumerate(top) if not is_blank(s) and not _is_note(s)), len(top))
    notes = [index for index in range(start) if _is_note(top[index])]
    settings = {f[1]: f[2].strip(' \t,;"') for i in notes if (f := _SETTING.match(top[i]))}
    if not notes or start == len(top):
        return None
    last = top[notes[-1]]
    if len(settings) < 2 and " @ t=" not in last:
        return None
    if re.fullmatch(r"% *(Coordinates|Grid)[\s,;]*", last):
        raise InputError(
            f"Line {notes[-1] + 1}: this is COMSOL's sectionwise or grid format. Export the data "
            "with the format Spreadsheet."
        )
    delimiter = next((d for d in "\t;,|" if _is_row(split(top[start], d))), " ")
    width = len(split(top[start].rstrip(delimiter), delimiter))
    names = next((names for names in _readings(last, delimiter) if len(names) == width), None)
    if names is None:
        return None
    header, blocks = list(map(_comsol_heading, names)), text.blocks(start)
    layout = TableLayout(delimiter, header, notes[-1] + 1, blocks, fields=True, decimal=".")
    if settings.get("Nodes", "").isdigit() and "Expressions" in settings:
        layout.rows = int(settings["Nodes"])
    _find_coordinates(layout, settings)
    _find_series(layout)
    for index, name in enumerate(names):
        found = _POINT.search(name)
        if found and all(map(is_number, found[1].split(","))):
            layout.positions[index] = _numbers(found[1].split(","))
    return layout


def _is_note(line: str) -> bool:
    return line.lstrip(' "').startswith("%")


def _is_row(cells: list[str]) -> bool:
    return len(cells) > 1 and (is_number(cells[0]) or is_missing(cells[0])) and " " not in cells[0]


def _readings(line: str, of_rows: str) -> Iterator[list[str]]:
    """The ways to split the header, whose names hold spaces and commas without quotes."""
    line = re.sub(r'^\s*("?)%\s*', r"\1", line).rstrip(" \t,;")
    yield re.split(r"\s{2,}|\t", line)
    if of_rows == " ":
        yield _CROWDED.findall(line)
        yield re.split(r"\s{2,}|(?<=\)) (?!@)", line)
    for delimiter in of_rows.strip(" ") + "\t;,|":
        yield split(line, delimiter)
        names: list[str] = []
        for piece in line.split(delimiter):
            is_open = names and names[-1].count("(") > names[-1].count(")")
            if is_open or (names and re.match(r" ?([\w.]+=|Point: )", piece)):
                names[-1] += delimiter + piece
            else:
                names.append(piece)
        yield names


def _comsol_heading(cell: str) -> Heading:
    text = normal(cell)
    quantity = text.partition(" @ ")[0]
    found = _QUANTITY.match(quantity)
    if not found:
        return heading(text) if quantity == text else Heading(text, quantity, "")
    return Heading(text, found[1], found[2][1:-1], (quantity,))


def _find_coordinates(layout: TableLayout, settings: dict[str, str]) -> None:
    names = [
        column.text.lower() if " @ " in column.text else column.name.lower()
        for column in layout.header
    ]
    count = next(
        (len(axes) for axes in ("xyz", "xy", "rz", "x") if names[: len(axes)] == list(axes)), 0
    )
    # A cut line or plane has coordinates of its own, such as cln1x.
    spatial = settings.get("Dimension") in ("1", "2", "3") and "Table" not in settings
    if not count and spatial and names[0] not in ("t", "time"):
        count = min(int(settings["Dimension"]), len(names) - 1)
    layout.defaults = {axis: [index] for index, axis in enumerate("xyz"[:count])}


def _find_series(layout: TableLayout) -> None:
    """Group the columns by quantity and parameters. A name is kept if it fits one group only."""
    groups: dict[tuple[str, str], Series] = {}
    for index, column in enumerate(layout.header):
        quantity, _, parameters = column.text.partition(" @ ")
        found = _COMSOL_TIME.search(parameters)
        if found and is_number(found[1]):
            others = _COMSOL_TIME.sub("", parameters).strip(" ,;")
            series = groups.setdefault((quantity, others), Series([], []))
            series.times.append(number_in(found[1]))
            series.columns.append(index)
    by_name: dict[str, list[Series]] = {}
    for (quantity, others), series in groups.items():
        for name in dict.fromkeys([layout.header[series.columns[0]].name, quantity]):
            by_name.setdefault(name, []).append(series)
            if others:
                by_name.setdefault(f"{name} @ {others}", []).append(series)
    layout.series = {name: found[0] for name, found in by_name.items() if len(found) == 1}


def read_openfoam(text: Text) -> TableLayout | None:
    """OpenFOAM's probes: positions in comments, and one number or one (tuple) for each probe."""
    head = [line.strip() for line in text.top[:_OPENFOAM_LINES] if line.strip()]
    old = len(head) > 3 and all(map(_AXIS.fullmatch, head[:3])) and _PROBE_TIME.match(head[3])
    if not old and not any(map(_PROBE.match, head)):
        return None
    if next((line for line in text.top if line.strip()[:1] not in "#"), "").strip()[:1].isalpha():
        return None
    lines, comments = text.lines(), []
    while (line := next(lines, None)) and line[1].strip()[:1] in ("", "#"):
        comments.append(line[1].strip())
    if line is None:
        raise InputError("There are no rows below the positions of the probes.")
    number, row = line
    points, lost = _old_positions(head) if old else _positions(comments)
    found = re.search(r"\(([^()]*)\)", row)
    size = len(found[1].split()) if found else 1
    width = len(row.translate(_BRACKETS).split()) - 1
    blocks = in_blocks(chain([(number, row)], lines))
    layout = TableLayout(" ", [Heading("Time", "Time", "")], number, blocks, unset=_NOT_FOUND)
    # With includeOutOfBounds off, a probe that was not found has no column.
    if lost and width == size * (len(points) - len(lost)):
        points = {probe: point for probe, point in points.items() if probe not in lost}
        layout.notes.append(f"Dropped {len(lost)} probes, which are marked as not found.")
    if size not in _SIZES or width != size * len(points):
        raise InputError(
            f"Line {number} has {width} values, which do not fit the {len(points)} probes above it."
        )
    for probe, point in points.items():
        columns = list(range(len(layout.header), len(layout.header) + size))
        for k, index in enumerate(columns):
            name = f"Probe {probe}" + f":{k}" * (size > 1)
            layout.header.append(Heading(name, name, ""))
            layout.positions[index] = point
        layout.vectors[f"Probe {probe}"] = columns
    layout.defaults = {"t": [0], "value": list(layout.positions)}
    layout.components = size
    known = {line for line in comments if _PROBE.match(line) or _AXIS.fullmatch(line)}
    layout.blocks = (_without_brackets(block, known) for block in blocks)
    return layout


def _positions(comments: list[str]) -> tuple[dict[int, Array], set[int]]:
    """The position of each probe, and the probes that are not in the mesh."""
    probes = [found for line in comments if (found := _PROBE.match(line))]
    points = {int(found[1]): _numbers(found.groups()[1:4]) for found in probes}
    return points, {int(found[1]) for found in probes if "not found" in found[5].lower()}


def _old_positions(head: list[str]) -> tuple[dict[int, Array], set[int]]:
    axes = [_numbers(line.lstrip("# \t").split()[1:]) for line in head[:3]]
    if len(set(map(len, axes))) > 1:
        raise InputError("The lines for x, y and z list different numbers of probes.")
    return dict(enumerate(np.column_stack(axes))), set()


def _numbers(cells: Sequence[str]) -> Array:
    for cell in cells:
        if not is_number(cell):
            raise InputError(f"The position of a probe holds {shown(cell)}, which is not a number.")
    return np.array([number_in(cell) for cell in cells])


def _without_brackets(block: LineBlock, known: set[str]) -> LineBlock:
    text = "\n".join(block.lines)
    # Files of several runs may have been joined.
    for number, line in zip(*block, strict=True) if "#" in text else ():
        line = line.strip()
        if (_PROBE.match(line) or _AXIS.fullmatch(line)) and line not in known:
            raise InputError(f"Line {number} moves a probe. Read each run from a file of its own.")
    return LineBlock(block.numbers, text.translate(_BRACKETS).split("\n"))


def describe_paraview(layout: TableLayout) -> None:
    """ParaView's CSV, with its columns Points:0 or Points_0, and U:0 for a component."""
    names = [column.text for column in layout.header]
    vectors: dict[str, dict[str, int]] = {}
    for index, name in enumerate(names):
        if re.sub("[ _]", "", name.lower()) == "vtkvalidpointmask":
            layout.flags[index] = Flag(lambda mask: mask == 0, "is 0")
        found = _COMPONENT.fullmatch(name)
        if found:
            vectors.setdefault(found[1], {})[found[2]] = index
    points = vectors.pop(next((name for name in vectors if name.lower() == "points"), ""), {})
    if "0" not in points:
        return
    layout.fields = True
    layout.defaults |= {
        axis: [points[k]] for k, axis in zip("012", "xyz", strict=True) if k in points
    }
    layout.vectors = {name: [parts[k] for k in sorted(parts)] for name, parts in vectors.items()}
    layout.aside |= {index for index, name in enumerate(names) if _ASIDE.fullmatch(name)}
