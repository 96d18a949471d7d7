"""Newton's method where plain steps, norms of whole vectors or PETSc's verdicts fail."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from problems import poisson
from support import (
    boundary_dofs,
    by_position,
    comm,
    dofs_where,
    field,
    integral,
    left,
    solve,
    tagged,
    wavy,
)
from ufl import div, dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Problem, Residual, State
from dolfinx_regls._states.newton import Newton


def rod(shape=()):
    line = mesh.create_unit_interval(comm, 8)
    V = fem.functionspace(line, ("Lagrange", 1, shape))
    return fem.Function(V), ufl.TestFunction(V), fem.Constant(line, 0.1)


def beam(load, length=1.0, stiffness=100.0):
    """A neo-Hookean cantilever of 10 x 1 under a shear load at its tip."""
    domain = mesh.create_rectangle(comm, [[0, 0], [10 * length, length]], [20, 2])
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    y, E = fem.Function(V), fem.Constant(domain, stiffness)
    stretch = ufl.Identity(2) + grad(y)
    volume = ufl.ln(ufl.det(stretch))
    energy = E / 2.6 * ((inner(stretch, stretch) - 2) / 2 - volume + 0.75 * volume**2)
    tags = tagged(domain, 1, lambda x: x[0] > 9.99 * length)
    tip = ufl.ds(1, domain=domain, subdomain_data=tags)
    F = ufl.derivative(
        energy * dx(degree=4) + fem.Constant(domain, load * stiffness) * y[1] * tip, y
    )
    clamp = fem.dirichletbc(np.zeros(2), dofs_where(V, lambda x: x[0] < 1e-9 * length), V)
    return State(F, y, [clamp]), E, tip


def test_cantilever_is_fitted():
    state, E, tip = beam(1e-4)
    Problem(state, E, Residual(state.y)).objective()
    assert integral(state.y[1] * tip) == pytest.approx(-0.4 * 0.91, rel=0.01)  # by beam theory
    data = state.y.copy()
    state.y.x.array[:], E.value = 0.0, 120.0
    assert solve(Problem(state, E, Residual(state.y - data))).converged
    assert float(E) == pytest.approx(100, rel=1e-8)


@pytest.mark.parametrize(("length", "stiffness"), [(1.0, 100.0), (1e-6, 2e11)])
def test_cantilever_bends_as_the_elastica(length, stiffness):
    """With PL²/EI = 5 the tip of the elastica sinks by 0.7138 L."""
    state, E, tip = beam(5 / 1200 / 0.91, length, stiffness)
    Problem(state, E, Residual(state.y)).objective()
    assert integral(state.y[1] * tip) / length**2 == pytest.approx(-7.138, rel=0.015)


@pytest.mark.parametrize("load", [1e-11, 0.0])
def test_strain_near_the_rounding_of_the_stress(load):
    state, E, tip = beam(load)
    state.y.interpolate(lambda x: 1e-3 * x[:2] * x[0])
    Problem(state, E, Residual(state.y)).objective()
    assert integral(state.y[1] * tip) == pytest.approx(-3640 * load, rel=0.01, abs=1e-13)


@pytest.mark.parametrize("solver", ["auto", "amg"])
@pytest.mark.parametrize("level", [20.0, 2e7, 2e18])
@pytest.mark.parametrize("space", ["mixed", "vector"])
def test_small_field_converges_beside_a_large_one(space, level, solver):
    domain = mesh.create_unit_square(comm, 6, 6)
    P1 = basix.ufl.element("Lagrange", "triangle", 1)
    kinds = {"mixed": basix.ufl.mixed_element([P1, P1]), "vector": ("Lagrange", 1, (2,))}
    W = fem.functionspace(domain, kinds[space])
    w, u, outer = fem.Function(W), fem.Constant(domain, 1e-2), fem.Constant(domain, level)
    (p, c), (q, v) = ufl.split(w), ufl.TestFunctions(W)
    F = inner(grad(p), grad(q)) + (p - outer) * q
    F += 1e-2 * inner(grad(c), grad(v)) + (c + 1e6 * c**3 - u) * v
    problem = Problem(State(F * dx, w, linear_solver=solver), u, Residual(1e3 * c))
    assert problem.objective() == pytest.approx(2, rel=1e-10)
    assert problem.gradient().sum() == pytest.approx(2e3 / 13, rel=1e-9)


@pytest.mark.three_ranks
@pytest.mark.parametrize("solver", ["auto", "amg"])
def test_penalised_boundary_does_not_end_the_iteration(solver):
    p = poisson()
    p.g.value, p.u.x.array[:] = 1.0, 200.0
    F = p.F + p.y**3 * p.v * dx
    expected = Problem(State(F, p.y, [p.bc]), p.u, Residual(p.y)).objective()
    p.y.x.array[:] = 0.0
    state = State(F + 1e20 * (p.y - p.g) * p.v * ufl.ds, p.y, linear_solver=solver)
    assert Problem(state, p.u, Residual(p.y)).objective() == pytest.approx(expected, rel=1e-10)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"snes_linesearch_type": "basic"},
        {"snes_linesearch_type": "bt", "snes_atol": 10.0},
        {"snes_linesearch_type": "nleqerr"},
        {"snes_rtol": 0.1, "snes_stol": 0.1},
        {"snes_mf": None},
        {"ksp_reuse_preconditioner": True},
        {"snes_type": "ksponly"},
        {"snes_type": "newtontr", "snes_atol": 10.0},
        {"snes_type": "nrichardson", "snes_max_it": 30},
        {"snes_convergence_test": "skip", "snes_error_if_not_converged": True},
        {"snes_lag_jacobian": 3},
    ],
    ids=str,
)
def test_root_is_found_whatever_the_options(options):
    """The first full step leads to the logarithm of a negative number."""
    y, v, c = rod()
    F = (inner(grad(y), grad(v)) + (ufl.ln(1 + y) - c) * v) * dx
    problem = Problem(State(F, y, petsc_options=options), c, Residual(y))
    for c.value in (0.1, -2.0):
        problem.objective()
        np.testing.assert_allclose(y.x.array, np.expm1(float(c)), rtol=1e-9)


def test_rough_guess_does_not_hide_a_faint_nonlinearity():
    """The first step removes the roughness, and with it twelve digits of the residual."""
    V = fem.functionspace(mesh.create_unit_interval(comm, 3000), ("Lagrange", 1))
    y, v, c = wavy(V, 0.0), ufl.TestFunction(V), fem.Constant(V.mesh, 1 + 1e-6)
    F = (inner(grad(y), grad(v)) + (y + 1e-6 * y**3 - c) * v) * dx
    Problem(State(F, y), c, Residual(y)).objective()
    np.testing.assert_allclose(y.x.array, 1, rtol=1e-8)


def on_a_level(equation, level, cells=20):
    """J of a rod whose ends are held at `level`, which the equation does not otherwise feel."""
    V = fem.functionspace(mesh.create_unit_interval(comm, cells), ("Lagrange", 1))
    y, base, load = field(V, level), fem.Constant(V.mesh, level), fem.Constant(V.mesh, 2.0)
    v = ufl.TestFunction(V)
    F = (equation(y, base, v) - load * v) * dx(degree=2)
    state = State(F, y, fem.dirichletbc(base, boundary_dofs(V), V))
    return Problem(state, load, Residual(y - base)).objective()


@pytest.mark.parametrize("level", [300.0, 101325.0, 2e7])
def test_small_variation_of_a_large_value(level):
    def power_law(y, _, v):
        return (1e-8 + y.dx(0) ** 2) * y.dx(0) * v.dx(0)

    assert on_a_level(power_law, level) == pytest.approx(on_a_level(power_law, 0.0), rel=1e-7)


@pytest.mark.parametrize(("level", "penalty"), [(0.0, 1e14), (300.0, 1e10), (101325.0, 1e7)])
def test_stiff_contact_lets_go_where_it_pulls(level, penalty):
    """Steps are tiny while the penalty holds a node that it should release."""

    def contact(stiffness):
        return lambda y, base, v: (
            y.dx(0) * v.dx(0)
            + ufl.max_value(y - base - 0.1, 0)
            * (fem.Constant(y.function_space.mesh, stiffness) * v)
        )

    soft = on_a_level(contact(1e8), 0.0, cells=40)
    assert on_a_level(contact(penalty), level, cells=40) == pytest.approx(soft, rel=1e-5)


def test_narrow_melting_range_keeps_the_enthalpy_balance():
    V = fem.functionspace(mesh.create_interval(comm, 20, [0, 0.02]), ("Lagrange", 1))
    y, before, v = fem.Function(V), field(V, -0.5), ufl.TestFunction(V)
    k, lumped = fem.Constant(V.mesh, 2.0), dx(scheme="vertex", degree=1)

    def enthalpy(T):
        return 2e6 * T + 3e8 * ufl.min_value(ufl.max_value(T / 1e-3, 0), 1)

    F = (enthalpy(y) - enthalpy(before)) / 30 * v * lumped + k * y.dx(0) * v.dx(0) * dx
    bc = fem.dirichletbc(2.0, dofs_where(V, left), V)
    state = regls.TransientState(F, y, before, bc, initial=before, times=[0, 30])
    Problem(state, k, Residual(y)).objective()
    balance = fem.assemble_vector(fem.form(F))
    balance.scatter_reverse(la.InsertMode.add)
    balance.array[dofs_where(V, left)] = 0.0
    np.testing.assert_allclose(balance.array[: V.dofmap.index_map.size_local], 0, atol=1e-7)


@pytest.mark.parametrize("solver", ["auto", "amg"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_species_that_decays_out_of_the_range_of_doubles(nonlinear, solver):
    w, v, k = rod((2,))
    k.value, before = 1e4, fem.Function(w.function_space)
    rate = k * w[0] * ((w[0] + w[1]) if nonlinear else 1)  # that sum stays 1
    F = (inner(w - before, v) + 0.01 * inner(grad(w), grad(v)) + rate * (v[0] - v[1])) * dx
    initial = field(w.function_space, lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
    timing = {"initial": initial, "times": np.arange(91.0)}
    state = regls.TransientState(F, w, before, **timing, linear_solver=solver)
    problem, steps = Problem(state, k, Residual(w[0])), np.arange(1.0, 30)
    assert problem.objective() == pytest.approx((10001.0 ** (-2 * steps)).sum() / 2, rel=1e-6)
    slope = -(steps * 10001.0 ** (-2 * steps - 1)).sum()
    assert problem.gradient().sum() == pytest.approx(slope, rel=1e-6, abs=0)


@pytest.mark.parametrize("source", [1e-12, 1.0, 1e12])
def test_exponential_with_any_source(source):
    y, v, c = rod()
    c.value = source
    Problem(
        State((inner(grad(y), grad(v)) + (ufl.sinh(y) - c) * v) * dx, y), c, Residual(y)
    ).objective()
    np.testing.assert_allclose(y.x.array, np.arcsinh(source), rtol=1e-11)


@pytest.mark.quick
@pytest.mark.parametrize("solver", ["auto", "amg"])
def test_state_returns_to_zero_without_its_load(solver):
    p = poisson()
    state = State(p.F + p.y**3 * p.v * dx, p.y, [p.bc], linear_solver=solver)
    problem = Problem(state, p.u, Residual(p.y))
    loaded = problem.objective()
    p.u.x.array[:] = 1e-20
    assert problem.objective() == pytest.approx(1e-40 * loaded, rel=1e-3, abs=0)
    p.u.x.array[:] = 0.0
    assert problem.objective() == 0


def flow(cells, lid):
    domain = mesh.create_unit_square(comm, cells, cells)
    element = basix.ufl.element
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    w, values, level = (fem.Function(W) for _ in range(3))
    values.sub(0).interpolate(
        lambda x: np.array([lid * (4 * x[0] * (1 - x[0])) ** 2 * x[1], 0 * x[0]])
    )
    level.sub(1).interpolate(lambda x: 1 + 0 * x[0])
    (u, p), (v, q), nu = ufl.split(w), ufl.TestFunctions(W), fem.Constant(domain, 1.0)
    F = (nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u) + v[1]) * dx
    bc = fem.dirichletbc(values, boundary_dofs(W.sub(0)))
    return State(F, w, [bc], nullspace=level), nu, u, p


@pytest.mark.quick
@pytest.mark.parametrize("viscosity", [1e-6, 1.0, 1e9])
def test_fluid_at_rest_has_a_velocity_of_pure_rounding(viscosity):
    state, nu, u, p = flow(4, lid=0.0)
    nu.value, x = viscosity, ufl.SpatialCoordinate(nu.ufl_domain())
    problem = Problem(state, nu, [Residual(p + x[1] - 0.5), Residual(nu * u)])
    assert problem.objective() < 1e-26
    state.y.x.array[:] *= 1.5
    assert problem.objective() < 1e-26


def test_continuation_from_the_last_solved_point(monkeypatch):
    """A driven cavity goes from Re = 100 to 2,500 at once, and in small stages by hand."""
    state, nu, u, _ = flow(12, lid=1.0)
    problem = Problem(state, nu, Residual(u))
    nu.value = 1e-2
    problem.objective()
    solves, original = [], Newton.solve
    monkeypatch.setattr(
        Newton, "solve", lambda *given: solves.append(given[-2]) or original(*given)
    )
    nu.value = 4e-4
    at_once = problem.objective()
    assert len(solves) > 3
    assert float(nu) == 4e-4
    state.y.x.array[:] = 0.0
    for nu.value in np.geomspace(1e-2, 4e-4, 12):
        by_hand = problem.objective()
    assert at_once == pytest.approx(by_hand, rel=1e-9)


def test_large_stretch_by_a_boundary_value():
    """A linearised step to the new boundary value would make 1 + y' negative."""
    y, v, end = rod()
    V, x = y.function_space, ufl.SpatialCoordinate(y.function_space.mesh)[0]
    stiffness = ufl.conditional(x < 0.5, 1.0, 9.0)
    bcs = [fem.dirichletbc(0.0, dofs_where(V, left), V)]
    bcs.append(fem.dirichletbc(end, dofs_where(V, lambda x: x[0] > 0.99), V))
    end.value = (0.7**9 + 0.7) / 2 - 1
    F = stiffness * ufl.ln(1 + y.dx(0)) * v.dx(0) * dx
    Problem(State(F, y, bcs), end, Residual(y)).objective()
    assert by_position(y)[4] == pytest.approx((0.7**9 - 1) / 2, rel=1e-10)


