"""The settings of a solve, with the defaults of each preset, and those of one run within it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from .. import _checks
from .._petsc.options import Options, OptionValue
from .objective import Metric, Point

EPS_DECREASE = 1e-9
"""By default a run has converged when an undamped step predicts at most this share of the scale.

That gives J nine digits, and lies a hundred times above the accuracy of iterative solves.
"""
_POLISH = 1e-6
"""The factor on that share for multipliers, which have only half of the digits of J.

The share then is 1e-15, about the rounding of J.
"""
_EPS_R, _EPS_C, _MAX_ITERATIONS = 1e-12, 1e-9, 300
"""The defaults that `solve` documents.

An exact fit can reach the first, which is some thousands of rounding errors. The second equals
`EPS_DECREASE`, and the third is the paper's limit on the iterations.
"""
_PAPER_EPS_R, _PAPER_EPS_G = 1e-9, 1e-8
"""The tightest tolerances in the paper's tables."""


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `solve` that concern the method.

    Attributes:
        theta: The forcing term θ. If None, it is chosen anew in each iteration.
        settle: Whether a small residual counts only once the controls have come to rest.
        eps_g: If None, the run ends by `eps_decrease` instead.
        eps_J: The run also ends if an undamped step predicts less than this; 0 if not given.
        eps_c: For the outer method. No run reads it.
        eps_decrease: The share of the scale that an undamped step may still predict at the end.
    """

    paper: bool
    hessian: str
    step: str
    theta: float | None
    eps_R: float
    settle: bool
    eps_g: float | None
    eps_J: float
    max_iterations: int
    options: Options
    eps_c: float
    eps_decrease: float = EPS_DECREASE


@dataclass(frozen=True)
class Subproblem:
    """The parts of one run that an outer method, such as an augmented Lagrangian, may replace.

    Attributes:
        tolerance: The predicted decrease at which the run may end at a point; or None there, if
            the run is to end as the `Settings` say.
        allowance: The rise of J between two points that ρ leaves out. This makes the acceptance
            test non-monotone.
        metric: Replaces the problem's own metric at a point.
        polish: Whether u itself is wanted to more digits than J can confirm.
        piecewise: Whether J has a kink within nearly every step, so that a rough step would end
            on the wrong piece.
        preconditioned: Whether the inverse of `metric` follows those pieces.
        max_smoothing: The most by which smoothing may lower J at the start. It can be small at
            the minimum of a J that has changed a little.
    """

    tolerance: Callable[[Point], float | None] | None = None
    allowance: Callable[[Point, Point], float] | None = None
    metric: Callable[[Point, Metric], Metric] | None = None
    polish: bool = False
    piecewise: bool = False
    preconditioned: bool = False
    max_smoothing: float = math.inf

    def eps_decrease(self, settings: Settings) -> float:
        """The share of the scale that this run aims at."""
        return settings.eps_decrease * (_POLISH if self.polish else 1.0)


def make_settings(
    *,
    preset: str | None = None,
    hessian: str = "gauss-newton",
    step: str = "cg",
    theta: float | None = None,
    eps_R: float | None = None,
    eps_g: float | None = None,
    eps_J: float | None = None,
    eps_c: float | None = None,
    max_iterations: int | None = None,
    petsc_options: Mapping[str, OptionValue] | None = None,
) -> Settings:
    """Check the arguments and fill in those that are None."""
    paper = _checks.choice("preset", preset, (None, "paper")) == "paper"
    if theta is None and paper:
        theta = 0.0
    settle = eps_R is None and not paper
    if eps_R is None:
        eps_R = _PAPER_EPS_R if paper else _EPS_R
    if eps_g is None and paper:
        eps_g = _PAPER_EPS_G
    if max_iterations is None:
        max_iterations = _MAX_ITERATIONS
    return Settings(
        paper=paper,
        hessian=_checks.choice("hessian", hessian, ("gauss-newton", "zero", "lbfgs")),
        step=_checks.choice("step", step, ("cg", "lsqr")),
        theta=None if theta is None else _checks.number("theta", theta, below=1.0),
        eps_R=_checks.number("eps_R", eps_R),
        settle=settle,
        eps_g=None if eps_g is None else _checks.number("eps_g", eps_g),
        eps_J=0.0 if eps_J is None else _checks.number("eps_J", eps_J),
        max_iterations=_checks.count("max_iterations", max_iterations),
        options=Options("regls_step_", petsc_options),
        eps_c=_EPS_C if eps_c is None else _checks.number("eps_c", eps_c, strict=True, below=1.0),
    )
