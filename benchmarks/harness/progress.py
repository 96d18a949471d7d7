"""Times one run of one tool inside its own process, and prints the result as a line of JSON."""

import contextlib
import gc
import json
import math
import os
import resource
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from problems.cases import Case

TOLERANCE = 1e-6  # a run has arrived when J ≤ J*(1 + TOLERANCE)
STARTED = "the clock has started"  # on stderr, so that the driver can enforce the cap too


class Finished(Exception):
    """Leaves a peer's optimiser from inside its objective or callback."""


@dataclass
class Progress:
    """What a run has reached. The tool keeps this current, since the cap can strike at any time.

    `until` is "optimum", "default" for the tool's own stopping test, or "tight" for a strict one.
    """

    optimum: float | None = None
    until: str = "optimum"
    max_records: float = math.inf
    initial: float | None = None
    objective: float | None = None
    linear_solves: int = 0
    records: int = 0
    arrival: dict[str, float] | None = None
    start: float = field(default_factory=time.perf_counter)
    start_of_cpu: float = field(default_factory=time.process_time)

    def spent(self) -> dict[str, float]:
        return {
            "seconds": time.perf_counter() - self.start,
            "cpu_seconds": time.process_time() - self.start_of_cpu,
            "linear_solves": self.linear_solves,
        }

    def record(self, objective: float) -> bool:
        """Note a value of J, and tell whether to stop."""
        self.records += 1
        if self.objective is None or objective < self.objective:
            self.objective = float(objective)
        if not self.arrival and self.optimum and self.objective <= self.optimum * (1 + TOLERANCE):
            self.arrival = self.spent()
        return bool(self.arrival and self.until == "optimum") or self.records >= self.max_records

    def check(self, objective: float) -> None:
        """The same for a peer, which is left by an exception. Its first value is J at the start."""
        if self.initial is None:
            self.initial = float(objective)
        if self.record(objective):
            raise Finished


Timed = Callable[[Progress], None]


def measure(
    prepare: Callable[[Case], Timed], case: Case, tiny: Case, until: str, cap: float, comm: Any
) -> None:
    """Time what `prepare(case)` returns, after a few iterations on `tiny`.

    The status is "reached", "cap", or "stopped" if the tool ended by its own test short of J*, or
    with no J* known. The time and the solves are those until J* was reached, and "end" has those of
    the whole run unless the cap ended it. Memory is the largest resident set, summed over ranks.
    """
    rank, ranks = (0, 1) if comm is None else (comm.rank, comm.size)
    with contextlib.suppress(Finished):  # compiles the forms and finishes lazy imports
        prepare(tiny)(Progress(max_records=4))
    timed = prepare(case)

    def report(end: dict[str, float], capped: bool, memory: float) -> None:
        status = "reached" if progress.arrival else "cap" if capped else "stopped"
        line = {"problem": case.name, "n": case.n, "ranks": ranks, "status": status}
        line |= (progress.arrival or end) | {"end": None if capped else end, "peak_mib": memory}
        line |= {"initial": progress.initial, "objective": progress.objective}
        print(json.dumps(line | {"optimum": progress.optimum}), flush=True)

    def stop_at_cap(*_: object) -> None:
        # An exception could be swallowed by a PETSc callback, or leave other ranks waiting.
        report(progress.spent(), True, ranks * peak_mib())
        if ranks > 1:
            comm.Abort(1)
        os._exit(0)

    gc.collect()  # or a full pass over the imports may fall into a short run
    if ranks > 1:
        comm.barrier()
    progress = Progress(case.optimum, until)
    if rank == 0 and cap:
        print(STARTED, file=sys.stderr, flush=True)
        signal.signal(signal.SIGALRM, stop_at_cap)
        signal.setitimer(signal.ITIMER_REAL, cap)
    try:
        timed(progress)
        end = progress.spent()
    except Finished:  # the clock is read before the peer's objects are freed
        end = progress.spent()
    signal.setitimer(signal.ITIMER_REAL, 0)
    memory = comm.allreduce(peak_mib()) if ranks > 1 else peak_mib()
    if rank == 0:
        report(end, False, memory)


def peak_mib() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
