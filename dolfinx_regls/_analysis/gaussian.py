"""The inverse of the Gauss-Newton Hessian: low rank for the fields, and exact for the Constants."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._mpi.collective import Array, Mask, dot, total
from .._petsc import lifetimes
from .._petsc.matrices import Product, as_product, random_like
from .._reduced.hessian_parts import HessianParts
from .._reduced.reduced import Solution
from .._terms.term import Term
from .dense_root import dense_root
from .parameter_covariance import NullSpace, covariance_root, undetermined
from .spectrum import dominant_pairs, solve_definite

EXACT_UP_TO = 3_000
_OVERSAMPLING, _TOLERANCE = 10, 1e-9


class Draw(NamedTuple):
    """A sample.

    Attributes:
        step: In the layout of u.
        energy: Minus the logarithm of its density, but for a constant.
    """

    step: Array
    energy: float


class Spectrum(NamedTuple):
    """The leading eigenpairs of `hessian` relative to the prior."""

    values: Array
    vectors: Array
    hessian: Product


class Gaussian:
    """A centred Gaussian on vectors in the layout of u, for the terms with the given weights.

    It is conditional on the entries of Constants that are `held`. A `guess` for the same prior
    spares the search for eigenpairs, if its Hessian proves to be that of the data.

    Attributes:
        eigenvalues: As for `Posterior`, like `covariance` and `std_error`.
        modes: A row for each of those.
        dofs: How many entries of the fields vary, on all ranks together.
        complete: Whether the eigenpairs are all that the data's Hessian has.
        unbounded: The entries of u whose variance is infinite.
        unknown: Those of fields that J does not depend on, and that do not vary.
        varying: Which entries of the Constants are not held.
        parameter_root: Rows whose outer products add up to the covariance that the Constants cause.
        fitted: How many directions the data decide: the trace of the influence matrix.
        doubts: What the user must be warned of.
    """

    def __init__(
        self,
        solution: Solution,
        weights: Mapping[Term, float],
        rank: int,
        samples: int,
        held: Mask,
        guess: Spectrum | None = None,
    ) -> None:
        self._comm, self._layout = solution.reduced.comm, solution.reduced.layout
        self._parts = parts = HessianParts(solution, weights)
        self.lease = lifetimes.Lease(self._comm, self, parts.destroy)
        self.weights, self.rank, self.samples, self.doubts = weights, rank, samples, list[str]()
        self._prior = as_product(parts.prior.matrix())
        self._inverse = as_product(parts.prior.inverse(None))
        self.dofs: int = self._comm.allreduce(int(parts.fields.sum()))
        values, vectors, _ = self._spectrum = self._find_spectrum(guess)
        if len(values) > rank and values[rank] > 0.1:
            self.doubts.append(
                f"rank={rank} is too small: the next eigenvalue is {values[rank]:.3g}, not well "
                "below 1, so that the variances of Functions are too large."
            )
        # Rounding leaves eigenvalues in proportion to the largest.
        self.complete = len(values) <= rank or values[rank] < np.clip(1e-14 * values[0], 1e-9, 1e-7)
        self._values, self._vectors = values[:rank], vectors[:rank]
        self.eigenvalues, self.modes = self._values.copy(), self._vectors
        self.fitted = float(np.sum(values / (1 + values)))
        self.sampling_error = 1 / math.sqrt(2 * samples)
        self.std_error = 0.0 if parts.prior_rows <= EXACT_UP_TO else self.sampling_error
        self._add_parameters(held)
        self.unknown: Mask = ~parts.fields & ~np.any(parts.parameters, axis=0)
        self.unknown[self._layout.pinned] = False

    def _find_spectrum(self, guess: Spectrum | None) -> Spectrum:
        comm, parts = self._comm, self._parts

        def hessian(x: Array) -> Array:
            return parts.fields * parts.data(x)

        if guess is not None and self.dofs:
            # On a draw, the two differ by about the relative error that the covariance would get.
            draw = self._inverse(dual := self._prior_noise(0))
            shrinking = 1 - 1 / np.sqrt(1 + guess.values)
            draw -= shrinking * total(comm, guess.vectors @ dual) @ guess.vectors
            if abs(dot(comm, draw, hessian(draw) - guess.hessian(draw))) < _TOLERANCE:
                return Spectrum(guess.values, guess.vectors, hessian)
        count = min(self.rank + _OVERSAMPLING, self.dofs)
        pairs = dominant_pairs(comm, self._layout.size, count, hessian, self._prior, self._inverse)
        return Spectrum(*pairs, hessian)

    def scaled_spectrum(self, factor: float) -> Spectrum | None:
        """That for `factor` times the data, unless pairs too small to find would then count."""
        values, vectors, hessian = self._spectrum
        if factor > 1e3 and len(values) < min(self.rank + _OVERSAMPLING, self.dofs):
            return None
        return Spectrum(factor * values, vectors, lambda x: factor * hessian(x))

    def _field_covariance(self, x: Array) -> Array:
        """The inverse of the fields' block of the Hessian, as far as the eigenpairs give it."""
        shares = self._values / (1 + self._values) * total(self._comm, self._vectors @ x)
        return self._inverse(x) - shares @ self._vectors

    def _solve_fields(self, x: Array, tolerance: float = _TOLERANCE) -> Array:
        """The same inverse at any rank, by CG."""
        parts = self._parts
        return solve_definite(
            self._comm,
            lambda x: parts.fields * parts.data(x) + self._prior(x),
            self._field_covariance,
            parts.fields * x,
            tolerance,
        )

    def _add_parameters(self, held: Mask) -> None:
        """Eliminate the fields from the Constants' Hessian, by one CG solve for each entry."""
        parts, comm = self._parts, self._comm
        every = np.reshape(parts.parameters, (len(parts.parameters), self._layout.size))
        self.varying: Mask = total(comm, every @ held) == 0
        units = every[self.varying]
        columns = np.reshape([parts.data(unit) for unit in units], units.shape)
        self._moves = moves = units.copy()  # with the fields following at their optimum
        for move, column in zip(moves, columns if self.dofs else (), strict=False):
            move -= self._solve_fields(column)
        data = total(comm, moves @ columns.T)
        priors = np.reshape([parts.parameter_prior(unit) for unit in units], units.shape)
        prior, diagonal = total(comm, units @ priors.T), total(comm, (units * columns).sum(axis=1))
        names = self._layout.names([var for var in self._layout.variables if not var.is_field])
        names = [name for name, varies in zip(names, self.varying, strict=True) if varies]
        spectrum, directions, doubts = undetermined(data, diagonal, names)
        self.doubts += doubts
        if not self.dofs:
            if len(units) and not covariance_root(prior)[1].any():
                spectrum, directions = scipy.linalg.eigh(data, prior)
            self.eigenvalues, self.modes = spectrum[::-1], directions.T[::-1] @ units
        root, free = covariance_root(data + prior)
        self.parameter_root: Array = root.T @ moves
        self._null_space = NullSpace(data + prior)
        self.unbounded = free @ units > 0
        covariance = np.where(free[:, None] | free, np.nan, root @ root.T)
        covariance[free, free] = np.inf
        self.covariance: Array = np.zeros((len(every), len(every)))
        self.covariance[np.ix_(self.varying, self.varying)] = covariance
        self.fitted += float(np.sum(root * (data @ root)))
        for move in parts.fields * self.parameter_root if self.dofs else ():
            self.fitted -= dot(comm, move, self._prior(move))

    def _uninformed(self, dual: Array) -> Array:
        """The prior's covariance times `dual`, without its part along the eigenvectors."""
        return self._inverse(dual) - total(self._comm, self._vectors @ dual) @ self._vectors

    def _prior_noise(self, seed: int) -> Array:
        """A draw whose covariance is the prior's Hessian."""
        root = self._parts.prior.root()
        noise = random_like(self._comm, root.getLocalSize()[0], seed)
        return as_product(root, transpose=True)(noise)

    def _uninformed_sample(self, seed: int) -> Array:
        return self._uninformed(self._prior_noise(seed))

    def _uninformed_samples(self) -> Iterator[Array]:
        """Scaled, so that their squares add up to an estimate of the variance."""
        for seed in range(2**31, 2**31 + self.samples):
            yield self._uninformed_sample(seed) / math.sqrt(self.samples)

    def variances(self) -> Array:
        if self.std_error:
            rest = sum(sample**2 for sample in self._uninformed_samples())
        else:
            rest = self._parts.prior.inverse_diagonal() - (self._vectors**2).sum(axis=0)
        informed = (1 / (1 + self._values)) @ self._vectors**2
        variance = np.maximum(rest, 0.0) + informed + (self.parameter_root**2).sum(axis=0)
        return np.where(self.unbounded, np.inf, variance)

    def _informed_root(self) -> Array:
        return self._vectors / np.sqrt(1 + self._values)[:, None]

    def sampled_root(self) -> Iterator[Array]:
        """Vectors whose outer products add up to an estimate of the fields' covariance."""
        yield from self._informed_root()
        yield from self._uninformed_samples()

    def exact_root(self) -> Iterator[Array]:
        """Likewise, but exact at any rank. It takes a dense matrix of the size of `dofs`."""
        for row in self._dense_root if self.dofs else ():
            yield self._embedded(row)

    def _embedded(self, row: Array) -> Array:
        result = np.zeros(self._layout.size)
        result[self._parts.fields] = row
        return result

    @cached_property
    def _dense_root(self) -> Array:
        comm, fields = self._comm, self._parts.fields
        rest = dense_root(
            comm, int(fields.sum()), lambda x: self._inverse(self._embedded(x))[fields]
        )
        images = np.reshape([self._prior(v) for v in self._vectors], self._vectors.shape)
        rest -= total(comm, rest @ images[:, fields].T) @ self._vectors[:, fields]
        root = np.vstack([self._informed_root()[:, fields], rest])
        if self.complete:
            return root
        # In these coordinates the Hessian would be the identity, if the eigenpairs were all.
        images = np.reshape([self._parts.data(self._embedded(r))[fields] for r in root], root.shape)
        hessian = total(comm, root @ images.T)
        hessian += np.diag(np.concatenate([1 / (1 + self._values), np.ones(len(rest))]))
        factor = scipy.linalg.cholesky(hessian, lower=True, overwrite_a=True)
        exact: Array = scipy.linalg.solve_triangular(factor, root, lower=True)
        return exact

    def is_unbounded(self, slope: Callable[[Array], Array]) -> Mask:
        """Which of some numbers have an infinite variance, given their change along a vector."""
        if self._null_space.is_empty:
            return np.zeros(1, dtype=bool)
        return self._null_space.moves(map(slope, self._moves))

    def draw(self, seed: int) -> Draw:
        shared = np.random.default_rng([seed, 0, 1])
        parameters = shared.standard_normal(len(self.parameter_root))
        informed, rest = shared.standard_normal(len(self._values)), self._uninformed_sample(seed)
        step = parameters @ self.parameter_root + rest
        step += informed / np.sqrt(1 + self._values) @ self._vectors
        squares = parameters @ parameters + informed @ informed + self._prior_square(rest)
        return Draw(step, float(squares) / 2)

    def _prior_square(self, x: Array) -> float:
        return dot(self._comm, x, self._prior(x))

    def model_energy(self, step: Array) -> float:
        """Half the Gauss-Newton Hessian's square of `step`, which is its energy at full rank."""
        parts = self._parts
        image = parts.data(step) + parts.parameter_prior(step) + self._prior(step)
        return dot(self._comm, step, image) / 2

    def variance_of(self, dual: Array, *, exactly: bool) -> float:
        """That of the product with `dual`. `exactly` makes up for eigenpairs that are missing."""
        of_fields = self._parts.fields * dual
        if exactly and not self.complete:
            # Its error is the square of CG's, unless many iterations lose their orthogonality.
            tolerance = max(1e-5 / (1 + self._values[-1]), _TOLERANCE)
            variance = dot(self._comm, of_fields, self._solve_fields(of_fields, tolerance))
        else:  # as a sum of squares, since the data may leave next to nothing of the prior's
            informed = total(self._comm, self._vectors @ of_fields) ** 2 @ (1 / (1 + self._values))
            variance = float(informed) + self._prior_square(self._uninformed(of_fields))
        return max(variance, 0.0) + float(
            np.sum(total(self._comm, self.parameter_root @ dual) ** 2)
        )
