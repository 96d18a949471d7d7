"""The Gaussian approximation of the posterior at the optimum."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg

from .. import _checks
from .._errors import InputError, ReglsError
from .._forms.variables import FunctionOrConstant, Variable
from .._mpi.collective import Array, anywhere, total, warn
from .._optimizer.iterate import Iterate
from .._petsc import lifetimes
from .._petsc.matrices import as_product, random_like
from .._reduced.core import Core
from .._reduced.hessian_parts import HessianParts
from .._reduced.problem import Problem, core_of
from .._reduced.reduced import Solution
from .._solve.shared import Shared, shared_by
from .parameter_covariance import covariance_root, warn_of_undetermined
from .spectrum import dominant_pairs, solve_definite

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OVERSAMPLING = 10
_EXACT_UP_TO = 3_000
_MAX_PARAMETERS = 1_000


def laplace(problem: Problem, *, rank: int = 50, samples: int = 400) -> "Posterior":
    """Approximate exp(-J) by a Gaussian about the controls' current values, with Hessian GᵀG.

    The residuals in one control alone are its prior, and all others are data. For the result to
    mean anything the weights must be inverse variances.

    Args:
        problem: A solved problem.
        rank: How many eigenpairs of the data's Hessian, relative to the fields' prior, to keep.
        samples: From how many prior samples variances are estimated above 3,000 dofs.

    Raises:
        InputError: If a bound is active, or a Function's prior is missing or singular.
    """
    core = core_of("laplace", problem)
    rank, samples = (
        _checks.count("rank", rank, minimum=1),
        _checks.count("samples", samples, minimum=2),
    )
    with core.borrow() as borrowed:
        reduced = borrowed.reduced
        constants = [variable for variable in reduced.layout.variables if not variable.is_field]
        if sum(constant.depth * constant.global_size for constant in constants) > _MAX_PARAMETERS:
            raise InputError(f"laplace takes at most {_MAX_PARAMETERS} entries of Constants.")
        borrowed.to_leave = solution = core.solution(borrowed)
        at = Iterate(reduced, solution)
        if at.held is not None and anywhere(reduced.comm, at.held.any()):
            raise InputError(
                "A bound is active, and no Gaussian describes the posterior there. Widen it, pin "
                "the dofs with Control(bcs=), or change variables, as to a logarithm."
            )
        # The first test is the distance from the optimum in standard deviations, at most.
        if at.scaled_gradient * at.residual_norm > 0.1 and at.scaled_gradient > 1e-3:
            warn("The controls are not at the optimum; call solve first.")
        lifetimes.collect(reduced.comm)
        parts = HessianParts(solution)
        return shared_by(reduced.comm, Posterior(core, solution, parts, rank, samples))


class Posterior(Shared):
    """What `laplace` returns. Its methods are collective, and need the problem to be open.

    Attributes:
        eigenvalues: Those of the data's Hessian relative to the prior, falling. Directions above 1
            are decided by the data. With Functions among the controls these are theirs; Constants
            without a definite prior are scaled to a unit diagonal instead.
        covariance: That of all entries of the Constants, in order; exact for any rank.
        correlation: The same, normalised.
        std_error: The relative standard error of `std` for Functions; 0 if it is computed exactly.
    """

    def __init__(
        self, core: Core, solution: Solution, parts: HessianParts, rank: int, samples: int
    ) -> None:
        self._core, self._reduced, self._parts = core, solution.reduced, parts
        self._comm, self._layout = solution.reduced.comm, solution.reduced.layout
        lifetimes.Lease(self._comm, self, parts.destroy)
        self._mean, self._samples = solution.u.array_r.copy(), samples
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
            warn(
                f"rank={rank} is too small: the next eigenvalue is {values[rank]:.3g}, not well "
                "below 1, so that the variances of Functions are too large."
            )
        self.eigenvalues, self._vectors = values[:rank], vectors[:rank]
        self._values = self.eigenvalues
        self.std_error = 0.0 if parts.prior_rows <= _EXACT_UP_TO else 1 / math.sqrt(2 * samples)
        self._variance: Array | None = None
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
        spectrum = warn_of_undetermined(data, total(comm, (units * columns).sum(axis=1)), names)
        if not with_fields:
            definite = not covariance_root(prior)[1].any()
            self.eigenvalues = scipy.linalg.eigvalsh(data, prior)[::-1] if definite else spectrum
        root, free = covariance_root(data + prior)
        self._parameter_root = root.T @ moves
        self._unbounded = free @ units > 0
        self.covariance: Array = np.where(free[:, None] | free, np.nan, root @ root.T)
        self.covariance[free, free] = np.inf
        spread = np.sqrt(np.diag(self.covariance))
        with np.errstate(invalid="ignore"):
            self.correlation: Array = self.covariance / np.outer(spread, spread)

    def _uninformed_sample(self, seed: int) -> Array:
        """A sample of the fields' prior, without its part along the eigenvectors."""
        root = self._parts.prior.root()
        noise = random_like(self._comm, root.getLocalSize()[0], seed)
        dual = as_product(root, transpose=True)(noise)
        return self._inverse(dual) - total(self._comm, self._vectors @ dual) @ self._vectors

    def _variances(self) -> Array:
        if self.std_error:
            seeds = range(2**31, 2**31 + self._samples)
            rest = sum(self._uninformed_sample(seed) ** 2 for seed in seeds) / self._samples
        else:
            rest = self._parts.prior.inverse_diagonal() - (self._vectors**2).sum(axis=0)
        informed = (1 / (1 + self._values)) @ self._vectors**2
        variance = np.maximum(rest, 0.0) + informed + (self._parameter_root**2).sum(axis=0)
        return np.where(self._unbounded, np.inf, variance)

    def _check(self, control: FunctionOrConstant) -> Variable:
        if self._core.reduced() is not self._reduced:
            raise ReglsError("The mesh or the data have changed since laplace(); call it again.")
        for variable in self._layout.variables:
            if variable.holder is control:
                return variable
        raise InputError("The argument must be the Function or Constant of a control.")

    def std(self, control: FunctionOrConstant) -> Any:
        """The standard deviation of each dof: a Function, or an array for a Constant.

        A per-step control gives a list of Functions, or an array with one row for each step.
        """
        with self._core.borrow():
            variable = self._check(control)
            if self._variance is None:
                self._variance = self._variances()
            return variable.copies(np.sqrt(self._layout.part(self._variance, variable)), "std")

    def sample(self, control: FunctionOrConstant, *, seed: int = 0) -> Any:
        """One draw, shaped as `std`. The draws of all controls with one seed belong together.

        For Functions they repeat on the same partition only.
        """
        variable, seed = self._check(control), _checks.count("seed", seed)
        if anywhere(self._comm, self._unbounded.any()):
            raise InputError("Some Constants have infinite variance; give them a prior to sample.")
        shared = np.random.default_rng([seed, 0, 1])
        draw = self._mean + shared.standard_normal(len(self._parameter_root)) @ self._parameter_root
        draw += (
            shared.standard_normal(len(self._values)) / np.sqrt(1 + self._values) @ self._vectors
        )
        with self._core.borrow():
            self._check(control)
            draw += self._uninformed_sample(seed)
            return variable.copies(self._layout.part(draw, variable), "sample")

    def _draw(self, axes: "Axes") -> None:
        axes.semilogy(np.arange(1, len(self.eigenvalues) + 1), self.eigenvalues, ".-")
        axes.axhline(1, color="k", linestyle=":")
        axes.set(xlabel="number", ylabel="eigenvalue", title="data against prior")
