"""The values of a control between calls. Its Function or Constant shows the last step only."""

import numpy as np

from .._forms.variables import Variable
from .._mpi.collective import Array, anywhere


def read_series(control: Variable) -> Array:
    """The value in each step. A value that the user has assigned since holds in all steps."""
    value = control.read()
    series = _stored(control).get(control.depth) if control.timed else None
    if series is None or anywhere(control.comm, value.tobytes() != _shown(series).tobytes()):
        return np.tile(value, (control.depth, 1))
    return series


def store_series(control: Variable, series: Array) -> None:
    if control.timed:
        _stored(control)[control.depth] = series.copy()
    control.write(_shown(series))


def _stored(control: Variable) -> dict[int, Array]:
    """The series by their length. They lie on the holder, so that all problems share them."""
    stored: dict[int, Array] = vars(control.holder).setdefault("_regls_series", {})
    return stored


def _shown(series: Array) -> Array:
    """The last step. Zero is -0.0 where earlier steps differ, so that assigning 0 is noticed."""
    return np.where((series[-1] == 0) & series.any(axis=0), -0.0, series[-1])
