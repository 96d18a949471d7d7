"""The state equations as the user states them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import ufl
from dolfinx import fem
from petsc4py import PETSc

from .. import _checks, _compat
from .._errors import InputError
from .._fixed import FixedArguments
from .._forms import symbolic
from .._mpi.collective import Array
from .._petsc.options import Options, OptionValue
from .._variables.coefficients import FunctionOrConstant, among
from .._variables.dof_constraints import Dirichlet, DofConstraints
from .._variables.variable import Variable
from .description import description_of
from .point_source import LoadDescription, PointSource
from .validation import check_coefficient, check_conditions, same_space
from .weak_form import FormBlock, blocks_of, check_length, rows_of

NullSpaceLike: TypeAlias = PETSc.NullSpace | fem.Function | Sequence[Any]
NullVector: TypeAlias = Sequence[fem.Function | None]
"""A Function for each unknown, where None stands for zero."""
DEFAULT_PREFIX = "regls_state_"
_NO_NULL_VECTOR = (
    "nullspace must hold one or more Functions in the space of y. For a mixed element, take a "
    "Function in the whole space, and fill its .sub(i)."
)


@dataclass(frozen=True, eq=False)
class Start:
    """A value of y at or before t_0. If `copied`, `initial` is a Function in the space of y."""

    initial: ufl.core.expr.Expr
    copied: bool


@dataclass(frozen=True, eq=False)
class History:
    """The past of one unknown.

    Attributes:
        earlier: The Functions for one, two, ... steps back; None where there is none.
        starts: As many values, at t_0, t_-1, ...; None stands for the value at t_0.
    """

    earlier: Sequence[fem.Function | None]
    starts: Sequence[Start | None]


@dataclass(frozen=True, eq=False)
class Stepping:
    """What a `TransientState` adds to a `State`, with a history for each unknown."""

    histories: Sequence[History]
    times: Array
    time: fem.Constant | None
    dt: fem.Constant | None
    on_step: Callable[[float], object] | None


@dataclass(frozen=True, eq=False)
class AnyRowDescription:
    """One unknown y and its equation. Each kind of equation has a subclass."""

    y: fem.Function

    @property
    def subjects(self) -> list[symbolic.Symbolic]:
        """The forms and expressions that the equation is made of."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class RowDescription(AnyRowDescription):
    """A weak form for y: the sum of `forms`, less the `loads`, vanishes.

    Attributes:
        constraints: Makes the constraints on the dofs of y from `bcs`.
        P: The blocks of the preconditioning form in the rows of y; none if the state has no P.
    """

    forms: Sequence[ufl.Form]
    bcs: tuple[fem.DirichletBC, ...]
    loads: Sequence[LoadDescription]
    constraints: Callable[[Sequence[fem.DirichletBC], Variable], DofConstraints] = Dirichlet
    P: Sequence[FormBlock] = ()

    @property
    def subjects(self) -> list[symbolic.Symbolic]:
        return [*self.forms, *(subject for load in self.loads for subject in load.subjects)]


