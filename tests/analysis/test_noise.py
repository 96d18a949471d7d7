"""laplace(noise="fit"), and the warning for a σ that was left out."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import poisson
from support import by_position, comm, scattered, solve
from ufl import dx

import dolfinx_regls as regls
from dolfinx_regls import InputError, PointResidual, Problem, ReglsWarning, Residual, laplace


def line_fit(count=12, *, outliers=0, **settings):
    """y = c_0 + c_1 x, read with errors of 0.05 by two sets of sensors."""
    rod, random = mesh.create_unit_interval(comm, 3), np.random.default_rng(3)
    V, c = fem.functionspace(rod, ("Lagrange", 1)), fem.Constant(rod, [1.0, 1.0])
    y, x = fem.Function(V), np.linspace(0, 1, count)
    F = (y - c[0] - c[1] * ufl.SpatialCoordinate(rod)[0]) * ufl.TestFunction(V) * dx
    values = 2 + 3 * x + 0.05 * random.standard_normal(count)
    values[random.choice(count, outliers)] += 50.0
    sets = [PointResidual(y, [*x[i::2], 0.5], [*values[i::2], np.nan], **settings) for i in (0, 1)]
    solve(problem := Problem(regls.State(F, y), c, sets))
    return problem, x, values


@pytest.mark.three_ranks
@pytest.mark.parametrize("sigma", [None, 1e-4, 7.0])
def test_fitted_noise_gives_the_textbook_covariance_whatever_sigma_was(sigma):
    problem, x, values = line_fit(sigma=sigma)
    before, (line, covariance) = problem.objective(), np.polyfit(x, values, 1, cov=True)
    posterior = laplace(problem, noise="fit")
    np.testing.assert_allclose(posterior.covariance, covariance[::-1, ::-1], rtol=1e-7)
    scatter = np.linalg.norm(np.polyval(line, x) - values) / np.sqrt(10)
    assert posterior.noise * (sigma or 1) == pytest.approx(scatter, rel=1e-7)
    assert problem.objective() == before


@pytest.mark.quick
def test_a_sigma_that_was_left_out_is_warned_of_until_it_is_given():
    problem, *_ = line_fit()
    with pytest.warns(ReglsWarning, match=r'has no sigma.*size 0\.0\d+.*noise="fit"'):
        assert laplace(problem).noise == 1
    for residual in problem.residuals:
        residual.sigma *= 0.05
    assert 0.5 < laplace(problem, noise="fit").noise < 2
    assert laplace(problem).noise == laplace(line_fit(sigma=1.0)[0]).noise == 1


@pytest.mark.quick
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_outliers_under_a_loss_hardly_widen_the_deviations(loss):
    problem, x, _ = line_fit(600, outliers=6, sigma=0.04, loss=loss)
    design = np.column_stack([np.ones_like(x), x])
    exact = 0.05 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    found = laplace(problem, noise="fit").std(problem.controls[0].u)
    np.testing.assert_allclose(found / exact, 1.05, atol=0.08)


def hessian_of(problem):
    G, columns = problem.jacobian(), []
    unit, image = G.createVecs()
    for index in range(unit.size):
        unit.array[:] = np.arange(*unit.owner_range) == index
        G.mult(unit, image)
        columns.append(np.concatenate(comm.allgather(image.array_r)))
    return np.array(columns) @ np.transpose(columns)


def field_fit(sigma):
    p, points, random = poisson(3), scattered(40), np.random.default_rng(0)
    p.c = fem.Constant(p.mesh, 0.0)
    sensors = PointResidual(p.y + p.c, points, np.ones(40), sigma=sigma)
    priors = [Residual(p.u), regls.GaussianPrior(p.c, 0.0, std=0.01)]
    p.problem = Problem(p.state, [p.u, p.c], [sensors, *priors])
    sensors.values = 3 * p.problem.predict(sensors) + 0.01 * random.standard_normal(40)
    solve(p.problem)
    return p, sensors


def test_with_priors_only_the_directions_that_the_data_decide_count_as_fitted():
    p, sensors = field_fit(0.0105)
    posterior, misfit = laplace(p.problem, noise="fit"), p.problem.predict(sensors) - sensors.values
    whole = hessian_of(p.problem)
    for prior in p.problem.residuals[1:]:
        prior.weight = 0.0
    influence = np.trace(np.linalg.solve(whole, hessian_of(p.problem)))
    for prior in p.problem.residuals[1:]:
        prior.weight = 1.0
    scatter = np.linalg.norm(misfit) / np.sqrt(40 - influence)
    assert 0.0105 * posterior.noise == pytest.approx(scatter, rel=1e-5)
    sensors.sigma = scatter
    solve(p.problem)
    stated = laplace(p.problem)
    np.testing.assert_allclose(
        by_position(posterior.std(p.u)), by_position(stated.std(p.u)), rtol=1e-5
    )


@pytest.mark.quick
def test_a_fitted_noise_that_moves_the_optimum_says_so():
    with pytest.warns(ReglsWarning, match="standard deviations away"):
        laplace(field_fit(1.0)[0].problem, noise="fit")


@pytest.mark.quick
def test_refused_with_the_cause():
    with pytest.raises(InputError, match="of 2 it uses 2"):
        laplace(line_fit(2)[0], noise="fit")
    solve(problem := poisson(3).problem)
    with pytest.raises(InputError, match="needs a PointResidual"):
        laplace(problem, noise="fit")
    with pytest.raises(InputError, match="noise must be one of"):
        laplace(problem, noise=0.1)
