"""Point residuals."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import UNEVEN, Dense, controls_of, decay, distorted, poisson, reaction, semilinear
from support import by_position, check_derivatives, comm, field, scattered, solve, wavy
from ufl import dx, grad

import dolfinx_regls as regls
from dolfinx_regls import InputError, PointResidual, Problem, Residual

pytestmark = pytest.mark.three_ranks


def known_field(domain, degree, formula):
    """A state that equals a control, which holds `formula`."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    y, u = fem.Function(V), field(V, formula)
    return regls.State((y - u) * ufl.TestFunction(V) * dx, y), y, u


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_values_and_gradients_are_exact_and_count_once(cell):
    domain = distorted(cell)
    dimension = domain.geometry.dim
    state, y, u = known_field(domain, 1, lambda x: 1 + x[0] + 2 * x[1] + 3 * x[2])
    vertices = np.vstack(comm.allgather(domain.geometry.x))[:, :dimension]
    points = np.vstack([vertices, (vertices[1:] + vertices[:-1]) / 2, scattered(20, dimension)])
    slope = np.arange(1.0, dimension + 1)
    x = ufl.SpatialCoordinate(domain)
    expr = ufl.as_vector([ufl.exp(y) + x[0], *grad(y)])
    exact = np.column_stack(
        [np.exp(1 + points @ slope) + points[:, 0], np.tile(slope, (len(points), 1))]
    )
    problem = Problem(state, u, PointResidual(expr, points, exact + 1, sigma=0.5))
    assert problem.objective() == pytest.approx(2 * exact.size, rel=1e-9)
    check_derivatives(problem)


def test_nonlinear_expression_with_missing_data_and_a_sigma_for_each():
    p = semilinear()
    p.u.x.array[:] = wavy(p.V).x.array
    c = fem.Constant(p.mesh, [0.3, 2.0])
    expr = ufl.conditional(p.y > -5, ufl.sqrt(1 + p.y**2), 0) * grad(p.y) + c * p.u / c[1]
    values, sigma = scattered(9, seed=1), 0.1 + scattered(9, seed=2)
    values[2], values[4, 1], sigma[2] = np.nan, np.nan, np.nan
    sensors = PointResidual(expr, scattered(9), values, sigma=sigma)
    problem = Problem(p.state, [p.u, c], sensors)
    check_derivatives(problem)
    objective = problem.objective()
    sensors.values[4, 1], sensors.sigma[4, 1] = 7.0, 1e30
    assert problem.objective() == pytest.approx(objective, rel=1e-12)
    sensors.sigma *= 2
    assert problem.objective() == pytest.approx(objective / 4, rel=1e-12)


@pytest.mark.parametrize("settings", [{}, {"step": "lsqr"}, {"hessian": "lbfgs"}], ids=str)
def test_linear_problem_against_its_closed_form(settings):
    dense = Dense(6)
    K, M, inside = dense.stiffness, dense.mass, dense.inside
    response = np.zeros_like(M)
    response[inside] = np.linalg.solve(K[np.ix_(inside, inside)], M[inside])
    # Sensors at vertices and at the midpoints of horizontal edges.
    pick = np.vstack([np.eye(49)[[0, 8, 24, 30]], (np.eye(49)[[9, 31]] + np.eye(49)[[10, 32]]) / 2])
    values, sigma = np.array([0.1, 0.2, 0.5, -0.1, 0.3, 0.4]), np.linspace(0.05, 0.1, 6)
    G = pick @ response / sigma[:, None]
    expected = np.linalg.solve(G.T @ G + 1e-3 * M, G.T @ (values / sigma))
    p = poisson(6)
    sensors = PointResidual(p.y, pick @ dense.x.T, values, sigma=sigma)
    solve(Problem(p.state, p.u, [sensors, p.residuals[1]]), eps_g=1e-8, **settings)
    np.testing.assert_allclose(by_position(p.u), expected, atol=1e-4)


def test_times_between_steps_as_a_table_and_as_a_grid():
    p = decay(UNEVEN, cells=2)
    exact = 2 / np.cumprod([1, *(1 + np.diff(UNEVEN))])
    times, points = np.array([0.0, 0.03, 0.15, 0.3, 0.5]), np.array([0.2, 0.5, 1.0])
    values = np.tile(np.interp(times, UNEVEN, exact)[:, None] + 1, 3)
    grid = PointResidual(p.y, points, values, times=times, sigma=[1, 1, 0.5])
    table = PointResidual(p.y, np.tile(points, 5), values.ravel(), times=times.repeat(3))
    assert Problem(p.state, p.u, grid).objective() == pytest.approx(15, rel=1e-12)
    assert Problem(p.state, p.u, table).objective() == pytest.approx(7.5, rel=1e-12)


