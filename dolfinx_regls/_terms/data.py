"""The measured values that a term compares its quantity with, and sensors off the mesh."""

import weakref
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse

from .._errors import InputError
from .._forms.point_search import Locator, describe_outside, nearest_points
from .._model.covariance import Whitener
from .._model.data_set import DataSet
from .._mpi import agreement
from .._mpi.agreement import Argument
from .._mpi.collective import Array, Indices, Mask, anywhere, total, warn
from .._variables.values import Values

Screen = Callable[[Mask], Mask]
"""Takes the mask of the values that are there to the mask of those that count."""


class Data:
    """Turns readings p into misfits (p - d)/σ.

    Every rank knows all data. Each reading is a datum, and counts on the rank that takes it.

    Args:
        comm: The problem's ranks.
        name: The term's name, for messages.
        given: The data.
        own: The indices of the readings that this rank takes, the same sources in each round.
        screen: Leaves out the values of sources that cannot be read.

    Attributes:
        shape: The shape of this rank's misfits.
    """

    def __init__(
        self, comm: MPI.Comm, name: str, given: DataSet, own: Indices, screen: Screen | None = None
    ) -> None:
        self._comm, self._name, self.given, self._own, self._screen = comm, name, given, own, screen
        self.shape = (len(own), given.components)
        check_alike(comm, name, *given.arrays())
        self.refresh()

    def refresh(self) -> list[Array]:
        """Take up the user's changes, and return this rank's d and 1/σ."""
        values, precision = self.given.read()
        check_alike(self._comm, self._name, values, precision, names=("values", "1/sigma"))
        if self._screen is not None:
            precision = precision * self._screen(precision > 0)
        self._count = int(np.count_nonzero(precision))
        self._keep(values, precision)
        return [self._values, self._precision]

    def _keep(self, values: Array, precision: Array) -> None:
        self._values, self._precision = (
            array.reshape(-1, self.shape[1])[self._own] for array in (values, precision)
        )

    def count(self) -> int:
        """Return how many values count, on all ranks together."""
        return self._count

    def present(self) -> Mask:
        """Return which of this rank's misfits belong to a value."""
        return self._precision > 0

    def prediction(self, readings: Array) -> Array:
        """Return the model's values for all data, on every rank, as (rounds, data)."""
        given = self.given
        whole = np.zeros((given.rounds * given.sources, given.components))
        whole[self._own] = readings
        return total(self._comm, whole).reshape(given.rounds, -1)

    def misfit(self, readings: Array, at: Values) -> Array:
        return self._scaled(readings - self._values)

    def tangent(self, change: Array, at: Values) -> Array:
        """Apply the derivative of `misfit`, which must have been called `at` these values."""
        return self._scaled(change)

    def adjoint(self, rows: Array, at: Values) -> Array:
        """Apply the adjoint of `tangent`."""
        return self._scaled(rows)

    @property
    def size(self) -> int:
        """The number of all data, present or not."""
        given = self.given
        each = given.sources * given.components if given.combine is None else given.combine.shape[0]
        return int(given.rounds * each)

    def summation(self) -> scipy.sparse.csr_array:
        """Return the matrix from this rank's flat readings to its share of the *sums*.

        The sums are the predictions of all data before any transform. They are linear in the
        readings, and may be far fewer.
        """
        given = self.given
        rows = (self._own[:, None] * given.components + np.arange(given.components)).ravel()
        shape = (given.rounds * given.sources * given.components, len(rows))
        spread = scipy.sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape)
        if given.combine is None:
            return spread
        return scipy.sparse.block_diag([given.combine] * given.rounds, format="csr") @ spread

    def tangent_of_sums(self, sums: Array, at: Values) -> Array:
        """`tangent`, from the change of the sums over all ranks."""
        return self._scaled(sums.reshape(-1, self.shape[1])[self._own])

    def add_adjoint_of_sums(self, rows: Array, at: Values, duals: Array) -> None:
        """Add this rank's share of the adjoint of `tangent_of_sums` to the duals of the sums."""
        duals.reshape(-1, self.shape[1])[self._own] += self._scaled(rows)

    def _scaled(self, rows: Array) -> Array:
        # Where a value is missing, the prediction need not be finite.
        return np.where(self._precision > 0, rows, 0.0) * self._precision


