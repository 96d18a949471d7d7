"""The tests that end a run."""

import pytest
from problems import poisson, semilinear
from support import solve
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Problem, Reason, State


def test_zero_gradient_at_the_start():
    p = poisson()
    p.u.x.array[:] = 0.0
    state = State((inner(grad(p.y), grad(p.v)) - p.u**2 * p.v) * dx, p.y, [p.bc])
    result = solve(Problem(state, p.u, p.residuals))
    assert (result.reason, result.iterations) == (Reason.ZERO_GRADIENT, 0)


@pytest.mark.parametrize("linear_solver", ["direct", "amg"])
@pytest.mark.parametrize("preset", [None, "paper"])
def test_stall_at_rounding_level(linear_solver, preset):
    result = solve(semilinear(linear_solver=linear_solver).problem, eps_g=0, preset=preset)
    assert (result.reason, result.converged) == (Reason.ROUNDING_LEVEL, True)
    assert sum(not record.accepted for record in result.history) <= 3


def test_iteration_limit_keeps_the_best_point():
    parts = semilinear()
    with pytest.warns(regls.ReglsWarning, match="iteration limit"):
        result = solve(parts.problem, max_iterations=1)
    assert (result.converged, result.reason) == (False, regls.Reason.ITERATION_LIMIT)
    assert result.objective < result.initial_objective
    assert parts.problem.objective() == pytest.approx(result.objective, rel=1e-12)


def test_convergence_outranks_the_callback_which_outranks_the_iteration_limit():
    both = {"callback": lambda _: True, "max_iterations": 1}
    assert solve(poisson().problem, **both).reason is Reason.SMALL_GRADIENT
    assert solve(semilinear().problem, **both).reason is Reason.CALLBACK
