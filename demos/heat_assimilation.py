"""Recover the initial temperature of a plate from three later snapshots.

    minimise    ½ Σ_k ∫(y(t_k) - d_k)² + α/2 ∫|∇u|²
    subject to  y_t = κ Δy,   y = 0 on the boundary,   y(0) = u

The snapshots d_k are synthetic: the same Crank-Nicolson scheme from a known start, plus noise.
"""

from mpi4py import MPI

import common
import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import dolfinx_regls as regls

SNAPSHOT_STEPS = (10, 20, 30)
NOISE = 0.005


def hot_spots(x: np.ndarray) -> np.ndarray:
    first = np.exp(-60 * ((x[0] - 0.35) ** 2 + (x[1] - 0.6) ** 2))
    return first + 0.7 * np.exp(-90 * ((x[0] - 0.68) ** 2 + (x[1] - 0.35) ** 2))


def nodal_noise(space: fem.FunctionSpace, seed: int) -> np.ndarray:
    """Standard normal values that depend on each dof's position, and so not on the partition."""
    positions = np.round(np.abs(space.tabulate_dof_coordinates()) * 1e6).astype(int)
    return np.array([np.random.default_rng([seed, *p]).standard_normal() for p in positions])


def main() -> None:
    parser = common.make_parser(__doc__, "heat_assimilation")
    parser.add_argument("--n", type=common.positive, default=40, help="cells along each side")
    arguments = common.parse(parser)

    plate = mesh.create_unit_square(MPI.COMM_WORLD, arguments.n, arguments.n)
    V = fem.functionspace(plate, ("Lagrange", 1))
    y, u = fem.Function(V, name="state"), fem.Function(V, name="initial")
    y_prev, truth, v = fem.Function(V), fem.Function(V), TestFunction(V)
    plate.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(plate.topology))
    bc = fem.dirichletbc(0.0, boundary, V)
    dt, times = fem.Constant(plate, 0.0), np.linspace(0, 0.6, 31)
    F = (y - y_prev) / dt * v * dx + 0.02 * inner(grad((y + y_prev) / 2), grad(v)) * dx

    snapshots = {step: fem.Function(V) for step in SNAPSHOT_STEPS}
    problem = regls.Problem(
        regls.TransientState(F, y, y_prev, [bc], initial=u, times=times, dt=dt),
        regls.Control(u, bcs=[bc]),
        [
            *(regls.Residual(y - data, at=times[step]) for step, data in snapshots.items()),
            regls.Residual(grad(u), weight=2e-6),
        ],
    )

    truth.interpolate(hot_spots)
    u.interpolate(truth)
    trajectory = problem.get_series(y)
    for step, data in snapshots.items():
        data.x.array[:] = trajectory[step] + NOISE * nodal_noise(V, seed=step)
    u.x.array[:] = 0.0

    result = common.solve(problem, arguments)
    common.say(f"Relative error of the initial temperature: {common.relative_error(u, truth):.4f}")

    regls.write_series(arguments.output / "initial.pvd", problem, u)
    regls.write_series(arguments.output / "state.pvd", problem, y)
    axes = common.new_figure(2, 2)
    regls.plot_field(truth, axes=axes[0]).set_title("true initial temperature")
    regls.plot_field(snapshots[10], axes=axes[1]).set_title("first snapshot, t = 0.2")
    regls.plot_field(u, axes=axes[2]).set_title("recovered")
    for panel in (axes[0], axes[2]):
        panel.collections[0].set_clim(0, 1)
    result.plot(axes=axes[3])
    common.save_figure(axes, arguments.output / "heat_assimilation.png")


if __name__ == "__main__":
    main()
