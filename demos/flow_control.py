"""Calm the wake of a cylinder by blowing and suction on its surface.

    minimise    ½ ∫_wake |y - z|² + α/2 ∫_cylinder |u|²,   |u_i| ≤ 0.3 in each dof
    subject to  -ν Δy + (y·∇)y + ∇p = 0,   div y = 0,   y = u on the cylinder

z is the parabolic inflow, and the Reynolds number of the cylinder is 20 at the mean speed.
"""

import warnings

import basix.ufl
import common
import mesh_files
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, grad, inner

import dolfinx_regls as regls

INLET, WALLS, CYLINDER, WAKE = 1, 3, 4, 2
LIMIT = 0.3


def main() -> None:
    arguments = common.parse(common.make_parser(__doc__, "flow_control"))

    channel, cell_tags, facet_tags = mesh_files.load("channel")
    dx = ufl.Measure("dx", subdomain_data=cell_tags)
    ds = ufl.Measure("ds", subdomain_data=facet_tags)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(channel, basix.ufl.mixed_element([velocity, pressure]))
    V = W.sub(0).collapse()[0]
    w, u, z = fem.Function(W), fem.Function(V, name="control"), fem.Function(V)
    z.interpolate(lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[0]]))

    (y, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = (0.01 * inner(grad(y), grad(v)) + inner(grad(y) * y, v) - p * div(v) - q * div(y)) * dx
    bcs = [
        fem.dirichletbc(
            value, fem.locate_dofs_topological((W.sub(0), V), 1, facet_tags.find(tag)), W.sub(0)
        )
        for value, tag in ((z, INLET), (z, WALLS), (u, CYLINDER))
    ]
    with warnings.catch_warnings():
        # Between its dofs a quadratic control may pass the bounds a little, which is fine here.
        warnings.simplefilter("ignore", regls.ReglsWarning)
        control = regls.Control(u, lower=-LIMIT, upper=LIMIT)
    problem = regls.Problem(
        regls.State(F, w, bcs),
        control,
        [regls.Residual(y - z, dx(WAKE)), regls.Residual(u, ds(CYLINDER), weight=0.05)],
    )

    axes = common.new_figure(1, 3)
    axes[0].get_figure().set_size_inches(7, 8.5)
    problem.objective()
    regls.plot_field(y[0], axes=axes[0]).set_title("velocity along the channel, without control")
    result = common.solve(problem, arguments)
    regls.plot_field(y[0], axes=axes[1]).set_title("with the optimal control")
    for panel in axes[:2]:
        panel.collections[0].set_clim(-0.1, 1.3)
    result.plot(axes=axes[2])
    largest = common.comm.allreduce(np.abs(u.x.array).max(initial=0), max)
    common.say(f"Largest control dof: {largest:.6f}")

    flow = w.sub(0)
    flow.name = "velocity"
    for function in (flow, u):
        regls.write_series(arguments.output / f"{function.name}.pvd", problem, function)
    common.save_figure(axes, arguments.output / "flow_control.png")


if __name__ == "__main__":
    main()
