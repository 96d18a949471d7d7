"""Refuses groups whose meshes, controls, or terms without a state differ."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from .._errors import InputError, shown
from .._forms import cellwise
from .._mpi.collective import Array, digest, maxima, warn
from .._mpi.groups import Groups
from .._reduced.reduced import Reduced, Solution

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
    """Raise on all ranks unless each group has the same `own`, which all of its ranks share.

    The message shows the two values, unless they are hashes.
    """
    first, *others = groups.gathered(own)
    for index, other in enumerate(others, start=1):
        if other == first:
            continue
        facts = f": {first} in group 0, but {other} in group {index}"
        if isinstance(own, bytes):
            facts = f", as groups 0 and {index} show"
        raise InputError(f"The groups of the ensemble differ in {what}{facts}. {remedy}")


def check_structure(reduced: Reduced, groups: Groups) -> None:
    """Refuse groups whose vectors u are laid out differently, or in which a control is unused."""
    system, layout, comm = reduced.system, reduced.layout, reduced.comm
    remedy = "Every group must list the same controls in the same order."
    refuse_difference(groups, "the number of controls", len(layout.variables), remedy)
    for index, control in enumerate(layout.variables):
        kind = cellwise.describe(control)
        refuse_difference(groups, f"the kind of controls[{index}]", kind, remedy)
    fields = [control for control in layout.variables if not control.is_replicated]
    # Constants lie on no mesh of their own, and some groups may list submeshes that others do not.
    meshes = [field.mesh for field in fields] or [max(system.meshes, key=_size_of)]
    distinct = list({mesh.ufl_domain(): mesh for mesh in meshes}.values())
    refuse_difference(groups, "the number of their controls' meshes", len(distinct), remedy)
    for mesh in distinct:
        _check_mesh(groups, mesh)
    for field in fields:
        name, dofmap = (
            f"controls[{layout.variables.index(field)}]",
            field.coefficient.function_space.dofmap,
        )
        numbering = digest(comm, [np.array(field.size), dofmap.list])
        refuse_difference(groups, f"the numbering of the dofs of {name}", numbering, _SAME_MESH)
    pins = digest(comm, [layout.pinned])
    refuse_difference(groups, "the dofs that the bcs of their controls pin", pins, remedy)
    if system.clock and any(control.timed for control in layout.variables):
        same_times = "Every group needs the same times for a per-step control."
        _refuse_other_values(groups, "their times", system.clock.times, same_times)
    for message in groups.common(system.unused_controls).values():
        raise InputError(message)


def _size_of(mesh: Mesh) -> tuple[int, int]:
    """Return the dimension of a mesh and the number of its cells."""
    return mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_global


def _check_mesh(groups: Groups, mesh: Mesh) -> None:
    refuse_difference(groups, "the number of cells of their meshes", _size_of(mesh)[1], _SAME_MESH)
    nodes = mesh.geometry.x
    cells = digest(groups.own, [np.array(len(nodes)), cellwise.vertex_nodes(mesh)])
    refuse_difference(groups, "the cells or the partition of a mesh", cells, _SAME_MESH)
    _refuse_other_values(groups, "the coordinates of a mesh", nodes, _SAME_MESH)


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
    """Warn if every group seems to penalise a control through a state, which counts in each."""
    system, controls = reduced.system, reduced.layout.variables
    solved = {y for equation in system.equations for y in equation.variables}
    names: dict[int, str] = {}
    for term, residual in system.terms.items():
        if residual.weight and system.holds_state(term) and not term.readings:
            behind = system.upstream(term.variables)
            if behind.isdisjoint(solved):  # it holds targets of interpolations, and no data
                names |= {index: term.name for index, u in enumerate(controls) if u in behind}
    for index, control in enumerate(controls):
        for penalty in reduced.metrics.penalties.usable(control, reduced.weights):
            if penalty.is_evident:
                names[index] = penalty.term.name
    for index, name in groups.common(names).items():
        warn(
            f"Every group penalises controls[{index}] through a state or an Interpolation, as "
            f"{name} of group 0 does. Such a term is the group's own, so that it counts "
            f"{groups.count} times. To count it once, list it in the first group alone."
        )
