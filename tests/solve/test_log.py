"""What a run prints."""

import io

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from problems import UNEVEN, decay, poisson, semilinear, tracking
from support import comm, dofs_where, left, log_of

import dolfinx_regls as regls
from dolfinx_regls._solve import log


def test_log_has_a_line_for_each_iteration_and_a_summary(capfd):
    result, log = log_of(semilinear(linear_solver="direct").problem, capfd)
    numbered = [line.split() for line in log.splitlines() if line.split()[0].isdigit()]
    assert [int(words[0]) for words in numbered] == list(range(result.iterations + 1))
    assert float(numbered[-1][1]) == pytest.approx(result.objective)
    assert "nonlinear, MUMPS Cholesky" in log
    assert log.endswith(f"{result}\n")
    assert log_of(poisson().problem, capfd, verbose=False)[1] == ""


def test_log_names_the_multigrid(capfd):
    expected = "Hypre BoomerAMG" if PETSc.Sys.hasExternalPackage("hypre") else "GAMG"
    assert f"linear, CG with {expected}" in log_of(poisson(linear_solver="amg").problem, capfd)[1]


@pytest.mark.three_ranks
def test_log_warns_of_threads_on_several_ranks(capfd, monkeypatch):
    assert "OMP_NUM_THREADS" not in log_of(poisson().problem, capfd)[1]
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert ("OMP_NUM_THREADS is not set" in log_of(poisson().problem, capfd)[1]) == (comm.size > 1)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_bar_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(log, "_BAR_AFTER_SECONDS", 0)
    regls.solve(tracking(decay(UNEVEN)))
    assert ("adjoint" in stream.getvalue()) == (terminal and comm.rank == 0)


def experiments(count):
    """Rods under the loads 1, 2, ..., whose ends move by load/2 but for one, read as 1 too far."""
    rod = mesh.create_unit_interval(comm, 4)
    V, k = fem.functionspace(rod, ("Lagrange", 1)), fem.Constant(rod, 1.0)
    k.name = "k"
    bc, v = fem.dirichletbc(0.0, dofs_where(V, left), V), ufl.TestFunction(V)
    states, data, end = [], [], ufl.SpatialCoordinate(rod)[0] * v
    for load in range(1, count + 1):
        y = fem.Function(V)
        F = k * y.dx(0) * v.dx(0) * ufl.dx - fem.Constant(rod, float(load)) * end * ufl.ds
        states.append(regls.State(F, y, [bc]))
        errors = np.array([1, -1, np.nan]) * (load == 2)
        data.append(regls.PointResidual(y, [1, 1, 0.5], load / 2 + errors, sigma=0.5))
    return regls.Problem(states, k, [*data, regls.GaussianPrior(k, 2.0, std=1.0)])


@pytest.mark.three_ranks
def test_summary_has_shares_chi_squares_and_constants(capfd):
    lines = log_of(experiments(2), capfd, eps_g=1e-9)[1].splitlines()
    assert lines[-5] == "residuals[1], PointResidual: 4, 100.0 % of J; χ² per datum 4 for 2 data"
    assert lines[-4].startswith("residuals[2], GaussianPrior: ")
    assert lines[-4].endswith(", 0.0 % of J")
    assert lines[-3] == "controls[0] 'k' = 2"


@pytest.mark.quick
def test_equal_states_and_residuals_are_summed_up(capfd):
    text = log_of(experiments(20), capfd)[1]
    assert text.count("regls:") == 3 and "regls: survey of 20 sources" in text
    assert "states[0] and 19 more: 20 equations of 5 dofs, linear" in text
    assert "residuals[0:20], PointResidual: 4, 100.0 % of J; χ² per datum 0.2 for 40 data" in text
    assert "at most 4 in residuals[1]" in text


def test_log_needs_no_unicode_and_no_agreement_on_verbose(monkeypatch):
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    regls.solve(experiments(2), verbose=comm.rank == 0)
    assert (b"chi^2 per datum 4" in stream.buffer.getvalue()) == (comm.rank == 0)
