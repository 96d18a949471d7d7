"""`python -m dolfinx_regls` prints the versions and solvers that were found."""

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
        "PETSc packages": ", ".join(packages) or "none",
        '"direct"': next(
            (name for name in packages if name != "hypre"), "PETSc's own, on one rank"
        ),
        '"amg"': "Hypre BoomerAMG" if HAS_HYPRE else "GAMG",
    }


if __name__ == "__main__" and MPI.COMM_WORLD.rank == 0:
    for name, value in report().items():
        print(f"{name:15} {value}")
