"""Chooses the common factor of some regularisers."""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .. import _checks
from .._errors import InputError, ReglsError
from .._model.residual import AnyResidual, listed_residuals
from .._mpi.agreement import agreed
from .._optimizer.iterate import Iterate
from .._optimizer.result import Reason
from .._optimizer.settings import EPS_DECREASE, make_settings
from .._problem.compiled import CompiledProblem
from .._problem.problem import Problem, compiled_of
from .._solve.log import Log
from .._solve.observer import Monitoring
from .._solve.result import Result, SharedResult, shared_by
from .._solve.solve import optimise
from .._terms.squares import SquaredTerm

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOLERANCE = 0.008
"""How far the log misfit may be from its target. It keeps the misfit within the stated 1 %."""
_FOR_CURVATURE = 4e-6
"""The share of J that solves on the L-curve may leave. Curvature is a second difference, and so
gets points that are ten times more accurate than `_ROUGH` gives."""
_ROUGH = 4e-4
"""The share of J that solves along the way may leave. The error of the misfit is its root, 2 %,
which is enough to steer by until the target is near."""
_LONGEST_STRIDE = math.log(30)
"""The factor changes by at most 30 times from one solve to the next, or by the square of that on a
path that has seen only a plateau. It is a round number: longer strides start further from their
optimum, and shorter ones take more solves."""
_MAX_SOLVES = 30
"""The search gives up after so many solves, in which the L-curve covers fourteen decades."""
_FIRST_SLOPE, _FLAT, _LEAST_SLOPE = 0.25, 1e-2, 1e-3
"""Slopes of log misfit against log factor, which lie between 0 and 1: the first guess, a plateau,
and the least that the secant divides by. They are round numbers. On a plateau, a stride of
`_LONGEST_STRIDE` changes the misfit by under 4 %."""
_FADED = 1e-3
"""Regularisers with less than this share of J are at an end of the path. It is a round number: a
higher one gives up on targets that could still be met, and a lower one takes more solves."""
_ON_PLATEAU, _WHILE_LOST = 2, 8
"""The target counts as out of reach after so many solves in a row on a plateau. One could be
chance. A path that has seen nothing but the plateau takes double strides, and gets enough of them
to cross twenty decades."""
_BELOW_NATURAL = 100
"""The discrepancy search starts this far below the natural factor. It is a round number: a higher
start takes more solves to come down, and a lower one makes the first solve dear."""
_TIGHTENING = 10
"""A solve is made so many times more accurate in the misfit than the gap to the target, or than a
solve that took no step. One digit is enough to tell on which side the target lies."""
_LCURVE_RATIO = math.sqrt(10)
"""The ratio of neighbouring factors on the L-curve. Two points to a decade are a compromise between
the number of solves and how closely the corner is found."""
_SHORTEST_LEG = 1e-3
"""Points of the L-curve whose logarithms are closer than this bend by noise alone. It is about the
root of `_FOR_CURVATURE`, which is their error."""


@dataclass(frozen=True, kw_only=True)
class PathPoint:
    """One solve: the factor, √(2J) of the data, and √(2J) of the regularisers at factor 1."""

    factor: float
    misfit: float
    penalty: float
    result: Result


@dataclass(frozen=True, kw_only=True)
class WeightChoice(SharedResult):
    """What `choose_weight` returns.

    Attributes:
        factor: What the weights were multiplied by.
        weights: The weights that the residuals have now.
        misfit: √(2J) of the data there.
        target: The misfit aimed at, or None for the L-curve.
        result: The last solve, at those weights.
        path: All solves, in their order.
        linear_solves: Their sum, with the gradient that picks the first factor.
    """

    factor: float
    weights: tuple[float, ...]
    misfit: float
    target: float | None
    result: Result
    path: tuple[PathPoint, ...]
    linear_solves: int

    def _draw(self, axes: "Axes") -> None:
        points = sorted(self.path, key=lambda point: point.factor)
        pairs = [
            (p.misfit, p.penalty) if self.target is None else (p.factor, p.misfit)
            for p in (*points, self.path[-1])
        ]
        axes.loglog(*zip(*pairs[:-1], strict=True), "o-", markersize=4)
        axes.plot(*pairs[-1], "r*", markersize=13, label=f"factor {self.factor:.3g}")
        if self.target is None:
            axes.set(xlabel="misfit", ylabel="penalty", title="L-curve")
        else:
            axes.axhline(self.target, color="k", linestyle=":", label="noise level")
            axes.set(xlabel="factor of the weights", ylabel="misfit", title="discrepancy principle")
        axes.legend()


