"""How accurately the default minimises the Gauss-Newton model."""

import math

from ..._petsc.linear_solver import TIGHT
from ..iterate import Iterate
from ..settings import Settings
from .model import ROUGHEST, Accuracy

_LOOSEST, _LOOSEST_IF_CHEAP = 0.04, 0.005


class Forcing:
    """Steps are `exact` as far as the stopping test needs it, or else as the residual falls."""

    def __init__(self, settings: Settings, start: Iterate, *, exact: bool) -> None:
        self._settings, self._exact = settings, exact
        self._first_residual = start.residual_norm or 1.0
        self._norm = 1.0  # a lower bound on ‖G‖ in the metric

    def note(self, curvature: float) -> None:
        self._norm = max(self._norm, math.sqrt(curvature))

    def __call__(self, at: Iterate, gamma: float, least_curvature: float) -> Accuracy:
        settings = self._settings
        # Tighter steps pay only as far as the model is exact, that is, as the residual vanishes.
        loosest = _LOOSEST_IF_CHEAP if at.derivatives.has_cheap_products else _LOOSEST
        theta = 0.0 if self._exact else min(loosest, at.residual_norm / self._first_residual)
        final = math.sqrt(settings.aim * least_curvature)
        negligible = settings.aim * at.objective / 4
        negligible *= (least_curvature + gamma) / (1 + gamma)
        if settings.eps_g is not None:  # a loose one does not excuse a violation
            final = min(final, settings.eps_g) if settings.constrained else settings.eps_g
            negligible = 0.0
        # An error in the adjoint is magnified by at most ‖G‖. It can only slow the iteration,
        # since J and g come from accurate solves.
        scaled = at.gradient_norm / (at.residual_norm or 1.0)
        self._norm = max(self._norm, scaled)
        wanted = max(theta, final / (scaled or 1.0))
        # That bound is rarely reached, and a rough step is corrected by the next one anyway.
        margin = 0.3 if self._exact else 3.0
        return Accuracy(
            theta,
            strict=False,
            products=min(max(margin * wanted / self._norm, TIGHT), ROUGHEST),
            relaxing=at.bounds is None,  # with bounds, the products are used again
            enough=final / 2,
            negligible=negligible,
        )
