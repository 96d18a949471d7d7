"""Interpolation against DOLFINx's own, between meshes, and in time."""

import re

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from drawing import element
from drawn_model import flat, irregular_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import UNEVEN, decay, poisson, restated
from support import (
    boundary_dofs,
    by_position,
    check_derivatives,
    comm,
    field,
    integral,
    right,
    solve,
    submesh,
    wavy,
)
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import InputError, Interpolation, Problem, Residual, State


def at_points(expr, V):
    points = V.element.interpolation_points
    return fem.Expression(expr, points() if callable(points) else points)


def interpolate(target, source, control, **options):
    problem = Problem(Interpolation(target, source), control, Residual(target), **options)
    problem.objective()
    return problem


@pytest.mark.parametrize(
    ("cell", "name"),
    [
        ("triangle", "P3"),
        ("triangle", "RT2"),
        ("quadrilateral", "vector S3"),
        ("tetrahedron", "N2"),
        ("hexahedron", "vector P1"),
        ("interval", "quadrature"),
    ],
)
def test_same_as_dolfinx(cell, name):
    domain = irregular_mesh(cell)
    V, x = fem.functionspace(domain, element(name, cell)), ufl.SpatialCoordinate(domain)
    u, k = wavy(fem.functionspace(domain, ("P", 1))), fem.Constant(domain, 0.7)
    target, expected = fem.Function(V), fem.Function(V)
    parts = [ufl.exp(k * u) * (1 + n * x[0]) for n in range(len(flat(target)))]
    source = ufl.as_vector(parts) if target.ufl_shape else parts[0]
    check_derivatives(interpolate(target, source, [u, k]))
    if name == "vector S3":  # DOLFINx 0.9 scrambles it
        scalar = fem.Function(fem.functionspace(domain, element("S3", cell)))
        scalar.interpolate(at_points(parts[1], scalar.function_space))
        assert integral((target[1] - scalar) ** 2 * dx) < 1e-26
        return
    expected.interpolate(at_points(source, V))
    assert target.x.array == pytest.approx(expected.x.array, abs=1e-13)


@pytest.mark.quick
def test_mixed_target_with_a_flux_and_a_symmetric_tensor():
    domain = irregular_mesh("triangle")
    parts = [element(name, "triangle") for name in ("symmetric P1", "N2", "DG1")]
    target = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    (a, b), k = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.7)
    source = k**2 * ufl.as_vector([a, 2 * b, 2 * b, a + b, 1 - b, a, 3 * a])
    problem = Problem(Interpolation(target, source), k, Residual(target - source + k**3 * source))
    assert problem.objective() == pytest.approx(0.5 * 0.7**6 * integral(source**2 * dx), rel=1e-11)


def test_cells_that_disagree_give_their_mean():
    rod = mesh.create_unit_interval(comm, 4)
    steps = field(fem.functionspace(rod, ("DG", 0)), lambda x: 8 * x[0])
    interpolate(target := fem.Function(fem.functionspace(rod, ("P", 1))), steps, steps)
    assert by_position(target) == pytest.approx([1, 2, 4, 6, 7])


@settings(max_examples=6)
@given(st.integers(1, 5), st.integers(1, 7), st.sampled_from([1e-7, 1.0, 1e5]))
def test_quadratic_comes_whole_from_any_other_mesh(coarse, fine, size):
    corners = [[0, 0], [size, size]]
    first = mesh.create_rectangle(comm, corners, [coarse, 2], mesh.CellType.quadrilateral)
    second = mesh.create_rectangle(comm, corners, [3, fine])

    def shape(x):
        return 1 + x[0] * (x[0] + x[1]) / size**2

    u, V = field(fem.functionspace(first, ("P", 2)), shape), fem.functionspace(second, ("P", 2))
    x = ufl.SpatialCoordinate(second)
    check_derivatives(interpolate(target := fem.Function(V), u**2 + x[1] / size, u))
    expected = field(V, lambda x: shape(x) ** 2 + x[1] / size)
    assert target.x.array == pytest.approx(expected.x.array, rel=1e-12)


