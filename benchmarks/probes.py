"""The workers of studies.py that look inside a run. Each prints one line of JSON."""

import cProfile
import json
import pstats
import resource
import sys
import time
from collections import Counter
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import ours
import spec
from petsc4py import PETSc

import dolfinx_regls as regls

# The profiler books calls into PETSc to their caller. These functions do next to nothing else.
CALLERS = {
    "solves": {"linear_solver.py": ("_apply", "_residual", "_inspect")},
    "set-up": {"linear_solver.py": ("_set_up",)},
    "metric": {"polynomial.py": ("solve", "fit"), "regulariser.py": ("_assemble",)},
    "products": {"matrices.py": ("apply",)},
}


def part_of(path: str, function: str) -> str:
    if "/dolfinx/fem/" in path:
        return "assembly"
    for part, callers in CALLERS.items():
        if function in callers.get(path.rsplit("/", 1)[-1], ()):
            return part
    return "Python and NumPy"


def warm_up(name: str) -> None:
    regls.solve(ours.build(name, "tiny")(), verbose=False)


def profile(name: str) -> dict[str, Any]:
    """Shares of the time, in per cent."""
    warm_up(name)
    set_up, progress = ours.build(name, "full"), spec.Progress(spec.FULL[name].optimum)
    with cProfile.Profile() as profiler:
        regls.solve(set_up(), callback=lambda r: progress.record(r.objective), verbose=False)
    seconds: Counter[str] = Counter()
    for (path, _, function), entry in pstats.Stats(profiler).stats.items():
        seconds[part_of(path, function)] += entry[2]
    shares = {part: round(100 * value / seconds.total()) for part, value in seconds.most_common()}
    return {"seconds": round(seconds.total(), 2), **shares}


def steps(count: str) -> dict[str, Any]:
    warm_up("D")
    spec.FULL["D"] = replace(spec.FULL["D"], n=32, steps=int(count))
    set_up, start = ours.build("D", "full"), time.perf_counter()
    result = regls.solve(set_up(), verbose=False)
    return {
        "seconds": time.perf_counter() - start,
        "status": result.reason.name,
        "linear_solves": result.counts.linear_solves,
        "peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10,
    }


def messages(n: str) -> dict[str, Any]:
    """What PETSc logs within steps, for each Krylov iteration, on the busiest rank."""
    PETSc.Log.begin()
    result = regls.solve(ours.build("C", int(n), "amg")(), verbose=False)
    logged = PETSc.Log.Event("ReglsStep").getPerfInfo()
    krylov = sum(record.krylov_iterations for record in result.history)
    return {"iterations": result.iterations, "krylov": krylov} | {
        name: round(MPI.COMM_WORLD.allreduce(logged[key], MPI.MAX) / krylov)
        for name, key in (("messages", "numMessages"), ("reductions", "numReductions"))
    }


if __name__ == "__main__":
    found = {"profile": profile, "steps": steps, "messages": messages}[sys.argv[1]](sys.argv[2])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
