"""The states, tangents or duals of a run whose steps do not all fit into memory.

Steps are recomputed, or kept in the user's scratch folder. The files there have no name, so that
the system removes them however the process ends.
"""

import errno
import os
import tempfile
import weakref
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from .. import _checks
from .._errors import InputError, ReglsError
from .._mpi.collective import Array, Scalar, anywhere, largest, together
from .._variables.values import Advance, Values
from .._variables.variable import Level, Variable

ENTRY_BYTES = np.dtype(Scalar).itemsize


class Scratch:
    """A folder, which may be another on each rank. It is made if it is missing."""

    def __init__(self, comm: MPI.Comm, folder: object) -> None:
        self._comm = comm
        self._files: weakref.WeakSet[RowFile] = weakref.WeakSet()
        with together(comm):
            if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
                kind = "an empty string" if folder == "" else _checks.kind_of(folder)
                raise InputError(f"scratch must be the path of a folder, not {kind}.")
            try:
                # A callback may change the working directory.
                self.folder = Path(folder).expanduser().absolute()
                self.folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=self.folder).close()
            except (OSError, ValueError, RuntimeError) as error:
                cause = "it is no folder" if isinstance(error, FileExistsError) else _cause(error)
                raise InputError(
                    f"Cannot write to the scratch folder {folder}: {cause}. Give another, or "
                    "leave scratch out to have steps recomputed."
                ) from error

    def file(self, rows: int, width: int) -> "RowFile":
        """Room for so many rows of this rank's `width`. Collective, as are the file's methods."""
        file = RowFile(self._comm, self.folder, rows, width)
        self._files.add(file)
        return file

    def close(self) -> None:
        for file in list(self._files):
            file.close()


class RowFile:
    """Rows of numbers. They are read and written, since mapped pages would count as memory."""

    def __init__(self, comm: MPI.Comm, folder: Path, rows: int, width: int) -> None:
        self._comm, self._folder, self._width = comm, folder, width
        self._size = ENTRY_BYTES * rows * width
        self.close: Callable[[], object] = lambda: None
        self._checked(self._open)

    def _open(self) -> None:
        self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        if self._size and hasattr(os, "posix_fallocate"):
            try:  # so that a full disk shows before the run, and not at its end
                os.posix_fallocate(self._file.fileno(), 0, self._size)
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                    raise

    def write(self, index: int, row: Array) -> None:
        self._checked(lambda: self._transfer(self._file.write, index, np.ascontiguousarray(row)))

    def read(self, index: int) -> Array:
        row = np.empty(self._width, dtype=Scalar)
        self._checked(lambda: self._transfer(self._file.readinto, index, row))
        return row

    def _transfer(self, move: Callable[[Any], int | None], index: int, row: Array) -> None:
        self._file.seek(ENTRY_BYTES * self._width * index)
        rest = row.reshape(-1).view(np.uint8)
        while rest.size:
            count = move(rest.data)
            if not count:
                raise OSError("a file was cut short")
            rest = rest[count:]

    def _checked(self, action: Callable[[], None]) -> None:
        failure = None
        try:
            action()
        except OSError as error:
            failure = error
        if not anywhere(self._comm, failure):
            return
        self.close()
        with together(self._comm):
            if failure is not None:
                raise ReglsError(
                    f"Cannot keep {self._size / 1e6:,.3g} MB of steps in the scratch folder "
                    f"{self._folder}: {_cause(failure)}. Make room there, raise memory_budget, or "
                    "leave scratch out to have steps recomputed."
                ) from failure


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


_ANOTHER_SOLUTION = 1e-3
"""Two solves of one step have found different solutions if they differ by this share. The value is
a round number: a smaller one refuses loose solver tolerances, and a larger one misses near
branches."""


class FrameLayout:
    """A frame is one array with all marching variables at one level.

    Attributes:
        whole: The variables that do not march, and are held with all their levels.
        places: For each of the others, its part of a frame, its lag and its first level.
        lag: How many earlier frames the forms of a level read; at least one, for the guess.
        start: The levels up to 0.
    """

    def __init__(self, variables: Sequence[Variable], last: int) -> None:
        self.last, self.width = last, 0
        self.whole = [variable for variable in variables if not variable.marches]
        marching, parts = [variable for variable in variables if variable.marches], {}
        for variable in marching:
            if variable.source is variable:
                parts[variable] = slice(self.width, self.width + variable.size)
                self.width += variable.size
        self.places = {x: (parts[x.source], x.lag, x.first or 0) for x in marching}
        self.lag = max([1, *(lag for _, lag, _ in self.places.values())])
        self.start = range(min([0, *(first for *_, first in self.places.values())]), 1)


class Frames(Values):
    """Values that hold the marching variables at a few levels only, as one frame for each.

    `arrays` has the variables that do not march. For the others, call `reach` before `at`.
    """

    in_memory = False

    def __init__(self, layout: FrameLayout) -> None:
        super().__init__(layout.whole)
        self._layout, self._places = layout, layout.places
        self._frames = {level: self._new_frame() for level in layout.start}

    def _new_frame(self) -> Array:
        return np.zeros(self._layout.width, dtype=Scalar)

    def at(self, variable: Variable, level: Level) -> Array:
        place = self._places.get(variable)
        if place is None:
            return super().at(variable, level)
        part, lag, first = place
        return self._frames[first if level is None or level - lag < first else level - lag][part]


