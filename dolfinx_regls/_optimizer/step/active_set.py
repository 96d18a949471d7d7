"""Minimises the model within bounds to a given θ, as the paper's analysis needs."""

import math
from collections.abc import Callable

import numpy as np

from ..._mpi.collective import Array, Mask, anywhere, dot
from ..._petsc.matrices import as_product
from .krylov import Tolerance
from .model import Model

FaceSolver = Callable[[Array, Array, Mask, Tolerance], Array]
"""Given a step, the model's gradient there and the held entries, returns a correction."""

_ROUNDS = 25


def exact_bounded_step(
    model: Model, solve: FaceSolver, lower: Array, upper: Array
) -> tuple[Array, float]:
    """A step between `lower` and `upper`, and the decrease of the model.

    The primal-dual active set method is a semismooth Newton method, so its rounds hardly grow
    with the mesh. It is not monotone; where it does not settle, a projected search takes over.
    """
    at, comm = model.at, model.comm
    assert at.held is not None
    low, high = at.held & (at.gradient >= 0), at.held & (at.gradient < 0)
    step, image = np.zeros_like(lower), np.zeros_like(lower)
    best = _Best(model, lower, upper)
    first_direction, settled = None, False
    for _ in range(_ROUNDS):
        held = low | high
        placed = np.where(low, lower, np.where(high, upper, step))
        if anywhere(comm, (placed != step).any()):
            step, image = placed, model.apply(placed)
        slope = at.gradient + image
        tolerance = _round_tolerance(model, slope, held, model.decrease(step, image), settled)
        correction = solve(step, slope, held, tolerance)
        if anywhere(comm, correction.any()):
            step = step + correction
            image = model.apply(step)
        slope = at.gradient + image
        first_direction = step if first_direction is None else first_direction
        best.offer(step, image)
        new_low = (low & (slope >= 0)) | (~held & (step < lower)) | (lower == upper)
        new_high = (high & (slope <= 0)) | (~held & (step > upper))
        unchanged = not anywhere(comm, ((new_low != low) | (new_high != high)).any())
        if unchanged and settled:
            return best.step, best.decrease
        low, high, settled = new_low, new_high, unchanged or settled
    assert first_direction is not None
    best.search(first_direction)
    gradient_step = -at.gradient / at.metric.diagonal().array_r
    best.search(gradient_step / (model.gamma + model.largest_curvature))
    return best.step, best.decrease


def _round_tolerance(
    model: Model, slope: Array, held: Mask, gained: float, settled: bool
) -> Tolerance:
    """While the active set still moves, two digits are enough."""
    rough = 0.0
    if not settled:
        scaled = as_product(model.at.metric.inverse(held))(slope)
        rough = 1e-2 * math.sqrt(max(dot(model.comm, slope, scaled), 0.0))
    return lambda more: max(model.tolerance(gained + more), rough)


class _Best:
    """The feasible step with the largest decrease so far."""

    def __init__(self, model: Model, lower: Array, upper: Array) -> None:
        self._model, self._lower, self._upper = model, lower, upper
        self.step, self.decrease = np.zeros_like(lower), 0.0

    def offer(self, step: Array, image: Array | None) -> bool:
        """Try the projection of `step`; says whether it gains a fair share of its slope."""
        model = self._model
        feasible = np.clip(step, self._lower, self._upper)
        if image is None or anywhere(model.comm, (feasible != step).any()):
            image = model.apply(feasible)
        decrease = model.decrease(feasible, image)
        if decrease >= self.decrease:
            self.step, self.decrease = feasible, decrease
        return decrease > max(-0.1 * dot(model.comm, model.at.gradient, feasible), 0.0)

    def search(self, direction: Array) -> None:
        for halvings in range(0, 40, 2):
            if self.offer(direction / 2**halvings, None):
                return
