"""A picture of a field: what may be drawn, and its values on small segments or triangles."""

from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import extract_type

from .. import _checks
from .._errors import InputError
from .._forms import cellwise, evaluator, orientation, symbolic
from .._forms.point_search import tolerances
from .._io.files import PathLike
from .._jit import compiling
from .._mpi.collective import Array, anywhere, together
from .._variables.coefficients import FUNCTION_OR_CONSTANT, entries, update_ghosts
from .._variables.spaces import parts_of
from . import figures, patches
from .patches import Patches, Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMOOTH = {1: 600, 2: 20_000}
"""So many segments or triangles look smooth: each spans about one or five pixels of a saved figure.
They must be small because Matplotlib blends the colours in each, not the values."""
_FINEST = 500_000
"""A high degree is resolved with at most so many triangles, about one for each pixel."""
_MOST_DIVISIONS = 8
"""A degree counts up to this. UFL's estimate for a nonlinear expression can be far higher, and the
triangles grow with its square."""
_COPIES = 4_000_000
"""Every rank gets the whole picture if the copies have fewer triangles than this in all. At 40 to
120 bytes each, they then take a few hundred MB before Matplotlib draws them."""
_CHUNK = 50_000
"""The points that are evaluated at once. More need more memory, and fewer need more calls."""
_ROUNDING = 1e-14
"""Smaller entries of a unit normal are zero. It is a hundred times the rounding of cos(π/2)."""


def plot_field(
    f: Any, path: PathLike | None = None, *, axes: "Axes | None" = None, plane: Any = None
) -> "Axes":
    """Draw a Function or a UFL expression, and return the axes. Collective.

    A field on a straight line becomes a graph, `axes.lines[-1]`. Any other is coloured, by
    `axes.collections[0]`, which has `set_clim`, `set_cmap` and `colorbar`. Vectors and tensors show
    their magnitude, and vectors in a plane arrows too. Cells with NaN or infinity are grey.

    Args:
        f: The field, on one mesh.
        path: Where to save the figure, as .png, .pdf or .svg.
        axes: Matplotlib axes to draw into; by default those of a new figure.
        plane: Shows a slice of a 3D mesh instead of its surface: `("z", 0.5)`, or a point and a
            normal.

    Example:
        >>> regls.plot_field(ufl.exp(u), "conductivity.png")
    """
    expr = _checked_field(f)
    mesh = _mesh_of(expr)
    comm, rule = mesh.comm, _quadrature_points(expr)
    with together(comm):
        if path is not None:
            figures.format_of(path)
        # Imported here because Matplotlib takes longer to load than the rest of the package.
        from . import field_drawing

        field_drawing.check_axes(axes)
        cut = None if plane is None else _checked_plane(plane, mesh)
    coefficients = symbolic.inputs(expr)
    for coefficient in coefficients:
        update_ghosts(coefficient)
    orientation.prepare(
        mesh, (h.function_space for h in coefficients if isinstance(h, fem.Function))
    )

    picture = _sampled(expr, mesh, _patches(mesh, cut), rule)
    name = f.name if isinstance(f, fem.Function) and f.name != "f" else ""
    with together(comm):
        axes = field_drawing.draw(picture, axes, name, None if cut is None else cut[1])
    if path is not None:
        figures.save(comm, axes, path)
    return axes


def _checked_field(f: Any) -> Any:
    if not isinstance(f, ufl.core.expr.Expr):
        raise InputError(f"f must be a Function or a UFL expression, not {_checks.kind_of(f)}.")
    if isinstance(f, ufl.classes.Condition):
        f = ufl.conditional(f, 1.0, 0.0)
    if ufl.algorithms.extract_arguments(f) or f.ufl_free_indices:
        raise InputError("f must hold no test or trial function, and no free index.")
    if extract_type(f, ufl.classes.Restricted):
        raise InputError("f holds a jump, an average or a side, which exist on facets only.")
    if isinstance(f, fem.Function) and f.ufl_element().is_mixed:
        raise InputError("f is in a mixed space; draw one of its fields, such as f.sub(0).")
    for coefficient in symbolic.inputs(f):
        if not isinstance(coefficient, FUNCTION_OR_CONSTANT):
            raise InputError(f"f holds {coefficient}, a symbol without values; use fem.Function.")
        dtype = entries(coefficient).dtype
        if dtype != np.float64:
            raise InputError(f"f holds {dtype} values; float64 is needed.")
    return f


def _mesh_of(expr: Any) -> Mesh:
    domains = symbolic.needed_domains(expr)
    domains = domains or sorted(symbolic.all_domains(expr), key=lambda d: d.ufl_id())[:1]
    if len(domains) > 1:
        raise InputError("f holds Functions of several meshes; interpolate them onto one first.")
    if not domains or domains[0].ufl_cargo() is None:
        raise InputError("f is on no mesh; it needs a Function, a Constant or the coordinates.")
    mesh = Mesh(domains[0].ufl_cargo(), domains[0])
    if not mesh.topology.dim or not mesh.topology.index_map(mesh.topology.dim).size_global:
        raise InputError("The mesh of f is empty or made of points, so there is nothing to draw.")
    return mesh


