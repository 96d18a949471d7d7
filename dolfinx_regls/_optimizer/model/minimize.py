"""Minimises the model within the bounds on u.

A given θ gets the primal-dual active set method, whose step is as exact as the paper's analysis
needs. Otherwise CG works on the free entries for as long as it stays within the bounds. Cutting its
step off at a bound would spoil it in the directions of large curvature, so the step is projected
back in the norm of a `Sketch`, which knows those directions.
"""

import math

import numpy as np

from ..._mpi.collective import Array, Mask, anywhere, dot, total
from ..._petsc import events
from ..iterate import Step
from ..settings import Settings
from .krylov import KrylovSolver, Tolerance
from .quadratic import QuadraticModel
from .recycling import Recycler, find_root, room_for_pairs

_ACTIVE_SET_ROUNDS = 25
"""If the active set has not settled after so many rounds, projected searches give the step.

The method can cycle. Each round costs a Krylov run, and a lower limit gives up on sets that would
settle.
"""
_UNSETTLED_THETA = 1e-2
"""The forcing term while the active set still moves.

Those rounds need only the signs of the step and the slope, for which two digits are enough.
"""
_ARMIJO = 0.1
"""A projected search ends with a step that gains this share of what its slope predicts.

It is the share `ETA` that the step must then gain of the model. The model's own minimum along a
line gains a half.
"""
_BACKTRACKING, _BACKTRACKS = 4, 20
"""Until then it shortens the step by the first factor, so many times at most.

That covers eleven orders of magnitude, at one product for each try.
"""

_PROJECTION_ROUNDS = 200
"""The most rounds of CG and projection in one step.

Every round improves the step, so that this only bounds the cost of one that creeps.
"""
_LITTLE_DECREASE, _ROUNDING = 3, 1e-15
"""The rounds end when two gain less than so many times θ of the whole, or that share of J.

The step is no more accurate than θ anyway, and the share is about five rounding errors. A larger
factor saves products in this step, and leaves more to the next.
"""
_WORTH_PROJECTING = 0.1
"""CG stops when the part of its step beyond the bounds has this share of the step's curvature.

A smaller share restarts CG more often, and a larger one spends products on the wrong face.
"""
_SAME_FACE, _WHOLE_WAY = 1.2, 1.5
"""The factors by which the step of the sketch may overshoot the minimum along it.

Up to the first, the sketch has found the face. Up to the second, its step is taken in full, which
still gains three quarters of the best decrease.
"""

_NEW_CURVATURE = 1e-8
"""A product adds a row to the sketch if more than this share of its curvature is new.

The new part is a difference, which then has half of its digits.
"""
_NEWTON_STEPS = 40
"""The most steps for the minimiser of a sketch. They cost no PDE solve.

They end by themselves once the free entries stay the same, so that the limit only guards against
rounding.
"""
_FULL_STEP = 1e-3
"""Newton's full step is taken if the slope at its end is below this share of the first.

Along a quadratic, such an overshoot costs a millionth of the best decrease.
"""
_LINE_SEARCH = {"xtol": 1e-12, "rtol": 1e-2}
"""Otherwise its length is found to 1 %, however short it is.

Along a quadratic that misses 1e-4 of the best decrease.
"""


def minimize_model(
    model: QuadraticModel, settings: Settings, recycler: Recycler | None = None
) -> Step:
    """The step within the bounds, which predicts the decrease m(0) - m(s)."""
    at, solver = model.at, KrylovSolver(model, settings, recycler)
    with events.STEP:
        if at.bounds is None:
            s = solver.solve(None, at.gradient, None, model.tolerance)
            # Krylov iterates minimise the model along themselves: sᵀ(H + γB)s = -gᵀs.
            predicted = -0.5 * dot(at.comm, at.gradient, s)
        else:
            method = _ActiveSetMethod if model.accuracy.strict else _ProjectedCG
            search = method(solver, at.bounds[0] - at.u, at.bounds[1] - at.u)
            search.minimize()
            s, predicted = search.step, search.decrease
    return Step(s, model.gamma, predicted, model.length(s), model.iterations, model.note)


