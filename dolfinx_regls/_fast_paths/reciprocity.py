"""Products with the Jacobian of a survey, from one stored adjoint field for each receiver.

A survey is a block of steady equations, its sources, whose states matter only through data. The
rows of a matrix C are the distinct functionals by which the data read a state: the receivers. The
readings of a source change by C δy = -C A⁻¹ ∂F/∂x δx = -Λᵀ ∂F/∂x δx, where Aᵀ Λ = Cᵀ. So once the
adjoint fields Λ are stored, no product needs a solve. If A is symmetric, a receiver at the place of
a source has that source's state for its adjoint field.
"""

import copy
import math
import weakref
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._mpi.collective import Array, total
from .._petsc.combination import LinearCombination, find_combination, solve_combined
from .._petsc.linear_solver import TIGHT
from .._states.block import Block, Schedule, StateBlock
from .._states.equation import Equation
from .._states.row import Row
from .._switches import fast_paths
from .._terms.data_term import MeasuredTerm
from .._terms.samples import Readings
from .._terms.term import Term
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.workspace import Snapshot, Workspace
from .receivers import MOST_RECEIVERS, Measured, Receivers, find_receivers, measured
from .shared_matrices import EquationBatch
from .sources import Sources

_COPIES = 3
"""Arrays like Λ: the receivers as loads, and the fields of two iterates while a step is judged."""
_FEW_SWEEPS = 10
"""Products count as free if the adjoint fields are stored after at most so many sweeps. That is
five iterations of CG. With more, an accurate step would cost solves that a rough one saves."""


class _AdjointFields:
    """Solves Aᵀ Λ = Cᵀ for one set of receivers, and keeps Λ until A changes.

    Attributes:
        bytes: The size of Λ on the rank that has the most of it.
    """

    def __init__(self, block: StateBlock, receivers: Receivers) -> None:
        self._block, self.receivers = block, receivers
        largest = block.unknowns.comm.allreduce(block.unknowns.size, MPI.MAX)
        self.bytes: float = receivers.rows.dtype.itemsize * receivers.rows.shape[0] * largest
        self._loads = np.empty((0, 0))
        self._sources: Array | None = None
        self._combination: LinearCombination | None = None
        self._fields: Array | None = None
        self._solved_for: bytes | None = None

    def combination(self, snapshot: Snapshot) -> LinearCombination:
        """Return how the receivers follow from a few of themselves, and from the sources."""
        block = self._block
        # The block may have been solved at another iterate since.
        is_current = block.solved_for == snapshot.key(block.operator, None)
        is_reciprocal = fast_paths.combined_loads and is_current and block.operator.plan.symmetric
        sources = block.loads if is_reciprocal else None
        if self._combination is None or sources is not self._sources:
            self._sources, self._loads = sources, self.receivers.rows.toarray()
            block.unknowns.restrict(self._loads)
            self._combination = LinearCombination.none(len(self._loads))
            if fast_paths.combined_loads:
                known = None if sources is None else sources[block.combination.basis]
                self._combination = find_combination(block.unknowns.comm, self._loads, known)
        return self._combination

    def known(self, snapshot: Snapshot) -> Array | None:
        """Return Λ if an earlier iterate or call has left it."""
        is_current = self._solved_for == snapshot.key(self._block.operator, None)
        return self._fields if is_current else None

    def solve(self, snapshot: Snapshot) -> Array:
        """Return Λ, with a row for each receiver."""
        block, basis = self._block, self._block.combination.basis
        solver = snapshot.fetch(block.operator, None)
        solver.magnitudes()  # which finds out whether the matrix is symmetric
        combination = self.combination(snapshot)
        fields = solve_combined(
            solver,
            self._loads,
            combination,
            adjoint=True,
            tolerance=TIGHT,
            known=None if self._sources is None else (self._sources[basis], block.solutions[basis]),
        )
        block.unknowns.extend(fields)
        self._fields, self._solved_for = fields, snapshot.key(block.operator, None)
        return fields


