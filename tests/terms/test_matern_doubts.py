"""Matérn priors in thin bodies, on coarse meshes and in time: the warnings and their remedies."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import UNEVEN, decay
from support import by_position, check_derivatives, comm, solve, submesh
from test_matern_fields import TURN, on_square, problem_of, std_at

import dolfinx_regls as regls
from dolfinx_regls import Control, MaternPrior, PointResidual, Problem, ReglsWarning, Residual

THICKNESS, ALONG = 0.02, 0.5
ACROSS = 1.5 * THICKNESS


def on(domain):
    return fem.Function(fem.functionspace(domain, ("P", 1)))


def spread_and_correlation(u, length, points):
    """With unit data at two points, the eigenvalues are those of the prior's covariance there."""
    problem = problem_of(
        u, PointResidual(u, points, [0.0, 0.0], sigma=1.0), MaternPrior(u, 1.0, length)
    )
    large, small = regls.laplace(problem, rank=2).eigenvalues
    return np.sqrt((large + small) / 2), (large - small) / (large + small)


def plate():
    box = mesh.create_box(comm, [[0, 0, 0], [1, 1, THICKNESS]], [16, 16, 1])
    return box, [ALONG, ALONG, ACROSS], [[0.375, 0.5, 0], [0.625, 0.5, 0]]


def rod():
    box = mesh.create_box(comm, [[0, 0, 0], [2, THICKNESS, THICKNESS]], [32, 1, 1])
    return box, [ALONG, ACROSS, ACROSS], [[0.875, 0, 0], [1.125, 0, 0]]


def strip():
    return mesh.create_rectangle(comm, [[0, 0], [2, THICKNESS]], [64, 1])


def turned_strip():
    domain = strip()
    domain.geometry.x[:, :2] @= TURN.T
    return domain, TURN @ np.diag([ALONG, ACROSS]) @ TURN.T, np.outer([0.875, 1.125], TURN[:, 0])


def arc():
    domain = strip()
    x = domain.geometry.x
    x[:, :2] = (1 + x[:, 1:2]) * np.column_stack([np.cos(x[:, 0]), np.sin(x[:, 0])])
    n = ufl.SpatialCoordinate(domain) / ufl.sqrt(sum(c**2 for c in ufl.SpatialCoordinate(domain)))
    length = ALONG * ufl.Identity(len(n)) + (ACROSS - ALONG) * ufl.outer(n, n)
    return domain, length, [[np.cos(angle), np.sin(angle)] for angle in (0.875, 1.125)]


@pytest.mark.parametrize("body", [plate, rod, turned_strip, arc])
def test_a_thin_body_is_warned_of_and_a_short_length_across_it_gives_the_correlation(body):
    domain, length, points = body()
    with pytest.warns(ReglsWarning, match="much thinner than the length") as said:
        assert spread_and_correlation(on(domain), ALONG, points)[1] < 0.1
    message = str(said[0].message)
    share = re.search(r"(\S+) times " + ("if it is a rod" if body is rod else "that"), message)
    assert float(share[1]) * ALONG == pytest.approx(THICKNESS, rel=0.15)
    assert ("for a strip" in message) == (domain.geometry.dim == 2)
    spread, correlation = spread_and_correlation(on(domain), length, points)
    assert correlation == pytest.approx(0.42, abs=0.08)
    assert spread == pytest.approx(1.4 if body is rod else 1.1, abs=0.1)


def test_a_thin_fin_on_a_thick_body_is_warned_of():
    parent = mesh.create_rectangle(comm, [[0, 0], [3, 1]], [30, 25])
    body = submesh(parent, 2, lambda x: (x[0] < 1.001) | (x[1] < 0.041))[0]
    with pytest.warns(ReglsWarning, match="much thinner"):
        MaternPrior(on(body), 1.0, 0.5).sample()


def test_a_body_that_is_small_in_all_directions_keeps_its_correlation_without_a_warning():
    spread, correlation = spread_and_correlation(on_square(4), 20.0, [[0, 0.5], [1, 0.5]])
    assert correlation > 0.9 and spread < 1.3


