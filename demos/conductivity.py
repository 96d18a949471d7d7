"""Find the log-conductivity u of a disk from voltages measured for four currents.

    minimise    ½ Σ_k Σ_i ((y_k(x_i) - d_ki) / σ_i)² + α/2 ∫(|∇u|² + u²)
    subject to  -div(exp(u) ∇y_k) = 0,   exp(u) ∂y_k/∂n + y_k = current k on the boundary

The sensor table is synthetic; conductivity_data.py makes it.
"""

from pathlib import Path

import common
import mesh_files
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, exp, grad, inner

import dolfinx_regls as regls

TABLE = Path(__file__).resolve().parent / "data" / "conductivity.csv"
CURRENTS = 4


def inclusion(x: np.ndarray) -> np.ndarray:
    return 1.0 * (np.hypot(x[0] - 0.3, x[1] - 0.2) < 0.35)


def make_states(u: fem.Function, facet_tags: object, degree: int = 1) -> list[regls.State]:
    """Current k enters through arc k and leaves through the opposite one."""
    V = fem.functionspace(u.function_space.mesh, ("Lagrange", degree))
    v, ds = ufl.TestFunction(V), ufl.Measure("ds", subdomain_data=facet_tags)
    states = []
    for k in range(1, CURRENTS + 1):
        y = fem.Function(V, name=f"voltage_{k}")
        F = exp(u) * inner(grad(y), grad(v)) * dx(degree=2 * degree) + y * v * ds
        states.append(regls.State(F - v * ds(k) + v * ds(k + CURRENTS), y))
    return states


def make_sensors(data: regls.Measurements, states: list[regls.State]) -> regls.PointResidual:
    voltages = ufl.as_vector([state.y for state in states])
    return regls.PointResidual(voltages, data.points, data.values, sigma=data.sigma)


def main() -> None:
    parser = common.make_parser(__doc__, "conductivity")
    parser.add_argument("--table", type=Path, default=TABLE, help="the sensor table")
    arguments = common.parse(parser)

    disk, _, facet_tags = mesh_files.load("disk")
    Q = fem.functionspace(disk, ("Lagrange", 1))
    u, truth = fem.Function(Q, name="log_conductivity"), fem.Function(Q)
    truth.interpolate(inclusion)
    states = make_states(u, facet_tags)
    data = regls.read_measurements(arguments.table)
    sensors = make_sensors(data, states)
    smoothness = regls.Residual(ufl.as_vector([u, *grad(u)]), weight=20.0)

    problem = regls.Problem(states, u, [sensors, smoothness])
    result = common.solve(problem, arguments)
    common.say(f"Relative L² error: {common.relative_error(u, truth):.4f}")

    for function in (u, *(state.y for state in states)):
        regls.write_series(arguments.output / f"{function.name}.pvd", problem, function)
    axes = common.new_figure(3)
    regls.plot_field(truth, axes=axes[0]).set_title("true u and the sensors")
    regls.plot_field(u, axes=axes[1]).set_title("reconstruction")
    for panel in axes[:2]:
        panel.collections[0].set_clim(0, 1.2)
    axes[0].plot(*data.points.T, "w.", markersize=2)
    result.plot(axes=axes[2])
    common.save_figure(axes, arguments.output / "conductivity.png")


if __name__ == "__main__":
    main()
