"""Time series and steady fields for ParaView."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from .. import _checks
from .._errors import InputError
from .._io.files import PathLike, as_path, replace_with
from .._io.output import write_frames
from .._mpi.collective import Array, anywhere
from .._problem.problem import Problem, compiled_of
from .._variables.coefficients import (
    FUNCTION_OR_CONSTANT,
    FunctionOrConstant,
    entries,
    is_uniform,
    label,
    update_ghosts,
)


def write_series(path: PathLike, problem: Problem, function: FunctionOrConstant) -> None:
    """Write a Function or Constant at the controls' current values, with all its steps.

    Args:
        path: A .pvd file for a Function, whose steps go into files beside it; a .csv file, with
            the columns t and value, for a Constant or a Function in a Real space.
        problem: The problem, whose states are solved for if need be.
        function: A state, a control, the target of an `Interpolation`, or a part of one such as
            `y.sub(0)`. What is steady, and any Function from outside the problem, has one step.

    Example:
        >>> regls.write_series("temperature.pvd", problem, y)
    """
    comm, target = compiled_of("write_series", problem).comm, as_path("path", path)
    target = comm.bcast(target)  # the index refers to every rank's piece by the same name
    if not isinstance(function, FUNCTION_OR_CONSTANT):
        raise InputError(
            f"function must be a fem.Function or fem.Constant, not {_checks.kind_of(function)}. "
            "Interpolate an expression into a Function first."
        )
    dtype = entries(function).dtype
    if dtype != np.float64:
        raise InputError(f"function holds {dtype} values; float64 is needed.")
    # A Real-space Function may be written either way.
    is_field = not is_uniform(function) or (hasattr(function, "x") and target.suffix == ".pvd")
    suffix = ".pvd" if is_field else ".csv"
    if target.suffix != suffix:
        raise InputError(f"The path of this series must end in {suffix}, unlike {target}.")
    with _frames(problem, function) as (times, steps):
        frames = zip(times, steps, strict=True)
        if is_field:
            write_frames(target, function, frames, len(times))
            return
        rows = [",".join(map(str, [time, *values.ravel().tolist()])) for time, values in frames]
    count = entries(function).size
    names = ["value"] if count == 1 else [f"value_{index}" for index in range(count)]
    replace_with(comm, target, "\n".join([",".join(["t", *names]), *rows, ""]).encode())


@contextmanager
def _frames(
    problem: Problem, function: FunctionOrConstant
) -> Iterator[tuple[list[float], Iterable[Array]]]:
    """The times, and this rank's values at one after another."""
    compiled = compiled_of("write_series", problem)

    def is_in(coefficient: FunctionOrConstant) -> bool:
        """`y.sub(0)` has the very array of y."""
        shared = coefficient is function or np.may_share_memory(
            entries(coefficient), entries(function)
        )
        return anywhere(compiled.comm, shared)

    times = [0.0] if problem.times is None else problem.times.tolist()
    with compiled.call() as call:
        system = call.reduced.system
        variable = next((v for v in system.workspace.variables if is_in(v.coefficient)), None)
        passing = [*system.time.moving, *(system.clock.constants if system.clock else ())]
        passing += [v.coefficient for v in system.workspace.variables if v.source is not v]
        if any(map(is_in, passing)):
            raise InputError(
                f"The {label(function)} changes in time, but its steps are not stored. Write the y "
                "of a TransientState, a per-step control or the target of an Interpolation; or a "
                "copy, for its present values."
            )
        if variable is not None and variable.timed:
            yield times[compiled.steps_of(call, variable).start :], compiled.series(call, variable)
            return
        if variable is not None and variable not in system.controls.values():
            compiled.solve_and_keep(call)
    update_ghosts(function)
    yield times[:1], [entries(function)]
