"""Finds a matrix whose rounded entries no longer determine the solution.

A very stiff zone that only softer ones hold in place is the usual case. Every row of the solution
then has a tiny backward error, so that no test of the residual can notice.
"""

from collections.abc import Callable

import numpy as np

from .._mpi.collective import Array
from .units.magnitudes import Magnitudes

LOST_IN_ROUNDING = (
    "The matrix of a state is so ill-conditioned that rounding may change the solution by 1 % or "
    "more. The usual cause is a zone that is over 1e8 times stiffer than its surroundings, through "
    "a coefficient, a penalty or very flat cells. Lower that ratio: at 1e4 the zone is already all "
    "but rigid. If a control sets the coefficient, give it bounds."
)
_CONTRAST = 1e8
"""The estimate costs a solve, and is made only if the rows of a field differ by this factor."""
_ALLOWED = 1e-2 / np.finfo(float).eps


def is_ill_conditioned(magnitudes: Magnitudes, solve: Callable[[Array], Array]) -> bool:
    """Judge each field by its response to the sums of |A_ij| over its own rows and columns.

    That has no unit. For one field it is A⁻¹|A|1, whose largest entry is a lower bound on Skeel's
    condition number, and equal to it if A⁻¹ has no negative entry.
    """
    fields = magnitudes.fields
    sums = magnitudes.sums[fields.labels, np.arange(len(fields.labels))]
    with np.errstate(over="ignore"):
        reciprocals = np.divide(1.0, sums, out=np.zeros_like(sums), where=sums > 0)
        contrasts = fields.sizes(sums, reciprocals).prod(axis=0)
    for field in np.flatnonzero(contrasts > _CONTRAST):
        load = sums * fields.entries(np.arange(fields.count) == field)
        if fields.sizes(solve(load))[0, field] > _ALLOWED:
            return True
    return False
