"""The workers of studies.py that look inside a run. Each prints one line of JSON."""

import cProfile
import json
import pstats
import resource
import runpy
import statistics
import sys
import tempfile
import time
import timeit
from functools import partial
from typing import Any

from mpi4py import MPI

import run
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from harness.progress import peak_mib
from harness.tools import HOME
from models.solvers import MUMPS, make_solver
from petsc4py import PETSc
from problems import layouts
from problems.cases import FULL, TINY
from tools.statements import state

import dolfinx_regls as regls
from dolfinx_regls._petsc import methods, polynomial

REDUCING = ("VecDot", "VecTDot", "VecMDot", "VecNorm")
FACTORISING = ("MatLUFactor", "MatLUFactorNum", "MatCholFctr", "MatCholFctrNum")


def logged(*events: str) -> int:
    """How often PETSc's log has seen these so far."""
    return sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in events)


def tank(_: str) -> dict[str, Any]:
    """The whole demo: the fit of the water's conductivity, and then the image."""
    results, solve = [], regls.solve

    def solve_and_keep(*arguments: Any, **options: Any) -> regls.Result:
        results.append(solve(*arguments, **options))
        return results[-1]

    regls.solve = solve_and_keep
    sys.path.insert(0, str(HOME.parent / "demos"))
    with tempfile.TemporaryDirectory() as folder:
        sys.argv[1:] = ["--output", folder]
        runpy.run_path(str(HOME.parent / "demos" / "tank_tomography.py"), run_name="__main__")
    return {
        "status": results[-1].reason.name,
        "seconds": sum(result.seconds for result in results),
        "linear_solves": sum(result.counts.linear_solves for result in results),
        "peak_mib": peak_mib(),
    }


def messages(n: str) -> dict[str, Any]:
    """The whole run's communication for each Krylov iteration, on the busiest rank."""
    methods.HAS_HYPRE = False  # PETSc's log sees the messages of GAMG, but not those of Hypre
    PETSc.Log.begin()
    problem, whole = state(FULL["C"].resized(n=int(n)), "amg")(), PETSc.Log.Event("Whole")
    before = logged(*REDUCING)
    with whole, cProfile.Profile() as profiler:
        result = regls.solve(problem, verbose=False)
    # The log's own total of reductions misses those of vector operations in the binary wheel.
    petsc = logged(*REDUCING) - before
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


def growth(name_and_n: str) -> dict[str, Any]:
    """The counts of a run of L or M to the default stop, and of a state solve at the truth."""
    name, n = name_and_n.split(":")
    set_up = state(FULL[name].resized(n=int(n)))
    PETSc.Log.begin()
    problem = set_up()
    u = problem.controls[0].u
    u.interpolate(layouts.true_coefficient)
    problem.objective()
    # A field split applies preconditioners within its own, so that GMRES is counted by its basis.
    of_state = logged("KSPGMRESOrthog") or logged("PCApply")
    u.x.array[:] = 0.0
    result = regls.solve(set_up(), verbose=False)
    if not result.converged:
        sys.exit(f"{name} ended as {result.reason.name}.")
    return {
        "dofs": u.function_space.dofmap.index_map.size_global * (3 if name == "L" else 4),
        "of_state": of_state,
        "iterations": result.iterations,
        "krylov": sum(record.krylov_iterations for record in result.history),
        "factorisations": MPI.COMM_WORLD.allreduce(logged(*FACTORISING), MPI.MAX),
    }


def without_hypre(name: str) -> None:
    """The timed run with GAMG, where PETSc has Hypre too."""
    methods.HAS_HYPRE = False
    sys.argv[1:] = ["regls", name, "--linear-solver", "amg"]
    run.main()


def with_zeros(name: str) -> None:
    """The timed run with the full pattern, as on an unstructured mesh."""
    polynomial._NEGLIGIBLE = 0.0
    sys.argv[1:] = ["regls", name, "--without", "dropped_zeros"]
    run.main()


def first_run(name: str) -> dict[str, Any]:
    """The CPU seconds of a whole run, with those of the compilers that it has started."""

    def spent() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    set_up, start = state(TINY[name]), spent()
    regls.solve(set_up(), verbose=False)
    return {"seconds": spent() - start}


def one_solve(package: str) -> dict[str, Any]:
    """Milliseconds for one right-hand side with a Cholesky factor of 1 − Δ, in plain DOLFINx."""
    world, found = MPI.COMM_WORLD, {}
    for name, domain in {
        "100 × 100": mesh.create_unit_square(world, 100, 100),
        "256 × 256": mesh.create_unit_square(world, 256, 256),
        "24 × 24 × 24": mesh.create_unit_cube(world, 24, 24, 24),
    }.items():
        V = fem.functionspace(domain, ("Lagrange", 1))
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = (w * v + ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx
        A = fem_petsc.assemble_matrix(fem.form(a))
        A.assemble()
        x, b = A.createVecs()
        b.setRandom()
        options = MUMPS | {"pc_factor_mat_solver_type": package}
        if domain.topology.dim == 3:
            del options["mat_mumps_icntl_7"]
        solve = partial(make_solver(A, options).solve, b, x)
        found[name] = 1e3 * statistics.median(timeit.repeat(solve, number=1, repeat=51))
    return found


if __name__ == "__main__":
    probes = (tank, messages, growth, without_hypre, with_zeros, first_run, one_solve)
    found = {probe.__name__: probe for probe in probes}[sys.argv[1]](sys.argv[2])
    if found and MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
