"""A job on two hosts that share one folder and a TCP connection, and nothing else."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from support import ROOT, finish, start

CANNOT_RUN_HERE = 77


@pytest.mark.driver
@pytest.mark.launcher
@pytest.mark.skipif(not shutil.which("ip"), reason="needs iproute2 for network namespaces")
def test_a_job_across_two_hosts(tmp_path):
    launcher = ["sh", ROOT / "scripts" / "two_hosts.sh", tmp_path, "2"]
    process = start("-m", "mpi4py", Path(__file__).with_name("two_hosts_job.py"), launcher=launcher)
    output = finish(process, status=None)
    if process.returncode == CANNOT_RUN_HERE:
        pytest.skip(output.strip())
    assert process.returncode == 0, output
    carried = re.search(r"carried (\d+) bytes from a to b, and (\d+) back", output)
    assert min(map(int, carried.groups())) > 100_000  # starting the job takes a fifth of that
    assert f"regls-{process.pid}-" not in subprocess.check_output(["ip", "netns"], text=True)
