"""Checkpoints."""

import shutil
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import poisson, semilinear
from support import DATA, comm, field, integral, run, solve
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Control, InputError, Problem, Residual, Result


def after(iterations):
    return lambda record: record.iteration == iterations


def every_kind(ranks):
    """A per-step field, a cubic field, an edge-element field and Constants, on an explicit mesh."""
    x = np.array([[i / 2, j / 2] for j in range(3) for i in range(3)])
    cells = np.array([[k, k + 1, k + 4][::s] for k, s in ((0, 1), (1, -1), (3, 1), (4, 1))])
    cells = np.vstack([cells, [[k + 3, k, k + 4] for k in (0, 1, 3, 4)]]).astype(np.int64)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    mine = slice(None if ranks.rank == 0 else 0)
    domain = mesh.create_mesh(ranks, cells=cells[mine], x=x[mine], e=element)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, y_prev, source, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    cubic, wind = (
        fem.Function(fem.functionspace(domain, e)) for e in (("Lagrange", 3), ("N1curl", 2))
    )
    rate, pulse = fem.Constant(domain, [0.5, 1.0]), fem.Constant(domain, 0.0)
    F = (y - y_prev + inner(wind, grad(y)) + rate[0] * y - source - pulse * rate[1]) * v
    F += ufl.exp(cubic) * inner(grad(y), grad(v))
    initial = field(V, lambda x: x[0] - x[1] ** 2)
    state = regls.TransientState(F * dx(degree=4), y, y_prev, initial=initial, times=[0, 1, 2])
    controls = [Control(source, per_step=True), cubic, wind, rate, Control(pulse, per_step=True)]
    residuals = [Residual(y - 3 * ufl.SpatialCoordinate(domain)[1])]
    residuals += [Residual(u, weight=0.05) for u in (source, cubic, wind, rate, pulse)]
    return SimpleNamespace(problem=Problem(state, controls, residuals), **locals())


def moments(p):
    x = ufl.SpatialCoordinate(p.domain)
    fields = (p.source * x[0], p.cubic * x[0] ** 2 * x[1], inner(p.wind, x) * x[1])
    return [*(integral(f * dx) for f in fields), *p.rate.value, *p.problem.get_series(p.pulse)]


@pytest.mark.parametrize("writer", ["all ranks", "one rank"])
@pytest.mark.three_ranks
def test_every_kind_of_control_comes_back_on_another_partition(writer, folder):
    ranks = [comm, MPI.COMM_SELF][:: 1 if writer == "all ranks" else -1]
    path = folder / "a: b" / "run.regls"
    saved = None
    if ranks[0] is comm or comm.rank == 0:
        p = every_kind(ranks[0])
        saved = solve(p.problem, checkpoint=path, callback=after(2)), moments(p)
    result, expected = comm.bcast(saved)
    if ranks[1] is comm or comm.rank == 0:
        q = every_kind(ranks[1])
        with pytest.warns(regls.ReglsWarning, match="iteration limit"):
            resumed = solve(q.problem, checkpoint=path, resume=True, max_iterations=2)
        assert resumed.objective == pytest.approx(result.objective, rel=1e-12)
        np.testing.assert_allclose(moments(q), expected, rtol=1e-11)
        assert resumed.history == result.history
        assert resumed.counts.state_solves == result.counts.state_solves + 1


@pytest.mark.three_ranks
def test_stored_files_of_format_1_open(folder):
    if comm.rank == 0:
        shutil.copy(DATA / "checkpoint-1.regls", folder / "run")
    comm.barrier()
    stored, p = Result.load(DATA / "result-1.json"), every_kind(comm)
    with pytest.warns(regls.ReglsWarning, match="iteration limit"):
        resumed = solve(p.problem, checkpoint=folder / "run", resume=True, max_iterations=2)
    assert resumed.history == stored.history
    assert resumed.objective == pytest.approx(stored.objective, rel=1e-11)
    assert (stored.iterations, stored.reason) == (2, regls.Reason.CALLBACK)


def test_resumed_run_continues_where_the_first_would_have(folder):
    settings = {"preset": "paper", "checkpoint": folder / "run", "resume": True}
    whole = solve(semilinear().problem, preset="paper", callback=after(6))
    first = solve(semilinear().problem, callback=after(3), **settings)
    resumed = solve(semilinear().problem, callback=after(6), **settings)
    assert resumed.initial_objective == first.initial_objective
    assert resumed.history[:3] == first.history
    # What was stored is exact, but MUMPS on several ranks repeats a run only to rounding.
    gammas = [r.gamma for r in whole.history]
    assert [r.gamma for r in resumed.history] == pytest.approx(gammas, rel=1e-12)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-12)
    assert resumed.initial_objective == pytest.approx(whole.initial_objective, rel=1e-14)
    assert [path.name for path in folder.iterdir()] == ["run"]


