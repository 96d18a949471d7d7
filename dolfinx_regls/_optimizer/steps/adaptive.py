"""The default steps for fields: γ follows the model's error, and a radius limits the length."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..._mpi.collective import Array, anywhere
from ..._petsc.linear_solver import TIGHT
from ..._switches import fast_paths
from ..elimination import EliminatingMetric
from ..iterate import Iterate, Step, Trial
from ..model.krylov import KrylovSolver
from ..model.minimize import minimize_model
from ..model.quadratic import ROUGHEST, Accuracy, LimitedMemoryBFGS, QuadraticModel
from ..model.recycling import KrylovSubspace, Recycler
from ..objective import Point
from ..parameters import Parameters
from ..settings import Settings, Subproblem
from .large_residual import AndersonAcceleration, HessianChoice
from .rule import ETA, GOOD_RHO, GROWTH, LEAST_GAMMA, StepRule, next_radius

_FIRST_DAMPING = 1e-3
"""The first γ of Gauss-Newton steps is this share of a lower bound on the largest curvature.

That is the usual share in Marquardt's method. A larger one slows nearly linear problems, and a
smaller one risks a rejected first step.
"""
_SLOWEST_FALL, _FASTEST_FALL = 3.0, 100.0
"""After a good step γ falls by a factor between these two.

The first is a usual factor in Marquardt's method. With the second, γ can go from 1e-3 to its least
in six steps.
"""
_RADIUS_SLACK = 1.2
"""A step may be so many times longer than the radius before it is shortened.

The radius moves by factors of two, so that it is no sharper than this. A shortened step also costs
Anderson's method its memory.
"""
_FEW_UNKNOWNS = 30
"""Up to so many unknowns an exact step costs little.

CG then ends within as many iterations, and a rough step of a field takes 5 to 50 anyway.
"""

_LOOSEST_THETA, _LOOSEST_CHEAP_THETA = 0.04, 0.005
"""The largest forcing term: if products cost solves, and if they are cheap beside a new iterate.

A larger one takes more iterations, each with new states and factors, and a smaller one more
products in each. With the second, benchmark G takes 672 solves instead of 896. The second also
serves beside eliminated parameters, whose part of g would hide the field's from a rough step.
"""
_STAND_IN_THETA = 1e-3
"""The forcing term for an H whose products cost no solve at all.

The step then has all but about a millionth of the model's decrease, unless H is ill-conditioned.
"""
_EXACT_MARGIN, _ROUGH_MARGIN = 0.3, 10.0
"""The error allowed to products, over the one that is sure to do no harm.

That bound is rarely reached, and a rough step is corrected by the next one anyway. Larger margins
save multigrid cycles, and cost iterations: with 30 for the second and solves as rough as 0.05,
benchmark F on a coarse mesh takes one more.
"""

_GEODESIC_THETA = 0.02
"""The forcing term of a geodesic correction.

The correction is at most half as long as the step, and this is half of the step's loosest forcing
term.
"""
_LARGEST_BEND = 1e12
"""A trial at which the model's gradient is so many times ‖g‖ is too far off to be corrected.

The limit only keeps CG from such numbers. The length of a correction decides whether it is used.
"""

_MEASURING_THETA = 1e-3
"""The forcing term of the CG run that measures the predicted decrease, without a curvature bound.

It is multiplied by the root of the least curvature. CG then misses at most a millionth of ‖g‖²/2.
"""
_MISSED = 0.1
"""Nor may that run miss more than this share of the tolerance. Each digit more costs iterations."""
_OVERESTIMATE = 100.0
"""An estimate of more than so many times the tolerance is not worth the solves to refine it.

Refining only raises it. A smaller factor lets `Forcing` learn the least curvature later, and a
larger one spends those solves earlier.
"""
_IDLE = 0.1
"""After a step that predicted less than this share of the tolerance, the decrease is measured.

A larger share spends CG runs on points that are no minimum yet, and a smaller one spends steps that
gain nothing.
"""
_CURVATURE_MARGIN = 0.1
"""If a measurement refutes the estimate, this share of the curvature that it shows is assumed.

