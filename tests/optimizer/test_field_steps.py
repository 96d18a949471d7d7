"""The default's steps for fields: their length, and the choice of their Hessian."""

import itertools

import basix.ufl
import numpy as np
import pytest
import ufl
from algebraic import SELF, Algebraic
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from problems import noisy_inversion, poisson
from support import by_l_bfgs_b, comm, dofs_where, field, left, solve
from ufl import dx, grad, inner

from dolfinx_regls import Control, PointResidual, Problem, Residual, State, TransientState
from dolfinx_regls._optimizer.iterate import Iterate, Step
from dolfinx_regls._optimizer.model.minimize import Sketch
from dolfinx_regls._optimizer.model.quadratic import Accuracy, QuadraticModel
from dolfinx_regls._optimizer.model.recycling import KrylovSubspace, StoredRun
from dolfinx_regls._petsc.matrices import vector
from dolfinx_regls._switches import without


def random_model(seed, gamma):
    """A model in Euclidean lengths, and its matrix."""
    random = np.random.default_rng(seed)
    A, b = random.standard_normal((8, 6)) * 3.0 ** np.arange(6), random.standard_normal(8)
    problem = Algebraic(lambda x: A @ x - b, np.zeros(6))
    at = Iterate(problem, problem.evaluate(vector(SELF, np.zeros(6)), None), euclidean=True)
    return QuadraticModel(
        at, gamma, Accuracy(0, strict=False, products=0)
    ), A.T @ A + gamma * np.eye(6)


@pytest.mark.driver
@given(st.integers(0, 10**6), st.floats(0.01, 0.9))
def test_a_subspace_gives_the_damped_step_of_the_wanted_length(seed, share):
    model, matrix = random_model(seed, 1e-3)
    directions = np.linalg.inv(np.linalg.cholesky(matrix))
    run = StoredRun(directions, directions @ matrix, 1e-3, 1.0, None)
    subspace = KrylovSubspace(model, Step(np.zeros(6), 1e-3, 0.0, 0.0), run)
    radius = share * subspace.step(1e-3).length
    gamma = subspace.gamma_for(lambda _, length: length / radius)
    step = subspace.step(gamma)
    s, decrease, length = step.s, step.predicted, step.length
    expected = -np.linalg.solve(matrix + (gamma - 1e-3) * np.eye(6), model.at.gradient)
    np.testing.assert_allclose(s, expected, rtol=1e-6, atol=1e-12)
    assert decrease == pytest.approx(-model.at.gradient @ expected / 2)
    assert length == pytest.approx(np.linalg.norm(expected)) == pytest.approx(radius, rel=0.06)


@pytest.mark.driver
@given(st.integers(0, 10**6))
def test_the_minimiser_of_a_sketch_is_optimal(seed):
    model, matrix = random_model(seed, 0.1)
    sketch, random = Sketch(model), np.random.default_rng(seed)
    for direction in random.standard_normal((4, 6)):
        sketch.add(direction, matrix @ direction)
    lower, upper = 0.02 * np.array([[-1], [1]]) * random.random((2, 6))
    z = sketch.minimizer(np.zeros(6), model.at.gradient, lower, upper)

    def value(x):
        return model.at.gradient @ x + sketch.square(x) / 2

    nearby = np.clip(z + 1e-5 * random.standard_normal((50, 6)), lower, upper)
    assert ((lower <= z) & (z <= upper)).all()
    assert value(z) <= min(map(value, nearby))


@pytest.mark.driver
def test_a_rejection_costs_no_krylov_run_and_only_shortens_the_step():
    p = noisy_inversion(16, nonlinear=True, sigma=3e-4)
    result = solve(Problem(p.state, p.u, [p.sensors, Residual(grad(p.u), weight=10)]))
    retries = [b for a, b in itertools.pairwise(result.history) if not a.accepted]
    assert result.converged
    assert any(retry.krylov_iterations == 0 for retry in retries)
    assert sum(retry.accepted for retry in retries) >= 0.7 * len(retries)


