"""Newton's method for a nonlinear state."""

import pytest
import ufl
from dolfinx import fem
from problems import poisson, semilinear
from support import comm, solve

import dolfinx_regls as regls

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]


def test_newton_from_a_very_poor_start():
    """The residual falls by twelve orders long before y is right."""
    parts = semilinear()
    expected = parts.problem.objective()
    parts.y.x.array[:] = 1e6
    assert parts.problem.objective() == pytest.approx(expected, rel=1e-10)


def test_piecewise_constant_term_makes_a_state_nonlinear():
    parts = poisson()
    boost = ufl.conditional(parts.y > fem.Constant(parts.mesh, 1e-9), 1.0, 0.0)
    state = regls.State(parts.F - boost * parts.v * ufl.dx, parts.y, [parts.bc])
    parts.y.x.array[:] = 0.0
    regls.Problem(state, parts.u, parts.residuals).objective()
    assert comm.allreduce(parts.y.x.array.max(initial=0), max) == pytest.approx(0.1456, abs=2e-3)


def test_newton_failure_at_the_start_keeps_the_functions():
    parts = semilinear(petsc_options={"snes_max_it": 1})
    parts.u.x.array[:] = 1e3
    with pytest.raises(regls.StateSolveError, match=r"iteration limit.*DIVERGED_MAX_IT"):
        solve(parts.problem)
    assert (parts.u.x.array == 1e3).all()
    assert (parts.y.x.array == 0).all()
