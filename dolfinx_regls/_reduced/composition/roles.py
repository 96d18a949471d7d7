"""Makes a variable of each Function and Constant that J is differentiated by."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeAlias

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._errors import InputError
from ..._forms import symbolic
from ..._model.control import ControlDescription
from ..._model.interpolation import InterpolationDescription
from ..._model.state import History, Start, StateDescription
from ..._variables.coefficients import FunctionOrConstant, among, label, not_among
from ..._variables.variable import Field, Variable
from ..._workspace.clock import Clock

Coefficients: TypeAlias = Sequence[FunctionOrConstant]


class Roles:
    """The variables of a problem, by what they stand for.

    Attributes:
        controls: The variable of each control.
        unknowns: The variables of each state; for an interpolation its target, once that is added.
        lagged: The variables that show an earlier step.
        names: What messages call each state. Interpolations of initial values are included.
        initials: The Function that each transient variable takes at each level up to 0.
    """

    def __init__(
        self,
        mesh: Mesh,
        clock: Clock | None,
        states: Sequence[StateDescription],
        controls: Sequence[ControlDescription],
    ) -> None:
        self._mesh, self._clock = mesh, clock
        alone = "the state" if states[0].solving else "the interpolation"
        self.names = {
            state: f"states[{index}]" if len(states) > 1 else alone
            for index, state in enumerate(states)
        }
        self.lagged: list[Variable] = []
        self.initials: dict[tuple[Variable, int], fem.Function] = {}
        self.controls = {control: self._control(control) for control in controls}
        self.unknowns: dict[StateDescription, list[Variable]] = {}
        for state in states:
            if state.solving:
                self.unknowns[state] = self._unknowns(state)
        self._waiting = [state for state in states if not state.solving]

    @property
    def variables(self) -> list[Variable]:
        states = [y for unknowns in self.unknowns.values() for y in unknowns]
        return [*self.controls.values(), *states, *self.lagged]

    def checked_coefficients(self) -> list[FunctionOrConstant]:
        """The coefficients of all variables and of the targets to come. None may occur twice."""
        coefficients = [variable.coefficient for variable in self.variables]
        coefficients += [row.y for state in self._waiting for row in state.rows]
        counts = Counter(map(id, coefficients))
        for coefficient in coefficients:
            if counts[id(coefficient)] > 1:
                raise InputError(
                    f"The {label(coefficient)} is listed twice among the controls, the states, the "
                    "targets, and the Functions for their earlier steps."
                )
            if self._clock and among([coefficient], self._clock.constants):
                raise InputError("The Constants time and dt cannot be controls.")
        return coefficients

    def _control(self, control: ControlDescription) -> Variable:
        if not control.per_step:
            return control.variable(self._mesh)
        if self._clock is None:
            raise InputError("A control with per_step=True needs a TransientState.")
        variable = control.variable(self._mesh, first=1, depth=self._clock.last)
        if control.previous is not None:
            self.lagged.append(variable.lagged(control.previous, 1))
        return variable

    def _unknowns(self, state: StateDescription) -> list[Variable]:
        if state.stepping is None:
            return [Field(row.y, self._mesh) for row in state.rows]
        count, histories = len(state.stepping.times), state.stepping.histories
        return [
            self._transient(row.y, history, count, self.names[state])
            for row, history in zip(state.rows, histories, strict=True)
        ]

    def _transient(
        self, coefficient: fem.Function, history: History, count: int, name: str
    ) -> Variable:
        before = len(history.starts) - 1
        y = Field(coefficient, self._mesh, first=-before, depth=count + before)
        pairs = zip(history.earlier, history.starts, strict=True)
        for steps, (function, start) in enumerate(pairs):
            if function is not None:
                self.lagged.append(y.lagged(function, steps + 1))
            what = f"before[{steps - 1}] of {name}" if steps else f"initial of {name}"
            if start is None:
                self.initials[y, -steps] = self.initials[y, 0]
            else:
                self.initials[y, -steps] = self._function(start, coefficient, steps, what)
        return y

    def _function(self, start: Start, y: fem.Function, steps: int, name: str) -> fem.Function:
        """The Function of a start. An expression gets a steady interpolation into a new one."""
        if start.copied:
            return start.initial
        target = fem.Function(y.function_space, name=name)
        if not isinstance(start.initial, ufl.classes.Zero):
            assert self._clock is not None
            timing = self._clock.before_start(steps)
            fixed = {c: fem.Constant(*c.ufl_domains(), value) for c, value in timing}
            row = InterpolationDescription(target, ufl.replace(start.initial, fixed))
            state = StateDescription([row])
            self.names[state], self.unknowns[state] = name, [Field(target, self._mesh)]
        return target

    def add_targets(self, moving: Callable[[], Coefficients]) -> None:
        """Make the variables of the explicit states, which follow the time if their sources do.

        `moving` finds the data that `on_step` changes. It costs a dry run, and so is called only
        if there is such a state.
        """
        clock, changing = self._clock, list[FunctionOrConstant]()
        if clock is not None and self._waiting:
            changing = [variable.coefficient for variable in self.variables if variable.timed]
            changing += [*clock.constants, *moving()]
        steady = self._waiting
        while more := [s for s in steady if among(symbolic.joint_inputs(s.subjects), changing)]:
            steady = not_among(steady, more)
            changing += [row.y for state in more for row in state.rows]
        for state in self._waiting:
            first, depth = (0, clock.last + 1) if clock and state not in steady else (None, 1)
            self.unknowns[state] = [
                Field(row.y, self._mesh, first=first, depth=depth) for row in state.rows
            ]
        self._waiting = []
