"""A function that is applied to each prediction before it is compared with its datum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ... import _checks
from ..._errors import InputError
from ..._mpi.collective import Array

Elementwise: TypeAlias = Callable[[Array], Any]
TransformArgument: TypeAlias = str | tuple[Elementwise, Elementwise] | None

_STEPS = (1e-3, 1e-5, 1e-7, 1e-9)


@dataclass(frozen=True)
class Transform:
    """f and f′.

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
        """Whether the values look like x itself, and absurdly unlike its logarithm."""
        if self.function is not np.log or not ((values > 0) & (x > 0)).all():
            return False
        logarithms = np.log(x)
        as_given, as_plain = (np.median(np.abs(logarithms - d)) for d in (values, np.log(values)))
        return bool(as_given > max(20, 3 * as_plain))

    def contradicts_itself(self, x: Array) -> bool:
        """Whether f′ differs from the differences of f at most of x, whatever the step."""
        slope, sizes = self.slope(x), np.abs(x)
        agrees, tried = np.zeros((2, *x.shape), dtype=bool)
        for share in _STEPS:
            above, below = self.value(x + share * sizes), self.value(x - share * sizes)
            rounding = 100 * np.spacing(np.abs(above) + np.abs(below))
            expected = 2 * share * sizes * slope
            error = np.abs(above - below - expected)
            resolved = np.maximum(np.abs(above - below), np.abs(expected)) > 1e3 * rounding
            tried |= resolved
            agrees |= resolved & (error <= 1e-2 * np.abs(expected))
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
