"""Five forward models in the style of DOLFINx's demos, each of which gives back a parameter.

Each runs with DOLFINx and PETSc alone, to make its data. The statements after `forget` are added.
"""

import ast
import inspect

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from plain_reference import solve_blocks
from support import boundary_dofs, comm, dofs_where, field, submesh
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump, outer

import dolfinx_regls as regls


def forget(parameter, guess, *solutions):
    """The true value, and copies of the solutions as data. The parameter gets the guess."""
    truth, parameter.value = float(parameter), guess
    return truth, *(solution.copy() for solution in solutions)


def mixed_poisson():
    square = mesh.create_unit_square(comm, 5, 5, mesh.CellType.quadrilateral)
    V, W = fem.functionspace(square, ("RT", 1)), fem.functionspace(square, ("DG", 0))
    both = ufl.MixedFunctionSpace(V, W)
    (flux, head), (tau, v) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    x, k = ufl.SpatialCoordinate(square), fem.Constant(square, 2.5)
    well = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
    a = ufl.extract_blocks((inner(flux, tau) / k + head * div(tau) + div(flux) * v) * dx)
    L = [ufl.ZeroBaseForm((tau,)), -well * v * dx]
    inflow = field(V, lambda x: np.vstack([0 * x[0], np.sin(5 * x[0])]))
    bcs = [fem.dirichletbc(inflow, dofs_where(V, lambda x: np.isclose(x[1], 1)))]
    sigma, u = fem.Function(V), fem.Function(W)
    solve_blocks(a, L, [sigma, u], bcs)

    truth, measured = forget(k, 0.3, u)
    state = regls.State((a, L), [sigma, u], bcs)
    regls.solve(regls.Problem(state, k, regls.Residual(u - measured)))
    return float(k), truth


def stokes():
    cavity = mesh.create_unit_square(comm, 4, 4)
    V, Q = fem.functionspace(cavity, ("P", 2, (2,))), fem.functionspace(cavity, ("P", 1))
    lid = field(V, lambda x: np.vstack([np.isclose(x[1], 1) * x[0] * (1 - x[0]), 0 * x[0]]))
    bcs = [fem.dirichletbc(lid, boundary_dofs(V))]
    (u, p), (v, q) = map(ufl.TrialFunction, (V, Q)), map(ufl.TestFunction, (V, Q))
    mu, f = fem.Constant(cavity, 0.04), fem.Constant(cavity, [0.0, -1.0])
    a = [[mu * inner(grad(u), grad(v)) * dx, p * div(v) * dx], [div(u) * q * dx, None]]
    L = [inner(f, v) * dx, ufl.ZeroBaseForm((q,))]
    velocity, pressure, constant = fem.Function(V), fem.Function(Q), field(Q, 1.0)
    solve_blocks(a, L, [velocity, pressure], bcs)

    truth, measured = forget(mu, 1.0, pressure)
    state = regls.State((a, L), [velocity, pressure], bcs, nullspace=constant)
    regls.solve(regls.Problem(state, mu, regls.Residual(pressure - measured)))
    return float(mu), truth


def navier_stokes():
    """Divergence-conforming, with upwinding, from a Stokes flow."""
    box = mesh.create_unit_square(comm, 3, 3)
    V, Q = fem.functionspace(box, ("RT", 2)), fem.functionspace(box, ("DG", 1))
    both = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    nu, dt = fem.Constant(box, 0.04), fem.Constant(box, 0.5)
    n, h = ufl.FacetNormal(box), ufl.CellDiameter(box)
    wall = field(V, lambda x: np.vstack([1 + x[1] ** 2, x[0] ** 2]))
    bcs = [fem.dirichletbc(wall, boundary_dofs(V))]

    def gap(w):
        return 2 * avg(outer(w, n))

    a = nu * inner(grad(u), grad(v)) * dx - p * div(v) * dx - div(u) * q * dx
    a += (
        nu * (inner(24 / avg(h) * gap(u) - avg(grad(u)), gap(v)) - inner(gap(u), avg(grad(v)))) * dS
    )
    a += nu * (inner(24 / h * u - grad(u) * n, v) - inner(u, grad(v) * n)) * ds
    L = nu * inner(wall, 24 / h * v - grad(v) * n) * ds + fem.Constant(box, 0.0) * q * dx
    u_0, p_0, u_h, p_h, u_n = (fem.Function(space) for space in (V, Q, V, Q, V))
    solve_blocks(ufl.extract_blocks(a), ufl.extract_blocks(L), [u_0, p_0], bcs)
    leaving = ufl.conditional(dot(u_n, n) > 0, 1, 0)
    upwind = leaving("+") * u("+") + leaving("-") * u("-")
    a_step = a + (inner(u / dt, v) - inner(u, div(outer(v, u_n)))) * dx
    a_step += (
        dot(u_n, n)("+") * inner(upwind, jump(v)) * dS + leaving * dot(u_n, n) * inner(u, v) * ds
    )
    L_step = L + inner(u_n / dt, v) * dx - (1 - leaving) * dot(u_n, n) * inner(wall, v) * ds
    times, constant = 0.5 * np.arange(4), field(Q, 1.0)
    u_n.x.array[:] = u_0.x.array
    for _ in times[1:]:
        solve_blocks(ufl.extract_blocks(a_step), ufl.extract_blocks(L_step), [u_h, p_h], bcs)
        u_n.x.array[:] = u_h.x.array

    truth, measured = forget(nu, 0.1, u_h)
    start = regls.State(a == L, [u_0, p_0], bcs, nullspace=constant)
    steps = regls.TransientState(
        a_step == L_step,
        [u_h, p_h],
        [u_n, None],
        bcs,
        initial=[u_0, 0],
        times=times,
        nullspace=constant,
    )
    regls.solve(regls.Problem([start, steps], nu, regls.Residual(u_h - measured, at=times[-1])))
    return float(nu), truth


