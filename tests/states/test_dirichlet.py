"""Dirichlet values as controls."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Dense, poisson, reaction, semilinear
from support import (
    VARIANTS,
    boundary_dofs,
    by_position,
    check_derivatives,
    dofs_where,
    left,
    right,
    solve,
    wavy,
)
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Control, Problem, Residual, State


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


@pytest.mark.three_ranks
def test_overlapping_dirichlet_controls_of_a_nonlinear_state():
    p = semilinear()
    g, c = wavy(p.V), fem.Constant(p.mesh, 0.8)
    bcs = [
        fem.dirichletbc(g, boundary_dofs(p.V)),
        fem.dirichletbc(c, dofs_where(p.V, left), p.V),
        fem.dirichletbc(0.2, dofs_where(p.V, lambda x: np.isclose(x[1], 0)), p.V),
    ]
    check_derivatives(Problem(State(p.F + g * c * p.v * dx, p.y, bcs), [g, c], Residual(p.y - g)))


@pytest.mark.quick
def test_dirichlet_control_for_each_step():
    p = reaction()
    g = wavy(p.V, 1.0)
    bcs = [fem.dirichletbc(g, dofs_where(p.V, right)), *p.bcs]
    state = regls.TransientState(p.F, p.y, p.y_prev, bcs, **p.timing)
    residuals = [Residual(p.y - p.z), Residual(g, ufl.ds, weight=1e-2)]
    problem = Problem(state, Control(g, per_step=True, lower=0.9, upper=1.5), residuals)
    check_derivatives(problem)
    assert solve(problem).converged
