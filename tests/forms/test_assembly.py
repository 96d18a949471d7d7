"""Matrices that leave out their zeros give what the full ones give."""

import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from problems import poisson
from support import check_derivatives, comm, solve
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls._forms import assembly, symbolic

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]


@pytest.mark.parametrize("cells", [(1, 1), (7, 5), (3, 4, 3)])
def test_zeros_are_left_out_until_they_are_needed(cells):
    create = mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube
    V = fem.functionspace(create(comm, *cells), ("Lagrange", 1))
    w, v, reaction = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    a = (inner(grad(w), grad(v)) + reaction * w * v) * dx
    form, assembler = fem.form(a), assembly.Assembler(comm)
    edge = fem.locate_dofs_geometrical(V, lambda x: x[0] - x[1] > 0.99)
    bcs = [fem.dirichletbc(0.0, edge, V)]
    matrix, shares = fem_petsc.create_matrix(form), []
    for reaction.value in (0.0, 0.0, 1e-9, 0.0):
        matrix = assembler.fill(matrix, form, symbolic.sparsity(a), bcs, drop_zeros_for="a")
        plain = fem_petsc.assemble_matrix(form, bcs=bcs)
        plain.assemble()
        shares.append(matrix.getInfo()["nz_used"] / plain.getInfo()["nz_used"])
        plain.axpy(-1.0, matrix)
        assert plain.norm() <= 1e-14 * matrix.norm()
    assert shares[0] == shares[1] < 0.8
    assert shares[2] == shares[3] == 1


def test_control_that_fills_the_zeros():
    parts = poisson()
    parts.u.x.array[:] = 0.0
    F = (inner(grad(parts.y), grad(parts.v)) + (parts.u * parts.y - 20) * parts.v) * dx
    objectives = []
    for options in ({}, {"pc_type": "lu"}):  # a chosen preconditioner keeps the whole pattern
        parts.u.x.array[:] = 0.0
        state = regls.State(F, parts.y, [parts.bc], petsc_options=options)
        problem = regls.Problem(state, parts.u, parts.residuals)
        objectives.append(solve(problem).objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-10)
    check_derivatives(problem)
