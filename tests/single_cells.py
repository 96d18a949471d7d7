"""Lets tests make a mesh of one cell on several ranks.

ParMETIS, which partitions meshes on conda-forge, fails or hangs on a cell without a neighbour.
"""

import functools
import inspect
import math

import dolfinx
import numpy as np
from dolfinx import mesh

BOXES = (mesh.CellType.quadrilateral, mesh.CellType.hexahedron)


def to_rank_zero(comm, *_):
    return dolfinx.cpp.graph.AdjacencyList_int32(np.zeros((int(comm.rank == 0), 1), np.int32))


def minding_single_cells(create):
    @functools.wraps(create)
    def create_mesh(*arguments, **keywords):
        call = inspect.signature(create).bind(*arguments, **keywords)
        given = call.arguments
        boxes = given.get("cell_type") in BOXES and math.prod(given["n"]) == 1
        if given["comm"].size > 1 and (boxes or given.get("nx") == 1):
            given["partitioner"] = to_rank_zero
        return create(*call.args, **call.kwargs)

    return create_mesh


def keep_single_cells_on_rank_zero():
    for name in ("create_interval", "create_rectangle", "create_box"):
        setattr(mesh, name, minding_single_cells(getattr(mesh, name)))
