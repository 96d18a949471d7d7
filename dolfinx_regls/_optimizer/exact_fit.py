"""The test for data that are fitted exactly, where J falls to zero and promises all of itself."""

import math

import numpy as np

from .._mpi.collective import largest
from .iterate import Iterate, Step
from .parameters import Parameters
from .settings import Settings

_AT_REST = 1e-9


class ExactFit:
    """‖R‖ ≤ eps_R ‖R_0‖. From a start that is poor enough, any point would pass that alone."""

    def __init__(self, settings: Settings, start: Iterate, parameters: Parameters) -> None:
        self._settings, self._parameters = settings, parameters
        self._start = largest(start.comm, start.u)
        self._at_rest = self._stagnant = False

    def note(self, before: Iterate, step: Step, after: Iterate) -> None:
        """Judge the way left to a zero residual by the last step."""
        self._stagnant = after is not before and after.residual_norm > 0.9 * before.residual_norm
        way = largest(after.comm, step.s) * after.residual_norm
        extent = max(largest(after.comm, after.u), self._start * self._stagnant)
        self._at_rest = way <= _AT_REST * extent * before.residual_norm

    def limit(self, initial_objective: float) -> float:
        unit = 1.0 if self._settings.paper else math.sqrt(2 * initial_objective)
        return self._settings.eps_R * unit

    def holds(self, at: Iterate, initial_objective: float) -> bool:
        size, limit = at.residual_norm, self.limit(initial_objective)
        if size > limit:
            return False
        if not self._settings.settle or size == 0:
            return True
        # An answer of zero has no digits to settle.
        if largest(at.comm, at.u) <= 1e-6 * self._start:
            if size <= self._settings.eps_R**2 * limit:
                return True
            if self._stagnant:
                return self._at_rest
        if self._parameters.count:
            effects = at.derivatives.column_norms() * np.abs(self._parameters.gather(at.u))
            if size > 1e-14 * effects.max() > 0:
                return False
        return self._at_rest
