"""Finds the one cell, on one rank, that each point belongs to."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from ..._errors import InputError
from ..._mpi.collective import Array, Indices, Mask, anywhere
from .. import compat
from ..cellwise import bounding_box, cell_keys
from ..sites import Sites

_SLACK = 1e-6
"""How far outside a point may lie, over the mesh's size: six printed digits are that inexact."""
_CHUNK = 200_000
# The slanted faces of each reference cell, by the coordinates that add up to 1 on them.
_SLANTED = {
    "triangle": [[0, 1]],
    "tetrahedron": [[0, 1, 2]],
    "prism": [[0, 1]],
    "pyramid": [[0, 2], [1, 2]],
}


class Hits(NamedTuple):
    """Pairs of a point and an owned cell near it.

    Attributes:
        which: The index of the point.
        cells: The cell.
        reference: The point of the cell that is nearest, about.
        distance: How far that is.
    """

    which: Indices
    cells: Indices
    reference: Array
    distance: Array


def tolerances(mesh: Mesh) -> tuple[float, float]:
    """The distance that rounding explains, and the one within which a point counts as inside."""
    corners = bounding_box(mesh)
    size = float(np.linalg.norm(corners[1] - corners[0]))
    rounding = float(1e-11 * size + 8 * np.spacing(np.abs(corners).max()))
    return rounding, _SLACK * size + rounding


def cell_sizes(mesh: Mesh) -> Array:
    """The longest side of each owned cell's box."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    sizes: Array = np.ptp(mesh.geometry.x[compat.geometry_dofmap(mesh)[:count]], axis=1).max(axis=1)
    return sizes


def bulge(mesh: Mesh) -> float:
    """How far a curved cell of this rank can reach out of the box of its nodes."""
    curved = mesh.ufl_domain().ufl_coordinate_element().degree > 1
    return 0.25 * float(cell_sizes(mesh).max(initial=0.0)) if curved else 0.0


def search(mesh: Mesh, points: Array, padding: float) -> Hits:
    """This rank's cells whose boxes are within `padding` of the (n, 3) `points`."""
    return _hits(mesh, _tree(mesh, padding) if len(points) else None, points)


def _tree(mesh: Mesh, padding: float) -> Any:
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    return compat.bounding_boxes(mesh, cells, padding + bulge(mesh)) if len(cells) else None


def _hits(mesh: Mesh, tree: Any, points: Array) -> Hits:
    which: Indices = np.empty(0, dtype=np.int32)
    candidates = which
    if tree is not None and len(points):
        hits = geometry.compute_collisions_points(tree, points)
        which, candidates = np.arange(len(points)).repeat(np.diff(hits.offsets)), hits.array
    return Hits(which, candidates, *pull_back(mesh, candidates, points[which]))


def pull_back(mesh: Mesh, cells: Indices, points: Array) -> tuple[Array, Array]:
    """For each pair of a cell and a point: a near point of the reference cell, and its distance."""
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    x, nodes = mesh.geometry.x, compat.geometry_dofmap(mesh)
    reference, distance = np.empty((len(cells), mesh.topology.dim)), np.empty(len(cells))
    if not mesh.topology.dim:
        return reference, np.linalg.norm(x[nodes[cells, 0]] - points, axis=1)
    corners = basix.geometry(element.cell_type)
    for start in range(0, len(cells), _CHUNK):
        part = slice(start, start + _CHUNK)
        reference[part], way = pull_back_onto(element, corners, x[nodes[cells[part]]], points[part])
        distance[part] = np.linalg.norm(way, axis=1)
    return reference, distance


