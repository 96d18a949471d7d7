"""Minimises the model over the entries that are not active, by PETSc's CG or LSQR."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..._errors import InputError, StateSolveError
from ..._mpi.collective import Array, Mask, dot, total
from ..._petsc.errors import called_by_petsc, in_words, own_errors
from ..._petsc.linear_solver import TIGHT
from ..._petsc.matrices import Product, as_product, precondition, shell, vector
from ..._switches import fast_paths
from ..settings import Settings
from .quadratic import QuadraticModel, pairs_within
from .recycling import Recycler

Tolerance = Callable[[float], float]
"""Gives the residual norm at which to stop, from the decrease that this run has made."""
DirectionCallback = Callable[[Array, Array, float], bool]
"""Gets each direction of CG, its whole image and its step length. True ends the run."""

_Reason = PETSc.KSP.ConvergedReason
_MAX_ITERATIONS = 1000
"""The most iterations of one Krylov run, unless the option ksp_max_it overrides this.

A usual step takes 5 to 50. A run that is cut short still gives a step, so that the limit only
bounds the cost of one.
"""
_NEVER_DIVERGED = 1e300
"""This turns PETSc's test for divergence off. CG's residual may rise while the model falls."""
_RESIDUAL_BYTES, _FEWEST_RESIDUALS, _MOST_RESIDUALS = 2**29, 8, 200
"""The room for reorthogonalisation on the average rank, and the limits on its residuals.

The 200 are four times as many as a usual step needs, and fit up to 160,000 entries on a rank. Less
room costs solves, and more costs memory and dot products.
"""


class KrylovSolver:
    """Runs the Krylov method that the settings name, on one model."""

    def __init__(
        self, model: QuadraticModel, settings: Settings, recycler: Recycler | None
    ) -> None:
        self.model, self._options, self._recycler = model, settings.options, recycler
        # Only the Gauss-Newton model has a Jacobian for LSQR.
        has_jacobian = model.stand_in is None and model.at.problem.sum_of_squares
        self._use_lsqr = settings.step == "lsqr" and has_jacobian

    def solve(
        self,
        start: Array | None,
        slope: Array,
        active: Mask | None,
        tolerance: Tolerance,
        callback: DirectionCallback | None = None,
    ) -> Array:
        """The correction of the step `start`, at which the model has the gradient `slope`."""
        if self._use_lsqr:
            correction, reason = self._lsqr(start, active, tolerance)
            if reason != _Reason.DIVERGED_BREAKDOWN:  # which it does at the exact solution
                return correction
        return self.cg(slope, active, tolerance, callback)

    def cg(
        self,
        slope: Array,
        active: Mask | None,
        tolerance: Tolerance,
        callback: DirectionCallback | None = None,
    ) -> Array:
        """Solve (H + γB)s = -slope."""
        model, at, recycler = self.model, self.model.at, self._recycler
        inverse = at.inverse if active is None else as_product(at.metric.inverse(active))
        first_norm = at.gradient_norm if slope is at.gradient else model.dual_norm(slope, active)
        recycled = recycler.preconditioner(model, inverse, active) if recycler else None
        decrease, curvature, last_norm = 0.0, math.inf, 0.0
        unit = 1.0  # takes the preconditioner's norm to that of B⁻¹
        latest = (slope, slope)

        def product(direction: Array) -> Array:
            nonlocal curvature, latest
            hessian, metric = model.hessian(direction, unit * last_norm), model.metric(direction)
            curvature = model.curvature(np.array([direction @ hessian, direction @ metric]))
            image = hessian + model.gamma * metric
            if callback:
                latest = (direction.copy(), image)
            if recycler:
                recycler.note(direction, image)
            return _without(image, active)

        def converged(iteration: int, norm: float) -> bool:
            nonlocal decrease, last_norm, unit
            done = False
            if iteration == 0 and recycler and norm > 0:
                unit = first_norm / norm
            if iteration > 0 and curvature > 0:
                decrease += 0.5 * (last_norm**2 / math.sqrt(curvature)) ** 2
                done = callback is not None and callback(*latest, last_norm**2 / curvature)
            last_norm = norm
            return done or unit * norm <= tolerance(decrease)

        operator = shell(at.comm, (slope.size, slope.size), product)
        preconditioner = recycled or inverse
        if fast_paths.reorthogonalisation:
            preconditioner = _Reorthogonalised(model, preconditioner)
        rhs = -_without(slope, active)
        correction, _ = self._run("cg", (operator, operator), preconditioner, converged, rhs)
        if recycler:
            recycler.close_run(model, active)
        return correction

    def _lsqr(
        self, start: Array | None, active: Mask | None, tolerance: Tolerance
    ) -> tuple[Array, int]:
        """Minimise ‖[R; 0] + [G; √γ L](start + s)‖, where LᵀL = B."""
        model, at = self.model, self.model.at
        # LSQR forms g anew from R, whose part in the range of G may be tiny.
        accuracy = max(model.accuracy.products * min(at.scaled_gradient, 1.0), TIGHT)
        jacobian, root = at.least_squares.jacobian(accuracy), at.metric.root()
        forward, backward = as_product(jacobian), as_product(jacobian, adjoint=True)
        damp, damp_backward = as_product(root), as_product(root, adjoint=True)
        split, weight = jacobian.getLocalSize()[0], math.sqrt(model.gamma)

        def stacked(s: Array) -> Array:
            rows, damping = forward(s), damp(s)
            model.curvature(np.array([rows @ rows, damping @ damping]))
            return np.concatenate([rows, weight * damping])

        def adjoint(rows: Array) -> Array:
            return _without(backward(rows[:split]) + weight * damp_backward(rows[split:]), active)

        residual = at.least_squares.residual()
        rhs = -np.concatenate([residual.array_r, np.zeros(root.getLocalSize()[0])])
        if start is not None:
            rhs -= stacked(start)
        inverse = at.metric.inverse(active)
        products = _Bidiagonalisation(at.comm, stacked, adjoint, as_product(inverse))
        first_norm = math.sqrt(dot(at.comm, rhs, rhs))

        def converged(iteration: int, norm: float) -> bool:
            decrease = 0.5 * (first_norm - norm) * (first_norm + norm)
            small = iteration > 0 and products.normal_residual(norm) <= tolerance(decrease)
            return norm == 0 or small

        operator = shell(at.comm, (rhs.size, at.u.size), products.forward, products.backward)
        return self._run("lsqr", (operator, inverse), products.precondition, converged, rhs)

    def _run(
        self,
        method: str,
        operators: tuple[PETSc.Mat, PETSc.Mat],
        preconditioner: Product,
        converged: Callable[[int, float], bool],
        rhs: Array,
    ) -> tuple[Array, int]:
        """The solution and PETSc's reason. The first of the operators is destroyed."""
        model, options = self.model, self._options
        if options.get("ksp_type") not in (None, method) or options.get("pc_type") is not None:
            raise InputError(
                "The step solver's ksp_type and pc_type cannot be set as options: choose the "
                "method with step=, and its preconditioner with Problem(metric=)."
            )

        @called_by_petsc
        def test(_: PETSc.KSP, iteration: int, norm: float) -> int:
            return int(_Reason.CONVERGED_ATOL if converged(iteration, norm) else _Reason.ITERATING)

        ksp = PETSc.KSP().create(operators[0].comm)
        b, x = vector(model.comm, rhs), vector(model.comm, np.zeros_like(model.at.u))
        try:
            ksp.setOptionsPrefix(options.prefix)
            ksp.setOperators(*operators)
            ksp.setType(method)
            precondition(ksp, preconditioner)
            ksp.setTolerances(atol=0.0, divtol=_NEVER_DIVERGED, max_it=_MAX_ITERATIONS)
            if method == "cg":
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            with options.active({}):
                with options.blamed():
                    ksp.setFromOptions()
                ksp.setErrorIfNotConverged(False)  # a step that is cut short is noted
                given = options.get("ksp_rtol") is not None or options.get("ksp_atol") is not None
                # The user's tolerance is for steps. A measurement would understate the decrease.
                if not given or model.accuracy.ceiling < math.inf:
                    ksp.setConvergenceTest(test)
                with own_errors():
                    ksp.solve(b, x)
            model.iterations += ksp.getIterationNumber()
            reason = ksp.getConvergedReason()
            if reason == _Reason.DIVERGED_NANORINF:
                raise StateSolveError(f"The step solver {in_words(ksp)}.")
            if reason < 0 and reason != _Reason.DIVERGED_BREAKDOWN:
                # Every Krylov iterate lowers the model, and ρ tests it like any other step.
                model.note = f"the step solver {in_words(ksp)}"
            return x.array_r.copy(), reason
        finally:
            for handle in (b, x, ksp, operators[0]):
                handle.destroy()


