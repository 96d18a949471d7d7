"""The augmented Lagrangian method for the constraints of all groups.

Each group runs the outer loop over the terms of all groups, in one order. A term of another group
has no points here, as on a rank that owns none, so that the loop's reductions need no change.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .._constraints.outer_loop import AugmentedLagrangian, ConstraintReport
from .._constraints.term import (
    ConstraintTerm,
    MultiplierState,
    PenaltySquares,
    TermKind,
    ViolationHistory,
    constraint_terms,
)
from .._errors import InputError
from .._metric.shared import SharedMetric
from .._mpi.collective import total
from .._optimizer.objective import Metric, Point
from .._reduced.reduced import Reduced, Solution, WholeProblem
from .._terms.squares import Squares
from .._terms.term import Evaluation
from .._workspace.workspace import Snapshot
from .agreement import ALIKE, LISTED_ONCE, refuse_difference


class _Facts(NamedTuple):
    """What the other groups know of a term."""

    title: str
    label: str
    kind: TermKind
    bounds: tuple[float, float]
    state: MultiplierState
    history: ViolationHistory


class _ForeignTerm(ConstraintTerm):
    """A term of another group."""

    def __init__(self, facts: _Facts) -> None:
        self.title, self.label = facts.title, facts.label
        self.kind, self.state, self.history = facts.kind, facts.state, facts.history
        self.levels, self.nodes, self.opposites, self._bounds = (), None, [], facts.bounds

    def at(self, snapshot: Snapshot, state: MultiplierState | None = None) -> Evaluation[Squares]:
        return Evaluation(snapshot, (), lambda level: Squares(self.samples(level), snapshot))

    def summands(self, solution: Solution) -> Iterator[PenaltySquares]:
        return iter(())

    def read_bounds(self) -> tuple[float, float]:
        return self._bounds


class EnsembleLagrangian(AugmentedLagrangian):
    """Imposes the constraints of the first group, and those of the others that hold a state."""

    def __init__(
        self, reduced: Reduced, problem: WholeProblem, eps_c: float, *, warm: bool
    ) -> None:
        own = constraint_terms(reduced.system)
        with_state = {term.index for term in own if reduced.system.holds_state(term)}
        self._shared = [term for term in own if term.index not in with_state]
        kinds = [  # with the digits that a bound keeps if each group has computed it
            "{:.8g} <= c <= {:.8g}".format(*term.read_bounds())
            + f" at {term.kind.place}" * bool(term.kind.place)
            for term in self._shared
        ]
        what = "the constraints without a state, or their order"
        refuse_difference(problem.groups, what, kinds, LISTED_ONCE)
        super().__init__(reduced, problem, eps_c, warm=warm)

    def _find_terms(self) -> list[ConstraintTerm]:
        groups = self._groups
        own = [term for term in super()._find_terms() if groups.leads or term not in self._shared]
        facts = []
        for term in own:
            term.title = groups.named(f"constraints[{term.index}]")
            term.label, state = groups.named(term.name), replace(term.state, multipliers={})
            bounds = term.read_bounds()
            facts.append(_Facts(term.title, term.label, term.kind, bounds, state, term.history))
        terms: list[ConstraintTerm] = []
        for group, listed in enumerate(groups.gathered(facts)):
            terms += own if group == groups.index else map(_ForeignTerm, listed)
        return terms

    def _metric(self, point: Point, plain: Metric) -> Metric:
        change = partial(super()._metric, cast(Solution, point).own)
        return cast(SharedMetric, plain).adapted(change)

    def _first_start(self, solution: Solution) -> Point:
        self._check_shared(solution)
        return super()._first_start(solution)

    def _check_shared(self, solution: Solution) -> None:
        """Refuse constraints without a state whose values differ between the groups."""
        for term in self._shared:
            sums = np.zeros(2)
            for part in term.at(solution.snapshot):
                weighted = part.samples.measure * part.r
                sums += [weighted.sum(), np.abs(weighted).sum()]
            bounds = [abs(bound) for bound in term.read_bounds() if np.isfinite(bound)]
            each = np.array(self._groups.gathered(total(solution.reduced.comm, sums)))
            if np.ptp(each, axis=0).max() > ALIKE * max([each.max(), *bounds]):
                raise InputError(
                    "The groups of the ensemble differ in the values of a constraint without a "
                    f"state, {self._groups.of_first(term.name)} of group 0. {LISTED_ONCE}"
                )

    def report(self, point: Point) -> ConstraintReport:
        self._check_shared(cast(Solution, point))
        report = super().report(point)
        for term in self._shared:
            term.estimate = self._groups.of_first(term.estimate)
        return report
