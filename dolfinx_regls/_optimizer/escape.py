"""Looks for a lower J along changes of the parameters that the derivatives do not see.

A parameter that has run off sits on a plateau, and two equal terms of a model on a saddle.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array
from .._petsc.matrices import like
from .iterate import Iterate
from .parameters import Parameters
from .protocol import LeastSquares

_BISECTIONS = 10


def way_out(
    problem: LeastSquares,
    at: Iterate,
    parameters: Parameters,
    directions: Sequence[Array],
    least: float,
) -> tuple[Array, float] | None:
    """A step that lowers J by more than `least`, with its decrease.

    Each search goes as far as the parameters are large. If J is higher there, bisection closes in
    on the end of the flat part, which is where a dip would be.
    """
    sizes = parameters.sizes(at.u)
    sizes[sizes == 0] = 1.0
    for direction, sign in itertools.product(directions, (-1, 1)):
        whole = parameters.spread(sign * direction / np.abs(direction / sizes).max())
        flat, higher, share = 0.0, 1.0, 1.0
        for _ in range(_BISECTIONS):
            u = at.moved(share * whole)
            try:
                decrease = at.point.decrease_to(problem.evaluate(like(at.point.u, u), at.point))
            except StateSolveError:
                decrease = -np.inf
            if decrease > least:
                return share * whole, decrease
            flat, higher = (share, higher) if decrease >= -least else (flat, share)
            if flat == 1:
                break
            share = (flat + higher) / 2
    return None
