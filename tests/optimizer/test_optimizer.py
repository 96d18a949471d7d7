"""The optimiser alone, on problems of Moré, Garbow and Hillstrom from their standard starts.

The problems and minima are those of "Testing Unconstrained Optimization Software", ACM TOMS 7.
"""

import numpy as np
import pytest
import scipy.optimize
from algebraic import SELF, Algebraic, Point, minimize
from hypothesis import given
from hypothesis import strategies as st
from numpy import arange, array, cos, exp, sin, sqrt

from dolfinx_regls import Reason
from dolfinx_regls._petsc.matrices import vector

pytestmark = pytest.mark.driver


def helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0].real < 0)
    return array([10 * (x[2] - 10 * turn), 10 * (sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def bard(x):
    y = array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    i = arange(1, 16)
    return y - x[0] - i / ((16 - i) * x[1] + np.minimum(i, 16 - i) * x[2])


def meyer(x):
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427]
    return x[0] * exp(x[1] / (45 + 5 * arange(1, 17) + x[2])) - [*y, 3820, 3307, 2872]


def box(x, t=arange(1, 11) / 10):  # noqa: B008
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x
    return array([a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2])


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, sqrt(90) * (d - c**2), 1 - c]
    return array([*valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)])


def kowalik_osborne(x):
    y = array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_dennis(x):
    t = arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def watson(x):
    powers = (arange(1, 30) / 29)[:, None] ** arange(len(x))
    rows = powers[:, :-1] @ (arange(1, len(x)) * x[1:]) - (powers @ x) ** 2 - 1
    return array([*rows, x[0], x[1] - x[0] ** 2 - 1])


def variably_dimensioned(x):
    weighted = arange(1, len(x) + 1) @ (x - 1)
    return array([*(x - 1), weighted, weighted**2])


def rank_one_with_zeros(x):
    return array([0, *arange(1, 9), 0]) * (arange(2, 5) @ x[1:-1]) - 1


I3, I10 = arange(1, 4), arange(1, 11)
# The function, its start, and the least sum of squares.
PROBLEMS = {
    "Rosenbrock": (lambda x: array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], 0),
    "Freudenstein and Roth": (
        lambda x: (
            x[0]
            + array([-13 + ((5 - x[1]) * x[1] - 2) * x[1], -29 + ((x[1] + 1) * x[1] - 14) * x[1]])
        ),
        [0.5, -2],
        48.9842,
    ),
    "Powell badly scaled": (
        lambda x: array([1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001]),
        [0, 1],
        0,
    ),
    "Brown badly scaled": (lambda x: array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1, 1], 0),
    "Beale": (lambda x: array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** I3), [1, 1], 0),
    "Jennrich and Sampson": (
        lambda x: 2 + 2 * I10 - exp(I10 * x[0]) - exp(I10 * x[1]),
        [0.3, 0.4],
        124.362,
    ),
    "helical valley": (helical_valley, [-1, 0, 0], 0),
    "Bard": (bard, [1, 1, 1], 8.21487e-3),
    "Meyer": (meyer, [0.02, 4000, 250], 87.9458),
    "Box": (box, [0, 10, 20], 0),
    "Powell singular": (powell_singular, [3, -1, 0, 1], 0),
    "Wood": (wood, [-3, -1, -3, -1], 0),
    "Kowalik and Osborne": (kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 3.07505e-4),
    "Brown and Dennis": (brown_dennis, [25, 5, -5, -1], 85822.2),
    "Watson 6": (watson, np.zeros(6), 2.28767e-3),
    "Watson 9": (watson, np.zeros(9), 1.39976e-6),
    "penalty I": (
        lambda x: array([*(sqrt(1e-5) * (x - 1)), x @ x - 0.25]),
        [1, 2, 3, 4],
        2.24997e-5,
    ),
    "variably dimensioned": (variably_dimensioned, 1 - I10 / 10, 0),
    "Brown almost linear": (
        lambda x: array([*(x[:-1] + x.sum() - 11), x.prod() - 1]),
        np.full(10, 0.5),
        0,
    ),
    "linear, rank 1": (lambda x: I10 * (arange(1, 6) @ x) - 1, np.ones(5), 90 / 42),
    "linear, rank 1 with zeros": (rank_one_with_zeros, np.ones(5), 124 / 34),
}


@pytest.mark.parametrize("step", ["cg", "lsqr"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_known_minimum(name, step):
    function, start, least = PROBLEMS[name]
    outcome, _ = minimize(function, start, step=step)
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
    point = Algebraic(function, 2).evaluate(vector(SELF, array(start)), None).linearize()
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


@given(st.integers(0, 10**6), st.sampled_from(["cg", "lsqr"]))
def test_bounded_linear_problems(seed, step):
    random = np.random.default_rng(seed)
    A, b = random.standard_normal((9, 6)) + 1.5, 4 * random.standard_normal(9)
    limits = (-random.random(6), random.random(6))
    outcome, seen = minimize(lambda x: A @ x - b, np.zeros(6), limits, step=step)
    expected = scipy.optimize.lsq_linear(A, b, limits, method="bvls")
    assert outcome.objective == pytest.approx(expected.cost, rel=1e-7)
    assert all(((limits[0] <= u) & (u <= limits[1])).all() for u in seen)


def test_wall_of_failures_is_not_taken_for_convergence():
    outcome, seen = minimize(lambda x: np.where(x.real > 1, np.nan, x - 2), [0.0])
    assert (outcome.converged, outcome.reason) == (False, Reason.NO_PROGRESS)
    assert seen[-1] == pytest.approx(1)
