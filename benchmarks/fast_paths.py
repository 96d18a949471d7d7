"""What each fast path gains: linear solves and CPU time with all of them, and without that one.

    python benchmarks/fast_paths.py
    python benchmarks/fast_paths.py reciprocity cell_tensor

Each runs to its default stop, on a problem where it pays: a letter of run.py, or a small problem of
the tests. The time is the first rank's least in --runs runs, with compiled forms in the cache.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from unittest import mock

HERE = Path(__file__).parent
sys.path[:0] = [
    str(HERE.parent / part) for part in ("", "tests", "tests/fast_paths", "tests/optimizer")
]

from mpi4py import MPI  # noqa: E402

import numpy as np  # noqa: E402
import test_switches as small  # noqa: E402
import ufl  # noqa: E402
from dolfinx import fem, jit, mesh  # noqa: E402
from problems import closed_tank, noisy_inversion, poisson, semilinear  # noqa: E402
from surveys import tally  # noqa: E402
from test_field_steps import heat_sink  # noqa: E402

import dolfinx_regls as regls  # noqa: E402
from dolfinx_regls._switches import NAMES, without  # noqa: E402

Work = Callable[[], int]
"""Does the work that is timed, and returns its linear solves."""


def fit(problem: regls.Problem) -> Work:
    return lambda: regls.solve(problem, verbose=False).counts.linear_solves


def semilinear_cube() -> regls.Problem:
    p = poisson(target=3.0, domain=mesh.create_unit_cube(MPI.COMM_WORLD, 24, 24, 24))
    F = p.F + p.y**3 * p.v * ufl.dx(degree=2)
    return regls.Problem(regls.State(F, p.y, [p.bc], linear_solver="amg"), p.u, p.residuals)


def error_bars() -> Work:
    p = noisy_inversion(16, nonlinear=True, sigma=3e-3)
    problem = regls.Problem(p.state, p.u, [p.sensors, regls.MaternPrior(p.u, std=1.0, length=0.5)])
    regls.solve(problem, verbose=False)

    def work() -> int:
        before = tally(problem).linear_solves
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "With σ scaled")
            regls.laplace(problem, rank=200, noise="fit")
        return tally(problem).linear_solves - before

    return work


def nonlinear_heat() -> regls.Problem:
    """Two Constants of a conductivity that grows with the temperature, from 20 steps."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 32, 32), ("P", 1))
    y, y_prev, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, k = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, [1.0, 1.0])
    flux = k[0] * ufl.exp(k[1] * y) * ufl.grad(y)
    F = (20 * (y - y_prev) - 4 * x[0]) * v + ufl.inner(flux, ufl.grad(v))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    steps = {"initial": 0, "times": np.linspace(0, 1, 21), "linear_solver": "amg"}
    state = regls.TransientState(F * ufl.dx(degree=4), y, y_prev, bcs, **steps)
    return regls.Problem(state, k, regls.Residual(y - ufl.sin(x[0])))


def first_fit() -> Work:
    def work() -> int:
        with tempfile.TemporaryDirectory() as folder:
            options = jit.get_options() | {"cache_dir": Path(folder)}
            with mock.patch.object(jit, "get_options", lambda _=None: options):
                return fit(semilinear().problem)()

    return work


def read_table() -> Work:
    folder = tempfile.TemporaryDirectory()
    rows = np.random.default_rng(0).random((100_000, 3))
    np.savetxt(Path(folder.name, "a.csv"), rows, "%.6f", ",", header="x,y,value", comments="")

    def work() -> int:
        regls.read_measurements(Path(folder.name, "a.csv"))
        return 0

    return work


