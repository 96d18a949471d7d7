"""The inverse of the Gauss-Newton Hessian: low rank for the fields, and exact for the Constants."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.linalg

from .._mpi.collective import Array, dot, total
from .._petsc import lifetimes
from .._petsc.matrices import as_product, random_like
from .._reduced.hessian_parts import HessianParts
from .._reduced.reduced import Solution
from .._terms.term import Term
from .parameter_covariance import covariance_root, undetermined
from .spectrum import dominant_pairs, solve_definite

_OVERSAMPLING = 10
_EXACT_UP_TO = 3_000


class Gaussian:
    """A centred Gaussian on vectors in the layout of u, for the terms with the given weights.

    Attributes:
        eigenvalues: As for `Posterior`, like `covariance` and `std_error`.
        unbounded: The entries of u whose variance is infinite.
        fitted: How many directions the data decide: the trace of the influence matrix.
        doubts: What the user must be warned of.
    """

    def __init__(
        self, solution: Solution, weights: Mapping[Term, float], rank: int, samples: int
    ) -> None:
        self._comm, self._layout = solution.reduced.comm, solution.reduced.layout
        self._parts = parts = HessianParts(solution, weights)
        self.lease = lifetimes.Lease(self._comm, self, parts.destroy)
        self._samples, self.doubts = samples, list[str]()
        self._prior = as_product(parts.prior.matrix())
        self._inverse = as_product(parts.prior.inverse(None))
        dofs = self._comm.allreduce(int(parts.fields.sum()))
        values, vectors = dominant_pairs(
            self._comm,
            self._layout.size,
            min(rank + _OVERSAMPLING, dofs),
            lambda x: parts.fields * parts.data(x),
            self._prior,
            self._inverse,
        )
        if len(values) > rank and values[rank] > 0.1:
            self.doubts.append(
                f"rank={rank} is too small: the next eigenvalue is {values[rank]:.3g}, not well "
                "below 1, so that the variances of Functions are too large."
            )
        self.eigenvalues, self._vectors = values[:rank], vectors[:rank]
        self._values, self.fitted = self.eigenvalues, float(np.sum(values / (1 + values)))
        self.std_error = 0.0 if parts.prior_rows <= _EXACT_UP_TO else 1 / math.sqrt(2 * samples)
        self._add_parameters(with_fields=dofs > 0)

    def _field_covariance(self, x: Array) -> Array:
        """The inverse of the fields' block of the Hessian, as far as the eigenpairs give it."""
        shares = self._values / (1 + self._values) * total(self._comm, self._vectors @ x)
        return self._inverse(x) - shares @ self._vectors

    def _add_parameters(self, *, with_fields: bool) -> None:
        """Eliminate the fields from the Constants' Hessian, by one CG solve for each entry."""
        parts, comm = self._parts, self._comm
        shape = (len(parts.parameters), self._layout.size)
        units = np.reshape(parts.parameters, shape)
        columns = np.reshape([parts.data(unit) for unit in units], shape)
        moves = units.copy()  # with the fields following at their optimum
        for move, column in zip(moves, columns if with_fields else (), strict=False):
            move -= solve_definite(
                comm,
                lambda x: parts.fields * parts.data(x) + self._prior(x),
                self._field_covariance,
                parts.fields * column,
            )
        data = total(comm, moves @ columns.T)
        prior = total(comm, units @ np.reshape([parts.parameter_prior(u) for u in units], shape).T)
        names = self._layout.names([var for var in self._layout.variables if not var.is_field])
        spectrum, doubts = undetermined(data, total(comm, (units * columns).sum(axis=1)), names)
        self.doubts += doubts
        if not with_fields:
            definite = not covariance_root(prior)[1].any()
            self.eigenvalues = scipy.linalg.eigvalsh(data, prior)[::-1] if definite else spectrum
        root, free = covariance_root(data + prior)
        self._parameter_root = root.T @ moves
        self.unbounded = free @ units > 0
        self.covariance: Array = np.where(free[:, None] | free, np.nan, root @ root.T)
        self.covariance[free, free] = np.inf
        self.fitted += float(np.sum(root * (data @ root)))
        for move in parts.fields * self._parameter_root if with_fields else ():
            self.fitted -= dot(comm, move, self._prior(move))

    def _uninformed_sample(self, seed: int) -> Array:
        """A sample of the fields' prior, without its part along the eigenvectors."""
        root = self._parts.prior.root()
        noise = random_like(self._comm, root.getLocalSize()[0], seed)
        dual = as_product(root, transpose=True)(noise)
        return self._inverse(dual) - total(self._comm, self._vectors @ dual) @ self._vectors

    def variances(self) -> Array:
        if self.std_error:
            seeds = range(2**31, 2**31 + self._samples)
            rest = sum(self._uninformed_sample(seed) ** 2 for seed in seeds) / self._samples
        else:
            rest = self._parts.prior.inverse_diagonal() - (self._vectors**2).sum(axis=0)
        informed = (1 / (1 + self._values)) @ self._vectors**2
        variance = np.maximum(rest, 0.0) + informed + (self._parameter_root**2).sum(axis=0)
        return np.where(self.unbounded, np.inf, variance)

    def sample(self, seed: int) -> Array:
        shared = np.random.default_rng([seed, 0, 1])
        draw: Array = shared.standard_normal(len(self._parameter_root)) @ self._parameter_root
        informed = shared.standard_normal(len(self._values)) / np.sqrt(1 + self._values)
        return draw + informed @ self._vectors + self._uninformed_sample(seed)

    def spread_of(self, dual: Array) -> float:
        """The standard deviation of the product with `dual`."""
        of_fields = self._parts.fields * dual
        variance = dot(self._comm, of_fields, self._field_covariance(of_fields))
        variance += float(np.sum(total(self._comm, self._parameter_root @ dual) ** 2))
        return math.sqrt(max(variance, 0.0))
