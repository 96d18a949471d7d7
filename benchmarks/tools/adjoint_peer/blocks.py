"""What dolfinx-adjoint 0.4.0 lacks for surveys: data at points, and a matrix that is kept."""

from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import Any

import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
from dolfinx.fem import petsc
from petsc4py import PETSc


def load(function: adjoint.Function, values: Any) -> None:
    """Give data new values for the solves that are recorded next."""
    function.x.array[:] = values
    function.create_block_variable()


class SharedProblem(adjoint.LinearProblem):
    """A symmetric problem with zero boundary values, on one rank.

    Its base class assembles and factorises anew for each solve and each adjoint solve. This one
    does so only after `is_assembled` has been reset.
    """

    is_assembled = False
    adjoint_rtol: float | None = None
    precondition: Callable[[PETSc.Mat], PETSc.Mat] | None = None
    sources = 0  # with multigrid, so many solves back lies the one to start from
    _kept_adjoint: "KeptAdjoint | None" = None

    @cached_property
    def _guesses(self) -> deque[np.ndarray]:
        return deque(maxlen=self.sources)

    def _dolfinx_solve(self) -> adjoint.Function:
        if not self.is_assembled:
            self.A.zeroEntries()
            petsc.assemble_matrix(self.A, self.a, bcs=self.bcs)
            self.A.assemble()
            if self.precondition:
                self.solver.setOperators(self.A, self.precondition(self.A))
            self.is_assembled = True
        self.b.zeroEntries()
        petsc.assemble_vector(self.b, self.L)
        self.solve_into(self.u, self.b, self._guesses)
        return self.u

    def solve_into(
        self, y: adjoint.Function, b: PETSc.Vec, guesses: deque, rtol: float | None = None
    ) -> None:
        for bc in self.bcs:
            bc.set(b.array_w, alpha=0.0)
        usual, has_guess = self.solver.rtol, 0 < len(guesses) == self.sources
        if has_guess:
            self.x.array_w[:] = guesses[0]
        self.solver.setInitialGuessNonzero(has_guess)
        self.solver.rtol = rtol or usual
        self.solver.solve(b, self.x)
        self.solver.rtol = usual
        y.x.array[:] = self.x.array_r
        if self.sources:
            guesses.append(y.x.array.copy())

    def _get_or_build_adjoint_solver(self) -> "KeptAdjoint":
        self._kept_adjoint = self._kept_adjoint or KeptAdjoint(self)
        return self._kept_adjoint


class KeptAdjoint:
    """What the tape expects of an adjoint solver."""

    def __init__(self, problem: SharedProblem) -> None:
        self.problem, self.b = problem, problem.b.duplicate()
        self.u = adjoint.Function(problem.u.function_space)
        self.guesses: deque[np.ndarray] = deque(maxlen=problem.sources)

    def solve(self) -> None:
        self.problem.solve_into(self.u, self.b, self.guesses, self.problem.adjoint_rtol)


class MisfitBlock(pyadjoint.Block):
    def __init__(self, y: adjoint.Function, sampling: Any, values: np.ndarray, sigma: Any) -> None:
        super().__init__()
        self.sampling, self.values, self.sigma = sampling, values, sigma
        self.dual = adjoint.Function(y.function_space)
        self.add_dependency(y)

    def residual(self, y: adjoint.Function) -> np.ndarray:
        nodal = y.x.array.reshape(self.sampling.shape[1], -1)
        return (self.sampling @ nodal - self.values) / self.sigma

    def recompute_component(self, inputs: list, *_: object) -> pyadjoint.AdjFloat:
        return pyadjoint.AdjFloat(0.5 * np.sum(self.residual(inputs[0]) ** 2))

    def evaluate_adj_component(self, inputs: list, adj_inputs: list, *_: object) -> Any:
        weights = adj_inputs[0] * self.residual(inputs[0]) / self.sigma
        self.dual.x.array[:] = (self.sampling.T @ weights).ravel()
        return self.dual.x

    def evaluate_tlm_component(self, inputs: list, tlm_inputs: list, *_: object) -> float:
        change = self.residual(tlm_inputs[0]) + self.values / self.sigma
        return float(np.sum(self.residual(inputs[0]) * change))


def misfit_at_points(
    y: adjoint.Function, sampling: Any, values: np.ndarray, sigma: Any
) -> pyadjoint.AdjFloat:
    """½ Σ ((sampling y - values)/σ)² on the tape. `values` has a column for each component."""
    block = MisfitBlock(y, sampling, values, sigma)
    pyadjoint.get_working_tape().add_block(block)
    misfit = block.recompute_component([y])
    block.add_output(misfit.create_block_variable())
    return misfit
