"""Products and tensors in place of assemblies give what the assemblies give."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import decay
from support import comm, dofs_where, left, wavy
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls._fast_paths.steps import TensorOverSteps
from dolfinx_regls._switches import without

# What is added to F; whether F then comes from products; how many couplings from tensors.
VARIANTS = {
    "affine": (lambda y, v, u, t: 0 * inner(y, v), True, 2),
    "cubic in y": (lambda y, v, u, t: inner(y, y) * inner(y, v), False, 2),
    "u times a cube": (lambda y, v, u, t: u * inner(y, y) * inner(y, v), False, 1),
    "u times the time": (lambda y, v, u, t: u * t * inner(y, v), False, 1),
    "kink": (
        lambda y, v, u, t: u * ufl.conditional(inner(y, y) > 0.2, 1, 2) * inner(y, v),
        False,
        1,
    ),
}


def gradient(element, variant, unit):
    square = mesh.create_unit_square(comm, 3, 2)
    V, U = (fem.functionspace(square, space) for space in (element, ("DG", 0)))
    y, y_prev, v, u = fem.Function(V), fem.Function(V), ufl.TestFunction(V), wavy(U)
    h, t, dt, scale = (fem.Constant(square, value) for value in (0.7, 0.0, 0.0, unit))
    ambient, plain = wavy(V), y / scale
    F = inner(y - y_prev, v) / dt * dx + ufl.exp(u) * inner(grad(y + y_prev), grad(v)) * dx(
        degree=2
    )
    F += h**2 * inner(y - scale * ambient, v) * ufl.ds
    F += scale * (VARIANTS[variant][0](plain, v, u, t) + inner(plain, v)) * dx(degree=2)
    boundary = wavy(V, 0.2)
    boundary.x.array[:] *= unit
    bcs = [fem.dirichletbc(boundary, dofs_where(V, left))]
    timing = {"initial": 0, "times": np.linspace(0, 0.1, 25), "time": t, "dt": dt}
    state = regls.TransientState(F, y, y_prev, bcs, **timing)
    with regls.Problem(state, [u, h], regls.Residual(plain - ambient)) as problem:
        found = problem.gradient()
        change = problem.tangent(y, found)[-1].x.array.copy()
        return found.array, change, problem._compiled.reduced().sweeps.step_blocks()[0]


@pytest.mark.parametrize(
    ("element", "variant", "unit"),
    [
        pytest.param(("P", 1), "affine", 1e-9, marks=pytest.mark.three_ranks),
        (("P", 1), "affine", 1e9),
        (("P", 2, (2,)), "affine", 1.0),
        *((("P", 1), name, 1.0) for name in [*VARIANTS][1:]),
    ],
)
def test_the_same_derivatives_without_them(element, variant, unit):
    *quick, node = gradient(element, variant, unit)
    tensors = sum(isinstance(coupling, TensorOverSteps) for _, coupling in node.couplings)
    assert (bool(node.residuals), tensors) == VARIANTS[variant][1:]
    with without("affine_residuals", "cell_tensor"):
        *expected, _ = gradient(element, variant, unit)
    for found, plain in zip(quick, expected, strict=True):
        np.testing.assert_allclose(
            found, plain, rtol=1e-8, atol=1e-11 * np.abs(plain).max(initial=0)
        )


@pytest.mark.quick
def test_they_follow_what_on_step_changes():
    def gradients():
        factor, slope = [0.0], fem.Constant((p := decay(np.linspace(0, 1, 11))).domain, 1.0)
        F = p.F + slope * p.u * p.y * p.v * dx

        def on_step(t):
            slope.value = 1 + factor[0] * t

        state = regls.TransientState(F, p.y, p.y_prev, **p.settings, on_step=on_step)
        problem = regls.Problem(state, p.u, regls.Residual(p.y))
        for factor[0] in (0.0, 1.0, 0.0):
            yield problem.gradient().array, problem._compiled.reduced().sweeps.step_blocks()[0]

    quick, nodes = zip(*gradients(), strict=True)
    assert [bool(node.residuals) for node in nodes] == [True, False, True]
    with without("affine_residuals", "cell_tensor"):
        np.testing.assert_allclose(quick, [found for found, _ in gradients()], rtol=1e-10)


def derivatives(problem, y):
    """The gradient, the last step of the tangent along it, and the number of tensors."""
    found = problem.gradient()
    change = problem.tangent(y, found)[-1].x.array.copy()
    (block,) = problem._compiled.reduced().sweeps.step_blocks()
    return found.array, change, sum(isinstance(c, TensorOverSteps) for _, c in block.couplings)


def check_against_plain(run, tensors):
    *quick, count = run()
    assert count == tensors
    with without("cell_tensor"):
        *expected, count = run()
    assert count == 0
    for found, plain in zip(quick, expected, strict=True):
        np.testing.assert_allclose(found, plain, rtol=1e-9, atol=1e-12)


def with_source_control(cell, family):
    """The coupling to u holds y and a per-step control; that to c holds two of its entries."""
    make = mesh.create_unit_cube if cell == "tetrahedron" else mesh.create_unit_square
    domain = make(comm, *[1] * (2 + (cell == "tetrahedron")), mesh.CellType[cell])
    V = fem.functionspace(domain, ("P", 1))
    y, y_prev, v, u, g = fem.Function(V), fem.Function(V), ufl.TestFunction(V), wavy(V), wavy(V)
    g = g if family == "P" else wavy(fem.functionspace(domain, (family, 1)))
    c = fem.Constant(domain, [0.3, 0.0, 0.6])
    F = (y - y_prev + ufl.exp(u) * (inner(grad(u), grad(y)) + y - g) / 10) * v * dx(degree=2)
    F += (c[0] * y + c[2] ** 2 * (y_prev - 1)) / 10 * v * ufl.ds
    state = regls.TransientState(F, y, y_prev, initial=0, times=np.linspace(0, 1, 41))
    controls = [u, c, regls.Control(g, per_step=True)]
    with regls.Problem(state, controls, regls.Residual(y - 1)) as problem:
        return derivatives(problem, y)


@pytest.mark.parametrize(
    ("cell", "family", "tensors"),
    [
        pytest.param("triangle", "P", 2, marks=pytest.mark.three_ranks),  # one rank has no cell
        ("quadrilateral", "P", 2),
        ("tetrahedron", "P", 2),
        ("triangle", "DG", 1),  # the states of one tensor must share a space
    ],
)
def test_a_tensor_holds_several_states_and_entries(cell, family, tensors):
    check_against_plain(lambda: with_source_control(cell, family), tensors)


def element_of(cell, spec):
    if isinstance(spec, list):
        return basix.ufl.mixed_element([element_of(cell, part) for part in spec])
    if not isinstance(spec, tuple):
        return spec
    family, degree, *shape = spec
    symmetry = True if shape == [2, 2] else None
    return basix.ufl.element(family, cell, degree, shape=tuple(shape) or None, symmetry=symmetry)


def with_elements(cell, state, control):
    domain = mesh.create_unit_square(comm, 3, 2, mesh.CellType[cell])
    V, U = (fem.functionspace(domain, element_of(cell, spec)) for spec in (state, control))
    y, y_prev, start, u = fem.Function(V), fem.Function(V), fem.Function(V), fem.Function(U)
    for function in (start, u):
        function.x.array[:] = np.random.default_rng(comm.rank).uniform(size=function.x.array.size)
        function.x.scatter_forward()
    v, rate = ufl.TestFunction(V), ufl.atan(inner(u, u)) / 20
    F = (inner(y - y_prev, v) + rate * inner(y.dx(0), v.dx(0)) / 100) * dx(degree=6)
    F += rate * inner(y, v) * ufl.ds(degree=2)
    state = regls.TransientState(F, y, y_prev, initial=start, times=np.linspace(0, 1, 61))
    with regls.Problem(state, u, regls.Residual(y)) as problem:
        return derivatives(problem, y)


@pytest.mark.parametrize(
    ("cell", "state", "control"),
    [
        ("triangle", [("P", 2, 2), ("P", 1)], ("P", 1)),
        pytest.param("triangle", [("P", 3), ("RT", 1)], ("RT", 1), marks=pytest.mark.three_ranks),
        ("triangle", ("N1curl", 2), [("DG", 0), ("CR", 1)]),
        ("triangle", ("P", 1, 2, 2), ("Bubble", 3)),
        ("quadrilateral", ("RTCF", 1), ("serendipity", 1)),
    ],
)
def test_a_tensor_serves_mixed_and_oriented_elements(cell, state, control):
    check_against_plain(lambda: with_elements(cell, state, control), 1)


def test_an_element_without_a_discontinuous_twin_takes_a_matrix_for_each_step():
    bernstein = basix.ufl.element("P", "triangle", 2, basix.LagrangeVariant.bernstein)
    gradient, _, count = with_elements("triangle", bernstein, ("DG", 0))
    assert count == 0 and comm.allreduce(np.abs(gradient).sum()) > 0
