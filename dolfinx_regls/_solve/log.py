"""The log of a run, on the first rank."""

import itertools
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from mpi4py import MPI

import numpy as np
from tqdm import tqdm

from .._errors import shown
from .._mpi.groups import Groups
from .._optimizer.iterate import Iterate
from .._optimizer.monitor import Progress
from .._optimizer.result import Outcome, Reason
from .._optimizer.settings import Settings
from .._petsc.methods import calls_for_multigrid
from .._reduced.composition.input_warnings import is_factorised_by_default
from .._reduced.composition.system import System
from .._reduced.reduced import Solution
from .._states.equation import Equation
from .._terms.data_term import MeasuredTerm
from .._variables.variable import Variable

T = TypeVar("T")
_BAR_AFTER_SECONDS = 1.0
"""A shorter sweep shows no progress bar, which would only flicker."""
_MOST_LINES, _MOST_CONSTANTS, _MOST_ENTRIES = 12, 24, 12
"""The log sums up residuals, Constants, or the entries of one Constant, if there are more. These
round numbers keep the end of the log to about a screen, and a Constant to about a line or two."""
_RECENT, _MANY = 12, 3
"""Failed trials are blamed for an unconverged run if so many of the latest trials failed. A quarter
is a round share: a lower one would blame the odd overlong step that any run may try, and a higher
one would miss runs that take a few good steps between failures."""
_BLOCKED = (
    "The fit leads to controls at which the model fails. Give the controls bounds that keep them "
    "where it can be solved, or a prior that is tight enough for that. Or shorten any time steps, "
    "or check that the model can reach the data at all."
)
_THREADS = (
    "OMP_NUM_THREADS is not set, so each rank may start a thread for every core. "
    "That can make the solves many times slower; set it to 1."
)


class Log:
    """One line for each iteration, and a bar for sweeps that take long."""

    def __init__(self, comm: MPI.Comm, verbose: bool) -> None:
        self._speaks = bool(verbose) and comm.rank == 0
        self._failures: dict[str, int] = {}  # the first iteration in which each solve failed
        self._remarks: set[str] = set()

    def say(self, line: str) -> None:
        """Print a line, as well as the encoding of the output allows."""
        if self._speaks:
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            try:
                line.encode(encoding)
            except UnicodeEncodeError:
                line = line.replace("χ²", "chi^2").encode(encoding, "replace").decode(encoding)
            try:
                print(line, flush=True)
            except OSError:
                self._speaks = False  # a closed pipe on one rank must not end or hang the run

    def remark(self, lines: Iterable[str]) -> None:
        """Print those of the lines that are new."""
        for line in lines:
            if line not in self._remarks:
                self._remarks.add(line)
                self.say(f"regls: {line}")

    def start(self, settings: Settings, best: Iterate, progress: Progress, more: list[str]) -> None:
        """Print the problem, the method, `more` lines, and the head of the table."""
        assert isinstance(best.point, Solution)
        reduced, ranks = best.point.reduced, best.comm.size
        krylov = settings.step.upper() if settings.hessian == "gauss-newton" else "CG"
        count = best.point.problem.groups.count
        where = f"{ranks} rank{'s' * (ranks > 1)}" + f" in {count} groups" * (count > 1)
        method = "dense" if best.is_dense else krylov
        self.say(
            f"regls: {reduced.layout.global_size} control dofs on {where}; "
            f"hessian {settings.hessian}, {method} steps, "
            f"{'the paper' if settings.paper else 'default'} settings"
            + f", until a step predicts less than {shown(settings.eps_J)}"
            * bool(settings.eps_J)
        )
        if ranks > 1 and not os.environ.get("OMP_NUM_THREADS"):
            self.say(f"regls: {_THREADS}")
        for line in [*_equations(reduced.system), *reduced.choices(best.point.own), *more]:
            self.say(f"regls: {line}")
        self.remark(reduced.metrics.large_factors())
        self.say("iter         objective   |g|/|R|     gamma       rho  krylov  solves  seconds")
        objective = best.point.stated_objective
        self.say(f"{len(progress.history):4d}  {objective:16.10e}  {best.scaled_gradient:8.2e}")

    def iteration(self, progress: Progress) -> None:
        """Print the latest record."""
        record = progress.history[-1]
        rho = "failed" if record.rho is None else f"{record.rho:.3g}"
        note = record.note
        if record.rho is None:
            first = self._failures.setdefault(note.partition(": ")[0], record.iteration)
            note = note if first == record.iteration else f"as in iteration {first}"
        remark = " ".join(filter(None, ["" if record.accepted else "rejected", note]))
        self.say(
            f"{record.iteration:4d}  {record.objective:16.10e}  {record.scaled_gradient:8.2e}  "
            f"{record.gamma:8.2e}  {rho:>8}  {record.krylov_iterations:6d}  "
            f"{record.counts.linear_solves:6d}  {record.seconds:7.2f}  {remark}".rstrip()
        )

    def track(self, nodes: Sequence[T], name: str) -> Iterable[T]:
        """The nodes of a sweep, behind a progress bar if the output is a terminal."""
        if not (self._speaks and len(nodes) > 1 and sys.stderr.isatty()):
            return nodes
        bar: Iterable[T] = tqdm(nodes, name, leave=False, delay=_BAR_AFTER_SECONDS, unit="step")
        return bar


