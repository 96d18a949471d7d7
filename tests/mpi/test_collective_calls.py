"""How many collective calls a transient fit makes, those of the libraries included."""

import json
import os
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from support import ROOT, run

pytestmark = [pytest.mark.driver, pytest.mark.launcher]

# About half as many again as are made. With MUMPS on both ranks, all but J make over 100.
MOST = {"D": 3.5, "E": 10, "J": 0.6, "sensors": 6}


@pytest.mark.skipif(
    sys.platform != "linux" or MPI.get_vendor()[0] != "MPICH", reason="the count needs MPICH"
)
def test_a_linear_solve_takes_few_collective_calls(folder):
    script = ROOT / "benchmarks" / "collectives.py"
    forms = os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache"))
    environment = {"REGLS_BENCHMARK_CACHE": str(folder), "XDG_CACHE_HOME": forms}
    library = run(script, "build", folder).splitlines()[-1]
    launcher = ["mpirun", "-n", "2", "env", f"LD_PRELOAD={library}"]
    log = run(script, *MOST, launcher=launcher, environment=environment)
    found = json.loads(next(line for line in log.splitlines() if line.startswith("{")))
    for name, calls in found.items():
        assert calls["ours"] > 0 and calls["MUMPS"] == 0
        assert calls["ours"] + calls["PETSc"] + calls["DOLFINx"] <= MOST[name], name
