"""Saves Functions and Constants under names, for any number of ranks to load."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .. import _checks
from .._errors import InputError
from .._forms import cellwise, orientation
from .._forms.cellwise import relist
from .._mpi.collective import Array, anywhere, together
from .._mpi.routing import Words
from .._variables.coefficients import (
    FUNCTION_OR_CONSTANT,
    FunctionOrConstant,
    entries,
    is_uniform,
    owned_entries,
    restoring,
    update_ghosts,
)
from .._variables.series import latest_series, replace_series, shown
from .._variables.spaces import parts_of
from .._variables.variable import Field, Variable
from . import container
from .container import RowsAt, StoredCells
from .files import PathLike, as_path

_GENERIC_POINT = (0.11, 0.23, 0.37)
"""Where the basis functions are compared. It lies inside every reference cell and on none of its
planes of symmetry, and is part of the file format."""
_SAME_BASIS = 1e-9
"""Basis functions are of order 1, and differ by rounding between builds of Basix but in their first
digits between variants. Any tolerance well between the two would do."""
_LISTED_NAMES = 20
"""A message lists so many of a file's names, which fill a few lines."""


def save_fields(path: PathLike, fields: Mapping[str, FunctionOrConstant]) -> None:
    """Write Functions and Constants to one file, which appears whole or not at all. Collective.

    Args:
        path: The file. An earlier one is replaced, unless it is a checkpoint.
        fields: Maps names to Functions or Constants. They may be on several meshes. A per-step
            control is saved with all its steps.

    Example:
        >>> regls.save_fields("fit.fields", {"conductivity": u, "temperature": y})
    """
    comm, target, named = _checked(path, fields)
    if anywhere(comm, comm.rank == 0 and container.starts_as(target, container.CHECKPOINT)):
        raise InputError(f"{target} is a checkpoint, which would be lost; choose another name.")
    meshes: dict[Any, tuple[StoredCells, dict[str, Any]]] = {}
    records: dict[str, dict[str, Any]] = {}
    series = {name: latest_series(comm, coefficient) for name, coefficient in named.items()}
    size = 0
    for name, coefficient in named.items():
        record = records[name] = {"shape": list(coefficient.ufl_shape)}
        steps = series[name]
        if steps is not None:
            record["steps"] = len(steps)
        blocks = record.get("steps", 1)
        if is_uniform(coefficient):
            update_ghosts(coefficient)
            if len(set(comm.allgather(entries(coefficient).tobytes()))) > 1:
                raise InputError(f"fields[{name!r}] is a Constant that differs between the ranks.")
            record["start"], size = size, size + blocks * entries(coefficient).size
            continue
        field = Field(coefficient, coefficient.function_space.mesh)
        orientation.prepare(field.mesh, [coefficient.function_space])
        domain = field.mesh.ufl_domain()
        if domain not in meshes:
            cells = StoredCells(field.mesh, by_position=True)
            if not cells.are_distinct():
                raise InputError(
                    f"The mesh of fields[{name!r}] has two cells in one place, which could not be "
                    "told apart on loading. Remove one of them."
                )
            meshes[domain] = cells, {**cells.record(), "cell": _cell(field.mesh), "start": size}
            size += 2 * cells.count
        record["mesh"], record["start"] = list(meshes).index(domain), size
        record["element"], record["basis"] = cellwise.describe(field), _fingerprint(coefficient)
        record["dofs"] = comm.allreduce(int(cellwise.covered(field).sum()))
        size += blocks * meshes[domain][0].count * cellwise.width(field)

    def pieces() -> Iterator[tuple[int, Words]]:
        for cells, record in meshes.values():
            yield cells.piece(record["start"], cells.keys[:, None])
            yield cells.piece(record["start"] + cells.count, _packed_order(cells.mesh))
        for name, coefficient in named.items():
            start, steps = records[name]["start"], series[name]
            if is_uniform(coefficient):
                own = entries(coefficient)[: None if comm.rank == 0 else 0]
                yield start, (own if steps is None else steps).reshape(-1).view(np.uint64)
                continue
            field = Field(coefficient, coefficient.function_space.mesh)
            cells, _ = meshes[field.mesh.ufl_domain()]
            for step, owned in enumerate([field.read()] if steps is None else steps):
                with restoring([entries(coefficient)]):
                    rows = cellwise.to_cells(field, owned)
                yield cells.piece(start + step * cells.count * rows.shape[1], rows)

    trailer = {"meshes": [record for _, record in meshes.values()], "fields": records}
    container.write(comm, target, size, pieces(), trailer, container.FIELDS, 1)


