"""How much water reaches the river? A log-permeability m from the heads in 24 wells.

    minimise    ½ Σ ((h(x_i) - d_i) / σ)² + a Matérn prior on m
    subject to  -div(b exp(m) ∇h) = -Q δ(x - pump),   h = 10 m at the lake and 0 at the river

The aquifer is 2 km long and b = 20 m thick, and its beds run at 30° to the flow. The permeability
exp(m) is the hydraulic conductivity in m/d. A pump draws Q = 1500 m³/d. The heads are synthetic,
with σ = 0.3 m.
"""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ufl import Form, TestFunction, dx, exp, grad, inner

import dolfinx_regls as regls

LENGTH, WIDTH, THICKNESS = 2000.0, 1000.0, 20.0  # m
PUMP, DISCHARGE = np.array([800.0, 500.0]), 1500.0  # m and m³/d
SAND, SIGMA, DRAWS = np.log(20.0), 0.3, 200  # the usual m; the error of a head, in m
DIP = np.radians(30)
BEDS = np.array([[np.cos(DIP), -np.sin(DIP)], [np.sin(DIP), np.cos(DIP)]])  # along and across
comm = MPI.COMM_WORLD


def true_log_permeability(x: np.ndarray) -> np.ndarray:
    """A bed of gravel and one of silt, in sand."""

    def bed(centre: list[float]) -> np.ndarray:
        along, across = BEDS.T @ (x[:2].T - centre).T
        return np.exp(-((along / 900) ** 2) - (across / 180) ** 2)

    return SAND + 0.6 * bed([600, 650]) - 0.6 * bed([1400, 400])


def make_state(n: int) -> tuple[regls.State, fem.Function, Form]:
    """The flow, its log-permeability, and the outflow to the river."""
    aquifer = mesh.create_rectangle(comm, [[0, 0], [LENGTH, WIDTH]], [2 * n, n])
    V = fem.functionspace(aquifer, ("Lagrange", 1))
    h, m = fem.Function(V, name="head"), fem.Function(V, name="log_permeability")
    shores, river = fem.Function(V), fem.Function(V)
    shores.interpolate(lambda x: 10 * (1 - x[0] / LENGTH))
    river.interpolate(lambda x: 1.0 * np.isclose(x[0], LENGTH))
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], LENGTH))

    flux = -THICKNESS * exp(m) * grad(h)
    F = -inner(flux, grad(TestFunction(V))) * dx(degree=2)
    pump = regls.PointSource([PUMP], [-DISCHARGE])
    state = regls.State(F, h, [fem.dirichletbc(shores, ends)], sources=[pump])
    # Tested with a Function that is 1 on the river, this conserves mass; flux·n on ds would not.
    return state, m, inner(flux, grad(river)) * dx(degree=2)


def integral(form: Form) -> float:
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def say(line: str) -> None:
    if comm.rank == 0:
        print(line, flush=True)


def plot_outflow(axes: Axes, outflow: float, std: float, truth: float) -> None:
    flows = outflow + std * np.linspace(-4, 4, 801)
    density = np.exp(-(((flows - outflow) / std) ** 2) / 2)
    axes.plot(flows, density)
    inside = np.abs(flows - outflow) <= 1.96 * std
    axes.fill_between(flows, density, where=inside, alpha=0.25, label="95 % interval")
    axes.axvline(truth, color="k", linestyle="--", label="truth")
    axes.set(title="outflow to the river", xlabel="m³/d", yticks=[], ylim=(0, 1.4))
    axes.legend(loc="upper right", fontsize="small", frameon=False)


def main(flags: argparse.Namespace) -> None:
    state, m, outflow = make_state(flags.n)
    h, random = state.y, np.random.default_rng(0)  # the same wells and noise on every rank
    plots = np.stack(np.meshgrid(range(6), range(4)), axis=-1).reshape(24, 2)
    points = (plots + random.uniform(0.15, 0.85, plots.shape)) * [LENGTH / 6, WIDTH / 4]
    wells = regls.PointResidual(h, points, np.zeros(24), sigma=SIGMA)
    prior = regls.MaternPrior(m, std=0.3, length=BEDS @ np.diag([1500, 400]) @ BEDS.T, mean=SAND)
    problem = regls.Problem(state, m, [wells, prior])

    m.interpolate(true_log_permeability)
    wells.values = problem.predict(wells) + SIGMA * random.standard_normal(24)
    truth, true_outflow = m.copy(), integral(outflow)
    m.x.array[:] = SAND
    regls.solve(problem).save(flags.output / "result.json")

    posterior = regls.laplace(problem)
    found, std = integral(outflow), posterior.std(outflow)
    with warnings.catch_warnings(record=True) as doubts:  # to be printed below the numbers
        warnings.simplefilter("always", regls.ReglsWarning)
        size = posterior.check(DRAWS)
    say(f"Outflow {found:.0f} ± {std:.0f} m³/d")
    say(f"95 % interval from {found - 1.96 * std:.0f} to {found + 1.96 * std:.0f} m³/d")
    say(f"True outflow {true_outflow:.0f} m³/d")
    say(f"Effective sample size {size:.0f} of {DRAWS}")
    say("\n".join(str(doubt.message) for doubt in doubts) or "The Gaussian passes its check.")

    for function in (m, h):
        regls.write_series(flags.output / f"{function.name}.pvd", problem, function)
    figure = Figure(figsize=(13.2, 4.6), layout="compressed")
    axes = figure.subplots(2, 3).ravel()
    panels = {
        "true log-permeability": truth,
        "estimate, with the wells and the pump": m,
        "its standard deviation": posterior.std(m),
        "standard deviation of the head, m": posterior.std(h),
        "the best informed direction": posterior.modes[0],
    }
    for panel, (title, function) in zip(axes, panels.items(), strict=False):
        regls.plot_field(function, axes=panel).set_title(title)
    if comm.rank == 0:
        for panel in axes[:2]:
            panel.collections[0].set_clim(SAND - 0.6, SAND + 0.6)
        for panel in axes[1:4]:
            panel.plot(*points.T, "w.", markersize=4)
            panel.plot(*PUMP, "r^")
        plot_outflow(axes[5], found, std, true_outflow)
        figure.savefig(flags.output / "groundwater.png", dpi=110)
        print(f"Wrote {flags.output / 'groundwater.png'} and the files beside it.")


def read_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--n", type=int, default=25, help="cells across the aquifer")
    parser.add_argument("--output", type=Path, default="output/groundwater", metavar="DIR")
    flags = parser.parse_args()
    if flags.n < 2:
        parser.error(f"argument --n: must be a whole number, 2 or more, not {flags.n}")
    return flags


if __name__ == "__main__":
    main(read_flags())
