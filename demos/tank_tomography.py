"""Electrical impedance tomography of a water tank, from real voltages.

    minimise    ½ Σ |(U_k - U_(k+1) - voltage)/σ|² + a Matérn prior on m
    subject to  -div(k exp(m) ∇y) = 0,   with a current into each of 32 electrodes

U_k is the potential of electrode k, and the sum is over 31 pairs and 76 patterns of currents.
The tank with water alone gives k, and the model's own error, which is taken off the data.
"""

import json
from pathlib import Path

from mpi4py import MPI

import common
import numpy as np
import scipy.sparse
import tank
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from ufl import TestFunction, dx, exp, grad, inner

import dolfinx_regls as regls

SIGNS = {"resistive": -1.0, "conductive": 1.0}


def make_model(m: fem.Function) -> tuple[list[regls.State], fem.Constant, regls.PointResidual]:
    """The states, the water's sheet conductivity k, and the voltages of the water."""
    disk = m.function_space.mesh
    V = fem.functionspace(disk, ("Lagrange", 1))
    k, v = fem.Constant(disk, 1.0), TestFunction(V)
    potentials, states = [fem.Function(V) for _ in tank.currents], []
    for y, currents in zip(potentials, tank.currents, strict=True):
        F = k * exp(m) * inner(grad(y), grad(v)) * dx + tank.metal(y, v)
        sources = [regls.PointSource(tank.centres, currents)]
        states.append(regls.State(F, y, tank.ground(V), sources=sources))
    mix = scipy.sparse.kron(tank.neighbours, scipy.sparse.eye_array(len(states)))
    water = tank.water.T
    voltages = regls.PointResidual(
        potentials, tank.centres, water, sigma=tank.sigma(water), combine=mix
    )
    return states, k, voltages


def find_inclusions(m: fem.Function) -> dict[str, list[float]]:
    """The centroid of where m, with either sign, passes a quarter of its largest size."""
    disk = m.function_space.mesh
    largest = disk.comm.allreduce(np.abs(m.x.array).max(initial=0.0), MPI.MAX)
    level = fem.Constant(disk, max(largest / 4, 0.3))  # noise alone gives about 0.1
    x, found = ufl.SpatialCoordinate(disk), {}
    for kind, sign in SIGNS.items():
        inside = ufl.conditional(fem.Constant(disk, sign) * m > level, 1.0, 0.0)
        forms = [fem.form(f * inside * dx(degree=4)) for f in (1, x[0], x[1])]
        area, *moments = (disk.comm.allreduce(fem.assemble_scalar(form)) for form in forms)
        if area > 0.005 * np.pi * tank.RADIUS**2:  # the electrodes resolve nothing smaller
            found[kind] = [moment / area for moment in moments]
    return found


def read_voltages(path: Path) -> np.ndarray:
    try:
        voltages = np.loadtxt(path, delimiter=",", encoding="utf-8-sig", ndmin=2)
    except (OSError, ValueError) as error:
        raise regls.InputError(f"Cannot read {path}: {error}") from error
    if voltages.shape != tank.water.shape:
        raise regls.InputError(
            f"{path} needs a row of 31 voltages for each of the 76 patterns, but has "
            f"{len(voltages)} rows of {voltages.shape[1]}."
        )
    return voltages


def draw(problem: regls.Problem, found: dict, truth: dict, path: Path) -> None:
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    picture, fit = figure.subplots(1, 2, width_ratios=[1.15, 1])
    regls.plot_field(problem.controls[0].u, axes=picture)
    colours = picture.collections[0]
    largest = max(*np.abs(colours.get_clim()), 1.0)
    colours.set(cmap="RdBu_r", clim=(-largest, largest))
    edges = tank.circle(4 * tank.ELECTRODES, 1.015 * tank.RADIUS)
    for index in range(0, len(edges), 4):
        picture.plot(*edges[[index - 1, index, index + 1]].T, color="0.3", linewidth=2.5)
    for index, (centroid, area) in enumerate(truth.values()):
        label = None if index else "true centroid and area"
        picture.add_patch(Circle(centroid, np.sqrt(area / np.pi), fill=False, ls="--", label=label))
        picture.plot(*centroid, "k+")
    if found:
        picture.plot(*np.transpose(list(found.values())), "o", color="gold", ms=4, label="found")
        picture.legend(loc="lower center", bbox_to_anchor=(0.5, 0.05), fontsize=8)
    reach = (-1.05 * tank.RADIUS, 1.05 * tank.RADIUS)
    picture.set(title="log of the conductivity over the water's", xlim=reach, ylim=reach)
    picture.set(xlabel="x, m", ylabel="y, m")
    regls.plot_fit(problem, problem.residuals[0], axes=fit).set_title("voltages against the model")
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=110)


def main() -> None:
    parser = common.make_parser(__doc__, "tank_tomography")
    parser.add_argument(
        "--voltages",
        type=Path,
        default=tank.FOLDER / "voltages_target.csv",
        metavar="FILE",
        help="another target: 76 rows of 31 voltages",
    )
    arguments = common.parse(parser)
    recorded = read_voltages(arguments.voltages)

    m = fem.Function(fem.functionspace(tank.make_mesh(), ("Lagrange", 1)), name="log_conductivity")
    states, k, voltages = make_model(m)
    with regls.Problem(states, k, voltages) as calibration:
        regls.solve(calibration, verbose=False)
        common.say(f"The water's sheet conductivity is {float(k):.3f}.")
        voltages.values = calibration.predict(voltages) + (recorded - tank.water).T
    voltages.sigma = tank.sigma(recorded.T)
    problem = regls.Problem(states, m, [voltages, regls.MaternPrior(m, std=0.5, length=0.05)])
    common.solve(problem, arguments)
    if np.nanmean(((problem.predict(voltages) - voltages.values) / voltages.sigma) ** 2) > 25:
        common.say("Warning: the model cannot follow these voltages. Check their sign and order.")

    found = find_inclusions(m)
    truth = tank.INCLUSIONS if np.array_equal(recorded, tank.target) else {}
    for kind, centroid in found.items():
        line = f"The centroid of all that is {kind} is ({centroid[0]:.4f}, {centroid[1]:.4f}) m"
        if kind in truth:
            line += (
                f", {1e3 * np.hypot(*np.subtract(centroid, truth[kind][0])):.1f} mm from the truth"
            )
        common.say(f"{line}.")
    if MPI.COMM_WORLD.rank == 0:
        (arguments.output / "inclusions.json").write_text(json.dumps(found) + "\n")
    regls.write_series(arguments.output / f"{m.name}.pvd", problem, m)
    draw(problem, found, truth, arguments.output / "tank_tomography.png")
    common.say(f"Wrote the picture and inclusions.json into {arguments.output}.")


if __name__ == "__main__":
    main()