@dataclass
class _SweepCount:
    """How many sweeps an iterate has made, and how many the iterates before it suggest."""

    made: int = 0
    expected: int = 0


class _Survey:
    """What a survey keeps from one iterate to the next.

    Attributes:
        budget: The bytes that the survey may take on each rank.
        sweeps: The count of the latest iterate.
    """

    def __init__(
        self,
        workspace: Workspace,
        block: StateBlock,
        readers: Mapping[Variable, Sequence[Readings]],
        budget: float,
    ) -> None:
        self.block, self.budget, self._readers = block, budget, readers
        self.sources = Sources(workspace, block, budget)
        self.sweeps = _SweepCount()
        self._builders = [
            b for y in block.variables for r in readers[y] for b in r.quantity.builders[y]
        ]
        self._keys: list[bytes] = []
        self._adjoint_fields: _AdjointFields | None = None

    def wrapped(self, snapshot: Snapshot) -> "ReciprocalBlock | StateBlock":
        """Return the block for a new iterate. It is the plain one if reciprocity cannot serve."""
        keys = [snapshot.key(builder, None) for builder in self._builders]
        if keys != self._keys:
            receivers = find_receivers(snapshot, self.block, self._readers)
            self._keys = keys
            self._adjoint_fields = receivers and _AdjointFields(self.block, receivers)
        if self._adjoint_fields is None:
            return self.block
        self.sweeps = _SweepCount(expected=max(self.sweeps.made, self.sweeps.expected // 2))
        return ReciprocalBlock(self, self._adjoint_fields, snapshot)


class ReciprocalBlock:
    """The `Block` of a survey at one snapshot. It yields the change of the readings, and not δy.

    Attributes:
        picks: The readings that the survey adds to, as in `Receivers`.
        direct: Readings that also depend on variables of no survey, each with its quantity as a
            function of those alone. This block adds that part too.
        fields: Λ, once it is stored.
    """

    def __init__(self, survey: _Survey, adjoint_fields: _AdjointFields, snapshot: Snapshot) -> None:
        self._survey, self._sweeps, self._adjoint_fields = survey, survey.sweeps, adjoint_fields
        self.name, self.variables = survey.block.name, survey.block.variables
        self._receivers, self.picks = adjoint_fields.receivers
        self._picks_back = {readings: pick.T for readings, pick in self.picks.items()}
        self._block, combination = survey.sources.at(snapshot)
        self._shares = combination.shares
        # The solves that Λ spares a sweep, less the cost of the product with Λ.
        self._saving = len(combination.basis) * (1 - self._receivers.shape[0] / MOST_RECEIVERS)
        self.direct: dict[Readings, Measured] = {}
        self.fields = adjoint_fields.known(snapshot)

    def solve(self, snapshot: Snapshot, level: Level, *, trial: bool) -> None:
        self._survey.block.solve(snapshot, level, trial=trial)

    def tangent(self, snapshot: Snapshot, level: Level, change: Values, tolerance: float) -> None:
        self._begin_sweep(snapshot)
        block = self._block
        loads, lifted = block.right_hand_sides(snapshot, level, change)
        if self.fields is None:
            table = block.solve_tangent(snapshot, level, loads, tolerance) @ self._receivers.T
        else:
            table = loads @ self.fields.T
        if lifted is not None:
            table += lifted @ self._receivers.T
        table = (self._shares @ total(block.unknowns.comm, table)).ravel()
        for readings, pick in self.picks.items():
            numbers = (pick @ table).reshape(-1, readings.quantity.components)
            if readings in self.direct:
                numbers += self.direct[readings].tangent(snapshot, level, change)
            readings.timing.gather(level, numbers, change.readings[readings])

    def adjoint(
        self,
        snapshot: Snapshot,
        level: Level,
        duals: Values,
        tolerance: float,
        adjoints: Values | None,
    ) -> None:
        self._begin_sweep(snapshot)
        block, table = self._block, np.zeros((len(self._shares), self._receivers.shape[0]))
        for readings, back in self._picks_back.items():
            numbers = readings.timing.scatter(level, duals.readings[readings])
            table += (back @ numbers.ravel()).reshape(table.shape)
            if readings in self.direct:
                self.direct[readings].adjoint(snapshot, level, numbers, duals)
        table = total(block.unknowns.comm, self._shares.T @ table)
        needs_duals = self.fields is None or block.has_lifts
        own_duals = np.ascontiguousarray(table @ self._receivers) if needs_duals else np.empty(0)
        if self.fields is None:
            found = block.solve_adjoint(snapshot, level, own_duals, tolerance)
        else:
            found = (self.fields.T @ -table.T).T  # the layout that the cell tensor reads fastest
        block.pass_back(snapshot, level, found, own_duals, duals)

    def _begin_sweep(self, snapshot: Snapshot) -> None:
        """Store Λ if this iterate, or the one before, has had sweeps enough to pay for it.

        A wrong guess then costs at most twice the solves of the better choice.
        """
        self._sweeps.made += 1
        sweeps = max(self._sweeps.made, self._sweeps.expected)
        if self.fields is None and self.pays_within(snapshot, sweeps):
            self.fields = self._adjoint_fields.solve(snapshot)

    def pays_within(self, snapshot: Snapshot, sweeps: int) -> bool:
        """Whether Λ fits, and costs less than the solves of so many sweeps."""
        # The exact number takes a QR factorisation, which this lower bound can often spare.
        fewest_solves = self._receivers.shape[0] - len(self._shares)
        return fewest_solves <= sweeps * self._saving and self._break_even(snapshot) <= sweeps

    def _break_even(self, snapshot: Snapshot) -> float:
        """Return how many sweeps repay Λ, or infinity if Λ is too large."""
        if _COPIES * self._adjoint_fields.bytes > self._survey.budget:
            return math.inf
        return len(self._adjoint_fields.combination(snapshot).basis) / self._saving

    def describe(self, snapshot: Snapshot) -> str:
        """Return for the log the size of the survey, and when its adjoint fields are stored."""
        sources, receivers = len(self._shares), self._receivers.shape[0]
        independent = len(self._survey.block.combination.basis)
        text = f"{sources} source{'s' * (sources > 1)}"
        text += f" ({independent} independent)" * (independent < sources)
        text += f" and {receivers} receiver{'s' * (receivers > 1)}; "
        fields = f"adjoint fields ({self._adjoint_fields.bytes / 1e6:.2g} MB)"
        sweeps = self._break_even(snapshot)
        if math.isinf(sweeps):
            return f"{text}{fields} do not fit memory_budget three times over"
        if sweeps == 0:
            return f"{text}the states are their own adjoint fields"
        return f"{text}stores {fields} from {math.ceil(sweeps)} sweeps an iterate on"


class ReadingsSchedule:
    """A schedule at one snapshot whose sweeps carry readings in place of the states of surveys.

    Attributes:
        blocks: The schedule. The surveys come last, since no other block depends on them.
        surveys: Their blocks.
        needs_no_solve: Whether the sweeps solve nothing, after the first few.
    """

    def __init__(self, snapshot: Snapshot, blocks: Sequence[Block]) -> None:
        self.surveys = [block for block in blocks if isinstance(block, ReciprocalBlock)]
        others = [block for block in blocks if not isinstance(block, ReciprocalBlock)]
        self.blocks: Schedule = [(block, None) for block in (*others, *self.surveys)]
        left_out = {y for survey in self.surveys for y in survey.variables}
        self._variables = [x for x in snapshot.workspace.variables if x not in left_out]
        self._readings = {readings: survey for survey in self.surveys for readings in survey.picks}
        for readings, survey in self._readings.items():
            if not left_out.issuperset(readings.quantity.variables):
                survey.direct[readings] = _holding_fixed(measured(readings), left_out)
        has_solves = any(isinstance(block, StateBlock | EquationBatch) for block in others)
        self.needs_no_solve = not has_solves and all(
            survey.pays_within(snapshot, _FEW_SWEEPS) for survey in self.surveys
        )

    def zeros(self) -> Values:
        """Return room for a change or for duals."""
        values = Values(self._variables)
        values.readings.update((readings, readings.zeros()) for readings in self._readings)
        return values


class Surveys:
    """Finds the surveys of a problem at each snapshot.

    Args:
        schedule: The plain schedule.
        states: The result of `survey_states`.
        terms: Those of the problem.
        budget: The bytes that all surveys together may take on each rank.

    Attributes:
        allowed: Whether reciprocity is used, until the next `restart`.
    """

    def __init__(
        self, schedule: Schedule, states: Iterable[Variable], terms: Iterable[Term], budget: float
    ) -> None:
        self._schedule, self._budget, self.allowed = schedule, budget, True
        self._readers: dict[Variable, list[Readings]] = {y: [] for y in states}
        for term in terms:
            for y in self._readers.keys() & term.variables:
                assert term.readings is not None
                self._readers[y].append(term.readings)
        self._surveys: dict[StateBlock, _Survey] = {}
        # A schedule lasts as long as its snapshot, and must not keep that alive.
        self._schedules = weakref.WeakKeyDictionary[Snapshot, ReadingsSchedule]()

    def restart(self) -> None:
        """Forget how many sweeps the iterates of an earlier call have made."""
        self.allowed = True
        for survey in self._surveys.values():
            survey.sweeps = _SweepCount()

    def destroy(self) -> None:
        """Release the adjoint fields and the tensors."""
        self._surveys.clear()
        self._schedules.clear()

    def schedule(self, snapshot: Snapshot) -> ReadingsSchedule | None:
        """Return the schedule for the derivatives at a snapshot, or None if it has no survey."""
        if not (self.allowed and self._readers):
            return None
        if snapshot not in self._schedules:
            self._schedules[snapshot] = ReadingsSchedule(snapshot, self._blocks(snapshot))
        return self._schedules[snapshot] if self._schedules[snapshot].surveys else None

    def _blocks(self, snapshot: Snapshot) -> list[Block]:
        others: list[Block] = []
        candidates: list[StateBlock] = []
        for block, _ in self._schedule:
            if block.variables[0] not in self._readers:
                others.append(block)
            elif isinstance(block, EquationBatch):
                candidates += block.blocks(snapshot)
            else:
                assert isinstance(block, StateBlock)
                candidates.append(block)
        share, known = self._budget / len(candidates), self._surveys
        self._surveys = {
            block: known.get(block) or _Survey(snapshot.workspace, block, self._readers, share)
            for block in candidates
        }
        return [*others, *(survey.wrapped(snapshot) for survey in self._surveys.values())]

    def describe(self, snapshot: Snapshot) -> list[str]:
        """Return a line for the log for all surveys of one shape, if the snapshot has any."""
        schedule = self._schedules.get(snapshot) if self.allowed else None
        alike = (
            Counter(survey.describe(snapshot) for survey in schedule.surveys) if schedule else {}
        )
        return [
            f"{count} surveys, each of {text}" if count > 1 else f"survey of {text}"
            for text, count in alike.items()
        ]


def survey_states(
    equations: Sequence[Equation], rows: Sequence[Row], terms: Iterable[Term]
) -> set[Variable]:
    """Return the unknowns of the steady equations that nothing has a derivative by, but data."""
    if not fast_paths.reciprocity:
        return set()
    owner = {y: equation for equation in equations for y in equation.variables}
    needed = {
        owner.get(x) for row in rows for x in row.sources if owner.get(x) is not owner.get(row.y)
    }
    needed |= {owner.get(x) for t in terms if not isinstance(t, MeasuredTerm) for x in t.variables}
    return {y for y, equation in owner.items() if equation not in needed}


def _holding_fixed(quantity: Measured, states: Collection[Variable]) -> Measured:
    """Return the quantity without its derivatives by these states."""
    rest = copy.copy(quantity)
    rest.variables = [x for x in quantity.variables if x not in states]
    return rest
