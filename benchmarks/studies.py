"""Measurements of dolfinx_regls alone. Each run is a process of its own with one thread.

ranks     G and H on one rank and on two
groups    H and J on two groups of one rank, on one group of two, and on one rank
tank      the linear solves of demos/tank_tomography.py
sources   G on 48 × 48 cells with 16 to 160 sources, read by 32 receivers and by as many as sources
steps     one iteration of J with one shot and 500 to 5,000 steps, with and without a memory budget
scaling   C with AMG from 100,000 to 1,000,000 dofs, with a plot
memory    A with AMG at 1,000,000 dofs, beside one forward solve
solvers   "auto", "direct" and "amg"
multigrid BoomerAMG beside GAMG, in a PETSc with Hypre
elasticity one solve of a clamped body beside plain DOLFINx, in a PETSc with Hypre; it takes
          bodies of elasticity.py with their dofs, such as P2-beam:100000
factors   one solve with a factor of MUMPS, or of packages such as cholmod, on this BLAS
zeros     with and without the zero entries that right angles leave in a stiffness matrix
compiling the CPU time that an empty form cache adds to a run, beside that of the release
messages  messages and reductions for each Krylov iteration of problem C, on 2 to 8 ranks
collectives all collective MPI calls for each linear solve of transient fits, on two ranks of MPICH
growth    the iterations of L and M on 1 and 8 ranks, with all dofs and with under an eighth of them
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial

from collectives import build
from harness.launch import ONE_THREAD, Run, launch
from harness.report import figure, markdown
from harness.tools import HOME, TOOLS
from problems.cases import FULL

AMG = "--linear-solver=amg"
SIZE_FLAGS = ("--n=", "--steps=", "--sources=", "--receivers=")
BUDGET = 3e7  # bytes. One trajectory of 5,000 steps takes 2e8.
ELASTIC_DOFS = (30_000, 100_000, 300_000)
# MPICH spins while it waits, which is slow when ranks outnumber cores.
THROTTLE = "MPIR_CVAR_CH4_PROGRESS_THROTTLE"
YIELD = {THROTTLE: "1", f"{THROTTLE}_NO_PROGRESS_COUNT": "200"}

Jobs = dict[str, Callable[[], Run]]


def probe(name: str, argument: object = "", ranks: int = 1, **environment: str) -> Run:
    return worker("probes.py", name, argument, ranks=ranks, **environment)


def worker(script: str, *arguments: object, ranks: int = 1, **environment: str) -> Run:
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(HOME / script), *map(str, arguments)]
    paths = filter(None, [str(HOME.parent), os.environ.get("PYTHONPATH")])
    variables = os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(paths)} | environment
    output = subprocess.check_output(command, env=variables, text=True)
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


def ours(problem: str, *flags: str, **options: float) -> Callable[[], Run]:
    """A timed run. Its data are made now, so that they do not count for its memory."""
    if problem >= "F":
        launch("data", problem, *(flag for flag in flags if flag.startswith(SIZE_FLAGS)))
    return partial(launch, "regls", problem, *flags, **options)


def tabulate(jobs: Jobs, count: int) -> list[Run]:
    """Print the middle one of some runs of each job, made in turn. A cap ends the repeats."""
    runs: dict[str, list[Run]] = {label: [] for label in jobs}
    for _ in range(count):
        for label, job in jobs.items():
            if not any(run["status"] == "cap" for run in runs[label]):
                runs[label].append(run := job())
                if run["status"] == "failed":
                    sys.exit(f"The run '{label}' failed.")
                print(f"{label}: {run['status']} after {run['seconds']:.3g} s", file=sys.stderr)
    middle = [sorted(each, key=lambda r: r["seconds"])[len(each) // 2] for each in runs.values()]
    rows = []
    for label, run in zip(jobs, middle, strict=True):
        bound, share = "> " * (run["status"] == "cap"), run["seconds"] / middle[0]["seconds"]
        rows.append([label, bound + figure(run["seconds"]), bound + figure(share)])
        rows[-1] += [
            f"{run[key]:.0f}" if key in run else "" for key in ("linear_solves", "peak_mib")
        ]
    print(markdown("Run | Seconds | Over the first | Linear solves | Peak MiB", rows), end="\n\n")
    return middle


def ranks(problems: list[str], runs: int) -> None:
    for problem in problems or "GH":
        tabulate({f"{problem} on {count}": ours(problem, ranks=count) for count in (2, 1)}, runs)


def groups(problems: list[str], runs: int) -> None:
    for problem in problems or "HJ":
        jobs = {
            f"{problem} on two groups of one rank": ours(problem, "--groups=2", ranks=2),
            f"{problem} on one group of two ranks": ours(problem, ranks=2),
            f"{problem} on one rank": ours(problem),
        }
        tabulate(jobs, runs)


def tank(_: list[str], runs: int) -> None:
    tabulate({"the tank": partial(probe, "tank")}, runs)


def sources(_: list[str], runs: int) -> None:
    for fixed in (32, None):
        jobs = {}
        for count in (16, 48, 160):
            sizes = ("--n=48", f"--sources={count}", f"--receivers={fixed or count}")
            jobs[f"{count} sources, {fixed or count} receivers"] = ours("G", *sizes)
        tabulate(jobs, runs)


def steps(_: list[str], runs: int) -> None:
    flags = ("--n=64", "--sources=1", "--max-iterations=1")
    for label, budget in (("", ()), (f" in {BUDGET / 1e6:.0f} MB", (f"--memory-budget={BUDGET}",))):
        counts = (500, 1500, 5000)
        tabulate(
            {f"{n} steps{label}": ours("J", f"--steps={n}", *flags, *budget) for n in counts}, runs
        )


def scaling(_: list[str], runs: int) -> None:
    from matplotlib.figure import Figure

    sizes = (315, 561, 999)
    dofs = [(n + 1) ** 2 for n in sizes]
    middle = tabulate({f"{(n + 1) ** 2} dofs": ours("C", f"--n={n}", AMG) for n in sizes}, runs)
    picture = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, key, label in zip(
        picture.subplots(1, 2), ("seconds", "peak_mib"), ("seconds", "peak MiB"), strict=True
    ):
        axes.loglog(dofs, [run[key] for run in middle], "o-", label="problem C with AMG")
        axes.loglog(dofs, [middle[0][key] * n / dofs[0] for n in dofs], "k:", label="proportional")
        axes.set(xlabel="dofs", ylabel=label)
        axes.legend()
    (HOME.parent / "output").mkdir(exist_ok=True)
    picture.savefig(HOME.parent / "output" / "scaling.png", dpi=100)


def memory(_: list[str], runs: int) -> None:
    tools = ("forward", "regls")
    tabulate({tool: partial(launch, tool, "A", "--n=999", AMG) for tool in tools}, runs)


def solvers(problems: list[str], runs: int) -> None:
    for problem in problems or "ABCDEF":
        names = ("auto", "direct", "amg")
        tabulate(
            {f"{problem}, {s}": ours(problem, f"--linear-solver={s}", cap=120) for s in names}, runs
        )


def multigrid(problems: list[str], runs: int) -> None:
    for problem in problems or "ABCF":
        gamg = partial(probe, "without_hypre", problem)
        tabulate({f"{problem}, BoomerAMG": ours(problem, AMG), f"{problem}, GAMG": gamg}, runs)


def elasticity(cases: list[str], runs: int) -> None:
    usual = [
        f"{body}:{dofs}" for body in ("P1-cube", "P2-cube", "P1-beam") for dofs in ELASTIC_DOFS
    ]
    tools, rows = ("regls", "gamg", "boomeramg", "tuned-boomeramg"), []
    for case in cases or usual:
        body, _, dofs = case.partition(":")
        size = dofs or ELASTIC_DOFS[0]
        jobs = {f"{case}, {t}": partial(worker, "elasticity.py", t, body, size) for t in tools}
        own, *plain = tabulate(jobs, runs)
        if any(abs(run["deflection"] / own["deflection"] - 1) > 1e-5 for run in plain):
            sys.exit(f"The deflections of {case} differ.")
        best = min(plain, key=lambda run: run["seconds"])
        rows.append([body, f"{own['dofs']:,}"])
        rows[-1] += [f"{figure(run['seconds'])} s, {run['peak_mib']:.0f}" for run in (own, *plain)]
        rows[-1] += [f"{own[key] / best[key]:.2f}" for key in ("seconds", "peak_mib")]
    print(markdown("Body | Dofs | Ours | GAMG | BoomerAMG | Tuned BoomerAMG | Time | Memory", rows))


def factors(packages: list[str], runs: int) -> None:
    for package in packages or ["mumps"]:
        each = [probe("one_solve", package) for _ in range(runs)]
        for name in each[0]:
            print(f"{package}, {name}: {figure(statistics.median(run[name] for run in each))} ms")


def zeros(problems: list[str], runs: int) -> None:
    for problem in problems or "ABC":
        kept = partial(probe, "with_zeros", problem)
        tabulate({problem: ours(problem), f"{problem} with its zeros": kept}, runs)


def compiling(problems: list[str], runs: int) -> None:
    tools = [TOOLS[name] for name in ("regls", "release") if TOOLS[name].installed]
    for problem in problems or "ACDEFGIJK":
        launch("data", problem, "--size=tiny")
        times: dict[str, list[list[float]]] = {tool.label: [] for tool in tools}
        for tool in tools * runs:
            with tempfile.TemporaryDirectory() as cache:
                settings = {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(tool.package)}
                pair = [probe("first_run", problem, **settings)["seconds"] for _ in range(2)]
            times[tool.label].append(pair)
        for label, pairs in times.items():
            cold, warm = map(statistics.median, zip(*pairs, strict=True))
            print(f"{problem}, {label}: {cold - warm:.2g} s", flush=True)


def messages(_: list[str], __: int) -> None:
    for count in (2, 4, 8):
        print(count, "ranks", probe("messages", 128, ranks=count), flush=True)


def collectives(problems: list[str], _: int) -> None:
    names, rows = problems or ["D", "E", "J", "sensors", "nonlinear-sensors"], []
    with tempfile.TemporaryDirectory() as folder:
        command = ["mpirun", "-n", "2", "env", f"LD_PRELOAD={build(folder)}", sys.executable]
        for tool in (TOOLS[name] for name in ("release", "regls") if TOOLS[name].installed):
            variables = os.environ | ONE_THREAD | {"PYTHONPATH": str(tool.package)}
            script = [str(HOME / "collectives.py"), *names]
            output = subprocess.check_output(command + script, env=variables, text=True)
            for name, found in json.loads(output.splitlines()[-1]).items():
                solves, *calls = found.values()
                rows.append([name, tool.label, f"{solves:,}", *(f"{n:.2f}" for n in calls)])
    heading = "Problem | Version | Solves | MUMPS | PETSc | Ours | DOLFINx | With neighbours"
    print(markdown(heading, sorted(rows)))


def growth(problems: list[str], _: int) -> None:
    rows = []
    for problem in problems or "LM":
        for n in (FULL[problem].n // 2 - 1, FULL[problem].n):
            launch("data", problem, f"--n={n}")
            for count in (1, 8):
                dofs, *counts = probe("growth", f"{problem}:{n}", count, **YIELD).values()
                rows.append([problem, f"{dofs:,}", str(count), *map(str, counts)])
                print(*rows[-1], file=sys.stderr)
    heading = "Krylov iterations of a state solve | Iterations of the fit | Their CG iterations"
    print(markdown(f"Problem | Dofs | Ranks | {heading} | Factorisations", rows))


def main() -> None:
    known = (ranks, tank, sources, steps, scaling, memory, solvers, multigrid, zeros, compiling)
    further = (groups, elasticity, factors, messages, collectives, growth)
    studies = {study.__name__: study for study in (*known, *further)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("problems", nargs="*", help="for a study of several problems")
    parser.add_argument("--runs", type=int, default=3, help="runs for each median (default: 3)")
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs must be positive")
    studies[arguments.study](arguments.problems, arguments.runs)


if __name__ == "__main__":
    main()
