"""Find Young's modulus E and Poisson's ratio ν of a steel bar from measured displacements.

    minimise    ½ Σ |(y(x_i) - d_i) / σ|²
    subject to  div σ(y; E, ν) = 0,   clamped at one end and pulled at the other

The displacements are synthetic, from E = 2e11 Pa and ν = 0.3. Nothing is scaled or regularised.
"""

import common
import mesh_files
import numpy as np
import ufl
from dolfinx import fem
from ufl import Identity, dx, grad, inner, sym, tr

import dolfinx_regls as regls

GAUGES = np.array([[x, y, 0.04] for x in np.linspace(0.02, 0.2, 10) for y in (0.0, 0.05)])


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
    noise = (arguments.noise or 0.0) * np.random.default_rng(0).standard_normal(GAUGES.shape)
    gauges.values = problem.predict(gauges) + noise

    E.value, nu.value = 2e10, 0.2
    result = common.solve(problem, arguments)
    common.say(f"E = {float(E):.9e} Pa, nu = {float(nu):.9f}")

    regls.write_series(arguments.output / "displacement.pvd", problem, y)
    axes = common.new_figure(1, 3)
    axes[0].get_figure().set_size_inches(7, 7)
    regls.plot_field(1e-6 * stress[0, 0], axes=axes[0], plane=("z", 0.02))
    axes[0].set_title("stress along the bar (MPa), at half height")
    one_edge = regls.PointResidual(y, GAUGES[::2], gauges.values[::2], sigma=arguments.noise)
    regls.plot_fit(problem, one_edge, axes=axes[1]).set_title("displacements of one edge (m)")
    result.plot(axes=axes[2])
    common.save_figure(axes, arguments.output / "elasticity_calibration.png")


if __name__ == "__main__":
    main()
