"""What happens between iterations: the log, the checkpoint, the callback and interruptions."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from .._errors import InputError, StateSolveError
from .._mpi.collective import anywhere, together
from .._mpi.groups import Groups
from .._optimizer.iterate import Iterate
from .._optimizer.monitor import Progress
from .._optimizer.result import Halt, Reason, Record
from .._optimizer.settings import Settings
from .._problem.call import Call, data_digest
from .._problem.compiled import CompiledProblem
from .._reduced.reduced import Solution
from .checkpoint import Checkpoint
from .log import Log


@dataclass(frozen=True)
class Monitoring:
    """The checked arguments of `solve` that do not concern the method."""

    verbose: bool = False
    callback: Callable[[Record], object] | None = None
    checkpoint: Path | None = None
    resume: bool = False
    interval: float = 0.0
    time_limit: float | None = None


class Interruptions:
    """Notes signals and the time on each rank, and lets all ranks act on them together."""

    def __init__(self, groups: Groups, time_limit: float | None) -> None:
        self._groups, self._comm = groups, groups.comm
        self._deadline = time.monotonic() + (np.inf if time_limit is None else time_limit)
        self._signalled = False

    def _note(self, number: int, _: object) -> None:
        # Alone, a second Ctrl-C may as well end the program; ranks would have to agree on it.
        if self._signalled and number == signal.SIGINT and self._comm.size == 1:
            raise KeyboardInterrupt
        self._signalled = True

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Catch SIGINT and SIGTERM inside the block, and then give them back."""
        replaced = {}
        try:
            for number in (signal.SIGINT, signal.SIGTERM):
                # A handler that was not set from Python could not be put back.
                foreign = signal.getsignal(number) is None
                if threading.current_thread() is threading.main_thread() and not foreign:
                    replaced[number] = signal.signal(number, self._note)
            yield
        finally:
            for number, handler in replaced.items():
                signal.signal(number, handler)

    def reason(self) -> Reason | None:
        """The weightiest reason to stop that any rank has. Collective."""
        return self._reason_among(self._comm)

    def _reason_among(self, comm: MPI.Comm) -> Reason | None:
        urge = 2 if self._signalled else int(time.monotonic() >= self._deadline)
        if comm.size > 1:
            urge = comm.allreduce(urge, op=MPI.MAX)
        return (None, Reason.TIME_LIMIT, Reason.INTERRUPTED)[urge]

    def poll(self) -> None:
        """End the run from within a sweep, if there is a reason to. Collective in one group."""
        reason = self._reason_among(self._groups.own)
        if reason and self._groups.shares_errors:
            raise Halt(reason)


class SolveObserver:
    """The optimiser's `Observer`. It keeps the best point in `call.solution`.

    Attributes:
        remarks: More lines for the start of the log.
    """

    def __init__(
        self,
        compiled: CompiledProblem,
        call: Call,
        settings: Settings,
        monitoring: Monitoring,
        interruptions: Interruptions,
    ) -> None:
        self._compiled, self._call, self._settings = compiled, call, settings
        self._monitoring, self._interruptions = monitoring, interruptions
        self._groups = groups = compiled.groups
        self.log, self.checkpoint = Log(groups.comm, monitoring.verbose), None
        if monitoring.checkpoint is not None:
            method = f"{'paper' if settings.paper else 'default'} {settings.hessian}"
            self.checkpoint = Checkpoint(monitoring.checkpoint, call.reduced, groups, method)
        self.remarks: list[str] = []
        # A rank without a callback must take part in what surrounds the others' call.
        self._has_callback = anywhere(groups.comm, monitoring.callback is not None)
        self._progress: Progress | None = None
        self._saved: tuple[int, float] | None = None  # iteration and seconds

    @contextmanager
    def observing(self) -> Iterator[None]:
        """Follow the sweeps within the block, and save the best point if a solve fails."""
        sweeps, workspace = self._call.reduced.sweeps, self._call.reduced.system.workspace
        before, sweeps.track = (sweeps.track, workspace.poll), self.log.track
        try:
            yield
        except StateSolveError:
            self.save()
            raise
        finally:
            sweeps.track, workspace.poll = before

    def __call__(self, best: Iterate, progress: Progress) -> Reason | None:
        assert isinstance(best.point, Solution)
        self._call.solution = best.point.exact.own
        first, self._progress = self._progress is None, progress
        if first:
            self.log.start(self._settings, best, progress, self.remarks)
            # From here on there is a point to fall back on, so that sweeps may be cut short.
            self._call.reduced.system.workspace.poll = self._interruptions.poll
        if self._saved is None or progress.seconds - self._saved[1] >= self._monitoring.interval:
            self.save()
        if not first:
            self.log.remark(self._call.reduced.metrics.large_factors())
            self.log.iteration(progress)
            if self._has_callback and self._call_back(progress.history[-1]):
                return Reason.CALLBACK
        self._compiled.destroy_parked()
        return self._interruptions.reason()

    def save(self, *, anew: bool = False) -> None:
        """Write the checkpoint, unless it has this iteration and is not wanted `anew`."""
        best, progress = self._call.solution, self._progress
        if self.checkpoint is None or best is None or progress is None:
            return
        if anew or self._saved is None or self._saved[0] != len(progress.history):
            self.checkpoint.save(best, progress)
            self._saved = (len(progress.history), progress.seconds)

    def _call_back(self, record: Record) -> bool:
        reduced, callback = self._call.reduced, self._monitoring.callback
        system, workspace = reduced.system, reduced.system.workspace

        def definition() -> object:
            return data_digest(system), [residual.weight for residual in system.terms.values()]

        before, poll, workspace.poll = definition(), workspace.poll, lambda: None
        self._call.write_back()
        try:
            with self._groups.together(), together(reduced.comm):
                stop = callback is not None and bool(callback(record))
        finally:
            workspace.unload()
            workspace.poll = poll
        with self._groups.together():
            changed = self._compiled.reduced() is not reduced or definition() != before
        if anywhere(self._groups.comm, stop):
            return True
        if anywhere(self._groups.comm, changed):
            raise InputError(
                "The callback changed the data, a weight or the mesh. To do that, return True "
                "from it and call solve again."
            )
        return False
