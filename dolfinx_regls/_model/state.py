"""The state equations as the user states them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from .. import _checks
from .._errors import InputError
from .._fixed import FixedArguments
from .._forms import compat, symbolic
from .._mpi.collective import Array, warn
from .._petsc.options import Options, OptionValue
from .validation import check_conditions, check_holder, check_real, same_space

NullSpaceLike: TypeAlias = PETSc.NullSpace | fem.Function | Sequence[fem.Function]


@dataclass(frozen=True, eq=False)
class Stepping:
    """What a `TransientState` adds to a `State`."""

    y_prev: fem.Function
    initial: fem.Function
    times: Array
    time: fem.Constant | None
    dt: fem.Constant | None
    on_step: Callable[[float], object] | None


@dataclass(frozen=True, eq=False)
class StateDescription:
    """A `State`; with `stepping`, a `TransientState`."""

    F: ufl.Form
    y: fem.Function
    bcs: tuple[fem.DirichletBC, ...]
    linear_solver: str
    options: Options
    nullspace: PETSc.NullSpace | Sequence[fem.Function] | None
    stepping: Stepping | None = None


class State(FixedArguments):
    """The constraint F(y, u; v) = 0 for all test functions v, linear in y or not.

    Args:
        F: The weak form. Any controls and earlier states may enter anywhere in it.
        y: The unknown. Newton's method starts from its value, and it receives the solution.
        bcs: Dirichlet conditions on the space of y or its subspaces. Their values may be controls.
        linear_solver: "direct" (MUMPS), "amg" (BoomerAMG, or GAMG without Hypre) or "auto".
        petsc_options: SNES, KSP and PC options for the state, tangent and adjoint solves.
        petsc_options_prefix: Their prefix on the command line; "regls_state_" if None.
        nullspace: The null space of dF/dy and its transpose, as a `PETSc.NullSpace` or as
            Functions in the space of y. The state is then the solution orthogonal to it.

    Raises:
        InputError: If F is not linear in one test function on the space of y, or lacks y.
    """

    F: ufl.Form
    y: fem.Function
    bcs: tuple[fem.DirichletBC, ...]

    def __init__(
        self,
        F: ufl.Form,
        y: fem.Function,
        bcs: fem.DirichletBC | Iterable[fem.DirichletBC] = (),
        *,
        linear_solver: str = "auto",
        petsc_options: Mapping[str, OptionValue] | None = None,
        petsc_options_prefix: str | None = None,
        nullspace: NullSpaceLike | None = None,
    ) -> None:
        check_holder("y", y, (fem.Function,))
        self._keep(F=_checked_form(F, y), y=y, bcs=check_conditions(bcs, y, "y"))
        self._linear_solver = _checks.choice(
            "linear_solver", linear_solver, ("auto", "direct", "amg")
        )
        prefix = "regls_state_" if petsc_options_prefix is None else petsc_options_prefix
        self._options = Options(prefix, petsc_options)
        if nullspace is not None and not isinstance(nullspace, PETSc.NullSpace):
            nullspace = _checks.listed("nullspace", nullspace, (fem.Function,))
            if not nullspace or not all(same_space(vector, y) for vector in nullspace):
                raise InputError("nullspace must hold one or more Functions in the space of y.")
            for vector in nullspace:
                check_real("nullspace", vector.x.array)
        self._nullspace = nullspace

    def _hand_over(self) -> StateDescription:
        return StateDescription(
            self.F, self.y, self.bcs, self._linear_solver, self._options, self._nullspace
        )


class TransientState(State):
    """A one-step scheme: F(y, y_prev, u; v) = 0 leads from one time to the next.

    Args:
        F: The weak form of one step.
        y: The unknown at the end of the step. After a solve it holds the last one.
        y_prev: The Function that stands for the beginning of the step.
        bcs: As for `State`.
        initial: The Function at t_0. It may be a control or a steady state.
        times: t_0 < ... < t_N.
        time: A Constant that is set to the time at the end of the step.
        dt: A Constant that is set to the length of the step.
        on_step: Called with that time before a step is assembled, to update data. Steps come in
            any order and more than once, so that it must depend on its argument alone, and not
            on a state or a control; that is checked.
        linear_solver: As for `State`.
        petsc_options: As for `State`.
        petsc_options_prefix: As for `State`.
        nullspace: As for `State`.
    """

    y_prev: fem.Function
    initial: fem.Function
    times: Array

    def __init__(
        self,
        F: ufl.Form,
        y: fem.Function,
        y_prev: fem.Function,
        bcs: fem.DirichletBC | Iterable[fem.DirichletBC] = (),
        *,
        initial: fem.Function,
        times: ArrayLike,
        time: fem.Constant | None = None,
        dt: fem.Constant | None = None,
        on_step: Callable[[float], object] | None = None,
        linear_solver: str = "auto",
        petsc_options: Mapping[str, OptionValue] | None = None,
        petsc_options_prefix: str | None = None,
        nullspace: NullSpaceLike | None = None,
    ) -> None:
        super().__init__(
            F,
            y,
            bcs,
            linear_solver=linear_solver,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            nullspace=nullspace,
        )
        for name, function in (("y_prev", y_prev), ("initial", initial)):
            check_holder(name, function, (fem.Function,))
            if function is y:
                raise InputError(f"{name} is y itself, which each step overwrites: pass a copy.")
            if not same_space(function, y):
                raise InputError(f"{name} must be in the same function space as y.")
        if not symbolic.contains(self.F, y_prev):
            raise InputError("F does not contain y_prev, so that its steps are not connected.")
        for name, constant in (("time", time), ("dt", dt)):
            if constant is not None:
                check_holder(name, constant, (fem.Constant,))
                if constant.ufl_shape:
                    raise InputError(f"{name} must be a scalar Constant.")
        if time is not None and time is dt:
            raise InputError("time and dt must be two different Constants.")
        if on_step is not None and not callable(on_step):
            raise InputError(f"on_step must be a function of t, not {_checks.kind_of(on_step)}.")
        self._keep(y_prev=y_prev, initial=initial, times=_checked_times(times))
        self._time, self._dt, self._on_step = time, dt, on_step
        steps = np.diff(self.times)
        if dt is None and on_step is None and np.ptp(steps) > 1e-6 * steps.max():
            warn("The times are uneven, but F is not told the length of each step: pass dt=.")

    def _hand_over(self) -> StateDescription:
        stepping = Stepping(
            self.y_prev, self.initial, self.times, self._time, self._dt, self._on_step
        )
        return replace(super()._hand_over(), stepping=stepping)


def _checked_times(given: ArrayLike) -> Any:
    times = _checks.reals("times", given)
    if times.ndim != 1 or times.size < 2:
        raise InputError(f"times must list t_0 and at least one later time, not {given!r}.")
    if not np.isfinite(times).all():
        raise InputError("times holds NaN or infinity.")
    if (stuck := np.flatnonzero(np.diff(times) <= 0)).size:
        n = stuck[0]
        raise InputError(
            f"times must increase, but times[{n + 1}] = {times[n + 1]:g} follows {times[n]:g}."
        )
    times.flags.writeable = False
    return times


def _checked_form(F: Any, y: fem.Function) -> ufl.Form:
    if isinstance(F, ufl.equation.Equation):
        raise InputError("F must be a form, not an equation: for a == L write a - L in terms of y.")
    if not isinstance(F, ufl.Form):
        raise InputError(f"F must be a UFL form (is '* dx' missing?), not {_checks.kind_of(F)}.")
    try:
        arguments = F.arguments()
    except ValueError as error:
        raise InputError(
            "F has test functions from different spaces; use a mixed space."
        ) from error
    if not arguments:
        raise InputError("F has no test function; it must be linear in one.")
    if len(arguments) > 1 or arguments[0].number() != 0:
        raise InputError("F contains a TrialFunction; write it with the Function y in its place.")
    expanded = symbolic.expanded(F)
    try:
        check_form_arity(expanded, arguments)
    except ArityMismatch as error:
        raise InputError(f"F is not linear in the test function: {error}") from error
    if not symbolic.contains(expanded, y):
        raise InputError("F does not contain y, so that it cannot determine it.")
    if not compat.is_one_space(arguments[0].ufl_function_space(), y.function_space):
        raise InputError("The test function of F must come from the function space object of y.")
    return F
