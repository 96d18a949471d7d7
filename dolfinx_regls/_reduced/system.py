"""Builds the equations and terms of a problem, and checks that they fit together."""

from collections.abc import Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from .._errors import InputError
from .._forms import symbolic
from .._forms.variables import FunctionOrConstant, Level, Variable, label
from .._model.control import ControlDescription
from .._model.state import StateDescription
from .._model.validation import check_mesh, check_no_views
from .._states.equation import Equation
from .._terms.kinds import AnyResidual, draft_of
from .._terms.term import Draft, Term
from .._workspace.clock import Clock
from .._workspace.workspace import Workspace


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
        self.initials = {unknowns[state]: steps.initial for state, steps in transient.items()}
        drafts = {r: draft_of(r, f"residuals[{index}]") for index, r in enumerate(residuals)}
        forms = [state.F for state in states] + [f for d in drafts.values() for f in d.forms]
        self.data = self._find_data(variables, forms, [draft.expr for draft in drafts.values()])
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
        timed = self._following_time(list(drafts.values()))
        self.terms: dict[Term, AnyResidual] = {
            term: residual
            for residual, draft in drafts.items()
            for term in draft.build(workspace, bool(timed and _among(draft.inputs, timed)))
        }
        self._check_controls_appear()
        self._check_steady_states(timed)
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

    def _following_time(self, drafts: Sequence[Draft]) -> list[FunctionOrConstant]:
        """What changes from step to step, as far as that decides whether a part is steady."""
        if self.clock is None:
            return []
        timed = [variable.holder for variable in self.workspace.variables if variable.timed]
        parts = [equation.inputs for equation in self.equations if not equation.y.timed]
        parts += [draft.inputs for draft in drafts]
        initials = list(self.initials.values())
        suspects = [holder for inputs in parts if not _among(inputs, timed) for holder in inputs]
        moving = self.clock.moving(_among(self.data, suspects + initials))
        if _among(initials, moving):
            raise InputError("on_step changes the Function given as initial: pass a copy of it.")
        return timed + moving

    def _check_steady_states(self, timed: Sequence[FunctionOrConstant]) -> None:
        for equation in self.equations:
            sources = [source.holder for source in equation.sources]
            if not equation.y.timed and (found := _among([*equation.inputs, *sources], timed)):
                raise InputError(
                    f"{equation.name} is steady but depends on the {label(found[0])}, which "
                    "changes in time."
                )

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


def _among(
    holders: Sequence[FunctionOrConstant], others: Sequence[FunctionOrConstant]
) -> list[FunctionOrConstant]:
    """By identity, since UFL gives == another meaning."""
    return [holder for holder in holders if any(holder is other for other in others)]


def _in_order(equations: Sequence[Equation]) -> list[Equation]:
    """Each state after those that feed it."""
    needs = {
        equation: [other for other in equations if other.y in equation.sources]
        for equation in equations
    }
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        names = " and ".join(equation.name for equation in error.args[1][1:])
        raise InputError(
            f"{names} depend on each other; write them as one state on a mixed space."
        ) from error
