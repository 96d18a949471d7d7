"""Error bars in any units, with precise data, and whatever an earlier solve has left behind."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from drawn_posteriors import CELLS, MASS, NODES, SLOPE, STIFFNESS
from problems import UNEVEN, decay, two_parameters
from support import by_position, comm, solve
from ufl import dx

import dolfinx_regls as regls
from dolfinx_regls import InputError, PointResidual, Problem, ReglsWarning, Residual, laplace

RESPONSE = np.linalg.solve(1e-2 * STIFFNESS + MASS, MASS)
PRIOR = 10 * MASS + 0.1 * STIFFNESS


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(mesh.create_unit_interval(comm, CELLS), ("P", 1))


def source(V, unit=1.0):
    """y is a smoothed u, whose prior is `PRIOR` in its unit."""
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    state = regls.State((1e-2 * y.dx(0) * v.dx(0) + (y - u) * v) * dx, y)
    priors = [Residual(u, weight=10 / unit**2), Residual(u.dx(0), weight=0.1 / unit**2)]
    return SimpleNamespace(y=y, u=u, state=state, priors=priors)


def sensors(reading, sigma, unit=1.0, **options):
    values = unit * (RESPONSE @ np.sin(5 * NODES) / 3)[::2]
    return PointResidual(reading, NODES[::2, None], values, sigma=sigma * unit, **options)


def dense_std(*roots):
    return np.linalg.norm(np.linalg.inv(np.linalg.qr(np.vstack(roots), mode="r")), axis=1)


@pytest.mark.parametrize("sigma", [1e-2, 1e-8])
def test_a_tiny_field_keeps_its_data_beside_a_large_one(V, sigma):
    large, tiny = source(V, 1e5), source(V, 1e-14)
    data = [sensors(large.y, sigma, 1e5), sensors(tiny.y, 0.1, 1e-14)]
    residuals = [*data, *large.priors, *tiny.priors]
    solve(problem := Problem([large.state, tiny.state], [large.u, tiny.u], residuals))
    posterior = laplace(problem)
    assert np.sum(posterior.eigenvalues > 1e-3) == 14
    exact = dense_std(RESPONSE[::2] / 0.1, np.linalg.cholesky(PRIOR).T)
    np.testing.assert_allclose(by_position(posterior.std(tiny.u)), 1e-14 * exact, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The data do not determine")
@pytest.mark.parametrize("sigma", [1e-2, 1e-8])
def test_an_offset_that_a_field_can_mimic_is_as_uncertain_as_the_field(V, sigma):
    p, offset = source(V), fem.Constant(V.mesh, 0.0)
    solve(problem := Problem(p.state, [p.u, offset], [sensors(p.y + offset, sigma), *p.priors]))
    seen = RESPONSE[::2] @ np.linalg.solve(PRIOR, RESPONSE[::2].T) + sigma**2 * np.eye(7)
    exact = np.linalg.solve(seen, np.ones(7)).sum() ** -0.5
    assert laplace(problem).std(offset) == pytest.approx(exact, rel=1e-6)


def test_a_dof_that_is_measured_precisely_has_the_deviation_of_its_sensor(V):
    p = source(V)
    direct = PointResidual(p.u + 1e-20 * p.y, [[0.5]], [0.0], sigma=1e-9)
    posterior = laplace(Problem(p.state, p.u, [direct, *p.priors]))
    assert by_position(posterior.std(p.u))[CELLS // 2] == pytest.approx(1e-9, rel=1e-6, abs=0)


@pytest.mark.parametrize("other", ["prior", "sensor"])
def test_a_precise_sum_of_constants_hides_nothing_of_their_difference(V, other):
    p, c = source(V), fem.Constant(V.mesh, [0.0, 0.0])
    precise = PointResidual(p.y + c[0] + c[1], [[0.5]], [0.0], sigma=1e-8)
    coarse = PointResidual(p.y + c[0] - c[1], [[0.5]], [0.0], sigma=2**0.5)
    residuals = [precise, regls.GaussianPrior(c, 0.0, std=1.0) if other == "prior" else coarse]
    with pytest.warns(ReglsWarning, match="do not determine"):
        posterior = laplace(Problem(p.state, c, residuals))
    np.testing.assert_allclose(posterior.covariance, [[0.5, -0.5], [-0.5, 0.5]], rtol=1e-6)


def test_a_prior_with_a_negative_quadrature_weight_still_gives_deviations():
    V = fem.functionspace(mesh.create_unit_cube(comm, 1, 1, 2), ("P", 1))
    y, u = fem.Function(V), fem.Function(V)
    datum, found = PointResidual(y, [[0.3, 0.4, 0.5]], [0.0], sigma=0.1), []
    for degree in (2, 3):
        problem = Problem(regls.Interpolation(y, u), u, [datum, Residual(u, dx(degree=degree))])
        found.append(by_position(laplace(problem).std(u)))
    np.testing.assert_allclose(*found)


def with_edges(V):
    p, block = source(V), 3.0 * (np.abs(NODES - 0.5) < 0.2)
    data = PointResidual(p.y, NODES[:, None], RESPONSE @ block, sigma=0.05)
    p.edges = Residual(p.u.dx(0), weight=3.0, loss=regls.SmoothL1(0.01))
    p.new = lambda: Problem(p.state, p.u, [data, Residual(p.u), p.edges])
    return p


@pytest.mark.filterwarnings("ignore:The controls are not at the optimum")
@pytest.mark.parametrize("steps", [2, None])
def test_total_variation_gets_its_exact_hessian_in_a_used_and_a_new_problem(V, steps):
    p = with_edges(V)
    solve(used := p.new(), callback=lambda record: record.iteration == steps)
    curvature = 3.0 * 0.01**2 / ((SLOPE @ by_position(p.u)) ** 2 + 0.01**2) ** 1.5 / CELLS
    hessian = RESPONSE.T @ RESPONSE / 0.05**2 + MASS + SLOPE.T @ (curvature[:, None] * SLOPE)
    for problem in (used, p.new()):
        found = by_position(laplace(problem).std(p.u))
        np.testing.assert_allclose(found**2, np.diag(np.linalg.inv(hessian)), rtol=1e-6)


def test_the_path_of_weights_does_not_depend_on_an_earlier_solve(V):
    p, paths = with_edges(V), []
    solve(used := p.new())
    start = p.u.x.array.copy()
    for problem in (used, p.new()):
        p.u.x.array[:], p.edges.weight = start, 3.0
        choice = regls.choose_weight(problem, p.edges, verbose=False)
        paths.append([point.factor for point in choice.path])
    np.testing.assert_allclose(*paths, rtol=1e-6)


@pytest.mark.parametrize("loss", [regls.SmoothL1(0.05), "huber"])
def test_a_loss_summed_over_steps_gives_the_same_in_a_used_and_a_new_problem(loss):
    p = decay(UNEVEN)
    residuals = [Residual(p.y - 3, weight=5.0, loss=loss), Residual(p.u)]
    solve(used := Problem(p.state, p.u, residuals))
    found = [laplace(own).std(p.u * dx) for own in (used, Problem(p.state, p.u, residuals))]
    assert found[0] == pytest.approx(found[1], rel=1e-9)


@pytest.mark.parametrize("form", ["integral", "pointwise"])
def test_a_constraint_binds_in_a_new_problem_as_in_a_used_one(V, form):
    p = source(V)
    subject, options = (p.y * dx, {}) if form == "integral" else (p.y, {"measure": dx})
    limit = regls.Constraint(subject, upper=0.01, **options)
    arguments = (p.state, p.u, [sensors(p.y, 0.01), *p.priors])
    solve(used := Problem(*arguments, constraints=[limit]))
    for problem in (used, Problem(*arguments, constraints=[limit])):
        with pytest.raises(InputError, match="binds"):
            laplace(problem)
    limit.upper = 5.0
    with pytest.warns(ReglsWarning, match="not at the optimum"):
        laplace(used)


def test_a_constraint_in_time_is_refused_only_while_it_binds():
    p = decay(UNEVEN)
    limit = regls.Constraint(p.y, measure=dx, upper=2.2)
    arguments = (p.state, p.u, [Residual(p.y - 3, weight=50.0), Residual(p.u)])
    solve(used := Problem(*arguments, constraints=[limit]))
    with pytest.raises(InputError, match="binds"):
        laplace(Problem(*arguments, constraints=[limit]))
    limit.upper = 9.0
    solve(used)
    assert laplace(used).std(p.u * dx) == pytest.approx(laplace(Problem(*arguments)).std(p.u * dx))


@pytest.mark.hypre
def test_an_undetermined_combination_stays_infinite_under_multigrid_and_precise_data():
    stiffness, v, y, bc, k, b, data = two_parameters()
    load, data.sigma = fem.Constant(y.function_space.mesh, 1.0), 1e-6
    state = regls.State(stiffness - load * v * dx, y, [bc], linear_solver="amg")
    prior = regls.GaussianPrior(b, 3.0, std=1e-7)
    solve(Problem(state, [k, b], data))
    with pytest.warns(ReglsWarning, match="do not determine"):
        posterior = laplace(Problem(state, [k, b, load], [data, prior]))
    assert posterior.std(k) == posterior.std(load) == np.inf and posterior.std(b) < 1e-7