class _ActiveSetMethod:
    """The primal-dual active set method. `step` is the best feasible one so far.

    It is a semismooth Newton method, so its rounds hardly grow with the mesh, but it is not
    monotone.
    """

    def __init__(self, solver: KrylovSolver, lower: Array, upper: Array) -> None:
        self._solver, self._model, self._lower, self._upper = solver, solver.model, lower, upper
        self.step, self.decrease = np.zeros_like(lower), 0.0

    def minimize(self) -> None:
        model, lower, upper = self._model, self._lower, self._upper
        at, comm = model.at, model.comm
        assert at.active is not None
        low, high = at.active & (at.gradient >= 0), at.active & (at.gradient < 0)
        step, image = np.zeros_like(lower), np.zeros_like(lower)
        first_direction, settled = None, False
        for _ in range(_ACTIVE_SET_ROUNDS):
            active = low | high
            placed = np.where(low, lower, np.where(high, upper, step))
            if anywhere(comm, (placed != step).any()):
                step, image = placed, model.apply(placed)
            slope = at.gradient + image
            tolerance = self._tolerance(slope, active, model.decrease(step, image), settled)
            correction = self._solver.solve(step, slope, active, tolerance)
            if anywhere(comm, correction.any()):
                step = step + correction
                image = model.apply(step)
            slope = at.gradient + image
            first_direction = step if first_direction is None else first_direction
            self._offer(step, image)
            new_low = (low & (slope >= 0)) | (~active & (step < lower)) | (lower == upper)
            new_high = (high & (slope <= 0)) | (~active & (step > upper))
            unchanged = not anywhere(comm, ((new_low != low) | (new_high != high)).any())
            if unchanged and settled:
                return
            low, high, settled = new_low, new_high, unchanged or settled
        assert first_direction is not None
        self._projected_search(first_direction)
        gradient_step = -at.gradient / at.metric.diagonal().array_r
        self._projected_search(gradient_step / (model.gamma + model.largest_curvature))

    def _tolerance(self, slope: Array, active: Mask, decrease: float, settled: bool) -> Tolerance:
        model = self._model
        rough = 0.0 if settled else _UNSETTLED_THETA * model.dual_norm(slope, active)
        return lambda more: max(model.tolerance(decrease + more), rough)

    def _offer(self, step: Array, image: Array | None) -> bool:
        """Try the projection of `step`, and say whether that meets Armijo's condition."""
        model = self._model
        feasible = np.clip(step, self._lower, self._upper)
        if image is None or anywhere(model.comm, (feasible != step).any()):
            image = model.apply(feasible)
        decrease = model.decrease(feasible, image)
        if decrease >= self.decrease:
            self.step, self.decrease = feasible, decrease
        return decrease > max(-_ARMIJO * dot(model.comm, model.at.gradient, feasible), 0.0)

    def _projected_search(self, direction: Array) -> None:
        for power in range(_BACKTRACKS):
            if self._offer(direction / _BACKTRACKING**power, None):
                return


class _ProjectedCG:
    """Rounds of CG on a face and of projection, in which the feasible `step` only gets better."""

    def __init__(self, solver: KrylovSolver, lower: Array, upper: Array) -> None:
        self._solver, self._model, self._lower, self._upper = solver, solver.model, lower, upper
        self._comm, self._sketch = solver.model.comm, Sketch(solver.model)
        self.step, self.decrease = np.zeros_like(lower), 0.0
        self._slope = solver.model.at.gradient  # the model's gradient at the step
        self._face_is_known = True

    def minimize(self) -> None:
        model, decreases = self._model, [0.0]
        while not self._round() and self.decrease <= model.accuracy.ceiling:
            decreases.append(self.decrease)
            share = _LITTLE_DECREASE * model.accuracy.theta
            little = max(share * self.decrease, _ROUNDING * model.at.scale)
            if len(decreases) > 3 and self.decrease - decreases[-3] <= little:
                return
            if len(decreases) > _PROJECTION_ROUNDS:
                model.note = f"the active set had not settled after {_PROJECTION_ROUNDS} rounds"
                return

    def _active(self) -> Mask:
        at = self._model.at
        assert at.active is not None
        low = (self.step <= self._lower) & (self._slope > 0)
        high = (self.step >= self._upper) & (self._slope < 0)
        untouched = at.active & (self._slope * at.gradient > 0) & (self.step == 0)
        active: Mask = low | high | untouched | (self._lower == self._upper)
        return active

    def _beyond(self, step: Array) -> Array:
        return step - np.clip(step, self._lower, self._upper)

    def _round(self) -> bool:
        """Improve the step, and say whether it is good enough."""
        centre, slope = self.step, self._slope
        if self._face_is_known:
            active = self._active()
            correction, image = self._along_face(active)
            if not anywhere(self._comm, correction.any()):
                return True
            centre, slope = centre + correction, slope + image
            if not anywhere(self._comm, self._beyond(centre).any()):
                self._move(centre, image)
                return not anywhere(self._comm, (active & ~self._active()).any())
        target = self._sketch.minimizer(centre, slope, self._lower, self._upper)
        direction = target - self.step
        descent = -dot(self._comm, self._slope, direction)
        if descent <= 0:
            # From the step itself the sketch leads downhill, unless the step is the minimiser.
            finished, self._face_is_known = not self._face_is_known, False
            return finished
        image = self._model.apply(direction)
        self._sketch.add(direction, image)
        curvature = dot(self._comm, direction, image)
        # A sketch that overshoots still lacks directions, and CG would be on the wrong face.
        self._face_is_known = curvature <= _SAME_FACE * descent
        if curvature <= _WHOLE_WAY * descent:  # this puts entries on their bounds
            self._move(target, image)
        else:
            share = descent / curvature
            self._move(self.step + share * direction, share * image)
        return False

    def _move(self, target: Array, image: Array) -> None:
        self.decrease -= dot(self._comm, target - self.step, self._slope + image / 2)
        self.step, self._slope = target, self._slope + image

    def _along_face(self, active: Mask) -> tuple[Array, Array]:
        """The Krylov correction and its image. CG stops when projecting would cost its gain."""
        move, image = np.zeros((2, self.step.size))
        followed = False

        def follow(direction: Array, product: Array, length: float) -> bool:
            nonlocal followed
            followed = True
            self._sketch.add(direction, product)
            move[:] += length * direction
            image[:] += length * product
            beyond = self._beyond(self.step + move)
            if not anywhere(self._comm, beyond.any()):
                return False
            return self._sketch.square(beyond) > _WORTH_PROJECTING * dot(self._comm, move, image)

        def tolerance(more: float) -> float:
            return self._model.tolerance(self.decrease + more)

        correction = self._solver.solve(self.step, self._slope, active, tolerance, follow)
        if not followed and anywhere(self._comm, correction.any()):  # as after LSQR
            image = self._model.apply(correction)
            self._sketch.add(correction, image)
        return correction, image


