"""The solvers, the regulariser and the mesh that hIPPYlib gets for every problem."""

import dolfin as dl
import numpy as np
from harness.progress import Progress
from models.solvers import AMG, DEFINITE, OWN_CHOLESKY, STOKES, make_solver
from petsc4py import PETSc
from problems import meshes
from problems.cases import Case

JACOBI = {"ksp_type": "cg", "pc_type": "jacobi"}
SOLVERS = {"A": DEFINITE, "B": OWN_CHOLESKY, "C": OWN_CHOLESKY, "G": OWN_CHOLESKY}
SOLVERS |= {"F": AMG, "H": AMG, "L": AMG, "M": STOKES}

dx = dl.dx(metadata={"quadrature_degree": 2})


def make_space(case: Case) -> dl.FunctionSpace:
    if case.dimension == 2 and not case.has_readings:
        return dl.FunctionSpace(dl.UnitSquareMesh(case.n, case.n), "Lagrange", 1)
    points, cells = meshes.box(case.dimension, case.n)
    mesh, editor = dl.Mesh(), dl.MeshEditor()
    editor.open(mesh, "triangle" if case.dimension == 2 else "tetrahedron", *[case.dimension] * 2)
    editor.init_vertices(len(points))
    editor.init_cells(len(cells))
    for index, point in enumerate(points):
        editor.add_vertex(index, point)
    for index, cell in enumerate(cells.astype(np.uintp)):
        editor.add_cell(index, cell)
    editor.close()
    return dl.FunctionSpace(mesh, "Lagrange", 1)


class Solver:
    """A solver as hIPPYlib expects it. Several may share a KSP, each with its own tolerance."""

    def __init__(self, ksp: PETSc.KSP, rtol: float, matrix: dl.Matrix | None = None) -> None:
        self.ksp, self.rtol = ksp, rtol
        if matrix is not None:
            self.set_operator(matrix)

    def set_operator(self, matrix: dl.Matrix) -> None:
        new = dl.as_backend_type(matrix).mat()
        old = self.ksp.getAttr("matrix")
        if old is None:
            self.ksp.setAttr("matrix", new)
            self.ksp.setOperators(new)
            return
        # The state's matrix is symmetric, so the adjoint's differs from it only by rounding.
        difference = new.copy()
        difference.axpy(-1.0, old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if difference.norm() > 1e-14 * old.norm():  # copying keeps the symbolic factorisation
            new.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        difference.destroy()

    def solve(self, x: dl.Vector, b: dl.Vector) -> None:
        self.ksp.setTolerances(rtol=self.rtol)
        self.ksp.solve(dl.as_backend_type(b).vec(), dl.as_backend_type(x).vec())


class CountingSolver(Solver):
    def __init__(self, ksp: PETSc.KSP, rtol: float, progress: Progress) -> None:
        super().__init__(ksp, rtol)
        self.progress = progress

    def solve(self, x: dl.Vector, b: dl.Vector) -> None:
        super().solve(x, b)
        self.progress.linear_solves += 1


class Regulariser:
    """The part of a prior that the optimiser uses."""

    def __init__(self, V: dl.FunctionSpace, case: Case, mass: dl.Matrix) -> None:
        self.R, options = mass.copy(), JACOBI
        if case.kind != "elliptic":
            u, v = dl.TrialFunction(V), dl.TestFunction(V)
            self.R.axpy(1.0, dl.assemble(dl.inner(dl.grad(u), dl.grad(v)) * dx), True)
            options = AMG if case.dimension == 3 else OWN_CHOLESKY
        self.R *= case.weight
        self.Rsolver = Solver(make_solver(None, options), 1e-4 if options is AMG else 1e-6, self.R)
        self.Msolver = Solver(make_solver(None, JACOBI), 1e-2, mass)  # only for the gradient's norm

    def init_vector(self, x: dl.Vector, dimension: int) -> None:
        self.R.init_vector(x, dimension)

    def cost(self, u: dl.Vector) -> float:
        return 0.5 * u.inner(self.R * u)

    def grad(self, u: dl.Vector, out: dl.Vector) -> None:
        self.R.mult(u, out)