def choose_weight(
    problem: Problem,
    residuals: AnyResidual | Iterable[AnyResidual],
    *,
    method: str = "discrepancy",
    noise: float | None = None,
    verbose: bool = True,
) -> WeightChoice:
    """Scale the weights of `residuals` by one factor, and leave the problem solved there.

    The data are the other residuals that hold a state, and the misfit is √(2J) of those.

    Args:
        problem: The problem.
        residuals: Its regularisers, with positive weights.
        method: "discrepancy" makes the misfit that of the noise, within 1 %. "lcurve" takes the
            corner of penalty against misfit, among factors √10 apart.
        noise: The misfit of the true controls. For point and integral data it is by default
            √(number of data).
        verbose: Whether the first rank prints a line for each solve.

    Raises:
        ReglsError: If no factor meets the criterion. Weights and controls are then as before.

    Example:
        >>> choice = regls.choose_weight(problem, regulariser)
        >>> choice.plot("path.png")
    """
    compiled = compiled_of("choose_weight", problem)
    groups = compiled.groups
    noise = agreed(groups.comm, "choose_weight", method=method, noise=noise)["noise"]
    _checks.choice("method", method, ("discrepancy", "lcurve"))
    with groups.together():
        chosen = list(dict.fromkeys(listed_residuals(residuals)))
        places = str([n for n, residual in enumerate(problem.residuals) if residual in chosen])
        agreed(compiled.comm, "choose_weight", residuals=places)
    known = all(r in problem.residuals and r.weight > 0 for r in chosen)
    if not (groups.total(len(chosen)) and all(groups.gathered(known))):
        raise InputError("residuals must be residuals of the problem, with positive weights.")
    if method == "lcurve" and noise is not None:
        raise InputError("The L-curve takes no noise level.")
    path = _WeightPath(compiled, chosen, Log(groups.comm, verbose))
    target = None if method == "lcurve" else path.target(noise)
    try:
        last = _corner(path) if target is None else _discrepancy(path, target)
    except ReglsError:
        path.undo()
        raise
    choice = WeightChoice(
        factor=last.factor,
        weights=tuple(residual.weight for residual in chosen),
        misfit=last.misfit,
        target=target,
        result=last.result,
        path=tuple(path.points),
        linear_solves=path.linear_solves(),
    )
    return shared_by(groups.comm, choice)


class _WeightPath:
    """Solves at one factor after another, each from the last optimum.

    Attributes:
        natural_factor: The square of ‖g‖/‖R‖ at the start, in the metric. At about this factor
            the regularisers have as much curvature along the gradient as the data.
    """

    def __init__(self, compiled: CompiledProblem, chosen: list[AnyResidual], log: Log) -> None:
        self._compiled, self._groups, self._log = compiled, compiled.groups, log
        self._weights = {residual: residual.weight for residual in chosen}
        self.points: list[PathPoint] = []
        with compiled.whole_call("choose_weight") as call:
            self._reduced, self._problem, self._start = call.reduced, call.problem, call.u
            self._earlier_solves = call.problem.tally.linear_solves
            self._data = {
                term: residual
                for term, residual in call.reduced.system.terms.items()
                if residual not in chosen
                and residual.weight
                and call.reduced.system.holds_state(term)
            }
            if not self._groups.total(len(self._data)):
                raise InputError("No residual that holds a state is left to serve as the data.")
            at = Iterate(call.problem, compiled.solve_states(call).with_local_model())
        # Strong regularisation is cheap to solve, so the path comes from above.
        self.natural_factor = at.scaled_gradient**2

    def target(self, noise: float | None) -> float:
        if noise is not None:
            return _checks.number("noise", noise, strict=True)
        squares = [
            residual.weight * term.data.count()
            for term, residual in self._data.items()
            if isinstance(term, SquaredTerm) and term.data and not term.has_loss
        ]
        if self._groups.total(len(self._data) - len(squares)):
            raise InputError(
                "Only point and integral data without a loss state their own noise. Pass "
                "noise=, the value of √(2J) that the data have for the true controls, or "
                'method="lcurve".'
            )
        return math.sqrt(self._groups.total(self._compiled.comm.bcast(math.fsum(squares))))

    def linear_solves(self) -> int:
        return self._problem.tally.linear_solves - self._earlier_solves

    def solve(self, factor: float, eps: float = EPS_DECREASE) -> PathPoint:
        """Solve until the predicted decrease is below the share `eps` of J."""
        if len(self.points) == _MAX_SOLVES:
            raise ReglsError(
                f"No weight was found in {_MAX_SOLVES} solves; the last was {self.points[-1]}."
            )
        # Weights may differ by rounding between the ranks, but the path must not.
        comm = self._compiled.comm
        for residual, weight in self._weights.items():
            residual.weight = comm.bcast(factor * weight)
        while True:
            settings = replace(make_settings(), eps_decrease=eps)
            result = optimise(self._compiled, settings, Monitoring())
            # Without a step, the misfit would be that of the last factor.
            moved = any(record.accepted for record in result.history)
            if moved or eps <= EPS_DECREASE or not result.converged:
                break
            eps = max(eps / _TIGHTENING**2, EPS_DECREASE)
        if result.reason is Reason.INTERRUPTED:
            raise KeyboardInterrupt
        if not result.converged:
            raise ReglsError(f"The solve at the factor {factor:.3g} failed. {result.reason}")
        assert self._compiled.latest is not None
        latest, owners = self._compiled.latest, self._reduced.system.terms
        data = sum(residual.weight * latest.values[t] for t, residual in self._data.items())
        shares = (self._weights.get(owners[t], 0.0) * latest.values[t] for t in latest.weights)
        sums = self._groups.total(comm.bcast(np.array([data, sum(shares)])))
        misfit, penalty = np.sqrt(2 * sums).tolist()
        point = PathPoint(factor=factor, misfit=misfit, penalty=penalty, result=result)
        self.points.append(point)
        self._log.say(
            f"factor {factor:9.3e}  misfit {misfit:11.5e}  penalty {point.penalty:11.5e}  "
            f"{result.counts.linear_solves} linear solves"
        )
        return point

    def undo(self) -> None:
        for residual, weight in self._weights.items():
            residual.weight = weight
        with self._compiled.call() as call:
            call.u = self._start


