"""Saves a run, and continues it on any number of ranks and groups."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._constraints.multipliers import StoredMultipliers
from .._errors import InputError
from .._forms import cellwise
from .._io import container
from .._io.container import StoredCells
from .._io.files import checked, counts_of, history_of
from .._mpi.collective import Array, together, warn
from .._mpi.groups import Groups
from .._mpi.routing import Words
from .._optimizer.monitor import Progress
from .._reduced.reduced import Reduced, Solution
from .._variables.variable import Variable

_Loaded: TypeAlias = tuple[Array, dict[Variable, Array]]
"""The controls, and the guesses for nonlinear steady states."""
_REGROUPED = (
    "the checkpoint was written by other groups, so that the states are solved afresh. If any "
    "constraint holds a state, the multipliers start afresh too"
)


class _Arrangement:
    """Where things lie in a section: the keys of each set of cells, and then the fields.

    The first set is the mesh of the first state. Before version 3 there is no other.
    """

    def __init__(self, mesh: Mesh, fields: Sequence[Variable], *, by_position: bool) -> None:
        def name(own: Mesh, nodal: bool) -> tuple[object, bool]:
            return own.ufl_domain(), by_position and nodal and own.topology.dim < own.geometry.dim

        key = name(mesh, True)
        sets = {key: StoredCells(mesh, by_position=key[1])}
        self.cells_of: dict[Variable, StoredCells] = {}
        for field in fields:
            key = name(field.mesh, cellwise.is_nodal(field))
            if key not in sets:
                sets[key] = StoredCells(field.mesh, by_position=key[1])
            self.cells_of[field] = sets[key]
        self.key_starts: dict[StoredCells, int] = {}
        self.blocks: list[tuple[Variable, int, int]] = []  # with the step and the first word
        self.size = 0
        for cells in sets.values():
            self.key_starts[cells] = self.size
            self.size += cells.count
        for field in fields:
            for step in range(field.depth):
                self.blocks.append((field, step, self.size))
                self.size += self.cells_of[field].count * cellwise.width(field)


class _Section:
    """What one group keeps in the file. The controls are in the section of the first group."""

    def __init__(self, reduced: Reduced, *, with_controls: bool) -> None:
        self._system, self._layout = system, layout = reduced.system, reduced.layout
        controls = layout.variables if with_controls else []
        self._guesses = system.guessed()
        self._constants = [var for var in controls if isinstance(var.coefficient, fem.Constant)]
        self._controls = [var for var in controls if var not in self._constants]
        self._multipliers = StoredMultipliers(system)
        fields = [*self._controls, *self._guesses, *self._multipliers.fields]
        self.arrangement = _Arrangement(system.mesh, fields, by_position=True)
        unknowns = [y for equation in system.equations for y in equation.variables]
        self.shape = {
            "controls": [cellwise.describe(variable) for variable in layout.variables],
            "states": [cellwise.describe(y) for y in unknowns],
            "nonlinear steady states": len(self._guesses),
            "residuals": len(set(system.terms.values())),
        }

    def pieces(self, best: Solution, offset: int) -> Iterator[tuple[int, Words]]:
        """Yield this rank's words with their places, for a section that begins at `offset`."""
        values, arrangement, multipliers = best.snapshot.values, self.arrangement, self._multipliers
        for cells, start in arrangement.key_starts.items():
            yield cells.piece(offset + start, cells.keys[:, None])
        for field, step, start in arrangement.blocks:
            cells, carries = arrangement.cells_of[field], field in multipliers.fields
            owned = multipliers.entries(field, step) if carries else values.arrays[field][step]
            rows = cellwise.to_cells(field, owned, by_position=cells.by_position)
            yield cells.piece(offset + start, rows)

    def record(self, best: Solution) -> tuple[dict[str, Any], int]:
        """Return the section's part of the JSON, and the lowest version that will do for it."""
        first, *others = self.arrangement.key_starts
        constants = [best.snapshot.values.arrays[var].tolist() for var in self._constants]
        record = {**first.record(), "shape": self.shape, "constants": constants}
        fields = (*self._controls, *self._guesses)
        version = 2 if any(map(cellwise.has_oriented_blocks, fields)) else 1
        if others or first.by_position:
            version, record["other meshes"] = 3, [cells.record() for cells in others]
        constraints = self._multipliers.records()
        if constraints:
            version, record["constraints"] = 4, constraints
        return record, version

    def is_like(self, stored: dict[str, Any]) -> bool:
        """Return whether a stored section has this group's states, residuals and constraints."""
        constraints = stored.get("constraints", [])
        return stored["shape"] == self.shape and self._multipliers.fit(constraints)

    def load(self, reader: container.Reader, stored: dict[str, Any], span: range) -> _Loaded:
        """Read the whole section, whose words are those in `span`."""
        constraints = stored.get("constraints", [])
        self._multipliers.restore(constraints)
        fields = [*self._controls, *self._guesses]
        fields += self._multipliers.fields if constraints else ()
        arrangement = _Arrangement(self._system.mesh, fields, by_position=reader.version >= 3)
        if self._check_fit(stored, arrangement, self.shape) != len(arrangement.key_starts):
            raise ValueError("its fields are on other meshes than the problem's")
        if len(span) != arrangement.size:
            raise ValueError("its fields have another size than the problem's")
        return self._values(reader, stored, arrangement, span.start, dict.fromkeys(fields, 0))

    def load_shared(self, reader: container.Reader, stored: dict[str, Any], end: int) -> _Loaded:
        """Read the controls from a first section that was written for other states.

        The multipliers are read too, if all constraints are free of states.
        """
        system, constraints = self._system, stored.get("constraints", [])
        others = [record["cells"] for record in stored.get("other meshes", ())]
        shared = self._multipliers.fit(constraints) and not any(
            map(system.holds_state, system.optional_terms)
        )
        carriers = list(self._multipliers.fields if shared and constraints else ())
        arrange = partial(_Arrangement, system.mesh, by_position=reader.version >= 3)
        arrangement = arrange([*self._controls, *carriers])
        if carriers and len(arrangement.key_starts) != 1 + len(others):
            shared, carriers, arrangement = False, [], arrange(self._controls)
        self._multipliers.restore(constraints if shared else [])
        if self._check_fit(stored, arrangement, ["controls"]) < len(arrangement.key_starts):
            raise ValueError("its fields are on other meshes than the problem's")
        # The keys of the states' meshes precede the controls, and the guesses the multipliers.
        shifts = dict.fromkeys(self._controls, sum(others[len(arrangement.key_starts) - 1 :]))
        shifts |= dict.fromkeys(carriers, end - arrangement.size)
        return self._values(reader, stored, arrangement, 0, shifts)

    def forget_multipliers(self) -> None:
        self._multipliers.restore([])

    def _check_fit(
        self, stored: dict[str, Any], arrangement: _Arrangement, names: Iterable[str]
    ) -> int:
        """Compare the meshes and some entries of the shape, and return how many sets are stored."""
        records = [stored, *stored.get("other meshes", ())]
        for cells, record in zip(arrangement.key_starts, records, strict=False):
            cells.check(record)
        for name in names:
            found, own = stored["shape"][name], self.shape[name]
            if found != own:
                raise ValueError(f"its {name} are {found}, but the problem's {own}")
        return len(records)

    def _values(
        self,
        reader: container.Reader,
        stored: dict[str, Any],
        arrangement: _Arrangement,
        offset: int,
        shifts: Mapping[Variable, int],
    ) -> _Loaded:
        """Read the arrangement at `offset`, where each field lies further on by its shift."""
        starts = arrangement.key_starts
        rows_at = {cells: cells.find(reader, offset + start) for cells, start in starts.items()}
        layout = self._layout
        u, guesses = np.zeros(layout.size), {}
        blocked = filter(cellwise.has_oriented_blocks, arrangement.cells_of)
        scrambled = list(blocked) if reader.version == 1 else []
        for field in scrambled:
            warn(
                f"{reader.path} is of version 1, which holds the {field.label} exactly only "
                "for the number of ranks that wrote it. On another, the run resumes from values "
                "that are partly off."
            )
        for field, step, start in arrangement.blocks:
            cells = arrangement.cells_of[field]
            rows = rows_at[cells](offset + start + shifts[field], cellwise.width(field))
            if field in scrambled:
                owned = cellwise.from_scrambled_cells(field, rows)
            else:
                owned = cellwise.from_cells(field, rows, by_position=cells.by_position)
            if field in self._multipliers.fields:
                self._multipliers.take(field, step, owned)
            elif field in self._guesses:
                guesses[field] = owned
            else:
                layout.part(u, field)[step] = owned
        for constant, values in zip(self._constants, stored["constants"], strict=True):
            layout.part(u, constant)[:] = np.array(values)[:, : constant.size]
        return u, guesses


