"""The metric B of the controls, which makes the method independent of the mesh and the units."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Self

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array, Mask, anywhere, before_me, dot, total
from .._petsc.blocks import BlockLayout, SparseRows, scaled
from .._petsc.matrices import Product, random_like, shell, vector
from .._variables.variable import Variable
from .._workspace.layout import Layout
from .regulariser import Regulariser

_SOFT = 1e-2
"""A mode is soft if W gives less than this share of B in it. The data must then give the rest.

A larger share spends tangent solves on more modes, and a smaller one lets the stopping test reckon
with less curvature, which delays it.
"""
_INVERSE_ITERATIONS = 25
"""The most steps of one inverse iteration, at one solve with B each.

A mode in which W and the shift are equal halves in each step, so that these reduce it below 1e-7.
"""
_STAGNATION = 0.8
"""Inverse iteration from a smooth start ends once a step leaves this much of the share of W.

The share is wanted only roughly. A value nearer to one costs solves, and a smaller one may stop
short of a soft mode.
"""
_UNLIKELY = 1e-3
"""A random start is taken to hold at least this share of its expected part 1/N of any mode.

A normal deviate has a smaller square once in 40 draws. A smaller share costs more steps.
"""
_NULL, _LEAST_CURVATURE = 1e-13, 1e-14
"""The share of W at which a mode is a null vector, and the least curvature that is reported.

Both are shares of B that cannot be told from rounding: some hundreds and some tens of rounding
errors.
"""


class ControlMetric:
    """B = diag(entries) plus, for each control and step, a factor times the regulariser.

    This is the optimiser's `Metric`.

    Args:
        layout: The numbering of u.
        entries: One diagonal that damps steps, and one whose inverse measures gradients.
        regularisers: Each with its factors. One that couples the steps has a single factor.
        floor: A κ for which GᵀG - κB is known to be positive semidefinite.
        rescaling: The factors that turn B⁻¹ into the inverse in which eps_g measures g.
        curvature: Gives ‖Gd‖² for a direction d.
    """

    def __init__(
        self,
        layout: Layout,
        entries: Array,
        regularisers: Mapping[Variable, tuple[Regulariser, Array]],
        floor: float,
        rescaling: Array | float = 1.0,
        curvature: Callable[[Array], float] | None = None,
    ) -> None:
        self._layout, self._regularisers = layout, regularisers
        self._entries, self._measuring = entries
        self._comm, self.floor = layout.comm, floor
        self._shape = (layout.size, layout.size)
        self.rescaling, self._curvature = rescaling, curvature
        self.other_inverse: Callable[[Mask | None], PETSc.Mat] | None = None

    def _part(self, u: Array, variable: Variable) -> Array:
        """Return a view with a row for each factor."""
        regulariser, factors = self._regularisers[variable]
        return self._layout.part(u, variable).reshape(len(factors), regulariser.size)

    @cached_property
    def _softness(self) -> tuple[float, bool]:
        """The least curvature, and whether all soft modes went into it.

        A seminorm's shift may far exceed all that the data give its null space.
        """
        assert self._curvature is not None
        least, complete = 1.0, True
        for variable, (regulariser, factors) in self._regularisers.items():
            modes, share, found_all = _soft_modes(regulariser)
            least = min(least, share)
            # A per-step control has each soft mode once in every step.
            complete &= found_all and not (modes and len(factors) > 1)
            for mode in modes:
                direction = np.zeros(self._layout.size)
                self._part(direction, variable)[:] = mode
                least = min(least, self._curvature(direction) / factors.sum())
        return max(least, _LEAST_CURVATURE), complete

    def least_curvature(self) -> float:
        return self._softness[0]

    def has_curvature_bound(self) -> bool:
        return bool(self.floor) and self._softness[1]

    def matrix(self) -> PETSc.Mat:
        def product(x: Array) -> Array:
            result = self._entries * x
            for variable, (regulariser, factors) in self._regularisers.items():
                source, target = (self._part(v, variable) for v in (x, result))
                target += factors[:, None] * [regulariser.apply(row) for row in source]
            return result

        return shell(self._comm, self._shape, product)

    def diagonal(self) -> PETSc.Vec:
        result = self._entries.copy()
        for variable, (regulariser, factors) in self._regularisers.items():
            self._part(result, variable)[:] += np.outer(factors, regulariser.diagonal)
        return vector(self._comm, result)

    def inverse(self, active: Mask | None) -> PETSc.Mat:
        if self.other_inverse is not None:
            return self.other_inverse(active)
        free: Array = np.ones(self._layout.size) if active is None else (~active).astype(np.float64)
        reciprocal = np.divide(
            free, self._measuring, np.zeros_like(free), where=self._measuring > 0
        )

        def product(x: Array) -> Array:
            result, x = reciprocal * x, free * x
            for variable, (regulariser, factors) in self._regularisers.items():
                source, target, kept = (self._part(v, variable) for v in (x, result, free))
                # One matrix serves all steps, so their active dofs only mask its inverse.
                cut = kept[0] == 0 if active is not None and len(factors) == 1 else None
                target += kept * regulariser.solve(source, cut) / factors[:, None]
            return result

        return shell(self._comm, self._shape, product)

    def with_inverse(self, inverse: Callable[[Mask | None], PETSc.Mat]) -> Self:
        """Return a metric that damps steps as this one does, and has another preconditioner."""
        other = copy.copy(self)
        other.rescaling, other.other_inverse = 1.0, inverse
        return other

    def rows(self, layout: BlockLayout[tuple[Variable, int]]) -> Iterator[SparseRows]:
        """Yield the summands of what `inverse` inverts, in a stack that starts with u's steps."""
        steps = [part for part in layout.slices if part[0] in self._layout.slices]
        yield layout.placed(steps[0], scaled(self._measuring, layout.selection(steps)))
        for variable, (regulariser, factors) in self._regularisers.items():
            rows = regulariser.rows()
            for step, factor in enumerate(factors):
                part = (variable, step)
                yield layout.block(part, part, factor * rows, regulariser.steps)

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the regularisers' inverses, by one solve for each row."""
        result = np.zeros(self._layout.size)
        for variable, (regulariser, factors) in self._regularisers.items():
            diagonal = np.zeros(regulariser.size)
            owned = before_me(self._comm, regulariser.size) + np.arange(regulariser.size)
            for index in range(regulariser.global_size):
                unit = (owned == index).astype(np.float64)
                diagonal += unit * regulariser.solve(unit)
            self._part(result, variable)[:] = np.outer(1 / factors, diagonal)
        return result

    def root(self) -> PETSc.Mat:
        layout, scale = self._layout, np.sqrt(self._entries)
        blocks: list[tuple[Variable, int, float, slice, Product, Product]] = []
        end = layout.size
        for variable, (regulariser, factors) in self._regularisers.items():
            for count, forward, backward in regulariser.root():
                for step, factor in enumerate(np.sqrt(factors)):
                    rows = slice(end, end + count)
                    blocks.append((variable, step, factor, rows, forward, backward))
                    end += count

        def product(x: Array) -> Array:
            result = np.empty(end)
            result[: layout.size] = scale * x
            for variable, step, factor, rows, forward, _ in blocks:
                result[rows] = factor * forward(self._part(x, variable)[step])
            return result

        def transposed(image: Array) -> Array:
            result = scale * image[: layout.size]
            for variable, step, factor, rows, _, backward in blocks:
                self._part(result, variable)[step] += factor * backward(image[rows])
            return result

        return shell(self._comm, (end, layout.size), product, transposed)


