"""`laplace` takes the data of all groups, and gives each the error bars of its own states."""

import numpy as np
import pytest
from ensembles import IS_LAST, OWN, assert_same_in_all_groups, both, dx, ensemble, problem_of
from support import solve

import dolfinx_regls as regls

pytestmark = pytest.mark.filterwarnings(
    "ignore:The model does not fit", "ignore:rank=", "ignore:With σ"
)


def posteriors(kind, **options):
    shared, plain = both(kind)
    found = []
    for p in (shared, plain):
        problem = problem_of(p)
        solve(problem, eps_g=1e-8)
        found.append(regls.laplace(problem, **options))
    return shared, plain, *found


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("kind", "options"), [("nonlinear", {"noise": "fit"}), ("survey", {"rank": 3})]
)
def test_the_deviations_are_those_of_the_whole(kind, options):
    shared, plain, found, right = posteriors(kind, **options)
    y, reference = shared.ys[0], plain.ys[OWN[0]]
    np.testing.assert_allclose(found.eigenvalues, right.eigenvalues, rtol=1e-4, atol=1e-8)
    assert_same_in_all_groups((found.eigenvalues.tolist(), found.covariance.tolist(), found.noise))
    assert found.noise == pytest.approx(right.noise, rel=1e-6)
    assert found.std(shared.c) == pytest.approx(right.std(plain.c), rel=1e-5)
    assert found.std(y * dx) == pytest.approx(right.std(reference * dx), rel=1e-5)
    for ours, theirs in ((shared.m, plain.m), (y, reference)):
        np.testing.assert_allclose(found.std(ours).x.array, right.std(theirs).x.array, rtol=1e-4)
        draws = found.sample(ours, seed=3), right.sample(theirs, seed=3)
        np.testing.assert_allclose(draws[0].x.array, draws[1].x.array, atol=1e-4)
    np.testing.assert_allclose(found.modes[0][0].x.array, right.modes[0][0].x.array, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The Gaussian approximation")
def test_transient_states_and_the_check():
    shared, plain, found, right = posteriors("transient", rank=100)
    y, reference = shared.ys[0], plain.ys[OWN[0]]
    np.testing.assert_allclose(found.std(y * dx), right.std(reference * dx), rtol=1e-4)
    ours, theirs = found.std(y, time=0.25), right.std(reference, time=0.25)
    np.testing.assert_allclose(ours.x.array, theirs.x.array, rtol=1e-4)
    assert found.check(5) == pytest.approx(right.check(5), rel=1e-3)


def test_each_group_may_ask_about_a_time_of_its_own():
    shared, plain, found, right = posteriors("transient", rank=100)
    time = 0.25 if IS_LAST else 0.4
    ours = found.std(shared.ys[0] * dx, time=time)
    assert ours == pytest.approx(right.std(plain.ys[OWN[0]] * dx, time=time), rel=1e-4)


@pytest.mark.skipif(ensemble.size == 1, reason="needs several groups")
def test_the_groups_must_ask_for_the_same_kind_of_thing():
    shared, _, found, _ = posteriors("survey")
    with pytest.raises(regls.InputError, match=r"controls\[0\] in group 0, but a state"):
        found.std(shared.ys[0] if IS_LAST else shared.m)
    with pytest.raises(regls.InputError, match=r"\[group \d\] The argument of std must be"):
        found.std("y" if IS_LAST else shared.m)
