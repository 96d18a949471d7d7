"""`read_measurements`, which reads a file on the first rank and sends the result to all."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import InputError
from .._io.files import PathLike, as_path
from .._mpi.collective import together, warn
from . import workbook
from .arguments import ReadOptions
from .gather import Gathering, Measurements
from .layouts import find_layout
from .text import NotUtf8, Text, decoded, opened

# The doubles in one message. MPI counts bytes in 32 bits, and these 512 MiB stay well below 2 GiB.
MESSAGE_NUMBERS = 2**26


def read_measurements(
    path: PathLike,
    *,
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    points: ArrayLike | None = None,
    missing: Iterable[float | str] | float | str = (),
    valid: Mapping[Any, Callable[[Any], Any]] | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    rows: tuple[int, int | None] | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Measurements:
    """Read a table of sensors, a logger's file, or the export of a DIC, PIV or simulation program.

    Collective: the first rank reads, and all ranks get all rows. Units are never converted.
    Rows that the instrument marks as failed are dropped, with a warning that counts them.

    Args:
        path: A text file or a workbook, of at most 2 GB.
        columns: Header names or indices from 0 for the roles x, y, z, t, value and sigma, such as
            {"x": 0, "value": ["u", "v"]}. With both x and value, no other column gets a role.
            Otherwise the header names the rest.
        points: The positions of a logger's value columns, as (sensors, coordinates).
        missing: Numbers or words that stand for a missing value, such as -9999.
        valid: Maps a column to a function that says which of its values mark good rows. It takes
            the place of the built-in rule for that column, and runs on the first rank only.
        sheet: The name or the index from 0 of the sheet, in a workbook that has several.
        header: The line of the column names, counted from 1 as an editor does. In a workbook, a
            line is a row of the sheet. By default the reader searches for it.
        rows: The first and the last line of data, such as (5, 20). If the last is None, the reader
            finds the end of the table.
        decimal: "." or ",", for a file whose numbers leave it open.
        dayfirst: Whether 01/02/2025 is in February, for a file whose dates leave it open.
        encoding: The encoding of a file without a byte-order mark.
        comm: The ranks that call together.

    Raises:
        InputError: On all ranks, if the file is broken or ambiguous.

    Example:
        >>> data = regls.read_measurements("sensors.csv", columns={"x": 0, "y": 1, "value": "T"})
        >>> misfit = regls.PointResidual(y, data.points, data.values, sigma=0.1)
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm must be an MPI communicator, not {_checks.kind_of(comm)}.")
    result = None
    notes: list[str] = []
    with together(comm):
        file = as_path("path", path)
        options = ReadOptions(
            columns=columns,
            points=points,
            missing=missing,
            valid=valid,
            sheet=sheet,
            header=header,
            rows=rows,
            decimal=decimal,
            dayfirst=dayfirst,
            encoding=encoding,
        )
        if comm.rank == 0:
            result, notes = _read(file, options)
    shared = _shared(comm, result)
    for note in comm.bcast(notes):
        warn(note)
    return shared


def _read(path: Path, options: ReadOptions) -> tuple[Measurements, list[str]]:
    place, hint = str(path), ""
    try:
        with opened(path) as file:
            if workbook.is_workbook(file):
                name, text = workbook.sheet_as_text(file, options)
                place += f", sheet {name!r}"
                result, notes = _parse(text, options)
            elif options.sheet is not None:
                raise InputError("sheet= is for workbooks, but this is a text file.")
            else:
                try:
                    result, notes = _parse(Text(decoded(file, options.encoding)), options)
                except NotUtf8:
                    # Digits, signs and delimiters are the same in all Windows code pages.
                    hint = " The file is not UTF-8: if letters look wrong, pass encoding=."
                    text = Text(decoded(file, None, guess="cp1252"))
                    result, notes = _parse(text, options, unknown_code_page=True)
    except InputError as error:
        raise InputError(f"{place}: {error}{hint}") from error.__cause__
    return result, [f"{place}: {note}" for note in notes]


def _parse(
    text: Text, options: ReadOptions, *, unknown_code_page: bool = False
) -> tuple[Measurements, list[str]]:
    layout = find_layout(text, options)
    greek = any(column.name in ("ó", "Ó") for column in layout.header)
    if unknown_code_page and greek and not options.wanted:
        raise InputError(f"Line {layout.line}: the column 'ó' is σ in the Greek code page cp1253.")
    try:
        result = Gathering(layout, options).result()
    except InputError as error:
        raise InputError(f"{error} {layout.rivals}".rstrip()) from error.__cause__
    return result, [*filter(None, [layout.rivals]), *layout.notes]


def _shared(comm: MPI.Comm, result: Measurements | None) -> Measurements:
    """The first rank's result on all ranks, sent in pieces and without a pickled copy."""
    fields = dict(vars(result)) if result else {}
    shapes = comm.bcast({name: getattr(array, "shape", None) for name, array in fields.items()})
    with together(comm):
        for name, shape in shapes.items():
            if shape is None:
                fields[name] = None
            else:
                fields[name] = np.ascontiguousarray(fields[name]) if result else np.empty(shape)
    for array in fields.values():
        for start in range(0, 0 if array is None else array.size, MESSAGE_NUMBERS):
            comm.Bcast(array.reshape(-1)[start : start + MESSAGE_NUMBERS])
    return Measurements(**fields)