@pytest.mark.quick
def test_a_coarse_mesh_is_warned_of_until_the_length_spans_four_cells():
    u = on_square(8)
    length = fem.Constant(u.function_space.mesh, 0.5)
    prior = MaternPrior(u, 1.0, length)
    assert std_at(u, prior, [0.5, 0.5]) == pytest.approx(1, abs=0.11)
    length.value = 0.125
    with pytest.warns(ReglsWarning, match="does not resolve.*100%.*1.15 lengths"):
        assert std_at(u, prior, [0.5, 0.5]) > 1.25
    fine = on_square(32)
    assert std_at(fine, MaternPrior(fine, 1.0, 0.125), [0.5, 0.5]) == pytest.approx(1, abs=0.11)


def test_one_unresolved_direction_is_warned_of():
    with pytest.warns(ReglsWarning, match="does not resolve"):
        MaternPrior(on_square(8), 1.0, [0.5, 0.05]).sample()


def deviations_in_time(times, *others, **options):
    """In the middle of the rod, for each step, without data."""
    p = decay(times, cells=16)
    blind = PointResidual(p.y, [0.5], [0.0], sigma=1e12, times=[times[-1]])
    residuals = [blind, MaternPrior(p.u, 2.0, 0.6, **options), *(make(p) for make in others)]
    problem = Problem(p.state, Control(p.u, per_step=True), residuals)
    return np.array([by_position(std)[8] for std in regls.laplace(problem, rank=1).std(p.u)])


@pytest.mark.parametrize("times", [UNEVEN, 3600.0 * np.arange(4)], ids=["uneven", "hours"])
def test_a_per_step_prior_warns_and_gives_the_stated_deviation_on_request(times):
    with pytest.warns(ReglsWarning, match="integrated over time.*time_integral=False"):
        default = deviations_in_time(times)
    stated = deviations_in_time(times, time_integral=False)
    np.testing.assert_allclose(stated, 2.0, rtol=0.03)
    np.testing.assert_allclose(default, stated / np.sqrt(np.diff(times)))
    np.testing.assert_allclose(default, deviations_in_time(times, time_integral=True))


def test_beside_it_a_residual_is_still_an_integral_over_time():
    found = deviations_in_time(UNEVEN, lambda p: Residual(p.u, weight=9.0), time_integral=False)
    for std, dt in zip(found, np.diff(UNEVEN), strict=True):
        one = deviations_in_time([0.0, 1.0], lambda p, dt=dt: Residual(p.u, weight=9.0 * dt))
        assert std == pytest.approx(one[0])


def test_its_derivatives_and_its_value():
    p = decay(UNEVEN)
    prior = MaternPrior(p.u, 2.0, 1.0, mean=3.0, time_integral=False)
    steady = problem_of(p.u, prior).objective()
    problem = Problem(p.state, Control(p.u, per_step=True), [prior, Residual(p.y, weight=1e-12)])
    assert problem.objective() == pytest.approx(4 * steady)
    check_derivatives(problem)
    assert solve(problem).objective < 1e-10


def test_a_mean_that_changes_in_time_counts_once_in_all():
    p = decay(10.0 * np.arange(4), cells=16)
    time = fem.Constant(p.domain, 0.0)
    state = regls.TransientState(p.F, p.y, p.y_prev, **p.settings | {"time": time})
    with pytest.warns(ReglsWarning, match="deviation is 0.183 times std"):
        Problem(state, p.u, MaternPrior(p.u, 2.0, 0.6, mean=time))
    solve(
        problem := Problem(state, p.u, MaternPrior(p.u, 2.0, 0.6, mean=time, time_integral=False))
    )
    assert by_position(regls.laplace(problem).std(p.u))[8] == pytest.approx(2, rel=0.03)
    with pytest.raises(regls.InputError, match="time_integral must be True or False"):
        MaternPrior(p.u, 2.0, 0.6, time_integral="no")
