"""Controls as the user states them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import InputError
from .._fixed import FixedArguments
from .._mpi.collective import Array, together, warn
from .._variables.coefficients import FunctionOrConstant, entries, is_uniform, label, owned_entries
from .._variables.variable import Field, Level, Parameter, Variable
from .validation import check_coefficient, check_conditions, refused_on_all_ranks, same_space

Bound: TypeAlias = ArrayLike | fem.Function | fem.Constant | None
_SAMPLING_DEGREE = 6
"""The sign of a basis is tested at the points of this quadrature rule. The degree is a round
number: too few points could miss where a function dips below zero, and more cost next to
nothing."""
_ROUNDING = 1e-12
"""A basis function counts as not negative down to this. It is of size 1, so that rounding is about
1e-16, while a Lagrange basis of degree 2 dips to -1/8."""


@dataclass(frozen=True, eq=False)
class ControlDescription:
    """A `Control`.

    Attributes:
        read_bounds: Gives the bounds as they are now, on this rank's entries, or None. Collective.
        stated_bounds: Gives `lower` and `upper` as the user has set them.
    """

    u: FunctionOrConstant
    bcs: tuple[fem.DirichletBC, ...]
    per_step: bool
    previous: FunctionOrConstant | None
    read_bounds: Callable[[], tuple[Array, Array] | None]
    stated_bounds: Callable[[], tuple[Bound, Bound]]

    def variable(self, mesh: Mesh, *, first: Level = None, depth: int = 1) -> Variable:
        """What J is differentiated by. A new kind of control overrides this method."""
        kind = Parameter if is_uniform(self.u) and not self.bcs else Field
        return kind(self.u, mesh, first=first, depth=depth)


class Control(FixedArguments):
    """An unknown of the optimisation, which starts from the current value of u.

    Args:
        u: A Function or a Constant, which receives the optimum.
        lower: A bound on each dof: a number, one for each component, or a Function in u's space.
        upper: An upper bound, given as `lower` is.
        bcs: Dirichlet conditions that pin some dofs of a Function to their values.
        per_step: Whether u takes one value for each of the time steps 1..N.
        previous: With `per_step`, a Function or Constant like u that stands for its value one step
            back; in step 1, for its first value.

    Attributes:
        lower: The lower bound, which may be assigned between solves.
        upper: The upper bound, which may be assigned between solves.

    Example:
        A positive field, and a number that has a value for each time step::

            conductivity = Control(k, lower=0.1)
            heating = Control(fem.Constant(mesh, 0.0), lower=0.0, upper=5.0, per_step=True)
    """

    _assignable = ("lower", "upper")
    _added = ("previous",)
    u: FunctionOrConstant
    bcs: tuple[fem.DirichletBC, ...]
    per_step: bool

    def __init__(
        self,
        u: FunctionOrConstant,
        *,
        lower: Bound = None,
        upper: Bound = None,
        bcs: fem.DirichletBC | Iterable[fem.DirichletBC] = (),
        per_step: bool = False,
        previous: FunctionOrConstant | None = None,
    ) -> None:
        check_coefficient("A control", u, (fem.Function, fem.Constant))
        if isinstance(u, fem.Constant) and bcs:
            raise InputError("bcs pin the dofs of a Function; for a Constant set lower = upper.")
        if not isinstance(per_step, bool | np.bool_):
            raise InputError(f"per_step must be True or False, not {per_step!r}.")
        if previous is not None:
            _check_previous(previous, u, per_step)
        self._previous = previous
        self._keep(u=u, bcs=check_conditions(bcs, [u], "the control"), per_step=bool(per_step))
        self.lower, self.upper = lower, upper
        self._checked_bounds()  # also without any, since other ranks may have been given some
        if (lower is not None or upper is not None) and not _bounded_by_dofs(u):
            warn(
                f"The bounds on the {label(u)} hold for its dofs only: in this element the "
                "function can pass them. Degree 0 or 1, or a Bernstein basis, cannot."
            )

    def _hand_over(self) -> ControlDescription:
        bounds = self._local_bounds, lambda: (self.lower, self.upper)
        return ControlDescription(self.u, self.bcs, self.per_step, self._previous, *bounds)

    def _local_bounds(self) -> tuple[Array, Array] | None:
        return None if self.lower is None and self.upper is None else self._checked_bounds()

    def _checked_bounds(self) -> tuple[Array, Array]:
        u = self.u
        is_function = isinstance(u, fem.Function)
        with together(u.function_space.mesh.comm) if is_function else refused_on_all_ranks(u):
            lower, upper = self._bound("lower", -np.inf), self._bound("upper", np.inf)
            faults = {
                "hold NaN": np.isnan(lower) | np.isnan(upper),
                "leave no value: lower is above upper": (lower > upper)
                | np.isposinf(lower)
                | np.isneginf(upper),
            }
            for fault, where in faults.items():
                if where[: owned_entries(u).size].any():
                    raise InputError(f"The bounds of the {label(u)} {fault}.")
        return lower, upper

    def _bound(self, name: str, default: float) -> Array:
        given, u = getattr(self, name), self.u
        if isinstance(given, fem.Function):
            if not (isinstance(u, fem.Function) and same_space(given, u)):
                raise InputError(f"A Function as {name} must be in the same space as the control.")
            return _checks.reals(name, entries(given))
        given = given.value if isinstance(given, fem.Constant) else given
        try:
            values = _checks.reals(name, default if given is None else given)
        except InputError as error:
            # A UFL expression is callable too.
            if not (callable(given) and isinstance(u, fem.Function)):
                raise
            raise InputError(
                f"{error} Interpolate an expression or a function of x into a Function in the "
                "control's space, and pass that."
            ) from None
        blocked = isinstance(u, fem.Constant) or u.function_space.dofmap.bs == values.size
        if values.ndim and not (values.shape == u.ufl_shape and blocked):
            raise InputError(
                f"{name} has the shape {values.shape}, but the control has {u.ufl_shape}; "
                "give a number, one for each component, or a Function."
            )
        return np.tile(values.ravel(), entries(u).size // values.size)


def _check_previous(previous: FunctionOrConstant, u: FunctionOrConstant, per_step: bool) -> None:
    if not per_step:
        raise InputError("previous= needs per_step=True; otherwise u is the same in all steps.")
    is_function = isinstance(u, fem.Function)
    check_coefficient("previous", previous, (fem.Function if is_function else fem.Constant,))
    if previous is u:
        raise InputError("previous is u itself: pass a second one.")
    if not (same_space(previous, u) if is_function else previous.ufl_shape == u.ufl_shape):
        raise InputError("previous must have the same function space or shape as u.")


def _bounded_by_dofs(u: FunctionOrConstant) -> bool:
    """Whether the basis functions are nowhere negative and sum to one."""

    def convex(element: basix.ufl._ElementBase) -> bool:
        if element.sub_elements:
            return all(convex(part) for part in element.sub_elements)
        if element.is_quadrature or element.dim == 1:
            return True
        if element.reference_value_shape:
            return False
        points, _ = basix.make_quadrature(element.cell_type, _SAMPLING_DEGREE)
        table = element.tabulate(0, points)[0]
        return bool(table.min() > -_ROUNDING and np.allclose(table.sum(axis=1), 1))

    return is_uniform(u) or convex(u.function_space.ufl_element())
