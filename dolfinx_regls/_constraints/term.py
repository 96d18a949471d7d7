"""The terms ½ μ Σ w e² of the augmented Lagrangian, and how a `Constraint` becomes such terms.

e is how far c + ν/μ lies beyond the bounds. A term's weight is μ, and μe is the next estimate of ν.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias, cast

import numpy as np
import ufl
from dolfinx import fem

from .._errors import InputError
from .._forms import symbolic
from .._forms.measures import volume_of
from .._forms.patterns import FormPattern
from .._model.constraint import BoundPair, Constraint, ConstraintDescription
from .._model.description import description_of
from .._mpi.collective import Array, Indices, Mask, total
from .._reduced.composition.system import System
from .._reduced.reduced import Solution
from .._terms.integral_term import integral_of_square
from .._terms.integrals import Integrals
from .._terms.quantity import Quantity, SampledExpression
from .._terms.samplers import reaching
from .._terms.samples import Samples
from .._terms.squares import SquaredTerm, Squares
from .._terms.term import Draft, Evaluation
from .._terms.timing import LevelSum, TimeIntegral, Timing
from .._variables.values import Values
from .._variables.variable import Level
from .._workspace.workspace import Snapshot, Workspace
from .nodes import ConstraintNodes

Multipliers: TypeAlias = Mapping[Level, tuple[Indices, Array]]
"""At each level, the points whose multiplier is not zero, and its values. Most are zero."""


def packed(values: Array) -> tuple[Indices, Array]:
    points = np.flatnonzero(values)
    return points, values.reshape(-1)[points]


def unpacked(multipliers: Multipliers, level: Level, count: int) -> Array:
    values = np.zeros(count)
    if level in multipliers:
        points, nonzero = multipliers[level]
        values[points] = nonzero
    return values


@dataclass(frozen=True)
class MultiplierState:
    """The bounds, the penalty μ and the multipliers ν of one term in one subproblem."""

    lower: float = -np.inf
    upper: float = np.inf
    penalty: float = 0.0
    multipliers: Multipliers = field(default_factory=dict)


@dataclass
class ViolationHistory:
    """How one term has fared in the outer iterations so far. Checkpoints hold these names.

    Attributes:
        size: The size of c where the latest subproblem ended. During a subproblem, it only serves
            to foresee whether that is the last.
        distance: The latest `Infeasibility.distance`; 0 before the first subproblem has ended.
        mark: The distance when it had last halved.
        in_vain: The factor by which the penalty has been raised since then.
        margin: The factor on the term's tolerance.
    """

    size: float = 0.0
    distance: float = 0.0
    mark: float = 0.0
    in_vain: float = 1.0
    margin: float = 1.0


class TermKind(NamedTuple):
    """What the method treats terms differently by.

    Attributes:
        place: The points at which c is bounded, in words; empty if c is one number at each level.
        is_single: Whether the term bounds one number in all.
        is_affine: Whether c is affine in the states and controls.
    """

    place: str
    is_single: bool
    is_affine: bool


class PenaltySquares(Squares):
    """The summand ½ Σ w e² at one level. Its r is c, and its model holds the active points."""

    def __init__(self, samples: Samples, snapshot: Snapshot, state: MultiplierState) -> None:
        super().__init__(samples, snapshot)
        self.state = state

    @cached_property
    def shifts(self) -> Array:
        """ν/μ."""
        values = unpacked(self.state.multipliers, self.samples.level, self.samples.shape[0])
        return values[:, None] / (self.state.penalty or 1.0)

    def beyond(self, shifts: Array | float = 0.0) -> Array:
        """Return how far c + shifts lies above the upper bound, or below the lower."""
        # The difference comes first, so that a small shift keeps its digits.
        over, under = ((self.r - bound) + shifts for bound in (self.state.upper, self.state.lower))
        return np.maximum(over, 0.0) + np.minimum(under, 0.0)

    @cached_property
    def excess(self) -> Array:
        """e."""
        return self.beyond(self.shifts)

    @property
    def active(self) -> Mask:
        return np.logical_or(self.excess != 0, self.state.lower == self.state.upper)

    def value(self) -> float:
        return float(np.sum(self.samples.measure * (0.5 * self.excess**2)))

    def decrease_to(self, other: Self) -> float:
        old, new = self.excess, other.excess
        return 0.5 * float(np.sum(self.samples.measure * (old - new) * (old + new)))

    def slopes(self) -> Array:
        return self.excess

    def times_root(self, rows: Array, *, inverse: bool = False) -> Array:
        """Q is a projection, and so its own pseudo-inverse."""
        return np.where(self.active, rows, 0.0)


class ConstraintTerm(SquaredTerm):
    """One pair of bounds on one component of a constraint, on one integral of its measure.

    Args:
        workspace: The problem's.
        index: The place of the constraint in the problem's list.
        pair: The bounds, and the c between them.
        nodes: The points at which c is bounded; None if c is one number, which the first rank has.
        timing: When c is bounded.

    Attributes:
        title: What messages call the whole constraint.
        label: What they call this term.
        opposites: The terms with other bounds on the same values, where no bound holds a variable.
        state: What new evaluations take. It outlasts a solve, and so does `history`.
        estimate: The multipliers at the end of the latest solve.
    """

    def __init__(
        self,
        workspace: Workspace,
        index: int,
        pair: BoundPair,
        nodes: ConstraintNodes | None,
        timing: LevelSum | Timing,
    ) -> None:
        name = "constraints" + "".join(f"[{n}]" for n in (index, *pair.component))
        super().__init__(name, _quantity(workspace, pair, nodes, name), timing)
        self.quadratic = False
        self.comm, self.index, self.pair, self.nodes = workspace.comm, index, pair, nodes
        place, single = nodes.description if nodes else "", not nodes and len(self.levels) == 1
        self.title, self.label = f"constraints[{index}]", name
        self.kind = TermKind(place, single, self.quantity.affine)
        self.opposites: list[ConstraintTerm] = []
        self.state, self.history = MultiplierState(), ViolationHistory()
        self.estimate: Multipliers | None = None

    def at(self, snapshot: Snapshot, state: MultiplierState | None = None) -> Evaluation[Squares]:
        own = state or self.state
        return Evaluation(
            snapshot, self.levels, lambda level: PenaltySquares(self.samples(level), snapshot, own)
        )

    def summands(self, solution: Solution) -> Iterator[PenaltySquares]:
        """Yield the term's summand at each level of a solution."""
        return cast(Iterator[PenaltySquares], iter(solution.evaluations[self]))

    def read_bounds(self) -> tuple[float, float]:
        """Return the first rank's bounds, since all must agree on whether they have changed."""
        return cast(tuple[float, float], self.comm.bcast(self.pair.read_bounds()))

    def refresh(self) -> list[Array]:
        return [np.array(self.read_bounds())]


