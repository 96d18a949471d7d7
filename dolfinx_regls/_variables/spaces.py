"""The parts of an element, and the dofs of a function space."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from .. import _compat
from .._mpi.collective import Array, Indices, Scalar


class ElementPart(NamedTuple):
    """`block` interleaved copies of a simple element, from the cell's dof `offset` on."""

    element: Any
    offset: int
    block: int

    @property
    def dofs(self) -> slice:
        return slice(self.offset, self.offset + self.block * self.element.dim)

    @property
    def is_macro(self) -> bool:
        element = self.element
        return not element.is_quadrature and element.polyset_type == basix.PolysetType.macroedge

    @property
    def is_transformed(self) -> bool:
        """Mere permutations are in the dofmap already."""
        if self.element.is_quadrature or self.element.dim == 1:
            return False
        return not self.element.basix_element.dof_transformations_are_permutations


def parts_of(element: Any, offset: int = 0) -> Iterator[ElementPart]:
    """The simple elements within a mixed or blocked one."""
    if not element.is_mixed:
        simple = element.sub_elements[0] if element.sub_elements else element
        yield ElementPart(simple, offset, element.dim // simple.dim)
        return
    for inner in element.sub_elements:
        yield from parts_of(inner, offset)
        offset += inner.dim


def is_broken(element: Any) -> bool:
    """Whether each dof of the element belongs to one cell."""
    return all(p.element.is_quadrature or p.element.discontinuous for p in parts_of(element))


def is_lagrange(element: Any) -> bool:
    """Whether the element is a continuous Lagrange one, or a block of those."""
    return not element.is_mixed and element.family_name == "P" and not element.discontinuous


def is_uniform_space(space: fem.FunctionSpace) -> bool:
    """Whether the space is a Real space with one dof for each component."""
    element = space.ufl_element()
    return _compat.is_real(element) and bool(element.dim == np.prod(space.value_shape))


def owned_cells(mesh: Mesh) -> Indices:
    """The cells that this rank owns. DOLFINx numbers them before its ghosts."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_dofs(space: fem.FunctionSpace, cells: Indices) -> Indices:
    """The local dofs of each cell, with blocks unrolled."""
    if is_uniform_space(space):  # then the cells may be those of any mesh
        return np.tile(np.arange(space.element.space_dimension, dtype=np.int32), (len(cells), 1))
    block, nodes = space.dofmap.bs, space.dofmap.list[cells]
    unrolled = nodes[:, :, None] * block + np.arange(block, dtype=np.int32)
    dofs: Indices = unrolled.reshape(len(cells), space.element.space_dimension)
    return dofs


class Accumulator:
    """Assembles linear forms on one space. It is reused, since each holds MPI communicators."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        dofmap = space.dofmap
        self._vector = la.vector(dofmap.index_map, dofmap.index_map_bs, dtype=Scalar)
        self.local: Array = self._vector.array
        self._size = dofmap.index_map.size_local * dofmap.index_map_bs
        self._parallel = space.mesh.comm.size > 1

    def finish(self) -> Array:
        if self._parallel:
            self._vector.scatter_reverse(la.InsertMode.add)
        return self.local[: self._size].copy()

    def __call__(self, *forms: fem.Form) -> Array:
        """The owned entries of the sum of the assembled forms."""
        self.local.fill(0.0)
        for form in forms:
            _compat.add_vector(self.local, form)
        return self.finish()
