"""The Taylor test itself."""

import pytest
import ufl
from dolfinx import fem
from problems import poisson
from support import solve

import dolfinx_regls as regls

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]


def test_taylor_test_finds_a_wrong_derivative_and_changes_nothing():
    parts = poisson()
    # UFL takes a step for flat, so that no derivative sees this staircase.
    stairs = sum(ufl.conditional(parts.u > 1 + 2.0**-k, 2.0**-k, 0) for k in range(5, 45))
    with pytest.warns(regls.ReglsWarning, match="A condition has no derivative"):
        problem = regls.Problem(parts.state, parts.u, regls.Residual(parts.y + stairs - 1))
    parts.y.x.array[:] = 7.0
    report = regls.taylor_test(problem)
    assert report.order < 1.3
    assert not report.passed
    assert (parts.u.x.array == 1).all()
    assert (parts.y.x.array == 7).all()


@pytest.mark.parametrize("solver", ["auto", "amg"])
def test_exact_fit(solver):
    p = poisson()
    k = fem.Constant(p.mesh, 3.0)
    F = (k * ufl.inner(ufl.grad(p.y), ufl.grad(p.v)) - p.v) * ufl.dx
    state = regls.State(F, p.y, p.bc, linear_solver=solver)
    problem = regls.Problem(state, k, regls.Residual(p.y - p.z))
    problem.objective()
    p.z.x.array[:] = p.y.x.array
    for _ in ("at the truth", "after the fit"):
        report = regls.taylor_test(problem)
        assert report.passed, report
        assert report.jacobian_order == pytest.approx(2, abs=0.05)
        k.value = 1.0
        solve(problem)


def test_wrong_derivative_is_found_at_an_exact_fit():
    p = poisson()
    p.problem.objective()
    p.z.x.array[:] = p.y.x.array
    stairs = sum(ufl.conditional(p.u > 1 + 2.0**-k, 2.0**-k, 0) for k in range(5, 45))
    with pytest.warns(regls.ReglsWarning, match="A condition has no derivative"):
        problem = regls.Problem(p.state, p.u, regls.Residual(p.y + stairs - p.z))
    assert not regls.taylor_test(problem).passed
