"""Problem M: the logarithm u of a viscosity, from the creeping flow in an open tank.

-div(2 exp(u) ε(w)) + ∇p = -ρ e₃ and div w = 0, with a known density ρ and u₀ = 0. The fluid sticks
to the sides and the bottom, and its surface is free of stress. The velocity w is read on a grid, as
particle velocimetry gives it. Both w and p are P1, and a small Laplacian of p makes that stable.
"""

from functools import partial
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from problems import interior, meshes
from problems.cases import Case

from . import elastic
from .plain import dx, make_mesh
from .solvers import STOKES, separate_components


class Model:
    """V is the space of u and of p. The plain solvers keep w and p as one vector, in W."""

    options = STOKES

    def __init__(self, case: Case, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        tank = make_mesh(meshes.box(3, case.n), comm)
        self.V = fem.functionspace(tank, ("Lagrange", 1))
        self.W = fem.functionspace(tank, ("Lagrange", 1, (4,)))
        self.h = fem.Constant(tank, 1 / case.n)
        self.density = interior.density(ufl, ufl.SpatialCoordinate(tank))
        self.walls = mesh.locate_entities_boundary(tank, 2, interior.on_walls)
        self.bcs = [
            fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 2, self.walls), part)
            for part in map(self.W.sub, range(3))
        ]

    def equation(self, y: Any, u: fem.Function) -> ufl.Form:
        pairs = (interior.split(ufl, each) for each in (y, ufl.TestFunction(self.W)))
        return self.equation_of_pairs(*pairs, u)

    def equation_of_pairs(self, unknowns: Any, tests: Any, u: fem.Function) -> ufl.Form:
        return (interior.stokes(ufl, unknowns, tests, u, self.h) + self.density * tests[0][2]) * dx

    def preconditioner(self, trials: Any, tests: Any, u: fem.Function) -> ufl.Form:
        """Each component of w on its own, and a stand-in for the Schur complement of p."""
        (w, p), (v, q) = trials, tests
        stretching = sum(w[i].dx(i) * v[i].dx(i) for i in range(3))
        friction = ufl.exp(u) * (ufl.inner(ufl.grad(w), ufl.grad(v)) + stretching)
        schur = interior.schur_mass(ufl, p, q, u) - interior.stabilisation(ufl, p, q, u, self.h)
        return (friction + schur) * dx

    def precondition(self, A: PETSc.Mat, u: fem.Function) -> PETSc.Mat:
        """The same for a plain solver, with a lumped mass, so that no matrix is assembled."""
        lumped = interior.schur_mass(ufl, 1.0, ufl.TestFunction(self.W)[3], u) * dx
        return separate_components(A, petsc.assemble_vector(fem.form(lumped)))


Forward = partial(elastic.Forward, make_model=Model)
data = partial(elastic.data, make_forward=Forward)
