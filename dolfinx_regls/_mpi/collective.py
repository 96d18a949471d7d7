"""Decisions and errors that all ranks share."""

import hashlib
import inspect
import math
import pickle
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from .._errors import ReglsError, ReglsWarning
from .lifeline import await_or_abort

Scalar = np.float64
"""The dtype of states and duals."""
Array = NDArray[Scalar]
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer]

_depth = 0  # how many `together` blocks this rank is in


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on any rank."""
    return bool(condition if comm.size == 1 else total(comm, np.array([bool(condition)]))[0])


def total(comm: MPI.Comm, local: Array) -> Array:
    """Sum an array over the ranks, entry by entry.

    Integers and masks are summed as doubles. A complex array must be complex on every rank.
    """
    summed = np.array(local, order="C")
    if summed.dtype.kind != "c":
        summed = summed.astype(np.float64, copy=False)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def maxima(comm: MPI.Comm, local: Array) -> Array:
    """The largest value of each entry over the ranks. NaN counts as infinite.

    MPI's own maximum may pass over NaN.
    """
    found: Array = np.fmin(local, np.inf)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    return found


def before_me(comm: MPI.Comm, count: int) -> int:
    """The sum of the counts of the lower ranks."""
    return int(sum(comm.allgather(count)[: comm.rank]))


def dot(comm: MPI.Comm, first: Array, second: Array) -> float:
    """The inner product of two distributed arrays. It is complex if they are."""
    product: float = total(comm, np.asarray(np.vdot(first, second))).item()
    return product


def largest(comm: MPI.Comm, local: Array) -> float:
    """The largest magnitude in a distributed array, 0 if it is empty. NaN counts as infinite."""
    found = local_largest(np.asarray(local))
    return found if comm.size == 1 else float(maxima(comm, np.array([found]))[0])


def local_largest(local: Array) -> float:
    """The same on this rank alone. For a short array it takes a third of the time of `max`."""
    if not local.size:
        return 0.0
    magnitudes = np.abs(local)
    found = float(magnitudes.item(magnitudes.argmax()))
    return math.inf if math.isnan(found) else found


def local_digest(arrays: Iterable[NDArray[np.generic]], salt: int = 0) -> bytes:
    """A hash of this rank's arrays."""
    state = hashlib.sha1(salt.to_bytes(8, "little"), usedforsecurity=False)
    for array in arrays:
        state.update(np.ascontiguousarray(array).ravel().data)
    return state.digest()[:16]


def digest(comm: MPI.Comm, arrays: Iterable[NDArray[np.generic]]) -> bytes:
    """A hash of distributed arrays, the same on all ranks."""
    # The rank is hashed too, or equal arrays on two ranks would cancel.
    local = local_digest(arrays, comm.rank)
    if comm.size == 1:
        return local
    words = np.frombuffer(local, dtype=np.uint64).copy()
    comm.Allreduce(MPI.IN_PLACE, words, op=MPI.BXOR)
    return words.tobytes()


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks if the block raises on any.

    The other ranks may be stuck in a collective call of the user's inside the block. The ranks
    therefore meet in a nonblocking call, which MPI never matches with a blocking one.
    """
    global _depth
    error: BaseException | None = None
    _depth += 1
    try:
        yield
    except BaseException as raised:
        error = raised
    _depth -= 1
    while True:
        lowest = np.array([comm.size if error is None else comm.rank, -_depth])
        meeting = comm.Iallreduce(MPI.IN_PLACE, lowest, op=MPI.MIN)
        if error is None:
            meeting.Wait()
        else:
            await_or_abort(comm, meeting, error)
        first, deepest = int(lowest[0]), -int(lowest[1])
        if first == comm.size:
            return
        shared = comm.bcast(portable(error) if comm.rank == first and error else None, root=first)
        if error is None:
            shared.add_note(f"Raised on rank {first}.")
            error = shared
        # Others may have been met in a block within this one, and must get out of that first.
        if _depth == deepest:
            raise error


@contextmanager
def alone_unless_refused(comm: MPI.Comm) -> Iterator[None]:
    """Run a check that communicates only if it fails.

    The other ranks then raise its error in their next `together` block.
    """
    try:
        yield
    except ReglsError:
        with together(comm):
            raise


def portable(error: BaseException) -> BaseException:
    """Return a copy of the error that can be sent to other ranks."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return ReglsError(f"{type(error).__name__}: {error}")
    return copy


def warn(message: str) -> None:
    """Warn at the user's call. Every rank warns, so that a filter that raises cannot hang a run."""
    package = str(Path(__file__).parents[1])
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ReglsWarning, stacklevel=level)
