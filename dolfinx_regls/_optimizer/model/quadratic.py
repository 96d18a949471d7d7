"""The quadratic model, how accurately to minimise it, and the L-BFGS matrix as its Hessian."""

import math
from collections import deque
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..._mpi.collective import Array, Mask, dot, total
from ..._petsc.matrices import Product, as_product
from ..iterate import Iterate
from ..objective import Objective

ROUGHEST = 2e-2
"""The largest relative error that is ever allowed to a tangent or adjoint solve.

It is half of the loosest forcing term. Rougher products save multigrid cycles, but make H less
symmetric, which slows CG.
"""
TINY = 1e-300
"""Stands in for zero under a logarithm. It is near the smallest double that has all its digits."""
_EXACT = 1e-10
"""The relative residual at which a step counts as exact.

It is ten times `TIGHT`, the accuracy of the products, below which CG would gain nothing.
"""

_LBFGS_MEMORY, _LEAST_LBFGS_MEMORY = 20, 3
"""The pairs that L-BFGS keeps: as a rule, and however small the memory budget is.

Fewer pairs take more steps, while more cost memory and dot products, but no solve.
"""
_SPARE_VECTORS_PER_PAIR = 16
"""A pair takes four vectors during a product, and all pairs get a quarter of what is spare."""
_POSITIVE_CURVATURE = 1e-8
"""A pair is kept if sᵀy is above this share of |gᵀs|, so that H stays positive definite.

The product is a difference of two slopes, which then has half of its digits.
"""


@dataclass
class Accuracy:
    """When a Krylov run may stop.

    Attributes:
        theta: The forcing term θ, which is the relative residual asked for.
        strict: Whether θ carries the factor of the paper's inexactness condition.
        products: The relative accuracy of the tangent and adjoint solves.
        relaxing: Whether those solves may get rougher as the Krylov residual falls.
        enough: The run may stop once the scaled gradient after the step is below this.
        negligible: It may stop once the norm of that gradient is below this.
        ceiling: It may stop once the model has fallen by this much.
    """

    theta: float
    strict: bool
    products: float
    relaxing: bool = False
    enough: float = 0.0
    negligible: float = 0.0
    ceiling: float = math.inf


class QuadraticModel:
    """m(s) at one iterate and one γ. H is the objective's own unless there is a `stand_in`.

    Attributes:
        largest_curvature: The largest sᵀHs/sᵀBs met so far, which estimates ‖H‖ from below.
        iterations: Krylov iterations spent.
        products: Products with the objective's own H spent.
        note: Says if a Krylov run ended early.
    """

    def __init__(
        self, at: Iterate, gamma: float, accuracy: Accuracy, stand_in: Product | None = None
    ) -> None:
        self.at, self.comm, self.gamma, self.accuracy = at, at.comm, gamma, accuracy
        self.stand_in = stand_in
        self.metric = as_product(at.metric.matrix())
        self.largest_curvature = 0.0
        self.iterations = self.products = 0
        self.note = ""

    def hessian(self, direction: Array, residual: float = math.inf) -> Array:
        """H times a Krylov direction, where `residual` is the norm that the run has reached.

        The error of a product enters the step in proportion to that norm.
        """
        if self.stand_in is not None:
            return self.stand_in(direction)
        self.products += 1
        tolerance = self.accuracy.products
        if self.accuracy.relaxing and 0 < residual < self.at.gradient_norm:
            tolerance = min(tolerance * self.at.gradient_norm / residual, ROUGHEST)
        return as_product(self.at.derivatives.hessian(tolerance))(direction)

    def apply(self, s: Array) -> Array:
        """(H + γB)s."""
        return self.hessian(s) + self.gamma * self.metric(s)

    def curvature(self, shares: Array) -> float:
        """sᵀ(H + γB)s, from this rank's shares of sᵀHs and sᵀBs. Updates `largest_curvature`."""
        along, square = total(self.comm, shares)
        if square > 0:
            self.largest_curvature = max(self.largest_curvature, along / square)
        return float(along + self.gamma * square)

    def length(self, s: Array) -> float:
        """The norm in B."""
        return math.sqrt(max(dot(self.comm, s, self.metric(s)), 0.0))

    def dual_norm(self, slope: Array, active: Mask | None) -> float:
        """The norm in B⁻¹ without the active entries."""
        image = as_product(self.at.metric.inverse(active))(slope)
        return math.sqrt(max(dot(self.comm, slope, image), 0.0))

    def decrease(self, s: Array, image: Array) -> float:
        """m(0) - m(s), where `image` is (H + γB)s."""
        return -dot(self.comm, s, self.at.gradient + 0.5 * image)

    def tolerance(self, decrease: float) -> float:
        """The norm in B⁻¹ allowed to t = (H + γB)s + g once the model has fallen by `decrease`."""
        at, accuracy = self.at, self.accuracy
        if decrease > accuracy.ceiling:
            return math.inf
        theta = accuracy.theta
        if accuracy.strict:
            smallest = min(at.metric.floor, self.largest_curvature)
            theta *= math.sqrt((smallest + self.gamma) / (self.largest_curvature + self.gamma))
        next_norm_scale = math.sqrt(2 * max(at.scale - decrease, 0.0))
        enough = max(accuracy.enough * next_norm_scale, accuracy.negligible)
        return max(max(theta, _EXACT) * at.gradient_norm, enough)


