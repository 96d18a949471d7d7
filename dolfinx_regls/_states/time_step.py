"""The solve of a nonlinear time step from a predicted start, which must not change its root.

The prediction comes from the run at nearby controls. It saves iterations, but may lead to another
root: a structure that has snapped through at nearby controls need not do so at these. The root that
counts is the one that Newton's method reaches from the step before.
"""

from contextlib import suppress

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array, anywhere
from .._petsc.fields import UNDERFLOW
from .._petsc.linear_solver import LinearSolver
from .._workspace.workspace import PredictedState
from .newton import Predicted
from .nonlinear import PATIENT, Effort, NonlinearSolve

_NUDGE = 1e-3
"""The share of a way over which F gives its slope. The slope is then exact to a hundredth of the
bend that is allowed."""
_STRAIGHT = 0.1
"""The bend that is allowed in F, over F itself, without a solve to test it. A smaller share costs
solves, and a larger one misses jumps."""
_CONTRACTION = 0.5
"""The share of its way that an entry may have left after one step with the matrix of the root. The
contraction must stay well below 1 along the whole way, of which only the ends are seen."""
_JUMP = 0.2
"""A smooth step may leave this share of its largest change in entries that it hardly moves. Smaller
jumps go unnoticed, and a smaller share rejects predictions of smooth steps."""
_DRIFT = _JUMP / 2
"""A step that was found to be smooth is not tested again until it has changed by this share."""
_CLOSE = 1e-3
"""Two roots that differ by less than this share of a field are not told apart. A smaller share
would need a more accurate solve."""
_ONLY_FROM_PREDICTION = (
    "A state jumps within a time step, and could only be solved from its solution at other "
    "controls. A new Problem would fail at these controls. Take shorter steps. If the state snaps "
    "through, also add a term in (y - y_prev) / dt to F."
)


class TimeStepSolve:
    """Solves the steps of one equation, and remembers in which of them a prediction is safe."""

    def __init__(self, solve: NonlinearSolve) -> None:
        self._solve, self._fields = solve, solve.fields
        self._jumps: set[int] = set()  # the levels at which a prediction has been of no use
        self._drifts: dict[int, float] = {}  # how far each step has changed since its last test

    def restart(self) -> None:
        """Forget the steps of earlier calls."""
        self._jumps.clear()
        self._drifts.clear()

    def __call__(
        self,
        solver: LinearSolver,
        level: int,
        guess: Array,
        predicted: PredictedState | None,
        effort: Effort,
        warnings: set[str],
    ) -> Array:
        """Return the root that the step before, `guess`, leads to; or else add to `warnings`."""
        solve = self._solve
        if level == 1:  # the last point belongs to another sweep
            solve.last_solved = None
        if predicted is None:
            return solve(solver, guess, effort)
        if level in self._jumps:
            with suppress(StateSolveError):
                return solve(solver, guess, effort)
        before = solve.last_solved
        # The solver has the factor of the nearby run. That of the step before may fit better.
        start = predicted.start
        to_nearby, to_guess = self._fields.sizes(start - predicted.nearby, start - guess)
        borrows = level > 1 and 2 * np.count_nonzero(to_nearby > to_guess) > len(to_guess)
        root = solve.from_prediction(solver, start, Predicted(guess, bool(borrows)))
        if root is None:  # a tangent overshoots near a fold, or leaves the domain of F
            root = solve(solver, predicted.repeated, effort)
        missed, distance = self._fields.sizes(root - predicted.repeated, root - guess)
        drift = max((missed / np.maximum(distance, missed + UNDERFLOW)).tolist())
        self._drifts[level] = self._drifts.get(level, np.inf) + drift
        if self._drifts[level] <= _DRIFT:
            return root
        if self._attracts(solver, root, guess):
            self._drifts[level] = drift  # the next prediction may again come from the same point
            return root
        self._jumps.add(level)
        solve.last_solved = before
        try:
            return solve(solver, guess, PATIENT)
        except StateSolveError:
            warnings.add(_ONLY_FROM_PREDICTION)
        return solve(solver, root, effort)

    def _attracts(self, solver: LinearSolver, root: Array, start: Array) -> bool:
        """Whether F is so straight that Newton's method goes from `start` to `root`.

        A step with ∂F/∂y of the root must then halve the error. Each entry is judged alone, since
        a small zone may jump. That costs a solve only if the bend is not small beside F itself.
        """
        fields, residual, way = self._fields, self._solve.residual, start - root
        f = residual(start)
        with np.errstate(all="ignore"):
            at_root = residual(root + _NUDGE * way) / _NUDGE
            at_start = (f - residual(start - _NUDGE * way)) / _NUDGE
            # For a parabola the two are equal. The slope at the start sets Newton's first step.
            bends = (f - at_root, at_start - f)
            straight = np.count_nonzero(np.abs(bends) <= _STRAIGHT * np.abs(f))
            if not anywhere(fields.comm, straight < 2 * len(f)):
                return True
        *bent, whole, distance, size = fields.sizes(*bends, f, way, root)
        if not np.isfinite(bent).all():
            return False
        bend = bends[np.argmax([(sizes / (whole + UNDERFLOW)).max() for sizes in bent])]
        # No row is too small to count: large ones may just hold a change of the boundary values.
        if not anywhere(fields.comm, (np.abs(bend) > _STRAIGHT * np.abs(f)).any()):
            return True
        if not self._solve.has_linearized:  # the start was exact
            self._solve.linearize(solver, root)
        error = solver.solve(bend, tolerance=_CLOSE)
        floors = np.maximum(_JUMP * distance, _CLOSE * size)[fields.labels]
        beyond = np.abs(error) > np.maximum(_CONTRACTION * np.abs(way), floors)
        return not anywhere(fields.comm, beyond.any())