class Sketch:
    """P = σ diag(B) + UᵀU, which stands in for H + γB, to find the active set without solves.

    UᵀU is the Nyström approximation from the products so far.
    """

    def __init__(self, model: QuadraticModel) -> None:
        self._model, self._comm = model, model.comm
        self._diagonal = model.at.metric.diagonal().array_r.copy()
        self._store, self._count = np.empty((room_for_pairs(model.at), self._diagonal.size)), 0
        self._floor = 0.0 if model.stand_in else model.at.metric.floor
        self._sigma = model.gamma + self._floor

    def add(self, direction: Array, image: Array) -> None:
        """Take in one product with H + γB."""
        if self._count == len(self._store):
            self._compress()
        rows, metric = self._store[: self._count], self._model.metric(direction)
        rest = image - total(self._comm, rows @ direction) @ rows
        sums = [direction @ vector for vector in (image, rest, metric)]
        whole, new, length = total(self._comm, np.array(sums))
        if new > max(_NEW_CURVATURE, self._model.accuracy.products) * whole > 0:
            self._store[self._count] = rest / math.sqrt(new)
            self._count += 1
            if not self._floor:
                # What the rows did not foresee is the best guess for the curvature elsewhere.
                self._sigma = max(self._model.gamma, new / length)

    def _compress(self) -> None:
        rows = self._store
        _, vectors = np.linalg.eigh(total(self._comm, (rows / self._diagonal) @ rows.T))
        self._count = len(rows) // 2
        rows[: self._count] = vectors[:, -self._count :].T @ rows

    def square(self, x: Array) -> float:
        """xᵀPx."""
        low = total(self._comm, self._store[: self._count] @ x)
        return self._sigma * dot(self._comm, x, self._diagonal * x) + float(low @ low)

    def minimizer(self, centre: Array, slope: Array, lower: Array, upper: Array) -> Array:
        """Minimise slopeᵀd + ½ dᵀPd over z = centre + d within the limits.

        For a given w = Ud the entries separate. Newton's method finds w, on a smooth convex dual.
        """
        comm, rows = self._comm, self._store[: self._count]
        softness = 1 / (self._sigma * self._diagonal)
        dual, loose = np.zeros(len(rows)), centre - softness * slope
        for _ in range(_NEWTON_STEPS):
            z = np.clip(loose, lower, upper)
            free = z == loose
            part = rows[:, free] * np.sqrt(softness[free])
            error = dual - total(comm, rows @ (z - centre))
            move = -np.linalg.solve(np.eye(len(rows)) + total(comm, part @ part.T), error)
            force = move @ rows
            shift = -softness * force

            def derivative(share: float) -> float:
                change = np.clip(loose + share * shift, lower, upper) - z  # noqa: B023
                return float(move @ (error + share * move)) - dot(comm, force, change)  # noqa: B023

            first, share = derivative(0.0), 1.0
            if not first < 0:
                break
            if derivative(1.0) > -_FULL_STEP * first:
                share = find_root(derivative, 0, 1, **_LINE_SEARCH)
            dual, loose = dual + share * move, loose + share * shift
            moved = np.clip(loose, lower, upper)
            if share == 1 and not anywhere(comm, np.where(free, moved != loose, moved != z).any()):
                break
        return np.clip(loose, lower, upper)
