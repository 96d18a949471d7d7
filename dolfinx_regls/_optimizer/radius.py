"""How long the next step may be."""

from .iterate import Trial
from .settings import GOOD


def next_radius(radius: float, length: float, trial: Trial) -> float:
    """The limit after a step of this `length` within `radius`."""
    if trial.rho is None or trial.rho < 0 or trial.failure:
        return length / 4
    if trial.rho < 1 - GOOD:
        return length / 2
    return max(radius, 2 * length) if trial.rho > GOOD else radius
