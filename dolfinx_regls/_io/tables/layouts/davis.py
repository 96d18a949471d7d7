"""The text export of LaVision's DaVis, whose one header line names no columns."""

import re

from ..cells import is_blank, split
from ..headings import Heading
from ..layout import Layout
from ..numerals import is_number
from ..text import Text

_FIRST_LINE = re.compile(r'"?#DaVis \S+ ([23])D-vector\b')


def read(text: Text) -> Layout | None:
    if not (found := _FIRST_LINE.match(text.top[0])):
        return None
    row = next((line for line in text.top[1:] if not is_blank(line)), "")
    delimiter = next((d for d in "\t;" if d in row), " " if " " in row.strip() else ",")
    width, components = sum(map(is_number, split(row, delimiter))), int(found[1])
    if width - components not in (2, 3):
        return None
    axes = "xyz"[: width - components]
    header = [Heading(name, name, "") for name in axes + "uvw"[:components]]
    vector = list(range(len(axes), width))
    # A disabled vector is written as zeros.
    return Layout(delimiter, header, 1, text.blocks(1), zero_vector=vector)