def test_jumps_of_a_coarse_mesh_stay_sharp():
    coarse, fine = (mesh.create_unit_square(comm, n, n) for n in (2, 6))
    u = wavy(fem.functionspace(coarse, ("DG", 0)))
    problem = interpolate(fem.Function(fem.functionspace(fine, ("DG", 1))), u, u)
    assert problem.objective() == pytest.approx(0.5 * integral(u**2 * dx), rel=1e-12)


@pytest.mark.quick
def test_two_polygons_of_one_curve():
    coarse, fine = (mesh.create_unit_square(comm, n, n) for n in (3, 8))
    for domain in (coarse, fine):
        x = domain.geometry.x
        x[:, 1] *= 1 + 0.3 * np.sin(np.pi * x[:, 0])
    u, target = (fem.Function(fem.functionspace(m, ("P", 1))) for m in (coarse, fine))
    u.x.array[:] = 2.0
    interpolate(target, u, u)
    assert target.x.array == pytest.approx(2.0)
    fine.geometry.x[:, 0] += 1.25
    with pytest.raises(InputError, match=r"outside the mesh of its source, such as \[") as refusal:
        interpolate(target, u, u)
    # All nodes are outside, and the partition decides which of them is named.
    point = np.array(re.findall(r"\d+\.\d+", str(refusal.value)), dtype=float)
    assert point.shape == (2,)
    assert comm.allreduce(np.isclose(fine.geometry.x[:, :2], point).all(axis=1).sum())


def test_dirichlet_control_on_a_submesh_of_the_boundary():
    p = poisson(4)
    side, maps = submesh(p.mesh, 1, right)
    u = field(fem.functionspace(side, ("P", 1)), lambda x: 0.1 + x[1])
    g, x = fem.Function(p.V), ufl.SpatialCoordinate(p.mesh)
    ends = fem.locate_dofs_geometrical(p.V, lambda x: np.abs(x[0] - 0.5) > 0.49)
    states = [
        Interpolation(g, u),
        State(inner(grad(p.y), grad(p.v)) * dx, p.y, fem.dirichletbc(g, ends)),
    ]
    problem = Problem(states, u, Residual(p.y - 2 * x[0]), entity_maps=maps)
    check_derivatives(problem)
    solve(problem)
    assert u.x.array == pytest.approx(2.0, rel=1e-6)
    with pytest.raises(InputError, match=r"outside the mesh of its source.*entity_maps"):
        Problem(states, u, Residual(p.y))
    with pytest.raises(InputError, match="not plainly zero off it"):
        interpolate(g, 1 + u, u, entity_maps=maps)


@pytest.mark.parametrize("family", ["P", "DG"])
def test_to_and_from_a_submesh_of_cells(family):
    square = mesh.create_unit_square(comm, 4, 4)
    half, maps = submesh(square, 2, lambda x: x[0] < 0.51)
    whole, part = (field(fem.functionspace(m, (family, 1)), 3.0) for m in (square, half))
    interpolate(whole, 2 * part, part, entity_maps=maps)
    assert integral(whole * dx) == pytest.approx(3.75 if family == "P" else 3.0)
    whole.interpolate(lambda x: x[0])
    target = fem.Function(part.function_space)
    check_derivatives(interpolate(target, whole * part, [whole, part], entity_maps=maps))
    assert integral(target * dx) == pytest.approx(3 / 8)


def test_coefficient_from_a_control_and_a_state():
    p = poisson(4)
    p.u.x.array[:], p.g.value = wavy(p.V).x.array, 0.3
    k, z = fem.Function(fem.functionspace(p.mesh, ("DG", 0))), fem.Function(p.V)
    second = State(
        (k * inner(grad(z), grad(p.v)) - p.v) * dx, z, fem.dirichletbc(p.y, boundary_dofs(p.V))
    )
    states = [second, Interpolation(k, ufl.exp(p.u) + inner(grad(p.y), grad(p.y))), p.state]
    check_derivatives(Problem(states, [p.u, p.g], Residual(z - 1)))


