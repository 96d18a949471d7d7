"""What a mesh, its submeshes and their siblings share, found by the numbers of their vertices.

A submesh keeps the number that each node had in its parent's input. So a vertex, an edge, a face or
a cell has the same vertex numbers in a mesh, in its submeshes and in theirs, on all ranks.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .. import _compat
from .._errors import InputError
from .._mpi.collective import Array, Indices, Mask, anywhere, before_me
from .._mpi.routing import Words, scramble
from .._variables.spaces import owned_cells
from . import symbolic
from .compiler import describe
from .entity_maps import EntityMaps, unmapped
from .point_search import matches, send_rows
from .pull_back import vertex_weights
from .sites import BASIS_ROUNDING, MappedSites, Sites

_SAME_POINT = 1e-12
"""Reference coordinates, which are of size 1, differ by rounding alone up to this. The value is a
hundred times `BASIS_ROUNDING`, below which the weights of vertices are cut off."""


class Vertices:
    """A mesh, with a number for each vertex of each local cell."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.cell = mesh, _compat.cell_type(mesh)
        self.owned = owned_cells(mesh)
        self.nodes = _compat.geometry_dofmap(mesh)[:, : len(basix.topology(self.cell)[0])]
        self.numbers: Indices = np.asarray(mesh.geometry.input_global_indices)[self.nodes]

    def entities(self, sizes: Iterable[int], cells: Indices) -> tuple[Words, Indices]:
        """The key and the cell of each part of the `cells` that has one of `sizes` vertices."""
        parts = [part for parts in basix.topology(self.cell) for part in parts]
        numbers, sizes = self.numbers[cells], set(sizes)
        found = [keys_of(numbers[:, part]) for part in parts if len(part) in sizes]
        return np.array(found, dtype=np.uint64).T.reshape(-1), cells.repeat(len(found))

    def weights(self, reference: Array) -> Array:
        """The share of each vertex in each point. It is zero off the part that the point is in."""
        weights = vertex_weights(self.cell, reference)
        return np.where(np.abs(weights) < BASIS_ROUNDING, 0.0, weights)

    def reference(self, cells: Indices, numbers: Indices, weights: Array) -> Array:
        """Where the points with these `weights` of the vertices with these `numbers` lie."""
        same = numbers[:, :, None] == self.numbers[cells][:, None, :]
        corners = basix.geometry(self.cell) if self.mesh.topology.dim else np.zeros((1, 0))
        reference: Array = np.einsum("pv,pvw->pw", weights, same) @ corners
        return reference


def keys_of(numbers: Indices, chosen: Mask | bool = True) -> Words:
    """A hash of the `chosen` vertices of each row, which does not depend on their order."""
    hashes = scramble(numbers.astype(np.uint64) + np.uint64(1))
    keys: Words = np.where(chosen, hashes, np.uint64(0)).sum(axis=1)
    return keys


def related(maps: EntityMaps, first: Mesh, second: Mesh) -> tuple[Vertices, Vertices] | None:
    """The two meshes with common vertex numbers, or None if no maps join them. Collective."""
    dimension = maps.family_dimension(first, second)
    if dimension is None:
        return None
    pair = Vertices(first), Vertices(second)
    small, large = sorted(pair, key=lambda item: extent(item.mesh))
    cells = maps.cells(large.mesh, small.mesh)
    if cells is not None:
        _follow_map(small, large, cells)
        return pair
    # Siblings that share no cell may still lie in one place, as the two faces of a crack do.
    least = small.nodes.shape[1] if first.topology.dim < dimension else 1
    held, wanted = (item.entities([least], item.owned)[0] for item in (large, small))
    return pair if anywhere(first.comm, is_held(first.comm, held, wanted).any()) else None


def extent(mesh: Mesh) -> tuple[int, int]:
    """The dimension and the number of cells, by which meshes are sorted."""
    return mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_global