SMALL: dict[str, Callable[[], Work]] = {
    "nine sources, six of them independent": lambda: fit(small.many_sources()),
    "a conductivity with a weak prior": lambda: fit(small.inversion()),
    "a conductivity with a strong prior": lambda: fit(small.inversion(weight=1e3)),
    "two Constants beside a field": lambda: fit(small.cooled_strip()),
    "a semilinear control problem": lambda: fit(semilinear().problem),
    "a semilinear control problem in 3D": lambda: fit(semilinear_cube()),
    "nonlinear heat conduction by multigrid": lambda: fit(nonlinear_heat()),
    "a heat sink within bounds": lambda: fit(heat_sink()),
    "a bound on a state": lambda: fit(small.bounded_state(96)),
    "a penalty on the Laplacian": lambda: fit(small.curvature_penalty(16)),
    "Stokes flow in a closed tank": lambda: fit(closed_tank(8)),
    "decay in each cell": lambda: fit(small.heat(("DG", 0), diffusion=False, cells=48)),
    "error bars with a fitted noise": error_bars,
    "a small fit with an empty form cache": first_fit,
    "a table of 100,000 rows": read_table,
}
WHERE = {
    "shared_matrices": "G",
    "combined_loads": "nine sources, six of them independent",
    "reciprocity": "G",
    "shared_receivers": "H --n 12 --receivers 64 --groups 2 on two ranks",
    "dense_jacobian": "K",
    "cell_tensor": "J",
    "affine_residuals": "J",
    "chord_steps": "I",
    "predicted_steps": "nonlinear heat conduction by multigrid",
    "assembled_squares": "A",
    "chebyshev_metric": "F",
    "state_penalties": "a penalty on the Laplacian",
    "constraint_preconditioner": "a bound on a state",
    "eliminated_constants": "two Constants beside a field",
    "krylov_recycling": "a conductivity with a strong prior",
    "reorthogonalisation": "a conductivity with a weak prior",
    "rough_products": "F",
    "anderson_steps": "a semilinear control problem",
    "geodesic_steps": "a conductivity with a weak prior",
    "quasi_newton_steps": "a heat sink within bounds",
    "symmetric_solvers": "C",
    "cholmod_factors": "F --n 16",
    "kept_hierarchies": "a semilinear control problem in 3D",
    "deflated_pins": "Stokes flow in a closed tank",
    "diagonal_solves": "decay in each cell",
    "block_solves": "H --linear-solver direct",
    "redundant_factors": "E on two ranks",
    "fused_checks": "E",
    "dropped_zeros": "A",
    "form_families": "K",
    "joint_compiling": "a small fit with an empty form cache",
    "rescaled_eigenpairs": "error bars with a fitted noise",
    "quick_tables": "a table of 100,000 rows",
}


def cpu_seconds() -> float:
    """Those of this process and of the compilers that it has started."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def one_run(problem: str, *off: str) -> tuple[float, int]:
    """The CPU seconds and the linear solves."""
    if problem in SMALL:
        with without(*off):
            work = SMALL[problem]()
            start, solves = cpu_seconds(), work()
        return cpu_seconds() - start, solves
    problem, parallel, _ = problem.partition(" on two ranks")
    command = ["mpirun", "-n", "2"] * bool(parallel) + [sys.executable, str(HERE / "run.py")]
    command += ["regls", *problem.split(), "--until=default"]
    output = subprocess.check_output(command + (["--without", *off] if off else []), text=True)
    end = json.loads(output.splitlines()[-1])["end"]
    return end["cpu_seconds"], end["linear_solves"]


@cache
def best_run(runs: int, problem: str, *off: str) -> tuple[float, int]:
    warm_up = problem in SMALL  # run.py compiles before its clock starts
    return min(one_run(problem, *off) for _ in range(runs + warm_up))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(NAMES)}")
    parser.add_argument("--runs", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no fast path named {', '.join(sorted(unknown))}")
    print("| Fast path | Problem | Solves | Without it | CPU seconds | Without it |")
    print("| --- | --- | ---: | ---: | ---: | ---: |")
    for name in arguments.names or NAMES:
        problem = WHERE[name]
        (seconds, solves), plain = (best_run(arguments.runs, problem, *off) for off in ((), [name]))
        figures = f"{solves:,} | {plain[1]:,} | {seconds:.2g} | {plain[0]:.2g}"
        print(f"| `{name}` | {problem} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
