"""Seeded fits of 2 to 10 Constants of a heated rod to synthetic data, against SciPy.

    PYTHONPATH=tests python tests/generated/parameter_fits.py FIRST END

The rod obeys y' - (k y_x)_x + c y + s y³ = q, with k in three pieces and q in two. It is cooled by
h (y - b) on the left and heated by f on the right. SciPy works on a copy in NumPy.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from support import field, solve

import dolfinx_regls as regls

comm = MPI.COMM_WORLD
CELLS, TIMES = 12, np.array([0.0, 0.1, 0.3, 1.0])
TYPICAL = np.array([0.2, 0.2, 0.2, 2.0, 1.0, 0.05, 20.0, 20.0, 3.0, 5.0])  # k, c, h, s, q, b, f
POSITIVE = np.arange(10) < 6
NODES = np.linspace(0, 1, CELLS + 1)


@dataclass
class Fit:
    seed: int

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        self.kind = ("linear", "nonlinear", "transient")[self.seed % 3]
        self.logarithmic = POSITIVE & bool(self.seed % 2)
        known = [i for i in range(10) if i != 5 or self.kind == "nonlinear"]
        count = min(random.integers(2, 11), len(known))
        self.free = np.sort(random.choice(known, count, replace=False))
        truth = TYPICAL * np.exp(random.uniform(-1, 1, 10))
        start = truth * 100 ** random.uniform(-1, 1, 10)
        self.all, start = (np.where(self.logarithmic, np.log(p), p) for p in (truth, start))
        self.truth, self.start = self.all[self.free], start[self.free]
        exact = self.predict(self.truth)
        self.sigma = 3e-3 * np.abs(exact).max()
        self.data = exact + self.sigma * random.standard_normal(exact.shape)

    def predict(self, values):
        p = self.all.copy()
        p[self.free] = values
        p[self.logarithmic] = np.exp(p[self.logarithmic])
        k, (c, h, s), q, (b, f) = np.repeat(p[:3], 4), p[3:6], np.repeat(p[6:8], 6), p[8:]
        slope = np.diff(np.eye(CELLS + 1), axis=0)
        mass, load = (np.abs(slope).T @ (part / (2 * CELLS)) for part in (np.ones(CELLS), q))
        A = slope.T @ (CELLS * k[:, None] * slope) + np.diag(c * mass)
        A[0, 0] += h
        load[[0, -1]] += h * b, f
        y, series = np.zeros(CELLS + 1), []
        if self.kind == "transient":
            for dt in np.diff(TIMES):
                series.append(y := np.linalg.solve(A + np.diag(mass / dt), load + mass * y / dt))
            return np.array(series)
        s *= self.kind == "nonlinear"
        for _ in range(100):
            residual = A @ y + s * mass * y**3 - load
            y = y - (step := np.linalg.solve(A + np.diag(3 * s * mass * y**2), residual))
            if not s or np.abs(step).max() <= 1e-9 * np.abs(y).max():
                return y
        return y + np.nan

    def misfit(self, values):
        try:
            return ((self.predict(values) - self.data) / self.sigma).ravel()
        except np.linalg.LinAlgError:
            return np.full(self.data.size, np.nan)

    def cost(self, values):
        return np.sum(self.misfit(values) ** 2) / 2

    def by_scipy(self, start, **options):
        """The least J that it reaches; it gives up on meeting NaN in a Jacobian."""
        try:
            return scipy.optimize.least_squares(self.misfit, start, **options).cost
        except (ValueError, np.linalg.LinAlgError):
            return self.cost(start)

    def by_us(self):
        rod = mesh.create_unit_interval(comm, CELLS)
        V, pieces = fem.functionspace(rod, ("Lagrange", 1)), fem.functionspace(rod, ("DG", 0))
        y, y_prev, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        constants = [fem.Constant(rod, value) for value in self.all]
        p = [ufl.exp(c) if log else c for c, log in zip(constants, self.logarithmic, strict=True)]

        def piecewise(parts):
            def marker(index):
                return field(pieces, lambda x: 1.0 * (np.floor(len(parts) * x[0]) == index))

            return sum(part * marker(index) for index, part in enumerate(parts))

        x, dx, dt = ufl.SpatialCoordinate(rod)[0], ufl.dx(scheme="vertex", degree=1), None
        F = (piecewise(p[:3]) * y.dx(0) * v.dx(0) + (p[3] * y - piecewise(p[6:8])) * v) * dx
        F += ((1 - x) * p[4] * (y - p[8]) - x * p[9]) * v * ufl.ds
        if self.kind == "transient":
            F += (y - y_prev) / (dt := fem.Constant(rod, 0.0)) * v * dx
            state = regls.TransientState(F, y, y_prev, initial=field(V, 0.0), times=TIMES, dt=dt)
        else:
            state = regls.State(F + p[5] * y**3 * v * dx if self.kind == "nonlinear" else F, y)
        times = None if dt is None else TIMES[1:]
        sensors = regls.PointResidual(y, NODES, self.data, sigma=self.sigma, times=times)
        controls = [constants[index] for index in self.free]
        for control, value in zip(controls, self.start, strict=True):
            control.value = value
        with regls.Problem(state, controls, sensors) as problem:
            return solve(problem), np.array([float(control) for control in controls])


def compare(seeds):
    """How often each finds a J as low as that of the truth, and the seeds of false claims."""
    tally, false_claims = Counter(), []
    for fit in map(Fit, seeds):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", regls.ReglsWarning)
            result, found = fit.by_us()
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            enough = fit.cost(fit.truth) * (1 + 1e-6)
            tally["ours"] += bool(result.objective <= enough)
            tally["SciPy's"] += bool(fit.by_scipy(fit.start) <= enough)
            tally[result.reason.name] += 1
            if result.converged:
                tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "x_scale": "jac"}
                least = min(fit.by_scipy(found), fit.by_scipy(found, **tight))
                if not least >= result.objective * (1 - 1e-6):
                    false_claims.append((fit.seed, result.objective, least))
    return tally, false_claims


if __name__ == "__main__":
    outcome = compare(range(*map(int, sys.argv[1:])))
    if comm.rank == 0:
        print(*outcome)
