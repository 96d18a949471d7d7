"""UFL in the place of numbers."""

import pytest
from dolfinx import fem
from problems import poisson
from support import comm

import dolfinx_regls as regls


def test_expression_of_a_function_is_no_bound_but_one_of_constants_is():
    p = poisson(2)
    for bound in (2 * p.z, [2 * p.z]):
        with pytest.raises(regls.InputError, match=r"upper must be .* holds a Function"):
            regls.Control(p.u, upper=bound)
    control = regls.Control(p.u, upper=2 * fem.Constant(p.mesh, 0.25))
    regls.solve(regls.Problem(p.state, control, p.residuals), verbose=False)
    assert comm.allreduce(p.u.x.array.max(initial=0), op=max) == pytest.approx(0.5)
