"""A metric that the first group of an ensemble has made, as a metric on all ranks."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array, Mask
from .._mpi.groups import Groups
from .._optimizer.objective import Metric
from .._petsc.matrices import Product, as_product, shell, vector


class SharedMetric:
    """The first group applies its metric, and the others own no entry of the vectors.

    Args:
        groups: The ensemble.
        own: The metric in the first group, and None in the others.
        service: What the others do when that metric asks for a curvature; see `Groups.led`.
    """

    def __init__(
        self, groups: Groups, own: Metric | None, service: Callable[[], object] = lambda: None
    ) -> None:
        self._groups, self._own, self._service = groups, own, service
        self.floor = groups.of_first(own.floor if own else 0.0)
        self.rescaling = own.rescaling if own else 1.0

    def adapted(self, change: Callable[[Metric], Metric]) -> "SharedMetric":
        """Return the metric that `change` makes of this one in the first group, or this one."""
        with self._groups.together():
            own = self._own and change(self._own)
        if self._groups.of_first(own is self._own):
            return self
        return SharedMetric(self._groups, own, self._service)

    def _number(self, ask: Callable[[Metric], float]) -> float:
        own, groups = self._own, self._groups
        found = groups.led(lambda: ask(own) if own else 0.0, self._service)
        return groups.of_first(found or 0.0)

    def least_curvature(self) -> float:
        return self._number(lambda own: own.least_curvature())

    def has_curvature_bound(self) -> bool:
        return bool(self._number(lambda own: own.has_curvature_bound()))

    def _on_all_ranks(self, make: Callable[[Metric], PETSc.Mat]) -> PETSc.Mat:
        groups = self._groups
        with groups.together():
            matrix = None if self._own is None else make(self._own)

        def shared(adjoint: bool) -> Product:
            product = np.copy if matrix is None else as_product(matrix, adjoint=adjoint)

            def apply(x: Array) -> Array:
                with groups.together():
                    return product(x)

            return apply

        shape = (0, 0) if matrix is None else matrix.getLocalSize()
        return shell(groups.comm, shape, shared(False), shared(True))

    def matrix(self) -> PETSc.Mat:
        return self._on_all_ranks(lambda own: own.matrix())

    def diagonal(self) -> PETSc.Vec:
        entries = self._own.diagonal().array_r if self._own else np.empty(0)
        return vector(self._groups.comm, entries)

    def inverse(self, active: Mask | None) -> PETSc.Mat:
        return self._on_all_ranks(lambda own: own.inverse(active))

    def root(self) -> PETSc.Mat:
        return self._on_all_ranks(lambda own: own.root())
