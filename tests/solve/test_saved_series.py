"""A per-step control comes back from `save_fields` with all its steps."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from problems import UNEVEN, decay, reaction, tracking
from support import by_position, solve

import dolfinx_regls as regls
from dolfinx_regls import Control, InputError, Problem, Residual, load_fields, save_fields


def with_two_controls():
    p = reaction()
    controls = [Control(p.source, per_step=True), Control(p.rate, per_step=True)]
    return p, Problem(p.state, controls, Residual(p.y)), {"source": p.source, "rate": p.rate}


@pytest.mark.quick
@pytest.mark.three_ranks
def test_series_of_a_function_and_of_a_constant(folder):
    p, problem, fields = with_two_controls()
    problem.set_series(p.source, lambda t: lambda x: (0.5 - t) * (x[0] + 2 * x[1]))
    problem.set_series(p.rate, [0.3, 0.2, 0.1, 0.0])
    save_fields(folder / "series.regls", fields)
    q, other, fields = with_two_controls()
    load_fields(folder / "series.regls", fields)
    assert other.objective() == pytest.approx(problem.objective(), rel=1e-12)
    np.testing.assert_array_equal(other.get_series(q.rate), [0.3, 0.2, 0.1, 0.0])
    np.testing.assert_array_equal(other.get_series(q.source), problem.get_series(p.source))


def test_optimum_loads_on_one_rank(folder, monkeypatch):
    result = solve(problem := tracking(p := decay(UNEVEN)))
    save_fields(folder / "optimum.regls", {"u": p.u})
    monkeypatch.setattr("problems.comm", MPI.COMM_SELF)
    alone = tracking(q := decay(UNEVEN))
    load_fields(folder / "optimum.regls", {"u": q.u})
    assert alone.objective() == pytest.approx(result.objective, rel=1e-12)
    first = by_position(p.u, problem.get_series(p.u)[0])
    np.testing.assert_array_equal(by_position(q.u, alone.get_series(q.u)[0]), first)


def test_one_value_replaces_a_series_that_ends_with_it(folder):
    p, problem, _ = with_two_controls()
    save_fields(folder / "one.regls", {"rate": fem.Constant(p.domain, 0.4)})
    problem.set_series(p.rate, [0.1, 0.2, 0.3, 0.4])
    load_fields(folder / "one.regls", {"rate": p.rate})
    np.testing.assert_array_equal(problem.get_series(p.rate), [0.4] * 4)


def test_a_part_of_a_function_cannot_take_a_series(folder):
    p, problem, fields = with_two_controls()
    regls.save_fields(folder / "series.regls", fields)
    whole = fem.Function(
        fem.functionspace(p.domain, basix.ufl.mixed_element([p.V.ufl_element()] * 2))
    )
    with problem, pytest.raises(InputError, match="a value for each step"):
        load_fields(folder / "series.regls", {"source": whole.sub(0)})
