"""G and H. hIPPYlib has no problem with several sources, so this one stacks their states."""

from collections.abc import Callable
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
import scipy.sparse
from harness.progress import Progress
from petsc4py import PETSc
from problems import layouts, meshes
from problems.cache import cached
from problems.cases import Case

from .parts import Regulariser, dx, make_ksp, make_space

INCREMENTAL_RTOL = 1e-4


def rows(vector: dl.Vector, width: int) -> np.ndarray:
    """A view of a stacked vector, with a row for each source."""
    return dl.as_backend_type(vector).vec().array.reshape(-1, width)


class Survey(hp.PDEProblem):
    """One matrix for all sources, and an assembled derivative by the parameter for each."""

    def __init__(
        self, bc: dl.DirichletBC, loads: np.ndarray, ksp: PETSc.KSP, progress: Progress
    ) -> None:
        self.V, self.loads = dl.FunctionSpace(bc.function_space()), loads
        self.ksp, self.progress = ksp, progress
        self.stack = dl.Vector(self.V.mesh().mpi_comm(), loads.size)
        self.u, self.y, self.size = dl.Function(self.V), dl.Function(self.V), loads.shape[1]
        trial, v = dl.TrialFunction(self.V), dl.TestFunction(self.V)
        a = dl.exp(self.u) * dl.inner(dl.grad(trial), dl.grad(v)) * dx
        self.assembler, self.A = dl.SystemAssembler(a, self.y * v * dx, bc), dl.PETScMatrix()
        self.coupling = dl.Form(dl.derivative(dl.action(a, self.y), self.u))
        self.C, self.fixed = [], list(bc.get_boundary_values())
        self.x, self.b = self.generate_parameter(), self.generate_parameter()

    def generate_state(self) -> dl.Vector:
        return self.stack.copy()

    def generate_parameter(self) -> dl.Vector:
        return self.u.vector().copy() * 0.0

    def init_parameter(self, m: dl.Vector) -> None:
        m.init(self.size)

    def _solve(self, out: dl.Vector, loads: np.ndarray, rtol: float) -> None:
        self.progress.linear_solves += len(loads)
        self.ksp.setTolerances(rtol=rtol)
        b, x = (dl.as_backend_type(vector).vec() for vector in (self.b, self.x))
        for row, load in zip(rows(out, self.size), loads, strict=True):
            b.array[:], b.array[self.fixed] = load, 0.0
            self.ksp.solve(b, x)
            row[:] = x.array_r

    def solveFwd(self, state: dl.Vector, x: list[dl.Vector]) -> None:
        self.u.vector()[:] = x[hp.PARAMETER]
        self.assembler.assemble(self.A)
        self.ksp.setOperators(self.A.mat())
        self._solve(state, self.loads, 1e-10)

    def solveAdj(self, adjoint: dl.Vector, x: list[dl.Vector], load: dl.Vector) -> None:
        self._solve(adjoint, rows(load, self.size), 1e-7)

    def solveIncremental(self, out: dl.Vector, load: dl.Vector, is_adj: bool) -> None:
        self._solve(out, rows(load, self.size), INCREMENTAL_RTOL)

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
            C.transpmult(self.b, self.x)
            out.axpy(1.0, self.x)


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
        mass, f = dl.assemble(dl.TrialFunction(V) * dl.TestFunction(V) * dx), dl.Function(V)
        loads = np.empty((len(sources), V.dim()))
        for load, source in zip(loads, sources, strict=True):
            f.vector()[:] = source
            load[:] = (mass * f.vector()).get_local()
        problem = Survey(bc, loads, make_ksp(options), progress)
        return problem, Regulariser(V, case, mass), Readings(B, values, sigma)

    return set_up
