"""Runs the optimiser on a `Problem`."""

from collections.abc import Callable, Mapping
from typing import cast

import numpy as np

from .. import _checks
from .._constraints.outer_loop import AugmentedLagrangian
from .._ensemble.constraints import EnsembleLagrangian
from .._errors import InputError, shown
from .._io.files import PathLike, as_path
from .._mpi.agreement import agreed
from .._mpi.collective import Array, Mask, together, warn
from .._mpi.groups import Groups
from .._optimizer.monitor import Progress
from .._optimizer.optimizer import Optimizer
from .._optimizer.result import Reason, Record
from .._optimizer.settings import Settings, make_settings
from .._petsc.matrices import vector
from .._petsc.options import OptionValue
from .._problem.call import Call
from .._problem.compiled import CompiledProblem
from .._problem.problem import Problem, compiled_of
from .._reduced.reduced import Reduced, Solution
from .._terms.data_term import MeasuredTerm
from .._variables.coefficients import entries
from .._workspace.layout import Layout
from .checkpoint import Checkpoint
from .log import breakdown, explanation
from .observer import Interruptions, Monitoring, SolveObserver
from .result import Result, shared_by

_COARSE = 0.1
"""An eps_J above this share of J leaves J with one digit, which only a stated σ can justify."""


def solve(
    problem: Problem,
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
    callback: Callable[[Record], object] | None = None,
    verbose: bool = True,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    checkpoint_interval: float = 0.0,
    time_limit: float | None = None,
    petsc_options: Mapping[str, OptionValue] | None = None,
) -> Result:
    """Minimise from the controls' current values, and leave the best point in controls and states.

    Args:
        problem: What to minimise.
        preset: None, or "paper" for Algorithm 2 of Onwunta and Royer to the letter.
        hessian: The model's H: "gauss-newton", "zero" or "lbfgs".
        step: "cg" or "lsqr", for the Gauss-Newton model of fields.
        theta: The θ of the inexactness condition, from 0 (exact steps) to below 1. By default it
            is chosen in each iteration; with the preset it is 0.
        eps_R: Stop at ‖R‖ ≤ eps_R ‖R_0‖ (1e-12); with the preset at ‖R‖ ≤ eps_R (1e-9).
        eps_g: Stop at ‖g‖ ≤ eps_g ‖R‖, in the metric; with the preset in dofs (1e-8). By default
            the run ends instead when an undamped step predicts a decrease below 1e-9 of J.
        eps_J: Stop also when an undamped step predicts a decrease below this, in the units of J.
            For data with a sigma, 0.01 is far inside the error bars.
        eps_c: Meet each constraint to this share of its bound, or of what cancels in it (1e-9).
        max_iterations: The most steps to try (300).
        callback: Gets each iteration's `Record`, with the best point in the controls and states.
            Returning True on any rank stops the run.
        verbose: Whether the first rank prints a line for each iteration.
        checkpoint: A file that is replaced, atomically, as the run proceeds.
        resume: Whether to continue from that file if it exists. If not, it must not exist.
        checkpoint_interval: The least seconds between checkpoints. The last point is always saved.
        time_limit: Seconds after which this call stops at its best point, as it does on SIGTERM
            and Ctrl-C.
        petsc_options: KSP options of the step solver, whose prefix is "regls_step_".

    Raises:
        InputError: For a bad argument, or NaN in the start or the data.
        StateSolveError: If a state cannot be solved at the start, or a tangent or adjoint
            equation at the best point.

    Example:
        >>> problem = regls.Problem(state, u, regls.Residual(y - z))
        >>> result = regls.solve(problem, checkpoint="fit.regls", resume=True)
    """
    compiled = compiled_of("solve", problem)
    comm = compiled.groups.comm
    method = agreed(
        comm,
        "solve",
        preset=preset,
        hessian=hessian,
        step=step,
        theta=theta,
        eps_R=eps_R,
        eps_g=eps_g,
        eps_J=eps_J,
        eps_c=eps_c,
        max_iterations=max_iterations,
        petsc_options=petsc_options,
    )
    settings = make_settings(**method)
    saving = {"resume": bool(resume), "checkpoint_interval": checkpoint_interval}
    agreed(comm, "solve", checkpoint=None if checkpoint is None else "a path", **saving)
    interval = _checks.number("checkpoint_interval", checkpoint_interval)
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=, the file to resume from.")
    with together(comm):  # these may differ between the ranks
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {_checks.kind_of(callback)}.")
        limit = None if time_limit is None else _checks.number("time_limit", time_limit)
        path = None if checkpoint is None else as_path("checkpoint", checkpoint)
    monitoring = Monitoring(verbose, callback, path, resume, interval, limit)
    return optimise(compiled, settings, monitoring)