def heat_sink():
    """The least compliance, with a price on the conductor. The residual stays large."""
    p = poisson(14)
    a = field(p.V, 0.4)
    k, cells = 1e-3 + a**5, dx(degree=5)
    bc = fem.dirichletbc(0.0, dofs_where(p.V, left), p.V)
    state = State((k * inner(grad(p.y), grad(p.v)) - p.v) * cells, p.y, [bc])
    terms = [Residual(ufl.sqrt(k) * grad(p.y), cells), Residual(grad(a), weight=1e-3)]
    return Problem(state, Control(a, lower=0, upper=1), [*terms, Residual(a + 1, weight=5)])


def test_quasi_newton_steps_take_over_at_a_large_residual():
    """The problem has many minima. A given θ keeps to Gauss-Newton steps."""
    result = solve(heat_sink())
    assert result.converged
    assert result.counts.linear_solves < solve(heat_sink(), theta=0.1).counts.linear_solves / 3
    if comm.size == 1:
        assert result.objective <= 1.1 * by_l_bfgs_b(heat_sink(), 0, 1, 100)


def two_species():
    """A diffusivity from six exact readings. L-BFGS steps are tried often here, and fail."""
    rod = mesh.create_unit_interval(comm, 16)
    parts = [basix.ufl.element("P", "interval", degree) for degree in (2, 1)]
    W, x = fem.functionspace(rod, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(rod)[0]
    y, y_prev, v = fem.Function(W), fem.Function(W), ufl.TestFunction(W)
    u, times = field(fem.functionspace(rod, parts[0]), -0.5), np.linspace(0, 0.2, 10)
    F = inner(y - y_prev, v) / times[1] + ufl.exp(u) * inner(y.dx(0), v.dx(0))
    F += y[1] * v[0] - 2 * y[0] * v[1]
    start = ufl.as_vector([ufl.cos(np.pi * x), x**2])
    state = TransientState(F * dx, y, y_prev, initial=start, times=times)
    sensors = PointResidual(y[0] + y[1], [0.1, 0.4, 0.8], np.zeros((2, 3)), times=times[[4, 9]])
    problem = Problem(state, u, [sensors, Residual(u, weight=1e-6)])
    sensors.values = problem.predict(sensors)
    u.x.array[:] = 0.0
    return problem


@pytest.mark.driver
def test_failed_quasi_newton_steps_cost_little():
    result = solve(two_species())
    with without("quasi_newton_steps"):
        plain = solve(two_species())
    assert result.converged and result.objective == pytest.approx(plain.objective, rel=1e-6)
    assert result.counts.linear_solves < 1.5 * plain.counts.linear_solves


@pytest.mark.driver
def test_early_steps_without_a_regulariser_are_cheap():
    def problem():
        p = noisy_inversion(16, nonlinear=True)
        return Problem(p.state, p.u, p.sensors)

    goal = 1e-3 * problem().objective()
    result = solve(problem(), callback=lambda record: record.objective < goal)
    assert result.objective < goal
    # With half of our solves, at two for each evaluation.
    assert by_l_bfgs_b(problem(), -np.inf, np.inf, result.counts.linear_solves // 4) > goal


@pytest.mark.parametrize(
    "name", ["krylov_recycling", "reorthogonalisation", "anderson_steps", "geodesic_steps"]
)
@pytest.mark.driver
def test_each_saving_leaves_the_optimum_as_it_is(name):
    def solved():
        p = noisy_inversion(16, nonlinear=True, sigma=3e-4)
        return solve(Problem(p.state, p.u, [p.sensors, Residual(grad(p.u), weight=10)]))

    fast = solved()
    with without(name):
        plain = solved()
    assert plain.converged and plain.objective == pytest.approx(fast.objective, rel=1e-7)
    assert plain.counts != fast.counts
