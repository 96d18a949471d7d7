"""A diagonal plus a low rank that stands in for H + γB, to find the active set without solves."""

import math

import numpy as np
import scipy  # loads scipy.optimize only when it is used

from ..._mpi.collective import Array, anywhere, dot, total
from .model import Model
from .recycling import room_for_pairs

_NEWTON_STEPS = 40


class Sketch:
    """P = σ diag(B) + UᵀU, where UᵀU is the Nyström approximation from the products so far."""

    def __init__(self, model: Model) -> None:
        self._model, self._comm = model, model.comm
        self._diagonal = model.at.metric.diagonal().array_r.copy()
        size = self._diagonal.size
        self._store, self._count = np.empty((room_for_pairs(model.at), size)), 0
        self._known = model.gamma + model.at.metric.floor * model.is_gauss_newton
        self._level = self._known

    def add(self, direction: Array, image: Array) -> None:
        """Take in one product with H + γB."""
        if self._count == len(self._store):
            self._compress()
        rows, metric = self._store[: self._count], self._model.metric(direction)
        rest = image - total(self._comm, rows @ direction) @ rows
        sums = [direction @ vector for vector in (image, rest, metric)]
        whole, new, length = total(self._comm, np.array(sums))
        if new > max(1e-8, self._model.accuracy.products) * whole > 0:
            self._store[self._count] = rest / math.sqrt(new)
            self._count += 1
            if not (self._model.at.metric.floor and self._model.is_gauss_newton):
                # What the rows did not foresee is the best guess for the curvature elsewhere.
                self._level = max(self._known, new / length)

    def _compress(self) -> None:
        rows = self._store
        _, vectors = np.linalg.eigh(total(self._comm, (rows / self._diagonal) @ rows.T))
        self._count = len(rows) // 2
        rows[: self._count] = vectors[:, -self._count :].T @ rows

    def square(self, x: Array) -> float:
        """xᵀPx."""
        low = total(self._comm, self._store[: self._count] @ x)
        return self._level * dot(self._comm, x, self._diagonal * x) + float(low @ low)

    def minimiser(self, centre: Array, slope: Array, lower: Array, upper: Array) -> Array:
        """Minimise slopeᵀd + ½ dᵀPd over z = centre + d within the limits.

        For given λ = Ud the entries separate. Newton's method finds λ, on a smooth convex dual.
        """
        comm, rows = self._comm, self._store[: self._count]
        softness = 1 / (self._level * self._diagonal)
        dual, loose = np.zeros(len(rows)), centre - softness * slope
        for _ in range(_NEWTON_STEPS):
            z = np.clip(loose, lower, upper)
            free = z == loose
            part = rows[:, free] * np.sqrt(softness[free])
            error = dual - total(comm, rows @ (z - centre))
            move = -np.linalg.solve(np.eye(len(rows)) + total(comm, part @ part.T), error)
            pull = move @ rows
            shift = -softness * pull

            def derivative(share: float) -> float:
                change = np.clip(loose + share * shift, lower, upper) - z  # noqa: B023
                return float(move @ (error + share * move)) - dot(comm, pull, change)  # noqa: B023

            if not derivative(0.0) < 0:
                break
            share = 1.0
            if derivative(1.0) > -1e-3 * derivative(0.0):
                # As an argument, since SciPy leaves its function in a reference cycle.
                share = scipy.optimize.brentq(
                    lambda x, f: f(x), 0, 1, (derivative,), xtol=1e-12, rtol=1e-2
                )
            dual, loose = dual + share * move, loose + share * shift
            moved = np.clip(loose, lower, upper)
            if share == 1 and not anywhere(comm, np.where(free, moved != loose, moved != z).any()):
                break
        return np.clip(loose, lower, upper)
