"""The Taylor test itself."""

import pytest
import ufl
from problems import poisson

import dolfinx_regls as regls

pytestmark = pytest.mark.short_pass


def test_taylor_test_finds_a_wrong_derivative_and_changes_nothing():
    parts = poisson()
    # UFL takes a step for flat, so that no derivative sees this staircase.
    stairs = sum(ufl.conditional(parts.u > 1 + 2.0**-k, 2.0**-k, 0) for k in range(5, 45))
    problem = regls.Problem(parts.state, parts.u, regls.Residual(parts.y + stairs - 1))
    parts.y.x.array[:] = 7.0
    report = regls.taylor_test(problem)
    assert report.order < 1.3
    assert not report.passed
    assert (parts.u.x.array == 1).all()
    assert (parts.y.x.array == 7).all()
