"""The metric B of the controls, which makes the method independent of the mesh and the units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .._forms.variables import Variable
from .._mpi.collective import Array, Mask, anywhere, dot, largest
from .._optimizer.metric import ColumnScaling
from .._petsc.matrices import Product, shell, vector
from .._terms.evaluation import Evaluation
from .._terms.term import Curvature, Term
from .._workspace.blocks import mass_diagonal
from .layout import Layout
from .regulariser import Regulariser
from .system import System


class ControlMetric:
    """B = diag(entries) plus, for each control and step, a factor times the regulariser.

    `entries` has a row for B and a row for its inverse, as from `ColumnScaling`.
    """

    def __init__(
        self,
        layout: Layout,
        entries: Array,
        regularisers: Mapping[Variable, tuple[Regulariser, Array]],
        floor: float,
    ) -> None:
        self._layout, self._regularisers = layout, regularisers
        self._entries, self._measuring = entries
        self._comm, self.floor = layout.variables[0].comm, floor
        self._shape = (layout.size, layout.size)

    def matrix(self) -> PETSc.Mat:
        def product(x: Array) -> Array:
            result = self._entries * x
            for variable, (regulariser, factors) in self._regularisers.items():
                source, target = (self._layout.part(v, variable) for v in (x, result))
                for step, factor in enumerate(factors):
                    target[step] += factor * regulariser.apply(source[step])
            return result

        return shell(self._comm, self._shape, product)

    def diagonal(self) -> PETSc.Vec:
        result = self._entries.copy()
        for variable, (regulariser, factors) in self._regularisers.items():
            self._layout.part(result, variable)[:] += np.outer(factors, regulariser.diagonal)
        return vector(self._comm, result)

    def inverse(self, held: Mask | None) -> PETSc.Mat:
        free: Array = np.ones(self._layout.size) if held is None else (~held).astype(np.float64)
        reciprocal = np.divide(
            free, self._measuring, np.zeros_like(free), where=self._measuring > 0
        )

        def product(x: Array) -> Array:
            result, x = reciprocal * x, free * x
            for variable, (regulariser, factors) in self._regularisers.items():
                source, target, kept = (self._layout.part(v, variable) for v in (x, result, free))
                # One matrix serves all steps, so those only mask its inverse.
                cut = kept[0] == 0 if held is not None and variable.depth == 1 else None
                for step, factor in enumerate(factors):
                    target[step] += kept[step] * regulariser.solve(source[step], cut) / factor
            return result

        return shell(self._comm, self._shape, product)

    def inverse_diagonal(self) -> Array:
        """The diagonal of the regularisers' inverses, by one solve for each dof of a step."""
        result = np.zeros(self._layout.size)
        for variable, (regulariser, factors) in self._regularisers.items():
            owned, diagonal = variable.global_indices()[: variable.size], np.zeros(variable.size)
            for index in range(variable.global_size):
                unit = (owned == index).astype(np.float64)
                diagonal += unit * regulariser.solve(unit)
            self._layout.part(result, variable)[:] = np.outer(1 / factors, diagonal)
        return result

    def root(self) -> PETSc.Mat:
        layout, scale = self._layout, np.sqrt(self._entries)
        blocks: list[tuple[Variable, int, float, slice, Product, Product]] = []
        end = layout.size
        for variable, (regulariser, factors) in self._regularisers.items():
            for count, forward, backward in regulariser.root():
                for step, factor in enumerate(np.sqrt(factors)):
                    rows = slice(end, end := end + count)
                    blocks.append((variable, step, factor, rows, forward, backward))

        def product(x: Array) -> Array:
            result = np.empty(end)
            result[: layout.size] = scale * x
            for variable, step, factor, rows, forward, _ in blocks:
                result[rows] = factor * forward(layout.part(x, variable)[step])
            return result

        def transposed(image: Array) -> Array:
            result = scale * image[: layout.size]
            for variable, step, factor, rows, _, backward in blocks:
                layout.part(result, variable)[step] += factor * backward(image[rows])
            return result

        return shell(self._comm, (end, layout.size), product, transposed)


