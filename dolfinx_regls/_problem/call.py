"""One public call: what it reads from the user's Functions, and what it leaves in them."""

import numpy as np

from .._errors import InputError
from .._model.validation import check_finite
from .._mpi.collective import Array, anywhere, digest
from .._reduced.composition.system import System
from .._reduced.reduced import Reduced, Solution, WholeProblem
from .._reduced.sweeps import Given
from .._variables.coefficients import entries, restoring, update_ghosts
from .._workspace.clock import Invariant
from .._workspace.layout import Layout

_READINGS_PER_STEP, _FEWEST_READS = 200, 7
"""A table of sensor data grows with the steps, so that comparing it at each step would take
quadratic time. It is compared often enough to read this many values for each step, and at least
this many times. Both are round numbers: higher ones cost time, and lower ones miss more of the
changes that last a few steps only."""


def set_last_step(system: System) -> None:
    """Give the data their values at t_N, and undo what `on_step` does to the variables.

    It may, for example, copy y to a `y_prev` that also serves as `initial`.
    """
    if system.clock is not None:
        with restoring(entries(variable.coefficient) for variable in system.workspace.variables):
            system.clock.set(system.clock.last)


def data_digest(system: System) -> bytes:
    """Return a hash of the data and boundary values of a problem, at its last time."""
    set_last_step(system)
    boundaries = [row.fixed_boundary_values() for row in system.rows]
    arrays = [array for term in system.all_terms for array in term.refresh()]
    return digest(system.comm, [*map(entries, system.data), *boundaries, *arrays])


def invariants_of(system: System, layout: Layout) -> list[Invariant]:
    """Return what a problem reads once for all steps, and `on_step` therefore must not change."""
    invariants = [
        Invariant(
            lambda: [np.array(_weights(system))],
            "A weight changes in time; multiply the residual's expression by its root instead.",
        ),
        Invariant(
            lambda: [bound for control in system.controls for bound in control.read_bounds() or ()],
            "A bound changes in time, but bounds hold for all steps alike.",
        ),
        Invariant(
            lambda: [pins.values() for pins in layout.pins.values()],
            "The bcs of a Control change in time, but pin all steps alike.",
        ),
    ]
    clock, complaint = system.clock, "on_step changes the values or sigma of sensors; use times=."
    if clock is not None and clock.hooks:
        for term in system.terms:
            if term.readings and (table := term.readings.data) is not None:
                readings = table.given.rounds * table.given.sources
                stride = min(readings // _READINGS_PER_STEP, clock.last // _FEWEST_READS)
                invariants.append(Invariant(term.refresh, complaint, max(stride, 1)))
    return invariants


def check_not_controlled(system: System) -> None:
    """Refuse a weight that is a control, since it is read as a number once for each call."""
    for index, control in enumerate(system.controls.values()):
        if not control.is_replicated:
            continue
        values = entries(control.coefficient)
        before = _weights(system)
        with restoring([values]):
            values[:] = 1 + 2 * np.abs(values)
            follows = _weights(system) != before
        if follows:
            raise InputError(
                f"controls[{index}] is the weight of a residual, and weights are not "
                "differentiated. Multiply the residual's expression by its root instead."
            )


def _weights(system: System) -> list[float]:
    return [residual.weight for residual in system.terms.values()]


class Call:
    """One public call, which overwrites the user's Functions to assemble at other values.

    The constructor reads and checks all current values. `write_back` restores them, or leaves a
    solution in their place.

    Attributes:
        reduced: The problem, or in an ensemble this group's part of it.
        problem: The whole problem, if all groups make this call, and otherwise `reduced`.
        u: The controls.
        given: As for `Sweeps.forward`.
        solution: If set, the solution of `reduced` that `write_back` leaves in the Functions.
    """

    def __init__(self, reduced: Reduced) -> None:
        self.reduced, self._system = reduced, reduced.system
        system = self._system
        self.problem: WholeProblem = reduced
        self.solution: Solution | None = None
        self.u = reduced.layout.read()
        check_not_controlled(system)
        variables = system.workspace.variables
        self._found = {variable: variable.read() for variable in variables}
        for coefficient in system.data:
            update_ghosts(coefficient)
        guesses = [y.coefficient for y in system.guessed()]
        check_finite(system.mesh, [*guesses, *system.initials.values()], "the start")
        check_finite(system.mesh, system.data, "the data")
        for row in system.rows:
            if anywhere(system.comm, not np.isfinite(row.fixed_boundary_values()).all()):
                raise InputError(f"There is NaN or infinity in a boundary value of {row.name}.")
        self.given: dict[Given, Array] = {
            **{(variable, None): values for variable, values in self._found.items()},
            **{place: entries(f)[: place[0].size].copy() for place, f in system.initials.items()},
        }
        reduced.restart(self.given)

    def fingerprint(self) -> bytes:
        """A hash of everything that a solution depends on, as it is in the Functions now."""
        system = self._system
        arrays = [entries(row.y.coefficient) for row in system.rows]
        arrays += map(entries, system.initials.values())
        weights = np.array(list(self.reduced.weights.values()))
        u = self.u if self.solution is None else self.solution.u.array_r
        return data_digest(system) + digest(system.comm, [u, weights, *arrays])

    def write_back(self) -> None:
        """Write to the controls and states. `y_prev` gets its old value, as it may be `initial`."""
        system, solution = self._system, self.solution
        system.workspace.unload()
        last = system.clock.last if system.clock else None
        for variable, values in self._found.items():
            solved = solution is not None and variable.source is variable
            variable.write(
                solution.snapshot.values.at(variable, last) if solution and solved else values
            )
        self.reduced.layout.write(self.u if solution is None else solution.u.array_r)
