"""Writes Functions in VTK's XML format."""

import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io

from .. import _compat
from .._errors import InputError
from .._mpi.collective import Array, Indices
from .._variables.spaces import is_lagrange, parts_of
from .files import create_shared, writing

_TAIL_BYTES = 32
"""The end of a file that is read. It has room for the closing tag of 10 bytes and white space."""


def write_frames(
    path: Path, function: fem.Function, frames: Iterable[tuple[float, Array]], count: int
) -> None:
    """Write a .pvd file of `function` with the given values at each of `count` times.

    A mixed Function is written field by field. `function` keeps its own values.
    """
    space = function.function_space
    if any(part.element.is_quadrature for part in parts_of(space.ufl_element())):
        raise InputError(
            "A quadrature element cannot be written for ParaView; use get_series or plot_field."
        )
    own: Indices | slice = slice(None)
    if len(space.component()):
        space, own = _compat.collapse(space)
    frame = fem.Function(space)
    parts = list(_fields(frame))
    # VTK shows Lagrange fields only, and one file holds one element.
    elements = [part.function_space.ufl_element() for part in parts]
    degree = max(1, *(element.embedded_superdegree for element in elements))
    family = "Lagrange" if all(map(is_lagrange, elements)) else "DG"
    name = re.sub(r"[<>&\"']", "_", function.name)
    shown = []
    for index, part in enumerate(parts):
        element = (family, degree, part.ufl_shape) if part.ufl_shape else (family, degree)
        own_name = name if len(parts) == 1 else f"{name}_{index}"
        shown.append(fem.Function(fem.functionspace(space.mesh, element), name=own_name))

    def steps() -> Iterator[float]:
        for time, values in frames:
            np.copyto(frame.x.array, values[own])
            for target, part in zip(shown, parts, strict=True):
                target.interpolate(part)
            yield time

    with _staged(space.mesh.comm, path, count) as staged:
        _write(space.mesh.comm, staged, shown, steps(), path)


def _fields(function: fem.Function) -> Iterator[fem.Function]:
    space = function.function_space
    if not space.ufl_element().is_mixed:
        yield function
        return
    for index in range(space.num_sub_spaces):
        yield from _fields(function.sub(index))


def _write(
    comm: MPI.Comm, staged: Path, fields: list[fem.Function], times: Iterable[float], path: Path
) -> None:
    """Write all steps. The writer must be freed on return, before the staged folder is removed.

    A writer that lives longer makes that folder again.
    """
    file = io.VTKFile(comm, staged, "w")
    try:
        for time in times:
            with writing(comm, path, RuntimeError):
                file.write_function(fields, time)
    finally:
        with writing(comm, path, RuntimeError):
            file.close()


@contextmanager
def _staged(comm: MPI.Comm, path: Path, steps: int) -> Iterator[Path]:
    """Where to write instead of `path`. The files replace an earlier series only if all are whole.

    DOLFINx's writer ignores failures. It also takes a dot in the name for the start of the suffix,
    and would give all steps one name.
    """
    # A folder for each rank, since the steps' files name each other without one.
    folder = path.parent / f".{uuid.uuid4().hex}.partial"
    index = folder / (path.stem.replace("%", "%25").replace(".", "%2E") + ".pvd")
    try:
        _check_shared(comm, path)
        with writing(comm, path):
            if path.is_dir():
                raise OSError("it is a folder")
            folder.mkdir(parents=True)
        yield index
        with writing(comm, path):
            pieces = [file for file in folder.iterdir() if file != index]
            # Each step has a piece on each rank, and a list of the pieces on the first.
            if len(pieces) != steps * (1 + (comm.rank == 0)):
                raise OSError("a file could not be made; is the name too long, or the disk full?")
            _check_whole([*pieces, index] if comm.rank == 0 else pieces)
        with writing(comm, path):
            for piece in pieces:
                piece.replace(path.with_name(piece.name))
        with writing(comm, path):
            if comm.rank == 0:
                index.replace(path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _check_shared(comm: MPI.Comm, path: Path) -> None:
    """Refuse a folder in which the index would not find the pieces of some ranks."""
    probe = path.parent / comm.bcast(f".{uuid.uuid4().hex}.partial")
    try:
        create_shared(comm, probe, path)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                probe.unlink()


def _check_whole(files: list[Path]) -> None:
    for file in files:
        with file.open("rb") as stream:
            stream.seek(max(file.stat().st_size - _TAIL_BYTES, 0))
            if not stream.read().rstrip().endswith(b"</VTKFile>"):
                raise OSError("a file was cut short; is the disk or the quota full?")
