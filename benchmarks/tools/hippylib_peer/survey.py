"""G and H. hIPPYlib has no problem with several sources, so this one stacks their states."""

from collections.abc import Callable
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
import scipy.sparse
from harness.progress import Progress
from models.solvers import make_solver
from petsc4py import PETSc
from problems import layouts, meshes
from problems.cache import cached
from problems.cases import Case

from .parts import Regulariser, dx, make_space

ADJOINT_RTOL = 1e-6


def rows(vector: dl.Vector, width: int) -> np.ndarray:
    """A view of a stacked vector, with a row for each source."""
    return dl.as_backend_type(vector).vec().array.reshape(-1, width)


class Survey(hp.PDEProblem):
    """One matrix for all sources, and an assembled derivative by the parameter for each.

    `a` is the bilinear form, which holds the parameter `u`. `precondition` takes its matrix to the
    one that the preconditioner is built from.
    """

    def __init__(
        self,
        a: Any,
        u: dl.Function,
        bcs: list[dl.DirichletBC],
        loads: np.ndarray,
        ksp: PETSc.KSP,
        progress: Progress,
        precondition: Callable[[PETSc.Mat], PETSc.Mat] = lambda A: A,
        incremental_rtol: float = 1e-4,
    ) -> None:
        self.u, self.y = u, dl.Function(a.arguments()[0].function_space())
        self.size, self.incremental_rtol = loads.shape[1], incremental_rtol
        self.loads, self.ksp, self.progress, self.precondition = loads, ksp, progress, precondition
        self.stack = dl.Vector(u.function_space().mesh().mpi_comm(), loads.size)
        self.a, self.A = dl.Form(a), dl.PETScMatrix()
        self.coupling, self.C = dl.Form(dl.derivative(dl.action(a, self.y), u)), []
        self.fixed = np.array([dof for bc in bcs for dof in bc.get_boundary_values()], np.int32)
        self.x, self.b, self.m = (f.vector().copy() for f in (self.y, self.y, u))

    def generate_state(self) -> dl.Vector:
        return self.stack.copy()

    def generate_parameter(self) -> dl.Vector:
        return self.u.vector().copy() * 0.0

    def init_parameter(self, m: dl.Vector) -> None:
        m.init(self.m.size())

    def _solve(self, out: dl.Vector, loads: np.ndarray, rtol: float, has_guess: bool) -> None:
        self.progress.linear_solves += len(loads)
        self.ksp.setTolerances(rtol=rtol)
        self.ksp.setInitialGuessNonzero(has_guess and self.ksp.getType() != "preonly")
        b, x = (dl.as_backend_type(vector).vec() for vector in (self.b, self.x))
        for row, load in zip(rows(out, self.size), loads, strict=True):
            x.array[:], b.array[:], b.array[self.fixed] = row, load, 0.0
            self.ksp.solve(b, x)
            row[:] = x.array_r

    def solveFwd(self, state: dl.Vector, x: list[dl.Vector]) -> None:
        self.u.vector()[:] = x[hp.PARAMETER]
        dl.Assembler().assemble(self.A, self.a)
        A = self.A.mat()
        A.zeroRowsColumns(self.fixed)
        self.ksp.setOperators(A, self.precondition(A))
        self._solve(state, self.loads, 1e-10, True)

    def solveAdj(self, adjoint: dl.Vector, x: list[dl.Vector], load: dl.Vector) -> None:
        self._solve(adjoint, rows(load, self.size), ADJOINT_RTOL, True)

    def solveIncremental(self, out: dl.Vector, load: dl.Vector, is_adj: bool) -> None:
        self._solve(out, rows(load, self.size), self.incremental_rtol, False)

    def setLinearizationPoint(self, x: list[dl.Vector], gauss_newton_approx: bool) -> None:
        """The optimiser calls this at the point of the last forward solve, before the gradient."""
        for index, y in enumerate(rows(x[hp.STATE], self.size)):
            rows(self.y.vector(), self.size)[:] = y
            if index == len(self.C):  # a copy saves making the pattern again
                self.C.append(self.C[0].copy() if index else dl.PETScMatrix())
            dl.Assembler().assemble(self.C[index], self.coupling)

    def evalGradientParameter(self, x: list[dl.Vector], out: dl.Vector) -> None:
        self.apply_ij(hp.PARAMETER, hp.ADJOINT, x[hp.ADJOINT], out)

    def apply_ij(self, i: int, j: int, direction: dl.Vector, out: dl.Vector) -> None:
        """Gauss-Newton needs only the derivative by the parameter, and its transpose."""
        if (i, j) == (hp.ADJOINT, hp.PARAMETER):
            for C, row in zip(self.C, rows(out, self.size), strict=True):
                C.mult(direction, self.x)
                row[:] = rows(self.x, self.size)
            return
        out.zero()
        for C, row in zip(self.C, rows(direction, self.size), strict=True):
            rows(self.b, self.size)[:] = row
            C.transpmult(self.b, self.m)
            out.axpy(1.0, self.m)


class Readings:
    def __init__(self, B: scipy.sparse.csr_matrix, values: np.ndarray, sigma: np.ndarray) -> None:
        self.B, self.values, self.sigma = B, values, sigma

    def _read(self, states: dl.Vector) -> np.ndarray:
        return np.array([self.B @ y for y in rows(states, self.B.shape[1])])

    def _spread(self, misfits: np.ndarray, out: dl.Vector) -> None:
        for row, weights in zip(rows(out, self.B.shape[1]), misfits / self.sigma**2, strict=True):
            row[:] = weights @ self.B

    def cost(self, x: list[dl.Vector]) -> float:
        return 0.5 * np.sum(((self._read(x[hp.STATE]) - self.values) / self.sigma) ** 2)

    def grad(self, i: int, x: list[dl.Vector], out: dl.Vector) -> None:
        out.zero()
        if i == hp.STATE:
            self._spread(self._read(x[hp.STATE]) - self.values, out)

    def setLinearizationPoint(self, x: list[dl.Vector], gauss_newton_approx: bool) -> None:
        """The misfit is quadratic."""

    def apply_ij(self, i: int, j: int, direction: dl.Vector, out: dl.Vector) -> None:
        self._spread(self._read(direction), out)


def prepare(case: Case, options: dict[str, Any]) -> Callable[[Progress], tuple[Any, ...]]:
    V, (values, sigma) = make_space(case), cached(case)
    nodes, cells = V.tabulate_dof_coordinates(), dl.vertex_to_dof_map(V)[V.mesh().cells()]
    B = meshes.sampling(nodes, cells, layouts.survey_receivers(case))
    sources = layouts.survey_loads(case, nodes.T)
    bc = dl.DirichletBC(V, dl.Constant(0.0), f"on_boundary && near(x[{case.dimension - 1}], 0)")
    bc.get_boundary_values()  # finds the facets, which the other tools do untimed too

    def set_up(progress: Progress) -> tuple[Any, ...]:
        u, trial, v = dl.Function(V), dl.TrialFunction(V), dl.TestFunction(V)
        mass, f = dl.assemble(trial * v * dx), dl.Function(V)
        loads = np.empty((len(sources), V.dim()))
        for load, source in zip(loads, sources, strict=True):
            f.vector()[:] = source
            load[:] = (mass * f.vector()).get_local()
        a = dl.exp(u) * dl.inner(dl.grad(trial), dl.grad(v)) * dx
        problem = Survey(a, u, [bc], loads, make_solver(None, options), progress)
        return problem, Regulariser(V, case, mass), Readings(B, values, sigma)

    return set_up
