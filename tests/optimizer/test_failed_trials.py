"""Failures at trial points and on single ranks, stopping, and results that must not go stale."""

import os
import signal
import time

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from problems import UNEVEN, decay, poisson, semilinear, tracking
from support import ROOT, boundary_dofs, comm, run, solve
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Problem, Reason, Residual, State
from dolfinx_regls._petsc.linear_solver import LinearSolver

LAST = comm.rank == comm.size - 1


def failed(result):
    return [record.note for record in result.history if record.rho is None]


def test_fit_just_below_the_fold():
    """-y'' = λ exp(y) has no solution beyond λ = 3.5138."""
    line = mesh.create_unit_interval(comm, 40)
    V = fem.functionspace(line, ("Lagrange", 2))
    y, data, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    rate = fem.Constant(line, 3.51)
    F = (y.dx(0) * v.dx(0) - rate * ufl.exp(y) * v) * dx
    state = State(F, y, [fem.dirichletbc(0.0, boundary_dofs(V), V)])
    problem = Problem(state, rate, Residual(y - data))
    problem.objective()
    data.x.array[:], y.x.array[:], rate.value = y.x.array, 0.0, 1.0
    result = solve(problem)
    assert result.converged
    assert rate.value == pytest.approx(3.51, rel=1e-9)
    assert "Newton's method" in failed(result)[0]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("state", "NaN"),
        ("matrix", "NaN"),
        ("residual", "residuals[0] is NaN"),
        ("singular", "singular"),
    ],
)
def test_failure_at_a_trial_point_rejects_the_step(fault, cause):
    """From c = 1 the full step for √c = 0.1 lands at c < 0."""
    p = poisson(4)
    c = fem.Constant(p.mesh, 1.0)
    root, clipped = ufl.sqrt(c), ufl.sqrt(ufl.max_value(c, 1e-99)) * ufl.conditional(c > 0, 1, 0)
    F, misfit = {
        "state": (p.y - root, p.y - 0.1),
        "matrix": (p.y / root - 1, p.y - 0.1),
        "residual": (p.y - c, ufl.sqrt(p.y) - 0.1),
        "singular": (clipped * p.y - c, p.y - 0.1),
    }[fault]
    result = solve(Problem(State(F * p.v * dx, p.y), c, Residual(misfit)))
    assert result.converged
    assert cause in failed(result)[0]
    assert c.value == pytest.approx(0.01, rel=1e-9)
    np.testing.assert_allclose(p.y.x.array, 0.01 if fault == "residual" else 0.1, rtol=1e-9)


def test_failed_time_step_at_a_trial_point():
    p = decay(UNEVEN)
    c = fem.Constant(p.domain, 1.0)
    F = p.F - ufl.sqrt(c + 0.5 - p.t) * p.v * dx
    state = regls.TransientState(
        F, p.y, p.y_prev, initial=p.initial, times=UNEVEN, time=p.t, dt=p.dt
    )
    data = fem.Function(p.V)
    problem = Problem(state, c, Residual(p.y - data, at=0.5))
    c.value = 0.001
    problem.objective()
    data.x.array[:], c.value = p.y.x.array, 9.0
    result = solve(problem)
    assert c.value == pytest.approx(0.001, rel=1e-6)
    assert "in step 1 (t = 0.1)" in failed(result)[0]


def starve_krylov(monkeypatch, when):
    """Give the state's Krylov solver a single iteration in the solves that `when` picks."""
    original = LinearSolver._apply

    def apply(self, ksp, *arguments):
        if ksp.getOptionsPrefix() == "regls_state_":
            ksp.setTolerances(max_it=1 if when(self.plan.tally) else 1000)
        return original(self, ksp, *arguments)

    monkeypatch.setattr(LinearSolver, "_apply", apply)


@pytest.mark.parametrize("equation", ["the state", "the adjoint equation"])
def test_diverged_krylov_solve_at_a_trial_point(equation, monkeypatch):
    clean = solve(poisson(linear_solver="amg").problem)
    doomed = clean.counts.linear_solves - (equation == "the state")
    starve_krylov(monkeypatch, lambda tally: tally.linear_solves == doomed)
    result = solve(poisson(linear_solver="amg").problem)
    assert result.objective == pytest.approx(clean.objective, rel=1e-9)
    assert f"solve {equation}" in failed(result)[0]
    assert "DIVERGED_MAX_IT" in failed(result)[0]


