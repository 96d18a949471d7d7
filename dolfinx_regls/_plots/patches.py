"""Segments and triangles in the cells of a mesh, which a picture of a field is made of."""

from typing import NamedTuple

import basix
import numpy as np
import scipy.spatial
from dolfinx.mesh import Mesh

from .. import _compat
from .._forms.sites import Sites
from .._mpi.collective import Array, Indices
from .._mpi.routing import scramble
from .._variables.spaces import owned_cells

# Delaunay's method gives a lattice some flat simplices, whose determinant is mere rounding. That of
# a true one is at least 1/parts^dimension, which is above 1e-5 for the lattices that are used.
_FLAT = 1e-9
# A cell that is not affine is cut as a lattice of tetrahedra with so many parts on each edge. More
# would follow a curved cell better, at a cost that grows with their cube.
_CURVED_PARTS = 3
# The triangles in which a plane cuts a tetrahedron, by the edges that their corners lie on. The
# key is the number of vertices above the plane, which come first.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Patches(NamedTuple):
    """Segments or triangles on this rank.

    Attributes:
        cells: The cell of each.
        corners: Their reference coordinates, as (patches, 2 or 3, dimension of the cell).
        facets: The local facet that each lies on, if they make up the surface.
    """

    cells: Indices
    corners: Array
    facets: Indices | None = None

    def pick(self, chosen: Indices | slice) -> "Patches":
        facets = None if self.facets is None else self.facets[chosen]
        return Patches(self.cells[chosen], self.corners[chosen], facets)

    def sites(self, mesh: Mesh, weights: Array) -> Sites:
        """The points with these barycentric coordinates, patch after patch."""
        reference = (weights @ self.corners).reshape(-1, mesh.topology.dim)
        facets = None if self.facets is None else self.facets.repeat(len(weights))
        return Sites(mesh, self.cells.repeat(len(weights)), reference, facets)


class Picture(NamedTuple):
    """A field on small segments or triangles.

    Attributes:
        points: As (points, 3).
        simplices: The two or three points of each.
        values: As (points, components).
        box: The lowest and the highest corner of the whole.
        is_vector: Whether the components are along the coordinates.
    """

    points: Array
    simplices: Indices
    values: Array
    box: Array
    is_vector: bool

    def scalars(self) -> Array:
        """The value or the magnitude at each point; NaN where it is not finite."""
        with np.errstate(over="ignore"):
            shown = np.hypot.reduce(self.values, axis=1) if self.has_parts else self.values[:, 0]
        return np.where(np.isfinite(shown), shown, np.nan)

    @property
    def has_parts(self) -> bool:
        return self.values.shape[1] > 1


def lattice(cell: basix.CellType, parts: int) -> tuple[Array, Indices]:
    """Points that divide each edge of a reference cell into `parts`, and simplices between them."""
    points = basix.create_lattice(cell, parts, basix.LatticeType.equispaced, True)
    if cell == basix.CellType.interval:
        return points, np.arange(parts)[:, None] + np.arange(2)
    if len(points) == points.shape[1] + 1:
        return points, np.arange(len(points))[None]
    simplices = scipy.spatial.Delaunay(points).simplices
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return points, simplices[np.abs(np.linalg.det(edges)) > _FLAT]


def is_affine(mesh: Mesh) -> bool:
    return bool(mesh.ufl_domain().is_piecewise_linear_simplex_domain())


def of_cells(mesh: Mesh) -> Patches:
    """All of a mesh of one or two dimensions."""
    points, simplices = lattice(_compat.cell_type(mesh), 1)
    cells = owned_cells(mesh)
    return Patches(cells.repeat(len(simplices)), np.tile(points[simplices], (len(cells), 1, 1)))


def of_surface(mesh: Mesh) -> Patches:
    """The boundary of a mesh of three dimensions. Collective."""
    # DOLFINx's own list of facets is unfit for prisms and pyramids, which have two kinds.
    cell, topology = _compat.cell_type(mesh), mesh.topology
    corners = topology.connectivity(3, 0).array.reshape(-1, len(basix.geometry(cell)))
    numbers = topology.index_map(0).local_to_global(corners[owned_cells(mesh)].reshape(-1))
    hashes = scramble(numbers.astype(np.uint64) + np.uint64(1)).reshape(-1, corners.shape[1])
    keys = np.column_stack([hashes[:, facet].sum(axis=1) for facet in basix.topology(cell)[2]])
    outer = np.isin(keys, _single(np.concatenate(mesh.comm.allgather(_single(keys)))))
    local, vertices = [], []
    for number, facet in enumerate(basix.topology(cell)[2]):
        for first in range(len(facet) - 2):
            local.append(number)
            vertices.append(facet[first : first + 3])
    cells, which = np.nonzero(outer[:, local])
    return Patches(cells, basix.geometry(cell)[np.array(vertices)[which]], np.array(local)[which])


def _single(keys: Indices) -> Indices:
    distinct, counts = np.unique(keys, return_counts=True)
    return distinct[counts == 1]


def of_slice(mesh: Mesh, point: Array, normal: Array, rounding: float) -> Patches:
    """Where a plane meets a mesh of three dimensions. Collective.

    Between two cells it is taken in the one that the unit `normal` points into.
    """
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    node_heights = ((mesh.geometry.x - point) @ normal)[_compat.geometry_dofmap(mesh)]

    def snapped(heights: Array) -> Array:
        return np.where(np.abs(heights) <= rounding, 0.0, heights)

    points, tetrahedra = lattice(_compat.cell_type(mesh), 1 if is_affine(mesh) else _CURVED_PARTS)
    own = node_heights[owned_cells(mesh)]
    near = np.flatnonzero(np.abs(own).min(axis=1) <= np.ptp(own, axis=1) + rounding)
    heights = snapped(own[near] @ element.tabulate(0, points)[0].T)
    above = (heights > 0)[:, tetrahedra].sum(axis=2)
    cells, corners = [], []
    for count, triangles in _CUTS.items():
        cut, which = np.nonzero(above == count)
        vertices = tetrahedra[which]
        order = np.argsort(-heights[cut[:, None], vertices], axis=1)
        vertices = np.take_along_axis(vertices, order, axis=1)
        for edges in triangles:
            upper, lower = (vertices[:, list(ends)] for ends in zip(*edges, strict=True))
            high, low = heights[cut[:, None], upper], heights[cut[:, None], lower]
            share = (low / (low - high))[:, :, None]
            corners.append(points[lower] + share * (points[upper] - points[lower]))
            cells.append(near[cut])

    # A boundary in the plane may have no cell above it.
    surface = of_surface(mesh)
    basis = element.tabulate(0, np.vstack([surface.corners.reshape(-1, 3), points[:1]]))[0][:-1]
    nodes = node_heights[surface.cells]
    level = snapped((basis * nodes.repeat(3, axis=0)).sum(axis=1)).reshape(-1, 3) == 0
    lid = level.all(axis=1) & (snapped(nodes) <= 0).all(axis=1)
    found = Patches(
        np.concatenate([*cells, surface.cells[lid]]), np.vstack([*corners, surface.corners[lid]])
    )
    sides = found.corners[:, 1:] - found.corners[:, :1]
    return found.pick(np.flatnonzero(np.cross(sides[:, 0], sides[:, 1]).any(axis=1)))
