"""How long the next step may be."""

from .iterate import Trial
from .settings import GOOD


def shrinkage(trial: Trial) -> float:
    """By what a step that did badly is to be shortened; 1 for any other."""
    if trial.rho is None or trial.rho < 0 or trial.failure:
        return 4.0
    return 2.0 if trial.rho < 1 - GOOD else 1.0


def next_radius(radius: float, length: float, trial: Trial) -> float:
    """The limit after a step of this `length` within `radius`."""
    if (factor := shrinkage(trial)) > 1:
        return length / factor
    return max(radius, 2 * length) if (trial.rho or 0.0) > GOOD else radius
