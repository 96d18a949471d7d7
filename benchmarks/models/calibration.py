"""Problem I: four moduli of a fibre-reinforced rubber cube, from displacements under load steps.

The energy is c₁(Ī₁ - 3) + c₂(Ī₂ - 3) + κ/2 (det F - 1)² + k/2 (I₄ - 1)². The cube is clamped at
x = 0, and pulled, sheared and twisted at x = 1. Each step is read at 48 points of its surface.
There is no regulariser.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from problems import meshes
from problems.cache import Arrays, cached
from problems.cases import Case

from .plain import make_mesh, sampling
from .solvers import MUMPS, make_solver

TRUTH, START = np.array([0.4, 0.15, 4.0, 0.6]), np.array([0.8, 0.4, 2.0, 0.2])
SIGMA = 1e-3
CONTRACTION, FAR = 0.2, 1e-2  # a new Jacobian, if the residual falls less or is larger
_GRID = [(a, b) for a in (0.25, 0.45, 0.65, 0.9) for b in (0.1, 0.35, 0.65, 0.9)]
GAUGES = np.array([point for a, b in _GRID for point in ((a, b, 1), (a, 0, b), (1, a, b))], float)


class Model:
    def __init__(self, case: Case, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        cube = make_mesh(meshes.box(3, case.n), comm)
        self.V = V = fem.functionspace(cube, ("Lagrange", 1, (3,)))
        clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bc = fem.dirichletbc(fem.Function(V), clamped)
        end = np.sort(mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[0], 1)))
        self.ds = ufl.ds(1, subdomain_data=mesh.meshtags(cube, 2, end, 1), degree=2)
        self.factors = np.linspace(0, 1, case.steps + 1)

    def equation(self, y: fem.Function, moduli: Sequence[Any], factor: Any) -> ufl.Form:
        (c1, c2, kappa, k), v = moduli, ufl.TestFunction(self.V)
        F = ufl.variable(ufl.Identity(3) + ufl.grad(y))
        C, volume, fibre = F.T * F, ufl.det(F), ufl.as_vector([0.8, 0.6, 0.0])
        first, second = ufl.tr(C), (ufl.tr(C) ** 2 - ufl.tr(C * C)) / 2
        energy = c1 * (first * volume ** (-2 / 3) - 3) + c2 * (second * volume ** (-4 / 3) - 3)
        energy += kappa / 2 * (volume - 1) ** 2 + k / 2 * (ufl.dot(fibre, C * fibre) - 1) ** 2
        x = ufl.SpatialCoordinate(self.V.mesh)
        traction = ufl.as_vector([0.9, -0.6 * (x[2] - 0.5), 0.15 + 0.6 * (x[1] - 0.5)])
        stress = ufl.inner(ufl.diff(energy, F), ufl.grad(v)) * ufl.dx(degree=1)  # constant in cells
        return stress - factor * ufl.dot(traction, v) * self.ds


class Forward:
    """Newton's method for each load step, from that step's last solution if there is one.

    Each step keeps its own factorisation for as long as the residual falls fast with it.
    """

    def __init__(self, case: Case) -> None:
        self.model = model = Model(case, MPI.COMM_SELF)
        self.y, self.step = fem.Function(model.V), fem.Function(model.V)
        self.moduli = [fem.Constant(model.V.mesh, value) for value in START]
        self.factor = fem.Constant(model.V.mesh, 0.0)
        F = model.equation(self.y, self.moduli, self.factor)
        self.residual, self.jacobian = fem.form(F), fem.form(ufl.derivative(F, self.y))
        self.b, self.sampling = self.y.x.petsc_vec.duplicate(), sampling(model.V, GAUGES)
        self.solutions: dict[float, np.ndarray] = {}
        self.solvers: dict[float, PETSc.KSP] = {}
        self.linear_solves = 0

    def __call__(self, moduli: np.ndarray = START) -> np.ndarray:
        for constant, value in zip(self.moduli, moduli, strict=True):
            constant.value = value
        y = self.y.x.array
        y[:] = 0.0
        for factor in self.model.factors[1:]:
            self.factor.value, y[:] = factor, self.solutions.get(factor, y)
            if not self._newton(factor):
                return np.full((len(self.model.factors) - 1, *GAUGES.shape), np.nan)
            self.solutions[factor] = y.copy()
        return np.array([self.sampling @ y.reshape(-1, 3) for y in self.solutions.values()])

    def _newton(self, factor: float) -> bool:
        last = np.inf
        if factor not in self.solvers:
            self.solvers[factor], last = make_solver(petsc.create_matrix(self.jacobian), MUMPS), 0.0
        ksp = self.solvers[factor]
        for _ in range(30):
            self.b.zeroEntries()
            petsc.assemble_vector(self.b, self.residual)
            self.model.bc.set(self.b.array_w, alpha=0.0)
            if not (norm := self.b.norm()) > 1e-10:
                return bool(np.isfinite(norm))
            if norm > CONTRACTION * last or norm > FAR:
                A = ksp.getOperators()[0]
                A.zeroEntries()
                petsc.assemble_matrix(A, self.jacobian, bcs=[self.model.bc])
                A.assemble()
            ksp.solve(self.b, self.step.x.petsc_vec)
            self.y.x.array[:] -= self.step.x.array
            self.linear_solves, last = self.linear_solves + 1, norm
        return False


def data(case: Case) -> Arrays:
    """Displacements by step, gauge and component, and their σ."""

    def make() -> Arrays:
        exact = Forward(case)(TRUTH)
        return exact + SIGMA * np.random.default_rng(0).standard_normal(exact.shape), SIGMA

    return cached(case, make)
