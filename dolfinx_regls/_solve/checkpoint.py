"""Saves a run, and continues it on any number of ranks."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._forms import cellwise
from .._forms.variables import Variable, label
from .._io import container
from .._mpi.collective import Array, together, warn
from .._mpi.routing import Route, Words
from .._optimizer.ledger import Progress
from .._reduced.reduced import Reduced, Solution
from .records import checked, counts_of, history_of


class Checkpoint:
    """The controls, the guesses for nonlinear steady states, and the optimiser's progress."""

    def __init__(self, path: Path, reduced: Reduced, method: str) -> None:
        self._comm, self._reduced, self._method = reduced.comm, reduced, method
        system = reduced.system
        with together(self._comm):
            # The callback may change the working directory, and a link must stay a link.
            self.path = Path(self._comm.bcast(path).resolve())
        self._guesses = [eq.y for eq in system.equations if not (eq.linear or eq.y.timed)]
        self._fields = [var for var in (*reduced.layout.variables, *self._guesses) if var.is_field]
        self._constants = [var for var in reduced.layout.variables if not var.is_field]
        self._keys = cellwise.cell_keys(system.mesh)
        self._cells: int = self._comm.allreduce(len(self._keys))
        self._box = cellwise.bounding_box(system.mesh)
        self._shape = {
            "controls": [cellwise.describe(variable) for variable in reduced.layout.variables],
            "states": [cellwise.describe(equation.y) for equation in system.equations],
            "nonlinear steady states": len(self._guesses),
            "residuals": len(set(system.terms.values())),
        }

    def exists(self) -> bool:
        with together(self._comm):
            found = self._comm.rank == 0 and self.path.exists()
        return bool(self._comm.bcast(found))

    def _blocks(self) -> Iterator[tuple[Variable, int, int]]:
        """The variable, the step and the first word of each field in the file."""
        start = self._cells
        for field in self._fields:
            for step in range(field.depth):
                yield field, step, start
                start += self._cells * cellwise.width(field)

    def _size(self) -> int:
        return self._cells * (1 + sum(f.depth * cellwise.width(f) for f in self._fields))

    def save(self, best: Solution, progress: Progress) -> None:
        values = best.snapshot.values.arrays
        first = self._comm.exscan(len(self._keys)) or 0

        def pieces() -> Iterator[tuple[int, Words]]:
            yield first, self._keys
            for field, step, start in self._blocks():
                rows = cellwise.to_cells(field, values[field][step])
                yield start + first * rows.shape[1], rows.reshape(-1).view(np.uint64)

        trailer = {
            "cells": self._cells,
            "box": self._box.tolist(),
            "shape": self._shape,
            "method": self._method,
            "constants": [values[constant].tolist() for constant in self._constants],
            "progress": asdict(progress),
        }
        # The versions differ in these fields only, so that older releases can open the rest.
        version = 2 if any(map(cellwise.has_oriented_blocks, self._fields)) else 1
        try:
            container.write(self._comm, self.path, self._size(), pieces(), trailer, version)
        finally:
            self._reduced.system.workspace.unload()

    def load(self) -> tuple[Array, dict[Variable, Array], Progress]:
        """The controls, the guesses and the progress; or an InputError that says why not."""
        try:
            reader = container.Reader(self._comm, self.path)
            self._check_fit(reader.trailer)
            if reader.count != self._size():
                raise ValueError("its fields have another size than the problem's")
            return *self._values(reader), self._progress(reader.trailer)
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"Cannot resume from {self.path}: {error}. The file has been left as it is."
            ) from error

    def _check_fit(self, stored: dict[str, Any]) -> None:
        if stored["cells"] != self._cells:
            raise ValueError(f"it is from a mesh of {stored['cells']} cells, not {self._cells}")
        if np.abs(stored["box"] - self._box).max() > 1e-10 * np.ptp(self._box, axis=0).max():
            raise ValueError("it is from a mesh of another size or position")
        for name, own in self._shape.items():
            if stored["shape"][name] != own:
                raise ValueError(f"its {name} are {stored['shape'][name]}, but the problem's {own}")

    def _values(self, reader: container.Reader) -> tuple[Array, dict[Variable, Array]]:
        first, end = reader.share(self._cells)
        route = Route(self._comm, reader.words(first, end - first), self._keys)
        if not route.complete:
            raise ValueError("it is from another mesh: the cells have other vertices")
        layout = self._reduced.layout
        u, guesses = np.zeros(layout.size), {}
        blocked = filter(cellwise.has_oriented_blocks, self._fields)
        scrambled = list(blocked) if reader.version == 1 else []
        for field in scrambled:
            warn(
                f"{self.path} is of version 1, which holds the {label(field.holder)} exactly only "
                "for the number of ranks that wrote it. On another, the run resumes from values "
                "that are partly off."
            )
        for field, step, start in self._blocks():
            width = cellwise.width(field)
            rows = reader.words(start + first * width, (end - first) * width).view(np.float64)
            read = cellwise.from_scrambled_cells if field in scrambled else cellwise.from_cells
            owned = read(field, route(rows.reshape(-1, width)))
            if field in self._guesses:
                guesses[field] = owned
            else:
                layout.part(u, field)[step] = owned
        for constant, values in zip(self._constants, reader.trailer["constants"], strict=True):
            layout.part(u, constant)[:] = np.array(values)[:, : constant.size]
        return u, guesses

    def _progress(self, stored: dict[str, Any]) -> Progress:
        saved = stored["progress"]
        # γ means something else under other settings.
        gamma = saved["gamma"] if stored["method"] == self._method else None
        parts = {"counts": counts_of(saved), "history": history_of(saved), "gamma": gamma}
        progress: Progress = checked(Progress, saved, **parts)
        return progress
