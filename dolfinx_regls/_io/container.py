"""The file under a checkpoint: words that all ranks write, then a JSON trailer, with checksums.

docs/files.md defines the format.
"""

import hashlib
import json
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from .._mpi.collective import together
from .._mpi.routing import Words, scramble
from .files import writing

MAGIC, NEWEST = b"REGLSCHECKPOINT\n", 3
_HEAD = struct.Struct("<16sQQQ32s")  # magic, version, words, bytes of JSON, its SHA-256
_MAX_JSON_BYTES = 2**28
_CHUNK = 2**22


def _checksum(start: int, words: Words) -> int:
    """A sum, so that the ranks can share it out in any way."""
    positions = np.arange(start, start + words.size, dtype=np.uint64)
    return int(scramble(words ^ scramble(positions + np.uint64(1))).sum(dtype=np.uint64))


@contextmanager
def _mpi_errors() -> Iterator[None]:
    try:
        yield
    except MPI.Exception as error:
        raise OSError(str(error)) from error


def write(
    comm: MPI.Comm,
    path: Path,
    count: int,
    pieces: Iterable[tuple[int, Words]],
    trailer: Any,
    version: int = 1,
) -> None:
    """Write `count` words, given as (position, words) in as many pieces on each rank.

    The file appears whole, by a rename, or not at all.
    """
    partial = path.with_name(path.name + ".partial")
    with writing(comm, path):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(b"")
    with writing(comm, path), _mpi_errors():
        file = MPI.File.Open(MPI.Intracomm(comm), _mpi_name(partial), MPI.MODE_WRONLY)
    checksum, status = 0, MPI.Status()
    try:
        for start, words in pieces:
            checksum += _checksum(start, words)
            with writing(comm, path), _mpi_errors():
                if words.size:
                    data = words.astype("<u8")
                    file.Write_at(_HEAD.size + 8 * start, [data, MPI.UINT64_T], status)
                    if status.Get_count(MPI.UINT64_T) != words.size:
                        raise OSError("the write was cut short; is the disk full?")
        with writing(comm, path), _mpi_errors():
            file.Sync()
    finally:
        file.Close()
    checksum = comm.allreduce(checksum) % 2**64
    with writing(comm, path):
        if comm.rank == 0:
            text = json.dumps({"checksum": f"{checksum:016x}", **trailer}).encode()
            head = _HEAD.pack(MAGIC, version, count, len(text), hashlib.sha256(text).digest())
            with partial.open("r+b") as stream:
                stream.write(head)
                stream.seek(_HEAD.size + 8 * count)
                stream.write(text)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(path)


def _mpi_name(path: Path) -> str:
    """MPICH takes what precedes a colon for the name of a file system."""
    return f"ufs:{path}" if ":" in str(path) and "Open" not in MPI.get_vendor()[0] else str(path)


class Reader:
    """A file whose checksums hold.

    Raises:
        ValueError: If they do not, or it is no checkpoint.
        OSError: If it cannot be read.
    """

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self._comm, self._path = comm, path
        with together(comm):
            found = self._read_ends() if comm.rank == 0 else None
        self.version, self.count, self.trailer = comm.bcast(found)
        start, end = self.share(self.count)
        with together(comm):
            checksum = sum(
                _checksum(first, self._read(first, min(_CHUNK, end - first)))
                for first in range(start, end, _CHUNK)
            )
        if f"{comm.allreduce(checksum) % 2**64:016x}" != self.trailer.get("checksum"):
            raise ValueError("it is damaged: the checksum of its fields is wrong")

    def _read_ends(self) -> tuple[int, int, dict[str, Any]]:
        with self._path.open("rb") as stream:
            head = stream.read(_HEAD.size)
            if not head or not MAGIC.startswith(head[: len(MAGIC)]):
                raise ValueError("it is empty" if not head else "it is not a checkpoint")
            if len(head) < _HEAD.size:
                raise ValueError("it is damaged: it has been cut short")
            _, version, count, length, expected = _HEAD.unpack(head)
            if not 1 <= version <= NEWEST:
                raise ValueError(
                    f"it has format version {version} and this release reads up to "
                    f"{NEWEST}; upgrade dolfinx-regls"
                )
            size = _HEAD.size + 8 * count + length
            if length > _MAX_JSON_BYTES or self._path.stat().st_size != size:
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
        return np.fromfile(self._path, "<u8", count, offset=_HEAD.size + 8 * start).astype(
            np.uint64
        )

    def words(self, start: int, count: int) -> Words:
        with together(self._comm):
            return self._read(start, count)
