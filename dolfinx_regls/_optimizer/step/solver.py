"""Minimises the model at one γ, by the Krylov method that the settings name."""

from ..._mpi.collective import Array, Mask, dot
from ..._petsc import events
from ..settings import Settings
from . import krylov
from .active_set import exact_bounded_step
from .model import Model
from .projection import rough_bounded_step
from .recycling import Recycler


def minimise(
    model: Model, settings: Settings, recycler: Recycler | None = None
) -> tuple[Array, float]:
    """A step within the bounds, and m(0) - m(s)."""
    at, options = model.at, settings.options
    # Only the Gauss-Newton model has a Jacobian for LSQR; the others cost no PDE solve.
    use_lsqr = settings.step == "lsqr" and model.is_gauss_newton

    def solve(
        start: Array | None,
        slope: Array,
        held: Mask | None,
        tolerance: krylov.Tolerance,
        course: krylov.Course | None = None,
    ) -> Array:
        step = krylov.lsqr(model, start, held, tolerance, options) if use_lsqr else None
        if step is None:
            step = krylov.conjugate_gradients(
                model, slope, held, tolerance, options, recycler, course
            )
        return step

    with events.STEP:
        if at.bounds is None:
            s = solve(None, at.gradient, None, model.tolerance)
            # Krylov iterates minimise the model along themselves: sᵀ(H + γB)s = -gᵀs.
            return s, -0.5 * dot(at.comm, at.gradient, s)
        search = exact_bounded_step if model.accuracy.strict else rough_bounded_step
        return search(model, solve, at.bounds[0] - at.u, at.bounds[1] - at.u)
