"""Runs that a signal, the time limit or the callback ends."""

import os
import signal
import time

import pytest
from problems import semilinear
from support import LAST, comm, solve

import dolfinx_regls as regls
from dolfinx_regls import Reason
from dolfinx_regls._petsc.linear_solver import LinearSolver

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_to_one_rank_in_the_middle_of_a_step(number, monkeypatch, folder):
    def mine(*_):
        raise AssertionError("the caller's handler ran")

    p, seen = semilinear(), []
    original = LinearSolver.solve

    def solve_and_signal(*arguments, **keywords):
        if LAST and len(seen) == 1:
            seen.append(None)
            os.kill(os.getpid(), number)
        return original(*arguments, **keywords)

    monkeypatch.setattr(LinearSolver, "solve", solve_and_signal)
    previous = signal.signal(number, mine)
    try:
        with pytest.warns(regls.ReglsWarning, match="signal"):
            result = solve(
                p.problem, callback=seen.append, checkpoint=folder / "run", checkpoint_interval=1e3
            )
        assert signal.getsignal(number) is mine
    finally:
        signal.signal(number, previous)
    assert (result.reason, result.iterations) == (Reason.INTERRUPTED, 1)
    assert p.problem.objective() == pytest.approx(result.objective, rel=1e-12)
    resumed = solve(semilinear().problem, checkpoint=folder / "run", resume=True)
    assert resumed.history[0] == result.history[0]


def test_time_limit(monkeypatch):
    p, now = semilinear(), [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def callback(_):
        now[0] += 40.0 * LAST

    with pytest.warns(regls.ReglsWarning, match="time limit"):
        result = solve(p.problem, time_limit=60, callback=callback)
    assert (result.reason, result.iterations) == (Reason.TIME_LIMIT, 2)
    assert p.problem.objective() == pytest.approx(result.objective, rel=1e-12)


def test_callback_sees_the_best_point_and_stops_from_one_rank():
    parts, seen = semilinear(), []

    def callback(record):
        assert parts.problem.objective() == pytest.approx(record.objective, rel=1e-12)
        seen.append(record)
        return record.iteration == 2 and comm.rank == comm.size - 1

    result = solve(parts.problem, callback=callback)
    assert result.reason is regls.Reason.CALLBACK
    assert result.history == tuple(seen)
    assert result.iterations == 2