def load_fields(path: PathLike, fields: Mapping[str, FunctionOrConstant]) -> None:
    """Give Functions and Constants the values that `save_fields` stored. Collective.

    Args:
        path: The file, written on any number of ranks.
        fields: Maps some or all of its names to what receives the values. A Function needs the
            same mesh and element as the saved one, in any partition and numbering.

    Raises:
        InputError: If the file is unfit for any of them. None has been changed then.

    Example:
        >>> regls.load_fields("fit.fields", {"conductivity": u})
    """
    comm, source, named = _checked(path, fields)
    if len(set(map(id, named.values()))) < len(named):
        raise InputError("fields lists one object under two names; it can take only one's values.")
    what, loaded = str(source), []
    try:
        with container.reading(comm, source, container.FIELDS) as reader:
            loader = _Loader(reader)
            for name, coefficient in named.items():
                what = f"{name!r} from {source}"
                places, rows = loader.values(name, coefficient)
                has_steps = "steps" in reader.trailer["fields"][name]
                loaded.append((coefficient, places, rows, has_steps))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot load {what}: {cause}. No field has been changed.") from error
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(f"Cannot load {what}: its description is damaged ({error}).") from error
    for coefficient, places, rows, has_steps in loaded:
        entries(coefficient)[places] = shown(rows) if has_steps else rows[0]
        update_ghosts(coefficient)
        if not has_steps:
            replace_series(coefficient, None)
        elif is_uniform(coefficient):
            replace_series(coefficient, rows[:, : None if comm.rank == 0 else 0].copy())
        else:
            whole = np.tile(owned_entries(coefficient), (len(rows), 1))
            whole[:, places] = rows
            replace_series(coefficient, whole)


class _Loader:
    """Reads fields from one file. Each mesh is matched once."""

    def __init__(self, reader: container.Reader) -> None:
        self._reader = reader
        self._matched: dict[tuple[Any, int], tuple[RowsAt, Any]] = {}

    def values(self, name: str, coefficient: FunctionOrConstant) -> tuple[Any, Array]:
        """Which entries get which values in each step; or a ValueError that says why not."""
        records = self._reader.trailer["fields"]
        if name not in records:
            first = list(records)[:_LISTED_NAMES]
            held = ", ".join(map(repr, first)) + ", ..." * (len(records) > len(first))
            raise ValueError(f"it has no field of that name, only {held}")
        record = records[name]
        if is_uniform(coefficient) and "mesh" in record:
            raise ValueError(f"it varies in space, and needs a Function in {record['element']}")
        if not is_uniform(coefficient) and "mesh" not in record:
            raise ValueError("it is a Constant, and needs a Constant or a Function in a Real space")
        shape = tuple(record["shape"])
        if shape != coefficient.ufl_shape:
            raise ValueError(f"its values have the shape {shape}, not {coefficient.ufl_shape}")
        steps = record.get("steps", 1)
        if is_uniform(coefficient):
            words = self._reader.words(record["start"], steps * entries(coefficient).size)
            return slice(None), words.view(np.float64).reshape(steps, -1)
        if "steps" in record and len(coefficient.function_space.component()):
            raise ValueError("it has a value for each step, which a part of a Function cannot hold")
        field = Field(coefficient, coefficient.function_space.mesh)
        rows_at, order = self._match(field.mesh, record["mesh"])
        _check_element(field, record)
        orientation.prepare(field.mesh, [coefficient.function_space])
        places = np.flatnonzero(cellwise.covered(field))
        count = field.comm.allreduce(len(places))
        if count != record["dofs"]:
            raise ValueError(
                f"it has {record['dofs']} dofs, not {count}: its cells are joined in another way"
            )
        width, series = cellwise.width(field), []
        stride = width * self._reader.trailer["meshes"][record["mesh"]]["cells"]
        for step in range(steps):
            rows = rows_at(record["start"] + step * stride, width)
            with together(field.comm):
                relist(coefficient.function_space, rows, order)
            series.append(cellwise.from_cells(field, rows)[places])
        return places, np.array(series)

    def _match(self, mesh: Mesh, number: int) -> tuple[RowsAt, Any]:
        """How to read the rows of this rank's cells, and the order that their vertices had."""
        key = (mesh.ufl_domain(), number)
        if key not in self._matched:
            record = self._reader.trailer["meshes"][number]
            cells = StoredCells(mesh, by_position=True)
            try:
                if record["cell"] != _cell(mesh):
                    raise ValueError(f"its cell type is {record['cell']}, not {_cell(mesh)}")
                cells.check(record)
                rows_at = cells.find(self._reader, record["start"])
            except ValueError as error:
                remedy = "Load it on its own mesh, and interpolate from there"
                raise ValueError(f"{error}. {remedy}") from error
            packed = rows_at(record["start"] + cells.count, 1).view(np.uint64)
            count = cellwise.vertex_order(mesh).shape[1]
            self._matched[key] = rows_at, packed.astype("<u8").view(np.uint8)[:, :count]
        return self._matched[key]


