"""The outer loop of the augmented Lagrangian method.

Each subproblem minimises J plus the penalties, as far as the coming change of the multipliers
warrants. δ stands for that change of ν/μ. It is zero just where the constraint holds and only a
bound that is reached has a multiplier.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, cast

from mpi4py import MPI

import numpy as np

from .._errors import InputError
from .._mpi.collective import anywhere, total
from .._optimizer.objective import Metric, Point
from .._optimizer.optimizer import Optimizer
from .._optimizer.result import IMPOSED, Halt, Reason
from .._optimizer.settings import Subproblem
from .._reduced.reduced import Reduced, Solution, WholeProblem
from .multipliers import estimate_of, total_multiplier, worst_violation
from .preconditioner import PenaltyPreconditioner
from .scales import CAUTIOUS, Stiffness, lacks_derivative, size_of
from .term import ConstraintTerm, MultiplierState, ViolationHistory, constraint_terms

_SOLVER_MARGIN, _LOOSEST = 10.0, 1e-5
"""eps_c is at least so many times the tolerance of the states' solvers, since c is known no better
than the states. The second number keeps a very loose solver from hiding a violation."""
_INNER_SHARE = 1e-2
"""A subproblem ends when the predicted decrease is below this share of the multipliers' gain. Both
are squares, so that the error of the subproblem is a tenth of the coming change."""
_SMOOTHING_PER_GAIN = 10.0
"""The next subproblem's kinks are smoothed by at most so many times that gain. Less smoothing makes
early subproblems hard, and more leaves the multipliers of another problem."""
_SUFFICIENT_FALL = 0.03
"""μ stays as it is if ‖δ‖ has fallen to this share in one outer iteration. At that rate nine digits
take six outer iterations. A smaller share raises μ further, and with it the condition of the
subproblems."""
_RAISE, _RAISE_IF_STUCK = 10.0, 100.0
"""The factor on μ otherwise, and that once two rises have not halved ‖δ‖. The first is the default
of PETSc's TAOALMM. The second crosses quickly the range in which μ is too small to act."""
_PATIENCE, _HURRY = 8, 100.0
"""After so many rises in a row the first penalty was far too small, as at a start where a high
power is violated. Each further rise that still helps is larger by that factor."""
_SEARCH_AT = _RAISE**2 * _RAISE_IF_STUCK
"""After this rise in vain, the first penalty may have been far too small, or c stationary."""
_GIVE_UP_AT = 1e8
"""The method gives up if this rise of μ has not halved ‖δ‖. J has then lost half of its digits
beside the penalty."""
_AT_ROUNDING = 100.0
"""By how much eps_c may be missed if a subproblem stalls, or a μ that much larger is no help. A
smaller margin reports rounding as a violation, and a larger one hides a real one."""
_CROSSED = 1e-12
"""Bounds are crossed if they overlap by more than this share of c, which rounding cannot cause."""


class Infeasibility(NamedTuple):
    """How far one term is from being met at one solution, in its own units.

    Attributes:
        violation: The most by which a bound is passed.
        largest_change: The largest |δ|.
        distance: ‖δ‖ in the term's measure.
        gain: ½μ‖δ‖², by which new multipliers raise the dual function at least.
    """

    violation: float
    largest_change: float
    distance: float
    gain: float


def _infeasibility(solution: Solution, term: ConstraintTerm) -> Infeasibility:
    square, peaks = 0.0, np.zeros(2)
    for part in term.summands(solution):
        change = part.excess - part.shifts
        square += float(np.sum(part.samples.measure * change**2))
        peaks = np.maximum(peaks, [np.abs(x).max(initial=0.0) for x in (part.beyond(), change)])
    comm, gain = solution.problem.comm, 0.5 * solution.weights.get(term, 0.0) * square
    comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
    square, gain = total(comm, np.array([square, gain])).tolist()
    return Infeasibility(float(peaks[0]), float(peaks[1]), square**0.5, gain)


