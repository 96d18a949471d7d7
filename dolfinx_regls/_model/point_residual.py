"""Sensor data as the user states it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import InputError
from .._fixed import FixedArguments
from .._mpi.collective import Array, Indices
from .description import ResidualDescription
from .losses import Loss, LossDescription, checked_loss
from .residual import checked_expression
from .validation import checked_points


@dataclass(frozen=True, eq=False)
class SensorDescription(ResidualDescription):
    """A `PointResidual`, without its weight. A datum is what one point shows at one time.

    Attributes:
        points: As (n, 3).
        point_of: The index of each datum's point.
        times: The time of each datum, or None.
        read_data: Gives d and 1/σ as they are now, as (data, components); 0 where d is missing.
    """

    points: Array
    point_of: Indices
    times: Array | None
    read_data: Callable[[], tuple[Array, Array]]
    loss: LossDescription | None


class PointResidual(FixedArguments):
    """The term weight/2 Σ |(expr(x_i) - d_i) / σ_i|² of the objective.

    Every rank passes the same arrays, which are copied.

    Args:
        expr: A UFL scalar, vector or tensor of states, controls and data.
        points: The x_i, as (n, gdim) or (n, 3).
        values: The d_i, as (n, *expr.ufl_shape), or (len(times), n, *expr.ufl_shape) if all
            sensors are read at all times. NaN marks a missing value.
        sigma: The σ_i: a number, one for each point, or one for each value. None stands for 1.
        times: The time of each point, or the times of the first axis of `values`. Between two
            steps `expr` is interpolated linearly.
        loss: `Huber`, `Cauchy` or `SmoothL1`, in place of the half square of each value.

    Attributes:
        values: May be changed between solves.
        sigma: Likewise.
        weight: Likewise; it starts as 1.
    """

    _assignable = ("values", "sigma")
    expr: ufl.core.expr.Expr

    def __init__(
        self,
        expr: ufl.core.expr.Expr,
        points: ArrayLike,
        values: ArrayLike,
        *,
        sigma: ArrayLike | None = 1.0,
        times: ArrayLike | None = None,
        loss: Loss | str | None = None,
    ) -> None:
        self._loss = checked_loss(loss)
        self._keep(expr=checked_expression(expr))
        self.weight = 1.0
        dimension = (
            ufl.domain.extract_domains(expr)[0].ufl_coordinate_element().reference_value_size
        )
        self._points = checked_points("points", _checks.reals("points", points), dimension)
        self._times = None if times is None else _checks.reals("times", times).reshape(-1)
        if self._times is not None and not np.isfinite(self._times).all():
            raise InputError("times holds NaN or infinity; only values may be missing.")
        self.values = _checks.reals("values", values)
        self.sigma = _checks.reals("sigma", 1.0 if sigma is None else sigma)
        self._leading = self._leading_shape()
        self._data()

    def _hand_over(self) -> ResidualDescription:
        leading, times = self._leading, self._times
        point_of = np.broadcast_to(np.arange(len(self._points)), leading).ravel()
        if times is not None:
            along_first_axis = times.reshape((-1,) + (1,) * (len(leading) - 1))
            times = np.broadcast_to(along_first_axis, leading).ravel()
        return SensorDescription(self.expr, self._points, point_of, times, self._data, self._loss)

    def _leading_shape(self) -> tuple[int, ...]:
        """(n,) for a table with one row for each point, or (times, n)."""
        count, shape, times = len(self._points), self.expr.ufl_shape, self._times
        flat = (count, int(np.prod(shape)))
        if times is not None and self.values.shape == (len(times), count, *shape):
            return len(times), count
        if self.values.shape not in ((count, *shape), flat):
            grid = "" if times is None else f" or {(len(times), count, *shape)}"
            raise InputError(
                f"values must have the shape {(count, *shape)}{grid}, not {self.values.shape}."
            )
        if times is not None and len(times) not in (1, count):
            raise InputError(f"There are {count} points and values, but {len(times)} times.")
        return (count,)

    def _data(self) -> tuple[Array, Array]:
        """Check `values` and `sigma`, and give them as `SensorDescription.read_data` does."""
        leading, shape = self._leading, self.expr.ufl_shape
        values, sigma = _checks.reals("values", self.values), _checks.reals("sigma", self.sigma)
        full = (*leading, *shape)
        if values.shape not in (full, (*leading, int(np.prod(shape)))):
            raise InputError(f"values must keep the shape {full}, not {values.shape}.")
        if sigma.shape == values.shape:
            sigma = sigma.reshape(full)
        elif sigma.shape in (leading, leading[-1:]):
            sigma = sigma.reshape(sigma.shape + (1,) * len(shape))
        try:
            values, sigma = values.reshape(full), np.broadcast_to(sigma, full)
        except ValueError:
            raise InputError(
                f"sigma has the shape {sigma.shape}; give a number, one for each point, or {full}."
            ) from None
        present = ~np.isnan(values)
        if np.isinf(values).any() or not present.any():
            raise InputError("values holds infinity, or nothing but NaN.")
        if not ((sigma[present] > 0) & np.isfinite(sigma[present])).all():
            raise InputError("sigma must be positive and finite wherever there is a value.")
        precision = np.divide(1.0, sigma, np.zeros(full), where=present)
        rows = (int(np.prod(leading)), -1)
        return np.where(present, values, 0.0).reshape(rows), precision.reshape(rows)