@pytest.mark.parametrize("form", ["no root", "jump"])
def test_failure_says_what_to_try(form):
    y, v, c = rod()
    y.x.array[:] = 0.3
    terms = {"no root": y**2 + 1, "jump": y - 1 + ufl.conditional(y > 0.75, 0.5, 0.0)}
    problem = Problem(State((terms[form] + c) * v * dx, y), c, Residual(y))
    with pytest.raises(regls.StateSolveError, match=r"nor continuation.*better guess"):
        problem.objective()
    assert float(c) == 0.1


@pytest.mark.parametrize("name", ["snes", "ksp"])
def test_error_if_not_converged_only_rejects_a_trial(name):
    optima = []
    for options in ({}, {f"{name}_error_if_not_converged": True}):
        p = poisson(6)
        k, bc = fem.Constant(p.mesh, 0.1), fem.dirichletbc(0.0, dofs_where(p.V, left), p.V)
        F = (inner(grad(p.y), grad(p.v)) - k * ufl.exp(p.y) * p.v) * dx
        state = State(F, p.y, [bc], petsc_options=options)
        result = solve(Problem(state, k, Residual(p.y - field(p.V, 0.7))))
        assert result.converged
        assert any(record.rho is None for record in result.history)
        optima.append(float(k))
    assert optima[1] == pytest.approx(optima[0], rel=1e-9)