class ConstraintReport(NamedTuple):
    """The constraints at the end of a solve. The first three fields are those of a `Result`.

    Attributes:
        lines: A line of the log for each constraint.
        complaints: A sentence for each term that is not met.
    """

    violations: tuple[float, ...]
    multipliers: tuple[float, ...]
    unmet: tuple[int, ...]
    lines: list[str]
    complaints: list[str]


class AugmentedLagrangian:
    """Imposes a problem's constraints in one solve. Without any, it makes one plain run.

    Args:
        reduced: This group's part of the problem.
        problem: The whole problem.
        eps_c: The share of its size to which each constraint is met.
        warm: Whether to go on from the multipliers that the terms hold, if their bounds are the
            same and the method has not given up on them.
    """

    def __init__(
        self, reduced: Reduced, problem: WholeProblem, eps_c: float, *, warm: bool
    ) -> None:
        self._reduced, self._comm, self._groups = reduced, problem.comm, problem.groups
        self.terms = self._find_terms()
        self._own = [term for term in self.terms if term in reduced.system.optional_terms]
        self._preconditioner = PenaltyPreconditioner(reduced)
        if any(term.kind.place for term in self.terms if term not in self._own):
            self._preconditioner.rule_out("another group has pointwise constraints too")
        errors = [equation.stated_error() for equation in reduced.system.equations]
        error = max(self._groups.gathered(max(errors, default=0.0)))
        self._tolerance = max(eps_c, min(_SOLVER_MARGIN * error, _LOOSEST))
        self._rises = dict.fromkeys(self.terms, 0)  # in how many outer iterations in a row
        self._gain = math.inf  # of the latest update of the multipliers
        bounds = [term.read_bounds() for term in self.terms]
        same = bounds == [(term.state.lower, term.state.upper) for term in self.terms]
        if not (warm and same) or any(term.history.in_vain > _GIVE_UP_AT for term in self.terms):
            for term, own in zip(self.terms, bounds, strict=True):
                term.state, term.history = MultiplierState(*own), ViolationHistory()

    def _find_terms(self) -> list[ConstraintTerm]:
        return constraint_terms(self._reduced.system)

    def choices(self, *, preconditioned: bool) -> list[str]:
        """Return the log's lines. Dense steps and the preset's are not `preconditioned`."""
        places = {term.title: term.kind.place for term in self.terms if term.kind.place}
        lines = [f"{title} holds at {place}" for title, place in places.items()]
        return lines + (self._preconditioner.choices() if preconditioned else [])

    @contextmanager
    def imposed(self) -> Iterator[None]:
        """Make the penalties count in J within the block."""
        self._reduced.weights |= {term: term.state.penalty for term in self._own}
        try:
            yield
        finally:
            self._preconditioner.destroy()
            for term in self._own:
                del self._reduced.weights[term]

    def minimize(self, optimizer: Optimizer) -> Reason:
        """Solve subproblems until the multipliers have settled, and return why the loop ended."""
        if not self.terms:
            return optimizer.minimize()
        optimizer.point = self._first_start(cast(Solution, optimizer.point))
        while True:
            reason = optimizer.minimize(self._subproblem())
            if reason in IMPOSED:
                return reason
            try:
                following = self._next_start(cast(Solution, optimizer.point), reason)
            except Halt as halt:
                return halt.reason
            if isinstance(following, Reason):
                return following
            optimizer.point = following
            del following  # it holds a trajectory

    def _first_start(self, solution: Solution) -> Point:
        for term in self.terms:
            _check_start(solution, term)
        return self._with_penalties(solution)

    def _subproblem(self) -> Subproblem:
        return Subproblem(
            tolerance=self._inner_tolerance,
            allowance=self._newly_active,
            metric=self._metric,
            polish=True,
            piecewise=not all(term.kind.is_single for term in self.terms),
            preconditioned=self._groups.of_first(self._preconditioner.usable),
            max_smoothing=_SMOOTHING_PER_GAIN * self._gain,
        )

    def _metric(self, point: Point, plain: Metric) -> Metric:
        return self._preconditioner.metric(point, plain)

    def _unsettled(self, found: dict[ConstraintTerm, Infeasibility]) -> list[ConstraintTerm]:
        """Return the terms whose δ exceeds their tolerance."""
        return [
            term
            for term, own in found.items()
            if own.largest_change > term.history.margin * self._tolerance * term.history.size
        ]

    def _inner_tolerance(self, point: Point) -> float | None:
        """Return the predicted decrease at which the subproblem may end; None if it is the last."""
        found = {term: _infeasibility(cast(Solution, point.exact), term) for term in self.terms}
        gain = sum(own.gain for own in found.values())
        return _INNER_SHARE * gain if self._unsettled(found) else None

    def _newly_active(self, before: Point, after: Point) -> float:
        """Return the penalties at `after` of the points that were inactive `before`."""
        share = 0.0
        for term in self.terms:
            pairs = (term.summands(cast(Solution, point)) for point in (before, after))
            for old, new in zip(*pairs, strict=True):
                squares = new.samples.measure * new.excess**2
                share += 0.5 * term.state.penalty * float(squares[~old.active].sum())
        return float(self._comm.allreduce(share))

    def _next_start(self, solution: Solution, reason: Reason) -> Solution | Reason:
        """Update ν and μ after a subproblem. Return the next one's start, or why there is none."""
        found = {term: _infeasibility(solution, term) for term in self.terms}
        was_rough = bool(self._unsettled(found))
        for term, own in found.items():
            history = term.history
            history.size = size_of(solution, term)
            # More iterations would only add the rounding errors, times μ, to the multipliers.
            limit = self._tolerance * history.size
            near = limit < own.largest_change <= _AT_ROUNDING * limit
            in_vain = history.in_vain >= _AT_ROUNDING and own.distance > history.mark / 2
            if near and (in_vain or reason is Reason.ROUNDING_LEVEL):
                history.margin = _AT_ROUNDING
        factors = {t: _penalty_factor(t.history, found[t].distance) for t in self._unsettled(found)}
        self._gain = sum(own.gain for own in found.values()) if factors else 0.0
        if not factors:
            # A subproblem that was not known to be the last has been solved only roughly.
            return solution if was_rough else reason
        if any(term.history.in_vain > _GIVE_UP_AT for term in factors):
            return Reason.INFEASIBLE if self._unmet(solution) else Reason.NO_PROGRESS
        for term in self.terms:
            factor = factors.get(term, 1.0)
            self._rises[term] = self._rises[term] + 1 if factor > 1 else 0
            if self._rises[term] > _PATIENCE and term.history.in_vain == _RAISE:
                factor *= _HURRY
            penalty, multipliers = factor * term.state.penalty, estimate_of(solution, term)
            term.state = replace(term.state, penalty=penalty, multipliers=multipliers)
        solution = self._with_penalties(solution)
        for term, factor in factors.items():
            if factor > 1 and term.history.in_vain == _SEARCH_AT:
                solution = self._after_search(solution, term)
        return solution

    def _with_penalties(self, solution: Solution) -> Solution:
        """Give a first μ to each term that lacks one, and evaluate the terms anew."""
        lacking = [term for term in self.terms if not term.state.penalty]
        if lacking:
            stiffness, fixed = Stiffness(solution), set()
            for term in lacking:
                penalty, is_fixed = stiffness.first_penalty(term)
                term.state = replace(term.state, penalty=penalty)
                fixed |= {term} if is_fixed else set()
            affected = {term.title for term in self.terms if term not in fixed}
            idle = [term.title for term in lacking if term.title not in affected]
            if idle:
                raise InputError(
                    f"No control affects {idle[0]}: the equations and their "
                    "boundary conditions fix it, whatever the controls are."
                )
            self._reduced.metrics.forget_scales()
        return self._reweighted(solution)

    def _reweighted(self, solution: Solution) -> Solution:
        self._reduced.weights |= {term: term.state.penalty for term in self._own}
        return solution.reweighted(self._own)

    def _after_search(self, solution: Solution, term: ConstraintTerm) -> Solution:
        """Raise μ as far as trials show it must go, and leave a point where c is stationary."""
        secant = Stiffness(solution).secant(term)
        self._reduced.metrics.forget_scales()
        if secant is None or not 0 < secant.stiffness < math.inf:
            return solution
        penalty = CAUTIOUS * secant.stiffness
        term.state = replace(term.state, penalty=max(penalty, term.state.penalty))
        here, there = self._reweighted(solution), self._reweighted(secant.solution)
        if not secant.stationary or here.decrease_to(there) <= 0:
            return here
        # What was learnt at a stationary point means nothing.
        term.state = replace(term.state, penalty=penalty, multipliers={})
        return self._reweighted(there)

    def _unmet(self, solution: Solution) -> list[ConstraintTerm]:
        """Return the terms that this point violates by more than rounding explains."""
        limit = _AT_ROUNDING * self._tolerance
        return [
            term
            for term in self.terms
            if _infeasibility(solution, term).violation > limit * size_of(solution, term)
        ]

    def report(self, point: Point) -> ConstraintReport:
        """Describe the point at which the solve has ended. The terms keep its multipliers."""
        solution, by_title = cast(Solution, point), dict[str, list[ConstraintTerm]]()
        for term in self.terms:
            term.estimate = estimate_of(solution, term)
            by_title.setdefault(term.title, []).append(term)
        violations, multipliers, lines = [], [], []
        for title, terms in by_title.items():
            violations.append(max(_infeasibility(solution, term).violation for term in terms))
            multipliers.append(total_multiplier(self._comm, terms))
            figures = f"violation {violations[-1]:.3g}, multiplier {multipliers[-1]:.6g}"
            lines.append(f"{title}: {figures}")
        unmet = self._unmet(solution)
        indices = tuple(dict.fromkeys(list(by_title).index(term.title) for term in unmet))
        complaints = [worst_violation(solution, term) for term in unmet]
        return ConstraintReport(tuple(violations), tuple(multipliers), indices, lines, complaints)


