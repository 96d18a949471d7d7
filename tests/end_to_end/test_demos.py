"""The demos as users start them."""

import json
import re
import shutil
from xml.etree import ElementTree

import pytest
from support import ELLIPTIC_OPTIMUM, ROOT, run

pytestmark = pytest.mark.driver


def demo(name, folder, *flags, ranks=1, home=ROOT / "demos"):
    log = run(home / f"{name}.py", "--output", folder, *flags, ranks=ranks)
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    collections = list(folder.glob("*.pvd"))
    assert collections
    for collection in collections:
        for frame in ElementTree.parse(collection).iter("DataSet"):
            pieces = ElementTree.parse(folder / frame.get("file")).iter("Piece")
            assert sum((folder / piece.get("Source")).exists() for piece in pieces) == ranks
    result = json.loads((folder / "result.json").read_text())
    assert result["converged"]
    return result, log


def printed(label, log):
    return float(re.search(rf"{label}\D*([\d.e+-]+)", log)[1])


@pytest.mark.launcher
@pytest.mark.parametrize(("ranks", "step"), [(3, "cg"), (8, "lsqr")])
def test_elliptic(folder, ranks, step):
    result, log = demo("elliptic", folder, "--step", step, ranks=ranks)
    assert result["objective"] == pytest.approx(ELLIPTIC_OPTIMUM, rel=1e-9)
    assert log.count("Converged") == 1
    assert "AMG" in log


def test_elliptic_runs_when_copied_alone(folder):
    shutil.copy(ROOT / "demos" / "elliptic.py", folder)
    result, _ = demo("elliptic", folder / "output", home=folder)
    assert result["objective"] == pytest.approx(ELLIPTIC_OPTIMUM, rel=1e-9)
    assert {path.stem for path in folder.glob("output/*.pvd")} == {"state", "control"}


def test_elliptic_flags_and_petsc_options(folder):
    flags = "--n 8 --target -0 --preset paper --theta 0.1 -regls_state_pc_type jacobi -log_view"
    result, log = demo("elliptic", folder, *flags.split())
    assert (result["reason"], result["history"][0]["gamma"]) == ("SMALL_RESIDUAL", 2)
    assert "81 dofs, linear, CG with jacobi" in log
    assert all(f"Regls{event}" in log for event in ("State", "Tangent", "Adjoint", "Step"))


@pytest.mark.parametrize("name", ["elliptic", "burgers"])
def test_bad_flags_get_a_message(name, folder):
    script = ROOT / "demos" / f"{name}.py"
    log = run(script, "--theta", 2, "--output", folder, status=1)
    assert log == "error: theta must be below 1, but is 2.\n"
    assert "unrecognized arguments: --thta" in run(script, "--thta", 0.1, status=2)
    assert "-regls_state_pc_type or" in run(script, "-pc_type", "lu", status=2)


def test_burgers(folder):
    result, _ = demo("burgers", folder, "--nu", 0.01)
    assert result["objective"] == pytest.approx(0.0588215734, rel=1e-8)


def test_heat_assimilation(folder):
    _, log = demo("heat_assimilation", folder)
    assert printed("initial temperature", log) < 0.08


def test_waveform(folder):
    result, log = demo("waveform", folder, "--n", 12)
    assert printed("error of the speed", log) < 0.03  # 0.04 at the start
    assert result["counts"]["factorizations"] == 0


@pytest.mark.launcher
def test_conductivity(folder):
    result, log = demo("conductivity", folder, ranks=2)
    assert printed("L² error", log) < 0.25
    assert 0.8 < 2 * result["objective"] / 600 < 1.5  # 600 data, fitted to about their noise
    assert result["counts"]["factorizations"] == result["counts"]["state_solves"]


def test_uncertainty(folder):
    _, log = demo("uncertainty", folder)
    smooth, sharp = map(float, re.findall(r"L1 error ([\d.]+)", log))
    assert sharp < smooth < 0.5


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.launcher)])
def test_groundwater_runs_when_copied_alone(folder, ranks):
    shutil.copy(ROOT / "demos" / "groundwater.py", folder)
    _, log = demo("groundwater", folder / "output", "--n", 8, ranks=ranks, home=folder)
    assert (printed("Outflow", log), printed("±", log)) == pytest.approx((1616, 249), abs=2)
    low, high = map(float, re.search(r"interval from (\d+) to (\d+)", log).groups())
    assert low < printed("True outflow", log) < high
    size = printed("Effective sample size", log)  # the draws depend on the partition
    assert size > 20 and log.count("passes its check") == (size > 100)


def test_elasticity_calibration(folder):
    _, log = demo("elasticity_calibration", folder)
    assert (printed("E =", log), printed("nu =", log)) == pytest.approx((2e11, 0.3), rel=1e-6)


def test_flow_control(folder):
    result, log = demo("flow_control", folder)
    assert result["objective"] < 0.4 * result["initial_objective"]
    assert printed("Largest control dof", log) == 0.3
