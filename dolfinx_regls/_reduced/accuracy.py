"""How far J is off, if every value is off by the accuracy of the solve that gave it."""

from collections.abc import Collection, Mapping

import numpy as np

from .._mpi.collective import Array, anywhere
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.workspace import Snapshot
from .composition.system import System

_ROUNDING = 1e-15
"""The relative error of a value that no equation has been solved for: a few units of rounding."""


def accuracies(system: System) -> dict[Variable, float]:
    """Return the relative accuracy of each state and control."""
    found = {var: _ROUNDING for var in system.workspace.variables if var.source is var}
    found |= {y: equation.accuracy for equation in system.equations for y in equation.variables}
    for row in system.interpolations:
        found[row.y] = max(found[variable.source] for variable in (row.y, *row.sources))
    return found


class ErrorBound:
    """Sums error · |∂J/∂x| · |x| over all entries x, level by level from the last to the first.

    An adjoint sweep passes the levels in that order. It can take the derivatives from here, so
    that steps which are not in memory are recomputed only once for both.

    Args:
        snapshot: The values x.
        slopes: Duals to which the terms have added their gradients.
        errors: The relative error of each variable that counts.
    """

    def __init__(
        self, snapshot: Snapshot, slopes: Values, errors: Mapping[Variable, float]
    ) -> None:
        self._values, self._slopes, self._errors = snapshot.values, slopes, errors
        self._comm, clock = snapshot.workspace.comm, snapshot.workspace.clock
        self.levels: Collection[Level] = range(clock.last, -1, -1) if clock else [None]
        self._marching = [variable for variable in errors if variable.marches]
        self._sum, self._is_complete = 0.0, False

    def _add(self, variable: Variable, slope: Array, value: Array) -> None:
        self._sum += self._errors[variable] * float(np.vdot(np.abs(slope), np.abs(value)))

    def visit(self, duals: Values | None, level: Level) -> None:
        """Take in one level, and add its derivatives to any `duals`."""
        self._slopes.reach(level)
        for variable in self._marching:
            for n in (level,) if level else range(variable.first or 0, 1):
                slope = self._slopes.at(variable, n)
                # No step is recomputed for a zero.
                if self._values.in_memory or anywhere(self._comm, slope.any()):
                    self._values.reach(n)
                    self._add(variable, slope, self._values.at(variable, n))
                    if duals is not None:
                        duals.at(variable, n)[:] += slope
        if level:
            return
        for variable in (variable for variable in self._errors if not variable.marches):
            self._add(variable, self._slopes.arrays[variable], self._values.arrays[variable])
            if duals is not None:
                duals.arrays[variable] += self._slopes.arrays[variable]
        self._is_complete = True

    def total(self) -> float:
        """Return the sum over all ranks, after visiting the levels if no sweep has done so."""
        with np.errstate(all="ignore"):
            for level in () if self._is_complete else self.levels:
                self.visit(None, level)
        return float(self._comm.allreduce(self._sum))
