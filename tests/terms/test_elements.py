"""Residuals on the elements and cells where tabulation is easy to get wrong."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, la, mesh
from drawn_model import irregular_mesh, scalar
from problems import poisson
from support import boundary_dofs, check_derivatives, comm, field, integral, solve, tagged, wavy
from ufl import dS, ds, dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import InputError, PointResidual, Problem, Residual, State


def space(domain, *parts):
    cell = domain.basix_cell()
    elements = [basix.ufl.element(name, cell, k, shape=tuple(n) or None) for name, k, *n in parts]
    whole = elements[0] if len(parts) == 1 else basix.ufl.mixed_element(elements)
    return fem.functionspace(domain, whole)


def copying(W):
    """A state that equals its control."""
    w, u = fem.Function(W), wavy(W, 0.1)
    return State(inner(w - u, ufl.TestFunction(W)) * dx, w), w, u


def assert_gradient_is(problem, form):
    plain, found = fem.assemble_vector(fem.form(form)), problem.gradient().array
    plain.scatter_reverse(la.InsertMode.add)
    np.testing.assert_allclose(found, plain.array[: found.size], atol=1e-10)


SPACES = {
    "flux": ("triangle", [("RT", 2)], ...),
    "flux behind others": ("triangle", [("P", 2, 2), ("RT", 1), ("DG", 0)], 1),
    "pressure behind a flux": ("triangle", [("RT", 1), ("DG", 0)], 1),
    "blocked serendipity": ("quadrilateral", [("S", 3, 2)], ...),
    "edges of tetrahedra": ("tetrahedron", [("P", 1), ("N1curl", 2)], 1),
}


@pytest.mark.parametrize("where", ["dx", "dx(tag)", "ds", "dS"])
@pytest.mark.parametrize("name", SPACES)
def test_loss_agrees_with_plain_assembly(name, where):
    cell, parts, index = SPACES[name]
    domain = irregular_mesh(cell)
    state, w, u = copying(space(domain, *parts))
    r = w if index is ... else ufl.split(w)[index]
    r = r("+") + 2 * r("-") if where == "dS" else r
    part = dx(1, subdomain_data=tagged(domain, domain.topology.dim, lambda x: x[0] > 0.3))
    measure = {"dx": dx, "dx(tag)": part, "ds": ds, "dS": dS}[where](domain=domain, degree=4)
    problem = Problem(state, u, Residual(r, measure, loss=regls.SmoothL1(1.0)))
    plain = (ufl.sqrt(inner(r, r) + 1) - 1) * measure
    assert problem.objective() == pytest.approx(integral(plain), rel=1e-10)
    assert_gradient_is(problem, ufl.derivative(plain, w))
    check_derivatives(problem)


def evaluated(function, points):
    """By DOLFINx's own search and `eval`, on every rank."""
    domain = function.function_space.mesh
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, domain.topology.dim), points)
    hits = geometry.compute_colliding_cells(domain, near, points)
    found = {
        index: np.ravel(function.eval(points[index], hits.links(index)[:1]))
        for index in range(len(points))
        if len(hits.links(index))
    }
    everyone = {index: value for part in comm.allgather(found) for index, value in part.items()}
    return np.array([everyone[index] for index in range(len(points))])


@pytest.mark.parametrize("name", SPACES)
def test_sensors_agree_with_eval(name):
    cell, parts, index = SPACES[name]
    domain = irregular_mesh(cell)
    state, w, u = copying(space(domain, *parts))
    points = np.random.default_rng(1).uniform(0.05, 0.95, (20, 3))
    points[:, domain.topology.dim :] = 0
    if name == "blocked serendipity":  # `eval` is wrong for the whole of it
        components = [field(space(domain, ("S", 3)), 0.0) for _ in range(2)]
        for number, part in enumerate(components):
            nodes = u.function_space.dofmap.list
            part.x.array[part.function_space.dofmap.list] = u.x.array[2 * nodes + number]
        readings = np.hstack([evaluated(part, points) for part in components])
    else:
        readings = evaluated(u if index is ... else u.sub(index).collapse(), points)
    sensors = PointResidual(w if index is ... else ufl.split(w)[index], points, readings)
    problem = Problem(state, u, sensors)
    assert problem.objective() < 1e-20 * np.sum(readings**2)
    sensors.values = sensors.values + 1
    check_derivatives(problem)