@pytest.mark.parametrize("budget", [0, 2e9])
def test_derivatives_in_time(budget):
    p = reaction()
    times = 0.5 * scattered(7, 1)[:, 0]
    sensors = PointResidual(p.y**2 * p.source * p.rate, scattered(7), np.ones(7), times=times)
    check_derivatives(Problem(p.state, controls_of(p, "all"), sensors, memory_budget=budget))


def test_many_points():
    state, y, u = known_field(mesh.create_unit_square(comm, 20, 20), 2, lambda x: x[0] * x[1])
    points = scattered(100_000)
    result = solve(Problem(state, u, PointResidual(y, points, points[:, 0] ** 2)))
    assert result.converged
    np.testing.assert_allclose(
        y.x.array, field(y.function_space, lambda x: x[0] ** 2).x.array, atol=1e-8
    )


@settings(max_examples=8)
@given(st.sampled_from([1e-9, 1.0, 1e7]), st.sampled_from([0.0, 1e3]), st.integers(0, 99))
def test_location_depends_on_neither_units_nor_origin(scale, shift, seed):
    corners = scale * (shift + np.array([[0.0, 0.0], [1.0, 1.0]]))
    domain = mesh.create_rectangle(comm, corners, [5, 4])
    state, y, u = known_field(domain, 2, lambda x: (x[0] / scale - shift) ** 2)
    unit = np.vstack([scattered(10, seed=seed), [[0, 0], [1, 0.5], [1 + 1e-7, 1]]])
    sensors = PointResidual(y, scale * (shift + unit), unit[:, 0] ** 2)
    assert Problem(state, u, sensors).objective() < 1e-13


def test_derivative_that_jumps_is_taken_in_the_same_cell_on_any_partition():
    points = np.array([[i / 6, j / 6] for i in range(7) for j in range(7)])
    objectives = []
    for ranks in (comm, comm.Split(comm.rank)):
        p = poisson(6, ranks=ranks)
        sensors = PointResidual(grad(p.y), points, points)
        objectives.append(Problem(p.state, p.u, sensors).objective())
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-12)


CASES = {
    r"2 of the points lie outside.*\[1.01, 0.5\], \[3.0, 3.0\]": lambda p: PointResidual(
        p.y, [[0.5, 0.5], [1.01, 0.5], [3, 3]], np.ones(3)
    ),
    "1 of the points": lambda p: PointResidual(p.y, [[0.5, 0.5, 0.1]], [1]),
    r"points must have the shape \(n, 2\)": lambda p: PointResidual(p.y, np.ones((2, 5)), [1, 1]),
    "points holds NaN": lambda p: PointResidual(p.y, [[np.nan, 0]], [1]),
    r"values must have the shape \(1, 2\)": lambda p: PointResidual(grad(p.y), [[0, 0]], [1]),
    "nothing but NaN": lambda p: PointResidual(p.y, [[0, 0]], [np.nan]),
    "sigma must be positive": lambda p: PointResidual(p.y, [[0, 0]], [1], sigma=0),
    "sigma has the shape": lambda p: PointResidual(p.y, [[0, 0]], [1], sigma=[1, 2]),
    "needs a TransientState": lambda p: PointResidual(p.y, [[0, 0]], [1], times=[0]),
    "must be an array of real numbers": lambda p: PointResidual(p.y, [[0, 0]], ["high"]),
}
if comm.size > 1:
    CASES["ranks pass different"] = lambda p: PointResidual(p.y, [[0, 0]], [comm.rank])


@pytest.mark.parametrize("cause", CASES)
def test_refused_with_the_cause(cause):
    p = poisson(4)
    with pytest.raises(InputError, match=cause):
        Problem(p.state, p.u, [CASES[cause](p), Residual(p.u)])


@pytest.mark.parametrize(("times", "cause"), [(None, "needs times="), ([0.6], "outside the simul")])
def test_bad_times(times, cause):
    p = decay(UNEVEN)
    with pytest.raises(InputError, match=cause):
        Problem(p.state, p.u, PointResidual(p.y, [0.5], [1.0], times=times))