def _equations(system: System) -> Iterator[str]:
    """One line for all equations that differ in their size at most."""
    alike: dict[tuple[str, str], list[Equation]] = {}
    for equation in system.equations:
        timed = equation.variables[0].timed
        steps = f" x {system.clock.last} steps" if system.clock and timed else ""
        kind = (
            f"{'linear' if equation.linear else 'nonlinear'}, {equation.operator.plan.description}"
        )
        scale = (equation.unknowns.global_size, system.comm.size, equation.operator.plan.dimension)
        if calls_for_multigrid(*scale) and is_factorised_by_default(system, equation):
            kind += "; it is factorised despite its size, since multigrid does not suit it"
        if equation.operator.skips_P:
            is_chosen = equation.solving.options.get("pc_type") is not None
            remedy = 'leave out ksp_type "preonly"' if is_chosen else 'pass linear_solver="amg"'
            kind += f"; P is not used, unless you {remedy}"
        alike.setdefault((steps, kind), []).append(equation)
    for (steps, kind), equations in alike.items():
        sizes = [equation.unknowns.global_size for equation in equations]
        size = f"{min(sizes)} to " * (min(sizes) < max(sizes)) + f"{max(sizes)} dofs{steps}"
        more = len(equations) - 1
        if more:
            yield f"{equations[0].name} and {more} more: {more + 1} equations of {size}, {kind}"
        else:
            yield f"{equations[0].name}: {size}, {kind}"


def explanation(outcome: Outcome) -> str:
    """Why the run ended, with the solve that kept failing if there was one."""
    recent = outcome.history[-_RECENT:]
    failures = [record.note for record in recent if record.rho is None]
    if outcome.converged or len(failures) < _MANY or len(recent) < _RECENT:
        return str(outcome.reason)
    cause = failures[-1].partition(". ")[0].rstrip(".")  # any further advice concerns the start
    facts = f"{len(failures)} of the last {len(recent)} trial points failed. {cause}."
    if outcome.reason is Reason.ITERATION_LIMIT:
        return f"The iteration limit was reached. {facts} {_BLOCKED}"
    blocked = outcome.reason is Reason.NO_PROGRESS
    return f"{facts} {_BLOCKED}" if blocked else f"{outcome.reason} {facts}"


def summary(outcome: Outcome) -> str:
    """Two lines: why the run ended, and what it took."""
    counts = outcome.counts
    return (
        f"{'Converged' if outcome.converged else 'Not converged'}. {explanation(outcome)}\n"
        f"J = {outcome.objective:.12g} after {outcome.iterations} "
        f"iteration{'s' * (outcome.iterations != 1)} and {outcome.seconds:.2f} s: "
        f"{counts.state_solves} state solves, {counts.linear_solves} linear solves, "
        f"{counts.jacobian_products} Jacobian products"
    )


