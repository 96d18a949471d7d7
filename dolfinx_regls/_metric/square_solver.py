"""Inverts the Hessian of a Matérn prior by solves with its operator A, which suits multigrid.

That Hessian is W₁ = S⁻¹ A M⁻¹ A S⁻¹, with diagonal S and M. It is of fourth order, so that
multigrid does not suit W₁ itself. Where bounds or pins leave only the dofs F free,

    (A M⁻¹ A)_FF = A_FF M⁻¹ A_FF + a semidefinite term on the dofs beside the held ones.

The first term is a hinged plate where the whole is a clamped one. It makes a preconditioner that
is never larger than the whole, which keeps the optimiser's bound on the curvature true.
"""

import math

import numpy as np

from .._mpi.collective import Array, Mask, anywhere, dot
from .._petsc.blocks import cut_out
from .._petsc.conjugate_gradients import solve_definite
from .._petsc.linear_solver import TIGHT, LinearSolver
from .._petsc.matrices import Product, Sparse, random_like
from .._petsc.methods import Plan
from .._petsc.refinement import ROUGH
from .._terms.term import Curvature

_DOMINANCE = 100.0
"""W₁ preconditions a sum of terms unless the others exceed it by this factor in some direction.

That costs at most ten times the iterations. It costs far fewer if those directions are smooth,
since data have their large eigenvalues there too.
"""
_POWER_STEPS = 4
"""The steps of the power method that estimate this factor, of which the order is enough."""


class SquareSolver:
    """Solves with `weight` times the matrix of `curvature`, in the `free` dofs.

    The result is exact only if all dofs are free and the solver is `exact`.
    """

    def __init__(
        self, curvature: Curvature, weight: float, free: Mask, plan: Plan, *, exact: bool
    ) -> None:
        assert curvature.square_of is not None
        # The solver outlasts the snapshot, which `operator` would keep alive.
        operator, mass, self._scale = curvature.square_of
        self._mass, self._free, self._tolerance = mass / weight, free, TIGHT if exact else ROUGH
        matrix = Sparse(operator())
        self._comm = matrix.mat.comm.tompi4py()
        if anywhere(self._comm, not free.all()):
            cut_out(matrix.mat, ~free, matrix.diagonal)
        self._solver = LinearSolver(matrix.mat.copy(), plan)
        matrix.destroy()

    def solve(self, b: Array) -> Array:
        half = self._solver.solve(self._free * self._scale * b, tolerance=self._tolerance)
        x = self._solver.solve(self._free * self._mass * half, tolerance=self._tolerance)
        return self._free * self._scale * x

    def preconditions(self, whole: Product, curvature: Curvature) -> bool:
        """Return whether the other terms in the sum `whole` are small enough beside this one."""
        assert curvature.square_of is not None
        matrix, comm = Sparse(curvature.square_of[0]()), self._comm

        def others(x: Array) -> Array:
            own = matrix.apply(matrix.apply(x / self._scale) / self._mass) / self._scale
            return self._free * (whole(x) - own)

        try:
            load, growth = np.sqrt(1 / self._mass) * random_like(comm, self._free.size), 1.0
            load /= self._scale
            for _ in range(_POWER_STEPS):
                x = self.solve(load)
                growth = math.sqrt(max(dot(comm, x, load), 0.0))
                if not growth:
                    break
                load = others(x / growth)
        finally:
            matrix.destroy()
        return growth <= _DOMINANCE

    def destroy(self) -> None:
        self._solver.destroy()


class SquareKrylovSolver:
    """Solves accurately with the sum `whole`, by CG with the preconditioner `square`."""

    def __init__(self, whole: Sparse, square: SquareSolver) -> None:
        self._whole, self._square = whole, square

    def solve(self, b: Array) -> Array:
        comm = self._whole.mat.comm.tompi4py()
        return solve_definite(comm, self._whole.apply, self._square.solve, b, TIGHT)

    def destroy(self) -> None:
        self._square.destroy()
