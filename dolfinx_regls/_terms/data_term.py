"""The terms that compare the model with given numbers: sensors, integrals and Gaussian priors."""

from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._forms.overlap import hosts
from .._forms.patterns import FormPattern
from .._model.gaussian_prior import GaussianDescription
from .._model.measured_residuals import FormsDescription, SensorDescription
from .._mpi.collective import Array, Indices, Mask, dot, total
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.workspace import Snapshot, Workspace
from .data import CombinedData, Data, Placement, check_alike
from .integrals import Integrals
from .quantity import Quantity, SampledExpression
from .row_block import RowBlock
from .samplers import sampler_at
from .samples import Readings
from .squares import SquaredTerm, squares_of
from .term import Draft, Evaluation, Summand, Term, draft_of
from .timing import DataTimes

_DIFFERENCE_STEP = 1e-6
"""The relative step of the central difference that gives ψ″ from ψ′. It is near the cube root of
the rounding, where the two errors of such a difference balance."""
_LEAST_MISFIT = 1e-100
"""The size that stands in for misfits that are all zero, so that the step is not."""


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


class MeasuredTerm(SquaredTerm):
    """The term of point or integral data.

    Args:
        name: The name of its residual.
        quantity: What is measured.
        timing: When, and at which of the quantity's points.
        data: The measured values.
        unreadable: The data of one round that have no prediction.
    """

    data: Data
    readings: Readings

    def __init__(
        self,
        name: str,
        quantity: Quantity,
        timing: DataTimes,
        data: Data,
        unreadable: Mask | None = None,
    ) -> None:
        super().__init__(name, quantity, timing, data, data.given.loss)
        self._unreadable, self._comm = unreadable, self.variables[0].comm
        if data.given.transform is not None:
            self.quadratic, self.advice = False, data.given.transform.domain

    def predict(self, snapshot: Snapshot) -> Array:
        """Return the model's values on every rank, as (rounds, data)."""
        predicted = np.array(self.data.prediction(self.readings.gathered(snapshot)))
        if self._unreadable is not None:
            predicted[:, self._unreadable] = np.nan
        return predicted

    def misfits(self, at: Evaluation[Summand]) -> Array:
        """Return this rank's misfits over σ."""
        return squares_of(at)[None].r

    def squares(self, at: Evaluation[Summand]) -> float:
        """Return χ², without the weight and the loss."""
        return dot(self._comm, self.misfits(at), self.misfits(at))

    def scatter(self, at: Evaluation[Summand]) -> Scatter:
        summand, present, loss = squares_of(at)[None], self.data.present(), self.loss
        r = summand.r[present]

        def slope(x: Array) -> Array:
            return x if loss is None else x * loss.slope(x[:, None] ** 2)[:, 0]

        least = _DIFFERENCE_STEP * np.abs(r).max(initial=0.0) + _LEAST_MISFIT
        step = _DIFFERENCE_STEP * np.maximum(np.abs(r), least)
        curvatures = (slope(r + step) - slope(r - step)) / (2 * step)
        model = summand.times_root(np.ones_like(summand.r))[present] ** 2
        sums = [np.sum(slope(r) ** 2), curvatures.sum(), model.sum()]
        return Scatter(*total(self._comm, np.array(sums)).tolist())


def _times(
    workspace: Workspace, name: str, quantity: Quantity, data: Data, points: Indices, timed: bool
) -> DataTimes:
    if data.given.times is None and timed:
        raise InputError(f"{name} depends on time, so that it needs times=.")
    return DataTimes(workspace.clock, name, data.given.times, points, len(quantity.weights))


@draft_of.register
def _draft_sensors(sensors: SensorDescription, name: str) -> Draft:
    """Each point of a `PointResidual` is read on the rank that holds it."""

    def build(workspace: Workspace, timed: bool) -> list[Term]:
        given = sensors.data
        check_alike(workspace.comm, name, sensors.points)
        smallest, *_ = *hosts(workspace.maps, sensors.expr), workspace.mesh
        locator = workspace.locator(smallest)
        placed = Placement(locator, sensors.points, sensors.outside, given, name)
        sampler = sampler_at(workspace, placed.sites, sensors.expr, name)
        quantity = SampledExpression(workspace, sensors.expr, sampler, name, sensors=True)

        site_of = placed.site_of[given.source_of]
        own = np.flatnonzero(site_of >= 0)
        plain = given.combine is None and given.transform is None and given.covariance is None
        # A moving mesh takes a sensor from rank to rank, but its misfit must stay on one.
        kind = Data if plain and not workspace.coordinates else CombinedData
        data = kind(workspace.comm, name, given, own, placed.screen)
        timing = _times(workspace, name, quantity, data, site_of, timed)
        return [MeasuredTerm(name, quantity, timing, data, placed.unreadable())]

    return Draft([sensors.expr], build)


@draft_of.register
def _draft_forms(residual: FormsDescription, name: str) -> Draft:
    """Every rank takes a share of every reading of an `IntegralResidual`."""
    patterns = [FormPattern([form.integrals()]) for form in residual.forms]

    def build(workspace: Workspace, timed: bool) -> list[Term]:
        quantity, form_of = Integrals(workspace, patterns, name), residual.data.source_of
        data = CombinedData(workspace.comm, name, residual.data, np.arange(len(form_of)))
        timing = _times(workspace, name, quantity, data, form_of, timed)
        return [MeasuredTerm(name, quantity, timing, data)]

    return Draft(residual.forms, build)


@draft_of.register
def _draft_gaussian(prior: GaussianDescription, name: str) -> Draft:
    """A `GaussianPrior` takes its mean for data on the entries of the control."""

    def build(workspace: Workspace, timed: bool) -> list[Term]:
        found, clock = workspace.variables_among([prior.c]), workspace.clock
        if not found or found[0].source is not found[0]:
            raise InputError(f"The c of {name} must be a control.")
        given = prior.data_set(clock.times[1:] if clock and found[0].timed else None)
        data = CombinedData(workspace.comm, name, given, np.arange(given.rounds))
        quantity = _ControlEntries(found[0])
        timing = _times(workspace, name, quantity, data, given.source_of, timed)
        return [SquaredTerm(name, quantity, timing, data)]

    return Draft([prior.c], build)


class _ControlEntries:
    """The entries of a control, as one reading. Each rank contributes those that it owns."""

    affine, weights = True, np.ones(1)

    def __init__(self, variable: Variable) -> None:
        self.variables, self.components = [variable], variable.global_size
        self.builders: dict[Variable, list[RowBlock]] = {}
        self._owned = variable.global_indices()[: variable.size]

    def read(self, snapshot: Snapshot, level: Level) -> Array:
        return self.tangent(snapshot, level, snapshot.values)

    def tangent(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        reading = np.zeros((1, self.components))
        reading[0, self._owned] = change.at(self.variables[0], level)
        return reading

    def adjoint(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        duals.at(self.variables[0], level)[:] += rows[0, self._owned]
