"""The steps of the paper: γ is halved after an accepted one and doubled after a rejected one."""

import math

from ..._mpi.collective import Array, dot, largest
from ..._petsc.linear_solver import TIGHT
from ..iterate import Iterate, Step, Trial
from ..protocol import Point
from ..settings import Settings
from .lbfgs import LimitedMemoryBFGS
from .model import Accuracy, Model
from .solver import minimise

_LEAST_GAMMA = 1e-10


class PaperSteps:
    """The `Stepper` of `preset="paper"`."""

    def __init__(self, settings: Settings, start: Iterate, gamma: float | None) -> None:
        assert settings.theta is not None
        self._settings, self._lbfgs = settings, LimitedMemoryBFGS()
        self._accuracy = Accuracy(settings.theta, strict=True, products=TIGHT)
        self.gamma = gamma or max(1.0, start.gradient_norm, largest(start.comm, start.u) + 1)

    def restart(self, at: Iterate) -> None:
        """The paper knows no such thing."""

    def propose(self, at: Iterate) -> Step:
        hessian = self._lbfgs.stand_in(at, self._settings.hessian)
        model = Model(at, self.gamma, self._accuracy, hessian)
        s, predicted = minimise(model, self._settings)
        length = math.sqrt(dot(at.comm, s, s))
        return Step(s, self.gamma, predicted, length, model.iterations, model.note)

    def correct(self, at: Iterate, step: Step, reached: Point, rho: float) -> None:
        return None

    def learn(self, before: Iterate, step: Step, trial: Trial) -> None:
        self.gamma = max(self.gamma / 2, _LEAST_GAMMA) if trial.accepted else 2 * self.gamma
        if trial.accepted and self._settings.hessian == "lbfgs":
            self._lbfgs.learn(before, trial.accepted)

    def is_minimum(self, at: Iterate, goal: float) -> bool:
        return minimise(Model(at, _LEAST_GAMMA, self._accuracy), self._settings)[1] <= goal

    has_arrived = is_minimum

    def blind_directions(self, at: Iterate) -> list[Array]:
        return []