The measurement stops early, and so overstates the curvature. A larger share repeats it in vain, and
a smaller one makes steps more accurate than they need be.
"""


class AdaptiveSteps(StepRule):
    """Runs a Krylov method once for each iterate, and shortens steps within its subspace.

    Args:
        settings: Those of the solve.
        subproblem: That of this run.
        start: The first iterate.
        parameters: A step may at first change each of them by no more than its size.
        gamma: The first damping, if an earlier run has left one.
        smoothed: Whether J has smoothed kinks, so that B changes from step to step.
    """

    _choice: HessianChoice | None

    def __init__(
        self,
        settings: Settings,
        subproblem: Subproblem,
        start: Iterate,
        parameters: Parameters,
        gamma: float | None,
        *,
        smoothed: bool,
    ) -> None:
        self._settings, self._parameters = settings, parameters
        piecewise = subproblem.piecewise
        self._quadratic = start.problem.quadratic and not piecewise
        exact = self._quadratic or piecewise or start.point.u.getSize() <= _FEW_UNKNOWNS
        self._forcing = Forcing(settings, subproblem, start, exact=exact, smoothed=smoothed)
        self._recycler = Recycler(start, changing_metric=smoothed)
        self._estimate = DecreaseEstimate(settings, self._recycler)
        # A given θ or H asks for plain steps.
        automatic = settings.hessian == "gauss-newton" and settings.theta is None
        regularised = bool(start.metric.floor) and start.bounds is None
        # One Krylov run may be enough, and keeping its directions would double the memory.
        one_run = self._quadratic and regularised
        # Nor do old directions suit a preconditioner that changes with every step.
        self._recycles = automatic and not (one_run or (piecewise and subproblem.preconditioned))
        # Across kinks, differences of gradients say nothing of the curvature.
        self._accelerates = fast_paths.anderson_steps and not (smoothed or piecewise)
        self.restart(start)
        costly = not (exact or smoothed or start.derivatives.has_cheap_products)
        if automatic and costly and fast_paths.quasi_newton_steps:
            lbfgs = gamma is None and _suits_lbfgs(start, parameters)
            self._choice = HessianChoice(start_with_lbfgs=lbfgs)
        self.gamma = gamma or self._first_gamma(start)

    def restart(self, at: Iterate) -> None:
        self._choice = None
        self._lbfgs, self._anderson = LimitedMemoryBFGS(), AndersonAcceleration()
        self._radius = math.inf
        self._relative_radius = math.inf if self._quadratic else 1.0  # for the parameters
        self._subspace: KrylovSubspace | None = None  # of the Krylov run at this iterate
        self._gauss_newton_limits = (math.inf, 0.0)  # γ and the radius, while L-BFGS has its turn
        self._latest_decrease = math.inf
        self.gamma = self._first_gamma(at)

    def _first_gamma(self, at: Iterate) -> float:
        share = 0.0 if self._quadratic else _FIRST_DAMPING
        # ‖g‖²/‖R‖² is a lower bound on the largest curvature, in the units of B, at no cost.
        curvature = (at.gradient_norm / (at.norm_scale or 1.0)) ** 2
        return max((share if self._hessian == "gauss-newton" else 1.0) * curvature, LEAST_GAMMA)

    @property
    def _hessian(self) -> str:
        return self._choice.hessian if self._choice else self._settings.hessian

    @property
    def _recycling(self) -> bool:
        return self._recycles and self._hessian == "gauss-newton"

    def _accuracy(self, at: Iterate) -> Accuracy:
        if self._settings.theta is not None:
            return Accuracy(self._settings.theta, strict=True, products=TIGHT)
        if self._hessian != "gauss-newton":
            return Accuracy(_STAND_IN_THETA, strict=False, products=TIGHT)
        return self._forcing(at, self._estimate.least_curvature)

    def propose(self, at: Iterate) -> Step:
        self._bent = False
        if self._subspace is not None and self._subspace.model.at is at:
            return self._shortened(self._subspace)
        hessian = self._lbfgs.stand_in(at, self._hessian)
        model = QuadraticModel(at, self.gamma, self._accuracy(at), hessian)
        self._recycler.latest = None
        recycler = self._recycler if self._recycling else None
        step = minimize_model(model, self._settings, recycler)
        self._forcing.note(model.largest_curvature)
        self._subspace = KrylovSubspace(model, step, self._recycler.latest)
        if step.predicted > 0 and self._excess(at, step.s, step.length) > _RADIUS_SLACK:
            shorter = self._shortened(self._subspace)
            return replace(shorter, iterations=step.iterations, note=step.note)
        if self._recycling and self._accelerates:
            return self._anderson.improve(model, step)
        return step

    def _relative_change(self, at: Iterate, s: Array) -> float:
        sizes, changes = self._parameters.sizes(at.u), np.abs(self._parameters.gather(s))
        return float((changes[sizes > 0] / sizes[sizes > 0]).max(initial=0.0))

    def _excess(self, at: Iterate, s: Array, length: float) -> float:
        """How many times too long the step is."""
        return max(length / self._radius, self._relative_change(at, s) / self._relative_radius)

    def _shortened(self, subspace: KrylovSubspace) -> Step:
        self._anderson.forget()
        return subspace.step(subspace.gamma_for(partial(self._excess, subspace.model.at)))

    def correction(self, at: Iterate, step: Step, reached: Point, rho: float) -> Step | None:
        """Geodesic acceleration: one more step of the same model, from the R that was reached.

        The bend of R lies mostly in the directions of large curvature, which the recycler has.
        """
        wanted = fast_paths.geodesic_steps and self._recycling and at.problem.sum_of_squares
        # The trial has displaced this iterate's factors, so only a rejection is worth new ones.
        if not wanted or rho >= ETA or self._quadratic or step.predicted <= at.measurable:
            return None
        model = QuadraticModel(at, step.gamma, self._accuracy(at))
        slope = at.gradient + at.least_squares.gradient_towards(reached)
        slope += step.gamma * model.metric(step.s)
        u = reached.u.array_r
        active = at.bounds and (u == at.bounds[0]) | (u == at.bounds[1])
        size = model.dual_norm(slope, active)
        if not size < _LARGEST_BEND * at.gradient_norm:
            return None
        solver = KrylovSolver(model, self._settings, self._recycler)
        move = solver.cg(slope, active, lambda _: _GEODESIC_THETA * size)
        # A second-order term of more than half of the step shows that the expansion fails.
        if not 0 < model.length(move) <= step.length / 2:
            return None
        self._bent = True
        return replace(step, s=step.s + move, iterations=step.iterations + model.iterations)

    def update(self, before: Iterate, trial: Trial) -> None:
        subspace, step = self._subspace, trial.step
        assert subspace is not None
        self._radius = next_radius(self._radius, step.length, trial)
        if trial.accepted and trial.rho is not None:
            self._subspace, self._latest_decrease = None, subspace.full_step.predicted
            self._update_gamma(subspace, step, trial.rho, trial.accepted)
            if trial.rho > GOOD_RHO:
                change = self._relative_change(before, step.s)
                self._relative_radius = max(self._relative_radius, GROWTH * change)
            if self._choice or self._hessian == "lbfgs":
                self._lbfgs.update(before, trial.accepted)
        if self._choice:
            self._choose_hessian(self._choice, subspace.model, trial)

    def _choose_hessian(self, choice: HessianChoice, model: QuadraticModel, trial: Trial) -> None:
        before = choice.hessian
        choice.update(model, trial, bent=self._bent)
        if choice.hessian == before:
            return
        self._subspace = None
        if choice.hessian == "lbfgs":
            self._gauss_newton_limits = self.gamma, self._radius
        else:  # the failures of L-BFGS say nothing of the Gauss-Newton model
            gamma, radius = self._gauss_newton_limits
            self.gamma, self._radius = min(self.gamma, gamma), max(self._radius, radius)

    def _update_gamma(
        self, subspace: KrylovSubspace, step: Step, rho: float, after: Iterate
    ) -> None:
        """Move towards the γ that would have made the model exact, if its step fits the radius."""
        fitted = step.gamma + (1 - rho) * 2 * step.predicted / step.length**2
        # The need for damping falls with the residual. Rough steps gain nothing from less of it.
        left = after.scale / subspace.model.at.scale if _has_fine_steps(after) else 1.0
        highest = step.gamma * min(1 / _SLOWEST_FALL, left) if rho > GOOD_RHO else step.gamma
        self.gamma = max(min(fitted, highest), step.gamma / _FASTEST_FALL, LEAST_GAMMA)
        if subspace.full_step.length > self._radius:
            fitting = subspace.gamma_for(lambda _, length: length / self._radius)
            self.gamma = max(self.gamma, fitting)

    def has_converged(self, at: Iterate, tolerance: float) -> bool:
        # The estimate can be far too high, which shows in steps that gain nothing.
        idle, self._latest_decrease = self._latest_decrease <= _IDLE * tolerance, math.inf
        return self._predicts_less(at, tolerance, likely=idle, early=False)

    def predicts_less(self, at: Iterate, decrease: float, *, likely: bool) -> bool:
        return self._predicts_less(at, decrease, likely=likely, early=True)

    def _predicts_less(self, at: Iterate, decrease: float, *, likely: bool, early: bool) -> bool:
        if self._subspace is not None and self._subspace.model.at is at and not likely:
            return False  # a step from here has been rejected, and nothing is new since
        model = QuadraticModel(at, self.gamma, self._accuracy(at))
        # Even at the largest curvature so far, g may predict too much to be worth an estimate.
        least = 0.5 * (at.gradient_norm / self._forcing.norm) ** 2
        if not likely and least > _OVERESTIMATE * decrease:
            return False
        estimate = self._estimate.upper_bound(model, decrease)
        if estimate <= decrease and at.metric.has_curvature_bound():
            return True
        worth_measuring = likely or estimate <= decrease
        return worth_measuring and self._estimate.measures_within(at, decrease, early=early)

    def is_minimum(self, at: Iterate, tolerance: float) -> bool:
        return self._estimate.measures_within(at, tolerance)


def _has_fine_steps(at: Iterate) -> bool:
    """Whether steps get the smaller forcing term."""
    return at.derivatives.has_cheap_products or isinstance(at.metric, EliminatingMetric)


def _suits_lbfgs(start: Iterate, parameters: Parameters) -> bool:
    """Whether the first Gauss-Newton steps would be long runs, or greedy between a field's bounds.

    Runs are long without a regulariser. But beside parameters, L-BFGS leads the fields to do their
    work, which takes many steps to undo.
    """
    if not parameters.count:
        return not start.metric.floor or start.bounds is not None
    if start.bounds is None or isinstance(start.metric, EliminatingMetric):
        return False
    in_field = parameters.spread(np.ones(parameters.count)) == 0
    return anywhere(start.comm, (np.isfinite(start.bounds) & in_field).any())


class Forcing:
    """Chooses the forcing term θ, and the accuracy of the products with H.

    Steps are either `exact`, as far as the stopping test needs that, or tighten as ‖R‖ falls.

    Attributes:
        norm: A lower bound on √‖H‖ in the metric.
    """

    def __init__(
        self,
        settings: Settings,
        subproblem: Subproblem,
        start: Iterate,
        *,
        exact: bool,
        smoothed: bool,
    ) -> None:
        self._eps_g, self._eps_decrease = settings.eps_g, subproblem.eps_decrease(settings)
        self._exact, self._polish = exact, subproblem.polish
        # Multipliers and stages of smoothing must settle first, however little J then changes.
        self._eps_J = 0.0 if subproblem.tolerance or smoothed else settings.eps_J
        self._first_norm_scale = start.norm_scale or 1.0
        self.norm = 1.0

    def note(self, curvature: float) -> None:
        """Take in a Rayleigh quotient of H."""
        self.norm = max(self.norm, math.sqrt(curvature))

    def __call__(self, at: Iterate, least_curvature: float) -> Accuracy:
        # Tighter steps pay only as far as the model is exact, that is, as the residual vanishes.
        loosest = _LOOSEST_CHEAP_THETA if _has_fine_steps(at) else _LOOSEST_THETA
        theta = 0.0 if self._exact else min(loosest, at.norm_scale / self._first_norm_scale)
        final = math.sqrt(self._eps_decrease * least_curvature)  # the scaled gradient at the end
        scaled = at.gradient_norm / (at.norm_scale or 1.0)
        if self._eps_g is not None:
            # B may give g a smaller norm than the one that eps_g is compared with.
            given = self._eps_g * (
                scaled / at.scaled_gradient if scaled < at.scaled_gradient else 1
            )
            final = min(final, given) if self._polish else given
        # An error in the adjoint is magnified by at most √‖H‖. It can only slow the iteration,
        # since J and g come from accurate solves.
        self.norm = max(self.norm, scaled)
        negligible = math.sqrt(2 * self._eps_J * least_curvature)  # the gradient that meets eps_J
        wanted = max(theta, final / (scaled or 1.0), negligible / (at.gradient_norm or 1.0))
        margin = _EXACT_MARGIN if self._exact else _ROUGH_MARGIN
        accuracy = Accuracy(
            theta, strict=False, products=TIGHT, enough=final / 2, negligible=negligible / 2
        )
        if fast_paths.rough_products:
            accuracy.products = min(max(margin * wanted / self.norm, TIGHT), ROUGHEST)
            accuracy.relaxing = at.bounds is None  # with bounds, the products are used again
        return accuracy


class DecreaseEstimate:
    """The decrease ½ gᵀH⁺g that an undamped step predicts, within the bounds.

    Attributes:
        least_curvature: The least sᵀHs/sᵀBs that is reckoned with.
    """

    def __init__(self, settings: Settings, recycler: Recycler) -> None:
        self._settings, self._recycler = replace(settings, step="cg"), recycler
        self.least_curvature = 1.0

    def _bound(self, model: QuadraticModel, tolerance: float) -> float:
        least, half_square = self.least_curvature, 0.5 * model.at.gradient_norm**2
        if half_square <= least * tolerance:
            return half_square / least
        return (1 + model.gamma / least) * self._recycler.largest_decrease(model, least)

    def upper_bound(self, model: QuadraticModel, tolerance: float) -> float:
        """An estimate from earlier Krylov runs, which is only rough far above the tolerance.

        It is an upper bound if the metric has a curvature bound.
        """
        estimate = self._bound(model, tolerance)
        if estimate > _OVERESTIMATE * tolerance:
            return estimate
        least = model.at.metric.least_curvature()
        if least >= self.least_curvature:
            return estimate
        self.least_curvature = least
        return self._bound(model, tolerance)

    def measures_within(self, at: Iterate, tolerance: float, *, early: bool = False) -> bool:
        """Run CG without damping, until it has converged or gained more than the tolerance.

        Without a curvature bound, any decrease may lie in a small part of g. An `early` run, far
        from the default end, therefore goes on to the residual that a run there would reach.
        """
        # A few stiff directions may fill g, and hide those in which the decrease lies.
        theta = math.sqrt(2 * _MISSED * tolerance) / (at.gradient_norm or 1.0)
        if not at.metric.has_curvature_bound():
            final = math.sqrt(self._settings.eps_decrease) * at.norm_scale
            left = final / at.gradient_norm if early and final < at.gradient_norm else 1.0
            theta = min(theta, _MEASURING_THETA * left)
        theta *= math.sqrt(at.metric.least_curvature())
        accuracy = Accuracy(theta, strict=False, products=TIGHT, ceiling=tolerance)
        model = QuadraticModel(at, LEAST_GAMMA, accuracy)
        predicted = minimize_model(model, self._settings, self._recycler).predicted
        if predicted > tolerance and not at.metric.has_curvature_bound():
            least = min(self.least_curvature, at.gradient_norm**2 / (2 * predicted))
            self.least_curvature = max(_CURVATURE_MARGIN * least, LEAST_GAMMA)
        return predicted <= tolerance and not model.note
