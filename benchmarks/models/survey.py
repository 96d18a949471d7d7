"""Problems G and H: a log-conductivity u from many sources, each read by as many receivers.

-div(exp(u) ∇y_s) = f_s, with y_s = 0 at the bottom and u₀ = 0. The noise is 0.3 % of each reading.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from problems import layouts, meshes
from problems.cache import Arrays, cached
from problems.cases import Case
from ufl import exp, grad, inner

from .plain import dx, make_mesh, sampling
from .solvers import AMG, DEFINITE, make_solver


class Model:
    def __init__(self, case: Case, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        self.case, self.receivers = case, layouts.survey_receivers(case)
        body = make_mesh(meshes.box(case.dimension, case.n), comm)
        self.V = V = fem.functionspace(body, ("Lagrange", 1))
        bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[case.dimension - 1], 0))
        self.bc = fem.dirichletbc(fem.Function(V), bottom)
        self.nodes = V.tabulate_dof_coordinates().T[: case.dimension]
        self.loads = [fem.Function(V) for _ in range(case.sources)]
        for load, values in zip(self.loads, layouts.survey_loads(case, self.nodes), strict=True):
            load.x.array[:] = values

    def equation(self, y: Any, u: fem.Function, load: fem.Function) -> ufl.Form:
        v = ufl.TestFunction(self.V)
        return (exp(u) * inner(grad(y), grad(v)) - load * v) * dx


class Forward:
    """All sources with one factorisation or multigrid hierarchy."""

    def __init__(self, case: Case) -> None:
        self.model = model = Model(case, MPI.COMM_SELF)
        self.u, self.load, self.y = (fem.Function(model.V) for _ in range(3))
        F = model.equation(ufl.TrialFunction(model.V), self.u, self.load)
        self.a, self.L = map(fem.form, ufl.system(F))
        self.sampling, self.linear_solves = sampling(model.V, model.receivers), case.sources

    def __call__(self) -> np.ndarray:
        A = petsc.assemble_matrix(self.a, bcs=[self.model.bc])
        A.assemble()
        ksp, readings = make_solver(A, DEFINITE if self.model.case.dimension == 2 else AMG), []
        for load in self.model.loads:
            self.load.x.array[:] = load.x.array
            b = petsc.assemble_vector(self.L)
            self.model.bc.set(b.array_w)
            ksp.solve(b, self.y.x.petsc_vec)
            readings.append(self.sampling @ self.y.x.array)
        return np.array(readings)


def data(case: Case) -> Arrays:
    """Readings and their σ, with a row for each source."""

    def make() -> Arrays:
        forward = Forward(case)
        forward.u.x.array[:] = layouts.true_conductivity(forward.model.nodes)
        exact = forward()
        sigma = 0.003 * np.abs(exact)
        return exact + sigma * np.random.default_rng(0).standard_normal(exact.shape), sigma

    return cached(case, make)
