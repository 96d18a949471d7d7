"""The reduced problem in the form that the optimiser asks for."""

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .. import _checks
from .._errors import InputError, StateSolveError
from .._fast_paths.reciprocity import Surveys
from .._metric.factory import MetricFactory
from .._mpi.collective import Array, total
from .._mpi.groups import Groups
from .._mpi.lifeline import Lifeline
from .._optimizer.objective import LeastSquares, Point
from .._petsc.matrices import like, vector
from .._petsc.methods import MANY_SOLVES
from .._terms.integral_term import IntegralTerm
from .._terms.squares import LossEvaluation, SquaredTerm
from .._terms.term import Evaluation, Summand, Term
from .._variables.values import Values
from .._workspace.layout import Layout
from .._workspace.trajectories import Scratch
from .._workspace.workspace import Snapshot
from .accuracy import ErrorBound
from .composition.system import System
from .derivatives import Derivatives
from .evaluated import EvaluatedTerms
from .kinks import KinkCheck, nearby_step
from .memory import Memory
from .sweeps import Given, Sweeps

_RESOLVED = 1e-11
"""A difference of two sums of squares has about five digits at this share of their size."""

Evaluations = Mapping[Term, Evaluation[Summand]]


class WholeProblem(LeastSquares, Protocol):
    """A `Reduced` problem, or the sum of those of an ensemble's groups.

    Its R and G may be used only if it is a `sum_of_squares`.
    """

    @property
    def groups(self) -> Groups:
        """The groups of ranks, of which the first owns the vectors like u."""

    def evaluate(self, u: PETSc.Vec, near: Point | None, *, as_step: bool = True) -> "Solution":
        """As for `Reduced`."""

    def joined(self, own: "Solution") -> "Solution":
        """Return the point of the whole problem, given each group's solution there."""


class Reduced:
    """J(u) of one group, for the data and weights as they were at the last `restart`."""

    def __init__(self, system: System, metric: str, scratch: Scratch | None) -> None:
        self.system, self.comm, self.tally = system, system.comm, system.workspace.tally
        self.quadratic, self.groups = system.affine, Groups(system.comm)
        self.sum_of_squares = all(isinstance(term, SquaredTerm) for term in system.all_terms)
        self.layout, self.sweeps = Layout(system.controls), Sweeps(system)
        self.parameters = self.layout.parameters
        if system.clock is None and self.layout.constants == self.layout.variables:
            for plan in system.workspace.plans.values():  # each column of G takes one solve
                plan.has_few_solves = plan.sharers * self.layout.global_size < MANY_SOLVES
        self.metrics = MetricFactory(system, self.layout, metric)
        self.memory = Memory(system, self.layout, scratch)
        self.spare_bytes = self.memory.for_optimiser
        self.surveys = Surveys(
            system.schedule, system.survey_states, system.terms, system.memory_budget
        )
        self.kinks = KinkCheck(system)
        self.lifeline = Lifeline(system.comm)
        self.weights: dict[Term, float] = {}
        self._given: Mapping[Given, Array] = {}
        self._bounds: tuple[PETSc.Vec, PETSc.Vec] | None = None

    def restart(self, given: Mapping[Given, Array]) -> None:
        """Take up the user's changes. `given` is as for `Sweeps.forward`."""
        self.system.workspace.distrust_data()
        self.metrics.forget_scales()
        self.surveys.restart()
        terms = self.system.terms
        own = [_checks.number("weight", residual.weight) for residual in terms.values()]
        # The ranks may have rounded them differently, but must agree on J to the last digit.
        self.weights = dict(zip(terms, self.comm.bcast(own), strict=True))
        self.weights |= dict.fromkeys(self.system.counted_elsewhere, 0.0)
        for term in terms:
            term.refresh()
        self._given = given
        pair = self.layout.bounds()
        self._bounds = pair and (vector(self.comm, pair[0]), vector(self.comm, pair[1]))

    def destroy(self) -> None:
        self.metrics.destroy()
        self.memory.destroy()
        self.surveys.destroy()
        self.system.destroy()
        self.lifeline.destroy()
        self._bounds = None

    def choices(self, start: "Solution") -> list[str]:
        """For the log: how time and memory are saved."""
        surveys = self.surveys.describe(start.snapshot)
        penalties = self.metrics.choices(start.weights)
        return [*self.sweeps.choices(), *self.memory.choices(), *surveys, *penalties]

    def bounds(self) -> tuple[PETSc.Vec, PETSc.Vec] | None:
        return self._bounds

    def evaluate(self, u: PETSc.Vec, near: Point | None, *, as_step: bool = True) -> "Solution":
        """Solve the states at u, starting from those at `near`, and evaluate the terms.

        With `as_step`, the result is smoothed as `near` is, losses learn from the step, and
        Newton's method keeps its last matrices for the derivatives.
        """
        assert near is None or isinstance(near, Solution)
        solution = self.solve_at(u, near, is_iterate=as_step)
        return solution.after_step_from(near) if near is not None and as_step else solution

    def solve_at(self, u: PETSc.Vec, near: "Solution | None", *, is_iterate: bool) -> "Solution":
        """Return what `evaluate` does, before any smoothing and learning."""
        workspace = self.system.workspace
        workspace.cache.age(everything=False)
        self.tally.state_solves += 1
        snapshot = Snapshot(workspace, self.memory.states())
        snapshot.is_iterate = is_iterate
        self.layout.spread(u.array_r, snapshot.values)
        evaluations = self.memory.evaluations(self.weights, snapshot)
        gather = EvaluatedTerms(snapshot, evaluations, self.weights).gathering()
        by_level = [at for at in evaluations.values() if None not in at.levels]

        def passing(level: int) -> None:
            gather(level)
            for at in by_level:
                if level in at.levels:
                    at.accumulate(level)

        try:
            guess = None if near is None else near.snapshot
            self.sweeps.forward(snapshot, guess, self._given, passing)
        except BaseException:
            snapshot.values.release()  # the traceback would hold on to its file
            raise
        values = _values_of(self.comm, evaluations)
        for term, value in values.items():
            if self.weights[term] and not math.isfinite(value):
                if near is None:
                    text = f"{term.name} is NaN or infinite at the start. {term.advice}"
                    raise InputError(text.rstrip())
                raise StateSolveError(f"{term.name} is NaN or infinite.")
        return Solution(self, u, snapshot, evaluations, values)

    def joined(self, own: "Solution") -> "Solution":
        return own


