"""The result of `solve`, and its files."""

import csv
import html
import io
import json
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any, Self

from .._errors import InputError
from .._io import plots
from .._io.files import PathLike, as_path, replace_with
from .._optimizer.result import Counts, Outcome, Reason, Record
from .log import summary
from .records import checked, counts_of, history_of
from .shared import Shared

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT, VERSION = "dolfinx-regls result", 1
_MAX_BYTES = 2**28
_COLUMNS = [
    *(field.name for field in fields(Record) if field.name not in ("counts", "note")),
    *(field.name for field in fields(Counts)),
    "note",
]


@dataclass(frozen=True, kw_only=True)
class Result(Outcome, Shared):
    """The end of a run, the same on every rank. The optimum itself is in the user's Functions."""

    def __str__(self) -> str:
        return summary(self)

    def _draw(self, axes: "Axes") -> None:
        plots.draw_convergence(self, axes)

    def _write(self, path: PathLike, text: str) -> None:
        with self._communicator() as comm:
            replace_with(comm, as_path("path", path), text.encode())

    def save(self, path: PathLike) -> None:
        """Write the result as JSON. Collective."""
        content = {"format": FORMAT, "version": VERSION, **asdict(self), "reason": self.reason.name}
        self._write(path, json.dumps(content, indent=1) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` wrote. Each rank that calls this reads it."""
        source = as_path("path", path)
        try:
            if source.stat().st_size > _MAX_BYTES:
                raise ValueError(f"it is larger than {_MAX_BYTES // 2**20} MiB")
            stored = json.loads(source.read_bytes())
            if not isinstance(stored, dict) or stored.get("format") != FORMAT:
                raise ValueError("it is not a result of dolfinx_regls")
            if stored.get("version") != VERSION:
                raise ValueError(
                    f"it has format version {stored.get('version')!r} and this release reads "
                    f"{VERSION}; upgrade dolfinx-regls"
                )
            if str(stored.get("reason")) not in Reason.__members__:
                raise ValueError(f"the reason {stored.get('reason')!r} is unknown")
            parts = {"counts": counts_of(stored), "history": tuple(history_of(stored))}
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
        """Write one CSV row for each iteration. Collective."""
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

        lines = "<br>".join(map(html.escape, summary(self).splitlines()))
        table = row(_COLUMNS, "th") + "".join(row(cells, "td") for cells in self._table())
        return f"<p>{lines}</p><details><summary>History</summary><table>{table}</table></details>"
