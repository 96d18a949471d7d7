"""The chord method with Anderson's acceleration, which improves the start of Newton's method.

It solves with a factor that is at hand, and assembles no matrix. Newton's method checks the result.
The factor may be that of any other point, and could lead to another root than Newton's method
would. So a short first step tests that the factor fits ∂F/∂y at the guess, and steps that
stall are thrown away. A predicted start needs neither, since its root is tested afterwards.
"""

from collections.abc import Callable

import numpy as np

from .._mpi.collective import Array, largest, total
from .._petsc.fields import UNDERFLOW, Fields
from .newton_step import UNRESOLVED, matrix_lag

_MOST_STEPS = 25
"""Newton's method takes over after so many steps. At the slowest contraction that is allowed, they
have gained seven digits by then."""
_DEPTH = 6
"""Anderson's acceleration combines so many of the latest points. Fewer converge more slowly, and
more cost vectors and make the Gram matrix nearly singular."""
_CONTRACTION = 0.5
"""The corrections must shrink by this in each step, on average over the last two. With this rate,
the root is within twice the latest correction."""
_CHEAP_CONTRACTION = 0.1
"""The same where a new factor costs only a few of these steps, which must then gain a digit each.
They go without acceleration, which would cost as much as a step."""
_MARGIN = 4
"""The steps end when the next correction should be so many times below `matrix_lag`. The matrix
with which Newton's method verifies their point then serves the derivatives too."""
_NEAR = 1e-3
"""Steps that stall before the correction has shrunk by this may have strayed towards any root. A
smaller share throws away more useful steps, and a larger one risks another root."""
_FIRST_STEP = 1 / 8
"""The length of the first step, as a share of the correction. It is short enough to measure the
slope of F at the guess, and long enough to lose no digits that matter."""
_DEPENDENT = 1e-12
"""This is added to the unit diagonal of the Gram matrix, whose smaller eigenvalues are rounding."""


def approach(
    fields: Fields,
    residual: Callable[[Array], Array],
    correct: Callable[[Array], Array],
    y: Array,
    f: Array,
    before: Array | None = None,
    *,
    costly: bool = True,
) -> tuple[Array, Array]:
    """Return the point with the shortest correction and F there, or y and f if no root is near.

    If y is predicted, `before` is the guess that it stands for. `costly` says that of a new factor.
    """
    with np.errstate(all="ignore"):
        correction = correct(f)
        point = y - correction
        here, first, way = fields.sizes(y, correction, point - (y if before is None else before))
        sizes = np.maximum(here, first)
        if not max(sizes.tolist()) < np.inf:
            return y, f
        scales = np.where(sizes > UNRESOLVED, 1 / sizes, 0.0)
        weights = scales[fields.labels] * fields.free
        best, points, errors = (y, f), [point], [weights * correction]
        lengths = [max((scales * first).tolist())]
        done = matrix_lag(max((scales * way).tolist())) / _MARGIN
        if lengths[0] <= done:
            return best

        def evaluate(y: Array, f: Array) -> None:
            correction = correct(f)
            points.append(y - correction)
            errors.append(weights * correction)

        near, slowest = lengths[0], _CONTRACTION if costly else _CHEAP_CONTRACTION
        if before is None:
            near, y = _NEAR * near, y - _FIRST_STEP * correction
            evaluate(y, residual(y))
            # What a whole step would leave of the correction, if F kept its slope.
            left = errors[0] + (errors[1] - errors[0]) / _FIRST_STEP
            if not largest(fields.comm, left) <= _CONTRACTION * lengths[0]:
                return best
        while len(lengths) < _MOST_STEPS:
            y = _combined(fields, points, errors) if costly and len(points) > 1 else points[-1]
            f = residual(y)
            # At the last rate this point is near enough, which spares the solve that would show it.
            if len(lengths) > 1 and lengths[-1] ** 2 <= done * lengths[-2] and lengths[-1] <= near:
                return (y, f) if largest(fields.comm, f) < np.inf else best
            evaluate(y, f)
            length = largest(fields.comm, errors[-1])
            if length <= near and length < min(lengths):
                best = y, f
            allowed = slowest ** len(lengths[-2:]) * lengths[-2:][0]
            if costly and before is not None and len(lengths) == 1:
                allowed = lengths[0] / _CONTRACTION  # the acceleration has yet to begin
            if length <= done or not length <= allowed:
                break
            if len(lengths) == 1 and before is None:  # the slope at the guess misleads from here
                del points[:-1], errors[:-1]
            lengths.append(length)
    return best


def _combined(fields: Fields, points: list[Array], errors: list[Array]) -> Array:
    """Return the weighted mean of the latest points whose mean of errors is least."""
    points, errors = points[-_DEPTH:], errors[-_DEPTH:]
    rows = np.array(errors)
    rows[:-1] = rows[1:] - rows[:-1]
    products = total(fields.comm, rows[:-1] @ rows.T)
    scales = np.sqrt(products.diagonal()) + UNDERFLOW
    gram, right = products[:, :-1] / scales / scales[:, None], products[:, -1] / scales
    shares = np.linalg.solve(gram + _DEPENDENT * np.eye(len(gram)), right) / scales
    combined: Array = points[-1] - shares @ np.diff(points, axis=0)
    return combined