class Locator:
    """Finds points in a mesh that does not move meanwhile, each set of them once. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, (self._rounding, self._padding) = mesh, tolerances(mesh)
        self._tree, self._precedence = _tree(mesh, self._padding), precedence(mesh)
        self._found: dict[bytes, tuple[Indices, Sites, Mask]] = {}

    def find(self, points: Array) -> tuple[Indices, Sites, Mask]:
        """Which of the (n, 3) `points` this rank evaluates, where, and which are off the mesh.

        All ranks pass the same. Among the cells that share a point, the first in the mesh's input
        wins on any partition.
        """
        if (key := points.tobytes()) not in self._found:
            self._found[key] = self._find(points)
        return self._found[key]

    def _find(self, points: Array) -> tuple[Indices, Sites, Mask]:
        mesh, comm = self.mesh, self.mesh.comm
        which, candidates, reference, distance = _hits(mesh, self._tree, points)
        nearest = smallest(comm, len(points), which, distance)
        outside = ~(nearest <= self._padding)
        rank = self._precedence[candidates]
        rank[~(distance <= nearest[which] + self._rounding)] = np.inf
        won = (rank == smallest(comm, len(points), which, rank)[which]) & ~outside[which]
        return which[won], Sites(mesh, candidates[won], reference[won]), outside

    def locate(self, points: Array, what: str) -> tuple[Indices, Sites]:
        """`find`, for points that must all be in the mesh."""
        mine, sites, outside = self.find(points)
        if outside.any():
            raise InputError(
                f"{describe_outside(self.mesh, points[outside], what)} Check their units; on a "
                "curved boundary, move them into the polygon of the mesh."
            )
        return mine, sites


def describe_outside(mesh: Mesh, points: Array, what: str) -> str:
    """Show the first of some (n, 3) points, and where the mesh is. Collective."""
    shown = points[:5]
    width = 3 if shown[:, mesh.geometry.dim :].any() else mesh.geometry.dim
    listed = ", ".join(str(point[:width].tolist()) for point in shown)
    extents = ", ".join(
        f"{axis} = {low:.8g}" if low == high else f"{axis} from {low:.8g} to {high:.8g}"
        for axis, (low, high) in zip("xyz"[:width], bounding_box(mesh).T, strict=False)
    )
    return (
        f"{len(points)} of {what} lie outside the mesh: {listed}{', ...' * (len(points) > 5)}. "
        f"The mesh has {extents}."
    )


def precedence(mesh: Mesh) -> Array:
    """A number for each owned cell, which does not depend on the partition."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    original = compat.original_cell_index(mesh)
    if anywhere(mesh.comm, len(original) < count):  # a submesh has no input
        return (cell_keys(mesh) >> np.uint64(11)).astype(float)
    return original[:count].astype(float)


def smallest(comm: MPI.Comm, count: int, which: Indices, values: Array) -> Array:
    """For each of `count` indices, the least value that any rank lists for it."""
    least = np.full(count, np.inf)
    np.minimum.at(least, which, values)
    comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    return least


def pull_back_onto(
    element: basix.ufl._ElementBase, corners: Array, nodes: Array, points: Array
) -> tuple[Array, Array]:
    """For each pair of a cell's nodes and a point: a near point of the cell, and the way to it.

    It is sought on the part of the reference cell that has these `corners`. DOLFINx pulls back one
    cell at a time, and its test for a hit has a tolerance in metres.
    """
    vertices = basix.geometry(element.cell_type)
    simplex, axes = len(vertices) == vertices.shape[1] + 1, np.eye(vertices.shape[1])
    if len(corners) < len(vertices):
        axes = corners[1:3] - corners[0]
    points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    reference = np.tile(corners.mean(axis=0), (len(points), 1))
    for _ in range(1 if simplex and element.degree == 1 else 12):
        mapped = np.einsum("kpn,pnx->kpx", element.tabulate(1, reference), nodes)
        tangents = axes @ mapped[1:].transpose(1, 0, 2)
        gram = tangents @ tangents.transpose(0, 2, 1)
        # Far outside a distorted cell the map may fold.
        gram += 1e-30 * gram.trace(axis1=1, axis2=2)[:, None, None] * np.eye(len(axes))
        change = np.linalg.solve(gram, tangents @ (points - mapped[0])[:, :, None])[:, :, 0]
        reference = np.clip(reference + change @ axes, -0.25, 1.25)
        if element.cell_type == basix.CellType.pyramid:  # its basis has a pole at the apex
            reference[:, 2] = np.minimum(reference[:, 2], 1 - 1e-12)
        if np.abs(change).max() < 1e-13:
            break
    reference = np.clip(reference, 0.0, 1.0)
    for slanted in _SLANTED.get(element.cell_type.name, ()):
        reference[:, slanted] /= np.maximum(reference[:, slanted].sum(axis=1, keepdims=True), 1.0)
    reached = np.einsum("pn,pnx->px", element.tabulate(0, reference)[0], nodes)
    return reference, reached - points
