"""The residuals of measured data, at points or as integrals, as the user states them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_type

from .. import _checks
from .._errors import InputError
from .._mpi.collective import Array
from .covariance import Covariance, checked_matrix
from .data_set import DataSet, Matrix, TransformArgument, checked_transform, with_precision
from .description import ResidualDescription
from .losses import Loss, checked_loss
from .residual import AnyResidual, checked_expression
from .validation import as_expression, check_form, checked_points


class _Unstated(float):
    """Tells the default σ from a 1 that the user means."""


UNSTATED: float = _Unstated(1.0)


class MeasuredResidual(AnyResidual):
    """The base of the residuals of point and integral data.

    A subclass says what it reads, and then calls `_take_data`. It has `_count` sources, which
    messages call by their `_kind`, and each gives a reading of the shape `_shape`.
    """

    _assignable = ("values", "sigma")
    _kind: str
    _count: int
    _shape: tuple[int, ...]

    def _take_data(
        self,
        values: ArrayLike,
        sigma: ArrayLike | None,
        times: ArrayLike | None,
        loss: Loss | str | None,
        combine: Matrix | None,
        transform: TransformArgument,
        covariance: Matrix | None,
    ) -> None:
        """Check and keep the arguments that all measured data share."""
        self._loss, self._transform = checked_loss(loss), checked_transform(transform)
        in_order = self._loss is not None
        self._covariance = None if covariance is None else Covariance(covariance, in_order=in_order)
        self._times = None if times is None else _checks.reals("times", times).reshape(-1)
        if self._times is not None and not np.isfinite(self._times).all():
            raise InputError("times holds NaN or infinity; only values may be missing.")
        self._combine = None if combine is None else self._checked_combination(combine)
        self.weight = 1.0
        self.values = _checks.reals("values", values)
        self._default = np.array(1.0) if sigma is None or sigma is UNSTATED else None
        self.sigma = _checks.reals("sigma", sigma) if self._default is None else self._default
        self._by_time, self._full = self._layout(self.values.shape)
        self._rounds = self._full[0] if self._by_time else 1
        self._read()

    def _checked_combination(self, given: Any) -> scipy.sparse.csr_array:
        matrix, readings = checked_matrix("combine", given), self._count * math.prod(self._shape)
        matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or matrix.shape[1] != readings or not matrix.shape[0]:
            raise InputError(
                f"combine needs a row for each datum and a column for each of the {readings} "
                f"readings, but has the shape {matrix.shape}."
                + f" It acts at each time; to mix times, list a {self._kind} once for each."
                * (self._times is not None)
            )
        matrix = scipy.sparse.csr_array(matrix)
        if not np.isfinite(matrix.data).all() or not matrix.nnz:
            raise InputError("combine holds NaN or infinity, or nothing but zeros.")
        return matrix

    def _layout(self, given: tuple[int, ...]) -> tuple[bool, tuple[int, ...]]:
        """Return whether the first axis of `values` is time, and their shape with all axes."""
        count, times = self._count, self._times
        one = (count, *self._shape) if self._combine is None else self._combine.shape[:1]

        def whole(shape: tuple[int, ...]) -> tuple[int, ...] | None:
            if self._combine is not None:
                return shape if math.prod(shape) == one[0] else None
            spellings = [one, (count, math.prod(self._shape))] + [self._shape] * (count == 1)
            return one if shape in spellings else None

        rest, found = whole(given[1:]), whole(given)
        if times is not None and given[:1] == times.shape and rest is not None:
            return True, (len(times), *rest)
        if found is None:
            grid = "" if times is None else f" or {(len(times), *one)}"
            raise InputError(f"values must have the shape {one}{grid}, not {given}.")
        if times is not None and len(times) not in (1, count):
            raise InputError(
                f"There are {count} {self._kind}s and values, but {len(times)} times."
                if self._combine is None
                else f"times has {len(times)} entries for {count} {self._kind}s. {_AS_GRID}"
            )
        if times is not None and self._combine is not None and one == times.shape and np.ptp(times):
            raise InputError(
                f"times could be those of the {self._kind}s or of the values, since combine has a "
                f"row for each {self._kind}. {_AS_GRID}"
            )
        return False, found

    def _read(self) -> tuple[Array, Array]:
        """Check `values` and `sigma`, and give them as `DataSet.read` does."""
        values, full = _checks.reals("values", self.values), self._full
        try:
            fits = self._layout(values.shape) == (self._by_time, full)
        except InputError:
            fits = False
        if not fits:
            raise InputError(f"values must keep the shape {full}, not {values.shape}.")
        if self._covariance is None:
            pair = with_precision(values.reshape(full), self._sigmas(values.shape), "sigma")
        elif not np.array_equal(self.sigma, 1.0):
            raise InputError(
                "covariance takes the place of sigma; give only one of them. To scale it by s², "
                "divide weight by that."
            )
        else:
            deviations = self._covariance.deviations_for(full)
            pair = with_precision(values.reshape(full), deviations, "The diagonal of covariance")
            self._covariance.whitener(pair[1] > 0)
        return pair[0].reshape(self._rounds, -1), pair[1].reshape(self._rounds, -1)

    def _sigmas(self, given: tuple[int, ...]) -> Array:
        sigma, full = _checks.reals("sigma", self.sigma), self._full
        leading = full if self._combine is not None else full[: 1 + self._by_time]
        if sigma.shape == given:
            return sigma.reshape(full)
        if sigma.shape in (leading, leading[-1:]):
            sigma = sigma.reshape(sigma.shape + (1,) * (len(full) - len(leading)))
        try:
            return np.broadcast_to(sigma, full)
        except ValueError:
            each = self._kind if self._combine is None else "row of combine"
            raise InputError(
                f"sigma has the shape {sigma.shape}; give a number, one for each {each}, or {full}."
            ) from None

    def _states_noise(self) -> bool:
        untouched = self.sigma is self._default and self.sigma == 1 and self.weight == 1
        return self._covariance is not None or not untouched

    def _data_set(self) -> DataSet:
        times = self._times
        if times is not None:
            times = times.repeat(self._count) if self._by_time else np.resize(times, self._count)
        return DataSet(
            self._count,
            math.prod(self._shape),
            self._rounds,
            times,
            self._read,
            self._combine,
            self._transform,
            self._covariance,
            self._loss,
            self._states_noise,
        )


_AS_GRID = (
    "To give each value a time of its own, make values a table of the shape (times, rows of "
    "combine), with NaN where nothing was measured."
)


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

    Example:
        sensors = PointResidual(y, [[0.2, 0.5], [0.8, 0.5]], [1.3, 0.9], sigma=0.05)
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
        domain = ufl.domain.extract_domains(expr)[0]
        dimension = domain.ufl_coordinate_element().reference_value_size
        self._points = checked_points("points", _checks.reals("points", points), dimension)
        self._kind, self._count, self._shape = "point", len(self._points), self.expr.ufl_shape
        self._take_data(values, sigma, times, loss, combine, transform, covariance)

    def _hand_over(self) -> ResidualDescription:
        return SensorDescription(self.expr, self._points, self._outside, self._data_set())


@dataclass(frozen=True, eq=False)
class FormsDescription(ResidualDescription):
    """An `IntegralResidual`, without its weight."""

    forms: Sequence[ufl.Form]
    data: DataSet


class IntegralResidual(MeasuredResidual):
    """The term weight/2 Σ |(assembled form_i - d_i) / σ_i|² of the objective.

    It is for forces, fluxes, means and volumes. Every rank passes the same arrays, which are
    copied.

    Args:
        forms: A UFL form without test and trial functions, or a list of n of them. They may hold
            any of the states and controls.
        values: The d_i, as (n,), or (len(times), n) if all forms are read at all times. For one
            form that axis may be left out. NaN marks a missing value.
        sigma: The σ_i: a number, one for each form, or one for each value. None stands for 1.
        times: The time of each form, or the times of the first axis of `values`. Between two
            steps the integrals are interpolated linearly.
        loss: `Huber`, `Cauchy` or `SmoothL1`, in place of the half square of each value.
        combine: As for `PointResidual`, with a column for each form.
        transform: Likewise.
        covariance: Likewise.

    Attributes:
        values: May be changed between solves.
        sigma: Likewise.
        weight: Likewise; it starts as 1.

    Example:
        flux = IntegralResidual(ufl.dot(ufl.grad(y), normal) * ds(1), 2.4, sigma=0.1)
    """

    def __init__(
        self,
        forms: ufl.Form | Iterable[ufl.Form],
        values: ArrayLike,
        *,
        sigma: ArrayLike | None = UNSTATED,
        times: ArrayLike | None = None,
        loss: Loss | str | None = None,
        combine: Matrix | None = None,
        transform: TransformArgument = None,
        covariance: Matrix | None = None,
    ) -> None:
        # UFL expressions are iterable too, over their components.
        if isinstance(forms, Iterable) and not hasattr(forms, "ufl_shape"):
            self._forms = [checked_scalar_form(f"forms[{i}]", f) for i, f in enumerate(forms)]
        else:
            self._forms = [checked_scalar_form("forms", forms)]
        if not self._forms:
            raise InputError("forms is empty.")
        self._kind, self._count, self._shape = "form", len(self._forms), ()
        self._take_data(values, sigma, times, loss, combine, transform, covariance)

    def _hand_over(self) -> ResidualDescription:
        return FormsDescription(self._forms, self._data_set())


def checked_scalar_form(name: str, form: Any) -> ufl.Form:
    """Return `form`, if it assembles to a number."""
    check_form(name, form, "'* dx' or '* ds'")
    if extract_type(form, ufl.Argument):
        raise InputError(
            f"{name} holds a test or trial function, and so is no number. To put a Function w in "
            "place of the test function, write ufl.action(form, w)."
        )
    return form
