"""Problems on other ranks than all."""

from mpi4py import MPI

import pytest
from petsc4py import PETSc
from problems import poisson, semilinear
from support import comm, solve

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]


def test_problems_on_subcommunicators_and_inside_each_other():
    part = comm.Split(comm.rank % 2)
    inner_problem = poisson(
        4 + comm.rank % 2, ranks=part, petsc_options={"pc_type": "jacobi"}
    ).problem
    nested, before = [], PETSc.Options().getAll()
    outer = solve(semilinear().problem, callback=lambda _: nested.append(solve(inner_problem)))
    alone = solve(poisson(4 + comm.rank % 2, ranks=MPI.COMM_SELF).problem)
    assert nested[-1].objective == pytest.approx(alone.objective, rel=1e-9)
    assert outer.objective == pytest.approx(solve(semilinear().problem).objective, rel=1e-12)
    assert PETSc.Options().getAll() == before