def flipped(data, position):
    return data[:position] + bytes([data[position] ^ 1]) + data[position + 1 :]


def warped():
    domain = mesh.create_unit_square(comm, 8, 8)
    domain.geometry.x[:, 0] **= 1.1
    return poisson(domain=domain).problem


def with_control(element):
    p = poisson()
    u = fem.Function(fem.functionspace(p.mesh, element))
    return Problem(regls.State(ufl.replace(p.F, {p.u: u}), p.y, [p.bc]), u, p.residuals[0])


def with_fewer_residuals():
    p = poisson()
    return Problem(p.state, p.u, p.residuals[0])


@pytest.mark.parametrize(
    ("cause", "damage", "make_problem"),
    [
        ("is empty", lambda data: b"", None),
        ("not a checkpoint", lambda data: b"x,y\n" * 99, None),
        ("cut short", lambda data: data[:30], None),
        ("should have", lambda data: data[:-1], None),
        ("checksum of its fields", lambda data: flipped(data, 2000), None),
        ("checksum of its description", lambda data: flipped(data, len(data) - 9), None),
        ("format version 257", lambda data: flipped(data, 17), None),
        ("128 cells, not 72", bytes, lambda: poisson(6).problem),
        ("other vertices", bytes, warped),
        ("controls are.*P1.*discontinuous P0", bytes, lambda: with_control(("DG", 0))),
        ("residuals are 2", bytes, with_fewer_residuals),
    ],
)
def test_unfit_file_is_refused_and_left_alone(cause, damage, make_problem, folder):
    path = folder / "run"
    solve(poisson().problem, checkpoint=path)
    if comm.rank == 0:
        path.write_bytes(damage(path.read_bytes()))
    comm.barrier()
    before = path.read_bytes()
    problem = make_problem() if make_problem else poisson().problem
    with pytest.raises(InputError, match=cause):
        solve(problem, checkpoint=path, resume=True)
    assert path.read_bytes() == before


@pytest.mark.quick
def test_existing_file_is_not_overwritten_without_resume(folder):
    solve(poisson().problem, checkpoint=folder / "run")
    with pytest.raises(InputError, match="resume=True"):
        solve(poisson().problem, checkpoint=folder / "run")
    with pytest.raises(InputError, match="needs checkpoint="):
        solve(poisson().problem, resume=True)


# Rank 0 kills itself, and so the job, at the given line event inside the package.
VICTIM = """
import os, signal, sys
from problems import semilinear
from support import comm, solve
path, where, fuse = sys.argv[1], sys.argv[2], [int(sys.argv[3])]
problem = semilinear(ranks=comm).problem

def burn(frame, event, _):
    fuse[0] -= 1
    if fuse[0] == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return burn

def callback(record):
    if comm.rank == 0:
        print("finished", record.iteration, flush=True)
        sys.settrace(lambda frame, *_: burn if where in frame.f_code.co_filename else None)

result = solve(problem, preset="paper", checkpoint=path, resume=True, callback=callback)
if comm.rank == 0:
    print("optimum", result.objective)
"""


def killed(path, trial, ranks=1):
    """Kill a run at a seeded moment, inside a write in odd trials; return its last iteration."""
    where, lines = ("container.py", 1500) if trial % 2 else ("_optimizer", 9000)
    moment = np.random.default_rng(trial).integers(1, lines)
    output = run("-c", VICTIM, path, where, moment, ranks=ranks, status=None)
    assert "optimum" not in output
    return int(output.split("finished")[-1].split()[0])


@pytest.fixture(scope="module")
def optimum():
    return solve(semilinear().problem, preset="paper").objective


@pytest.mark.driver
def test_killed_at_twenty_random_moments(folder, optimum):
    half_written = 0
    for trial in range(20):
        path, seen = folder / f"run{trial}", []
        last = killed(path, trial)
        half_written += path.with_name(f"run{trial}.partial").exists()
        settings = {"checkpoint": path, "resume": True, "callback": seen.append}
        resumed = solve(semilinear().problem, preset="paper", **settings)
        assert seen[0].iteration > last
        assert resumed.objective == pytest.approx(optimum, rel=1e-10)
    assert half_written >= 5


@pytest.mark.driver
@pytest.mark.launcher
@pytest.mark.parametrize("trial", [0, 1])
def test_killed_on_three_ranks_and_resumed_on_two(folder, optimum, trial):
    last = killed(folder / "run", trial, ranks=3)
    output = run("-c", VICTIM, folder / "run", "nowhere", -1, ranks=2)
    assert int(output.split("finished")[1].split()[0]) > last
    assert float(output.split("optimum")[1].split()[0]) == pytest.approx(optimum, rel=1e-10)
