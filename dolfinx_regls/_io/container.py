"""The format of checkpoints and saved fields: words that all ranks write, then a JSON trailer.

Both have checksums. The words are rows for the cells of a mesh, which any partition can read.
docs/files.md defines the formats.
"""

import hashlib
import json
import os
import struct
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from .._forms import cellwise
from .._mpi.collective import Array, before_me, together
from .._mpi.routing import Rendezvous, Words, scramble
from .files import create_shared, not_shared, writing


class Format(NamedTuple):
    """A kind of file: its first bytes, its newest version, its name, and how a user opens it."""

    magic: bytes
    newest: int
    name: str
    opener: str


CHECKPOINT = Format(b"REGLSCHECKPOINT\n", 5, "a checkpoint", "solve(checkpoint=, resume=True)")
FIELDS = Format(b"REGLSFIELDS\n\0\0\0\0", 1, "a file from save_fields", "load_fields")
_HEAD = struct.Struct("<16sQQQ32s")  # magic, version, words, bytes of JSON, its SHA-256
_MAX_JSON_BYTES = 2**28
"""A longer trailer is taken for damage, and is not read into memory. At under a kilobyte for each
iteration, a true history stays far below these 256 MiB."""
_CHUNK = 2**22
"""The words that are checksummed at once. Their 32 MiB bound the memory, and any size that makes
the cost of a call negligible gives the same sum."""


def _checksum(start: int, words: Words) -> int:
    """A sum of hashes of the words and their positions, which the ranks can split in any way."""
    positions = np.arange(start, start + words.size, dtype=np.uint64)
    return int(scramble(words ^ scramble(positions + np.uint64(1))).sum(dtype=np.uint64))


def write(
    comm: MPI.Comm,
    path: Path,
    count: int,
    pieces: Iterable[tuple[int, Words]],
    trailer: Any,
    kind: Format,
    version: int,
) -> None:
    """Write `count` words, given as (position, words) in as many pieces on each rank.

    The file appears whole, by a rename, or not at all.
    """
    # A run that resumes overwrites what a kill has left. Other files may have several writers.
    name = path.name if kind is CHECKPOINT else comm.bcast(f".{uuid.uuid4().hex}")
    partial = path.parent / f"{name}.partial"
    try:
        checksum = _write_words(comm, path, partial, pieces)
        with writing(comm, path):
            if comm.rank == 0:
                text = json.dumps({"checksum": f"{checksum:016x}", **trailer}).encode()
                digest = hashlib.sha256(text).digest()
                with partial.open("r+b") as stream:
                    stream.write(_HEAD.pack(kind.magic, version, count, len(text), digest))
                    stream.seek(_HEAD.size + 8 * count)
                    stream.write(text)
                    stream.flush()
                    os.fsync(stream.fileno())
                partial.replace(path)
    except BaseException:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()
        raise


def _write_words(
    comm: MPI.Comm, path: Path, partial: Path, pieces: Iterable[tuple[int, Words]]
) -> int:
    """Write the pieces into the `partial` file, and return their checksum."""
    create_shared(comm, partial, path)  # the head will take the place of its mark
    with writing(comm, path, MPI.Exception):
        file = MPI.File.Open(MPI.Intracomm(comm), _mpi_name(partial), MPI.MODE_WRONLY)
    checksum, status = 0, MPI.Status()
    try:
        for start, words in pieces:
            checksum += _checksum(start, words)
            with writing(comm, path, MPI.Exception):
                if words.size:
                    data = words.astype("<u8")
                    file.Write_at(_HEAD.size + 8 * start, [data, MPI.UINT64_T], status)
                    if status.Get_count(MPI.UINT64_T) != words.size:
                        raise OSError("the write was cut short; is the disk full?")
        with writing(comm, path, MPI.Exception):
            file.Sync()
    finally:
        file.Close()
    return int(comm.allreduce(checksum) % 2**64)


def _mpi_name(path: Path) -> str:
    """The name for MPI-IO. MPICH takes what precedes a colon for the name of a file system."""
    return f"ufs:{path}" if ":" in str(path) and "Open" not in MPI.get_vendor()[0] else str(path)


def starts_as(path: Path, kind: Format) -> bool:
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(len(kind.magic)) == kind.magic
    return False


@contextmanager
def reading(
    comm: MPI.Comm, path: Path, kind: Format, group: MPI.Comm | None = None
) -> Iterator["Reader"]:
    """The file stays open, so that another program may replace it meanwhile.

    All ranks of `comm` must see the same file. If they form groups, each `group` reads by itself.

    Raises:
        ValueError: If its checksums do not hold, it is of another kind, or the ranks see others.
        OSError: If it cannot be read.
    """
    with ExitStack() as stack:
        with together(comm):
            stream = stack.enter_context(path.open("rb")) if comm.rank == 0 else None
            head = stream and os.pread(stream.fileno(), _HEAD.size, 0)
        head = comm.bcast(head)
        with together(comm):
            with suppress(FileNotFoundError, NotADirectoryError):
                stream = stream or stack.enter_context(path.open("rb"))
            # The head has a hash of the rest, so that equal copies on each host will do.
            if stream is None or os.pread(stream.fileno(), _HEAD.size, 0) != head:
                raise ValueError(not_shared(comm, "file"))
        yield Reader(comm if group is None else group, stream, kind)


