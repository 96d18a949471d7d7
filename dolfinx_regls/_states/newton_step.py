"""How far to go along a Newton correction, and when to stop, in any units.

Each field is measured against its own size, and each row of F against the size of its terms. The
damping is Deuflhard's natural monotonicity test, which looks at corrections and not at F.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array, anywhere, dot
from .._petsc.fields import Fields
from .._petsc.linear_solver import LinearSolver
from .._petsc.matrices import random_like

_EPS = float(np.finfo(float).eps)
UNRESOLVED = 1e-130
"""A field that has decayed this far is not resolved, since PETSc's norms would underflow."""
_ROUGH = 1e-3
"""The tolerance of a solve of which only the size counts."""

# Convergence. A change is a correction over the size of its field.
_ROUNDING = 2e-15
"""A backward error that the rounding of y explains."""
_SMALL_STEP, _OF_DISTANCE = 1e-9, 1e-5
"""A change is small if it is below the first, and below the second times the distance covered."""
_NEGLIGIBLE, _LEAST_DISTANCE = 1e-12, 1e-3
"""The next change is not needed below this share of the distance, which counts as at least that."""
_SAME_MATRIX, _LEAST_MATRIX_DISTANCE = 1e-11, 1e-2
"""The same pair for a change that is too small for ∂F/∂y to notice."""
_SLOW = 0.25
"""A change above this share of the last one is not that of quadratic convergence."""

# Fields that are zero at the solution, or are nothing but rounding.
_VANISHED, _CLEARED = 1e-9, 1e-13
"""A field below this share of its peak is set to zero, if that leaves such a backward error."""
_NOISE, _SWAMPED = 10 * _EPS, 1e-4
"""A field is noise if its correction and its size are below these shares of its reach."""
_RESOLVED = 1e4 * _EPS
"""Unless one field is above this share of its reach, there is no signal to tell noise from."""
_NOISY = 1e-5
"""Rounding within F may leave a field this inexact, as it does a very small strain."""
_PARTS = 64.0 ** -np.arange(1, 7)
_MULTIPLES = (64.0, 4096.0, 1e6)
"""The lengths, in corrections, at which F is compared with its linearisation."""
_RESOLVED_STEP = 64 * _EPS
"""A shorter change is lost in the rounding of y."""
_STRAIGHT = 0.25
"""F follows its linearisation if it is off by less than this share of the predicted change."""

# Damping.
_REACH_SHARE = 1e-3
"""This share of its reach is added to the scale of a field, which may still be near zero."""
_SHORTEST = 1e-14
"""No shorter share of a correction is tried."""
_SHORT = 1e-3
"""Steps below this share of the correction that get shorter lead to a fold, and not to a root."""
_DEEPEST_CUT = 10
"""A step that fails is shortened by at least 2, and by at most this factor."""
_HUGE = 1e100
"""A residual beyond this is out of all range, and is not solved with."""


def matrix_lag(way: float) -> float:
    """Return the change that is too small for ∂F/∂y to notice, at `way` from the guess.

    Both are relative to the fields.
    """
    return _SAME_MATRIX * min(max(way, _LEAST_MATRIX_DISTANCE), 1.0)


@dataclass(frozen=True)
class Tolerances:
    """The user's SNES tolerances, which count if no more can be had. One that is not set is 0.

    `relative` is for the error over the distance from the start, `step` for a correction over y,
    and `absolute` for the norm of F.
    """

    relative: float = 0.0
    step: float = 0.0
    absolute: float = 0.0


@dataclass
class _FullStep:
    """The result of subtracting a whole correction from y.

    Attributes:
        correction: What is subtracted.
        f: F after the step.
        sizes: The size of each field, before or after the step, whichever is larger.
        moved: The correction's size in each field.
        way: The distance from the start in each field.
        error: The largest entry of f over the terms of its row.
        ratio: That error over the one before the step.
    """

    correction: Array
    f: Array
    sizes: Array
    moved: Array
    way: Array
    error: float
    ratio: float

    def __post_init__(self) -> None:
        self.change = max((self.moved / self.sizes).tolist())
        self.distance = min(max((self.way / self.sizes).tolist()), 1.0)


