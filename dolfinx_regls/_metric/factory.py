"""Makes the metric at each iterate, and finds a scale for what has no regulariser."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array, Mask, anywhere, dot, largest, warn
from .._optimizer.parameters import parameter_entries
from .._petsc.matrices import as_product
from .._switches import fast_paths
from .._terms.term import Evaluation, Term
from .._variables.variable import Variable
from .._workspace.layout import Layout
from .control_metric import ControlMetric
from .linked_regulariser import LinkedRegulariser
from .regulariser import DirectTerms, Regulariser, direct_terms
from .state_penalties import Composition, StatePenalties, StatePenalty

_FADING = 0.25
"""At each iterate, the scale that measures gradients keeps at most this share of the last one.

That halves the norm of the columns that it stands for. A larger share remembers a poor start for
longer, and a smaller one follows each passing dip.
"""
_WIDEST_RATIO = 1e10
"""The damping scale is at most so many times the measuring one.

The least γ of 1e-14 then damps by 1e-4 of the curvature. With a much larger ratio it would hinder
steps.
"""


@dataclass(frozen=True)
class Linearised:
    """What the scales are made of: u, J, g, the parameters' columns of G, and d ↦ ‖Gd‖²."""

    u: Array
    objective: float
    gradient: Array
    column_norms: Array
    curvature: Callable[[Array], float]


class _SharedScale:
    """Entries of u without a regulariser that share one scale, found along a fixed direction.

    Steps are damped by the largest scale so far, as in Moré's rule. Gradients are measured by a
    fading memory, or a poor start would weaken eps_g for good. The memory fades at least as fast
    as J, since far from its minimum an exponential model's derivatives shrink with its residual.
    """

    def __init__(self) -> None:
        self._direction: Array | None = None
        self._largest = self._recent = self._objective = 0.0

    def update(self, layout: Layout, mass: Array, at: Linearised) -> Array:
        """Return the factors of diag(mass) for damping and for measuring, as a column."""
        comm, direction = layout.comm, self._direction
        if direction is None:
            direction = np.divide(at.gradient, mass, np.zeros_like(mass), where=mass > 0)
            size = largest(comm, direction)
            if size > 0:
                direction = self._direction = direction / size
            else:
                direction = np.sign(mass)
        square = at.curvature(direction) / dot(comm, direction, mass * direction)
        fast = 0 < at.objective < _FADING * self._objective
        fading = at.objective / self._objective if fast else _FADING
        self._objective, self._recent = at.objective, max(square, fading * self._recent)
        self._largest = max(square, min(self._largest, _WIDEST_RATIO * self._recent))
        # Without curvature there is no gradient either, so that any positive entry does.
        return np.array([[self._largest], [self._recent]]) if self._recent > 0 else np.ones((2, 1))


