"""Problems A to F: one experiment, observed everywhere."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from problems import layouts, meshes
from problems.cases import Case
from ufl import grad, inner

from .plain import dx, make_mesh
from .solvers import AMG, DEFINITE, MUMPS, OWN_CHOLESKY, make_solver


@dataclass
class Model:
    """The mesh, space and data of a case."""

    case: Case
    V: fem.FunctionSpace
    bc: fem.DirichletBC
    z: fem.Function
    initial: fem.Function
    start: float
    dt: fem.Constant
    nu: fem.Constant

    def equation(self, y: Any, u: fem.Function, y_prev: fem.Function | None = None) -> ufl.Form:
        """F(y, u; v), where y may be a trial function if F is linear in it."""
        v = ufl.TestFunction(self.V)
        diffusion = inner(grad(y), grad(v))
        if self.case.kind == "elliptic":
            return (diffusion - u * v) * dx
        if self.case.kind == "coefficient":
            return ufl.exp(u) * diffusion * dx
        F = ((y - y_prev) / self.dt * v + self.nu * diffusion - u * v) * dx
        if self.case.kind == "burgers":  # the midpoint rule gives the paper's convection matrix
            F += y * y.dx(0) * v * ufl.dx(degree=1)
        return F

    def system(
        self, u: fem.Function, y_prev: fem.Function | None = None
    ) -> tuple[ufl.Form, ufl.Form]:
        """The two sides of a linear equation."""
        F = self.equation(ufl.TrialFunction(self.V), u, y_prev)
        if self.case.kind == "coefficient":
            return F, fem.Constant(self.V.mesh, 0.0) * ufl.TestFunction(self.V) * dx
        return ufl.system(F)


def make_model(case: Case) -> Model:
    comm, n = MPI.COMM_WORLD, case.n
    if case.dimension == 1:
        domain = mesh.create_interval(comm, n + 1, [0.0, (n + 1) / n])
    elif case.dimension == 2:
        domain = mesh.create_unit_square(comm, n, n)
    else:
        domain = make_mesh(meshes.box(3, n), comm)
    V = fem.functionspace(domain, ("Lagrange", 1))
    g, z, initial = (fem.Function(V) for _ in range(3))

    def is_fixed(x: np.ndarray) -> np.ndarray:
        return np.isclose(x[1], 0) | np.isclose(x[1], 1) | (case.kind != "coefficient")

    facets = mesh.locate_entities_boundary(domain, case.dimension - 1, is_fixed)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, case.dimension - 1, facets))
    dt, nu = fem.Constant(domain, 1 / max(case.steps, 1)), fem.Constant(domain, case.nu)
    model = Model(case, V, bc, z, initial, float(case.kind == "elliptic"), dt, nu)
    if case.kind == "coefficient":
        g.interpolate(lambda x: x[1])
        truth = fem.Function(V)
        truth.interpolate(lambda x: layouts.true_coefficient(x[: case.dimension]))
        # AMG, so that making the data does not set the peak memory.
        solve_forward(model, z, truth, AMG | {"ksp_rtol": 1e-13})
    elif case.kind == "burgers":
        z.interpolate(lambda x: 1.0 * ((x[0] > 0.5 / n) & (x[0] < (n // 2 + 0.5) / n)))
        initial.x.array[:] = z.x.array
    else:
        z.x.array[:] = 1.0
    return model


def good_options(case: Case, linear_solver: str = "auto") -> dict[str, Any]:
    if linear_solver == "amg" or (linear_solver == "auto" and case.dimension == 3):
        return AMG | ({"ksp_type": "gmres"} if case.kind == "burgers" else {})
    serial = MPI.COMM_WORLD.size == 1
    small = serial and case.dimension < 3 and case.n**case.dimension < 10_000
    if case.kind == "burgers":
        return (OWN_CHOLESKY if small else MUMPS) | {"pc_type": "lu"}
    return OWN_CHOLESKY if small else DEFINITE if serial else MUMPS


def solve_forward(model: Model, y: fem.Function, u: fem.Function, options: dict[str, Any]) -> int:
    """Solve for y through all time steps without dolfinx_regls; count the linear solves."""
    y_prev, step, bcs = model.initial.copy(), fem.Function(model.V), [model.bc]
    y.x.array[:] = y_prev.x.array
    F = model.equation(y, u, y_prev)
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, y))
    model.bc.set(y.x.array)
    A = petsc.create_matrix(jacobian)
    b, ksp = y.x.petsc_vec.duplicate(), make_solver(A, options)
    linear, solves = model.case.kind != "burgers", 0
    for _ in range(max(model.case.steps, 1)):
        y_prev.x.array[:] = y.x.array
        for _ in range(1 if linear else 25):
            with b.localForm() as local:
                local.set(0.0)
            petsc.assemble_vector(b, residual)
            b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            model.bc.set(b.array_w, alpha=0.0)
            if not linear and b.norm() < 1e-9:
                break
            if not linear or solves == 0:
                A.zeroEntries()
                petsc.assemble_matrix(A, jacobian, bcs=bcs)
                A.assemble()
            ksp.solve(b, step.x.petsc_vec)
            step.x.scatter_forward()
            y.x.array[:] -= step.x.array
            solves += 1
    for item in (ksp, A, b):
        item.destroy()
    return solves