def _quadrature_points(expr: Any) -> Array | None:
    """The points of the quadrature elements in an expression, if it has any."""
    elements = map(parts_of, ufl.algorithms.extract_elements(expr))
    simple = [part.element for parts in elements for part in parts]
    rules = [element.custom_quadrature()[0] for element in simple if element.is_quadrature]
    if any(not np.array_equal(rule, rules[0]) for rule in rules):
        raise InputError("f holds quadrature elements with different rules; draw them one by one.")
    return rules[0] if rules else None


def _checked_plane(plane: Any, mesh: Mesh) -> tuple[Array, Array]:
    """A point and a unit normal."""
    if mesh.topology.dim != 3:
        raise InputError(f"plane is for 3D meshes, and that of f is {mesh.topology.dim}D.")
    wrong = InputError(
        f'plane must be an axis and a position, as ("z", 0.5), or a point and a normal that is not '
        f"zero, as ((0, 0, 0.5), (0, 1, 1)); it is {plane!r}."
    )
    try:
        first, second = plane
        if isinstance(first, str):
            second, position = np.eye(3)[["x", "y", "z"].index(first)], second
            first = _checks.number("plane", position, minimum=-np.inf) * second
        point, normal = both = _checks.reals("plane", [first, second])
    except (TypeError, ValueError) as error:
        raise wrong from error
    if both.shape != (2, 3) or not np.isfinite(both).all() or not normal.any():
        raise wrong
    normal = normal / np.hypot.reduce(normal)
    return point, np.where(np.abs(normal) < _ROUNDING, 0.0, normal)


def _patches(mesh: Mesh, cut: tuple[Array, Array] | None) -> Patches:
    if cut is None:
        return patches.of_surface(mesh) if mesh.topology.dim == 3 else patches.of_cells(mesh)
    found = patches.of_slice(mesh, *cut, tolerances(mesh)[0])
    if not anywhere(mesh.comm, len(found.cells)):
        lowest, highest = cellwise.bounding_box(mesh).tolist()
        raise InputError(f"plane misses the mesh, which reaches from {lowest} to {highest}.")
    return found


def _divisions(expr: Any, mesh: Mesh, dimension: int, count: int, stepped: bool) -> int:
    """Into how many parts to divide each edge of `count` patches.

    A `stepped` field is constant around each quadrature point, and gets two parts more.
    """
    degree = int(np.max(estimate_total_polynomial_degree(expr)))
    if not patches.is_affine(mesh):
        degree = max(degree, mesh.ufl_domain().ufl_coordinate_element().degree)
    smooth, finest = ((limit / count) ** (1 / dimension) for limit in (_SMOOTH[dimension], _FINEST))
    return int(max(smooth, min(degree + 2 * stepped, _MOST_DIVISIONS, finest), 1))


def _sampled(expr: Any, mesh: Mesh, found: Patches, rule: Array | None) -> Picture:
    comm, dimension = mesh.comm, found.corners.shape[1] - 1
    count, expr = comm.allreduce(len(found.cells)), symbolic.expanded(expr)
    shape = basix.CellType.interval if dimension == 1 else basix.CellType.triangle
    divisions = _divisions(expr, mesh, dimension, count, rule is not None)
    grid, simplices = patches.lattice(shape, divisions)
    weights = np.column_stack([1 - grid.sum(axis=1), grid])
    tables, stride = [], max(_CHUNK // len(grid), 1)
    with together(comm):
        with compiling("f"):
            lowered = evaluator.lower(expr)
        for start in range(0, max(len(found.cells), 1), stride):
            sites = found.pick(slice(start, start + stride)).sites(mesh, weights)
            if rule is not None:
                sites.numbers = scipy.spatial.KDTree(rule).query(sites.reference)[1]
            values = evaluator.evaluate(lowered, [sites])[:, :, 0]
            tables.append(np.hstack([sites.points(), values]))
    own = np.vstack(tables)
    table = _collected(comm, own, len(grid), count * len(simplices) * comm.size < _COPIES)
    joined = np.arange(0, len(table), len(grid))[:, None, None] + simplices
    box, is_vector = cellwise.box_of(comm, own[:, :3]), expr.ufl_shape == (mesh.geometry.dim,)
    return Picture(table[:, :3], joined.reshape(-1, dimension + 1), table[:, 3:], box, is_vector)


def _collected(comm: MPI.Comm, own: Array, patch_rows: int, to_all: bool) -> Array:
    """Gather all rows on the first rank. The others get a patch or all, to have like artists."""
    parts = comm.gather(own)
    table = own if parts is None else np.vstack(parts)
    if comm.size == 1:
        return table
    shared: Array = comm.bcast(table if to_all else table[:patch_rows])
    return table if comm.rank == 0 else shared
