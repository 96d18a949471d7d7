"""Which matrices are shared, kept and assembled again."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import controls_of, decay, poisson, reaction, tracking
from support import boundary_dofs, check_derivatives, comm, dofs_where, field, left, solve
from ufl import dx, grad, inner

from dolfinx_regls import Problem, Residual, State
from dolfinx_regls._forms import assembly


def test_source_and_residuals_share_one_mass_matrix(monkeypatch):
    forms, assemble = [], assembly._FullMatrix.assemble
    monkeypatch.setattr(
        assembly._FullMatrix, "assemble", lambda *given: forms.append(given) or assemble(*given)
    )
    solve(poisson().problem)
    assert len(forms) == 2


def test_eight_sources_share_one_factorisation():
    p = poisson(8)
    states, residuals, x = [], [Residual(grad(p.u), weight=1e-3)], ufl.SpatialCoordinate(p.mesh)
    for index in range(8):
        y, source = fem.Function(p.V), field(p.V, lambda x, k=index: np.cos(k * x[0]))
        F = (ufl.exp(p.u) * inner(grad(y), grad(p.v)) - source * p.v) * dx
        states.append(State(F, y, [fem.dirichletbc(0.1, boundary_dofs(p.V), p.V)]))
        residuals.append(Residual(y - 0.1 - x[0] * (1 - x[0]) * 0.1, weight=1e2))
    problem = Problem(states, p.u, residuals)
    check_derivatives(problem)
    result = solve(problem)
    assert result.iterations > 2
    assert result.counts.factorizations == result.counts.state_solves


def test_memory_budget_changes_the_work_but_not_the_result():
    results = []
    for budget in (0, 2e9):
        p = reaction()
        residuals = [Residual(p.y - p.z), Residual(p.source, weight=1e-2)]
        with Problem(
            p.state, controls_of(p, "per step"), residuals, memory_budget=budget
        ) as problem:
            results.append(solve(problem))
            assert problem._compiled.reduced().system.workspace.cache.bytes_kept <= budget
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-12)
    assert results[0].counts.jacobian_products == results[1].counts.jacobian_products
    assert results[0].counts.factorizations > 1.5 * results[1].counts.factorizations


@pytest.mark.quick
def test_one_factorisation_and_level_work_for_any_number_of_steps():
    few, many = (solve(tracking(decay(np.linspace(0, 0.7, n + 1)))).counts for n in (10, 160))
    assert few.factorizations == many.factorizations == 1
    assert many.jacobian_products <= few.jacobian_products + 2


@pytest.mark.three_ranks
@pytest.mark.parametrize("element", [("P", 2, (2,)), ("P", 1, (3,))])
def test_both_ways_to_assemble_blocks_give_the_same_matrix(element, monkeypatch):
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 2), element)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = fem.form((ufl.inner(w.dx(0), v) + w[0] * v[1].dx(1)) * ufl.dx)
    bcs, matrices = [fem.dirichletbc(0.0, dofs_where(V.sub(1), left), V.sub(1))], []
    for limit in (assembly._FEW_ROWS, 0):
        monkeypatch.setattr(assembly, "_FEW_ROWS", limit)
        assembler = assembly.Assembler(comm)
        matrices.append(assembler.fill(assembler.create(form, "key"), form, "key", bcs))
    ours, petscs = matrices
    assert ours.getBlockSize() == petscs.getBlockSize() and petscs.getAttr("blocked")
    assert not ours.getAttr("blocked")
    for found, expected in zip(ours.getValuesCSR(), petscs.getValuesCSR(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-15)
