"""Small files, which are written whole or not at all, and the checks on JSON that is read."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .. import _checks
from .._errors import InputError, ReglsError
from .._mpi.collective import together
from .._optimizer.result import Counts, Record

PathLike = str | os.PathLike[str]


def as_path(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{name} must be the path of a file, not {_checks.kind_of(path)}.")
    return Path(path).expanduser()


@contextmanager
def writing(comm: MPI.Comm, path: Path, failure: type[Exception] = OSError) -> Iterator[None]:
    """Report an OSError, or a library's `failure`, on all ranks with the name of the file."""
    with together(comm):
        try:
            yield
        except (OSError, failure) as error:
            cause = getattr(error, "strerror", None) or error
            raise ReglsError(f"Cannot write {path}: {cause}.") from error


def not_shared(comm: MPI.Comm, what: str) -> str:
    """Say that this rank does not see `what`, which the first rank does."""
    return (
        f"rank {comm.rank}, on the host {MPI.Get_processor_name()}, does not see the same {what} "
        "as the first rank. Choose a path on a file system that all hosts share, and that no other "
        "run writes to"
    )


def create_shared(comm: MPI.Comm, file: Path, path: Path) -> None:
    """Have the first rank make `file` anew, on the way to `path`, and check that all ranks see it.

    It gets a random mark, since another host may have an old file of that name.
    """
    mark = comm.bcast(uuid.uuid4().bytes)
    with writing(comm, path):
        if comm.rank == 0:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(mark)
    with writing(comm, path):
        with suppress(FileNotFoundError, NotADirectoryError), file.open("rb") as stream:
            if stream.read(len(mark)) == mark:
                return
        raise OSError(not_shared(comm, "folder"))


def replace_with(comm: MPI.Comm, path: Path, content: bytes) -> None:
    """The first rank writes a new file and then moves it over `path`."""
    with writing(comm, path):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_name(f".{uuid.uuid4().hex}.partial")
            try:
                partial.write_bytes(content)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)


def checked(kind: type, stored: Any, **converted: Any) -> Any:
    """The dataclass `kind` from a dict, with the `converted` fields given.

    Raises:
        ValueError: If a field is missing or of another type.
    """
    if not isinstance(stored, dict):
        raise ValueError(f"a {kind.__name__} entry is not an object")
    values = dict(converted)
    for field in fields(kind):
        if field.name in converted:
            continue
        if field.name not in stored:
            raise ValueError(f"{field.name!r} is missing")
        value, wanted = stored[field.name], field.type
        # Tools that rewrite JSON do not tell 1.0 from 1.
        if wanted is int and isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is int and isinstance(0.0, wanted):  # type: ignore[arg-type]
            value = float(value)
        if not isinstance(value, wanted):  # type: ignore[arg-type]
            raise ValueError(f"{field.name!r} has the value {value!r}")
        values[field.name] = value
    return kind(**values)


def counts_of(stored: Any) -> Counts:
    """The counts inside a stored record, result or checkpoint."""
    counts: Counts = checked(Counts, stored.get("counts") if isinstance(stored, dict) else None)
    return counts


def history_of(stored: dict[str, Any]) -> list[Record]:
    if not isinstance(stored.get("history"), list):
        raise ValueError("'history' is missing")
    return [checked(Record, entry, counts=counts_of(entry)) for entry in stored["history"]]


def numbers_of(stored: dict[str, Any], name: str, kind: type) -> tuple[Any, ...]:
    """A stored list of floats or of ints."""
    values = stored.get(name)
    if not isinstance(values, list):
        raise ValueError(f"{name!r} is missing")
    for value in values:
        if type(value) not in (int, float) or (kind is int and not float(value).is_integer()):
            raise ValueError(f"{name!r} holds the value {value!r}")
    return tuple(map(kind, values))
