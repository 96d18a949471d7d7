"""`python -m dolfinx_regls` prints the versions and solvers that were found."""

import ctypes
import platform

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import numpy as np
import ufl
from petsc4py import PETSc

from ._petsc.methods import HAS_HYPRE
from ._version import __version__

_BLAS_BY_SYMBOL = {
    "openblas_get_config": "OpenBLAS",
    "mkl_get_version": "MKL",
    "bli_info_get_version_str": "BLIS, with which solves by MUMPS are several times slower. "
    'In conda, run: conda install -c conda-forge "libblas=*=*openblas"',
}


def blas() -> str:
    """Name the BLAS that PETSc is linked to, which need not be NumPy's."""
    linked = ctypes.CDLL(PETSc.__file__)
    return next((name for key, name in _BLAS_BY_SYMBOL.items() if hasattr(linked, key)), "unknown")


def report() -> dict[str, str]:
    known = ("mumps", "superlu_dist", "hypre")
    packages = [name for name in known if PETSc.Sys.hasExternalPackage(name)]
    return {
        "dolfinx-regls": __version__,
        "Python": platform.python_version(),
        **{module.__name__: module.__version__ for module in (dolfinx, ufl, basix, ffcx, np)},
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "scalars": np.dtype(PETSc.ScalarType).name,
        "MPI": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()[:3]).strip(
            ","
        ),
        "ranks": str(MPI.COMM_WORLD.size),
        "BLAS": blas(),
        "PETSc packages": ", ".join(packages) or "none",
        '"direct"': next(
            (name for name in packages if name != "hypre"), "PETSc's own, on one rank"
        ),
        '"amg"': "Hypre BoomerAMG" if HAS_HYPRE else "GAMG",
    }


if __name__ == "__main__" and MPI.COMM_WORLD.rank == 0:
    for name, value in report().items():
        print(f"{name:15} {value}")
