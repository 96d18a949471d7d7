"""Divides a form over several meshes into parts that DOLFINx can compile."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_type

from ..._errors import InputError
from ..._mpi.collective import Indices, anywhere
from .. import compat, symbolic
from ..measures import check_subdomain, entities_of, facets_of_cells
from ..variables import label
from .entity_maps import EntityMaps


class Compiler:
    """Makes the parts of a problem's forms, and compiles them. Every method is collective."""

    def __init__(self, maps: EntityMaps) -> None:
        self._maps = maps
        self._narrowed: dict[Hashable, list[tuple[int, Indices]] | None] = {}

    def checked(self, form: ufl.Form, name: str) -> ufl.Form:
        """The `expanded` form of the user's, unless DOLFINx would refuse it or get it wrong."""
        integrals = []
        for integral in form.integrals():
            mesh = self._maps.mesh_of(integral.ufl_domain())
            check_subdomain(mesh, integral, name)
            # FFCx takes the coordinates of a mesh of facets from the wrong nodes.
            positions = extract_type(integral, ufl.SpatialCoordinate)
            if others := [x for x in positions if x.ufl_domain() != integral.ufl_domain()]:
                own = dict.fromkeys(others, ufl.SpatialCoordinate(mesh))
                integral = integral.reconstruct(integrand=ufl.replace(integral.integrand(), own))
            for terminal, domain in _elsewhere(integral).items():
                self._check_reach(mesh, integral, terminal, self._maps.mesh_of(domain), name)
            integrals.append(integral)
        return ufl.Form(integrals)

    def _check_reach(
        self, mesh: Mesh, integral: ufl.Integral, terminal: object, other: Mesh, name: str
    ) -> None:
        what, lower = describe(terminal), mesh.topology.dim - other.topology.dim
        if lower < 0 and self._maps.are_joined(mesh, other):
            raise InputError(
                f"In {name}, an integral over a mesh of facets holds {what} from its parent. "
                "DOLFINx needs that term as ds or dS of the parent."
            )
        self._maps.required(mesh, other, what, name)
        if not lower:
            return
        if lower > 1 or integral.integral_type() not in ("exterior_facet", "interior_facet"):
            raise InputError(
                f"In {name}, {what} is on a mesh of lower dimension, and has no values under this "
                "measure. A mesh of facets needs ds or dS of its parent, or its own dx."
            )
        gradients = extract_type(integral, ufl.classes.Grad)
        if (
            isinstance(terminal, ufl.classes.GeometricQuantity)
            or any(terminal in symbolic.located(gradient) for gradient in gradients)
            or terminal.ufl_element().pullback != ufl.identity_pullback  # type: ignore[attr-defined]
        ):
            raise InputError(
                f"In {name}, an integral over facets needs the geometry of their submesh, for "
                f"{what} or its derivative. DOLFINx gets that wrong: write the term with "
                "dx(domain=submesh)."
            )

    def parts(self, form: ufl.Form) -> list[ufl.Form]:
        """Forms that add up to the `checked` form or a derivative of it, each on one mesh.

        A Function is zero off its submesh, but a test or trial function crashes DOLFINx there.
        Those entities are left out.
        """
        groups: dict[Hashable, list[ufl.Integral]] = defaultdict(list)
        for integral in form.integrals():
            if (entities := self._entities_with_arguments(integral)) is not None:
                if not anywhere(integral.ufl_domain().ufl_cargo().comm, entities[0][1].size):
                    continue
                integral = integral.reconstruct(subdomain_id=0, subdomain_data=entities)
            groups[integral.ufl_domain(), id(entities)].append(integral)
        return [ufl.Form(integrals) for integrals in groups.values()]

    def _entities_with_arguments(self, integral: ufl.Integral) -> list[tuple[int, Indices]] | None:
        """Those of `integral` that the meshes of its arguments have; None if that is all."""
        domain, kind = integral.ufl_domain(), integral.integral_type()
        spaces = [argument.ufl_function_space() for argument in extract_arguments(integral)]
        others = tuple(space.mesh for space in spaces if space.mesh.ufl_domain() != domain)
        if not others:
            return None
        key = (domain, kind, integral.subdomain_id(), id(integral.subdomain_data()), others)
        if key not in self._narrowed:
            mesh = self._maps.mesh_of(domain)
            rows = entities_of(mesh, integral, "a form")
            kept = np.ones(len(rows), dtype=bool)
            for other in others:
                inside = self._cells_at(mesh, other, rows) >= 0
                kept &= inside.any(axis=1)
                if not compat.HAS_ENTITY_MAP and anywhere(mesh.comm, not inside[kept].all()):
                    raise InputError(
                        "A dS integral has a submesh on one side of its facets only, which needs "
                        "DOLFINx 0.10. With 0.9, map the cells of both sides to the submesh's."
                    )
            narrowed: list[tuple[int, Indices]] = [(0, rows[kept].ravel().astype(np.int32))]
            self._narrowed[key] = narrowed if anywhere(mesh.comm, not kept.all()) else None
        return self._narrowed[key]

    def _cells_at(self, mesh: Mesh, other: Mesh, rows: Indices) -> Indices:
        """The cell of `other` on each side of each entity."""
        cells = self._maps.required(mesh, other, "a test function", "a form")
        if other.topology.dim == mesh.topology.dim:
            return cells[rows[:, ::2]]
        return cells[facets_of_cells(mesh)[rows[:, ::2], rows[:, 1::2]]]

    def compiled(self, part: ufl.Form, what: str) -> fem.Form:
        """Compile one of `parts`."""
        domains = [d for integral in part.integrals() for d in _elsewhere(integral).values()]
        if not domains:
            return symbolic.compiled(part, what)
        mesh = self._maps.mesh_of(part.integrals()[0].ufl_domain())
        others = [self._maps.mesh_of(domain) for domain in dict.fromkeys(domains)]
        return symbolic.compiled(part, what, self._maps.for_form(mesh, others))


def _elsewhere(integral: ufl.Integral) -> dict[object, ufl.Mesh]:
    """What an integral holds from other meshes. To DOLFINx a Real space has a mesh too."""
    found = {f: f.ufl_function_space().ufl_domain() for f in extract_coefficients(integral)}
    found |= symbolic.located(integral.integrand())
    return {item: domain for item, domain in found.items() if domain != integral.ufl_domain()}


def describe(terminal: object) -> str:
    if isinstance(terminal, fem.Function):
        return f"the {label(terminal)}"
    return "a test function" if isinstance(terminal, ufl.Argument) else type(terminal).__name__
