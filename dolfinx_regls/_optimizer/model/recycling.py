"""Uses the directions of a Krylov run again: for a larger γ, and to precondition later runs.

Each direction cost two PDE solves, and using it again costs two dot products. H changes little from
one iterate to the next.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy  # loads scipy.optimize only when it is used

from ..._mpi.collective import Array, Mask, anywhere, dot, total
from ..._petsc.matrices import Product
from ..._switches import fast_paths
from ..elimination import EliminatingMetric, Shear
from ..iterate import Iterate, Step
from .quadratic import TINY, QuadraticModel, pairs_within, spare_vectors

_STORE_BYTES = 2**30
"""What a store of directions may take on the average rank, whatever the memory budget is.

It holds 67 directions of 1,000,000 entries. A smaller store cost a quarter more solves at that
size.
"""
_SPARE_VECTORS_PER_PAIR = 6
"""A running CG fills as much room again as the store, and other stores take their share."""
_FEWEST_PAIRS, _MOST_PAIRS, _MOST_RUNS = 4, 240, 30
"""The limits on a store. Each pair costs dot products, and each run a reduction, in every use.

The upper limits hold the last 5 to 30 runs of the usual length, and lower ones cost solves.
"""
_STALE_GAMMA = 0.1
"""Stored images are renewed once γ has moved by this share of κ + γ.

Their curvature is then off by at most that share, which hardly matters to a preconditioner. A
renewal costs a product with B for each direction.
"""
_INDEPENDENT = 1e-6
"""A combination of directions with less than this share of their curvature is mostly rounding.

A smaller share magnifies the errors of the products, and a larger one drops directions that have
cost solves.
"""
_BRACKET, _LARGEST_LOG_GAMMA = 5, 600
"""log γ is raised by so much at a time until a step fits, but not so far that γ overflows.

The step only sets how many tries, at no solve, come before Brent's method. Doubles end near e^709.
"""
_LOG_GAMMA_TOLERANCE = 0.05
"""γ is found to 5 %, and so is the step's length. The radius itself moves by factors of two."""


def room_for_pairs(at: Iterate, vectors: int = 2) -> int:
    """How many directions may be kept, if each comes to so many `vectors` like u."""
    pairs = min(
        pairs_within(at, _STORE_BYTES), spare_vectors(at.problem, at.u) / _SPARE_VECTORS_PER_PAIR
    )
    return int(np.clip(pairs / (vectors / 2), _FEWEST_PAIRS, _MOST_PAIRS))


def conjugate_basis(curvature: Array, least: float = _INDEPENDENT) -> Array:
    """A K with Kᵀ curvature K = I, without eigenvalues below `least` times the diagonal."""
    scale = np.sqrt(np.abs(np.diag(curvature))) + np.finfo(float).tiny
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / scale / scale[:, None])
    basis: Array = vectors[:, values > least] / scale[:, None] / np.sqrt(values[values > least])
    return basis


@dataclass
class StoredRun:
    """The directions S of one CG run, with (H + γB)S for the H of that run and the latest γ.

    Attributes:
        scale: That of J at the time of the run.
        active: The entries that the run left alone.
        metric_part: The (κ + γ)BS within the images, if B is known to change.
        known_curvature: The `curvature`, until the images are renewed.
    """

    directions: Array
    images: Array
    gamma: float
    scale: float
    active: Mask | None
    metric_part: Array | None = None
    known_curvature: Array | None = None

    def curvature(self, comm: MPI.Comm) -> Array:
        """Sᵀ(H + γB)S."""
        if self.known_curvature is None:
            self.known_curvature = total(comm, self.directions @ self.images.T)
        return self.known_curvature

    def shear(self, shear: Shear, sign: float) -> None:
        """Change to the variables x ± Kx."""
        self.directions = shear.apply(self.directions, sign)
        self.images = shear.adjoint(self.images, -sign)
        if self.metric_part is not None:
            self.metric_part = shear.adjoint(self.metric_part, -sign)


