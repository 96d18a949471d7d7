"""Given numbers, their errors, and how their prediction follows from the model's readings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import InputError
from .._mpi.collective import Array, Indices
from .covariance import Covariance
from .losses import LossDescription

Matrix: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix


Elementwise: TypeAlias = Callable[[Array], Any]
TransformArgument: TypeAlias = str | tuple[Elementwise, Elementwise] | None

_STEPS = (1e-3, 1e-5, 1e-7, 1e-9)
"""The relative steps of the central differences that f′ is compared with. The scale of f is
unknown, so that they span the range from where truncation spoils a difference to where rounding
does."""
_AGREEMENT = 1e-2
"""A difference agrees with f′ within this share. A wrong formula is usually off by far more; a
smaller share would refuse a right f′ that is only approximate."""
_RESOLVED = 1e5
"""A difference counts from so many units of rounding on. That is a thousand times what `_AGREEMENT`
needs, which leaves room for an f that loses three digits itself."""
_ABSURD_LOGARITHM, _BETTER_AS_PLAIN = 20, 3
"""Values are taken for no logarithms if they miss by a factor of e²⁰, or 5e8, and by three times
less as plain values. Both are round numbers: lower ones would refuse a poor start, and higher ones
would miss the mistake more often."""


@dataclass(frozen=True)
class Transform:
    """A function f that is applied to each prediction before it meets its datum, with f′.

    Attributes:
        domain: What to tell a user whose predictions f has no value for.
    """

    function: Elementwise
    derivative: Elementwise
    domain: str

    def value(self, x: Array) -> Array:
        return _applied("f", self.function, x)

    def slope(self, x: Array) -> Array:
        return _applied("f′", self.derivative, x)

    def is_missing_from(self, values: Array, x: Array) -> bool:
        """Return whether the values look like x itself, and absurdly unlike its logarithm."""
        if self.function is not np.log or not ((values > 0) & (x > 0)).all():
            return False
        logarithms = np.log(x)
        as_given, as_plain = (np.median(np.abs(logarithms - d)) for d in (values, np.log(values)))
        return bool(as_given > max(_ABSURD_LOGARITHM, _BETTER_AS_PLAIN * as_plain))

    def contradicts_itself(self, x: Array) -> bool:
        """Return whether f′ differs from the differences of f at most of x, whatever the step."""
        slope, sizes = self.slope(x), np.abs(x)
        agrees, tried = np.zeros((2, *x.shape), dtype=bool)
        for share in _STEPS:
            above, below = self.value(x + share * sizes), self.value(x - share * sizes)
            rounding = np.spacing(np.abs(above) + np.abs(below))
            expected = 2 * share * sizes * slope
            error = np.abs(above - below - expected)
            resolved = np.maximum(np.abs(above - below), np.abs(expected)) > _RESOLVED * rounding
            tried |= resolved
            agrees |= resolved & (error <= _AGREEMENT * np.abs(expected))
        return bool(2 * agrees.sum() < tried.sum())


def _applied(name: str, function: Elementwise, x: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            returned = function(x.copy())
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{name} of transform must take a NumPy array, as np.log does and ufl.ln and math.log "
            f"do not. It raised {type(error).__name__}: {str(error)[:100]}"
        ) from error
    image = _checks.reals(f"What {name} of transform returns", returned)
    if image.shape not in ((), x.shape):
        raise InputError(
            f"{name} of transform must work element by element, but takes the shape {x.shape} to "
            f"{image.shape}."
        )
    return np.broadcast_to(image, x.shape)


def checked_transform(given: Any) -> Transform | None:
    if given is None:
        return None
    if isinstance(given, str) and given == "log":
        domain = 'transform="log" needs positive predictions; combine= can turn their sign.'
        return Transform(np.log, np.reciprocal, domain)
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(callable, given)):
        return Transform(given[0], given[1], "Is its transform defined for the predictions?")
    shown = repr(given) if isinstance(given, str) else _checks.kind_of(given)
    raise InputError(
        f'transform must be "log", or a function and its derivative as a pair (f, f′), not {shown}.'
    )


@dataclass(frozen=True, eq=False)
class DataSet:
    """Given numbers, with their errors and the way in which the model predicts them.

    A source is a point or a form. Each is read once in each of some rounds, in this order.

    Attributes:
        sources: The number of sources.
        components: How many numbers each reading has.
        rounds: The length of the first axis of the values if that is time, or else 1.
        times: The time of each reading, or None.
        read: Gives d and 1/σ as they are now, as (rounds, data); both are 0 where d is missing.
        combine: Takes one round's readings to its data; None if they are the data.
        covariance: If there is one, σ is the root of its diagonal.
        states_noise: Tells whether the user has said what σ is.
    """

    sources: int
    components: int
    rounds: int
    times: Array | None
    read: Callable[[], tuple[Array, Array]]
    combine: scipy.sparse.csr_array | None = None
    transform: Transform | None = None
    covariance: Covariance | None = None
    loss: LossDescription | None = None
    states_noise: Callable[[], bool] = lambda: True

    @property
    def source_of(self) -> Indices:
        """The source of each reading."""
        return np.tile(np.arange(self.sources), self.rounds)

    def dependence(self) -> scipy.sparse.csr_array:
        """Return a matrix that is positive where a datum of one round depends on a source."""
        readings = np.arange(self.sources * self.components)
        entries = (np.ones(len(readings)), (readings, readings // self.components))
        by_reading = scipy.sparse.csr_array(entries)
        return by_reading if self.combine is None else abs(self.combine) @ by_reading

    def arrays(self) -> list[Array | None]:
        """Return what cannot change, and must be the same on all ranks."""
        combine = [] if self.combine is None else [self.combine.data, self.combine.indices]
        return [self.times, *combine, *(self.covariance.arrays() if self.covariance else ())]


def with_precision(values: Array, sigma: Array, name: str) -> tuple[Array, Array]:
    """Return d and 1/σ, both 0 where d is NaN. `name` is what the user knows σ as."""
    present = ~np.isnan(values)
    if np.isinf(values).any() or not present.any():
        raise InputError("values holds infinity, or nothing but NaN.")
    if not ((sigma[present] > 0) & np.isfinite(sigma[present])).all():
        raise InputError(f"{name} must be positive and finite wherever there is a value.")
    precision = np.divide(1.0, sigma, np.zeros(values.shape), where=present)
    return np.where(present, values, 0.0), precision
