"""The groups share the adjoint fields of a survey, with the answers of one plain problem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ensembles import IS_LAST, dx, ensemble, group
from support import check_derivatives, dofs_where, field, left, scattered, solve
from surveys import one_by_one, tally
from ufl import grad, inner

import dolfinx_regls as regls
from dolfinx_regls._errors import StateSolveError
from dolfinx_regls._fast_paths.adjoint_fields import AdjointFields
from dolfinx_regls._switches import without

SOURCES = 3 * ensemble.size + 1  # so that the groups are unequal
PLACES = 0.3 + 0.7 * scattered(SOURCES + 5)


def line(shared, receivers=PLACES[SOURCES:], wind=0.0, odd=lambda _: False, ground=0.2, **options):
    """Point sources that the same receivers read. The `odd` ones have another conductivity."""
    V = fem.functionspace(mesh.create_unit_square(group, 5, 5), ("Lagrange", 1))
    u, v, states, data = field(V, lambda x: 0.3 * x[0]), ufl.TestFunction(V), [], []
    bc = fem.dirichletbc(field(V, ground), dofs_where(V, left))
    for k in range(ensemble.rank, SOURCES, ensemble.size) if shared else range(SOURCES):
        y, c = fem.Function(V), fem.Constant(V.mesh, [1.0 + odd(k), wind])
        F = (c[0] * ufl.exp(u) * inner(grad(y), grad(v)) + c[1] * y.dx(0) * v) * dx
        states.append(regls.State(F, y, bc, sources=regls.PointSource(PLACES[k], 1.0), **options))
        data.append(regls.PointResidual(y, receivers, 0.3 + 0.5 * receivers[:, 0], sigma=0.1))
    prior = regls.Residual(u, dx, weight=3e3)  # strong, so that J has one minimum
    return regls.Problem(states, u, [*data, prior], ensemble=ensemble if shared else None)


def plain_answers(**options):
    with one_by_one(), line(False, **options) as plain:
        return plain.gradient().array.copy(), solve(plain).objective


def is_in_last_group(k):
    return k % ensemble.size == ensemble.size - 1


CASES = {  # with the solves of all groups for the first gradient's adjoint fields
    "apart": ({}, 5),
    "multigrid": ({"linear_solver": "amg"}, 5),
    "at the sources": ({"receivers": PLACES[: SOURCES + 1], "ground": 0.0}, 1),
    "unsymmetric": ({"receivers": PLACES[:SOURCES:2], "wind": 1.0}, (SOURCES + 1) // 2),
    "other matrices": ({"odd": is_in_last_group}, None),
    "many receivers": ({"receivers": 0.3 + 0.7 * scattered(30 * ensemble.size, seed=1)}, None),
}


@pytest.mark.parametrize("name", CASES)
def test_each_receiver_is_solved_for_in_one_group(name):
    options, expected = CASES[name]
    (gradient, optimum), solves = plain_answers(**options), []
    for off in ((), ("shared_receivers",)):
        with without(*off), line(True, **options) as problem:
            problem.objective()
            before = tally(problem).linear_solves
            np.testing.assert_allclose(problem.gradient().array, gradient, rtol=1e-8, atol=1e-9)
            solves.append(ensemble.allreduce(tally(problem).linear_solves - before))
            if not off:
                check_derivatives(problem)
            assert solve(problem).objective == pytest.approx(optimum, rel=1e-6)
    if ensemble.size > 1:
        assert solves[0] == (solves[1] if expected is None else expected)


@pytest.mark.parametrize("fault", ["wrong fields", "a failed solve"])
def test_a_fault_in_one_group_does_not_reach_the_answer(fault, monkeypatch):
    some = AdjointFields.some

    def spoilt(*arguments):
        if fault == "a failed solve":
            raise StateSolveError("spoilt")
        return 1.5 * some(*arguments)

    gradient, _ = plain_answers()
    if IS_LAST:
        monkeypatch.setattr(AdjointFields, "some", spoilt)
    with line(True) as problem:
        np.testing.assert_allclose(problem.gradient().array, gradient, rtol=1e-8, atol=1e-9)
