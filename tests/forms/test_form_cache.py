"""A job that is killed, or merely slow, while it compiles does not stand in another's way."""

import os
import signal
import subprocess

import dolfinx.jit
import pytest
import scipy.special
import ufl
from dolfinx import fem, mesh
from support import comm, finish, start

import dolfinx_regls as regls
from dolfinx_regls import _compat
from dolfinx_regls._forms import symbolic
from dolfinx_regls._forms.measures import volume_of
from dolfinx_regls._switches import without

pytestmark = pytest.mark.driver

PAUSING_JOB = """
import os, signal, subprocess
from dolfinx import mesh
from support import comm
from dolfinx_regls._forms.measures import volume_of

def paused(command, build=subprocess.run, **options):
    if "kernels.c" in command:
        os.kill(os.getpid(), signal.SIGSTOP)
    return build(command, **options)

subprocess.run = paused
print(f"volume {volume_of(mesh.create_interval(comm, 2, [0, 3])):.6f}")
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty one, in which FFCx gives up on a lock after a second."""
    options = dolfinx.jit.get_options() | {"cache_dir": tmp_path / "fenics", "timeout": 1}
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda _=None: options)
    return options["cache_dir"]


def modules_in(cache):
    return sorted(folder.stem for folder in cache.glob("regls/libffcx_*"))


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
        (module,) = modules_in(cache)
        assert module in begun.read_text()
    finally:
        job.send_signal(fate)
    if fate == signal.SIGCONT:
        assert "volume 3.000000" in finish(job)
        assert [folder.stem for folder in (cache / "regls").iterdir()] == [module]
    else:
        finish(job, status=-signal.SIGKILL)
        # No lock is left for plain DOLFINx either.
        one = fem.form(fem.Constant(rod, 1.0) * ufl.dx(domain=rod, degree=1))
        assert fem.assemble_scalar(one) == pytest.approx(3)
        assert (cache / f"{module}.c").exists()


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
    (cache / "regls" / f"{modules[0]}.kernels").rename(cache.parent / "gone")
    assert optimum() == pytest.approx(0.25)
    assert modules_in(cache) == modules
    assert len(list(cache.glob("*.c*"))) == len(modules)
    monkeypatch.setattr("subprocess.run", None)  # everything is found again
    assert optimum() == pytest.approx(0.25)


@pytest.fixture
def compilations(cache, monkeypatch):
    """The commands that compile, each with the number of forms in its source."""
    seen, run = [], subprocess.run

    def noted(command, **options):
        if "-c" in command:
            source = (options["cwd"] / "kernels.c").read_text()
            seen.append((command, source.count("\nufcx_form form_")))
        return run(command, **options)

    monkeypatch.setattr(subprocess, "run", noted)
    return seen


def gradient_on_a_rod(source=lambda u: u):
    """The gradient of J = y²/2 at u = 1, where y is the projection of `source(u)`."""
    V = fem.functionspace(mesh.create_unit_interval(comm, 2), ("Lagrange", 1))
    y, u = fem.Function(V), fem.Function(V)
    u.x.array[:] = 1.0
    state = regls.State((y - source(u)) * ufl.TestFunction(V) * ufl.dx(degree=2), y)
    with regls.Problem(state, u, regls.Residual(y, ufl.dx(degree=2))) as problem:
        return problem.gradient().sum()


def test_forms_are_compiled_together_and_found_apart(compilations):
    assert gradient_on_a_rod(lambda u: u**2) == pytest.approx(2)
    assert [count for _, count in compilations] == [3]  # F, dF/du and the mass matrix
    assert gradient_on_a_rod(lambda u: u**3) == pytest.approx(3)
    assert [count for _, count in compilations] == [3, 2]


def test_forms_that_are_compiled_one_by_one_give_the_same_answer(compilations):
    with without("joint_compiling"):
        assert gradient_on_a_rod(lambda u: u**2) == pytest.approx(2)
    assert [count for _, count in compilations] == [1, 1, 1]


@pytest.mark.parametrize("stage", ["FFCx", "C"])
def test_a_form_that_fails_does_not_fail_those_beside_it(cache, monkeypatch, stage):
    V = fem.functionspace(mesh.create_unit_interval(comm, 2), ("Lagrange", 1))
    good, bad, plain = fem.Function(V) * ufl.dx, ufl.TestFunction(V) * ufl.dx, _compat.c_source

    def spoilt(forms, *rest):
        if forms[0] is bad and stage == "FFCx":
            raise ValueError("spoilt")
        return "#error spoilt" if forms[0] is bad else plain(forms, *rest)

    monkeypatch.setattr(_compat, "c_source", spoilt)
    assert fem.assemble_scalar(symbolic.compiled(good, "the good one", along=[bad])) == 0
    with pytest.raises(regls.InputError, match=r"(?s)cannot compile the bad one.*spoilt"):
        symbolic.compiled(bad, "the bad one")
    assert len(list((cache / "regls").iterdir())) == 1


def test_the_options_of_the_user_reach_the_compiler(compilations, monkeypatch, capsys):
    options, rod = dolfinx.jit.get_options(), mesh.create_interval(comm, 2, [0, 3])
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(regls.InputError, match=r"no-such-compiler was not found.*CC"):
        volume_of(rod)
    monkeypatch.delenv("CC")
    monkeypatch.setenv("CPPFLAGS", "-DFROM_THE_ENVIRONMENT")
    monkeypatch.setattr("pathlib.Path.hardlink_to", lambda *_: os.close(-1))  # there are no links
    flags = ["-O0", "-fvisibility=hidden"]
    options.update(cffi_extra_compile_args=flags, cffi_verbose=True, cffi_libraries=["c"])
    assert volume_of(rod) == pytest.approx(3)
    assert {*flags, "-DFROM_THE_ENVIRONMENT"} <= set(compilations[-1][0])
    assert " -lc " in capsys.readouterr().out


def test_functions_beyond_standard_c_are_declared(cache):
    rod = mesh.create_unit_interval(comm, 1)
    x = fem.Constant(rod, 1.5)
    form = symbolic.compiled((ufl.bessel_J(1, x) + ufl.bessel_Y(2, x)) * ufl.dx(rod), "the form")
    expected = scipy.special.jv(1, 1.5) + scipy.special.yv(2, 1.5)
    assert fem.assemble_scalar(form) == pytest.approx(expected)