def optimise(compiled: CompiledProblem, settings: Settings, monitoring: Monitoring) -> Result:
    """`solve` with checked arguments, for the package's own use."""
    groups = compiled.groups
    interruptions = Interruptions(groups, monitoring.time_limit)
    with interruptions.listening(), compiled.whole_call("solve") as call:
        reduced, compiled.latest = call.reduced, None  # its trajectory makes room
        observer = SolveObserver(compiled, call, settings, monitoring, interruptions)
        start, earlier = _starting_point(call, observer.checkpoint, monitoring.resume)
        warm = earlier is not None or all(groups.gathered(compiled.is_at_optimum(call)))
        method = AugmentedLagrangian if groups.count == 1 else EnsembleLagrangian
        constraints = method(reduced, call.problem, settings.eps_c, warm=warm)
        reduced.surveys.allowed = not settings.paper  # its counts are those of sweeps
        u = vector(groups.comm, groups.owned(start))
        optimizer = Optimizer(call.problem, settings, u, earlier)
        preconditioned = not (optimizer.dense or settings.paper)
        observer.remarks = constraints.choices(preconditioned=preconditioned)
        observer.remarks += observer.checkpoint.remarks if observer.checkpoint else []
        try:
            with observer.observing(), constraints.imposed():
                optimizer.begin(observer)
                outcome = optimizer.outcome(constraints.minimize(optimizer))
                # A return to the best point is no iteration, so the observer has not seen it.
                call.solution = cast(Solution, optimizer.point).own
        finally:
            if constraints.terms and call.solution is not None:
                call.solution = call.solution.reweighted()
        observer.save(anew=bool(constraints.terms))  # multipliers change between iterations
        report = constraints.report(optimizer.point)
        details = [] if call.solution is None else breakdown(call.solution, groups)
    compiled.note_optimum()
    result = Result(
        **vars(outcome),
        violations=report.violations,
        multipliers=report.multipliers,
        unmet=report.unmet,
    )
    observer.log.say("\n".join([*details, *report.lines, str(result)]))
    readers = [plan.options for plan in reduced.system.workspace.plans.values()]
    readers += [settings.options] if outcome.iterations and not optimizer.dense else []
    unread = groups.joined(name for options in readers for name in options.take_unread())
    if unread:
        listed = ", ".join(dict.fromkeys(unread))
        warn(f"No solver used the PETSc options {listed}. Are they misspelt?")
    if (
        outcome.reason is Reason.SMALL_DECREASE
        and (settings.eps_J or 0) > _COARSE * outcome.objective
    ):
        _warn_of_missing_sigma(reduced, groups)
    if optimizer.insensitive.any():
        _warn_of_insensitive_parameters(reduced.layout, optimizer.insensitive)
    if not outcome.converged and outcome.reason is not Reason.CALLBACK:
        unmet = "".join(f"{complaint}. " for complaint in report.complaints)
        why = explanation(outcome)
        warn(f"Not converged. {why} {unmet}The controls hold the best point found.")
    return shared_by(groups.comm, result)


def _warn_of_missing_sigma(reduced: Reduced, groups: Groups) -> None:
    names = groups.joined(
        groups.named(term.name)
        for term, weight in reduced.weights.items()
        if isinstance(term, MeasuredTerm) and weight == 1 and not term.data.given.states_noise()
    )
    if names:
        warn(
            f"eps_J is not small beside J, and {names[0]} has no sigma, so that the fit may be far "
            "from its optimum. Give sigma=, or leave out eps_J."
        )


def _warn_of_insensitive_parameters(layout: Layout, insensitive: Mask) -> None:
    values = np.concatenate([entries(constant.coefficient) for constant in layout.constants])
    named = zip(layout.names(layout.constants), values, insensitive, strict=True)
    listed = ", ".join(
        f"{name} = {shown(value, fitted=True)}" for name, value, gone in named if gone
    )
    warn(
        f"J hardly depends on {listed} there: it has run off, or the data do not see it, so that "
        "its value means nothing. Bound it, give it a prior, or start elsewhere."
    )


def _starting_point(
    call: Call, checkpoint: Checkpoint | None, resume: bool
) -> tuple[Array, Progress | None]:
    """The controls' values, or the checkpoint's, moved within the bounds."""
    reduced, start, earlier = call.reduced, call.u, None
    if checkpoint is not None and checkpoint.exists():
        if not resume:
            raise InputError(
                f"{checkpoint.path} exists. Pass resume=True to continue from it, or remove it."
            )
        start, guesses, earlier = checkpoint.load()
        start[reduced.layout.pinned] = call.u[reduced.layout.pinned]
        reduced.restart(call.given | {(y, None): guess for y, guess in guesses.items()})
    bounds = reduced.bounds()
    if bounds is not None:
        start = np.clip(start, bounds[0].array_r, bounds[1].array_r)
    return start, earlier
