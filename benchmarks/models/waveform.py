"""Problem J: the logarithm u of a wave speed, from shots that 24 receivers record.

exp(-2u) y_tt - Δy = f(t) δ(x - x_s), with absorbing edges, a Ricker wavelet f, and u₀ = 0. The
scheme is leapfrog with a lumped mass, and the traces have 50 samples.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from problems import layouts, meshes
from problems.cache import Arrays, cached
from problems.cases import Case
from ufl import grad, inner

from .plain import dx, make_mesh, sampling, sparse

FREQUENCY, DURATION, SIGMA, SAMPLES = 1.5, 2.5, 3e-3, 50
RECEIVERS = 0.5 + 0.42 * layouts.circle(24)[:, :2]
LUMPED = {"scheme": "vertex", "degree": 1}


def ricker(t: Any, exp: Any = np.exp) -> Any:
    phase = (np.pi * (FREQUENCY * t - 1)) ** 2
    return (1 - 2 * phase) * exp(-phase)


class Model:
    def __init__(self, case: Case, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        self.V = fem.functionspace(make_mesh(meshes.box(2, case.n), comm), ("Lagrange", 1))
        self.shots = 0.5 + 0.47 * layouts.circle(case.sources, 0.45)[:, :2]
        self.times = np.linspace(0, DURATION, case.steps + 1)
        self.dt = fem.Constant(self.V.mesh, self.times[1])
        stride = max(case.steps // SAMPLES, 1)
        self.recorded = range(stride, case.steps + 1, stride)

    def equation(self, y: Any, y_prev: Any, y_older: Any, u: fem.Function) -> ufl.Form:
        """One step without its source, which acts at the time of `y_prev`."""
        v, slowness = ufl.TestFunction(y_prev.function_space), ufl.exp(-u) / self.dt
        F = slowness**2 * inner(y - 2 * y_prev + y_older, v) * ufl.dx(**LUMPED)
        F += slowness / 2 * inner(y - y_older, v) * ufl.ds(**LUMPED)
        return F + inner(grad(y_prev), grad(v)) * dx


class Forward:
    """All shots at once, with DOLFINx's matrices in SciPy."""

    def __init__(self, case: Case) -> None:
        self.model = model = Model(case, MPI.COMM_SELF)
        self.u, self.linear_solves = fem.Function(model.V), case.steps * case.sources
        self.sampling = sampling(model.V, RECEIVERS)
        self.loads = sampling(model.V, model.shots).T.toarray()

    def matrices(self) -> tuple[Any, ...]:
        """The derivatives of a step by y, y_prev and y_older. The first and last are diagonal."""
        levels = [fem.Function(self.model.V) for _ in range(3)]
        F = self.model.equation(*levels, self.u)
        new, previous, older = (sparse(ufl.derivative(F, level)) for level in levels)
        return new.diagonal()[:, None], previous, older.diagonal()[:, None]

    def __call__(self) -> np.ndarray:
        new, previous, older = self.matrices()
        y, y_prev, traces = 0 * self.loads, 0 * self.loads, []
        for step, amplitude in enumerate(ricker(self.model.times[:-1]), 1):
            y, y_prev = (amplitude * self.loads - previous @ y - older * y_prev) / new, y
            if step in self.model.recorded:
                traces.append(self.sampling @ y)
        return np.transpose(traces, (2, 0, 1))


def data(case: Case) -> Arrays:
    """Traces by shot, time and receiver, and their σ."""

    def make() -> Arrays:
        forward = Forward(case)
        forward.u.interpolate(lambda x: layouts.true_speed(x[:2]))
        exact = forward()
        return exact + SIGMA * np.random.default_rng(0).standard_normal(exact.shape), SIGMA

    return cached(case, make)
