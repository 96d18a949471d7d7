"""The Gaussian approximation of the posterior at the optimum."""

import math
from contextlib import suppress

import numpy as np

from .. import _checks
from .._constraints.term import constraint_terms
from .._errors import InputError, StateSolveError, shown
from .._mpi.agreement import agreed
from .._mpi.collective import Array, Mask, anywhere, largest, warn
from .._mpi.groups import Groups
from .._optimizer.iterate import Iterate
from .._petsc import lifetimes
from .._petsc.linear_solver import TIGHT
from .._petsc.matrices import as_product
from .._problem.problem import Problem, compiled_of
from .._reduced.reduced import Solution
from .._solve.result import shared_by
from .._terms.term import Term
from .._workspace.layout import Layout
from .gaussian import Gaussian
from .noise import Noise
from .posterior import Posterior

_MAX_PARAMETERS = 1_000
"""Each entry of a Constant costs sweeps and several vectors like u, and their Hessian is dense. The
limit is a round number, at which that takes thousands of sweeps."""
_MOST_NAMED = 10
"""A warning names so many entries at their bounds, which fill a few lines."""
_ASTRAY = 0.15
"""The distance from the optimum that is warned of. Within it, no estimate is off by more than that
share of its own standard deviation, which adds 2 % to its mean square error. A fit with
`eps_J=0.01` ends within √0.02 = 0.14."""
_TOUCHING = 1e-9
"""A constraint that is broken by less than this share of its values counts as met. It is the
default `eps_c`, to which `solve` meets constraints."""
_ROUNDING = 1e-12
"""A step that passes a bound by less than this share of it does not break it. That allows for some
thousand units of rounding in the values."""


def laplace(
    problem: Problem, *, rank: int = 50, samples: int = 400, noise: str = "given"
) -> Posterior:
    """Approximate exp(-J) by a Gaussian about the controls' current values, with Hessian GᵀG.

    The residuals in one control alone are its prior, as are penalties through a linear state that
    does not smooth it. All others are data. For the result to mean anything the weights must be
    inverse variances. An entry of a Constant that is at a bound is held fixed, with a warning.
    It also warns if the controls are more than 0.15 standard deviations from the optimum, or if χ²
    is far above the number of data.

    Args:
        problem: A solved problem.
        rank: How many eigenpairs of the data's Hessian, relative to the fields' prior, to keep.
        samples: From how many prior samples variances are estimated above 3,000 dofs.
        noise: "given" takes σ as it is stated. "fit" scales the σ of all point and integral data
            by one factor, so that χ² equals the degrees of freedom. The problem is not changed.

    Raises:
        InputError: If a Function is at a bound, its prior is missing or singular, or a
            constraint binds.

    Example:
        >>> regls.solve(problem)
        >>> deviation = regls.laplace(problem, rank=40).std(u)
    """
    compiled = compiled_of("laplace", problem)
    groups = compiled.groups
    agreed(groups.comm, "laplace", rank=rank, samples=samples, noise=noise)
    rank = _checks.count("rank", rank, minimum=1)
    samples = _checks.count("samples", samples, minimum=2)
    _checks.choice("noise", noise, ("given", "fit"))
    with compiled.whole_call("laplace") as call:
        reduced = call.reduced
        constants = [variable for variable in reduced.layout.variables if variable.is_replicated]
        if sum(constant.depth * constant.global_size for constant in constants) > _MAX_PARAMETERS:
            raise InputError(f"laplace takes at most {_MAX_PARAMETERS} entries of Constants.")
        with groups.together():
            for term in constraint_terms(reduced.system):
                if np.equal(*term.read_bounds()):
                    raise _binding(term)
        solution = compiled.solve_and_keep(call).with_local_model()
        at = Iterate(call.problem, solution)
        held = _held_at_bounds(at, reduced.layout, groups)
        misfits, factor = Noise(solution), 1.0
        if noise == "fit":
            misfits.check_has_data()
        lifetimes.collect(reduced.comm)
        gaussian = Gaussian(solution, solution.weights, rank, samples, held)
        _refuse_binding_constraints(gaussian, at.gradient)
        # Misfits above σ widen the true deviations, and make J too large to be minimised so finely.
        astray = _distance(gaussian, at.gradient, _ASTRAY * max(misfits.size(), 1.0))
        if astray:
            warn(
                f"The controls are not at the optimum, but about {astray:.2g} standard deviations "
                "from it, so that the deviations mean nothing. Call solve, and if it does not "
                "converge, follow its warning. If it has converged, call it again with eps_R=0 and "
                "eps_g=0, and without eps_J, which runs until J stops falling."
            )
        if noise == "fit":
            gaussian.lease.end()
            factor = misfits.factor(gaussian.fitted)
            weights, guess = misfits.weights(factor), gaussian.scaled_spectrum(factor**-2)
            gaussian = Gaussian(solution, weights, rank, samples, held, guess)
            if not astray:
                _warn_if_moved(gaussian, solution.linearize(weights).gradient.array_r, factor)
        elif not astray:
            misfits.warn_if_unstated(gaussian.fitted)
            misfits.warn_if_missed()
        for message in gaussian.warnings:
            warn(message)
        return shared_by(groups.comm, Posterior(compiled, call, gaussian, factor))


