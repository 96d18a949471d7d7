"""What all tools of the benchmark share: the problems, the stopping rule and the report.

Only the standard library is used, because each peer runs in an environment of its own.
All elements are P1, and the quadrature has degree 2.

elliptic     -Δy = u, y = 0 on the boundary, u₀ = 1, z = 1,  J = ½∫(y - z)² + weight/2 ∫u²
coefficient  -div(exp(u) ∇y) = 0, y = x₂ where x₂ is 0 or 1, u₀ = 0, z = y(true_coefficient),
             J = ½∫(y - z)² + weight/2 ∫(|∇u|² + u²)
heat         y_t - ν Δy = u, y = 0 on the boundary and at t = 0, u₀ = 0, z = 1
burgers      y_t + y y_x - ν y_xx = u, y = u = 0 at the ends, u₀ = 0, z = y(0) = a step

The last two take backward Euler steps to T = 1, with one control for each step, and
J = Σ dt (½∫(y - z)² + weight/2 ∫u²) over the steps.
"""

import argparse
import contextlib
import json
import math
import os
import resource
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

TOLERANCE = 1e-6  # a run ends when J ≤ J*(1 + TOLERANCE)
STARTED = "the clock has started"  # on stderr, so that the driver can enforce the cap too


@dataclass(frozen=True)
class Case:
    """A problem at one size: n cells along an edge, or n interior nodes for Burgers."""

    kind: str
    dimension: int
    n: int
    weight: float
    optimum: float | None
    steps: int = 0
    nu: float = 0.0
    cap: float = 60.0


FULL = {
    "A": Case("elliptic", 2, 256, 1e-3, 0.2561823831),
    "B": Case("elliptic", 2, 256, 1e-6, 0.0447514135),
    "C": Case("coefficient", 2, 256, 1e-6, 3.760171938e-6),
    "D": Case("heat", 2, 64, 1e-3, 0.09243773416, steps=100, nu=0.1),
    "E": Case("burgers", 1, 50, 0.05, 0.0588215734, steps=50, nu=0.01),
    "F": Case("coefficient", 3, 62, 1e-6, 1.1132382382e-6, cap=240.0),
}
_TINY = {"A": (12, 0), "B": (12, 0), "C": (12, 0), "D": (8, 5), "E": (10, 10), "F": (5, 0)}
TINY = {k: replace(FULL[k], n=n, steps=steps, optimum=None) for k, (n, steps) in _TINY.items()}
SIZES = {"full": FULL, "tiny": TINY}


def get_case(name: str, size: str | int) -> Case:
    """The problem at a named size, or the full one with another n."""
    if isinstance(size, str):
        return SIZES[size][name]
    full = FULL[name]
    if size == full.n:
        return full
    return replace(full, n=size, steps=size if name == "E" else full.steps, optimum=None)


def true_coefficient(x: Any) -> Any:
    """The two bumps behind the data of C and F, at an array of shape (dimension, points)."""
    depth = (x[2] - 0.5) ** 2 if len(x) == 3 else 0.0
    first = (x[0] - 0.35) ** 2 + (x[1] - 0.6) ** 2 + depth
    second = (x[0] - 0.7) ** 2 + (x[1] - 0.3) ** 2 + depth
    return 1.5 * math.e ** (-30 * first) - math.e ** (-40 * second)


class Finished(Exception):
    """Leaves a peer's optimiser from inside its objective or callback."""


@dataclass
class Progress:
    """What a worker has reached. It keeps this current, since the cap can strike at any time."""

    optimum: float | None = None
    tight: bool = False
    max_records: float = math.inf
    initial: float | None = None
    objective: float | None = None
    linear_solves: int = 0
    records: int = 0
    start: float = field(default_factory=time.perf_counter)

    @property
    def reached(self) -> bool:
        if self.optimum is None or self.objective is None:
            return False
        return self.objective <= self.optimum * (1 + TOLERANCE)

    def record(self, objective: float) -> bool:
        """Note a value of J, and tell whether to stop."""
        self.records += 1
        if self.objective is None or objective < self.objective:
            self.objective = float(objective)
        return self.reached or self.records >= self.max_records


Timed = Callable[[Progress], None]


def make_parser(description: str | None, problems: str = "ABCDEF") -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("problem", choices=list(problems))
    parser.add_argument("--size", choices=list(SIZES), default="full")
    parser.add_argument("--n", type=int, help="cells along an edge, instead of --size")
    parser.add_argument("--cap", type=float, default=0.0, help="seconds (default: no cap)")
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument("--j-star", type=float, help="J*, for a size at which it is not stored")
    goal.add_argument("--optimum", action="store_true", help="find J* by a tight run")
    return parser


def run_worker(
    prepare: Callable[[str, str | int], Timed], arguments: argparse.Namespace, comm: Any = None
) -> None:
    """Time what `prepare(problem, size)` returns, and print one line of JSON.

    Its status is "reached", "cap", or "stopped" if the tool ended by its own test, as it does
    when no J* is known. Memory is the largest resident set, summed over the ranks of `comm`.
    """
    name, size = arguments.problem, arguments.n or arguments.size
    case = get_case(name, size)
    rank, ranks = (0, 1) if comm is None else (comm.rank, comm.size)

    with contextlib.suppress(Finished):  # compiles the forms and finishes lazy imports
        prepare(name, "tiny")(Progress(max_records=4))
    timed = prepare(name, size)

    def report(status: str, seconds: float, memory: float) -> None:
        line = {"problem": name, "n": case.n, "ranks": ranks, "status": status, "seconds": seconds}
        line |= {"linear_solves": progress.linear_solves, "peak_mib": memory}
        line |= {"initial": progress.initial, "objective": progress.objective}
        print(json.dumps(line | {"optimum": progress.optimum}), flush=True)

    def stop_at_cap(*_: object) -> None:
        # An exception could be swallowed by a PETSc callback, or leave other ranks waiting.
        report("cap", time.perf_counter() - progress.start, ranks * _peak_mib())
        if ranks > 1:
            comm.Abort(1)
        os._exit(0)

    if ranks > 1:
        comm.barrier()
    if rank == 0 and arguments.cap:
        print(STARTED, file=sys.stderr, flush=True)
        signal.signal(signal.SIGALRM, stop_at_cap)
        signal.setitimer(signal.ITIMER_REAL, arguments.cap)
    optimum = None if arguments.optimum else arguments.j_star or case.optimum
    progress = Progress(optimum, tight=arguments.optimum)
    try:
        timed(progress)
        seconds = time.perf_counter() - progress.start
    except Finished:
        seconds = time.perf_counter() - progress.start
    signal.setitimer(signal.ITIMER_REAL, 0)
    memory = comm.allreduce(_peak_mib()) if ranks > 1 else _peak_mib()
    if rank == 0:
        report("reached" if progress.reached else "stopped", seconds, memory)


def _peak_mib() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
