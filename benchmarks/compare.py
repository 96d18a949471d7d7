"""Run dolfinx_regls and its peers in turn, and print one Markdown table.

Each run is a process of its own with one thread. It is timed from building the problem until
J ≤ J*(1 + 1e-6); imports, mesh, spaces, data and form compilation are left out.
benchmarks/install_peers.sh installs the peers. Progress goes to stderr.
"""

import argparse
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import spec

HERE = Path(__file__).resolve().parent
SET_UP_SECONDS = 600.0  # for the untimed part, which may have to compile every form
GRACE_SECONDS = 5.0  # a worker notices its cap only between calls into C

Run = dict[str, Any]


@dataclass(frozen=True)
class Tool:
    label: str
    command: tuple[str, ...]
    peer: str | None = None  # its folder in .peers
    problems: str = "ABCDEF"


FORWARD = Tool("one forward solve", ("ours.py", "--forward"))
TOOLS = {
    "regls": Tool("dolfinx_regls", ("ours.py",)),
    "adjoint-scipy": Tool(
        "dolfinx-adjoint, SciPy L-BFGS-B", ("peer_adjoint.py", "--method=scipy"), "adjoint"
    ),
    "adjoint-lbfgs": Tool(
        "dolfinx-adjoint, L-BFGS in the regulariser's inner product",
        ("peer_adjoint.py", "--method=lbfgs"),
        "adjoint",
    ),
    "hippylib": Tool("hIPPYlib, Gauss-Newton-CG", ("peer_hippylib.py",), "hippylib", "ABCF"),
}


def launch(tool: Tool, problem: str, options: list[str], cap: float) -> Run:
    """One run of a worker, or the reason why there is none."""
    if problem not in tool.problems:
        return {"status": "cannot state a control for each step"}
    python = Path(sys.executable)
    variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if tool.peer:
        if not (HERE / ".peers" / tool.peer / "installed").exists():
            return {"status": "not installed"}
        python = HERE / ".peers" / tool.peer / "bin" / "python"
        variables.pop("PYTHONPATH", None)
    else:
        paths = [str(HERE.parent), variables.get("PYTHONPATH")]
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    script, *flags = tool.command
    command = [python, HERE / script, problem, *flags, *options, f"--cap={cap}"]

    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        with log.open("w") as stream:
            process = subprocess.Popen(
                command, env=variables, stdout=stream, stderr=stream, start_new_session=True
            )
        overran = supervise(process, log, cap)
        text = log.read_text(errors="replace")
    for line in text.splitlines():
        if line.startswith('{"problem"'):
            return json.loads(line)
    if overran:
        return {"status": "cap", "seconds": cap}
    print(text[-3000:], file=sys.stderr)
    return {"status": "failed"}


def supervise(process: subprocess.Popen, log: Path, cap: float) -> bool:
    """Wait for a worker, and tell whether it had to be killed for running past its cap."""
    deadline, started = time.monotonic() + SET_UP_SECONDS, False
    try:
        while process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.2)
            if not started and spec.STARTED in log.read_text(errors="replace"):
                deadline, started = time.monotonic() + cap + GRACE_SECONDS, True
        return started and process.poll() is None
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def find_optimum(problem: str, size: str) -> float:
    optimum = spec.get_case(problem, size).optimum
    if optimum is None:
        run = launch(TOOLS["regls"], problem, [f"--size={size}", "--optimum"], cap=3600.0)
        if run["status"] != "stopped":
            sys.exit(f"The tight run for J* of problem {problem} ended as: {run['status']}")
        optimum = run["objective"]
        print(f"{problem}: J* = {optimum!r} by a tight run", file=sys.stderr)
    return optimum


def has_finished(name: str, runs: list[Run]) -> bool:
    expected = "stopped" if name == "forward" else "reached"
    return all(run["status"] == expected for run in runs)


def median(runs: list[Run], key: str) -> float:
    return statistics.median(run[key] for run in runs)


