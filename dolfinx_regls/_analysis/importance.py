"""Tests the Gaussian against exp(-J), by the importance weights of its draws."""

import math
from collections.abc import Mapping

import numpy as np

from .._errors import InputError, StateSolveError
from .._mpi.collective import Array, anywhere, dot, warn
from .._petsc.matrices import like
from .._reduced.reduced import Solution
from .._terms.term import Term
from .gaussian import Gaussian

Bounds = tuple[Array, Array] | None

_CANCELLED = 1e-8
"""A rise below this share of J has lost half its digits, and is found term by term instead."""
_RANK = (
    "rank={} is too small, so that the draws stray in directions that the data inform: call "
    "laplace with a larger rank."
)
_ASTRAY = "The controls are not at the optimum: solve again, with the fitted sigma if there is one."
_NONLINEAR = (
    "J is far from quadratic within the error bars, since the model is nonlinear or a loss is at "
    "work, and the deviations may be well off. Other variables, such as a logarithm, more data or "
    "a tighter prior can help."
)
_ROUNDING = (
    "J is so large that its rounding may hide the differences between the draws, or else it is far "
    'from quadratic. If sigma is far below the misfits, use laplace(problem, noise="fit").'
)


def effective_size(logarithms: Array) -> float:
    """(Σw)² / Σw², from the logarithms of the weights."""
    if not np.isfinite(logarithms).any():
        return 0.0
    with np.errstate(under="ignore"):
        weights = np.exp(logarithms - logarithms.max())
        return min(float(weights.sum() ** 2 / (weights @ weights)), float(len(weights)))


def _is_small(size: float, count: int) -> bool:
    """Whether an effective size is nearer to one draw than to all of them."""
    return size < (count + 1) / 2


class ImportanceSample:
    """Draws from the Gaussian, and solves the states at each draw.

    Attributes:
        size: The effective sample size of the draws.
    """

    def __init__(self, gaussian: Gaussian, bounds: Bounds, samples: int, seed: int) -> None:
        centre = gaussian.centre
        self._centre, self._gaussian, self._comm = centre, gaussian, centre.problem.comm
        self._groups = centre.problem.groups
        self._count, self._beyond, self._failures = samples, 0, list[str]()
        self._logarithms: dict[int, float] = {}  # by the seed of each draw that counts
        lower, upper = map(self._groups.owned, bounds) if bounds else (-np.inf, np.inf)
        # These seeds are none of those that `sample` is likely to get.
        for number in (np.random.SeedSequence(seed).generate_state(samples, np.uint64)).tolist():
            step, energy = gaussian.draw(number)
            u = centre.u.array_r + step
            if anywhere(self._comm, (((u < lower) | (u > upper)) & (step != 0)).any()):
                self._beyond += 1
                continue
            try:
                self._logarithms[number] = energy - self._rise_to(self._solved(u))
            except StateSolveError as failure:
                self._failures.append(str(failure).split(". ")[0].rstrip("."))  # without its advice
        self.size = effective_size(np.array(list(self._logarithms.values())))

    def _solved(self, u: Array) -> Solution:
        problem, controls = self._centre.problem, like(self._centre.u, u)
        with np.errstate(all="ignore"):
            try:
                return problem.evaluate(controls, self._centre, as_step=False)
            except StateSolveError:
                equations = self._centre.reduced.system.equations
                if all(self._groups.gathered(all(equation.linear for equation in equations))):
                    raise
            try:  # Newton's method gives up early on a point near another
                return problem.evaluate(controls, None, as_step=False)
            except InputError as error:
                raise StateSolveError(str(error).replace(" at the start", "")) from error

    def _rise_to(self, other: Solution) -> float:
        """The difference in J, with the Gaussian's weights."""
        centre, weights = self._centre, self._gaussian.weights
        start = self._groups.total(_weighted(weights, centre.values))
        rise = self._groups.total(_weighted(weights, other.values)) - start
        if not math.isfinite(rise):
            raise StateSolveError("J is NaN or infinite.")
        if abs(rise) > _CANCELLED * start:
            return rise
        with self._groups.together():
            falls = {t: centre.evaluations[t].decrease_to(other.evaluations[t]) for t in weights}
        return -float(self._comm.allreduce(_weighted(weights, falls)))

    def warn_if_doubtful(self) -> None:
        small, lost = _is_small(self.size, self._count), []
        if self._beyond:
            lost.append(
                f"{self._beyond} of the draws lie beyond a bound, which the Gaussian ignores, and "
                "have the weight zero."
            )
        if self._failures:
            lost.append(
                f"At {len(self._failures)} of the draws the states could not be solved or J is not "
                f"finite, and they have the weight zero. At the first: {self._failures[0]}."
            )
        if small or lost:
            verdict = "is only rough" if small else "is doubtful in its tails"
            if self.size < (self._count + 3) / 4:  # a quarter of the way from one draw to all
                verdict = "cannot be trusted"
            opening = (
                f"The Gaussian approximation {verdict}: the effective sample size is "
                f"{self.size:.3g} of {self._count}."
            )
            warn(" ".join([opening, *(self._causes() if small else ()), *lost]))

    def _causes(self) -> list[str]:
        """Split the logarithm of each weight by its source, and name those that are too uneven."""
        gaussian, count = self._gaussian, len(self._logarithms)
        whole = np.array(list(self._logarithms.values()))
        if count < 2 or (count < self._count and not _is_small(self.size, count)):
            return []
        derivatives = self._centre.linearize(gaussian.weights)
        by_rank, by_slope = np.zeros((2, count))
        for index, number in enumerate(self._logarithms):
            step, energy = gaussian.draw(number)
            by_slope[index] = -dot(self._comm, derivatives.gradient.array_r, step)
            if not gaussian.complete:
                by_rank[index] = energy - gaussian.model_energy(step)
        rest = whole - by_rank - by_slope
        sizes = {
            _RANK.format(gaussian.rank): effective_size(by_rank),
            _ASTRAY: effective_size(by_slope),
            _ROUNDING if derivatives.noise > 1 else _NONLINEAR: effective_size(rest),
        }
        least = min(sizes.values())
        return [text for text, size in sizes.items() if size == least or _is_small(size, count)]


def _weighted(weights: Mapping[Term, float], values: Mapping[Term, float]) -> float:
    return sum(weight * values[term] for term, weight in weights.items())
