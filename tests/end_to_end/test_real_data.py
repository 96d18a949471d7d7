"""The two demos on real data, against the published values."""

import json
import re

import numpy as np
import pytest
from dolfinx import fem
from support import ROOT, run

import dolfinx_regls as regls

pytestmark = pytest.mark.driver
TANK = ROOT / "demos" / "tank_tomography.py"
TRUTH = {"resistive": (-0.0469, 0.0213), "conductive": (0.0471, -0.0248)}
RANKS = [1, pytest.param(3, marks=pytest.mark.launcher)]


def test_pumping_test_gives_the_published_values(folder):
    log = run(ROOT / "demos" / "pumping_test.py", "--output", folder)
    found = np.array(re.findall(r"([\d.e-]+) ± ([\d.e-]+)", log), dtype=float)
    np.testing.assert_allclose(found[:, 0], [66.089, 2.5409e-5], rtol=5e-3)
    np.testing.assert_allclose(found[:, 1], [1.655, 2.40e-6], rtol=3e-2)
    assert "Warning" not in log
    assert (folder / "pumping_test.png").read_bytes().startswith(b"\x89PNG")


def inclusions(folder, *flags, ranks=1, data=76 * 31):
    log = run(TANK, "--output", folder, *flags, ranks=ranks)
    assert f"for {data} data" in log
    assert "Warning" not in log
    assert (folder / "tank_tomography.png").read_bytes().startswith(b"\x89PNG")
    return json.loads((folder / "inclusions.json").read_text())


@pytest.mark.parametrize("ranks", RANKS)
def test_tank_finds_both_inclusions(folder, ranks):
    found = inclusions(folder, ranks=ranks)
    assert set(found) == set(TRUTH)
    assert all(np.linalg.norm(np.subtract(found[kind], TRUTH[kind])) < 0.012 for kind in TRUTH)


def test_tank_finds_a_synthetic_inclusion_of_one_kind_with_the_same_settings(folder):
    import tank
    import tank_tomography

    m, centre = fem.Function(fem.functionspace(tank.make_mesh(2), ("DG", 0))), (-0.02, -0.06)
    states, k, voltages = tank_tomography.make_model(m)
    k.value, problem = 0.75, regls.Problem(states, k, voltages)
    empty = problem.predict(voltages)
    m.interpolate(lambda x: 2.0 * (np.hypot(x[0] - centre[0], x[1] - centre[1]) < 0.025))
    recorded = tank.water + (problem.predict(voltages) - empty).T
    recorded += tank.sigma(recorded) * np.random.default_rng(0).standard_normal(recorded.shape)
    recorded[3, 4] = np.nan
    np.savetxt(folder / "other.csv", recorded, delimiter=",")
    found = inclusions(folder, "--voltages", folder / "other.csv", data=76 * 31 - 1)
    assert list(found) == ["conductive"]
    assert np.linalg.norm(np.subtract(found["conductive"], centre)) < 0.005


def test_tank_refuses_a_file_of_another_shape(folder):
    np.savetxt(folder / "turned.csv", np.ones((31, 76)), delimiter=",")
    log = run(TANK, "--voltages", folder / "turned.csv", "--output", folder, status=1)
    assert log.count("\n") == 1
    assert "31 rows of 76" in log
