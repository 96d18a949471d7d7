"""Each message about how the parts of a problem fit together, followed to the right answer."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import decay, restated
from support import solve
from ufl import dx

from dolfinx_regls import (
    InputError,
    Interpolation,
    PointResidual,
    Problem,
    ReglsWarning,
    Residual,
    State,
    TransientState,
)

TIMES = np.arange(4.0)


@pytest.fixture
def p():
    """For uniform data, each step gives y = (y_prev + u) / 2, from y = 2."""
    p = decay(TIMES)
    p.k, p.w = fem.Constant(p.domain, 1.0), fem.Function(p.V, name="w")
    return p


def equal(y, value, **options):
    return State((y - value) * ufl.TestFunction(y.function_space) * dx, y, **options)


def reading(expr, value, time=None):
    return PointResidual(expr, [0.5], [value], times=None if time is None else [time])


def test_function_that_follows_from_a_control(p):
    p.u.x.array[:] = float(p.k)
    state, datum = equal(p.y, p.u), reading(p.y, 3.0)
    with pytest.raises(InputError, match=r"appears nowhere.* needs an Interpolation"):
        Problem(state, p.k, datum)
    prior = Residual(p.k - 3, dx(p.domain))
    with pytest.warns(ReglsWarning, match=r"No state depends on .* list Interpolation"):
        Problem(state, p.k, [datum, prior])
    assert solve(Problem([state, Interpolation(p.u, p.k)], p.k, datum)).converged
    assert float(p.k) == pytest.approx(3)


def test_interpolations_of_each_other(p):
    first, datum = Interpolation(p.w, p.k + p.y / 2), reading(p.y, 6.0)
    with pytest.raises(InputError, match="one of them must be a State"):
        Problem([first, Interpolation(p.y, p.w)], p.k, datum)
    assert solve(Problem([first, equal(p.y, p.w)], p.k, datum)).converged
    assert float(p.k) == pytest.approx(3)


def test_solver_options(p):
    def found(**options):
        own = {"petsc_options": {"ksp_type": "gmres", "pc_type": "jacobi"}}
        states = [equal(p.y, p.w + p.k, **own), equal(p.w, p.y / 2, **(options or own))]
        return Problem(states, p.k, reading(p.y, 0.0)).objective()

    with pytest.warns(ReglsWarning, match="give all of them the same options"):
        found(linear_solver="direct")
    assert found() == pytest.approx(2)
    rough = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2}
    with pytest.warns(ReglsWarning, match=r"loose ksp_rtol.* Leave it out"):
        Problem(equal(p.y, p.u, petsc_options=rough), p.u, reading(p.y, 2.0))
    assert Problem(equal(p.y, p.u), p.u, reading(p.y, 2.0)).objective() == pytest.approx(2)


@pytest.mark.parametrize("source", ["u", "y"])
def test_state_that_is_not_listed(p, source):
    first, second, datum = equal(p.y, p.u), equal(p.w, vars(p)[source]), reading(p.y + p.w, 0.0)
    p.u.x.array[:] = 1.0
    with pytest.warns(ReglsWarning, match="List that State; or, if this is meant, use a copy"):
        Problem(first, p.u, datum)
    assert Problem(first, p.u, reading(p.y + p.w.copy(), 0.0)).objective() == pytest.approx(0.5)
    assert Problem([first, second], p.u, datum).objective() == pytest.approx(2)


def test_second_derivative_of_linear_elements(p):
    p.u.interpolate(lambda x: np.abs(x[0] - 0.5))
    with pytest.warns(ReglsWarning, match=r"does nothing.* jump\(grad\(u\)\) on dS"):
        Problem(equal(p.y, p.u), p.u, Residual(p.u.dx(0).dx(0)))
    kinks = Residual(ufl.jump(ufl.grad(p.u)), ufl.dS)
    assert Problem(equal(p.y, p.u), p.u, kinks).objective() == pytest.approx(2)


def test_function_that_was_meant_as_y_prev(p):
    def found(y_prev):
        p.y_prev.x.array[:] = 2.0
        return Problem(restated(p, times=TIMES, y_prev=y_prev), p.u, end).predict(end).item()

    end = reading(p.y, 0.0, 3.0)
    with pytest.warns(ReglsWarning, match="pass it as y_prev; if not, pass y_prev=None"):
        found(p.w)
    assert [found(p.y_prev), found(None)] == pytest.approx([0.25, 1.0])


def test_readings_before_the_first_step_has_ended(p):
    rate = reading((p.y - p.y_prev) / p.dt, 0.0, 0.5)
    with pytest.warns(ReglsWarning, match="Make the first step end at or before the first reading"):
        Problem(p.state, p.u, rate)
    found = Problem(restated(p, times=[0, 0.5, 1]), p.u, rate).predict(rate)
    assert found.item() == pytest.approx((2 / 1.5 - 2) / 0.5)

    def loaded(times):
        state = TransientState((p.y - p.k * p.t) * p.v * dx, p.y, None, times=times, time=p.t)
        return Problem(state, p.k, first).predict(first).item()

    first = reading(p.y, 0.0, 2.0)
    with pytest.warns(ReglsWarning, match="Begin the state's times one step earlier"):
        loaded([2, 3])
    assert loaded([0, 2, 3]) == pytest.approx(2)


def test_interpolation_at_the_start(p):
    follower, first = Interpolation(p.w, p.t + 4), reading(p.w, 0.0, 0.0)
    end = reading(p.y, 0.0, 3.0)
    with pytest.raises(InputError, match="An expression of `time` may be"):
        Problem([follower, restated(p, times=TIMES, time=p.t, initial=p.w)], p.u, end)
    state = restated(p, times=TIMES, time=p.t, initial=p.t + 4)
    problem = Problem([follower, state], p.u, end)
    assert problem.predict(end).item() == pytest.approx(0.5)
    with pytest.raises(InputError, match="Residual of that Function at t_0, with the weight 0"):
        problem.predict(first)
    idle = Residual(p.w, at=0.0, weight=0.0)
    assert Problem([follower, state], p.u, [end, idle]).predict(first).item() == pytest.approx(4)


def test_complex_equation_as_two_real_fields(p):
    with pytest.raises(InputError, match="as two real fields"):
        equal(p.y, p.k - 2j * p.y)
    states, datum = [equal(p.y, p.k + 2 * p.w), equal(p.w, -2 * p.y)], reading(p.w, 0.0)
    assert Problem(states, p.k, datum).predict(datum).item() == pytest.approx((1 / (1 + 2j)).imag)