def pyramids():
    """Six of them, which meet at the centre of the unit cube."""
    corners = np.array(list(np.ndindex(2, 2, 2)), dtype=float)
    cells = [[*np.flatnonzero(corners[:, axis] == side), 8] for axis, side in np.ndindex(3, 2)]
    mine = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(
        comm,
        cells=np.array(cells, dtype=np.int64)[mine],
        x=np.vstack([corners, [0.5] * 3])[mine],
        e=ufl.Mesh(basix.ufl.element("P", "pyramid", 1, shape=(3,))),
    )


@pytest.mark.parametrize("cell", ["prism", "pyramid"])
def test_sensors_in_cells_with_slanted_faces(cell):
    domain = (
        pyramids()
        if cell == "pyramid"
        else mesh.create_unit_cube(comm, 3, 3, 2, mesh.CellType.prism)
    )
    state, w, u = copying(space(domain, ("P", 1)))
    points = np.random.default_rng(1).uniform(0.05, 0.95, (40, 3))
    assert Problem(state, u, PointResidual(w, points, evaluated(u, points))).objective() < 1e-20
    u.interpolate(lambda x: x[0] + 2 * x[2])
    assert Problem(state, u, PointResidual(w, [[0.5] * 3], [1.5])).objective() < 1e-20


@pytest.mark.three_ranks
def test_sensors_on_a_submesh_count_once():
    whole = mesh.create_unit_square(comm, 8, 8)
    half = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 0.51))[0]
    state, w, u = copying(space(half, ("P", 1)))
    u.x.array[:] = 2.0
    points = [[0.3, 0.4], *([i / 8, j / 8] for i in range(5) for j in range(9))]
    assert Problem(state, u, PointResidual(w, points, np.zeros(46))).objective() == pytest.approx(
        92
    )


@pytest.mark.parametrize("rows", [[("P", 1)], [("DG", 0), ("RT", 1)]], ids=["P1", "mixed"])
def test_control_with_a_flux_behind_more_dofs_than_the_state_has(rows):
    """DOLFINx assembles that rectangular matrix wrongly, but not its transpose."""
    domain = irregular_mesh("triangle")
    V, u = space(domain, *rows), wavy(space(domain, ("P", 2, 2), ("RT", 2)))
    y, v = fem.Function(V), ufl.TestFunction(V)
    check_derivatives(Problem(State((inner(y, v) - scalar(u) * scalar(v)) * dx, y), u, Residual(y)))


@pytest.mark.parametrize("measure", [dx, ds])
@pytest.mark.parametrize("macro", ["state", "control"])
def test_macro_elements(macro, measure):
    domain = mesh.create_unit_square(comm, 4, 4)
    V, U = (space(domain, ("iso" if macro == role else "P", 1)) for role in ("state", "control"))
    y, v, u = fem.Function(V), ufl.TestFunction(V), wavy(U)
    F = (inner(grad(y), grad(v)) + (y - 10 * u**2) * v) * dx
    residuals = [Residual(y - 1, measure), Residual(u, weight=1e-4)]
    problem = Problem(State(F, y), u, residuals)
    check_derivatives(problem)
    problem.objective()
    left = fem.assemble_vector(fem.form(F))
    left.scatter_reverse(la.InsertMode.add)
    assert np.abs(left.array[: V.dofmap.index_map.size_local]).max(initial=0) < 1e-11
    reported = solve(problem, callback=lambda record: record.iteration == 4).objective
    assert reported == pytest.approx(Problem(State(F, y), u, residuals).objective(), rel=1e-9)