@dataclass(frozen=True, eq=False)
class Solving:
    """The user's choice of solver."""

    linear_solver: str
    options: Options

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for choices that give the same solver."""
        return self.linear_solver, self.options.prefix, tuple(sorted(self.options.values.items()))


@dataclass(frozen=True, eq=False)
class StateDescription:
    """Any kind of state: a `State`, a `TransientState` or an `Interpolation`.

    Attributes:
        solving: The choice of solver, or None if one row gives its unknown explicitly. Such a
            state needs no solve, and follows the time if anything in it does.
        stepping: The time grid and the histories of a `TransientState`.
    """

    rows: Sequence[AnyRowDescription]
    solving: Solving | None = None
    nullspace: PETSc.NullSpace | Sequence[NullVector] = ()
    stepping: Stepping | None = None

    @property
    def subjects(self) -> list[symbolic.Symbolic]:
        """The forms and expressions of the state, its unknowns, and its initial values."""
        found = [item for row in self.rows for item in (*row.subjects, row.y)]
        weak = [row for row in self.rows if isinstance(row, RowDescription)]
        found += [form for row in weak for _, form in row.P]
        histories = self.stepping.histories if self.stepping else ()
        return found + [start.initial for past in histories for start in past.starts if start]


class State(FixedArguments):
    """The constraint F(y, u; v) = 0 for all test functions v, linear in y or not.

    Args:
        F: The weak form, or `a == L`. A trial function stands for y. Any controls and other states
            may enter anywhere. If y is a list: one form or equation on a `ufl.MixedFunctionSpace`,
            a list with one for each unknown, or the pair (a, L) of nested lists of blocks.
        y: The unknown, or a list of them. Newton's method starts from its value, and it receives
            the solution.
        bcs: Dirichlet conditions on the space of y or its subspaces. Their values may be controls.
            As in DOLFINx, one holds for every unknown in that space object.
        sources: `PointSource`s, which are subtracted from F.
        P: A bilinear form from which the preconditioner is built in place of dF/dy, as in DOLFINx.
            It is written in any way that F may be, or as a nested list of blocks with None for
            zero. It may hold y, controls and other states, and gets the conditions `bcs`. A state
            that is factorised does not use it.
        linear_solver: "direct" (MUMPS), "amg" (BoomerAMG, or GAMG without Hypre) or "auto".
            For elasticity, GAMG takes over where BoomerAMG is slow. With P, "amg" gives several
            unknowns or a mixed element a block triangular preconditioner, with multigrid on P's
            diagonal blocks, and so does "auto" if the state is large.
        petsc_options: SNES, KSP and PC options for the state, tangent and adjoint solves.
        petsc_options_prefix: Their prefix on the command line; "regls_state_" if None.
        nullspace: The null space of dF/dy and its transpose, as a `PETSc.NullSpace` or as
            Functions in the space of y. The state is then the solution orthogonal to it. If y is
            a list, a vector is a Function for one unknown, or a list with a Function for each.

    Raises:
        InputError: If F is not linear in the test functions of y, or lacks y; or if P is not
            bilinear.

    Example:
        Poisson's equation with the conductivity exp(u)::

            y, v = fem.Function(V), ufl.TestFunction(V)
            F = ufl.exp(u) * inner(grad(y), grad(v)) * dx - f * v * dx
            state = State(F, y, bcs=[bc])
    """

    _added = ("sources", "older", "before", "P")
    F: Any
    y: Any
    bcs: tuple[fem.DirichletBC, ...]

    def __init__(
        self,
        F: Any,
        y: fem.Function | Sequence[fem.Function],
        bcs: fem.DirichletBC | Iterable[fem.DirichletBC] = (),
        *,
        sources: PointSource | Iterable[PointSource] = (),
        P: Any = None,
        linear_solver: str = "auto",
        petsc_options: Mapping[str, OptionValue] | None = None,
        petsc_options_prefix: str | None = None,
        nullspace: NullSpaceLike | None = None,
    ) -> None:
        listed = isinstance(y, list | tuple)
        unknowns = _checked_unknowns(y, listed)
        forms = rows_of(F, unknowns, listed=listed)
        blocks = None if P is None else blocks_of(P, unknowns, listed=listed)
        self._keep(F=F, y=tuple(y) if listed else y, bcs=check_conditions(bcs, unknowns, "y"))
        loads = [
            description_of(source).loads(unknowns, f"sources[{index}]")
            for index, source in enumerate(_checks.listed("sources", sources, (PointSource,)))
        ]
        rows = [
            RowDescription(
                own,
                forms[row],
                tuple(bc for bc in self.bcs if _compat.constrains(bc, own.function_space)),
                [shares[row] for shares in loads if row in shares],
                P=blocks[row] if blocks else (),
            )
            for row, own in enumerate(unknowns)
        ]
        _check_determined(rows, listed)
        prefix = DEFAULT_PREFIX if petsc_options_prefix is None else petsc_options_prefix
        solving = Solving(
            _checks.choice("linear_solver", linear_solver, ("auto", "direct", "amg")),
            Options(prefix, petsc_options),
        )
        self._description = StateDescription(rows, solving, _null_vectors(nullspace, unknowns))
        held = {_mark(f) for row in rows for item in row.subjects for f in symbolic.inputs(item)}
        for unknown in unknowns:
            vars(unknown)["_regls_solved_from"] = held

    def _hand_over(self) -> StateDescription:
        return self._description


def is_solved_from(coefficient: FunctionOrConstant, others: Sequence[FunctionOrConstant]) -> bool:
    """Whether `coefficient` is the unknown of a State whose F holds one of the `others`."""
    held = vars(coefficient).get("_regls_solved_from", ())
    return any(_mark(other) in held for other in others)


def _mark(coefficient: FunctionOrConstant) -> tuple[bool, int]:
    """Return UFL's number of a coefficient. The object would tie its communicators in a cycle."""
    return isinstance(coefficient, ufl.Constant), coefficient.count()


def _checked_unknowns(y: Any, listed: bool) -> list[fem.Function]:
    unknowns = list(y) if listed else [y]
    if not unknowns:
        raise InputError("y is an empty list; a state needs an unknown.")
    for index, unknown in enumerate(unknowns):
        check_coefficient(f"y[{index}]" if listed else "y", unknown, (fem.Function,))
        if among([unknown], unknowns[:index]):
            raise InputError(f"y[{index}] is listed twice.")
    return unknowns


def _check_determined(rows: Sequence[RowDescription], listed: bool) -> None:
    subjects = [subject for row in rows for subject in row.subjects]
    for index, row in enumerate(rows):
        if not any(symbolic.contains(subject, row.y) for subject in subjects):
            name = f"y[{index}]" if listed else "y"
            raise InputError(
                f"F does not contain {name}, so that it cannot determine it. An unknown that only "
                "another equation holds, such as a pressure, belongs in one State with that. "
                "If F holds a view of it, as made by .sub() or .split(), use ufl.split() instead."
            )


def _null_vectors(given: Any, unknowns: Sequence[fem.Function]) -> Any:
    """Return a `PETSc.NullSpace` as it is, and any other `nullspace` as a list of `NullVector`."""
    if given is None or isinstance(given, PETSc.NullSpace):
        return [] if given is None else given
    vectors = []
    several = isinstance(given, Iterable) and not hasattr(given, "ufl_shape")
    for item in given if several else [given]:
        if isinstance(item, list | tuple):
            check_length("A vector of nullspace", item, len(unknowns))
        else:
            check_coefficient("nullspace", item, (fem.Function,))
            fitting = [same_space(item, y) for y in unknowns]
            if sum(fitting) > 1:
                raise InputError(
                    "A Function of nullspace fits several unknowns: list one for each of them."
                )
            item = [item if fits or not any(fitting) else None for fits in fitting]
        for function, y in zip(item, unknowns, strict=True):
            if function is not None:
                check_coefficient("nullspace", function, (fem.Function,))
                if not same_space(function, y):
                    raise InputError(_NO_NULL_VECTOR)
        vectors.append(item)
    if not vectors:
        raise InputError(_NO_NULL_VECTOR)
    return vectors
