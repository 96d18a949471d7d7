"""Exceptions and warnings, each raised on all ranks together, and the numbers in messages."""


class ReglsError(Exception):
    """The root of all errors of this package."""


class InputError(ReglsError, ValueError):
    """An argument, a form or a file cannot be used; the message names the cause."""


class StateSolveError(ReglsError):
    """A state, tangent or adjoint equation could not be solved."""


class ReglsWarning(UserWarning):
    """A result was returned but needs attention, as when a run did not converge."""


def shown(value: float, *, fitted: bool = False) -> str:
    """Format a time, a coordinate or a value so that it differs from its neighbours.

    Fifteen digits resolve Unix times and map coordinates, and still print 0.1 + 0.2 as 0.3.
    The last digits of a `fitted` value are noise, so it gets nine, or six decimals if that is more.
    """
    digits = min(max(9, len(f"{abs(value):.0f}") + 6), 15) if fitted else 15
    return f"{value:.{digits}g}"
