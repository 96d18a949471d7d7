"""Problem L: the logarithm u of Young's modulus in a cube, as in elastography.

The cube is linearly elastic with E = exp(u), Poisson's ratio 0.3 and u₀ = 0. It is glued to its
base, and pressed and sheared on its top. The displacement is read on a grid inside it, as volume
correlation of two scans gives it.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from problems import interior, layouts, meshes
from problems.cache import Arrays, cached
from problems.cases import Case

from .plain import dx, make_mesh, sampling
from .solvers import AMG, make_solver, separate_components


class Model:
    """V is the space of u, and W that of the state."""

    options = AMG

    def __init__(self, case: Case, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        cube = make_mesh(meshes.box(3, case.n), comm)
        self.V = fem.functionspace(cube, ("Lagrange", 1))
        self.W = fem.functionspace(cube, ("Lagrange", 1, (3,)))
        base = fem.locate_dofs_geometrical(self.W, lambda x: np.isclose(x[2], 0))
        self.bcs = [fem.dirichletbc(fem.Function(self.W), base)]
        top = np.sort(mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[2], 1)))
        self.ds = ufl.ds(1, subdomain_data=mesh.meshtags(cube, 2, top, 1), degree=2)

    def equation(self, y: Any, u: fem.Function) -> ufl.Form:
        v = ufl.TestFunction(self.W)
        load = ufl.dot(ufl.as_vector(interior.TRACTION), v) * self.ds
        return interior.elasticity(ufl, y, v, u) * dx - load

    def precondition(self, A: PETSc.Mat, u: fem.Function) -> PETSc.Mat:
        """The matrix that a plain solver builds its preconditioner from."""
        return separate_components(A)


class Forward:
    def __init__(self, case: Case, make_model: type = Model) -> None:
        self.model = model = make_model(case, MPI.COMM_SELF)
        self.u, self.y = fem.Function(model.V), fem.Function(model.W)
        F = model.equation(ufl.TrialFunction(model.W), self.u)
        self.a, self.L = map(fem.form, ufl.system(F))
        self.sampling = interior.readings(sampling(model.W, interior.GRID), model.W.dofmap.bs)
        self.linear_solves = 1

    def __call__(self) -> np.ndarray:
        model = self.model
        A, b = petsc.assemble_matrix(self.a, bcs=model.bcs), petsc.assemble_vector(self.L)
        A.assemble()
        petsc.set_bc(b, model.bcs)
        make_solver(A, model.options, model.precondition(A, self.u)).solve(b, self.y.x.petsc_vec)
        return (self.sampling @ self.y.x.array).reshape(-1, 3)


def data(case: Case, make_forward: type = Forward) -> Arrays:
    """Readings by point and component, and their σ."""

    def make() -> Arrays:
        forward = make_forward(case)
        forward.u.interpolate(layouts.true_coefficient)
        exact = forward()
        noise = interior.SIGMA * np.random.default_rng(0).standard_normal(exact.shape)
        return exact + noise, interior.SIGMA

    return cached(case, make)
