"""Interpolation into any space as a matrix, which DOLFINx offers for no expression."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .. import _compat
from .._mpi.collective import Array, Indices, Mask
from .._variables.spaces import ElementPart, cell_dofs, is_broken, parts_of
from . import evaluator, orientation
from .sites import Sites

_CHUNK = 2_000_000
"""So many entries of dense cell matrices are formed at a time, which take 16 MB. A smaller chunk
costs more calls of NumPy, and a larger one more memory."""


@dataclass(frozen=True)
class _SubElement:
    """A part of an element that is not mixed, with its points and components among all."""

    part: ElementPart
    points: Array
    first_point: int
    components: Indices  # of each block, as (blocks, components of the simple element)


def _sub_elements(space: fem.FunctionSpace) -> Iterator[_SubElement]:
    def unmixed(element: Any) -> list[Any]:
        if not element.is_mixed:
            return [element]
        return [inner for part in element.sub_elements for inner in unmixed(part)]

    point, component, whole = 0, 0, space.ufl_element()
    for part, element in zip(parts_of(whole), unmixed(whole), strict=True):
        shape = ufl.TestFunction(ufl.FunctionSpace(space.ufl_domain(), element)).ufl_shape
        numbers = component + np.arange(int(np.prod(shape)))
        component += numbers.size
        if 1 < part.block < numbers.size:  # a symmetric tensor stores its lower triangle
            numbers = numbers.reshape(shape)[np.tril_indices(shape[0])]
        simple = part.element
        points = (
            simple.custom_quadrature()[0] if simple.is_quadrature else simple.basix_element.points
        )
        yield _SubElement(part, points, point, numbers.reshape(part.block, -1))
        point += len(points)


def interpolation_points(space: fem.FunctionSpace) -> Array:
    """The reference points at which an expression is needed in each cell."""
    return np.vstack([field.points for field in _sub_elements(space)])


def broken_points(space: fem.FunctionSpace) -> Mask:
    """Which of the `interpolation_points` serve dofs that no two cells share."""
    flags = [np.full(len(f.points), is_broken(f.part.element)) for f in _sub_elements(space)]
    return np.concatenate(flags)


def midpoint(mesh: Mesh) -> Array:
    """The middle of the reference cell."""
    middle: Array = basix.geometry(_compat.cell_type(mesh)).mean(axis=0)
    return middle


def cell_weights(space: fem.FunctionSpace, count: int) -> scipy.sparse.coo_array:
    """The transposed interpolation matrix of the first `count` cells, for the local dofs.

    There is a row for each component at each point of each cell.
    """
    fields, width = list(_sub_elements(space)), space.element.space_dimension
    points = sum(len(field.points) for field in fields)
    components = int(np.prod(ufl.TestFunction(space).ufl_shape))
    height = points * components
    none = np.empty(0, dtype=np.int32)
    found: list[tuple[Array, Indices, Indices]] = [(np.empty(0), none, none)]
    stride = max(_CHUNK // (height * width), 1)
    for start in range(0, count, stride):
        cells = np.arange(start, min(start + stride, count))
        local = np.zeros((len(cells), points, components, width))
        for field in fields:
            weights, part = _reference_weights(space, field, cells), field.part
            own = slice(field.first_point, field.first_point + len(field.points))
            for block, numbers in enumerate(field.components):
                dofs = slice(part.offset + block, part.dofs.stop, part.block)
                local[:, own, numbers[0] : numbers[-1] + 1, dofs] = weights
        local = local.reshape(len(cells), height, width)
        orientation.from_reference(space, cells, local)
        cell, row, dof = np.nonzero(local)
        columns = cell_dofs(space, cells)[cell, dof]
        found.append((local[cell, row, dof], (start + cell) * height + row, columns))
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    index_map = space.dofmap.index_map
    size = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
    return scipy.sparse.coo_array((values, (rows, columns)), shape=(count * height, size))


def _reference_weights(space: fem.FunctionSpace, field: _SubElement, cells: Indices) -> Array:
    """The interpolation matrix, as (cells or 1, points, physical components, dofs)."""
    simple, count = field.part.element, len(field.points)
    if simple.is_quadrature:
        return np.eye(count)[None, :, None, :]
    element = simple.basix_element
    matrix: Array = element.interpolation_matrix.reshape(simple.dim, -1, count).T
    if element.map_type == basix.MapType.identity:
        return matrix[None]
    sites = Sites(space.mesh, cells.repeat(count), np.tile(field.points, (len(cells), 1)))
    geometry = []
    for quantity in (ufl.Jacobian, ufl.JacobianDeterminant, ufl.JacobianInverse):
        symbol = quantity(space.mesh)
        values = evaluator.evaluate(evaluator.lower(symbol), [sites])
        geometry.append(values.reshape(-1, *symbol.ufl_shape))
    units = np.tile(np.eye(field.components.size // field.part.block), (len(sites.cells), 1, 1))
    pulled = element.pull_back(units, *geometry).reshape(len(cells), count, units.shape[1], -1)
    weights: Array = pulled @ matrix
    return weights
