"""Penalties on the rate of a per-step control, and Real-space controls."""

import csv

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import UNEVEN, decay, poisson
from support import check_derivatives, comm, field, real_function, solve
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Control, Problem, Residual, State, TransientState
from dolfinx_regls._metric import regulariser


def smooth_input(kind, times=UNEVEN, *, loss=None, size=0.01, **options):
    """y' = u - y follows 1 + t, with penalties on u and on its rate."""
    p = decay(times)
    make = {"Function": lambda: fem.Function(p.V), "Constant": lambda: fem.Constant(p.domain, 0.0)}
    u = real_function(p.domain) if kind == "Real" else make[kind]()
    previous = fem.Function(u.function_space) if kind == "Real" else make[kind]()
    state = TransientState(ufl.replace(p.F, {p.u: u}), p.y, p.y_prev, **p.settings)
    rate = Residual((u - previous) / p.dt, weight=1e-3, loss=loss)
    residuals = [Residual(p.y - 1 - p.t), rate, Residual(u, weight=size)]
    return Problem(state, Control(u, per_step=True, previous=previous), residuals, **options), u


def dense_rows(times, size):
    """R = A u - b of `smooth_input` for a uniform u."""
    steps = np.diff(times)
    kept, root = np.cumprod(1 / (1 + steps)), np.sqrt(steps)[:, None]
    response = np.tril(np.outer(kept, steps / (1 + steps) / kept))
    rate = np.diff(np.eye(len(steps)), axis=0) / root[1:]
    A = np.vstack([root * response, 1e-3**0.5 * rate, size**0.5 * root * np.eye(len(steps))])
    return A, np.pad(root[:, 0] * (1 + times[1:] - 2 * kept), (0, 2 * len(steps) - 1))


@pytest.mark.parametrize(
    ("kind", "size", "step"),
    [
        ("Function", 0.01, "lsqr"),
        ("Function", 0.0, "cg"),
        ("Constant", 0.0, "lsqr"),
        ("Real", 0.01, "cg"),
    ],
)
def test_optimum_of_dense_least_squares(kind, size, step):
    problem, u = smooth_input(kind, size=size)
    problem.set_series(u, lambda t: 1 + t**2)
    check_derivatives(problem)
    assert solve(problem, step=step).converged
    expected = np.linalg.lstsq(*dense_rows(UNEVEN, size), rcond=None)[0]
    series = problem.get_series(u).reshape(4, -1)
    assert series == pytest.approx(np.outer(expected, np.ones(series.shape[1])), rel=1e-4)


@pytest.mark.quick
def test_deviations_of_dense_least_squares():
    problem, u = smooth_input("Constant")
    solve(problem)
    A, _ = dense_rows(UNEVEN, 0.01)
    assert regls.laplace(problem).std(u) == pytest.approx(np.diag(np.linalg.inv(A.T @ A)) ** 0.5)


def test_deviations_of_a_field_include_the_rate():
    problem, u = smooth_input("Function")
    solve(problem)
    G, size = problem.jacobian(), u.function_space.dofmap.index_map.size_local
    (x, image), rows = G.createVecs(), []
    for index in range(x.size):
        x.array[:] = np.arange(*x.getOwnershipRange()) == index
        G.mult(x, image)
        rows.append(np.concatenate(comm.allgather(image.array)))
    variances = np.diag(np.linalg.inv(np.array(rows) @ np.array(rows).T))
    found = np.array([std.x.array[:size] for std in regls.laplace(problem).std(u)])
    assert found.ravel() == pytest.approx(variances[slice(*x.getOwnershipRange())] ** 0.5, rel=1e-6)


@pytest.mark.driver
@pytest.mark.parametrize("kind", ["Function", "Constant"])
def test_solves_do_not_grow_with_the_number_of_steps(kind):
    products = []
    for count in (8, 64):
        result = solve(smooth_input(kind, np.linspace(0, 1, count + 1))[0])
        assert result.converged
        products.append(result.counts.jacobian_products)
    assert products[1] <= 1.3 * products[0]


def test_total_variation_in_time_with_bounds():
    found = []
    for metric in ("auto", "l2"):
        problem, u = smooth_input("Constant", loss=regls.SmoothL1(0.1), metric=metric)
        problem.set_series(u, lambda t: 1 + t**2)
        check_derivatives(problem)
        problem.controls[0].lower = -1.0
        assert solve(problem).converged
        found.append(problem.get_series(u))
    assert found[0] == pytest.approx(found[1], abs=1e-3)
    assert found[0].min() == -1.0


def test_bounded_field_meets_the_conditions_of_an_optimum():
    problem, u = smooth_input("Function")
    problem.controls[0].lower = field(u.function_space, lambda x: -2 + 3 * x[0])
    assert solve(problem, eps_g=1e-8).converged
    size = u.function_space.dofmap.index_map.size_local
    gaps = (problem.get_series(u) - problem.controls[0].lower.x.array)[:, :size].ravel()
    slopes = problem.gradient().array
    assert np.minimum(gaps, slopes) == pytest.approx(np.zeros(gaps.size), abs=1e-9)
    assert 0 < comm.allreduce((gaps == 0).sum()) < 20


