"""Linear solves for Poisson control with |u| ≤ 30 and a weight of 1e-8, beside SciPy's L-BFGS-B.

    python benchmarks/bounds.py

Both are counted until J is within 1e-6 of its minimum. It runs on one rank.
"""

from mpi4py import MPI

import numpy as np
import scipy.optimize
from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import dolfinx_regls as regls


def build(n: int) -> regls.Problem:
    square = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    V = fem.functionspace(square, ("Lagrange", 1))
    y, u, z, v = fem.Function(V), fem.Function(V), fem.Function(V), TestFunction(V)
    z.interpolate(lambda x: np.sin(2 * np.pi * x[:2]).prod(axis=0) * np.exp(2 * x[0]) / 6)
    edges = mesh.locate_entities_boundary(square, 1, lambda x: x[0] < 2)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, edges), V)
    state = regls.State((inner(grad(y), grad(v)) - u * v) * dx, y, [bc])
    residuals = [regls.Residual(y - z), regls.Residual(u, weight=1e-8)]
    return regls.Problem(state, regls.Control(u, lower=-30, upper=30), residuals)


def solves_of_l_bfgs_b(problem: regls.Problem, goal: float) -> int:
    u, values = problem.controls[0].u.x.array, []

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        u[:] = x
        values.append(problem.objective())
        return values[-1], problem.gradient().array.copy()

    def stop(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= goal:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxcor": 20}
    bounds = scipy.optimize.Bounds(-30, 30)
    scipy.optimize.minimize(
        evaluate, 0 * u, jac=True, bounds=bounds, callback=stop, options=options
    )
    return 2 * next(count for count, value in enumerate(values, 1) if value <= goal)


if __name__ == "__main__":
    for n in (32, 64, 128):
        with build(n) as problem:
            result = regls.solve(problem, verbose=False)
            goal = result.objective * (1 + 1e-6)
            ours = next(r.counts.linear_solves for r in result.history if r.objective <= goal)
            print(f"{n} x {n}: {ours} solves, L-BFGS-B {solves_of_l_bfgs_b(problem, goal)}")
