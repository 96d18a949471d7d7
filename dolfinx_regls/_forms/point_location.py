"""Finds the one cell, on one rank, that each point belongs to."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from .._errors import InputError
from .._mpi.collective import Array, Indices, anywhere
from . import compat
from .cellwise import bounding_box, cell_keys
from .sites import Sites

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
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    which: Indices = np.empty(0, dtype=np.int32)
    candidates = which
    if len(cells) and len(points):
        tree = compat.bounding_boxes(mesh, cells, padding + bulge(mesh))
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
    for start in range(0, len(cells), _CHUNK):
        part = slice(start, start + _CHUNK)
        reference[part], distance[part] = _pull_back(element, x[nodes[cells[part]]], points[part])
    return reference, distance


def locate(mesh: Mesh, points: Array, what: str = "the points") -> tuple[Indices, Sites]:
    """Which of the (n, 3) `points` this rank evaluates, and where they lie. All pass the same.

    Among the cells that share a point, the first in the mesh's input wins on any partition.
    """
    comm, (rounding, padding) = mesh.comm, tolerances(mesh)
    which, candidates, reference, distance = search(mesh, points, padding)
    nearest = _smallest(comm, len(points), which, distance)
    if (outside := np.flatnonzero(~(nearest <= padding))).size:
        shown = ", ".join(str(points[i, : mesh.geometry.dim].tolist()) for i in outside[:5])
        raise InputError(
            f"{len(outside)} of {what} lie outside the mesh: {shown}"
            f"{', ...' * (len(outside) > 5)}. Check their units; on a curved boundary, move them "
            "into the polygon of the mesh."
        )
    rank = precedence(mesh)[candidates]
    rank[distance > nearest[which] + rounding] = np.inf
    won = rank == _smallest(comm, len(points), which, rank)[which]
    return which[won], Sites(mesh, candidates[won], reference[won])


def precedence(mesh: Mesh) -> Array:
    """A number for each owned cell, which does not depend on the partition."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    original = compat.original_cell_index(mesh)
    if anywhere(mesh.comm, len(original) < count):  # a submesh has no input
        return (cell_keys(mesh) >> np.uint64(11)).astype(float)
    return original[:count].astype(float)


def _smallest(comm: MPI.Comm, count: int, which: Indices, values: Array) -> Array:
    smallest = np.full(count, np.inf)
    np.minimum.at(smallest, which, values)
    comm.Allreduce(MPI.IN_PLACE, smallest, op=MPI.MIN)
    return smallest


def _pull_back(element: basix.ufl._ElementBase, nodes: Array, points: Array) -> tuple[Array, Array]:
    """For each pair of a cell's nodes and a point: a near point of the cell, and its distance.

    DOLFINx pulls back one cell at a time, and its test for a hit has a tolerance in metres.
    """
    vertices = basix.geometry(element.cell_type)
    simplex = len(vertices) == vertices.shape[1] + 1
    points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    reference = np.tile(vertices.mean(axis=0), (len(points), 1))
    for _ in range(1 if simplex and element.degree == 1 else 12):
        mapped = np.einsum("kpn,pnx->kpx", element.tabulate(1, reference), nodes)
        tangents = mapped[1:].transpose(1, 0, 2)
        gram = tangents @ tangents.transpose(0, 2, 1)
        # Far outside a distorted cell the map may fold.
        gram += 1e-30 * gram.trace(axis1=1, axis2=2)[:, None, None] * np.eye(len(mapped) - 1)
        change = np.linalg.solve(gram, tangents @ (points - mapped[0])[:, :, None])[:, :, 0]
        reference = np.clip(reference + change, -0.25, 1.25)
        if element.cell_type == basix.CellType.pyramid:  # its basis has a pole at the apex
            reference[:, 2] = np.minimum(reference[:, 2], 1 - 1e-12)
        if np.abs(change).max() < 1e-13:
            break
    reference = np.clip(reference, 0.0, 1.0)
    for axes in _SLANTED.get(element.cell_type.name, ()):
        reference[:, axes] /= np.maximum(reference[:, axes].sum(axis=1, keepdims=True), 1.0)
    reached = np.einsum("pn,pnx->px", element.tabulate(0, reference)[0], nodes)
    return reference, np.linalg.norm(reached - points, axis=1)
