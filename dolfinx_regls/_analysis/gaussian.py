"""The inverse of the Gauss-Newton Hessian: low rank for the fields, and exact for the Constants."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._errors import InputError, StateSolveError
from .._mpi.collective import Array, Mask, before_me, dot, total
from .._petsc import lifetimes
from .._petsc.conjugate_gradients import solve_definite
from .._petsc.matrices import as_product, random_like
from .._reduced.hessian_parts import HessianParts
from .._reduced.reduced import Solution
from .._switches import fast_paths
from .._terms.term import Term
from .parameter_covariance import PrincipalAxes, is_definite, undetermined
from .spectrum import Spectrum, dense_root, dominant_pairs

EXACT_UP_TO = 3_000
"""Up to so many dofs, variances are computed exactly instead of from samples. That takes a solve
for each dof, and for states dense matrices, which at this size have 72 MB each."""
_OVERSAMPLING = 10
"""So many eigenpairs are sought beyond `rank`, since the last ones of a randomised method are poor.
It is the default of scikit-learn's `randomized_svd`, which follows Halko, Martinsson and Tropp."""
_TOLERANCE, _FOR_VARIANCES = 1e-9, 1e-5
"""The tolerance of CG, and that for a variance. The error of a variance is the square of that of
CG, so that both leave about nine digits."""
_INFORMED = 0.1
"""Leaving out a larger eigenvalue d brings a warning. It makes the variance along its mode 1 + d
times too large, and so the deviation by 5 % at this value."""
_ROUNDING, _ZERO = 1e-14, (1e-9, 1e-7)
"""An eigenvalue below this share of the largest is rounding, and counts as 0. The threshold is kept
within the two limits: leaving out 1e-7 changes a variance by that share at most, and below 1e-9 CG
could not do better."""
_LARGEST_RESCALING = 1e3
"""A search that ended early is repeated if the data's weight grows by more than this factor. The
value is a round number: a higher one lets eigenvalues that were too small to be found grow until
they count, and a lower one only costs sweeps."""
_FIRST_SAMPLE_SEED = 2**31
"""The samples for variances take seeds far from those of the eigenpairs and of the user."""
_CANCELLED = 1e-5
"""A variance below this share of the prior's is computed as a sum of squares, at one more solve. As
a difference from the prior's it would lose five digits."""
_SETTLED, _REFINEMENTS = 1e-14, 4
"""The share of a move's curvature that the fields' error may make up, which is near rounding, and
the most CG solves to get there. Each solve gains up to nine digits, so that four span more than
double precision."""
_LARGEST_LEFT_OUT = 1e13
"""Beside a larger eigenvalue beyond `rank`, a dense Hessian keeps under three digits."""


class Guess(NamedTuple):
    """The eigenpairs of an earlier Hessian, which serve again if the data's Hessian equals it."""

    spectrum: Spectrum
    hessian: Callable[[Array], Array]


