"""Deviations of states, targets and forms, against dense NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import UNEVEN, Dense, poisson, two_parameters
from support import by_position, comm, field, integral, solve
from surveys import tally
from ufl import ds, dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import (
    Control,
    InputError,
    PointResidual,
    Problem,
    ReglsError,
    ReglsWarning,
    Residual,
    laplace,
)
from dolfinx_regls._analysis import propagation
from dolfinx_regls._switches import without


def outflow(y):
    """Through the wall at x = 1, mostly."""
    domain = y.function_space.mesh
    return -(ufl.SpatialCoordinate(domain)[0] ** 4) * inner(grad(y), ufl.FacetNormal(domain)) * ds


def row_of(dense, form):
    vector = fem.assemble_vector(fem.form(form(fem.Function(dense.V), ufl.TestFunction(dense.V))))
    return vector.array[dense.order]


def deviations(slopes, covariance):
    return np.sqrt(np.einsum("...i,ij,...j", slopes, covariance, slopes))


def source(n=4, *, sigma=0.01, distributed=False, unit=1.0):
    """-Δy = u / unit, and its dense copy. The sensors are at five nodes."""
    p, dense = poisson(n), Dense(n)
    K, M, inside = dense.stiffness, dense.mass, dense.inside
    p.response = np.zeros_like(M)
    p.response[inside] = np.linalg.solve(K[np.ix_(inside, inside)], M[inside])
    p.wells, p.prior, p.dense = inside[:: len(inside) // 5][:5], 0.1 * K + M, dense
    p.sensors = PointResidual(p.y, dense.x.T[p.wells], np.full(5, 0.02), sigma=sigma)
    priors = [Residual(grad(p.u), weight=0.1 / unit**2), Residual(p.u, weight=unit**-2)]
    scale = fem.Constant(p.mesh, 1 / unit)
    p.state = regls.State(ufl.replace(p.F, {p.u: scale * p.u}), p.y, [p.bc])
    p.flux = row_of(dense, lambda y, v: ufl.derivative(outflow(y), y, v)) @ p.response
    if distributed:
        data = Residual(p.y - 0.02, weight=sigma**-2)
        p.covariance = np.linalg.inv(p.prior + p.response.T @ M @ p.response / sigma**2)
    else:  # Kalman's form, which keeps its digits for exact data
        data, before, G = p.sensors, np.linalg.inv(p.prior), p.response[p.wells]
        gain = np.linalg.solve(G @ before @ G.T + sigma**2 * np.eye(5), G @ before)
        p.covariance = before - before @ G.T @ gain
    p.u.x.array[:] = 0.0
    solve(problem := Problem(p.state, p.u, [data, *priors]))
    p.problem = problem
    return p


def sweeps(problem, call):
    """What `call` returns, and the tangent and adjoint sweeps that it took."""
    before = replace(tally(problem))
    return call(), tally(problem).jacobian_products - before.jacobian_products


@pytest.mark.three_ranks
@pytest.mark.parametrize(("sigma", "unit"), [(1e-2, 1.0), (1e-6, 1e-9), (1e2, 1e9)])
def test_a_flux_takes_one_adjoint_sweep_and_a_state_is_exact(sigma, unit):
    p = source(sigma=sigma, unit=unit)
    posterior = laplace(p.problem, rank=5)
    found, count = sweeps(p.problem, lambda: posterior.std(outflow(p.y)))
    assert found == pytest.approx(deviations(p.flux, p.covariance), rel=1e-8)
    assert count == 1 and type(found) is float and comm.allgather(found) == [found] * comm.size
    expected = deviations(p.response, p.covariance)
    np.testing.assert_allclose(by_position(posterior.std(p.y)), expected, rtol=1e-6)
    assert sweeps(p.problem, lambda: posterior.std(x=p.y))[1] == posterior.std_error == 0


@pytest.mark.filterwarnings("ignore:rank=. is too small")
@pytest.mark.parametrize("rank", [1, 8, 30])
def test_the_rank_does_not_matter_to_forms_and_small_states(rank):
    p = source(8, sigma=1e-3, distributed=True)
    posterior = laplace(p.problem, rank=rank)
    assert posterior.std(outflow(p.y)) == pytest.approx(deviations(p.flux, p.covariance), rel=1e-7)
    expected = deviations(p.response, p.covariance)
    np.testing.assert_allclose(by_position(posterior.std(p.y)), expected, rtol=1e-7)


def test_a_large_state_is_sampled_as_well_as_stated(monkeypatch):
    p = source(8)
    monkeypatch.setattr(propagation, "EXACT_UP_TO", 50)
    posterior = laplace(p.problem, samples=200)
    found, count = sweeps(p.problem, lambda: by_position(posterior.std(p.y)))
    errors = found[p.dense.inside] / deviations(p.response, p.covariance)[p.dense.inside] - 1
    assert (posterior.std_error, count) == (0.05, 205)
    assert 0.001 < np.abs(errors).max() < 3 * posterior.std_error


@pytest.mark.quick
def test_targets_and_nonlinear_forms_with_data_of_their_own():
    p = source()
    square, weight = fem.Function(p.V), field(p.V, lambda x: 1 + x[0])
    states = [p.state, regls.Interpolation(square, p.y**2 + 0.01 * p.u)]
    posterior = laplace(Problem(states, control := Control(p.u), p.problem.residuals))
    for ours, function in zip([*states, control], [p.y, square, p.u], strict=True):
        for method in (posterior.std, posterior.sample):
            np.testing.assert_array_equal(method(ours).x.array, method(function).x.array)
    slopes = 2 * by_position(p.y)[:, None] * p.response + 0.01 * np.eye(25)
    found = by_position(posterior.std(square))
    np.testing.assert_allclose(found, deviations(slopes, p.covariance), rtol=1e-7)
    M, ramp = p.dense.mass, 1 + p.dense.x[0]
    slope = ramp @ M @ slopes + 2 * by_position(p.y) @ M @ p.response
    found = posterior.std((weight * square + p.y**2) * dx)
    assert found == pytest.approx(deviations(slope, p.covariance), rel=1e-7)


def cooling(**options):
    """y' = Δy + u from an unknown start, with a Constant u in each step; and its dense copy."""
    p, dense = poisson(3), Dense(3)
    p.y_prev, p.start = fem.Function(p.V), fem.Function(p.V)
    p.c, dt = fem.Constant(p.mesh, 0.0), fem.Constant(p.mesh, 0.0)
    F = ((p.y - p.y_prev) / dt - p.c) * p.v * dx + 0.1 * inner(grad(p.y), grad(p.v)) * dx
    state = regls.TransientState(F, p.y, p.y_prev, initial=p.start, times=UNEVEN, dt=dt)
    M, K, steps = dense.mass, dense.stiffness, np.diff(UNEVEN)
    series = [np.eye(16, 20)]
    for index, step in enumerate(steps):
        load = M @ (series[-1] + step * np.eye(20)[16 + index])
        series.append(np.linalg.solve(M + 0.1 * step * K, load))
    p.series, p.dense = np.array(series), dense
    G = p.series[1:, [5, 14]].reshape(8, 20) / 0.05
    sensors = PointResidual(p.y, dense.x.T[[5, 14]], np.ones((4, 2)), sigma=0.05, times=UNEVEN[1:])
    prior = np.diag([0] * 16 + [*steps])
    prior[:16, :16] = M
    p.covariance = np.linalg.inv(G.T @ G + prior)
    controls = [p.start, Control(p.c, per_step=True)]
    p.problem = Problem(state, controls, [sensors, Residual(p.start), Residual(p.c)], **options)
    solve(p.problem)
    return p


