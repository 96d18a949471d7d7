"""A diagonal metric: the paper's identity, or the squared columns of a dense Jacobian."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array, Mask
from .._petsc.matrices import shell, vector


class DiagonalMetric:
    """B = diag(entries)."""

    floor, rescaling = 0.0, 1.0

    def __init__(self, comm: MPI.Comm, entries: Array) -> None:
        self._comm, self._entries = comm, entries

    def least_curvature(self) -> float:
        return 1.0

    def _scaling(self, factors: Array) -> PETSc.Mat:
        return shell(self._comm, (factors.size, factors.size), lambda x: factors * x)

    def matrix(self) -> PETSc.Mat:
        return self._scaling(self._entries)

    def diagonal(self) -> PETSc.Vec:
        return vector(self._comm, self._entries)

    def inverse(self, held: Mask | None) -> PETSc.Mat:
        return self._scaling((1.0 if held is None else ~held) / self._entries)

    def root(self) -> PETSc.Mat:
        return self._scaling(np.sqrt(self._entries))
