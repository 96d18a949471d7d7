"""The job of `test_two_hosts.py`, for `scripts/two_hosts.sh` with two ranks on each host."""

import os
import shutil
import signal
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls._switches import without

world, host = MPI.COMM_WORLD, MPI.Get_processor_name()
last = world.rank == world.size - 1
NOT_SHARED = "on the host b, does not see the same f.* as the first rank"
assert world.allgather(host) == sorted("ab" * (world.size // 2))


def spaces(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 6, 6), ("Lagrange", 1))
    return V, fem.Function(V), TestFunction(V)


def steady(comm, targets=(1.0,), **settings):
    V, u, v = spaces(comm)
    states, residuals = [], [regls.Residual(u, weight=1e-2)]
    for target in targets:
        y = fem.Function(V)
        states.append(regls.State((inner(grad(y), grad(v)) + (y + y**3 - u) * v) * dx, y))
        residuals.append(regls.Residual(y - fem.Constant(V.mesh, target)))
    return regls.Problem(states, u, residuals, **settings), u


def transient(comm, **settings):
    V, u, v = spaces(comm)
    y, y_prev = fem.Function(V), fem.Function(V)
    F = (0.1 * inner(grad(y), grad(v)) + (y - y_prev - 0.1 * u) * v) * dx
    state = regls.TransientState(F, y, y_prev, times=np.linspace(0, 1, 11), initial=0.0)
    return regls.Problem(state, u, [regls.Residual(y - 1), regls.Residual(u)], **settings), y


def optimum(problem, **settings):
    result = regls.solve(problem, verbose=False, **settings)
    assert result.converged
    return pytest.approx(result.objective, rel=1e-8)


def stop(_):
    if last:
        os.kill(os.getpid(), signal.SIGTERM)


# One rank finds each optimum alone, so that its forms are in the cache of that host only.
first = world.bcast(optimum(steady(MPI.COMM_SELF)[0]).expected if world.rank == 0 else None)
second = world.bcast(
    optimum(transient(MPI.COMM_SELF)[0]).expected if last else None, world.size - 1
)

problem, u = steady(world)
with pytest.warns(regls.ReglsWarning, match="signal"):
    result = regls.solve(problem, checkpoint="shared/run.regls", callback=stop, verbose=False)
assert result.reason is regls.Reason.INTERRUPTED
with without("redundant_factors"):  # so that MUMPS works across the hosts
    assert optimum(steady(world)[0], checkpoint="shared/run.regls", resume=True) == first

series, y = transient(world, scratch="local/scratch", memory_budget=1e3)
assert optimum(series) == second
regls.write_series("shared/y.pvd", series, y)
regls.save_fields("shared/u.fields", {"u": u})
assert len(list(Path("shared").glob("y_p*.vtu"))) == 11 * world.size

# What all ranks write needs a shared folder, even if a killed job has left a file of that name.
if last:
    Path("local/run.regls.partial").touch()
for write in (
    lambda: regls.solve(problem, checkpoint="local/run.regls", verbose=False),
    lambda: regls.save_fields("local/u.fields", {"u": u}),
    lambda: regls.write_series("local/y.pvd", series, y),
):
    with pytest.raises(regls.ReglsError, match=NOT_SHARED):
        write()
assert host == "b" or {path.name for path in Path("local").iterdir()} == {"cache", "scratch", "tmp"}
world.barrier()

# The first rank alone writes results and reads tables. Saved fields may be copied to each host.
result.save("local/result.json")
assert Path("local/result.json").exists() == (host == "a")
if world.rank == 0:
    Path("local/data.csv").write_text("x,y,value\n0.1,0.2,3\n0.3,0.2,4\n")
    shutil.copy("shared/u.fields", "local")
assert regls.read_measurements("local/data.csv").values.tolist() == [3, 4]
with pytest.raises(regls.InputError, match=NOT_SHARED):
    regls.load_fields("local/u.fields", {"u": u})
if last:
    shutil.copy("shared/u.fields", "local")
world.barrier()
regls.load_fields("local/u.fields", {"u": u})

# An ensemble has a group on each host. Its checkpoint resumes on all ranks as one group.
group = world.Split(host == "b")
ensemble = world.Split(group.rank)
targets = (1.0, 2.0)
both = optimum(steady(MPI.COMM_SELF, targets)[0])
problem, _ = steady(group, [targets[ensemble.rank]], ensemble=ensemble)
with pytest.raises(regls.ReglsError, match=NOT_SHARED):
    regls.solve(problem, checkpoint="local/groups.regls", verbose=False)
with pytest.warns(regls.ReglsWarning, match="signal"):
    regls.solve(problem, checkpoint="shared/groups.regls", callback=stop, verbose=False)
if group.rank == 0:  # each host gets another checkpoint of the same name
    shutil.copy(f"shared/{'groups' if host == 'a' else 'run'}.regls", "local/copy.regls")
world.barrier()
with pytest.raises(regls.InputError, match=NOT_SHARED):
    regls.solve(problem, checkpoint="local/copy.regls", resume=True, verbose=False)
assert optimum(problem) == both
assert optimum(steady(world, targets)[0], checkpoint="shared/groups.regls", resume=True) == both
