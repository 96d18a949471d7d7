"""Time series for ParaView."""

from .._errors import InputError
from .._forms.variables import FunctionOrConstant, is_uniform
from .._io.files import PathLike, as_path, replace_with
from .._io.output import write_frames
from .._reduced.problem import Problem, core_of


def write_series(path: PathLike, problem: Problem, function: FunctionOrConstant) -> None:
    """Write a transient state or a per-step control at the controls' current values.

    Args:
        path: A .pvd file for a Function, whose steps go into files beside it; a .csv file, with
            the columns t and value, for a Constant or a Function in a Real space.
        problem: The problem that `function` belongs to.
        function: The y of a `TransientState`, the u of a per-step `Control`, or the target of an
            `Interpolation` that follows the time.
    """
    comm = core_of("write_series", problem).comm
    target, series = as_path("path", path), problem.get_series(function)
    assert problem.times is not None
    frames = list(zip(problem.times[-len(series) :].tolist(), series, strict=True))
    # A Real-space Function may be written either way.
    is_field = not is_uniform(function) or (hasattr(function, "x") and target.suffix == ".pvd")
    if target.suffix != (suffix := ".pvd" if is_field else ".csv"):
        raise InputError(f"The path of this series must end in {suffix}, unlike {target}.")
    if not is_field:
        count = series[0].size
        names = ["value"] if count == 1 else [f"value_{index}" for index in range(count)]
        rows = [["t", *names], *([time, *values.ravel().tolist()] for time, values in frames)]
        replace_with(comm, target, "".join(",".join(map(str, row)) + "\n" for row in rows).encode())
        return
    write_frames(target, function, frames)
