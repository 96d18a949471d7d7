"""Optima against closed forms and against dense NumPy and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from problems import Dense, poisson
from support import boundary_dofs, by_position, comm, field, integral, solve
from ufl import dx, grad, inner

import dolfinx_regls as regls


@pytest.mark.parametrize("degree", [1, 2])
def test_closed_form_optimum_is_approached_at_the_expected_order(degree):
    """For z = (1 + 4π⁴λ) s with s = sin πx sin πy, the optimum is y = s and u = 2π² s."""
    errors = []
    for n in (8, 16):
        domain = mesh.create_unit_square(comm, n, n)
        V = fem.functionspace(domain, ("Lagrange", degree))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        x = ufl.SpatialCoordinate(domain)
        s = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        bc = fem.dirichletbc(0.0, boundary_dofs(V), V)
        state = regls.State((inner(grad(y), grad(v)) - u * v) * dx, y, [bc])
        misfit = regls.Residual(y - (1 + 4e-3 * np.pi**4) * s)
        solve(regls.Problem(state, u, [misfit, regls.Residual(u, weight=1e-3)]), eps_g=1e-9)
        errors.append([integral((u - 2 * np.pi**2 * s) ** 2 * dx), integral((y - s) ** 2 * dx)])
    orders = 0.5 * np.log2(np.divide(*errors))
    np.testing.assert_allclose(orders, degree + 1, atol=0.2)


@pytest.mark.parametrize("linear_solver", ["direct", "amg"])
@pytest.mark.parametrize("step", ["cg", "lsqr"])
def test_convection_diffusion(step, linear_solver):
    def operator(y, v):
        return (0.05 * inner(grad(y), grad(v)) + (y.dx(0) + 0.5 * y.dx(1)) * v) * dx

    dense = Dense(10)
    A, M, inside = dense.matrix(operator), dense.mass, dense.inside
    response, offset = np.zeros_like(M), dense.x[0] + 1
    response[inside] = np.linalg.solve(A[np.ix_(inside, inside)], M[inside])
    offset[inside] -= np.linalg.solve(A[np.ix_(inside, inside)], (A @ offset)[inside])
    expected = np.linalg.solve(response.T @ M @ response + 1e-3 * M, response.T @ M @ (1 - offset))

    parts = poisson(10)
    bc = fem.dirichletbc(field(parts.V, lambda x: x[0] + 1), boundary_dofs(parts.V))
    F = operator(parts.y, parts.v) - parts.u * parts.v * dx
    state = regls.State(F, parts.y, [bc], linear_solver=linear_solver)
    solve(regls.Problem(state, parts.u, parts.residuals), step=step, eps_g=1e-9)
    np.testing.assert_allclose(by_position(parts.u), expected, atol=1e-6)
    np.testing.assert_allclose(by_position(parts.y), response @ expected + offset, atol=1e-7)


@pytest.fixture(scope="module")
def semilinear_optimum():
    """-Δy + y³ = u with the cubic term lumped, so that the dense problem needs matrices only."""
    dense = Dense(6)
    K, M, inside, lumped = dense.stiffness, dense.mass, dense.inside, dense.mass.sum(axis=1)

    def rows(u):
        y = dense.x[0].copy()
        for _ in range(20):
            jacobian = (K + np.diag(3 * lumped * y**2))[np.ix_(inside, inside)]
            y[inside] -= np.linalg.solve(jacobian, (K @ y + lumped * y**3 - M @ u)[inside])
        return np.concatenate([dense.root @ (y - 3), np.sqrt(1e-3) * dense.root @ u])

    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    return scipy.optimize.least_squares(rows, np.ones(len(M)), "3-point", **tight)


@pytest.mark.parametrize(
    ("linear_solver", "settings"),
    [
        ("auto", {}),
        ("amg", {}),
        ("direct", {"step": "lsqr"}),
        ("auto", {"theta": 0.1}),
        ("auto", {"hessian": "lbfgs"}),
        ("auto", {"hessian": "zero"}),
        ("auto", {"preset": "paper"}),
        ("auto", {"preset": "paper", "hessian": "lbfgs"}),
    ],
    ids=str,
)
def test_semilinear(semilinear_optimum, linear_solver, settings):
    parts = poisson(6, 3.0)
    bc = fem.dirichletbc(field(parts.V, lambda x: x[0]), boundary_dofs(parts.V))
    F = parts.F + parts.y**3 * parts.v * dx(scheme="vertex", degree=1)
    state = regls.State(F, parts.y, [bc], linear_solver=linear_solver)
    result = solve(regls.Problem(state, parts.u, parts.residuals), **settings)
    assert result.converged
    assert result.objective == pytest.approx(semilinear_optimum.cost, rel=1e-9)
    np.testing.assert_allclose(by_position(parts.u), semilinear_optimum.x, atol=5e-3)


@pytest.mark.parametrize("step", ["cg", "lsqr"])
@pytest.mark.parametrize("regulariser", ["seminorm", "boundary", "none"])
def test_regularisers_that_are_not_definite(regulariser, step):
    dense, parts = Dense(5), poisson(5)
    K, M, inside = dense.stiffness, dense.mass, dense.inside
    response = np.zeros_like(M)
    response[inside] = np.linalg.solve(K[np.ix_(inside, inside)], M[inside])
    extra, penalty = {
        "seminorm": ([regls.Residual(grad(parts.u), weight=1e-4)], K),
        "boundary": (
            [regls.Residual(parts.u, ufl.ds, weight=1e-4)],
            dense.matrix(lambda a, b: a * b * ufl.ds),
        ),
        "none": ([], 0 * M),
    }[regulariser]
    hessian = response.T @ M @ response + 1e-4 * penalty
    u = np.linalg.lstsq(hessian, response.T @ M.sum(axis=1), rcond=1e-13)[0]
    misfit = response @ u - 1
    expected = 0.5 * (misfit @ M @ misfit + 1e-4 * u @ penalty @ u)
    result = solve(regls.Problem(parts.state, parts.u, [parts.residuals[0], *extra]), step=step)
    assert result.converged
    assert result.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.quick
@pytest.mark.parametrize("preset", [None, "paper"])
def test_pinned_dofs_keep_their_values(preset):
    dense, parts = Dense(5), poisson(5)
    K, M, inside = dense.stiffness, dense.mass, dense.inside
    response = np.zeros_like(M)
    response[inside] = np.linalg.solve(K[np.ix_(inside, inside)], M[inside])
    hessian, expected = response.T @ M @ response + 1e-3 * M, np.full(len(M), 4.0)
    slope = hessian @ expected - response.T @ M.sum(axis=1)
    expected[inside] -= np.linalg.solve(hessian[np.ix_(inside, inside)], slope[inside])
    control = regls.Control(parts.u, bcs=[fem.dirichletbc(4.0, boundary_dofs(parts.V), parts.V)])
    solve(regls.Problem(parts.state, control, parts.residuals), preset=preset, eps_g=1e-10)
    np.testing.assert_allclose(by_position(parts.u), expected, rtol=1e-5)
    assert (parts.u.x.array[boundary_dofs(parts.V)] == 4).all()
