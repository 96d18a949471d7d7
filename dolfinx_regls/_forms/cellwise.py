"""Fields cell by cell, in a form that depends neither on the partition nor on dof numbers.

Refinement and submeshes list the vertices of a cell in an order that depends on the partition.
`relist` carries a cell's coefficients over from one such order to another.
"""

from functools import lru_cache
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from .. import _compat
from .._mpi.collective import Array, Indices, Mask
from .._mpi.routing import Words, scramble
from .._variables.coefficients import entries
from .._variables.spaces import cell_dofs, owned_cells, parts_of
from .._variables.variable import Variable
from . import orientation
from .sites import Sites

_NEEDS_ORIENTATION = (basix.MapType.contravariantPiola, basix.MapType.L2Piola)
_ROUNDING = 1e-11
"""Entries of a change of basis that are this near to a whole number are that number. The entries
are of size 1, so that this leaves five digits for the rounding of elements of high degree."""
_KEY_GRID = 2.0**36
"""Vertices are rounded to so many parts of the mesh's extent before they are hashed. That leaves 16
bits for rounding errors. Stored files hold the hashes, so that the value must not change."""
_CACHED_MATRICES = 256
"""So many changes of basis are kept. They cover a cube's 48 symmetries for five elements."""
_UNFIT = (
    "its cells list their vertices in another order, and the element depends on that order; "
    "save the field in a DG space instead"
)


def bounding_box(mesh: Mesh) -> Array:
    """The lowest and the highest corner of the box around a mesh. Collective."""
    return box_of(mesh.comm, mesh.geometry.x)


def box_of(comm: MPI.Comm, x: Array) -> Array:
    """The lowest and the highest corner of the box around the points of all ranks."""
    corners = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
    corners[0] *= -1
    return corners


def vertex_nodes(mesh: Mesh) -> Indices:
    """The nodes at the vertices of each owned cell. A curved cell has further nodes."""
    count = len(basix.topology(_compat.cell_type(mesh))[0])
    return _compat.geometry_dofmap(mesh)[owned_cells(mesh), :count]


def cell_keys(mesh: Mesh, *, by_position: bool = False) -> Words:
    """A hash of the vertices of each owned cell, in their order or in that of `_ranked`."""
    lowest, highest = bounding_box(mesh)
    nodes = vertex_nodes(mesh)
    if (lowest == highest).all():  # stored files have this key for a mesh of one point
        return np.zeros(len(nodes), dtype=np.uint64)
    if by_position:
        nodes = np.take_along_axis(nodes, vertex_order(mesh), axis=1)
    grid = np.rint((mesh.geometry.x - lowest) / (highest - lowest).max() * _KEY_GRID)
    keys = np.zeros(len(nodes), dtype=np.uint64)
    for vertices in nodes.T:
        for coordinate in grid[vertices].astype(np.uint64).T:
            keys = scramble(keys + coordinate + np.uint64(1))
    return keys


def vertex_order(mesh: Mesh) -> Indices:
    """The local vertices of each owned cell, in the order of `_ranked`."""
    return _ranked(mesh.geometry.x[vertex_nodes(mesh)])


def _ranked(points: Array) -> Indices:
    """The order of each cell's points along a direction that no mesh is aligned with."""
    return ((points - points[:, :1]) @ np.array([1.0, np.e, np.pi**2])).argsort(axis=1)


def is_nodal(field: Variable) -> bool:
    """Whether the dofs are values at points that do not depend on the order of the vertices."""
    element = field.coefficient.ufl_element()
    simple = next(parts_of(element)).element
    if element.is_mixed or simple.is_quadrature or _compat.is_real(element):
        return _compat.is_real(element)
    return bool(simple.family_name == "P" and simple.basix_element.interpolation_is_identity)


def dofs_by_position(field: Variable) -> Indices:
    """The dofs of each owned cell of a nodal field, in the order of `_ranked`."""
    space, cells = field.coefficient.function_space, owned_cells(field.mesh)
    (part,) = parts_of(space.ufl_element())
    points = part.element.basix_element.points
    sites = Sites(field.mesh, cells.repeat(len(points)), np.tile(points, (len(cells), 1)))
    order = _ranked(sites.points().reshape(len(cells), len(points), 3))
    dofs = cell_dofs(space, cells).reshape(len(cells), len(points), part.block)
    return np.take_along_axis(dofs, order[:, :, None], axis=1).reshape(len(cells), width(field))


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

    coefficient = variable.coefficient
    is_function = isinstance(coefficient, fem.Function)
    kind = name(coefficient.ufl_element()) if is_function else f"Constant {coefficient.ufl_shape}"
    return kind if variable.depth == 1 else f"{kind} at {variable.depth} times"


def width(field: Variable) -> int:
    """The number of dofs in a cell."""
    return int(field.coefficient.function_space.element.space_dimension)


def to_cells(field: Variable, owned: Array, *, by_position: bool = False) -> Array:
    """The coefficients of the reference basis in each owned cell. Overwrites the Function.

    Those of a nodal field can be had in the order of `_ranked` instead.
    """
    space = field.coefficient.function_space
    field.write(owned)
    rows = entries(field.coefficient)[_dofs(field, by_position)]
    orientation.to_reference(space, owned_cells(field.mesh), rows)
    return rows


def from_cells(field: Variable, rows: Array, *, by_position: bool = False) -> Array:
    """The inverse of `to_cells`."""
    orientation.from_reference(field.coefficient.function_space, owned_cells(field.mesh), rows)
    return _gathered(field, rows, by_position)


