"""L and M, as surveys of one source, so that the state and its adjoint share a matrix."""

from collections.abc import Callable
from typing import Any

import dolfin as dl
import numpy as np
from harness.progress import Progress
from models.solvers import make_solver, separate_components
from petsc4py import PETSc
from problems import interior, meshes
from problems.cache import cached
from problems.cases import Case

from .parts import Regulariser, dx, make_space
from .survey import Readings, Survey

INCREMENTAL_RTOL = 1e-3  # faster than 1e-2 and 1e-4

Statement = tuple[Any, Any, list[dl.DirichletBC], Any]
"""The two sides of the equation, its conditions, and a form for the preconditioner's diagonal."""


def state_elastic(case: Case, W: dl.FunctionSpace, u: dl.Function) -> Statement:
    y, v, top = dl.TrialFunction(W), dl.TestFunction(W), dl.MeshFunction("size_t", W.mesh(), 2, 0)
    dl.CompiledSubDomain("on_boundary && near(x[2], 1)").mark(top, 1)
    load = dl.dot(dl.as_vector(interior.TRACTION), v) * dl.ds(1, subdomain_data=top)
    base = dl.DirichletBC(W, dl.Constant((0.0, 0.0, 0.0)), "on_boundary && near(x[2], 0)")
    return interior.elasticity(dl, y, v, u) * dx, load, [base], None


def state_stokes(case: Case, W: dl.FunctionSpace, u: dl.Function) -> Statement:
    trials, (v, q) = (interior.split(dl, f(W)) for f in (dl.TrialFunction, dl.TestFunction))
    density = interior.density(dl, dl.SpatialCoordinate(W.mesh()))
    walls = "on_boundary && (near(x[2], 0) || near(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0))"
    bcs = [dl.DirichletBC(W.sub(i), dl.Constant(0.0), walls) for i in range(3)]
    a = interior.stokes(dl, trials, (v, q), u, dl.Constant(1 / case.n)) * dx
    return a, -density * v[2] * dx, bcs, interior.schur_mass(dl, 1.0, q, u) * dx


def prepare(case: Case, options: dict[str, Any]) -> Callable[[Progress], tuple[Any, ...]]:
    V, (values, sigma) = make_space(case), cached(case)
    state, components = (state_elastic, 3) if case.kind == "elastic" else (state_stokes, 4)
    u, W = dl.Function(V), dl.VectorFunctionSpace(V.mesh(), "Lagrange", 1, dim=components)
    a, L, bcs, diagonal = state(case, W, u)
    for bc in bcs:  # finds the facets, which the other tools do untimed too
        bc.get_boundary_values()
    nodes = W.tabulate_dof_coordinates()[::components]
    cells = (dl.vertex_to_dof_map(W)[::components] // components)[V.mesh().cells()]
    B = interior.readings(meshes.sampling(nodes, cells, interior.GRID), components)

    def precondition(A: PETSc.Mat) -> PETSc.Mat:
        if diagonal is None:
            return separate_components(A)
        return separate_components(A, dl.as_backend_type(dl.assemble(diagonal)).vec())

    def set_up(progress: Progress) -> tuple[Any, ...]:
        mass = dl.assemble(dl.TrialFunction(V) * dl.TestFunction(V) * dx)
        loads, ksp = np.array([dl.assemble(L).get_local()]), make_solver(None, options)
        problem = Survey(a, u, bcs, loads, ksp, progress, precondition, INCREMENTAL_RTOL)
        return problem, Regulariser(V, case, mass), Readings(B, values.reshape(1, -1), sigma)

    return set_up
