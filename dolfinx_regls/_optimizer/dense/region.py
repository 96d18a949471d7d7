"""The trust region of a few parameters, which limits both their changes and their effects.

A limit on the effects alone, as in Marquardt's scaling, lets a parameter run off just where it
hardly matters. One on the relative changes alone does not hold a position on a map, or a
temperature in kelvin.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._mpi.collective import Array
from ..iterate import Trial
from ..radius import next_radius, shrinkage

_FIRST = 0.25
_SENSITIVE = 30.0
"""A change of one parameter that moves R by this many times ‖R‖ counts at least 1."""
_VALLEY = 3.0
"""A step follows a valley if the parameters' effects are this many times their sum. There the
effects say nothing of the model's error."""


@dataclass(frozen=True)
class Measures:
    """What a unit of each parameter counts as a relative change, and as a change of R over ‖R‖."""

    changes: Array
    effects: Array

    @classmethod
    def of(cls, sizes: Array, effects: Array) -> "Measures":
        relative = np.maximum(1 / np.where(sizes, sizes, 1.0), effects / _SENSITIVE)
        # One that has only ever been zero may go far enough to remove the residual.
        unsized = np.where(effects, effects * _FIRST / 2, 1.0)
        return cls(np.where(sizes, relative, unsized), effects)


class Region:
    """The steps with ‖scales · s‖ ≤ 1."""

    def __init__(self) -> None:
        self._change, self._effect = _FIRST, math.inf

    def scales(self, measures: Measures) -> Array:
        return np.maximum(measures.changes / self._change, measures.effects / self._effect)

    def widen(self) -> None:
        self._change, self._effect = 10 * self._change, 10 * self._effect

    def learn(self, measures: Measures, s: Array, joint: float, trial: Trial, retry: bool) -> None:
        """Take in a step with the `joint` effect, a `retry` if the one before was rejected."""
        change, effect = (math.hypot(*(each * s)) for each in (measures.changes, measures.effects))
        length = math.hypot(*(self.scales(measures) * s))
        if (factor := shrinkage(trial)) > 1:
            # If the effects were at their limit, they are the first suspects.
            if retry or effect < self._effect / 2 or effect > _VALLEY * joint:
                self._change *= length / factor
            self._effect = effect / factor
        else:
            self._change = next_radius(self._change, change, trial)
            self._effect = next_radius(self._effect, effect, trial)
            if length < 0.9:  # an undamped step has not tested the limit
                self._change = min(self._change, max(2 * change, _FIRST))
        if effect > _VALLEY * joint:
            self._effect = math.inf