class CombinedData(Data):
    """L⁻¹ (f(C p) - d)/σ, where several ranks may contribute to one reading or one datum.

    Every rank computes all misfits, and counts an equal share of them.
    """

    def __init__(
        self, comm: MPI.Comm, name: str, given: DataSet, own: Indices, screen: Screen | None = None
    ) -> None:
        self._whitener: Whitener | None = None
        super().__init__(comm, name, given, own, screen)
        sources = own[own < given.sources, None]
        self._columns = (sources * given.components + np.arange(given.components)).ravel()
        self._combine = None if given.combine is None else given.combine[:, self._columns]
        first, end = (self._values.size * r // comm.size for r in (comm.rank, comm.rank + 1))
        self._share, self.shape = slice(first, end), (end - first, 1)
        self._slopes: weakref.WeakKeyDictionary[Values, Array] = weakref.WeakKeyDictionary()
        self._is_transform_tried = False

    def _keep(self, values: Array, precision: Array) -> None:
        self._values, self._precision = values, precision
        if self.given.covariance is not None:
            self._whitener = self.given.covariance.whitener(precision > 0)

    def present(self) -> Mask:
        return self._mine(self._precision) > 0

    def _mine(self, whole: Array) -> Array:
        return whole.reshape(-1, 1)[self._share]

    def _combined(self, readings: Array) -> Array:
        rounds = readings.reshape(self.given.rounds, len(self._columns))
        if self._combine is not None:
            return total(self._comm, rounds @ self._combine.T)
        whole = np.zeros_like(self._values)
        whole[:, self._columns] = rounds
        return total(self._comm, whole)

    def prediction(self, readings: Array) -> Array:
        combined, transform = self._combined(readings), self.given.transform
        return combined if transform is None else transform.value(combined)

    def misfit(self, readings: Array, at: Values) -> Array:
        predicted, transform = self._combined(readings), self.given.transform
        if transform is not None:
            # The user's functions are spared what is not compared with anything.
            present = self._precision > 0
            inputs, self._slopes[at] = predicted[present], np.zeros_like(predicted)
            self._slopes[at][present] = transform.slope(inputs)
            predicted[present] = transform.value(inputs)
            self._try_transform(inputs)
        return self._whitened(predicted - self._values)

    def _try_transform(self, inputs: Array) -> None:
        transform = self.given.transform
        if self._is_transform_tried or transform is None or not inputs.any():
            return
        self._is_transform_tried = True
        if anywhere(self._comm, transform.contradicts_itself(inputs)):
            warn(
                f"In the transform (f, f′) of {self._name}, f′ is not the derivative of f, so "
                "that the gradient and the optimum will be wrong."
            )
        values = self._values[self._precision > 0]
        if anywhere(self._comm, transform.is_missing_from(values, inputs)):
            warn(
                f'With transform="log", the values of {self._name} must be logarithms, but they '
                f"are about {np.median(values):.3g}. Pass np.log(values), and a relative sigma."
            )

    def _whitened(self, differences: Array) -> Array:
        scaled = self._scaled(differences)
        return self._mine(scaled if self._whitener is None else self._whitener.apply(scaled))

    def _times_slope(self, rows: Array, at: Values) -> Array:
        return rows if self.given.transform is None else rows * self._slopes[at]

    def tangent(self, change: Array, at: Values) -> Array:
        return self.tangent_of_sums(self._combined(change), at)

    def tangent_of_sums(self, sums: Array, at: Values) -> Array:
        return self._whitened(self._times_slope(sums.reshape(self._values.shape), at))

    def add_adjoint_of_sums(self, rows: Array, at: Values, duals: Array) -> None:
        whole = np.zeros(self._values.shape)
        self._mine(whole)[:] = rows
        if self._whitener is not None:
            whole = self._whitener.apply(whole, adjoint=True)
        duals += self._times_slope(self._scaled(whole), at).reshape(duals.shape)

    def adjoint(self, rows: Array, at: Values) -> Array:
        whole = np.zeros(self._values.shape)
        self.add_adjoint_of_sums(rows, at, whole)
        whole = total(self._comm, whole)
        readings = whole[:, self._columns] if self._combine is None else whole @ self._combine
        return readings.reshape(len(self._own), self.given.components)


def check_alike(
    comm: MPI.Comm, name: str, *arrays: Array | None, names: Sequence[str] = ()
) -> None:
    """Refuse points or data that are not exactly the same on all ranks."""
    names = names or ["an array of its data"] * len(arrays)
    parts = {Argument(name, names[n], n): array for n, array in enumerate(arrays)}
    agreement.check_alike(comm, parts, rounding=0.0)


class Placement:
    """Locates the sensors, and decides what becomes of the values that need one off the mesh.

    Attributes:
        sites: Where this rank's distinct points are.
        site_of: For each point, its index among the sites, or -1.
    """

    def __init__(
        self, locator: Locator, points: Array, rule: str, given: DataSet, name: str
    ) -> None:
        mesh = locator.mesh
        self._mesh, self._points, self._rule, self._name = mesh, points, rule, name
        distinct, of_point = np.unique(points, axis=0, return_inverse=True)
        mine, self.sites, off = locator.find(distinct)
        moved = distinct.copy()
        if rule == "nearest" and off.any():
            moved[off] = nearest_points(mesh, distinct[off])
            mine, self.sites, _ = locator.find(moved)
        site_of, of_point = np.full(len(distinct), -1), of_point.reshape(-1)
        site_of[mine] = np.arange(len(mine))
        self.site_of, self._off = site_of[of_point], np.flatnonzero(off[of_point])
        self._moves = np.linalg.norm(moved - distinct, axis=1)[of_point]
        self._dependence = given.dependence()[:, self._off] if self._off.size else None
        self._reported = np.zeros(len(self._off), dtype=bool)

    def unreadable(self) -> Mask | None:
        """Return the data of one round that have no prediction; None if no point is outside."""
        if self._dependence is None:
            return None
        needs: Mask = self._dependence @ np.ones(len(self._off)) > 0
        return needs & (self._rule != "nearest")

    def screen(self, present: Mask) -> Mask:
        """Return which of the `present` values count. The user may change those between calls."""
        unreadable = self.unreadable()
        if unreadable is None or self._dependence is None:
            return present
        needed = present.any(axis=0) @ self._dependence > 0
        if not needed.any():
            return present
        concerned = self._off[needed]
        text = describe_outside(self._mesh, self._points[concerned], "the points")
        text = f"In {self._name}, {text}"
        kept = present & ~unreadable
        if self._rule == "error":
            raise InputError(
                f'{text} Check their units, or pass outside="skip" or "nearest". A curved boundary '
                "lies outside the polygon of the mesh."
            )
        if not kept.any():
            raise InputError(f"{text} No value is left. Check their units.")
        if (needed & ~self._reported).any():
            self._reported |= needed
            lost = int(present.sum() - kept.sum())
            warn(
                f"{text} They are skipped, with {lost} value{'s' * (lost != 1)}."
                if self._rule == "skip"
                else f"{text} They are read at the nearest point of the mesh, up to "
                f"{self._moves[concerned].max():.3g} away."
            )
        return kept
