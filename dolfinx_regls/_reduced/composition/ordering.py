"""Joins the states that feed each other into one equation, and puts all in the order of a sweep."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np
import scipy.sparse.csgraph

from ..._errors import InputError
from ..._model.state import DEFAULT_PREFIX, Solving, StateDescription
from ..._mpi.collective import warn
from ..._petsc.options import Options
from ..._states.block import Block, StateBlock
from ..._states.equation import Equation
from ..._states.interpolated_row import Assignment, InterpolatedRow
from ..._states.row import Row
from ..._workspace.workspace import Workspace


def _needs(groups: Sequence[Sequence[Row]]) -> dict[int, list[int]]:
    """Return for each group of rows the other groups that feed it."""
    owners = {id(row.y.coefficient): index for index, rows in enumerate(groups) for row in rows}
    needs = {}
    for index, rows in enumerate(groups):
        held = [coefficient for row in rows for coefficient in row.feeders]
        needs[index] = sorted(
            {owners.get(id(coefficient), index) for coefficient in held} - {index}
        )
    return needs


def _sorted(groups: Sequence[Sequence[Row]]) -> list[int]:
    return list(TopologicalSorter(_needs(groups)).static_order())


def interpolations_in_order(rows: Sequence[Row]) -> list[InterpolatedRow]:
    """Return the interpolations among `rows`, each after the ones whose targets it holds."""
    found = [row for row in rows if isinstance(row, InterpolatedRow)]
    try:
        return [found[index] for index in _sorted([[row] for row in found])]
    except CycleError as error:
        names = " and ".join(found[index].name for index in error.args[1][1:])
        raise InputError(f"{names} interpolate each other; one of them must be a State.") from error


def solves_in_order(
    workspace: Workspace, states: Mapping[StateDescription, Sequence[Row]]
) -> list[Block]:
    """Return a block for each set of states that feed each other, after all that feed it."""
    needs = _needs(list(states.values()))
    starts = np.cumsum([0, *map(len, needs.values())], dtype=np.int32)
    feeders = np.array([other for others in needs.values() for other in others], dtype=np.int32)
    links = scipy.sparse.csr_array((np.ones(len(feeders)), feeders, starts), (len(needs),) * 2)
    _, labels = scipy.sparse.csgraph.connected_components(links, connection="strong")
    groups: dict[int, dict[StateDescription, Sequence[Row]]] = {}
    for label, (state, rows) in zip(labels.tolist(), states.items(), strict=True):
        groups.setdefault(label, {})[state] = rows
    members = list(groups.values())
    joined = [[row for rows in group.values() for row in rows] for group in members]
    solves: list[Block] = []
    for index in _sorted(joined):
        interpolations = interpolations_in_order(joined[index])
        weak = {s: rows for s, rows in members[index].items() if s.solving}
        if not weak:
            solves.append(Assignment(*interpolations))
            continue
        unknowns = {state: [row.y for row in rows] for state, rows in weak.items()}
        others = [row for row in joined[index] if row not in interpolations]
        rows = [*others, *interpolations]
        solves.append(StateBlock([Equation(workspace, rows, unknowns, _shared_solving(weak))]))
    return solves


def _shared_solving(states: Mapping[StateDescription, Sequence[Row]]) -> Solving:
    """Return the choice of solver on which joined states agree, or else the default."""
    first, *others = choices = [state.solving for state in states if state.solving]
    wish = (first.linear_solver, first.options.values)
    if all((other.linear_solver, other.options.values) == wish for other in others):
        return first
    if any(choice.options.values or choice.linear_solver == "amg" for choice in choices):
        names = " and ".join(rows[0].name for rows in states.values())
        warn(
            f"{names} feed each other and are solved as one system, but ask for different solvers. "
            'It gets linear_solver="auto"; to choose, give all of them the same options.'
        )
    return Solving("auto", Options(DEFAULT_PREFIX))
