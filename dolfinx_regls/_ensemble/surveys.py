"""Shares out the receivers of a survey among the groups, where all have its matrix and receivers.

Each group has some of the sources, but needs the adjoint fields of all receivers. By itself it
would solve for each, however many groups there are. If A is symmetric, a receiver at a source of
any group needs no solve at all.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._errors import StateSolveError
from .._fast_paths.reciprocity import SurveyAt
from .._mpi.collective import Indices, Mask
from .._mpi.groups import Groups
from .._petsc import events
from .._reduced.reduced import Solution
from .._switches import fast_paths
from .._workspace.workspace import Snapshot


class _Offer(NamedTuple):
    """What a group tells the others of one survey. It is the same on all ranks of the group.

    Attributes:
        needed: The receivers that it would solve for.
        free: The receivers whose fields follow from its states.
        solves: How many solves it can afford.
    """

    needed: Indices
    free: Mask
    solves: float


def share_adjoint_fields(groups: Groups, own: Solution) -> None:
    """Store the adjoint fields of this group's solution, where that pays with the others' help."""
    if not fast_paths.shared_receivers:
        return
    snapshot, surveys, offers = own.snapshot, {}, {}
    # After a failure each group solves by itself, and the sweep then names the equation.
    with suppress(StateSolveError), events.ADJOINT:
        with groups.together():
            schedule = own.reduced.surveys.schedule(snapshot)
            for survey in schedule.surveys if schedule else ():
                if (solves := survey.affordable_solves(groups.count)) >= 0:
                    fields = survey.adjoint_fields
                    key = fields.fingerprint(snapshot)
                    needed, free = fields.combination(snapshot).basis, fields.from_states(snapshot)
                    surveys[key], offers[key] = survey, _Offer(needed, free, solves)
        everyone = groups.gathered(offers)
        for key in everyone[0]:
            if all(key in each for each in everyone):
                _share(groups, snapshot, surveys[key], [each[key] for each in everyone])


def _share(groups: Groups, snapshot: Snapshot, survey: SurveyAt, offers: list[_Offer]) -> None:
    wanted = np.unique(np.concatenate([offer.needed for offer in offers]))
    free = np.array([offer.free[wanted] for offer in offers])
    unsolved, owners = ~free.any(axis=0), free.argmax(axis=0)
    owners[unsolved] = np.arange(unsolved.sum()) % groups.count
    if not len(wanted) or unsolved.sum() > groups.count * min(offer.solves for offer in offers):
        return
    with groups.together():
        own = survey.adjoint_fields.some(snapshot, wanted[owners == groups.index])
    fields = np.empty((len(wanted), own.shape[1]))
    fields[np.argsort(owners, kind="stable")] = groups.stacked(own)
    with groups.together():
        survey.fields = survey.adjoint_fields.solve(snapshot, (wanted, fields))
