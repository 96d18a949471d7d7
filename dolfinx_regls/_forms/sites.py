"""Points given by a cell and reference coordinates, with the basis functions and geometry there."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes

from .. import _compat
from .._errors import InputError
from .._mpi.collective import Array, Indices
from .._variables.spaces import cell_dofs, is_uniform_space
from . import orientation

BASIS_ROUNDING = 1e-14
"""A reference basis has values of size 1. Those below this, which is 45 roundings, are zero."""


class MappedSites(NamedTuple):
    """Some sites as another mesh has them. `present` picks those that lie in it."""

    sites: "Sites"
    present: Indices | slice


class Sites:
    """Points on this rank, each given by a cell and its reference coordinates there.

    Args:
        mesh: The mesh.
        cells: The cell of each point.
        reference: The reference coordinates of each point in its cell.
        facets: The local facet of each point, if the points lie on facets.
        numbers: The number of each point in its cell, if the points are quadrature points.

    Attributes:
        mapped: The same points in submeshes or in the parent mesh, by their UFL domains.
    """

    def __init__(
        self,
        mesh: Mesh,
        cells: Indices,
        reference: Array,
        facets: Indices | None = None,
        numbers: Indices | None = None,
    ) -> None:
        self.mesh, self.cells, self.facets, self.numbers = mesh, cells, facets, numbers
        self.reference = np.ascontiguousarray(reference)
        self._tables: dict[Hashable, Array] = {}
        self._dofs: dict[int, tuple[Indices, fem.FunctionSpace]] = {}
        self.mapped: dict[Any, MappedSites] = {}

    def seen_from(self, domain: Any) -> MappedSites:
        """The same points in the mesh with this UFL domain."""
        return self.mapped.get(domain) or MappedSites(self, slice(None))

    def dofs(self, space: fem.FunctionSpace) -> Indices:
        """The local dofs of each site's cell; -1 where the mesh of `space` has none."""
        if is_uniform_space(space):
            return cell_dofs(space, self.cells)
        sites, present = self.seen_from(space.mesh.ufl_domain())
        dofs = np.full((len(self.cells), space.element.space_dimension), -1, dtype=np.int32)
        dofs[present] = cell_dofs(space, sites.cells)
        return dofs

    def points(self) -> Array:
        """The physical coordinates, as (sites, 3)."""
        element = self.mesh.ufl_domain().ufl_coordinate_element()
        table, _ = self.basis(element, (0,), ())
        nodes = self.mesh.geometry.x[self._nodes()]
        # From the first node, or a mesh far from the origin would lose digits.
        points: Array = nodes[:, 0] + np.einsum("pn,pnx->px", table, nodes - nodes[:, :1])
        return points

    def first(self, count: int) -> "Sites":
        """The first `count` sites, or all if there are fewer."""
        facets, numbers = (None if a is None else a[:count] for a in (self.facets, self.numbers))
        some = Sites(self.mesh, self.cells[:count], self.reference[:count], facets, numbers)
        for domain, (sites, present) in self.mapped.items():
            kept = np.arange(len(self.cells))[present]
            kept = kept[kept < count]
            some.mapped[domain] = MappedSites(sites.first(len(kept)), kept)
        return some

    def basis(
        self, element: Any, component: tuple[int, ...], directions: tuple[int, ...]
    ) -> tuple[Array, slice]:
        """One component of the reference basis, differentiated, and the dofs it belongs to."""
        flat = np.ravel_multi_index(component, element.reference_value_shape) if component else 0
        scalar, offset, stride = element.get_component_element(int(flat))
        key = (scalar, tuple(sorted(directions)))
        if key not in self._tables:
            self._tables[key] = self._tabulate(scalar, directions)
        table = self._tables[key]
        return table, slice(offset, offset + stride * table.shape[1], stride)

    def _tabulate(self, scalar: Any, directions: tuple[int, ...]) -> Array:
        if scalar.is_quadrature:
            if self.numbers is None or directions:
                raise InputError(
                    "A quadrature element has no values at points or on facets, and no derivatives."
                )
            unit: Array = np.eye(scalar.dim)[self.numbers]
            return unit
        orders = [directions.count(axis) for axis in range(self.mesh.topology.dim)]
        points = self.reference if len(self.cells) else np.zeros((1, len(orders)))
        if not orders:  # the cells are points
            return np.ones((len(self.cells), 1))
        table = scalar.tabulate(len(directions), points)[basix.index(*orders)]
        # Exact zeros keep the dofs that do not touch a facet out of its matrices.
        return np.where(np.abs(table) < BASIS_ROUNDING, 0.0, table)[: len(self.cells)]

    def summands(
        self, field: Any, component: tuple[int, ...], directions: tuple[int, ...]
    ) -> Array:
        """Each dof's share of a component of a Function or the coordinates, differentiated."""
        if isinstance(field, classes.SpatialCoordinate):
            element = self.mesh.ufl_domain().ufl_coordinate_element()
            table, _ = self.basis(element, component, directions)
            local = self.mesh.geometry.x[self._nodes(), component[0]]
            if directions:
                local -= local[:, :1]  # or a mesh far from the origin would lose digits
        else:
            space = field.function_space
            table, dofs = self.basis(field.ufl_element(), component, directions)
            if _compat.space_id(space) not in self._dofs:  # the space stays, and so does its id
                self._dofs[_compat.space_id(space)] = cell_dofs(space, self.cells), space
            local = field.x.array[self._dofs[_compat.space_id(space)][0]]
            orientation.to_reference(space, self.cells, local)
            local = local[:, dofs]
        shares: Array = table * local
        return shares

    def _nodes(self) -> Indices:
        return _compat.geometry_dofmap(self.mesh)[self.cells]

    def geometry(self, quantity: Any) -> Array | None:
        """A geometric quantity that UFL does not lower further, or None if it has no value here."""
        cell, count = _compat.cell_type(self.mesh), len(self.cells)
        topology = basix.topology(cell)
        if isinstance(quantity, classes.CellOrientation):
            return np.ones(count)
        if isinstance(quantity, classes.CellCoordinate):
            return self.reference
        if isinstance(quantity, classes.ReferenceCellVolume):
            return np.full(count, basix.cell.volume(cell))
        if isinstance(quantity, classes.CellVertices | classes.CellEdgeVectors):
            nodes = self._nodes()[:, : len(topology[0])]
            vertices: Array = self.mesh.geometry.x[nodes][:, :, : self.mesh.geometry.dim]
            if isinstance(quantity, classes.CellVertices):
                return vertices
            first, second = np.transpose(topology[1])
            return vertices[:, second] - vertices[:, first]
        tables = {
            classes.ReferenceNormal: basix.cell.facet_outward_normals,
            classes.CellFacetJacobian: basix.cell.facet_jacobians,
            classes.ReferenceFacetVolume: basix.cell.facet_reference_volumes,
        }
        if self.facets is None or type(quantity) not in tables:
            return None
        per_facet: Array = np.asarray(tables[type(quantity)](cell))[self.facets]
        return per_facet
