"""Warns of input that is valid, but can hardly do what the user means."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.corealg.map_dag import map_expr_dag

from ... import _compat
from ..._errors import shown
from ..._forms import jumps, symbolic
from ..._model.state import is_solved_from
from ..._model.validation import same_space
from ..._mpi.collective import anywhere, warn
from ..._mpi.groups import Groups
from ..._petsc.methods import is_huge
from ..._states.equation import Equation
from ..._states.row import Row
from ..._states.weak_row import WeakRow
from ..._terms.data_term import MeasuredTerm
from ..._terms.squares import SquaredTerm
from ..._variables.coefficients import (
    FunctionOrConstant,
    among,
    entries,
    is_uniform,
    label,
    not_among,
    unique,
)
from ..._variables.spaces import is_broken
from ..._variables.variable import Variable
from .system import System

_SWITCHES = (ufl.classes.Condition, ufl.classes.MaxValue, ufl.classes.MinValue)
_CARRIERS = (
    *_SWITCHES[1:],
    ufl.classes.Conditional,
    ufl.classes.Sum,
    ufl.classes.Indexed,
    ufl.classes.ComponentTensor,
    ufl.classes.ListTensor,
    ufl.classes.Variable,
)


def warn_of_doubtful_input(system: System, groups: Groups) -> None:
    """Give all warnings about a problem that has just been compiled. Collective."""
    with groups.together():
        _warn_of_parts(system)
        unlinked = _unlinked_controls(system, _warn_of_jumps(system))
    for message in groups.common(unlinked).values():
        warn(message)


def _warn_of_parts(system: System) -> None:
    for equation in system.equations:
        loose = equation.loose_tolerances()
        if loose:
            warn(
                f"{equation.name} has a loose {' and '.join(loose)}, which limits J and its "
                "gradient to a few digits. Leave it out: solves are rough already where that "
                "is safe."
            )
        _warn_of_huge_factor(system, equation)
    squared = (term for term in system.terms if isinstance(term, SquaredTerm))
    for name in dict.fromkeys(term.name for term in squared if term.is_inert()):
        warn(
            f"{name} does nothing: with these elements, its dependence on the states and controls "
            "is identically zero. That happens to second derivatives on P1, and to the jump of a "
            "continuous field. Use a higher degree, or jump(grad(u)) on dS."
        )
    _warn_of_lost_memory(system)
    _warn_of_mistaken_y_prev(system)
    _warn_of_measured_data(system)


def is_factorised_by_default(system: System, equation: Equation) -> bool:
    """Return whether `linear_solver="auto"` gives the equation a factor that fills in."""
    plan = equation.operator.plan
    chosen = equation.solving.linear_solver != "auto" or plan.options.get("pc_type") is not None
    if chosen or plan.methods[0] != "direct":
        return False
    return not all(_is_cell_by_cell(row) for row in system.rows if row.y in equation.variables)


def _warn_of_huge_factor(system: System, equation: Equation) -> None:
    """Warn if `linear_solver="auto"` is about to factorise a very large matrix."""
    plan, size = equation.operator.plan, equation.unknowns.global_size
    huge = is_huge(size, system.comm.size, plan.dimension)
    if not (huge and is_factorised_by_default(system, equation)):
        return
    warn(
        f'{equation.name} has {size:,} dofs in {plan.dimension}D, and linear_solver="auto" will '
        "factorise it, since multigrid does not suit its spaces. That may take much memory and "
        "time. Give the state a form P= for its preconditioner, or choose one in petsc_options, "
        'such as pc_type "fieldsplit" (for a saddle point, of the type "schur"). Or pass '
        'linear_solver="direct" to say that this is meant.'
    )


def _is_cell_by_cell(row: Row) -> bool:
    """Whether the row's matrix has no fill, as that of an internal variable."""
    forms = [subject for subject in row.subjects if isinstance(subject, ufl.Form)]
    return is_broken(row.y.coefficient.ufl_element()) and not any(
        form.integrals_by_type("interior_facet") for form in forms
    )