def _without(x: Array, active: Mask | None) -> Array:
    return x if active is None else np.where(active, 0.0, x)


class _Reorthogonalised:
    """A preconditioner that keeps CG's residuals orthogonal.

    Rounding would otherwise make CG find the large eigenvalues again and again, at two PDE solves
    each time.
    """

    def __init__(self, model: QuadraticModel, inverse: Product) -> None:
        self._comm, self._inverse, self._count = model.comm, inverse, 0
        room = np.clip(pairs_within(model.at, _RESIDUAL_BYTES), _FEWEST_RESIDUALS, _MOST_RESIDUALS)
        self._residuals, self._images = np.empty((2, int(room), model.at.u.size))

    def __call__(self, residual: Array) -> Array:
        count = self._count
        overlap = total(self._comm, self._images[:count] @ residual)
        residual = residual - overlap @ self._residuals[:count]
        image = self._inverse(residual)
        square = dot(self._comm, residual, image)
        if count < len(self._residuals) and square > 0:
            self._residuals[count] = residual / math.sqrt(square)
            self._images[count] = image / math.sqrt(square)
            self._count += 1
        return image


class _Bidiagonalisation:
    """Reads LSQR's α and β off the products that it asks for, which gives ‖Aᵀr‖.

    petsc4py does not expose that norm, and PETSc's own test of it depends on the units.
    """

    def __init__(
        self, comm: MPI.Comm, forward: Product, backward: Product, inverse: Product
    ) -> None:
        self._comm, self._forward, self._backward, self._inverse = comm, forward, backward, inverse
        self._left: Array | float = 0.0
        self._unscaled: Array | None = None
        self._alpha = self._beta = self._pivot = 0.0

    def forward(self, right: Array) -> Array:
        image = self._forward(right)
        self._unscaled = image - self._alpha * self._left
        return image

    def backward(self, left: Array) -> Array:
        if self._unscaled is not None:
            self._beta = dot(self._comm, left, self._unscaled)
        self._left = left.copy()
        return self._backward(left)

    def precondition(self, right: Array) -> Array:
        image = self._inverse(right)
        self._alpha = math.sqrt(max(dot(self._comm, right, image), 0.0))
        cosine = self._pivot / math.hypot(self._pivot, self._beta) if self._beta else 1.0
        self._pivot = cosine * self._alpha
        return image

    def normal_residual(self, residual_norm: float) -> float:
        return self._pivot * residual_norm
