"""Finds the one cell, on one rank, that each point belongs to."""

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


def locate(mesh: Mesh, points: Array) -> tuple[Indices, Sites]:
    """Which of the (n, 3) `points` this rank evaluates, and where they lie.

    Among the cells that share a point, the first in the mesh's input wins on any partition.
    """
    comm, x = mesh.comm, mesh.geometry.x
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    corners = bounding_box(mesh)
    size = float(np.linalg.norm(corners[1] - corners[0]))
    rounding = 1e-11 * size + 8 * np.spacing(np.abs(corners).max())
    padding = _SLACK * size + rounding
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    nodes = compat.geometry_dofmap(mesh)
    which: Indices = np.empty(0, dtype=np.int32)
    candidates = which
    if len(cells):
        # A curved cell can bulge out of the box of its nodes.
        bulge = 0.25 * np.ptp(x[nodes[cells]], axis=1).max() if element.degree > 1 else 0.0
        tree = compat.bounding_boxes(mesh, cells, padding + bulge)
        hits = geometry.compute_collisions_points(tree, points)
        which, candidates = np.arange(len(points)).repeat(np.diff(hits.offsets)), hits.array
    reference, distance = np.empty((len(which), mesh.topology.dim)), np.empty(len(which))
    for start in range(0, len(which), _CHUNK):
        part = slice(start, start + _CHUNK)
        reference[part], distance[part] = _pull_back(
            element, x[nodes[candidates[part]]], points[which[part]]
        )
    nearest = _smallest(comm, len(points), which, distance)
    if (outside := np.flatnonzero(~(nearest <= padding))).size:
        shown = ", ".join(str(points[i, : mesh.geometry.dim].tolist()) for i in outside[:5])
        raise InputError(
            f"{len(outside)} of the points lie outside the mesh: {shown}"
            f"{', ...' * (len(outside) > 5)}. Check their units; on a curved boundary, move them "
            "into the polygon of the mesh."
        )
    rank = _precedence(mesh)[candidates]
    rank[distance > nearest[which] + rounding] = np.inf
    won = rank == _smallest(comm, len(points), which, rank)[which]
    return which[won], Sites(mesh, candidates[won], reference[won])


def _precedence(mesh: Mesh) -> Array:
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
