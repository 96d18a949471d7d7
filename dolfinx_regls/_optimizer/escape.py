"""Looks for a lower J along changes of the parameters that the derivatives do not see.

A parameter that has run off sits on a plateau, and two equal terms of a model on a saddle.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array
from .._petsc.matrices import like
from .iterate import Iterate
from .parameters import Parameters
from .protocol import LeastSquares

_BISECTIONS = 10
_CLEARLY = 1e-3


@dataclass(frozen=True)
class Search:
    """What was found.

    Attributes:
        step: One that lowers J, or None.
        decrease: By how much.
        open_ended: For each direction, whether J is neither flat nor clearly rising on both sides.
    """

    step: Array | None
    decrease: float
    open_ended: list[bool]


def look_around(
    problem: LeastSquares, at: Iterate, parameters: Parameters, directions: Sequence[Array]
) -> Search:
    """Go as far as the parameters are large, both ways along each direction.

    If J is higher there, bisection closes in on the end of the flat part, where a dip would be.
    """
    least = max(1e-9 * at.objective, 1e3 * at.derivatives.noise)
    sizes, open_ended = parameters.sizes(at.u), []
    sizes[sizes == 0] = 1.0
    for direction in directions:
        rises = []
        for sign in (-1, 1):
            whole = parameters.spread(sign * direction / np.abs(direction / sizes).max())
            flat, higher, share = 0.0, 1.0, 1.0
            for _ in range(_BISECTIONS):
                if (decrease := _decrease(problem, at, share * whole)) > least:
                    return Search(share * whole, decrease, [])
                rises += [-decrease] if share == 1 else []
                flat, higher = (share, higher) if decrease >= -least else (flat, share)
                if flat == 1:
                    break
                share = (flat + higher) / 2
        enclosed = all(rise > _CLEARLY * at.objective for rise in rises)
        open_ended.append(not enclosed and not all(rise <= least for rise in rises))
    return Search(None, 0.0, open_ended)


def _decrease(problem: LeastSquares, at: Iterate, step: Array) -> float:
    try:
        return at.point.decrease_to(problem.evaluate(like(at.point.u, at.moved(step)), at.point))
    except StateSolveError:
        return math.nan
