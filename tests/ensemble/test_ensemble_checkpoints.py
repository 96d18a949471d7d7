"""A checkpoint of an ensemble resumes with the same groups, with others, and with none."""

import shutil

import numpy as np
import pytest
from ensembles import COUNT, dx, ensemble, experiments, problem_of
from support import DATA, by_position, comm, solve

import dolfinx_regls as regls


def whole():
    return experiments(numbers=range(COUNT), ranks=comm)


def limited(p, *, of_states=False):
    limits = [
        regls.Constraint(p.m + p.c, upper=0.3, measure=dx),
        regls.Constraint(p.m * dx, lower=-0.1),
    ]
    limits += [regls.Constraint(y * dx, upper=1.1) for y in p.ys if of_states]
    return problem_of(p, constraints=limits)


def stop_after(count):
    return lambda record: record.iteration >= count


@pytest.mark.three_ranks
@pytest.mark.parametrize(("first", "second"), [(experiments, whole), (whole, experiments)])
def test_a_run_resumes_with_another_number_of_groups(folder, first, second):
    before, after, path = first(), second(), folder / "run.regls"
    begun = solve(problem_of(before), checkpoint=path, callback=stop_after(1))
    problem = problem_of(after)
    with pytest.warns(regls.ReglsWarning, match="iteration limit"):
        same = solve(problem, checkpoint=path, resume=True, max_iterations=1)
    assert same.objective == pytest.approx(begun.objective, rel=1e-10)
    np.testing.assert_array_equal(by_position(after.m), by_position(before.m))
    result = solve(problem, checkpoint=path, resume=True)
    assert result.history[0] == begun.history[0]
    assert result.objective == pytest.approx(solve(problem_of(whole())).objective, rel=1e-8)


def test_the_same_groups_get_their_guesses_and_multipliers_back(folder):
    path = folder / "run.regls"
    done = solve(limited(experiments(), of_states=True), checkpoint=path)
    p = experiments()
    for y in p.ys:
        y.x.array[:] = 1e200  # from which Newton's method could not start
    again = solve(limited(p, of_states=True), checkpoint=path, resume=True)
    assert again.converged
    assert again.iterations <= done.iterations + 2
    np.testing.assert_allclose(again.multipliers, done.multipliers, atol=1e-4)


@pytest.mark.parametrize("of_states", [False, True])
def test_other_groups_get_the_multipliers_if_no_constraint_holds_a_state(folder, of_states):
    path = folder / "run.regls"
    done = solve(limited(experiments(), of_states=of_states), checkpoint=path)
    again = solve(limited(whole(), of_states=of_states), checkpoint=path, resume=True)
    assert again.converged
    assert again.objective == pytest.approx(done.objective, rel=1e-7)
    assert of_states or again.iterations <= done.iterations + 2


def test_other_controls_are_refused_by_all_groups(folder):
    path, p = folder / "run.regls", experiments()
    solve(problem_of(whole()), checkpoint=path, callback=stop_after(1))
    with pytest.raises(regls.InputError, match="its controls are"):
        solve(problem_of(p, controls=p.m), checkpoint=path, resume=True)


def test_a_file_of_other_experiments_is_refused(folder):
    path = folder / "run.regls"
    solve(problem_of(experiments()), checkpoint=path, callback=stop_after(1))
    more = experiments(numbers=range(COUNT + 1), ranks=comm)
    with pytest.raises(regls.InputError, match=r"its (groups have|states are)"):
        solve(problem_of(more), checkpoint=path, resume=True)


def test_the_stored_file_of_two_groups_resumes(folder):
    """It was written after the last iteration, by two groups with the experiments 0, 2 and 1."""
    if comm.rank == 0:
        shutil.copy(DATA / "checkpoint-5.regls", folder / "run.regls")
    comm.barrier()
    p = experiments() if ensemble.size == 2 else experiments(numbers=range(3), ranks=comm)
    result = solve(limited(p), checkpoint=folder / "run.regls", resume=True)
    assert result.converged
    assert result.objective == pytest.approx(92.6036004383249, rel=1e-8)
    assert 59 <= result.iterations <= 59 + 2
