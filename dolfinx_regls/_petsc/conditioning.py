"""Finds a matrix whose rounded entries no longer determine the solution.

A very stiff zone that only softer ones hold in place is the usual case. Every row of the solution
then has a tiny backward error, so that no test of the residual can notice.
"""

from collections.abc import Callable

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array
from .units.balance import Balance
from .units.magnitudes import Magnitudes

LOST_IN_ROUNDING = (
    "The matrix of a state is so ill-conditioned that rounding may change the solution by 1 % or "
    "more. The usual cause is a zone whose coefficient is over 1e8 times that around it. Lower "
    "that ratio to 1e6, at which the zone is already all but rigid. If a control sets the "
    "coefficient, give it bounds."
)
_CONTRAST = 1e8
"""The estimate costs a solve, and is made only if the rows of a field differ by this factor."""
_ALLOWED = 1e-2 / np.finfo(float).eps


def is_ill_conditioned(
    magnitudes: Magnitudes, balance: Balance | None, solve: Callable[[Array], Array]
) -> bool:
    """Judge by the largest entry of A⁻¹|A|1, in balanced units.

    That is a lower bound on Skeel's condition number, and equal to it if A⁻¹ has no negative entry.
    """
    fields = magnitudes.fields
    units = np.ones(fields.count) if balance is None else balance.columns
    terms = magnitudes.terms(units)
    with np.errstate(over="ignore"):
        reciprocals = np.divide(1.0, terms, out=np.zeros_like(terms), where=terms > 0)
        if (fields.sizes(terms, reciprocals).prod(axis=0) <= _CONTRAST).all():
            return False
    terms[fields.fixed] = 0.0
    try:
        return bool((fields.sizes(solve(terms)) > _ALLOWED * units).any())
    except StateSolveError:
        return True
