"""Runs a tool in a process of its own with one thread, and ends it if it passes its cap."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from .progress import STARTED
from .tools import HOME, TOOLS

SET_UP_SECONDS = 600.0  # for the untimed part, which may have to compile every form
GRACE_SECONDS = 5.0  # a worker notices its cap only between calls into C
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA", "BERT")}

Run = dict[str, Any]


def launch(name: str, problem: str, *flags: object, cap: float = 3600.0, ranks: int = 1) -> Run:
    """What run.py prints, or a status that says why there is no result."""
    tool = TOOLS[name]
    if not tool.installed:
        return {"status": "not installed"}
    variables = os.environ | ONE_THREAD
    if tool.peer:
        variables.pop("PYTHONPATH", None)
        # Legacy DOLFIN needs the pkg-config and the compiler beside it, not those of conda.
        variables["PATH"] = f"{tool.python.resolve().parent}{os.pathsep}{variables['PATH']}"
    command = [tool.python, HOME / "run.py", name, problem, *map(str, flags), f"--cap={cap}"]
    if ranks > 1:
        command = ["mpirun", "-n", str(ranks), *command]

    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        with log.open("w") as stream:
            process = subprocess.Popen(
                command, env=variables, stdout=stream, stderr=stream, start_new_session=True
            )
        overran = _supervise(process, log, cap)
        text = log.read_text(errors="replace")
    for line in text.splitlines():
        if line.startswith('{"problem"'):
            return json.loads(line) | {"cap": cap}
    if overran:
        return {"status": "cap", "seconds": cap, "cap": cap}
    print(text[-3000:], file=sys.stderr)
    return {"status": "failed"}


def _supervise(process: subprocess.Popen, log: Path, cap: float) -> bool:
    """Wait for a worker, and tell whether it had to be killed for running past its cap."""
    deadline, started = time.monotonic() + SET_UP_SECONDS, False
    try:
        while process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
            if not started and STARTED in log.read_text(errors="replace"):
                deadline, started = time.monotonic() + cap + GRACE_SECONDS, True
        return started and process.poll() is None
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