def _distance(gaussian: Gaussian, gradient: Array, allowed: float) -> float:
    """The length of the Gauss-Newton step in standard deviations, or 0 if that is `allowed`."""
    square = gaussian.variance_of(gradient, exactly=False)  # an upper bound that takes no sweep
    if square > allowed**2 and not gaussian.complete:
        # CG may fail if the rank is far too small. The bound and its warning then stand.
        with suppress(StateSolveError):
            square = gaussian.variance_of(gradient, exactly=True)
    return math.sqrt(square) if square > allowed**2 else 0.0


def _binding(term: Term) -> InputError:
    return InputError(
        f"{term.name} binds, and no Gaussian describes the posterior there. If it states what "
        "you know, write it as data with a small sigma, such as an IntegralResidual."
    )


def _refuse_binding_constraints(gaussian: Gaussian, gradient: Array) -> None:
    """A constraint binds if the Gauss-Newton step breaks it. That needs no multipliers."""
    centre, groups = gaussian.centre, gaussian.centre.problem.groups
    if groups.total(len(constraint_terms(centre.reduced.system))):
        step = groups.spread(-gaussian.times(gradient))
        with groups.together():
            _refuse_broken_constraints(centre.own, step)


def _refuse_broken_constraints(centre: Solution, step: Array) -> None:
    reduced, snapshot = centre.reduced, centre.snapshot
    for term in constraint_terms(reduced.system):
        evaluations = {**centre.evaluations, term: term.local_model(snapshot)}
        widened = Solution(reduced, centre.u, snapshot, evaluations, centre.values)
        derivatives = widened.linearize({term: 1.0})
        scale = np.sqrt(np.concatenate([term.samples(n).measure[:, 0] for n in term.levels]))
        change = as_product(derivatives.jacobian(TIGHT))(step)
        values = (derivatives.residual().array_r + change)[scale > 0] / scale[scale > 0]
        nearest = np.clip(values, *term.read_bounds())
        beyond = np.abs(values - nearest)
        broken = beyond > _TOUCHING * largest(reduced.comm, values)
        # That test alone misses a bound beside a large offset, or beside far larger values.
        stepped = np.minimum(beyond, np.abs(change[scale > 0]) / scale[scale > 0])
        broken |= (nearest != 0) & (stepped > _ROUNDING * np.abs(nearest))
        if anywhere(reduced.comm, broken.any()):
            raise _binding(term)


def _held_at_bounds(at: Iterate, layout: Layout, groups: Groups) -> Mask:
    """The entries of u at an active bound. They must be those of Constants, and get a warning."""
    if at.active is None or at.bounds is None:
        return np.zeros(at.u.size, dtype=bool)
    of_constants = np.zeros(layout.size)
    constants = [variable for variable in layout.variables if variable.is_replicated]
    for variable in constants:
        layout.part(of_constants, variable)[:] = 1.0
    of_constants = groups.owned(of_constants)
    if anywhere(at.comm, at.active[of_constants == 0].any()):
        raise InputError(
            "A bound is active on a Function, and no Gaussian describes the posterior there. Widen "
            "it, pin the dofs with Control(bcs=), or change variables, as to a logarithm."
        )
    # The first rank owns all entries of Constants.
    columns = (column[of_constants > 0] for column in (at.active, at.u, at.gradient, *at.bounds))
    facts = [
        f"{name} at {shown(value)}, "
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
    return at.active


def _warn_if_moved(gaussian: Gaussian, gradient: Array, factor: float) -> None:
    """Warn if the fitted σ, which shifts the balance of data and prior, moves the optimum."""
    distance = _distance(gaussian, gradient, 1.0)
    if distance:
        warn(
            f"With σ scaled by {factor:.3g}, the optimum is {distance:.2g} standard deviations "
            "away from the controls. Multiply sigma by posterior.noise, or with a covariance "
            "divide the residual's weight by its square, and solve again."
        )
