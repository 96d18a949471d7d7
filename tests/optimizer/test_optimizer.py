"""The optimiser alone, on functions of a few numbers."""

import numpy as np
import pytest
import scipy.optimize
from algebraic import SELF, Algebraic, Point, minimize
from hypothesis import given
from hypothesis import strategies as st
from more_garbow_hillstrom import PROBLEMS, bard
from numpy import array, exp

from dolfinx_regls import Reason
from dolfinx_regls._petsc.matrices import vector

pytestmark = [pytest.mark.quick, pytest.mark.driver]


METHODS = {"dense": {}, "cg": {"dense": False}, "lsqr": {"dense": False, "step": "lsqr"}}


# G is singular at these minima, or all but, so that a Krylov step cannot vouch for them.
NEED_THE_HESSIAN = {
    "Freudenstein and Roth",
    "Jennrich and Sampson",
    "Brown and Dennis",
    "Biggs EXP6",
    "trigonometric",
    "Chebyquad",
}


@pytest.mark.parametrize(
    ("name", "method"),
    [(n, m) for n in PROBLEMS for m in METHODS if m == "dense" or n not in NEED_THE_HESSIAN],
)
def test_known_minimum(name, method):
    function, start, least = PROBLEMS[name]
    outcome, _ = minimize(function, start, **METHODS[method])
    assert outcome.converged, outcome
    assert 2 * outcome.objective == pytest.approx(least, rel=1e-5, abs=1e-11)
    objectives = [outcome.initial_objective, *(record.objective for record in outcome.history)]
    assert objectives == sorted(objectives, reverse=True)


@pytest.mark.parametrize("start", [0.5, 1.0, 3.0])
def test_exponential_from_far_away(start):
    """The column shrinks by up to 50 orders, and plain Gauss-Newton gains 1/40 in each step."""
    times = array([10.0, 20, 30, 40])
    outcome, seen = minimize(lambda k: exp(k * times) - exp(0.05 * times), [start])
    assert outcome.converged
    assert seen[-1] == pytest.approx([0.05])
    assert outcome.iterations <= 40 * start + 15


def test_paper_preset_follows_algorithm_2():
    function, start, _ = PROBLEMS["Rosenbrock"]
    outcome, _ = minimize(function, start, preset="paper")
    point = Algebraic(function, start).evaluate(vector(SELF, array(start)), None).linearize()
    gamma = max(1, point.gradient.norm(), 2.2)
    assert not all(record.accepted for record in outcome.history)
    for record in outcome.history[:25]:
        g = point.G.T @ point.r
        s = -np.linalg.solve(point.G.T @ point.G + gamma * np.eye(2), g)
        trial = Point(point.problem, vector(SELF, point.u.array + s))
        rho = (point.objective - trial.objective) / (-g @ s / 2)
        assert (record.gamma, record.rho) == pytest.approx((gamma, rho), rel=1e-6)
        point, gamma = (trial.linearize(), gamma / 2) if rho >= 0.1 else (point, 2 * gamma)


@given(st.lists(st.integers(-30, 30), min_size=4, max_size=4))
def test_units_of_parameters_and_residuals_do_not_matter(exponents):
    *scales, factor = 2.0 ** array(exponents)
    plain, _ = minimize(bard, np.ones(3))
    scaled, _ = minimize(lambda x: factor * bard(x / scales), scales)
    assert scaled.iterations == plain.iterations
    assert scaled.objective == pytest.approx(factor**2 * plain.objective, rel=1e-9)


@given(st.integers(0, 10**6), st.sampled_from(list(METHODS)))
def test_bounded_linear_problems(seed, method):
    random = np.random.default_rng(seed)
    A, b = random.standard_normal((9, 6)) + 1.5, 4 * random.standard_normal(9)
    limits = (-random.random(6), random.random(6))
    outcome, seen = minimize(lambda x: A @ x - b, np.zeros(6), limits, **METHODS[method])
    expected = scipy.optimize.lsq_linear(A, b, limits, method="bvls")
    assert outcome.objective == pytest.approx(expected.cost, rel=1e-7)
    assert all(((limits[0] <= u) & (u <= limits[1])).all() for u in seen)


def test_wall_of_failures_is_not_taken_for_convergence():
    outcome, seen = minimize(lambda x: np.where(x.real > 1, np.nan, x - 2), [0.0])
    assert (outcome.converged, outcome.reason) == (False, Reason.NO_PROGRESS)
    assert seen[-1] == pytest.approx(1)
