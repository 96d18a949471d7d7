"""The warnings of `laplace` for a missed optimum and a poor fit, and their remedies."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import comm, dofs_where, left, right, solve
from test_laplace import linear_problem
from test_noise import line_fit
from ufl import dx

import dolfinx_regls as regls
from dolfinx_regls import PointResidual, Problem, ReglsWarning, Residual, laplace


def test_the_distance_from_the_optimum_is_in_deviations_however_large_j_is():
    problem, *_ = line_fit(sigma=0.05)
    c, y = problem.controls[0].u, problem.states[0].y
    # No control can change this term, which makes the gradient small beside the residual.
    x = ufl.SpatialCoordinate(y.function_space.mesh)[0]
    idle = Residual(ufl.as_vector([1e-20 * y, 1e6 + x]))
    problem, best = Problem(problem.states, c, [*problem.residuals, idle]), c.value.copy()
    covariance = laplace(problem).covariance
    step = covariance[0] / covariance[0, 0] ** 0.5
    c.value = best + 0.05 * step
    laplace(problem)
    c.value = best + 3 * step
    with pytest.warns(ReglsWarning, match="about 3 standard deviations.*eps_R=0 and eps_g=0"):
        laplace(problem)
    solve(problem, eps_R=0, eps_g=0)
    laplace(problem)
    np.testing.assert_allclose(c.value, best, atol=0.1 * np.abs(step).min())


def test_the_warning_begins_just_beyond_what_the_usual_eps_J_leaves():
    problem, *_ = line_fit(sigma=0.1)
    c, covariance = problem.controls[0].u, laplace(problem).covariance
    best, step = c.value.copy(), covariance[0] / covariance[0, 0] ** 0.5
    c.value = best + 0.02**0.5 * step
    laplace(problem)
    c.value = best + 0.16 * step
    with pytest.warns(ReglsWarning, match="about 0.16 standard deviations.*without eps_J"):
        laplace(problem)


def test_a_small_rank_does_not_exaggerate_the_distance():
    p, *_ = linear_problem()
    mode = laplace(p.problem, rank=25).modes[2]
    size = (1 + laplace(p.problem, rank=25).eigenvalues[2]) ** -0.5
    p.u.x.array[:] += 0.09 * size * mode.x.array
    with pytest.warns(ReglsWarning, match="rank=1 is too small") as said:
        laplace(p.problem, rank=1)
    assert len(said) == 1


@pytest.mark.parametrize("loss", [None, "cauchy"])
def test_a_local_minimum_is_warned_of_and_another_start_finds_the_truth(loss):
    string = mesh.create_unit_interval(comm, 60)
    V, k = fem.functionspace(string, ("P", 2)), fem.Constant(string, 5.0)
    y, v, x = fem.Function(V), ufl.TestFunction(V), np.linspace(0.1, 0.9, 20)
    bcs = [fem.dirichletbc(end, dofs_where(V, at), V) for end, at in ((0.0, left), (1.0, right))]
    data = PointResidual(y, x, np.sin(14 * x) / np.sin(14), sigma=0.01, loss=loss)
    problem = Problem(regls.State((y.dx(0) * v.dx(0) - k**2 * y * v) * dx, y, bcs), k, data)
    assert solve(problem).converged
    with pytest.warns(ReglsWarning, match=r"does not fit residuals\[0\].*another start") as said:
        laplace(problem)
    assert ("huber" in str(said[0].message)) == (loss is None)
    k.value = 13.9
    solve(problem)
    assert abs(k.value - 14) < laplace(problem).std(k)


def test_a_sigma_that_is_too_small_is_warned_of_until_it_is_raised_or_fitted():
    problem, x, values = line_fit(sigma=0.005)
    with pytest.warns(ReglsWarning, match=r"χ² is \S+ for 6 values.*raise sigma"):
        laplace(problem)
    fitted = laplace(problem, noise="fit")
    for residual in problem.residuals:
        residual.sigma *= fitted.noise
    exact = np.polyfit(x, values, 1, cov=True)[1][::-1, ::-1]
    np.testing.assert_allclose([fitted.covariance, laplace(problem).covariance], [exact] * 2)


def test_outliers_are_warned_of_until_a_loss_takes_them():
    with pytest.warns(ReglsWarning, match='use loss="huber"'):
        laplace(line_fit(100, outliers=5, sigma=0.05)[0])
    problem, *_ = line_fit(100, outliers=5, sigma=0.05, loss="huber")
    c = problem.controls[0].u
    assert (np.abs(c.value - [2, 3]) < 3 * laplace(problem).std(c)).all()


def test_misfits_that_are_too_large_only_in_all_residuals_together_are_warned_of():
    problem, *_ = line_fit()
    c, y = problem.controls[0].u, problem.states[0].y
    data = [PointResidual(y, [0.1 * (n // 2)], [(-1.0) ** n], sigma=0.4) for n in range(12)]
    solve(problem := Problem(problem.states, c, data))
    with pytest.warns(ReglsWarning, match="does not fit the data: χ² is 75 for 12"):
        laplace(problem)


@pytest.mark.parametrize("form", ["offset", "wide range"])
def test_a_constraint_that_binds_is_found_beside_far_larger_values(form):
    problem, *_ = line_fit(sigma=0.05)
    c, y = problem.controls[0].u, problem.states[0].y
    c.value[0] -= 2e-4
    top, midpoints = c.value @ [1, 5 / 6], dx(degree=1)
    limit = regls.Constraint(y + 1e6, upper=top + 1e6, measure=midpoints)
    if form == "wide range":
        limit = regls.Constraint(ufl.exp(10 * (top - y)), lower=1.0, measure=midpoints)
    with pytest.raises(regls.InputError, match="binds"):
        laplace(Problem(problem.states, c, problem.residuals, constraints=limit))