def constraint_terms(system: System) -> list[ConstraintTerm]:
    """Return the terms of all the problem's constraints, in order."""
    return [term for term in system.optional_terms if isinstance(term, ConstraintTerm)]


def draft_constraints(constraints: Sequence[Constraint]) -> dict[str, Draft]:
    """Return the optional terms that a `System` needs for these constraints, by name."""
    return {f"constraints[{n}]": _draft(description_of(c), n) for n, c in enumerate(constraints)}


def _draft(constraint: ConstraintDescription, index: int) -> Draft:
    name = f"constraints[{index}]"
    subjects = [item for pair in constraint.pairs for item in pair.subjects]
    forms = []
    if constraint.measure is not None and any(map(symbolic.located, subjects)):
        forms = [integral_of_square(ufl.as_vector(subjects), constraint.measure, name)]

    def build(workspace: Workspace, timed: bool) -> list[ConstraintTerm]:
        timing: LevelSum | Timing
        if not constraint.over_time:
            timing = LevelSum(workspace.clock, name, timed=timed, at=constraint.at)
        elif workspace.clock is not None:
            timing = TimeIntegral(workspace.clock)
        else:
            raise InputError(f"at= of {name} needs a TransientState.")
        terms = []
        for integral in forms[0].integrals() if forms else [None]:
            nodes = None
            if integral is not None:
                mesh = workspace.maps.mesh_of(integral.ufl_domain())
                nodes = ConstraintNodes(
                    mesh, integral, list(map(symbolic.expanded, subjects)), name
                )
            own = [ConstraintTerm(workspace, index, p, nodes, timing) for p in constraint.pairs]
            fixed = [
                term for term in own if not _holds_variables(workspace, term.pair.subjects[1:])
            ]
            for n, term in enumerate(fixed):
                term.opposites = [other for other in fixed[:n] if other.name == term.name]
            terms += own
        return terms

    return Draft(subjects, build, forms)


def _holds_variables(workspace: Workspace, subjects: Sequence[symbolic.Symbolic]) -> bool:
    return bool(workspace.variables_among(symbolic.joint_inputs(map(symbolic.expanded, subjects))))


def _quantity(
    workspace: Workspace, pair: BoundPair, nodes: ConstraintNodes | None, name: str
) -> Quantity:
    if not _holds_variables(workspace, pair.subjects):
        raise InputError(f"No control affects {name}: it holds no state and no control.")
    first, *offsets = (item if nodes else _as_form(workspace, item) for item in pair.subjects)
    c = first - offsets[0] if offsets else first
    if nodes is None:
        return SummedIntegral(workspace, Integrals(workspace, [FormPattern([c.integrals()])], name))
    return SampledExpression(workspace, c, reaching(workspace.maps, nodes.sampler, c, name), name)


def _as_form(workspace: Workspace, subject: symbolic.Symbolic) -> ufl.Form:
    """An expression of Constants is its own mean."""
    if isinstance(subject, ufl.Form):
        return subject
    mesh = workspace.mesh
    return fem.Constant(mesh, 1 / volume_of(mesh)) * subject * ufl.dx(domain=mesh, degree=1)


class SummedIntegral:
    """The `Quantity` that one form is, summed over the ranks. The first rank has its only point."""

    components = 1

    def __init__(self, workspace: Workspace, shares: Integrals) -> None:
        self._comm, self._shares = workspace.comm, shares
        self.variables, self.affine = shares.variables, shares.affine
        self.builders = shares.builders
        self.weights = np.ones(int(self._comm.rank == 0))

    def read(self, snapshot: Snapshot, level: Level) -> Array:
        return total(self._comm, self._shares.read(snapshot, level))[: len(self.weights)]

    def tangent(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        return total(self._comm, self._shares.tangent(snapshot, level, change))[: len(self.weights)]

    def adjoint(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        shared = total(self._comm, np.array([[rows.sum()]]))
        self._shares.adjoint(snapshot, level, shared, duals)
