"""Recover the wave speed in a plate from the echoes of four point sources.

    minimise    ½ Σ |(y_s(x_r, t_n) - d) / σ|² + α/2 ∫|∇m|²
    subject to  ∂²y_s/∂t² / c² - Δy_s = f(t) δ(x - x_s),   c = exp(m),   absorbing edges

Each shot is stepped by leapfrog with a lumped mass, and needs no solver. The control m lives on a
coarser mesh. The traces d are synthetic: the same scheme with the true speed, plus noise.
"""

from mpi4py import MPI

import common
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import dolfinx_regls as regls

SHOTS = np.array([[0.13, 0.17], [0.86, 0.12], [0.88, 0.85], [0.15, 0.87]])
FREQUENCY, DURATION, NOISE = 2.5, 1.6, 1e-3


def true_speed(x: np.ndarray) -> np.ndarray:
    fast = np.exp(-45 * ((x[0] - 0.38) ** 2 + (x[1] - 0.6) ** 2))
    return 1 + 0.2 * fast - 0.15 * np.exp(-55 * ((x[0] - 0.64) ** 2 + (x[1] - 0.38) ** 2))


def make_shots(c: fem.Function, times: np.ndarray) -> list[regls.TransientState]:
    V = c.function_space
    v, t, dt = ufl.TestFunction(V), fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    lumped = {"scheme": "vertex", "degree": 1}
    phase = (np.pi * (FREQUENCY * (t - dt) - 1)) ** 2  # the scheme is centred one step back
    ricker = (1 - 2 * phase) * ufl.exp(-phase)
    shots = []
    for point in SHOTS:
        y, y_prev, y_older = fem.Function(V, name="wave"), fem.Function(V), fem.Function(V)
        F = (y - 2 * y_prev + y_older) / (c * dt) ** 2 * v * dx(**lumped)
        F += inner(grad(y_prev), grad(v)) * dx + (y - y_older) / (2 * c * dt) * v * ds(**lumped)
        timing = {"initial": 0, "older": [y_older], "times": times, "time": t, "dt": dt}
        source = regls.PointSource(point, ricker)
        shots.append(regls.TransientState(F, y, y_prev, sources=source, **timing))
    return shots


def main() -> None:
    parser = common.make_parser(__doc__, "waveform")
    parser.add_argument("--n", type=common.positive, default=40, help="cells along each side")
    arguments = common.parse(parser)
    n = arguments.n

    plate = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    coarse = mesh.create_unit_square(MPI.COMM_WORLD, n // 3 + 1, n // 3 + 1)
    V = fem.functionspace(plate, ("Lagrange", 1))
    c, m = fem.Function(V, name="speed"), fem.Function(fem.functionspace(coarse, ("Lagrange", 1)))
    times = np.linspace(0, DURATION, 4 * n + 1)  # stable up to a speed of 1.7
    shots = make_shots(c, times)
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    receivers = 0.5 + 0.42 * np.column_stack([np.cos(angles), np.sin(angles)])

    c.interpolate(true_speed)
    truth, random = c.copy(), np.random.default_rng(0)
    blank = np.zeros((n + 1, len(receivers)))
    data = [
        regls.PointResidual(s.y, receivers, blank, sigma=NOISE, times=times[::4]) for s in shots
    ]
    with regls.Problem(shots, c, data) as simulation:
        clean = [simulation.predict(traces) for traces in data]
    for traces, values in zip(data, clean, strict=True):
        traces.values = values + NOISE * random.standard_normal(values.shape)

    states = [regls.Interpolation(c, ufl.exp(m)), *shots]
    problem = regls.Problem(states, m, [*data, regls.Residual(grad(m), weight=1e3)])
    result = common.solve(problem, arguments)
    common.say(f"Relative error of the speed: {common.relative_error(c, truth):.4f}")

    regls.write_series(arguments.output / "speed.pvd", problem, c)
    axes = common.new_figure(3, 2)
    regls.plot_field(truth, axes=axes[0]).set_title("true speed, sources and receivers")
    axes[0].plot(*SHOTS.T, "k*", *receivers.T, "kv", markersize=5)
    regls.plot_field(c, axes=axes[1]).set_title("recovered")
    for panel in axes[:2]:
        panel.collections[0].set(clim=(0.8, 1.2), cmap="RdBu_r")
    wave = shots[0].y
    wave.x.array[:] = problem.get_series(wave)[5 * n // 2]
    regls.plot_field(wave, axes=axes[2]).set_title("first shot at t = 1")
    axes[2].collections[0].set(clim=(-0.08, 0.08), cmap="PuOr")
    for panel, index, title in (
        (axes[3], 15, "nearest receiver"),
        (axes[4], 3, "farthest receiver"),
    ):
        trace = data[0].values[:, [index]]
        one = regls.PointResidual(wave, receivers[[index]], trace, sigma=NOISE, times=times[::4])
        regls.plot_fit(problem, one, axes=panel).set_title(f"first shot at its {title}")
    result.plot(axes=axes[5])
    common.save_figure(axes, arguments.output / "waveform.png")


if __name__ == "__main__":
    main()
