"""The solve of a nonlinear equation: damped steps, full ones, backtracking, and continuation."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .._errors import StateSolveError
from .._mpi.collective import Array, anywhere
from .._petsc.linear_solver import LinearSolver
from .._variables.coefficients import FunctionOrConstant, among, entries
from .newton import Newton, Predicted, Steps
from .state_operator import StateOperator
from .unknowns import Unknowns

_LINEAR_TOLERANCE = 1e-7
"""The relative accuracy of a Newton correction by a Krylov method. The next one mends its error, so
that two corrections reach the rounding."""
_SAME_GUESS = 1e-9
"""A guess that is this close to the last solution is that solution, up to a projection. Newton's
method takes changes of this size for small."""
_ROUGHNESS = 1e-2
"""Enough to give a uniform guess a gradient, and too little to leave its range."""
_STAGE_GROWTH = 1.5
"""A stage of a continuation is this much longer after a success, and halved after a failure. The
growth is below 2, so that a length that has just failed is not tried next."""
_STAGE_ITERATIONS = 15
"""A stage that needs more Newton steps counts as too long, and a prediction as failed. Quadratic
convergence takes about five."""
_SAME_BOUNDARY = 1e-14
"""Boundary values that differ by this share differ by the rounding of a prediction."""
_MOST_STAGES = 300
"""This bounds the work on a continuation that keeps failing and succeeding in turn."""
_ONLY_FROM_EARLIER_CALL = (
    "A state could only be solved in stages from the values of the previous call. A new Problem "
    "would not find this solution from the same guess. To make the run repeatable, take those "
    "stages yourself: change the controls or loads in smaller steps, and call objective() at each."
)
_ADVICE = (
    "Neither damped steps, full steps nor continuation found a solution, and there may be none. "
    "Put a better guess into y, or call objective() at milder controls or loads first, or take "
    "shorter time steps. If F is down to its rounding errors, set snes_atol above them"
)


@dataclass(frozen=True)
class Effort:
    """The iterations allowed with each kind of steps, and the shortest stage of a continuation."""

    damped: int
    full: int
    stage: float


PATIENT = Effort(damped=200, full=50, stage=2.0**-10)
"""For a point that must be solved. The limits only bound the work on a problem without a root."""
BRIEF = Effort(damped=50, full=10, stage=2.0**-2)
"""For a trial point, which the optimiser can move closer for less than a long search costs."""


@dataclass(frozen=True)
class _Arguments:
    """A value of y, with the values of the other inputs of F."""

    y: Array
    inputs: Sequence[Array]


class NonlinearSolve:
    """Finds y for the values that are loaded.

    Args:
        unknowns: The unknowns y, with their constraints.
        inputs: The Functions and Constants in F.
        operator: The matrix ∂F/∂y.
        residual: Computes Kᵀ F(y).
        has_norms: Tells whether F holds a root or an absolute value, as quadratic drag does.

    Attributes:
        has_linearized: Whether the latest solve has assembled ∂F/∂y. An exact guess needs none.
        last_solved: Where the latest solve has ended. A continuation may start there.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        inputs: Sequence[FunctionOrConstant],
        operator: StateOperator,
        residual: Callable[[Array], Array],
        has_norms: Callable[[], bool],
    ) -> None:
        self.fields, self.residual = operator.fields, residual
        self._unknowns, self._operator, self._has_norms = unknowns, operator, has_norms
        self._inputs = [f for f in inputs if not among([f], unknowns.coefficients)]
        self._arrays = [entries(coefficient) for coefficient in self._inputs]
        self._newton = Newton(
            self.fields, operator.plan.options, self.linearize, self._correct, unknowns.extend
        )
        self.last_solved: _Arguments | None = None
        self.has_linearized = self._is_new_call = False
        self._warnings: set[str] = set()

    def restart(self) -> None:
        """Note that a new call begins."""
        self._is_new_call, self._warnings = True, set()

    def warnings(self, solver: LinearSolver) -> set[str]:
        """Return the warnings for the latest solution, which rests on all since the `restart`."""
        return self._warnings | solver.warnings() if self.has_linearized else self._warnings

    @property
    def has_final_matrix(self) -> bool:
        """Whether the latest solve has left ∂F/∂y of its solution in the solver."""
        return self._newton.has_final_matrix

    def __call__(self, solver: LinearSolver, guess: Array, effort: Effort) -> Array:
        """Return a root, and assemble into `solver` on the way; or raise StateSolveError."""
        here = _Arguments(guess, [array.copy() for array in self._arrays])
        target, self.has_linearized = self._unknowns.boundary_values(), False
        start = self._with_boundary(solver, guess, target, 1.0, self.residual)
        kinds: list[Steps] = [self._newton.choice(), "damped", "full", "backtracking"]
        failures = []
        solution: Array | None
        for steps in dict.fromkeys(kinds):
            limit = effort.full if steps == "full" else effort.damped
            try:
                solution = self._newton.solve(self.residual, start, solver, steps, limit)
                break
            except StateSolveError as failure:
                failures.append(str(failure))
        else:
            solution = self._by_continuation(solver, here, target, effort)
            if solution is None and "singular" in failures[0] and self._has_norms():
                solution = self._from_motion(solver, start, target, effort)
            if solution is None:
                raise StateSolveError(f"{failures[0]}. {_ADVICE}")
        self.last_solved, self._is_new_call = _Arguments(solution, here.inputs), False
        return solution

    def from_prediction(self, solver: LinearSolver, start: Array, how: Predicted) -> Array | None:
        """Return any root that is soon found from a predicted `start`, or None."""
        inputs, newton = [array.copy() for array in self._arrays], self._newton
        target, self.has_linearized = self._unknowns.boundary_values(), False
        try:
            start = self._with_boundary(solver, start, target, 1.0, self.residual)
            root = newton.solve(
                self.residual, start, solver, newton.choice(), _STAGE_ITERATIONS, how
            )
        except StateSolveError:
            return None
        self.last_solved, self._is_new_call = _Arguments(root, inputs), False
        return root

    def _by_continuation(
        self, solver: LinearSolver, here: _Arguments, target: Array, effort: Effort
    ) -> Array | None:
        """Continue from the last point that was solved, or the guess. Earlier calls come last."""
        last = self.last_solved
        origins = [here] if last is None or self._is_new_call else [last, here]
        for origin in origins if effort is PATIENT else origins[:1]:
            y = self._continued(solver, origin, here, target, effort)
            if y is not None:
                return y
        if last is None or not self._is_new_call:
            return None
        if anywhere(self.fields.comm, not np.allclose(last.y, here.y, rtol=_SAME_GUESS, atol=0)):
            return None
        y = self._continued(solver, last, here, target, effort)
        if y is not None:
            self._warnings.add(_ONLY_FROM_EARLIER_CALL)
        return y

    def _from_motion(
        self, solver: LinearSolver, rest: Array, target: Array, effort: Effort
    ) -> Array | None:
        """Start from a rough state near `rest`, where the slope of |y| y or |∇y| ∇y is not zero."""
        noise = np.random.default_rng(self.fields.comm.rank).uniform(1, 2, len(rest))
        start = np.where(rest == 0, noise, rest * (1 + _ROUGHNESS * noise))
        self._unknowns.impose(start, target)
        with suppress(StateSolveError):
            return self._newton.solve(self.residual, start, solver, "damped", effort.damped)
        return None

    def _continued(
        self,
        solver: LinearSolver,
        origin: _Arguments,
        goal: _Arguments,
        target: Array,
        effort: Effort,
    ) -> Array | None:
        """Move the inputs and boundary values from `origin` to `goal` and `target` in stages.

        What is left of F at the origin fades out on the way. From a guess that is load stepping.
        """
        y, done, stage = origin.y, 0.0, 0.5
        first = self._unknowns.boundary_values_of(y)
        try:
            self._blend(origin, goal, 0.0)
            left = self.residual(y)
            for _ in range(_MOST_STAGES):
                share = min(done + stage, 1.0)
                values = target if share == 1 else (1 - share) * first + share * target

                def residual(x: Array, rest: Array = (1 - share) * left) -> Array:
                    return self.residual(x) - rest

                self._blend(origin, goal, share)
                start = self._with_boundary(
                    solver, y, values, (share - done) / (1 - done), residual
                )
                try:
                    y = self._newton.solve(residual, start, solver, "full", _STAGE_ITERATIONS)
                except StateSolveError:
                    stage = (share - done) / 2
                    if stage < effort.stage:
                        return None
                else:
                    if share == 1:
                        return y
                    done, stage = share, _STAGE_GROWTH * stage
            return None
        finally:
            self._blend(origin, goal, 1.0)

    def _blend(self, origin: _Arguments, goal: _Arguments, share: float) -> None:
        """Load the inputs that lie a `share` of the way from `origin` to `goal`."""
        for coefficient, old, new in zip(self._inputs, origin.inputs, goal.inputs, strict=True):
            values, constant = entries(coefficient), isinstance(coefficient, fem.Constant)
            if share == 1:
                values[:] = new
            elif constant and (old * new > 0).all():  # a viscosity may span many decades
                values[:] = old * (new / old) ** share
            else:
                values[:] = old + share * (new - old)

    def _with_boundary(
        self,
        solver: LinearSolver,
        y: Array,
        values: Array,
        share: float,
        residual: Callable[[Array], Array],
    ) -> Array:
        """Return y with new boundary values, a `share` of the way to those of the conditions.

        One linearised step carries them inwards, since they alone would leave a kink.
        """
        unknowns, moved = self._unknowns, y.copy()
        if not unknowns.is_constrained:
            return moved
        shift = values - unknowns.boundary_values_of(y)
        same = np.count_nonzero(np.abs(shift) <= _SAME_BOUNDARY * np.abs(values))
        if anywhere(unknowns.comm, same < len(shift)):
            f = residual(y)
            self.linearize(solver, y)
            f += self._operator.matrix.lifting(shift, share)
            unknowns.restrict(f)
            # ∂F/∂y may be singular only because the boundary values are still missing.
            with suppress(StateSolveError):
                moved -= self._correct(solver, f)
        unknowns.impose(moved, values)
        return moved

    def linearize(self, solver: LinearSolver, y: Array) -> None:
        """Assemble ∂F/∂y at y into `solver`."""
        self._unknowns.write(y)
        self._operator.fill(solver)
        self.has_linearized = True

    def _correct(self, solver: LinearSolver, residual: Array) -> Array:
        correction = solver.solve(residual, tolerance=_LINEAR_TOLERANCE)
        self._unknowns.extend(correction)
        return correction

    def destroy(self) -> None:
        self._newton.destroy()
        del self._newton  # it refers back to this object
