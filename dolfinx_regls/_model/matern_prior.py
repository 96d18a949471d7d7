"""A Gaussian prior with a Matérn covariance, as the user states it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import _checks, _compat
from .._errors import InputError
from .._forms import symbolic
from .._forms.matern import (
    LagrangeNodes,
    MaternOperator,
    check_positive,
    checked_lengths,
    uniform_value,
)
from .._mpi.collective import Array, anywhere, together
from .._variables.coefficients import entries, label, owned_entries, update_ghosts
from .._variables.spaces import is_lagrange, parts_of
from .covariance import ASYMMETRY
from .description import ResidualDescription
from .residual import Residual
from .validation import as_expression, check_coefficient, check_coefficients, check_real, holds_ufl

Expr: TypeAlias = ufl.core.expr.Expr
Given: TypeAlias = ArrayLike | Expr | Callable[[Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class MaternDescription(ResidualDescription):
    """A `MaternPrior`, without its weight. `mean` and `std` are scalar or of the shape of u."""

    expr: Expr
    u: fem.Function
    mean: Expr
    std: Expr
    length: Expr
    nodes: LagrangeNodes
    operator: MaternOperator
    time_integral: bool | None

    def deviations(self) -> Array:
        """Return the current `std` at each owned dof."""
        seen = uniform_value(self.std)
        comm = self.u.function_space.mesh.comm
        check_positive(comm, "std", self.nodes.seen(self.std) if seen is None else seen)
        return self.nodes.values(self.std)


class MaternPrior(Residual):
    """The residual τ(κ² - Δ)((u - mean) / std), which makes u a Matérn field of smoothness 2 - d/2.

    A Robin condition keeps the variance near the boundary close to that inside. The components of
    u are independent. It warns on first use if the mesh does not resolve the length, or if the
    body is much thinner than that.

    Args:
        u: A control in a continuous Lagrange space: scalar, vector or tensor, of any degree.
        std: The pointwise standard deviation, for all components or of the shape of u: numbers, a
            Constant, a Function or UFL expression on the mesh of u, or a function of x as for
            `interpolate`.
        length: The distance at which the correlation has fallen to about 0.13. It is one for all
            directions, a vector with one for each axis, or a symmetric positive definite tensor
            whose eigenvalues are those along its eigenvectors. It may be UFL too.
        mean: As `std`.
        time_integral: For a per-step control, False gives each step the deviation `std`. True
            multiplies the term by each step's length dt, as for a `Residual`, which gives the
            deviation std/√dt. The default does the same as True, with a warning.

    Example:
        prior = MaternPrior(u, std=0.5, length=0.2, mean=1.0)
        draw = prior.sample(seed=1)
    """

    _added = ("time_integral",)

    def __init__(
        self,
        u: fem.Function,
        std: Given,
        length: ArrayLike | Expr,
        *,
        mean: Given = 0.0,
        time_integral: bool | None = None,
    ) -> None:
        if not isinstance(time_integral, bool | np.bool_ | None):
            raise InputError(f"time_integral must be True or False, not {time_integral!r}.")
        if isinstance(u, fem.Constant):
            raise InputError("u must be a fem.Function. For a Constant, use GaussianPrior.")
        check_coefficient("u", u, (fem.Function,))
        _check_space(u)
        mesh, nodes = u.function_space.mesh, LagrangeNodes(u)
        mean, std = _pointwise("mean", mean, u, nodes), _pointwise("std", std, u, nodes)
        length, size = _expression("length", length, u), mesh.geometry.dim
        if length.ufl_shape not in ((), (size,), (size, size)):
            raise InputError(
                f"length must be a number, or have the shape {(size,)} or {(size, size)} on a mesh "
                f"with {size} coordinates, not {length.ufl_shape}."
            )
        super().__init__(u - _in_shape(mean, u.ufl_shape))
        operator = MaternOperator(u.function_space, length)
        self._prior = MaternDescription(
            self.expr, u, mean, std, length, nodes, operator, time_integral
        )
        self._prior.deviations()
        checked_lengths(length, mesh)

    def sample(self, *, seed: int = 0) -> fem.Function:
        """Draw a new Function from the prior, with the deviation std / √weight. Collective.

        A seed gives the same field on any number of ranks. It knows nothing of the bounds and
        `bcs` of a `Control`.
        """
        seed, prior = _checks.count("seed", seed), self._prior
        weight = _checks.number("The weight of a prior to draw from", self.weight, strict=True)
        for coefficient in symbolic.joint_inputs([prior.mean, prior.std, prior.length]):
            update_ghosts(coefficient)
        space = prior.u.function_space
        mean, std = prior.nodes.values(prior.mean), prior.deviations()
        if anywhere(space.mesh.comm, not np.isfinite(mean).all()):
            raise InputError("mean must be finite, but holds NaN or infinity.")
        field = prior.operator.field_of(prior.nodes.white_noise(seed))
        draw = fem.Function(space, name=prior.u.name)
        owned_entries(draw)[:] = mean + std / math.sqrt(weight) * field
        update_ghosts(draw)
        return draw

    def _hand_over(self) -> ResidualDescription:
        return self._prior


def _check_space(u: fem.Function) -> None:
    element = u.ufl_element()
    if _compat.is_real(element) or not u.function_space.mesh.topology.dim:
        raise InputError("MaternPrior is for fields. For a few numbers, use GaussianPrior.")
    simple = next(parts_of(element)).element
    if not is_lagrange(element) or not (
        simple.degree == 1 or simple.basix_element.interpolation_is_identity
    ):
        raise InputError(
            "MaternPrior needs a control in a continuous, nodal Lagrange space of degree 1 or "
            "higher, which a DG or a mixed space is not. Make such a Function m the control, and "
            "list Interpolation(u, m) among the states."
        )


def _expression(name: str, given: Any, u: fem.Function) -> Expr:
    """Return an argument as UFL on the mesh of u."""
    if isinstance(given, ufl.core.expr.Expr):
        expr = given
    elif callable(given):
        raise InputError(f"{name} is a Python function; write it in UFL, or as a Function.")
    elif holds_ufl(given):
        expr = as_expression(name, given)
    elif not np.isscalar(given) and _checks.reals(name, given).ndim:
        expr = as_expression(name, _checks.reals(name, given))
    else:
        expr = ufl.as_ufl(_checks.number(name, given, minimum=-math.inf))
    coefficients = symbolic.inputs(as_expression(name, expr))
    check_coefficients(coefficients)
    for coefficient in coefficients:
        check_real(name, entries(coefficient))
        if coefficient is u:
            raise InputError(f"{name} must not depend on a control, but holds u itself.")
    mesh = u.function_space.mesh
    for item, domain in symbolic.located(expr).items():
        if domain == mesh.ufl_domain():
            continue
        if not (isinstance(item, ufl.SpatialCoordinate) and len(item) == mesh.geometry.dim):
            what = f"the {label(item)}" if isinstance(item, fem.Function) else "the geometry"
            raise InputError(
                f"{name} holds {what} of another mesh than that of u. Interpolate it into a "
                "Function on that mesh first."
            )
        expr = ufl.replace(expr, {item: ufl.SpatialCoordinate(mesh)})
    for coefficient in coefficients:
        update_ghosts(coefficient)
    return expr


def _pointwise(name: str, given: Any, u: fem.Function, nodes: LagrangeNodes) -> Expr:
    """Return an argument as a scalar, or as an expression of the shape of u."""
    if callable(given) and not isinstance(given, ufl.core.expr.Expr):
        return _interpolated(name, given, u, nodes)
    expr = _expression(name, given, u)
    if expr.ufl_shape not in ((), u.ufl_shape):
        wanted = f"a scalar or of the shape of u, {u.ufl_shape}" if u.ufl_shape else "a scalar"
        raise InputError(f"{name} must be {wanted}, but has the shape {expr.ufl_shape}.")
    if expr.ufl_shape and len(nodes.stored) < math.prod(u.ufl_shape):
        own, turned = nodes.values(expr), nodes.values(expr.T)
        if anywhere(u.function_space.mesh.comm, not np.allclose(own, turned, ASYMMETRY, 0, True)):
            raise InputError(f"{name} must be symmetric, as u is.")
    return expr


def _interpolated(name: str, given: Any, u: fem.Function, nodes: LagrangeNodes) -> fem.Function:
    """Interpolate a Python function, which is called once, at the nodes."""
    space, components = u.function_space, math.prod(u.ufl_shape)
    function, points = fem.Function(space, name=name), space.tabulate_dof_coordinates()
    count = len(points)
    with together(space.mesh.comm):
        values = _checks.reals(name, given(points.T)) if count else np.zeros(())
        if values.shape in ((components, count), (*u.ufl_shape, count)):
            values = values.reshape(components, count)[nodes.stored]
        elif values.shape not in ((), (count,)):
            raise InputError(
                f"For x of the shape (3, n), {name} must return n values, or n for each component "
                f"of u. With n = {count} it returns the shape {values.shape}."
            )
    entries(function).reshape(count, len(nodes.stored))[:] = (
        values.T if values.ndim > 1 else values[..., None]
    )
    update_ghosts(function)
    return function


def _in_shape(expr: Expr, shape: tuple[int, ...]) -> Expr:
    if expr.ufl_shape == shape:
        return expr
    return ufl.as_tensor([_in_shape(expr, shape[1:])] * shape[0])
