"""Terms that compare the model with measurements."""

from typing import NamedTuple

import numpy as np

from .._mpi.collective import Array, Indices, Mask, dot, total
from .._workspace.workspace import Snapshot, Workspace
from .data import Data
from .evaluation import Evaluation
from .quantity import Quantity
from .samples import Samples
from .term import Term
from .timing import DataTimes


def samples_of(
    workspace: Workspace, name: str, quantity: Quantity, data: Data, points: Indices, *, timed: bool
) -> Samples:
    """`points` says at which of the quantity's points each reading is; -1 on another rank."""
    own = np.flatnonzero(points >= 0)
    timing = DataTimes(
        workspace.clock,
        name,
        quantity,
        timed=timed,
        times=data.given.times,
        own=own,
        points=points[own],
    )
    return Samples(quantity, timing, data)


class Scatter(NamedTuple):
    """Sums over the misfits r of all values. Without a loss ψ, they are Σr², N and N.

    Attributes:
        slopes: Σ ψ′(r)².
        curvatures: Σ ψ″(r).
        model: The sum of what stands for ψ″(r) in the Gauss-Newton model.
    """

    slopes: float
    curvatures: float
    model: float


class MeasuredTerm(Term):
    """Point or integral data.

    Args:
        name: That of its residual.
        samples: Must have data.
        unreadable: The data of one round that have no prediction.
    """

    def __init__(self, name: str, samples: Samples, unreadable: Mask | None = None) -> None:
        assert samples.data is not None
        self.data, self._unreadable = samples.data, unreadable
        super().__init__(name, samples, self.data.given.loss)
        if (transform := self.data.given.transform) is not None:
            self.affine, self.advice = False, transform.domain

    def predict(self, snapshot: Snapshot) -> Array:
        """The model's values on every rank, as (rounds, data)."""
        predicted = np.array(self.data.prediction(self._samples.readings(snapshot)))
        if self._unreadable is not None:
            predicted[:, self._unreadable] = np.nan
        return predicted

    def squares(self, at: Evaluation) -> float:
        """χ², without the weight and the loss."""
        return dot(at.snapshot.workspace.comm, at.r, at.r)

    def scatter(self, at: Evaluation) -> Scatter:
        r, loss = at.r[self.data.present()], self._loss

        def ratio(x: Array) -> Array:
            return np.ones_like(x) if loss is None else loss.slope(x[:, None] ** 2)[:, 0]

        step = 1e-6 * np.maximum(np.abs(r), np.abs(r).max(initial=0.0) * 1e-6 + 1e-100)
        curvatures = ((r + step) * ratio(r + step) - (r - step) * ratio(r - step)) / (2 * step)
        model = at.times_root(np.ones_like(at.r))[self.data.present()] ** 2
        sums = [np.sum((r * ratio(r)) ** 2), curvatures.sum(), model.sum()]
        return Scatter(*total(at.snapshot.workspace.comm, np.array(sums)).tolist())
