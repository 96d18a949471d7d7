"""What the plain DOLFINx models share: meshes from arrays, and sparse matrices."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from problems import meshes

dx = ufl.dx(degree=2)


def make_mesh(arrays: meshes.Arrays, comm: MPI.Comm) -> mesh.Mesh:
    points, cells = (array if comm.rank == 0 else array[:0] for array in arrays)
    dimension = points.shape[1]
    shape = "triangle" if dimension == 2 else "tetrahedron"
    element = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dimension,)))
    return mesh.create_mesh(comm, cells=cells, x=points, e=element)


def sampling(V: fem.FunctionSpace, points: np.ndarray) -> scipy.sparse.csr_matrix:
    """The matrix that takes the nodes of a P1 space on one rank to values at points."""
    nodes = V.tabulate_dof_coordinates()[:, : points.shape[1]]
    return meshes.sampling(nodes, V.dofmap.list, points)


def sparse(form: ufl.Form) -> scipy.sparse.csr_matrix:
    """A bilinear form's matrix on one rank."""
    return fem.assemble_matrix(fem.form(form)).to_scipy().copy()
