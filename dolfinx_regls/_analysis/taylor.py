"""Checks the derivatives of a problem against its objective."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from .. import _checks
from .._errors import StateSolveError
from .._mpi.collective import Array, dot, total, warn
from .._petsc.linear_solver import TIGHT
from .._petsc.matrices import as_product, random_like, vector
from .._problem.problem import Problem, compiled_of
from .._reduced.accuracy import accuracies
from .._reduced.derivatives import Derivatives
from .._reduced.reduced import Solution
from .._terms.rows import RowSpace, RowVector
from .._terms.squares import SquaredTerm
from .._terms.term import Term
from .._variables.values import random_errors
from .._variables.variable import Level

_STEPS = 5
"""So many step lengths are reported. They give four orders, whose median withstands a stray one."""
_FIRST_STEP, _HALVINGS = 1e-2, 24
"""The first step, relative to the size of the controls, and the most lengths that are tried. The
last is 1e-9, whose square is below rounding."""
_MARGIN = 10
"""A remainder counts as noise up to so many times the estimated error, which comes from one random
draw and so gives only its order of magnitude."""
_NEAR_NOISE = 3
"""Halving ends at so many times the noise, since one more would quarter the remainder."""
_LEAST_ORDER, _LARGEST_MISMATCH = 1.9, 1e-7
"""The test passes above this order, which is 2 for a right gradient and 1 for a wrong one, and
below this mismatch, which is ten times `_TANGENT_ERROR`."""
_TANGENT_ERROR = 1e-8
"""The relative error that the solves may leave in Gd. It is a round number above their tolerance,
since the condition of a matrix amplifies that."""
_DOMINANT, _DOMINANT_IN_ROWS = 1e-4, 1e-3
"""The first order dominates once the remainders of J and of R are below these shares of it. A
relative error in the derivative shows from about these sizes on; smaller shares take more halvings,
and come nearer to the noise."""
_SETTLED = 0.02
"""Two rates of decay in a row agree if they differ by less than this share. Their orders then
differ by 0.03, well within the 0.1 that `_LEAST_ORDER` allows."""
_MEAN, _DEVIATION = 0.7, 0.3
"""The mean and the deviation of a direction's entries. The mean keeps the smoothing of the PDE from
hiding them, and the sum of 1 keeps most of them below the size of the controls."""


@dataclass(frozen=True, kw_only=True)
class TaylorResult:
    """What `taylor_test` saw along a random direction d.

    Attributes:
        steps: The lengths h, each half the one before.
        remainders: |J(u + hd) - J(u) - h g·d| for each.
        orders: The rates at which they fall: 2 for a right gradient, 1 for a wrong one.
        order: Their median; infinite if the remainders are all at rounding level.
        jacobian_order: The same for ‖R(u + hd) - R(u) - hGd‖; infinite where R is affine.
        transpose_mismatch: |w·Gd - d·Gᵀw|, relative, for a w that is partly random.
        model_mismatch: The relative differences of g·d from R·Gd, and of the d·GᵀGd that CG uses
            from ‖Gd‖²; the larger of the two.
        passed: Whether both orders are above 1.9 and both mismatches below 1e-7.
    """

    steps: tuple[float, ...]
    remainders: tuple[float, ...]
    orders: tuple[float, ...]
    order: float
    jacobian_order: float
    transpose_mismatch: float
    model_mismatch: float
    passed: bool


def taylor_test(problem: Problem, *, seed: int = 0) -> TaylorResult:
    """Test the gradient and the Jacobian at the controls' current values, which are kept.

    Args:
        problem: The problem; its states keep their values too.
        seed: Chooses the direction.

    Example:
        >>> assert regls.taylor_test(problem).passed
    """
    compiled = compiled_of("taylor_test", problem)
    with compiled.whole_call("taylor_test") as call:
        groups = compiled.groups
        with groups.together():
            seed = _checks.count("seed", seed)
        base = call.problem.evaluate(vector(groups.comm, groups.owned(call.u)), None)
        result = _TaylorTest(base, seed).result()
        for message in sorted(set(groups.joined(base.snapshot.warnings))):
            warn(message)
    return result


class _TaylorTest:
    """The derivatives at `base` along a random direction d, and the errors that solves leave.

    Only the squared terms have rows R. The remainders of J test the gradient of all terms.
    """

    def __init__(self, base: Solution, seed: int) -> None:
        self._base, comm, whole = base, base.problem.comm, base.linearize()
        self._direction = direction = _direction(base, whole, seed)
        self._slope = dot(comm, whole.gradient.array_r, direction)
        weights: dict[Term, float] = {
            term: weight for term, weight in base.weights.items() if isinstance(term, SquaredTerm)
        }
        squares = whole if base.problem.sum_of_squares else base.linearize(weights)
        with base.problem.groups.together():
            self._space = space = RowSpace(base.evaluations, weights)
        self._image = image = partial(space.tangent, squares.tangent(direction))  # Gd
        noise = _random(comm, space, seed + 1)
        products = _products(comm, space, image, space.residual, noise)
        square, along_rows, along_noise = products[0].tolist()
        self._length, self._norm, loudness = np.sqrt(products.diagonal()).tolist()  # ‖Gd‖, ‖R‖

        share, duals = self._length / (loudness or 1.0), squares.zeros()
        space.adjoint(_sum(image, share, noise), duals)
        forth, back = square + share * along_noise, dot(comm, direction, squares.adjoint(duals))
        self._transpose_mismatch = _relative(forth - back, square)
        curvature = dot(comm, direction, as_product(squares.hessian(TIGHT))(direction))

        # Errors of the solves make R uncertain, and J accordingly. At an exact fit they are all
        # that is left of R.
        errors = random_errors(base.snapshot.values, accuracies(base.reduced.system))
        uncertainty = math.sqrt(_products(comm, space, partial(space.tangent, errors)).item())
        self._row_noise = _MARGIN * max(squares.noise / (self._norm or math.inf), uncertainty)
        self._other_noise = 0.0 if squares is whole else _MARGIN * whole.noise
        mismatch = abs(dot(comm, squares.gradient.array_r, direction) - along_rows)
        excess = max(mismatch - self._row_noise * self._length, 0.0)
        self._model_mismatch = max(
            _relative(curvature - square, square), _relative(excess, self._norm * self._length)
        )

    def result(self) -> TaylorResult:
        steps, remainders, row_remainders = zip(*self._series(), strict=True)
        orders, order = _orders(remainders, [self._noise(step) for step in steps])
        row_noise = [self._row_noise + _TANGENT_ERROR * step * self._length for step in steps]
        _, jacobian_order = _orders(row_remainders, row_noise)
        mismatch = max(self._transpose_mismatch, self._model_mismatch)
        return TaylorResult(
            steps=steps,
            remainders=remainders,
            orders=orders,
            order=order,
            jacobian_order=jacobian_order,
            transpose_mismatch=self._transpose_mismatch,
            model_mismatch=self._model_mismatch,
            passed=min(order, jacobian_order) > _LEAST_ORDER and mismatch < _LARGEST_MISMATCH,
        )

    def _noise(self, step: float) -> float:
        """The uncertainty of J after a step of this length."""
        return float(self._row_noise * (self._norm + step * self._length) + self._other_noise)

    def _remainders(self, step: float) -> tuple[float, float]:
        """What the first order misses of J and of R."""
        base, space, comm = self._base, self._space, self._base.problem.comm
        u = vector(comm, base.u.array_r + step * self._direction)
        moved = base.problem.evaluate(u, base, as_step=False)
        missed = _sum(partial(space.secant, moved.evaluations), -step, self._image)
        of_rows = math.sqrt(_products(comm, space, missed).item())
        return float(abs(base.decrease_to(moved) + step * self._slope)), of_rows

    def _series(self) -> list[tuple[float, float, float]]:
        """Halve the step until the first order dominates, so that a small error in it shows."""
        found: list[tuple[float, float, float]] = []
        failure = None
        for step in (_FIRST_STEP / 2**count for count in range(_HALVINGS)):
            try:
                remainder, of_rows = self._remainders(step)
            except StateSolveError as error:
                found, failure = [], error
                continue
            found.append((step, remainder, of_rows))
            if len(found) < _STEPS:
                continue
            # Where the fit is exact, J has no first order to wait for.
            exact_fit = self._norm < _DOMINANT * step * self._length
            linear = exact_fit or remainder < _DOMINANT * step * abs(self._slope)
            linear = linear and of_rows <= _DOMINANT_IN_ROWS * step * self._length
            coarse, middle, fine = (entry[1] for entry in found[-3:])
            settled = abs(coarse * fine - middle**2) <= _SETTLED * middle**2
            if (linear and settled) or remainder < _NEAR_NOISE * self._noise(step):
                break
        if len(found) < _STEPS:
            raise StateSolveError(f"The states cannot be solved near these controls. {failure}")
        return found[-_STEPS:]


def _relative(difference: float, scale: float) -> float:
    return abs(difference) / scale if scale else (math.inf if difference else 0.0)


def _direction(base: Solution, derivatives: Derivatives, seed: int) -> Array:
    """A random direction in which each field of every control moves by up to its own size."""
    comm, layout, groups = base.reduced.comm, base.reduced.layout, base.problem.groups
    direction = _MEAN + _DEVIATION * random_like(comm, layout.size, seed)
    direction[layout.pinned] = 0.0
    for variable in layout.variables:
        part, values = layout.part(direction, variable), layout.part(base.own.u.array_r, variable)
        fields = variable.fields()
        (sizes,) = fields.sizes(np.abs(values).max(axis=0))
        if not sizes.any():
            alone = np.zeros(layout.size)
            layout.part(alone, variable)[:] = part
            curvature = derivatives.curvature(groups.owned(alone))
            sizes[:] = math.sqrt(2 * base.scale / curvature) if curvature * base.scale > 0 else 1
        sizes[sizes == 0] = sizes.max()
        part *= sizes[fields.labels]
    return groups.owned(direction)


def _sum(first: RowVector, factor: float, second: RowVector) -> RowVector:
    return lambda term, level: first(term, level) + factor * second(term, level)


def _random(comm: MPI.Comm, space: RowSpace, seed: int) -> RowVector:
    """Return standard normal rows, which are the same on each visit."""
    numbers = {term: n for n, term in enumerate(dict.fromkeys(term for term, _ in space.places))}

    def entries(term: Term, level: Level) -> Array:
        place, seeds = space.places[term, level], [seed, comm.rank, numbers[term], level or 0]
        return np.random.default_rng(seeds).standard_normal(place.stop - place.start)

    return entries


def _products(comm: MPI.Comm, space: RowSpace, *vectors: RowVector) -> Array:
    """Return the matrix of the vectors' inner products, in one pass over the levels."""
    sums = np.zeros((len(vectors), len(vectors)))
    for place in sorted(space.places, key=lambda place: place[1] or 0):
        entries = np.array([vector(*place) for vector in vectors])
        sums += entries @ entries.T
    return total(comm, sums)


def _orders(remainders: Sequence[float], floors: list[float]) -> tuple[tuple[float, ...], float]:
    orders = tuple(
        math.log2(coarse / fine) if fine > floor and coarse > 0 else math.inf
        for coarse, fine, floor in zip(remainders, remainders[1:], floors[1:], strict=False)
    )
    measured = [order for order in orders if math.isfinite(order)]
    return orders, float(np.median(measured)) if measured else math.inf