class NewtonStep:
    """Judges the corrections of one solve.

    Attributes:
        solution: y, once it is verified.
        acceptable: The latest point, if it meets the user's tolerances.
        stuck: Whether no step leads on.
        latest: The full step of the last call.
    """

    def __init__(
        self,
        fields: Fields,
        residual: Callable[[Array], Array],
        solver: LinearSolver,
        start: Array,
        tolerances: Tolerances,
        *,
        damped: bool,
    ) -> None:
        self._fields, self._residual, self._solver = fields, residual, solver
        self._start, self._tolerances, self._damped = start, tolerances, damped
        self.solution: Array | None = None
        self.acceptable: Array | None = None
        self.stuck = False
        self.latest: _FullStep
        self._peak = np.zeros(fields.count)
        self._last_change, self._length = np.inf, 1.0

    def __call__(self, y: Array, f: Array, correction: Array) -> Array:
        """Return what to subtract from y, where F is f and the full step subtracts `correction`."""
        full = self.latest = self._measure(y, f, correction)
        slow, self._last_change = full.change > _SLOW * self._last_change, full.change
        reach, done = np.zeros(self._fields.count), self._has_converged(y, full)
        if not done and self._fields.count > 1 and (slow or full.ratio > 0.5):
            reach = self._reach(full.sizes)
            without = self._without_noise(f, full, reach)
            if without is not None:
                full, done = without, self._has_converged(y, without)
        if done:
            self.solution = y - full.correction
            return full.correction
        content = full.change < self._tolerances.step or (
            full.change * full.ratio < self._tolerances.relative * full.distance
        )
        self.acceptable = y - full.correction if content and full.ratio <= 0.5 else None
        if full.ratio <= 0.5:
            self._length = 1.0
            return full.correction
        if self._is_rounding(y, f, full.correction, full.sizes):
            self.solution = y
            return 0 * y
        if self._damped:
            return self._damp(y, full.correction, full.f, full.sizes + _REACH_SHARE * reach)
        self.stuck = not np.isfinite(full.error)
        return 0 * y if self.stuck else full.correction

    @property
    def ends_in_place(self) -> bool:
        """Whether the last correction is too small for ∂F/∂y to notice."""
        return self.latest.change <= matrix_lag(self.latest.distance)

    def _measure(self, y: Array, f: Array, correction: Array) -> _FullStep:
        trial = y - correction
        before, after, moved, way = self._fields.sizes(y, trial, correction, trial - self._start)
        sizes, self._peak = np.maximum(before, after) + UNRESOLVED, np.maximum(self._peak, before)
        vanished = after < _VANISHED * self._peak
        if np.count_nonzero(vanished):
            # A field that tends to zero never settles relative to its own size.
            clearing = np.where(self._fields.entries(vanished), y, correction)
            if (
                self._error(after * ~vanished + UNRESOLVED, self._residual(y - clearing))
                <= _CLEARED
            ):
                correction, moved = clearing, moved * ~vanished
        reached = self._residual(y - correction)
        return _FullStep(correction, reached, sizes, moved, way, *self._errors(sizes, f, reached))

    def _errors(self, sizes: Array, before: Array, after: Array) -> tuple[float, float]:
        old, new = map(max, self._solver.magnitudes().errors(sizes, before, after).tolist())
        return new, new / old if old else float(new > 0)

    def _error(self, sizes: Array, f: Array) -> float:
        return float(self._solver.magnitudes().errors(sizes, f).max())

    def _has_converged(self, y: Array, full: _FullStep) -> bool:
        """A small step is not enough: it may end at a kink, beyond which a penalty lets go."""
        # In a pressure of 2e7 Pa, a step of 1e-9 may be much of what the equation is about.
        small = full.change <= _SMALL_STEP and (
            full.change <= _OF_DISTANCE * full.distance or full.ratio > 0.5
        )
        if full.error <= _ROUNDING:
            distance = max(full.distance, _LEAST_DISTANCE)
            return small or full.change * full.ratio <= _NEGLIGIBLE * distance
        if not small or full.ratio > 0.5:
            return False
        return self._is_rounding(y - full.correction, full.f, self._roughly(full.f), full.sizes)

    def _roughly(self, f: Array) -> Array:
        return self._solver.solve(f, tolerance=_ROUGH)

    def _reach(self, sizes: Array) -> Array:
        """Return how far each field moves if every row of F changes by the size of its terms."""
        terms = self._solver.magnitudes().terms(sizes)
        terms *= random_like(self._fields.comm, len(terms))
        terms *= self._fields.entries(np.ones(self._fields.count, dtype=bool))  # the free rows
        reach: Array = self._fields.sizes(self._roughly(terms))[0]
        return reach

    def _without_noise(self, f: Array, full: _FullStep, reach: Array) -> _FullStep | None:
        """Discount the fields that are all rounding, as the velocity of a fluid at rest is."""
        noisy = (full.moved <= _NOISE * reach) & (full.sizes <= _SWAMPED * reach)
        if not noisy.any() or (full.sizes <= _RESOLVED * reach).all():
            return None
        sizes = np.where(noisy, reach, full.sizes)
        error, ratio = self._errors(sizes, f, full.f)
        return replace(full, sizes=sizes, error=error, ratio=ratio)

    def _is_rounding(self, y: Array, f: Array, correction: Array, sizes: Array) -> bool:
        """Whether f is the rounding error of F.

        Then the correction is tiny, and F follows ∂F/∂y along a multiple of it but along no part.
        A bend or a kink shows in the multiple, and a steep passage leaves a part straight.
        """
        (moved,) = self._fields.sizes(correction)
        allowed = dot(self._fields.comm, f, f) < self._tolerances.absolute**2
        if not (allowed or (moved <= np.maximum(_NOISY * sizes, _NEGLIGIBLE * self._peak)).all()):
            return False
        change, error = float((moved / sizes).max()), self._error(sizes, f)

        def straight(length: float) -> bool:
            off = self._residual(y - length * correction) - (1 - length) * f
            return self._error(sizes, off) <= _STRAIGHT * abs(length) * error

        parts = _PARTS[_PARTS * change > _RESOLVED_STEP]
        if any(straight(part) or straight(-part) for part in parts):
            return False
        return allowed or any(straight(size) and straight(-size) for size in _MULTIPLES)

    def _damp(self, y: Array, correction: Array, f_trial: Array, scales: Array) -> Array:
        """Shorten the step until the next correction, by the same matrix, is shorter too."""
        comm, length = self._fields.comm, 1.0
        weights = np.where(scales > 2 * UNRESOLVED, 1 / scales, 0.0)
        weights = weights[self._fields.labels]

        def norm(x: Array) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                return float(np.sqrt(dot(comm, weights * x, weights * x)))

        full = norm(correction)
        while length >= _SHORTEST:
            if length < 1:
                f_trial = self._residual(y - length * correction)
            shorter = length / _DEEPEST_CUT
            following = self._following(f_trial)
            if following is not None:
                if norm(following) <= (1 - length / 4) * full:
                    self.stuck = length < self._length < _SHORT
                    self._length = length
                    return length * correction
                bend = 2 * norm(following - (1 - length) * correction) / (length**2 * full)
                shorter = max(shorter, 1 / bend) if bend > 0 else shorter
            length = min(shorter, length / 2)
        self.stuck = True
        return 0 * y

    def _following(self, f: Array) -> Array | None:
        """Return the correction for a trial point, or None if F is out of all range there."""
        if anywhere(self._fields.comm, not (np.abs(f) < _HUGE).all()):
            return None
        try:
            return self._roughly(f)
        except StateSolveError:
            return None