@pytest.mark.quick
def test_macro_element_on_boxes_is_right_or_refused():
    V = space(mesh.create_unit_interval(comm, 4), ("iso", 1))
    state, w, u = copying(V)
    u.interpolate(lambda x: 2 * x[0])
    assert Problem(state, u, Residual(w)).objective() == pytest.approx(2 / 3)
    if np.abs(V.ufl_element().tabulate(1, np.array([[0.7]]))).max() < 10:
        assert Problem(state, u, Residual(grad(w))).objective() == pytest.approx(2)
    else:
        with pytest.raises(InputError, match="wrong derivatives for the macro element"):
            Problem(state, u, Residual(grad(w)))


def at_quadrature_points(domain, degree=2):
    element = basix.ufl.quadrature_element(domain.basix_cell(), degree=degree)
    return field(fem.functionspace(domain, element), 10.0)


def test_quadrature_data_set_the_rule_of_the_integrals_beside_them():
    p = poisson(4)
    q = at_quadrature_points(p.mesh)
    F = inner(grad(p.y), grad(p.v)) * dx + p.y**3 * p.v * dx - q * p.v * dx
    problem = Problem(State(F, p.y, p.bc), q, Residual(p.y))
    problem.objective()
    left = fem.assemble_vector(fem.form(F))
    left.scatter_reverse(la.InsertMode.add)
    left.array[boundary_dofs(p.V)] = 0.0
    assert np.abs(left.array[: p.V.dofmap.index_map.size_local]).max(initial=0) < 1e-11
    check_derivatives(problem)


def test_rule_with_a_negative_weight():
    state, w, u = copying(space(irregular_mesh("tetrahedron"), ("P", 1)))
    problem = Problem(state, u, [Residual(w - 1, dx(degree=3)), Residual(u, dx(degree=3))])
    assert solve(problem).objective == pytest.approx(0.25)
    with pytest.raises(InputError, match="negative weight"):
        problem.jacobian()


def with_quadrature_field(p):
    parts = [p.V.ufl_element(), basix.ufl.quadrature_element("triangle", (), degree=2)]
    w = fem.Function(fem.functionspace(p.mesh, basix.ufl.mixed_element(parts)))
    v = ufl.TestFunction(w.function_space)
    return Problem(State(inner(w, v) * dx - p.u * v[0] * ds, w), p.u, Residual(w[0]))


def with_blocks_behind(_):
    state, w, u = copying(space(irregular_mesh("quadrilateral"), ("P", 1), ("S", 3, 2)))
    return Problem(state, u, Residual(w))


REFUSED = {
    "over facets holds a quadrature element": with_quadrature_field,
    "different rules": lambda p: Problem(
        p.state, p.u, Residual(p.y - at_quadrature_points(p.mesh) * at_quadrature_points(p.mesh, 4))
    ),
    "put that field first": with_blocks_behind,
}


@pytest.mark.quick
@pytest.mark.parametrize("cause", REFUSED)
def test_refused_by_name(cause):
    with pytest.raises(InputError, match=cause):
        REFUSED[cause](poisson(2))


@pytest.mark.three_ranks
@pytest.mark.parametrize("step", ["cg", "lsqr"])
def test_missing_value_where_the_expression_is_not_finite(step):
    V = space(mesh.create_unit_interval(comm, 10), ("P", 1))
    y, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    state = State(k * y.dx(0) * v.dx(0) * dx - v * ds, y, bc)
    values = [[np.nan, 0.0], [np.log(0.25), 0.25], [np.log(0.5), np.nan]]
    problem = Problem(state, k, PointResidual(ufl.as_vector([ufl.ln(y), y]), [0, 0.5, 1], values))
    check_derivatives(problem)
    solve(problem, step=step)
    assert float(k) == pytest.approx(2)
    fixed = PointResidual(ufl.sqrt(y), [0.0], [1.0])  # no control moves y there
    assert Problem(state, k, fixed).gradient().norm() == 0
    kink = PointResidual(ufl.sqrt(y + k - float(k)), [0.0], [1.0])  # it needs the infinite slope
    with pytest.raises(regls.StateSolveError, match="NaN"):
        Problem(state, k, kink).gradient()
