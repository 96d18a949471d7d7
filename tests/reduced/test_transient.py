"""Time-dependent states: derivatives, optima and series."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import UNEVEN, controls_of, decay, reaction, residuals_of, restated, tracking
from support import (
    boundary_dofs,
    by_position,
    check_derivatives,
    comm,
    dofs_where,
    left,
    solve,
    wavy,
)
from ufl import dx

import dolfinx_regls as regls
from dolfinx_regls import InputError, Problem, Residual, TransientState


@pytest.mark.parametrize("budget", [0, 2e9])
@pytest.mark.parametrize("kind", ["per step", "coefficient", "initial", "constant per step", "all"])
def test_derivatives(kind, budget):
    p = reaction()
    problem = Problem(p.state, controls_of(p, kind), residuals_of(p), memory_budget=budget)
    if kind in ("per step", "all"):
        problem.set_series(p.source, lambda t: lambda x: 2 + np.sin(5 * t + x[0]))
    check_derivatives(problem)


@pytest.mark.parametrize(
    "settings", [{}, {"step": "lsqr"}, {"hessian": "lbfgs"}, {"preset": "paper"}], ids=str
)
def test_optimum_against_a_dense_solution(settings):
    steps = np.diff(UNEVEN)
    response, free = np.zeros((5, 4)), np.full(5, 2.0)
    for n, dt in enumerate(steps, start=1):
        response[n] = (response[n - 1] + dt * np.eye(4)[n - 1]) / (1 + dt)
        free[n] = free[n - 1] / (1 + dt)
    root = np.sqrt(steps)
    A = np.vstack([root[:, None] * response[1:], np.diag(root * 0.1**0.5), response[-1]])
    b = np.concatenate([root * (UNEVEN - free)[1:], np.zeros(4), -free[-1:]])
    expected, (squares,), *_ = np.linalg.lstsq(A, b)

    p = decay(UNEVEN, cells=2)
    problem = tracking(p)
    result = solve(problem, eps_g=1e-8, **settings)
    assert result.objective == pytest.approx(squares / 2, rel=1e-11)
    ones = np.ones(p.u.x.array.size)
    np.testing.assert_allclose(problem.get_series(p.u), np.outer(expected, ones), atol=1e-5)
    trajectory = np.outer(response @ expected + free, ones)
    np.testing.assert_allclose(problem.get_series(p.y), trajectory, atol=1e-6)
    np.testing.assert_allclose(p.y.x.array, trajectory[-1], atol=1e-6)


@pytest.mark.three_ranks
def test_mixed_form_of_the_wave_equation(folder):
    domain = mesh.create_unit_interval(comm, 6)
    element = basix.ufl.element("Lagrange", "interval", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    w, w_prev, initial = fem.Function(W, name="wave"), fem.Function(W), wavy(W)
    speed, dt = wavy(fem.functionspace(domain, ("DG", 0)), 1.0), fem.Constant(domain, 0.0)
    (y, rate), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    y_old, rate_old = ufl.split(w_prev)
    F = ((y - y_old) / dt - (rate + rate_old) / 2) * v * dx
    F += ((rate - rate_old) / dt * q + speed**2 * (y + y_old).dx(0) / 2 * q.dx(0)) * dx
    bc = fem.dirichletbc(0.4, dofs_where(W.sub(0), left), W.sub(0))
    state = TransientState(F, w, w_prev, [bc], initial=initial, times=UNEVEN, dt=dt)
    problem = Problem(state, [speed, initial], [Residual(y - 1), Residual(rate, at=0.5)])
    check_derivatives(problem)
    regls.write_series(folder / "wave.pvd", problem, w)
    comm.barrier()
    assert 'Name="wave_1"' in next(folder.glob("wave*.pvtu")).read_text()


@pytest.mark.quick
def test_series_can_be_set_read_and_overridden():
    p = decay(UNEVEN)
    problem, ones = tracking(p), np.ones(p.u.x.array.size)
    problem.set_series(p.u, lambda t: 10 * t)
    series, objective = problem.get_series(p.u), problem.objective()
    np.testing.assert_allclose(series, np.outer(10 * UNEVEN[1:], ones))
    p.u.x.array[:] = 3.0
    assert (problem.get_series(p.u) == 3).all()
    assert problem.objective() != pytest.approx(objective)
    problem.set_series(p.u, series)
    assert problem.objective() == pytest.approx(objective, rel=1e-13)
    with pytest.raises(InputError, match="one row for each of the 4 steps"):
        problem.set_series(p.u, series[1:])
    with pytest.raises(InputError, match="NaN"):
        problem.set_series(p.u, lambda t: np.nan)
    with pytest.raises(InputError, match="per-step"):
        problem.get_series(p.initial)
    np.testing.assert_array_equal(problem.get_series(p.u), series)


def test_y_prev_may_hold_the_initial_value():
    p = decay(UNEVEN)
    expected = tracking(p).objective()
    p.y_prev.x.array[:] = 2.0
    p.state = TransientState(p.F, p.y, p.y_prev, initial=p.y_prev, times=UNEVEN, time=p.t, dt=p.dt)
    problem = tracking(p)
    solve(problem)
    p.u.x.array[:] = 0.0
    assert problem.objective() == pytest.approx(expected, rel=1e-13)


def test_term_that_depends_on_time_through_on_step_alone():
    p = reaction()
    problem = Problem(p.state, p.coefficient, Residual(p.coefficient - p.z))
    p.coefficient.x.array[:] = 0.0
    c = np.cos(3 * UNEVEN[1:])
    assert problem.objective() == pytest.approx(0.5 * np.diff(UNEVEN) @ (c**2 + c + 1 / 3))


@pytest.mark.three_ranks
def test_steady_state_as_the_initial_value():
    p = decay(UNEVEN)
    bc = fem.dirichletbc(1.0, boundary_dofs(p.V), p.V)
    rest = regls.State((p.initial.dx(0) * p.v.dx(0) - p.u**2 * p.v) * dx, p.initial, [bc])
    p.u.x.array[:] = wavy(p.V).x.array
    check_derivatives(Problem([p.state, rest], p.u, Residual(p.y**2)))
    assert by_position(p.initial).max() == 2  # taylor_test leaves the states alone


def test_zero_resets_a_series_that_ends_at_zero():
    p = decay(UNEVEN)
    problem = tracking(p)
    at_zero = problem.objective()
    problem.set_series(p.u, lambda t: 0.5 - t)
    assert problem.objective() != pytest.approx(at_zero)
    p.u.x.array[:] = 0
    assert problem.objective() == pytest.approx(at_zero, rel=1e-13)


def test_problems_share_the_series_of_a_control():
    p = decay(UNEVEN)
    first, second = tracking(p), tracking(p)
    optimum = solve(second).objective
    np.testing.assert_array_equal(first.get_series(p.u), second.get_series(p.u))
    assert first.objective() == pytest.approx(optimum, rel=1e-12)


def test_failing_step_is_named():
    p = decay(UNEVEN)
    p.F += ufl.sqrt(0.3 - p.t) * p.v * dx
    with pytest.raises(regls.StateSolveError, match=r"step 3 \(t = 0.4\).*NaN"):
        Problem(restated(p, time=p.t), p.u, Residual(p.y)).objective()
