"""Sizes that PETSc's integers cannot count, and arrays that would not scale with the ranks."""

import numpy as np
import pytest
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc
from problems import decay, poisson
from support import comm, solve

import dolfinx_regls as regls
from dolfinx_regls import Control, InputError, Problem, Residual
from dolfinx_regls._petsc import matrices

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]


@pytest.mark.skipif(np.dtype(PETSc.IntType).itemsize > 4, reason="this PETSc counts further")
def test_too_many_control_entries_are_refused_before_they_are_stored():
    p = decay(np.arange(110_001.0), cells=20_000)
    with pytest.raises(InputError, match=r"2,200,110,000 entries in the controls.*64-bit"):
        Problem(p.state, Control(p.u, per_step=True), Residual(p.y))


@pytest.mark.parametrize(
    ("limit", "what"), [(5, "dofs"), (6, "matrix entries"), (100, "rows in R")]
)
def test_other_counts(limit, what, monkeypatch):
    p = decay(np.arange(30.0), cells=5)
    monkeypatch.setattr(matrices, "LARGEST_INDEX", limit)
    k = fem.Constant(p.domain, 1.0)
    with pytest.raises(InputError, match=what):
        Problem(p.state, k, Residual(k * p.y)).jacobian()


def test_no_product_spans_the_columns_of_other_ranks(monkeypatch):
    p, widths = poisson(12), []
    product = scipy.sparse.csr_array.__matmul__

    def noting(left, right):
        if scipy.sparse.issparse(right):
            widths.append(right.shape[1])
        return product(left, right)

    monkeypatch.setattr(scipy.sparse.csr_array, "__matmul__", noting)
    problem = Problem(p.state, p.u, [p.residuals[0], Residual(p.u, loss=regls.Huber(0.01))])
    solve(problem, callback=lambda _: True)
    assert 0 < max(widths) <= p.u.x.array.size
    assert comm.size == 1 or p.u.x.array.size < 13**2
