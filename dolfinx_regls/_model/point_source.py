"""Loads at points, as the user states them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import InputError
from .._fixed import FixedArguments
from .._forms import symbolic
from .._mpi.collective import Array, Indices
from .validation import as_expression, checked_points
from .weak_form import check_linear, split_by_test


@dataclass(frozen=True, eq=False)
class LoadDescription:
    """What a `PointSource` subtracts from the equation of one unknown.

    Attributes:
        name: For messages.
        points: As (n, 3).
        amplitudes: An array, or an expression of Constants.
        picks: The amplitude's index for each component of `test` at each point, as (n, count).
        test: An expression that is linear in the unknown's plain test function.
    """

    name: str
    points: Array
    amplitudes: Any
    picks: Indices
    test: ufl.core.expr.Expr

    @property
    def subjects(self) -> list[ufl.core.expr.Expr]:
        """`test`, and the amplitudes unless they are plain numbers."""
        return [self.test] + [self.amplitudes] * (not isinstance(self.amplitudes, np.ndarray))


@dataclass(frozen=True, eq=False)
class SourceDescription:
    """A `PointSource`, which several states may list."""

    points: Array
    amplitudes: Any
    test: ufl.core.expr.Expr | None

    def loads(self, unknowns: Sequence[fem.Function], name: str) -> dict[int, LoadDescription]:
        """Return the source's part in the equation of each unknown that it acts on."""
        if self.test is None and len(unknowns) > 1:
            raise InputError(f"y is a list, so that {name} needs test= to say what it acts on.")
        test = ufl.TestFunction(unknowns[0].function_space) if self.test is None else self.test
        try:
            tests = {0: test} if self.test is None else split_by_test(test, unknowns)
        except InputError as error:
            raise InputError(f"In {name}: {error}".replace(" of F ", " ")) from None
        dimension = unknowns[0].function_space.mesh.geometry.dim
        single = self.points.ndim == 0 or (self.points.ndim == 1 and dimension > 1)
        given = self.points.reshape(1, -1) if single else self.points
        points = checked_points(f"The points of {name}", given, dimension)
        shape = getattr(self.amplitudes, "ufl_shape", None)
        shape = self.amplitudes.shape if shape is None else shape
        full = (len(points), *test.ufl_shape)
        if shape not in (full, test.ufl_shape):
            raise InputError(
                f"The amplitudes of {name} have the shape {shape}; they need {full}, or "
                f"{test.ufl_shape} for all points alike."
                + " test= picks a part of the test function."
                * bool(test.ufl_shape)
            )
        numbers = np.arange(int(np.prod(shape))).reshape(shape)
        picks = np.broadcast_to(numbers, full).reshape(len(points), -1)
        return {
            row: LoadDescription(name, points, self.amplitudes, picks, part)
            for row, part in tests.items()
        }


class PointSource(FixedArguments):
    """Subtracts Σ amplitude_i · v(x_i) from the F of each state that lists it in `sources`.

    Every rank passes the same arrays, which are copied.

    Args:
        points: The x_i, anywhere in the mesh, as (n, gdim) or (n, 3); or one point.
        amplitudes: One for each point, or one for all, each with the shape of v. An array, a
            Constant, or a UFL expression of Constants, which may follow the time or be controls.
        test: What stands for v: a part of a mixed or blocked test function, or any expression
            that is linear in it, such as `v.dx(0)` for a dipole.

    Example:
        A unit current between two electrodes::

            current = PointSource([[0.2, 1.0], [0.8, 1.0]], [1.0, -1.0])
            state = State(sigma * inner(grad(y), grad(v)) * dx, y, [bc], sources=current)
    """

    def __init__(
        self, points: ArrayLike, amplitudes: Any, *, test: ufl.core.expr.Expr | None = None
    ) -> None:
        if _holds_symbols(points):
            raise InputError("points must be an array of numbers: a source cannot move.")
        if test is not None:
            if not isinstance(test, ufl.core.expr.Expr) or test.ufl_free_indices:
                raise InputError(f"test must be a UFL expression, not {_checks.kind_of(test)}.")
            test = symbolic.expanded(test)
            check_linear(test, "test")
        self._description = SourceDescription(
            _checks.reals("points", points), _checked_amplitudes(amplitudes), test
        )

    def _hand_over(self) -> SourceDescription:
        return self._description


def _checked_amplitudes(given: Any) -> Any:
    if not _holds_symbols(given):
        values = _checks.reals("amplitudes", given)
        if not np.isfinite(values).all():
            raise InputError("amplitudes holds NaN or infinity.")
        return values
    expr = symbolic.expanded(as_expression("amplitudes", given))
    if symbolic.located(expr):
        raise InputError(
            "amplitudes may hold Constants and Real-space Functions, but nothing that varies in "
            "space."
        )
    return expr


def _holds_symbols(given: Any) -> bool:
    if isinstance(given, np.ndarray):
        return given.dtype == object
    if isinstance(given, list | tuple):
        return any(map(_holds_symbols, given))
    return isinstance(given, ufl.core.expr.Expr)
