"""The command line and the figure that the demos share. elliptic.py does without."""

import argparse
import re
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from petsc4py import PETSc

import dolfinx_regls as regls

comm = MPI.COMM_WORLD


def positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number, 1 or more, not {text!r}")
    return int(text)


def above_zero(text: str) -> float:
    if not 0 < float(text) < np.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
    return float(text)


def make_parser(
    description: str | None, name: str, *, solver_flags: bool = True
) -> argparse.ArgumentParser:
    """A parser with the flags that the demos share."""
    parser = argparse.ArgumentParser(
        description=description,
        epilog="Options with one dash go to PETSc, as in -regls_state_ksp_view or -log_view.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    if solver_flags:
        parser.add_argument("--preset", choices=["paper"], help="the paper's settings")
        parser.add_argument(
            "--theta", type=float, help="inexactness of the steps, from 0 to below 1"
        )
        parser.add_argument("--step", choices=["cg", "lsqr"], default="cg", help="the step solver")
    parser.add_argument("--output", type=Path, default=Path("output") / name, metavar="DIR")
    return parser


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the demo's flags, hand the rest to PETSc, and make the output folder."""
    ours, words = [], sys.argv[1:]
    while words:
        word = words.pop(0)
        if word == "-h" or not re.match(r"-[A-Za-z]", word):
            ours.append(word)
            continue
        value = words.pop(0) if words and not re.match(r"--?[A-Za-z]", words[0]) else None
        if word.startswith("-regls_"):
            continue  # the library reads these itself
        if word.startswith(("-ksp_", "-pc_", "-snes_", "-mat_", "-mg_")):
            parser.error(f"name the solver: -regls_state_{word[1:]} or -regls_step_{word[1:]}")
        PETSc.Options().setValue(word, value)
        if word == "-log_view":
            PETSc.Log.begin()
    arguments = parser.parse_args(ours)
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the output folder: {error}")
    sys.excepthook = _report
    return arguments


def _report(kind: type[BaseException], error: BaseException, trace: object) -> None:
    """All ranks raise our errors together, so that one line from one of them says it all."""
    if not isinstance(error, regls.ReglsError):
        sys.__excepthook__(kind, error, error.__traceback__)
        if comm.size > 1:
            comm.Abort(1)
    elif comm.rank == 0:
        print(f"error: {error}", file=sys.stderr)


def solve(problem: regls.Problem, arguments: argparse.Namespace) -> regls.Result:
    """Solve as the flags say, and write result.json."""
    result = regls.solve(
        problem, preset=arguments.preset, theta=arguments.theta, step=arguments.step
    )
    result.save(arguments.output / "result.json")
    return result


def say(line: str) -> None:
    if comm.rank == 0:
        print(line, flush=True)


def relative_error(found: fem.Function, truth: fem.Function, power: int = 2) -> float:
    """The L² or L¹ norm of the difference, over that of the truth."""
    forms = [fem.form(abs(f) ** power * ufl.dx(degree=4)) for f in (found - truth, truth)]
    error, norm = (comm.allreduce(fem.assemble_scalar(form)) for form in forms)
    return (error / norm) ** (1 / power)


def new_figure(columns: int, rows: int = 1) -> list[Axes]:
    figure = Figure(figsize=(4.4 * columns, 3.6 * rows), layout="compressed")
    return list(figure.subplots(rows, columns, squeeze=False).flat)


def save_figure(axes: list[Axes], path: Path) -> None:
    if comm.rank == 0:
        axes[0].get_figure().savefig(path, dpi=110)
        print(f"Wrote {path} and the files beside it.")
