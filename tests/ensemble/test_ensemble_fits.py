"""An ensemble has the J, the derivatives and the optimum of the same problem without one."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ensembles import (
    COUNT,
    IS_LAST,
    OWN,
    assert_same_controls,
    assert_same_in_all_groups,
    both,
    ensemble,
    experiments,
    problem_of,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from support import check_derivatives, comm, dofs_where, left, log_of, solve

import dolfinx_regls as regls
from dolfinx_regls._ensemble.derivatives import EnsembleDerivatives
from dolfinx_regls._petsc.matrices import times
from dolfinx_regls._reduced.derivatives import Derivatives

KINDS = [pytest.param("nonlinear", marks=pytest.mark.quick), "survey", "transient"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_sum_has_the_derivatives_of_the_whole(kind):
    shared, plain = map(problem_of, both(kind))
    assert shared.objective() == pytest.approx(plain.objective(), rel=1e-11)
    gradient = shared.gradient()
    np.testing.assert_allclose(gradient.array, plain.gradient().array, rtol=1e-8, atol=1e-10)
    assert_same_in_all_groups(gradient.array.tolist())
    check_derivatives(shared)


@settings(max_examples=5)
@given(st.data())
def test_any_way_of_sharing_out_the_experiments_gives_the_same_sum(data):
    more = data.draw(st.lists(st.integers(0, ensemble.size - 1), max_size=3))
    owners = data.draw(st.permutations([*range(ensemble.size), *more]))
    own = [k for k, owner in enumerate(owners) if owner == ensemble.rank]
    shared = problem_of(experiments("survey", numbers=own), ensemble=ensemble)
    plain = problem_of(experiments("survey", numbers=range(len(owners))))
    assert shared.objective() == pytest.approx(plain.objective(), rel=1e-11)
    np.testing.assert_allclose(shared.gradient().array, plain.gradient().array, atol=1e-8)


def test_every_group_gets_the_rows_of_all():
    shared, plain = map(problem_of, both())
    R, G, gradient = shared.residual(), shared.jacobian(), plain.gradient()
    assert R.getSize() == plain.residual().getSize()
    assert R.norm() ** 2 / 2 == pytest.approx(plain.objective(), rel=1e-11)
    found = G.createVecRight()
    G.multTranspose(R, found)
    np.testing.assert_allclose(found.array, gradient.array, rtol=1e-8, atol=1e-10)
    assert times(G, gradient).norm() == pytest.approx(times(plain.jacobian(), gradient).norm())


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("nonlinear", {}),
        ("survey", {}),
        ("transient", {}),
        ("survey", {"step": "lsqr"}),
        ("nonlinear", {"hessian": "lbfgs"}),
        ("survey", {"preset": "paper"}),
    ],
)
def test_the_optimum_is_that_of_the_whole(kind, options):
    shared, plain = both(kind)
    result, expected = solve(problem_of(shared), **options), solve(problem_of(plain), **options)
    assert result.converged
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert result.iterations <= expected.iterations + 2
    assert_same_controls(shared, plain, 1e-4)
    for k, y in zip(OWN, shared.ys, strict=True):
        np.testing.assert_allclose(y.x.array, plain.ys[k].x.array, atol=1e-4)
    assert_same_in_all_groups((result, result.history, shared.m.x.array.tolist()))


def test_bounds_and_pinned_dofs_hold():
    def fit(p):
        pins = fem.dirichletbc(0.05, dofs_where(p.V, left), p.V)
        controls = [regls.Control(p.m, lower=-0.02, upper=0.1, bcs=pins), p.c]
        return solve(problem_of(p, controls=controls))

    shared, plain = both()
    assert fit(shared).objective == pytest.approx(fit(plain).objective, rel=1e-8)
    assert_same_controls(shared, plain)
    assert comm.allreduce(int(np.isin(shared.m.x.array, [-0.02, 0.1]).sum())) > 0


def test_each_experiment_may_have_a_constant_of_its_own():
    """The dense steps stack the groups' factors, in which the other groups' columns are zero."""

    def fit(p):
        gains = [fem.Constant(p.domain, 1.0) for _ in range(COUNT)]
        misfits = [
            regls.PointResidual(gains[k] * y, p.points, misfit.values, sigma=0.1)
            for k, y, misfit in zip(p.numbers, p.ys, p.misfits, strict=True)
        ]
        problem = problem_of(p, controls=[p.c, *gains], residuals=misfits)
        result = solve(problem)
        return result, [float(gain) for gain in gains], regls.laplace(problem, noise="fit")

    (result, gains, posterior), (expected, right, reference) = map(fit, both())
    assert (result.converged, result.iterations) == (True, expected.iterations)
    assert result.counts.state_solves == expected.counts.state_solves
    assert result.counts.linear_solves == pytest.approx(expected.counts.linear_solves, rel=0.1)
    np.testing.assert_allclose(gains, right, rtol=1e-7)
    np.testing.assert_allclose(posterior.covariance, reference.covariance, rtol=1e-5)


def test_kinks_are_smoothed_in_the_groups_that_have_some():
    def fit(p):
        misfits = [
            regls.PointResidual(y, p.points, misfit.values, sigma=0.1, loss=regls.SmoothL1(1e-3))
            if k == 1
            else misfit
            for k, y, misfit in zip(p.numbers, p.ys, p.misfits, strict=True)
        ]
        return solve(problem_of(p, residuals=[*misfits, p.prior]))

    result, expected = map(fit, both("survey"))
    assert result.converged
    assert result.iterations == pytest.approx(expected.iterations, abs=1)
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)


def test_a_group_asks_about_its_own_states_without_the_others():
    shared, plain = both()
    problem, reference = problem_of(shared), problem_of(plain)
    for k, y, misfit in zip(OWN, shared.ys, shared.misfits, strict=True):
        np.testing.assert_allclose(problem.predict(misfit), reference.predict(plain.misfits[k]))
        found, right = problem.tangent(y, [1.0, 0.5]), reference.tangent(plain.ys[k], [1.0, 0.5])
        np.testing.assert_allclose(found.x.array, right.x.array, atol=1e-10)
        found, right = problem.adjoint(y), reference.adjoint(plain.ys[k])
        np.testing.assert_allclose(found.x.array, right.x.array, atol=1e-8)
    assert problem.objective() == pytest.approx(reference.objective(), rel=1e-11)


def test_data_that_change_in_one_group_change_the_sum():
    shared, plain = both("survey")
    problem, reference = problem_of(shared), problem_of(plain)
    before, G = problem.objective(), problem.jacobian()
    for p in (shared, plain):
        for k, misfit in zip(p.numbers, p.misfits, strict=True):
            if k == 1:
                misfit.values = misfit.values + 0.1
    assert problem.objective() == pytest.approx(reference.objective(), rel=1e-11)
    assert problem.objective() != pytest.approx(before)
    with pytest.raises(regls.ReglsError, match="call it again"):
        G.getPythonContext().product(G.createVecRight().array)


def test_the_log_and_the_callback_belong_to_all_groups(capfd):
    problem = problem_of(experiments("survey"))
    result, log = log_of(problem, capfd, callback=(lambda _: True) if IS_LAST else None)
    assert (result.reason, result.iterations) == (regls.Reason.CALLBACK, 1)
    assert log.count("PointResidual") == COUNT
    assert log.count(", Residual") == 1
    assert (f"in {ensemble.size} groups" in log) == (ensemble.size > 1)


def test_the_time_limit_of_one_group_stops_all():
    problem = problem_of(experiments("transient"))
    with pytest.warns(regls.ReglsWarning, match="time limit"):
        result = solve(problem, time_limit=0 if IS_LAST else 1e3)
    assert result.objective == problem.objective()


def test_a_weight_is_chosen_for_the_data_of_all_groups():
    def choose(p):
        return regls.choose_weight(problem_of(p), p.prior, noise=5.0 * COUNT**0.5, verbose=False)

    found, expected = map(choose, both("survey"))
    assert found.misfit == pytest.approx(expected.misfit, rel=1e-3)
    assert found.path[-1].penalty == pytest.approx(expected.path[-1].penalty, rel=1e-2)


@pytest.mark.parametrize("source", [lambda m: 2 * m, ufl.exp])
def test_a_penalty_through_a_state_counts_in_each_group_that_lists_it(source):
    def problem(p, *, listed):
        w = fem.Function(p.V)
        p.states.append(regls.Interpolation(w, source(p.m)))
        return problem_of(p, residuals=[*p.misfits, p.prior, *[regls.Residual(w - 0.5)] * listed])

    shared, plain = both("survey")
    found, expected = problem(shared, listed=ensemble.rank == 0), problem(plain, listed=True)
    assert solve(found).objective == pytest.approx(solve(expected).objective, rel=1e-8)
    if ensemble.size > 1:
        with pytest.warns(regls.ReglsWarning, match=f"counts {ensemble.size} times"):
            problem(experiments("survey"), listed=True)


@pytest.mark.driver
def test_the_sum_overrides_all_that_derivatives_offer():
    """A method that it inherited would silently give the share of one group."""
    offered = {name for name in vars(Derivatives) if not name.startswith("_")}
    assert offered - set(vars(EnsembleDerivatives)) == {"metric_from"}