class Gaussian:
    """A centred Gaussian on vectors in the layout of u, for the terms with the given weights.

    It is conditional on the entries of Constants that are `held`. A `guess` for the same prior
    spares the search for eigenpairs, if its Hessian proves to be that of the data.

    Attributes:
        centre: The solution that it is about.
        eigenvalues: As for `Posterior`, like `covariance` and `std_error`.
        modes: A row for each of those.
        dofs: How many entries of the fields vary, on all ranks together.
        complete: Whether the eigenpairs are all that the data's Hessian has.
        unbounded: The entries of u whose variance is infinite.
        unknown: Those of fields that J does not depend on, and that do not vary.
        varying: Which entries of the Constants are not held.
        parameter_root: Rows whose outer products add up to the covariance that the Constants cause.
        fitted: How many directions the data decide: the trace of the influence matrix.
        warnings: What the user must be warned of.
    """

    def __init__(
        self,
        solution: Solution,
        weights: Mapping[Term, float],
        rank: int,
        samples: int,
        held: Mask,
        guess: Guess | None = None,
    ) -> None:
        self._comm, self._layout = solution.problem.comm, solution.reduced.layout
        self.centre = solution
        self._parts = parts = HessianParts(solution, weights)
        self.lease = lifetimes.Lease(solution.reduced.comm, self, parts.destroy)
        self.weights, self.rank, self.samples, self.warnings = weights, rank, samples, list[str]()
        self._prior = as_product(parts.prior.matrix())
        self._inverse = as_product(parts.prior.inverse(None))
        self.dofs: int = self._comm.allreduce(int(parts.fields.sum()))
        values, vectors, duals = self._spectrum = self._find_spectrum(guess)
        if len(values) > rank and values[rank] > _INFORMED:
            self.warnings.append(
                f"rank={rank} is too small: the next eigenvalue is {values[rank]:.3g}, not well "
                "below 1, so that the variances of Functions are too large."
            )
        self.complete = len(values) <= rank or values[rank] < np.clip(_ROUNDING * values[0], *_ZERO)
        self._values, self._vectors, self._duals = values[:rank], vectors[:rank], duals[:rank]
        self.eigenvalues, self.modes = self._values.copy(), self._vectors
        self.fitted = float(np.sum(values / (1 + values)))
        self.sampling_error = 1 / math.sqrt(2 * samples)
        self.std_error = 0.0 if parts.prior_rows <= EXACT_UP_TO else self.sampling_error
        self._add_parameters(held)
        self.unknown: Mask = parts.bare

    def _find_spectrum(self, guess: Guess | None) -> Spectrum:
        """Return the leading eigenpairs of the data's Hessian: those of `guess`, if it fits."""
        comm, parts = self._comm, self._parts
        if fast_paths.rescaled_eigenpairs and guess is not None and self.dofs:
            # On a draw, the two differ by about the relative error that the covariance would get.
            values, vectors, duals = guess.spectrum
            draw = self._inverse(self._start(0))
            draw -= (1 - 1 / np.sqrt(1 + values)) * total(comm, duals @ draw) @ vectors
            if abs(dot(comm, draw, parts.data(draw) - guess.hessian(draw))) < _TOLERANCE:
                return guess.spectrum
        shape = (min(self.rank + _OVERSAMPLING, self.dofs), self._parts.size)
        return dominant_pairs(
            comm, shape, lambda x: parts.fields * parts.data(x), self._inverse, self._start
        )

    def _start(self, seed: int) -> Array:
        """`_prior_noise`, or noise of the same units if a quadrature weight is negative."""
        try:
            return self._prior_noise(seed)
        except InputError:
            noise = random_like(self._comm, self._parts.size, seed)
            return np.sqrt(self._parts.prior_diagonal) * noise

    def scaled_spectrum(self, factor: float) -> Guess | None:
        """Return the eigenpairs for `factor` times the data, or None if some may be missing."""
        values, data = self._spectrum.values, self._parts.data
        if factor > _LARGEST_RESCALING and len(values) < min(self.rank + _OVERSAMPLING, self.dofs):
            return None
        return Guess(self._spectrum._replace(values=factor * values), lambda x: factor * data(x))

    def _split(self, dual: Array) -> tuple[Array, Array]:
        """The products of `dual` with the eigenvectors, and the rest of it."""
        shares = total(self._comm, self._vectors @ dual)
        return shares, self._parts.fields * dual - shares @ self._duals

    def _field_covariance(self, x: Array) -> Array:
        """The inverse of the fields' block of the Hessian, as far as the eigenpairs give it."""
        shares, rest = self._split(x)
        image: Array = shares / (1 + self._values) @ self._vectors + self._uninformed(rest)
        return image

    def _field_variance(self, dual: Array) -> float:
        """The variance along `dual`, as a sum of squares: a difference would cancel."""
        shares, rest = self._split(dual)
        informed = float(shares**2 @ (1 / (1 + self._values)))
        return informed + max(dot(self._comm, rest, self._inverse(rest)), 0.0)

    def _solve_fields(self, x: Array, tolerance: float = _TOLERANCE) -> Array:
        """The inverse of the fields' block of the Hessian at any rank, by CG."""
        parts = self._parts
        return solve_definite(
            self._comm,
            lambda x: parts.fields * parts.data(x) + self._prior(x),
            self._field_covariance,
            parts.fields * x,
            tolerance,
            "CG for the covariance {}; raise rank.",
        )

    def _follow(self, move: Array, image: Array) -> None:
        """Take the fields of `move` to their optimum. `image` is kept at `data` times `move`.

        A field may undo nearly all that a Constant does to precise data, so one solve may not do.
        """
        for _ in range(_REFINEMENTS if self.dofs else 0):
            slope = image + self._prior(move)
            allowed = _SETTLED * dot(self._comm, move, slope)
            if self._field_variance(slope) <= allowed:
                return
            correction = self._solve_fields(slope)
            move -= correction
            image[:] = self._parts.data(move)
            if dot(self._comm, correction, slope) <= allowed:
                return

    def _curvatures(self, moves: Array, images: Array) -> Array:
        """The Hessians of the data, the fields' prior and the Constants' prior along `moves`."""
        local = np.zeros((3, len(moves), len(moves)))
        local[0] = images @ moves.T
        for index, move in enumerate(moves):
            local[1:, index] = moves @ self._prior(move), moves @ self._parts.parameter_prior(move)
        summands = total(self._comm, local)
        return (summands + summands.transpose(0, 2, 1)) / 2

    def _add_parameters(self, held: Mask) -> None:
        """Eliminate the fields from the Constants' Hessian.

        The Schur complement is the curvature along moves that the fields follow. As a sum of
        squares it does not cancel, and it has the square of the moves' error.
        """
        parts, comm = self._parts, self._comm
        every = np.reshape(parts.parameters, (len(parts.parameters), self._parts.size))
        self.varying: Mask = total(comm, every @ held) == 0
        units = every[self.varying]
        images = np.reshape([parts.data(unit) for unit in units], units.shape)
        diagonal = total(comm, (units * images).sum(axis=1))
        self._moves = moves = units.copy()
        for move, image in zip(moves, images, strict=True):
            self._follow(move, image)
        data, of_fields, prior = self._curvatures(moves, images)
        names = self._layout.names([var for var in self._layout.variables if var.is_replicated])
        names = [name for name, varies in zip(names, self.varying, strict=True) if varies]
        spectrum, directions, warnings = undetermined(data + of_fields, diagonal, names)
        self.warnings += warnings
        if not self.dofs:
            if len(units) and is_definite(prior):
                spectrum, directions = scipy.linalg.eigh(data, prior)
            self.eigenvalues = np.maximum(spectrum[::-1], 0.0)
            self.modes = directions.T[::-1] @ units
        axes = PrincipalAxes(data + of_fields + prior)
        moves, images = axes.directions @ moves, axes.directions @ images
        for move, image in zip(moves[: axes.weak], images, strict=False):
            image[:] = parts.data(move)
            self._follow(move, image)
        summands = self._curvatures(moves, images)
        diagonals = np.array([diagonal, np.diag(of_fields), np.diag(prior)])
        equations = self.centre.reduced.system.equations
        accuracy = max((max(e.accuracy, e.stated_error()) for e in equations), default=0.0)
        accuracy = max(self.centre.problem.groups.gathered(accuracy))
        root, self._null_space = axes.invert(summands, diagonals, accuracy)
        self.parameter_root: Array = root @ moves
        self.fitted += float(np.sum(root * (root @ summands[0])))
        root, free = root @ axes.directions, self._null_space.free
        self.unbounded = free @ units > 0
        covariance = np.where(free[:, None] | free, np.nan, root.T @ root)
        covariance[free, free] = np.inf
        self.covariance: Array = np.zeros((len(every), len(every)))
        self.covariance[np.ix_(self.varying, self.varying)] = covariance

    def _uninformed(self, dual: Array) -> Array:
        """The prior's covariance times `dual`, without its part along the eigenvectors."""
        image = self._inverse(dual)
        return image - total(self._comm, self._duals @ image) @ self._vectors

    def _prior_noise(self, seed: int) -> Array:
        """A draw whose covariance is the prior's Hessian."""
        root = self._parts.prior.root()
        noise = random_like(self._comm, root.getLocalSize()[0], seed)
        return as_product(root, adjoint=True)(noise)

    def _uninformed_samples(self) -> Iterator[Array]:
        """Yield prior draws without their part along the modes, whose squares sum to a variance."""
        for seed in range(_FIRST_SAMPLE_SEED, _FIRST_SAMPLE_SEED + self.samples):
            yield self._uninformed(self._prior_noise(seed)) / math.sqrt(self.samples)

    @cached_property
    def variances(self) -> Array:
        """The variance of each entry of u."""
        variance = (1 / (1 + self._values)) @ self._vectors**2
        if self.std_error:
            variance += sum(sample**2 for sample in self._uninformed_samples())
        else:
            prior = self._parts.prior_variances()
            variance += prior - (self._vectors**2).sum(axis=0)
            numbers = before_me(self._comm, prior.size) + np.arange(prior.size)
            cancelled = self._comm.allgather(numbers[variance < _CANCELLED * prior])
            for number in np.concatenate(cancelled):
                unit = numbers == number
                variance[unit] = self._field_variance(unit.astype(np.float64))
        variance += (self.parameter_root**2).sum(axis=0)
        return np.where(self.unbounded, np.inf, variance)

    def _informed_root(self) -> Array:
        """Return rows whose outer products add up to the covariance along the eigenvectors."""
        return self._vectors / np.sqrt(1 + self._values)[:, None]

    def sampled_root(self) -> Iterator[Array]:
        """Vectors whose outer products add up to an estimate of the fields' covariance."""
        yield from self._informed_root()
        yield from self._uninformed_samples()

    def exact_root(self) -> Iterator[Array]:
        """`sampled_root`, but exact at any rank. It takes a dense matrix of the size of `dofs`."""
        for row in self._dense_root if self.dofs else ():
            yield self._embedded(row)

    def _embedded(self, row: Array) -> Array:
        """Return the entries of the fields as a vector in the layout of u."""
        result = np.zeros(self._parts.size)
        result[self._parts.fields] = row
        return result

    @cached_property
    def _dense_root(self) -> Array:
        comm, fields = self._comm, self._parts.fields
        rest = dense_root(
            comm, int(fields.sum()), lambda x: self._inverse(self._embedded(x))[fields]
        )
        rest -= total(comm, rest @ self._duals[:, fields].T) @ self._vectors[:, fields]
        root = np.vstack([self._informed_root()[:, fields], rest])
        if self.complete:
            return root
        if self._spectrum.values[self.rank] > _LARGEST_LEFT_OUT:
            raise StateSolveError(f"The data are too precise for rank={self.rank}; raise rank.")
        # In these coordinates the Hessian would be the identity, if the eigenpairs were all.
        images = np.reshape([self._parts.data(self._embedded(r))[fields] for r in root], root.shape)
        hessian = total(comm, root @ images.T)
        hessian += np.diag(np.concatenate([1 / (1 + self._values), np.ones(len(rest))]))
        factor = scipy.linalg.cholesky(hessian, lower=True, overwrite_a=True)
        exact: Array = scipy.linalg.solve_triangular(factor, root, lower=True)
        return exact

    def is_unbounded(self, slope: Callable[[Array], Array]) -> Mask:
        """Return which outputs have infinite variance. `slope` gives their change along a move."""
        if not self._null_space.free.any():
            return np.zeros(1, dtype=bool)
        return self._null_space.moves(map(slope, self._moves))

    def draw(self, seed: int) -> tuple[Array, float]:
        """Return a sample, and its energy: minus its log density, up to a constant."""
        shared = np.random.default_rng([seed, 0, 1])
        parameters = shared.standard_normal(len(self.parameter_root))
        # One draw of the prior serves all modes, so that their arbitrary signs do not matter.
        noise = self._prior_noise(seed)
        informed, rest = total(self._comm, self._vectors @ noise), self._uninformed(noise)
        step = parameters @ self.parameter_root + rest
        step += informed / np.sqrt(1 + self._values) @ self._vectors
        squares = parameters @ parameters + informed @ informed
        squares += dot(self._comm, rest, self._prior(rest))
        return step, float(squares) / 2

    def model_energy(self, step: Array) -> float:
        """Half the Gauss-Newton Hessian's square of `step`, which is its energy at full rank."""
        parts = self._parts
        image = parts.data(step) + parts.parameter_prior(step) + self._prior(step)
        return dot(self._comm, step, image) / 2

    def times(self, dual: Array) -> Array:
        """The covariance times `dual`, as far as the eigenpairs give it."""
        shares = total(self._comm, self.parameter_root @ dual)
        return self._field_covariance(dual) + shares @ self.parameter_root

    def variance_of(self, dual: Array, *, exactly: bool) -> float:
        """The variance of the product with `dual`. `exactly` makes up for missing eigenpairs."""
        if exactly and not self.complete:
            # Many iterations lose their orthogonality, and then need a finer tolerance.
            tolerance = max(_FOR_VARIANCES / (1 + self._values[-1]), _TOLERANCE)
            variance = max(dot(self._comm, dual, self._solve_fields(dual, tolerance)), 0.0)
        else:
            variance = self._field_variance(dual)
        return variance + float(np.sum(total(self._comm, self.parameter_root @ dual) ** 2))