def _share(point: PathPoint) -> float:
    """The regularisers' part of J. It fades at both ends of the path."""
    return point.factor * point.penalty**2 / (2 * point.result.objective or 1.0)


def _discrepancy(path: _WeightPath, target: float) -> PathPoint:
    """Secant steps on log misfit against log factor, whose slope lies between 0 and 1."""
    factor, eps = max(path.natural_factor / _BELOW_NATURAL, 1.0), _ROUGH
    below, above = -math.inf, math.inf
    previous, fading = None, 0
    while True:
        point = path.solve(factor, eps)
        gap = math.log(max(point.misfit / target, sys.float_info.min))
        if abs(gap) <= _TOLERANCE and eps == EPS_DECREASE:
            return point
        if abs(gap) <= _TOLERANCE:
            eps = EPS_DECREASE
            continue
        # The misfit is no minimum by itself, so that its error is the root of that of J.
        certain = abs(gap) * point.misfit > 2 * math.sqrt(eps * 2 * point.result.objective)
        eps = max(min(eps, (gap / _TIGHTENING) ** 2), EPS_DECREASE)
        position, slope = math.log(factor), _FIRST_SLOPE
        if certain:
            below, above = (below, position) if gap > 0 else (position, above)
        if previous is not None and previous.factor != factor and point.misfit * previous.misfit:
            slope = math.log(point.misfit / previous.misfit) / math.log(factor / previous.factor)
            spent = _share(point) <= min(_share(previous), _FADED) and slope < _FLAT
            fading = fading + 1 if spent and math.isinf(above - below) else 0
        # A path that began on a plateau may just as well lie at the other end.
        lost = fading > 0 and max(map(_share, path.points)) <= _FADED
        if fading >= (_WHILE_LOST if lost else _ON_PLATEAU):
            raise ReglsError(_unreachable(point, target))
        stride = -gap / min(max(slope, _LEAST_SLOPE), 1.0)
        longest = _LONGEST_STRIDE * (2 if lost else 1)
        position += min(max(stride, -longest), longest)
        factor = math.exp(position if below < position < above else (below + above) / 2)
        previous = point


def _unreachable(point: PathPoint, target: float) -> str:
    cause = "grows. The prior alone fits the data within the stated noise"
    if point.misfit > target:
        cause = "vanishes. The noise is larger than stated, or the model cannot fit the data"
    return (
        f"No weight gives the misfit {target:.4g}: it levels off at {point.misfit:.4g} as the "
        f"weight {cause}."
    )


def _corner(path: _WeightPath) -> PathPoint:
    """Go down until the curvature of the L-curve has peaked, and solve at the peak."""
    factor, curvatures, best = max(path.natural_factor, 1.0), list[float](), 0
    while len(path.points) < _MAX_SOLVES - 1:
        point = path.solve(factor, _FOR_CURVATURE)
        factor /= _LCURVE_RATIO
        if len(path.points) < 3:
            continue
        if not all(p.misfit * p.penalty for p in path.points[-3:]):
            break
        first, middle, last = (
            complex(math.log(p.misfit), math.log(p.penalty)) for p in path.points[-3:]
        )
        legs = (middle - first, last - middle, last - first)
        if min(map(abs, legs)) < _SHORTEST_LEG and _share(point) < _share(path.points[-2]):
            break
        curvatures.append(-2 * (legs[0].conjugate() * legs[1]).imag / math.prod(map(abs, legs)))
        best = int(np.argmax(curvatures))
        steep = abs(legs[1].imag) > abs(legs[1].real)
        if curvatures[best] > 0 and steep and best < len(curvatures) - 2:
            break
    if best < len(curvatures) - 1 and curvatures[best] > 0:
        return path.solve(path.points[best + 1].factor)
    raise ReglsError(
        "The L-curve has no corner, as happens when the data are few or free of noise, or "
        "determine the controls by themselves. Use the discrepancy principle, or a small weight."
    )