@pytest.mark.three_ranks
@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_states_and_forms_at_any_time():
    p = cooling()
    posterior, between = laplace(p.problem), 0.6 * p.series[2] + 0.4 * p.series[3]
    found = [by_position(std) for std in posterior.std(p.y)]
    np.testing.assert_allclose(found, deviations(p.series[1:], p.covariance), rtol=1e-7)
    flux = row_of(p.dense, lambda y, v: ufl.derivative(outflow(y), y, v))
    expected = deviations(flux @ p.series[1:], p.covariance)
    np.testing.assert_allclose(posterior.std(outflow(p.y)), expected, rtol=1e-7)
    for time, slopes in ((0.0, p.series[0]), (0.15, p.series[2]), (0.25, between)):
        found = by_position(posterior.std(p.y, time=time))
        np.testing.assert_allclose(found, deviations(slopes, p.covariance), rtol=1e-7)
        found, count = sweeps(p.problem, lambda t=time: posterior.std(outflow(p.y), time=t))
        assert (found, count) == (pytest.approx(deviations(flux @ slopes, p.covariance)), 1)

    # The heat that a step gains is its length times its source.
    gains = posterior.std((p.y - p.y_prev) * dx)
    np.testing.assert_allclose(gains, np.diff(UNEVEN) * posterior.std(p.c), rtol=1e-7)
    assert posterior.std(p.c, time=0.15) == posterior.std(p.c)[1]
    mixed = deviations(np.array([0.6, 0.4]), posterior.covariance[1:3, 1:3])
    assert posterior.std(p.c, time=0.25) == pytest.approx(mixed, rel=1e-7)
    assert posterior.std(p.start * dx) == pytest.approx(posterior.std(p.y * dx, time=0), rel=1e-9)
    for time, cause in ((0.6, "outside the simulated"), (np.nan, "finite"), ([0.1], "a number")):
        with pytest.raises(InputError, match=cause):
            posterior.std(p.y, time=time)


