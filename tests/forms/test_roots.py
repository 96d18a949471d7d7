"""Roots and powers whose argument is zero, as the speed of a fluid at rest is."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from support import check_derivatives, comm, dofs_where, field, left, solve
from ufl import dot, grad, inner, sqrt

from dolfinx_regls import (
    Constraint,
    Control,
    IntegralResidual,
    Interpolation,
    PointResidual,
    PointSource,
    Problem,
    Residual,
    State,
    StateSolveError,
    TransientState,
)
from dolfinx_regls._forms import evaluator, roots, symbolic
from dolfinx_regls._variables.variable import Field, Parameter

dx = ufl.dx(degree=2)
DT, TIMES = 0.25, np.linspace(0, 1, 5)


def norm(u):
    return sqrt(dot(u, u))


def flow(cells=4):
    """A channel whose flow is uniform, so that each step is a scalar equation."""
    line = mesh.create_unit_interval(comm, cells)
    V, S = (fem.functionspace(line, ("Lagrange", 1, shape)) for shape in ((2,), ()))
    u, u_prev, v = fem.Function(V, name="u"), fem.Function(V, name="u_prev"), ufl.TestFunction(V)
    c, f, t, onset = (fem.Constant(line, value) for value in (1.0, 1.0, 0.0, 0.0))
    force = ufl.conditional(t > onset, f, 0.0) * ufl.as_vector([0.6, -0.8])
    return SimpleNamespace(**locals())


def stepped(p, speed, bcs=(), initial=0.0):
    rate = (p.u - p.u_prev) / DT + p.c * speed * p.u - p.force
    F = (inner(rate, p.v) + inner(grad(p.u), grad(p.v))) * dx
    return TransientState(F, p.u, p.u_prev, bcs, initial=initial, times=TIMES, time=p.t)


def speeds(c, onset, lagged):
    found = [0.0]
    for time in TIMES[1:]:
        pushed = found[-1] + DT * (time > onset)
        implicit = (np.sqrt(1 + 4 * DT * c * pushed) - 1) / (2 * DT * c)
        found.append(pushed / (1 + DT * c * found[-1]) if lagged else implicit)
    return np.array(found)


@pytest.mark.three_ranks
@pytest.mark.parametrize("onset", [0.0, 0.3])
@pytest.mark.parametrize("scheme", ["lagged", "implicit", "interpolated"])
def test_drag_from_rest_is_fitted_to_speeds(scheme, onset):
    p = flow()
    p.onset.value, speed = onset, fem.Function(p.S)
    states = {
        "lagged": lambda: [stepped(p, norm(p.u_prev))],
        "implicit": lambda: [stepped(p, norm(p.u))],
        "interpolated": lambda: [stepped(p, speed), Interpolation(speed, norm(p.u_prev))],
    }[scheme]()
    readings = speeds(3.0, onset, scheme != "implicit")
    problem = Problem(states, p.c, PointResidual(norm(p.u), [0.4], readings[:, None], times=TIMES))
    assert solve(problem).converged
    assert float(p.c) == pytest.approx(3, rel=1e-7)


@pytest.mark.quick
def test_derivatives_with_a_wall_and_a_force_that_starts_late():
    p = flow()
    p.onset.value = 0.3
    wall = fem.dirichletbc(np.zeros(2), dofs_where(p.V, left), p.V)
    sensors = PointResidual(norm(p.u), [0.0, 0.6], np.ones((5, 2)), times=TIMES)
    check_derivatives(Problem(stepped(p, norm(p.u_prev), wall), [p.c, p.f], sensors))


@pytest.mark.parametrize("memory_budget", [2e9, 1.0])
def test_derivatives_with_an_inflow_and_any_memory(memory_budget):
    p = flow()
    p.onset.value, inflow = 0.3, fem.Constant(p.line, [0.0, 0.0])
    bc = fem.dirichletbc(inflow, dofs_where(p.V, left), p.V)
    timing = {"on_step": lambda t: inflow.value.fill(max(t - 0.3, 0)), "time": p.t}
    F = stepped(p, norm(p.u_prev)).F
    state = TransientState(F, p.u, p.u_prev, bc, initial=0, times=TIMES, **timing)
    total = IntegralResidual(norm(p.u) * dx, np.ones(5), times=TIMES)
    check_derivatives(Problem(state, [p.c, p.f], total, memory_budget=memory_budget))


@pytest.mark.three_ranks
def test_force_that_starts_at_zero_leaves_the_lagged_drag_smooth():
    p = flow()
    p.f.value, p.c.value = 0.0, 3.0
    end = PointResidual(p.u[0], [0.4], [0.6 * speeds(3.0, 0.0, True)[-1]], times=[1.0])
    assert solve(Problem(stepped(p, norm(p.u_prev)), p.f, end)).converged
    assert float(p.f) == pytest.approx(1)


@pytest.mark.three_ranks
def test_kink_that_the_initial_value_meets_is_named_and_both_remedies_work():
    p = flow()
    p.c.value, start = 3.0, fem.Constant(p.line, 0.2)
    initial = start * ufl.as_vector([0.6, -0.8])
    first = PointResidual(p.u[0], [0.4], [0.6 * 0.45 / 1.15], times=[DT])
    problem = Problem(stepped(p, norm(p.u_prev), initial=initial), start, first)
    start.value = 0.0
    assert np.isfinite(problem.residual().norm())
    for call in (problem.gradient, problem.jacobian, lambda: problem.tangent(p.u, 1.0)):
        with pytest.raises(StateSolveError, match=r"the state holds the root .*sqrt\(.*u_prev"):
            call()
    smoothed = stepped(p, sqrt(dot(p.u_prev, p.u_prev) + 1e-12), initial=initial)
    for value, mended in ((0.1, problem), (0.0, Problem(smoothed, start, first))):
        start.value = value
        assert solve(mended).converged
        assert float(start) == pytest.approx(0.2)


@pytest.mark.three_ranks
def test_norm_in_a_residual_or_a_constraint_from_rest():
    p = flow()
    p.f.value, p.t.value = 0.0, 1.0
    state = State(inner(p.u + norm(p.u) * p.u - p.force, p.v) * dx, p.u)
    with pytest.raises(StateSolveError, match=r"residuals\[0\] holds the root.* stay there"):
        solve(Problem(state, p.f, Residual(norm(p.u) - 1, dx)))
    p.f.value = 0.1
    assert solve(Problem(state, p.f, Residual(norm(p.u) - 1, dx))).converged
    assert float(p.f) == pytest.approx(2)
    p.f.value = 0.0
    push = Residual(p.u[0] - 1.2, dx)
    assert solve(Problem(state, p.f, [push, Residual(p.u, dx, weight=0.36)])).converged
    assert float(p.f) == pytest.approx(2)
    p.f.value = 0.0
    limit = Constraint(norm(p.u), upper=1.0, measure=dx)
    assert solve(Problem(state, p.f, push, constraints=limit)).converged
    assert float(p.f) == pytest.approx(2, rel=1e-5)


@pytest.mark.three_ranks
def test_root_of_a_square_that_another_state_holds():
    """The first derivative of the square vanishes at rest, and yet the root has a kink."""
    p = flow()
    p.f.value, square = 0.0, fem.Function(p.S)
    with pytest.raises(StateSolveError, match="holds the root"):
        Problem(Interpolation(square, p.f**2), p.f, Residual(sqrt(square) - 1, dx)).gradient()


def power_law(offset=0.0):
    """-(y' + |y'|^(n - 1) y')' = 0 with y(0) = 0 and the flux 3 at the other end."""
    p = flow()
    y, v, p.n = fem.Function(p.S, name="y"), ufl.TestFunction(p.S), fem.Constant(p.line, 1.0)
    g = grad(y)
    F = (1 + (dot(g, g) + offset) ** ((p.n - 1) / 2)) * dot(g, grad(v)) * dx - 3 * v * ufl.ds
    return p, y, State(F, y, fem.dirichletbc(0.0, dofs_where(p.S, left), p.S))


def slope_of_power_law(n):
    return scipy.optimize.brentq(lambda s: s + s**n - 3, 0, 3, xtol=1e-14)


@pytest.mark.three_ranks
@pytest.mark.parametrize("start", [1.0, 1.3, 4.0])
def test_exponent_of_a_power_law_is_fitted_from_rest(start):
    p, y, state = power_law()
    p.n.value = start
    assert solve(Problem(state, p.n, PointResidual(y, [1.0], [slope_of_power_law(2.5)]))).converged
    assert float(p.n) == pytest.approx(2.5)


@pytest.mark.three_ranks
def test_shear_thinning_from_rest_is_named_and_the_remedy_works():
    def end_value(offset):
        p, y, state = power_law(offset)
        p.n.value, end = 0.5, PointResidual(y, [1.0], [0.0])
        return Problem(state, p.n, end).predict(end).item()

    with pytest.raises(StateSolveError, match=r"root or power .*grad\(y\).*Add a small number"):
        end_value(0.0)
    assert end_value(1e-12) == pytest.approx(slope_of_power_law(0.5))


@pytest.mark.three_ranks
def test_steady_flow_against_drag_alone_starts_from_rest():
    """dF/dy vanishes there. In the pipe, c q |q| + p' = 0 and q' = 0, and p falls by 12."""
    p = flow()
    p.t.value = 1.0
    drag = State(inner(p.c * norm(p.u) * p.u - p.force, p.v) * dx, p.u)
    assert solve(Problem(drag, p.c, PointResidual(p.u[0], [0.4], [0.3]))).converged
    assert float(p.c) == pytest.approx(4)

    q, pressure = fem.Function(p.S), fem.Function(fem.functionspace(p.line, ("DG", 0)))
    w, r = (ufl.TestFunction(f.function_space) for f in (q, pressure))
    inlet = ufl.conditional(ufl.SpatialCoordinate(p.line)[0] < 0.5, 12.0, 0.0)
    F = [(p.c * abs(q) * q * w - pressure * w.dx(0)) * dx - inlet * w * ufl.ds, q.dx(0) * r * dx]
    assert solve(Problem(State(F, [q, pressure]), p.c, PointResidual(q, [0.4], [2.0]))).converged
    assert float(p.c) == pytest.approx(3)


@pytest.mark.three_ranks
@pytest.mark.parametrize("place", ["initial", "source", "constraint"])
def test_limit_in_other_places(place):
    """|a| a + a = 2 at a = 1. Each way makes y of that, with a derivative of 1 at the start."""
    p = flow()
    y, y_prev, v = fem.Function(p.S), fem.Function(p.S), ufl.TestFunction(p.S)
    p.f.value, law = 0.0, sqrt(p.f**2) * p.f + p.f
    state, datum, limits = State((y - p.f) * v * dx, y), IntegralResidual(y * dx, 2.0), []
    if place == "initial":
        state = TransientState((y - y_prev) * v * dx, y, y_prev, initial=law, times=[0, 1])
        datum = IntegralResidual(y * dx, [2.0], times=[1.0])
    elif place == "source":
        state = State(y * v * dx, y, sources=PointSource([0.4], law))
    else:
        limits = Constraint((sqrt(y**2) * y + y) * dx, upper=2.0)
    problem = Problem(state, p.f, datum, constraints=limits)
    assert problem.gradient().sum() == pytest.approx(-2)
    assert solve(problem).converged
    assert float(p.f) == pytest.approx(1, rel=1e-5)


@pytest.mark.three_ranks
def test_tank_fills_from_empty_against_its_outflow():
    p = flow()
    y, y_prev, v = field(p.S, 0.0), fem.Function(p.S), ufl.TestFunction(p.S)
    F = ((y - y_prev) / DT + p.c * sqrt(y_prev) - 1) * v * dx
    levels = [0.0]
    for _ in TIMES[1:]:
        levels.append(levels[-1] + DT * (1 - 0.7 * levels[-1] ** 0.5))
    state = TransientState(F, y, y_prev, initial=0.0, times=TIMES)
    gauge = PointResidual(y, [0.4], [levels[-1]], times=[1.0])
    assert solve(Problem(state, Control(p.c, lower=0.0, upper=1.5), gauge)).converged
    assert float(p.c) == pytest.approx(0.7)


SKEW = ufl.as_matrix([[2.0, -1.0], [-1.0, 2.0]])
# Each is given a vector that is zero, and a Constant that is 1. The number is its slope along
# (1, -1), or None if it has none.
LAWS = {
    "drag": (lambda u, one: norm(u) * u[0] + u[0], 1),
    "as a power": (lambda u, one: dot(u, u) ** 0.5 * u[1], 0),
    "by components": (lambda u, one: sqrt(u[0] ** 2 + u[1] ** 2) * u[1], 0),
    "Manning": (lambda u, one: norm(u) * u[0] / (one + u[1]) ** (7 / 3), 0),
    "Hazen-Williams": (lambda u, one: abs(u[0]) ** 0.852 * u[0], 0),
    "p = 2.1": (lambda u, one: norm(u) ** 0.1 * u[0], 0),
    "p = 2": (lambda u, one: norm(u) ** (one - 1) * u[0], 1),
    "energy": (lambda u, one: dot(u, u) ** 0.75, 0),
    "energy of any order": (lambda u, one: (3 * norm(u)) ** (1.1 * one), 0),
    "cube": (lambda u, one: norm(u) ** 3, 0),
    "square": (lambda u, one: norm(u) * norm(u), 0),
    "weir": (lambda u, one: u[0] * sqrt(u[0]), 0),
    "first power": (lambda u, one: u[0] ** one, 1),
    "root squared": (lambda u, one: sqrt(u[0]) ** 2, 1),
    "dry": (lambda u, one: sqrt(ufl.max_value(u[0] - one, 0)), 0),
    "Cross": (lambda u, one: u[0] / (1 + (2 * norm(u)) ** 0.7), 1),
    "across the change": (lambda u, one: sqrt((u[0] + u[1]) ** 2), 0),
    "cone": (lambda u, one: norm(u), None),
    "cone of any order": (lambda u, one: dot(u, u) ** (one / 2), None),
    "von Mises": (lambda u, one: sqrt(u[0] ** 2 - u[0] * u[1] + u[1] ** 2), None),
    "anisotropic": (lambda u, one: sqrt(dot(u, SKEW * u) / one), None),
    "root": (lambda u, one: sqrt(u[0]), None),
    "orifice": (lambda u, one: sqrt(abs(u[0])), None),
    "of two magnitudes": (lambda u, one: (abs(u[0]) + abs(u[1])) ** 0.7, None),
    "wetting": (lambda u, one: sqrt(ufl.max_value(u[0], 0)), None),
    "two roots": (lambda u, one: sqrt(u[0]) * sqrt(2 * u[0]), None),
    "three roots": (lambda u, one: u[0] ** (1 / 3) * u[0] ** (1 / 3) * u[0] ** (1 / 3), None),
    "1.5-norm": (lambda u, one: (abs(u[0]) ** 1.5 + abs(u[1]) ** 1.5) ** (2 / 3), None),
    "through a function": (lambda u, one: sqrt(ufl.ln(1 + dot(u, u))), None),
    "power of a root": (lambda u, one: (2 * sqrt(u[0])) ** 1.5, None),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("size", [2, 6])
def test_each_law_has_its_limit_or_shows_its_probe(name, size):
    (law, expected), line = LAWS[name], mesh.create_unit_interval(comm, 4)
    u = fem.Constant(line, np.zeros(size))
    variable = Parameter(u, line)
    expr = symbolic.expanded(law(ufl.as_vector([u[0], u[1]]), fem.Constant(line, 1.0)))
    slope = symbolic.derivative(expr, variable, 0)
    direction, lowered = variable.direction(0), evaluator.lower(slope)
    direction.value[:2] = 1.0, -1.0
    with roots.switched_on(roots.probes(symbolic.inputs(slope))):
        probed = evaluator.evaluate_uniform(lowered).item()
    assert roots.is_huge(probed) == (expected is None)
    assert evaluator.evaluate_uniform(lowered).item() == (expected or 0)
    u.value[:2] = 1.3, 0.4
    values = []
    for step in (1e-6, -2e-6, 1e-6):
        u.value += step * direction.value
        values.append(evaluator.evaluate_uniform(evaluator.lower(expr)).item())
    away = evaluator.evaluate_uniform(lowered).item()
    assert away == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-7, abs=1e-8)


@pytest.mark.three_ranks
@pytest.mark.parametrize("cells", [1, 4])  # on one cell, the gradient cancels without rounding
def test_uniform_initial_value_does_not_move_the_root_of_its_gradient(cells):
    p = flow(cells)
    y, y_prev, v = fem.Function(p.S), fem.Function(p.S), ufl.TestFunction(p.S)
    heat = y - y_prev - ufl.SpatialCoordinate(p.line)[0]
    F = (heat * v + (1 + norm(grad(y_prev))) * y.dx(0) * v.dx(0)) * dx
    state = TransientState(F, y, y_prev, initial=p.c, times=[0, 1, 2])
    problem = Problem(state, p.c, IntegralResidual(y * dx, [0.0], times=[2.0]))
    assert problem.gradient().sum() == pytest.approx(2)


@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e45])
def test_units_neither_hide_a_kink_nor_make_one(unit):
    p = flow()
    y, v, factor = fem.Function(p.S), ufl.TestFunction(p.S), fem.Constant(p.line, unit)
    state = State(factor * (y - sqrt(p.c**2)) * v * dx, y)
    problem = Problem(state, p.c, IntegralResidual(y * dx, 3.0))
    assert problem.gradient().sum() == pytest.approx(-2)
    p.c.value = 0.0
    with pytest.raises(StateSolveError, match="holds the root"):
        problem.gradient()


def test_forms_without_a_root_at_zero_keep_their_derivative():
    p = flow()
    variable = Field(p.u, p.line)
    for law in (sqrt(1 + dot(p.u, p.u)), p.u[0] ** 3, abs(p.u[0]) ** 1.5, sqrt(p.c) * p.u[0]):
        form = symbolic.expanded(law * p.v[0] * dx)
        plain = ufl.algorithms.expand_derivatives(ufl.derivative(form, p.u))
        assert symbolic.derivative(form, variable, 1).signature() == plain.signature()
