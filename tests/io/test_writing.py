"""Files that are written for other programs, or cannot be written."""

import csv
import resource
from pathlib import Path
from xml.etree import ElementTree

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import UNEVEN, decay, poisson, reaction, residuals_of, tracking
from support import LAST, comm, field, solve

import dolfinx_regls as regls
from dolfinx_regls import Control, Problem
from dolfinx_regls._io import container

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]


def test_series_files(folder):
    p = reaction()
    controls = [Control(p.source, per_step=True), Control(p.rate, per_step=True)]
    problem = Problem(p.state, controls, residuals_of(p))
    problem.set_series(p.rate, [1.0, 2.0, 3.0, 4.0])
    for name, function, times in (("y", p.y, UNEVEN), ("u", p.source, UNEVEN[1:])):
        regls.write_series(folder / "new" / f"{name}.pvd", problem, function)
        comm.barrier()
        frames = list(ElementTree.parse(folder / "new" / f"{name}.pvd").iter("DataSet"))
        np.testing.assert_allclose([float(frame.get("timestep")) for frame in frames], times)
        assert all((folder / "new" / frame.get("file")).exists() for frame in frames)
    regls.write_series(folder / "rate.csv", problem, p.rate)
    rows = list(csv.reader((folder / "rate.csv").read_text().splitlines()))
    assert rows[:3] == [["t", "value"], ["0.1", "1.0"], ["0.15", "2.0"]]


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


def means_in(path, name="y"):
    """The mean of a field in each step, over the pieces of all ranks."""
    means = []
    for step in ElementTree.parse(path).iter("DataSet"):
        pieces = ElementTree.parse(path.parent / step.get("file")).iter("Piece")
        trees = [ElementTree.parse(path.parent / piece.get("Source")) for piece in pieces]
        arrays = [a for tree in trees for a in tree.iter("DataArray") if a.get("Name") == name]
        means.append(np.mean([float(word) for a in arrays for word in (a.text or "").split()]))
    return means


def cooling(start, cells=4):
    p = decay(np.arange(3.0), cells=cells)
    p.initial.x.array[:] = start
    return Problem(p.state, p.u, regls.Residual(p.y)), p.y


def test_steady_fields_have_one_step_and_states_are_solved_for(folder):
    p = poisson(2)
    p.u.x.array[:], p.g.value = 0.0, 3.0
    stranger = field(fem.functionspace(p.mesh, ("DG", 0)), 5.0, "stranger")
    for function, mean in ((p.y, 3), (p.u, 0), (p.z, 1), (stranger, 5)):
        regls.write_series(folder / "f.pvd", p.problem, function)
        np.testing.assert_allclose(means_in(folder / "f.pvd", function.name), [mean])
        comm.barrier()
    regls.write_series(folder / "g.csv", p.problem, p.g)
    assert (folder / "g.csv").read_text() == "t,value\n0.0,3.0\n"


def test_steady_control_of_a_transient_problem_and_what_has_no_stored_steps(folder):
    p = reaction()
    problem = Problem(p.state, p.source, residuals_of(p))
    p.source.x.array[:] = 2.0
    regls.write_series(folder / "u.pvd", problem, p.source)
    assert means_in(folder / "u.pvd", "f") == [2]
    for suffix, passing in (("pvd", p.y_prev), ("pvd", p.z), ("csv", p.t)):
        with pytest.raises(regls.InputError, match="steps are not stored"):
            regls.write_series(folder / f"f.{suffix}", problem, passing)
    with pytest.raises(regls.InputError, match="Interpolate an expression"):
        regls.write_series(folder / "f.pvd", problem, 2 * p.y)


def test_part_of_a_transient_state_has_all_steps(folder):
    p = decay(UNEVEN)
    linear = basix.ufl.element("P", "interval", 1)
    W = fem.functionspace(p.domain, basix.ufl.mixed_element([linear, linear]))
    w, w_prev = fem.Function(W, name="w"), fem.Function(W)
    F = ufl.inner(w - w_prev - ufl.as_vector([p.u, 2]), ufl.TestFunction(W)) * ufl.dx
    state = regls.TransientState(F, w, w_prev, initial=0, times=[0, 1, 2])
    part = w.sub(1)
    regls.write_series(folder / "w.pvd", Problem(state, p.u, regls.Residual(w)), part)
    np.testing.assert_allclose(means_in(folder / "w.pvd", part.name), [0, 2, 4])


def test_series_of_any_names_keep_all_steps_and_each_other(folder):
    names = ["nu0.01", "nu0.02", "nu0_01", "nu0%2E01", "nu0", "a.b.c", ".hidden", "ä <&> x."]
    for start, name in enumerate(names, start=1):
        regls.write_series(folder / f"{name}.pvd", *cooling(start))
    for start, name in enumerate(names, start=1):
        np.testing.assert_allclose(means_in(folder / f"{name}.pvd"), start / np.array([1, 2, 4]))
    assert not list(folder.glob("*.partial"))


@pytest.mark.skipif(comm.size == 1, reason="needs several ranks")
def test_a_folder_that_one_rank_does_not_share_is_refused(folder, monkeypatch):
    """The last rank works in another folder, as if that were the disk of another host."""
    own = folder / ("other" if LAST else "first")
    own.mkdir(exist_ok=True)
    monkeypatch.chdir(own)
    path, kind = Path("run"), container.CHECKPOINT
    if LAST:
        Path("run.partial").touch()  # from a job that was killed
    unshared = f"rank {comm.size - 1}, on the host .* does not see the same f"
    with pytest.raises(regls.ReglsError, match=unshared):
        regls.write_series("y.pvd", *cooling(1))
    with pytest.raises(regls.ReglsError, match=unshared):
        container.write(comm, path, 0, [], {}, kind, 1)
    comm.barrier()
    assert not list((folder / "first").iterdir())
    comm.barrier()
    for name in ("first", "other"):  # the other is missing at first, and then differs
        container.write(comm, folder / name / "run", 0, [], {"name": name}, kind, 1)
        with pytest.raises(ValueError, match=unshared), container.reading(comm, path, kind):
            pass


def test_series_that_does_not_fit_on_one_rank_leaves_the_earlier_one(folder):
    regls.write_series(folder / "y.pvd", *cooling(1, cells=900))
    comm.barrier()
    before, arguments = sorted(folder.iterdir()), cooling(5, cells=900)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096 if LAST else limits[0], limits[1]))
    try:
        with pytest.raises(regls.ReglsError, match=r"Cannot write .*y\.pvd: a file was cut short"):
            regls.write_series(folder / "y.pvd", *arguments)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with pytest.raises(regls.ReglsError, match="Cannot write"):
        regls.write_series(folder / ("y" * 250 + ".pvd"), *arguments)
    comm.barrier()
    assert sorted(folder.iterdir()) == before
    np.testing.assert_allclose(means_in(folder / "y.pvd"), [1, 0.5, 0.25])
