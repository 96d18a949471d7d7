"""The forward, tangent and adjoint sweeps over all states and time steps."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from .._errors import StateSolveError
from .._forms.variables import Level, Values, Variable
from .._mpi.collective import Array
from .._petsc import events
from .._workspace.workspace import Snapshot
from .composition.system import Node, System

Given = tuple[Variable, Level]
Tracker = Callable[[Sequence[Node], str], Iterable[Node]]
"""Wraps the nodes of a sweep, given with its name, as a progress bar does."""


class Sweeps:
    """Applies c_y⁻¹ and c_y⁻ᵀ for the whole block triangular system of states and steps."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._transient = [y for y, level in system.initials if level == 0]
        self.track: Tracker = lambda nodes, _: nodes

    def forward(
        self, snapshot: Snapshot, near: Values | None, given: Mapping[Given, Array]
    ) -> None:
        """Solve all states in `snapshot`.

        Args:
            snapshot: Holds the controls.
            near: Solutions at nearby controls, to start from.
            given: Each transient state at the levels up to 0, and a guess for each steady one.
        """
        system, values = self._system, snapshot.values
        for place in system.initials:
            values.at(*place)[:] = given[place]
        for equation in system.equations:
            for y in (y for y in equation.variables if not y.timed):
                if near is not None:
                    values.at(y, None)[:] = near.at(y, None)
                elif not equation.linear:
                    values.at(y, None)[:] = given[y, None]
        prepared = 0
        with events.STATE, self._walk(system.schedule, "state") as nodes:
            for node, level in nodes:
                if level is not None and level > prepared:
                    self._predict(values, near, prepared := level)
                node.solve(snapshot, level, trial=near is not None)

    def _predict(self, values: Values, near: Values | None, level: int) -> None:
        """Guess that each state changes in this step as it did at the nearby controls."""
        for y in self._transient:
            guess = values.at(y, level)
            guess[:] = values.at(y, level - 1)
            if near is not None:
                guess += near.at(y, level) - near.at(y, level - 1)

    def tangent(
        self, snapshot: Snapshot, change: Values, tolerance: float, schedule: Sequence[Node]
    ) -> None:
        """Complete a change of the controls by the change of the states."""
        self._system.workspace.tally.jacobian_products += 1
        with events.TANGENT, self._walk(schedule, "tangent") as nodes:
            for node, level in nodes:
                node.tangent(snapshot, level, change, tolerance)

    def adjoint(
        self, snapshot: Snapshot, duals: Values, tolerance: float, schedule: Sequence[Node]
    ) -> None:
        """Pass the duals of the states on to those of the controls."""
        self._system.workspace.tally.jacobian_products += 1
        with events.ADJOINT, self._walk(schedule[::-1], "adjoint") as nodes:
            for node, level in nodes:
                node.adjoint(snapshot, level, duals, tolerance)

    @contextmanager
    def _walk(self, nodes: Sequence[Node], sweep: str) -> Iterator[Iterator[Node]]:
        """Iterate over `nodes`, and say at which of them a solve failed."""
        workspace, clock = self._system.workspace, self._system.clock
        node, level = nodes[0]

        def visit() -> Iterator[Node]:
            nonlocal node, level
            for node, level in self.track(nodes, sweep):
                workspace.poll()
                yield node, level

        try:
            yield visit()
        except StateSolveError as failure:
            workspace.unload()
            what = node.name if sweep == "state" else f"the {sweep} equation of {node.name}"
            if level is not None and clock is not None:
                what += f" in step {level} (t = {clock.times[level]:.6g})"
            raise StateSolveError(f"Could not solve {what}: {failure}.") from failure
