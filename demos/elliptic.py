"""Heat a square so that its temperature comes close to a target z.

    minimise    ½∫(y - z)² + λ/2 ∫u²,   λ = 1e-3
    subject to  -Δy = u in the unit square,   y = 0 on its boundary

This is the elliptic problem of Onwunta and Royer, solved with algebraic multigrid.
"""

from mpi4py import MPI

import common
from dolfinx import fem, mesh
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


def main() -> None:
    parser = common.make_parser(__doc__, "elliptic")
    parser.add_argument("--n", type=common.positive, default=42, help="cells along each side")
    parser.add_argument("--target", type=float, default=1.0, help="the constant z")
    arguments = common.parse(parser)

    problem = make_problem(arguments.n, arguments.target)
    result = common.solve(problem, arguments)

    y, u = problem.states[0].y, problem.controls[0].u
    common.write_fields(arguments.output, y, u)
    axes = common.new_figure(3)
    common.draw_field(axes[0], y, "state y")
    common.draw_field(axes[1], u, "control u")
    result.plot(axes=axes[2])
    common.save_figure(axes, arguments.output / "elliptic.png")


if __name__ == "__main__":
    main()