def _values_of(comm: MPI.Comm, evaluations: Evaluations) -> dict[Term, float]:
    with np.errstate(all="ignore"):
        sums = total(comm, np.array([at.value() for at in evaluations.values()]))
    return dict(zip(evaluations, sums.tolist(), strict=True))


class Solution:
    """The states and the terms at one value of the controls.

    Attributes:
        weights: The terms that count, with their weights.
        evaluations: Each term at this point.
        values: The value of each term without its weight.
        objective: J, with the optional terms that have a weight.
        stated_objective: J without those terms.
        squares: The part of `objective` that comes from squared terms.
        smoothing: How far the smoothing of kinks may lower J at this point.
    """

    def __init__(
        self,
        reduced: Reduced,
        u: PETSc.Vec,
        snapshot: Snapshot,
        evaluations: Evaluations,
        values: Mapping[Term, float],
    ) -> None:
        self.reduced, self.u, self.snapshot, self.values = reduced, u, snapshot, values
        self.evaluations = evaluations
        self.weights = {term: weight for term, weight in reduced.weights.items() if weight}
        shares = {term: w * values[term] for term, w in self.weights.items()}
        self.objective = float(sum(shares.values()))
        own = reduced.system.terms
        self.stated_objective = float(sum(shares[term] for term in shares if term in own))
        self._others = {t: w for t, w in self.weights.items() if not isinstance(t, SquaredTerm)}
        self.squares = float(sum(shares[term] for term in shares if term not in self._others))
        self.smoothing = 0.0
        self._exact: Solution | None = None

    @property
    def problem(self) -> WholeProblem:
        """The problem whose J this is. In an ensemble, `reduced` is only this group's part."""
        return self.reduced

    @property
    def own(self) -> "Solution":
        """The solution of `reduced` alone."""
        return self

    def terms(self, weights: Mapping[Term, float] | None = None) -> EvaluatedTerms:
        """Return the sum of some terms here; by default that of J."""
        weights = self.weights if weights is None else weights
        return EvaluatedTerms(self.snapshot, self.evaluations, weights)

    def linearize(self, weights: Mapping[Term, float] | None = None) -> Derivatives:
        """Return the derivatives by u of such a sum."""
        return Derivatives(self, weights, self.reduced.surveys.schedule(self.snapshot))

    @cached_property
    def scale(self) -> float:
        """A size of J that no added constant changes. For a sum of squares it is J. Collective.

        Any other term counts by Σ |∂f/∂x| |x| over the entries x of its variables.
        """
        if self.problem.sum_of_squares:
            return self.objective
        others = self.terms(self._others)
        slopes = others.add_gradient(self.reduced.memory.duals())
        bound = ErrorBound(self.snapshot, slopes, dict.fromkeys(others.variables, 1.0))
        with self.problem.groups.together():
            own = bound.total()
        return self.squares + self.problem.groups.total(own) or 1.0

    def decrease_to(self, other: "Solution") -> float:
        """Return J here minus J at `other`, summand by summand where two values may cancel.

        They may in any term that is not squared, since it may hold a constant.
        """
        difference, weights = self.squares - other.squares, self._others
        if not abs(difference) > _RESOLVED * self.squares:
            difference, weights = 0.0, self.weights
        elif self.problem.sum_of_squares:
            return difference
        here, there = self.evaluations, other.evaluations
        with self.problem.groups.together():
            share = sum(w * here[term].decrease_to(there[term]) for term, w in weights.items())
        return difference + self.problem.comm.allreduce(share)

    def replaced(self, evaluations: Evaluations, values: Mapping[Term, float]) -> "Solution":
        """Return this point with the problem's current weights, and with some terms replaced."""
        evaluations, values = {**self.evaluations, **evaluations}, {**self.values, **values}
        terms = self.reduced.weights
        kept = {term: evaluations[term] for term in terms}, {term: values[term] for term in terms}
        return Solution(self.reduced, self.u, self.snapshot, *kept)

    def reweighted(self, renewed: Collection[Term] = ()) -> "Solution":
        """Return this point with the problem's current weights, and some terms evaluated anew."""
        fresh = self.reduced.memory.evaluations(renewed, self.snapshot)
        return self.replaced(fresh, _values_of(self.reduced.comm, fresh))

    @property
    def exact(self) -> "Solution":
        """This point without any smoothing."""
        return self._exact or self

    def smoothed(self, smoothing: float) -> "Solution":
        """Return this point with kinks widened until J falls by up to `smoothing` in each term."""
        exact = result = self.exact
        wider: dict[Term, Evaluation[Summand]] = {}
        for term, weight in self.weights.items():
            current, stated = self.evaluations[term], exact.evaluations[term]
            if isinstance(current, LossEvaluation) and isinstance(stated, LossEvaluation):
                at = stated.smoothed(smoothing / weight) if smoothing else stated
                at.memories = current.memories
                if at is not stated:
                    wider[term] = at
        if wider:
            values = {**exact.values, **_values_of(self.reduced.comm, wider)}
            evaluations = {**exact.evaluations, **wider}
            result = Solution(self.reduced, self.u, self.snapshot, evaluations, values)
            result.smoothing, result._exact = smoothing, exact
        return result

    def after_step_from(self, before: "Solution") -> "Solution":
        """Return this point smoothed as `before` is, and improve the models of the losses.

        They learn at the lower of the two points, from which the run goes on.
        """
        after, groups = self.smoothed(before.smoothing), self.problem.groups
        pairs = [(before.evaluations.get(term), after.evaluations[term]) for term in after.weights]
        learners = [
            (old, new)
            for old, new in pairs
            if isinstance(old, LossEvaluation) and isinstance(new, LossEvaluation) and new.learns
        ]
        if groups.total(len(learners)):
            has_risen = before.decrease_to(after) < 0
            with groups.together():
                for old, new in learners:
                    lower = old if has_risen else new
                    lower.memories = new.memories_after(old, self.reduced.memory.scratch)
        return after

    def without_history(self) -> "Solution":
        """Return this point as a new problem has it: exact, and with no memory in its losses."""
        losses = [term for term, at in self.evaluations.items() if isinstance(at, LossEvaluation)]
        return self.exact.reweighted(losses) if losses else self

    def with_local_model(self) -> "Solution":
        """Return this point, which must be `without_history`, with its most accurate model of J.

        The dual variables of losses belong to this point. Terms in parameters or several fields
        are taken by samples, whose squares cancel less than the entries of a matrix do.
        """
        fresh: dict[Term, Evaluation[Summand]] = {}
        for term, at in self.evaluations.items():
            # In time the samples of fields would be read anew in every product.
            several = len(term.variables) > 1 and None in term.levels
            cancels = several or any(variable.is_replicated for variable in term.variables)
            assembled = isinstance(term, IntegralTerm) and term.forms is not None
            learns = isinstance(at, LossEvaluation) and at.learns
            if isinstance(term, SquaredTerm) and (learns or (assembled and cancels)):
                fresh[term] = term.local_model(self.snapshot)
                fresh[term].keeps = at.keeps
        return self.replaced(fresh, {})

    def check_kinks(self, terms: Collection[Term]) -> None:
        """Raise unless the states and these terms have a derivative by the controls here."""

        def nearby() -> Values:
            reduced = self.reduced
            u = self.u.array_r + nearby_step(self.u, reduced.layout, reduced.bounds())
            return reduced.evaluate(like(self.u, u), self, as_step=False).snapshot.values

        self.reduced.kinks.check(self.snapshot, self.evaluations, terms, nearby)
