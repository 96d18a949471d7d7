"""The Burgers problem of Onwunta and Royer, against values from a separate implementation."""

import burgers
import paper_tables
import pytest
from support import solve

REFERENCE = {0.1: (0.1371371461, 0.0945498222), 0.01: (0.1569144665, 0.0588215734)}


@pytest.mark.parametrize(("nu", "most"), [(0.1, 8), (0.01, 14)])
def test_default_settings(nu, most):
    with burgers.make_problem(nu) as problem:
        result = solve(problem)
    assert (result.initial_objective, result.objective) == pytest.approx(REFERENCE[nu], rel=1e-8)
    assert result.counts.state_solves <= most


@pytest.mark.driver
@pytest.mark.parametrize("nu", REFERENCE)
def test_finer_grid_needs_hardly_more_solves(nu):
    coarse, fine = (solve(burgers.make_problem(nu, n)) for n in (50, 200))
    assert fine.converged
    assert fine.counts.state_solves <= coarse.counts.state_solves + 2


@pytest.mark.driver
@pytest.mark.parametrize(("nu", "solves"), [(0.1, [17, 19, 21]), (0.01, [18, 21, 27])])
@pytest.mark.parametrize("theta", [0.0, 0.5])
def test_paper_counts(nu, solves, theta):
    result = solve(burgers.make_problem(nu), preset="paper", theta=theta, eps_R=1e-2, eps_g=1e-6)
    rows = paper_tables.EXPERIMENTS[f"burgers-{nu}"].state_solves
    ours = [paper_tables.counts_at(result, *tolerances).state_solves for tolerances in rows]
    printed = [row[paper_tables.THETAS.index(theta)] for row in rows.values()]
    assert all(mine <= theirs + 2 for mine, theirs in zip(ours, printed, strict=True))
    assert theta > 0 or ours == solves
