"""Schemes with older steps or with none, initial values as expressions, and explicit steps."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import UNEVEN, decay, restated
from support import (
    by_position,
    check_derivatives,
    comm,
    dofs_where,
    field,
    left,
    scattered,
    solve,
    wavy,
)
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Control, Problem, Residual, State, TransientState

TIMES = np.linspace(0, 0.5, 6)


def bdf2(doubled):
    square = mesh.create_unit_square(comm, 3, 3)
    V = fem.functionspace(square, ("P", 1))
    u, start = field(V, lambda x: 1 + x[0]), field(V, lambda x: 0.3 + x[0] * x[1])
    level, k = fem.Constant(square, 0.3), fem.Constant(square, 0.8)

    def step(y, y_prev, y_older, v):
        rate = (3 * y - 4 * y_prev + y_older) / 0.2
        return ((rate + 0.1 * y**3 - u) * v + k * inner(grad(y), grad(v))) * dx(degree=4)

    if doubled:
        W = fem.functionspace(square, basix.ufl.mixed_element([V.ufl_element()] * 2))
        w, w_prev, (v, q) = fem.Function(W), fem.Function(W), ufl.TestFunctions(W)
        y, F = w[0], step(w[0], w_prev[0], w_prev[1], v) + (w[1] - w_prev[0]) * q * dx
        bc = fem.dirichletbc(level, dofs_where(W.sub(0), left), W.sub(0))
        state = TransientState(F, w, w_prev, bc, initial=[start, k * start], times=TIMES)
    else:
        y, y_prev, y_older = (fem.Function(V) for _ in range(3))
        F, bc = (
            step(y, y_prev, y_older, ufl.TestFunction(V)),
            fem.dirichletbc(level, dofs_where(V, left), V),
        )
        past = {"initial": start, "older": [y_older], "before": [k * start]}
        state = TransientState(F, y, y_prev, bc, times=TIMES, **past)
    sensors = regls.PointResidual(y, scattered(3), np.ones(3), sigma=10.0, times=[0.0, 0.25, 0.5])
    residuals = [
        Residual(y - 0.5),
        sensors,
        Residual(k - 1),
        Residual(start),
        Residual(u, weight=0.1),
    ]
    return Problem(state, [Control(u, per_step=True), start, level, k], residuals), start


def test_older_is_as_a_doubled_state():
    found = []
    for doubled in (False, True):
        problem, start = bdf2(doubled)
        check_derivatives(problem)
        first = [problem.objective(), *problem.gradient().array]
        found.append((first, solve(problem, eps_g=1e-7).objective, by_position(start)))
    assert found[0][0] == pytest.approx(found[1][0], rel=1e-9, abs=1e-13)
    assert found[0][1] == pytest.approx(found[1][1], rel=1e-10)
    assert found[0][2] == pytest.approx(found[1][2], abs=1e-6)


@pytest.mark.parametrize("given", ["expressions", "default", "as found"])
def test_three_steps_back(given):
    """y_n = 3y_{n-1} - 3y_{n-2} + y_{n-3} continues the parabola through its starts."""
    p = decay(TIMES)
    older, k = [field(p.V, 4.0), field(p.V, 9.0)], fem.Constant(p.domain, 100.0)
    F = (p.y - 3 * p.y_prev + 3 * older[0] - older[1]) * p.v * dx
    parabola = k * (p.t - p.dt) ** 2
    before = {"expressions": [parabola] * 2, "default": (), "as found": older}[given]

    def shift(_):  # as in the user's own time loop
        older[1].x.array[:] = older[0].x.array

    timing = {"times": TIMES, "time": p.t, "dt": p.dt, "on_step": shift}
    state = TransientState(F, p.y, p.y_prev, initial=parabola, older=older, before=before, **timing)
    problem = Problem(state, k, [Residual(p.y - p.y_prev, at=0.0), Residual(older[1], at=0.5)])
    expected = np.ones(6) if given == "default" else (np.arange(6) - 1.0) ** 2
    series = problem.get_series(p.y)
    assert series == pytest.approx(np.outer(expected, np.ones(series.shape[1])), abs=1e-11)
    assert problem.objective() == pytest.approx(0.5 if given == "default" else 5.0)
    assert older[1].x.array == pytest.approx(9.0)
    check_derivatives(problem)


@pytest.mark.parametrize("kind", ["number", "Constant", "other space", "steady state"])
def test_initial_values(kind):
    p = decay(UNEVEN)
    k, z = fem.Constant(p.domain, 3.0), fem.Function(p.V)
    other = field(fem.functionspace(p.domain, ("P", 2)), 3.0)
    initial = {"number": 3, "Constant": k, "other space": other, "steady state": z**2 / 3}[kind]
    controls = {"number": [], "other space": [other]}.get(kind, [k])
    steady = [State((z - k) * p.v * dx, z)] * (kind == "steady state")
    problem = Problem(
        [restated(p, initial=initial), *steady], [p.u, *controls], Residual(p.y, at=0.5)
    )
    assert problem.objective() == pytest.approx(4.5 / np.prod(1 + np.diff(UNEVEN)) ** 2)
    check_derivatives(problem)


def test_load_steps_with_an_internal_variable():
    """A bar with linear hardening, pulled to the stress 3 and released, keeps the strain 2/H."""
    rod = mesh.create_unit_interval(comm, 4)
    V = fem.functionspace(rod, ("P", 1))
    Q = fem.functionspace(rod, basix.ufl.quadrature_element("interval", degree=2))
    u, plastic, plastic_prev = fem.Function(V), fem.Function(Q), fem.Function(Q)
    E, H, t = (fem.Constant(rod, value) for value in (10.0, 2.0, 0.0))
    v, q = ufl.TestFunction(V), ufl.TestFunction(Q)
    excess = E * (u.dx(0) - plastic_prev) - 1 - H * plastic_prev
    updated = plastic_prev + ufl.max_value(excess, 0) / (E + H)
    balance = E * (u.dx(0) - updated) * v.dx(0) * dx
    pull, times = regls.PointSource(1.0, 3 - abs(3 * t - 3)), [0, 0.2, 0.6, 1.0, 1.5, 2.0]
    bc = fem.dirichletbc(0.1, dofs_where(V, left), V)
    states = [
        TransientState(balance, u, None, bc, times=times, time=t, sources=pull),
        TransientState(
            (plastic - updated) * q * dx,
            plastic,
            plastic_prev,
            initial=0,
            times=times,
        ),
    ]
    data = regls.PointResidual(u, [1.0, 1.0], [0.1 + 3 / 20 + 0.5, 0.1 + 0.5], times=[1.0, 2.0])
    problem = Problem(states, [E, H], data)
    check_derivatives(problem)
    solve(problem)
    assert (float(E), float(H)) == pytest.approx((20.0, 4.0), rel=1e-7)


@pytest.mark.quick
def test_forgotten_y_prev_gets_a_warning():
    p = decay(UNEVEN)
    with pytest.warns(regls.ReglsWarning, match="Nothing holds the y_prev of the state"):
        Problem(restated(p, y_prev=fem.Function(p.V)), p.u, Residual(p.y))
    assert Problem(restated(p, y_prev=None), p.u, Residual(p.y)).objective() == 0.0


@pytest.mark.quick
def test_solving_in_place_is_refused_and_picard_is_not():
    p = decay(UNEVEN)
    w, timing = ufl.TrialFunction(p.V), {"initial": 4, "times": [0, 1]}
    for y_prev in (None, p.y_prev):
        with pytest.raises(regls.InputError, match="as when solving in place"):
            TransientState(w * p.v * dx == (p.y / 2 + p.u) * p.v * dx, p.y, y_prev, **timing)
    picard = TransientState(
        p.y * w * p.v * dx == (p.y_prev + p.u) * p.v * dx, p.y, p.y_prev, **timing
    )
    assert Problem(picard, p.u, Residual(p.y)).objective() == pytest.approx(2.0)


@pytest.mark.quick
def test_uneven_times_without_dt_get_a_warning_unless_by_rounding():
    p = decay(UNEVEN)
    with pytest.warns(regls.ReglsWarning, match="times are uneven"):
        restated(p, dt=None)
    assert restated(p, dt=None, times=1.7e9 + 0.01 * np.arange(9)).times.size == 9


def test_uneven_times_get_that_warning_for_a_rate_in_each_cell_too():
    V = fem.functionspace(mesh.create_unit_interval(comm, 3), ("DG", 0))
    y, y_prev, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    with pytest.warns(regls.ReglsWarning, match="times are uneven"):
        TransientState(((y - y_prev) / 0.1 + y) * v * dx, y, y_prev, initial=1, times=UNEVEN)


@pytest.mark.quick
def test_initial_value_with_a_constant_of_a_mesh_in_other_dimensions():
    square = mesh.create_unit_square(comm, 2, 2)
    V, k = fem.functionspace(square, ("P", 1)), fem.Constant(decay(UNEVEN).domain, 3.0)
    y, y_prev, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    start = k * ufl.SpatialCoordinate(square)[1]
    state = TransientState((y - y_prev) * v * dx, y, y_prev, initial=start, times=[0, 1])
    problem = Problem(state, k, Residual(y))
    assert problem.objective() == pytest.approx(1.5)
    check_derivatives(problem)


def leapfrog(element, rule, units, **options):
    square = mesh.create_rectangle(
        comm, [[0, 0], [units, units]], [3, 3], mesh.CellType.quadrilateral
    )
    V = fem.functionspace(square, element)
    y, y_prev, y_older = (fem.Function(V) for _ in range(3))
    v, slowness = ufl.TestFunction(V), wavy(fem.functionspace(square, ("DG", 0)), 4.0)
    scale = fem.Constant(square, units**2)
    F = slowness * inner(y - 2 * y_prev + y_older, v) / 0.1**2 * dx(**rule)
    F += scale * inner(grad(y_prev), grad(v)) * dx
    start = wavy(V)
    bc = fem.dirichletbc(start, dofs_where(V, left))
    state = TransientState(F, y, y_prev, bc, initial=start, older=y_older, times=TIMES, **options)
    return Problem(state, slowness, Residual(y))


@pytest.mark.parametrize(
    ("element", "rule", "units", "diagonal"),
    [
        (("P", 1), {"scheme": "vertex", "degree": 1}, 1e-6, True),
        (("P", 2, (2,)), {"scheme": "GLL", "degree": 3}, 1e5, True),
        (("P", 1), {}, 1e-6, False),
    ],
)
def test_lumped_mass_needs_no_solver(element, rule, units, diagonal):
    problem = leapfrog(element, rule, units)
    factorised = leapfrog(element, rule, units, petsc_options={"pc_type": "lu"})
    assert problem.objective() == pytest.approx(factorised.objective(), rel=1e-12)
    assert problem.gradient().array == pytest.approx(factorised.gradient().array, rel=1e-9)
    check_derivatives(problem)
    results = [solve(each, callback=lambda _: True) for each in (problem, factorised)]
    assert (results[0].counts.factorizations == 0) == diagonal
    assert results[1].counts.factorizations > 0


def test_faint_coupling_of_two_fields_is_not_taken_for_diagonal():
    rod = mesh.create_unit_interval(comm, 3)
    y, k = fem.Function(fem.functionspace(rod, ("DG", 0, (2,)))), fem.Constant(rod, 1e20)
    v = ufl.TestFunction(y.function_space)
    state = State(((y[0] - k) * v[0] + (y[1] - 1e-20 * y[0]) * v[1]) * dx, y)
    assert Problem(state, k, Residual(y[1])).objective() == pytest.approx(0.5)
