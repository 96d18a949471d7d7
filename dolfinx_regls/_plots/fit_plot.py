"""A picture of point or integral data against the model's values."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._io.files import PathLike
from .._model.data_set import DataSet
from .._model.description import description_of
from .._model.measured_residuals import IntegralResidual, PointResidual, SensorDescription
from .._mpi.collective import Array, Indices
from .._problem.problem import Problem, compiled_of
from .._problem.queries import predict
from . import figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more curves, each of Matplotlib's ten colours would be used more than twice.
_MOST_CURVES = 20
# More error bars would lie under three pixels apart in a saved figure, and merge.
_MOST_BARS = 300
# Sensors lie along an axis if they stray from it by this share of their extent. That is far above
# the rounding of computed positions, and far below any offset that is meant.
_ALIGNED = 1e-9


def plot_fit(
    problem: Problem,
    residual: PointResidual | IntegralResidual,
    path: PathLike | None = None,
    *,
    axes: "Axes | None" = None,
) -> "Axes":
    """Draw the data as marks, with bars of ±σ, and the model at the current controls as lines.

    Up to 20 series are drawn against time, and sensors along an axis against that coordinate. Other
    data are drawn against the model's values, where a good fit follows the diagonal.

    Args:
        problem: The problem.
        residual: Its data, or others that `problem.predict` takes.
        path: A .png, .pdf or .svg file to save the figure as.
        axes: Matplotlib axes to draw into, in place of a new figure.

    Example:
        >>> regls.plot_fit(problem, misfit, "fit.png")
    """
    compiled = compiled_of("plot_fit", problem)
    predicted, given = predict(compiled, residual, "plot_fit")
    values, precision = given.read()
    values = np.where(precision > 0, values, np.nan).ravel()
    errors = np.divide(1.0, precision, np.zeros_like(precision), where=precision > 0).ravel()
    errors *= given.states_noise() and np.isfinite(values).sum() <= _MOST_BARS
    description = description_of(residual)
    points = description.points if isinstance(description, SensorDescription) else None
    axes = figures.new_axes() if axes is None else axes
    curves = _curves(given, points, predicted.shape[1])
    if curves is None:
        _draw_against_model(axes, values, errors, predicted.ravel())
    else:
        _draw_curves(axes, *curves, values, errors, predicted.ravel())
    axes.grid(alpha=0.3)
    if axes.get_xscale() == "linear":
        axes.locator_params(axis="x", nbins=6)  # long numbers would overlap
    if path is not None:
        figures.save(compiled.comm, axes, path)
    return axes


def _curves(given: DataSet, points: Array | None, width: int) -> tuple[str, Array, Indices] | None:
    """What to draw along, with its value for each datum and the curve that each belongs to."""
    columns, times = np.tile(np.arange(width), given.rounds), given.times
    if given.combine is not None or points is None:
        place = columns
    else:
        _, first, alike = np.unique(points, axis=0, return_index=True, return_inverse=True)
        of_source = first.argsort().argsort()[alike.reshape(-1)]  # in the user's order
        place = of_source[columns // given.components] * given.components
        place += columns % given.components
    name, along = "time", None
    if times is not None and np.ptp(times):
        if given.rounds > 1 or given.combine is None:
            along = times[:: given.sources if given.rounds > 1 else 1]
            along = along.repeat(len(columns) // len(along))
    elif given.combine is None and points is not None:
        extent = np.ptp(points, axis=0)
        varying = np.flatnonzero(extent > _ALIGNED * extent.max())
        if len(varying) == 1:
            name, place = "xyz"[varying[0]], columns % given.components
            along = points[columns // given.components, varying[0]]
    if along is None or not len(np.unique(place)) <= min(_MOST_CURVES, len(place) / 2):
        return None
    return name, along, place


def _marks(axes: "Axes", x: Array, values: Array, errors: Array, **style: Any) -> Any:
    size = 4 if len(x) <= _MOST_BARS else 2
    bars = errors if errors.any() else None
    return axes.errorbar(
        x, values, bars, fmt="o", markersize=size, fillstyle="none", elinewidth=0.7, **style
    )


def _draw_curves(
    axes: "Axes",
    name: str,
    along: Array,
    curve_of: Indices,
    values: Array,
    errors: Array,
    predicted: Array,
) -> None:
    curves, explained = np.unique(curve_of), bool(axes.get_legend_handles_labels()[1])
    for curve in curves:
        members = np.flatnonzero(curve_of == curve)
        members = members[np.argsort(along[members], kind="stable")]
        x = along[members]
        (line,) = axes.plot(x, predicted[members])
        marks = _marks(axes, x, values[members], errors[members], color=line.get_color())
        if len(curves) > 1:
            line.set_label(f"series {curve}")
        elif not explained:
            line.set_label("model")
            marks.set_label("data")
    axes.set(xlabel=name, title="data and model")
    axes.legend(ncols=1 + len(curves) // 8, fontsize="small")


def _draw_against_model(axes: "Axes", values: Array, errors: Array, predicted: Array) -> None:
    _marks(axes, predicted, values, errors)
    drawn = predicted[np.isfinite(values + predicted)]
    if drawn.size:
        axes.axline((drawn[0], drawn[0]), slope=1, color="k", linewidth=0.8)
    axes.set(xlabel="model", ylabel="data", title="data against model")