class MetricFactory:
    """Makes B at each iterate, and keeps what stays the same.

    Attributes:
        penalties: The terms that reach a control through states.
    """

    def __init__(self, system: Composition, layout: Layout, kind: str) -> None:
        self._system, self._layout, self._kind, self._comm = system, layout, kind, layout.comm
        self._regularisers: dict[tuple[Variable, bool], Regulariser] = {}
        self._linked: dict[Variable, LinkedRegulariser] = {}
        self.penalties = StatePenalties(system, layout.variables)
        self._masses: dict[Variable, Array] = {}
        self.forget_scales()

    def forget_scales(self) -> None:
        """Start afresh, because the data or the weights have changed."""
        self._scales: dict[tuple[Variable, int], _SharedScale] = {}
        self._first_values: Array | None = None
        self._direction: Array | None = None
        self._failed: set[Variable] = set()

    def choices(self, weights: Mapping[Term, float]) -> list[str]:
        """Return the log's lines on the penalties that the metric has to do without."""
        return self.penalties.notes(weights) if self._kind == "auto" else []

    def large_factors(self) -> list[str]:
        """Return the log's lines on the large factorisations so far. Any step may add one."""
        regularisers = (*self._regularisers.values(), *self._linked.values())
        return [line for regulariser in regularisers for line in regulariser.announce.lines]

    def at(
        self, evaluations: Mapping[Term, Evaluation], weights: Mapping[Term, float], at: Linearised
    ) -> ControlMetric:
        """Return B at an iterate, for the terms of J that have these weights."""
        layout, clock = self._layout, self._system.clock
        entries, regularisers = np.zeros((2, layout.size)), {}
        entries[:, layout.parameters] = self._parameter_entries(at)
        shared = False
        for control in (var for var in layout.variables if var not in layout.constants):
            bare = np.ones((control.depth, control.size), dtype=bool)
            if self._kind == "auto":
                direct = direct_terms(evaluations, weights, control, clock)
                penalties = self._penalties(control, weights, direct)
                shared |= any(penalty.shared for penalty in penalties)
                linked = self._linked_regulariser(penalties, direct, evaluations, weights)
                regulariser = linked or self._regulariser(control, direct)
                if regulariser is not None:
                    regularisers[control] = (regulariser, direct.factors)
                    bare &= ~regulariser.covered.reshape(regulariser.steps, control.size)
            entries += self._scaled_mass(control, bare, at, regularised=control in regularisers)
        scaled = bool(layout.constants or self._scales)
        rescaling: Array | float = 1.0
        if scaled and regularisers:
            fields = ControlMetric(layout, np.zeros_like(entries), regularisers, 1.0)
            rescaling = np.where(entries[0] > 0, 1 / self._data_over_prior(fields, at), 1.0)
        # A penalty on several controls is in the block of each, though they may cancel in it.
        floor = 0.0 if scaled or shared else 1.0
        return ControlMetric(
            layout, rescaling * entries, regularisers, floor, rescaling, at.curvature
        )

    def _scaled_mass(
        self, control: Variable, bare: Mask, at: Linearised, *, regularised: bool
    ) -> Array:
        """Return both diagonals of B for the `bare` entries, which no regulariser covers."""
        layout, clock = self._layout, self._system.clock
        lengths = clock.steps if clock and control.timed else np.ones(1)
        entries = np.zeros((2, layout.size))
        for index, members in enumerate(control.unit_groups()):
            mass, key = np.zeros(layout.size), (control, index)
            layout.part(mass, control)[:] = lengths[:, None] * (bare & members)
            moving = anywhere(self._comm, (mass * at.gradient).any())
            if moving or key in self._scales or (control.is_replicated and not regularised):
                if control not in self._masses:
                    self._masses[control] = control.mass_diagonal()
                layout.part(mass, control)[:] *= self._masses[control]
                scale = self._scales.setdefault(key, _SharedScale())
                entries += mass * scale.update(layout, mass, at)
            else:
                entries += mass > 0  # these stay put whatever their entry is
        return entries

    def _regulariser(self, control: Variable, direct: DirectTerms) -> Regulariser | None:
        if not direct.terms:
            return None
        key = (control, direct.coupled)
        if key not in self._regularisers:
            self._regularisers[key] = Regulariser(control, coupled=direct.coupled)
        self._regularisers[key].update(list(direct.terms.values()), self._layout.pins[control].dofs)
        return self._regularisers[key]

    def _penalties(
        self, control: Variable, weights: Mapping[Term, float], direct: DirectTerms
    ) -> list[StatePenalty]:
        """Return the penalties for B. One that may be a misfit counts only if there is no other."""
        if control in self._failed or not fast_paths.state_penalties:
            return []
        usable = self.penalties.usable(control, weights)
        evident = [penalty for penalty in usable if penalty.is_evident]
        return evident if evident or direct.terms else usable

    def _linked_regulariser(
        self,
        penalties: list[StatePenalty],
        direct: DirectTerms,
        evaluations: Mapping[Term, Evaluation],
        weights: Mapping[Term, float],
    ) -> Regulariser | None:
        if not penalties:
            return None
        control = penalties[0].control
        if control not in self._linked:
            self._linked[control] = LinkedRegulariser(control)
        regulariser, pinned = self._linked[control], self._layout.pins[control].dofs
        try:
            regulariser.take(list(direct.terms.values()), penalties, evaluations, weights, pinned)
        except StateSolveError as failure:
            self._failed.add(control)
            warn(
                f"{penalties[0].term.name} cannot precondition the steps of the "
                f"{control.label}, so that they may take many solves: "
                f"{failure.__cause__ or failure}. Write the penalty in the control itself."
            )
            return None
        return regulariser

    def _parameter_entries(self, at: Linearised) -> Array:
        values = np.abs(at.u[self._layout.parameters])
        if self._first_values is None:
            self._first_values = values
        sizes = np.maximum(values, self._first_values)
        return parameter_entries(at.column_norms[: len(values)], sizes, at.objective)

    def _data_over_prior(self, fields: ControlMetric, at: Linearised) -> float:
        """Return how many times the curvature of the regularised fields exceeds their B.

        One γ damps all controls, so the others must fall short of their curvature as far.
        """
        if self._direction is None:
            direction = as_product(fields.inverse(None))(at.gradient)
            size = largest(self._comm, direction)
            if not size:
                return 1.0
            self._direction = direction / size
        length = dot(self._comm, self._direction, as_product(fields.matrix())(self._direction))
        return max(at.curvature(self._direction) / length, 1.0)

    def destroy(self) -> None:
        for regulariser in (*self._regularisers.values(), *self._linked.values()):
            regulariser.destroy()
