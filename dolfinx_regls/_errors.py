"""Exceptions and warnings. Each is raised on all ranks together."""


class ReglsError(Exception):
    """The root of all errors of this package."""


class InputError(ReglsError, ValueError):
    """An argument, a form or a file cannot be used; the message names the cause."""


class StateSolveError(ReglsError):
    """A state, tangent or adjoint equation could not be solved."""


class ReglsWarning(UserWarning):
    """A result was returned but needs attention, as when a run did not converge."""