def _warn_of_jumps(system: System) -> set[Variable]:
    """Warn of controls that move a jump, also through interpolations, and return them."""
    controls = list(system.controls.values())
    behind = {v: {v.source} for v in system.workspace.variables if v.source in controls}
    for link in system.interpolations:
        held = system.workspace.variables_among(link.inputs)
        behind[link.y] = set[Variable]().union(*(behind.get(variable, ()) for variable in held))
    switches = [variable.coefficient for variable, sources in behind.items() if sources]
    # One row stands for a family of experiments whose conditions hold the same controls.
    rows: dict[Hashable, Row] = {}
    for row in reversed(system.rows):
        tested = among(row.tested, switches)
        if tested:
            family = row.members[0].family if isinstance(row, WeakRow) else row
            rows[family, *map(id, tested)] = row
    places = {row.name: list[Any]() for row in rows.values()}
    for row in rows.values():
        places[row.name] += row.subjects
    moving = [*system.time.moving, *(system.clock.constants if system.clock else ())]
    fixed = not_among(system.data, moving)
    named = set[Variable]()
    for name, subjects in (places | system.subjects_of).items():
        for coefficient, condition in jumps.moved_by(subjects, switches, fixed, system.mesh):
            (variable,) = system.workspace.variables_among([coefficient])
            for index, control in enumerate(controls):
                if control not in behind[variable] - named:
                    continue
                named.add(control)
                what = f"controls[{index}], the {control.label},"
                if variable is control and is_uniform(coefficient) and coefficient.ufl_shape:
                    what = f"the entries {symbolic.used_entries(condition, coefficient)} of {what}"
                warn(
                    f"The condition of a conditional or a sign in {name} depends on {what} and "
                    f"the value jumps there. {jumps.ADVICE}"
                )
    return named


def _with_past(variables: Iterable[Variable]) -> set[Variable]:
    """Return the states and controls of which one of the `variables` shows an earlier step."""
    return {variable.source for variable in variables if variable.source is not variable}


def _warn_of_lost_memory(system: System) -> None:
    """Warn of data that stand for an earlier step, as p_old does in p = p_old + increment."""
    still = not_among(system.data, system.time.moving)
    with_past = _with_past(system.workspace.variables)
    for row in (row for row in system.rows if row.y.timed):
        source, y = row.subjects[0], row.y.coefficient
        if row in system.interpolations:
            candidates, cause = _carried(source), "an Interpolation has no memory"
            remedy = (
                "write TransientState((target - source) * test * dx, target, old, initial=..., "
                "times=...) instead, with the times, time and on_step of the other states"
            )
        elif row.y not in with_past and _is_cell_by_cell(row):
            sums = extract_type(source, ufl.classes.Sum)
            candidates = [f for term in sums for f in _carried(term) if f is not y]
            candidates += [f for f in row.inputs if _is_subtracted(f, row)]
            cause = "with y_prev=None a state has no memory"
            remedy = "pass it as y_prev, and give initial="
        else:
            continue
        if is_broken(y.ufl_element()):  # as an internal variable is, which a yield condition tests
            candidates += symbolic.joint_inputs(extract_type(source, _SWITCHES))
        for old in among(row.inputs, among(candidates, still)):
            if not (isinstance(old, fem.Function) and same_space(old, y)):
                continue
            if all(anywhere(system.comm, (entries(old) != new).any()) for new in (0, entries(y))):
                continue
            warn(
                f"{row.name} builds on the {label(old)}, which stays the same in all steps: "
                f"{cause}. If that Function stands for the last step, as an old plastic strain "
                f"does, {remedy}. If it is data, fill it before you make the Problem."
            )


def _carried(source: Any) -> list[FunctionOrConstant]:
    """The Functions that `source` adds to or selects from, perhaps times a positive number."""
    kinds = ufl.classes

    def carried(node: Any, *operands: list[Any]) -> list[Any]:
        if isinstance(node, fem.Function):
            return [node]
        if isinstance(node, kinds.Product):
            factors = [item for item in node.ufl_operands if not symbolic.located(item)]
            if not factors or (isinstance(factors[0], kinds.ScalarValue) and float(factors[0]) < 0):
                return []
        elif isinstance(node, kinds.Division):
            return operands[0]
        elif not isinstance(node, _CARRIERS):
            return []
        return unique(found for own in operands for found in own)

    found: list[FunctionOrConstant] = map_expr_dag(carried, source, compress=False)
    return found


