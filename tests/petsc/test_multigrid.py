"""The short cuts of multigrid solves leave them as accurate as they were asked to be."""

from unittest import mock

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from problems import poisson
from support import comm, field, solve
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls._mpi.collective import dot
from dolfinx_regls._petsc import backend, linear_solver, polynomial
from dolfinx_regls._petsc.matrices import Sparse, random_like
from dolfinx_regls._petsc.methods import Plan, default_options
from dolfinx_regls._petsc.options import Options

pytestmark = pytest.mark.quick


def diffusion(cells, contrast=1.0, reaction=1.0):
    create = mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube
    V = fem.functionspace(create(comm, *cells), ("Lagrange", 1))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = field(V, lambda x: contrast ** np.sin(9 * x[0] * x[1]))
    a = (k * inner(grad(w), grad(v)) + fem.Constant(V.mesh, reaction) * w * v) * dx
    matrix = fem_petsc.assemble_matrix(fem.form(a))
    matrix.assemble()
    matrix.setAttr("mesh", V.mesh)  # whose communicator it uses
    load = field(V, lambda x: np.cos(7 * x[0]) + x[1]).x.array[: matrix.getLocalSize()[0]]
    return matrix, load.copy()


@pytest.mark.parametrize("contrast", [1.0, 1e3])
@pytest.mark.parametrize("cells", [(2, 1), (60, 50), (14, 15, 16)])
def test_rough_solves_meet_their_tolerance_and_leave_tight_ones_tight(cells, contrast):
    matrix, load = diffusion(cells, contrast)
    exact = linear_solver.LinearSolver(matrix, Plan(["direct"], Options("a_"), 2)).solve(load)
    solver = linear_solver.LinearSolver(matrix, Plan(["iterative"], Options("b_"), len(cells)))
    for tolerance, allowed in ((1e-2, 3e-2), (1e-11, 1e-8), (1e-3, 3e-3), (1e-6, 3e-6)):
        error = solver.solve(load, tolerance=tolerance) - exact
        assert dot(comm, error, error) <= allowed**2 * dot(comm, exact, exact)
    assert not solver.solve(0 * load, tolerance=1e-2).any()
    with pytest.raises(regls.StateSolveError):
        solver.solve(np.nan * load, tolerance=1e-2)


def test_rough_products_cost_an_affine_problem_no_second_step():
    results = []
    for request in ("direct", "amg"):
        p = poisson(40, linear_solver=request)
        p.residuals[1].weight = 1e-7
        results.append(solve(p.problem))
    assert [result.iterations for result in results] == [1, 1]
    assert results[1].objective == pytest.approx(results[0].objective, rel=1e-9)


def test_default_that_cannot_be_set_up_is_not_blamed_on_the_user(monkeypatch):
    defaults = backend.default_options

    def spoilt(method, *others):
        broken = {"pc_type": "lu", "pc_factor_mat_solver_type": "absent"}
        return defaults(method, *others) | (broken if method == "iterative" else {})

    expected = poisson().problem.objective()
    monkeypatch.setattr(backend, "default_options", spoilt)
    assert poisson(linear_solver="amg").problem.objective() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("cells", [(1, 1), (30, 25), (8, 9, 10)])
def test_lumped_matrix_is_sparser_and_spectrally_close(cells):
    matrix, load = diffusion(cells, reaction=0.1)
    lumped = polynomial._lumped(matrix)
    assert lumped.getInfo()["nz_used"] < 0.9 * matrix.getInfo()["nz_used"]
    assert lumped.isSymmetric(1e-14)
    for x in (np.ones_like(load), load, random_like(comm, load.size)):
        ours, true = (dot(comm, x, Sparse(each).apply(x)) for each in (lumped, matrix))
        assert 1 - 1e-8 < ours / true < 1.02


def test_a_matrix_that_has_changed_much_gets_a_new_interpolation():
    def iterations(*contrasts):
        matrix, load = diffusion((50, 50), contrasts[0])
        plan = Plan(["iterative"], Options("c_", {"pc_type": "gamg"}), 2)
        solver = linear_solver.LinearSolver(matrix, plan)
        for contrast in contrasts:
            diffusion((50, 50), contrast)[0].copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.assemble()  # or PETSc 3.22 goes on smoothing with the old diagonal
            solver.replace(matrix)
            solver.solve(load)
        return solver.backend.ksps[False].getIterationNumber()

    renewed = iterations(1.0, 1e4)
    assert renewed == iterations(1e4)
    with mock.patch.object(backend, "has_drifted", lambda *_: False):
        assert iterations(1.0, 1e4) > renewed