@pytest.mark.parametrize("step", ["cg", "lsqr"])
def test_failed_tangent_solve_is_an_error_and_keeps_the_best_point(step, monkeypatch):
    p, seen = semilinear(linear_solver="amg"), []
    starve_krylov(monkeypatch, lambda _: seen)
    with pytest.raises(regls.StateSolveError, match=r"(tangent|adjoint) equation"):
        solve(p.problem, step=step, callback=seen.append)
    monkeypatch.undo()
    assert p.problem.objective() == pytest.approx(seen[0].objective, rel=1e-9)
    assert solve(p.problem, step=step).converged


def test_exception_in_the_callback_of_one_rank():
    p, seen = semilinear(), []

    def callback(record):
        seen.append(record.objective)
        if LAST:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        solve(p.problem, callback=callback)
    assert p.problem.objective() == pytest.approx(seen[0], rel=1e-12)


@pytest.mark.parametrize("calls_left", [2, 12, 30])
def test_exception_in_on_step_of_one_rank(calls_left):
    class Unpicklable(Exception):
        pass

    fuse = [np.inf]

    def on_step(_):
        fuse[0] -= 1
        if LAST and fuse[0] == 0:
            raise Unpicklable("mine")

    problem = tracking(decay(UNEVEN, on_step=on_step), memory_budget=0)
    fuse[0] = calls_left
    with pytest.raises((Unpicklable, regls.ReglsError), match="mine"):
        solve(problem)
    assert solve(problem).objective == pytest.approx(solve(tracking(decay(UNEVEN))).objective)


def test_files_that_cannot_be_written(folder):
    if comm.rank == 0:
        (folder / "file").write_text("kept")
    comm.barrier()
    p, blocked = decay(UNEVEN), folder / "file" / "below"
    problem = tracking(p)
    result = solve(problem)
    for write in (result.save, result.save_history, result.plot):
        with pytest.raises(regls.ReglsError, match="Cannot write"):
            write(blocked)
    with pytest.raises(regls.ReglsError, match="Cannot write"):
        regls.write_series(blocked / "y.pvd", problem, p.y)
    with pytest.raises(regls.ReglsError, match="Cannot write"):
        solve(problem, checkpoint=blocked)
    assert (folder / "file").read_text() == "kept"


def test_zero_gradient_at_the_start():
    p = poisson()
    p.u.x.array[:] = 0.0
    state = State((inner(grad(p.y), grad(p.v)) - p.u**2 * p.v) * dx, p.y, [p.bc])
    result = solve(Problem(state, p.u, p.residuals))
    assert (result.reason, result.iterations) == (Reason.ZERO_GRADIENT, 0)


@pytest.mark.parametrize("linear_solver", ["direct", "amg"])
@pytest.mark.parametrize("preset", [None, "paper"])
def test_stall_at_rounding_level(linear_solver, preset):
    result = solve(semilinear(linear_solver=linear_solver).problem, eps_g=0, preset=preset)
    assert (result.reason, result.converged) == (Reason.ROUNDING_LEVEL, True)
    assert sum(not record.accepted for record in result.history) <= 3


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


def adjustable():
    p = poisson(5)
    p.k, p.weight = fem.Constant(p.mesh, 1.0), fem.Constant(p.mesh, 1e-3)
    F = ((p.k + p.z**2) * inner(grad(p.y), grad(p.v)) - p.u * p.v) * dx
    p.sensors = regls.PointResidual(p.y, [[0.3, 0.3]], [0.2])
    p.residuals = [
        Residual(p.y - p.z),
        Residual(p.u, weight=p.weight),
        Residual(p.u, ufl.ds),
        p.sensors,
    ]
    p.make = lambda: Problem(State(F, p.y, [p.bc]), p.u, p.residuals)
    return p


def on_last_rank(function):
    function.x.array[0] += 0.5 * LAST


