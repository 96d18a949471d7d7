"""The values of a control between calls. Its Function or Constant shows the last step only.

A series has a row of owned entries for each step. The first rank owns those that all ranks hold.
"""

from mpi4py import MPI

import numpy as np

from .._mpi.collective import Array, anywhere
from .coefficients import FunctionOrConstant, entries
from .variable import Variable


def read_series(control: Variable) -> Array:
    """The value in each step. A value that the user has assigned since holds in all steps."""
    series = _stored(control.coefficient).get(control.depth) if control.timed else None
    if series is None or not _is_shown(control.comm, control.coefficient, series):
        return np.tile(control.read(), (control.depth, 1))
    return series


def store_series(control: Variable, series: Array) -> None:
    """Keep the values of all steps, and put the last into the coefficient."""
    if control.timed:
        stored = _stored(control.coefficient)
        stored.pop(control.depth, None)  # so that the latest comes last
        stored[control.depth] = series.copy()
    control.write(shown(series))


def latest_series(comm: MPI.Comm, coefficient: FunctionOrConstant) -> Array | None:
    """The last stored series of a per-step control, or None if it has been assigned to since."""
    latest = next(reversed(_stored(coefficient).values()), None)
    return latest if latest is not None and _is_shown(comm, coefficient, latest) else None


def replace_series(coefficient: FunctionOrConstant, series: Array | None) -> None:
    """Keep only this series. The caller makes the coefficient show it."""
    _stored(coefficient).clear()
    if series is not None:
        _stored(coefficient)[len(series)] = series


def shown(series: Array) -> Array:
    """The values that the coefficient shows for a series: those of the last step.

    A zero is shown as -0.0 where earlier steps differ, so that the user's assigning 0 is noticed.
    """
    return np.where((series[-1] == 0) & series.any(axis=0), -0.0, series[-1])


def _is_shown(comm: MPI.Comm, coefficient: FunctionOrConstant, series: Array) -> bool:
    return not anywhere(
        comm, entries(coefficient)[: series.shape[1]].tobytes() != shown(series).tobytes()
    )


def _stored(coefficient: FunctionOrConstant) -> dict[int, Array]:
    """The series by their length. They lie on the coefficient, so that all problems share them."""
    stored: dict[int, Array] = vars(coefficient).setdefault("_regls_series", {})
    return stored