def regularising_parts(
    evaluations: Mapping[Term, Evaluation], weights: Mapping[Term, float], variable: Variable
) -> dict[Term, tuple[float, Curvature]]:
    """The terms in this field alone, with their weights for one unit of time or for all."""
    parts = {}
    for term, weight in weights.items():
        if not variable.is_field or term.variables != [variable]:
            continue
        if part := term.curvature(evaluations[term]):
            parts[term] = (weight * part.duration, part)
    return parts


@dataclass
class _Group:
    """Entries of u without a regulariser that share one scale, found along a fixed direction."""

    scaling: ColumnScaling
    direction: Array | None = None


class MetricFactory:
    """Makes B at each iterate, and keeps what stays the same."""

    def __init__(self, system: System, layout: Layout, kind: str) -> None:
        self._system, self._layout, self._kind, self._comm = system, layout, kind, system.comm
        self._regularisers: dict[Variable, Regulariser] = {}
        self._groups: dict[tuple[Variable, int], _Group] = {}
        self._masses: dict[Variable, Array] = {}

    def forget_scales(self) -> None:
        self._groups.clear()

    def at(
        self,
        evaluations: Mapping[Term, Evaluation],
        weights: Mapping[Term, float],
        objective: float,
        gradient: Array,
        curvature: Callable[[Array], float],
    ) -> ControlMetric:
        """The metric, where `curvature(d)` is ‖Gd‖²."""
        layout, clock = self._layout, self._system.clock
        entries, regularisers, floor = np.zeros((2, layout.size)), {}, 1.0
        for variable in layout.variables:
            factors = clock.steps if clock and variable.timed else np.ones(1)
            bare = np.ones(variable.size, dtype=bool)
            if self._kind == "auto" and (
                parts := regularising_parts(evaluations, weights, variable)
            ):
                if variable not in self._regularisers:
                    self._regularisers[variable] = Regulariser(variable)
                regulariser = self._regularisers[variable]
                regulariser.update(list(parts.values()), layout.pins[variable].dofs)
                regularisers[variable], bare = (regulariser, factors), ~regulariser.covered
            for index in range(1 if variable.is_field else variable.global_size):
                chosen = bare if variable.is_field else np.arange(variable.size) == index
                marks = np.zeros(layout.size)
                layout.part(marks, variable)[:] = np.outer(factors, chosen)
                moving = anywhere(self._comm, (marks * gradient).any())
                if variable.is_field and not moving and (variable, index) not in self._groups:
                    entries += marks > 0  # they stay put whatever their entry is
                    continue
                if variable.is_field:
                    layout.part(marks, variable)[:] *= self._mass(variable)
                group = self._groups.setdefault((variable, index), _Group(ColumnScaling()))
                square = self._square(group, marks, gradient, curvature)
                entries += marks * np.array(group.scaling.update(np.array([square]), objective))
                floor = 0.0
        return ControlMetric(layout, entries, regularisers, floor)

    def _mass(self, variable: Variable) -> Array:
        if variable not in self._masses:
            self._masses[variable] = mass_diagonal(variable)
        return self._masses[variable]

    def _square(
        self,
        group: _Group,
        mass: Array,
        gradient: Array,
        curvature: Callable[[Array], float],
    ) -> float:
        """The factor that gives diag(mass) the problem's curvature along the first gradient."""
        direction = group.direction
        if direction is None:
            direction = np.divide(gradient, mass, np.zeros_like(mass), where=mass > 0)
            if (size := largest(self._comm, direction)) > 0:
                direction = group.direction = direction / size
            else:
                direction = np.sign(mass)
        return curvature(direction) / dot(self._comm, direction, mass * direction)

    def destroy(self) -> None:
        for regulariser in self._regularisers.values():
            regulariser.destroy()