@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_draws_of_states_and_forms_belong_to_those_of_the_controls():
    p = cooling()
    posterior = laplace(p.problem)
    controls = [*by_position(posterior.sample(p.start, seed=4)), *posterior.sample(p.c, seed=4)]
    states = posterior.sample(p.y, seed=4)
    np.testing.assert_allclose([by_position(y) for y in states], p.series[1:] @ controls)
    assert posterior.sample(outflow(p.y), seed=4, time=0.4) == pytest.approx(
        integral(outflow(states[2]))
    )


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:No state depends on")
def test_only_what_follows_an_undetermined_combination_is_infinite():
    stiffness, v, y, bc, k, b, sensors = two_parameters()
    load, idle = (fem.Constant(y.function_space.mesh, 1.0) for _ in range(2))
    scaled = fem.Function(y.function_space)
    states = [regls.State(stiffness - load * v * dx, y, [bc])]
    states.append(regls.Interpolation(scaled, k * (y - b)))
    problem = Problem(states, [k, b, load, idle], [sensors, Residual(idle, weight=0.0)])
    with pytest.warns(ReglsWarning, match="do not determine"):
        posterior = laplace(problem)
    known = laplace(Problem(states[0], [k, b], sensors))
    np.testing.assert_allclose(by_position(posterior.std(y)), by_position(known.std(y)), rtol=1e-6)
    assert posterior.std(y * dx) == pytest.approx(known.std(y * dx), rel=1e-6)
    assert list(by_position(posterior.std(scaled))) == [0, *[np.inf] * 8]
    assert posterior.std(k * y.dx(0) * dx) == posterior.std((y + 1e-20 * idle) * dx) == np.inf


def test_fitted_noise_scales_predictions():
    stiffness, v, y, bc, k, b, sensors = two_parameters()
    sensors.values = sensors.values + 0.02 * (-1) ** np.arange(10)
    solve(problem := Problem(regls.State(stiffness - v * dx, y, [bc]), [k, b], sensors))
    fitted = laplace(problem, noise="fit")
    with pytest.warns(ReglsWarning, match="does not fit"):
        given = laplace(problem)
    assert fitted.noise > 3
    assert fitted.std(y * dx) == pytest.approx(fitted.noise * given.std(y * dx))
    assert by_position(fitted.std(y))[0] == pytest.approx(fitted.std(b))  # the boundary value


