"""Constraints without a state count once, and those with a state belong to their group."""

import numpy as np
import pytest
import ufl
from ensembles import (
    COUNT,
    OWN,
    assert_same_controls,
    assert_same_in_all_groups,
    both,
    dx,
    ensemble,
    problem_of,
)
from support import solve

import dolfinx_regls as regls
from dolfinx_regls._optimizer import elimination

IN_THE_RESULT = [k for first in range(ensemble.size) for k in range(first, COUNT, ensemble.size)]


def fit(p, constraints, **settings):
    problem = problem_of(p, constraints=constraints)
    return problem, solve(problem, **settings)


@pytest.mark.three_ranks
def test_each_group_bounds_its_own_states():
    def limits(p):
        own = [
            regls.Constraint(y * dx, upper=1.1 + 0.1 * k)
            for k, y in zip(p.numbers, p.ys, strict=True)
        ]
        return [regls.Constraint(p.m * dx, lower=0.6), *own]

    shared, plain = both()
    ours, theirs = limits(shared), limits(plain)
    (problem, result), (reference, expected) = fit(shared, ours), fit(plain, theirs)
    assert result.converged
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    assert_same_controls(shared, plain)
    assert_same_in_all_groups(result)
    order = [0, *(1 + k for k in IN_THE_RESULT)]
    assert expected.multipliers[0] < 0 < max(expected.multipliers[1:])
    np.testing.assert_allclose(result.multipliers, np.take(expected.multipliers, order), atol=1e-3)
    for own, k in zip(ours, [0, *(1 + k for k in OWN)], strict=True):
        assert problem.multiplier(own) == pytest.approx(reference.multiplier(theirs[k]), abs=1e-3)
    assert solve(problem).iterations <= 2  # from the multipliers that the groups hold


@pytest.mark.parametrize("of_state", [False, True])
def test_pointwise_constraints_hold(of_state):
    def limits(p):
        x = ufl.SpatialCoordinate(p.domain)[0]
        if of_state:
            return [
                regls.Constraint(x * y, upper=1.2, measure=dx)
                for k, y in zip(p.numbers, p.ys, strict=True)
                if k == 1
            ]
        return [regls.Constraint(p.m + p.c, upper=0.3, measure=dx)]

    shared, plain = both("survey")
    ours, theirs = limits(shared), limits(plain)
    (problem, result), (reference, expected) = fit(shared, ours), fit(plain, theirs)
    assert result.converged
    assert expected.multipliers[0] > 0.1
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    for own in ours:
        found, right = problem.multiplier(own), reference.multiplier(theirs[0])
        np.testing.assert_allclose(found.x.array, right.x.array, atol=1e-2)


def test_all_groups_learn_that_one_cannot_meet_its_constraint():
    p, _ = both("survey")
    limits = [
        regls.Constraint(y * dx, lower=50.0) for k, y in zip(OWN, p.ys, strict=True) if k == 1
    ]
    problem = problem_of(
        p, controls=regls.Control(p.c, upper=2.0), residuals=p.misfits, constraints=limits
    )
    with pytest.warns(regls.ReglsWarning, match=r"constraints\[0\].* below its lower bound"):
        result = solve(problem)
    assert (result.reason, result.unmet) == (regls.Reason.INFEASIBLE, (0,))


def test_constants_are_eliminated_under_a_constraint_as_in_one_problem(monkeypatch):
    made, build = [], elimination.EliminatingMetric.__init__

    def noted(*arguments):
        made.append(True)
        build(*arguments)

    monkeypatch.setattr(elimination.EliminatingMetric, "__init__", noted)
    monkeypatch.setattr(elimination, "_NARROW", 0.0)
    objectives = []
    for p in both():
        made.clear()
        objectives.append(fit(p, [regls.Constraint(p.m * dx, lower=0.6)])[1].objective)
        assert made
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-7)
