"""One small reader for each way in which programs lay out a table.

A module with `read` knows a file by its first lines, and gives None for any other file. A module
with `describe` knows a program by the names in the header, whatever the file around it.
"""

from ..arguments import Wanted
from ..failures import add_common_flags
from ..layout import Layout
from ..text import Text
from . import campbell, comsol, davis, dic, hobo, labview, openfoam, paraview, piv, plain, tecplot

_READERS = (campbell.read, labview.read, davis.read, openfoam.read, comsol.read, tecplot.read)
_VOCABULARIES = (hobo.describe, paraview.describe, dic.describe, piv.describe)


def find_layout(text: Text, wanted: Wanted) -> Layout:
    layout = next(filter(None, (read(text) for read in _READERS)), None) or plain.read(text, wanted)
    for describe in _VOCABULARIES:
        describe(layout, text.top)
    add_common_flags(layout)
    return layout
