"""The worker of the study `collectives`: MPI's collective calls in a transient fit, by library.

    mpirun -n 2 env LD_PRELOAD=$(python benchmarks/collectives.py build FOLDER) \
        python benchmarks/collectives.py D E J sensors

The library that `build` makes wraps MPI's functions through its profiling interface, and so sees
the calls of MUMPS, PETSc and DOLFINx too. It needs Linux, and MPICH, since the Fortran bindings of
Open MPI pass it by. Exchanges with neighbours are counted apart: they involve no other ranks.
"""

import ctypes
import json
import os
import subprocess
import sys
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

REDUCTIONS = ("Allreduce", "Iallreduce", "Reduce", "Reduce_scatter", "Scan", "Exscan")
TRANSFERS = ("Bcast", "Allgather", "Allgatherv", "Gather", "Gatherv", "Scatter", "Scatterv")
OTHERS = ("Alltoall", "Alltoallv", "Barrier", "Ibarrier", "Comm_dup", "Comm_split", "Comm_free")
NEIGHBOURS = ("Neighbor_alltoall", "Neighbor_alltoallv", "Ineighbor_alltoallv")
LIBRARIES = {"libmpifort": "MUMPS", "libpetsc": "PETSc", "MPI": "ours"}
ITERATIONS = 4
# Each of these functions takes at most ten integers or pointers, which all pass as a `long`.
_SOURCE = """#define _GNU_SOURCE
#include <dlfcn.h>
#define ARGUMENTS(T) T a, T b, T c, T d, T e, T f, T g, T h, T i, T j
#define WRAP(name) int MPI_##name(ARGUMENTS(long)) { \\
    static int (*real)(ARGUMENTS(long)); \\
    Dl_info caller; \\
    if (!real) real = dlsym(mpi, "PMPI_" #name); \\
    if (hook && dladdr(__builtin_return_address(0), &caller)) hook(#name, caller.dli_fname); \\
    return real(ARGUMENTS()); }
static void *mpi;
static void (*hook)(const char *, const char *);
void attach(const char *linked_to_mpi) { mpi = dlopen(linked_to_mpi, RTLD_NOW); }
void report_to(void (*function)(const char *, const char *)) { hook = function; }
"""


def build(folder: str) -> Path:
    """Compile the wrappers. A name with _c is the variant for large counts."""
    names = [name + end for name in (*REDUCTIONS, *TRANSFERS, *OTHERS) for end in ("", "_c")]
    source = _SOURCE + "".join(f"WRAP({name})\n" for name in (*names, *NEIGHBOURS))
    library = Path(folder, "collectives.so").absolute()
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", str(library), "-ldl"]
    subprocess.run(command, input=source, text=True, check=True)
    return library


def sensors(*, nonlinear: bool = False) -> Any:
    """A conductivity from two sensors, with a source that `on_step` sets."""
    from mpi4py import MPI

    import numpy as np
    import ufl
    from dolfinx import fem, mesh

    import dolfinx_regls as regls

    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), ("Lagrange", 1))
    y, y_prev, u, f = (fem.Function(V) for _ in range(4))
    v, times, k = ufl.TestFunction(V), np.linspace(0, 1, 21), ufl.exp(u) * (1 + nonlinear * y**2)
    F = (20 * (y - y_prev) - f) * v + k * ufl.inner(ufl.grad(y), ufl.grad(v))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)

    def on_step(t: float) -> None:
        f.interpolate(lambda x: 5 * np.sin(3 * t + x[0]))

    steps = {"initial": 0, "times": times, "on_step": on_step}
    state = regls.TransientState(F * ufl.dx(degree=2), y, y_prev, [bc], **steps)
    points, values = [[0.3, 0.3], [0.8, 0.6]], np.full((20, 2), 0.5)
    data = regls.PointResidual(y, points, values, times=times[1:], sigma=0.1)
    return regls.Problem(state, u, [data, regls.Residual(u), regls.Residual(ufl.grad(u))])


def count(names: list[str]) -> None:
    """Print the first rank's calls for each linear solve, in the first iterations of each fit."""
    from mpi4py import MPI

    wrappers = ctypes.CDLL(os.environ["LD_PRELOAD"])
    wrappers.attach(MPI.__file__.encode())  # before any library calls MPI
    from problems.cases import FULL
    from tools.statements import state

    import dolfinx_regls as regls

    problems = {
        "D": lambda: state(FULL["D"].resized(n=12, steps=30))(),
        "E": lambda: state(FULL["E"].resized(steps=25))(),
        "J": lambda: state(FULL["J"].resized(n=6, steps=100, sources=2))(),
        "sensors": sensors,
        "nonlinear-sensors": partial(sensors, nonlinear=True),
    }
    calls, found = Counter[str](), {}

    @ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p)
    def note(function: bytes, library: bytes) -> None:
        caller = LIBRARIES.get(Path(library.decode()).name.partition(".")[0], "DOLFINx")
        calls["neighbours" if function.decode() in NEIGHBOURS else caller] += 1

    warnings.filterwarnings("ignore", "Not converged")
    for name in names:
        with problems[name]() as problem:
            calls.clear()
            wrappers.report_to(note)
            result = regls.solve(problem, verbose=False, max_iterations=ITERATIONS)
            wrappers.report_to(None)
        solves = result.counts.linear_solves
        kinds = (*LIBRARIES.values(), "DOLFINx", "neighbours")
        found[name] = {"solves": solves} | {kind: calls[kind] / solves for kind in kinds}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    if sys.argv[1] == "build":
        print(build(sys.argv[2]))
    else:
        count(sys.argv[1:])
