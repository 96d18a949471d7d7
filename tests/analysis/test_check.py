"""The posterior's modes, its check against the true J, and Constants at a bound."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from problems import UNEVEN, decay, two_parameters
from support import by_position, comm, solve
from test_laplace import linear_problem
from test_noise import line_fit
from test_predictions import source
from ufl import dx

import dolfinx_regls as regls
from dolfinx_regls import Control, PointResidual, Problem, ReglsWarning, Residual, laplace
from dolfinx_regls._analysis import modes
from dolfinx_regls._analysis.importance import effective_size


@pytest.mark.three_ranks
def test_modes_are_the_dense_eigenvectors_with_the_same_sign_on_any_ranks():
    p, data, prior = linear_problem()
    posterior = laplace(p.problem, rank=25)
    assert isinstance(posterior.modes, list) and len(posterior.modes) == len(posterior.eigenvalues)
    found = np.array([by_position(mode) for mode in posterior.modes[:9]])
    np.testing.assert_allclose(found @ prior @ found.T, np.eye(9), atol=1e-9)
    np.testing.assert_allclose(
        found @ data @ found.T, np.diag(posterior.eigenvalues[:9]), atol=1e-7
    )
    assert (found[0] > 0).all()
    assert found[1, 20] == pytest.approx(-found[1, 4]) and found[1, 20] > 0  # at opposite corners
    assert by_position(p.problem.tangent(p.y, posterior.modes[0]))[12] > 0


@pytest.mark.quick
def test_modes_of_several_and_of_per_step_controls_are_directions(monkeypatch):
    monkeypatch.setattr(modes, "_MOST_FUNCTIONS", 3)
    p = decay(UNEVEN)
    sensor = PointResidual(p.y, [0.3], [1.0], sigma=0.1, times=[0.5])
    controls = [Control(p.u, per_step=True), p.initial]
    solve(problem := Problem(p.state, controls, [sensor, Residual(p.u), Residual(p.initial)]))
    posterior = laplace(problem)
    ((series, start),) = posterior.modes[:1]
    assert len(series) == 4 and isinstance(start, fem.Function)
    y = by_position(problem.tangent(p.y, posterior.modes[0])[-1])
    assert (0.8 * y[1] + 0.2 * y[2]) / 0.1 == pytest.approx(posterior.eigenvalues[0] ** 0.5)


def test_modes_of_constants():
    problem, x, _ = line_fit(sigma=0.05)
    c, design = problem.controls[0].u, np.column_stack([np.ones_like(x), x]) / 0.05
    data, prior = design.T @ design, regls.GaussianPrior(c, 0.0, std=[2.0, 3.0])
    for residuals, norm in (([], np.diag(np.diag(data))), ([prior], np.diag([1 / 4, 1 / 9]))):
        solve(fit := Problem(problem.states, c, [*problem.residuals, *residuals]))
        posterior, (values, vectors) = laplace(fit), scipy.linalg.eigh(data, norm)
        np.testing.assert_allclose(posterior.eigenvalues, values[::-1])
        np.testing.assert_allclose(np.abs(posterior.modes), np.abs(vectors.T[::-1]))


@pytest.mark.three_ranks
def test_a_linear_problem_passes_and_is_left_as_it_was():
    p, *_ = linear_problem(with_constant=True)
    posterior = laplace(p.problem, rank=25)
    before = [
        p.u.x.array.copy(),
        p.y.x.array.copy(),
        p.problem.objective(),
        posterior.std(p.y * dx),
    ]
    assert posterior.check(samples=20, seed=1) == pytest.approx(20, rel=1e-8)
    after = [p.u.x.array, p.y.x.array, p.problem.objective(), posterior.std(p.y * dx)]
    assert all(map(np.array_equal, before, after))


def test_fitted_noise_and_a_huge_objective_pass():
    assert laplace(line_fit(sigma=7.0)[0], noise="fit").check(20) == pytest.approx(20)
    with pytest.warns(ReglsWarning, match="does not fit"):
        large, huge = (laplace(line_fit(sigma=sigma)[0]) for sigma in (1e-7, 1e-10))
    assert large.check(20) == pytest.approx(20, rel=1e-2)
    with pytest.warns(ReglsWarning, match="its rounding"):
        huge.check(20)


def test_a_small_rank_is_named_as_the_cause():
    with pytest.warns(ReglsWarning, match="rank=1 is too small"):
        posterior = laplace(source(sigma=1e-4).problem, rank=1)
    with pytest.warns(ReglsWarning, match="cannot be trusted.*rank=1 is too small") as caught:
        assert posterior.check(40) < 20
    assert "nonlinear" not in str(caught[0].message)


def scalar_fit(equation, value, sigma, start=1.0, **bounds):
    """One reading of the uniform y with equation(y, c) = 0."""
    rod = mesh.create_unit_interval(comm, 2)
    y, c = fem.Function(fem.functionspace(rod, ("Lagrange", 1))), fem.Constant(rod, start)
    y.x.array[:] = 1.0
    state = regls.State(equation(y, c) * ufl.TestFunction(y.function_space) * dx(degree=2), y)
    solve(
        problem := Problem(
            state, Control(c, **bounds), PointResidual(y, [0.4], [value], sigma=sigma)
        )
    )
    return problem, c


@pytest.mark.quick
def test_the_size_is_that_of_the_weights_by_hand():
    problem, c = scalar_fit(lambda y, c: y - ufl.exp(c), 1.0, 0.3)
    posterior = laplace(problem)
    seeds = np.random.SeedSequence(3).generate_state(30, np.uint64).tolist()
    draws = np.array([posterior.sample(c, seed=seed) for seed in seeds])
    weights = np.exp((draws**2 - (np.exp(draws) - 1) ** 2) / 0.18)
    expected = weights.sum() ** 2 / (weights @ weights)
    assert posterior.check(30, seed=3) == pytest.approx(expected, rel=1e-4)
    assert effective_size(np.array([-1e9, 1e5, -np.inf])) == 1


@pytest.mark.three_ranks
def test_a_strongly_nonlinear_problem_is_warned_of():
    problem, _ = scalar_fit(lambda y, c: y - 0.1 * c - c**3, 0.0, 0.3, start=0.0)
    with pytest.warns(ReglsWarning, match="cannot be trusted.*far from quadratic") as caught:
        assert laplace(problem).check(40) < 16
    assert "rank" not in str(caught[0].message)
    problem.residuals[0].sigma = 0.12
    with pytest.warns(ReglsWarning, match="is only rough"):
        assert 10 < laplace(problem).check(40) < 20


@pytest.mark.quick
def test_draws_beyond_a_bound_or_without_a_state_have_no_weight():
    problem, _ = scalar_fit(lambda y, c: y - c, 1.0, 1.0, lower=0.0)
    with pytest.warns(ReglsWarning, match="draws lie beyond a bound") as caught:
        size = laplace(problem).check(40)
    assert 28 < size < 40 and f" {40 - size:.0f} of the draws" in str(caught[0].message)
    problem, _ = scalar_fit(lambda y, c: y**2 - c, 1.0, 0.5)
    with pytest.warns(ReglsWarning, match=r"At \d+ of the draws the states could not be solved"):
        assert laplace(problem).check(12) < 12
    assert problem.objective() < 1e-20


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("bounds", "words"),
    [({"upper": 2.99}, "its upper bound"), ({"lower": 2.99, "upper": 2.99}, "its only value")],
)
def test_a_constant_at_a_bound_is_as_good_as_known(bounds, words):
    stiffness, v, y, bc, k, b, sensors = two_parameters()
    state, b.value = regls.State(stiffness - v * dx, y, [bc]), 2.99
    solve(problem := Problem(state, [Control(b, **bounds), k], sensors))
    with pytest.warns(ReglsWarning, match=rf"Held fixed.*controls\[0\] at 2.99, {words}"):
        posterior = laplace(problem, noise="fit")
    known = laplace(Problem(state, k, sensors), noise="fit")
    assert posterior.noise == pytest.approx(known.noise)
    np.testing.assert_allclose(posterior.covariance, np.diag([0, known.covariance[0, 0]]))
    np.testing.assert_allclose(posterior.correlation, np.eye(2))
    np.testing.assert_allclose(by_position(posterior.std(y)), by_position(known.std(y)))
    assert posterior.std(b) == posterior.modes[0][0] == 0 and posterior.sample(b) == 2.99
    assert posterior.check(10) == pytest.approx(known.check(10))


@pytest.mark.quick
def test_all_constants_at_bounds_and_one_beside_a_field():
    problem, c = scalar_fit(lambda y, c: y - c, -1.0, 1.0, lower=0.0)
    with pytest.warns(ReglsWarning, match="at 0, its lower bound"):
        posterior = laplace(problem)
    assert posterior.std(c) == posterior.std(problem.states[0].y * dx) == len(posterior.modes) == 0
    assert posterior.check(5) == 5

    p, data, prior = linear_problem(with_constant=True)
    solve(problem := Problem(p.state, [p.u, Control(p.c, upper=0.5)], p.problem.residuals))
    with pytest.warns(ReglsWarning, match=r"controls\[1\] at 0.5"):
        found = by_position(laplace(problem).std(p.u))
    np.testing.assert_allclose(
        found**2, np.diag(np.linalg.inv((data + prior)[:-1, :-1])), rtol=1e-6
    )
