"""Constants, boundary controls, several states, mixed spaces and null spaces."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from problems import Dense, poisson, reaction, semilinear
from support import (
    boundary_dofs,
    by_position,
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
from ufl import div, dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Control, InputError, Problem, Residual, State
from dolfinx_regls._forms.compat import collapse

VARIANTS = [{}, {"step": "lsqr"}, {"hessian": "lbfgs"}]


def field_and_constants(ranks):
    p = semilinear(ranks=ranks)
    k, wind = fem.Constant(p.mesh, 1.5), fem.Constant(p.mesh, [0.5, -1.0])
    F = p.F + (k**2 * p.y + inner(wind, grad(p.y))) * p.v * dx
    priors = [Residual(k - 1, weight=0.1), Residual(wind * k, weight=0.05)]
    problem = Problem(State(F, p.y, [p.bc]), [k, p.u, wind], [*p.residuals, *priors])
    return problem, lambda: [k.value, *wind.value, *by_position(p.u)]


@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_field_and_constants_reach_the_optimum_of_one_rank(settings):
    serial, expected = field_and_constants(MPI.COMM_SELF)
    problem, found = field_and_constants(comm)
    check_derivatives(problem)
    best = solve(serial, eps_g=1e-7).objective
    assert solve(problem, **settings).objective == pytest.approx(best, rel=1e-8)
    np.testing.assert_allclose(found(), expected(), atol=5e-3)


@pytest.mark.parametrize("settings", [*VARIANTS, {"hessian": "zero"}, {"preset": "paper"}], ids=str)
def test_one_constant_without_a_regulariser(settings):
    p = poisson(4)
    c = fem.Constant(p.mesh, 0.0)
    state = State(inner(grad(p.y), grad(p.v)) * dx - c * p.v * dx, p.y, [p.bc])
    problem = Problem(state, c, Residual(p.y - 1))
    c.value = 1.0
    problem.objective()
    expected = integral(p.y * dx) / integral(p.y**2 * dx)
    solve(problem, eps_g=1e-8, **settings)
    assert c.value == pytest.approx(expected, rel=1e-5)


def elastic_bar(linear_solver, n=2):
    domain = mesh.create_box(comm, [[0, 0, 0], [1, 0.3, 0.3]], [3 * n, n, n])
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    y, v = fem.Function(V), ufl.TestFunction(V)
    E, nu = fem.Constant(domain, 2e11), fem.Constant(domain, 0.3)
    strain = ufl.sym(grad(y))
    stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))
    F = inner(stress, grad(v)) * dx - (1e7 * v[0] - 1e5 * v[2]) * dx
    bc = fem.dirichletbc(np.array([1e-6, 0, 0]), dofs_where(V, left), V)
    data = fem.Function(V)
    problem = Problem(State(F, y, [bc], linear_solver=linear_solver), [E, nu], Residual(y - data))
    problem.objective()
    data.x.array[:] = y.x.array
    return problem, E, nu


@pytest.mark.parametrize(
    ("start", "linear_solver"), [(2e10, "direct"), (2e12, "direct"), (2e12, "amg")]
)
def test_elastic_constants_come_back_from_exact_data(start, linear_solver):
    problem, E, nu = elastic_bar(linear_solver)
    E.value, nu.value = start, 0.2
    check_derivatives(problem)
    result = solve(problem)
    assert result.converged
    assert (E.value, nu.value) == pytest.approx((2e11, 0.3), rel=1e-6)


def test_multigrid_gets_the_rigid_body_modes():
    problem, *_ = elastic_bar("amg", 6)
    with problem._core.borrow() as borrowed:
        (equation,) = borrowed.reduced.system.equations
        solver = problem._core.solution(borrowed).snapshot.fetch(equation.operator, None)
        load = np.ones(equation.y.size)
        load[equation.boundary.dofs] = 0.0
        solver.solve(load)
        assert len(solver.mat.getNearNullSpace().getVecs()) == 6
        assert solver._ksps[False].getIterationNumber() < 50


def test_eight_sources_share_one_factorisation():
    p = poisson(8)
    states, residuals, x = [], [Residual(grad(p.u), weight=1e-3)], ufl.SpatialCoordinate(p.mesh)
    for index in range(8):
        y, source = fem.Function(p.V), field(p.V, lambda x, k=index: np.cos(k * x[0]))
        F = (ufl.exp(p.u) * inner(grad(y), grad(p.v)) - source * p.v) * dx
        states.append(State(F, y, [fem.dirichletbc(0.1, boundary_dofs(p.V), p.V)]))
        residuals.append(Residual(y - 0.1 - x[0] * (1 - x[0]) * 0.1, weight=1e2))
    problem = Problem(states, p.u, residuals)
    check_derivatives(problem)
    result = solve(problem)
    assert result.iterations > 2
    assert result.counts.factorizations == result.counts.state_solves


def test_states_that_feed_later_ones_in_any_order():
    p = semilinear()
    second, w = fem.Function(p.V), p.v
    F = (1 + p.y**2) * inner(grad(second), grad(w)) * dx - p.u * w * dx
    fed = State(F, second, [fem.dirichletbc(p.y, dofs_where(p.V, right))])
    p.u.x.array[:] = wavy(p.V).x.array
    check_derivatives(Problem([fed, p.state], p.u, Residual(second - 2)))
    circular = State(p.F + second * p.v * dx, p.y, [p.bc])
    with pytest.raises(InputError, match="depend on each other"):
        Problem([fed, circular], p.u, Residual(second))


@pytest.mark.parametrize("regularised", [True, False])
def test_neumann_and_robin_controls_leave_other_dofs_alone(regularised):
    p = poisson(6)
    ds = ufl.Measure("ds", subdomain_data=tagged(p.mesh, 1, right, lambda x: np.isclose(x[1], 1)))
    flux, transfer = wavy(p.V), fem.Constant(p.mesh, 2.0)
    F = p.F - flux * p.v * ds(1) + transfer * (p.y - 3) * p.v * ds(2)
    state = State(F, p.y, [fem.dirichletbc(0.5, dofs_where(p.V, left), p.V)])
    residuals = [Residual(p.y - 1)] + [Residual(flux, ds(1), weight=1e-3)] * regularised
    problem, start = Problem(state, [flux, transfer], residuals), flux.x.array.copy()
    check_derivatives(problem)
    assert solve(problem).converged
    moved = np.flatnonzero(flux.x.array != start)
    np.testing.assert_array_equal(moved, dofs_where(p.V, right))


@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_dirichlet_control_against_a_dense_solution(settings):
    dense = Dense(5)
    K, M, inside = dense.stiffness, dense.mass, dense.inside
    edge = np.setdiff1d(np.arange(36), inside)
    extension = np.eye(36)[:, edge]
    extension[inside] = -np.linalg.solve(K[np.ix_(inside, inside)], K[np.ix_(inside, edge)])
    trace = dense.matrix(lambda a, b: a * b * ufl.ds)[np.ix_(edge, edge)]
    hessian = extension.T @ M @ extension + 1e-2 * trace
    expected = np.full(36, 1.0)
    expected[edge] = np.linalg.solve(hessian, extension.T @ M @ dense.x[0] ** 2)
    p = poisson(5, lambda x: x[0] ** 2)
    state = State(inner(grad(p.y), grad(p.v)) * dx, p.y, [fem.dirichletbc(p.u, boundary_dofs(p.V))])
    problem = Problem(state, p.u, [p.residuals[0], Residual(p.u, ufl.ds, weight=1e-2)])
    solve(problem, eps_g=1e-8, **settings)
    np.testing.assert_allclose(by_position(p.u), expected, atol=1e-6)


def test_overlapping_dirichlet_controls_of_a_nonlinear_state():
    p = semilinear()
    g, c = wavy(p.V), fem.Constant(p.mesh, 0.8)
    bcs = [
        fem.dirichletbc(g, boundary_dofs(p.V)),
        fem.dirichletbc(c, dofs_where(p.V, left), p.V),
        fem.dirichletbc(0.2, dofs_where(p.V, lambda x: np.isclose(x[1], 0)), p.V),
    ]
    check_derivatives(Problem(State(p.F + g * c * p.v * dx, p.y, bcs), [g, c], Residual(p.y - g)))


def test_dirichlet_control_for_each_step():
    p = reaction()
    g = wavy(p.V, 1.0)
    bcs = [fem.dirichletbc(g, dofs_where(p.V, right)), *p.bcs]
    state = regls.TransientState(p.F, p.y, p.y_prev, bcs, **p.timing)
    residuals = [Residual(p.y - p.z), Residual(g, ufl.ds, weight=1e-2)]
    problem = Problem(state, Control(g, per_step=True, lower=0.9, upper=1.5), residuals)
    check_derivatives(problem)
    assert solve(problem).converged


@pytest.mark.parametrize("convection", [0, 1])
def test_driven_cavity_with_a_pressure_null_space(convection):
    domain = mesh.create_unit_square(comm, 4, 4)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
    w, level, nu = fem.Function(W), fem.Function(W), fem.Constant(domain, 0.1)
    (y, q), (v, r) = ufl.split(w), ufl.TestFunctions(W)
    F = nu * inner(grad(y), grad(v)) + convection * inner(grad(y) * y, v) - q * div(v) - r * div(y)
    V, _ = collapse(W.sub(0))
    lid = field(V, lambda x: np.array([x[1] * x[0] * (1 - x[0]), 0 * x[0]]))
    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    bc = fem.dirichletbc(lid, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))
    level.x.array[collapse(W.sub(1))[1]] = 1.0
    state = State(F * dx, w, [bc], nullspace=level)
    residuals = [Residual(y - ufl.as_vector([0.1, 0])), Residual(q - 0.1), Residual(lid, ufl.ds)]
    problem = Problem(state, [lid, nu], residuals)
    check_derivatives(problem)
    problem.objective()
    assert abs(w.x.petsc_vec.dot(level.x.petsc_vec)) < 1e-11


@pytest.mark.parametrize("linear_solver", ["auto", "direct", "amg"])
def test_pure_neumann_problem(linear_solver):
    p = poisson(16, lambda x: np.cos(np.pi * x[0]))
    nullspace = PETSc.NullSpace().create(constant=True, comm=comm)
    F = ufl.exp(p.u) * inner(grad(p.y), grad(p.v)) * dx - np.pi**2 * p.z * p.v * dx
    state = State(F, p.y, nullspace=nullspace, linear_solver=linear_solver)
    problem = Problem(state, p.u, Residual(p.y - p.z))
    p.u.x.array[:] = 0.0
    assert problem.objective() < 1e-4
    p.u.x.array[:] = wavy(p.V).x.array
    check_derivatives(problem)


def test_wrong_null_space():
    p = poisson(4)
    F = p.F + p.y.dx(0) * p.v * dx
    with pytest.raises(InputError, match="not a null space of its transpose"):
        Problem(State(F, p.y, nullspace=field(p.V, 1.0)), p.u, p.residuals).objective()
