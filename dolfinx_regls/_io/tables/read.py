"""The collective reader and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ... import _checks
from ..._errors import InputError
from ..._mpi.collective import Array, Mask, together
from ..files import PathLike, as_path
from .layout import find_layout
from .numerals import convert, decimal_mark
from .roles import Wanted, assign, checked
from .table import read_columns
from .text import read_lines


@dataclass(frozen=True, eq=False)
class Measurements:
    """The n rows of a sensor table, in the order and the units of the file.

    Attributes:
        points: The coordinates, of shape (n, number of coordinate columns).
        values: Of shape (n,), or (n, m) for m components. NaN is a missing value.
        sigma: The standard deviations, of shape (n,) or (n, m), or None.
        times: Of shape (n,), or None.
    """

    points: Array
    values: Array
    sigma: Array | None = None
    times: Array | None = None


def read_measurements(
    path: PathLike,
    *,
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Measurements:
    """Read a text table with the columns x, y, z, t, value and sigma; x and value are required.

    Collective: the first rank reads, and all ranks get all rows. Units are never converted.

    Args:
        path: A file of at most 200 MB and 2,000,000 lines.
        columns: The header name or the index from 0 of every column to be read, by role, such as
            {"x": 0, "value": ["u", "v"]}. By default the header names the roles.
        decimal: "." or ",", for a file whose numbers leave it open.
        encoding: The encoding of a file without a byte-order mark.
        comm: The ranks that call together.

    Raises:
        InputError: On all ranks, if the file is broken or ambiguous.
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm must be an MPI communicator, not {_checks.kind_of(comm)}.")
    result = None
    with together(comm):
        file, wanted = as_path("path", path), checked(columns)
        _checks.choice("decimal", decimal, (".", ",", None))
        _check_encoding(encoding)
        if comm.rank == 0:
            unknown = False
            try:
                lines, unknown = read_lines(file, encoding)
                result = _parse(lines, wanted, decimal, unknown)
            except InputError as error:
                hint = " The file is not UTF-8: if letters look wrong, pass encoding=."
                raise InputError(f"{file}: {error}{hint if unknown else ''}") from None
    shared: Measurements = comm.bcast(result)
    return shared


def _check_encoding(encoding: str | None) -> None:
    try:
        if encoding is not None:
            "x".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding must be a name such as 'cp1252', not {encoding!r}.") from None


def _parse(
    lines: list[str], wanted: Wanted | None, decimal: str | None, unknown_code_page: bool
) -> Measurements:
    layout = find_layout(lines, wanted)
    try:
        roles = assign(layout.header, wanted)
    except InputError as error:
        raise InputError(f"Line {layout.line}: {error}") from None
    if unknown_code_page and not wanted and any(h.name in ("ó", "Ó") for h in layout.header):
        raise InputError(f"Line {layout.line}: the column 'ó' is σ in the Greek code page cp1253.")
    numbers, columns = read_columns(lines, layout, roles)
    mark = decimal or decimal_mark(list(columns.values()), numbers, layout.delimiter)
    data = {index: convert(column, numbers, mark) for index, column in columns.items()}

    def refuse(index: int, bad: Mask, cause: str) -> None:
        if bad.any():
            raise InputError(f"Line {numbers[bad.argmax()]}: {columns[index].label} {cause}.")

    def stacked(role: str) -> Array:
        parts = [data[index] for index in roles[role]]
        return parts[0] if len(parts) == 1 else np.column_stack(parts)

    for index in (roles[role][0] for role in "xyzt" if role in roles):
        refuse(index, np.isnan(data[index]), "has no number, and only values may be missing")
    if sigma := roles.get("sigma"):
        for k, value in enumerate(roles["value"]):
            index = sigma[k % len(sigma)]
            bad = ~np.isnan(data[value]) & ~(data[index] > 0)
            refuse(index, bad, "must be a positive number where there is a value")
    return Measurements(
        points=np.column_stack([stacked(role) for role in "xyz" if role in roles]),
        values=stacked("value"),
        sigma=stacked("sigma") if "sigma" in roles else None,
        times=stacked("t") if "t" in roles else None,
    )
