"""The limited-memory BFGS model of the Hessian."""

from collections import deque

import numpy as np

from ..._mpi.collective import Array, dot, total
from ..._petsc.matrices import Product, as_product
from ..iterate import Iterate
from .recycling import spare_vectors

_MEMORY, _LEAST_MEMORY = 20, 3


class LimitedMemoryBFGS:
    """BFGS updates of a multiple of the metric, from the latest accepted steps."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)

    def learn(self, before: Iterate, after: Iterate) -> None:
        step, change = after.u - before.u, after.gradient - before.gradient
        slope = -dot(before.comm, step, before.gradient)
        # Skipping pairs without positive curvature keeps H positive definite.
        if dot(before.comm, step, change) > 1e-8 * abs(slope):
            self._pairs.append((step, change))
        # A pair takes two vectors more in a product, and all get a quarter of what is spare.
        room = max(spare_vectors(after) / 16, _LEAST_MEMORY)
        while len(self._pairs) > room:
            self._pairs.popleft()

    def stand_in(self, at: Iterate, kind: str) -> Product | None:
        """What takes the place of GᵀG for this choice of `hessian`, if anything."""
        if kind == "gauss-newton":
            return None
        return self._product(at) if kind == "lbfgs" else np.zeros_like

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
            if (curvature := dot(comm, step, image)) > 0:
                vectors[2 * index], factors[2 * index] = change, 1 / dot(comm, step, change)
                vectors[2 * index + 1], factors[2 * index + 1] = image, -1 / curvature
        return hessian
