"""Brings an exception out of a function that PETSc has called."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

from petsc4py import PETSc

P = ParamSpec("P")
T = TypeVar("T")


def called_by_petsc(function: Callable[P, T]) -> Callable[P, T]:
    """Keep Python's collector from running while an exception from `function` is inside PETSc.

    petsc4py 3.22 runs its error handler with the exception pending. A collection at that moment
    drops the exception, and the process crashes. Collecting first puts the next one far off.
    """

    @wraps(function)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except BaseException:
            if gc.isenabled():
                gc.collect(0)
            raise

    return guarded


@contextmanager
def own_errors() -> Iterator[None]:
    """Let an exception from a shell through as itself; petsc4py wraps it in a PETSc.Error."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        if cause is error:
            raise
        raise cause from cause.__cause__
