"""A job that is killed, or merely slow, while it compiles does not stand in another's way."""

import os
import signal

import dolfinx.jit
import pytest
import ufl
from dolfinx import fem, mesh
from support import comm, finish, start

import dolfinx_regls as regls
from dolfinx_regls._forms.measures import volume_of

pytestmark = pytest.mark.driver

PAUSING_JOB = """
import os, signal, cffi
from dolfinx import mesh
from support import comm
from dolfinx_regls._forms.measures import volume_of

def paused(*arguments, build=cffi.FFI.compile, **options):
    os.kill(os.getpid(), signal.SIGSTOP)
    return build(*arguments, **options)

cffi.FFI.compile = paused
print(f"volume {volume_of(mesh.create_interval(comm, 2, [0, 3])):.6f}")
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty one, in which FFCx gives up on a lock after a second."""
    options = dolfinx.jit.get_options() | {"cache_dir": tmp_path / "fenics", "timeout": 1}
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda _=None: options)
    return options["cache_dir"]


def modules_in(cache):
    return sorted(folder.name for folder in cache.glob("regls/libffcx_*"))


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGCONT], ids=["killed", "alive"])
def test_beside_a_job_that_has_begun_the_same_form(cache, fate):
    job = start("-c", PAUSING_JOB, environment={"XDG_CACHE_HOME": str(cache.parent)})
    try:
        assert os.WIFSTOPPED(os.waitpid(job.pid, os.WUNTRACED)[1])
        (begun,) = cache.rglob("*.c")
        if fate == signal.SIGKILL:
            job.kill()
        rod = mesh.create_interval(comm, 2, [0, 3])
        assert volume_of(rod) == pytest.approx(3)
        assert modules_in(cache) == [begun.stem]
    finally:
        job.send_signal(fate)
    if fate == signal.SIGCONT:
        assert "volume 3.000000" in finish(job)
        assert [folder.name for folder in (cache / "regls").iterdir()] == [begun.stem]
    else:
        finish(job, status=-signal.SIGKILL)
        # No lock is left for plain DOLFINx either.
        one = fem.form(fem.Constant(rod, 1.0) * ufl.dx(domain=rod, degree=1))
        assert fem.assemble_scalar(one) == pytest.approx(3)
        assert (cache / begun.name).exists()


def test_a_solve_neither_takes_locks_nor_waits_for_those_of_others(cache, monkeypatch):
    def optimum():
        """y = u, with J = (y - 1)²/2 + u²/2, as Huber's loss is quadratic there."""
        V = fem.functionspace(mesh.create_unit_interval(comm, 2), ("Lagrange", 1))
        y, u = fem.Function(V), fem.Function(V)
        state = regls.State((y - u) * ufl.TestFunction(V) * ufl.dx, y)
        residuals = [regls.Residual(y - 1, loss="huber"), regls.Residual(u)]
        with regls.Problem(state, u, residuals, metric="l2") as problem:
            return regls.solve(problem, verbose=False).objective

    assert optimum() == pytest.approx(0.25)
    modules = modules_in(cache)
    assert {name.split("_")[1] for name in modules} == {"forms", "expressions"}
    assert [entry.name for entry in cache.iterdir()] == ["regls"]
    for name in modules:  # as plain DOLFINx leaves them when it is killed
        (cache / f"{name}.c").touch()
    (cache / "regls" / modules[0]).rename(cache.parent / "gone")
    assert optimum() == pytest.approx(0.25)
    assert modules_in(cache) == modules
    assert len(list(cache.glob("*.c*"))) == len(modules)
    monkeypatch.setattr("cffi.FFI.compile", None)  # everything is found again
    assert optimum() == pytest.approx(0.25)
