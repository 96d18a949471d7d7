"""The multipliers and violations of constraints, as the user and a checkpoint get them."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la

from .._errors import ReglsError, shown
from .._forms import cellwise
from .._io.files import checked, numbers_of
from .._mpi.collective import Array, total
from .._reduced.composition.system import System
from .._reduced.reduced import Solution
from .._variables.variable import Field, Level, Variable
from .term import (
    ConstraintTerm,
    Multipliers,
    MultiplierState,
    ViolationHistory,
    constraint_terms,
    packed,
    unpacked,
)


def estimate_of(solution: Solution, term: ConstraintTerm) -> Multipliers:
    """Return μe, the multipliers for which the gradient here is that of the Lagrangian."""
    parts = term.summands(solution)
    return {part.samples.level: packed(part.state.penalty * part.excess) for part in parts}


def _weighted(term: ConstraintTerm, level: Level) -> Array:
    """Return wν at each of this rank's points."""
    if term.estimate is None:
        raise ReglsError("There are no multipliers yet: call solve first.")
    measure = term.samples(level).measure[:, 0]
    return measure * unpacked(term.estimate, level, len(measure))


def total_multiplier(comm: MPI.Comm, terms: Sequence[ConstraintTerm]) -> float:
    """Return the sum of wν over all points, times and components."""
    own = sum(_weighted(term, level).sum() for term in terms for level in term.levels)
    return float(comm.allreduce(own))


def multipliers_of(system: System, index: int) -> Any:
    """Return the multipliers of one constraint, as `Problem.multiplier` describes them."""
    terms = [term for term in constraint_terms(system) if term.index == index]
    names = dict.fromkeys(term.name for term in terms)
    found = [_of_component([term for term in terms if term.name == name]) for name in names]
    if len(found) == 1:
        return found[0]
    return np.array(found) if terms[0].nodes is None else found


def _of_component(terms: Sequence[ConstraintTerm]) -> Any:
    levels = terms[0].levels
    if terms[0].nodes is None:
        own = [sum(_weighted(term, level).sum() for term in terms) for level in levels]
        sums = total(terms[0].comm, np.array(own))
        return sums if len(levels) > 1 else float(sums[0])
    functions = [terms[0].nodes.blank() for _ in levels]
    for level, function in zip(levels, functions, strict=True):
        for term in terms:
            assert term.nodes is not None
            np.add.at(function.x.array, term.nodes.dofs, _weighted(term, level))
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
    return functions if len(levels) > 1 else functions[0]


def worst_violation(solution: Solution, term: ConstraintTerm) -> str:
    """Say how far the term passes a bound, and where and when that is worst."""
    worst, clock = (0.0, "", "", 0.0), solution.reduced.system.clock
    for part in term.summands(solution):
        beyond, level = part.beyond()[:, 0], part.samples.level
        if np.abs(beyond).max(initial=0.0) > worst[0]:
            point = np.abs(beyond).argmax()
            x = () if term.nodes is None else term.nodes.positions[point]
            where = f" at x = ({', '.join(map(shown, x))})" if len(x) else ""
            when = f" at t = {shown(clock.times[level])}" if clock and level is not None else ""
            worst = (abs(beyond[point]), where, when, beyond[point])
    size, where, when, signed = max(solution.problem.comm.allgather(worst))
    bound = "above its upper" if signed > 0 else "below its lower"
    return f"{term.label} is {size:.3g} {bound} bound{where}{when}"


class StoredMultipliers:
    """The state of the method in a checkpoint: fields for pointwise ν, and records for all else.

    Attributes:
        fields: The term that each field belongs to.
    """

    def __init__(self, system: System) -> None:
        self._terms = constraint_terms(system)
        self.fields: dict[Variable, ConstraintTerm] = {
            Field(term.nodes.carrier, system.mesh, first=1, depth=len(term.levels)): term
            for term in self._terms
            if term.nodes is not None
        }
        elements = {term: cellwise.describe(field) for field, term in self.fields.items()}
        self._kinds = [
            f"{term.name}: {elements.get(term, f'{len(term.levels)} in all')}"
            for term in self._terms
        ]

    def records(self) -> list[dict[str, Any]]:
        """Return a record for each term. Collective."""
        records = []
        for term, kind in zip(self._terms, self._kinds, strict=True):
            state, levels = term.state, [] if term.nodes else term.levels
            numbers = np.array([_densities(term, level).sum() for level in levels])
            record = {
                "kind": kind,
                "bounds": [b if math.isfinite(b) else None for b in (state.lower, state.upper)],
                "penalty": state.penalty,
                "multipliers": total(term.comm, numbers).tolist(),
                "track": asdict(term.history),
            }
            records.append(record)
        return records

    def entries(self, field: Variable, step: int) -> Array:
        """Return the owned entries of one of `fields`. Collective."""
        term = self.fields[field]
        assert term.nodes is not None
        term.nodes.to_carrier(_densities(term, list(term.levels)[step]))
        return field.read()

    def fit(self, records: list[dict[str, Any]]) -> bool:
        """Return whether `restore` takes these records."""
        return not records or [record["kind"] for record in records] == self._kinds

    def restore(self, records: list[dict[str, Any]]) -> None:
        """Give the terms what `records` gave, or a cold start if that is empty.

        Raises:
            ValueError: If the records are of other constraints.
        """
        if not self.fit(records):
            kinds = [record["kind"] for record in records]
            raise ValueError(f"its constraints are {kinds}, but the problem's {self._kinds}")
        for term in self._terms:
            term.state, term.history = MultiplierState(), ViolationHistory()
        for term, record in zip(self._terms, records, strict=False):
            count, (lower, upper) = len(term.quantity.weights), record["bounds"]
            numbers = zip(term.levels, numbers_of(record, "multipliers", float), strict=False)
            term.state = MultiplierState(
                -math.inf if lower is None else lower,
                math.inf if upper is None else upper,
                float(record["penalty"]),
                {level: packed(np.full(count, value)) for level, value in numbers},
            )
            term.history = checked(ViolationHistory, record["track"])

    def take(self, field: Variable, step: int, owned: Array) -> None:
        """Give a term what `entries` gave, after `restore`."""
        term = self.fields[field]
        assert term.nodes is not None
        field.write(owned)
        more = {list(term.levels)[step]: packed(term.nodes.from_carrier())}
        term.state = replace(term.state, multipliers={**term.state.multipliers, **more})


def _densities(term: ConstraintTerm, level: Level) -> Array:
    return unpacked(term.state.multipliers, level, len(term.quantity.weights))