def _follow_map(small: Vertices, large: Vertices, cells: Indices) -> None:
    """Renumber `small` if it was not cut from `large`, but has a map that the user made."""
    topology, dimension = large.mesh.topology, small.mesh.topology.dim
    topology.create_connectivity(dimension, 0)
    vertices = topology.connectivity(topology.dim, 0).array
    node_of = np.zeros(vertices.max(initial=-1) + 1, dtype=np.int32)
    node_of[vertices] = large.nodes.reshape(-1)
    corners = topology.connectivity(dimension, 0).array.reshape(-1, small.nodes.shape[1])
    nodes, cells = node_of[corners[cells >= 0]], cells[cells >= 0]
    numbers = np.asarray(large.mesh.geometry.input_global_indices)[nodes]
    agreeing = cells[keys_of(numbers) == keys_of(small.numbers[cells])]
    if not anywhere(small.mesh.comm, (np.setdiff1d(cells, agreeing) < len(small.owned)).any()):
        return
    gaps = small.mesh.geometry.x[small.nodes[cells], None] - large.mesh.geometry.x[nodes][:, None]
    small.numbers = -2 - small.numbers  # the cells without a partner share nothing
    nearest = np.linalg.norm(gaps, axis=3).argmin(axis=2)
    small.numbers[cells] = np.take_along_axis(numbers, nearest, axis=1)


def cells_with(parts: Indices, mesh: Vertices) -> Indices:
    """For each row of vertex numbers, the first local cell in the input that has them, or -1."""
    near = np.flatnonzero(np.isin(mesh.numbers, parts[:, 0]).any(axis=1))
    original = _compat.original_cell_index(mesh.mesh)  # a submesh has none
    order = np.argsort(original[near] if len(original) else keys_of(mesh.numbers[near]))
    held, cells = mesh.entities([parts.shape[1]], near[order])
    held, first = np.unique(held, return_index=True)
    which, places = matches(keys_of(parts), held)
    found = np.full(len(parts), -1, dtype=np.int32)
    found[which] = cells[first[places]]
    return found


def lies_in(inner: Vertices, outer: Vertices) -> bool:
    """Whether each owned cell is a cell of `outer` on the same rank, or part of one. Collective."""
    if inner.mesh.topology.dim > outer.mesh.topology.dim:
        return False
    cells = cells_with(inner.numbers[inner.owned], outer)
    return not anywhere(inner.mesh.comm, (cells < 0).any())


def shared_points(
    own: Vertices, host: Vertices, sites: Sites, broken: Mask
) -> tuple[Sites, Indices, Indices]:
    """Find the numbered `sites` of one mesh in the cells of another, on any rank. Collective.

    A site whose cell the host has is taken there. So is one that is `broken`, or nowhere. Any other
    is taken in all cells that have the vertex, edge or face that it lies on.

    Returns:
        The sites in this rank's cells of the host, and pairs of one of the given `sites` and its
        place among those of all ranks.
    """
    comm, owned = own.mesh.comm, host.owned
    numbers, weights = own.numbers[sites.cells], own.weights(sites.reference)
    chosen = weights != 0
    if own.mesh.topology.dim <= host.mesh.topology.dim:
        held, _ = host.entities([numbers.shape[1]], owned)
        chosen[broken | is_held(comm, held, keys_of(own.numbers))[sites.cells]] = True
    keys, sizes = keys_of(numbers, chosen), comm.allgather(np.unique(chosen.sum(axis=1)))
    held, cells = host.entities(np.concatenate(sizes).tolist(), owned)
    which, ranks = _ranks_with(comm, held, keys)
    asked: tuple[Any, ...] = (keys, numbers, weights, sites.reference, sites.numbers)
    askers, which, *questions = send_rows(comm, ranks, which, *(column[which] for column in asked))
    found, places = matches(questions[0], held)
    _, numbers, weights, before, points = (column[found] for column in questions)
    reference = host.reference(cells[places], numbers, weights)
    # Quadrature points keep their numbers only in cells that are the same, vertex by vertex.
    same = own.cell == host.cell and np.allclose(reference, before, rtol=0, atol=_SAME_POINT)
    there = Sites(
        host.mesh, cells[places], reference, None, None if anywhere(comm, not same) else points
    )
    first = before_me(comm, len(found))
    _, which, places = send_rows(comm, askers[found], which[found], first + np.arange(len(found)))
    return there, which, places


def is_held(comm: MPI.Comm, held: Words, wanted: Words) -> Mask:
    """Which of the `wanted` keys any rank holds."""
    return np.bincount(_ranks_with(comm, held, wanted)[0], minlength=len(wanted)) > 0


