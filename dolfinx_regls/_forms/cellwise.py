"""Fields cell by cell, in a form that depends neither on the partition nor on dof numbers."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from .._mpi.collective import Array
from .._mpi.routing import Words, scramble
from . import compat, orientation
from .variables import Variable, cell_dofs, entries


def bounding_box(mesh: Mesh) -> Array:
    """The lowest and the highest corner."""
    x = mesh.geometry.x
    corners = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
    corners[0] *= -1
    return corners


def _owned_cells(mesh: Mesh) -> Any:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_keys(mesh: Mesh) -> Words:
    """A hash of the vertices of each owned cell, in their order."""
    lowest, highest = bounding_box(mesh)
    nodes = compat.geometry_dofmap(mesh)[_owned_cells(mesh)]
    grid = np.rint((mesh.geometry.x - lowest) / (highest - lowest).max() * 2.0**36)
    keys = np.zeros(len(nodes), dtype=np.uint64)
    for vertex in range(len(basix.geometry(compat.cell_type(mesh)))):
        for coordinate in grid[nodes[:, vertex]].astype(np.uint64).T:
            keys = scramble(keys + coordinate + np.uint64(1))
    return keys


def describe(variable: Variable) -> str:
    """The kind of a variable, in words that stay the same between versions of DOLFINx."""

    def name(element: Any) -> str:
        if element.is_mixed:
            return "(" + ", ".join(map(name, element.sub_elements)) + ")"
        if element.sub_elements:
            return f"{name(element.sub_elements[0])} x {element.block_size}"
        if element.is_quadrature:
            return f"quadrature {element.dim}"
        # Variants differ in name only below degree 2, and in their points from there on.
        variant = f" {element.lagrange_variant.name}" if element.degree > 1 else ""
        family = "discontinuous " * element.discontinuous + element.family_name
        return f"{family}{element.degree}{variant}"

    holder = variable.holder
    kind = name(holder.ufl_element()) if variable.is_field else f"Constant {holder.ufl_shape}"
    return kind if variable.depth == 1 else f"{kind} at {variable.depth} times"


def width(field: Variable) -> int:
    return int(field.holder.function_space.element.space_dimension)


def to_cells(field: Variable, owned: Array) -> Array:
    """The coefficients of the reference basis in each owned cell. Overwrites the Function."""
    space = field.holder.function_space
    field.write(owned)
    rows = entries(field.holder)[cell_dofs(space, _owned_cells(field.mesh))]
    orientation.to_reference(space, _owned_cells(field.mesh), rows)
    return rows


def from_cells(field: Variable, rows: Array) -> Array:
    """The inverse of `to_cells`. Each owned dof lies in an owned cell."""
    orientation.from_reference(field.holder.function_space, _owned_cells(field.mesh), rows)
    return _gathered(field, rows)


def _gathered(field: Variable, rows: Array) -> Array:
    local = np.zeros(entries(field.holder).size)
    local[cell_dofs(field.holder.function_space, _owned_cells(field.mesh))] = rows
    return local[: field.size]


def has_oriented_blocks(variable: Variable) -> bool:
    """Whether it is made of several copies of one element with dof transformations."""
    if not variable.is_field or variable.holder.ufl_element().is_mixed:
        return False
    parts = orientation.transformed_parts(variable.holder.function_space)
    return any(part.block > 1 for part in parts)


def from_scrambled_cells(field: Variable, rows: Array) -> Array:
    """`from_cells` for oriented blocks whose first entries were transformed as one scalar field.

    That can be undone only if the cells have the orientations that they had then.
    """
    if len(rows):
        orientations = field.mesh.topology.get_cell_permutation_info()[: len(rows)]
        field.holder.function_space.element.Tt_inv_apply(rows.reshape(-1), orientations, 1)
    return _gathered(field, rows)