def _penalty_factor(history: ViolationHistory, distance: float) -> float:
    """Record the new ‖δ‖, and return what to multiply μ by."""
    before, history.distance = history.distance, distance
    if not history.mark or distance <= history.mark / 2:
        history.mark, history.in_vain = distance, 1.0
    if not before or distance <= _SUFFICIENT_FALL * before:
        return 1.0
    factor = _RAISE_IF_STUCK if history.in_vain > _RAISE else _RAISE
    history.in_vain *= factor
    return factor


def _check_start(solution: Solution, term: ConstraintTerm) -> None:
    """Refuse NaN in c or its derivative, and bounds in UFL that cross each other or a number."""
    comm = solution.problem.comm
    if anywhere(comm, sum(not np.isfinite(part.r).all() for part in term.summands(solution))):
        raise InputError(
            f"{term.label} is NaN or infinite at the start. For no bound at some points, give a "
            "large number there."
        )
    if lacks_derivative(solution, term, violated=bool(term.kind.place)):
        raise InputError(
            f"{term.label} has no derivative at the start, as a root has none at zero. Bound its "
            "square, add a small number under the root, or start elsewhere."
        )
    crossed = False
    for other in term.opposites:
        for one, two in zip(term.summands(solution), other.summands(solution), strict=True):
            up = np.minimum(one.state.upper - one.r, two.state.upper - two.r)
            down = np.minimum(one.r - one.state.lower, two.r - two.state.lower)
            crossed |= bool((up + down < -_CROSSED * (abs(one.r) + abs(two.r))).any())
    if anywhere(comm, crossed):
        raise InputError(
            f"The bounds of {term.label} are crossed, and leave no value: lower is above upper."
        )
