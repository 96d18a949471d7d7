"""Finds the sites of one mesh in its submeshes and in its parent."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from ..._errors import InputError
from ..._mpi.collective import Indices
from .. import compat, symbolic
from ..measures import facets_of_cells
from ..points.point_location import pull_back
from ..sites import Sites, View
from .entity_maps import EntityMaps
from .integrals import describe


def hosts(maps: EntityMaps, expr: ufl.core.expr.Expr) -> list[Mesh]:
    """The meshes that `expr` needs, the smallest first."""
    return sorted(map(maps.mesh_of, symbolic.needed_domains(expr)), key=_extent)


def _extent(mesh: Mesh) -> tuple[int, int]:
    return mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_global


def add_views(
    maps: EntityMaps, sides: Sequence[Sites], expr: ufl.core.expr.Expr, name: str
) -> None:
    """Let the sites evaluate all that `expr` holds from other meshes. Collective."""
    for terminal, domain in symbolic.located(expr).items():
        for sites in sides:
            known = domain == sites.mesh.ufl_domain() or domain in sites.views
            if not known and not isinstance(terminal, ufl.SpatialCoordinate):
                other = maps.mesh_of(domain)
                sites.views[domain] = _view(maps, sites, other, describe(terminal), name)


def _view(maps: EntityMaps, sites: Sites, other: Mesh, what: str, name: str) -> View:
    mesh = sites.mesh
    lower = mesh.topology.dim - other.topology.dim
    if lower < 0:
        return _from_the_parent(sites, other, maps.required(other, mesh, what, name))
    cells = maps.required(mesh, other, what, name)
    if lower > 1 or (lower and sites.facets is None):
        raise InputError(
            f"In {name}, {what} is on a mesh of lower dimension, and has no values inside the "
            "cells. A mesh of facets needs ds or dS of its parent, or its own dx."
        )
    cells = cells[facets_of_cells(mesh)[sites.cells, sites.facets] if lower else sites.cells]
    present = np.flatnonzero(cells >= 0)
    if lower:
        reference, _ = pull_back(other, cells[present], sites.points()[present])
        return View(Sites(other, cells[present], reference), present)
    facets, numbers = (None if a is None else a[present] for a in (sites.facets, sites.numbers))
    return View(Sites(other, cells[present], sites.reference[present], facets, numbers), present)


def _from_the_parent(sites: Sites, parent: Mesh, to_submesh: Indices) -> View:
    cells, facets = _cells_beside(sites.mesh, parent, to_submesh)[sites.cells], None
    if sites.mesh.topology.dim == parent.topology.dim - 1:
        own = to_submesh[facets_of_cells(parent)[cells]] == sites.cells[:, None]
        facets = own.argmax(axis=1)
    reference, _ = pull_back(parent, cells, sites.points())
    return View(Sites(parent, cells, reference, facets), slice(None))


def _cells_beside(submesh: Mesh, parent: Mesh, to_submesh: Indices) -> Indices:
    """For each cell of a mesh of facets, the one beside it that is first in the parent's input."""
    topology, dimension = parent.topology, submesh.topology.dim
    neighbours = topology.connectivity(dimension, topology.dim)
    entities = to_submesh.repeat(np.diff(neighbours.offsets))
    cells, entities = neighbours.array[entities >= 0], entities[entities >= 0]
    original = compat.original_cell_index(parent)
    order = np.argsort(original[cells] if len(original) else cells)
    found, first = np.unique(entities[order], return_index=True)
    beside = np.full(len(compat.geometry_dofmap(submesh)), -1, dtype=np.int32)
    beside[found] = cells[order][first]
    return beside
