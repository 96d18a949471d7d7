"""The forward, tangent and adjoint sweeps over all states and time steps."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from .._errors import StateSolveError, shown
from .._fast_paths.prediction import Predictor
from .._fast_paths.steps import for_steps
from .._mpi.collective import Array, anywhere
from .._petsc import events
from .._states.block import Block, Schedule
from .._switches import fast_paths
from .._variables.values import Advance, Values
from .._variables.variable import Level, Variable
from .._workspace.workspace import Snapshot
from .composition.system import System

Given = tuple[Variable, Level]
Visit = Callable[[int], None]
_Item = TypeVar("_Item")
_Action = Callable[[Block, Level], None]
_PREDICTING = 1e-4
"""The tolerance of a tangent that predicts the states. Its error of second order is larger, unless
the controls hardly change."""
_DOFS_PER_POLL, _MOST_STEPS_PER_POLL = 20_000, 16
"""Several ranks ask each other for a reason to stop once they have solved for so many dofs each,
which takes under a second, or after so many steps, in case `on_step` is slow."""


class Tracker(Protocol):
    """Wraps the time steps of a sweep, or its steady blocks, as a progress bar does."""

    def __call__(self, items: Sequence[_Item], sweep: str, /) -> Iterable[_Item]: ...


class Sweeps:
    """Runs through the block triangular system F(y, u) = 0 of all states and time steps.

    A sweep first visits the blocks before the first step, which its `schedule` lists, and then
    the blocks of each step. An adjoint sweep goes the other way. The forward and tangent sweeps
    call their `visit` with each level as soon as that level is solved.
    """

    def __init__(self, system: System) -> None:
        self._system, self._workspace = system, system.workspace
        self._transient = [y for y, level in system.initials if level == 0]
        self._levels = range(1, system.clock.last + 1 if system.clock else 1)
        self._plain_step = [block for block, level in system.schedule if level == 1]
        self._step: list[Block] = []
        self._choices: list[str] = []
        self._chosen_for: object = None
        ranks, dofs = system.comm.size, sum(y.global_size for y in self._transient)
        steps = min(_DOFS_PER_POLL * ranks // max(dofs, 1), _MOST_STEPS_PER_POLL)
        self._steps_per_poll = max(steps, 1) if ranks > 1 else 1
        self._visits = 0
        self._first_late: tuple[int, str] | None = None  # the visit, and the message
        self.track: Tracker = lambda items, _: items

    def step_blocks(self) -> list[Block]:
        """Return the blocks of one step. Their fast paths rest on what `on_step` leaves alone."""
        workspace = self._workspace
        if self._chosen_for is not workspace.constant_data:
            chosen = [for_steps(workspace, block) for block in self._plain_step]
            self._step = [block for block, _ in chosen]
            self._choices = list(dict.fromkeys(name for _, names in chosen for name in names))
            self._chosen_for = workspace.constant_data
        return self._step

    def choices(self) -> list[str]:
        """Return a line for the log, if the steps take fast paths."""
        self.step_blocks()
        return [f"the steps take {' and '.join(self._choices)}"] if self._choices else []

    def forward(
        self,
        snapshot: Snapshot,
        near: Snapshot | None,
        given: Mapping[Given, Array],
        visit: Visit,
    ) -> None:
        """Solve all states in `snapshot`.

        Args:
            snapshot: Holds the controls.
            near: Solutions at nearby controls, to start from.
            given: Each transient state at the levels up to 0, and a guess for each steady one.
            visit: What to do at each level.
        """
        system, values, trial = self._system, snapshot.values, near is not None
        for place in system.initials:
            values.at(*place)[:] = given[place]
        for equation in system.equations:
            if near is None:
                equation.restart()
            for y in (y for y in equation.variables if not y.timed):
                if near is not None:
                    values.at(y, None)[:] = near.values.at(y, None)
                elif not equation.linear:
                    values.at(y, None)[:] = given[y, None]
        predictor = self._predictor(values, near)
        keys, warnings, is_iterate = snapshot.keys, snapshot.warnings, snapshot.is_iterate

        def advance(values: Values, level: int, trial: bool = trial) -> None:
            here = Snapshot(self._workspace, values, keys)
            here.warnings, here.is_iterate = warnings, is_iterate
            self._workspace.leave_level()
            if predictor is not None:
                here.predictions = predictor(values, level)
            for y in self._transient:
                values.at(y, level)[:] = values.at(y, level - 1)
            self._visit(
                "state", self.step_blocks(), level, lambda b, n: b.solve(here, n, trial=trial)
            )

        def again(values: Values, level: int) -> None:
            try:
                advance(values, level)
            except StateSolveError:  # a continuation starts from another point this time
                advance(values, level, False)

        values.recompute_by(again)
        with events.STATE:
            self._before_steps(
                "state", system.schedule, lambda b, n: b.solve(snapshot, n, trial=trial)
            )
            self._march("state", values, advance, partial(_quietly, visit))

    def _predictor(self, values: Values, near: Snapshot | None) -> Predictor | None:
        """Return what predicts the steps at the controls in `values`, if anything does."""
        # A step that is to be recomputed must not rest on the iterate before, which would rest on
        # the one before that. A factorisation gains nothing by a guess.
        if near is None or values.recomputed or not fast_paths.predicted_steps:
            return None
        equations = [e for e in self._system.equations if e.variables[0].timed]
        iterated = [e for e in equations if not (e.linear and e.operator.plan.factorises)]
        states = [y for e in iterated for y in e.variables if y in self._transient]
        if not states:
            return None
        # The tangent saves about one matrix in each step, and so must not need any.
        operators = [equation.operator for equation in iterated if not equation.linear]
        at_hand = (near.has_at_hand(A, level) for A in operators for level in self._levels)
        change = None
        if operators and near.values.in_memory and all(at_hand):
            change = self._change_towards(values, near)
        self._workspace.cache.age(everything=False)  # the matrices of `near` may be refilled
        return Predictor(states, near.values, change)

    def _change_towards(self, values: Values, near: Snapshot) -> Values | None:
        """Return the tangent at `near` towards the controls in `values`, unless it fails."""
        change, schedule = Values(self._workspace.variables), self._system.schedule
        for u in self._system.controls.values():
            change.arrays[u][:] = values.arrays[u] - near.values.arrays[u]
        try:
            self.tangent(near, change, _PREDICTING, schedule, lambda _: None, is_product=False)
        except StateSolveError:
            return None
        return change

    def tangent(
        self,
        snapshot: Snapshot,
        change: Values,
        tolerance: float,
        schedule: Schedule,
        visit: Visit,
        *,
        is_product: bool = True,
    ) -> None:
        """Complete a change of the controls by the change of the states.

        Unless `is_product`, the sweep does not count as a product with the Jacobian.
        """
        self._workspace.tally.jacobian_products += is_product

        def advance(change: Values, level: int) -> None:
            self._visit(
                "tangent",
                self.step_blocks(),
                level,
                lambda block, n: block.tangent(snapshot, n, change, tolerance),
            )

        change.recompute_by(advance)
        with events.TANGENT, self._linearised():
            self._before_steps(
                "tangent", schedule, lambda block, n: block.tangent(snapshot, n, change, tolerance)
            )
            self._march("tangent", change, advance, visit)

    def adjoint(
        self,
        snapshot: Snapshot,
        duals: Values,
        tolerance: float,
        schedule: Schedule,
        adjoints: Values | None = None,
    ) -> None:
        """Pass the duals of the states on to the controls. `adjoints`, if given, receives λ."""
        self._workspace.tally.jacobian_products += 1
        blocks = self.step_blocks()[::-1]

        def act(block: Block, level: Level) -> None:
            block.adjoint(snapshot, level, duals, tolerance, adjoints)

        with events.ADJOINT, self._linearised():
            for level in self.track(self._levels[::-1], "adjoint") if self._levels else ():
                duals.reach(level)
                self._visit("adjoint", blocks, level, act)
            duals.reach(0)
            self._before_steps("adjoint", schedule, act)

    @contextmanager
    def _linearised(self) -> Iterator[None]:
        """Surround a tangent or adjoint sweep, and raise its first late failure on all ranks."""
        workspace, comm, self._first_late = self._workspace, self._system.comm, None
        defers = comm.size > 1 and bool(self._levels)
        workspace.late_failures = [] if defers else None
        try:
            with np.errstate(all="ignore"):  # NaN is reported by the solves and by the terms
                yield
        except StateSolveError:
            if not (defers and anywhere(comm, self._first_late)):  # which would be the cause
                raise
        finally:
            workspace.late_failures = None
        if defers and anywhere(comm, self._first_late):
            workspace.unload()
            raise StateSolveError(min(filter(None, comm.allgather(self._first_late)))[1])

    def _march(self, sweep: str, values: Values, advance: Advance, visit: Visit) -> None:
        visit(0)
        for level in self.track(self._levels, sweep) if self._levels else ():
            values.fill(level, advance)
            visit(level)

    def _before_steps(self, sweep: str, schedule: Schedule, act: _Action) -> None:
        """Visit the steady blocks and the initial values."""
        early = list(itertools.takewhile(lambda visit: (visit[1] or 0) < 1, schedule))
        if sweep == "adjoint":
            early.reverse()
        for block, level in early if self._levels else self.track(early, sweep):
            self._visit(sweep, [block], level, act)

    def _visit(self, sweep: str, blocks: Sequence[Block], level: Level, act: _Action) -> None:
        """Act on each block, and say where a solve has failed."""
        if (level or 0) < 2 or (level or 0) % self._steps_per_poll == 0:
            self._workspace.poll()
        for block in blocks:
            try:
                act(block, level)
            except StateSolveError as failure:
                self._workspace.unload()
                raise StateSolveError(self._message(sweep, block, level, failure)) from failure
            self._visits += 1
            late = self._workspace.late_failures
            if late and self._first_late is None:
                self._first_late = self._visits, self._message(sweep, block, level, late[0])

    def _message(self, sweep: str, block: Block, level: Level, failure: StateSolveError) -> str:
        what = block.name if sweep == "state" else f"the {sweep} equation of {block.name}"
        if level is not None and self._system.clock is not None:
            what += f" in step {level} (t = {shown(self._system.clock.times[level])})"
        advice = self._system.advice_on(failure, block.variables)
        # The likely cause goes before the general remedies.
        fault, _, remedies = f"{failure}. ".partition(". ")
        return f"Could not solve {what}: {fault}.{advice} {remedies}".rstrip()


def _quietly(visit: Visit, level: int) -> None:
    with np.errstate(all="ignore"):  # NaN is reported with the name of its term
        visit(level)
