"""Taylor and transpose tests of steady problems, with boundary values and away from any start."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from problems import MESHES, distorted, semilinear
from support import (
    boundary_dofs,
    check_derivatives,
    comm,
    dofs_where,
    field,
    integral,
    left,
    right,
    solve,
    tagged,
    wavy,
)
from ufl import dx, exp, grad, inner

import dolfinx_regls as regls

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]


@pytest.mark.parametrize(
    ("cell", "degree", "control"),
    [
        ("interval", 3, ("Lagrange", 2)),
        ("triangle", 2, ("DG", 0)),
        ("quadrilateral", 1, ("Lagrange", 2)),
        ("tetrahedron", 1, ("Lagrange", 1)),
        ("hexahedron", 1, ("DG", 0)),
    ],
)
def test_nonlinear_everywhere_on_each_cell_type(cell, degree, control):
    domain = distorted(cell)
    V = fem.functionspace(domain, ("Lagrange", degree))
    y, v, u = fem.Function(V), ufl.TestFunction(V), wavy(fem.functionspace(domain, control))
    measure = dx(degree=4)
    F = (exp(u) * (1 + y**2) * inner(grad(y), grad(v)) + (y.dx(0) - u**2) * v) * measure
    bc = fem.dirichletbc(field(V, lambda x: 1 + x[1]), dofs_where(V, left))
    flux = u * inner(grad(y), ufl.FacetNormal(domain))
    residuals = [
        regls.Residual(ufl.sin(y) * u - 2, measure),
        regls.Residual(flux - y, ufl.ds(degree=3), weight=0.3),
    ]
    problem = regls.Problem(regls.State(F, y, [bc]), u, residuals)
    objective = problem.objective()
    direct = (ufl.sin(y) * u - 2) ** 2 * measure + 0.3 * (flux - y) ** 2 * ufl.ds(degree=3)
    assert objective == pytest.approx(0.5 * integral(direct), rel=1e-12)
    check_derivatives(problem)


@pytest.mark.parametrize("linear_solver", ["direct", "amg"])
def test_vector_state_with_tensor_residual(linear_solver):
    domain = MESHES["triangle"]()
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = wavy(fem.functionspace(domain, ("Lagrange", 1, (2,))))
    strain = ufl.sym(grad(y))
    F = (inner(strain, grad(v)) + inner(grad(y) * u, v) - inner(u, v)) * dx
    bc = fem.dirichletbc(np.array([0.3, -0.2]), dofs_where(V, left), V)
    state = regls.State(F, y, [bc], linear_solver=linear_solver)
    residuals = [regls.Residual(strain - ufl.Identity(2)), regls.Residual(grad(u), weight=0.1)]
    check_derivatives(regls.Problem(state, u, residuals))


def test_subdomains_and_sums_of_measures():
    parts = semilinear()
    y, u = parts.y, parts.u
    u.x.array[:] = wavy(parts.V).x.array
    cells = ufl.Measure("dx", subdomain_data=tagged(parts.mesh, 2, lambda x: x[0] < 0.51))
    facets = ufl.Measure("ds", subdomain_data=tagged(parts.mesh, 1, left, right))
    residuals = [
        regls.Residual(y - 2, cells(1)),
        regls.Residual(u * y, cells(0) + facets((1, 2)), weight=2.0),
    ]
    problem = regls.Problem(parts.state, u, residuals)
    objective = problem.objective()
    direct = (y - 2) ** 2 * cells(1) + 2 * (u * y) ** 2 * (cells(0) + facets((1, 2)))
    assert objective == pytest.approx(0.5 * integral(direct), rel=1e-12)
    check_derivatives(problem)


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron", "hexahedron"])
def test_interior_facets(cell):
    domain = distorted(cell)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, u = fem.Function(V), ufl.TestFunction(V), wavy(fem.functionspace(domain, ("DG", 1)))
    F = (inner(grad(y), grad(v)) - u * v) * dx(degree=2)
    state = regls.State(F, y, [fem.dirichletbc(1.0, dofs_where(V, left), V)])
    n, h = ufl.FacetNormal(domain), ufl.avg(ufl.CellDiameter(domain))
    jumps = ufl.as_vector([ufl.jump(u) / ufl.sqrt(h), ufl.jump(grad(y), n) * ufl.avg(u)])
    problem = regls.Problem(state, u, regls.Residual(jumps, ufl.dS(degree=3)))
    objective = problem.objective()
    assert objective == pytest.approx(0.5 * integral(jumps**2 * ufl.dS(degree=3)), rel=1e-12)
    check_derivatives(problem)


def test_edge_elements_whose_dofs_are_transformed():
    domain = MESHES["tetrahedron"]()
    V = fem.functionspace(domain, ("N1curl", 2))
    y, v, u = fem.Function(V), ufl.TestFunction(V), wavy(fem.functionspace(domain, ("RT", 1)))
    F = (inner(ufl.curl(y), ufl.curl(v)) + inner(y - u, v)) * dx
    state = regls.State(F, y, [fem.dirichletbc(wavy(V), dofs_where(V, left))])
    trace = ufl.cross(y + u, ufl.FacetNormal(domain))
    residuals = [regls.Residual(ufl.curl(y) - u), regls.Residual(trace, ufl.ds)]
    problem = regls.Problem(state, u, residuals)
    objective = problem.objective()
    direct = (ufl.curl(y) - u) ** 2 * dx + trace**2 * ufl.ds
    assert objective == pytest.approx(0.5 * integral(direct), rel=1e-11)
    check_derivatives(problem)


def test_derivatives_use_the_quadrature_of_the_form_they_come_from():
    """On two cells a rule of another degree would show at once."""
    domain = mesh.create_unit_interval(comm, 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, u = fem.Function(V), ufl.TestFunction(V), field(V, lambda x: 1 + 4 * x[0])
    F = inner(grad(y), grad(v)) * dx + (y - ufl.sin(3 * u)) * v * dx
    problem = regls.Problem(regls.State(F, y), u, regls.Residual(exp(y * u) - 2))
    check_derivatives(problem)
    problem.objective()
    residual = fem.assemble_vector(fem.form(F))
    residual.scatter_reverse(la.InsertMode.add)
    assert np.abs(residual.array[: V.dofmap.index_map.size_local]).max(initial=0) < 1e-13


def test_data_at_quadrature_points():
    parts = semilinear()
    Q = fem.functionspace(parts.mesh, basix.ufl.quadrature_element("triangle", degree=3))
    residual = regls.Residual(parts.y * parts.u - wavy(Q))
    check_derivatives(regls.Problem(parts.state, parts.u, residual))


@pytest.mark.parametrize("step", ["cg", "lsqr"])
@pytest.mark.parametrize("linear_solver", ["direct", "amg"])
def test_ranks_without_cells(step, linear_solver):
    """The mesh has two cells. With y = x + c x(1 - x) the optimum has a closed form."""
    domain = mesh.create_unit_interval(comm, 2)
    V = fem.functionspace(domain, ("Lagrange", 2))
    y, v, u = fem.Function(V), ufl.TestFunction(V), wavy(fem.functionspace(domain, ("DG", 0)))
    x = ufl.SpatialCoordinate(domain)[0]
    bc = fem.dirichletbc(field(V, lambda x: x[0]), boundary_dofs(V))
    state = regls.State((y.dx(0) * v.dx(0) - u * v) * dx, y, [bc], linear_solver=linear_solver)
    residuals = [regls.Residual(y - x - x * (1 - x)), regls.Residual(u, weight=1 / 120)]
    problem = regls.Problem(state, u, [*residuals, regls.Residual(y - x, ufl.ds)])
    check_derivatives(problem)
    assert solve(problem, step=step).objective == pytest.approx(1 / 120, rel=1e-9)
    np.testing.assert_allclose(u.x.array, 1.0, rtol=1e-6)


def test_gradient_and_jacobian_agree_with_differences():
    parts = semilinear()
    problem, u = parts.problem, parts.u
    direction, gradient, jacobian = wavy(parts.V), problem.gradient(), problem.jacobian()
    objectives = []
    for step in (1e-4, -1e-4):
        u.x.array[:] = 1 + step * direction.x.array
        objectives.append(problem.objective())
    slope = (objectives[0] - objectives[1]) / 2e-4
    assert gradient.dot(direction.x.petsc_vec) == pytest.approx(slope, rel=1e-7)
    image, back = jacobian.createVecLeft(), jacobian.createVecRight()
    jacobian.mult(direction.x.petsc_vec, image)
    jacobian.multTranspose(image, back)
    assert back.dot(direction.x.petsc_vec) == pytest.approx(image.norm() ** 2, rel=1e-10)
    assert jacobian.getSize()[0] > jacobian.getSize()[1] == 49
    np.testing.assert_array_equal(u.x.array, 1 - 1e-4 * direction.x.array)
