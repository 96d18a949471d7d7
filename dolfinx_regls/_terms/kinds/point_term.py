"""The term that a `PointResidual` stands for."""

import numpy as np
import scipy.sparse

from ..._errors import InputError
from ..._forms.point_location import locate
from ..._forms.variables import Level, Values
from ..._model.point_residual import PointResidual
from ..._mpi.collective import Array, Indices, local_digest
from ..._workspace.workspace import Snapshot, Workspace
from ..samplers import SiteSampler
from ..term import Term


class PointTerm(Term):
    """Each datum is a sample on the rank that holds its point."""

    def __init__(self, workspace: Workspace, residual: PointResidual, name: str) -> None:
        self._residual, self._comm, self.name = residual, workspace.comm, name
        self._check_alike(residual._points, residual._times)
        distinct, of_point = np.unique(residual._points, axis=0, return_inverse=True)
        mine, sites = locate(workspace.mesh, distinct)
        super().__init__(
            workspace, residual.expr, SiteSampler([sites], np.ones(len(mine))), name, residual._loss
        )
        site_of = np.full(len(distinct), -1)
        site_of[mine] = np.arange(len(mine))
        of_datum = np.broadcast_to(site_of[of_point.reshape(-1)], residual._leading).reshape(-1)
        self._data: Indices = np.flatnonzero(of_datum >= 0)
        self._sites = of_datum[self._data]
        self._picks: dict[Level, tuple[Indices, scipy.sparse.csr_array]] = {}
        self.refresh()

    def _check_alike(self, *arrays: Array | None) -> None:
        own = local_digest(array for array in arrays if array is not None)
        if len(set(self._comm.allgather(own))) > 1:
            raise InputError(
                f"The ranks pass different arrays to {self.name}. All must pass the same; "
                "seed random numbers alike, or broadcast them."
            )

    def refresh(self) -> list[Array]:
        values, precision = self._residual._data()
        self._check_alike(values, precision)
        self._values, self._precision = values[self._data], precision[self._data]
        return [self._values, self._precision]

    def schedule(self, *, timed: bool) -> None:
        """Say from which levels, and with which shares, each datum is interpolated."""
        clock, times, count = self._workspace.clock, self._residual._times, len(self._data)
        if times is None:
            if timed:
                raise InputError(f"{self.name} depends on time, so that it needs times=.")
            self._pick(None, np.arange(count), np.ones(count))
            return
        if clock is None:
            raise InputError(f"times= of {self.name} needs a TransientState.")
        grid = clock.times
        if (outside := (times < grid[0] - clock.slack) | (times > grid[-1] + clock.slack)).any():
            raise InputError(
                f"{self.name} has the time {times[outside][0]:g}, outside the simulated "
                f"{grid[0]:g} to {grid[-1]:g}."
            )
        leading = self._residual._leading
        times = np.broadcast_to(times.reshape((-1,) + (1,) * (len(leading) - 1)), leading).ravel()
        before = np.clip(np.searchsorted(grid, times) - 1, 0, clock.last - 1)
        share = (times - grid[before]) / (grid[before + 1] - grid[before])
        share[times - grid[before] <= clock.slack] = 0.0
        share[grid[before + 1] - times <= clock.slack] = 1.0
        # All ranks visit the same levels, whether or not they hold a datum there.
        levels = np.union1d(before[share < 1], before[share > 0] + 1)
        before, share = before[self._data], share[self._data]
        for level in levels.tolist():
            shares = np.where(before == level, 1 - share, np.where(before == level - 1, share, 0))
            rows = np.flatnonzero(shares)
            self._pick(level, rows, shares[rows])

    def _pick(self, level: Level, rows: Indices, shares: Array) -> None:
        shape = (len(rows), len(self._sampler.weights))
        positions = (np.arange(len(rows)), self._sites[rows])
        self._picks[level] = rows, scipy.sparse.csr_array((shares, positions), shape=shape)

    def _grouped(self, rows: Array) -> Array:
        return rows.reshape(-1, 1)  # each component is a datum that may be an outlier

    @property
    def measure(self) -> Array:
        return np.ones((len(self._data), 1))

    def _sample(self, snapshot: Snapshot) -> Array:
        predicted = np.zeros_like(self._values)
        for level, (rows, pick) in self._picks.items():
            predicted[rows] += pick @ self._expression_at(snapshot, level)
        return np.where(self._precision > 0, (predicted - self._values) * self._precision, 0.0)

    def _push(self, snapshot: Snapshot, change: Values) -> Array:
        result = np.zeros_like(self._values)
        for level, (rows, pick) in self._picks.items():
            result[rows] += pick @ self._push_at(snapshot, level, change)
        return result * self._precision

    def _pull(self, snapshot: Snapshot, rows: Array, duals: Values) -> None:
        scaled = rows * self._precision
        for level, (chosen, pick) in self._picks.items():
            self._pull_at(snapshot, level, pick.T @ scaled[chosen], duals)
