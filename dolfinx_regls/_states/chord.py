"""The chord method with Anderson's acceleration, which improves the start of Newton's method.

It solves with a factor that is at hand, and assembles no matrix. Newton's method checks the result.
The factor may be that of any other point, and could lead to another root than Newton's method
would. So a short first step tests that the factor fits ∂F/∂y at the guess, and steps that
stall are thrown away.
"""

from collections.abc import Callable

import numpy as np

from .._mpi.collective import Array, total
from .._petsc.fields import UNDERFLOW, Fields
from .newton_step import UNRESOLVED

_MOST_STEPS = 25
"""Newton's method takes over after so many steps. At the slowest contraction that is allowed, they
have gained seven digits by then."""
_DEPTH = 6
"""Anderson's acceleration combines so many of the latest points. Fewer converge more slowly, and
more cost vectors and make the Gram matrix nearly singular."""
_CONTRACTION = 0.5
"""The corrections must shrink by this in each step, on average over the last two. With this rate,
the root is within twice the latest correction."""
_DONE, _LEAST_LENGTH = 1e-12, 1e-2
"""The steps end at this share of the first correction, which counts as at least that long."""
_NEAR = 1e-3
"""Steps that stall before the correction has shrunk by this may have strayed towards any root. A
smaller share throws away more useful steps, and a larger one risks another root."""
_FIRST_STEP = 1 / 8
"""The length of the first step, as a share of the correction. It is short enough to measure the
slope of F at the guess, and long enough to lose no digits that matter."""
_DEPENDENT = 1e-12
"""Singular values of the scaled Gram matrix below this share of the largest count as zero. The
others are known to four digits."""


def approach(
    fields: Fields,
    residual: Callable[[Array], Array],
    correct: Callable[[Array], Array],
    y: Array,
    f: Array,
) -> tuple[Array, Array]:
    """Return the point with the shortest correction and F there, or y and f if no root is near."""
    correction = correct(f)
    sizes = fields.sizes(y, correction).max(axis=0)
    if not np.isfinite(sizes).all():
        return y, f
    weights = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > UNRESOLVED)[
        fields.labels
    ]
    best, points, errors = (y, f), [y - correction], [weights * correction]
    lengths = [float(fields.sizes(errors[0]).max())]
    while len(lengths) < _MOST_STEPS and lengths[-1] > _DONE * max(lengths[0], _LEAST_LENGTH):
        is_first = len(points) == 1
        y = y - _FIRST_STEP * correction if is_first else _combined(fields, points, errors)
        f = residual(y)
        with np.errstate(all="ignore"):
            correction = correct(f)
            errors.append(weights * correction)
        points.append(y - correction)
        if is_first:
            # What a whole step would leave of the correction, if F kept its slope.
            left = errors[0] + (errors[1] - errors[0]) / _FIRST_STEP
            if not fields.sizes(left).max() <= _CONTRACTION * lengths[0]:
                break
            continue
        length = float(fields.sizes(errors[-1]).max())
        if length <= _NEAR * lengths[0] and length < min(lengths):
            best = y, f
        if not length <= _CONTRACTION ** len(lengths[-2:]) * lengths[-2:][0]:
            break
        lengths.append(length)
    return best


def _combined(fields: Fields, points: list[Array], errors: list[Array]) -> Array:
    """Return the weighted mean of the latest points whose mean of errors is least."""
    points, errors = points[-_DEPTH:], errors[-_DEPTH:]
    changes = np.diff(errors, axis=0)
    products = total(fields.comm, changes @ np.vstack([changes, errors[-1]]).T)
    scales = np.sqrt(products.diagonal()) + UNDERFLOW
    gram, right = products[:, :-1] / scales / scales[:, None], products[:, -1] / scales
    shares = np.linalg.lstsq(gram, right, rcond=_DEPENDENT)[0] / scales
    combined: Array = points[-1] - shares @ np.diff(points, axis=0)
    return combined
