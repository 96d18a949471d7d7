"""Writes Functions in VTK's XML format."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from dolfinx import fem, io

from .._mpi.collective import Array


def write_frames(path: Path, function: fem.Function, frames: Iterable[tuple[float, Array]]) -> None:
    """Write a .pvd file of `function` with the given values at each time.

    A mixed Function is written field by field. `function` keeps its own values.
    """
    space = function.function_space
    frame = fem.Function(space)
    parts = [frame]
    if space.ufl_element().is_mixed:
        parts = [frame.sub(index) for index in range(space.num_sub_spaces)]
    # VTK shows Lagrange fields only, and one file holds one element.
    elements = [part.function_space.ufl_element() for part in parts]
    degree = max(1, *(element.embedded_superdegree for element in elements))
    continuous = all(e.family_name == "P" and not e.discontinuous for e in elements)
    family = "Lagrange" if continuous else "DG"
    name = re.sub(r"[<>&\"']", "_", function.name)
    shown = [
        fem.Function(
            fem.functionspace(
                space.mesh, (family, degree, part.ufl_shape) if part.ufl_shape else (family, degree)
            ),
            name=name if len(parts) == 1 else f"{name}_{index}",
        )
        for index, part in enumerate(parts)
    ]
    with io.VTKFile(space.mesh.comm, path, "w") as file:
        for time, values in frames:
            np.copyto(frame.x.array, values)
            for target, part in zip(shown, parts, strict=True):
                target.interpolate(part)
            file.write_function(shown, time)
