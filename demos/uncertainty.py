"""Which weight, how certain, and what about edges: the problem of conductivity.py again.

The discrepancy principle picks the weights of an H¹ prior and of total variation. The Laplace
approximation gives the standard deviation under the first. The data are synthetic.
"""

import common
import conductivity
import mesh_files
import ufl
from dolfinx import fem

import dolfinx_regls as regls


def main() -> None:
    parser = common.make_parser(__doc__, "uncertainty", solver_flags=False)
    arguments = common.parse(parser)

    disk, _, facet_tags = mesh_files.load("disk")
    Q = fem.functionspace(disk, ("Lagrange", 1))
    u, truth = fem.Function(Q, name="total_variation"), fem.Function(Q)
    truth.interpolate(conductivity.inclusion)
    states = conductivity.make_states(u, facet_tags)
    sensors = conductivity.make_sensors(regls.read_measurements(conductivity.TABLE), states)
    axes = common.new_figure(3, 2)

    smooth = regls.Residual(ufl.as_vector([u, *ufl.grad(u)]))
    with regls.Problem(states, u, [sensors, smooth]) as problem:
        choice = regls.choose_weight(problem, smooth)
        posterior = regls.laplace(problem, rank=250)
        std = posterior.std(u)
    common.say(f"H1: weight {smooth.weight:.3g}, L1 error {common.relative_error(u, truth, 1):.4f}")
    regls.plot_field(truth, axes=axes[0]).set_title("true log-conductivity")
    regls.plot_field(u, axes=axes[1]).set_title(f"H¹ prior, weight {smooth.weight:.3g}")
    choice.plot(axes=axes[3])
    regls.plot_field(std, axes=axes[4]).set_title("standard deviation under H¹")
    axes[4].collections[0].set_cmap("magma")
    posterior.plot(axes=axes[5])

    edges = regls.Residual(ufl.grad(u), loss=regls.SmoothL1(0.05))
    u.x.array[:] = 0.0
    with regls.Problem(states, u, [sensors, edges]) as problem:
        regls.choose_weight(problem, edges).result.save(arguments.output / "result.json")
        for function in (u, std):
            regls.write_series(arguments.output / f"{function.name}.pvd", problem, function)
    common.say(f"TV: weight {edges.weight:.3g}, L1 error {common.relative_error(u, truth, 1):.4f}")
    regls.plot_field(u, axes=axes[2]).set_title(f"total variation, weight {edges.weight:.3g}")
    for panel in axes[:3]:
        panel.collections[0].set_clim(0, 1.2)
    common.save_figure(axes, arguments.output / "uncertainty.png")


if __name__ == "__main__":
    main()