def cahn_hilliard():
    square = mesh.create_unit_square(comm, 6, 6)
    P1 = basix.ufl.element("P", "triangle", 1)
    W = fem.functionspace(square, basix.ufl.mixed_element([P1, P1]))
    w, w_old, (q, v) = fem.Function(W), fem.Function(W), ufl.TestFunctions(W)
    w.sub(0).interpolate(lambda x: 0.63 + 0.05 * np.cos(7 * x[0]) * np.cos(5 * x[1]))
    w.x.scatter_forward()
    (c, mu), (c_old, mu_old), start = ufl.split(w), ufl.split(w_old), w.copy()
    c, width, dt = ufl.variable(c), fem.Constant(square, 0.03), 2e-5
    slope = ufl.diff(100 * c**2 * (1 - c) ** 2, c)
    F = ((c - c_old) * q + dt * inner(grad(mu + mu_old) / 2, grad(q))) * dx
    F += ((mu - slope) * v - width * inner(grad(c), grad(v))) * dx
    correction, times = fem.Function(W), dt * np.arange(5)
    for _ in times[1:]:
        w_old.x.array[:] = w.x.array
        for _ in range(6):
            solve_blocks([[ufl.derivative(F, w)]], [F], [correction], [])
            w.x.array[:] -= correction.x.array

    truth, measured = forget(width, 0.1, w)
    state = regls.TransientState(F, w, w_old, initial=start, times=times)
    regls.solve(regls.Problem(state, width, regls.Residual(c - measured[0], at=times[-1])))
    return float(width), truth


def hdg():
    square = mesh.create_unit_square(comm, 4, 4)
    skeleton, entity_maps = submesh(square, 1, lambda x: x[0] < 2)
    V, Vbar = (fem.functionspace(domain, ("DG", 2)) for domain in (square, skeleton))
    both = ufl.MixedFunctionSpace(V, Vbar)
    (u, ubar), (v, vbar) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    rims = np.column_stack([cells.repeat(3), np.tile(np.arange(3, dtype=np.int32), len(cells))])
    dx_c, dx_f = dx(square), dx(skeleton)
    ds_c = ufl.Measure("ds", square, subdomain_data=[(1, rims.ravel())])(1)
    x, n, h = ufl.SpatialCoordinate(square), ufl.FacetNormal(square), ufl.CellDiameter(square)
    ripple = fem.Constant(square, 0.4)
    c = 1 + ripple * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    a = c * inner(grad(u), grad(v)) * dx_c + 64 / h * c * (u - ubar) * (v - vbar) * ds_c
    a -= c * ((u - ubar) * dot(grad(v), n) + dot(grad(u), n) * (v - vbar)) * ds_c
    L = (1 + x[0]) * v * dx_c + fem.Constant(skeleton, 0.0) * vbar * dx_f
    skeleton.topology.create_connectivity(1, 1)
    outside = mesh.locate_entities(skeleton, 1, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(0.2, fem.locate_dofs_topological(Vbar, 1, outside), Vbar)]
    inside, trace = fem.Function(V), fem.Function(Vbar)
    solve_blocks(ufl.extract_blocks(a), ufl.extract_blocks(L), [inside, trace], bcs, entity_maps)

    truth, measured = forget(ripple, 0.0, trace)
    state = regls.State(a == L, [inside, trace], bcs)
    misfit = regls.Residual(trace - measured)
    regls.solve(regls.Problem(state, ripple, misfit, entity_maps=entity_maps))
    return float(ripple), truth


@pytest.mark.parametrize("model", [mixed_poisson, stokes, navier_stokes, cahn_hilliard, hdg])
def test_parameter_comes_back_in_five_statements(model):
    found, truth = model()
    assert found == pytest.approx(truth, rel=1e-7)
    statements = [ast.unparse(item) for item in ast.parse(inspect.getsource(model)).body[0].body]
    first = next(index for index, text in enumerate(statements) if "forget(" in text)
    assert not any("regls" in text for text in statements[:first])
    assert len(statements[first:-1]) <= 5
