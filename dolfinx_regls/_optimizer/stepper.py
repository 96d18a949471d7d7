"""What the loop and the stopping tests ask of a way to find steps."""

from typing import Protocol

from .._mpi.collective import Array
from .iterate import Iterate, Step, Trial
from .protocol import Point


class Stepper(Protocol):
    """Finds steps, and keeps what it learns from them. Every call is collective."""

    @property
    def gamma(self) -> float:
        """The damping that the next step starts from."""

    def restart(self, at: Iterate) -> None:
        """Forget what earlier steps have taught."""

    def propose(self, at: Iterate) -> Step:
        """The next step to try."""

    def correct(self, at: Iterate, step: Step, reached: Point, rho: float) -> Step | None:
        """A variant that is worth a trial, given where the step led and its ρ."""

    def learn(self, before: Iterate, step: Step, trial: Trial) -> None:
        """Take in what came of a step."""

    def has_arrived(self, at: Iterate, goal: float) -> bool:
        """Whether an undamped step promises at most `goal`. This is asked at every iterate."""

    def is_minimum(self, at: Iterate, goal: float) -> bool:
        """The same, at any cost, for a run that has stalled."""

    def blind_directions(self, at: Iterate) -> list[Array]:
        """Changes of the parameters that the model knows nothing of."""
