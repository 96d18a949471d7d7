"""Minimises the model within bounds, no further than the step is worth.

CG works on the free entries for as long as it stays within the bounds. Cutting its step off at a
bound would spoil it in the directions of large curvature, so it is brought back in the norm of a
`Sketch`, which knows those.
"""

from collections.abc import Callable

import numpy as np

from ..._mpi.collective import Array, Mask, anywhere, dot
from .krylov import Course, Tolerance
from .model import Model
from .sketch import Sketch

FaceSolver = Callable[[Array, Array, Mask, Tolerance, Course], Array]
"""Given a step, the model's gradient there and the held entries, returns a correction."""

_ROUNDS = 200


def rough_bounded_step(
    model: Model, solve: FaceSolver, lower: Array, upper: Array
) -> tuple[Array, float]:
    """A step between `lower` and `upper`, and the decrease of the model."""
    search = _Search(model, solve, lower, upper)
    gains = [0.0]
    while not search.advance() and search.gained <= model.accuracy.ceiling:
        gains.append(search.gained)
        little = max(3 * model.accuracy.theta * gains[-1], 1e-15 * model.at.objective)
        if len(gains) > 3 and gains[-1] - gains[-3] <= little:
            break
        if len(gains) > _ROUNDS:
            model.note = f"the active set had not settled after {_ROUNDS} rounds"
            break
    return search.step, search.gained


class _Search:
    """A feasible step that only ever gets better, with the model's gradient there."""

    def __init__(self, model: Model, solve: FaceSolver, lower: Array, upper: Array) -> None:
        self._model, self._solve, self._comm = model, solve, model.comm
        self._lower, self._upper = lower, upper
        self._sketch = Sketch(model)
        self.step, self._slope, self.gained = np.zeros_like(lower), model.at.gradient, 0.0
        self._face_is_known = True

    def _held(self) -> Mask:
        assert self._model.at.held is not None
        low = (self.step <= self._lower) & (self._slope > 0)
        high = (self.step >= self._upper) & (self._slope < 0)
        untouched = self._model.at.held & (self._slope * self._model.at.gradient > 0)
        held: Mask = low | high | (untouched & (self.step == 0)) | (self._lower == self._upper)
        return held

    def _clipped(self, step: Array) -> Array:
        return np.clip(step, self._lower, self._upper)

    def advance(self) -> bool:
        """One round; says whether the step is good enough."""
        centre, slope = self.step, self._slope
        if self._face_is_known:
            held = self._held()
            correction, image = self._along_face(held)
            if not anywhere(self._comm, correction.any()):
                return True
            centre, slope = centre + correction, slope + image
            if not anywhere(self._comm, (self._clipped(centre) != centre).any()):
                self._move(centre, image)
                return not anywhere(self._comm, (held & ~self._held()).any())
        target = self._sketch.minimiser(centre, slope, self._lower, self._upper)
        direction = target - self.step
        if (descent := -dot(self._comm, self._slope, direction)) <= 0:
            # From the step itself the sketch leads downhill, unless that is the minimiser.
            finished, self._face_is_known = not self._face_is_known, False
            return finished
        image = self._model.apply(direction)
        self._sketch.add(direction, image)
        curvature = dot(self._comm, direction, image)
        # A sketch that overshoots still lacks directions, and CG would be on the wrong face.
        self._face_is_known = curvature <= 1.2 * descent
        if curvature <= 1.5 * descent:  # the whole way, which puts entries on their bounds
            self._move(target, image)
        else:
            share = descent / curvature
            self._move(self.step + share * direction, share * image)
        return False

    def _move(self, target: Array, image: Array) -> None:
        self.gained -= dot(self._comm, target - self.step, self._slope + image / 2)
        self.step, self._slope = target, self._slope + image

    def _along_face(self, held: Mask) -> tuple[Array, Array]:
        """The Krylov correction and its image. CG stops when going back would cost its gain."""
        move, image = np.zeros((2, self.step.size))
        followed = False

        def course(direction: Array, product: Array, length: float) -> bool:
            nonlocal followed
            followed = True
            self._sketch.add(direction, product)
            move[:] += length * direction
            image[:] += length * product
            beyond = self.step + move - self._clipped(self.step + move)
            if not anywhere(self._comm, beyond.any()):
                return False
            return self._sketch.square(beyond) > 0.1 * dot(self._comm, move, image)

        def tolerance(more: float) -> float:
            return self._model.tolerance(self.gained + more)

        correction = self._solve(self.step, self._slope, held, tolerance, course)
        if followed or not anywhere(self._comm, correction.any()):
            return correction, image
        self._sketch.add(correction, image := self._model.apply(correction))
        return correction, image