@pytest.mark.parametrize("by", ["time", "on_step"])
def test_boundary_value_that_follows_the_time(by, folder):
    p = decay(UNEVEN)
    g, k, clock = fem.Function(p.V), fem.Constant(p.domain, 2.0), fem.Constant(p.domain, 0.0)
    hook = {"on_step": lambda t: clock.value.fill(t)} if by == "on_step" else {}
    state = restated(p, time=p.t, bcs=[fem.dirichletbc(g, boundary_dofs(p.V))], **hook)
    moving = Interpolation(g, k**2 * (1 + (clock if hook else p.t)))
    early = regls.PointResidual(g, [0.3], [0.0], times=[UNEVEN[1] / 4])
    problem = Problem([state, moving], k, [early, Residual(p.y - 1, weight=0.0)])
    assert problem.objective() == pytest.approx(0.5 * (4 + UNEVEN[1]) ** 2)
    series = problem.get_series(g)
    assert series == pytest.approx(np.outer(4 + 4 * UNEVEN[1:], np.ones(series.shape[1])))
    problem.residuals[1].weight = 1.0
    check_derivatives(problem)
    regls.write_series(folder / "g.pvd", problem, g)
    assert (folder / "g.pvd").read_text().count("<DataSet") == len(UNEVEN) - 1


def test_source_may_be_singular_at_the_start():
    p = decay(UNEVEN)
    g, k = fem.Function(p.V), fem.Constant(p.domain, 2.0)
    problem = Problem([p.state, Interpolation(g, k / p.t)], k, Residual(p.y - g))
    check_derivatives(problem)


def test_warning_of_an_idle_control_points_here():
    p = poisson(3)
    m, k = fem.Function(p.V), fem.Function(p.V)
    for states in ([p.state], [p.state, Interpolation(k, ufl.exp(m))]):
        with pytest.warns(regls.ReglsWarning, match=r"controls\[1\].*Interpolation"):
            Problem(states, [p.u, m], [*p.residuals, Residual(m)])


def in_quadrature(p):
    return fem.Function(fem.functionspace(p.mesh, element("quadrature", "triangle")))


BAD = {
    r"source has the shape \(2,\), but \(\) is needed": lambda p: Interpolation(p.z, grad(p.u)),
    "holds target itself": lambda p: Interpolation(p.z, p.z + p.u),
    "source must be a UFL expression": lambda p: Interpolation(p.z, lambda x: x[0]),
    "no test or trial function": lambda p: Interpolation(p.z, p.v),
    "listed twice": lambda p: Problem([p.state, Interpolation(p.u, p.z)], p.u, p.residuals),
    "interpolate each other": lambda p: Problem(
        [Interpolation(p.y, p.z + p.u), Interpolation(p.z, p.y)], p.u, Residual(p.y)
    ),
    "holds a quadrature element": lambda p: interpolate(p.z, q := in_quadrature(p), q),
}
if comm.size > 1:
    BAD["same communicator"] = lambda p: interpolate(
        p.z, p.u + poisson(2, ranks=MPI.COMM_SELF).u, p.u
    )


@pytest.mark.quick
@pytest.mark.parametrize("cause", BAD)
def test_refused_with_the_cause(cause):
    with pytest.raises(InputError, match=cause):
        BAD[cause](poisson(3))


@pytest.mark.parametrize(("source", "cause"), [(ufl.ln, "expression"), (ufl.sqrt, "derivative")])
def test_nan_is_reported(source, cause):
    p = poisson(3)
    with pytest.raises(regls.StateSolveError, match=f"{cause}.* NaN or infinite"):
        Problem(Interpolation(p.z, source(p.u - 1)), p.u, Residual(p.z - 1)).gradient()


@pytest.mark.driver
def test_broken_target_reads_its_own_side_of_a_crack_in_a_continuous_source():
    nodes, cells = np.array([[0.0], [0.5], [0.5], [1.0]]), np.array([[0, 1], [2, 3]])
    geometry = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
    cracked = mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=nodes, e=geometry)
    source = fem.Function(fem.functionspace(cracked, ("P", 1)))
    dofs, x = source.function_space.dofmap.list, source.function_space.tabulate_dof_coordinates()
    source.x.array[dofs] = np.where(x[dofs, 0].mean(axis=1, keepdims=True) < 0.5, 1.0, 5.0)
    whole = mesh.create_unit_interval(MPI.COMM_SELF, 2)
    target = fem.Function(fem.functionspace(whole, ("DG", 1)))
    problem = regls.Problem(regls.Interpolation(target, source), source, regls.Residual(target))
    assert problem.objective() == pytest.approx((1 + 25) / 4)