def figure(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def speed_up(results: dict[str, list[Run]], cap: float) -> str:
    """Against the fastest peer; a lower bound if no peer finished before the cap."""
    peers = {name: runs for name, runs in results.items() if name not in ("forward", "regls")}
    ours = median(results["regls"], "seconds")
    if times := [median(r, "seconds") for name, r in peers.items() if has_finished(name, r)]:
        return f"**{figure(min(times) / ours)}×**"
    if any(runs[-1]["status"] == "cap" for runs in peers.values()):
        return f"**> {figure(cap / ours)}×**"
    return ""


def make_cells(name: str, results: dict[str, list[Run]], cap: float) -> list[str]:
    runs, last = results[name], results[name][-1]
    if has_finished(name, runs):
        bound, seconds = "", median(runs, "seconds")
        text = figure(seconds)
    elif last["status"] in ("cap", "stopped"):
        capped, runs = last["status"] == "cap", [last]
        bound, seconds = "> ", cap if capped else last["seconds"]
        text = f"> {cap:g} (cap" if capped else f"> {figure(seconds)} (stalled"
        if last.get("objective") is not None:
            text += f", J/J* − 1 = {last['objective'] / last['optimum'] - 1:.0e}"
        text += ")"
    else:
        return [last["status"], "", "", "", ""]
    cells = [text, "", "", "", ""]
    if "peak_mib" in last:
        cells[1] = f"{bound}{median(runs, 'linear_solves'):.0f}"
        cells[2] = f"{median(runs, 'peak_mib'):.0f}"
    if has_finished("forward", results["forward"]):
        cells[3] = bound + figure(seconds / median(results["forward"], "seconds"))
    if name == "regls" and not bound:
        cells[4] = speed_up(results, cap)
    return cells


def make_table(problems: dict[str, dict[str, Any]]) -> str:
    rows = [
        ["Problem", "Tool", "Seconds", "Linear solves", "Peak MiB", "Forward solves", "Speed-up"],
        ["---"] * 2 + ["---:"] * 5,
    ]
    for problem, entry in problems.items():
        for name in entry["runs"]:
            label = TOOLS.get(name, FORWARD).label
            rows.append([problem, label, *make_cells(name, entry["runs"], entry["cap"])])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3, help="runs for each median (default: 3)")
    parser.add_argument("--problems", nargs="+", choices=list(spec.FULL), default=list(spec.FULL))
    parser.add_argument("--tools", nargs="+", choices=list(TOOLS), default=list(TOOLS))
    parser.add_argument("--cap", type=float, help="seconds for a run (default: 60, for F 240)")
    parser.add_argument("--size", choices=list(spec.SIZES), default="full")
    parser.add_argument("--output", type=Path, help="default: output/benchmark_SIZE.json")
    arguments = parser.parse_args()
    if arguments.runs < 1 or (arguments.cap is not None and arguments.cap <= 0):
        parser.error("--runs and --cap must be positive")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the worker is ended too
    output = arguments.output or HERE.parent / "output" / f"benchmark_{arguments.size}.json"
    output.parent.mkdir(parents=True, exist_ok=True)
    tools = {"forward": FORWARD} | {name: TOOLS[name] for name in arguments.tools}
    problems: dict[str, dict[str, Any]] = {}
    failed = False
    for problem in arguments.problems:
        cap = arguments.cap or spec.FULL[problem].cap
        optimum = find_optimum(problem, arguments.size)
        options = [f"--size={arguments.size}", f"--j-star={optimum!r}"]
        results: dict[str, list[Run]] = {name: [] for name in tools}
        problems[problem] = {"optimum": optimum, "cap": cap, "runs": results}
        # The tools take turns, so that a slow spell of the machine falls on all of them.
        for _ in range(arguments.runs):
            for name, tool in tools.items():
                if not has_finished(name, results[name]):
                    continue
                run = launch(tool, problem, options, cap)
                results[name].append(run)
                output.write_text(json.dumps(problems, indent=1) + "\n")
                seconds = f" after {figure(run['seconds'])} s" if "seconds" in run else ""
                print(f"{problem} {name}: {run['status']}{seconds}", file=sys.stderr)
                failed |= run["status"] == "failed"
        failed |= not has_finished("regls", results.get("regls", []))
    print(make_table(problems))
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
