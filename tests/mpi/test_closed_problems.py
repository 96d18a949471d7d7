"""A loop over new meshes loses no communicator to closed problems."""

import contextlib
import gc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import poisson
from support import comm, solve

import dolfinx_regls as regls
from dolfinx_regls._mpi.communicators import count_free

pytestmark = pytest.mark.skipif(
    comm.size == 1 or MPI.get_vendor()[0] != "MPICH", reason="counts up to MPICH's limit"
)


def failing(problem):
    with contextlib.suppress(ZeroDivisionError), problem:
        solve(problem, callback=lambda _: 1 / 0)


def with_results_that_outlive_it(problem):
    with problem:
        solve(problem)
        return regls.laplace(problem), problem.jacobian(), problem.gradient()


def test_close_releases_what_a_posterior_holds():
    p = poisson(2)
    with p.problem as problem:
        solve(problem)
        posterior = regls.laplace(problem)
    assert posterior.eigenvalues[0] > 0
    with pytest.raises(regls.ReglsError, match="closed"):
        posterior.std(p.u)
    gc.collect()
    free = count_free(comm, 2100)
    del posterior
    gc.collect()
    regls.Problem(p.state, p.u, p.residuals).close()
    gc.collect()
    assert count_free(comm, 2100) == free


def dropped(problem):
    with pytest.warns(regls.ReglsWarning, match="Not converged"):
        solve(problem, max_iterations=3)


def closed(problem):
    with problem:
        dropped(problem)


@pytest.mark.parametrize("use", [closed, dropped, failing, with_results_that_outlive_it])
def test_no_communicator_is_lost(use):
    parent = mesh.create_unit_interval(comm, 6)
    cells = np.arange(len(parent.geometry.x) - 1, dtype=np.int32)

    def one_round(use):
        """A submesh needs no partitioner, which would lose one itself."""
        V = fem.functionspace(mesh.create_submesh(parent, 1, cells)[0], ("Lagrange", 1))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        state = regls.State((y + y**3 - u) * v * ufl.dx, y)
        limits = [regls.Constraint(y, upper=0.3, measure=ufl.dx)] * (use in (closed, dropped))
        residuals = [regls.Residual(y - 1), regls.Residual(u)]
        use(regls.Problem(state, u, residuals, constraints=limits))

    def free_after(use):
        one_round(use)
        for _ in range(2):  # each new problem clears up what was dropped before it
            gc.collect()
            one_round(regls.Problem.close)
        gc.collect()
        return count_free(comm, 2100)

    before = free_after(regls.Problem.close)
    assert free_after(use) == before
