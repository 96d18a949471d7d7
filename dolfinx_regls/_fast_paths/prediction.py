"""Predicts each time step from the run at nearby controls, as a continuation method does.

The reference is that run plus its tangent along the change of the controls, which leaves a miss of
second order. The miss varies smoothly in time, and is extrapolated from the two steps before.
`_states/time_step.py` tests that a prediction has not led to another root.
"""

from collections.abc import Sequence

from .._mpi.collective import Array
from .._variables.values import Values
from .._variables.variable import Variable
from .._workspace.workspace import PredictedState


class Predictor:
    """Serves one forward sweep, whose levels it must be asked for in order.

    Args:
        states: The transient states to predict.
        near: The values at the nearby controls.
        change: Their tangent towards the present controls, if there is one.
    """

    def __init__(self, states: Sequence[Variable], near: Values, change: Values | None) -> None:
        self._states, self._near, self._change = states, near, change
        self._misses: dict[Variable, Array] = {}

    def __call__(self, values: Values, level: int) -> dict[Variable, PredictedState]:
        """Return the prediction for each state, given the `values` up to the step before."""
        self._near.reach(level)
        return {y: self._predict(y, values.at(y, level - 1), level) for y in self._states}

    def _predict(self, y: Variable, before: Array, level: int) -> PredictedState:
        reference = nearby = self._near.at(y, level)
        miss = before - self._near.at(y, level - 1)
        repeated = nearby + miss
        if self._change is not None:
            reference = reference + self._change.at(y, level)
            miss -= self._change.at(y, level - 1)
        earlier, self._misses[y] = self._misses.get(y, miss), miss
        return PredictedState(reference + (miss + (miss - earlier)), repeated, nearby)
