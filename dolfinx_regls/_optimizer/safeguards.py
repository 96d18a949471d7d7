"""Checks the point at which the loop has ended, and makes the loop go on if that is no minimum.

The derivatives can mislead in two ways. A parameter that has run off sits on a plateau, and two
equal terms of a model on a saddle, so J itself is tried along such directions. And a stall may be
the fault of a radius or a γ from earlier steps, so the run gets a fresh start.
"""

import math

import numpy as np

from .._errors import StateSolveError
from .._mpi.collective import Array, Mask
from .iterate import Iterate, Step
from .parameters import Parameters
from .result import Reason
from .run import Pause, Run
from .settings import EPS_DECREASE, Settings
from .stopping import StoppingTests

_BISECTIONS = 10
"""Each costs a state solve, and ten find a plateau's edge to 1e-3 of the parameter's size."""
_CLEAR_RISE = 1e-3
"""A parameter has a minimum nearby if J rises by this share of its scale on either side.

That is a million times `EPS_DECREASE`. A smaller share may take a parameter that runs off for
converged, and a larger one does the opposite.
"""


class Safeguards:
    """Minimises a J without smoothing, by as many calls of `Run.minimize` as that takes."""

    def __init__(
        self, run: Run, stop: StoppingTests, settings: Settings, parameters: Parameters
    ) -> None:
        self._run, self._stop, self._settings, self._parameters = run, stop, settings, parameters
        self.plateau = PlateauSearch(parameters)

    def minimize(self) -> Reason | None:
        """Why the run has ended; or None if a non-monotone one must return to its best point."""
        self._restarted = -math.inf  # how far J had fallen at the last fresh start
        while True:
            self.plateau.insensitive[:] = False
            end = self._run.minimize(self._stop)
            if end is Pause.WATCHDOG:
                return None
            if end is Pause.VANISHING:
                step = np.where(self._stop.vanishing, -self._run.current.u, 0.0)
                self._take(step, _decrease(self._run.current, step), "went to zero")
                continue
            reason = self._checked(end)
            if reason is not None:
                return reason

    def _take(self, s: Array, decrease: float, note: str) -> None:
        run = self._run
        if decrease > 0:
            run.restart(run.current)
            run.take(Step(s, run.steps.gamma, decrease, 0.0, note=note), self._stop)

    def _checked(self, end: Reason | Pause) -> Reason | None:
        """The reason for which the run ends, or None if it goes on."""
        run = self._run
        if end not in (Reason.SMALL_RESIDUAL, Reason.ZERO_GRADIENT):
            self.plateau.find_insensitive(run.current, stalled=end is Pause.STALL)
        if end in (Reason.SMALL_GRADIENT, Reason.SMALL_DECREASE, Pause.STALL):
            lower = self.plateau.search(run.current, run.steps.null_directions(run.current))
            if lower and run.monitor.interruption:
                return run.monitor.interruption
            if lower:
                self._take(*lower, "left a plateau")
                return None
            if self.plateau.found_lower:  # and yet the run is here, so J has no derivative there
                return Reason.NO_PROGRESS
        return end if isinstance(end, Reason) else self._after_stall(run.current)

    def _after_stall(self, at: Iterate) -> Reason | None:
        """Why a stalled run ends, or None if it starts afresh.

        A stall is convergence if no undamped step predicts a measurable decrease.
        """
        run, settings, exact_fit = self._run, self._settings, self._stop.exact_fit
        share = (settings.eps_g or 0.0) ** 2 if settings.paper else settings.eps_decrease
        negligible = max(share * at.scale, at.measurable)
        vanishes = at.scale <= at.measurable
        # Towards infinity there is no minimum, and as a rule no accurate state either.
        if self.plateau.running_off and not vanishes:
            return Reason.NO_PROGRESS
        if self._is_minimum(at, negligible):
            fits = exact_fit and vanishes and at.residual_norm <= exact_fit.limit
            return Reason.SMALL_RESIDUAL if fits else Reason.ROUNDING_LEVEL
        if self._stop.meets_eps_J(at, stalled=True):
            return Reason.SMALL_DECREASE
        in_vain = self._stop.decrease <= self._restarted + negligible
        if settings.paper or run.monitor.interruption or in_vain:
            return Reason.NO_PROGRESS
        self._restarted = self._stop.decrease
        run.restart(at)
        return None

    def _is_minimum(self, at: Iterate, tolerance: float) -> bool:
        steps, insensitive = self._run.steps, self.plateau.insensitive
        if steps.is_minimum(at, tolerance):
            return True
        # The model predicts much of an insensitive parameter, but the search has found nothing.
        fixed = self._parameters.spread(insensitive) > 0
        return bool(insensitive.any()) and steps.is_minimum(at.with_fixed(fixed), tolerance)


class PlateauSearch:
    """Finds the parameters that have lost their effect, and tries J itself along them.

    Attributes:
        insensitive: Which parameters they are.
        found_lower: Whether the last search found a lower point.
        running_off: Whether J only levels off along one of them, and so has no minimum there.
    """

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self.insensitive: Mask = np.zeros(parameters.count, dtype=bool)
        self.found_lower = self.running_off = False
        self._searched = math.inf  # the J from which the last search began

    def find_insensitive(self, at: Iterate, *, stalled: bool) -> None:
        """Update `insensitive`. Without a stall, only columns that were once larger count."""
        parameters = self._parameters
        if parameters.count:
            norms = at.least_squares.column_norms()
            self.insensitive = parameters.insensitive(at.u, norms, at.residual_norm)
            self.insensitive &= parameters.faded(norms) | stalled
            if at.active is not None:
                self.insensitive &= parameters.gather(at.active) == 0

    def search(self, at: Iterate, null_directions: list[Array]) -> tuple[Array, float] | None:
        """A step along those parameters or directions that lowers J, with its decrease.

        Each point is searched from once.
        """
        if not self._parameters.count or self._searched == at.objective:
            return None
        self._searched, self.found_lower, self.running_off = at.objective, False, False
        least = max(EPS_DECREASE * at.scale, at.measurable)
        sizes, norms = self._parameters.sizes(at.u), at.least_squares.column_norms()
        sizes[sizes == 0] = 1.0
        axes = np.eye(len(sizes))[self.insensitive]
        for index, direction in enumerate([*axes, *null_directions]):
            whole = self._parameters.spread(direction / np.abs(direction / sizes).max())
            rises = []
            for end in (-whole, whole):
                rises.append(-_decrease(at, end))
                share, decrease = _bisect(at, end, -rises[-1], least)
                if decrease > least:
                    self.found_lower = True
                    return share * end, decrease
            enclosed = all(rise > _CLEAR_RISE * at.scale for rise in rises)
            if index < len(axes) and norms @ direction > 0 and not enclosed:
                self.running_off |= not all(rise <= least for rise in rises)
        return None


def _bisect(at: Iterate, end: Array, decrease: float, least: float) -> tuple[float, float]:
    """If J is higher at `end`, close in on the edge of the plateau, where a dip would be.

    Returns the last share of `end` that was tried, and the decrease there.
    """
    flat, higher, share = 0.0, 1.0, 1.0
    for _ in range(_BISECTIONS):
        if decrease > least or (share == 1 and decrease >= -least):
            break
        flat, higher = (share, higher) if decrease >= -least else (flat, share)
        share = (flat + higher) / 2
        decrease = _decrease(at, share * end)
    return share, decrease


def _decrease(at: Iterate, step: Array) -> float:
    try:
        return at.point.decrease_to(at.evaluate(step))
    except StateSolveError:
        return math.nan
