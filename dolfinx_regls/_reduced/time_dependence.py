"""Which parts of a problem follow the time. With `on_step` that can change between calls."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._errors import InputError
from .._forms import compat
from .._forms.variables import (
    FunctionOrConstant,
    Variable,
    among,
    entries,
    label,
    owned_entries,
    update_ghosts,
)
from .._states.equation import Equation
from .._workspace.survey import Datum, Survey
from .._workspace.workspace import Workspace

Holders = Sequence[FunctionOrConstant]


class TimeDependence:
    """Tells it for the residuals, and refuses it in what must be steady.

    Args:
        workspace: The problem's.
        equations: All its equations.
        data: The Functions and Constants in its forms that are no variable.
        initials: The Functions that its transient states start from.
        residuals: The inputs of each residual.
    """

    def __init__(
        self,
        workspace: Workspace,
        equations: Sequence[Equation],
        data: Holders,
        initials: Holders,
        residuals: Sequence[Holders],
    ) -> None:
        self._workspace, self._equations, self._residuals = workspace, equations, residuals
        self._data, self._initials = data, among(data, initials)
        self._steady = [equation for equation in equations if not equation.y.timed]
        clock = workspace.clock
        self._timed = [variable.holder for variable in workspace.variables if variable.timed]
        self._timed += clock.constants if clock else []
        for equation in self._steady:
            self._check_steady(equation, self._timed)
            for constant in clock.constants if clock else ():
                if lift := equation.boundary.sensitivity(Variable(constant, workspace.mesh)):
                    lift.destroy()
                    raise _moving_boundary(equation)

    def of_residuals(self, read_at_start: Holders = ()) -> list[bool]:
        """Whether each residual follows the time now. `read_at_start` are needed at t_0."""
        clock, timed = self._workspace.clock, self._timed
        if clock is not None and clock.hooks:
            for holder in self._data:
                update_ghosts(holder)
            self._workspace.survey = Survey(clock, self._watched(), self._workspace.variables)
            timed = [*timed, *self._moving(self._workspace.survey, read_at_start)]
        return [bool(among(inputs, timed)) for inputs in self._residuals]

    def _watched(self) -> list[Datum]:
        """The data, and after them each equation's boundary values."""
        return [
            Datum(f"the {label(holder)}", partial(owned_entries, holder), [entries(holder)])
            for holder in self._data
        ] + [
            Datum(
                f"a Dirichlet condition of {equation.name}",
                equation.fixed_boundary_values,
                [compat.boundary_storage(bc) for bc in equation.boundary.bcs],
            )
            for equation in self._equations
        ]

    def _moving(self, survey: Survey, read_at_start: Holders) -> list[FunctionOrConstant]:
        def holders(marked: np.ndarray) -> list[FunctionOrConstant]:
            return [holder for holder, mark in zip(self._data, marked, strict=False) if mark]

        moving, forgetful = survey.moving, np.zeros_like(survey.moving)
        timed = [*self._timed, *holders(moving)]
        undecided = [f for inputs in self._residuals if not among(inputs, timed) for f in inputs]
        undecided += among(self._initials, holders(survey.written))
        # on_step is spared t_0 unless that can make a difference.
        if self._steady or among(self._data, [*undecided, *read_at_start]):
            other_at_start, forgetful = survey.at_start()
            moving = moving | other_at_start
        if among(self._initials, holders(moving | forgetful)):
            raise InputError("on_step changes the Function given as initial: pass a copy of it.")
        boundaries = (moving | forgetful)[len(self._data) :]
        for equation, boundary_moves in zip(self._equations, boundaries, strict=True):
            if not equation.y.timed:
                self._check_steady(equation, holders(moving | forgetful))
                if boundary_moves:
                    raise _moving_boundary(equation)
        if found := among(read_at_start, holders(forgetful)):
            raise InputError(
                f"A residual needs the {label(found[0])} at t_0, but on_step does not set it there."
            )
        return holders(moving)

    @staticmethod
    def _check_steady(equation: Equation, timed: Holders) -> None:
        sources = [source.holder for source in equation.sources]
        if found := among([*equation.inputs, *sources], timed):
            raise InputError(
                f"{equation.name} is steady but depends on the {label(found[0])}, which changes "
                "in time."
            )


def _moving_boundary(equation: Equation) -> InputError:
    return InputError(
        f"{equation.name} is steady but has a boundary value that changes in time. Give it a "
        "condition of its own, with the value at t_0."
    )
