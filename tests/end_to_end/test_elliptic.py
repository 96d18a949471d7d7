"""The elliptic problem of Onwunta and Royer, against values from a separate implementation."""

import numpy as np
import pytest
from dolfinx import mesh
from problems import poisson
from support import ELLIPTIC_OPTIMUM, ELLIPTIC_START, by_position, comm, solve

import dolfinx_regls as regls


def test_objective_at_the_start():
    assert poisson(42).problem.objective() == pytest.approx(ELLIPTIC_START, rel=1e-11)


@pytest.mark.quick
@pytest.mark.parametrize("linear_solver", ["auto", "direct", "amg"])
@pytest.mark.parametrize("step", ["cg", "lsqr"])
@pytest.mark.three_ranks
def test_optimum_in_few_state_solves(step, linear_solver):
    problem = poisson(42, linear_solver=linear_solver).problem
    result = solve(problem, step=step)
    assert result.objective == pytest.approx(ELLIPTIC_OPTIMUM, rel=1e-9)
    assert result.converged
    assert result.reason is regls.Reason.SMALL_GRADIENT
    assert result.counts.state_solves <= 4
    assert result.counts.factorizations == 1
    assert problem.objective() == pytest.approx(result.objective, rel=1e-12)


@pytest.mark.parametrize("step", ["cg", "lsqr"])
@pytest.mark.parametrize(
    ("target", "eps_R", "eps_g", "state_solves"),
    [
        (0.0, 1e-3, 1e-4, 26),
        (0.0, 1e-6, 1e-4, 31),
        (0.0, 1e-9, 1e-4, 33),
        (1.0, 1e-2, 1e-4, 23),
        (1.0, 1e-2, 1e-6, 26),
        (1.0, 1e-2, 1e-8, 29),
    ],
)
def test_paper_counts(step, target, eps_R, eps_g, state_solves):
    problem = poisson(42, target).problem
    result = solve(problem, preset="paper", theta=0, step=step, eps_R=eps_R, eps_g=eps_g)
    assert result.counts.state_solves == state_solves == result.iterations + 1
    assert result.reason is (regls.Reason.SMALL_GRADIENT if target else regls.Reason.SMALL_RESIDUAL)
    assert [record.gamma for record in result.history[:3]] == [2.0, 1.0, 0.5]


@pytest.mark.parametrize("step", ["cg", "lsqr"])
def test_inexact_steps_cost_fewer_products(step):
    exact, inexact = (
        solve(poisson(16).problem, preset="paper", theta=theta, step=step) for theta in (0, 0.5)
    )
    assert inexact.objective == pytest.approx(exact.objective, rel=1e-9)
    assert inexact.counts.state_solves <= exact.counts.state_solves + 1
    assert inexact.counts.jacobian_products < 0.6 * exact.counts.jacobian_products


@pytest.mark.parametrize("hessian", ["zero", "lbfgs"])
@pytest.mark.parametrize("step", ["cg", "lsqr"])
def test_other_hessians_need_one_product_for_each_gradient(hessian, step):
    result = solve(poisson(42).problem, hessian=hessian, step=step)
    assert result.objective == pytest.approx(ELLIPTIC_OPTIMUM, rel=1e-9)
    assert result.counts.jacobian_products == 1 + sum(r.accepted for r in result.history)


def graded_square(n):
    """Cell widths grow by a factor of 100 across the square, in both directions."""
    square = mesh.create_unit_square(comm, n, n)
    base = 100 ** (n / (n - 1))
    square.geometry.x[:, :2] = (base ** square.geometry.x[:, :2] - 1) / (base - 1)
    return square


def test_work_does_not_depend_on_the_mesh():
    meshes = [mesh.create_unit_square(comm, n, n) for n in (32, 512)] + [graded_square(64)]
    counts = [solve(poisson(domain=domain).problem).counts for domain in meshes]
    solves = [count.linear_solves for count in counts]
    assert max(solves) <= 4 / 3 * min(solves)
    assert max(count.state_solves for count in counts) <= 4


@pytest.mark.parametrize("step", ["cg", "lsqr"])
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_common_factor_of_the_weights_changes_nothing(factor, step):
    plain, scaled = poisson(16), poisson(16)
    for residual in scaled.residuals:
        residual.weight *= factor
    expected, result = solve(plain.problem, step=step), solve(scaled.problem, step=step)
    assert result.iterations == expected.iterations
    assert result.objective == pytest.approx(factor * expected.objective, rel=1e-10)
    np.testing.assert_allclose(by_position(scaled.u), by_position(plain.u), atol=1e-7)


@pytest.mark.parametrize("metric", ["auto", "l2"])
def test_zero_residual_problem(metric):
    parts = poisson(8, target=0.0)
    result = solve(regls.Problem(parts.state, parts.u, parts.residuals, metric=metric))
    assert result.reason is regls.Reason.SMALL_RESIDUAL
    assert np.abs(by_position(parts.u)).max() < 1e-9