@pytest.mark.quick
@pytest.mark.parametrize("penalty", ["mass", "stiffness", "Matérn"])
def test_iterative_inverse_of_the_metric_gives_the_same_optimum(penalty, monkeypatch):
    found = []
    for small in (10**9, 0):
        monkeypatch.setattr(regulariser, "_SMALL", small)
        p = poisson(5)
        y_prev, previous = fem.Function(p.V), fem.Function(p.V)
        state = TransientState(
            p.F + 10 * (p.y - y_prev) * p.v * dx, p.y, y_prev, p.bc, initial=0, times=np.arange(5)
        )
        prior = regls.MaternPrior(p.u, 100.0, 0.5)
        prior = {
            "mass": Residual(p.u, weight=1e-3),
            "stiffness": Residual(grad(p.u), weight=1e-5),
        }.get(penalty, prior)
        residuals = [p.residuals[0], prior, Residual(p.u - previous, weight=1e-2)]
        result = solve(Problem(state, Control(p.u, per_step=True, previous=previous), residuals))
        assert result.converged
        found.append(result.objective)
    assert found[0] == pytest.approx(found[1], rel=1e-8)


def calibration(real):
    p = poisson(4)
    k = real_function(p.mesh, (2,)) if real else fem.Constant(p.mesh, [0.0, 0.0])
    (k.x.array if real else k.value)[:] = 0.3, 5.0
    p.g.value = 0.2
    F = (ufl.exp(k[0] * p.y) * inner(grad(p.y), grad(p.v)) - k[1] * p.v) * dx(degree=3)
    sensors = regls.PointResidual(p.y, [[0.5, 0.5], [0.25, 0.25]], [0.6, 0.45], sigma=0.1)
    residuals = [sensors, Residual(k[0])]
    problem = Problem(State(F, p.y, p.bc), Control(k, lower=[-9.0, 0.0]), residuals)
    return problem, k


def test_real_control_is_as_a_constant(folder):
    (real, r), (constant, c) = calibration(True), calibration(False)
    check_derivatives(real)
    assert real.gradient().array == pytest.approx(constant.gradient().array, rel=1e-10)
    solve(real, checkpoint=folder / "run", callback=lambda _: True)
    reached, r.x.array[:] = r.x.array.copy(), (0.3, 5.0)
    with pytest.warns(regls.ReglsWarning, match="Not converged"):
        solve(real, checkpoint=folder / "run", resume=True, max_iterations=1)
    assert r.x.array == pytest.approx(reached, rel=1e-14)
    (real, r), (constant, c) = calibration(True), calibration(False)
    assert solve(real).counts.jacobian_products == solve(constant).counts.jacobian_products
    assert r.x.array == pytest.approx(c.value, rel=1e-8)
    posteriors = regls.laplace(constant), regls.laplace(real)
    assert posteriors[1].covariance == pytest.approx(posteriors[0].covariance, rel=1e-6)
    assert posteriors[1].std(r).x.array == pytest.approx(posteriors[0].std(c), rel=1e-6)
    assert posteriors[1].sample(r).x.array == pytest.approx(posteriors[0].sample(c), rel=1e-6)


def test_series_of_a_real_control_is_a_table(folder):
    problem, u = smooth_input("Real")
    problem.set_series(u, [[1.0], [2.0], [3.0], [4.0]])
    regls.write_series(folder / "u.csv", problem, u)
    rows = list(csv.reader((folder / "u.csv").read_text().splitlines()))
    assert rows == [["t", "value"], *([str(t), str(n + 1.0)] for n, t in enumerate(UNEVEN[1:]))]


def test_null_vectors_that_no_datum_sees_do_not_stall_the_run():
    """With only its rate penalised, nothing decides the mean in time of u on the boundary."""
    p = poisson(4)
    y_prev, previous, t = fem.Function(p.V), fem.Function(p.V), fem.Constant(p.mesh, 0.0)
    F = (1e-3 * inner(grad(p.y), grad(p.v)) + (p.y - y_prev - p.u) * p.v) * dx
    state = TransientState(F, p.y, y_prev, p.bc, initial=0, times=np.arange(7), time=t)
    residuals = [Residual(p.y - ufl.sin(t)), Residual(p.u - previous)]
    problem = Problem(state, Control(p.u, per_step=True, previous=previous), residuals)
    first, *again = (solve(problem, **settings) for settings in ({}, {"eps_g": 0}, {}))
    assert first.reason is regls.Reason.SMALL_GRADIENT and first.counts.jacobian_products < 80
    for result in again:
        assert result.converged and result.objective == pytest.approx(first.objective, rel=1e-8)
