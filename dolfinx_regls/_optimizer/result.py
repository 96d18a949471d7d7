"""What the optimiser returns."""

from dataclasses import dataclass, field
from enum import Enum


class Reason(Enum):
    """Why a run ended. The value is a sentence for people; programs compare the members.

    Example:
        >>> if regls.solve(problem).reason is regls.Reason.ITERATION_LIMIT:
        ...     regls.solve(problem, max_iterations=1000)
    """

    SMALL_RESIDUAL = "The residual is below eps_R."
    SMALL_GRADIENT = "The predicted decrease is negligible, or the gradient is below eps_g."
    SMALL_DECREASE = "The predicted decrease is below eps_J."
    ZERO_GRADIENT = (
        "The gradient is zero at the start, which is a minimum or a saddle point; "
        "if in doubt, start elsewhere."
    )
    ROUNDING_LEVEL = "What is left to gain is at the level of rounding and of the solvers' error."
    NO_PROGRESS = (
        "Steps shrank to rounding level although the model predicts a decrease; a parameter may "
        "have run off, or the problem not be smooth or solvable near this point. Run taylor_test."
    )
    ITERATION_LIMIT = "The iteration limit was reached; raise max_iterations or solve again."
    CALLBACK = "The callback asked to stop."
    TIME_LIMIT = "The time limit was reached."
    INTERRUPTED = "A signal (Ctrl-C or SIGTERM) asked to stop."
    INFEASIBLE = (
        "The constraints cannot be met from here: they contradict each other, the controls' bounds "
        "or the equations, or need another start."
    )

    def __str__(self) -> str:
        return self.value

    @classmethod
    def _missing_(cls, value: object) -> "Reason | None":
        """Find a member by its sentence in release 0.2, which a program may have stored."""
        return _SENTENCES_OF_0_2.get(value) if isinstance(value, str) else None


_SENTENCES_OF_0_2 = {
    "An undamped step promises next to nothing, or the gradient is below eps_g.": (
        Reason.SMALL_GRADIENT
    ),
    "Steps shrank to rounding level although the model promises more; a parameter may have run "
    "off, or the problem not be smooth or solvable near this point. Run taylor_test.": (
        Reason.NO_PROGRESS
    ),
}
CONVERGED = frozenset(
    {
        Reason.SMALL_RESIDUAL,
        Reason.SMALL_GRADIENT,
        Reason.SMALL_DECREASE,
        Reason.ZERO_GRADIENT,
        Reason.ROUNDING_LEVEL,
    }
)
IMPOSED = frozenset(
    {Reason.ITERATION_LIMIT, Reason.CALLBACK, Reason.TIME_LIMIT, Reason.INTERRUPTED}
)
"""The reasons that come from outside the method, after which no further run may start."""


class Halt(Exception):
    """Raised from within an objective's methods, on all ranks, to end the run at its best point."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True, kw_only=True)
class Counts:
    """The work of a run.

    Attributes:
        state_solves: Values of the controls at which the states were solved, failures included.
        linear_solves: Linear systems solved with dF/dy or its transpose, in Newton's method too.
            Each state and each time step counts.
        jacobian_products: Products with the reduced Jacobian or its transpose, gradients included.
        factorizations: Factorisations of dF/dy, or AMG set-ups.

    Example:
        >>> print(regls.solve(problem).counts.linear_solves)
    """

    state_solves: int
    linear_solves: int
    jacobian_products: int
    factorizations: int


@dataclass(frozen=True, kw_only=True)
class Record:
    """One iteration. The first three figures describe the best point after it.

    Attributes:
        iteration: Its number, from 1.
        objective: J.
        scaled_gradient: ‖g‖/‖R‖, which a given eps_g is compared with.
        gamma: The damping of the step.
        rho: Actual over predicted decrease; None if the trial point could not be solved.
        accepted: Whether the step was taken.
        krylov_iterations: CG or LSQR iterations of the step; 0 if it is dense, or a retry.
        counts: The work up to here.
        seconds: Wall time up to here.
        note: Why a trial point failed, or a step was cut short, or "".

    Example:
        >>> regls.solve(problem, callback=lambda record: record.objective < 1e-3)
    """

    iteration: int
    objective: float
    scaled_gradient: float
    gamma: float
    rho: float | None
    accepted: bool
    krylov_iterations: int
    counts: Counts
    seconds: float
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The end of a solve, the same on every rank.

    Attributes:
        objective: J at the best point.
        converged: Whether a stopping test was met.
        reason: Why the run ended.
        iterations: Steps tried, accepted or not.
        counts: The work done.
        initial_objective: J at the start.
        initial_scaled_gradient: ‖g‖/‖R‖ at the start.
        scaled_gradient: ‖g‖/‖R‖ at the best point.
        seconds: Wall time.
        history: One record for each iteration.
    """

    objective: float
    converged: bool
    reason: Reason
    iterations: int
    counts: Counts
    initial_objective: float
    initial_scaled_gradient: float
    scaled_gradient: float
    seconds: float
    history: tuple[Record, ...] = field(repr=False)