class LimitedMemoryBFGS:
    """BFGS updates of a multiple of the metric, from the latest accepted steps.

    PETSc has such a matrix, but petsc4py 3.22, as on DOLFINx 0.9, has no method to update it.
    """

    def __init__(self) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_LBFGS_MEMORY)

    def update(self, before: Iterate, after: Iterate) -> None:
        """Take in the step s between two iterates, and the change y of the gradient."""
        step, change = after.u - before.u, after.gradient - before.gradient
        slope = dot(before.comm, step, before.gradient)
        if dot(before.comm, step, change) > _POSITIVE_CURVATURE * abs(slope):
            self._pairs.append((step, change))
        room = max(
            spare_vectors(after.problem, after.u) / _SPARE_VECTORS_PER_PAIR, _LEAST_LBFGS_MEMORY
        )
        while len(self._pairs) > room:
            self._pairs.popleft()

    def stand_in(self, at: Iterate, hessian: str) -> Product | None:
        """What takes the place of the objective's own H for this choice of `hessian`, if any."""
        if hessian == "gauss-newton":
            return None
        return self._product(at) if hessian == "lbfgs" else np.zeros_like

    def _product(self, at: Iterate) -> Product:
        """x ↦ Hx, with H = δB + Σ yyᵀ/(yᵀs) - bbᵀ/(bᵀs) and b = Hs before each update."""
        comm, metric = at.comm, as_product(at.metric.matrix())
        scale = at.metric.floor
        if self._pairs and scale == 0:
            step, change = self._pairs[-1]
            scale = dot(comm, step, change) / dot(comm, step, metric(step))
        vectors = np.zeros((2 * len(self._pairs), at.u.size))
        factors = np.zeros(len(vectors))

        def hessian(x: Array) -> Array:
            return scale * metric(x) + (factors * total(comm, vectors @ x)) @ vectors

        for index, (step, change) in enumerate(self._pairs):
            image = hessian(step)
            curvature = dot(comm, step, image)
            if curvature > 0:
                vectors[2 * index], factors[2 * index] = change, 1 / dot(comm, step, change)
                vectors[2 * index + 1], factors[2 * index + 1] = image, -1 / curvature
        return hessian


def spare_vectors(problem: Objective, u: Array) -> float:
    """How many vectors like u the problem's memory budget allows for."""
    size = max(problem.comm.allreduce(u.size, op=MPI.MAX), 1)
    return float(problem.spare_bytes / (u.itemsize * size))


def pairs_within(at: Iterate, limit: float) -> float:
    """How many pairs of vectors like u fit into `limit` bytes on the average rank."""
    return float(limit / (2 * at.u.itemsize * at.comm.allreduce(at.u.size) / at.comm.size))
