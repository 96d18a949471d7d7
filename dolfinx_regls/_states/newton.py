"""Newton's method for one nonlinear equation. `NewtonStep` judges its steps.

PETSc's SNES iterates if the user has options for it, or for its line search. Otherwise a plain loop
takes the same steps, and chord steps between them. That loop may also leave its last matrix to the
tangent and adjoint solves.
"""

import itertools
import weakref
from collections.abc import Callable
from functools import cached_property
from types import MethodType
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array, anywhere, largest
from .._petsc.errors import called_by_petsc, in_words, is_numerical, name_in_words, own_errors
from .._petsc.fields import Fields
from .._petsc.linear_solver import LinearSolver
from .._petsc.matrices import precondition, vector
from .._petsc.options import Options, OptionValue
from .._switches import fast_paths
from . import chord
from .newton_step import NewtonStep, Tolerances

Steps = Literal["chosen", "damped", "full", "backtracking"]
"""The user's SNES, steps that `NewtonStep` damps, undamped steps, or PETSc's line search "bt"."""

_Result = TypeVar("_Result")
_Reason = PETSc.SNES.ConvergedReason
# An absolute tolerance or a longest step would depend on the units, and so both are out of reach.
_DEFAULTS: dict[str, OptionValue] = {"snes_atol": 1e-300, "snes_rtol": 1e-12, "snes_stol": 1e-9}
if PETSc.Sys.getVersion() < (3, 24):
    _DEFAULTS["snes_linesearch_maxstep"] = 1e300
_NO_LINE_SEARCH = ("basic", "none")
_OVERFLOWS = 1e154
"""From this size on the square of an entry of F is infinite, and with it PETSc's norms."""
_SNES_ITERATIONS = 1000
"""SNES gets more iterations than any `limit`, which our own test of convergence enforces."""


class Predicted(NamedTuple):
    """Says that a start is predicted. The caller then tests which root has been found.

    Attributes:
        guess: What the start stands in for.
        borrows: Whether the factor of the solve before fits better than the solver's own.
    """

    guess: Array
    borrows: bool


def _weakly(method: Callable[..., _Result]) -> Callable[..., _Result]:
    """Return a bound method as a callback for PETSc, which does not keep its object alive."""
    assert isinstance(method, MethodType)
    function, owner = method.__func__, weakref.proxy(method.__self__)
    return lambda *arguments: function(owner, *arguments)


