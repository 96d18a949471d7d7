"""The Gaussian approximation of the posterior at the optimum."""

import math

import numpy as np

from .. import _checks
from .._errors import InputError
from .._mpi.collective import Array, Mask, anywhere, warn
from .._optimizer.iterate import Iterate
from .._petsc import lifetimes
from .._reduced.composition.system import System
from .._reduced.constraints.reporting import binds
from .._reduced.layout import Layout
from .._reduced.problem import Problem, core_of
from .._solve.shared import shared_by
from .gaussian import Gaussian
from .noise import Noise
from .posterior import Posterior

_MAX_PARAMETERS, _MOST_NAMED = 1_000, 10


def laplace(
    problem: Problem, *, rank: int = 50, samples: int = 400, noise: str = "given"
) -> Posterior:
    """Approximate exp(-J) by a Gaussian about the controls' current values, with Hessian GᵀG.

    The residuals in one control alone are its prior, as are penalties through a linear state that
    does not smooth it. All others are data. For the result to mean anything the weights must be
    inverse variances. An entry of a Constant that is at a bound is held fixed, with a warning.

    Args:
        problem: A solved problem.
        rank: How many eigenpairs of the data's Hessian, relative to the fields' prior, to keep.
        samples: From how many prior samples variances are estimated above 3,000 dofs.
        noise: "given" takes σ as it is stated. "fit" scales the σ of all point and integral data
            by one factor, so that χ² equals the degrees of freedom. The problem is not changed.

    Raises:
        InputError: If a Function is at a bound, its prior is missing or singular, or a
            constraint binds.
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
        _refuse_binding_constraints(reduced.system)
        borrowed.to_leave = solution = core.solution(borrowed)
        at = Iterate(reduced, solution)
        held = _held_at_bounds(at, reduced.layout)
        # The first test is the distance from the optimum in standard deviations, at most.
        if astray := at.scaled_gradient * at.residual_norm > 0.1 and at.scaled_gradient > 1e-3:
            warn("The controls are not at the optimum; call solve first.")
        misfits, factor = Noise(solution), 1.0
        if noise == "fit":
            misfits.check_has_data()
        lifetimes.collect(reduced.comm)
        gaussian = Gaussian(solution, solution.weights, rank, samples, held)
        if noise == "fit":
            gaussian.lease.end()
            factor = misfits.factor(gaussian.fitted)
            weights, guess = misfits.weights(factor), gaussian.scaled_spectrum(factor**-2)
            gaussian = Gaussian(solution, weights, rank, samples, held, guess)
            if not astray:
                _warn_if_moved(gaussian, solution.linearize(weights).gradient.array_r, factor)
        elif not astray:
            misfits.warn_if_unstated(gaussian.fitted)
        for doubt in gaussian.doubts:
            warn(doubt)
        return shared_by(reduced.comm, Posterior(core, borrowed, gaussian, factor))


def _refuse_binding_constraints(system: System) -> None:
    if names := [term.name for term in system.constraints if binds(system.comm, term)]:
        raise InputError(
            f"{names[0]} binds, and no Gaussian describes the posterior there. If it states what "
            "you know, write it as data with a small sigma, such as an IntegralResidual."
        )


def _held_at_bounds(at: Iterate, layout: Layout) -> Mask:
    """The entries of u at an active bound. They must be those of Constants, and get a warning."""
    if at.held is None or at.bounds is None:
        return np.zeros(layout.size, dtype=bool)
    of_constants = np.zeros(layout.size)
    constants = [variable for variable in layout.variables if not variable.is_field]
    for variable in constants:
        layout.part(of_constants, variable)[:] = 1.0
    if anywhere(at.comm, at.held[of_constants == 0].any()):
        raise InputError(
            "A bound is active on a Function, and no Gaussian describes the posterior there. Widen "
            "it, pin the dofs with Control(bcs=), or change variables, as to a logarithm."
        )
    # The first rank owns all entries of Constants.
    columns = (column[of_constants > 0] for column in (at.held, at.u, at.gradient, *at.bounds))
    facts = [
        f"{name} at {value:.6g}, "
        + ("its only value" if low == high else f"its {'lower' if slope > 0 else 'upper'} bound")
        for name, held, value, slope, low, high in zip(
            layout.names(constants), *at.comm.bcast(list(columns)), strict=True
        )
        if held
    ]
    if facts:
        more = f"; and {len(facts) - _MOST_NAMED} more" * (len(facts) > _MOST_NAMED)
        warn(
            f"Held fixed where a bound is active: {'; '.join(facts[:_MOST_NAMED])}{more}. The "
            "deviation is given as 0 there, and all others hold only if that value is the true one."
        )
    return at.held


def _warn_if_moved(gaussian: Gaussian, gradient: Array, factor: float) -> None:
    """Another σ shifts the balance between the data and a prior."""
    if (distance := math.sqrt(gaussian.variance_of(gradient, exactly=False))) > 1:
        warn(
            f"With σ scaled by {factor:.3g}, the optimum is {distance:.2g} standard deviations "
            "away from the controls. Multiply sigma by posterior.noise, or with a covariance "
            "divide the residual's weight by its square, and solve again."
        )
