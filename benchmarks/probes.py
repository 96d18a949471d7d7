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
from dolfinx_regls._forms import assembly
from dolfinx_regls._petsc import methods, polynomial

# The profiler books calls into PETSc to their caller. These functions do next to nothing else.
CALLERS = {
    "solves": {"linear_solver.py": ("_apply", "_residual", "_inspect")},
    "set-up": {"linear_solver.py": ("_set_up", "_check_regular")},
    "assembly": {"assembly.py": ("assemble", "create", "fill"), "matrices.py": ("from_rows",)},
    "metric": {"polynomial.py": ("solve", "fit"), "integral_terms.py": ("_gram",)},
    "products": {"matrices.py": ("apply",)},
}
REDUCING = ("VecDot", "VecTDot", "VecMDot", "VecNorm")


def part_of(path: str, function: str) -> str:
    if "/dolfinx/fem/" in path or "/dolfinx/la" in path:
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
    """The whole run's communication for each Krylov iteration, on the busiest rank."""
    PETSc.Log.begin()
    problem, whole = ours.build("C", int(n), "amg")(), PETSc.Log.Event("Whole")
    before = sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in REDUCING)
    with whole, cProfile.Profile() as profiler:
        result = regls.solve(problem, verbose=False)
    # The log's own total of reductions misses those of vector operations in the binary wheel.
    petsc = sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in REDUCING) - before
    # PETSc does not see the reductions that go through mpi4py; nearly all pass through these.
    own = sum(
        entry[0]
        for (path, _, function), entry in pstats.Stats(profiler).stats.items()
        if "dolfinx_regls" in path and function in ("total", "largest", "digest", "reason")
    )
    counts = {"messages": whole.getPerfInfo()["numMessages"], "petsc": petsc, "own": own}
    krylov = sum(record.krylov_iterations for record in result.history)
    return {"iterations": result.iterations, "krylov": krylov} | {
        name: round(MPI.COMM_WORLD.allreduce(count, MPI.MAX) / krylov)
        for name, count in counts.items()
    }


def without_hypre(name: str) -> None:
    """The timed run of ours.py with GAMG, where PETSc has Hypre too."""
    methods.HAS_HYPRE = False
    sys.argv[1:] = [name, "--linear-solver", "amg"]
    ours.main()


def with_zeros(name: str) -> None:
    """The timed run of ours.py with the full pattern, as on an unstructured mesh."""
    assembly._WORTH_DROPPING = 1.0
    polynomial._NEGLIGIBLE = 0.0
    sys.argv[1:] = [name]
    ours.main()


def first_run(name: str) -> dict[str, Any]:
    set_up, start = ours.build(name, "tiny"), time.perf_counter()
    regls.solve(set_up(), verbose=False)
    return {"seconds": time.perf_counter() - start}


if __name__ == "__main__":
    probes = (profile, steps, messages, without_hypre, with_zeros, first_run)
    found = {probe.__name__: probe for probe in probes}[sys.argv[1]](sys.argv[2])
    if found and MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