class Newton:
    """Solves residual(y) = 0. The linear solves go through our checked `LinearSolver`.

    Args:
        fields: The scalar components of y.
        options: The user's options.
        linearize: Assembles ∂F/∂y at a value of y into a solver.
        correct: Returns the Newton correction for a residual.
        extend: Applies the extension K of the constraints to a vector.

    Attributes:
        has_final_matrix: Whether the latest solve has left ∂F/∂y of its solution in the solver.
    """

    def __init__(
        self,
        fields: Fields,
        options: Options,
        linearize: Callable[[LinearSolver, Array], None],
        correct: Callable[[LinearSolver, Array], Array],
        extend: Callable[[Array], None],
    ) -> None:
        self._fields, self._options = fields, options
        self._linearize, self._correct, self._extend = linearize, correct, extend
        self._y, self._f = (vector(fields.comm, np.zeros(len(fields.labels))) for _ in range(2))
        self._snes: dict[str | None, PETSc.SNES] = {}
        self._last_solver: LinearSolver | None = None
        self._jacobian = _weakly(self._assemble_jacobian)
        # What belongs to one solve:
        self._solver: LinearSolver
        self._residual: Callable[[Array], Array] | None = None
        self._step: NewtonStep | None = None
        self._limit, self._awaits_step, self.has_final_matrix = 0, False, False
        self._latest: tuple[Array, Array] | None = None

    @cached_property
    def _has_options(self) -> bool:
        return self._options.mentions("snes_")

    def choice(self) -> Steps:
        """Return the kind of steps that the user's options ask for."""
        if not self._has_options:
            return "damped"
        search = self._options.get("snes_linesearch_type")
        if self._is_foreign() or self._options.get("snes_linesearch_damping") is not None:
            return "chosen"
        return "damped" if search is None else "full" if search in _NO_LINE_SEARCH else "chosen"

    def _is_foreign(self) -> bool:
        """Whether the user's SNES may take steps that are no Newton corrections."""
        other_type = self._options.get("snes_type") not in (None, "newtonls")
        return other_type or self._options.get("snes_mf") is not None

    def _get_snes(self, search: str | None) -> PETSc.SNES:
        """Return a SNES with this line search, or for None with the user's options."""
        if search in self._snes:
            return self._snes[search]
        users = search is None
        options = self._options if users else Options("regls_newton_")
        snes = PETSc.SNES().create(self._y.comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setFunction(_weakly(self._function), self._f)
        snes.setJacobian(self._jacobian, self._solver.mat)
        # The user's KSP options are meant for the real solver behind this one.
        snes.ksp.setOptionsPrefix("regls_newton_shell_")
        snes.ksp.setType("preonly")
        precondition(snes.ksp, _weakly(self._correction))
        foreign = users and self._is_foreign()
        ours: dict[str, OptionValue] = {"snes_max_it": _SNES_ITERATIONS}
        ours["snes_linesearch_type"] = search or "basic"
        with options.active(_DEFAULTS | ({} if foreign else ours)), options.blamed():
            snes.setFromOptions()
        snes.setErrorIfNotConverged(False)
        if not foreign:
            snes.setConvergenceTest(_weakly(self._test))
        self._snes[search] = snes
        return snes

    def _evaluate(self, y: Array) -> Array:
        assert self._residual is not None
        self._latest = (y.copy(), self._residual(y))
        return self._latest[1]

    @called_by_petsc
    def _function(self, _: PETSc.SNES, y: PETSc.Vec, f: PETSc.Vec) -> None:
        latest = self._latest
        if latest is None or anywhere(self._fields.comm, (latest[0] != y.array_r).any()):
            f.array_w[:] = self._evaluate(y.array_r)
        else:
            f.array_w[:] = latest[1]

    @called_by_petsc
    def _assemble_jacobian(self, _: PETSc.SNES, y: PETSc.Vec, *_matrices: PETSc.Mat) -> None:
        self._linearize(self._solver, y.array_r)

    def _correction(self, f: Array) -> Array:
        correction = self._correct(self._solver, f)
        # A line search may ask for more solves, whose right-hand sides are not F at y.
        first, self._awaits_step = self._awaits_step, False
        if self._step is None or not first:
            return correction
        y = self._y.array_r.copy()
        return self._step(y, f, correction)

    @called_by_petsc
    def _test(self, _: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        assert self._step is not None
        self._awaits_step = True
        exact = norms[2] == 0 and not anywhere(self._fields.comm, self._f.array_r.any())
        if exact and self._step.solution is None:
            self._step.solution = self._y.array_r.copy()
        if self._step.solution is not None:
            return int(_Reason.CONVERGED_SNORM_RELATIVE)
        if self._step.stuck:
            return int(_Reason.DIVERGED_LINE_SEARCH)
        return int(_Reason.DIVERGED_MAX_IT if iteration >= self._limit else _Reason.ITERATING)

    def solve(
        self,
        residual: Callable[[Array], Array],
        start: Array,
        solver: LinearSolver,
        steps: Steps,
        limit: int,
        predicted: Predicted | None = None,
    ) -> Array:
        """Iterate from `start`, assembling into `solver`; or raise StateSolveError.

        `limit` is the number of iterations, unless the user has set one.
        """
        self.has_final_matrix = False
        if not self._has_options and steps in ("damped", "full"):
            return self._loop(residual, start, solver, steps, limit, predicted)
        self._solver, self._residual = solver, residual
        try:
            if steps in ("chosen", "backtracking"):
                solution, reached = self._iterate(start, steps, limit)
                if solution is not None:
                    return solution
                # PETSc's tests depend on the units, so that what they pass is only a guess.
                start, steps = reached, "damped"
            solution, _ = self._iterate(start, steps, limit)
        finally:
            self._residual = self._step = self._latest = None
        if solution is None:
            raise StateSolveError("Newton's method found no step at which F is finite")
        return solution

    def _loop(
        self,
        residual: Callable[[Array], Array],
        start: Array,
        solver: LinearSolver,
        steps: Steps,
        limit: int,
        predicted: Predicted | None,
    ) -> Array:
        """Iterate without SNES."""
        before, borrows = predicted or (None, False)
        fields, y, origin = self._fields, start, start if before is None else before
        step = NewtonStep(fields, residual, solver, origin, Tolerances(), damped=steps == "damped")
        f, tried = residual(y), None
        last, self._last_solver = self._last_solver, solver

        def by_factor(f: Array) -> Array:
            correction = lender.by_factor(f)
            self._extend(correction)
            return correction

        for iteration in itertools.count():
            size = largest(fields.comm, f)
            if not size:
                return y.copy()
            if not size < _OVERFLOWS or step.stuck or iteration >= limit:
                break
            # A factor that has been tried has nothing more to give.
            untried = fast_paths.chord_steps and solver.factorizations != tried
            lender = solver
            if last is not None and not iteration and (borrows or not solver.has_factor()):
                lender = last if last.has_factor() else solver
            if untried and lender.has_factor():
                tried, costly = solver.factorizations, lender.has_costly_factor()
                if costly or before is not None:
                    y, f = chord.approach(fields, residual, by_factor, y, f, before, costly=costly)
            self._linearize(solver, y)
            correction = step(y, f, self._correct(solver, f))
            if step.solution is not None:
                self.has_final_matrix = step.ends_in_place
                return step.solution
            y = y - correction
            f = step.latest.f if correction is step.latest.correction else residual(y)
        cause = "FNORM_NAN" if not size < _OVERFLOWS else "LINE_SEARCH" if step.stuck else "MAX_IT"
        raise StateSolveError(f"Newton's method {name_in_words(f'DIVERGED_{cause}', iteration)}")

    def _iterate(self, start: Array, steps: Steps, limit: int) -> tuple[Array | None, Array]:
        """Run SNES. Return the solution if it is verified, and the last point; or raise."""
        snes = given = self._get_snes(None)
        if steps == "backtracking":
            snes = self._get_snes("bt")
        elif steps != "chosen" and self.choice() == "chosen":
            snes = self._get_snes("basic")
        self._limit = limit if self._options.get("snes_max_it") is None else given.max_it
        self._latest = self._step = None
        if not (snes is given and self._is_foreign()):
            stated = (self._options.number(f"snes_{name}") for name in ("rtol", "stol", "atol"))
            parts = (self._fields, self._evaluate, self._solver, start, Tolerances(*stated))
            self._step = NewtonStep(*parts, damped=steps == "damped")
        snes.setJacobian(self._jacobian, self._solver.mat)
        self._y.array_w[:] = start
        try:
            with own_errors():
                snes.solve(None, self._y)
        except BaseException as error:
            self._discard()
            if isinstance(error, PETSc.Error) and is_numerical(error, self._fields.comm.size):
                cause = str(error).splitlines()[-1]
                raise StateSolveError(f"Newton's method failed in PETSc: {cause}") from error
            raise
        solution, step = None, self._step
        if step is not None:
            solution = step.acceptable if step.solution is None else step.solution
        if solution is None and snes.getConvergedReason() <= 0:
            raise StateSolveError(f"Newton's method {in_words(snes)}")
        return solution, self._y.array_r.copy()

    def _discard(self) -> None:
        """Replace the SNES objects and their vectors, which an exception in a callback locks."""
        fresh = self._y.duplicate(), self._f.duplicate()
        self.destroy()
        self._y, self._f = fresh

    def destroy(self) -> None:
        for item in (*self._snes.values(), self._y, self._f):
            item.destroy()
        self._snes, self._last_solver = {}, None