class KrylovSubspace:
    """The model on the directions of one Krylov run, where a larger γ costs no PDE solve.

    If the `run` was not stored, or there are bounds, the subspace is the line along its
    `full_step`. A part of a feasible step is feasible.
    """

    def __init__(self, model: QuadraticModel, full_step: Step, run: StoredRun | None) -> None:
        self.model, self.full_step = model, full_step
        if run is not None and model.at.bounds is None:
            self._directions, self._curvature = run.directions, run.curvature(model.comm)
        else:
            self._directions = full_step.s[None]
            self._curvature = np.array([[-dot(model.comm, model.at.gradient, full_step.s)]])

    @cached_property
    def _diagonalised(self) -> tuple[Array, Array, Array]:
        """A basis in which H + γB is the identity and B is diagonal, that diagonal, and g."""
        model, directions = self.model, self._directions
        lengths = np.array([directions @ model.metric(direction) for direction in directions])
        basis = conjugate_basis(self._curvature)
        squares, rotation = np.linalg.eigh(basis.T @ total(model.comm, lengths) @ basis)
        basis = basis @ rotation
        slopes = total(model.comm, directions @ model.at.gradient) @ basis
        return basis, np.maximum(squares, 0.0), slopes

    def step(self, gamma: float) -> Step:
        """The minimiser within the subspace, for any γ above the model's."""
        basis, squares, slopes = self._diagonalised
        weights = -slopes / (1 + (gamma - self.model.gamma) * squares)
        predicted, length = -0.5 * float(weights @ slopes), math.sqrt(weights**2 @ squares)
        return Step(basis @ weights @ self._directions, gamma, predicted, length)

    def gamma_for(self, excess: Callable[[Array, float], float]) -> float:
        """The least γ whose step and length have an `excess` of at most about 1."""

        def log_excess(log_gamma: float) -> float:
            step = self.step(math.exp(log_gamma))
            return math.log(max(excess(step.s, step.length), TINY))

        low = high = math.log(self.model.gamma)
        while log_excess(high) > 0 and high < _LARGEST_LOG_GAMMA:
            low, high = high, high + _BRACKET
        if low == high or high >= _LARGEST_LOG_GAMMA:
            return math.exp(high)
        return math.exp(find_root(log_excess, low, high, xtol=_LOG_GAMMA_TOLERANCE))


def find_root(
    function: Callable[[float], float], low: float, high: float, **tolerances: float
) -> float:
    """Brent's method, without the reference cycle in which SciPy would leave the function."""
    return float(scipy.optimize.brentq(lambda x, f: f(x), low, high, (function,), **tolerances))


_Layer = tuple[StoredRun, Array]
"""A run, and the inverse of Sᵀ(H + γB)S."""


