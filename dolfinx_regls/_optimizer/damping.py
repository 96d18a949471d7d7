"""The rules for γ."""

from .._mpi.collective import largest
from .iterate import Iterate
from .settings import ETA, Settings

_FASTEST_FALL = 100.0


class PaperDamping:
    """Halve after an accepted step, double after a rejected one."""

    minimum = 1e-10

    def __init__(self, start: Iterate) -> None:
        self.gamma = max(1.0, start.gradient_norm, largest(start.comm, start.u) + 1)

    def update(self, rho: float | None, predicted: float, squared_length: float) -> None:
        accepted = rho is not None and rho >= ETA
        self.gamma = max(self.gamma / 2, self.minimum) if accepted else 2 * self.gamma


class FittedDamping:
    """Move γ towards the value that would have made the model exact for the last step.

    As in the paper's analysis, a rejection at least doubles γ, and an acceptance lowers it by a
    bounded factor at most.
    """

    minimum = 1e-14

    def __init__(self, start: Iterate, share: float) -> None:
        # ‖g‖²/‖R‖² is a lower bound on the largest curvature, in the units of B, at no cost.
        self.gamma = max(share * start.scaled_gradient**2, self.minimum)
        self._fall = _FASTEST_FALL

    def update(self, rho: float | None, predicted: float, squared_length: float) -> None:
        """Take in a step with ‖s‖² = `squared_length` in B; `rho` is None if it failed."""
        curvature = 2 * predicted / squared_length  # of the damped model along the step
        if rho is None or rho < ETA:
            # Adding c times the curvature shortens the step by about 1 + c.
            shortening = 3.0 if rho is None else min(1 - rho, 3.0)
            self.gamma = max(2 * self.gamma, self.gamma + shortening * curvature)
            # In a curved valley a quick fall would get every other step rejected.
            self._fall = 1.5
        else:
            fitted = self.gamma + (1 - rho) * curvature
            highest = self.gamma / 3 if rho > 0.75 else self.gamma
            self.gamma = max(min(fitted, highest), self.gamma / self._fall, self.minimum)
            self._fall = min(self._fall**1.5, _FASTEST_FALL)


def first_damping(
    settings: Settings, start: Iterate, *, affine: bool, gamma: float | None
) -> PaperDamping | FittedDamping:
    """The rule for these settings, at its γ_0 or at the `gamma` of a run that is continued."""
    share = 1.0 if settings.hessian != "gauss-newton" else 0.0 if affine else 1e-3
    damping = PaperDamping(start) if settings.paper else FittedDamping(start, share)
    damping.gamma = gamma or damping.gamma
    return damping
