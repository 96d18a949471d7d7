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
_VERIFIED = 1e-6
"""The backward error up to which a small step is believed."""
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


@dataclass(frozen=True)
class _FullStep:
    """Where the whole of a correction leads.

    Attributes:
        correction: What it subtracts from y.
        f: F there.
        sizes: Of each field, before or after.
        moved: The correction's size in each field.
        change: The largest of those over the field's size.
        error: The largest entry of f over the terms of its row.
        ratio: That error over the one before the step.
    """

    correction: Array
    f: Array
    sizes: Array
    moved: Array
    change: float
    error: float
    ratio: float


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
        full = self._measure(y, f, correction)
        slow = bool(self._changes) and full.change > 0.25 * self._changes[-1]
        self._changes.append(full.change)
        if self._has_converged(full):
            self.solution = y - full.correction
            return full.correction
        improved, several = full.ratio <= 0.5, self._fields.count > 1
        reach = noise = np.zeros(self._fields.count)
        if (several and (slow or not improved)) or (not improved and full.change < 1e-2):
            # A field that is zero in truth, as the velocity of a fluid at rest, is all noise.
            reach = self._reach(full.sizes)
            noise = 10 * _EPS * reach * (_EPS * reach <= 1e-4 * full.sizes).any()
            settled = (full.moved <= np.maximum(self._tolerances.step * full.sizes, noise)).all()
            if settled and self._error(full.sizes + reach, full.f) <= _VERIFIED:
                self.solution = y - full.correction
                return full.correction
        if improved:
            self._length = 1.0
            return full.correction
        if self._is_rounding(y, f, full, noise):
            self.solution = y
            return 0 * y
        if self._damped:
            return self._damp(y, full.correction, full.f, full.sizes + 1e-3 * reach)
        self.stuck = not np.isfinite(full.error)
        return 0 * y if self.stuck else full.correction

    def _measure(self, y: Array, f: Array, correction: Array) -> _FullStep:
        before, after, moved = self._fields.sizes(y, y - correction, correction)
        sizes, self._peak = np.maximum(before, after), np.maximum(self._peak, before)
        if (vanished := after < 1e-9 * self._peak).any():
            # A field that tends to zero never settles relative to its own size.
            clearing = np.where(self._fields.entries(vanished), y, correction)
            if self._error(after * ~vanished, self._residual(y - clearing)) <= 1e-13:
                correction, moved = clearing, moved * ~vanished
        reached = self._residual(y - correction)
        old, new = self._solver.magnitudes().errors(sizes, f, reached).max(axis=1).tolist()
        change = float((moved / np.maximum(sizes, 1e-300)).max())
        ratio = new / old if old else float(new > 0)
        return _FullStep(correction, reached, sizes, moved, change, new, ratio)

    def _has_converged(self, full: _FullStep) -> bool:
        relative, step = self._tolerances.relative, self._tolerances.step
        if full.change <= step and full.error <= max(_VERIFIED, step):
            return True
        # After a long step, stiff rows can account for the whole fall of the residual.
        predictable = full.change <= 10 * relative**0.5 or full.error <= 4 * _EPS
        return predictable and full.change * full.ratio <= relative * max(self._changes[0], 1e-3)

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

    def _is_rounding(self, y: Array, f: Array, full: _FullStep, noise: Array) -> bool:
        """Whether the correction is tiny, and F too coarse to follow a part of it either way."""
        sizes, correction = full.sizes, full.correction
        tiny = (full.moved - noise <= np.maximum(_NOISY * sizes, 1e-12 * self._peak)).all()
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
