"""The parameters of a run, checked, with the defaults of each preset."""

from collections.abc import Mapping
from dataclasses import dataclass

from .. import _checks
from .._petsc.options import Options, OptionValue

ETA = 0.1
"""A step is accepted if it gains this share of the predicted decrease."""

GOOD = 0.75
"""From this share on the model counts as good."""

LEAST_GAMMA = 1e-14
"""The default's γ for a step that needs no damping."""

PROMISE = 1e-9
"""By default a run has converged when an undamped step promises at most this share of J."""


@dataclass(frozen=True)
class Settings:
    """See `solve`.

    Attributes:
        theta: If None, it is chosen anew in each iteration.
        settle: Whether a small residual counts only once the controls have come to rest.
        eps_g: If None, the run ends by `promise` instead.
        eps_c: The share of its size to which each constraint is met.
        promise: The share of J that an undamped step may still promise at the end.
    """

    paper: bool
    hessian: str
    step: str
    theta: float | None
    eps_R: float
    settle: bool
    eps_g: float | None
    max_iterations: int
    options: Options
    eps_c: float
    promise: float = PROMISE
    constrained: bool = False

    @property
    def aim(self) -> float:
        """A `promise` that is worth some more steps.

        Multipliers have only as many digits as the controls, which have half of those of J.
        """
        return self.promise * (1e-6 if self.constrained else 1.0)


def make_settings(
    *,
    preset: str | None = None,
    hessian: str = "gauss-newton",
    step: str = "cg",
    theta: float | None = None,
    eps_R: float | None = None,
    eps_g: float | None = None,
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
        eps_R = 1e-9 if paper else 1e-12
    if eps_g is None and paper:
        eps_g = 1e-8
    return Settings(
        paper=paper,
        hessian=_checks.choice("hessian", hessian, ("gauss-newton", "zero", "lbfgs")),
        step=_checks.choice("step", step, ("cg", "lsqr")),
        theta=None if theta is None else _checks.number("theta", theta, below=1.0),
        eps_R=_checks.number("eps_R", eps_R),
        settle=settle,
        eps_g=None if eps_g is None else _checks.number("eps_g", eps_g),
        max_iterations=_checks.count(
            "max_iterations", 300 if max_iterations is None else max_iterations
        ),
        options=Options("regls_step_", petsc_options),
        eps_c=1e-9 if eps_c is None else _checks.number("eps_c", eps_c, strict=True, below=1.0),
    )