class Recycler:
    """A limited-memory preconditioner: block BFGS updates of (κ + γ)⁻¹B⁻¹, the newest outermost.

    Attributes:
        latest: The last run, if all its directions were kept.
    """

    def __init__(self, start: Iterate, *, changing_metric: bool) -> None:
        self._comm, self._changing_metric = start.comm, changing_metric
        self._room = room_for_pairs(start, 3 if changing_metric else 2)
        self._gradient: Array | None = None  # tells the iterate that the images belong to
        self._eliminating: EliminatingMetric | None = None  # the metric of that iterate
        self._runs: list[StoredRun] = []
        self._fresh: list[tuple[Array, Array]] = []
        self.latest: StoredRun | None = None

    def note(self, direction: Array, image: Array) -> None:
        """Take in one product of the running CG."""
        if len(self._fresh) < self._room:
            self._fresh.append((direction.copy(), image))

    def close_run(self, model: QuadraticModel, active: Mask | None) -> None:
        """Store the directions of the CG run that has just ended, in place of the oldest."""
        while sum(len(run.directions) for run in self._runs) + len(self._fresh) > self._room:
            del self._runs[0]
        if self._fresh:
            directions, images = map(np.array, zip(*self._fresh, strict=True))
            run = StoredRun(directions, images, model.gamma, model.at.scale, active)
            if self._changing_metric:
                run.metric_part = _metric_part(model, directions)
            self._runs.append(run)
            self.latest = run if len(self._fresh) < self._room else None
            self._fresh = []
        del self._runs[:-_MOST_RUNS]

    def preconditioner(
        self, model: QuadraticModel, inverse: Product, active: Mask | None
    ) -> Product | None:
        """About (H + γB)⁻¹, symmetric and positive definite whatever H has become; or None."""
        layers = self._layers(model, active) if fast_paths.krylov_recycling else []
        if not layers:
            return None
        floor = model.at.metric.floor
        scale = 1 / (floor + model.gamma) if floor else 1.0

        def apply(residual: Array) -> Array:
            weights, rest, _ = self._deflate(layers, residual)
            result = scale * inverse(rest)
            for (run, solve), weight in zip(layers, reversed(weights), strict=True):
                result += (weight - solve @ total(self._comm, run.images @ result)) @ run.directions
            return result

        return apply

    def largest_decrease(self, model: QuadraticModel, least_curvature: float) -> float:
        """The most that the model can fall, if no unexplored direction has less curvature."""
        at = model.at
        layers = self._layers(model, at.active)
        square, explored = at.gradient_norm**2, 0.0
        if layers:
            _, rest, decreases = self._deflate(layers, at.gradient)
            # Far from a minimum the curvature can be as many times larger as J is.
            factors = [max(run.scale / at.scale, 1.0) for run, _ in layers]
            explored = np.dot(decreases[::-1], factors)
            square = dot(self._comm, rest, at.inverse(rest))
        return explored + 0.5 * square / (least_curvature + model.gamma)

    def _deflate(
        self, layers: list[_Layer], residual: Array
    ) -> tuple[list[Array], Array, list[float]]:
        """Minimise along the layers: their weights, the residual left, and their decreases."""
        weights, decreases = [], []
        for run, solve in reversed(layers):
            slopes = total(self._comm, run.directions @ residual)
            weights.append(solve @ slopes)
            decreases.append(0.5 * float(weights[-1] @ slopes))
            residual = residual - weights[-1] @ run.images
        return weights, residual, decreases

    def _layers(self, model: QuadraticModel, active: Mask | None) -> list[_Layer]:
        """The runs that are of use, because they move no entry that is now active."""
        self._update_images(model)
        layers = []
        for run in self._runs:
            was_free = True if run.active is None else ~run.active
            if active is None or not anywhere(self._comm, (active & was_free).any()):
                basis = conjugate_basis(run.curvature(self._comm))
                layers.append((run, basis @ basis.T))
        return layers

    def _update_images(self, model: QuadraticModel) -> None:
        """Give the images the model's γ, and its B if that changes, as it does under a loss."""
        moved, self._gradient = self._gradient is not model.at.gradient, model.at.gradient
        if moved:
            self._follow_anew(model.at)
        least_shift = _STALE_GAMMA * (model.at.metric.floor + model.gamma)
        for run in self._runs:
            shifted = abs(model.gamma - run.gamma) > least_shift
            if run.metric_part is not None and (moved or shifted):
                run.images -= run.metric_part
                run.metric_part, run.gamma = _metric_part(model, run.directions), model.gamma
                run.images += run.metric_part
                run.known_curvature = None
            elif shifted:
                for direction, image in zip(run.directions, run.images, strict=True):
                    image += (model.gamma - run.gamma) * model.metric(direction)
                run.gamma, run.known_curvature = model.gamma, None

    def _follow_anew(self, at: Iterate) -> None:
        """Let the parameters in each direction follow the fields as they do at this iterate.

        Otherwise a direction along the valley would lead up its steep side, once it has turned.
        """
        new = at.metric if isinstance(at.metric, EliminatingMetric) else None
        old, self._eliminating = self._eliminating, new
        if old is not None and new is not None:
            for run in self._runs:
                run.shear(old.shear(run.active), 1)
                run.shear(new.shear(run.active), -1)


def _metric_part(model: QuadraticModel, directions: Array) -> Array:
    images = np.array([model.metric(direction) for direction in directions])
    return (model.at.metric.floor + model.gamma) * images
