"""A limited-memory preconditioner made of the Krylov directions of earlier steps.

The Gauss-Newton matrix changes little from one iterate to the next. Each direction cost two PDE
solves, and reusing it costs two dot products.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..._mpi.collective import Array, Mask, anywhere, dot, total
from ..._petsc.matrices import Product
from ..iterate import Iterate
from .model import Model

_BYTES = 2**30
_MOST, _RUNS = 240, 30


def spare_vectors(at: Iterate) -> float:
    """How many vectors like u the problem's memory budget allows for."""
    return float(at.spare_bytes / (8 * max(at.comm.allreduce(at.u.size, op=MPI.MAX), 1)))


def room_for_pairs(at: Iterate, extra: float = 0.0) -> int:
    """How many pairs of vectors like u may be kept, each with an `extra` share of its size."""
    pairs = _BYTES / (16 * at.comm.allreduce(at.u.size) / at.comm.size)
    # A running CG fills as much room again, and other stores take their share.
    return int(np.clip(min(pairs, spare_vectors(at) / 6) / (1 + extra), 4, _MOST))


@dataclass
class Batch:
    """Directions S of one CG run, with (H + γB)S for the H of that run and the latest γ.

    `metric_part` is the (μ + γ)BS in those images, where B is known to change.
    """

    directions: Array
    images: Array
    gamma: float
    objective: float
    held: Mask | None
    metric_part: Array | None = None


_Layer = tuple[Batch, Array]


class Recycler:
    """Block BFGS updates of (μ + γ)⁻¹B⁻¹, the newest run outermost.

    Attributes:
        latest: The last run, if all its directions were kept.
    """

    def __init__(self, start: Iterate, *, changing_metric: bool) -> None:
        self._comm, self._changing = start.comm, changing_metric
        self._room = room_for_pairs(start, 0.5 * changing_metric)
        self._current: object = None
        self._batches: list[Batch] = []
        self._fresh: list[tuple[Array, Array]] = []
        self.latest: Batch | None = None

    def note(self, direction: Array, image: Array) -> None:
        """Take in one product of the running CG."""
        if len(self._fresh) < self._room:
            self._fresh.append((direction.copy(), image))

    def close_run(self, model: Model, held: Mask | None) -> None:
        while sum(len(b.directions) for b in self._batches) + len(self._fresh) > self._room:
            del self._batches[0]
        if self._fresh:
            directions, images = map(np.array, zip(*self._fresh, strict=True))
            self._batches.append(Batch(directions, images, model.gamma, model.at.objective, held))
            if self._changing:
                self._batches[-1].metric_part = _metric_part(model, directions)
            self.latest = self._batches[-1] if len(self._fresh) < self._room else None
            self._fresh = []
        del self._batches[:-_RUNS]

    def preconditioner(self, model: Model, inverse: Product, held: Mask | None) -> Product | None:
        """About (H + γB)⁻¹, symmetric and positive definite whatever H has become."""
        layers = self._layers(model, held)
        if not layers:
            return None
        floor = model.at.metric.floor
        scale = 1 / (floor + model.gamma) if floor else 1.0

        def apply(residual: Array) -> Array:
            weights, rest, _ = self._deflate(layers, residual)
            result = scale * inverse(rest)
            for (batch, solve), weight in zip(layers, reversed(weights), strict=True):
                result += (
                    weight - solve @ total(self._comm, batch.images @ result)
                ) @ batch.directions
            return result

        return apply

    def promise(self, model: Model, least_curvature: float) -> float:
        """The most that the model can fall, if no unexplored direction has less curvature."""
        at = model.at
        layers = self._layers(model, at.held)
        square, explored = at.gradient_norm**2, 0.0
        if layers:
            _, rest, gains = self._deflate(layers, at.gradient)
            # Far from a minimum the curvature can be as many times larger as J is.
            explored = np.dot(gains[::-1], [batch.objective / at.objective for batch, _ in layers])
            square = dot(self._comm, rest, at.inverse(rest))
        return explored + 0.5 * square / (least_curvature + model.gamma)

    def _deflate(
        self, layers: list[_Layer], residual: Array
    ) -> tuple[list[Array], Array, list[float]]:
        """Minimise along the layers: their weights, the residual left, and their decreases."""
        weights, gains = [], []
        for batch, solve in reversed(layers):
            slopes = total(self._comm, batch.directions @ residual)
            weights.append(solve @ slopes)
            gains.append(0.5 * float(weights[-1] @ slopes))
            residual = residual - weights[-1] @ batch.images
        return weights, residual, gains

    def _layers(self, model: Model, held: Mask | None) -> list[_Layer]:
        """A direction that moves an entry which is now held is of no use."""
        self._update(model)
        layers = []
        for batch in self._batches:
            was_free = True if batch.held is None else ~batch.held
            if held is None or not anywhere(self._comm, (held & was_free).any()):
                basis = conjugate_basis(total(self._comm, batch.directions @ batch.images.T))
                layers.append((batch, basis @ basis.T))
        return layers

    def _update(self, model: Model) -> None:
        """Give the images today's γ, and today's B: under a loss, the regulariser is in flux."""
        moved, self._current = self._current is not model.at.gradient, model.at.gradient
        for batch in self._batches:
            shifted = abs(model.gamma - batch.gamma) > 0.1 * (model.at.metric.floor + model.gamma)
            if batch.metric_part is not None and (moved or shifted):
                batch.images -= batch.metric_part
                batch.metric_part, batch.gamma = _metric_part(model, batch.directions), model.gamma
                batch.images += batch.metric_part
            elif shifted:
                for direction, image in zip(batch.directions, batch.images, strict=True):
                    image += (model.gamma - batch.gamma) * model.metric(direction)
                batch.gamma = model.gamma


def _metric_part(model: Model, directions: Array) -> Array:
    images = np.array([model.metric(direction) for direction in directions])
    return (model.at.metric.floor + model.gamma) * images


def conjugate_basis(curvature: Array) -> Array:
    """A K with Kᵀ curvature K = I, without the directions that rounding has made doubtful."""
    scale = np.sqrt(np.abs(np.diag(curvature))) + np.finfo(float).tiny
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / scale / scale[:, None])
    basis: Array = vectors[:, values > 1e-6] / scale[:, None] / np.sqrt(values[values > 1e-6])
    return basis