@dataclass
class _Contribution:
    """What one residual adds to J. `count` and `squares` are those of its misfits, if any."""

    index: int
    group: str  # what follows its name in an ensemble
    kind: str
    value: float = 0.0
    count: int = 0
    squares: float = 0.0
    states_noise: bool = True


def breakdown(solution: Solution, groups: Groups) -> list[str]:
    """The last lines of the log: what J consists of, and the values of the fitted Constants.

    Collective; only the lines of the first rank are complete.
    """
    shares = groups.joined(_contributions(solution, groups.named("")))
    lines = [[share] for share in shares]
    if len(lines) > _MOST_LINES:
        lines = [list(run) for _, run in itertools.groupby(shares, lambda share: share.kind)]
    if len(lines) > _MOST_LINES:
        kinds = dict.fromkeys(share.kind for share in shares)
        lines = [[share for share in shares if share.kind == kind] for kind in kinds]
    objective = groups.total(solution.objective)
    return [*(_describe(line, objective) for line in lines), *_constants(solution)]


def _contributions(solution: Solution, group: str) -> list[_Contribution]:
    system, shares = solution.reduced.system, dict[int, _Contribution]()
    places = {id(r): index for index, r in enumerate(dict.fromkeys(system.terms.values()))}
    for term, residual in system.terms.items():
        if term in system.counted_elsewhere:
            continue
        index = places[id(residual)]
        share = shares.setdefault(index, _Contribution(index, group, type(residual).__name__))
        if term in solution.weights:
            share.value += solution.weights[term] * solution.values[term]
        if isinstance(term, MeasuredTerm):
            share.count, share.states_noise = term.data.count(), term.data.given.states_noise()
            share.squares = term.squares(solution.evaluations[term])
    return list(shares.values())


def _name_of(shares: Sequence[_Contribution]) -> str:
    """Name the residuals as a slice, if they are one."""
    first, last, group = shares[0].index, shares[-1].index, shares[0].group
    if len(shares) == 1:
        return f"residuals[{first}]{group}"
    if last - first + 1 == len(shares) and shares[-1].group == group:
        return f"residuals[{first}:{last + 1}]{group}"
    return f"residuals[{first}]{group} and {len(shares) - 1} more"


def _describe(group: Sequence[_Contribution], objective: float) -> str:
    value, count = sum(share.value for share in group), sum(share.count for share in group)
    line = f"{_name_of(group)}, {group[0].kind}: "
    line += f"{value:.6g}" + (f", {100 * value / objective:.1f} % of J" if objective > 0 else "")
    if count:
        mean = sum(share.squares for share in group) / count
        line += f"; χ² per datum {mean:.3g} for {count} {'datum' if count == 1 else 'data'}"
        line += "" if any(share.states_noise for share in group) else " without a sigma"
    if count and len(group) > 1:
        worst = max(group, key=lambda share: share.squares / share.count)
        line += f", at most {worst.squares / worst.count:.3g} in {_name_of([worst])}"
    return line


def _constants(solution: Solution) -> Iterator[str]:
    layout = solution.reduced.layout
    constants = [variable for variable in layout.variables if variable.is_replicated]
    for variable in constants[:_MOST_CONSTANTS] if solution.reduced.comm.rank == 0 else ():
        values = layout.part(solution.u.array_r, variable)
        given = getattr(variable.coefficient, "name", "f")  # DOLFINx's default for a Function
        name = f"controls[{layout.variables.index(variable)}]" + f" {given!r}" * (given != "f")
        yield f"{name} {_values_of(variable, values)}"
    more = len(constants) - _MOST_CONSTANTS
    if more > 0:
        yield f"and {more} more Constant{'s' * (more > 1)}"


def _values_of(variable: Variable, values: np.ndarray) -> str:
    show = partial(shown, fitted=True)
    if variable.timed or values.size > _MOST_ENTRIES:
        return f"has {values.size} values from {show(values.min())} to {show(values.max())}"
    shaped = values.reshape(variable.coefficient.ufl_shape)
    text = np.array2string(shaped, separator=", ", formatter={"all": show})
    return f"= {' '.join(text.split())}"
