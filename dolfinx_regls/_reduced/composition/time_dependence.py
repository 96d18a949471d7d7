"""Finds the parts of a problem that follow the time, which `on_step` may change between calls."""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import compress

import numpy as np

from ... import _compat
from ..._errors import InputError
from ..._mpi.collective import Indices
from ..._states.row import Row
from ..._variables.coefficients import (
    FunctionOrConstant,
    among,
    entries,
    is_uniform,
    label,
    owned_entries,
    update_ghosts,
)
from ..._variables.variable import Field, Parameter, Variable
from ..._workspace.clock import Clock, Invariant
from ..._workspace.dry_run import Datum, DryRun
from ..._workspace.workspace import Workspace
from .roles import Coefficients

_MOST_PARTS = 100
"""The dry run keeps three numbers for each part and step, so that the entries of a large Constant
share parts. This round number allows 2.4 kB a step for each Constant. With fewer parts, a small
entry is more often judged beside a large one."""


class NotSteadyError(InputError):
    """A steady equation holds something that changes in time."""


class TimeDependence:
    """Finds the residuals that follow the time, and refuses steady equations that do.

    Args:
        workspace: The problem's workspace.
        rows: All equations.
        data: The Functions and Constants in the forms that are no variable.
        initials: The Functions that the transient states start from.
        residuals: The inputs of each residual.

    Attributes:
        moving: The data that `on_step` was last seen to change.
    """

    def __init__(
        self,
        workspace: Workspace,
        rows: Sequence[Row],
        data: Coefficients,
        initials: Coefficients,
        residuals: Sequence[Coefficients],
    ) -> None:
        self._workspace, self._rows, self._residuals = workspace, rows, residuals
        self._data, self._initials = data, among(data, initials)
        self.moving: Coefficients = []
        self._steady = [row for row in rows if not row.y.timed]
        clock = workspace.clock
        self._timed = [variable.coefficient for variable in workspace.variables if variable.timed]
        self._timed += clock.constants if clock else []
        for row in self._steady:
            _check_steady(row, self._timed)
            for constant in clock.constants if clock else ():
                lift = row.constraints.sensitivity(Parameter(constant, workspace.mesh))
                if lift:
                    lift.destroy()
                    raise _moving_boundary(row)

    def of_residuals(
        self, read_at_start: Coefficients = (), invariants: Sequence[Invariant] = ()
    ) -> list[bool]:
        """Whether each residual follows the time now, found by one dry run over the steps.

        Args:
            read_at_start: The coefficients that some term needs at t_0.
            invariants: What is refused if it changes from step to step.
        """
        workspace, clock = self._workspace, self._workspace.clock
        if clock is not None and clock.hooks:
            for coefficient in self._data:
                update_ghosts(coefficient)
            dry_run = DryRun(clock, self._watched, workspace.variables, invariants)
            workspace.take_dry_run(dry_run, compress(self._data, ~dry_run.moving))
            self.moving = self._moving(dry_run, read_at_start)
        elif clock is not None and invariants:
            for _ in clock.each_step(invariants):
                pass
        marked = set(map(id, [*self._timed, *self.moving]))
        return [not marked.isdisjoint(map(id, inputs)) for inputs in self._residuals]

    def follows_time(self, inputs: Coefficients) -> bool:
        """Whether any of the inputs was last seen to follow the time."""
        return bool(among(inputs, [*self._timed, *self.moving]))

    @cached_property
    def _watched(self) -> list[Datum]:
        """The data, and after them each row's boundary values."""
        return [*map(_datum, self._data), *map(_boundary_datum, self._rows)]

    def _moving(self, dry_run: DryRun, read_at_start: Coefficients) -> list[FunctionOrConstant]:
        """The data that follow the time. They are refused in initial values and steady rows."""

        def coefficients(marked: np.ndarray) -> list[FunctionOrConstant]:
            return list(compress(self._data, marked))

        moving, forgetful = dry_run.moving, np.zeros_like(dry_run.moving)
        timed = set(map(id, [*self._timed, *coefficients(moving)]))
        undecided = [f for own in self._residuals if timed.isdisjoint(map(id, own)) for f in own]
        undecided += among(self._initials, coefficients(dry_run.written))
        # on_step is spared t_0 unless that can make a difference.
        if self._steady or among(self._data, [*undecided, *read_at_start]):
            other_at_start, forgetful = dry_run.at_start()
            moving = moving | other_at_start
        unsteady = coefficients(moving | forgetful)
        if among(self._initials, unsteady):
            raise InputError("on_step changes the Function given as initial: pass a copy of it.")
        boundaries = (moving | forgetful)[len(self._data) :]
        for row, boundary_moves in zip(self._rows, boundaries, strict=True):
            if not row.y.timed:
                _check_steady(row, unsteady)
                if boundary_moves:
                    raise _moving_boundary(row)
        found = among(read_at_start, coefficients(forgetful))
        if found:
            raise InputError(
                f"A residual needs the {label(found[0])} at t_0, but on_step does not set it there."
            )
        return coefficients(moving)


def _check_steady(row: Row, timed: Coefficients) -> None:
    found = among(row.feeders, timed)
    if found:
        raise NotSteadyError(
            f"{row.name} is steady but depends on the {label(found[0])}, which changes "
            "in time. Give it a Function or Constant of its own, with the values at t_0."
        )


def moved_by_on_step(
    clock: Clock | None, data: Coefficients, variables: Sequence[Variable]
) -> Coefficients:
    """The data that differ between any two times, before the equations are there to ask."""
    if clock is None or not clock.hooks:
        return []
    dry_run = DryRun(clock, [*map(_datum, data)], variables)
    moving = dry_run.moving | dry_run.at_start()[0]
    return list(compress(data, moving))


def _datum(coefficient: FunctionOrConstant) -> Datum:
    """A coefficient for the dry run, with a part for each entry of a Constant or each field."""
    read = partial(owned_entries, coefficient)
    parts: Indices | None = None
    count = 1
    if is_uniform(coefficient):
        count = min(entries(coefficient).size, _MOST_PARTS)
        parts = np.arange(read().size) % count
    elif coefficient.ufl_element().is_mixed:
        fields = Field(coefficient, coefficient.function_space.mesh).fields()
        parts, count = fields.labels, fields.count
    return Datum(f"the {label(coefficient)}", read, [entries(coefficient)], parts, count)


def _boundary_datum(row: Row) -> Datum:
    """A row's Dirichlet values for the dry run, with a part for each field of each condition."""
    bcs, fields = row.constraints.bcs, row.y.fields()
    owners = np.zeros(entries(row.y.coefficient).size, dtype=np.intp)
    for index, bc in enumerate(bcs):
        owners[bc.dof_indices()[0]] = index
    dofs = row.constraints.dofs[row.from_data]
    return Datum(
        f"a Dirichlet condition of {row.name}",
        row.fixed_boundary_values,
        [_compat.boundary_storage(bc) for bc in bcs],
        owners[dofs] * fields.count + fields.labels[dofs],
        max(len(bcs) * fields.count, 1),
    )


def _moving_boundary(row: Row) -> InputError:
    return InputError(
        f"{row.name} is steady but has a boundary value that changes in time. Give it a "
        "condition of its own, with the value at t_0."
    )
