"""What a run prints."""

import io

import pytest
from petsc4py import PETSc
from problems import UNEVEN, decay, poisson, semilinear, tracking
from support import comm, log_of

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


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_bar_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(log, "_BAR_AFTER_SECONDS", 0)
    regls.solve(tracking(decay(UNEVEN)))
    assert ("adjoint" in stream.getvalue()) == (terminal and comm.rank == 0)
