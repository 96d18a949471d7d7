"""Our own factors: whole copies on several ranks, blocks of loads, CHOLMOD, and division."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import comm, field
from ufl import dx

import dolfinx_regls as regls
from dolfinx_regls._petsc import direct
from dolfinx_regls._petsc.linear_solver import LinearSolver
from dolfinx_regls._petsc.matrices import from_rows
from dolfinx_regls._petsc.methods import Plan
from dolfinx_regls._petsc.options import Options
from dolfinx_regls._problem.problem import compiled_of
from dolfinx_regls._switches import without

pytestmark = pytest.mark.three_ranks

SIZE = 12
_ENDS = [0, 0, 5, SIZE][-comm.size - 1 :] if comm.size in (2, 3) else [0, *[SIZE] * comm.size]
OWNED = slice(*_ENDS[comm.rank : comm.rank + 2])  # on three ranks, the first owns no row


def solver_of(dense, methods=("small", "direct"), **options):
    rows = from_rows(comm, scipy.sparse.csr_array(dense[OWNED]), OWNED.stop - OWNED.start)
    return LinearSolver(rows, Plan(list(methods), Options("direct_", options), 2))


def banded(seed, symmetric=False):
    dense = np.triu(np.tril(np.random.default_rng(seed).uniform(-1, 1, (SIZE, SIZE)), 2), -2)
    return (dense + dense.T if symmetric else dense) + 9 * np.eye(SIZE)


def check(solver, dense):
    loads = np.random.default_rng(0).standard_normal((4, SIZE))
    for adjoint in (False, True):
        expected = np.linalg.solve(dense.T if adjoint else dense, loads.T).T[:, OWNED]
        found = solver.solve_block(loads[:, OWNED], adjoint=adjoint)
        np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.quick
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("methods", [("small", "direct"), ("direct",)])
def test_a_whole_copy_follows_new_entries_and_a_new_pattern(methods, symmetric):
    dense = banded(1, symmetric)
    solver = solver_of(dense, methods)
    check(solver, dense)
    assert solver.backend.ksps[False].comm.size == 1
    solver.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for row, column in ((0, 1), (0, SIZE - 1)):
        for place in ((row, column), (column, row)):
            dense[place] = 3.0
            solver.mat.setValue(*place, 3.0)
        solver.mat.assemble()
        solver.replace(solver.mat)
        check(solver, dense)
    assert solver.plan.tally.factorizations == 3
    solver.destroy()


@pytest.mark.parametrize("options", [{}, {"mat_mumps_icntl_14": 50}])
def test_the_ranks_share_a_factor_without_the_fast_path_or_with_options(options):
    with without(*([] if options else ["redundant_factors"])):
        solver = solver_of(banded(2), **options)
        check(solver, banded(2))
    assert solver.backend.ksps[False].comm.size == comm.size
    solver.destroy()


def test_all_ranks_give_up_a_factor_that_one_of_them_doubts(monkeypatch):
    monkeypatch.setattr(direct, "recovers_known_vector", lambda *_: comm.rank < comm.size - 1)
    solver = solver_of(banded(3))
    check(solver, banded(3))
    assert solver.plan.methods == ["direct"]
    solver.destroy()


@pytest.mark.skipif(comm.size == 1, reason="one rank makes no copy")
def test_all_ranks_give_up_a_factor_for_which_one_has_no_memory(monkeypatch):
    def out_of_memory():
        raise PETSc.Error(55)

    def starved(self, ksp, *, by_mumps):
        if comm.rank == 0 and not by_mumps:
            ksp = SimpleNamespace(pc=ksp.pc, setUp=out_of_memory)
        renew(self, ksp, by_mumps=by_mumps)

    renew = direct.Factor.renew
    monkeypatch.setattr(direct.Factor, "renew", starved)
    solver = solver_of(banded(3))
    check(solver, banded(3))
    assert solver.plan.methods == ["direct"]
    solver.destroy()


@pytest.mark.skipif(comm.size == 1, reason="one rank makes no copy")
@pytest.mark.parametrize("by_field", [False, True])
def test_a_fit_of_constants_shares_a_factor_that_a_fit_of_a_field_copies(by_field, monkeypatch):
    monkeypatch.setattr("dolfinx_regls._petsc.methods._REDUNDANT", 0)
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("P", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    c = fem.Function(V) if by_field else fem.Constant(V.mesh, 0.0)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + (1 + c) * (y - 1) * v) * dx
    with regls.Problem(regls.State(F, y), c, regls.Residual(y)) as problem:
        assert problem.objective() == pytest.approx(0.5)
        (plan,) = compiled_of("test", problem).reduced().system.workspace.plans.values()
        assert plan.is_redundant == by_field


@pytest.mark.parametrize("fault", [1e-9, np.nan])
def test_one_wrong_solution_in_a_block_is_mended(fault, monkeypatch):
    def spoilt(self, loads, **options):
        solutions = solve_rows(self, loads, **options)
        solutions[1, :1] += fault if comm.rank == comm.size - 1 else 0.0
        return solutions

    solve_rows = direct.Factor.solve_rows
    monkeypatch.setattr(direct.Factor, "solve_rows", spoilt)
    solver = solver_of(banded(4))
    check(solver, banded(4))
    solver.destroy()


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("cholmod"), reason="PETSc has no CHOLMOD")
def test_cholmod_leaves_an_indefinite_or_singular_solid_to_mumps_in_silence(capfd):
    V = fem.functionspace(mesh.create_unit_cube(comm, 8, 8, 8), ("P", 1))
    y, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + c * (y - 1) * v) * dx
    with regls.Problem(regls.State(F, y), c, regls.Residual(y)) as problem:
        (plan,) = compiled_of("test", problem).reduced().system.workspace.plans.values()
        for c.value, package in ((1.0, "cholmod"), (-30.0, "MUMPS"), (2.0, "cholmod")):
            assert problem.objective() == pytest.approx(0.5)
            assert plan.description == f"{package} Cholesky"
        c.value = 0.0
        with warnings.catch_warnings():  # by the luck of rounding, MUMPS finds a null pivot or not
            warnings.simplefilter("error")
            with pytest.raises((regls.StateSolveError, regls.ReglsWarning), match="singular"):
                problem.objective()
        # PETSc leaks each matrix that CHOLMOD refuses.
        for c.value in (-31.0, -32.0, 3.0):
            assert problem.objective() == pytest.approx(0.5)
            assert plan.description != "cholmod Cholesky"
    assert "CHOLMOD" not in "".join(capfd.readouterr())


@pytest.mark.parametrize(("sweep", "step"), [("tangent", 3), ("adjoint", 8)])
def test_an_overflow_in_one_cell_is_raised_on_all_ranks_with_its_step(sweep, step):
    """Each step multiplies the derivatives by 1e120 in that cell, while the state stays zero."""
    V = fem.functionspace(mesh.create_unit_interval(comm, 6), ("DG", 0))
    y, y_prev, u, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    weak = field(V, lambda x: np.where(x[0] < 1 / 6, 1e-120, 1.0))
    F = (weak * y - y_prev - u) * v * dx
    state = regls.TransientState(F, y, y_prev, initial=0, times=np.arange(11.0))
    with regls.Problem(state, u, [regls.Residual(y - 1), regls.Residual(u - 1)]) as problem:
        direction = problem.jacobian().createVecRight()
        direction.set(1.0)
        call = problem.gradient if sweep == "adjoint" else lambda: problem.tangent(y, direction)
        with pytest.raises(regls.StateSolveError, match=f"{sweep} .* step {step} .*division"):
            call()


@pytest.mark.parametrize("fault", [np.nan, np.inf, -np.inf])
def test_a_division_that_fails_in_one_row_is_raised_on_all_ranks_or_noted_on_one(fault):
    diagonal, load = np.arange(1.0, SIZE + 1), np.ones(SIZE)
    solver = solver_of(np.diag(diagonal))
    solver.plan.divides = True
    np.testing.assert_array_equal(solver.solve(load[OWNED]), 1 / diagonal[OWNED])
    load[6] = fault
    with pytest.raises(regls.StateSolveError, match="division"):
        solver.solve(load[OWNED])
    late = []
    solver.solve(load[OWNED], late=late)
    assert len(late) == (OWNED.start <= 6 < OWNED.stop)
    solver.destroy()
