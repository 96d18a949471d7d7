"""A Function that follows controls and states, as the user states it."""

from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from .. import _compat
from .._errors import InputError
from .._fixed import FixedArguments
from .._forms import symbolic
from .state import AnyRowDescription, StateDescription
from .validation import as_expression, check_coefficient


@dataclass(frozen=True, eq=False)
class InterpolationDescription(AnyRowDescription):
    """The equation of an `Interpolation`. `expr` is `expanded`, and has the shape of y."""

    expr: ufl.core.expr.Expr

    @property
    def subjects(self) -> list[symbolic.Symbolic]:
        return [self.expr]


class Interpolation(FixedArguments):
    """Makes `target` the interpolant of `source`, and differentiates that. List it as a state.

    `target` may be a coefficient in any form, a boundary value or an initial value. If `source`
    changes in time, so does `target`. Where cells disagree on a shared dof, it gets their mean.

    Args:
        target: A Function in any space but a Real one. It receives the values.
        source: A UFL expression of controls, states and data, or a Function. Its Functions may
            be on another mesh than `target`, which need not match.

    Example:
        An inflow profile whose peak is the control::

            inflow = fem.Function(V)
            bc = fem.dirichletbc(inflow, inlet_dofs)
            states = [Interpolation(inflow, peak * 4 * x[1] * (1 - x[1])), State(F, y, [bc])]
    """

    target: fem.Function
    source: Any

    def __init__(self, target: fem.Function, source: Any) -> None:
        check_coefficient("target", target, (fem.Function,))
        if _compat.is_real(target.ufl_element()):
            raise InputError("target is in a Real space, which has no points; use a State for it.")
        self._expr = symbolic.expanded(as_expression("source", source, target.ufl_shape))
        if symbolic.contains(self._expr, target):
            raise InputError(
                "source holds target itself. An equation for it is a State. If its value in the "
                "last step is meant, make it the unknown of a TransientState, with a y_prev."
            )
        self._keep(target=target, source=source)

    def _hand_over(self) -> StateDescription:
        return StateDescription([InterpolationDescription(self.target, self._expr)])
