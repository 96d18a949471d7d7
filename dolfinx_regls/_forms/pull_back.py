"""The point of a cell that is nearest to a given point, for many pairs of the two at once.

DOLFINx pulls back one cell at a time, by Newton steps that may leave the cell. Outside a thin
curved cell the map soon folds. Here each Gauss-Newton step minimises over the reference cell.
"""

from functools import cache
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from .. import _compat
from .._mpi.collective import Array, Indices

_CHUNK = 20_000
"""So many pairs are searched at a time. Each may need a point for the 26 parts of a cube's surface,
so that an array of those takes 12 MB."""
_STEPS = 50
"""The most Gauss-Newton steps. A point in the cell needs up to about ten, and the rest are for
points far from a curved cell, where convergence is linear."""
_ROUNDING = 1e-13
"""The error of reference coordinates. They are of size 1, so that this is some hundred
roundings."""
_OFF_APEX = 10 * _ROUNDING
"""A point in a pyramid moves this far towards the middle, so as to stay clear of the apex even if
it lay outside by `_ROUNDING`."""
_SHORTEST_STEP = 100 * _ROUNDING
"""A step of this share of the cell's size ends the search. It must exceed `_OFF_APEX`, which the
next step undoes."""
_SETTLED = 1e-10
"""A step this much shorter than the distance ends the search for a point off the cell. A point this
near, over the cell's size, has been found. That is ten times `_SHORTEST_STEP`."""
SPACINGS = 8
"""A position is inexact by so many roundings of its largest coordinate, which matters far from the
origin. It is a sum over the nodes of a cell, and a hexahedron has eight."""
_INWARD = 0.1
"""A search from a vertex starts this far towards the middle. Any small share puts the start within
the cell, and a large one would repeat the search from the middle."""
_SAMPLING, _PEAK_MARGIN = 8, 1.1
"""The Lebesgue constant is sampled with a quadrature rule of so many times the element's degree,
and enlarged since the points miss its peak. Too large a bound only brings in more candidate
cells."""
_TRAP = 8.0
"""A search is repeated only if it ends within this many times the distance of the nodes from an
affine cell. The value is a generous round number: too large a one only costs further searches."""


def pull_back(mesh: Mesh, cells: Indices, points: Array, which: Indices) -> tuple[Array, Array]:
    """Find the point of each cell that is nearest to its entry of `points[which]`.

    Returns:
        The reference coordinates of that point, and the vector to it from the given one. The vector
        comes from mapping the result forward, so that a short one proves the result right.
    """
    x, nodes = mesh.geometry.x, _compat.geometry_dofmap(mesh)
    if not (mesh.topology.dim and len(cells)):
        return np.empty((len(cells), mesh.topology.dim)), x[nodes[cells, 0]] - points[which]
    element = _element(mesh)
    corners = basix.geometry(element.cell_type)
    linear = np.column_stack([element.basix_element.points, np.ones(element.dim)])
    reference, way = np.empty((len(cells), mesh.topology.dim)), np.full((len(cells), 3), np.inf)
    pairs, bends, found = np.arange(len(cells)), np.empty(len(cells)), np.zeros(len(points), bool)
    # A distorted cell has local minima. A point that no cell has yet is sought from each vertex.
    middle = corners.mean(axis=0)
    for start in (middle, *((1 - _INWARD) * corners + _INWARD * middle)):
        for first in range(0, len(pairs), _CHUNK):
            part = pairs[first : first + _CHUNK]
            # From the first node, or a mesh far from the origin would lose digits.
            origins = x[nodes[cells[part], 0]]
            own = x[nodes[cells[part]]] - origins[:, None]
            there, miss = _gauss_newton(element, own, points[which[part]] - origins, start)
            better = _dot(miss, miss) < _dot(way[part], way[part])
            reference[part[better]], way[part[better]] = there[better], miss[better]
            bends[part] = np.abs(own - linear @ np.linalg.pinv(linear) @ own).max(axis=(1, 2))
            spacing = np.spacing(abs(origins).max())
            rounding = _SETTLED * np.abs(own).max(axis=(1, 2)) + SPACINGS * spacing
            found[which[part[np.linalg.norm(miss, axis=1) <= rounding]]] = True
        hopeful = np.linalg.norm(way[pairs], axis=1) <= _TRAP * bends[pairs]
        pairs = pairs[hopeful & ~found[which[pairs]]]
    return reference, way


def least_distance(mesh: Mesh, cells: Indices, points: Array) -> Array:
    """A cheap lower bound on each point's distance from its cell, from planes beyond the facets."""
    if not (mesh.topology.dim and len(cells)):
        return np.zeros(len(cells))
    element, (distinct, of_pair) = _element(mesh), np.unique(cells, return_inverse=True)
    corners = basix.geometry(element.cell_type)
    nodes = mesh.geometry.x[_compat.geometry_dofmap(mesh)[distinct]]
    origins, nodes = nodes[:, 0], nodes - nodes[:, :1]
    tangents = element.tabulate(1, corners.mean(axis=0)[None])[1:, 0] @ nodes
    inverse = _least_squares(tangents[:, None], np.eye(3))
    normals = inverse @ basix.cell.facet_outward_normals(element.cell_type).T
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    heights = nodes @ normals
    planes = heights[:, : len(corners)].max(axis=1) + _beyond_vertices(element, heights)
    offsets, least = points - origins[of_pair], np.zeros(len(cells))
    for normal, plane in zip(normals.transpose(2, 0, 1), planes.T, strict=True):
        least = np.maximum(least, _dot(offsets, normal[of_pair]) - plane[of_pair])
    return least


