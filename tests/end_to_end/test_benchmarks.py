"""The benchmark's harness, on tiny problems and without peers."""

import json
import os
from pathlib import Path

import pytest
from support import ROOT, run

pytestmark = pytest.mark.driver

HOME = ROOT / "benchmarks"


def bench(folder, script, *flags, status=0, ranks=1):
    forms = os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache"))
    environment = {"REGLS_BENCHMARK_CACHE": str(folder), "XDG_CACHE_HOME": forms}
    return run(HOME / script, *flags, environment=environment, status=status, ranks=ranks)


def one_run(folder, *flags, ranks=1):
    log = bench(folder, "run.py", *flags, "--size=tiny", ranks=ranks)
    return json.loads(next(line for line in log.splitlines() if line.startswith("{")))


def test_a_comparison_is_continued_where_it_ended(folder):
    output = folder / "runs.json"
    flags = ["--size=tiny", "--tools=regls", "--runs=1", f"--output={output}", "--problems", "A"]
    bench(folder, "compare.py", *flags)
    first = json.loads(output.read_text())["problems"]["A"]
    bench(folder, "compare.py", *flags, "K", "--resume")
    problems = json.loads(output.read_text())["problems"]
    assert problems["A"] == first
    assert [entry["runs"]["regls"][0]["status"] for entry in problems.values()] == ["reached"] * 2


def test_a_survey_has_the_optimum_of_plain_gauss_newton(folder):
    ours, plain = (one_run(folder, tool, "G") for tool in ("regls", "reference"))
    assert ours["initial"] == pytest.approx(plain["initial"], rel=1e-9)
    assert ours["objective"] == pytest.approx(plain["objective"], rel=1e-6)


@pytest.mark.parametrize(("problem", "optimum"), [("L", 748.00925229), ("M", 830.46460704)])
def test_the_solid_and_the_flow_have_the_optimum_that_hippylib_finds(folder, problem, optimum):
    """The numbers are from `run.py hippylib L --size tiny`, and the same for M."""
    assert one_run(folder, "regls", problem)["objective"] == pytest.approx(optimum, rel=1e-7)


@pytest.mark.hypre
@pytest.mark.parametrize("problem", "LM")
def test_the_study_of_growth_counts_iterations_and_factorisations(folder, problem):
    """Only the regulariser of so few dofs is factorised."""
    counts = json.loads(bench(folder, "probes.py", "growth", f"{problem}:3").splitlines()[-1])
    assert 10 < counts["of_state"] < 100
    assert counts["iterations"] < counts["krylov"]
    assert counts["factorisations"] == 1


@pytest.mark.launcher
@pytest.mark.parametrize("problem", "HJ")
def test_groups_of_ranks_have_the_optimum_of_one_rank(folder, problem):
    alone, groups = (
        one_run(folder, "regls", problem),
        one_run(folder, "regls", problem, "--groups=2", ranks=2),
    )
    assert groups["initial"] == pytest.approx(alone["initial"], rel=1e-9)
    assert groups["objective"] == pytest.approx(alone["objective"], rel=1e-7)


def test_groups_must_divide_the_ranks(folder):
    assert "must divide" in bench(folder, "run.py", "regls", "H", "--groups=2", status=1)


def made_up(seconds, status="reached", objective=2.0, initial=9.0):
    figures = {"linear_solves": 5, "peak_mib": 100, "optimum": 2.0, "cap": 20.0}
    return figures | {
        "seconds": seconds,
        "status": status,
        "objective": objective,
        "initial": initial,
    }


def show(folder, peers, status=0):
    runs = {"regls": [made_up(1.0), made_up(2.0), made_up(9.0)]} | peers
    stored = {"format": 3, "size": "full", "problems": {"C": {"optimum": 2.0, "runs": runs}}}
    (folder / "runs.json").write_text(json.dumps(stored))
    return bench(folder, "compare.py", "--show", "--output", folder / "runs.json", status=status)


def test_the_speed_up_is_over_the_fastest_peer_or_a_lower_bound(folder):
    capped = {"adjoint-lbfgs": [made_up(20.4, "cap", 2.002)], "release": [made_up(3.0)]}
    table = show(folder, capped)
    assert "| dolfinx-adjoint | > 20.0 | **> 10.0×** |" in table
    assert "> 20.0 (cap, J/J* − 1 = 1e-03)" in table
    table = show(folder, capped | {"hippylib": [made_up(8.0)]})
    assert "| C | 2.00 | 5 | 100 |  | 3.00 | 0.67 | hIPPYlib | 8.00 | **4.00×** |" in table


@pytest.mark.parametrize(
    ("change", "message"),
    [({"initial": 9.1}, "different values of J"), ({"objective": 1.99}, "went below J*")],
)
def test_a_peer_with_another_objective_is_reported(folder, change, message):
    assert message in show(folder, {"hippylib": [made_up(8.0, **change)]}, status=1)


@pytest.mark.hypre
def test_the_elasticity_study_compares_equal_deflections(folder):
    """It ends with an error if one of the four solvers gives another deflection."""
    table = bench(folder, "studies.py", "elasticity", "P2-beam:1000", "--runs=1")
    body, dofs, *measured = table.strip().splitlines()[-1].strip("| ").split(" | ")
    assert (body, dofs, len(measured)) == ("P2-beam", "567", 6)


def test_the_study_of_factors_times_each_mesh(folder):
    lines = bench(folder, "studies.py", "factors", "--runs=1").splitlines()
    assert [float(line.split()[-2]) > 0 for line in lines if line.endswith(" ms")] == [True] * 3


def test_the_gain_of_a_fast_path_is_measured(folder):
    row = bench(folder, "fast_paths.py", "anderson_steps").splitlines()[-1]
    solves, without = map(int, row.split(" | ")[2:4])
    assert solves <= 0.8 * without
