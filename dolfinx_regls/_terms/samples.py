"""The numbers r that a term sums over, as a function of the states and controls."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from .._errors import InputError
from .._forms.variables import Values
from .._mpi.collective import Array, anywhere
from .._workspace.workspace import Snapshot
from .data import Data
from .quantity import Quantity
from .timing import Timing


@dataclass(frozen=True, eq=False)
class Samples:
    """A quantity, taken at some times, and compared with data if there are any.

    Arrays hold this rank's samples, as (samples, components).
    """

    quantity: Quantity
    timing: Timing
    data: Data | None = None

    @property
    def count(self) -> int:
        return self.data.shape[0] if self.data else self.timing.count(len(self.quantity.weights))

    @property
    def components(self) -> int:
        return self.data.shape[1] if self.data else self.quantity.components

    @cached_property
    def measure(self) -> Array:
        """The w that each sample counts for, as (samples, 1)."""
        if self.data is not None:
            return np.ones((self.count, 1))
        return self.timing.measure(self.quantity.weights)

    def check_positive(self, comm: MPI.Comm) -> None:
        """For whoever needs the root of the measure."""
        if anywhere(comm, (self.quantity.weights < 0).any()):
            raise InputError(
                "The quadrature rule of a residual has a negative weight, as that of degree 3 on "
                "tetrahedra has. LSQR, jacobian(), taylor_test and laplace need a sum of squares: "
                "raise the measure's degree by one."
            )

    def readings(self, snapshot: Snapshot) -> Array:
        """The quantity at its times, before it is compared with any data."""
        return self.timing.gather(lambda level: self.quantity.read(snapshot, level))

    def read(self, snapshot: Snapshot) -> Array:
        """r."""
        readings = self.readings(snapshot)
        return readings if self.data is None else self.data.misfit(readings, snapshot)

    def tangent(self, snapshot: Snapshot, change: Values) -> Array:
        """The change of r, to first order."""
        quantity = change.stand_ins.get(self.quantity, self.quantity)
        rows = self.timing.gather(lambda level: quantity.tangent(snapshot, level, change))
        return rows if self.data is None else self.data.tangent(rows, snapshot)

    def adjoint(self, snapshot: Snapshot, rows: Array, duals: Values) -> None:
        """The transpose of `tangent`, added to `duals`."""
        scaled = rows if self.data is None else self.data.adjoint(rows, snapshot)
        quantity = duals.stand_ins.get(self.quantity, self.quantity)
        for level, part in self.timing.scatter(scaled):
            quantity.adjoint(snapshot, level, part, duals)