def _unlinked_controls(system: System, named: set[Variable]) -> dict[int, str]:
    """Describe the controls that nothing links to a state, except those already `named`."""
    states = {y for equation in system.equations for y in equation.variables}
    groups = [{variable.source for variable in term.variables} for term in system.all_terms]
    observed = set[Variable]().union(*groups)
    for row in reversed(system.interpolations):
        if row.y in observed:
            observed |= {source.source for source in row.sources}
    if not observed & states:
        return {}
    groups += [{row.y, *(source.source for source in row.sources)} for row in system.rows]
    linked = states | set(system.starts.values())
    while more := {var for group in groups if group & linked for var in group} - linked:
        linked |= more
    return {
        index: f"No state depends on controls[{index}], the {control.label}, so that the "
        "data on the states cannot inform it. A Function that you interpolated from it is "
        "plain data: list Interpolation(function, expression) among the states instead."
        for index, control in enumerate(system.controls.values())
        if control not in linked | named
    }


def _warn_of_mistaken_y_prev(system: System) -> None:
    """A step need not hold y_prev. But if nothing does, F may hold another Function for it."""
    read = [coefficient for row in system.rows for coefficient in row.feeders]
    read += [variable.coefficient for term in system.all_terms for variable in term.variables]
    forgotten = _with_past(system.workspace.variables)
    forgotten -= _with_past(system.workspace.variables_among(read))
    still = not_among(system.data, system.time.moving)
    for row in system.rows:
        if row.y not in forgotten:
            continue
        for coefficient in among(row.inputs, still):
            if coefficient is system.initials[row.y, 0] or _is_subtracted(coefficient, row):
                warn(
                    f"Nothing holds the y_prev of {row.name}, and its F holds the "
                    f"{label(coefficient)}, which stays the same in all steps. If that is meant "
                    "to be the last step, pass it as y_prev; if not, pass y_prev=None."
                )


def _is_subtracted(coefficient: object, row: Row) -> bool:
    """Whether the row's F holds the difference of its unknown and the coefficient."""
    y = row.y.coefficient
    space = coefficient.function_space if isinstance(coefficient, fem.Function) else None
    if not _compat.is_one_space(space, y.function_space):
        return False
    return bool({y - coefficient, coefficient - y} & extract_type(row.subjects[0], ufl.classes.Sum))


def _warn_of_measured_data(system: System) -> None:
    """Warn of point and integral data that are compared with what is not solved for."""
    varied = [x.coefficient for x in (*system.controls.values(), *(row.y for row in system.rows))]
    for term, residual in system.terms.items():
        if isinstance(term, MeasuredTerm):
            held = among(system.inputs_of[residual], system.data)
            frozen = [coefficient for coefficient in held if is_solved_from(coefficient, varied)]
            if frozen:
                warn(
                    f"{term.name} holds the {label(frozen[0])}, whose State depends on a control "
                    "or a state but is not among the problem's states. It is not solved for, and "
                    "counts as fixed data. List that State; or, if this is meant, use a copy of "
                    "the Function."
                )
            _warn_of_early_times(system, term)


def _warn_of_early_times(system: System, term: MeasuredTerm) -> None:
    """Warn of readings that need t_0, where no equation is solved."""
    clock, times = system.clock, term.data.given.times
    if clock is None or times is None or not term.reads_start:
        return
    start, first = clock.times[:2]
    within = times[(times > start + clock.slack) & (times < first - clock.slack)]
    if within.size and any((y, 0) in system.initials for y in _with_past(term.variables)):
        warn(
            f"{term.name} holds a y_prev and has the time {shown(within[0])}, within the first "
            "step. It is interpolated from t_0, where no step gives a rate or a reaction. Make the "
            "first step end at or before the first reading."
        )
    if not start:
        return
    remembered = _with_past(system.workspace.variables)
    for y in term.variables:
        if y in remembered or (y, 0) not in system.initials or (y, 0) in system.starts:
            continue
        if not anywhere(system.comm, np.any(entries(system.initials[y, 0]))):
            warn(
                f"{term.name} reads the {y.label} at the first of the state's times, "
                f"{shown(start)}. Nothing is solved there, and it is zero. Begin the state's times "
                "one step earlier, as with the load 0."
            )
            return
