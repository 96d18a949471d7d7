"""Finds FEniCSx at import, since pip cannot be asked to install it."""

import importlib

_ADVICE = (
    "Install FEniCSx 0.9 to 0.11 with PETSc (conda: fenics-dolfinx; Debian 13: "
    "python3-dolfinx-real), "
    'or, on Linux x86_64 with Python 3.12 or later, run pip install ".[binary]" in a checkout of '
    "dolfinx-regls."
)


def import_fenicsx() -> None:
    """Import MPI, DOLFINx and PETSc, in the one order that works on every installation."""
    for name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "dolfinx.fem.petsc"):
        try:
            module = importlib.import_module(name)
        except ImportError as error:
            raise ImportError(f"dolfinx_regls needs {name} ({error}). {_ADVICE}") from error
        if name == "dolfinx":
            release = tuple(int(part) for part in module.__version__.split(".")[:2])
            if release < (0, 9):
                raise ImportError(f"DOLFINx {module.__version__} is too old. {_ADVICE}")


import_fenicsx()
