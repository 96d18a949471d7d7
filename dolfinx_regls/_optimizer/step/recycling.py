"""A limited-memory preconditioner made of the Krylov directions of earlier steps.

The Gauss-Newton matrix changes little from one iterate to the next, and not at all after a
rejected step. Each direction cost two PDE solves, and reusing it costs two dot products.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..._mpi.collective import Array, total
from ..._petsc.matrices import Product

_BYTES = 2**30
_MOST, _RUNS = 240, 10


@dataclass
class _Batch:
    """Directions S of one CG run, with (H + γB)S for the H of that run and the latest γ."""

    directions: Array
    images: Array
    gamma: float


class Recycler:
    """Block BFGS updates of (μ + γ)⁻¹B⁻¹, the newest run outermost."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._comm = comm
        mean_size = comm.allreduce(size) / comm.size
        self._room = int(np.clip(_BYTES / (16 * mean_size), 4, _MOST))
        self._batches: list[_Batch] = []
        self._fresh: list[tuple[Array, Array]] = []

    def note(self, direction: Array, image: Array) -> None:
        """Take in one product of the running CG."""
        if len(self._fresh) < self._room:
            self._fresh.append((direction.copy(), image))

    def close_run(self, gamma: float) -> None:
        if self._fresh:
            directions, images = map(np.array, zip(*self._fresh, strict=True))
            self._batches.append(_Batch(directions, images, gamma))
            self._fresh = []
        del self._batches[:-_RUNS]
        while sum(len(batch.directions) for batch in self._batches) > self._room:
            del self._batches[0]

    def preconditioner(
        self, inverse: Product, metric: Product, floor: float, gamma: float
    ) -> Product:
        """About (H + γB)⁻¹, symmetric and positive definite whatever H has become."""
        layers = [self._layer(batch, metric, floor, gamma) for batch in self._batches]
        if not layers:
            return inverse
        scale = 1 / (floor + gamma) if floor else 1.0

        def apply(residual: Array) -> Array:
            weights = []
            for batch, solve in reversed(layers):
                weights.append(solve @ total(self._comm, batch.directions @ residual))
                residual = residual - weights[-1] @ batch.images
            result = scale * inverse(residual)
            for (batch, solve), weight in zip(layers, reversed(weights), strict=True):
                result += (
                    weight - solve @ total(self._comm, batch.images @ result)
                ) @ batch.directions
            return result

        return apply

    def _layer(
        self, batch: _Batch, metric: Product, floor: float, gamma: float
    ) -> tuple[_Batch, Array]:
        if abs(gamma - batch.gamma) > 0.1 * (floor + gamma):
            for direction, image in zip(batch.directions, batch.images, strict=True):
                image += (gamma - batch.gamma) * metric(direction)
            batch.gamma = gamma
        curvature = total(self._comm, batch.directions @ batch.images.T)
        scale = np.sqrt(np.abs(np.diag(curvature))) + np.finfo(float).tiny
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / scale / scale[:, None])
        kept = vectors[:, values > 1e-6] / scale[:, None]
        return batch, (kept / values[values > 1e-6]) @ kept.T
