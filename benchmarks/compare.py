"""Run dolfinx_regls and its peers in turn, and print Markdown tables.

Each run is a process of its own with one thread. It is timed from building the problem until
J ≤ J*(1 + 1e-6), or χ² ≤ 1 for K; imports, mesh, spaces, data and form compilation are left out.
benchmarks/install_peers.sh installs the peers. Progress goes to stderr.
"""

import argparse
import json
import math
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from harness.launch import Run, launch
from harness.report import Results, figure, has_finished, make_tables, median
from harness.tools import HOME, TOOLS
from problems.cases import FULL, SIZES

CAP_FACTOR, LEAST_CAP, MOST_CAP, OUR_CAP = 12.0, 30.0, 300.0, 600.0
LONG, OUR_LONG = 6.0, 60.0  # a run of more seconds is not repeated
OURS = ("regls", "release")
TO_DEFAULT_STOP = "GH"  # here we and the release run on to our own stopping test
FORMAT = 3


def find_optimum(problem: str, size: str) -> float:
    optimum = SIZES[size][problem].optimum
    if optimum is None:
        run = launch("regls", problem, f"--size={size}", "--until=tight")
        if run["status"] != "stopped":
            sys.exit(f"The tight run for J* of problem {problem} ended as: {run['status']}")
        optimum = run["objective"]
        print(f"{problem}: J* = {optimum!r} by a tight run", file=sys.stderr)
    return optimum


def find_cap(name: str, results: Results) -> float:
    """A multiple of our time. A peer need not run for longer than another that has finished."""
    ours = results.get("regls", [])
    if name in OURS or not has_finished("regls", ours):
        return OUR_CAP
    cap = CAP_FACTOR * median(ours)
    for other, runs in results.items():
        if other != name and TOOLS[name].rival and TOOLS[other].rival and has_finished(other, runs):
            cap = min(cap, median(runs))
    return float(math.ceil(min(max(cap, LEAST_CAP), MOST_CAP)))


def is_due(name: str, runs: list[Run], turn: int) -> bool:
    if len(runs) > turn:
        return False
    if not runs:
        return True
    return has_finished(name, runs) and median(runs) < (OUR_LONG if name in OURS else LONG)


def run_problem(
    problem: str, entry: dict[str, Any], arguments: argparse.Namespace, save: Callable[[], object]
) -> None:
    """Add the runs that the entry lacks."""
    results, size = entry["runs"], f"--size={arguments.size}"
    names = [name for name in TOOLS if name in arguments.tools and problem in TOOLS[name].problems]
    for name in names:
        if results.get(name) and results[name][-1]["status"] in ("failed", "not installed"):
            del results[name]
    if problem >= "F":  # the others have no cached mesh or data
        launch("data", problem, size)
    # The tools take turns, so that a slow spell of the machine falls on all of them.
    for turn in range(arguments.runs):
        for name in names:
            if not is_due(name, results.get(name, []), turn):
                continue
            flags = [size, f"--j-star={entry['optimum']!r}"]
            if problem in TO_DEFAULT_STOP and name in OURS:
                flags.append("--until=default")
            cap = arguments.cap or find_cap(name, results)
            run = launch(name, problem, *flags, cap=cap)
            results.setdefault(name, []).append(run)
            save()
            after = f" after {figure(run['seconds'])} s" if "seconds" in run else ""
            print(f"{problem} {name}: {run['status']}{after}", file=sys.stderr)


def find_faults(problem: str, entry: dict[str, Any]) -> list[str]:
    """Runs that failed, and signs that the tools do not minimise the same J or that J* is wrong."""
    faults, starts = [], {}
    for name, runs in entry["runs"].items():
        if runs[-1]["status"] == "failed" or (name == "regls" and not has_finished(name, runs)):
            faults.append(f"{problem}: {name} ended as: {runs[-1]['status']}")
        if problem == "K":
            continue
        if runs[-1].get("initial") is not None:
            starts[name] = runs[-1]["initial"]
        if any(
            (run.get("objective") or float("inf")) < entry["optimum"] * (1 - 1e-7) for run in runs
        ):
            faults.append(f"{problem}: {name} went below J*")
    if starts and max(starts.values()) > min(starts.values()) * (1 + 1e-6):
        faults.append(f"{problem}: the tools start from different values of J: {starts}")
    return faults


def parse_arguments() -> argparse.Namespace:
    parser, tools = argparse.ArgumentParser(description=__doc__), [*TOOLS]
    tools = [name for name in tools if name not in ("data", "reference")]
    parser.add_argument("--runs", type=int, default=3, help="runs for each median (default: 3)")
    parser.add_argument("--problems", nargs="+", choices=list(FULL), default=list(FULL))
    parser.add_argument("--tools", nargs="+", choices=tools, default=tools)
    parser.add_argument(
        "--cap", type=float, help="seconds (default: 12 times ours, from 30 to 300)"
    )
    parser.add_argument("--size", choices=list(SIZES), default="full")
    parser.add_argument("--output", type=Path, help="default: output/benchmark_SIZE.json")
    parser.add_argument("--resume", action="store_true", help="add only the runs that it lacks")
    parser.add_argument("--show", action="store_true", help="print its tables, and run nothing")
    arguments = parser.parse_args()
    if arguments.runs < 1 or (arguments.cap is not None and arguments.cap <= 0):
        parser.error("--runs and --cap must be positive")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the worker is ended too
    output = arguments.output or HOME.parent / "output" / f"benchmark_{arguments.size}.json"
    output.parent.mkdir(parents=True, exist_ok=True)
    stored = {"format": FORMAT, "size": arguments.size, "problems": {}}
    if arguments.show and not output.exists():
        sys.exit(f"There is no {output}. Run without --show to make it.")
    if (arguments.resume or arguments.show) and output.exists():
        stored = json.loads(output.read_text())
        if stored.get("format") != FORMAT or (
            arguments.resume and stored["size"] != arguments.size
        ):
            sys.exit(f"{output} is of another format or size. Start afresh, or give --output.")
    problems = stored["problems"]

    def save() -> None:
        partial = output.with_suffix(".partial")
        partial.write_text(json.dumps(stored, indent=1) + "\n")
        partial.replace(output)

    for problem in [] if arguments.show else arguments.problems:
        if problem not in problems:
            problems[problem] = {"optimum": find_optimum(problem, arguments.size), "runs": {}}
        run_problem(problem, problems[problem], arguments, save)
    print(make_tables({key: entry["runs"] for key, entry in problems.items()}, TO_DEFAULT_STOP))
    if faults := [fault for key, entry in problems.items() for fault in find_faults(key, entry)]:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
