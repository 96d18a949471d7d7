"""The size of the noise, as the misfits at the optimum show it."""

import math

import numpy as np
import scipy

from .._errors import InputError
from .._mpi.collective import warn
from .._reduced.reduced import Solution
from .._terms.data_term import MeasuredTerm, Scatter
from .._terms.term import Term


class Noise:
    """One factor on the σ of all point and integral data, but for those in Constants alone."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._terms = {
            term: weight
            for term, weight in solution.weights.items()
            if isinstance(term, MeasuredTerm) and any(var.is_field for var in term.variables)
        }
        self._count = sum(term.data.count() for term in self._terms)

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
        whole = Scatter(*np.sum(sums, axis=0).tolist())
        if not whole.curvatures > 1e-3 * whole.model:
            return math.nan
        return whole.slopes / freedom * self._count * whole.model / whole.curvatures**2

    def factor(self, fitted: float) -> float:
        """`fitted` is how many of the controls' directions the data have decided."""
        freedom = self._count - fitted
        if freedom < 0.5:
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
        """Those of all terms, with σ scaled."""
        scaled: dict[Term, float] = {term: w / factor**2 for term, w in self._terms.items()}
        return self._solution.weights | scaled

    def warn_if_unstated(self, fitted: float) -> None:
        """Warn if σ was left at 1 and the misfits speak against that."""
        unstated = [term for term in self._terms if not term.data.given.states_noise()]
        if not unstated:
            return
        count = sum(term.data.count() for term in unstated)
        if (freedom := count * (1 - fitted / self._count)) < 0.5:
            return
        squares = sum(term.squares(self._solution.evaluations[term]) for term in unstated)
        below, size = scipy.special.chdtr(freedom, squares), math.sqrt(squares / freedom)
        if min(below, 1 - below) < 1e-2 and not 1 / 1.5 < size < 1.5:
            warn(
                f"{unstated[0].name} has no sigma, so that the deviations are those for errors of "
                f"size 1, but the misfits have the size {size:.3g}. Give sigma=, or use "
                'laplace(problem, noise="fit").'
            )
