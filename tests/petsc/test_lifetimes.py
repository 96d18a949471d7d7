"""PETSc's objects and communicators are released."""

import gc
import weakref

from mpi4py import MPI

import pytest
from problems import poisson, semilinear
from support import ROOT, run, solve

import dolfinx_regls as regls
from dolfinx_regls import Problem


def test_closed_problem_refuses_work_and_keeps_the_optimum():
    p = poisson()
    with p.problem as problem:
        result = solve(problem)
    problem.close()
    with pytest.raises(regls.ReglsError, match="closed"):
        problem.objective()
    assert Problem(p.state, p.u, p.residuals).objective() == pytest.approx(result.objective)


@pytest.mark.three_ranks
def test_problem_that_is_dropped_unclosed_is_released():
    p = poisson(4, linear_solver="direct")
    solve(p.problem)
    cache = p.problem._compiled.reduced().system.workspace.cache
    assert cache._pools
    del p
    poisson(2)
    assert not cache._pools


@pytest.mark.driver
@pytest.mark.launcher
def test_short_soak():
    assert "60 problems" in run(ROOT / "scripts" / "soak.py", "--problems", 60, ranks=2)


LONG_RUN = """
import numpy as np, ufl, support, problems as t
p = t.decay(np.linspace(0, 1, 2501) ** 1.1, linear_solver="direct")
result = support.solve(t.tracking(p), eps_g=1e-2)
assert result.converged and result.counts.factorizations > 2500, result
"""


@pytest.mark.driver
@pytest.mark.launcher
@pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="the limit is that of MPICH")
def test_more_step_matrices_than_mpi_has_communicators():
    assert "Error" not in run("-c", LONG_RUN, ranks=2)


@pytest.mark.quick
def test_earlier_iterates_are_freed_without_the_collector():
    p = semilinear()
    robust = regls.Residual(p.y - 2, loss=regls.SmoothL1(0.1))
    problem = regls.Problem(p.state, p.u, [*p.residuals, robust])
    reduced, snapshots = problem._compiled.reduced(), []
    forward = reduced.sweeps.forward

    def noting(snapshot, *rest):
        snapshots.append(weakref.ref(snapshot))
        forward(snapshot, *rest)

    reduced.sweeps.forward = noting
    gc.disable()
    try:
        assert solve(problem).iterations > 3
        assert [alive() is not None for alive in snapshots[:-2]] == [False] * (len(snapshots) - 2)
    finally:
        gc.enable()


def test_problem_that_was_refused_after_compiling_can_be_closed():
    p, problem = poisson(2), object.__new__(regls.Problem)
    p.z.x.array[:] = float("nan")
    with pytest.raises(regls.InputError, match="NaN"):
        problem.__init__(p.state, p.u, p.residuals)
    problem.close()
    with pytest.raises(regls.ReglsError, match="closed"):
        problem.objective()
