"""Diagonal metrics: the paper's identity, and the scaling of parameters by Jacobian columns."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array, Mask
from .._petsc.matrices import shell, vector


class DiagonalMetric:
    """B = diag(entries), whose inverse is taken as that of diag(measuring)."""

    floor = 0.0

    def __init__(self, comm: MPI.Comm, entries: Array, measuring: Array) -> None:
        self._comm, self._entries, self._measuring = comm, entries, measuring

    def _scaling(self, factors: Array) -> PETSc.Mat:
        return shell(self._comm, (factors.size, factors.size), lambda x: factors * x)

    def matrix(self) -> PETSc.Mat:
        return self._scaling(self._entries)

    def diagonal(self) -> PETSc.Vec:
        return vector(self._comm, self._entries)

    def inverse(self, held: Mask | None) -> PETSc.Mat:
        return self._scaling((1.0 if held is None else ~held) / self._measuring)

    def root(self) -> PETSc.Mat:
        return self._scaling(np.sqrt(self._entries))


class ColumnScaling:
    """Squared column norms of the Jacobian, remembered in two ways.

    Steps are damped by the largest so far, as in Moré's rule, or a parameter whose column vanishes
    would run away. Gradients are measured by a fading memory, or a poor start would weaken the
    stopping test for good. It fades at least as fast as J, since far from its minimum an
    exponential model's columns shrink with its residual.
    """

    def __init__(self) -> None:
        self._largest: Array | float = 0.0
        self._recent: Array | float = 0.0
        self._objective = 0.0

    def update(self, squares: Array, objective: float) -> tuple[Array, Array]:
        """The entries for damping and for measuring at the next iterate."""
        fading = objective / self._objective if 0 < 4 * objective < self._objective else 0.25
        self._objective = objective
        self._recent = np.maximum(squares, fading * self._recent)
        # Beyond this ratio even the smallest γ would hold the steps back.
        self._largest = np.maximum(squares, np.minimum(self._largest, 1e10 * self._recent))
        # A zero column has a zero gradient, so that any positive entry does.
        seen = self._recent > 0
        return np.where(seen, self._largest, 1.0), np.where(seen, self._recent, 1.0)
