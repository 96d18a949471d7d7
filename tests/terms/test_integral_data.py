"""Data that are integrals."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from problems import UNEVEN, decay, poisson, semilinear
from support import (
    check_derivatives,
    comm,
    dofs_where,
    field,
    integral,
    left,
    real_function,
    right,
    solve,
    submesh,
    tagged,
    wavy,
)
from ufl import ds, dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import InputError, IntegralResidual, Problem, State


@pytest.mark.three_ranks
def test_forms_of_every_measure_are_what_dolfinx_assembles():
    p = semilinear(3)
    c, n = fem.Constant(p.mesh, [0.7, -0.4]), ufl.FacetNormal(p.mesh)
    sides = ds(subdomain_data=tagged(p.mesh, 1, left, right))
    half = dx(subdomain_data=tagged(p.mesh, 2, lambda x: x[0] < 0.7))
    forms = [
        2.5 * p.y * p.u * sides(1),
        0.5 * p.y * p.u * sides(2),
        ufl.exp(p.y) * half(1) + inner(c, n) * p.y**2 * sides((1, 2)),
        ufl.jump(grad(p.y), n) * ufl.dS,
        c[0] * c[1] * dx(p.mesh),
        1 * dx(p.mesh),
    ]
    residual = IntegralResidual(forms, np.arange(6), sigma=np.arange(1, 7))
    p.u.interpolate(wavy(p.V))
    problem = Problem(p.state, [p.u, c], residual)
    predicted = problem.predict(residual)
    np.testing.assert_allclose(predicted, [integral(form) for form in forms], rtol=1e-12)
    assert problem.objective() == pytest.approx(
        np.sum(((predicted + 1) / np.arange(1, 7) - 1) ** 2) / 2
    )
    check_derivatives(problem)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_the_consistent_reaction_balances_the_load_on_any_mesh(degree, unit):
    square = mesh.create_unit_square(comm, 3, 2)
    V = fem.functionspace(square, ("Lagrange", degree))
    y, v, w = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    load, k = fem.Constant(square, unit), fem.Constant(square, unit)
    F = (
        k * (1 + y**2) * inner(grad(y), grad(v)) * dx
        - load * ufl.SpatialCoordinate(square)[1] * v * dx
    )
    w.x.array[dofs_where(V, left)] = 1.0
    state = State(F, y, [fem.dirichletbc(0.5, dofs_where(V, left), V)])
    result = solve(Problem(state, load, IntegralResidual(ufl.action(F, w), -1.5 * unit)))
    assert result.converged
    assert float(load) == pytest.approx(3 * unit, rel=1e-9)


def test_means_in_time_give_a_source_for_each_step():
    p, source = decay(UNEVEN), np.array([1.0, -2.0, 0.5, 3.0])
    rate, means = fem.Constant(p.domain, 0.0), [2.0]
    for step, value in zip(np.diff(UNEVEN), source, strict=True):
        means.append((means[-1] + step * value) / (1 + step))
    settings = {"initial": p.initial, "times": UNEVEN, "dt": p.dt}
    state = regls.TransientState(ufl.replace(p.F, {p.u: rate}), p.y, p.y_prev, **settings)
    residual = IntegralResidual(p.y * dx, means, times=UNEVEN)
    problem = Problem(state, regls.Control(rate, per_step=True), residual)
    solve(problem)
    np.testing.assert_allclose(problem.get_series(rate), source, rtol=1e-6)
    np.testing.assert_allclose(problem.predict(residual), means, rtol=1e-8)


@pytest.mark.quick
def test_a_form_need_not_be_finite_where_its_value_is_missing():
    p = decay(UNEVEN)
    forms = [ufl.sqrt(p.y * (p.t - 0.2)) * dx, p.y * dx]
    residual = IntegralResidual(forms, [[np.nan, 1.0], [1.0, 1.0]], times=[0.1, 0.4])
    check_derivatives(Problem(p.state, p.u, residual))


def test_forms_of_a_submesh_and_of_two_meshes():
    p, other = poisson(4), poisson(3)
    part, maps = submesh(p.mesh, 2, lambda x: x[0] < 0.51)
    q = wavy(fem.functionspace(part, ("Lagrange", 1)))
    tags = dx(p.mesh, subdomain_data=tagged(p.mesh, 2, lambda x: x[0] < 0.51))
    forms = [q**2 * dx(part), q * p.y * tags(1), other.y**2 * dx]
    residual = IntegralResidual(forms, [1.0, 2.0], combine=[[1, 30, 0], [0, 50, -900]])
    problem = Problem([p.state, other.state], [p.u, q, other.u], residual, entity_maps=maps)
    check_derivatives(problem)
    problem.objective()
    middle = comm.allreduce(fem.assemble_scalar(fem.form(forms[1], entity_maps=maps)))
    assert problem.predict(residual)[0] == pytest.approx(integral(forms[0]) + 30 * middle)


def test_many_tags_that_a_control_s_submesh_covers_in_part():
    p = poisson(8)
    part, maps = submesh(p.mesh, 2, lambda x: x[0] < 0.51)
    q = wavy(fem.functionspace(part, ("Lagrange", 1)))
    strips = [lambda x, row=row: np.abs(8 * x[1] - row - 0.5) < 0.6 for row in range(8)]
    tags = dx(p.mesh, subdomain_data=tagged(p.mesh, 2, *strips))
    residual = IntegralResidual((q**2 * tags(tag) for tag in range(1, 9)), np.arange(8))
    check_derivatives(Problem(p.state, q, residual, entity_maps=maps))


def test_a_real_space_control_in_a_form():
    p = poisson(3)
    (r := real_function(p.mesh, (2,))).x.array[:] = [0.5, 2.0]
    residual = IntegralResidual([r[0] * p.y * dx, r[1] ** 2 * p.u * ds], [1.0, 2.0])
    check_derivatives(Problem(p.state, [p.u, r], residual))


def test_tags_and_leading_numbers_compile_nothing_new():
    p = poisson(4)
    sides = ds(subdomain_data=tagged(p.mesh, 1, left, right))
    residual = IntegralResidual([2.5 * p.u * sides(1), 3.5 * p.u * sides(2)], [0, 0])
    problem = Problem(p.state, p.u, residual)
    np.testing.assert_allclose(problem.predict(residual), [2.5, 3.5])
    (term,) = problem._compiled.reduced().system.terms
    kernels = {form.module.ffi.addressof(form.ufcx_form) for *_, form in term.quantity._forms}
    assert len(kernels) == 1


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_mooney_rivlin_from_displacements_and_a_force_under_load_steps(noise):
    """A cube in uniaxial tension, whose stretches and force are known in closed form."""

    truth, stretches = np.array([0.3e6, 0.1e6, 2e6]), np.linspace(1, 2, 6)

    def energy(first, second, volume, c, log):
        return (
            c[0] * (first - 3)
            + c[1] * (second - 3)
            - (2 * c[0] + 4 * c[1]) * log(volume)
            + c[2] / 2 * log(volume) ** 2
        )

    def stresses(axial, lateral):
        """By complex steps."""

        def W(a, b, c):
            return energy(
                a**2 + b**2 + c**2,
                (a * b) ** 2 + (b * c) ** 2 + (a * c) ** 2,
                a * b * c,
                truth,
                np.log,
            )

        return W(axial + 1e-20j, lateral, lateral).imag / 1e-20, W(
            axial, lateral + 1e-20j, lateral
        ).imag / 1e-20

    laterals = [
        scipy.optimize.brentq(lambda b, a=a: stresses(a, b)[1], 0.3, 1.1, xtol=1e-15)
        for a in stretches[1:]
    ]
    side, random = 0.01, np.random.default_rng(0)
    forces = [side**2 * stresses(a, b)[0] for a, b in zip(stretches[1:], laterals, strict=True)]
    points = side * np.column_stack([random.random((12, 2)), np.ones(12)])
    moves = np.array(
        [points * (np.array([a, b, b]) - 1) for a, b in zip(stretches[1:], laterals, strict=True)]
    )

    cube = mesh.create_box(comm, [np.zeros(3), np.full(3, side)], [2, 2, 2])
    V = fem.functionspace(cube, ("Lagrange", 1, (3,)))
    y, w, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    c, pull = fem.Constant(cube, [1e6, 2e4, 5e5]), fem.Constant(cube, 0.0)
    gradient = ufl.Identity(3) + grad(y)
    C = gradient.T * gradient
    invariants = ufl.tr(C), (ufl.tr(C) ** 2 - ufl.tr(C * C)) / 2, ufl.det(gradient)
    F = ufl.derivative(energy(*invariants, c, ufl.ln) * dx, y, v)
    planes = [dofs_where(V.sub(i), lambda x, i=i: x[i] < 1e-9) for i in range(3)]
    grip = dofs_where(V.sub(0), lambda x: x[0] > side - 1e-9)
    bcs = [fem.dirichletbc(0.0, dofs, V.sub(i)) for i, dofs in enumerate(planes)]
    bcs.append(fem.dirichletbc(pull, grip, V.sub(0)))
    w.x.array[grip] = 1.0
    steps = side * (stretches - 1)
    state = regls.TransientState(F, y, None, bcs, times=steps, time=pull)
    moves += noise * 2e-6 * random.standard_normal(moves.shape)
    forces += noise * 0.05 * random.standard_normal(5)
    residuals = [
        regls.PointResidual(y, points, moves, sigma=2e-6, times=steps[1:]),
        IntegralResidual(ufl.action(F, w), forces, sigma=0.05, times=steps[1:]),
    ]
    problem = Problem(state, regls.Control(c, lower=0.0), residuals)
    if noise:
        check_derivatives(problem)
    assert solve(problem).converged
    if noise:
        deviations = regls.laplace(problem).std(c)
        assert (np.abs(c.value - truth) < 3 * deviations).all()
        assert (deviations < 0.03 * truth).all()
    else:
        np.testing.assert_allclose(c.value, truth, rtol=1e-7)


REFUSED = {
    "dx' or": lambda p: IntegralResidual(p.y, 1.0),
    "is compiled": lambda p: IntegralResidual(fem.form(p.u * p.v * dx), 1.0),
    r"forms\[1\] holds a test.*ufl.action": lambda p: IntegralResidual([p.y * dx, p.F], [1, 2]),
    "forms is empty": lambda p: IntegralResidual([], []),
    r"shape \(2,\), not \(\)": lambda p: IntegralResidual([p.y * dx, p.u * dx], 1.0),
    "depend on no state": lambda p: IntegralResidual(field(p.V, 1.0) * dx, 1.0),
    "no exterior_facet has the tag 7": lambda p: IntegralResidual(
        p.y * ds(7, subdomain_data=tagged(p.mesh, 1, left)), 1.0
    ),
    "needs a TransientState": lambda p: IntegralResidual(p.y * dx, [1, 2], times=[0, 1]),
    r"write IntegralResidual\(form, value\)": lambda p: regls.Residual(p.y * ds),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refused_with_the_cause(cause):
    p = poisson(2)
    with pytest.raises(InputError, match=cause):
        Problem(p.state, p.u, REFUSED[cause](p))


def test_a_transient_integral_needs_its_times():
    p = decay(UNEVEN)
    with pytest.raises(InputError, match="needs times="):
        Problem(p.state, p.u, IntegralResidual(p.y * dx, 1.0))


@pytest.mark.quick
def test_readings_before_the_first_solved_step_are_pointed_out():
    p = decay(UNEVEN)
    reaction = ufl.action(p.F, field(p.V, 1.0))
    Problem(p.state, p.u, IntegralResidual(reaction, [0, 1], times=[0, 0.1]))
    with pytest.warns(regls.ReglsWarning, match="time 0.05, within the first step"):
        Problem(p.state, p.u, IntegralResidual(reaction, [0, 1], times=[0.05, 0.1]))
    F = (p.y - p.t * p.u) * p.v * dx
    forces = IntegralResidual(p.y * dx, [1, 2], times=[0.5, 1])
    Problem(regls.TransientState(F, p.y, None, times=[0, 1], time=p.t), p.u, forces)
    with pytest.warns(regls.ReglsWarning, match="times, 0.5. Nothing is solved there"):
        Problem(regls.TransientState(F, p.y, None, times=[0.5, 1], time=p.t), p.u, forces)
