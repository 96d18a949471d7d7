"""The numbers r that a term sums over, as a function of the states and controls."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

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

    @cached_property
    def measure(self) -> Array:
        """The w that each sample counts for, as (samples, 1)."""
        return self.timing.measure(self.quantity.weights)

    def check_positive(self, comm: MPI.Comm) -> None:
        """For whoever needs the root of the measure."""
        if anywhere(comm, (self.quantity.weights < 0).any()):
            raise InputError(
                "The quadrature rule of a residual has a negative weight, as that of degree 3 on "
                "tetrahedra has. LSQR, jacobian(), taylor_test and laplace need a sum of squares: "
                "raise the measure's degree by one."
            )

    def read(self, snapshot: Snapshot) -> Array:
        """r."""
        predicted = self.timing.gather(lambda level: self.quantity.read(snapshot, level))
        return predicted if self.data is None else self.data.misfit(predicted)

    def tangent(self, snapshot: Snapshot, change: Values) -> Array:
        """The change of r, to first order."""
        rows = self.timing.gather(lambda level: self.quantity.tangent(snapshot, level, change))
        return rows if self.data is None else self.data.scaled(rows)

    def adjoint(self, snapshot: Snapshot, rows: Array, duals: Values) -> None:
        """The transpose of `tangent`, added to `duals`."""
        scaled = rows if self.data is None else self.data.scaled(rows)
        for level, part in self.timing.scatter(scaled):
            self.quantity.adjoint(snapshot, level, part, duals)
