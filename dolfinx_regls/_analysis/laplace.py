"""The Gaussian approximation of the posterior at the optimum."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from .._errors import InputError, ReglsError
from .._forms.variables import FunctionOrConstant, Variable
from .._mpi.collective import Array, anywhere, warn
from .._optimizer.iterate import Iterate
from .._petsc import lifetimes
from .._reduced.core import Core
from .._reduced.problem import Problem, core_of
from .._reduced.reduced import Solution
from .._solve.shared import Shared, shared_by
from .gaussian import Gaussian
from .noise import Noise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PARAMETERS = 1_000


def laplace(
    problem: Problem, *, rank: int = 50, samples: int = 400, noise: str = "given"
) -> "Posterior":
    """Approximate exp(-J) by a Gaussian about the controls' current values, with Hessian GᵀG.

    The residuals in one control alone are its prior, and all others are data. For the result to
    mean anything the weights must be inverse variances.

    Args:
        problem: A solved problem.
        rank: How many eigenpairs of the data's Hessian, relative to the fields' prior, to keep.
        samples: From how many prior samples variances are estimated above 3,000 dofs.
        noise: "given" takes σ as it is stated. "fit" scales the σ of all point and integral data
            by one factor, so that χ² equals the degrees of freedom. The problem is not changed.

    Raises:
        InputError: If a bound is active, or a Function's prior is missing or singular.
    """
    core = core_of("laplace", problem)
    rank, samples = (
        _checks.count("rank", rank, minimum=1),
        _checks.count("samples", samples, minimum=2),
    )
    _checks.choice("noise", noise, ("given", "fit"))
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
        if astray := at.scaled_gradient * at.residual_norm > 0.1 and at.scaled_gradient > 1e-3:
            warn("The controls are not at the optimum; call solve first.")
        misfits, factor = Noise(solution), 1.0
        if noise == "fit":
            misfits.check_has_data()
        lifetimes.collect(reduced.comm)
        gaussian = Gaussian(solution, solution.weights, rank, samples)
        if noise == "fit":
            gaussian.lease.end()
            factor = misfits.factor(gaussian.fitted)
            gaussian = Gaussian(solution, weights := misfits.weights(factor), rank, samples)
            if not astray:
                _warn_if_moved(gaussian, solution.linearize(weights).gradient.array_r, factor)
        elif not astray:
            misfits.warn_if_unstated(gaussian.fitted)
        for doubt in gaussian.doubts:
            warn(doubt)
        return shared_by(reduced.comm, Posterior(core, solution, gaussian, factor))


def _warn_if_moved(gaussian: Gaussian, gradient: Array, factor: float) -> None:
    """Another σ shifts the balance between the data and a prior."""
    if (distance := gaussian.spread_of(gradient)) > 1:
        warn(
            f"With σ scaled by {factor:.3g}, the optimum is {distance:.2g} standard deviations "
            "away from the controls. Multiply sigma by posterior.noise, or with a covariance "
            "divide the residual's weight by its square, and solve again."
        )


class Posterior(Shared):
    """What `laplace` returns. Its methods are collective, and need the problem to be open.

    Attributes:
        eigenvalues: Those of the data's Hessian relative to the prior, falling. Directions above 1
            are decided by the data. With Functions among the controls these are theirs; Constants
            without a definite prior are scaled to a unit diagonal instead.
        covariance: That of all entries of the Constants, in order; exact for any rank.
        correlation: The same, normalised.
        std_error: The relative standard error of `std` for Functions; 0 if it is computed exactly.
        noise: The factor on the data's σ: 1, unless it was fitted.
    """

    def __init__(self, core: Core, solution: Solution, gaussian: Gaussian, noise: float) -> None:
        self._core, self._reduced, self._gaussian = core, solution.reduced, gaussian
        self._comm, self._layout = solution.reduced.comm, solution.reduced.layout
        self._mean = solution.u.array_r.copy()
        self._variance: Array | None = None
        self.eigenvalues, self.covariance = gaussian.eigenvalues, gaussian.covariance
        self.std_error, self.noise = gaussian.std_error, noise
        spread = np.sqrt(np.diag(self.covariance))
        with np.errstate(invalid="ignore"):
            self.correlation: Array = self.covariance / np.outer(spread, spread)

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
                self._variance = self._gaussian.variances()
            return variable.copies(np.sqrt(self._layout.part(self._variance, variable)), "std")

    def sample(self, control: FunctionOrConstant, *, seed: int = 0) -> Any:
        """One draw, shaped as `std`. The draws of all controls with one seed belong together.

        For Functions they repeat on the same partition only.
        """
        variable, seed = self._check(control), _checks.count("seed", seed)
        if anywhere(self._comm, self._gaussian.unbounded.any()):
            raise InputError("Some Constants have infinite variance; give them a prior to sample.")
        with self._core.borrow():
            self._check(control)
            draw = self._mean + self._gaussian.sample(seed)
            return variable.copies(self._layout.part(draw, variable), "sample")

    def _draw(self, axes: "Axes") -> None:
        axes.semilogy(np.arange(1, len(self.eigenvalues) + 1), self.eigenvalues, ".-")
        axes.axhline(1, color="k", linestyle=":")
        axes.set(xlabel="number", ylabel="eigenvalue", title="data against prior")
