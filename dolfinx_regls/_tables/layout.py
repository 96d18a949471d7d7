"""What the reader of a layout finds out about a file, before any row is converted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._mpi.collective import Array, Mask
from .headings import Heading
from .text import LineBlock

Roles = dict[str, list[int]]


class Flag(NamedTuple):
    """A column by which an instrument marks its failed points."""

    failed: Callable[[Array], Mask]
    rule: str  # Completes "column 'mask' ...".
    good: float = 1.0  # What a word such as "Valid" stands for.


class Series(NamedTuple):
    """The columns of a quantity that has one for each time."""

    times: list[float]
    columns: list[int]


class Request(NamedTuple):
    """The columns to be read, grouped by how their cells are converted."""

    anchor: int  # The column that no row lacks: x, or a logger's time.
    used: list[int]  # Those with a role. A row is empty if they all are.
    numbers: list[int]
    lenient: list[int]  # Numbers that nobody asked for, so that other cells are just NaN.
    words: list[int]
    stamps: list[int]  # Dates and clock times, which are joined into one column.


@dataclass
class TableLayout:
    """A header and the rows below it. The other fields hold what a program's format adds."""

    delimiter: str
    header: list[Heading]
    line: int  # Of the header, or of the first row if there is none; counted from 1.
    blocks: Iterator[LineBlock]

    rivals: str = ""  # What to say of other tables that could be meant, also after an error.

    # How the rows are written:
    heads: list[list[str]] = field(default_factory=list)  # Rows that return after a restart.
    required: int | None = None  # The cells that a row must have, if not all of the header's.
    decimal: str = ""  # The mark that the file declares.
    missing: tuple[str, ...] = ()  # The program's own words for a missing value.
    rows: int | None = None  # As many as the file announces.
    codes: list[float] = field(default_factory=list)  # Its numbers for a missing value.
    # The lines below the user's last one, into which a quoted cell may reach.
    beyond: Iterator[LineBlock] = field(default_factory=lambda: iter(()))

    # What the columns mean:
    defaults: Roles = field(default_factory=dict)  # For the roles that the user leaves open.
    fields: bool = False  # All but coordinates and `aside` are values, so that one needs no name.
    aside: set[int] = field(default_factory=set)  # Counters and events, which are no values.
    vectors: dict[str, list[int]] = field(default_factory=dict)  # Components, by a common name.
    series: dict[str, Series] = field(default_factory=dict)  # By each name of the quantity.
    positions: dict[int, Array] = field(default_factory=dict)  # Of the sensor of a column.
    components: int = 1  # The columns of one such sensor.
    time_of: dict[int, int] = field(default_factory=dict)  # The time column of a value column.
    zone_time: int | None = None  # A column of times that the file gives outside its rows.
    unreadable: dict[int, str] = field(default_factory=dict)  # With the cause; may grow with rows.

    # Which rows are no data:
    flags: dict[int, Flag] = field(default_factory=dict)
    zero_vector: list[int] = field(default_factory=list)  # Failed, if all of these are 0.
    unset: float = -np.inf  # Values up to this one are the program's mark for none.
    events: bool = False  # A row without a value is an event.

    # What going through the rows brings to light:
    zones: int = 1
    repeats: list[int] = field(default_factory=list)  # The lines that repeat the header.
    notes: list[str] = field(default_factory=list)

    def options(self, first: int, last: int | None) -> str:
        """What the user must pass to read these lines with this header."""
        return as_options(self.line if self.heads and any(self.heads[0]) else 0, first, last)


def as_options(header: int, first: int, last: int | None) -> str:
    return f"header={header}, " * bool(header) + f"rows=({first}, {last})"
