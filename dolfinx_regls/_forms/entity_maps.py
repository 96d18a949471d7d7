"""How the meshes of a problem are related, from the `entity_maps` that `fem.form` takes."""

from collections.abc import Iterable, Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .. import _checks, _compat
from .._errors import InputError
from .._mpi.collective import Indices, anywhere
from .point_search import tolerances


def checked_maps(given: Any) -> Any:
    """A copy of the user's `entity_maps`, if the installed DOLFINx takes them."""
    version = f"DOLFINx {dolfinx.__version__}"
    if _compat.HAS_ENTITY_MAP:
        if isinstance(given, Mapping):
            raise InputError(
                f"entity_maps is a dict, which only DOLFINx 0.9 takes. For {version}, list the "
                "EntityMaps that create_submesh returns."
            )
        kinds = (dolfinx.mesh.EntityMap,)
        return _checks.listed("entity_maps", () if given is None else given, kinds)
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(key, Mesh) for key in given):
        raise InputError(
            f"For {version}, entity_maps must be a dict from a mesh to its cell for each entity "
            "of the mesh that is integrated over. A list of EntityMaps needs DOLFINx 0.10."
        )
    return {mesh: np.array(cells, dtype=np.int32) for mesh, cells in given.items()}


def unmapped(what: str, name: str) -> InputError:
    return InputError(
        f"In {name}, {what} is on another mesh than the rest, and entity_maps has no map "
        "between the two. For a submesh, pass its map to Problem(entity_maps=). For any "
        "other mesh, list an Interpolation among the states, or interpolate data yourself."
    )


class EntityMaps:
    """Relates any two meshes by the result of `checked_maps`. Every method is collective."""

    def __init__(self, given: Any) -> None:
        self._given = given
        self._meshes: dict[ufl.Mesh, Mesh] = {}
        self._found: dict[tuple[ufl.Mesh, ufl.Mesh], Indices | None] = {}

    def mesh_of(self, domain: ufl.Mesh) -> Mesh:
        """The mesh behind a UFL domain, as a measure has it."""
        if domain not in self._meshes:
            if domain.ufl_cargo() is None:
                raise InputError("A form is on a UFL domain that belongs to no DOLFINx mesh.")
            self._meshes[domain] = Mesh(domain.ufl_cargo(), domain)
        return self._meshes[domain]

    def cells(self, start: Mesh, goal: Mesh) -> Indices | None:
        """For each local entity of `start` with the dimension of `goal`, its cell there or -1.

        None if no map joins the two, or if `goal` has the higher dimension.
        """
        key = (start.ufl_domain(), goal.ufl_domain())
        if key not in self._found:
            lookup = self._listed if _compat.HAS_ENTITY_MAP else self._from_arrays
            possible = goal.topology.dim <= start.topology.dim and self._given
            self._found[key] = lookup(start, goal) if possible else None
        return self._found[key]

    def required(self, start: Mesh, goal: Mesh, what: str, name: str) -> Indices:
        """Return `cells`, or raise an InputError that the form `name` cannot read `what`."""
        cells = self.cells(start, goal)
        if cells is None:
            if self.family_dimension(start, goal) is None:
                raise unmapped(what, name)
            raise InputError(
                f"In {name}, {what} is on a mesh that entity_maps joins to that of the integral "
                "only by way of a third. DOLFINx needs a direct map: bring the Function to the "
                "mesh of the integral by an Interpolation."
            )
        return cells

    def are_joined(self, first: Mesh, second: Mesh) -> bool:
        return self.cells(first, second) is not None or self.cells(second, first) is not None

    def family_dimension(self, first: Mesh, second: Mesh) -> int | None:
        """The dimension of the largest mesh that a chain of maps joins to both, if any."""
        if not _compat.HAS_ENTITY_MAP:  # an array does not say which mesh it starts from
            dimension: int = max(first.topology.dim, second.topology.dim)
            return dimension if self.are_joined(first, second) else None
        links = [set(_compat.ends(entity_map)) for entity_map in self._given]
        family = {_compat.unwrapped(first.topology)}
        for _ in links:
            family = family.union(*(link for link in links if link & family))
        related = _compat.unwrapped(second.topology) in family
        return max(topology.dim for topology in family) if related else None

    def for_form(self, start: Mesh, others: Iterable[Mesh]) -> Any:
        """What `fem.form` needs for an integral over `start`."""
        if _compat.HAS_ENTITY_MAP:
            return self._given
        return {goal: self.cells(start, goal) for goal in others}

    def _listed(self, start: Mesh, goal: Mesh) -> Indices | None:
        """The `cells` from a list of `EntityMap`s."""
        pair = _compat.unwrapped(start.topology), _compat.unwrapped(goal.topology)
        for entity_map in self._given:
            inverse = _compat.ends(entity_map) == pair
            alike = start.topology.dim == goal.topology.dim
            if inverse or (alike and _compat.ends(entity_map) == pair[::-1]):
                entities = np.arange(_count(start, goal.topology.dim), dtype=np.int32)
                return np.asarray(entity_map.sub_topology_to_topology(entities, inverse))
        return None

    def _from_arrays(self, start: Mesh, goal: Mesh) -> Indices | None:
        """The `cells` from the dict of arrays that DOLFINx 0.9 takes.

        An array does not say which mesh it starts from, so that it is tried on the geometry.
        """
        arrays = {mesh.ufl_domain(): cells for mesh, cells in self._given.items()}
        forth, back = (arrays.get(mesh.ufl_domain()) for mesh in (goal, start))
        if forth is not None and _fits(start, goal, forth):
            return np.asarray(forth)
        alike = start.topology.dim == goal.topology.dim
        if back is None or not alike or not _fits(goal, start, back):
            return None
        entities, cells = _coinciding(goal, start, back)
        inverse = np.full(_count(start, goal.topology.dim), -1, dtype=np.int32)
        inverse[cells] = entities
        return inverse


def _count(mesh: Mesh, dimension: int) -> int:
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    index_map = mesh.topology.index_map(dimension)
    return int(index_map.size_local + index_map.num_ghosts)


def _coinciding(start: Mesh, goal: Mesh, cells: Indices) -> tuple[Indices, Indices]:
    """The entities and the cells that a map pairs, where the two have the same midpoint.

    At an interface, users add other pairs on purpose.
    """
    dimension, entities = goal.topology.dim, np.flatnonzero(cells >= 0).astype(np.int32)
    here = dolfinx.mesh.compute_midpoints(start, dimension, entities)
    there = dolfinx.mesh.compute_midpoints(goal, dimension, cells[entities])
    entities = entities[np.linalg.norm(here - there, axis=1) <= tolerances(start)[0]]
    return entities, cells[entities]


def _fits(start: Mesh, goal: Mesh, cells: Indices) -> bool:
    """Whether `cells` can be a map from the entities of `start` to the cells of `goal`."""
    dimension = goal.topology.dim
    sizes = _count(start, dimension), _count(goal, dimension)
    if anywhere(start.comm, cells.shape != sizes[:1] or (cells >= sizes[1]).any()):
        return False
    astray = np.setdiff1d(cells[cells >= 0], _coinciding(start, goal, cells)[1])
    owned = goal.topology.index_map(dimension).size_local
    return not anywhere(start.comm, (astray < owned).any())
