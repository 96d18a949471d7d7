"""Dof transformations, which make neighbouring cells agree on their shared edges and faces.

DOLFINx applies them in assembly, but the methods that it offers for doing so are for simple
elements: they crash on a mixed one and scramble a blocked one. Basix's are used part by part.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._mpi.collective import Array, Indices
from .._variables.spaces import ElementPart, parts_of

_CACHED_MATRICES = 1024
"""So many transformations are kept, which bounds their memory. One that has been dropped costs a
call of Basix, and perhaps a small inverse, to make again."""


def transformed_parts(space: fem.FunctionSpace) -> list[ElementPart]:
    if not space.element.needs_dof_transformations:
        return []
    return [part for part in parts_of(space.ufl_element()) if part.is_transformed]


def prepare(mesh: Mesh, spaces: Iterable[fem.FunctionSpace]) -> None:
    """Have the cells' orientations worked out if one of `spaces` needs them. Collective."""
    if any(space.element.needs_dof_transformations for space in spaces):
        mesh.topology.create_entity_permutations()


def misassembled(rows: fem.FunctionSpace, columns: fem.FunctionSpace) -> bool:
    """Whether DOLFINx transforms the columns of such a matrix wrongly.

    It infers the width of a cell matrix from the entries that follow a part's offset. That fails
    if the offset reaches the number of rows, and for a blocked part with any offset.
    """
    count = rows.element.space_dimension
    parts = transformed_parts(columns)
    return any(part.offset >= (count if part.block == 1 else 1) for part in parts)


def to_reference(space: fem.FunctionSpace, cells: Indices, coefficients: Array) -> None:
    """Turn each cell's dof values into the coefficients of the reference basis, in place."""
    _transform(space, cells, coefficients, "forward")


def from_reference(space: fem.FunctionSpace, cells: Indices, coefficients: Array) -> None:
    """The inverse of `to_reference`."""
    _transform(space, cells, coefficients, "inverse")


def orient_basis(space: fem.FunctionSpace, cells: Indices, values: Array) -> None:
    """Turn values for each reference basis function into those for each dof, in place."""
    _transform(space, cells, values, "transpose")


def _transform(space: fem.FunctionSpace, cells: Indices, values: Array, how: str) -> None:
    """`values` has the cells along its first axis and their dofs along its last."""
    parts = transformed_parts(space)
    if not parts or not len(cells):
        return
    orientations = space.mesh.topology.get_cell_permutation_info()[cells]
    order = np.argsort(orientations, kind="stable")
    distinct, starts = np.unique(orientations[order], return_index=True)
    for orientation, alike in zip(distinct.tolist(), np.split(order, starts[1:]), strict=True):
        for part in parts:
            chosen = values[alike, ..., part.dofs]
            blocks = chosen.reshape(*chosen.shape[:-1], part.element.dim, part.block)
            matrix = _matrix(part.element, orientation, how)
            result = np.tensordot(blocks, matrix, (-2, 0)).swapaxes(-1, -2)
            values[alike, ..., part.dofs] = result.reshape(chosen.shape)


@lru_cache(maxsize=_CACHED_MATRICES)
def _matrix(element: Any, orientation: int, how: str) -> Array:
    """Basix's T, its inverse or its transpose, to multiply rows by."""
    matrix = np.eye(element.dim)
    element.basix_element.T_apply(matrix.reshape(-1), element.dim, orientation)
    return np.linalg.inv(matrix) if how == "inverse" else matrix.T if how == "transpose" else matrix
