"""Files that are written for other programs, or cannot be written."""

import csv
from xml.etree import ElementTree

import numpy as np
import pytest
from problems import UNEVEN, decay, reaction, residuals_of, tracking
from support import comm, solve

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
