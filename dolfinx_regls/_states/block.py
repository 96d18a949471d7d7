"""The blocks of the triangular system that a sweep runs through.

For states y with F(y, x) = 0 and A = ∂F/∂y, the tangent is δy = -A⁻¹ ∂F/∂x δx. The adjoint is
λ = -A⁻ᵀ ȳ, where the dual ȳ is the derivative of one number by y. It adds (∂F/∂x)ᵀ λ to the dual
of x. Here x stands for the controls, the earlier states and the earlier time steps.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np

from .._mpi.collective import Array, anywhere
from .._petsc.combination import LinearCombination, find_combination, solve_combined
from .._petsc.linear_solver import TIGHT, LinearSolver
from .._switches import fast_paths
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.workspace import Snapshot
from .coupling import Coupling
from .equation import Equation

_CANCELLED = 1e-4
"""A field that is this much smaller than its guess has lost digits to cancellation."""


class Block(Protocol):
    """One diagonal block of the system. All methods are collective, and work on one level."""

    @property
    def name(self) -> str:
        """What messages call the block."""

    @property
    def variables(self) -> Sequence[Variable]:
        """The variables y that the block determines."""

    def solve(self, snapshot: Snapshot, level: Level, *, trial: bool) -> None:
        """Replace the guess for y in `snapshot` by the solution. A `trial` gets less effort."""

    def tangent(self, snapshot: Snapshot, level: Level, change: Values, tolerance: float) -> None:
        """Set δy in `change`, which holds δx."""

    def adjoint(
        self,
        snapshot: Snapshot,
        level: Level,
        duals: Values,
        tolerance: float,
        adjoints: Values | None,
    ) -> None:
        """Pass the dual of y on to the duals of x. An equation stores λ in `adjoints`, if given."""


Schedule: TypeAlias = Sequence[tuple[Block, Level]]
"""The blocks in the order of a forward sweep, each with the level at which it is solved."""
Place: TypeAlias = tuple[int | slice, slice]
"""The entries of one unknown in an array with a row for each state: of one state, or of all."""
ResidualFunction: TypeAlias = Callable[[Snapshot, Level, Array], Array]
"""Computes `Equation.residual` in another way, for a level that is loaded."""


class StateBlock:
    """The `Block` of k ≥ 1 equations that share the matrix A. Arrays have a row for each state.

    Args:
        equations: The k equations. If there are several, they are linear.
        couplings: What replaces the equations' own derivatives by x.
        residuals: What replaces the residual of each equation, if they are linear.

    Attributes:
        has_lifts: Whether a boundary value depends on x.
        loads: The right-hand sides of the latest `solve_together`.
        combination: How those depend on each other.
        solutions: Their solutions, before the constraints are imposed.
        solved_for: The key of the matrix that gave those solutions.
    """

    def __init__(
        self,
        equations: Sequence[Equation],
        couplings: Sequence[tuple[Place, Coupling]] | None = None,
        residuals: Sequence[ResidualFunction] | None = None,
    ) -> None:
        self.equations, self.residuals = equations, residuals
        self.name = name_of(equations)
        self.unknowns, self.operator = equations[0].unknowns, equations[0].operator
        self.operator.plan.sharers = max(self.operator.plan.sharers, len(equations))
        self._shape = (len(equations), self.unknowns.size)
        self._places: dict[Variable, Place] = {
            y: (index, part)
            for index, equation in enumerate(equations)
            for y, part in equation.unknowns.slices.items()
        }
        self.variables = list(self._places)
        if couplings is None:
            couplings = [(self._places[y], c) for equation in equations for y, c in equation.outer]
        self.couplings = couplings
        # A coupling of all states at once gives its image with the states along the fast axis.
        self._is_by_dof = any(isinstance(states, slice) for (states, _), _ in couplings)
        self._lifted = [row for equation in equations for row in equation.rows if row.lifts]
        self.has_lifts = bool(self._lifted)
        lifted = {row.y for row in self._lifted}
        self._by_lifted = [(y, c) for e in equations for y, c in e.inner if c.source in lifted]
        self.combination = LinearCombination.none(len(equations))
        self.loads = self.solutions = np.empty((0, 0))
        self.solved_for: bytes | None = None
        self._warnings: set[str] = set()

    def take(self, values: Values, level: Level = None) -> Array:
        """Return a copy of the states in `values`."""
        states = np.empty(self._shape)
        for y, place in self._places.items():
            states[place] = values.at(y, level)
        return states

    def _put(self, values: Values, level: Level, states: Array) -> None:
        for y, place in self._places.items():
            values.at(y, level)[:] = states[place]

    def solve(self, snapshot: Snapshot, level: Level, *, trial: bool) -> None:
        snapshot.load(level)
        for index, equation in enumerate(self.equations):
            guess, predicted = equation.guesses(snapshot, level)
            if not equation.linear:
                equation.solve_nonlinear(snapshot, level, guess, predicted, trial=trial)
                continue
            guess = guess if predicted is None else predicted.start
            y = self._corrected(snapshot, level, index, guess)
            old, new = self.operator.fields.sizes(guess, y)
            if (new < _CANCELLED * old).any():
                y = self._corrected(snapshot, level, index, np.zeros_like(y))
            equation.store(snapshot, level, y)

    def _corrected(self, snapshot: Snapshot, level: Level, index: int, y: Array) -> Array:
        """Solve one linear equation by a single Newton step from y."""
        load = self._load(snapshot, level, index, y)
        solver = snapshot.fetch(self.operator, level)
        correction = solver.solve(load, base=self.unknowns.free_part(y))
        snapshot.warnings |= solver.warnings()
        self.unknowns.extend(correction)
        return y + correction

    def _load(self, snapshot: Snapshot, level: Level, index: int, y: Array) -> Array:
        """Impose the constraints of one equation on y, and return -Kᵀ F(y)."""
        equation = self.equations[index]
        equation.unknowns.impose(y, equation.unknowns.boundary_values())
        if self.residuals is None:
            return -equation.residual(y)
        return -self.residuals[index](snapshot, level, y)

    def solve_together(self, snapshot: Snapshot) -> None:
        """Solve steady linear equations with one call of the solver, or none if nothing changed."""
        snapshot.load(None)
        comm, offsets = self.unknowns.comm, np.zeros(self._shape)
        loads = np.array([self._load(snapshot, None, *pair) for pair in enumerate(offsets)])
        if anywhere(comm, not np.array_equal(loads, self.loads)):
            self.loads, self.solved_for = loads, None
            if fast_paths.combined_loads:
                self.combination = find_combination(comm, loads)
        key = snapshot.key(self.operator, None)
        if key != self.solved_for:
            solver = snapshot.fetch(self.operator, None)
            self.solutions = solve_combined(solver, loads, self.combination, tolerance=TIGHT)
            self.solved_for, self._warnings = key, solver.warnings()
        snapshot.warnings |= self._warnings
        states = self.solutions.copy()
        self.unknowns.extend(states)
        for equation, y in zip(self.equations, states + offsets, strict=True):
            equation.store(snapshot, None, y)

    def tangent(self, snapshot: Snapshot, level: Level, change: Values, tolerance: float) -> None:
        loads, lifted = self.right_hand_sides(snapshot, level, change)
        changes = self.solve_tangent(snapshot, level, loads, tolerance)
        self._put(change, level, changes if lifted is None else changes + lifted)

    def solve_tangent(
        self, snapshot: Snapshot, level: Level, loads: Array, tolerance: float
    ) -> Array:
        """Return K A⁻¹ times the `right_hand_sides`, which is δy without δc."""
        solver = snapshot.fetch(self.operator, level)
        if len(loads) == 1:
            late = snapshot.workspace.late_failures
            changes = solver.solve(loads[0], tolerance=tolerance, late=late)[None]
        else:
            loads = np.ascontiguousarray(loads)
            changes = solve_combined(solver, loads, self.combination, tolerance=tolerance)
        self._note_warnings(snapshot, solver)
        self.unknowns.extend(changes)
        return changes

    def right_hand_sides(
        self, snapshot: Snapshot, level: Level, change: Values
    ) -> tuple[Array, Array | None]:
        """Return -Kᵀ (∂F/∂x δx + A δc), and the change δc of the boundary values if `has_lifts`."""
        loads, lifted = np.zeros(self._shape, order="F" if self._is_by_dof else "C"), None
        for place, coupling in self.couplings:
            load = loads[place]
            load -= coupling.apply(snapshot, level, change)
        if self.has_lifts:
            lifted, places = np.zeros(self._shape), self._places
            for row in self._lifted:
                for source, lift in row.lifts.items():
                    lifted[places[row.y]] += lift.apply(change.at(source, level))
            for y, block in self._by_lifted:
                loads[places[y]] -= block.product(snapshot, level, lifted[places[block.source]])
        self.unknowns.restrict(loads)
        return loads, lifted

    def adjoint(
        self,
        snapshot: Snapshot,
        level: Level,
        duals: Values,
        tolerance: float,
        adjoints: Values | None,
    ) -> None:
        own_duals = self.take(duals, level)
        found = self.solve_adjoint(snapshot, level, own_duals, tolerance)
        self.pass_back(snapshot, level, found, own_duals, duals)
        if adjoints is not None:
            self._put(adjoints, level, found)

    def solve_adjoint(
        self, snapshot: Snapshot, level: Level, own_duals: Array, tolerance: float
    ) -> Array:
        """Return λ = -K A⁻ᵀ Kᵀ ȳ."""
        loads = -own_duals
        self.unknowns.restrict(loads)
        solver = snapshot.fetch(self.operator, level)
        if len(loads) == 1:
            late = snapshot.workspace.late_failures
            found = solver.solve(loads[0], adjoint=True, tolerance=tolerance, late=late)[None]
        else:
            found = solver.solve_block(loads, adjoint=True, tolerance=tolerance)
        self._note_warnings(snapshot, solver)
        self.unknowns.extend(found)
        return found

    def _note_warnings(self, snapshot: Snapshot, solver: LinearSolver) -> None:
        """Newton's method has not seen the matrix if its start was exact."""
        if not self.equations[0].linear:
            snapshot.warnings |= solver.warnings()

    def pass_back(
        self, snapshot: Snapshot, level: Level, adjoints: Array, own_duals: Array, duals: Values
    ) -> None:
        """Add (∂F/∂x)ᵀ λ + (∂c/∂x)ᵀ (ȳ + Aᵀ λ) to the duals of x.

        This is the adjoint of `right_hand_sides`. Only if the block `has_lifts` does it read, and
        overwrite, the duals ȳ in `own_duals`.
        """
        for place, coupling in self.couplings:
            coupling.adjoint(snapshot, level, adjoints[place], duals)
        if level is None or level == 1:  # where an adjoint sweep leaves an equation
            for _, coupling in self.couplings:
                coupling.finish(snapshot, duals)
        places = self._places
        for y, block in self._by_lifted:
            image = block.product(snapshot, level, adjoints[places[y]], adjoint=True)
            own_duals[places[block.source]] += image
        for row in self._lifted:
            for source, lift in row.lifts.items():
                duals.at(source, level)[:] += lift.apply(own_duals[places[row.y]], adjoint=True)


class Copy:
    """The `Block` that starts a transient state y from a control or a steady state."""

    def __init__(self, y: Variable, source: Variable) -> None:
        self._y, self._source = y, source
        self.name, self.variables = "an initial value", [y]

    def solve(self, snapshot: Snapshot, level: Level, *, trial: bool) -> None:
        self.tangent(snapshot, level, snapshot.values, 0.0)

    def tangent(self, snapshot: Snapshot, level: Level, change: Values, tolerance: float) -> None:
        change.at(self._y, level)[:] = change.at(self._source, None)

    def adjoint(
        self,
        snapshot: Snapshot,
        level: Level,
        duals: Values,
        tolerance: float,
        adjoints: Values | None,
    ) -> None:
        duals.at(self._source, None)[:] += duals.at(self._y, level)


def name_of(equations: Sequence[Equation]) -> str:
    """Return what messages call equations that are solved together."""
    if len(equations) == 1:
        return equations[0].name
    return f"{equations[0].name} and {len(equations) - 1} more with the same matrix"
