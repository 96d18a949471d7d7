"""Newton's method for one nonlinear equation, by PETSc's SNES."""

import weakref
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array
from .._petsc.callbacks import called_by_petsc, own_errors
from .._petsc.linear_solver import LinearSolver
from .._petsc.matrices import precondition, vector
from .._petsc.options import Options, OptionValue
from .._petsc.reasons import in_words

# Only relative tests, since F has the user's units.
_DEFAULTS: dict[str, OptionValue] = {"snes_atol": 1e-300, "snes_rtol": 1e-12, "snes_stol": 1e-9}
if PETSc.Sys.getVersion() < (3, 24):
    _DEFAULTS["snes_linesearch_maxstep"] = 1e300


def _weakly(method: Any) -> Callable[..., Any]:
    """A bound method as a callback for PETSc, whose hold on it must not keep its object alive."""
    function, owner = method.__func__, weakref.proxy(method.__self__)
    return lambda *arguments: function(owner, *arguments)


class Newton:
    """Solves residual(y) = 0. The linear solves go through our checked `LinearSolver`."""

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        options: Options,
        residual: Callable[[Array], Array],
        linearize: Callable[[LinearSolver, Array], None],
        correct: Callable[[LinearSolver, Array], Array],
    ) -> None:
        self._options, self._residual, self._linearize = options, residual, linearize
        self._solver: LinearSolver
        self._y, self._f = vector(comm, np.zeros(size)), vector(comm, np.zeros(size))
        self._snes: PETSc.SNES | None = None
        self._correct = correct
        self._jacobian = _weakly(self._assemble_jacobian)

    def _create(self, full_steps: bool) -> PETSc.SNES:
        snes = PETSc.SNES().create(self._y.comm)
        snes.setOptionsPrefix(self._options.prefix)
        snes.setFunction(_weakly(self._function), self._f)
        snes.setJacobian(self._jacobian, self._solver.mat)
        # The user's KSP options are meant for the real solver behind this one.
        snes.ksp.setOptionsPrefix("regls_newton_shell_")
        snes.ksp.setType("preonly")
        precondition(snes.ksp, _weakly(self._correction))
        defaults = _DEFAULTS | ({"snes_linesearch_type": "basic"} if full_steps else {})
        with self._options.active(defaults), self._options.blamed():
            snes.setFromOptions()
        return snes

    @called_by_petsc
    def _function(self, _: PETSc.SNES, y: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self._residual(y.array_r)

    @called_by_petsc
    def _assemble_jacobian(self, _: PETSc.SNES, y: PETSc.Vec, *_matrices: PETSc.Mat) -> None:
        self._linearize(self._solver, y.array_r)

    def _correction(self, residual: Array) -> Array:
        return self._correct(self._solver, residual)

    def solve(self, start: Array, solver: LinearSolver, *, full_steps: bool = False) -> Array:
        """Iterate from `start`, assembling into `solver`; or raise StateSolveError.

        `full_steps` turns the line search off, for one solve after a failed one.
        """
        self._solver = solver
        snes = self._snes = self._snes or self._create(full_steps)
        snes.setJacobian(self._jacobian, solver.mat)
        self._y.array_w[:] = start
        reusable = False
        try:
            for _ in range(5):
                with own_errors():
                    snes.solve(None, self._y)
                if snes.getConvergedReason() <= 0:
                    raise StateSolveError(f"Newton's method {in_words(snes)}")
                if not self._stopped_early(snes):
                    break
            reusable = not full_steps
        finally:
            if not reusable:
                self._discard()
        solution: Array = self._y.array_r.copy()
        return solution

    def _stopped_early(self, snes: PETSc.SNES) -> bool:
        """From a very poor start the residual can fall by rtol while y is still moving."""
        by_ratio = snes.getConvergedReason() == snes.ConvergedReason.CONVERGED_FNORM_RELATIVE
        if not by_ratio or snes.getIterationNumber() < 5 or self._options.get("snes_rtol"):
            return False
        return bool(snes.getSolutionUpdate().norm() > 1e-5 * self._y.norm())

    def _discard(self) -> None:
        """An exception in a callback leaves the solver's vectors locked."""
        if self._snes is not None:
            self._snes.destroy()
        self._snes = None
        old = (self._y, self._f)
        self._y, self._f = self._y.duplicate(), self._f.duplicate()
        self._y.array_w[:] = old[0].array_r
        for item in old:
            item.destroy()

    def destroy(self) -> None:
        for item in (self._snes, self._y, self._f):
            if item is not None:
                item.destroy()
