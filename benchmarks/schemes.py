"""What `older=` and `previous=` save, on the heat equation with a source as the control.

It prints the median seconds of three solves of BDF2 with `older=` and with a doubled state, and
then the Jacobian products under a penalty on the control's rate, as the steps get shorter.
"""

import statistics

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_regls as regls


def heat(cells: int, steps: int, *, doubled: bool = False, rate: float = 0.0, **options: str):
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, u_prev = fem.Function(V), fem.Function(V)
    t, dt = fem.Constant(square, 0.0), fem.Constant(square, 0.0)
    timing = {"initial": 0, "times": np.linspace(0, 1, steps + 1), "time": t, "dt": dt}

    def step(y, y_prev, y_older, v):
        change = (3 * y - 4 * y_prev + y_older) / (2 * dt)
        return ((change + y - u) * v + 0.1 * inner(grad(y), grad(v))) * dx

    if doubled:
        W = fem.functionspace(square, basix.ufl.mixed_element([V.ufl_element()] * 2))
        w, w_prev, (v, q) = fem.Function(W), fem.Function(W), ufl.TestFunctions(W)
        y, F = w[0], step(w[0], w_prev[0], w_prev[1], v) + (w[1] - w_prev[0]) * q * dx
        state = regls.TransientState(F, w, w_prev, **timing)
    else:
        y, y_prev, y_older = (fem.Function(V) for _ in range(3))
        F = step(y, y_prev, y_older, ufl.TestFunction(V))
        state = regls.TransientState(F, y, y_prev, older=[y_older], **timing)
    target = ufl.sin(5 * t) * ufl.SpatialCoordinate(square)[0]
    residuals = [regls.Residual(y - target), regls.Residual(u, weight=1e-3)]
    residuals += [regls.Residual((u - u_prev) / dt, weight=rate)] if rate else []
    control = regls.Control(u, per_step=True, previous=u_prev)
    with regls.Problem(state, control, residuals, **options) as problem:
        result = regls.solve(problem, verbose=False)
    if not result.converged:
        raise SystemExit(str(result.reason))
    return result


def main() -> None:
    say = print if MPI.COMM_WORLD.rank == 0 else lambda _: None
    for doubled in (False, True):
        runs = [heat(64, 50, doubled=doubled) for _ in range(4)][1:]  # the first one compiles
        seconds = statistics.median(run.seconds for run in runs)
        say(f"{'doubled' if doubled else 'older='}: {seconds:.2f} s, J = {runs[0].objective:.12g}")
    for steps in (25, 100):
        auto, plain = (heat(8, steps, rate=1e-4, metric=name) for name in ("auto", "l2"))
        products = (result.counts.jacobian_products for result in (auto, plain))
        say('{} steps: {} products, and {} with metric="l2"'.format(steps, *products))


if __name__ == "__main__":
    main()
