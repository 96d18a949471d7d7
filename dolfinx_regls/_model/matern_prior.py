"""A Gaussian prior with a Matérn covariance, as the user states it."""

import math
from dataclasses import dataclass

import ufl
from dolfinx import fem

from .. import _checks
from .._errors import InputError
from .._forms.variables import FunctionOrConstant
from .description import ResidualDescription
from .residual import Residual
from .validation import check_holder, same_space


@dataclass(frozen=True, eq=False)
class MaternDescription(ResidualDescription):
    """A `MaternPrior`, without its weight.

    Attributes:
        factors: Those of the operator's stiffness, mass and boundary terms.
    """

    expr: ufl.core.expr.Expr
    u: fem.Function
    mean: FunctionOrConstant
    factors: fem.Constant


class MaternPrior(Residual):
    """The residual τ(κ² - Δ)(u - mean), which makes u a Matérn field of smoothness 2 - d/2.

    A Robin condition keeps the variance near the boundary close to that inside. A per-step
    control gets the term in each step, times the step's length.

    Args:
        u: A control in a scalar Lagrange space of degree 1.
        std: The pointwise standard deviation.
        length: The distance at which the correlation has fallen to about 0.13.
        mean: A number, or a Function in the space of u.
    """

    def __init__(
        self, u: fem.Function, std: float, length: float, *, mean: float | fem.Function = 0.0
    ) -> None:
        check_holder("u", u, (fem.Function,))
        element, mesh = u.ufl_element(), u.function_space.mesh
        if u.ufl_shape or (element.family_name, element.degree, element.discontinuous) != (
            "P",
            1,
            False,
        ):
            raise InputError("MaternPrior needs a scalar Lagrange control of degree 1.")
        if not isinstance(mean, fem.Function):
            mean = fem.Constant(mesh, _checks.number("mean", mean, minimum=-math.inf))
        elif not same_space(mean, u):
            raise InputError("A Function as mean must be in the same space as the control.")
        super().__init__(u - mean)
        self._u, self._mean = u, mean
        dimension = mesh.topology.dim
        smoothness = 2 - dimension / 2
        kappa = math.sqrt(8 * smoothness) / _checks.number("length", length, strict=True)
        variance = (
            math.gamma(smoothness) / (4 * math.pi) ** (dimension / 2) / kappa ** (2 * smoothness)
        )
        tau = math.sqrt(variance) / _checks.number("std", std, strict=True)
        self._factors = fem.Constant(mesh, [tau, tau * kappa**2, tau * kappa / math.sqrt(2)])

    def _hand_over(self) -> ResidualDescription:
        return MaternDescription(self.expr, self._u, self._mean, self._factors)
