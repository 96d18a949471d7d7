"""The dry run of `on_step`: what it must notice, and that its remedies give the right answer."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import decay
from support import dofs_where, field, left, right, solve
from ufl import dx

from dolfinx_regls import (
    Control,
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


def heated():
    """y' = y'' - y + k + load[0] + 1e12 load[1], in steps of length 1 from y = 2."""
    p = decay(TIMES)
    p.k, p.load = fem.Constant(p.domain, 1.0), fem.Constant(p.domain, [0.0, 0.0])
    p.F -= (p.k + p.load[0] + 1e12 * p.load[1]) * p.v * dx
    p.end = PointResidual(p.y, [0.5], [0.0], times=[3.0])
    return p


def stepping(p, on_step, bcs=(), **changes):
    settings = {"initial": p.initial, "times": TIMES, "time": p.t, "dt": p.dt, "on_step": on_step}
    return TransientState(p.F, p.y, p.y_prev, bcs, **(settings | changes))


def end_value(sources, start=2.0):
    for source in sources:
        start = (start + source) / 2
    return start


def checked(k):
    assert 0.5 < k < 2
    return k


# Each is the value of the control, and what on_step makes of it and the time.
READINGS = {
    "overflows": (1.0, lambda k, t: math.exp(k * t)),
    "overflows faintly": (1.0, lambda k, t: 1e12 + math.exp(k * t)),
    "has a domain": (1.0, lambda k, t: math.sqrt(k) + math.acos(k / 2)),
    "on the edge of its domain": (0.0, lambda k, t: math.sqrt(k)),
    "asserts": (1.0, lambda k, t: checked(k)),
    "in one step": (1.0, lambda k, t: math.exp(k) if t == 1 else 0.0),
    "at its ceiling": (1.0, lambda k, t: min(k, 1.0)),
    "at its floor": (0.0, lambda k, t: max(k, 0.0)),
    "falls back": (1.0, lambda k, t: k if 0 < k < 10 else 1.0),
    "in small units": (1e-12, lambda k, t: k if abs(k) < 1e-11 else 1e-12),
    "saturates": (2.0, lambda k, t: math.tanh(k)),
    "branches": (1.0, lambda k, t: float(k > 50)),
}


@pytest.mark.parametrize("name", READINGS)
def test_on_step_that_reads_a_control_is_refused(name):
    p = heated()
    p.k.value, reading = READINGS[name]

    def on_step(t):
        p.load.value[:] = 1e9, 1e-12 * reading(float(p.k), t)

    with pytest.raises(InputError, match="from a state or a control"):
        Problem(stepping(p, on_step), p.k, p.end)


def test_on_step_that_accepts_no_other_control_gets_a_warning():
    p = heated()
    state = stepping(p, lambda t: p.load.value.fill({1.0: t}[float(p.k)]))
    with pytest.warns(ReglsWarning, match=r"raises KeyError.* seems to read them"):
        Problem(state, p.k, p.end)


def test_on_step_may_assert_what_only_true_states_satisfy():
    p = heated()

    def on_step(t):
        assert np.ptp(np.append(p.y.x.array, p.y.x.array[:1] if p.y.x.array.size else 0)) < 1e-9
        p.load.value[0] = checked(float(p.k)) and t

    found = Problem(stepping(p, on_step), p.k, p.end).predict(p.end)
    assert found.item() == pytest.approx(end_value([2, 3, 4]))


@pytest.mark.parametrize("fault", ["reads", "forgets"])
@pytest.mark.parametrize("where", ["Constant", "mixed Function", "conditions"])
def test_small_datum_beside_a_large_one(where, fault):
    p, bcs = heated(), []
    large, small = p.load.value[:1], p.load.value[1:]
    if where == "mixed Function":
        W = fem.functionspace(p.domain, basix.ufl.mixed_element([p.V.ufl_element()] * 2))
        both, dofs = fem.Function(W), np.unique(W.sub(1).dofmap.list)
        large, p.F = both.x.array, p.F + both[1] * p.v * dx
    if where == "conditions":
        ends = [fem.Constant(p.domain, 0.0) for _ in range(2)]
        pairs = zip(ends, (left, right), strict=True)
        bcs = [fem.dirichletbc(g, dofs_where(p.V, side), p.V) for g, side in pairs]
        large, small = (g.value.reshape(1) for g in ends)
    large[:] = 1e9
    target, places = (large, dofs) if where == "mixed Function" else (small, [0])
    target[places] = 0.0

    def on_step(t):
        if fault == "reads" or t == 2:
            target[places] = 1e-12 * (np.tanh(float(p.k)) if fault == "reads" else 1)

    with pytest.raises(InputError, match="a control" if fault == "reads" else "an `else`"):
        Problem(stepping(p, on_step, bcs), p.k, p.end)