@pytest.mark.hypre
def test_boomeramg_serves_on_until_the_matrix_has_drifted_or_a_call_begins():
    matrix, load = diffusion((20, 20))
    plan = Plan(["iterative"], Options("c_"), 2)
    solver, set_ups = linear_solver.LinearSolver(matrix, plan), []
    for contrast in (1.0, 1.1, 1.2, 1.3, 1.35, 1e3, 1.1e3, 1.2e3):
        if contrast == 1.2e3:
            plan.restart()
            plan.expect_new_matrix()
        diffusion((20, 20), contrast)[0].copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.assemble()
        solver.replace(matrix)
        residual = Sparse(matrix).apply(solver.solve(load)) - load
        assert dot(comm, residual, residual) < 1e-12 * dot(comm, load, load)
        set_ups.append(plan.tally.factorizations)
    assert set_ups == [1, 1, 1, 2, 2, 3, 3, 4]


@pytest.mark.hypre
@pytest.mark.parametrize("first", [1.0, 0.0], ids=["loaded", "zero first load"])
@pytest.mark.parametrize(
    ("before", "after"),
    [((1, 1, 1e-5), (1, 1, 10)), ((1, 1, 1), (2, 2e-4, 1)), ((2, 2e-4, 1), (2e-4, 2, 1))],
    ids=["reaction", "anisotropy", "turned"],
)
def test_boomeramg_is_renewed_for_a_change_that_the_diagonal_hides(before, after, first):
    V = fem.functionspace(mesh.create_unit_square(comm, 40, 40), ("Lagrange", 1))
    w, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, np.float64(before))
    a = fem.form((k[0] * w.dx(0) * v.dx(0) + k[1] * w.dx(1) * v.dx(1) + k[2] * w * v) * dx)
    matrix, plan = fem_petsc.assemble_matrix(a), Plan(["iterative"], Options("d_"), 2)
    matrix.assemble()
    load = field(V, lambda x: np.cos(7 * x[0]) + x[1]).x.array[: matrix.getLocalSize()[0]]
    solver = linear_solver.LinearSolver(matrix, plan)
    solver.solve(first * load)
    solver.solve(load)
    k.value = after
    matrix.zeroEntries()
    fem_petsc.assemble_matrix(matrix, a).assemble()
    solver.replace(matrix)
    if before[2] != after[2]:  # the energy shows a reaction before any solve has failed
        solver.solve(load, tolerance=1e-2)
        assert plan.tally.factorizations == 2
    residual = Sparse(matrix).apply(solver.solve(load)) - load
    assert dot(comm, residual, residual) < 1e-12 * dot(comm, load, load)
    assert plan.tally.factorizations == 2


@pytest.mark.hypre
@pytest.mark.parametrize("smoother", [None, "l1-Gauss-Seidel", "l1scaled-SOR/Jacobi", "Chebyshev"])
def test_zero_in_the_diagonal_is_refused_and_leaves_hypre_usable(smoother):
    def solver(method):
        options = {"pc_hypre_boomeramg_relax_type_all": smoother} if smoother else {}
        return linear_solver.LinearSolver(matrix, Plan([method], Options("a_", options), 2))

    matrix, load = diffusion((8, 8))
    matrix.setValue(0, 0, 0.0)
    matrix.assemble()
    with pytest.raises(regls.StateSolveError, match="diagonal without zeros"):
        solver("iterative").solve(load)
    matrix, load = diffusion((8, 8))
    assert solver("gmres").solve(load) == pytest.approx(solver("direct").solve(load), rel=1e-6)


@pytest.mark.hypre
def test_smoother_of_the_user_outranks_ours():
    options = Options("a_", {"pc_hypre_boomeramg_relax_type_all": "Jacobi"})
    offered = default_options("iterative", Plan(["iterative"], options, 2), 1)
    assert "pc_hypre_boomeramg_agg_nl" in offered
    assert not [name for name in offered if "relax_type" in name]


def test_jacobi_in_gamg_keeps_the_damping_that_petsc_gives_it():
    V = fem.functionspace(mesh.create_unit_square(comm, 30, 30), ("Lagrange", 2))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    matrix = fem_petsc.assemble_matrix(fem.form((inner(grad(w), grad(v)) + w * v) * dx))
    matrix.assemble()
    options = Options("a_", {"pc_type": "gamg", "mg_levels_pc_type": "jacobi"})
    solver = linear_solver.LinearSolver(matrix, Plan(["iterative"], options, 2))
    solver.solve(random_like(comm, matrix.getLocalSize()[0]))
    assert solver.backend.ksps[False].getIterationNumber() < 50


@pytest.mark.parametrize("cells", [(30, 30), (8, 8, 8)])
def test_cg_stays_quick_as_a_time_step_shrinks(cells):
    """From some step on, BoomerAMG finds no coarse grid."""
    matrix, load = diffusion(cells)
    solver = linear_solver.LinearSolver(matrix, Plan(["iterative"], Options("a_"), len(cells)))
    for reaction in np.geomspace(1, 1e6, 13):
        solver.replace(diffusion(cells, reaction=reaction)[0])
        solver.solve(load)
        assert solver.backend.ksps[False].getIterationNumber() < 25
