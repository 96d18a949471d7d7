"""Files that are written for other programs, or cannot be written."""

import csv
import resource
from xml.etree import ElementTree

import numpy as np
import pytest
from problems import UNEVEN, decay, reaction, residuals_of, tracking
from support import LAST, comm, solve

import dolfinx_regls as regls
from dolfinx_regls import Control, Problem

pytestmark = pytest.mark.short_pass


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


def means_in(path):
    """The mean of y in each step, over the pieces of all ranks."""
    means = []
    for step in ElementTree.parse(path).iter("DataSet"):
        pieces = ElementTree.parse(path.parent / step.get("file")).iter("Piece")
        trees = [ElementTree.parse(path.parent / piece.get("Source")) for piece in pieces]
        arrays = [a for tree in trees for a in tree.iter("DataArray") if a.get("Name") == "y"]
        means.append(np.mean([float(word) for a in arrays for word in (a.text or "").split()]))
    return means


def cooling(start, cells=4):
    p = decay(np.arange(3.0), cells=cells)
    p.initial.x.array[:] = start
    return Problem(p.state, p.u, regls.Residual(p.y)), p.y


def test_series_of_any_names_keep_all_steps_and_each_other(folder):
    names = ["nu0.01", "nu0.02", "nu0_01", "nu0%2E01", "nu0", "a.b.c", ".hidden", "ä <&> x."]
    for start, name in enumerate(names, start=1):
        regls.write_series(folder / f"{name}.pvd", *cooling(start))
    for start, name in enumerate(names, start=1):
        np.testing.assert_allclose(means_in(folder / f"{name}.pvd"), start / np.array([1, 2, 4]))
    assert not list(folder.glob("*.partial"))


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