class Duals(Frames):
    """The duals of one adjoint sweep, which reaches each level once, from the last to 0."""

    def __init__(self, layout: FrameLayout) -> None:
        super().__init__(layout)
        self._waiting: list[tuple[Collection[Level], Callable[[Level], None]]] = []
        self._level: Level = None

    def add_at(self, levels: Collection[Level], add: Callable[[Level], None]) -> None:
        if self._level is None and None not in levels:
            self._waiting.append((levels, add))
        else:
            super().add_at(levels, add)

    def reach(self, level: Level) -> None:
        if level is None:
            return
        self._level, frames = level, self._frames
        frames.pop(level + 1, None)
        for earlier in range(max(level - self._layout.lag, 1), level + 1):
            if earlier not in frames:
                frames[earlier] = self._new_frame()
        for levels, add in self._waiting:
            if level in levels:
                add(level)
        if level == 0:
            self._waiting = []  # they refer to these duals


class Spilled(Frames):
    """Writes each step to a file, and holds only those that one level needs, and the last."""

    def __init__(self, layout: FrameLayout, scratch: Scratch) -> None:
        super().__init__(layout)
        self._file = scratch.file(layout.last, layout.width)
        self._level = 0

    def fill(self, level: int, advance: Advance) -> None:
        self._frames[level] = self._new_frame()
        self.reach(level)
        advance(self, level)
        self._file.write(level - 1, self._frames[level])

    def reach(self, level: Level) -> None:
        if level == self._level or level is None or level < 1:
            return
        self._level, frames = 0, self._frames
        needed = range(max(level - self._layout.lag, 1), level + 1)
        for other in [n for n in frames if 0 < n < self._layout.last and n not in needed]:
            del frames[other]
        for other in needed:
            if other not in frames:
                frames[other] = self._file.read(other - 1)
        self._level = level

    def release(self) -> None:
        self._file.close()


class Recomputed(Frames):
    """Holds snapshots, and solves the steps between them again when they are reached.

    With the strides 10 and 100, say, it holds every 100th level, every 10th of the current
    hundred, and all of the current ten. A pass forwards then solves each step once more, and one
    backwards once for each stride. Unlike a binomial schedule, this needs no notice of the order
    of the visits, which states, tangents and terms make in turn.

    Args:
        layout: The layout of a frame.
        strides: Rising, each a multiple of the one before. Without any, no snapshot is held.
        comm: If given, the ranks on which to compare each snapshot with its recomputed twin.
    """

    recomputed = True

    def __init__(
        self, layout: FrameLayout, strides: Sequence[int], comm: MPI.Comm | None = None
    ) -> None:
        super().__init__(layout)
        self._strides, self._comm = strides, comm
        self._level = self._tidied = 0
        self._again: Advance | None = None

    def recompute_by(self, advance: Advance) -> None:
        self._again = advance

    def fill(self, level: int, advance: Advance) -> None:
        self._tidy(level)
        frames = self._frames
        original = frames.get(level)
        frames[level], self._level = self._new_frame(), level
        try:
            advance(self, level)
            if original is not None:
                self._compare(level, original, frames[level])
        except BaseException:
            self._level = 0
            del frames[level]
            raise
        finally:
            if original is not None:
                frames[level] = original

    def reach(self, level: Level) -> None:
        if level == self._level or level is None or level < 1:
            return
        lag, frames = self._layout.lag, self._frames

        def held(last: int, count: int) -> bool:
            return all(n in frames for n in range(last, max(last - count, 0), -1))

        if not held(level, lag + 1):
            assert self._again is not None
            start = next(n for n in range(level - 1, -1, -1) if held(n, lag))
            for step in range(start + 1, level + 1):
                self.fill(step, self._again)
        self._level = level

    def _tidy(self, level: int) -> None:
        """Drop what is not needed around this level."""
        block = (level - 1) // (self._strides[0] if self._strides else 1)
        if block != self._tidied:
            self._tidied = block
            for other in [n for n in self._frames if not self._is_kept(n, level)]:
                del self._frames[other]

    def _is_kept(self, other: int, level: int) -> bool:
        lag, last = self._layout.lag, self._layout.last
        if other < 1 or other == last or level - lag <= other <= level:
            return True
        spans = (*self._strides, last) if self._strides else ()
        for stride, span in zip((1, *self._strides), spans, strict=False):
            snapshot = -(-other // stride) * stride
            if snapshot - other < lag and (snapshot - 1) // span == (level - 1) // span:
                return True
        return False

    def _compare(self, level: int, original: Array, again: Array) -> None:
        if self._comm is None:
            return
        gap, size = largest(self._comm, again - original), largest(self._comm, original)
        if gap > _ANOTHER_SOLUTION * size:
            raise ReglsError(
                f"Step {level} has another solution when it is recomputed: the equation has "
                "several, or the run is chaotic, or the solver's tolerance is loose. Give "
                "Problem a scratch folder or a larger memory_budget."
            )


def frames_held(strides: Sequence[int], last: int, lag: int) -> int:
    """About the most frames that a `Recomputed` holds."""
    spans = (*strides[1:], last)
    snapshots = sum(span // stride for stride, span in zip(strides, spans, strict=True))
    return strides[0] + lag * (snapshots + 1) + 2


def strides_for(last: int, lag: int, tiers: int) -> list[int]:
    """A stride for each of the `tiers`, such that `Recomputed` holds about the fewest frames."""
    ratio = max(round((last / lag) ** (1 / (tiers + 1))), 2)
    return [lag * ratio**tier for tier in range(1, tiers + 1)]