class Reader:
    """A file whose checksums hold."""

    def __init__(self, comm: MPI.Comm, stream: BinaryIO, kind: Format) -> None:
        self._comm, self._stream, self.path = comm, stream, stream.name
        with together(comm):
            found = self._read_ends(kind) if comm.rank == 0 else None
        self.version, self.count, self.trailer = comm.bcast(found)
        start, end = self.share(self.count)
        with together(comm):
            checksum = sum(
                _checksum(first, self._read(first, min(_CHUNK, end - first)))
                for first in range(start, end, _CHUNK)
            )
        if f"{comm.allreduce(checksum) % 2**64:016x}" != self.trailer.get("checksum"):
            raise ValueError("it is damaged: the checksum of its fields is wrong")

    def _read_ends(self, kind: Format) -> tuple[int, int, dict[str, Any]]:
        stream = self._stream
        head = stream.read(_HEAD.size)
        for other in (CHECKPOINT, FIELDS):
            if other is not kind and head.startswith(other.magic):
                raise ValueError(f"it is not {kind.name} but {other.name}, for {other.opener}")
        if not head or not kind.magic.startswith(head[: len(kind.magic)]):
            raise ValueError("it is empty" if not head else f"it is not {kind.name}")
        if len(head) < _HEAD.size:
            raise ValueError("it is damaged: it has been cut short")
        _, version, count, length, expected = _HEAD.unpack(head)
        if not 1 <= version <= kind.newest:
            raise ValueError(
                f"it has format version {version} and this release reads up to "
                f"{kind.newest}; upgrade dolfinx-regls"
            )
        size = _HEAD.size + 8 * count + length
        if length > _MAX_JSON_BYTES or os.fstat(stream.fileno()).st_size != size:
            raise ValueError(f"it is damaged: it should have {size} bytes")
        stream.seek(size - length)
        text = stream.read(length)
        if hashlib.sha256(text).digest() != expected:
            raise ValueError("it is damaged: the checksum of its description is wrong")
        return version, count, json.loads(text)

    def share(self, count: int) -> tuple[int, int]:
        """This rank's even part of `count` items."""
        rank, size = self._comm.rank, self._comm.size
        return count * rank // size, count * (rank + 1) // size

    def _read(self, start: int, count: int) -> Words:
        self._stream.seek(_HEAD.size + 8 * start)
        return np.frombuffer(self._stream.read(8 * count), "<u8", count).astype(np.uint64)

    def words(self, start: int, count: int) -> Words:
        with together(self._comm):
            return self._read(start, count)


RowsAt: TypeAlias = Callable[[int, int], Array]
"""Gives this rank's rows of a block, from the block's first word and its width."""
_SAME_BOX = 1e-10
"""Bounding boxes count as the same if they differ by this share of their size. It allows for the
rounding of a mesh that lies 1e5 sizes from the origin, and refuses any shift that is meant."""


class StoredCells:
    """The owned cells of one mesh, by which its fields are stored.

    The vertices in a cell of a submesh of facets come in an order that depends on the partition.
    With `by_position` that does not matter.
    """

    def __init__(self, mesh: Mesh, *, by_position: bool = False) -> None:
        self.mesh = mesh
        self.by_position, self.keys = by_position, cellwise.cell_keys(mesh, by_position=by_position)
        self.count: int = mesh.comm.allreduce(len(self.keys))
        self._first = before_me(mesh.comm, len(self.keys))
        self._box = cellwise.bounding_box(mesh)

    def record(self) -> dict[str, Any]:
        return {"cells": self.count, "box": self._box.tolist()}

    def check(self, stored: dict[str, Any]) -> None:
        if stored["cells"] != self.count:
            raise ValueError(f"it is from a mesh of {stored['cells']} cells, not {self.count}")
        if not self.count:
            return
        if np.abs(stored["box"] - self._box).max() > _SAME_BOX * np.ptp(self._box, axis=0).max():
            raise ValueError("it is from a mesh of another size or position")

    def are_distinct(self) -> bool:
        return Rendezvous(self.mesh.comm, self.keys, self.keys).complete

    def piece(self, start: int, rows: Array | Words) -> tuple[int, Words]:
        """Where this rank's rows go in the block that begins at `start`, and their words."""
        return start + self._first * rows.shape[1], rows.reshape(-1).view(np.uint64)

    def find(self, reader: Reader, key_start: int) -> RowsAt:
        """Match these cells with the file's, whose keys begin at `key_start`."""
        first, end = reader.share(self.count)
        route = Rendezvous(self.mesh.comm, reader.words(key_start + first, end - first), self.keys)
        if not route.complete:
            raise ValueError("it is from another mesh: the cells have other vertices")

        def rows_at(start: int, width: int) -> Array:
            words = reader.words(start + first * width, (end - first) * width)
            return route(words.view(np.float64).reshape(-1, width))

        return rows_at
