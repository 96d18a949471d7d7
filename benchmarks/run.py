"""Time one tool on one problem in this process, and print a line of JSON.

    python benchmarks/run.py regls C --n 128 --linear-solver amg
    python benchmarks/run.py regls G --until default --verbose --profile G.prof
    mpirun -n 2 python benchmarks/run.py regls H
    mpirun -n 2 python benchmarks/run.py regls H --groups 2
    benchmarks/.peers/adjoint/bin/python benchmarks/run.py adjoint-lbfgs G --cap 60

Where no J* is stored or given, the run ends by the tool's own stopping test.
"""

import argparse
import cProfile
import importlib
import os
import sys
from dataclasses import replace
from pathlib import Path

from harness.progress import Progress, Timed, measure
from harness.tools import TOOLS
from problems import cache
from problems.cases import FULL, SIZES, TINY, Case

COUNTS = ("n", "steps", "sources", "receivers")
# These go to the tool, if they are given.
OPTIONS = ("linear_solver", "memory_budget", "max_iterations", "verbose", "groups")
IN_GROUPS = "GHJ"  # K has many sources too, but each of its readings combines several


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tool", choices=list(TOOLS))
    parser.add_argument("problem", choices=list(FULL))
    parser.add_argument("--size", choices=list(SIZES), default="full")
    for size in COUNTS:
        parser.add_argument(f"--{size}", type=int, help="instead of that of --size")
    parser.add_argument("--cap", type=float, default=0.0, help="seconds (default: no cap)")
    parser.add_argument("--j-star", type=float, help="J*, for a size at which it is not stored")
    parser.add_argument("--until", choices=["optimum", "default", "tight"], default="optimum")
    parser.add_argument("--linear-solver", choices=["auto", "direct", "amg"])
    parser.add_argument("--memory-budget", type=float, help="bytes")
    parser.add_argument("--max-iterations", type=int)
    parser.add_argument("--groups", type=int, help="of ranks, which share out the sources")
    parser.add_argument("--verbose", action="store_true", default=None)
    parser.add_argument("--profile", type=Path, help="a file for cProfile's figures")
    parser.add_argument("--without", nargs="+", default=[], help="fast paths to switch off")
    arguments = parser.parse_args()
    if arguments.problem not in TOOLS[arguments.tool].problems:
        parser.error(f"{arguments.tool} runs only {', '.join(TOOLS[arguments.tool].problems)}")
    if arguments.groups is not None and (
        arguments.tool != "regls" or arguments.problem not in IN_GROUPS
    ):
        parser.error(f"--groups is only for regls on {', '.join(IN_GROUPS)}")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    tool, case = TOOLS[arguments.tool], SIZES[arguments.size][arguments.problem]
    case = case.resized(**{size: getattr(arguments, size) for size in COUNTS})
    case = replace(case, optimum=arguments.j_star or case.optimum)
    options = {key: value for key in OPTIONS if (value := getattr(arguments, key)) is not None}
    # FFCx lists its whole cache for each form, so that a large one would slow every tool.
    os.environ.setdefault("XDG_CACHE_HOME", str(cache.FOLDER / (tool.peer or "ours")))
    comm = None
    if tool.package:
        sys.path.insert(0, str(tool.package))
    if tool.peer in (None, "adjoint"):
        from mpi4py import MPI  # the binary wheel of DOLFINx finds libmpi only after this

        comm = MPI.COMM_WORLD
    tiny = TINY[case.name]
    if (groups := arguments.groups) is not None:
        if not 0 < groups <= case.sources or comm.size % groups:
            sys.exit(f"--groups must divide the number of ranks, and be at most {case.sources}.")
        tiny = tiny.resized(sources=max(tiny.sources, groups))
    module = importlib.import_module(f"tools.{tool.module}")
    for name in arguments.without:
        setattr(importlib.import_module("dolfinx_regls._switches").fast_paths, name, False)

    def prepare(case: Case) -> Timed:
        timed = module.prepare(case, **tool.options, **options)

        def profiled(progress: Progress) -> None:
            profiler = cProfile.Profile()
            try:
                profiler.runcall(timed, progress)
            finally:
                if comm is None or comm.rank == 0:
                    profiler.dump_stats(arguments.profile)

        return profiled if arguments.profile else timed

    measure(prepare, case, tiny, arguments.until, arguments.cap, comm)


if __name__ == "__main__":
    main()
