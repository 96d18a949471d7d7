"""Find Young's modulus E and Poisson's ratio ν of a steel bar from measured displacements.

    minimise    ½ Σ |(y(x_i) - d_i) / σ|²
    subject to  div σ(y; E, ν) = 0,   clamped at one end and pulled at the other

The displacements are synthetic, from E = 2e11 Pa and ν = 0.3. Nothing is scaled or regularised.
"""

import common
import mesh_files
import numpy as np
import ufl
from dolfinx import fem, geometry
from ufl import Identity, dx, grad, inner, sym, tr

import dolfinx_regls as regls

GAUGES = np.array([[x, y, 0.04] for x in np.linspace(0.02, 0.2, 10) for y in (0.0, 0.05)])


def read_gauges(y: fem.Function) -> np.ndarray:
    """The displacement at each gauge, on every rank."""
    bar = y.function_space.mesh
    candidates = geometry.compute_collisions_points(geometry.bb_tree(bar, 3, padding=1e-9), GAUGES)
    hits = geometry.compute_colliding_cells(bar, candidates, GAUGES)
    here = np.diff(hits.offsets) > 0
    values = np.zeros_like(GAUGES)
    values[here] = y.eval(GAUGES[here], hits.array[hits.offsets[:-1][here]]).reshape(-1, 3)
    return bar.comm.allreduce(values) / bar.comm.allreduce(1.0 * here)[:, None]


def main() -> None:
    parser = common.make_parser(__doc__, "elasticity_calibration")
    parser.add_argument("--noise", type=common.above_zero, help="σ in metres; exact if not given")
    arguments = common.parse(parser)

    bar, _, facet_tags = mesh_files.load("bracket")
    V = fem.functionspace(bar, ("Lagrange", 1, (3,)))
    y, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    E, nu = fem.Constant(bar, 2e11), fem.Constant(bar, 0.3)
    strain = sym(grad(y))
    stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * tr(strain) * Identity(3))
    F = inner(stress, grad(v)) * dx - 5e7 * v[0] * ufl.ds(2, subdomain_data=facet_tags)
    clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, facet_tags.find(1)), V)

    gauges = regls.PointResidual(y, GAUGES, np.zeros_like(GAUGES), sigma=arguments.noise or 1e-6)
    problem = regls.Problem(
        regls.State(F, y, [clamp]), [E, regls.Control(nu, lower=0.0, upper=0.49)], gauges
    )
    problem.objective()
    noise = (arguments.noise or 0.0) * np.random.default_rng(0).standard_normal(GAUGES.shape)
    gauges.values = read_gauges(y) + noise

    E.value, nu.value = 2e10, 0.2
    result = common.solve(problem, arguments)
    common.say(f"E = {float(E):.9e} Pa, nu = {float(nu):.9f}")

    common.write_fields(arguments.output, y)
    fitted, axes = read_gauges(y), common.new_figure(3)
    for panel, component, name in ((axes[0], 0, "along"), (axes[1], 1, "across")):
        x, measured = GAUGES[::2, 0], gauges.values[::2, component]
        panel.plot(x, 1e6 * measured, "o", label="measured")
        panel.plot(x, 1e6 * fitted[::2, component], label="fitted")
        panel.set(title=f"displacement {name} the bar", xlabel="x (m)", ylabel="µm")
        panel.legend()
    result.plot(axes=axes[2])
    common.save_figure(axes, arguments.output / "elasticity_calibration.png")


if __name__ == "__main__":
    main()
