"""How far to go along a Newton correction, and when to stop, in any units.

Each field is measured against its own size, and each row of F against the size of its terms. The
damping is Deuflhard's natural monotonicity test, which looks at corrections and not at F.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array, anywhere, dot
from .._petsc.linear_solver import LinearSolver
from .._petsc.matrices import random_like
from .._petsc.units.fields import Fields

_EPS = float(np.finfo(float).eps)
_SHORTEST = 1e-14
_NOISY = 1e-5
"""Rounding within F may leave a field this inexact, as it does a very small strain."""


@dataclass(frozen=True)
class Tolerances:
    """`relative` is for the error over the first correction, `step` for a correction over y.

    `absolute` is a norm of F that passes for zero, but only once F responds to no step.
    """

    relative: float
    step: float
    absolute: float


class NewtonStep:
    """Judges the corrections of one solve.

    Attributes:
        solution: y, once it is verified.
        stuck: Whether no step leads on.
    """

    def __init__(
        self,
        fields: Fields,
        residual: Callable[[Array], Array],
        solver: LinearSolver,
        tolerances: Tolerances,
        *,
        damped: bool,
    ) -> None:
        self._fields, self._residual, self._solver = fields, residual, solver
        self._tolerances, self._damped = tolerances, damped
        self.solution: Array | None = None
        self.stuck = False
        self._peak = np.zeros(fields.count)
        self._changes: list[float] = []
        self._length = 1.0

    def __call__(self, y: Array, f: Array, correction: Array) -> Array:
        """What to subtract from y, where F is f and the full step subtracts `correction`."""
        fields, tolerances, trial = self._fields, self._tolerances, y - correction
        before, after, moved = fields.sizes(y, trial, correction)
        sizes = np.maximum(before, after)
        self._peak = np.maximum(self._peak, before)
        if (vanished := after < 1e-9 * self._peak).any():
            # A field that tends to zero never settles relative to its own size.
            clearing = np.where(fields.entries(vanished), y, correction)
            if self._error(after * ~vanished, self._residual(y - clearing)) <= 1e-13:
                correction, trial, moved = clearing, y - clearing, moved * ~vanished
        f_trial = self._residual(trial)
        old, new = self._solver.magnitudes().errors(sizes, f, f_trial).max(axis=1).tolist()
        change = float((moved / np.maximum(sizes, 1e-300)).max())
        self._changes.append(change)
        ratio = new / old if old else float(new > 0)
        small = change <= tolerances.step and new <= max(1e-6, tolerances.step)
        if small or change * ratio <= tolerances.relative * max(self._changes[0], 1e-3):
            self.solution = trial
            return correction
        slow = len(self._changes) > 1 and change > 0.25 * self._changes[-2]
        if ratio <= 0.5 and not (slow and fields.count > 1):
            self._length = 1.0
            return correction
        reach = self._reach(sizes) if fields.count > 1 or change < 1e-2 else np.zeros(1)
        noise = 10 * _EPS * reach if (_EPS * reach <= 1e-4 * sizes).any() else 0 * reach
        if np.isfinite(new) and (moved <= np.maximum(tolerances.step * sizes, noise)).all():
            if self._error(sizes + reach, f_trial) <= 1e-6:
                self.solution = trial
                return correction
        if ratio <= 0.5:
            return correction
        if self._is_rounding(y, f, correction, sizes, moved - noise):
            self.solution = y
            return 0 * y
        if self._damped:
            return self._damp(y, correction, f_trial, sizes + 1e-3 * reach)
        self.stuck = not np.isfinite(new)
        return 0 * y if self.stuck else correction

    def _error(self, sizes: Array, f: Array) -> float:
        return float(self._solver.magnitudes().errors(sizes, f).max())

    def _roughly(self, f: Array) -> Array:
        return self._solver.solve(f, tolerance=1e-3, once=True)

    def _reach(self, sizes: Array) -> Array:
        """How far each field moves if every row of F changes by about the size of its terms."""
        terms = self._solver.magnitudes().terms(sizes)
        terms *= random_like(self._fields.comm, len(terms))
        terms[self._fields.fixed] = 0.0
        reach: Array = self._fields.sizes(self._roughly(terms))[0]
        return reach

    def _is_rounding(
        self, y: Array, f: Array, correction: Array, sizes: Array, moved: Array
    ) -> bool:
        """Whether the correction is tiny, and F too coarse to follow a part of it either way."""
        tiny = (moved <= np.maximum(_NOISY * sizes, 1e-12 * self._peak)).all()
        if not (tiny or dot(self._fields.comm, f, f) <= self._tolerances.absolute**2):
            return False
        return not any(
            self._error(sizes, self._residual(y - part * correction) - (1 - part) * f)
            <= 0.5 * abs(part) * self._error(sizes, f)
            for part in (1 / 64, -1 / 64)
        )

    def _damp(self, y: Array, correction: Array, f_trial: Array, scales: Array) -> Array:
        """Shorten the step until the next correction, by the same matrix, is shorter too."""
        comm, length = self._fields.comm, 1.0
        weights = np.divide(1.0, scales, np.zeros_like(scales), where=scales > 0)
        weights = weights[self._fields.labels]

        def norm(x: Array) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                return float(np.sqrt(dot(comm, weights * x, weights * x)))

        full = norm(correction)
        while length >= _SHORTEST:
            if length < 1:
                f_trial = self._residual(y - length * correction)
            shorter = length / 10
            if (following := self._following(f_trial)) is not None:
                if norm(following) <= (1 - length / 4) * full:
                    # Steps that are short and get shorter lead to a fold, and not to a root.
                    self.stuck = length < self._length < 1e-3
                    self._length = length
                    return length * correction
                bend = 2 * norm(following - (1 - length) * correction) / (length**2 * full)
                shorter = max(shorter, 1 / bend) if bend > 0 else shorter
            length = min(shorter, length / 2)
        self.stuck = True
        return 0 * y

    def _following(self, f: Array) -> Array | None:
        """The correction for a trial point, or None if F is out of all range there."""
        if anywhere(self._fields.comm, not (np.abs(f) < 1e100).all()):
            return None
        try:
            return self._roughly(f)
        except StateSolveError:
            return None