def test_small_part_of_a_field_that_reads_a_state_or_follows_the_time():
    p = heated()
    weak = dofs_where(p.V, left)
    p.u.x.array[:] = 1e9
    reads = stepping(p, lambda t: np.put(p.u.x.array, weak, 1e-12 * np.tanh(p.y.x.array[weak])))
    with pytest.raises(InputError, match="from a state"):
        Problem(reads, p.k, p.end)
    moves = stepping(p, lambda t: np.put(p.u.x.array, weak, 1e-12 * t))
    problem = Problem(moves, p.k, PointResidual(p.y, [0.5], [0.0], times=[0.0]))
    assert problem.objective() == pytest.approx(2)
    with pytest.raises(InputError, match="is steady but"):
        Problem([moves, State((p.initial - p.u) * p.v * dx, p.initial)], p.k, p.end)


def test_small_entry_that_follows_the_time_makes_a_residual_a_sum_over_the_steps():
    p = heated()
    state = stepping(p, lambda t: np.copyto(p.load.value, [1e9, 1e-12 * t]))
    problem = Problem(state, p.k, Residual(p.k - 1e12 * p.load[1], dx(p.domain)))
    assert problem.objective() == pytest.approx((0 + 1 + 4) / 2)


@pytest.mark.three_ranks
def test_boundary_value_that_follows_a_control_is_an_interpolation():

    p = heated()
    g = fem.Function(p.V)
    bc = fem.dirichletbc(g, dofs_where(p.V, left))
    reading = stepping(p, lambda t: g.x.array.fill(math.exp(float(p.k) * t)), [bc])
    end = PointResidual(p.y, [0.0], [math.exp(0.4 * 3)], times=[3.0])
    with pytest.raises(InputError, match="Interpolation, which may be a boundary value"):
        Problem(reading, p.k, end)
    states = [stepping(p, None, [bc]), Interpolation(g, ufl.exp(p.k * p.t))]
    assert solve(Problem(states, p.k, end)).converged
    assert float(p.k) == pytest.approx(0.4)


def test_remedies_for_hooks_that_remember_or_write():
    p = heated()

    def found(state, control=p.k):
        return Problem(state, control, p.end).predict(p.end).item()

    with pytest.raises(InputError, match="an `else`"):
        found(stepping(p, lambda t: np.put(p.load.value, 0, 5) if t > 1 else None))
    with_else = stepping(p, lambda t: np.put(p.load.value, 0, 5 if t > 1 else 0))
    assert found(with_else) == pytest.approx(end_value([1, 6, 6]))

    with pytest.raises(InputError, match=r"A dose.* must be a term of F"):
        found(stepping(p, lambda t: np.add(p.y_prev.x.array, t == 2, out=p.y_prev.x.array)))
    dose = stepping(p, lambda t: np.put(p.load.value, 0, (t == 2) / float(p.dt)))
    assert found(dose) == pytest.approx(end_value([1], end_value([1], end_value([1]) + 1)))

    series = Control(p.k, per_step=True)
    with pytest.raises(InputError, match="set_series"):
        found(stepping(p, p.k.value.fill), series)
    problem = Problem(stepping(p, None), series, p.end)
    problem.set_series(p.k, lambda t: t)
    assert problem.predict(p.end).item() == pytest.approx(end_value([1, 2, 3]))


def test_remedies_for_an_older_step_and_an_initial_value():
    p = heated()
    with pytest.raises(InputError, match="as older="):
        Problem(stepping(p, lambda t: np.copyto(p.u.x.array, p.y_prev.x.array)), p.k, p.end)
    values = [2.0, 2.0]
    for _ in TIMES[1:]:
        values.append(end_value([1 + values[-2]], values[-1]))
    found = Problem(stepping(p, None, older=[p.u]), p.k, p.end).predict(p.end)
    assert found.item() == pytest.approx(values[-1])

    p.u.x.array[:] = 2.0
    with pytest.raises(InputError, match="pass a copy"):
        Problem(stepping(p, p.u.x.array.fill, initial=p.u), p.k, p.end)
    found = Problem(stepping(p, p.u.x.array.fill, initial=p.u.copy()), p.k, p.end).predict(p.end)
    assert found.item() == pytest.approx(end_value([2, 3, 4]))


@pytest.mark.parametrize("where", ["F", "boundary"])
def test_steady_start_with_data_of_its_own(where):
    p = heated()

    def problem(data):
        steady = State((p.initial - data) * p.v * dx, p.initial)
        if where == "boundary":
            bc = fem.dirichletbc(data, dofs_where(p.V, left))
            steady = State(p.initial.dx(0) * p.v.dx(0) * dx, p.initial, bc)
        return Problem([steady, stepping(p, lambda t: p.u.x.array.fill(5 + t))], p.k, p.end)

    with pytest.raises(InputError, match=r"of its own, with the values? at t_0"):
        problem(p.u)
    assert problem(field(p.V, 5.0)).predict(p.end).item() == pytest.approx(end_value([7, 8, 9], 5))