def _check_regrouped(stored: Sequence[dict[str, Any]], own: Sequence[dict[str, Any]]) -> None:
    """Refuse the shapes of stored groups, unless ours could be the same states shared out anew.

    A state that every group solves occurs once more for each further group.
    """
    before, now = (
        Counter(kind for s in shapes for kind in s["states"]) for shapes in (stored, own)
    )
    more_groups = len(own) - len(stored)
    for kind in before | now:
        repeats = range(min(before[kind] // len(stored), now[kind] // len(own)) + 1)
        if all(now[kind] - before[kind] != count * more_groups for count in repeats):
            raise ValueError(
                f"its groups have {before[kind]} states of the kind {kind!r} in all, but the "
                f"problem's {now[kind]}"
            )


class Checkpoint:
    """The controls, the guesses for nonlinear steady states, multipliers, and the progress.

    Attributes:
        remarks: Lines for the log on what `load` has left unread.
    """

    def __init__(self, path: Path, reduced: Reduced, groups: Groups, method: str) -> None:
        self._comm, self._groups = groups.comm, groups
        self._workspace, self._method = reduced.system.workspace, method
        self.remarks: list[str] = []
        with together(self._comm):
            # The callback may change the working directory, and a link must stay a link.
            self.path = Path(self._comm.bcast(path).resolve())
        with groups.together():
            self._section = _Section(reduced, with_controls=groups.leads)

    def exists(self) -> bool:
        """Whether the first rank sees the file."""
        with together(self._comm):
            found = self._comm.rank == 0 and self.path.exists()
        return bool(self._comm.bcast(found))

    def save(self, best: Solution, progress: Progress) -> None:
        """Replace the file atomically."""
        groups, section, arrangement = self._groups, self._section, self._section.arrangement
        own, version = section.record(best)
        starts = [0, *itertools.accumulate(groups.gathered(arrangement.size))]
        first, *others = groups.gathered(own)
        trailer = {**first, "method": self._method, "progress": asdict(progress)}
        if others:
            placed = zip(others, starts[1:], strict=False)
            version, trailer["groups"] = 5, [{**record, "start": start} for record, start in placed]
        # All ranks write as many pieces, since each write is checked on all.
        count = max(groups.gathered(len(arrangement.key_starts) + len(arrangement.blocks)))
        nothing = itertools.repeat((0, np.empty(0, dtype=np.uint64)))
        pieces = itertools.chain(section.pieces(best, starts[groups.index]), nothing)
        try:
            listed, kind = itertools.islice(pieces, count), container.CHECKPOINT
            container.write(self._comm, self.path, starts[-1], listed, trailer, kind, version)
        finally:
            self._workspace.unload()

    def load(self) -> tuple[Array, dict[Variable, Array], Progress]:
        """The controls, the guesses and the progress; or an InputError that says why not.

        The terms of the constraints get their multipliers, or none if the file has none. What
        belongs to a group's states is read only if the file was written by the same groups.
        """
        groups = self._groups
        with ExitStack() as stack:
            with self._reading():
                opened = container.reading(self._comm, self.path, container.CHECKPOINT, groups.own)
                reader = stack.enter_context(opened)
                stored = [reader.trailer, *reader.trailer.get("groups", ())]
                starts = [0, *(record["start"] for record in stored[1:]), reader.count]
                same = len(stored) == groups.count
                same = same and (groups.count == 1 or self._section.is_like(stored[groups.index]))
            same, shapes = all(groups.gathered(same)), groups.gathered(self._section.shape)
            with self._reading():
                if not same:
                    _check_regrouped([record["shape"] for record in stored], shapes)
                    self.remarks = [_REGROUPED]
                loaded: _Loaded = np.empty(0), {}
                if same:
                    span = range(*starts[groups.index : groups.index + 2])
                    loaded = self._section.load(reader, stored[groups.index], span)
                elif groups.leads:
                    loaded = self._section.load_shared(reader, stored[0], starts[1])
                else:
                    self._section.forget_multipliers()
                progress = self._progress(reader.trailer)
        return groups.spread(loaded[0]), loaded[1], progress

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with self._groups.together():
            try:
                yield
            except (OSError, ValueError, KeyError) as error:
                raise InputError(
                    f"Cannot resume from {self.path}: {error}. The file has been left as it is."
                ) from error

    def _progress(self, stored: dict[str, Any]) -> Progress:
        saved = stored["progress"]
        # γ means something else under other settings.
        gamma = saved["gamma"] if stored["method"] == self._method else None
        parts = {"counts": counts_of(saved), "history": history_of(saved), "gamma": gamma}
        progress: Progress = checked(Progress, saved, **parts)
        return progress
