"""A state equation that steps through time, as the user states it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_type

from .. import _checks
from .._errors import InputError, shown
from .._forms import symbolic
from .._mpi.collective import Array, warn
from .._petsc.options import OptionValue
from .._variables.coefficients import among
from .._variables.spaces import is_broken
from .point_source import PointSource
from .state import History, NullSpaceLike, Start, State, StateDescription, Stepping
from .validation import as_expression, check_coefficient, same_space
from .weak_form import check_length, read_beside_trial

_SWITCHES = (ufl.classes.Condition, ufl.classes.MaxValue, ufl.classes.MinValue, ufl.classes.Abs)
_EVEN = 1e-6
"""Steps that differ by less than this share of the longest count as equal. Taking them for equal
then changes the states by about that share, far below the error of a scheme in time."""


class TransientState(State):
    """A scheme in time: F(y, y_prev, ..., u; v) = 0 leads from one time to the next.

    If y is a list, so are `y_prev`, `initial` and each item of `older` and `before`, with None for
    an unknown that needs none. One number serves as the value of all.

    Args:
        F: The weak form of one step, written as for `State`.
        y: The unknown at the end of the step. After a solve it holds the last one.
        y_prev: The Function that stands for the beginning of the step, or None. Any form or
            residual may hold it, and F need not.
        bcs: As for `State`.
        initial: y at t_0: a Function, a number, a Constant or a UFL expression, which may be or
            hold controls and steady states. Without `y_prev` it may be left out, and is then 0.
        times: t_0 < ... < t_N.
        time: A Constant that is set to the time at the end of the step.
        dt: A Constant that is set to the length of the step.
        on_step: Called with that time before a step is assembled, to update data. Steps come in
            any order and more than once, so that it must depend on its argument alone, and not
            on a state or a control; that is checked.
        older: The Functions that stand for y two, three, ... steps back.
        before: y at t_-1, t_-2, ..., one for each of `older` and given as `initial` is, which is
            the default. In an expression, `dt` is the first step and `time` goes back by it.
        sources: As for `State`.
        P: As for `State`. It may also hold `time`, `dt`, `y_prev` and what `on_step` sets.
        linear_solver: As for `State`.
        petsc_options: As for `State`.
        petsc_options_prefix: As for `State`.
        nullspace: As for `State`.

    Example:
        The heat equation with the source u, by 50 implicit Euler steps::

            y, y_prev, dt = fem.Function(V), fem.Function(V), fem.Constant(mesh, 0.0)
            F = ((y - y_prev) / dt * v + inner(grad(y), grad(v)) - u * v) * dx
            times = np.linspace(0, 1, 51)
            state = TransientState(F, y, y_prev, [bc], initial=0.0, times=times, dt=dt)
    """

    y_prev: Any
    initial: Any
    times: Array

    def __init__(
        self,
        F: Any,
        y: fem.Function | Sequence[fem.Function],
        y_prev: fem.Function | Sequence[fem.Function | None] | None,
        bcs: fem.DirichletBC | Iterable[fem.DirichletBC] = (),
        *,
        initial: Any = None,
        times: ArrayLike,
        time: fem.Constant | None = None,
        dt: fem.Constant | None = None,
        on_step: Callable[[float], object] | None = None,
        older: Any = (),
        before: Any = (),
        sources: PointSource | Iterable[PointSource] = (),
        P: Any = None,
        linear_solver: str = "auto",
        petsc_options: Mapping[str, OptionValue] | None = None,
        petsc_options_prefix: str | None = None,
        nullspace: NullSpaceLike | None = None,
    ) -> None:
        super().__init__(
            F,
            y,
            bcs,
            sources=sources,
            P=P,
            linear_solver=linear_solver,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            nullspace=nullspace,
        )
        histories = _histories(self.y, y_prev, initial, _as_list(older), _as_list(before))
        rows = super()._hand_over().rows
        forms = [item for row in rows for item in row.subjects if isinstance(item, ufl.Form)]
        _check_not_in_place(F, [row.y for row in rows], forms, histories)
        for name, constant in (("time", time), ("dt", dt)):
            if constant is not None:
                check_coefficient(name, constant, (fem.Constant,))
                if constant.ufl_shape:
                    raise InputError(f"{name} must be a scalar Constant.")
        if time is not None and time is dt:
            raise InputError("time and dt must be two different Constants.")
        if on_step is not None and not callable(on_step):
            raise InputError(f"on_step must be a function of t, not {_checks.kind_of(on_step)}.")
        self._keep(y_prev=y_prev, initial=initial, times=_checked_times(times))
        self._stepping = Stepping(histories, self.times, time, dt, on_step)
        # Two steps are made of four times, each of which may be off by a unit of rounding.
        steps, rounding = np.diff(self.times), 4 * np.spacing(np.abs(self.times).max())
        uneven = np.ptp(steps) > _EVEN * steps.max() + rounding
        if uneven and dt is None and on_step is None and _may_hold_a_rate(forms, histories):
            warn("The times are uneven, but F is not told the length of each step: pass dt=.")

    def _hand_over(self) -> StateDescription:
        return replace(super()._hand_over(), stepping=self._stepping)


def _check_not_in_place(
    F: Any,
    unknowns: Sequence[fem.Function],
    forms: Sequence[ufl.Form],
    histories: Sequence[History],
) -> None:
    """Refuse y beside a trial function, which in a loop with `LinearProblem` is the last step."""
    for index in read_beside_trial(F, unknowns):
        past = histories[index].earlier[0]
        if past is None or not any(symbolic.contains(form, past) for form in forms):
            name = "y" if len(unknowns) == 1 else f"y[{index}]"
            raise InputError(
                f"F holds a trial function and also {name}, which here means the end of the step. "
                "If that is the last step, as when solving in place, pass it as y_prev and a new "
                "Function as y. Otherwise write F without the trial function."
            )


def _may_hold_a_rate(forms: Sequence[ufl.Form], histories: Sequence[History]) -> bool:
    """Whether F may need the length of a step, which load steps do not.

    In load steps F lacks its own past, or y is an internal variable. Such a variable couples no
    cells, and a switch such as the yield condition tests its past.
    """
    forms = [symbolic.expanded(form) for form in forms]
    couples_cells = any(form.integrals_by_type("interior_facet") for form in forms)
    switches = [switch for form in forms for switch in extract_type(form, _SWITCHES)]
    earlier = [past for history in histories for past in history.earlier if past is not None]
    held = among(earlier, symbolic.joint_inputs(forms))
    if couples_cells or not all(is_broken(past.ufl_element()) for past in held):
        return bool(held)
    return bool(held) and not among(held, symbolic.joint_inputs(switches))


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def _histories(
    y: Any, y_prev: Any, initial: Any, older: list[Any], before: list[Any]
) -> list[History]:
    if before and len(before) != len(older):
        raise InputError(f"before is a list of {len(before)}, but older is one of {len(older)}.")
    functions = {"y_prev": y_prev} | {f"older[{n}]": item for n, item in enumerate(older)}
    values = {"initial": initial} | {f"before[{n}]": item for n, item in enumerate(before)}
    if isinstance(y, fem.Function):
        return [_history(y, functions, values)]

    def part(given: dict[str, Any], index: int) -> dict[str, Any]:
        found = {}
        for name, items in given.items():
            alike = items is None or (given is values and isinstance(items, Real))
            if not alike:
                check_length(name, items, len(y))
            found[f"{name}[{index}]"] = items if alike else items[index]
        return found

    return [_history(own, part(functions, i), part(values, i)) for i, own in enumerate(y)]


def _history(y: fem.Function, functions: dict[str, Any], values: dict[str, Any]) -> History:
    """Check the past of y. Both dicts map the name of an argument to its part for y."""
    for name, item in (functions | values).items():
        if item is y:
            raise InputError(f"{name} is y itself, which each step overwrites: pass a copy.")
    for name, function in functions.items():
        if function is not None:
            check_coefficient(name, function, (fem.Function,))
            if not same_space(function, y):
                raise InputError(f"{name} must be in the same function space as y.")
    earlier, (first, initial) = list(functions.values()), next(iter(values.items()))
    if initial is None and any(function is not None for function in earlier):
        raise InputError(
            f"{first} is missing. Give a Function, such as y_prev, a number or an expression."
        )
    start = _start(first, 0.0 if initial is None else initial, y)
    given = [None if item is None else _start(name, item, y) for name, item in values.items()]
    return History(earlier, [start, *(given[1:] or [None] * (len(earlier) - 1))])


def _start(name: str, given: Any, y: fem.Function) -> Start:
    if isinstance(given, fem.Function):
        check_coefficient(name, given, (fem.Function,))
    expr = symbolic.expanded(as_expression(name, given, y.ufl_shape))
    return Start(expr, copied=isinstance(expr, fem.Function) and same_space(expr, y))


def _checked_times(given: ArrayLike) -> Array:
    times = _checks.reals("times", given)
    if times.ndim != 1 or times.size < 2:
        raise InputError(f"times must list t_0 and at least one later time, not {given!r}.")
    if not np.isfinite(times).all():
        raise InputError("times holds NaN or infinity.")
    stuck = np.flatnonzero(np.diff(times) <= 0)
    if stuck.size:
        n = stuck[0]
        raise InputError(
            f"times must increase, but times[{n + 1}] = {shown(times[n + 1])} "
            f"follows {shown(times[n])}."
        )
    times.flags.writeable = False
    return times
