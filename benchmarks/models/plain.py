"""What the plain DOLFINx models share: meshes from arrays, solvers and sparse matrices."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from problems import meshes

dx = ufl.dx(degree=2)

# The AMF ordering is faster to set up than MUMPS' own choice on these 2D meshes.
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}
# On small matrices PETSc's own factors are faster to apply than MUMPS'.
SMALL_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
AMG = {"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": "gamg"}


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


def store_options(options: dict[str, Any]) -> str:
    """Put options under a new prefix for good: MUMPS and AMG read theirs at the first solve."""
    database = PETSc.Options()
    database["options_left"] = False  # not every solver reads all of them
    prefix = f"bench{len(database.getAll())}_"
    for key, value in options.items():
        database[prefix + key] = value
    return prefix


def make_solver(A: PETSc.Mat, options: dict[str, Any]) -> PETSc.KSP:
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix(store_options(options))
    ksp.setOperators(A)
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()
    return ksp
