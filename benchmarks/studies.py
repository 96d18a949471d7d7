"""Measurements of dolfinx_regls alone. Each run is a process of its own with one thread.

scaling   problem C with AMG from 100,000 to 1,000,000 dofs, with a plot
memory    problem A with AMG at 1,000,000 dofs, beside one forward solve
solvers   "auto", "direct" and "amg"
multigrid BoomerAMG beside GAMG, in a PETSc with Hypre
ranks     problem F on one rank and on two, five times in turn
steps     problem D on 32 × 32 cells with 100 to 1,000 steps
zeros     with and without the zero entries that right angles leave in a stiffness matrix
compiling the time that a first run spends on compiling its forms
profile   where the time goes
messages  messages and reductions for each Krylov iteration of problem C, on 2 to 8 ranks
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
AMG = ("--linear-solver", "amg")


def measure(script: str, *flags: object, ranks: int = 1, **environment: str) -> dict[str, Any]:
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [*launcher, sys.executable, str(HERE / script), *map(str, flags)]
    output = subprocess.run(
        command, env=os.environ | environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


def timed(*flags: object, ranks: int = 1, script: str = "ours.py") -> dict[str, Any]:
    run = measure(script, *flags, ranks=ranks)
    print(
        f"{' '.join(map(str, flags))}, {ranks} rank(s): {run['seconds']:.3g} s ({run['status']}), "
        f"{run['linear_solves']} linear solves, {run['peak_mib']:.0f} MiB",
        flush=True,
    )
    return run


def medians(*commands: tuple[Any, ...]) -> list[dict[str, Any]]:
    """The middle one of three runs of each (script, *flags), in turn. A cap ends the repeats."""
    runs: list[list[dict[str, Any]]] = [[] for _ in commands]
    for _ in range(3):
        for (script, *flags), earlier in zip(commands, runs, strict=True):
            if not any(run["status"] == "cap" for run in earlier):
                earlier.append(timed(*flags, script=script))
    middle = [sorted(each, key=lambda run: run["seconds"])[len(each) // 2] for each in runs]
    print("medians:", ", ".join(f"{run['seconds']:.3g} s" for run in middle), flush=True)
    return middle


def scaling(_: list[str]) -> None:
    from matplotlib.figure import Figure

    runs = medians(*(("ours.py", "C", "--n", n, *AMG) for n in (315, 561, 999)))
    dofs = [(run["n"] + 1) ** 2 for run in runs]
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, key, label in zip(
        figure.subplots(1, 2), ("seconds", "peak_mib"), ("seconds", "peak MiB"), strict=True
    ):
        axes.loglog(dofs, [run[key] for run in runs], "o-", label="problem C with AMG")
        axes.loglog(dofs, [runs[0][key] * n / dofs[0] for n in dofs], "k:", label="proportional")
        axes.set(xlabel="dofs", ylabel=label)
        axes.legend()
    (HERE.parent / "output").mkdir(exist_ok=True)
    figure.savefig(HERE.parent / "output" / "scaling.png", dpi=100)


def memory(_: list[str]) -> None:
    for flags in (["--forward"], []):
        timed("A", "--n", 999, *AMG, *flags)


def solvers(problems: list[str]) -> None:
    for problem in problems or "ABCDEF":
        command = ("ours.py", problem, "--cap", 120, "--linear-solver")
        medians(*((*command, solver) for solver in ("auto", "direct", "amg")))


def multigrid(problems: list[str]) -> None:
    for problem in problems or "ABCF":
        medians(("ours.py", problem, *AMG), ("probes.py", "without_hypre", problem))


def ranks(_: list[str]) -> None:
    pairs = [[timed("F", *AMG, ranks=count)["seconds"] for count in (1, 2)] for _ in range(5)]
    one, two = map(statistics.median, zip(*pairs, strict=True))
    print(f"medians: {one:.3g} s and {two:.3g} s, a speed-up of {one / two:.3g}")


def steps(_: list[str]) -> None:
    medians(*(("probes.py", "steps", count) for count in (100, 300, 1000)))


def zeros(problems: list[str]) -> None:
    for problem in problems or "ABCF":
        medians(("ours.py", problem), ("probes.py", "with_zeros", problem))


def compiling(problems: list[str]) -> None:
    for problem in problems or "ACDEF":
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (
                measure("probes.py", "first_run", problem, XDG_CACHE_HOME=cache)["seconds"]
                for _ in range(2)
            )
        print(f"{problem}: {cold - warm:.2g} s", flush=True)


def profile(problems: list[str]) -> None:
    for problem in problems or "ABCF":
        print(problem, measure("probes.py", "profile", problem), flush=True)


def messages(_: list[str]) -> None:
    for count in (2, 4, 8):
        print(count, "ranks", measure("probes.py", "messages", 128, ranks=count), flush=True)


def main() -> None:
    known = (scaling, memory, solvers, multigrid, ranks, steps, zeros, compiling, profile, messages)
    studies = {study.__name__: study for study in known}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("problems", nargs="*", help="letters, for a study of several problems")
    arguments = parser.parse_args()
    studies[arguments.study](arguments.problems)


if __name__ == "__main__":
    main()
