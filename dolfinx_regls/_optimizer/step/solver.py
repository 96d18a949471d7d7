"""Computes a step: the choice of H, of the Krylov method and of its accuracy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._mpi.collective import Array, Mask, dot
from ..._petsc import events
from ..._petsc.linear_solver import TIGHT
from ..._petsc.matrices import Product, as_product
from ..iterate import Iterate
from ..settings import FEW, Settings
from . import krylov
from .acceleration import Acceleration
from .box import bounded_step
from .lbfgs import LimitedMemoryBFGS
from .model import ROUGHEST, Accuracy, Model
from .recycling import Recycler


@dataclass(frozen=True)
class Step:
    """A step s for the damping γ, with m(0) - m(s) and sᵀBs."""

    s: Array
    gamma: float
    predicted: float
    squared_length: float
    iterations: int
    note: str


class StepSolver:
    """Minimises m(s) = gᵀs + ½ sᵀ(H + γB)s."""

    def __init__(self, settings: Settings, start: Iterate, *, affine: bool) -> None:
        self._settings = settings
        # One exact step solves an affine problem, and with a few unknowns it costs little.
        self._exact = affine or start.point.u.getSize() <= FEW
        self._first_residual = start.residual_norm
        self._norm = 1.0  # a lower bound on ‖G‖ in the metric
        self._lbfgs = LimitedMemoryBFGS()
        self._acceleration = Acceleration()
        self._recycler = Recycler(start.comm, start.u.size)

    def learn(self, before: Iterate, after: Iterate) -> None:
        """Take in an accepted step."""
        if self._settings.hessian == "lbfgs":
            self._lbfgs.learn(before, after)

    def __call__(self, at: Iterate, gamma: float, *, hessian: str | None = None) -> Step:
        hessian = hessian or self._settings.hessian
        adaptive = hessian == "gauss-newton" and self._settings.theta is None
        accuracy = self._accuracy(at, hessian)
        model = Model(at, self._hessian(at, hessian), gamma, accuracy)
        # Only the Gauss-Newton model has a Jacobian for LSQR; the others cost no PDE solve.
        use_lsqr = self._settings.step == "lsqr" and hessian == "gauss-newton"
        options = self._settings.options
        # Bounds change the matrix within a step.
        recycler = self._recycler if adaptive and not self._exact and at.bounds is None else None

        def solve(
            start: Array | None, slope: Array, held: Mask | None, tolerance: krylov.Tolerance
        ) -> Array:
            step = krylov.lsqr(model, start, held, tolerance, options) if use_lsqr else None
            if step is None:
                step = krylov.conjugate_gradients(model, slope, held, tolerance, options, recycler)
            return step

        with events.STEP:
            if at.bounds is None:
                s = solve(None, at.gradient, None, model.tolerance)
                # Krylov iterates minimise the model along themselves: sᵀ(H + γB)s = -gᵀs.
                predicted = -0.5 * dot(at.comm, at.gradient, s)
            else:
                s, predicted = bounded_step(model, solve, at.bounds[0] - at.u, at.bounds[1] - at.u)
        self._recycler.close_run(gamma)
        self._norm = max(self._norm, math.sqrt(model.largest_curvature))
        length = dot(at.comm, s, model.metric(s))
        if adaptive:
            better = self._acceleration.improve(at, s, predicted, 0.5 * gamma * length)
            if better is not None:
                s, predicted = better
                length = dot(at.comm, s, model.metric(s))
        return Step(s, gamma, predicted, length, model.iterations, model.note)

    def _hessian(self, at: Iterate, kind: str) -> Callable[[float], Product]:
        if kind == "gauss-newton":
            return lambda tolerance: as_product(at.derivatives.gauss_newton(tolerance))
        product = self._lbfgs.product(at) if kind == "lbfgs" else np.zeros_like
        return lambda _: product

    def _accuracy(self, at: Iterate, hessian: str) -> Accuracy:
        settings = self._settings
        if settings.theta is not None:
            return Accuracy(settings.theta, strict=True, eps_g=0.0, products=TIGHT)
        if hessian != "gauss-newton":
            return Accuracy(1e-4, strict=False, eps_g=0.0, products=TIGHT)
        # Tighter steps pay only as far as the model is exact, that is, as the residual vanishes.
        theta = 0.0 if self._exact else min(0.03, at.residual_norm / self._first_residual)
        # An error in the adjoint is magnified by at most ‖G‖. It can only slow the iteration,
        # since J and g come from accurate solves.
        self._norm = max(self._norm, at.scaled_gradient)
        wanted = max(theta, settings.eps_g / (at.scaled_gradient or 1.0))
        # That bound is rarely reached, and a rough step is corrected by the next one anyway.
        margin = 0.3 if self._exact else 3.0
        products = min(max(margin * wanted / self._norm, TIGHT), ROUGHEST)
        return Accuracy(theta, strict=False, eps_g=settings.eps_g, products=products, relaxing=True)
