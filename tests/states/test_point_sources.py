"""Point sources against Green's functions."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import UNEVEN, poisson
from support import (
    boundary_dofs,
    by_position,
    check_derivatives,
    comm,
    integral,
    real_function,
    scattered,
    solve,
)
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import InputError, PointSource, Problem, Residual, State


def string():
    rod = mesh.create_unit_interval(comm, 8)
    V = fem.functionspace(rod, ("P", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    return rod, y, v, fem.dirichletbc(0.5, boundary_dofs(V), V)


def green(x, points):
    x = np.reshape(x, (-1, 1))
    return np.minimum(x, points) * (1 - np.maximum(x, points))


@settings(max_examples=8)
@given(st.lists(st.sampled_from([0.25, 0.5, 1.0]) | st.floats(0, 1), min_size=1, max_size=4))
def test_exact_at_the_nodes_of_a_string(points):
    rod, y, v, bc = string()
    k, loads = fem.Constant(rod, 2.0), 1.0 + np.arange(len(points))
    state = State(k * y.dx(0) * v.dx(0) * dx, y, bc, sources=PointSource(points, loads))
    Problem(state, k, Residual(y)).objective()
    assert by_position(y) == pytest.approx(0.5 + green(np.linspace(0, 1, 9), points) @ loads / 2)


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["Constant", "Real", "list"])
def test_amplitudes_are_found(kind):
    rod, y, v, bc = string()
    points, sensors = [0.3, 0.8], np.array([0.125, 0.5, 0.875])
    controls = [real_function(rod, (2,)) if kind == "Real" else fem.Constant(rod, [0.5, 0.5])]
    amplitudes = controls[0]
    if kind == "list":
        controls = [fem.Constant(rod, 0.5), fem.Constant(rod, 0.5)]
        amplitudes = [ufl.exp(controls[0]), 4 * controls[1]]
    state = State(y.dx(0) * v.dx(0) * dx, y, bc, sources=[PointSource(points, amplitudes)])
    data = regls.PointResidual(y, sensors, 0.5 + green(sensors, points) @ [2.0, -1.0])
    problem = Problem(state, controls, data)
    check_derivatives(problem)
    solve(problem)
    found = np.hstack([c.x.array if kind == "Real" else c.value for c in controls])
    assert found == pytest.approx([np.log(2), -0.25] if kind == "list" else [2, -1], rel=1e-7)


def test_amplitude_that_follows_the_time_or_has_a_value_in_each_step():
    """Without a flux, ∫y is what the sources have put in."""
    p = poisson(3)
    y_prev, (t, dt, size, rate) = fem.Function(p.V), (fem.Constant(p.mesh, 1.0) for _ in range(4))
    F = ((p.y - y_prev) / dt * p.v + (1 + p.y**2) * inner(grad(p.y), grad(p.v))) * dx
    sources = [PointSource([0.3, 0.6], size**2 * t), PointSource(scattered(2), rate)]
    timing = {"initial": 0, "times": UNEVEN, "time": t, "dt": dt}
    state = regls.TransientState(F, p.y, y_prev, sources=sources, **timing)
    problem = Problem(state, [size, regls.Control(rate, per_step=True)], Residual(p.y - 1))
    problem.set_series(rate, lambda time: time**2)
    problem.objective()
    later = UNEVEN[1:]
    assert integral(p.y * dx) == pytest.approx(np.diff(UNEVEN) @ (later + 2 * later**2))
    check_derivatives(problem)


@pytest.mark.parametrize("blocked", [False, True])
def test_part_of_a_test_function_and_a_dipole(blocked):
    """In a projection, ∫ y·w is the load's action on any w of the space."""
    square = mesh.create_unit_square(comm, 3, 3)
    parts = [basix.ufl.element(name, "triangle", 2) for name in ("P", "RT")]
    if blocked:
        y = a, b = [fem.Function(fem.functionspace(square, part)) for part in parts]
        v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(a.function_space, b.function_space))
    else:
        y = fem.Function(W := fem.functionspace(square, basix.ufl.mixed_element(parts)))
        (a, b), (v, w) = ufl.split(y), ufl.TestFunctions(W)
    force, axis = fem.Constant(square, [2.0, 3.0]), fem.Constant(square, [0.0, 0.0])
    sources = [
        PointSource([[0.2, 0.7], [0.6, 0.1]], force, test=w),
        PointSource([0.4, 0.5], 5.0, test=inner(axis, grad(v)) + w[1]),
    ]
    state = State((a * v + inner(b, w)) * dx, y, sources=sources)
    problem, x = Problem(state, force, Residual(b)), ufl.SpatialCoordinate(square)
    axis.value = [1.0, 0.0]
    problem.objective()
    assert integral(a * x[0] ** 2 * dx) == pytest.approx(5 * 0.8)
    assert integral(inner(b, x) * dx) == pytest.approx(2 * 0.8 + 3 * 0.8 + 5 * 0.5)
    check_derivatives(problem)


def test_amplitude_that_is_an_unknown():
    """A source of unknown size q keeps the mean of y at u, which takes q = u."""
    rod, y, _, _ = string()
    q, u = real_function(rod), fem.Constant(rod, 3.0)
    v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(y.function_space, q.function_space))
    F = (y.dx(0) * v.dx(0) + y * v + (y - u) * w) * dx
    problem = Problem(State(F, [y, q], sources=PointSource(0.3, q, test=v)), u, Residual(q))
    assert problem.objective() == pytest.approx(4.5)
    check_derivatives(problem)


def with_source(p, *arguments, **keywords):
    state = State(p.F, p.y, p.bc, sources=PointSource(*arguments, **keywords))
    return Problem(state, p.u, p.residuals)


BAD = {
    r"1 of the points of sources\[0\] of the state lie outside the mesh: \[1.5, 0.5\]": lambda p: (
        with_source(p, [[0.5, 0.5], [1.5, 0.5]], 1.0)
    ),
    r"have the shape \(3,\); they need \(2,\)": lambda p: with_source(p, scattered(2), [1, 2, 3]),
    r"points of sources\[0\] must have the shape": lambda p: with_source(p, np.ones((2, 4)), 1.0),
    "cannot move": lambda p: PointSource(fem.Constant(p.mesh, [0.5, 0.5]), 1.0),
    "amplitudes holds NaN": lambda p: PointSource([0.5, 0.5], np.nan),
    "nothing that varies in space": lambda p: PointSource([0.5, 0.5], p.u),
    "test is not linear": lambda p: PointSource([0.5, 0.5], 1.0, test=p.v**2),
    "only amplitudes may": lambda p: with_source(p, [0.5, 0.5], 1.0, test=p.u * p.v),
    "sources must be a PointSource": lambda p: State(p.F, p.y, sources=[[0.5, 0.5]]),
    "needs test=": lambda p: State(
        [p.F, p.u * p.v * dx], [p.y, p.u], sources=PointSource([0.5, 0.5], 1.0)
    ),
}
if comm.size > 1:
    BAD["different arrays"] = lambda p: with_source(p, [0.5, 0.5], float(comm.rank))


@pytest.mark.quick
@pytest.mark.parametrize("cause", BAD)
def test_refused_with_the_cause(cause):
    with pytest.raises(InputError, match=cause):
        BAD[cause](poisson(3))
