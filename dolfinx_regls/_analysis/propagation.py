"""The variances of states and forms, as the controls' Gaussian gives them to first order."""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._mpi.collective import Array, anywhere, total, warn
from .._petsc.matrices import random_like
from .._reduced.outputs import FormOutput, Moment, Output, VariableOutput
from .._variables.variable import Level, Variable
from .gaussian import EXACT_UP_TO, Gaussian

_MOST_STEPS = 200_000
"""An exact variance may take so many solves of one time step, in all its sweeps. The limit is a
round number, which at a millisecond for each step means some minutes."""
_SWEEPS_OF_CG = 20
"""About what one variance costs if eigenpairs are missing: ten iterations of two sweeps. This guess
only chooses between two exact methods."""


class Propagation:
    """Finds the variances of outputs, and keeps those of Functions, which take many sweeps.

    Attributes:
        std_error: The relative standard error of the deviations that it has given, at most.
    """

    def __init__(self, gaussian: Gaussian) -> None:
        self._solution, self._gaussian = gaussian.centre.own, gaussian
        reduced = gaussian.centre.reduced
        self._system, self._budget = reduced.system, reduced.memory.budget
        self._groups = gaussian.centre.problem.groups
        self._known: dict[tuple[Variable, Level], Array] = {}
        self.std_error = 0.0

    def _sweeps_to_be_exact(self) -> float:
        gaussian = self._gaussian
        # Missing eigenpairs add a Hessian product, which is two sweeps, to each tangent.
        sweeps = (gaussian.dofs + len(gaussian.modes)) * (1 if gaussian.complete else 3)
        return np.inf if gaussian.dofs > EXACT_UP_TO else sweeps if gaussian.dofs else 0

    def slope_of(self, output: Output) -> Callable[[Array], Array]:
        """Return the tangent of this group's output, along vectors that the first group owns."""

        def slope(direction: Array) -> Array:
            spread = self._groups.spread(direction)
            with self._groups.together():
                return output.tangent(spread)

        return slope

    def _by_tangents(self, output: Output, size: int, field_root: Iterable[Array]) -> Array:
        variances, slope = np.zeros(size), self.slope_of(output)
        for direction in itertools.chain(self._gaussian.parameter_root, field_root):
            variances += slope(direction) ** 2
        return np.where(self._gaussian.is_unbounded(slope), np.inf, variances)

    def _warn_if_unknown(self, slope: Callable[[Array], Array]) -> None:
        comm, unknown = self._groups.comm, self._gaussian.unknown
        if anywhere(comm, unknown.any()):
            direction = unknown * random_like(comm, unknown.size)
            if anywhere(comm, slope(direction).any()):
                warn(
                    "This depends on dofs of a control that have neither a prior nor data. The "
                    "deviation takes them for exactly known; give them a prior to count them."
                )

    def of_form(self, form: FormOutput) -> Array:
        """Exact either way: by an adjoint sweep for each time, or by tangents if they are fewer."""
        gaussian, groups = self._gaussian, self._groups
        counts = groups.gathered(form.count)
        adjoints = sum(counts) * (1 if gaussian.complete else _SWEEPS_OF_CG)
        if max(counts) > 1 and self._sweeps_to_be_exact() + len(gaussian.parameter_root) < adjoints:
            self._warn_if_unknown(self.slope_of(form))
            return self._by_tangents(form, form.count, gaussian.exact_root())
        variances = [
            [self._of_product(self._gradient(form, group, index)) for index in range(count)]
            for group, count in enumerate(counts)
        ]
        return np.array(variances[groups.index])

    def _gradient(self, form: FormOutput, group: int, index: int) -> Array:
        """Return the gradient of one group's form at one of its moments."""
        gradient = np.zeros(self._solution.u.getLocalSize())
        with self._groups.together():
            if group == self._groups.index:
                gradient = form.gradient(index)
        return self._groups.summed(gradient)

    def _of_product(self, gradient: Array) -> float:
        def slope(direction: Array) -> Array:
            return total(self._groups.comm, np.array([gradient @ direction]))

        self._warn_if_unknown(slope)
        if self._gaussian.is_unbounded(slope).any():
            return np.inf
        return self._gaussian.variance_of(gradient, exactly=True)

    def of_variable(self, variable: Variable, times: Sequence[Moment]) -> Array:
        """A row of owned entries for each of the times."""
        output = VariableOutput(self._solution, [(variable, when) for when in times])
        self._warn_if_unknown(self.slope_of(output))
        if any(self._groups.gathered(len(times[0]) > 1)):
            return np.array(self._of_picks([(variable, when) for when in times]))
        wanted = [(variable, level) for (level,) in times]
        if not all(self._groups.gathered(all(place in self._known for place in wanted))):
            if self._budget is None or self._budget.in_memory:
                places = self._all_places()  # the sweeps pass them anyway
            else:
                places, self._known = wanted, {}
            found = self._of_picks([(y, {level: 1.0}) for y, level in places])
            self._known = dict(zip(places, found, strict=True))
        return np.array([self._known[place] for place in wanted])

    def _all_places(self) -> list[tuple[Variable, Level]]:
        levels = range(self._system.clock.last + 1 if self._system.clock else 0)
        unknowns = [row.y for row in self._system.rows]
        return [(y, level) for y in unknowns for level in (levels if y.timed else [None])]

    def _of_picks(self, picks: Sequence[tuple[Variable, Moment]]) -> list[Array]:
        gaussian, clock = self._gaussian, self._system.clock
        steps = max(self._groups.gathered(clock.last if clock else 1))
        bearable = max(_MOST_STEPS / steps, gaussian.samples)
        exact = self._sweeps_to_be_exact() <= bearable
        root = gaussian.exact_root() if exact else gaussian.sampled_root()
        ends = np.cumsum([variable.size for variable, _ in picks])
        variances = self._by_tangents(VariableOutput(self._solution, picks), ends[-1], root)
        self.std_error = 0.0 if exact else gaussian.sampling_error
        return np.split(variances, ends[:-1])