def covered(field: Variable) -> Mask:
    """Which owned entries belong to the field. Those of `w.sub(0)` lie among the others of w."""
    return _gathered(field, np.ones((len(owned_cells(field.mesh)), width(field)))) > 0


def _dofs(field: Variable, by_position: bool) -> Indices:
    if by_position and not _compat.is_real(field.coefficient.ufl_element()):
        return dofs_by_position(field)
    return cell_dofs(field.coefficient.function_space, owned_cells(field.mesh))


def _gathered(field: Variable, rows: Array, by_position: bool = False) -> Array:
    """The owned entries, from a row for each owned cell.

    The rank that owns a dof may own no cell with it, in a submesh or a Real space.
    """
    dofmap = field.coefficient.function_space.dofmap
    dofs, vector = _dofs(field, by_position), la.vector(dofmap.index_map, dofmap.index_map_bs)
    local, counts = np.zeros((2, vector.array.size))
    local[dofs], counts[dofs] = rows, 1.0
    sums = []
    for share in (local, counts):
        vector.array[:] = share
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        sums.append(vector.array.copy())
    return np.where(counts > 0, local, sums[0] / np.maximum(sums[1], 1))[: field.size]


def has_oriented_blocks(variable: Variable) -> bool:
    """Whether the element is made of several copies of one with dof transformations."""
    if variable.is_replicated or variable.coefficient.ufl_element().is_mixed:
        return False
    parts = orientation.transformed_parts(variable.coefficient.function_space)
    return any(part.block > 1 for part in parts)


def from_scrambled_cells(field: Variable, rows: Array) -> Array:
    """`from_cells` for oriented blocks whose first entries were transformed as one scalar field.

    That can be undone only if the cells have the orientations that they had then.
    """
    if len(rows):
        orientations = field.mesh.topology.get_cell_permutation_info()[: len(rows)]
        field.coefficient.function_space.element.Tt_inv_apply(rows.reshape(-1), orientations, 1)
    return _gathered(field, rows)


def relist(space: fem.FunctionSpace, rows: Array, earlier_order: Indices) -> None:
    """Convert rows that `to_cells` made under an earlier `vertex_order` to the present one.

    Raises:
        ValueError: On this rank, if the space cannot hold the same field in both orders.
    """
    mesh, order = space.mesh, vertex_order(space.mesh)
    changed = np.flatnonzero((order != earlier_order).any(axis=1))
    earlier = np.take_along_axis(earlier_order[changed], order[changed].argsort(axis=1), axis=1)
    turns, which = np.unique(earlier, axis=0, return_inverse=True)
    manifold = mesh.topology.dim < mesh.geometry.dim
    for number, turn in enumerate(turns.tolist()):
        cells = changed[which.reshape(-1) == number]
        for part in parts_of(space.ufl_element()):
            matrix = _matrix(part.element, tuple(turn), manifold)
            for block in range(part.block):
                dofs = slice(part.offset + block, part.dofs.stop, part.block)
                rows[cells, dofs] = (matrix @ rows[cells, dofs].T).T


@lru_cache(maxsize=_CACHED_MATRICES)
def _matrix(element: Any, turn: tuple[int, ...], manifold: bool) -> scipy.sparse.csr_array:
    """The matrix that gives a cell's new coefficients, if its vertex i was the vertex turn[i].

    It is sparse, so that a NaN in one coefficient does not spread to all others.
    """
    vertices = basix.geometry(element.cell_type)
    affine = np.linalg.lstsq(_padded(vertices), vertices[list(turn)], rcond=None)[0].round()
    if element.is_quadrature:
        points = element.custom_quadrature()[0]
        matrix = 1.0 * np.isclose((_padded(points) @ affine)[:, None], points).all(axis=2)
        fits = (matrix.sum(axis=1) == 1).all()
    else:
        basis = element.basix_element
        moments = _turned_basis(basis, basis.points, affine).transpose(2, 0, 1)
        matrix = basis.interpolation_matrix @ moments.reshape(-1, basis.dim)
        points = basix.make_quadrature(basis.cell_type, 2 * basis.embedded_superdegree)[0]
        rebuilt = np.einsum("pic,ij->pjc", basis.tabulate(0, points)[0], matrix)
        fits = np.allclose(rebuilt, _turned_basis(basis, points, affine))
        mirrored = manifold and np.linalg.det(affine[:-1]) < 0
        fits = fits and not (mirrored and basis.map_type in _NEEDS_ORIENTATION)
    if not fits or not np.array_equal(_padded(vertices) @ affine, vertices[list(turn)]):
        raise ValueError(_UNFIT)
    # Most entries are 0 or ±1 but for rounding, and then the values come back exactly.
    whole = matrix.round()
    return scipy.sparse.csr_array(np.where(np.abs(matrix - whole) < _ROUNDING, whole, matrix))


def _padded(points: Array) -> Array:
    return np.column_stack([points, np.ones(len(points))])


def _turned_basis(basis: Any, points: Array, affine: Array) -> Array:
    """The old basis functions as the new reference cell sees them: (points, dofs, components)."""
    values = basis.tabulate(0, _padded(points) @ affine)[0]
    jacobian = np.tile(affine[:-1].T, (len(points), 1, 1))
    geometry = jacobian, np.linalg.det(jacobian), np.linalg.inv(jacobian)
    pulled: Array = basis.pull_back(np.ascontiguousarray(values), *geometry)
    return pulled
