"""The conductivity K and the specific storage S of an aquifer, from a real pumping test.

    minimise    ½ Σ (h(r_i, t_i) - head_i)²
    subject to  S ∂h/∂t = K/r ∂/∂r (r ∂h/∂r),   h = 0 at the start,   a well at r = 0.1 m

At Oude Korendijk a well drew 788 m³/d from a confined aquifer 7 m thick, and piezometers stood
30 m and 90 m away. The files state no errors, so that those are estimated from the misfit.
"""

from pathlib import Path

from mpi4py import MPI

import common
import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import SpatialCoordinate, TestFunction, dx, pi

import dolfinx_regls as regls

FOLDER = Path(__file__).resolve().parent / "data" / "pumping"
DISCHARGE, THICKNESS = 788.0, 7.0  # m³/d and m
WELL, FAR = 0.1, 2e4  # m
MINUTES_A_DAY = 1440.0


def main() -> None:
    arguments = common.parse(common.make_parser(__doc__, "pumping_test"))

    line = mesh.create_unit_interval(MPI.COMM_WORLD, 60)
    line.geometry.x[:, 0] = WELL * (FAR / WELL) ** line.geometry.x[:, 0]
    V = fem.functionspace(line, ("Lagrange", 2))
    h, h_prev, v = fem.Function(V, name="head"), fem.Function(V), TestFunction(V)
    K, S, dt = (fem.Constant(line, value) for value in (10.0, 1e-4, 0.0))
    K.name, S.name = "K", "S"  # for the log

    piezometers = {}
    for distance in (30, 90):
        file = FOLDER / f"oude_korendijk_{distance}m.txt"
        log = regls.read_measurements(file, points=[[distance]])
        piezometers[distance] = regls.PointResidual(h, log.points, log.values, times=log.times)

    ring = 2 * pi * SpatialCoordinate(line)[0] * THICKNESS
    storage = S * MINUTES_A_DAY * (h - h_prev) / dt * v
    F = (storage + K * (h + h_prev).dx(0) / 2 * v.dx(0)) * ring * dx  # Crank-Nicolson
    minutes = np.concatenate([[0], np.geomspace(1e-3, 900, 120)])
    well = regls.PointSource([WELL], [-DISCHARGE])
    state = regls.TransientState(F, h, h_prev, initial=0, times=minutes, dt=dt, sources=[well])

    controls = [regls.Control(K, lower=0.0), regls.Control(S, lower=0.0)]
    problem = regls.Problem(state, controls, piezometers.values())
    common.solve(problem, arguments)
    posterior = regls.laplace(problem, noise="fit")
    lines = [
        f"conductivity {float(K):.3f} ± {posterior.std(K):.3f} m/d",
        f"specific storage {float(S):.4e} ± {posterior.std(S):.3e} 1/m",
        f"scatter of the heads {posterior.noise:.4f} m",
    ]
    common.say("\n".join(lines))

    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log")
    for distance, piezometer in piezometers.items():
        piezometer.sigma = posterior.noise
        regls.plot_fit(problem, piezometer, axes=axes)
        axes.annotate(
            f"{distance} m",
            (1, piezometer.values[-1, 0]),
            xycoords=axes.get_yaxis_transform(),
            xytext=(3, 0),
            textcoords="offset points",
        )
    axes.set(xlabel="time, min", ylabel="head, m", title="Oude Korendijk")
    axes.text(0.03, 0.04, "\n".join(lines), transform=axes.transAxes)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(arguments.output / "pumping_test.png", dpi=110)
    common.say(f"Wrote the picture into {arguments.output}.")


if __name__ == "__main__":
    main()
