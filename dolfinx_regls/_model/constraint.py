"""Bounds on an integral, or on an expression at every point, as the user states them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import ufl
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import InputError
from .._fixed import FixedArguments
from .._forms import symbolic
from .._mpi.collective import Array
from .measured_residuals import checked_scalar_form
from .validation import as_expression, holds_ufl, refused_on_all_ranks

Bound: TypeAlias = ArrayLike | ufl.core.expr.Expr | ufl.Form | None
_OVER_TIME = "integral"


@dataclass(frozen=True, eq=False)
class BoundPair:
    """lower ≤ subject - offset ≤ upper, for one component of a constraint.

    Attributes:
        component: The component's index; () for a scalar.
        offset: A bound that was given in UFL, or None.
        read_bounds: Gives the two numbers as they are now.
    """

    component: tuple[int, ...]
    subject: symbolic.Symbolic
    offset: symbolic.Symbolic | None
    read_bounds: Callable[[], tuple[float, float]]

    @property
    def subjects(self) -> list[symbolic.Symbolic]:
        return [self.subject] if self.offset is None else [self.subject, self.offset]


@dataclass(frozen=True, eq=False)
class ConstraintDescription:
    """A `Constraint`. Without a `measure`, each pair bounds one number at a time."""

    pairs: list[BoundPair]
    measure: ufl.Measure | None
    at: Array | None
    over_time: bool


class Constraint(FixedArguments):
    """lower ≤ expr ≤ upper. Equal bounds make an equation.

    A constraint that depends on time holds in each of the steps 1..N.

    Args:
        expr: A scalar form, or an expression of Constants; with `measure`, any UFL expression.
        lower: A number, or one for each component; or in UFL, where it may hold controls.
        upper: Likewise.
        measure: `dx`, `ds` or `dS`, with any subdomains: where the expression is bounded.
        at: The times of the grid at which it holds, in place of all steps. Or "integral", to
            bound the sum over the steps, each times its length.

    Attributes:
        lower: Numbers may be replaced by other numbers between solves.
        upper: Likewise.

    Example:
        >>> budget = regls.Constraint(u * dx, upper=8.0)  # one integral
        >>> limit = regls.Constraint(y, upper=0.6, measure=dx)  # every point
        >>> problem = regls.Problem(state, u, residuals, constraints=[budget, limit])
    """

    _assignable = ("lower", "upper")
    expr: ufl.core.expr.Expr | ufl.Form
    measure: ufl.Measure | None
    lower: Bound
    upper: Bound

    def __init__(
        self,
        expr: ufl.core.expr.Expr | ufl.Form,
        *,
        lower: Bound = None,
        upper: Bound = None,
        measure: ufl.Measure | None = None,
        at: ArrayLike | str | None = None,
    ) -> None:
        if lower is None and upper is None:
            raise InputError("A Constraint needs lower=, upper= or both.")
        self._keep(expr=_checked_subject(expr, measure), measure=measure, lower=lower, upper=upper)
        self._shape = () if isinstance(expr, ufl.Form) else self.expr.ufl_shape
        given = {"lower": lower, "upper": upper}
        self._offsets = {n: self._checked_offset(n, b) for n, b in given.items() if holds_ufl(b)}
        self._has_numbers = any(b is not None and not holds_ufl(b) for b in given.values())
        with refused_on_all_ranks(self.expr):
            self._numbers()
        if isinstance(at, str):
            _checks.choice("at", at, (_OVER_TIME,))
        self._over_time = isinstance(at, str)
        self._at = None if at is None or self._over_time else _checks.reals("at", at).reshape(-1)
        if self._at is not None and self._at.size == 0:
            raise InputError("at lists no time; leave it out for all steps.")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._assignable and (
            holds_ufl(value) or name in self._offsets or not self._has_numbers
        ):
            raise InputError(
                f"{name} can be replaced only where it is a number before and after. Change the "
                "values of its Function or Constant, or make a new Constraint."
            )
        super().__setattr__(name, value)

    def _checked_offset(self, name: str, bound: Any) -> symbolic.Symbolic:
        if isinstance(bound, ufl.Form):
            if not isinstance(self.expr, ufl.Form):
                raise InputError(f"{name} is a form, which can bound only another form.")
            return checked_scalar_form(name, bound)
        offset = as_expression(name, bound)
        if offset.ufl_shape not in ((), self._shape):
            raise InputError(
                f"{name} has the shape {offset.ufl_shape}, but the constraint has {self._shape}."
            )
        if self.measure is None and symbolic.located(offset):
            raise InputError(f"{name} varies in space, but what it bounds does not.")
        return offset

    def _numbers(self) -> tuple[Array, Array]:
        """Return the bounds that are not in UFL, for each component."""
        lower, upper = self._number("lower", -np.inf), self._number("upper", np.inf)
        if ((lower > upper) | np.isposinf(lower) | np.isneginf(upper)).any():
            raise InputError(
                f"The bounds of a Constraint are crossed, and leave no value: lower is {lower} and "
                f"upper is {upper}."
            )
        return lower, upper

    def _number(self, name: str, default: float) -> Array:
        given = getattr(self, name)
        if callable(given) and name not in self._offsets:
            raise InputError(f"{name} is a Python function; interpolate it into a Function.")
        values = _checks.reals(name, default if given is None or name in self._offsets else given)
        if np.isnan(values).any():
            raise InputError(
                f"{name} of a Constraint holds NaN or None; for no bound, give ±np.inf."
            )
        if values.shape not in ((), self._shape):
            raise InputError(
                f"{name} has the shape {values.shape}, but the constraint has {self._shape}; give "
                "a number, one for each component, or a Function."
            )
        return np.broadcast_to(values, self._shape)

    def _pairs(self, component: tuple[int, ...]) -> list[BoundPair]:
        def entry(whole: Any) -> symbolic.Symbolic:
            return whole[component] if getattr(whole, "ufl_shape", ()) else whole

        def numbers() -> tuple[float, float]:
            lower, upper = self._numbers()
            return float(lower[component]), float(upper[component])

        def against(offset: Any, lower: float, upper: float) -> BoundPair:
            return BoundPair(component, entry(self.expr), entry(offset), lambda: (lower, upper))

        lower, upper = self._offsets.get("lower"), self._offsets.get("upper")
        if lower is not None and type(lower) is type(upper) and bool(lower == upper):
            return [against(lower, 0.0, 0.0)]
        pairs = [BoundPair(component, entry(self.expr), None, numbers)] if self._has_numbers else []
        pairs += [] if lower is None else [against(lower, 0.0, np.inf)]
        return pairs + ([] if upper is None else [against(upper, -np.inf, 0.0)])

    def _hand_over(self) -> ConstraintDescription:
        pairs = [pair for component in np.ndindex(self._shape) for pair in self._pairs(component)]
        return ConstraintDescription(pairs, self.measure, self._at, self._over_time)


def _checked_subject(expr: Any, measure: Any) -> symbolic.Symbolic:
    if not isinstance(measure, ufl.Measure | ufl.measure.MeasureSum | None):
        raise InputError(f"measure must be a UFL measure such as dx or ds(1), not {measure!r}.")
    if isinstance(expr, ufl.classes.Condition):
        raise InputError("Write a Constraint as Constraint(y, upper=b), not as a comparison.")
    if isinstance(expr, ufl.core.expr.Expr | list | tuple):
        expr = as_expression("The expr of a Constraint", expr)
        if not symbolic.inputs(expr):
            raise InputError(
                "No control affects this Constraint: it holds no Function or Constant."
            )
        if measure is None and symbolic.located(expr):
            raise InputError(
                "This Constraint varies in space. Pass measure=dx to bound it at every point, or "
                "write expr * dx to bound its integral."
            )
        return expr
    if isinstance(expr, ufl.equation.Equation | bool):
        raise InputError("For an equation, write Constraint(expr, lower=value, upper=value).")
    form = checked_scalar_form("The expr of a Constraint", expr)
    if measure is not None:
        raise InputError(
            "A form has its own measure. To bound its integrand at every point, pass that without "
            "'* dx'."
        )
    if form.empty():
        raise InputError("No control affects this Constraint: its form is empty.")
    return form
