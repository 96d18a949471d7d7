"""What depends on what: the order of states, the time, and input that does nothing."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import UNEVEN, decay, poisson, restated
from support import boundary_dofs, check_derivatives, comm, field
from ufl import div, dS, ds, dx, grad, inner, jump

import dolfinx_regls as regls
from dolfinx_regls import Control, InputError, Problem, Residual, State, TransientState


def test_state_that_only_switches_another_comes_first():
    p = decay(UNEVEN)
    T, w = fem.Function(p.V), fem.Function(p.V)
    heat = State((T - 1) * p.v * dx, T)
    flow = State((ufl.conditional(T > 0.25, 10.0, 1.0) * w - p.u - 1) * p.v * dx, w)
    for order in ([heat, flow], [flow, heat]):
        T.x.array[:] = 0.0
        assert Problem(order, p.u, Residual(w)).objective() == pytest.approx(0.005)
    each_other = Problem([State((T - 5 * w) * p.v * dx, T), flow], p.u, Residual(w))
    assert each_other.objective() == pytest.approx(0.005)


def test_data_that_start_or_cease_to_move_after_the_problem_is_made():
    p, table = decay(np.arange(4.0)), np.zeros(4)
    reference, p.u.x.array[:] = fem.Constant(p.domain, 0.0), 1.0
    state = restated(p, times=p.times, on_step=lambda t: reference.value.fill(table[round(t)]))
    problem = Problem(state, p.u, Residual(p.u - reference))
    for table[:], expected in (
        ([0] * 4, 0.5),
        (range(4), 2.5),
        ([5, 0, 0, 0], 1.5),
        ([0] * 4, 0.5),
    ):
        assert problem.objective() == pytest.approx(expected)


def test_single_step_follows_the_time_as_many_do():
    p = decay([0.0, 0.25])
    z = fem.Constant(p.domain, 0.0)
    state = restated(p, times=p.times, on_step=lambda t: z.value.fill(4 * t))
    assert Problem(state, p.u, Residual(p.u - z)).objective() == pytest.approx(0.125)


@pytest.mark.quick
def test_on_step_need_not_expect_the_start():
    p = decay(UNEVEN)
    z, table = fem.Constant(p.domain, 0.0), dict.fromkeys(UNEVEN[1:].tolist(), 2.0)
    state = restated(p, on_step=lambda t: z.value.fill(table[t]))
    assert Problem(state, p.u, Residual(p.u - z)).objective() == pytest.approx(2)


@pytest.mark.quick
@pytest.mark.parametrize("where", ["boundary", "F"])
@pytest.mark.parametrize("law", ["ramp", "step", "switch", "time"])
def test_steady_start_must_not_see_a_later_time(law, where):
    p = decay(UNEVEN)
    g = p.t if law == "time" else fem.Constant(p.domain, 1.0)
    laws = {
        "ramp": lambda t: g.value.fill(1 + 5 * t),
        "step": lambda t: g.value.fill(6 if t > 0 else 1),
        "switch": lambda t: g.value.fill(6) if t > 0 else None,
        "time": None,
    }
    steady = State((p.initial - g) * p.v * dx, p.initial)
    if where == "boundary":
        bc = fem.dirichletbc(g, boundary_dofs(p.V), p.V)
        steady = State(inner(grad(p.initial), grad(p.v)) * dx, p.initial, bc)
    with pytest.raises(InputError, match=r"is steady but .* changes in time"):
        Problem([steady, restated(p, time=p.t, on_step=laws[law])], p.u, Residual(p.y))


def with_hook(hook, residual=None):
    p = decay(UNEVEN)
    p.load = field(p.V, 1.0, "load")
    timing = {"initial": p.initial, "times": UNEVEN, "dt": p.dt, "on_step": lambda t: hook(p, t)}
    state = TransientState(p.F - p.load * p.v * dx, p.y, p.y_prev, **timing)
    return Problem(state, p.u, residual(p) if residual else Residual(p.y)), p


def thermostat(p, _):
    """No value that the first look at it tries lies in this band."""
    p.load.x.array[:] = 0.0 if 1.5 < comm.allreduce(p.y.x.array.max(initial=0), max) < 3 else 1.0


HOOKS = {
    "older level": (lambda p, t: np.copyto(p.load.x.array, p.y_prev.x.array), "from a state"),
    "faint": (lambda p, t: np.copyto(p.load.x.array, 1 + 1e-9 * p.y.x.array), "from a state"),
    "control": (lambda p, t: np.copyto(p.load.x.array, np.exp(p.u.x.array)), "or a control"),
    "if alone": (lambda p, t: p.load.x.array.fill(0) if t > 0.2 else None, "an `else`"),
    "sum": (lambda p, t: np.add(p.load.x.array, t, out=p.load.x.array), "no earlier value"),
    "thermostat": (thermostat, "Function 'load' differ from one visit"),
    "dose": (lambda p, t: np.add(p.y_prev.x.array, t == 0.4, out=p.y_prev.x.array), "a y_prev"),
    "limit": (lambda p, t: np.maximum(p.y_prev.x.array, 0, out=p.y_prev.x.array), "a y_prev"),
    "sets the control": (lambda p, t: p.u.x.array.fill(0), "writes to the"),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", HOOKS)
def test_on_step_that_cannot_be_repeated_or_differentiated(name):
    hook, cause = HOOKS[name]
    with pytest.raises(InputError, match=cause):
        with_hook(hook)[0].gradient()


@pytest.mark.quick
def test_on_step_that_writes_to_y_is_told_that_this_does_nothing():
    with pytest.warns(regls.ReglsWarning, match="has no effect"):
        with_hook(lambda p, t: p.y.x.array.fill(t))


@pytest.mark.quick
def test_datum_that_on_step_leaves_alone_at_the_start():
    def hook(p, t):
        if t > 0:
            p.load.x.array[:] = 3.0

    assert with_hook(hook, lambda p: Residual(p.y, at=0.0))[0].objective() == pytest.approx(2)
    with pytest.raises(InputError, match="does not set it there"):
        with_hook(hook, lambda p: Residual(p.y - p.load, at=0.0))


def test_habits_of_a_time_loop_that_do_no_harm():
    random = np.random.default_rng(0)

    def hook(p, t):
        assert comm.allreduce(np.abs(p.y.x.array).max(initial=0), max) < 100
        p.y_prev.x.array[:] = p.y.x.array
        p.load.x.array[:] = t * (1 + 1e-14 * random.random())  # as from an iterative solve

    problem, _ = with_hook(hook)
    plain, _ = with_hook(lambda p, t: p.load.x.array.fill(t))
    assert problem.objective() == pytest.approx(plain.objective(), rel=1e-12)
    check_derivatives(problem)


def test_copy_to_y_prev_spares_it_as_the_initial_value():
    p = decay(UNEVEN)
    expected, p.y_prev.x.array[:] = Problem(p.state, p.u, Residual(p.y)).objective(), 2.0
    state = restated(
        p, initial=p.y_prev, on_step=lambda _: np.copyto(p.y_prev.x.array, p.y.x.array)
    )
    problem = Problem(state, p.u, Residual(p.y))
    assert [problem.objective(), problem.objective()] == pytest.approx([expected] * 2)


def test_weight_cannot_be_a_control():
    p = poisson(2)
    k = fem.Constant(p.mesh, 1.0)
    with pytest.raises(InputError, match=r"controls\[1\] is the weight"):
        Problem(p.state, [p.u, k], Residual(k * p.y, weight=k))


def test_control_that_reaches_no_state():
    p = poisson(4)
    m = field(p.V, 0.1, "m")
    priors = [Residual(grad(m)), Residual(m)]
    with pytest.warns(regls.ReglsWarning, match=r"No state depends on controls\[1\].*'m'"):
        Problem(p.state, [p.u, m], [*p.residuals, *priors])
    for linked in (Residual(p.y + m - 1), Residual(p.u - m)):  # warnings are errors here
        Problem(p.state, [p.u, m], [*p.residuals, linked])
    Problem(p.state, m, priors)


def penalised(cell, element, expr, measure=dx, length=1.0):
    domain = mesh.create_rectangle(comm, [[0, 0], [length, length]], [3, 3], mesh.CellType[cell])
    V = fem.functionspace(domain, element)
    y, u = fem.Function(V), fem.Function(V)
    state = State((y - u) * ufl.TestFunction(V) * dx, y)
    return Problem(state, u, [Residual(y - 1), Residual(expr(u), measure)])


def zero(u):
    return fem.Function(u.function_space)


def x_of(u):
    return ufl.SpatialCoordinate(u.function_space.mesh)


IDLE = {
    "Laplacian": ("triangle", ("P", 1), lambda u: div(grad(u))),
    "on rectangles": ("quadrilateral", ("P", 1), lambda u: div(grad(u)), dx, 1e-6),
    "in a root": ("triangle", ("P", 1), lambda u: ufl.sqrt(1 + div(grad(u)) ** 2) - zero(u)),
    "Hessian": ("triangle", ("P", 1), lambda u: ufl.exp(zero(u)) * grad(grad(u))),
    "curl of a gradient": ("triangle", ("P", 2), lambda u: ufl.curl(grad(u))),
    "jump": ("triangle", ("P", 2), jump, dS),
}
ACTIVE = {
    "Laplacian": ("triangle", ("P", 2), lambda u: 1e-30 * div(grad(u)), dx, 1e6),
    "Hessian": ("quadrilateral", ("P", 1), lambda u: grad(grad(u))),
    "jump": ("triangle", ("DG", 1), jump, dS),
    "jump of a flux": ("triangle", ("P", 1), lambda u: jump(zero(u) * u), dS),
    "kink": ("triangle", ("P", 1), lambda u: jump(grad(u)), dS),
    "empty mask": ("triangle", ("P", 1), lambda u: zero(u) * inner(grad(zero(u)), grad(u))),
    "far corner": ("triangle", ("P", 1), lambda u: ufl.conditional(x_of(u)[0] > 0.9, u, 0)),
    "inactive penalty": ("triangle", ("P", 1), lambda u: ufl.max_value(u - 300, 0)),
    "one wall": (
        "triangle",
        ("P", 1),
        lambda u: u * (1 + ufl.FacetNormal(u.function_space.mesh)[0]),
        ds,
    ),
}


@pytest.mark.parametrize("name", IDLE)
def test_residual_that_the_elements_make_zero(name):
    with pytest.warns(regls.ReglsWarning, match=r"residuals\[1\] does nothing"):
        problem = penalised(*IDLE[name])
    assert np.isfinite(problem.gradient().array).all()


@pytest.mark.parametrize("name", ACTIVE)
def test_residual_that_is_only_zero_for_now_gets_no_warning(name, recwarn):
    penalised(*ACTIVE[name])
    assert not [warning for warning in recwarn if warning.category is regls.ReglsWarning]


def imaginary(p):
    z = fem.Function(p.V, dtype=np.complex128)
    z.x.array[:] = 1 + 2j
    return z


COMPLEX = {
    "datum": lambda p: Problem(p.state, p.u, Residual(p.y - imaginary(p))),
    "Constant": lambda p: Problem(p.state, p.u, Residual(p.y - fem.Constant(p.mesh, 2j))),
    "number": lambda p: Problem(p.state, p.u, Residual(p.y - 2j)),
    "in F": lambda p: State(p.F + 1j * p.y * p.v * dx, p.y),
    "boundary": lambda p: State(p.F, p.y, fem.dirichletbc(imaginary(p), boundary_dofs(p.V))),
    "bound": lambda p: Control(p.u, upper=imaginary(p)),
    "mean": lambda p: Problem(p.state, p.u, regls.MaternPrior(p.u, 1, 1, mean=imaginary(p))),
    "null space": lambda p: State(p.F, p.y, nullspace=imaginary(p)),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_input_is_refused(name):
    with pytest.raises(InputError, match="complex"):
        COMPLEX[name](poisson(2))