def _ranks_with(comm: MPI.Comm, held: Words, wanted: Words) -> tuple[Indices, Indices]:
    """Pairs of one of the `wanted` keys, by its index, and a rank that holds it."""
    size, held = np.uint64(comm.size), np.unique(held)
    owners, held = send_rows(comm, held % size, held)
    askers, wanted, which = send_rows(comm, wanted % size, wanted, np.arange(len(wanted)))
    found, places = matches(wanted, held)
    _, which, ranks = send_rows(comm, askers[found], which[found], owners[places])
    return which, ranks


def hosts(maps: EntityMaps, expr: ufl.core.expr.Expr) -> list[Mesh]:
    """The meshes that `expr` needs, the smallest first."""
    return sorted(map(maps.mesh_of, symbolic.needed_domains(expr)), key=extent)


def map_sites(
    maps: EntityMaps, sides: Sequence[Sites], expr: ufl.core.expr.Expr, name: str
) -> None:
    """Let the sites evaluate all that `expr` holds from other meshes. Collective."""
    for terminal, domain in symbolic.located(expr).items():
        for sites in sides:
            known = domain == sites.mesh.ufl_domain() or domain in sites.mapped
            if not known and not isinstance(terminal, ufl.SpatialCoordinate):
                other = maps.mesh_of(domain)
                sites.mapped[domain] = _mapped(maps, sites, other, describe(terminal), name)


def _mapped(maps: EntityMaps, sites: Sites, other: Mesh, what: str, name: str) -> MappedSites:
    mesh = sites.mesh
    lower = mesh.topology.dim - other.topology.dim
    mapped = None if lower else maps.cells(mesh, other)
    if mapped is not None:  # as in DOLFINx's forms
        present = np.flatnonzero(mapped[sites.cells] >= 0)
        facets, numbers = (None if a is None else a[present] for a in (sites.facets, sites.numbers))
        cells = mapped[sites.cells[present]]
        return MappedSites(Sites(other, cells, sites.reference[present], facets, numbers), present)
    if maps.family_dimension(mesh, other) is None:
        raise unmapped(what, name)
    if lower > 1 or (lower > 0 and sites.facets is None):
        raise InputError(
            f"In {name}, {what} is on a mesh of lower dimension, and has no values inside the "
            "cells. A mesh of facets needs ds or dS of its parent, or its own dx."
        )
    pair = related(maps, mesh, other)
    found = None if pair is None else _by_vertices(sites, *pair)
    if found is None:
        raise InputError(
            f"In {name}, {what} is on a submesh that has only some of the points, or has them on "
            "other ranks. Bring it to the mesh of the rest by an Interpolation, or use a measure "
            "of the parent that the two share."
        )
    return found


def _by_vertices(sites: Sites, own: Vertices, other: Vertices) -> MappedSites | None:
    """Find the sites in the other mesh by their vertex numbers.

    Returns None if a site that is not found on this rank may still lie in that mesh.
    """
    comm, dimension = own.mesh.comm, other.mesh.topology.dim
    numbers = part = own.numbers[sites.cells]
    facet = None
    if sites.facets is not None:
        corners = np.array(basix.topology(own.cell)[-2])[sites.facets]
        facet = np.take_along_axis(numbers, corners, axis=1)
        part = facet if dimension < own.mesh.topology.dim else numbers
    cells = cells_with(part, other)
    if anywhere(comm, (cells < 0).any()):
        held, _ = other.entities([part.shape[1]], other.owned)
        elsewhere = is_held(comm, held, keys_of(part[cells < 0])).any()
        if anywhere(comm, elsewhere) or not lies_in(other, own):
            return None
    present = np.flatnonzero(cells >= 0)
    cells, before = cells[present], sites.reference[present]
    reference = other.reference(cells, numbers[present], own.weights(before))
    found = Sites(other.mesh, cells, reference)
    if dimension == own.mesh.topology.dim + 1:
        found.facets = _local_facets(other, cells, numbers[present])
    elif dimension == own.mesh.topology.dim:
        found.facets = None if facet is None else _local_facets(other, cells, facet[present])
        turned = anywhere(comm, (other.numbers[cells] != numbers[present]).any())
        found.numbers = None if turned or sites.numbers is None else sites.numbers[present]
    return MappedSites(found, present)


def _local_facets(mesh: Vertices, cells: Indices, numbers: Indices) -> Indices:
    """Which facet of each cell has the vertices with these `numbers`."""
    keys = [keys_of(mesh.numbers[cells][:, part]) for part in basix.topology(mesh.cell)[-2]]
    facets: Indices = (np.array(keys) == keys_of(numbers)).argmax(axis=0)
    return facets
