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
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._mpi.collective import Array, total
from .._states.block import Block, Schedule, StateBlock
from .._states.equation import Equation
from .._states.row import Row
from .._switches import fast_paths
from .._terms.data_term import MeasuredTerm
from .._terms.term import Term
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.workspace import Snapshot, Workspace
from .adjoint_fields import AdjointFields
from .dense_jacobian import DenseJacobian, Factors, JacobianPlan
from .receivers import MOST_RECEIVERS, DataLayout, Measured, find_receivers, measured
from .shared_matrices import EquationBatch
from .sources import Sources, TensorOverSources, Tensors

_COPIES = 3
"""Arrays like Λ: the receivers as loads, and the fields of two iterates while a step is judged."""
_FEW_SWEEPS = 10
"""Products count as free if the adjoint fields are stored after at most so many sweeps. That is
five iterations of CG. With more, an accurate step would cost solves that a rough one saves."""
_NEARLY = 0.2
"""Λ is stored if it misses paying for itself by at most this share of a sweep. With as many
receivers as sources, the first gradient then solves for Λ, and not for fields that are dropped."""


@dataclass
class _SweepCount:
    """How many sweeps an iterate has made, and how many the iterates before it suggest."""

    made: int = 0
    expected: int = 0

    @property
    def likely(self) -> int:
        return max(self.made, self.expected)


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
        layout: DataLayout,
        budget: float,
        tensors: Tensors,
    ) -> None:
        self.block, self.budget, self._layout = block, budget, layout
        self.sources = Sources(workspace, block, budget, tensors)
        self.sweeps = _SweepCount()
        self._builders = [
            b for y in block.variables for r in layout.readers[y] for b in r.quantity.builders[y]
        ]
        self._keys: list[bytes] = []
        self._adjoint_fields: AdjointFields | None = None

    def wrapped(self, snapshot: Snapshot) -> "SurveyAt | StateBlock":
        """Return the survey at a new iterate, or the plain block if reciprocity cannot serve."""
        keys = [snapshot.key(builder, None) for builder in self._builders]
        if keys != self._keys:
            receivers = find_receivers(snapshot, self.block, self._layout)
            self._keys = keys
            self._adjoint_fields = receivers and AdjointFields(self.block, receivers)
        if self._adjoint_fields is None:
            return self.block
        self.sweeps = _SweepCount(expected=max(self.sweeps.made, self.sweeps.expected // 2))
        return SurveyAt(self, self._adjoint_fields, snapshot)


class SurveyAt:
    """One survey at one snapshot. It yields the change of its data, and not δy.

    Vectors of data are laid out by the `DataLayout`.

    Attributes:
        readings: Those that the survey adds to.
        sweeps: How many sweeps it has made and can expect.
        adjoint_fields: What solves for Λ.
        fields: Λ, once it is stored.
    """

    def __init__(self, survey: _Survey, adjoint_fields: AdjointFields, snapshot: Snapshot) -> None:
        self._survey, self.sweeps, self.adjoint_fields = survey, survey.sweeps, adjoint_fields
        self.name, self.variables = survey.block.name, survey.block.variables
        self._receivers, self.readings, self._picks = adjoint_fields.receivers
        self._picks_back = self._picks.T
        self._block, combination = survey.sources.at(snapshot)
        self._shares = combination.shares
        # The solves that Λ spares a sweep, less the cost of the product with Λ.
        self._saving = len(combination.basis) * (1 - self._receivers.shape[0] / MOST_RECEIVERS)
        self.fields = adjoint_fields.known(snapshot)

    def add_tangent(
        self, snapshot: Snapshot, change: Values, tolerance: float, data: Array
    ) -> None:
        """Add this rank's share of the change of the data."""
        block = self._block
        loads, lifted = block.right_hand_sides(snapshot, None, change)
        if self.fields is None:
            table = block.solve_tangent(snapshot, None, loads, tolerance) @ self._receivers.T
        else:
            table = loads @ self.fields.T
        if lifted is not None:
            table += lifted @ self._receivers.T
        data += self._picks @ (self._shares @ table).ravel()

    def adjoint(self, snapshot: Snapshot, data: Array, tolerance: float, duals: Values) -> None:
        """Pass the duals of the data, summed over the ranks, on to the variables."""
        block = self._block
        table = (self._picks_back @ data).reshape(len(self._shares), self._receivers.shape[0])
        table = self._shares.T @ table
        needs_duals = self.fields is None or block.has_lifts
        own_duals = np.ascontiguousarray(table @ self._receivers) if needs_duals else np.empty(0)
        if self.fields is None:
            found = block.solve_adjoint(snapshot, None, own_duals, tolerance)
        else:
            found = (self.fields.T @ -table.T).T  # the layout that the cell tensor reads fastest
        block.pass_back(snapshot, None, found, own_duals, duals)

    def factors(self) -> list[Factors]:
        """Return the factors of the Jacobian, or none unless Λ and cell tensors give all of it."""
        found = []
        for (_, part), coupling in self._block.couplings:
            if self.fields is None or not isinstance(coupling, TensorOverSources):
                return []
            found.append(Factors(coupling, self.fields[:, part], self._shares, self._picks))
        return found if self._receivers.shape[0] and not self._block.has_lifts else []

    @property
    def bytes(self) -> float:
        """The size of Λ, if it is stored."""
        return 0.0 if self.fields is None else self.adjoint_fields.bytes

    def begin_sweep(self, snapshot: Snapshot) -> None:
        """Store Λ if this iterate, or the one before, has had sweeps enough to pay for it.

        A wrong guess then costs at most twice the solves of the better choice.
        """
        self.sweeps.made += 1
        if self.fields is None and self.pays_within(snapshot, self.sweeps.likely):
            self.fields = self.adjoint_fields.solve(snapshot)

    def affordable_solves(self, groups: int) -> float:
        """Return how many solves the coming sweeps would repay, if so many groups share Λ.

        The answer is negative if they cannot: if Λ is stored, too large or surely too dear.
        """
        solves = (max(self.sweeps.likely, 1) + _NEARLY) * self._saving
        fits = _COPIES * self.adjoint_fields.bytes <= self._survey.budget
        may_pay = self._receivers.shape[0] / groups - len(self._shares) <= solves
        is_linear = self._survey.block.equations[0].linear  # or no other group has its matrix
        return solves if self.fields is None and fits and may_pay and is_linear else -1.0

    def pays_within(self, snapshot: Snapshot, sweeps: float) -> bool:
        """Whether Λ fits, and costs less than the solves of so many sweeps."""
        # The exact number takes a QR factorisation, which this lower bound can often spare.
        fewest_solves = self._receivers.shape[0] - len(self._shares)
        sweeps += _NEARLY
        return fewest_solves <= sweeps * self._saving and self._break_even(snapshot) <= sweeps

    def _break_even(self, snapshot: Snapshot) -> float:
        """Return how many sweeps repay Λ, or infinity if Λ is too large."""
        if _COPIES * self.adjoint_fields.bytes > self._survey.budget:
            return math.inf
        return len(self.adjoint_fields.combination(snapshot).basis) / self._saving

    def describe(self, snapshot: Snapshot) -> str:
        """Return for the log the size of the survey, and when its adjoint fields are stored."""
        sources, receivers = len(self._shares), self._receivers.shape[0]
        independent = len(self._survey.block.combination.basis)
        text = f"{sources} source{'s' * (sources > 1)}"
        text += f" ({independent} independent)" * (independent < sources)
        text += f" and {receivers} receiver{'s' * (receivers > 1)}; "
        fields = f"adjoint fields ({self.adjoint_fields.bytes / 1e6:.2g} MB)"
        sweeps = self._break_even(snapshot)
        if math.isinf(sweeps):
            return f"{text}{fields} do not fit memory_budget three times over"
        if sweeps == 0:
            return f"{text}the states are their own adjoint fields"
        least = max(math.ceil(sweeps - _NEARLY), 1)
        return f"{text}stores {fields} once an iteration needs {least} sweep{'s' * (least > 1)}"


class ReciprocalBlock:
    """The `Block` of all surveys at one snapshot, which sets the sums of their terms.

    Args:
        surveys: The surveys.
        layout: That of their data.
        budget: The bytes that their adjoint fields and their Jacobian may take on each rank.

    Attributes:
        name: That of the survey that was last worked on.
        readings: Those that the surveys add to.
        jacobian: The dense Jacobian of the surveys that have its `factors`, once it is formed.
    """

    def __init__(self, surveys: Sequence[SurveyAt], layout: DataLayout, budget: float) -> None:
        self._surveys, self._layout, self._budget = surveys, layout, budget
        self.name, self.variables = surveys[0].name, [y for s in surveys for y in s.variables]
        self.readings = list(dict.fromkeys(each for survey in surveys for each in survey.readings))
        # A term may also depend on variables of no survey.
        own = set(self.variables)
        self._direct = {
            readings: _holding_fixed(measured(readings), own)
            for readings in self.readings
            if not own.issuperset(readings.quantity.variables)
        }
        self.jacobian: DenseJacobian | None = None
        self._factored = surveys
        self._planned: list[SurveyAt] = []
        self._plan: JacobianPlan | None = None

    def solve(self, snapshot: Snapshot, level: Level, *, trial: bool) -> None:
        raise NotImplementedError("The states are solved by the plain schedule.")

    def tangent(self, snapshot: Snapshot, level: Level, change: Values, tolerance: float) -> None:
        places, data = self._layout.places, np.zeros(self._layout.size)
        self._begin_sweep(snapshot)
        # Not in an adjoint sweep, since the last iterate of a run needs only its gradient.
        if self.jacobian is None and fast_paths.dense_jacobian:
            self._form_jacobian_if_it_pays(snapshot)
        if self.jacobian is not None:
            self.jacobian.add_tangent(change, data)
        for survey in self._factored:
            self.name = survey.name
            survey.add_tangent(snapshot, change, tolerance, data)
        for readings, rest in self._direct.items():
            data[places[readings]] += (
                readings.summation @ rest.tangent(snapshot, None, change).ravel()
            )
        change.readings[self._layout][:] = total(snapshot.workspace.comm, data)

    def adjoint(
        self,
        snapshot: Snapshot,
        level: Level,
        duals: Values,
        tolerance: float,
        adjoints: Values | None,
    ) -> None:
        self._begin_sweep(snapshot)
        data = total(snapshot.workspace.comm, duals.readings[self._layout])
        for readings, rest in self._direct.items():
            numbers = data[self._layout.places[readings]] @ readings.summation
            rest.adjoint(snapshot, None, numbers.reshape(-1, rest.components), duals)
        for survey in self._factored:
            self.name = survey.name
            survey.adjoint(snapshot, data, tolerance, duals)
        if self.jacobian is not None:
            self.jacobian.adjoint(data, duals)

    def _begin_sweep(self, snapshot: Snapshot) -> None:
        for survey in self._surveys:
            self.name = survey.name
            survey.begin_sweep(snapshot)

    def _form_jacobian_if_it_pays(self, snapshot: Snapshot) -> None:
        """Expect the sweeps of this iterate or of recent ones, and at least a short run of CG."""
        plan, (first, *_) = self._jacobian_plan(snapshot), self._surveys
        if plan is not None and plan.sweeps <= max(_FEW_SWEEPS, first.sweeps.likely):
            self.jacobian = DenseJacobian(snapshot, plan)
            self._factored = [survey for survey in self._surveys if survey not in self._planned]

    def _jacobian_plan(self, snapshot: Snapshot) -> JacobianPlan | None:
        """Return the plan for all surveys that have `factors` by now, if its Jacobian fits."""
        found = [survey for survey in self._surveys if survey.factors()]
        if found != self._planned:
            summands = [summand for survey in found for summand in survey.factors()]
            plan = JacobianPlan(snapshot.workspace.comm, summands)
            fits = _COPIES * (plan.bytes + sum(s.bytes for s in self._surveys)) <= self._budget
            self._planned, self._plan = found, plan if fits else None
        return self._plan

    def describe(self, snapshot: Snapshot) -> list[str]:
        """Return a line for the log for all surveys of one shape, and one for any Jacobian."""
        alike = Counter(survey.describe(snapshot) for survey in self._surveys)
        lines = [
            f"{count} surveys, each of {text}" if count > 1 else f"survey of {text}"
            for text, count in alike.items()
        ]
        plan = self._jacobian_plan(snapshot) if fast_paths.dense_jacobian else None
        if plan is not None and math.isfinite(plan.sweeps):
            line = f"forms the Jacobian of the {self._layout.size} data ({plan.bytes / 1e6:.2g} MB)"
            late = f" once an iteration needs {math.ceil(plan.sweeps)} sweeps"
            lines.append(line + late * (plan.sweeps > _FEW_SWEEPS))
        return lines


class ReadingsSchedule:
    """A schedule at one snapshot whose sweeps carry sums of readings in place of some states.

    Attributes:
        surveys: The surveys of those states.
        block: Their block.
        blocks: The schedule. That block comes last, since no other depends on it.
        needs_no_solve: Whether the sweeps solve nothing, after the first few.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        parts: Sequence[Block | SurveyAt],
        layout: DataLayout,
        budget: float,
    ) -> None:
        self.surveys = [part for part in parts if isinstance(part, SurveyAt)]
        others = [part for part in parts if not isinstance(part, SurveyAt)]
        self.block, self._layout = ReciprocalBlock(self.surveys, layout, budget), layout
        self.blocks: Schedule = [(block, None) for block in (*others, self.block)]
        left_out = set(self.block.variables)
        self._variables = [x for x in snapshot.workspace.variables if x not in left_out]
        has_solves = any(isinstance(block, StateBlock | EquationBatch) for block in others)
        self.needs_no_solve = not has_solves and all(
            survey.pays_within(snapshot, _FEW_SWEEPS) for survey in self.surveys
        )

    def zeros(self) -> Values:
        """Return room for a change or for duals. The terms' sums are views of one vector."""
        values, places = Values(self._variables), self._layout.places
        data = values.readings[self._layout] = np.zeros(self._layout.size)
        values.readings.update((each, data[places[each]]) for each in self.block.readings)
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
        self._layout = DataLayout(states, terms)
        self._tensors: Tensors = {}
        self._surveys: dict[StateBlock, _Survey] = {}
        # A schedule lasts as long as its snapshot, and must not keep that alive.
        self._schedules = weakref.WeakKeyDictionary[Snapshot, ReadingsSchedule | None]()

    def restart(self) -> None:
        """Forget how many sweeps the iterates of an earlier call have made."""
        self.allowed = True
        for survey in self._surveys.values():
            survey.sweeps = _SweepCount()

    def destroy(self) -> None:
        """Release the adjoint fields and the tensors."""
        self._surveys.clear()
        self._tensors.clear()
        self._schedules.clear()

    def schedule(self, snapshot: Snapshot) -> ReadingsSchedule | None:
        """Return the schedule for the derivatives at a snapshot, or None if it has no survey."""
        if not (self.allowed and self._layout.readers):
            return None
        if snapshot not in self._schedules:
            parts, schedule = self._parts(snapshot), None
            if any(isinstance(part, SurveyAt) for part in parts):
                schedule = ReadingsSchedule(snapshot, parts, self._layout, self._budget)
            self._schedules[snapshot] = schedule
        return self._schedules[snapshot]

    def _parts(self, snapshot: Snapshot) -> list[Block | SurveyAt]:
        others: list[Block] = []
        candidates: list[StateBlock] = []
        for block, _ in self._schedule:
            if block.variables[0] not in self._layout.readers:
                others.append(block)
            elif isinstance(block, EquationBatch):
                candidates += block.blocks(snapshot)
            else:
                assert isinstance(block, StateBlock)
                candidates.append(block)
        share, known = self._budget / len(candidates), self._surveys
        self._surveys = {
            block: known.get(block)
            or _Survey(snapshot.workspace, block, self._layout, share, self._tensors)
            for block in candidates
        }
        return [*others, *(survey.wrapped(snapshot) for survey in self._surveys.values())]

    def describe(self, snapshot: Snapshot) -> list[str]:
        """Return the lines for the log on the surveys of a snapshot, if it has any."""
        schedule = self._schedules.get(snapshot) if self.allowed else None
        return schedule.block.describe(snapshot) if schedule else []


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
