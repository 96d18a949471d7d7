"""Sensor data as the user states it."""

from collections.abc import Sequence
from dataclasses import dataclass

import ufl
from numpy.typing import ArrayLike

from ... import _checks
from ..._mpi.collective import Array
from ..description import ResidualDescription
from ..losses import Loss
from ..residual import checked_expression
from ..validation import as_expression, checked_points
from .data_set import UNSTATED, DataSet, Matrix, MeasuredResidual
from .transform import TransformArgument


@dataclass(frozen=True, eq=False)
class SensorDescription(ResidualDescription):
    """A `PointResidual`, without its weight. Its points are (n, 3)."""

    expr: ufl.core.expr.Expr
    points: Array
    outside: str
    data: DataSet


class PointResidual(MeasuredResidual):
    """The term weight/2 Σ |(expr(x_i) - d_i) / σ_i|² of the objective.

    Every rank passes the same arrays, which are copied.

    Args:
        expr: A UFL scalar, vector or tensor of states, controls and data. A list of them, such
            as the states of several experiments, is stacked along a new first axis.
        points: The x_i, as (n, gdim) or (n, 3).
        values: The d_i, as (n, *expr.ufl_shape), or (len(times), n, *expr.ufl_shape) if all
            sensors are read at all times. NaN marks a missing value.
        sigma: The σ_i: a number, one for each point, or one for each value. None stands for 1.
        times: The time of each point, or the times of the first axis of `values`. Between two
            steps `expr` is interpolated linearly.
        loss: `Huber`, `Cauchy` or `SmoothL1`, in place of the half square of each value.
        combine: A dense or sparse matrix that takes the readings of one time, flattened in C
            order, to what was measured. `values` then has an entry for each of its rows.
        transform: "log", or a pair of elementwise NumPy functions (f, f′). It is applied to the
            prediction, after `combine`; `values` and `sigma` are those of f.
        covariance: In place of `sigma`: that of all values in C order, or that of their last
            axes, such as the values of one time. Dense or sparse.
        outside: What to do with a point off the mesh: "error", "skip" its values, or read the
            "nearest" point of the mesh. The last two warn with the number of points.

    Attributes:
        values: May be changed between solves.
        sigma: Likewise.
        weight: Likewise; it starts as 1.
    """

    _added = ("combine", "transform", "covariance", "outside")
    expr: ufl.core.expr.Expr

    def __init__(
        self,
        expr: ufl.core.expr.Expr | Sequence[ufl.core.expr.Expr],
        points: ArrayLike,
        values: ArrayLike,
        *,
        sigma: ArrayLike | None = UNSTATED,
        times: ArrayLike | None = None,
        loss: Loss | str | None = None,
        combine: Matrix | None = None,
        transform: TransformArgument = None,
        covariance: Matrix | None = None,
        outside: str = "error",
    ) -> None:
        if isinstance(expr, list | tuple):
            expr = as_expression("expr", [checked_expression(item) for item in expr])
        self._keep(expr=checked_expression(expr))
        self._outside = _checks.choice("outside", outside, ("error", "skip", "nearest"))
        dimension = (
            ufl.domain.extract_domains(expr)[0].ufl_coordinate_element().reference_value_size
        )
        self._points = checked_points("points", _checks.reals("points", points), dimension)
        self._take_data(
            kind="point",
            count=len(self._points),
            shape=self.expr.ufl_shape,
            values=values,
            sigma=sigma,
            times=times,
            loss=loss,
            combine=combine,
            transform=transform,
            covariance=covariance,
        )

    def _hand_over(self) -> ResidualDescription:
        return SensorDescription(self.expr, self._points, self._outside, self._data_set())
