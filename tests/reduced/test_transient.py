"""Time-dependent states: derivatives, optima, series and bad input."""

import csv
import io
from xml.etree import ElementTree

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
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
from dolfinx_regls import Control, InputError, Problem, Residual, TransientState
from dolfinx_regls._solve import log
from dolfinx_regls._workspace.clock import _step_lengths


@pytest.mark.parametrize("budget", [0, 2e9])
@pytest.mark.parametrize("kind", ["per step", "coefficient", "initial", "constant per step", "all"])
def test_derivatives(kind, budget):
    p = reaction()
    problem = Problem(p.state, controls_of(p, kind), residuals_of(p), memory_budget=budget)
    if kind in ("per step", "all"):
        problem.set_series(p.source, lambda t: lambda x: 2 + np.sin(5 * t + x[0]))
    check_derivatives(problem)


def test_memory_budget_changes_the_work_but_not_the_result():
    results = []
    for budget in (0, 2e9):
        p = reaction()
        residuals = [Residual(p.y - p.z), Residual(p.source, weight=1e-2)]
        with Problem(
            p.state, controls_of(p, "per step"), residuals, memory_budget=budget
        ) as problem:
            results.append(solve(problem))
            assert problem._core.reduced().system.workspace.cache.bytes_kept <= budget
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-12)
    assert results[0].counts.jacobian_products == results[1].counts.jacobian_products
    assert results[0].counts.factorizations > 1.5 * results[1].counts.factorizations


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


def test_one_factorisation_and_level_work_for_any_number_of_steps():
    few, many = (solve(tracking(decay(np.linspace(0, 0.7, n + 1)))).counts for n in (10, 160))
    assert few.factorizations == many.factorizations == 1
    assert many.jacobian_products <= few.jacobian_products + 2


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


def test_series_files(folder):
    p = reaction()
    controls = [Control(p.source, per_step=True), Control(p.rate, per_step=True)]
    problem = Problem(p.state, controls, residuals_of(p))
    problem.set_series(p.rate, [1.0, 2.0, 3.0, 4.0])
    for name, function, times in (("y", p.y, UNEVEN), ("u", p.source, UNEVEN[1:])):
        regls.write_series(folder / "new" / f"{name}.pvd", problem, function)
        comm.barrier()
        frames = list(ElementTree.parse(folder / "new" / f"{name}.pvd").iter("DataSet"))
        np.testing.assert_allclose([float(frame.get("timestep")) for frame in frames], times)
        assert all((folder / "new" / frame.get("file")).exists() for frame in frames)
    regls.write_series(folder / "rate.csv", problem, p.rate)
    rows = list(csv.reader((folder / "rate.csv").read_text().splitlines()))
    assert rows[:3] == [["t", "value"], ["0.1", "1.0"], ["0.15", "2.0"]]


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


def test_moving_mesh_is_refused_and_put_back():
    p = decay(UNEVEN)
    nodes = p.domain.geometry.x
    at_rest = nodes.copy()
    state = restated(p, on_step=lambda t: np.copyto(nodes, (1 + t) * at_rest))
    with pytest.raises(InputError, match="moves the mesh"):
        Problem(state, p.u, Residual(p.y))
    np.testing.assert_array_equal(nodes, at_rest)


def drifting_sensors(p):
    sensors = regls.PointResidual(p.y, [0.5], [1.0], times=[0.1])
    return Problem(restated(p, on_step=lambda t: sensors.values.fill(t)), p.u, sensors)


def forgetful(p):
    def on_step(_):
        p.dt.value = p.dt.value * 0.9 + 0.01

    state = restated(p, dt=None, on_step=on_step)
    return Problem(state, p.u, Residual(p.y), memory_budget=0).gradient()


CASES = {
    r"times\[2\] = 0.1 follows 0.1": lambda p: restated(p, times=[0, 0.1, 0.1]),
    "at least one later time": lambda p: restated(p, times=[0.0]),
    "times holds NaN": lambda p: restated(p, times=[0, np.nan]),
    "does not contain y_prev": lambda p: restated(p, y_prev=fem.Function(p.V)),
    "y_prev must be in the same function space": lambda p: restated(
        p, y_prev=fem.Function(fem.functionspace(p.domain, ("Lagrange", 2)))
    ),
    "initial is y itself": lambda p: restated(p, initial=p.y),
    "dt must be a fem.Constant": lambda p: restated(p, dt=0.1),
    "at=0.2 is not one of the times; the nearest is 0.15": lambda p: Problem(
        p.state, p.u, Residual(p.y, at=0.2)
    ),
    "lists a time twice": lambda p: Problem(p.state, p.u, Residual(p.y, at=[0.1, 0.1])),
    "cannot be controls": lambda p: Problem(p.state, p.dt, Residual(p.y)),
    "memory_budget": lambda p: Problem(p.state, p.u, Residual(p.y), memory_budget=-1),
    "per_step=True needs a TransientState": lambda p: Problem(
        regls.State(p.F, p.y), Control(p.u, per_step=True), Residual(p.y)
    ),
    "is steady but depends on": lambda p: Problem(
        [p.state, regls.State((p.initial - p.t) * p.v * dx, p.initial)], p.u, Residual(p.y)
    ),
    "from its argument alone": forgetful,
    "weight changes in time": lambda p: Problem(p.state, p.u, Residual(p.y, weight=p.t)),
    "bound changes in time": lambda p: Problem(p.state, Control(p.u, upper=p.t), Residual(p.y)),
    "bcs of a Control change in time": lambda p: Problem(
        p.state, Control(p.u, bcs=fem.dirichletbc(p.t, boundary_dofs(p.V), p.V)), Residual(p.y)
    ),
    "values or sigma of sensors": drifting_sensors,
}


@pytest.mark.parametrize("cause", CASES)
def test_refused_with_the_cause(cause):
    with pytest.raises(InputError, match=cause):
        CASES[cause](decay(UNEVEN))


def test_time_within_rounding_is_on_the_grid():
    p = decay(np.linspace(0, 1, 11))
    objective = Problem(p.state, p.u, Residual(p.y, at=0.1 + 0.2)).objective()
    assert objective == pytest.approx(0.5 * (2 / 1.1**3) ** 2)


def test_failing_step_is_named():
    p = decay(UNEVEN)
    p.F += ufl.sqrt(0.3 - p.t) * p.v * dx
    with pytest.raises(regls.StateSolveError, match=r"step 3 \(t = 0.4\).*NaN"):
        Problem(restated(p, time=p.t), p.u, Residual(p.y)).objective()


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_bar_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(log, "_BAR_AFTER_SECONDS", 0)
    regls.solve(tracking(decay(UNEVEN)))
    assert ("adjoint" in stream.getvalue()) == (terminal and comm.rank == 0)


@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3), st.integers(1, 3000))
def test_even_steps_get_one_length(start, span, count):
    steps = _step_lengths(np.linspace(start, start + span, count + 1))
    assert len(set(steps)) == 1
    assert steps[0] == pytest.approx(span / count, rel=1e-9)