def _check_element(field: Variable, record: dict[str, Any]) -> None:
    own, basis = cellwise.describe(field), _fingerprint(field.coefficient)
    stored = record["basis"]
    if record["element"] != own:
        difference = f"its element is {record['element']}, not {own}"
    elif len(basis) != len(stored) or not np.allclose(basis, stored, _SAME_BASIS, _SAME_BASIS):
        difference = f"its element is a variant of {own} with another basis or other points"
    else:
        return
    raise ValueError(f"{difference}. Load it into its own space, and interpolate from there")


def _fingerprint(function: fem.Function) -> list[float]:
    """Numbers that tell apart the variants, rules and custom elements that share a name."""
    numbers = []
    for part in parts_of(function.ufl_element()):
        vertices = basix.geometry(part.element.cell_type)
        if part.element.is_quadrature:
            numbers += part.element.custom_quadrature()[0].reshape(-1).tolist()
        elif vertices.size:
            point = np.array([_GENERIC_POINT[: vertices.shape[1]]])
            numbers += part.element.basix_element.tabulate(0, point).reshape(-1).tolist()
    return numbers


def _cell(mesh: Mesh) -> str:
    return str(mesh.topology.cell_type.name)


def _packed_order(mesh: Mesh) -> Words:
    """A word for each cell, with a byte for each vertex."""
    order = cellwise.vertex_order(mesh).astype(np.uint8)
    padded = np.pad(order, ((0, 0), (0, 8 - order.shape[1])))
    return np.ascontiguousarray(padded).view("<u8").astype(np.uint64)


def _checked(path: PathLike, fields: Any) -> tuple[MPI.Comm, Path, dict[str, FunctionOrConstant]]:
    """The ranks, the file that a link leads to, and the fields in the order of their names."""
    if not isinstance(fields, Mapping) or not fields:
        given = "an empty one" if isinstance(fields, Mapping) else _checks.kind_of(fields)
        raise InputError(f'fields must be a dict such as {{"control": u}}, not {given}.')
    for name, coefficient in fields.items():
        if not isinstance(name, str):
            raise InputError(f"The keys of fields must be names, not {_checks.kind_of(name)}.")
        if not isinstance(coefficient, FUNCTION_OR_CONSTANT):
            raise InputError(
                f"fields[{name!r}] must be a fem.Function or fem.Constant, not "
                f"{_checks.kind_of(coefficient)}. Interpolate an expression into a Function first."
            )
        dtype = entries(coefficient).dtype
        if dtype != np.float64:
            raise InputError(f"fields[{name!r}] holds {dtype} values; float64 is needed.")
    named = {name: fields[name] for name in sorted(fields)}
    cargoes = [coefficient.ufl_domains()[0].ufl_cargo() for coefficient in named.values()]
    comm, *others = [cargo.comm for cargo in cargoes if cargo is not None] or [MPI.COMM_WORLD]
    if any(MPI.Comm.Compare(comm, other) not in (MPI.IDENT, MPI.CONGRUENT) for other in others):
        raise InputError("The fields' meshes are on different ranks; use a file for each.")
    with together(comm):
        file = as_path("path", path)
    if len(set(comm.allgather(tuple(named)))) > 1:
        raise InputError("fields must have the same names on all ranks.")
    if len(set(comm.allgather(file))) > 1:
        raise InputError(f"path must be the same on all ranks, which share one file, not {file}.")
    with together(comm):
        file = file.resolve()
    return comm, comm.bcast(file), named