CHANGES = {
    "control": lambda p: on_last_rank(p.u),
    "Constant": lambda p: setattr(p.k, "value", 2.0),
    "data": lambda p: on_last_rank(p.z),
    "boundary value": lambda p: setattr(p.g, "value", 0.3),
    "weight": lambda p: setattr(p.residuals[0], "weight", 5.0),
    "weight as a Constant": lambda p: setattr(p.weight, "value", 0.1),
    "sensor values": lambda p: p.sensors.values.fill(1.0),
    "mesh": lambda p: np.multiply(p.mesh.geometry.x, 1.5, out=p.mesh.geometry.x),
}


@pytest.mark.parametrize("what", CHANGES)
def test_no_stale_results(what):
    p = adjustable()
    used = p.make()
    before = solve(used).objective
    used.gradient()
    CHANGES[what](p)
    objective, gradient, start = used.objective(), used.gradient().array.copy(), p.u.x.array.copy()
    optimum = solve(used).objective
    p.u.x.array[:] = start
    fresh = p.make()
    assert objective != pytest.approx(before, rel=1e-6)
    assert objective == pytest.approx(fresh.objective(), rel=1e-12)
    np.testing.assert_allclose(gradient, fresh.gradient().array, atol=1e-14)
    assert optimum == pytest.approx(solve(fresh).objective, rel=1e-10)


def test_no_stale_results_from_what_on_step_reads():
    rate = [0.0]
    p = decay(UNEVEN, on_step=lambda t: p.u.x.array.fill(rate[0] * t))
    problem = Problem(p.state, p.initial, Residual(p.y, at=0.1))
    for rate[0] in (0.0, 20.0):
        assert problem.objective() == pytest.approx(0.5 * ((2 + 0.01 * rate[0]) / 1.1) ** 2)


def test_changes_that_would_mix_two_problems_are_refused():
    p = adjustable()
    problem = p.make()
    jacobian = problem.jacobian()
    with pytest.raises(regls.InputError, match="callback changed"):
        solve(problem, callback=lambda _: on_last_rank(p.z))
    with pytest.raises(PETSc.Error) as caught:
        jacobian.mult(*jacobian.createVecs())
    assert "call it again" in str(caught.value.__cause__)


def test_problems_on_subcommunicators_and_inside_each_other():
    part = comm.Split(comm.rank % 2)
    inner_problem = poisson(
        4 + comm.rank % 2, ranks=part, petsc_options={"pc_type": "jacobi"}
    ).problem
    nested, before = [], PETSc.Options().getAll()
    outer = solve(semilinear().problem, callback=lambda _: nested.append(solve(inner_problem)))
    alone = solve(poisson(4 + comm.rank % 2, ranks=MPI.COMM_SELF).problem)
    assert nested[-1].objective == pytest.approx(alone.objective, rel=1e-9)
    assert outer.objective == pytest.approx(solve(semilinear().problem).objective, rel=1e-12)
    assert PETSc.Options().getAll() == before


def test_closed_problem_refuses_work_and_keeps_the_optimum():
    p = poisson()
    with p.problem as problem:
        result = solve(problem)
    problem.close()
    with pytest.raises(regls.ReglsError, match="closed"):
        problem.objective()
    assert Problem(p.state, p.u, p.residuals).objective() == pytest.approx(result.objective)


def test_problem_that_is_dropped_unclosed_is_released():
    p = poisson(4, linear_solver="direct")
    solve(p.problem)
    cache = p.problem._core.reduced().system.workspace.cache
    assert cache._pools
    del p
    poisson(2)
    assert not cache._pools


@pytest.mark.driver
@pytest.mark.launcher
def test_short_soak():
    assert "60 problems" in run(ROOT / "scripts" / "soak.py", "--problems", 60, ranks=2)


LONE_FAILURE = """
import problems, support
from dolfinx_regls._states.equation import Equation
from dolfinx_regls._mpi import lifeline

lifeline.PATIENCE = 0.5
if support.comm.rank == 1:
    Equation.tangent = lambda *_: bytearray(2**60)
support.solve(problems.poisson().problem)
"""


@pytest.mark.driver
@pytest.mark.launcher
def test_rank_that_runs_out_of_memory_ends_the_job():
    output = run("-c", LONE_FAILURE, ranks=3, status=None)
    assert "MemoryError" in output
    assert "Rank 1 alone failed" in output
