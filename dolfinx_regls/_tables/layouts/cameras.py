"""The files of digital image correlation (DIC) and of particle image velocimetry (PIV)."""

import re

import numpy as np

from ..._errors import InputError
from ..headings import PIXELS, Heading, role_of
from ..layout import Flag, Roles, TableLayout
from ..text import Text, is_blank, split

_DAVIS = re.compile(r'"?#DaVis \S+ ([23])D-vector\b')

# So many lines are searched for Dantec's name. Fewer could miss it in a long preamble, and more
# could find it in a remark among the rows.
_DANTEC_LINES = 100
# A longer name is prose. Names such as "disp.Horizontal Displacement U" have half this length.
_LONGEST_NAME = 60

_ZERO_IS_GOOD = Flag(lambda flag: np.abs(flag) > 0, "is not 0", good=0.0)
_OPENPIV = {"flags", "flag", "mask", "sig2noise", "s2n"}

_POSITION = re.compile(
    r"(?:(?:coor[a-z]*|pos|position)[._ ]?(?:image )?)?([xyz])"
    r"(?:_c|[._ -]?(?:coordinate|position))?|points[:_]([012])"
)
_QUANTITY = r"(?:displacements?|disp|velocity|vel)"
_COMPONENT = re.compile(
    rf"(?:{_QUANTITY}(?:\.?[a-z ]*[ ._]|))?([uvw])(?:_c)?"
    rf"|(?:{_QUANTITY}[._ ]?|[uv]_?)([xyz])|([xyz])[._ -]{_QUANTITY}"
)
_AXES = dict(zip("uvw012xyz", "xyz" * 3, strict=True))


def read_davis(text: Text) -> TableLayout | None:
    """The text export of LaVision's DaVis, whose one header line names no columns."""
    found = _DAVIS.match(text.top[text.first])
    if not found:
        return None
    start = text.first + 1
    row = next((line for line in text.top[start:] if not is_blank(line)), "")
    delimiter = next((d for d in "\t;" if d in row), " " if " " in row.strip() else ",")
    width, components = len(split(row.rstrip(delimiter), delimiter)), int(found[1])
    if width - components not in (2, 3):
        raise InputError(
            f"The first row has {width} cells, which fit no {components}D vector of DaVis."
        )
    axes = "xyz"[: width - components]
    header = [Heading(name, name, "") for name in axes + "uvw"[:components]]
    vector = list(range(len(axes), width))
    # A disabled vector is written as zeros.
    return TableLayout(delimiter, header, start, text.blocks(start), zero_vector=vector)


def describe_dic(layout: TableLayout) -> None:
    """Digital image correlation: VIC, DICe, ARAMIS, MatchID, and any table of x, y, u and v."""
    header, field = layout.header, vector_field(layout.header)
    if layout.series or "value" in layout.defaults or not field:
        return
    names = [column.name.lower() for column in header]
    layout.defaults = field | layout.defaults
    dice = "coordinate_x" in names
    if dice and "match" in names:
        layout.flags[names.index("match")] = Flag(lambda match: match == -1, "is -1")
    if dice and "status_flag" in names:
        layout.aside.add(names.index("status_flag"))  # It has several codes for success.
    sigmas = {role_of(h)[1]: i for i, h in enumerate(header) if role_of(h)[0] == "sigma"}
    parts = "xyz"[: len(field["value"])]
    own = [f"sigma_{letter}" for letter in "uvw"[: len(parts)]]
    # The plain sigma of VIC and DICe is in pixels, whatever the unit of the displacement.
    in_pixels = dice or len(position_columns(header, rivals=True)["x"]) > 1
    if all(part in sigmas for part in parts):
        layout.defaults["sigma"] = [sigmas[part] for part in parts]
    elif all(name in names for name in own):
        layout.defaults["sigma"] = [names.index(name) for name in own]
    elif "" in sigmas and not in_pixels:
        layout.defaults["sigma"] = [sigmas[""]]


def describe_piv(layout: TableLayout, top: list[str]) -> None:
    """The flags of particle image velocimetry: OpenPIV, TSI Insight, PIVlab and Dantec."""
    names = [column.name.lower() for column in layout.header]
    others = set(names) - {*"xyuv", ""}
    openpiv = set("xyuv") <= set(names) and (others <= _OPENPIV or {"flags", "mask"} <= others)
    dantec = any(">>*DATA*<<" in line or "DynamicStudio" in line for line in top[:_DANTEC_LINES])
    for index, name in enumerate(names):
        if name == "chc":
            layout.flags[index] = Flag(lambda chc: chc <= 0, "is not positive")
        elif name == "vector type":
            # 0 is masked, and 2 was rejected and then interpolated.
            layout.flags[index] = Flag(lambda kind: (kind == 0) | (kind == 2), "is 0 or 2")
        elif (openpiv and name in ("flags", "mask")) or (dantec and name == "status"):
            layout.flags[index] = _ZERO_IS_GOOD


def position_columns(header: list[Heading], *, rivals: bool = False) -> Roles:
    """The column of each axis, or with `rivals` all that could be it."""
    return _by_axis(header, _POSITION, rivals)


def vector_field(header: list[Heading]) -> Roles:
    """The roles of a field of displacements or velocities, if the header is clearly one."""
    # Beside u and v, the columns uy and vx can only be derivatives, and then ux is one too.
    names = [column.name.lower().replace("_", "") for column in header]
    if {"u", "v", "uy", "vx"} <= set(names):
        derivatives = [re.fullmatch("[uv][xyz]", name) for name in names]
        header = [Heading("", "", "") if d else h for d, h in zip(derivatives, header, strict=True)]
    position, vector = position_columns(header), _by_axis(header, _COMPONENT, rivals=False)
    for found in (position, vector):
        if "x" not in found or "y" not in found or any(len(c) > 1 for c in found.values()):
            return {}
    # Millimetres must not be mixed with pixels.
    ranks = [{_rank(header[i]) for (i,) in found.values()} for found in (position, vector)]
    rivals = len(position_columns(header, rivals=True)["x"]) > 1
    if rivals and len(ranks[0] | (set() if header[vector["x"][0]].unit else ranks[1])) > 1:
        return {}
    return position | {"value": [vector[axis][0] for axis in sorted(vector)]}


def _by_axis(header: list[Heading], names: re.Pattern[str], rivals: bool) -> Roles:
    found: Roles = {}
    for index, column in enumerate(header):
        # Dantec writes "X (mm)[mm]".
        name = column.name.partition(" (")[0].lower()
        match = names.fullmatch(name) if len(name) < _LONGEST_NAME else None
        if match:
            found.setdefault(_AXES[match[match.lastindex or 0]], []).append(index)
    if rivals:
        return found
    best = {axis: max(_rank(header[i]) for i in columns) for axis, columns in found.items()}
    return {a: [i for i in columns if _rank(header[i]) == best[a]] for a, columns in found.items()}


def _rank(column: Heading) -> tuple[bool, ...]:
    """A key that ranks calibrated columns above those in pixels, which VIC writes in lower case."""
    words = re.findall(r"[a-z]+", column.text.lower())
    in_pixels = any(word in PIXELS or word == "image" for word in words)
    return not in_pixels, bool(column.unit), column.name.endswith("_c") or column.name.isupper()