def bulge(mesh: Mesh) -> float:
    """How far a curved cell of this rank can reach out of the box of its vertices."""
    if not mesh.topology.dim or _element(mesh).degree == 1:
        return 0.0
    nodes = mesh.geometry.x[_compat.geometry_dofmap(mesh)]
    return float(_beyond_vertices(_element(mesh), nodes - nodes[:, :1]).max(initial=0.0))


def vertex_weights(cell: basix.CellType, reference: Array) -> Array:
    """The share of each vertex in each reference point: the basis of degree one."""
    if cell == basix.CellType.point or not len(reference):
        return np.ones((len(reference), len(basix.topology(cell)[0])))
    linear = basix.create_element(basix.ElementFamily.P, cell, 1)
    return np.asarray(linear.tabulate(0, reference))[0, :, :, 0]


def _element(mesh: Mesh) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]


def _beyond_vertices(element: Any, values: Array) -> Array:
    """How far the interpolants of (cells, nodes, k) `values` can differ from those of degree 1."""
    weights = vertex_weights(element.cell_type, element.basix_element.points)
    deviations = values - weights @ values[:, : weights.shape[1]]
    bound: Array = _lebesgue_constant(element) * np.abs(deviations).max(axis=1)
    return bound


@cache
def _lebesgue_constant(element: Any) -> float:
    """A bound on the sum of the basis functions' sizes."""
    points = basix.make_quadrature(element.cell_type, _SAMPLING * element.degree)[0]
    return _PEAK_MARGIN * float(np.abs(element.tabulate(0, points)[0]).sum(axis=1).max())


def _gauss_newton(element: Any, nodes: Array, points: Array, start: Array) -> tuple[Array, Array]:
    cell, count = element.cell_type, len(points)
    corners = basix.geometry(cell)
    affine = element.degree == 1 and len(corners) == corners.shape[1] + 1
    middle, sizes = corners.mean(axis=0), np.abs(nodes).max(axis=(1, 2))
    reference, active = np.tile(start, (count, 1)), np.arange(count)
    lengths, previous = np.ones(count), np.zeros((count, 3))
    for _ in range(1 if affine else _STEPS):
        here = reference[active]
        mapped = element.tabulate(1, here).transpose(1, 0, 2) @ nodes[active]
        tangents, miss = mapped[:, 1:], points[active] - mapped[:, 0]
        change = _best_in_cell(cell, here, tangents, miss) - here
        step = np.einsum("pk,pkx->px", change, tangents)
        # Far from a curved cell full steps swing to and fro. The secant rule shortens them.
        ratio = _dot(step, previous) / np.maximum(_dot(previous, previous), np.finfo(float).tiny)
        lengths = lengths / np.maximum(1 - ratio, lengths)
        reference[active] += lengths[:, None] * change
        if cell == basix.CellType.pyramid:  # its basis has a pole at the apex
            reference[active] += _OFF_APEX * (middle - reference[active])
        small = _SHORTEST_STEP * sizes[active] + _SETTLED * np.linalg.norm(miss, axis=1)
        moving = np.linalg.norm(step, axis=1) > small
        active, lengths, previous = active[moving], lengths[moving], step[moving]
        if not len(active):
            break
    reference = reference.clip(0.0, 1.0)
    return reference, np.einsum("pn,pnx->px", element.tabulate(0, reference)[0], nodes) - points


def _best_in_cell(cell: basix.CellType, here: Array, tangents: Array, miss: Array) -> Array:
    """The point p of the reference cell for which (p - here) @ tangents is nearest to `miss`."""
    corners, normals = basix.geometry(cell), basix.cell.facet_outward_normals(cell).T
    limits = (corners @ normals).max(axis=0) + _ROUNDING
    best: Array = here + _least_squares(tangents, miss)
    out = np.flatnonzero(~(best @ normals <= limits).all(axis=1))
    if not len(out):
        return best
    # It is on the surface then: the best of those on the faces, on the edges and at the vertices.
    here, tangents, miss = here[out, None], tangents[out], miss[out, None]
    offers = []
    for dimension, entities in enumerate(basix.topology(cell)[:-1]):
        spans = corners[[entity[: dimension + 1] for entity in entities]]
        origins, axes = spans[:, 0], spans[:, 1:] - spans[:, :1]
        along = _least_squares(axes @ tangents[:, None], miss - (origins - here) @ tangents)
        offers.append(origins + np.einsum("pek,ekd->ped", along, axes))
    offered = np.concatenate(offers, axis=1)
    left = miss - (offered - here) @ tangents
    distances = np.where((offered @ normals <= limits).all(axis=2), _dot(left, left), np.inf)
    best[out] = offered[np.arange(len(out)), distances.argmin(axis=1)]
    return best


def _least_squares(vectors: Array, goal: Array) -> Array:
    """The factors of (..., k, 3) `vectors` whose sum is nearest to the (..., 3) `goal`.

    Gram-Schmidt does not square the aspect ratio, as the normal equations do.
    """
    if not vectors.shape[-2]:
        return np.empty((*goal.shape[:-1], 0))
    first, others = vectors[..., 0, :], vectors[..., 1:, :]
    dual = first / np.maximum(_dot(first, first), np.finfo(float).tiny)[..., None]
    shares, share = _dot(others, dual[..., None, :]), _dot(goal, dual)
    others = others - shares[..., None] * first[..., None, :]
    rest = _least_squares(others, goal - share[..., None] * first)
    return np.concatenate([(share - _dot(shares, rest))[..., None], rest], axis=-1)


def _dot(first: Array, second: Array) -> Array:
    product: Array = np.einsum("...x,...x->...", first, second)
    return product
