"""`eps_J` ends a run early, but never with much more than that left to gain."""

import numpy as np
import pytest
import ufl
from algebraic import minimize
from problems import poisson, two_parameters
from support import solve
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Control, PointResidual, Problem, Reason, Residual, State


def fit(*, lower=None, loss=None, limit=None):
    """A log-conductivity from twelve noisy sensors."""
    p, random = poisson(6), np.random.default_rng(3)
    p.u.x.array[:] = 0.0
    state = State((ufl.exp(p.u) * inner(grad(p.y), grad(p.v)) - p.v) * dx(degree=2), p.y, [p.bc])
    points = 0.2 + 0.6 * random.random((12, 2))
    values = 0.1 * np.sin(np.pi * points).prod(axis=1) + 3e-3 * random.standard_normal(12)
    sensors = PointResidual(p.y, points, values, sigma=3e-3)
    priors = [Residual(grad(p.u), weight=2, loss=loss), Residual(p.u)]
    constraints = [] if limit is None else [regls.Constraint(p.u * dx, lower=limit)]
    return Problem(state, Control(p.u, lower=lower), [sensors, *priors], constraints=constraints)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        pytest.param({}, {}, marks=pytest.mark.quick),
        ({}, {"step": "lsqr"}),
        ({}, {"theta": 0.9}),
        ({}, {"hessian": "lbfgs"}),
        ({}, {"eps_g": 1e-8}),
        ({}, {"preset": "paper"}),
        ({}, {"preset": "paper", "theta": 0.9}),
        ({"lower": -0.45}, {}),
        ({"loss": regls.SmoothL1(1e-4)}, {}),
        ({"limit": -5.0}, {}),
    ],
    ids=str,
)
def test_it_saves_steps_and_leaves_about_that_much(kind, settings):
    whole, early = solve(fit(**kind), **settings), solve(fit(**kind), eps_J=0.01, **settings)
    assert early.converged and early.reason is Reason.SMALL_DECREASE
    assert 0 < early.objective - whole.objective < 0.015
    assert early.iterations < whole.iterations
    if "hessian" not in settings:  # where only the measurement needs products with G
        assert early.counts.linear_solves < whole.counts.linear_solves


def test_an_active_constraint_holds_all_the_same():
    whole, early = solve(fit(limit=-0.1)), solve(fit(limit=-0.1), eps_J=0.01)
    assert early.converged and early.multipliers[0] < 0 and early.violation < 1e-8
    assert early.objective == pytest.approx(whole.objective, abs=0.01)


def test_constants_end_within_their_error_bars(capfd):
    diffusion, v, y, bc, k, b, sensors = two_parameters()
    k.value, b.value = 0.5, 1.0
    problem = Problem(State(diffusion - v * dx, y, bc), [k, b], sensors)
    result = solve(problem, eps_J=0.01, verbose=True)
    assert result.reason is Reason.SMALL_DECREASE and 0 < result.objective < 0.01
    assert abs(k.value - 2) < 0.15 * regls.laplace(problem).std(k)
    assert "predicts less than 0.01" in capfd.readouterr().out or y.function_space.mesh.comm.rank


@pytest.mark.driver
@pytest.mark.parametrize(
    "settings",
    [{}, {"dense": False}, {"dense": False, "hessian": "lbfgs"}, {"preset": "paper", "theta": 0.9}],
    ids=str,
)
def test_a_damped_step_does_not_end_the_run(settings):
    """The first steps gain far less than eps_J, being held by the start's size or by γ."""
    outcome, _ = minimize(
        lambda x: np.array([x[0] + x[1], 1e-3 * x[1] - 1]), [1e-3, 1e-3], eps_J=0.01, **settings
    )
    assert outcome.converged and outcome.objective <= 0.01


@pytest.mark.driver
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ({}, {"theta": 0.01}),
        ({}, {"petsc_options": {"ksp_rtol": 0.01}}),
        ({"metric": "l2"}, {"petsc_options": {"ksp_rtol": 0.01}}),
        ({"metric": "l2"}, {}),
    ],
    ids=str,
)
def test_a_stiff_direction_does_not_hide_a_soft_one(kind, settings):
    """The first sensor makes all but 1e-4 of the gradient, and a thousandth of the decrease."""
    p = poisson(6)
    p.u.x.array[:] = 0.0
    exact = PointResidual(p.y, [[0.3, 0.3]], [5e-9], sigma=1e-7)
    rough = PointResidual(p.y, [[0.7, 0.7]], [0.05], sigma=0.02)
    problem = Problem(p.state, p.u, [exact, rough, Residual(p.u)], **kind)
    early = solve(problem, eps_J=0.01, **settings)
    best = solve(Problem(p.state, p.u, problem.residuals))
    assert early.converged and early.objective - best.objective < 0.01


@pytest.mark.driver
def test_the_least_damping_of_the_preset_does_not_hide_a_decrease():
    """The preset cannot move a control in such units, and must say so."""
    outcome, _ = minimize(lambda x: 7e-8 * x - 15, [1e8], eps_J=0.01, preset="paper")
    assert not outcome.converged


def test_a_krylov_run_that_is_cut_short_does_not_end_the_run():
    cut = solve(fit(), eps_J=0.01, petsc_options={"ksp_max_it": 1})
    assert cut.objective - solve(fit()).objective < 0.015


def test_a_checkpoint_goes_on_to_all_digits(folder):
    saving = {"checkpoint": folder / "run", "resume": True}
    early = solve(fit(), eps_J=0.01, **saving)
    early.save(folder / "result.json")
    assert regls.Result.load(folder / "result.json").reason is Reason.SMALL_DECREASE
    assert solve(fit(), eps_J=0.01, **saving).objective == pytest.approx(early.objective, abs=0.01)
    assert solve(fit(), **saving).objective == pytest.approx(solve(fit()).objective, rel=1e-8)


def test_data_without_sigma_get_a_warning():
    p = poisson(6)
    sensors = PointResidual(p.y, [[0.4, 0.5], [0.7, 0.3]], [0.02, 0.05])
    problem = Problem(p.state, p.u, [sensors, Residual(p.u, weight=1e-6)])
    with pytest.warns(regls.ReglsWarning, match=r"residuals\[0\] has no sigma"):
        solve(problem, eps_J=0.01)