@pytest.mark.filterwarnings("ignore:With σ scaled")
@pytest.mark.parametrize(
    ("sigma", "other", "reused"), [(0.03, 0.0, True), (0.03, 1.0, False), (1e8, 0.0, False)]
)
def test_fitted_noise_reuses_the_eigenpairs_only_if_they_scale(sigma, other, reused):
    p = source()
    p.sensors.sigma = sigma
    residuals = [*p.problem.residuals, Residual(p.y - 0.02, weight=other)]
    solve(problem := Problem(p.state, p.u, residuals))
    fitted, count = sweeps(problem, lambda: laplace(problem, noise="fit"))
    assert (count <= sweeps(problem, lambda: laplace(problem))[1] + 6) == reused
    G = p.response[p.wells] / (sigma * fitted.noise)
    hessian = p.prior + G.T @ G + other * p.response.T @ p.dense.mass @ p.response
    expected = deviations(p.flux, np.linalg.inv(hessian))
    assert fitted.std(outflow(p.y)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.three_ranks
@pytest.mark.filterwarnings("ignore:With σ scaled")
def test_fitted_noise_gives_the_same_with_a_second_search_for_eigenpairs():
    p = source(sigma=0.03)
    solve(p.problem)
    fast, fewer = sweeps(p.problem, lambda: laplace(p.problem, noise="fit"))
    with without("rescaled_eigenpairs"):
        plain, more = sweeps(p.problem, lambda: laplace(p.problem, noise="fit"))
    assert fewer < more
    np.testing.assert_allclose(fast.eigenvalues, plain.eigenvalues, rtol=1e-8)
    assert fast.std(outflow(p.y)) == pytest.approx(plain.std(outflow(p.y)), rel=1e-8)


def test_it_stays_at_its_own_controls_and_weights_and_refuses_other_data():
    p = source(distributed=True)
    with pytest.warns(ReglsWarning, match="rank=2"):
        posterior = laplace(p.problem, rank=2)
    slope = 2 * by_position(p.y) @ p.dense.mass @ p.response
    p.problem.residuals[0].weight = 1.0
    solve(p.problem)
    p.y.x.array[:], p.u.x.array[:] = 7.0, 8.0
    assert posterior.std(p.y**2 * dx) == pytest.approx(deviations(slope, p.covariance), rel=1e-7)
    found = by_position(posterior.std(p.y))
    np.testing.assert_allclose(found, deviations(p.response, p.covariance), rtol=1e-7)
    assert (p.y.x.array == 7).all() and (p.u.x.array == 8).all()
    p.g.value = 1.0
    for call in (lambda: posterior.std(p.y), lambda: posterior.std(p.y * dx), posterior.check):
        with pytest.raises(ReglsError, match="data have changed"):
            call()
    assert by_position(posterior.std(control=p.u)).all()


@pytest.mark.quick
def test_refused_with_the_cause():
    p = source()
    posterior = laplace(p.problem)
    for x, cause in [
        (p.z, "not the Function 'z'"),
        (2 * p.y, "Multiply it by a measure"),
        (None, "not None"),
        (p.y * p.v * dx, "holds a test or trial function"),
        (fem.form(p.y * dx), "is compiled"),
        (p.z * dx, "no state and no control"),
        (ufl.sqrt(p.y - 1) * dx, "NaN or infinity"),
    ]:
        with pytest.raises(InputError, match=cause):
            posterior.std(x)
    z = fem.Function(p.V)
    with pytest.raises(InputError, match="2 unknowns; pass one"):
        posterior.std(regls.State([p.F, (z - p.y) * p.v * dx], [p.y, z]))
    with pytest.raises(InputError, match="needs a TransientState"):
        posterior.std(p.y, time=0.0)
    with pytest.raises(InputError, match="not both"):
        posterior.std(p.y, control=p.u)


@pytest.mark.driver
def test_intervals_of_a_flux_cover_the_truth():
    p, covered = source(), 0
    flux, root = outflow(p.y), np.linalg.cholesky(np.linalg.inv(p.prior))
    for seed in range(200):
        random = np.random.default_rng(seed)
        truth = root @ random.standard_normal(25)
        p.sensors.values = p.response[p.wells] @ truth + 0.01 * random.standard_normal(5)
        solve(p.problem)
        covered += abs(integral(flux) - p.flux @ truth) < 1.96 * laplace(p.problem).std(flux)
    assert 180 <= covered <= 198, covered
