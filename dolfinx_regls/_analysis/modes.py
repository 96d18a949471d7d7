"""The eigenvectors of the posterior, as the user's kind of Functions."""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np

from .._forms.cellwise import bounding_box
from .._mpi.collective import Array, dot
from .._variables.coefficients import entries
from .._variables.spaces import cell_dofs, owned_cells
from .._variables.variable import Variable
from .._workspace.layout import Layout

_MOST_FUNCTIONS = 300
"""More Functions than this are made only on demand. Under MPI each holds communicators, of which
MPICH has about 2,000, and most of those must be left to the user."""
_BY_CONTROL, _BY_COMPONENT = 0.77, 0.83
_OVER_STEPS, _OVER_ENTRIES, _OVER_AXES = 0.53, 0.61, (1.0, 0.71, 0.43)
"""The ratios and rates at which the weights of `_weights` fall. They are arbitrary and all
different, so that they share no symmetry with a problem. Others would flip the signs of modes."""


class Modes(Sequence[Any]):
    """Makes each mode anew when it is asked for."""

    def __init__(self, layout: Layout, vectors: Array) -> None:
        self._layout, self._vectors = layout, vectors
        parts = [_weights(var).ravel() * _BY_CONTROL**n for n, var in enumerate(layout.variables)]
        self._weights = np.concatenate(parts)

    def __len__(self) -> int:
        return len(self._vectors)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        layout, vector = self._layout, self._vectors[index]
        if dot(layout.variables[0].comm, self._weights, vector) < 0:
            vector = -vector
        parts = [var.copies(layout.part(vector, var), "mode") for var in layout.variables]
        return parts if len(parts) > 1 else parts[0]


def modes_of(layout: Layout, vectors: Array) -> Sequence[Any]:
    """A plain list, unless that would hold too many Functions."""
    each = sum(
        var.depth for var in layout.variables if isinstance(var.coefficient, dolfinx.fem.Function)
    )
    modes = Modes(layout, vectors)
    return list(modes) if each * len(modes) <= _MOST_FUNCTIONS else modes


def _weights(control: Variable) -> Array:
    """Positive weights, whose sum with a mode decides its sign on any partition.

    The largest entry could not decide, since it may have an opposite twin.
    """
    by_step = np.exp(-_OVER_STEPS * np.arange(control.depth) / control.depth)
    if control.is_replicated:
        return np.outer(
            by_step, np.exp(-_OVER_ENTRIES * np.arange(control.size) / control.global_size)
        )
    mesh, space = control.mesh, control.coefficient.function_space
    dimension, (low, high) = mesh.topology.dim, bounding_box(mesh)
    cells = owned_cells(mesh).astype(np.int32)
    mesh.topology.create_connectivity(dimension, dimension)
    places = (dolfinx.mesh.compute_midpoints(mesh, dimension, cells) - low) / (high - low).max()
    by_cell = np.exp(-places @ _OVER_AXES)
    sums = dolfinx.fem.Function(space)
    np.add.at(entries(sums), cell_dofs(space, cells), by_cell[:, None])
    sums.x.scatter_reverse(dolfinx.la.InsertMode.add)
    by_component = _BY_COMPONENT ** control.fields().labels
    return np.outer(by_step, by_component * entries(sums)[: control.size])
