"""The choice of the weight."""

import numpy as np
import pytest
from problems import noisy_inversion, poisson
from support import integral, solve
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Problem, Residual, choose_weight


@pytest.mark.parametrize(("nonlinear", "weight"), [(False, 1e-6), (False, 1e5), (True, 1.0)])
def test_discrepancy_principle(nonlinear, weight, folder):
    p = noisy_inversion(16, nonlinear=nonlinear, sigma=1e-3)
    priors = [Residual(grad(p.u), weight=weight), Residual(p.u, weight=2 * weight)]
    problem = Problem(p.state, p.u, [p.sensors, *priors])
    choice = choose_weight(problem, priors, verbose=False)
    assert (
        choice.weights
        == (priors[0].weight, priors[1].weight)
        == (weight * choice.factor, 2 * weight * choice.factor)
    )
    assert problem.objective() == pytest.approx(choice.result.objective)
    assert 2 * Problem(p.state, p.u, p.sensors).objective() == pytest.approx(289, rel=0.02)
    choice.plot(folder / "path.png")
    p.u.x.array[:] = 0.0
    cold = solve(problem)
    assert cold.objective == pytest.approx(choice.result.objective, rel=1e-8)
    assert choice.linear_solves <= 4 * cold.counts.linear_solves


@pytest.mark.quick
@pytest.mark.parametrize(
    ("noise", "cause"), [(1e-3, "cannot fit the data"), (1e3, "prior alone fits")]
)
def test_noise_level_that_no_weight_meets(noise, cause):
    p = poisson(4)
    with pytest.raises(regls.ReglsError, match=cause):
        choose_weight(p.problem, p.residuals[1], noise=noise, verbose=False)
    assert p.residuals[1].weight == 1e-3
    assert (p.u.x.array == 1).all()


@pytest.mark.quick
def test_l_curve_finds_a_weight_near_the_best():
    p = noisy_inversion(16, nonlinear=False, sigma=3e-3)
    prior = Residual(p.u)
    problem = Problem(p.state, p.u, [p.sensors, prior])
    choice = choose_weight(problem, prior, method="lcurve", verbose=False)
    errors = []
    for factor in (1, 100, 1e-2):
        prior.weight = choice.factor * factor
        solve(problem)
        errors.append(integral((p.u - p.truth) ** 2 * dx))
    assert errors[0] == min(errors)
    assert choice.plot().get_title() == "L-curve"


@pytest.mark.quick
def test_l_curve_of_a_well_posed_problem_has_no_corner():
    p = noisy_inversion(16, nonlinear=False)  # a precise sensor at every vertex
    prior = Residual(p.u)
    with pytest.raises(regls.ReglsError, match="no corner"):
        choose_weight(
            Problem(p.state, p.u, [p.sensors, prior]), prior, method="lcurve", verbose=False
        )


@pytest.mark.parametrize(("loss", "metric"), [(regls.SmoothL1(0.1), "auto"), (None, "l2")])
@pytest.mark.driver
def test_rough_solves_do_not_spoil_the_bracket(loss, metric):
    p = poisson(12)
    state = regls.State((0.1 * inner(grad(p.y), grad(p.v)) + (p.y - p.u) * p.v) * dx, p.y)
    for seed in range(10):
        random = np.random.default_rng(seed)
        points = random.random((40, 2))
        values = np.cos(np.pi * points[:, 0]) + 0.02 * random.standard_normal(40)
        sensors = regls.PointResidual(p.y, points, values, sigma=0.02)
        penalty, p.u.x.array[:] = Residual(grad(p.u), loss=loss), 0.0
        with Problem(state, p.u, [sensors, penalty], metric=metric) as problem:
            choose_weight(problem, penalty, verbose=False)
            solve(problem, eps_g=1e-8)
        assert 2 * Problem(state, p.u, sensors).objective() == pytest.approx(40, rel=0.02)


def test_a_start_on_the_plateau_of_strong_regularisation():
    """The weight is 1e16 times too large."""
    p = poisson(4, lambda x: np.cos(np.pi * x[0]))
    state = regls.State((p.y - p.u / 1e8) * p.v * dx, p.y)
    penalty, p.u.x.array[:] = Residual(grad(p.u)), 0.0
    problem = Problem(state, p.u, [p.residuals[0], penalty], metric="l2")
    choice = choose_weight(problem, penalty, noise=0.2, verbose=False)
    assert choice.misfit == pytest.approx(0.2, rel=0.01)
