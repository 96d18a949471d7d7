"""Hold a step in place against Burgers' equation.

    minimise    ½∫∫(y - z)² + ω/2 ∫∫u²,   ω = 0.05
    subject to  y_t + y y_x - ν y_xx = u,   y(0) = z,   y = u = 0 at both ends

This is the second problem of Onwunta and Royer, with their discretisation: P1 elements,
n interior nodes at a distance of 1/n, and n backward Euler steps to T = 1.
"""

from mpi4py import MPI

import common
import numpy as np
from dolfinx import fem, mesh
from matplotlib.axes import Axes
from ufl import TestFunction, dx

import dolfinx_regls as regls


def make_problem(nu: float, n: int = 50) -> regls.Problem:
    length = (n + 1) / n
    line = mesh.create_interval(MPI.COMM_WORLD, n + 1, [0.0, length])
    V = fem.functionspace(line, ("Lagrange", 1))
    y, u = fem.Function(V, name="state"), fem.Function(V, name="control")
    y_prev, z, v = fem.Function(V), fem.Function(V), TestFunction(V)
    z.interpolate(lambda x: 1.0 * ((x[0] > 0.5 / n) & (x[0] < (n // 2 + 0.5) / n)))

    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], length))
    bc = fem.dirichletbc(0.0, ends, V)
    dt, viscosity = fem.Constant(line, 0.0), fem.Constant(line, nu)
    F = ((y - y_prev) / dt * v + viscosity * y.dx(0) * v.dx(0) - u * v) * dx
    F += y * y.dx(0) * v * dx(degree=1)  # the midpoint rule gives the paper's convection matrix

    return regls.Problem(
        regls.TransientState(F, y, y_prev, [bc], initial=z, times=np.linspace(0, 1, n + 1), dt=dt),
        regls.Control(u, bcs=[bc], per_step=True),
        [regls.Residual(y - z), regls.Residual(u, weight=0.05)],
    )


def draw_steps(axes: Axes, y: fem.Function, times: np.ndarray, series: np.ndarray) -> None:
    """Colour a series of y over x and t."""
    V = y.function_space
    owned = V.dofmap.index_map.size_local
    columns = np.vstack([V.tabulate_dof_coordinates()[:owned, 0], series[:, :owned]])
    table = np.hstack(V.mesh.comm.allgather(columns))
    table = table[:, np.argsort(table[0])]
    axes.figure.colorbar(axes.pcolormesh(table[0], times, table[1:], shading="gouraud"))


def main() -> None:
    parser = common.make_parser(__doc__, "burgers")
    parser.add_argument("--nu", type=common.above_zero, default=0.1, help="the viscosity")
    parser.add_argument("--n", type=common.positive, default=50, help="nodes, and time steps")
    arguments = common.parse(parser)

    problem = make_problem(arguments.nu, arguments.n)
    y, u = problem.states[0].y, problem.controls[0].u
    uncontrolled = problem.get_series(y)
    result = common.solve(problem, arguments)

    for function in (y, u):
        regls.write_series(arguments.output / f"{function.name}.pvd", problem, function)
    axes = common.new_figure(2, 2)
    draw_steps(axes[0], y, problem.times, uncontrolled)
    draw_steps(axes[1], y, problem.times, problem.get_series(y))
    draw_steps(axes[2], u, problem.times[1:], problem.get_series(u))
    titles = ("state without control", "optimal state y", "control u")
    for panel, title in zip(axes[:3], titles, strict=True):
        panel.set(title=title, xlabel="x", ylabel="t")
    result.plot(axes=axes[3])
    common.save_figure(axes, arguments.output / "burgers.png")


if __name__ == "__main__":
    main()
