"""The size of the noise, as the misfits at the optimum show it."""

import math

import numpy as np
import scipy

from .._errors import InputError
from .._mpi.collective import Array, total, warn
from .._reduced.reduced import Solution
from .._terms.data_term import MeasuredTerm, Scatter
from .._terms.term import Term

_FAR = 1.5
"""Misfits count as far from σ beyond this factor. With many data a far smaller excess is
significant, but hardly matters to an error bar. The value is a round number."""
_CHANCE = 1e-4
"""Noise of the stated size brings the warning of a poor fit in at most about this share of all
fits, so that a study of a thousand fits seldom sees a false one."""
_OUTLYING = 2.0
"""Under a loss, a misfit beyond this many σ counts as an outlier. Of normal errors 4.6 % are, so
that it is plain evidence if half of them are."""
_UNSTATED_CHANCE = 1e-2
"""This takes the place of `_CHANCE`, on either side, for the warning that a σ is missing. It is
larger, since a σ of 1 that nobody has stated deserves less trust."""
_FEW_INLIERS = 1e-3
"""With less than this share of its model's curvature, a loss has next to no data left. Huber's
estimate divides by the square of that curvature, and so grows without bound. The value is a round
number."""
_LEAST_FREEDOM = 0.5
"""Fewer degrees of freedom than this round to none."""


class Noise:
    """One factor on the σ of all point and integral data, but for those in Constants alone."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._groups = solution, solution.problem.groups
        self._terms = {
            term: weight
            for term, weight in solution.weights.items()
            if isinstance(term, MeasuredTerm)
            and not all(var.is_replicated for var in term.variables)
        }
        self._count = self._groups.total(sum(term.data.count() for term in self._terms))

    def check_has_data(self) -> None:
        if not self._count:
            raise InputError(
                'noise="fit" needs a PointResidual or an IntegralResidual on the states. A '
                "Residual has no number of data; make its weight the inverse of a variance."
            )

    def _variance(self, freedom: float) -> float:
        """χ² over the degrees of freedom. With a loss it is Huber's estimate for M-estimators."""
        evaluations = self._solution.evaluations
        sums = [np.multiply(t.scatter(evaluations[t]), (w, 1, 1)) for t, w in self._terms.items()]
        whole = Scatter(*self._groups.total(sum(sums, np.zeros(3))).tolist())
        if not whole.curvatures > _FEW_INLIERS * whole.model:
            return math.nan
        return whole.slopes / freedom * self._count * whole.model / whole.curvatures**2

    def factor(self, fitted: float) -> float:
        """Return the factor on σ. `fitted` is the number of directions that the data decide."""
        freedom = self._count - fitted
        if freedom < _LEAST_FREEDOM:
            raise InputError(
                f'noise="fit" needs more data than the fit uses up, but of {self._count} it uses '
                f"{fitted:.3g}. State sigma instead."
            )
        variance = self._variance(freedom)
        if math.isnan(variance):
            raise InputError(
                'noise="fit" finds that the loss takes nearly all data for outliers. Give a sigma '
                "of the right order, and solve again."
            )
        if not variance > 0:
            raise InputError('The data are met exactly, and leave noise="fit" nothing to go by.')
        return math.sqrt(variance)

    def weights(self, factor: float) -> dict[Term, float]:
        """The weights of all terms, with σ scaled."""
        scaled: dict[Term, float] = {term: w / factor**2 for term, w in self._terms.items()}
        return self._solution.weights | scaled

    def size(self) -> float:
        """The root mean square of the misfits over σ, as far as their losses count them."""
        evaluations = self._solution.evaluations
        squares = sum(w * term.scatter(evaluations[term]).slopes for term, w in self._terms.items())
        return math.sqrt(self._groups.total(squares) / max(self._count, 1))

    def warn_if_missed(self) -> None:
        """Warn if the misfits are far above a stated σ, in one residual or in all together."""
        sums: dict[bool, dict[str, Array]] = {False: {}, True: {}}
        for term, weight in self._solution.weights.items():
            if isinstance(term, MeasuredTerm) and term.data.given.states_noise():
                squares = weight * term.misfits(self._solution.evaluations[term]) ** 2
                # A loss expects some gross misfits, so that only their number can speak against it.
                local = np.sum(squares > _OUTLYING**2 if term.has_loss else squares)
                found = total(self._solution.reduced.comm, np.array([local]))
                sums[term.has_loss][self._groups.named(term.name)] = np.append(
                    found, term.data.count()
                )
        for has_loss, own in sums.items():
            parts = {
                name: pair for each in self._groups.gathered(own) for name, pair in each.items()
            }
            parts["the data"] = sum(parts.values(), np.zeros(2))
            for name, (found, count) in parts.items():
                evidence = _against_sigma(found, int(count), _CHANCE / len(parts), has_loss)
                if evidence:
                    warn(
                        f"The model does not fit {name}: {evidence}. The deviations are then too "
                        "small, and the controls may be far off. If this is a local minimum, solve "
                        "from another start. If the noise is larger than stated, raise sigma or "
                        'use laplace(problem, noise="fit").'
                        + ("" if has_loss else ' For a few outliers use loss="huber".')
                    )
                    return

    def warn_if_unstated(self, fitted: float) -> None:
        """Warn if σ was left at 1 and the misfits speak against that."""
        unstated = [term for term in self._terms if not term.data.given.states_noise()]
        names = self._groups.joined(self._groups.named(term.name) for term in unstated)
        if not names:
            return
        count = self._groups.total(sum(term.data.count() for term in unstated))
        freedom = count * (1 - fitted / self._count)
        if freedom < _LEAST_FREEDOM:
            return
        evaluations = self._solution.evaluations
        squares = self._groups.total(sum(term.squares(evaluations[term]) for term in unstated))
        below, size = scipy.special.chdtr(freedom, squares), math.sqrt(squares / freedom)
        if min(below, 1 - below) < _UNSTATED_CHANCE and not 1 / _FAR < size < _FAR:
            warn(
                f"{names[0]} has no sigma, so that the deviations are those for errors of "
                f"size 1, but the misfits have the size {size:.3g}. Give sigma=, or use "
                'laplace(problem, noise="fit").'
            )


def _against_sigma(found: float, count: int, chance: float, has_loss: bool) -> str:
    """Describe a χ², or with a loss a number of outliers, if noise does not explain it."""
    if has_loss:
        share = 2 * scipy.special.ndtr(-_OUTLYING)
        if found > count / 2 and scipy.special.bdtrc(int(found) - 1, count, share) < chance:
            return f"{found:.0f} of {count} misfits are beyond {_OUTLYING:g} σ"
    elif found > _FAR**2 * count and scipy.special.chdtrc(count, found) < chance:
        return f"χ² is {found:.3g} for {count} values"
    return ""
