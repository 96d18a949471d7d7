"""Every difference between DOLFINx 0.9, 0.10 and 0.11 that this package meets."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from .._mpi.collective import Indices


def geometry_dofmap(mesh: Mesh) -> Indices:
    """The nodes of each cell."""
    shape = mesh.geometry
    nodes: Indices = shape.dofmaps[0] if hasattr(shape, "cmaps") else shape.dofmap
    return nodes


def cell_type(mesh: Mesh) -> basix.CellType:
    return basix.CellType[mesh.topology.cell_type.name]


def bounding_boxes(mesh: Mesh, cells: Indices, padding: float) -> Any:
    return geometry.bb_tree(
        mesh, mesh.topology.dim, entities=np.asarray(cells, dtype=np.int32), padding=padding
    )


def constrains(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Whether `bc` was made for `space` or one of its subspaces."""
    constrained = getattr(bc.function_space, "_cpp_object", bc.function_space)
    return bool(space._cpp_object.contains(constrained))


def collapse(space: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Indices]:
    """A subspace on its own, and where its dofs lie in the parent."""
    collapsed, positions = space.collapse()
    return collapsed, np.asarray(positions, dtype=np.int32).reshape(-1)
