"""Builds the equations and terms of a problem, and checks that they fit together."""

from collections.abc import Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from dolfinx import fem

from .._errors import InputError
from .._forms import orientation, symbolic
from .._forms.variables import FunctionOrConstant, Level, Variable, among, entries, label
from .._model.control import ControlDescription
from .._model.state import StateDescription
from .._model.validation import (
    check_assembles,
    check_macro_gradients,
    check_mesh,
    check_no_views,
    check_real,
)
from .._petsc.matrices import check_index_range
from .._states.equation import Equation
from .._terms.kinds import AnyResidual, draft_of
from .._terms.term import Term
from .._workspace.clock import Clock
from .._workspace.workspace import Workspace
from .time_dependence import TimeDependence


@dataclass(frozen=True)
class ProblemDescription:
    """A `Problem`. Its residuals are the user's own objects, whose weights may be assigned."""

    states: Sequence[StateDescription]
    controls: Sequence[ControlDescription]
    residuals: Sequence[AnyResidual]
    metric: str
    memory_budget: float


class System:
    """The compiled parts of a problem.

    Attributes:
        controls: The variable of each control.
        schedule: The equation and level of each solve in a forward sweep.
        initials: For each transient state's variable, the Function it starts from.
        terms: The residual that each term belongs to.
        data: All Functions and Constants in the forms that are no variable.
        starts: For each transient state that starts from a variable, that variable.
    """

    def __init__(self, problem: ProblemDescription) -> None:
        states, controls, residuals = problem.states, problem.controls, problem.residuals
        self.mesh = mesh = states[0].y.function_space.mesh
        self.comm = mesh.comm
        transient = {state: state.stepping for state in states if state.stepping is not None}
        self.clock = Clock(mesh, list(transient.values())) if transient else None
        self.controls = {control: self._control_variable(control) for control in controls}
        unknowns = {state: self._state_variable(state) for state in states}
        previous = [
            Variable(stepping.y_prev, mesh, first=0, previous_of=unknowns[state])
            for state, stepping in transient.items()
        ]
        variables = [*self.controls.values(), *unknowns.values(), *previous]
        self._check_sizes(list(unknowns.values()))
        self.initials = {unknowns[state]: steps.initial for state, steps in transient.items()}
        drafts = {r: draft_of(r, f"residuals[{index}]") for index, r in enumerate(residuals)}
        forms = [state.F for state in states] + [f for d in drafts.values() for f in d.forms]
        self.data = self._find_data(variables, forms, [draft.expr for draft in drafts.values()])
        holders = [*self.data, *(variable.holder for variable in variables)]
        orientation.prepare(
            mesh, [f.function_space for f in holders if isinstance(f, fem.Function)]
        )
        self.memory_budget = problem.memory_budget
        self.workspace = workspace = Workspace(mesh, variables, self.clock, problem.memory_budget)
        self.equations = _in_order(
            [
                Equation(
                    workspace, state, y, f"states[{index}]" if len(states) > 1 else "the state"
                )
                for index, (state, y) in enumerate(unknowns.items())
            ]
        )
        self.starts = self._initial_variables()
        inputs = [draft.inputs for draft in drafts.values()]
        initials = list(self.initials.values())
        self._time = TimeDependence(workspace, self.equations, self.data, initials, inputs)
        self._timed = self._time.of_residuals()
        self.terms: dict[Term, AnyResidual] = {
            term: residual
            for (residual, draft), timed in zip(drafts.items(), self._timed, strict=True)
            for term in draft.build(workspace, timed)
        }
        at_start = [drafts[residual] for term, residual in self.terms.items() if term.reads_start]
        self._read_at_start = [holder for draft in at_start for holder in draft.inputs]
        self._check_controls_appear()
        self.schedule: list[tuple[Equation, Level]] = [
            (equation, level)
            for level in [None, *range(self.clock.last + 1 if self.clock else 0)]
            for equation in self.equations
            if equation.y.timed == (level is not None)
        ]

    def _control_variable(self, control: ControlDescription) -> Variable:
        if not control.per_step:
            return Variable(control.u, self.mesh)
        if self.clock is None:
            raise InputError("A control with per_step=True needs a TransientState.")
        return Variable(control.u, self.mesh, first=1, depth=self.clock.last)

    def _state_variable(self, state: StateDescription) -> Variable:
        if state.stepping is not None:
            return Variable(state.y, self.mesh, first=0, depth=len(state.stepping.times))
        return Variable(state.y, self.mesh)

    def _check_sizes(self, states: Sequence[Variable]) -> None:
        count = sum(control.depth * control.size for control in self.controls.values())
        check_index_range(self.comm, "entries in the controls, over all steps", count)
        for state in states:
            check_index_range(self.comm, f"dofs in the {label(state.holder)}", state.size)

    def _find_data(
        self, variables: Sequence[Variable], forms: Sequence[object], expressions: Sequence[object]
    ) -> list[FunctionOrConstant]:
        roles = [variable.holder for variable in variables]
        for index, holder in enumerate(roles):
            if any(holder is other for other in roles[:index]):
                raise InputError(
                    f"The {label(holder)} is listed twice among the controls, states and y_prev."
                )
            if self.clock and any(holder is constant for constant in self.clock.constants):
                raise InputError("The Constants time and dt cannot be controls.")
        found = [holder for item in (*forms, *expressions) for holder in symbolic.inputs(item)]
        unique = {id(holder): holder for holder in [*found, *self.initials.values()]}
        data = [holder for holder in unique.values() if not any(holder is role for role in roles)]
        check_mesh(self.mesh, [*roles, *data], forms)
        check_no_views(data, variables)
        check_macro_gradients([*forms, *expressions])
        for holder in data:
            check_real(f"The {label(holder)}", entries(holder))
        for variable in variables:
            check_assembles(variable.holder)
        return data

    def _initial_variables(self) -> dict[Variable, Variable]:
        """The control or steady state that a transient state starts from, where there is one."""
        starts = {}
        for y, function in self.initials.items():
            for variable in self.workspace.variables_among([function]):
                if not variable.timed:
                    starts[y] = variable
                elif variable.source is variable:
                    raise InputError("initial must not be a transient state or a per-step control.")
        return starts

    def _check_controls_appear(self) -> None:
        used = {source for equation in self.equations for source in equation.sources}
        used |= {variable for term in self.terms for variable in term.variables}
        for index, variable in enumerate(self.controls.values()):
            if variable not in used and variable not in self.starts.values():
                raise InputError(
                    f"controls[{index}], the {label(variable.holder)}, appears nowhere: no F, "
                    "boundary value, initial value or residual has a derivative by it."
                )

    def fits_the_data(self) -> bool:
        """Whether the same residuals follow the time as when their terms were built."""
        return self._time.of_residuals(self._read_at_start) == self._timed

    @property
    def affine(self) -> bool:
        return all(eq.affine for eq in self.equations) and all(term.affine for term in self.terms)

    def destroy(self) -> None:
        self.workspace.cache.clear()
        for equation in self.equations:
            equation.destroy()
        # In a reference cycle, DOLFINx's communicators would wait for Python's collector.
        self.workspace.data_keys.clear()
        self.workspace.assembler.clear()
        for plan in self.workspace.plans.values():
            if plan.near_nullspace is not None:
                plan.near_nullspace.destroy()


def _in_order(equations: Sequence[Equation]) -> list[Equation]:
    """Each state after those that it holds, also in a condition, which has no derivative."""

    def feeds(first: Equation, second: Equation) -> bool:
        return first.y in second.sources or bool(among([first.y.holder], second.inputs))

    needs = {
        equation: [other for other in equations if other is not equation and feeds(other, equation)]
        for equation in equations
    }
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        names = " and ".join(equation.name for equation in error.args[1][1:])
        raise InputError(
            f"{names} depend on each other; write them as one state on a mixed space."
        ) from error
