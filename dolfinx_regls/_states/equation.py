"""One state equation: its residual, its matrix and its derivatives by the other variables."""

from collections.abc import Mapping, Sequence

import numpy as np
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs

from .._errors import InputError
from .._forms.roots import roots_in
from .._model.state import Solving, StateDescription
from .._mpi.collective import Array
from .._petsc.linear_solver import TIGHT
from .._variables.dof_constraints import Dirichlet
from .._variables.variable import Level, Variable
from .._workspace.matrices import FormMatrix
from .._workspace.workspace import PredictedState, Snapshot, Workspace
from .coupling import MatrixCoupling
from .interpolated_row import InterpolatedRow
from .nonlinear import BRIEF, PATIENT, NonlinearSolve
from .row import Row, TiedRow
from .state_operator import BlockJacobian, FormJacobian, StateMatrix, StateOperator, null_vectors
from .time_step import TimeStepSolve
from .unknowns import Unknowns

_FACTOR_ACCURACY = 1e-13
"""The relative error that is assumed for a solution by a factorisation."""
_SIX_DIGITS = {"snes_rtol": 1e-6, "snes_stol": 1e-3, "ksp_rtol": 1e-6}
"""The value of each tolerance that leaves a solution about six digits."""


class Equation:
    """F(y, x) = 0, where y stacks the unknowns of all `rows`, and x stands for other variables.

    Args:
        workspace: The problem's workspace.
        rows: The block rows of F.
        states: The states that the rows come from, with the unknowns of each.
        solving: The choice of solver.

    Attributes:
        linear: Whether F is affine in y.
        inputs: The Functions and Constants in F.
        inner: The summands of ∂F/∂y, each with the unknown in whose rows it is.
        outer: The summands of ∂F/∂x, likewise.
        operator: The constrained matrix ∂F/∂y with its solver.
    """

    def __init__(
        self,
        workspace: Workspace,
        rows: Sequence[Row],
        states: Mapping[StateDescription, Sequence[Variable]],
        solving: Solving,
    ) -> None:
        self.solving = solving
        self.name = " and ".join(dict.fromkeys(row.name for row in rows))
        self.variables = own = [row.y for row in rows]
        self.rows = rows = [
            TiedRow(workspace, row, own) if any(y in row.lifts for y in own) else row
            for row in rows
        ]
        self.inputs = list({id(f): f for row in rows for f in row.inputs}.values())
        self._targets = [row for row in rows if isinstance(row, InterpolatedRow)]
        self.unknowns = unknowns = Unknowns(rows)
        couplings = [(row.y, coupling) for row in rows for coupling in row.couplings]
        self.inner = [(y, coupling) for y, coupling in couplings if coupling.source in own]
        self.outer = [(y, coupling) for y, coupling in couplings if coupling.source not in own]
        for index, y in enumerate(own):
            if not any(coupling.source is y for _, coupling in self.inner):
                name = "y" if len(own) == 1 else f"its unknown number {index}"
                raise InputError(f"F of {self.name} has no derivative with respect to {name}.")
        self.linear = all(row.is_affine_in(own) for row in rows)
        vectors = [v for state, ys in states.items() for v in null_vectors(state, ys, unknowns)]
        matrices = self._matrix(workspace, self.inner), self._preconditioning_matrix(workspace)
        self.operator = StateOperator(
            workspace, *matrices, unknowns, solving, vectors, linear=self.linear
        )
        if not self.linear:
            self._nonlinear = NonlinearSolve(
                unknowns, self.inputs, self.operator, self.residual, self._has_norms
            )
            self._time_step = TimeStepSolve(self._nonlinear)

    def _has_norms(self) -> bool:
        subjects = [subject for row in self.rows for subject in row.subjects]
        return bool(roots_in(subjects)) or any(extract_type(item, Abs) for item in subjects)

    def _preconditioning_matrix(self, workspace: Workspace) -> StateMatrix | None:
        """Return P if a row has one. The other rows take their part of ∂F/∂y."""
        if all(row.preconditioning is None for row in self.rows):
            return None
        blocks = [(row.y, c) for row in self.rows for c in row.preconditioning or row.couplings]
        return self._matrix(workspace, [(y, c) for y, c in blocks if c.source in self.variables])

    def _matrix(
        self, workspace: Workspace, blocks: Sequence[tuple[Variable, MatrixCoupling]]
    ) -> StateMatrix:
        (y, first), *others = blocks
        row, form = self.rows[0], first.builder
        if others or not (isinstance(form, FormMatrix) and isinstance(row.constraints, Dirichlet)):
            return BlockJacobian(self.unknowns, blocks)
        # SNES holds on to its matrix, and a user's ILU depends on the pattern.
        drop_zeros = self.linear and y.is_lagrange and self.solving.options.get("pc_type") is None
        return FormJacobian(workspace, row, form, drop_zeros=drop_zeros)

    @property
    def accuracy(self) -> float:
        """About the relative error of a solution."""
        return _FACTOR_ACCURACY if self.operator.plan.factorises else TIGHT

    def loose_tolerances(self) -> list[str]:
        """Return the user's options that leave a solution with fewer than about six digits."""
        return [name for name, value in self._tolerances().items() if value > _SIX_DIGITS[name]]

    def stated_error(self) -> float:
        """Return the largest relative tolerance among the user's options that count, or 0."""
        stated = self._tolerances()
        return max(stated.get("snes_rtol", 0.0), stated.get("ksp_rtol", 0.0))

    def _tolerances(self) -> dict[str, float]:
        """Return the values of the options that can end a solve."""
        plan, names = self.operator.plan, []
        # Newton's method settles for these only when it runs out of iterations.
        if not self.linear and plan.options.get("snes_max_it") is not None:
            names += ["snes_rtol", "snes_stol"]
        if (plan.options.get("ksp_type") or ("preonly" if plan.factorises else "")) != "preonly":
            names.append("ksp_rtol")
        return {name: plan.options.number(name) for name in names}

    def restart(self) -> None:
        """Forget what earlier calls have left, so that the next solve is that of a new problem."""
        self.operator.plan.restart()
        if not self.linear:
            self._nonlinear.restart()
            self._time_step.restart()

    def residual(self, y: Array) -> Array:
        """Return Kᵀ F(y), with the other variables at their loaded values."""
        self.unknowns.write(y)
        parts = [row.residual() for row in self.rows]
        return self.restricted(parts[0] if len(parts) == 1 else np.concatenate(parts))

    def restricted(self, residual: Array) -> Array:
        """Return Kᵀ `residual`, less its part along the null space. The argument is overwritten."""
        self.unknowns.restrict(residual)
        nullspace = self.operator.plan.nullspace
        return residual if nullspace is None else nullspace.project(residual)

    def guesses(self, snapshot: Snapshot, level: Level) -> tuple[Array, PredictedState | None]:
        """Return the guess in `snapshot`, and any prediction of a time step."""
        guess = np.concatenate([snapshot.values.at(y, level) for y in self.variables])
        nullspace = self.operator.plan.nullspace
        if nullspace is not None:
            guess = nullspace.project(guess)
        known = [y for y in self.variables if y in snapshot.predictions]
        if not known:
            return guess, None
        rows = np.array([guess] * len(PredictedState._fields))
        for y in known:
            rows[:, self.unknowns.slices[y]] = snapshot.predictions[y]
        return guess, PredictedState(*(rows if nullspace is None else map(nullspace.project, rows)))

    def store(self, snapshot: Snapshot, level: Level, y: Array) -> None:
        """Make y the solution, in `snapshot` and in the user's Functions."""
        for variable, part in self.unknowns.slices.items():
            snapshot.values.at(variable, level)[:] = y[part]
        self.unknowns.write(y)

    def solve_nonlinear(
        self,
        snapshot: Snapshot,
        level: Level,
        guess: Array,
        predicted: PredictedState | None,
        *,
        trial: bool,
    ) -> None:
        """Solve from the `guesses` and `store` the solution. The level must be loaded."""
        operator, nonlinear, effort = self.operator, self._nonlinear, BRIEF if trial else PATIENT
        cache, pool = snapshot.workspace.cache, (operator.kind, operator.per_iterate)
        operator.plan.expect_new_matrix()
        solver = cache.claim(*pool, operator.create, budgeted=level is not None)
        for start in (guess, *(predicted or ())[:2]) if self._targets else ():
            self._interpolate(start)
        if level is None:
            y = nonlinear(solver, guess, effort)
        else:
            y = self._time_step(solver, level, guess, predicted, effort, snapshot.warnings)
        snapshot.warnings |= nonlinear.warnings(solver)
        self.store(snapshot, level, y)
        # Elsewhere there may be no tangent, and one factor then serves many steps.
        if snapshot.is_iterate and nonlinear.has_final_matrix:
            key = snapshot.key(operator, level)
            if cache.find(*pool, key) is None:
                cache.store(*pool, key)

    def _interpolate(self, guess: Array) -> None:
        """Make the targets among the unknowns fit the guess: a zero coefficient is no start."""
        for row in self._targets:
            self.unknowns.write(guess)
            part, values = guess[self.unknowns.slices[row.y]], row.interpolant()
            np.copyto(part, values, where=np.isfinite(values))

    def destroy(self) -> None:
        self.operator.destroy()
        for row in self.rows:
            if isinstance(row, TiedRow):  # the other rows belong to the caller
                row.destroy()
        if hasattr(self, "_nonlinear"):
            self._nonlinear.destroy()
            del self._nonlinear, self._time_step  # they refer back to this equation
