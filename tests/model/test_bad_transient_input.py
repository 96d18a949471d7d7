"""Bad input to a time-dependent problem is refused with its cause."""

import numpy as np
import pytest
from dolfinx import fem
from problems import UNEVEN, decay, restated
from support import boundary_dofs
from ufl import dx

import dolfinx_regls as regls
from dolfinx_regls import Control, InputError, Problem, Residual

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]


def drifting_sensors(p):
    sensors = regls.PointResidual(p.y, [0.5], [1.0], times=[0.1])
    return Problem(restated(p, on_step=lambda t: sensors.values.fill(t)), p.u, sensors)


def forgetful(p):
    def on_step(_):
        p.dt.value = p.dt.value * 0.9 + 0.01

    state = restated(p, dt=None, on_step=on_step)
    return Problem(state, p.u, Residual(p.y), memory_budget=0).gradient()


CASES = {
    r"times\[2\] = 0.1 follows 0.1": lambda p: restated(p, times=[0, 0.1, 0.1]),
    "at least one later time": lambda p: restated(p, times=[0.0]),
    "times holds NaN": lambda p: restated(p, times=[0, np.nan]),
    "initial is missing": lambda p: restated(p, initial=None),
    "before is a list of 2, but older is one of 1": lambda p: restated(
        p, older=[fem.Function(p.V)], before=[0, 0]
    ),
    r"older\[0\] is y itself": lambda p: restated(p, older=p.y),
    r"initial has the shape \(2,\), but \(\) is needed": lambda p: restated(p, initial=[1, 2]),
    "initial of the state is steady but depends on": lambda p: Problem(
        restated(p, initial=2 * p.y), p.u, Residual(p.y)
    ),
    "previous= needs per_step": lambda p: Control(p.u, previous=fem.Function(p.V)),
    "previous must be a fem.Function": lambda p: Control(p.u, per_step=True, previous=p.t),
    "y_prev must be in the same function space": lambda p: restated(
        p, y_prev=fem.Function(fem.functionspace(p.domain, ("Lagrange", 2)))
    ),
    "initial is y itself": lambda p: restated(p, initial=p.y),
    "dt must be a fem.Constant": lambda p: restated(p, dt=0.1),
    "at=0.2 is not one of the times; the nearest is 0.15": lambda p: Problem(
        p.state, p.u, Residual(p.y, at=0.2)
    ),
    "lists a time twice": lambda p: Problem(p.state, p.u, Residual(p.y, at=[0.1, 0.1])),
    "cannot be controls": lambda p: Problem(p.state, p.dt, Residual(p.y)),
    "memory_budget": lambda p: Problem(p.state, p.u, Residual(p.y), memory_budget=-1),
    "per_step=True needs a TransientState": lambda p: Problem(
        regls.State(p.F, p.y), Control(p.u, per_step=True), Residual(p.y)
    ),
    "is steady but depends on": lambda p: Problem(
        [p.state, regls.State((p.initial - p.t) * p.v * dx, p.initial)], p.u, Residual(p.y)
    ),
    "from its argument alone": forgetful,
    "weight changes in time": lambda p: Problem(p.state, p.u, Residual(p.y, weight=p.t)),
    "bound changes in time": lambda p: Problem(p.state, Control(p.u, upper=p.t), Residual(p.y)),
    "bcs of a Control change in time": lambda p: Problem(
        p.state, Control(p.u, bcs=fem.dirichletbc(p.t, boundary_dofs(p.V), p.V)), Residual(p.y)
    ),
    "values or sigma of sensors": drifting_sensors,
}


@pytest.mark.parametrize("cause", CASES)
def test_refused_with_the_cause(cause):
    with pytest.raises(InputError, match=cause):
        CASES[cause](decay(UNEVEN))
