"""Priors on Constants and Real-space Functions, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import UNEVEN, poisson
from scipy.sparse import csr_array
from support import check_derivatives, comm, real_function, solve
from ufl import dx

import dolfinx_regls as regls
from dolfinx_regls import GaussianPrior, InputError, PointResidual, Problem

MEAN, ROW = np.array([1.0, -2.0]), np.array([1.0, 3.0])
COVARIANCE = np.array([[4.0, 0.5], [0.5, 0.25]])


def level(length, make=lambda rod: fem.Constant(rod, [0.3, 0.7])):
    """y = ROW · c on a rod, with one reading of 2 ± 0.5."""
    rod = mesh.create_interval(comm, 4, [0, length])
    V, c = fem.functionspace(rod, ("Lagrange", 1)), make(rod)
    y = fem.Function(V)
    state = regls.State((y - c[0] - 3 * c[1]) * ufl.TestFunction(V) * dx, y)
    return state, c, PointResidual(y, [length / 3], [2.0], sigma=0.5)


@pytest.mark.parametrize("real", [pytest.param(False, marks=pytest.mark.three_ranks), True])
@pytest.mark.parametrize("length", [1e-3, 50.0])
@pytest.mark.parametrize("spread", [{"covariance": COVARIANCE}, {"std": [2.0, 0.5]}])
def test_posterior_is_kalman_s_whatever_the_volume(real, length, spread):
    state, c, reading = level(length, *[lambda rod: real_function(rod, (2,))] * real)
    problem = Problem(state, c, [reading, GaussianPrior(c, MEAN, **spread)])
    check_derivatives(problem)
    solve(problem)
    prior = spread.get("covariance", np.diag(np.diag(COVARIANCE)))
    gain = prior @ ROW / (ROW @ prior @ ROW + 0.25)
    np.testing.assert_allclose(c.x.array if real else c.value, MEAN + gain * (2 - ROW @ MEAN))
    with pytest.warns(regls.ReglsWarning, match="data do not determine"):
        posterior = regls.laplace(problem)
    np.testing.assert_allclose(posterior.covariance, prior - np.outer(gain, ROW @ prior))
    assert posterior.eigenvalues[0] == pytest.approx(ROW @ prior @ ROW / 0.25)


@pytest.mark.quick
def test_its_weight_can_be_chosen():
    state, c, reading = level(1.0)
    problem = Problem(state, c, [reading, prior := GaussianPrior(c, MEAN, covariance=COVARIANCE)])
    regls.choose_weight(problem, prior, verbose=False)
    assert abs(ROW @ c.value - 2) == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("correlated", [False, True])
def test_a_per_step_constant_has_it_once_in_each_step(correlated):
    rod = mesh.create_unit_interval(comm, 3)
    V, c = fem.functionspace(rod, ("Lagrange", 1)), fem.Constant(rod, 0.0)
    y, means = fem.Function(V), np.array([1.0, 2.0, 3.0, 4.0])
    state = regls.TransientState((y - c) * ufl.TestFunction(V) * dx, y, None, times=UNEVEN)
    covariance = 4 * np.exp(-np.abs(means - means[:, None])) if correlated else 4 * np.eye(4)
    prior = GaussianPrior(c, means, **({"covariance": covariance} if correlated else {"std": 2}))
    reading = PointResidual(y, [0.5], [7.0], times=UNEVEN[2], sigma=1.0)
    problem = Problem(state, regls.Control(c, per_step=True), [reading, prior])
    solve(problem)
    np.testing.assert_allclose(problem.get_series(c), means + covariance[1], rtol=1e-6)


@pytest.mark.parametrize(
    "spread",
    [{"covariance": COVARIANCE}, {"covariance": csr_array(COVARIANCE)}, {"std": [2.0, 0.5]}],
)
def test_draws_have_the_stated_mean_and_covariance(spread):
    prior = GaussianPrior(level(1.0)[1], MEAN, **spread)
    prior.weight = 4.0
    draws = np.array([prior.sample(seed=seed) for seed in range(2000)])
    stated = np.diag(np.diag(COVARIANCE)) if "std" in spread else COVARIANCE
    white = np.linalg.solve(np.linalg.cholesky(stated / 4), (draws - MEAN).T)
    np.testing.assert_allclose(white @ white.T / 2000, np.eye(2), atol=0.1)
    assert all(np.array_equal(draw, draws[0]) for draw in comm.allgather(prior.sample()))


@pytest.mark.quick
def test_a_prior_on_a_series_draws_all_steps():
    c = level(1.0)[1]
    assert GaussianPrior(c, np.ones((3, 2)), covariance=COVARIANCE).sample().shape == (3, 2)
    assert GaussianPrior(c, MEAN, covariance=np.eye(8)).sample().shape == (4, 2)
    with pytest.raises(InputError, match="has 3 rows"):
        GaussianPrior(c, MEAN, covariance=np.eye(3)).sample()


REFUSED = {
    "entries of one": lambda p, c: GaussianPrior([c, p.g], 0.0, std=1.0),
    "use MaternPrior": lambda p, c: GaussianPrior(p.u, 0.0, std=1.0),
    "either std= or covariance=": lambda p, c: GaussianPrior(c, 0.0),
    "needs either": lambda p, c: GaussianPrior(c, 0.0, std=1.0, covariance=COVARIANCE),
    "std must be positive": lambda p, c: GaussianPrior(c, 0.0, std=[1.0, 0.0]),
    "mean holds NaN": lambda p, c: GaussianPrior(c, [np.nan, 0], std=1.0),
    "mean must be numbers": lambda p, c: GaussianPrior(c, c, std=1.0),
    r"shape \(2,\), not \(3,\)": lambda p, c: GaussianPrior(c, np.ones(3), std=1.0),
    r"shape \(2,\), not \(4, 2\)": lambda p, c: GaussianPrior(c, np.ones((4, 2)), std=1.0),
    "has 3 rows": lambda p, c: GaussianPrior(c, 0.0, covariance=np.eye(3)),
    "not positive definite": lambda p, c: GaussianPrior(c, 0.0, covariance=np.ones((2, 2))),
    "covariance is not positive": lambda p, c: GaussianPrior(c, 0.0, covariance=[[1, 2], [2, 1]]),
    "diagonal of covariance": lambda p, c: GaussianPrior(c, 0.0, covariance=-np.eye(2)),
    "must be a control": lambda p, c: GaussianPrior(p.g, 0.0, std=1.0),
}


@pytest.mark.quick
@pytest.mark.parametrize("cause", REFUSED)
def test_refused_with_the_cause(cause):
    p = poisson(2)
    c = fem.Constant(p.mesh, [1.0, 2.0])
    with pytest.raises(InputError, match=cause):
        Problem(p.state, [p.u, c], REFUSED[cause](p, c))
