"""Points given by a cell and reference coordinates, with the basis functions and geometry there."""

from collections.abc import Hashable
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes

from .._errors import InputError
from .._mpi.collective import Array, Indices
from . import compat
from .variables import cell_dofs


class Sites:
    """Points on this rank; `facets` says on which local facet each lies, if on one."""

    def __init__(
        self, mesh: Mesh, cells: Indices, reference: Array, facets: Indices | None = None
    ) -> None:
        self._mesh, self.cells, self._facets = mesh, cells, facets
        self._reference = np.ascontiguousarray(reference)
        self._tables: dict[Hashable, Array] = {}

    def basis(
        self, element: Any, component: tuple[int, ...], directions: tuple[int, ...]
    ) -> tuple[Array, slice]:
        """One component of the reference basis, differentiated, and the dofs it belongs to."""
        flat = np.ravel_multi_index(component, element.reference_value_shape) if component else 0
        scalar, offset, stride = element.get_component_element(int(flat))
        key = (scalar, tuple(sorted(directions)))
        if key not in self._tables:
            if scalar.is_quadrature:
                raise InputError("A quadrature element has no values at points or on facets.")
            orders = [directions.count(axis) for axis in range(self._mesh.topology.dim)]
            points = self._reference if len(self.cells) else np.zeros((1, len(orders)))
            table = scalar.tabulate(len(directions), points)[basix.index(*orders)]
            # Exact zeros keep the dofs that do not touch a facet out of its matrices.
            self._tables[key] = np.where(np.abs(table) < 1e-14, 0.0, table)[: len(self.cells)]
        table = self._tables[key]
        return table, slice(offset, offset + stride * table.shape[1], stride)

    def field(self, field: Any, component: tuple[int, ...], directions: tuple[int, ...]) -> Array:
        """A reference derivative of one component of a Function or of the coordinates."""
        if isinstance(field, classes.SpatialCoordinate):
            element = self._mesh.ufl_domain().ufl_coordinate_element()
            table, _ = self.basis(element, component, directions)
            local = self._mesh.geometry.x[self._nodes(), component[0]]
            if directions:
                local -= local[:, :1]  # or a mesh far from the origin would lose digits
        else:
            space = field.function_space
            table, dofs = self.basis(field.ufl_element(), component, directions)
            local = field.x.array[cell_dofs(space, self.cells)]
            if space.element.needs_dof_transformations and len(local):
                space.element.Tt_apply(local.reshape(-1), self._orientations(), 1)
            local = local[:, dofs]
        values: Array = np.einsum("pd,pd->p", table, local)
        return values

    def oriented_basis(self, space: fem.FunctionSpace, values: Array) -> Array:
        """Turn values for each reference basis function into those for each dof of the mesh."""
        if not (space.element.needs_dof_transformations and len(values)):
            return values
        by_dof = np.ascontiguousarray(values.transpose(0, 2, 1))
        space.element.T_apply(by_dof.reshape(-1), self._orientations(), by_dof.shape[2])
        return by_dof.transpose(0, 2, 1)

    def _orientations(self) -> Indices:
        orientations: Indices = self._mesh.topology.get_cell_permutation_info()[self.cells]
        return orientations

    def _nodes(self) -> Indices:
        return compat.geometry_dofmap(self._mesh)[self.cells]

    def geometry(self, quantity: Any) -> Array | None:
        """A geometric quantity that UFL does not lower further, or None if it has no value here."""
        cell, count = compat.cell_type(self._mesh), len(self.cells)
        topology = basix.topology(cell)
        if isinstance(quantity, classes.CellOrientation):
            return np.ones(count)
        if isinstance(quantity, classes.CellCoordinate):
            return self._reference
        if isinstance(quantity, classes.ReferenceCellVolume):
            return np.full(count, basix.cell.volume(cell))
        if isinstance(quantity, classes.CellVertices | classes.CellEdgeVectors):
            nodes = self._nodes()[:, : len(topology[0])]
            vertices: Array = self._mesh.geometry.x[nodes][:, :, : self._mesh.geometry.dim]
            if isinstance(quantity, classes.CellVertices):
                return vertices
            first, second = np.transpose(topology[1])
            return vertices[:, second] - vertices[:, first]
        tables = {
            classes.ReferenceNormal: basix.cell.facet_outward_normals,
            classes.CellFacetJacobian: basix.cell.facet_jacobians,
            classes.ReferenceFacetVolume: basix.cell.facet_reference_volumes,
        }
        if self._facets is None or type(quantity) not in tables:
            return None
        per_facet: Array = np.asarray(tables[type(quantity)](cell))[self._facets]
        return per_facet
