"""Refuses values that must be the same on all ranks and are not.

Ranks that decide on different numbers take different paths, and then wait for each other for ever.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from .._errors import InputError, shown
from .collective import local_digest, together

ROUNDING = 1e-12
"""The relative difference that a sum in another order, or on another processor, may make.

It allows for some thousands of rounding errors. A smaller limit would refuse such sums, and a
larger one would pass arguments that really differ.
"""
_REMEDY = (
    "All must pass the same: combine what each rank computes from its own cells or dofs with "
    "comm.allreduce, and seed random numbers alike or broadcast them."
)


class Argument(NamedTuple):
    """What was passed to `owner` as `name`. The `place` tells apart the parts of one argument."""

    owner: str
    name: str
    place: int = 0


def check_alike(comm: MPI.Comm, values: Mapping[Argument, Any], rounding: float = ROUNDING) -> None:
    """Raise on all ranks unless they pass the same numbers, arrays, strings and None.

    Other objects are compared by their type. Ranks that agree exactly pay for one small reduction.
    """
    if comm.size == 1:
        return
    own = {argument: _comparable(value) for argument, value in values.items()}
    parts = (np.asarray(part) for pair in own.items() for part in (str(pair[0]), pair[1]))
    # Seven bytes and their negative fit into an int64, so that one maximum gives both extremes.
    mark = int.from_bytes(local_digest(parts)[:7], "little")
    extremes = np.array([mark, -mark], dtype=np.int64)
    comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
    if extremes.sum() == 0:
        return
    first = comm.bcast(own)
    with together(comm):
        for argument in {**first, **own}:
            pair = (found.get(argument, "missing") for found in (first, own))
            difference = _difference(*pair, rounding=rounding)
            if difference:
                kind = "arrays" if isinstance(values.get(argument), np.ndarray) else "values"
                raise InputError(
                    f"The ranks pass different {kind} to {argument.owner}: {argument.name} is "
                    f"{difference[0]} on rank 0, but {difference[1]} on rank {comm.rank}. {_REMEDY}"
                )


def agreed(comm: MPI.Comm, caller: str, **arguments: Any) -> dict[str, Any]:
    """The arguments of a public call, if the ranks agree; floats get the first rank's rounding."""
    check_alike(comm, {Argument(caller, name): value for name, value in arguments.items()})
    floats = {name: value for name, value in arguments.items() if isinstance(value, float)}
    shared: dict[str, float] = comm.bcast(floats)
    return arguments | shared


def _comparable(value: Any) -> Any:
    """An array of doubles, or text."""
    if isinstance(value, str | bool | np.bool_ | None):
        return str(value)
    if isinstance(value, Mapping):
        return str(dict(sorted((str(name), str(item)) for name, item in value.items())))
    if isinstance(value, Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
        return np.asarray(value, dtype=np.float64)
    return f"a {type(value).__name__}"


def _difference(first: Any, own: Any, *, rounding: float) -> list[str]:
    """The two values as a message shows them, or an empty list if they agree."""
    pair = (first, own)
    if isinstance(first, str) or isinstance(own, str) or first.shape != own.shape:
        texts = [_described(value) for value in pair]
        return texts if texts[0] != texts[1] else []
    apart = np.argwhere(~np.isclose(own, first, rtol=rounding, atol=0.0, equal_nan=True))
    if not len(apart):
        return []
    index = tuple(apart[0].tolist())
    texts = [shown(value[index]) if rounding else repr(float(value[index])) for value in pair]
    return [f"{text} at {list(index)}" for text in texts] if first.size > 1 else texts


def _described(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"of the shape {value.shape}" if value.ndim else shown(float(value))
