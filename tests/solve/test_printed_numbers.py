"""Unix times and map coordinates keep their digits in messages and in the log."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import comm, log_of

import dolfinx_regls as regls
from dolfinx_regls._errors import shown

NOON, NORTH = 1_700_000_000.0, 5_612_000.0


@pytest.mark.quick
def test_digits():
    assert [shown(x) for x in (0.1 + 0.2, NOON + 1e-3, -1e-7)] == [
        "0.3",
        "1700000000.001",
        "-1e-07",
    ]
    fitted = [shown(x, fitted=True) for x in (2 - 1e-12, NORTH + 0.47 + 1e-8, np.inf, 1e-20 / 3)]
    assert fitted == ["2", "5612000.47", "inf", "3.33333333e-21"]


def test_messages_and_log(capfd):
    rod = mesh.create_interval(comm, 4, [NORTH, NORTH + 1])
    V, c = fem.functionspace(rod, ("Lagrange", 1)), fem.Constant(rod, NORTH)
    y, y_prev, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)

    def problem(offsets=(0, 0.25, 0.5), at=0.25, **options):
        F, times = (2 * y - y_prev - 2 * c) * v * ufl.dx, NOON + np.array(offsets)
        state = regls.TransientState(F, y, y_prev, initial=0.0, times=times)
        data = regls.PointResidual(y, [NORTH + 0.5], [NORTH + 39.47], times=[NOON + at])
        return regls.Problem(state, c, data, **options)

    with pytest.raises(
        regls.InputError, match=r"1700000000\.501, .* 1700000000 to 1700000000\.5\."
    ):
        problem(at=0.501)
    with pytest.raises(regls.InputError, match=r"= 1700000000\.25 follows 1700000000\.5\."):
        problem((0, 0.5, 0.25))
    with pytest.raises(regls.InputError, match=r"=1700000000\.251 .* is 1700000000\.25\."):
        problem(constraints=regls.Constraint(y * ufl.dx, upper=1.0, at=NOON + 0.251))
    assert "controls[0] = 5612039.47\n" in log_of(problem(), capfd)[1]
