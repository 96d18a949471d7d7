"""Heat a square so that its temperature comes close to a target z.

    minimise    ½∫(y - z)² + λ/2 ∫u²,   λ = 1e-3
    subject to  -Δy = u in the unit square,   y = 0 on its boundary

This is the elliptic problem of Onwunta and Royer, solved with algebraic multigrid.
Options with one dash go to PETSc, as in -regls_state_ksp_view or -log_view.
"""

import argparse
import re
import sys
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc
from ufl import TestFunction, dx, grad, inner

import dolfinx_regls as regls


def make_problem(n: int, target: float) -> regls.Problem:
    square = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(square, ("Lagrange", 1))
    y, u, v = fem.Function(V, name="state"), fem.Function(V, name="control"), TestFunction(V)
    z = fem.Constant(square, target)
    u.x.array[:] = 1.0

    square.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))
    bc = fem.dirichletbc(0.0, boundary, V)
    F = inner(grad(y), grad(v)) * dx - u * v * dx

    return regls.Problem(
        regls.State(F, y, bcs=[bc], linear_solver="amg"),
        u,
        [regls.Residual(y - z), regls.Residual(u, weight=1e-3)],
    )


def main(flags: argparse.Namespace) -> None:
    problem = make_problem(flags.n, flags.target)
    result = regls.solve(problem, preset=flags.preset, theta=flags.theta, step=flags.step)

    y, u = problem.states[0].y, problem.controls[0].u
    result.save(flags.output / "result.json")
    regls.write_series(flags.output / "state.pvd", problem, y)
    regls.write_series(flags.output / "control.pvd", problem, u)
    axes = Figure(figsize=(13.2, 3.6), layout="constrained").subplots(1, 3)
    regls.plot_field(y, axes=axes[0]).set_title("state y")
    regls.plot_field(u, axes=axes[1]).set_title("control u")
    result.plot(flags.output / "elliptic.png", axes=axes[2])
    if MPI.COMM_WORLD.rank == 0:
        print(f"Wrote {flags.output / 'elliptic.png'} and the files beside it.")


def read_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--n", type=int, default=42, help="cells along each side")
    parser.add_argument("--target", type=float, default=1.0, help="the constant z")
    parser.add_argument("--preset", choices=["paper"], help="the paper's settings")
    parser.add_argument("--theta", type=float, help="inexactness of the steps, from 0 to below 1")
    parser.add_argument("--step", choices=["cg", "lsqr"], default="cg", help="the step solver")
    parser.add_argument("--output", type=Path, default="output/elliptic", metavar="DIR")
    flags, words = parser.parse_known_args()
    if flags.n < 1:
        parser.error(f"argument --n: must be a whole number, 1 or more, not {flags.n}")
    while words:
        name = words.pop(0)
        value = words.pop(0) if words and not re.match("--?[A-Za-z]", words[0]) else None
        if not re.match("-[A-Za-z]", name):
            parser.error(f"unrecognized arguments: {name}")
        if re.match("-(ksp|pc|snes|mat|mg)_", name):
            parser.error(f"name the solver: -regls_state_{name[1:]} or -regls_step_{name[1:]}")
        if not name.startswith("-regls_"):  # the library reads those itself
            PETSc.Options().setValue(name, value)
    if PETSc.Options().hasName("log_view"):
        PETSc.Log.begin()
    try:
        flags.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the output folder: {error}")
    return flags


if __name__ == "__main__":
    try:
        main(read_flags())
    except regls.ReglsError as error:  # all ranks raise it, and one reports it
        sys.exit(f"error: {error}" if MPI.COMM_WORLD.rank == 0 else 1)
