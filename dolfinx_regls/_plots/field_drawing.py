"""Draws the values of a field with Matplotlib: as a graph, in a plane, or in space."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.tri import Triangulation

from .. import _checks
from .._errors import InputError
from .._forms.pull_back import SPACINGS
from .._mpi.collective import Array, Indices, Mask
from .figures import new_axes
from .patches import Picture

# Colours, widths, margins and sizes, here and in the calls below, only affect the look.
_MISSING = "0.8"  # light grey
_TILES: dict[str, Any] = {"antialiased": False, "linewidths": 0, "rasterized": True}  # no seams
_STROKES: dict[str, Any] = {"linewidths": 3, "capstyle": "round"}
_ARROW_STYLE: dict[str, Any] = {"color": "w", "edgecolor": "k", "linewidth": 0.4, "width": 0.006}
# The arrows along the longer side. More would hide the colours, and fewer would miss eddies.
_ARROWS = 20
# A domain that is so many times longer than wide is stretched. To scale, it would be a fifth of an
# inch high.
_THIN = 25
# A side that is this share of the longest has no extent. That is far above the rounding of a
# rotated mesh, and far below the thickness of a real one.
_FLAT = 1e-10
# Values that differ by this share of the largest are drawn as equal. It is a few thousand rounding
# errors: less would show the noise of a constant field, and more would hide true variation.
_ROUNDING = 1e-12
# The direction from which Matplotlib shows 3D axes: an elevation of 30° and an azimuth of -60°.
_VIEW = np.array([0.433, -0.75, 0.5])
_LONGEST_TITLE = 60  # About so many characters fit above the axes.


def check_axes(axes: object) -> None:
    if axes is not None and not isinstance(axes, Axes):
        raise InputError(f"axes must be one Matplotlib Axes, not {_checks.kind_of(axes)}.")


def draw(picture: Picture, axes: Axes | None, name: str, normal: Array | None) -> Axes:
    """Draw into `axes` or a new figure. `normal` is that of the plane, if it is a slice."""
    sides = np.ptp(picture.box, axis=0)
    # Far from the origin, the coordinates themselves are off by a few units in the last place.
    rounding = _FLAT * sides.max() + SPACINGS * np.spacing(np.abs(picture.box).max())
    spanned = np.flatnonzero(sides > rounding)
    in_space = len(spanned) == 3 and normal is None
    is_new, axes = axes is None, axes or new_axes("3d" if in_space else None)
    if axes.name == "3d":
        _in_space(picture, axes)
    elif len(spanned) == 1 and picture.simplices.shape[1] == 2:
        _graph(picture, axes, int(spanned[0]), name, rounding)
    elif in_space:
        _projected(picture, axes)
    else:
        _in_plane(picture, axes, spanned, normal, resize=is_new)
    if name:
        text = "".join(c if c.isprintable() else " " for c in name)
        text = text if len(text) <= _LONGEST_TITLE else text[: _LONGEST_TITLE - 1] + "…"
        axes.set_title(text, parse_math="$" not in text, usetex=False)
    return axes


def _limits(scalars: Array) -> tuple[float, float]:
    """The range of the values. Rounding errors of a constant field are not blown up."""
    if np.isnan(scalars).all():
        return 0.0, 1.0
    low, high = float(np.nanmin(scalars)), float(np.nanmax(scalars))
    size = max(abs(low), abs(high))
    if high - low > _ROUNDING * size:
        return low, high
    margin = 0.1 * size or 1.0
    return low - margin, high + margin


def _graph(picture: Picture, axes: Axes, axis: int, name: str, rounding: float) -> None:
    x, scalars = picture.points[:, axis], picture.scalars()
    ends = np.take_along_axis(picture.simplices, x[picture.simplices].argsort(axis=1), axis=1)
    ends = ends[x[ends[:, 0]].argsort()]
    gaps = 2 + 2 * np.flatnonzero(x[ends[1:, 0]] - x[ends[:-1, 1]] > rounding)
    curve = (np.insert(array[ends.reshape(-1)], gaps, np.nan) for array in (x, scalars))
    axes.plot(*curve, label=name.replace("$", r"\$") or None)
    low, high = _limits(scalars)
    axes.update_datalim([(picture.box[0, axis], low), (picture.box[1, axis], high)])
    axes.autoscale_view()
    axes.set_xlabel("xyz"[axis])
    if picture.has_parts:
        axes.set_ylabel("magnitude")


def _in_plane(
    picture: Picture, axes: Axes, spanned: Indices, normal: Array | None, *, resize: bool
) -> None:
    if normal is None or np.count_nonzero(normal) == 1:
        across = 2 if normal is None else int(np.abs(normal).argmax())
        shown = spanned if len(spanned) == 2 else np.delete(np.arange(3), across)
        frame, labels = np.eye(3)[shown], ["xyz"[axis] for axis in shown]
    else:
        frame = _facing(normal)
        labels = [f"along ({', '.join(f'{c + 0:.2g}' for c in row)})" for row in frame.round(9)]
    flat = picture.points @ frame.T
    _colour(picture, axes, flat, picture.simplices)
    width, height = np.ptp(flat, axis=0)
    to_scale = max(width, height) <= _THIN * min(width, height)
    if picture.is_vector and picture.simplices.shape[1] == 3 and to_scale:
        _arrows(picture, axes, flat, picture.values @ frame.T[: picture.values.shape[1]])
    axes.set(xlabel=labels[0], ylabel=labels[1], aspect="equal" if to_scale else "auto")
    axes.ticklabel_format(scilimits=(-3, 4))
    axes.margins(0 if picture.simplices.shape[1] == 3 else 0.05)
    if resize and to_scale:
        figure: Any = axes.figure
        figure.set_layout_engine("compressed")
        if width > 1.5 * height:
            figure.set_size_inches(7, max(1.0 + 5.2 * height / width, 2.0))


def _facing(normal: Array) -> Array:
    """Two unit vectors in the plane of a normal that is not vertical; the first is level."""
    level = np.cross([0.0, 0.0, 1.0], normal)
    frame = np.array([level, np.cross(normal, level)])
    frame /= np.hypot.reduce(frame, axis=1, keepdims=True)
    return frame


def _projected(picture: Picture, axes: Axes) -> None:
    """A view of a body on flat axes, painted from the back to the front."""
    depth = (picture.points @ _VIEW)[picture.simplices].sum(axis=1)
    simplices = picture.simplices[depth.argsort()]
    _colour(picture, axes, picture.points @ _facing(_VIEW).T, simplices, layered=True)
    axes.set_aspect("equal")
    axes.set_axis_off()


def _colour(
    picture: Picture, axes: Axes, flat: Any, simplices: Indices, *, layered: bool = False
) -> None:
    scalars = picture.scalars()
    missing: Mask = np.isnan(scalars[simplices]).any(axis=1)
    artist: Any
    if simplices.shape[1] == 2:
        artist = LineCollection(flat[simplices], **_STROKES)
    elif layered:
        artist = PolyCollection(flat[simplices], **_TILES)
    else:
        triangles = Triangulation(flat[:, 0], flat[:, 1], simplices, mask=missing)
        artist = axes.tripcolor(triangles, scalars, shading="gouraud", rasterized=True)
        if missing.any():
            axes.add_collection(PolyCollection(flat[simplices[missing]], color=_MISSING, **_TILES))
    if artist.axes is None:
        _fill(artist, scalars, simplices)
        axes.add_collection(artist)
    axes.autoscale_view()
    _add_scale(picture, axes, artist)


def _in_space(picture: Picture, axes: Any) -> None:
    from mpl_toolkits.mplot3d import art3d  # type: ignore[import-untyped]

    corners = picture.points[picture.simplices]
    if corners.shape[1] == 2:
        artist = art3d.Line3DCollection(corners, **_STROKES)
    else:
        artist = art3d.Poly3DCollection(corners, **_TILES)
    _fill(artist, picture.scalars(), picture.simplices)
    axes.add_collection(artist, autolim=False)
    sides = np.ptp(picture.box, axis=0)
    shown = np.maximum(sides, sides.max() / _THIN)
    for axis, middle, side in zip("xyz", picture.box.mean(axis=0), shown, strict=True):
        axes.set(**{f"{axis}lim": (middle - side / 2, middle + side / 2), f"{axis}label": axis})
        axes.locator_params(axis=axis, nbins=max(round(5 * side / shown.max()), 1))
        getattr(axes, f"{axis}axis").set_major_formatter("{x:.8g}")
    axes.tick_params(labelsize="small", pad=0)
    axes.set_box_aspect(shown / shown.max(), zoom=0.9)
    _add_scale(picture, axes, artist, pad=0.1)


def _fill(artist: Any, scalars: Array, simplices: Indices) -> None:
    """Give each segment or triangle one colour."""
    artist.set_array((scalars[simplices] / simplices.shape[1]).sum(axis=1))
    artist.set_cmap(artist.get_cmap().with_extremes(bad=_MISSING))


def _add_scale(picture: Picture, axes: Axes, artist: Any, pad: float = 0.04) -> None:
    artist.set_clim(*_limits(picture.scalars()))
    axes.figure.colorbar(artist, ax=axes, pad=pad, label="magnitude" * picture.has_parts)


def _arrows(picture: Picture, axes: Axes, flat: Array, vectors: Array) -> None:
    """Draw an arrow in each square of a grid, for the triangle that is nearest to its middle."""
    places, vectors = (array[picture.simplices].mean(axis=1) for array in (flat, vectors))
    spacing = np.ptp(flat, axis=0).max() / _ARROWS
    squares, offsets = np.divmod((places - flat.min(axis=0)) / spacing, 1.0)
    order = np.hypot(*(offsets - 0.5).T).argsort()
    chosen = order[np.unique((squares @ [1, _ARROWS + 1])[order], return_index=True)[1]]
    chosen = chosen[np.isfinite(vectors[chosen]).all(axis=1)]
    longest = np.hypot(*vectors[chosen].T).max(initial=0.0)
    # A vector that is normal to a slice has only rounding errors in it.
    if longest > _ROUNDING * _limits(picture.scalars())[1]:
        arrows, length = (vectors[chosen] / longest).T, {"scale": 1.2 / spacing, "scale_units": "x"}
        axes.quiver(*places[chosen].T, *arrows, pivot="middle", **(_ARROW_STYLE | length))