def _soft_modes(regulariser: Regulariser) -> tuple[list[Array], float, bool]:
    """Find the modes in which B is mostly the shift, such as the null space of a seminorm.

    Inverse iteration starts from equal dofs in each component, and then from random ones.

    Returns:
        The soft modes that were found, of unit length in B; the least xᵀWx/xᵀBx in the other
        modes; and whether there are no more soft ones.
    """
    if not anywhere(regulariser.comm, regulariser.shift.any()):
        return [], 1.0, True
    fields, modes, least = regulariser.fields, list[Array](), 1.0
    for component in range(fields.count):
        start = (fields.labels == component).astype(float)
        mode, share = _inverse_iteration(regulariser, start, [], from_random=False)
        if share < _SOFT:
            modes.append(mode)
        else:
            least = min(least, share)
    scale = np.sqrt(np.where(regulariser.covered, regulariser.diagonal, 1.0))
    start = random_like(regulariser.comm, regulariser.size) / scale
    _, share = _inverse_iteration(regulariser, start, modes, from_random=True)
    return modes, least, share >= _SOFT


def _inverse_iteration(
    regulariser: Regulariser, start: Array, known: list[Array], *, from_random: bool
) -> tuple[Array, float]:
    """Return a mode apart from the `known` ones, and the share of W in it."""
    comm, shift = regulariser.comm, regulariser.shift
    mode, best, least, left = regulariser.covered * start, start, math.inf, 1.0
    for count in range(_INVERSE_ITERATIONS):
        for other in known:
            mode = mode - dot(comm, shift * other, mode) * other
        image = regulariser.apply(mode)
        length, shifted = total(comm, np.array([mode @ image, mode @ (shift * mode)]))
        if not length > 0:
            break
        share, before = 1 - shifted / length, least
        if share < least:
            best, least = mode / math.sqrt(length), share
        # A soft mode would have kept its part of a random start.
        left *= length if count else 1.0
        spent = left < _UNLIKELY / regulariser.global_size or least < _SOFT
        if least < _NULL or (spent if from_random else share > _STAGNATION * before):
            break
        mode = (mode - regulariser.solve(image - shift * mode)) / math.sqrt(length)
    return best, min(least, 1.0)
