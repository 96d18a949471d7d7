"""Time steps that start from the tangent's prediction."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import comm, dofs_where, field, left, solve
from ufl import dx

import dolfinx_regls as regls
from dolfinx_regls._switches import without

STEPS = 12
pytestmark = pytest.mark.filterwarnings("ignore:Not converged")


def rod(unit=1.0, cells=9):
    """A conductivity and a boundary value, both Constants, for a state in some unit."""
    V = fem.functionspace(mesh.create_unit_interval(comm, cells), ("P", 1))
    y, y_prev, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k, scale, edge = (fem.Constant(V.mesh, value) for value in (1.0, unit, 0.3 * unit))
    w = y / scale
    F = (STEPS * (w - y_prev / scale) + w**3 - 2) * v + k * (1 + w**2) * w.dx(0) * v.dx(0)
    bcs = [fem.dirichletbc(edge, dofs_where(V, left), V)]
    times = np.linspace(0, 1, STEPS + 1)
    state = regls.TransientState(F * dx(degree=4), y, y_prev, bcs, initial=0, times=times)
    misfit = regls.Residual(w - field(V, lambda x: 0.5 + 0.3 * x[0] ** 2))
    return lambda: regls.Problem(state, [k, edge], misfit)


@pytest.mark.three_ranks
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_step_needs_about_one_matrix_and_the_optimum_is_the_same(unit):
    quick = solve(rod(unit)())
    with without("predicted_steps"):
        plain = solve(rod(unit)())
    assert quick.converged and quick.objective == pytest.approx(plain.objective, rel=1e-10)
    first, last = quick.history[0].counts, quick.counts
    steps = STEPS * (last.state_solves - first.state_solves)
    assert last.factorizations - first.factorizations <= 1.2 * steps


@pytest.mark.parametrize("iterations", [1, 2])
def test_a_later_call_finds_no_matrix_from_beside_the_root(iterations):
    build = rod()
    with build() as used, build() as new:
        solve(used, max_iterations=iterations)
        np.testing.assert_allclose(used.gradient().array, new.gradient().array, rtol=1e-11)


def test_a_tangent_that_leaves_the_domain_of_f_costs_no_trial():
    def fit():
        V = fem.functionspace(mesh.create_unit_interval(comm, 3), ("DG", 0))
        y, v = fem.Function(V), ufl.TestFunction(V)
        k, t = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
        F = (ufl.ln(y) + k * t) * v * dx  # the tangent at k = 0 is 1 - k t
        state = regls.TransientState(F, y, None, initial=1, times=np.linspace(0, 1, 5), time=t)
        result = solve(regls.Problem(state, k, regls.Residual(k - 3 + 1e-3 * y)))
        return [record.objective for record in result.history]

    quick = fit()
    with without("predicted_steps"):
        assert quick[:3] == pytest.approx(fit()[:3], rel=1e-6)
