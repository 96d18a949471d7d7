"""What the loop asks of a rule for steps, the paper's rule, and the update of a trust radius."""

from typing import Protocol

from ..._mpi.collective import Array, largest
from ..._petsc.linear_solver import TIGHT
from ..iterate import Iterate, Step, Trial
from ..model.minimize import minimize_model
from ..model.quadratic import Accuracy, LimitedMemoryBFGS, QuadraticModel
from ..objective import Point
from ..settings import Settings

ETA = 0.1
"""A step is accepted if it gains this share of the predicted decrease, as in the paper."""
GOOD_RHO = 0.75
"""From this ρ on the model counts as good, and below 1 minus this as poor.

These are the ¾ and ¼ of the trust region method in Nocedal and Wright.
"""
LEAST_GAMMA, _PAPER_LEAST_GAMMA = 1e-14, 1e-10
"""The γ of a step that needs no damping: by default, and in the paper.

The default is some fifty rounding errors of a curvature of one in B.
"""
_SHRINK_IF_POOR, _SHRINK_IF_UPHILL, GROWTH = 2.0, 4.0, 2.0
"""The factors between the length of a step and the next radius.

Nocedal and Wright shrink by four and grow by two. A poor step that has still lowered J is treated
more mildly.
"""


class StepRule(Protocol):
    """Finds steps, and keeps what their trials show. Every call is collective.

    Attributes:
        gamma: The damping that the next step starts from.
    """

    gamma: float

    def propose(self, at: Iterate) -> Step:
        """The next step to try."""

    def update(self, before: Iterate, trial: Trial) -> None:
        """Update γ, once the step has been accepted or rejected."""

    def is_minimum(self, at: Iterate, tolerance: float) -> bool:
        """Whether an undamped step predicts at most this decrease, whatever it costs to tell."""

    def has_converged(self, at: Iterate, tolerance: float) -> bool:
        """A cheap form of `is_minimum`, which the stopping test calls at every iterate."""
        return self.is_minimum(at, tolerance)

    def predicts_less(self, at: Iterate, decrease: float, *, likely: bool) -> bool:
        """`is_minimum` for a `decrease` far above rounding, at no solve unless it is `likely`."""
        return likely and self.is_minimum(at, decrease)

    def correction(self, at: Iterate, step: Step, reached: Point, rho: float) -> Step | None:
        """The step with a second-order correction, if where it led makes that worth a trial."""
        return None

    def restart(self, at: Iterate) -> None:
        """Forget what earlier trials have shown."""
        return

    def null_directions(self, at: Iterate) -> list[Array]:
        """Changes of the parameters that the model knows nothing of."""
        return []


class PaperSteps(StepRule):
    """The rule of `preset="paper"`: γ is halved after an accepted step, and doubled otherwise."""

    def __init__(self, settings: Settings, start: Iterate, gamma: float | None) -> None:
        assert settings.theta is not None
        self._settings, self._lbfgs = settings, LimitedMemoryBFGS()
        self._accuracy = Accuracy(settings.theta, strict=True, products=TIGHT)
        self.gamma = gamma or max(1.0, start.gradient_norm, largest(start.comm, start.u) + 1)

    def propose(self, at: Iterate) -> Step:
        hessian = self._lbfgs.stand_in(at, self._settings.hessian)
        model = QuadraticModel(at, self.gamma, self._accuracy, hessian)
        return minimize_model(model, self._settings)

    def update(self, before: Iterate, trial: Trial) -> None:
        self.gamma = max(self.gamma / 2, _PAPER_LEAST_GAMMA) if trial.accepted else 2 * self.gamma
        if trial.accepted and self._settings.hessian == "lbfgs":
            self._lbfgs.update(before, trial.accepted)

    def is_minimum(self, at: Iterate, tolerance: float) -> bool:
        model = QuadraticModel(at, _PAPER_LEAST_GAMMA, self._accuracy)
        return minimize_model(model, self._settings).predicted <= tolerance

    def predicts_less(self, at: Iterate, decrease: float, *, likely: bool) -> bool:
        if not likely:
            return False
        # The user's θ would cut this run short, and so understate the decrease.
        accuracy = Accuracy(0.0, strict=True, products=TIGHT, ceiling=decrease)
        # The paper's least γ is in the user's units, and may exceed all curvature.
        gamma = min(_PAPER_LEAST_GAMMA, LEAST_GAMMA * at.scaled_gradient**2) or LEAST_GAMMA
        step = minimize_model(QuadraticModel(at, gamma, accuracy), self._settings)
        return step.predicted <= decrease and not step.note


def shrinkage(trial: Trial) -> float:
    """The factor by which a step that did badly is to be shortened; 1 for any other step."""
    if trial.rho is None or trial.rho < 0:
        return _SHRINK_IF_UPHILL
    return _SHRINK_IF_POOR if trial.rho < 1 - GOOD_RHO else 1.0


def next_radius(radius: float, length: float, trial: Trial) -> float:
    """The radius after a step of this `length` within `radius`."""
    factor = shrinkage(trial)
    if factor > 1:
        return length / factor
    return max(radius, GROWTH * length) if (trial.rho or 0.0) > GOOD_RHO else radius
