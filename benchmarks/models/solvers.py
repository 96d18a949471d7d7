"""The solvers of the plain models and of the peers. Legacy DOLFIN imports this file too."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

Options = dict[str, Any]

# The AMF ordering is faster to set up than MUMPS' own choice on these 2D meshes.
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}
# CHOLMOD is faster than MUMPS, but needs one rank and a positive definite matrix.
CHOLMOD = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
DEFINITE = CHOLMOD if any(map(PETSc.Sys.hasExternalPackage, ("cholmod", "suitesparse"))) else MUMPS
# PETSc's own factors are slower to set up than either, and faster to apply.
OWN_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}


def prefixed(prefix: str, options: Options) -> Options:
    return {prefix + key: value for key, value in options.items()}


# Aggressive coarsening and half sweeps take more iterations than PETSc's defaults, but less time.
_FAST = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1, "no_CF": True}
_FAST |= {"relax_type_down": "SOR/Jacobi", "relax_type_up": "backward-SOR/Jacobi"}
BOOMERAMG = {"pc_type": "hypre"} | prefixed("pc_hypre_boomeramg_", _FAST)
MULTIGRID = BOOMERAMG if PETSc.Sys.hasExternalPackage("hypre") else {"pc_type": "gamg"}
AMG = {"ksp_type": "cg", "ksp_rtol": 1e-10} | MULTIGRID
# Block triangular, with one cycle for the velocity and one sweep for the pressure. MINRES with the
# diagonal blocks alone takes twice as long.
STOKES = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "ksp_rtol": 1e-10,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_block_size": 4,
    "pc_fieldsplit_0_fields": "0,1,2",
    "pc_fieldsplit_1_fields": "3",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "a11",
    "pc_fieldsplit_off_diag_use_amat": True,
    **prefixed("fieldsplit_0_", {"ksp_type": "preonly"} | MULTIGRID),
    **prefixed("fieldsplit_1_", {"ksp_type": "preonly", "pc_type": "sor"}),
}


def store_options(options: Options) -> str:
    """Put options under a new prefix for good: MUMPS and AMG read theirs at the first solve."""
    database = PETSc.Options()
    database["options_left"] = False  # not every solver reads all of them
    prefix = f"bench{len(database.getAll())}_"
    for key, value in prefixed(prefix, options).items():
        database[key] = value
    return prefix


def make_solver(A: PETSc.Mat | None, options: Options, P: PETSc.Mat | None = None) -> PETSc.KSP:
    """Without a matrix, the caller sets the operators later."""
    ksp = PETSc.KSP().create(PETSc.COMM_SELF if A is None else A.comm)
    ksp.setOptionsPrefix(store_options(options))
    if A is not None:
        ksp.setOperators(A, P)
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()
    return ksp


def separate_components(A: PETSc.Mat, shift: PETSc.Vec | None = None) -> PETSc.Mat:
    """The entries that couple a component with itself, on one rank, plus a diagonal.

    For L and M, multigrid on these is faster than on all entries, and than GAMG.
    """
    rows, components = scipy.sparse.csr_matrix(A.getValuesCSR()[::-1], A.size), A.block_size
    of_rows = (np.arange(A.size[0], dtype=np.int32) % components).repeat(np.diff(rows.indptr))
    rows.data[rows.indices % components != of_rows] = 0.0
    rows.eliminate_zeros()
    csr = rows.indptr, rows.indices, rows.data
    P = PETSc.Mat().createAIJ(A.size, bsize=components, csr=csr, comm=A.comm)
    if shift is not None:
        P.setDiagonal(shift, PETSc.InsertMode.ADD)
    return P
