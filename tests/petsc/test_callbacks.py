"""An exception in a function that PETSc calls reaches the caller, whenever the collector is due."""

import gc

import numpy as np
import pytest
from petsc4py import PETSc
from problems import semilinear
from support import comm

from dolfinx_regls._petsc.conjugate_gradients import solve_definite
from dolfinx_regls._petsc.matrices import shell
from dolfinx_regls._states.equation import Equation
from dolfinx_regls._states.nonlinear import NonlinearSolve

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]
MARGINS = range(30)


def failing(margin):
    """A function that raises about `margin` allocations before the next collection."""

    def fail(*_):
        gc.collect(0)
        allocated = [set() for _ in range(gc.get_threshold()[0] - margin)]
        raise KeyError("mine", allocated)

    return fail


@pytest.mark.parametrize("part", ["product", "inverse"])
def test_in_a_krylov_solve(part):
    for margin in MARGINS:
        parts = {"product": np.copy, "inverse": np.copy, part: failing(margin)}
        with pytest.raises(KeyError, match="mine"):
            solve_definite(comm, rhs=np.ones(2), tolerance=1e-10, **parts)


@pytest.mark.parametrize("product", ["mult", "multTranspose"])
def test_in_a_matrix_that_the_user_holds(product):
    for margin in MARGINS:
        matrix = shell(comm, (2, 2), failing(margin))
        with pytest.raises(PETSc.Error) as caught:
            getattr(matrix, product)(*matrix.createVecs())
        assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("part", ["residual", "linearize", "_correct"])
def test_in_newtons_method(part, monkeypatch):
    monkeypatch.setattr(NonlinearSolve, "_with_boundary", lambda _, solver, y, *rest: y)
    owner = Equation if part == "residual" else NonlinearSolve
    monkeypatch.setattr(owner, part, lambda *_: failing(margin)())
    problem = semilinear(2).problem
    for margin in MARGINS:  # noqa: B007
        with pytest.raises(KeyError, match="mine"):
            problem.objective()
