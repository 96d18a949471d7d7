"""Refuses groups whose meshes, controls, or terms without a state differ."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from .._errors import InputError, shown
from .._forms import cellwise
from .._mpi.collective import Array, digest, maxima, warn
from .._mpi.groups import Groups
from .._reduced.reduced import Reduced, Solution
from .._variables.coefficients import Coordinates, entries
from .._variables.variable import Variable

_ROUNDING = 1e-8
"""The share of the largest entry by which two groups' controls or bounds may differ. Each group may
have computed them by a solve of its own, which leaves about ten digits."""
ALIKE = 1e-6
"""The share of J by which a term may differ between groups. That is far above the rounding of its
data, and a smaller difference would hardly move the optimum."""
_SAME_MESH = (
    "Make the same mesh in the same way on each group's communicator. If the partitioner does not "
    "repeat itself, as SCOTCH does not with threads, set SCOTCH_PTHREAD_NUMBER=1."
)
LISTED_ONCE = (
    "Every group must list the same terms and constraints that hold no state, and they count once."
)


def refuse_difference(groups: Groups, what: str, own: Any, remedy: str) -> None:
    """Raise on all ranks unless each group has the same `own`, which all of its ranks share."""
    first, *others = groups.gathered(own)
    for index, other in enumerate(others, start=1):
        if other != first:
            facts = "" if isinstance(own, bytes) else f": {first} in group 0, but {other}"
            where = f"{facts} in group {index}" if facts else f", as groups 0 and {index} show"
            raise InputError(f"The groups of the ensemble differ in {what}{where}. {remedy}")


def check_structure(reduced: Reduced, groups: Groups) -> None:
    """Refuse groups whose vectors u are laid out differently, or in which a control is unused."""
    system, layout, comm = reduced.system, reduced.layout, reduced.comm
    remedy = "Every group must list the same controls in the same order."
    refuse_difference(groups, "the number of controls", len(layout.variables), remedy)
    for index, control in enumerate(layout.variables):
        name, nodes = f"controls[{index}]", entries(Coordinates(control.mesh))
        refuse_difference(groups, f"the kind of {name}", cellwise.describe(control), remedy)
        cells = control.mesh.topology.index_map(control.mesh.topology.dim).size_global
        refuse_difference(groups, "the number of cells of their meshes", cells, _SAME_MESH)
        numbering = digest(comm, _numbering(control))
        refuse_difference(groups, "the cells or the partition of a mesh", numbering, _SAME_MESH)
        _refuse_other_values(groups, "the coordinates of a mesh", nodes, _SAME_MESH)
        pins = digest(comm, [np.sort(layout.pins[control].dofs)])
        refuse_difference(groups, f"the dofs that the bcs of {name} pin", pins, remedy)
        if control.timed and system.clock:
            times = "Every group needs the same times for a per-step control."
            _refuse_other_values(groups, "their times", system.clock.times, times)
    for message in groups.common(system.unused_controls).values():
        raise InputError(message)


def _numbering(control: Variable) -> Iterator[Any]:
    """Yield what fixes the meaning of each of this rank's entries of a control."""
    yield np.array([control.size, len(control.mesh.geometry.x)])
    yield cellwise.vertex_nodes(control.mesh)
    if not control.is_replicated:
        yield control.coefficient.function_space.dofmap.list


def agreed_controls(reduced: Reduced, groups: Groups, u: Array) -> Array:
    """Return the first group's controls, if all groups have the same values and bounds."""
    layout, bounds = reduced.layout, reduced.bounds()
    remedy = "Every group must give its controls the same values and bounds, in every call."
    refuse_difference(groups, "whether there are bounds", bounds is not None, remedy)
    vectors = {"values": u}
    if bounds is not None:
        vectors |= {"lower bound": bounds[0].array_r, "upper bound": bounds[1].array_r}
    for name, vector in vectors.items():
        for index, control in enumerate(layout.variables):
            own = layout.part(vector, control)
            _refuse_other_values(groups, f"the {name} of controls[{index}]", own, remedy)
    return groups.spread(u)


def _refuse_other_values(groups: Groups, what: str, own: Array, remedy: str) -> None:
    first = groups.spread(own)
    with np.errstate(invalid="ignore"):
        gaps = np.where(own == first, 0.0, np.abs(own - first))
    size = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    gap, size = maxima(groups.comm, np.array([gaps.max(initial=0.0), size]))
    if gap > _ROUNDING * size:
        index = groups.comm.allreduce(groups.index * (gaps >= gap).any(), op=MPI.MAX)
        raise InputError(
            f"The groups of the ensemble differ in {what}: by up to {gap:.3g} between groups 0 and "
            f"{index}. {remedy}"
        )


class SharedTerms:
    """Compares the terms that hold no state, by their weighted values at each point of a call."""

    def __init__(self, reduced: Reduced, groups: Groups) -> None:
        self._groups, self._size = groups, 0.0
        owners = {term: reduced.system.terms[term] for term in reduced.system.stateless_terms()}
        self._weights = {term: residual.weight for term, residual in owners.items()}
        count = len(set(owners.values()))
        refuse_difference(groups, "the number of residuals without a state", count, LISTED_ONCE)
        refuse_difference(groups, "the number of their integrals", len(owners), LISTED_ONCE)

    def check(self, own: Solution, objective: float) -> None:
        """Raise on all ranks if a term differs between the groups at this point."""
        self._size = max(self._size, abs(objective))
        shares = sorted((w * own.values[t] if w else 0.0, t.name) for t, w in self._weights.items())
        every = self._groups.gathered(shares)
        for index, others in enumerate(every):
            for (first, name), (other, _) in zip(every[0], others, strict=True):
                if abs(other - first) > ALIKE * self._size:
                    raise InputError(
                        f"The groups of the ensemble differ in a residual without a state: {name} "
                        f"of group 0 adds {shown(first, fitted=True)} to J, but its counterpart in "
                        f"group {index} adds {shown(other, fitted=True)}. {LISTED_ONCE}"
                    )


def warn_of_repeated_penalties(reduced: Reduced, groups: Groups) -> None:
    """Warn if every group penalises a control through a state, which then counts in each."""
    penalties = reduced.metrics.penalties
    names = {
        index: penalty.term.name
        for index, control in enumerate(reduced.layout.variables)
        for penalty in penalties.usable(control, reduced.weights)
        if penalty.is_evident
    }
    for index, name in groups.common(names).items():
        warn(
            f"Every group penalises controls[{index}] through a state or an Interpolation, as "
            f"{name} of group 0 does. Such a term is the group's own, so that it counts "
            f"{groups.count} times. To count it once, list it in the first group alone."
        )
