"""The scales of a constraint in the problem's own units: its size, and its first penalty μ.

μ is a multiple of how stiff J is where c changes, ‖G δu‖² / Σ w δc². Derivatives give that ratio,
and trial solves on the way to the bound give it where the derivatives may mislead.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._errors import StateSolveError
from .._forms.cellwise import box_of
from .._mpi.collective import Array, anywhere, largest, maxima, total
from .._optimizer.objective import Metric
from .._petsc.matrices import as_product, like, random_like
from .._reduced.derivatives import Derivatives
from .._reduced.kinks import kinked
from .._reduced.reduced import Solution
from .._terms.samples import Samples
from .._terms.squares import Squares
from .._terms.term import Evaluation
from .._variables.values import absolute_values, random_errors
from .._workspace.workspace import Snapshot
from .term import ConstraintTerm

_CANCELLATION = 1e-2
"""The share of the numbers that cancel in c which counts as its size. With a smaller share the
tolerance nears their rounding, and with a larger one a small bound is hardly met."""
_VANISHED = 1e-8
"""Below this share of J/ν, all of c changes J by little more than the stopping test can see."""
_RESOLVED = 1e-6
"""c is added to ν/μ, whose rounding is about the default tolerance times this share of it."""
_MOST_SHIFTS = 1e3
"""J/ν counts up to so many times ν/μ, so that a ν which has not settled excuses nothing."""

CAUTIOUS, _BOLD = 10.0, 1e4
"""How many times stiffer than J the penalty is. In a quadratic problem each outer iteration cuts
the violation by about that factor. Only kinks and curves make a large one harmful."""
_LEAST_GAP = 1e-3
"""A start on the bound counts as this share of the size of c away from it. The share only keeps the
first μ finite, which later rises correct if it is too small."""
_GAP_ALLOWANCE = 10.0
"""How far the stiffness may exceed the one at which the way to the bound would be worth J. That
estimate is good to about an order of magnitude."""
_ROUNDING = 1e-10
"""A change of c below this share of the numbers that cancel in it counts as none. The share is ten
times the tolerance of the tangent solves."""

_MOST_TRIALS = 12
"""Each trial solves the states. With the widest jumps, so many trials span more orders of magnitude
than the units of any problem do."""
_NEAR = 2.0
"""A trial is taken if c has changed by its violation, within this factor. μ is ten times the
stiffness, and so needs it no more exactly."""
_WIDEST_JUMP = 1e4
"""The most by which one trial's length differs from the last. It bounds the jump after a trial that
has not changed c at all."""
_UNEXPLAINED = 1e-4
"""c is stationary if its derivative explains less than this share of its squared change, which is a
hundredth of the change itself."""


def size_of(solution: Solution, term: ConstraintTerm) -> float:
    """Return the size of c, of which its tolerance is a share.

    That is the size of the bounds that are reached, or of the numbers in c if they cancel. At a
    bound of zero those numbers may vanish together with c. What is left to compare c with is J/ν,
    the change of c that would be worth all of J at the price ν.
    """
    values, comm = solution.snapshot.values, solution.problem.comm
    peaks, price = np.zeros(4), 0.0
    whole = dict.fromkeys(solution.snapshot.workspace.variables, 1.0)
    for part in term.summands(solution):
        bounds = np.where(part.excess > 0, part.state.upper, part.state.lower)[part.active]
        price += part.state.penalty * float(np.sum(part.samples.measure * np.abs(part.excess)))
        for change in (absolute_values(values), random_errors(values, whole)):
            with np.errstate(all="ignore"):
                rows = part.samples.tangent(part.snapshot, change)
            found = (bounds, part.shifts, rows, rows[part.active])
            peaks = np.maximum(peaks, [abs(x[np.isfinite(x)]).max(initial=0.0) for x in found])
    bound, shift, gross, at_bound = maxima(comm, peaks).tolist()
    price = comm.allreduce(price)
    if bound:  # a power or an exponential may be vastly larger where it is not at the bound
        cancelled = _CANCELLATION * (gross if term.kind.is_affine else at_bound)
        return max(bound, cancelled, _RESOLVED * shift)
    worth = min(_MOST_SHIFTS * shift, _size_of_J(solution) / price) if price else 0.0
    return worth if gross < _VANISHED * worth else gross


def lacks_derivative(solution: Solution, term: ConstraintTerm, *, violated: bool = False) -> bool:
    """Return whether c has no derivative at some point, or at some `violated` point."""
    change, found = absolute_values(solution.snapshot.values), False
    for part in term.summands(solution):
        broken = kinked(solution.reduced.system, part, term, change)
        found |= bool((broken & (part.beyond() != 0) if violated else broken).any())
    return anywhere(solution.problem.comm, found)


def _size_of_J(solution: Solution) -> float:
    return solution.stated_objective if solution.problem.sum_of_squares else solution.scale


class SecantPoint(NamedTuple):
    """A point at which c has changed by about its violation.

    Attributes:
        stiffness: ‖G Δu‖² / Σ w Δc² up to there.
        stationary: Whether the derivative of c explains next to nothing of that change.
    """

    solution: Solution
    stiffness: float
    stationary: bool


class Stiffness:
    """Measures how stiff J is at one solution, which must have an evaluation of each term."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._problem = solution, solution.problem
        self._comm, own = solution.problem.comm, solution.reduced.system.terms
        self._of_J = solution.linearize({t: w for t, w in solution.weights.items() if t in own})

    @cached_property
    def _metric(self) -> Metric:
        return self._of_J.metric()

    def first_penalty(self, term: ConstraintTerm) -> tuple[float, bool]:
        """Return μ, or 0 if nothing gives a scale here; and whether no control can change c."""
        system = self._solution.reduced.system
        if term.state.lower == -np.inf and term.state.upper == np.inf:
            return 0.0, False
        direction, effect = self._steepest_change(term)
        variables = set(system.workspace.variables)
        curved = not all(row.is_affine_in(variables) for row in system.rows)
        linear = term.kind.is_affine and not anywhere(self._comm, curved)
        by_curvature = self._of_J.curvature(direction) / effect if effect else 0.0
        # Near a point where c is stationary, the curvature says nothing of the way to the bound.
        square = self._squared_gap(term)
        by_distance = 2 * _size_of_J(self._solution) / square if square else 0.0
        cap = math.inf if linear and by_curvature else _GAP_ALLOWANCE * by_distance
        # J may be small, as after an exact fit, and yet stiff.
        secant = None if linear or cap >= by_curvature > 0 else self.secant(term)
        if secant is not None:
            cap = max(cap, secant.stiffness)
        usable = [value for value in (by_curvature, cap) if 0 < value < math.inf]
        fallback = 1 / square if square else 0.0  # J is zero and flat, and has no unit yet
        bold = self._problem.quadratic and term.kind.is_single
        return (_BOLD if bold else CAUTIOUS) * min(usable, default=fallback), linear and not effect

    def _squared_gap(self, term: ConstraintTerm) -> float:
        """Return Σ w of the squared distances from the nearer bound."""
        sums = np.zeros(2)
        for part in term.summands(self._solution):
            gaps = np.minimum(abs(part.r - part.state.lower), abs(part.r - part.state.upper))
            sums += [part.samples.measure.sum(), np.sum(part.samples.measure * gaps**2)]
        extent, square = total(self._comm, sums).tolist()
        return float(max(square, extent * (_LEAST_GAP * size_of(self._solution, term)) ** 2))

    def _derivatives(self, term: ConstraintTerm, at: Evaluation[Squares]) -> Derivatives:
        """Return the derivatives of another evaluation of the term."""
        return self._solution.replaced({term: at}, {}).linearize({term: 1.0})

    def _ascent(self, gradient: Array) -> Array:
        """Return the steepest ascent in the metric, with 1 for its largest entry."""
        inverse = as_product(self._metric.inverse(None))
        direction = inverse(gradient / (largest(self._comm, gradient) or 1.0))
        return direction / (largest(self._comm, direction) or 1.0)

    def _steepest_change(self, term: ConstraintTerm) -> tuple[Array, float]:
        """Return a change of u that raises c, and Σ w δc² along it; 0 if that is rounding."""
        snapshot, nothing = self._solution.snapshot, np.zeros(self._solution.u.getLocalSize())
        if lacks_derivative(self._solution, term):
            return nothing, 0.0
        profile = _profile(term) if term.levels else nothing  # it may be another group's term
        at = Evaluation(
            snapshot, term.levels, lambda n: _Moment(term.samples(n), snapshot, profile)
        )
        derivatives = self._derivatives(term, at)
        if not largest(self._comm, derivatives.gradient.array_r):
            return nothing, 0.0
        direction = self._ascent(derivatives.gradient.array_r)
        change = derivatives.tangent(direction)
        squares = [[part.curvature(change), part.curvature(absolute_values(change))] for part in at]
        effect, gross = total(self._comm, np.reshape(squares, (-1, 2)).sum(axis=0)).tolist()
        return direction, effect if effect > _ROUNDING**2 * gross else 0.0

    def secant(self, term: ConstraintTerm) -> SecantPoint | None:
        """Search towards the bound. Return None if the constraint holds, or the search fails."""
        start, u, bounds = self._solution, self._solution.u.array_r, self._problem.bounds()
        violation, _ = self._squared_changes(term, start)
        if not violation:
            return None
        unshifted = term.at(start.snapshot, replace(term.state, multipliers={}))
        derivatives = self._derivatives(term, unshifted)
        gradient = derivatives.gradient.array_r
        if not largest(self._comm, gradient):  # then any direction will do
            gradient = np.sqrt(self._metric.diagonal().array_r) * random_like(self._comm, u.size)
        direction = -self._ascent(gradient)
        effect = derivatives.curvature(direction)
        length = math.sqrt(violation / effect) if effect else largest(self._comm, u) or 1.0
        for _ in range(_MOST_TRIALS):
            moved = u + length * direction
            if bounds is not None:
                moved = np.clip(moved, bounds[0].array_r, bounds[1].array_r)
            try:
                reached = self._problem.evaluate(like(start.u, moved), start, as_step=False)
            except StateSolveError:
                length /= _WIDEST_JUMP
                continue
            _, change = self._squared_changes(term, reached)
            ratio = math.sqrt(change / violation)
            if 1 / _NEAR <= ratio <= _NEAR:
                stationary = effect * length**2 < _UNEXPLAINED * change
                return SecantPoint(reached, self._of_J.curvature(moved - u) / change, stationary)
            # This is exact where c is quadratic, as it is about a stationary point.
            length /= math.sqrt(np.clip(ratio, _WIDEST_JUMP**-2, _WIDEST_JUMP**2))
        return None

    def _squared_changes(self, term: ConstraintTerm, end: Solution) -> list[float]:
        """Return Σ w of the squared violation here, and of the change of c where it is violated."""
        sums = np.zeros(2)
        for old, new in zip(term.summands(self._solution), term.summands(end), strict=True):
            beyond = old.beyond()
            with np.errstate(over="ignore"):
                change = np.where(beyond != 0, new.r - old.r, 0.0)
                sums += [np.sum(old.samples.measure * rows**2) for rows in (beyond, change)]
        return list(total(self._comm, sums).tolist())


class _Moment(Squares):
    """Has the gradient of Σ w p c for a fixed profile p, and the curvature Σ w δc²."""

    def __init__(self, samples: Samples, snapshot: Snapshot, profile: Array) -> None:
        super().__init__(samples, snapshot)
        self._profile = profile

    def slopes(self) -> Array:
        return self._profile[:, None]


def _profile(term: ConstraintTerm) -> Array:
    """Return smooth, positive weights. They are uneven, as a derivative's mean may be fixed."""
    if term.nodes is None:
        return np.ones(len(term.quantity.weights))
    x = term.nodes.positions
    lowest, highest = box_of(term.comm, x)
    profile: Array = 1 + np.sum((x - lowest) ** 2, axis=1) / (np.sum((highest - lowest) ** 2) or 1)
    return profile
