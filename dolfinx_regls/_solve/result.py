"""The result of `solve`, and its files."""

import csv
import html
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any, Self, TypeVar

from mpi4py import MPI

from .._errors import InputError
from .._io.files import PathLike, as_path, checked, counts_of, history_of, numbers_of, replace_with
from .._mpi.communicators import of_world_ranks
from .._optimizer.result import Counts, Outcome, Reason, Record
from .._plots import figures
from .log import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT, VERSION = "dolfinx-regls result", 2
_MAX_BYTES = 2**28
"""A larger file is refused unread, since it can hardly be a result. At under 1 kB for each
iteration, 256 MiB hold a history of several hundred thousand."""
_OF_CONSTRAINTS = {"violations": float, "multipliers": float, "unmet": int}
_COLUMNS = [
    *(field.name for field in fields(Record) if field.name not in ("counts", "note")),
    *(field.name for field in fields(Counts)),
    "note",
]


class SharedResult:
    """A result that all ranks hold alike, and draw or write together even after its mesh is gone.

    It belongs to one rank until `shared_by` says otherwise.
    """

    # World ranks stand in for the communicator, which dies with its mesh.
    _ranks: tuple[int, ...] | range = ()

    @contextmanager
    def _communicator(self) -> Iterator[MPI.Comm]:
        if len(self._ranks) <= 1 or len(self._ranks) > MPI.COMM_WORLD.size:
            yield MPI.COMM_SELF
            return
        comm = of_world_ranks(self._ranks)
        try:
            yield comm
        finally:
            comm.Free()

    def _draw(self, axes: "Axes") -> None:
        raise NotImplementedError

    def plot(self, path: PathLike | None = None, *, axes: "Axes | None" = None) -> "Axes":
        """Draw into `axes` or a new figure. Saving it under `path` is collective.

        Example:
            >>> result.plot("result.png")
        """
        axes = figures.new_axes() if axes is None else axes
        self._draw(axes)
        if path is not None:
            with self._communicator() as comm:
                figures.save(comm, axes, path)
        return axes


T = TypeVar("T", bound=SharedResult)


def shared_by(comm: MPI.Comm, result: T) -> T:
    """Return `result`, whose files the ranks of `comm` will write together."""
    ranks: tuple[int, ...] | range = range(comm.size)
    if MPI.Comm.Compare(comm, MPI.COMM_WORLD) not in (MPI.IDENT, MPI.CONGRUENT):
        ranks = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    object.__setattr__(result, "_ranks", ranks)  # results are frozen
    return result


@dataclass(frozen=True, kw_only=True)
class Result(Outcome, SharedResult):
    """The end of a run, the same on every rank. The optimum itself is in the user's Functions.

    Attributes:
        violations: For each constraint, the most by which it passes a bound, in its own units.
        multipliers: For each, how fast J falls as its bounds rise: positive at an upper bound.
        unmet: The indices of the constraints that are violated by more than the tolerance.

    Example:
        >>> result = regls.solve(problem)
        >>> print(result.converged, result.objective, result.counts.linear_solves)
    """

    violations: tuple[float, ...] = ()
    multipliers: tuple[float, ...] = ()
    unmet: tuple[int, ...] = ()

    @property
    def violation(self) -> float:
        """The largest of `violations`; 0 without constraints."""
        return max(self.violations, default=0.0)

    def __str__(self) -> str:
        unmet = ", ".join(f"constraints[{i}] by {self.violations[i]:.3g}" for i in self.unmet)
        return summary(self) + f"\nViolated: {unmet}" * bool(unmet)

    def _draw(self, axes: "Axes") -> None:
        figures.draw_convergence(self, axes)

    def _write(self, path: PathLike, text: str) -> None:
        with self._communicator() as comm:
            replace_with(comm, as_path("path", path), text.encode())

    def save(self, path: PathLike) -> None:
        """Write the result as JSON. Collective.

        Example:
            >>> result.save("fit.json")
        """
        content = {"format": FORMAT, "version": VERSION, **asdict(self), "reason": self.reason.name}
        if not self.violations:  # the lowest version that will do, which older releases can open
            content = {key: content[key] for key in content if key not in _OF_CONSTRAINTS}
            content["version"] = 1
        self._write(path, json.dumps(content, indent=1) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` wrote. Each rank that calls this reads it.

        Example:
            >>> result = regls.Result.load("fit.json")
        """
        source = as_path("path", path)
        try:
            if source.stat().st_size > _MAX_BYTES:
                raise ValueError(f"it is larger than {_MAX_BYTES // 2**20} MiB")
            stored = json.loads(source.read_bytes())
            if not isinstance(stored, dict) or stored.get("format") != FORMAT:
                raise ValueError("it is not a result of dolfinx_regls")
            if stored.get("version") not in range(1, VERSION + 1):
                raise ValueError(
                    f"it has format version {stored.get('version')!r} and this release reads "
                    f"up to {VERSION}; upgrade dolfinx-regls"
                )
            if str(stored.get("reason")) not in Reason.__members__:
                raise ValueError(f"the reason {stored.get('reason')!r} is unknown")
            parts: dict[str, Any] = {
                "counts": counts_of(stored),
                "history": tuple(history_of(stored)),
            }
            parts |= _of_constraints(stored)
            result: Self = checked(cls, stored, reason=Reason[stored["reason"]], **parts)
        except json.JSONDecodeError as error:
            raise InputError(f"Cannot load {source}: it is not JSON ({error}).") from error
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(f"Cannot load {source}: {error}.") from error
        return result

    def _table(self) -> list[list[Any]]:
        rows = (asdict(record) | asdict(record.counts) for record in self.history)
        return [[row[name] for name in _COLUMNS] for row in rows]

    def save_history(self, path: PathLike) -> None:
        """Write one CSV row for each iteration. Collective.

        Example:
            >>> result.save_history("history.csv")
        """
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(_COLUMNS)
        for *numbers, note in self._table():
            # A spreadsheet would run a note that starts like a formula.
            writer.writerow([*numbers, "'" * note.startswith(tuple("=+-@\t\r")) + note])
        self._write(path, text.getvalue())

    def _repr_html_(self) -> str:
        def row(cells: list[Any], tag: str) -> str:
            texts = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
            return "<tr>" + "".join(f"<{tag}>{html.escape(t)}</{tag}>" for t in texts) + "</tr>"

        lines = "<br>".join(map(html.escape, str(self).splitlines()))
        table = row(_COLUMNS, "th") + "".join(row(cells, "td") for cells in self._table())
        return f"<p>{lines}</p><details><summary>History</summary><table>{table}</table></details>"


def _of_constraints(stored: dict[str, Any]) -> dict[str, tuple[Any, ...]]:
    if stored["version"] == 1:
        return dict.fromkeys(_OF_CONSTRAINTS, ())
    found = {name: numbers_of(stored, name, kind) for name, kind in _OF_CONSTRAINTS.items()}
    count = len(found["violations"])
    if len(found["multipliers"]) != count or not set(found["unmet"]) <= set(range(count)):
        raise ValueError("'violations', 'multipliers' and 'unmet' do not fit together")
    return found
