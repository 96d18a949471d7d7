"""States with a form P for their preconditioner, and with preconditioners of the user's."""

from functools import cache
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import boundary_dofs, check_derivatives, comm, dofs_where, field, left
from ufl import div, dx, grad, inner

from dolfinx_regls import Problem, Residual, State
from dolfinx_regls._petsc.backend import Backend

VELOCITY = basix.ufl.element("P", "triangle", 2, shape=(2,))
PRESSURE = basix.ufl.element("P", "triangle", 1)
SI = {"side": 1e6, "viscosity": 1e21}
STYLES = ["one form", "mixed", "blocks", "rows", "extracted", "equation", "pair"]


@pytest.fixture
def iterations(monkeypatch):
    """A list that receives the iterations of each call of a Krylov solver."""
    counts, call = [], Backend._call

    def counted(self, ksp, transposed):
        x = call(self, ksp, transposed)
        if ksp.getType() != "preonly":
            counts.append(ksp.getIterationNumber())
        return x

    monkeypatch.setattr(Backend, "_call", counted)
    return counts


def stokes(
    style="one form",
    *,
    cells=4,
    side=1.0,
    viscosity=1.0,
    signs=(-1.0, 1.0),
    wind=0.0,
    inertia=False,
    closed=False,
    with_P=True,
    **options,
):
    """Flow round a stiff blob. J does not depend on the `side` or the `viscosity`.

    The `signs` are those of the equation for the divergence, and of the pressure's block in P.
    """
    box = mesh.create_rectangle(comm, [[0, 0], [side, side]], [cells, cells])
    V, Q = (fem.functionspace(box, element) for element in (VELOCITY, PRESSURE))
    m = field(Q, lambda x: 2 * np.exp(-20 * ((x[0] / side - 0.4) ** 2 + (x[1] / side - 0.5) ** 2)))
    numbers = (side, viscosity, wind, *signs)
    length, unit, wind, first, second = (fem.Constant(box, number) for number in numbers)
    x, eta, speed = ufl.SpatialCoordinate(box) / length, unit * ufl.exp(m), side**2 / viscosity
    if style == "mixed":
        W = fem.functionspace(box, basix.ufl.mixed_element([VELOCITY, PRESSURE]))
        y, wall = fem.Function(W), W.sub(0)
        velocity, _ = ufl.split(y)
        bc = fem.dirichletbc(field(W, 0.01 * speed), dofs_where(wall, left))
    else:
        W, y = ufl.MixedFunctionSpace(V, Q), [fem.Function(V, name="u"), fem.Function(Q)]
        velocity, dofs = y[0], boundary_dofs(V) if closed else dofs_where(V, left)
        bc = fem.dirichletbc(np.full(2, 0.01 * speed), dofs, V)
    (u, p), (v, q), measure = ufl.TrialFunctions(W), ufl.TestFunctions(W), dx(degree=4)
    viscous = 2 * eta * inner(ufl.sym(grad(u)), grad(v)) + wind * unit / length * inner(u.dx(0), v)
    viscous += inner(grad(u) * velocity, v) if inertia else 0
    viscous, mass = viscous * measure, second * p * q / eta * measure
    L = ufl.sin(3 * x[0]) * x[1] * v[1] * measure
    P = {
        "blocks": lambda: [[viscous, None], [None, mass]],
        "rows": lambda: [viscous, mass],
        "extracted": lambda: ufl.extract_blocks(viscous + mass),
        "equation": lambda: viscous + mass == L,
        "pair": lambda: ([[viscous, None], [0, mass]], [L, None]),
    }.get(style, lambda: viscous + mass)()
    a = viscous + (first * q * div(u) - p * div(v)) * measure
    nullspace = field(Q, 1.0) if closed else None
    state = State(a == L, y, bc, P=P if with_P else None, nullspace=nullspace, **options)
    misfit = Residual((velocity * unit / length**2 - ufl.as_vector([0.02, 0.1])) / length, measure)
    return SimpleNamespace(problem=Problem(state, m, misfit), m=m)


def answers(problem):
    gradient = problem.gradient()
    return [problem.objective(), gradient.norm(), gradient.sum()]


@cache
def by_factor(**physics):
    return pytest.approx(answers(stokes(with_P=False, **physics).problem), rel=1e-8)


def description(problem):
    (equation,) = problem._compiled.system.equations
    return equation.operator.plan.description


@pytest.mark.parametrize("style", [pytest.param("one form", marks=pytest.mark.quick), *STYLES[1:]])
def test_P_is_written_in_any_way_that_F_is(style, iterations):
    assert answers(stokes(style, linear_solver="amg").problem) == by_factor()
    assert len(iterations) == 2
    assert max(iterations) < 90


@pytest.mark.parametrize("physics", [{}, {"wind": 5.0}, {"inertia": True}, {"closed": True}])
def test_derivatives_with_P(physics):
    problem = stokes(linear_solver="amg", **physics).problem
    assert answers(problem) == by_factor(**physics)
    check_derivatives(problem)
