"""The command line and the output files that the demos share."""

import argparse
import re
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io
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


def nodal_noise(space: fem.FunctionSpace, seed: int) -> np.ndarray:
    """Standard normal values that depend on each dof's position, and so not on the partition."""
    positions = np.round(np.abs(space.tabulate_dof_coordinates()) * 1e6).astype(int)
    return np.array([np.random.default_rng([seed, *p]).standard_normal() for p in positions])


def write_fields(folder: Path, *functions: fem.Function) -> None:
    """One file for ParaView for each Function, under its name."""
    for function in functions:
        with io.VTKFile(comm, folder / f"{function.name}.pvd", "w") as file:
            file.write_function(function)


def new_figure(columns: int, rows: int = 1) -> list[Axes]:
    figure = Figure(figsize=(4.4 * columns, 3.6 * rows), layout="constrained")
    return list(figure.subplots(rows, columns, squeeze=False).flat)


def save_figure(axes: list[Axes], path: Path) -> None:
    if comm.rank == 0:
        axes[0].get_figure().savefig(path, dpi=110)
        print(f"Wrote {path} and the files beside it.")


def draw_field(axes: Axes, function: fem.Function, title: str, **style: object) -> None:
    """Colour a scalar field of degree 0 or 1 on triangles; the first rank gets the picture."""
    space = function.function_space
    corner_space = fem.functionspace(space.mesh, ("DG", 1))
    at_corners = fem.Function(corner_space)
    at_corners.interpolate(function)
    dofs = corner_space.dofmap.list[: space.mesh.topology.index_map(2).size_local].ravel()
    local = np.column_stack(
        [corner_space.tabulate_dof_coordinates()[dofs, :2], at_corners.x.array[dofs]]
    )
    parts = comm.gather(local)
    if parts is not None:
        x, y, values = np.vstack(parts).T
        triangles = np.arange(len(x)).reshape(-1, 3)
        colours = axes.tripcolor(x, y, triangles, values, shading="gouraud", **style)
        axes.get_figure().colorbar(colours, ax=axes)
        axes.set(title=title, aspect="equal")
        axes.margins(0)


def draw_space_time(
    axes: Axes, function: fem.Function, times: np.ndarray, series: np.ndarray, title: str
) -> None:
    """Colour the series of a field on an interval over x and t."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    parts = comm.gather(np.vstack([space.tabulate_dof_coordinates()[:owned, 0], series[:, :owned]]))
    if parts is not None:
        table = np.hstack(parts)
        table = table[:, np.argsort(table[0])]
        colours = axes.pcolormesh(table[0], times, table[1:], shading="gouraud")
        axes.get_figure().colorbar(colours, ax=axes)
        axes.set(title=title, xlabel="x", ylabel="t")
