"""Divides a form over several meshes into parts that DOLFINx can compile."""

import weakref
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_type
from ufl.corealg.traversal import unique_pre_traversal

from .. import _compat
from .._errors import InputError
from .._mpi.collective import Indices, anywhere
from .._switches import fast_paths
from .._variables.coefficients import is_uniform, label
from .._variables.variable import Variable
from . import symbolic
from .entity_maps import EntityMaps
from .measures import entities_of, facets_of_cells, is_listable, on_boundary

_SMALL_FORM = 200
"""A form of up to so many nodes is compiled before it is needed. Its kernel takes about as long as
the start of the compiler, which that saves. So a wrong guess costs what a right one gains."""


@dataclass(frozen=True)
class _Reach:
    """Where an integral's test and trial functions exist.

    Attributes:
        entities: Those places, as subdomain data with the tag 0, or None if the functions exist
            throughout the integral.
        one_sided: Whether some interior facets have them on one side only.
        tags: The integral's tags. They are kept alive, since the cache knows them by their `id`.
    """

    entities: list[tuple[int, Indices]] | None = None
    one_sided: bool = False
    is_empty: bool = False
    tags: Any = None


class Compiler:
    """Makes the parts of a problem's forms, and compiles them. Every method is collective.

    Attributes:
        expected: Parts that will probably be needed, for as long as their keys live. The small
            ones are compiled along with the next part that is not in the cache.
    """

    def __init__(self, maps: EntityMaps, variables: Sequence[Variable]) -> None:
        self._maps, self._fields = maps, {id(v.coefficient) for v in variables if v.has_argument}
        self._aliases: dict[tuple[ufl.Mesh, fem.Function], fem.Function] = {}
        self._reaches: dict[Hashable, _Reach] = {}
        self._indicators: dict[ufl.Mesh, fem.Function] = {}
        self._boundary_tags: dict[int, tuple[MeshTags, MeshTags]] = {}
        self.expected = weakref.WeakKeyDictionary[object, ufl.Form]()

    def checked(self, form: ufl.Form, name: str) -> ufl.Form:
        """Return the user's `expanded` form as DOLFINx needs it.

        Raises:
            InputError: If DOLFINx would refuse the form, or assemble it wrongly.
        """
        integrals = []
        for integral in form.integrals():
            mesh = self._maps.mesh_of(integral.ufl_domain())
            if is_listable(integral):  # DOLFINx drops an unknown or empty subdomain without a word
                entities_of(mesh, integral, name)
            if _compat.DS_TAKES_INTERIOR_FACETS:
                integral = self._without_interior_facets(mesh, integral)
            # FFCx takes the coordinates of a mesh of facets from the wrong nodes.
            positions = extract_type(integral, ufl.SpatialCoordinate)
            others = [x for x in positions if x.ufl_domains() != (integral.ufl_domain(),)]
            if others:
                own = dict.fromkeys(others, ufl.SpatialCoordinate(mesh))
                integral = integral.reconstruct(integrand=ufl.replace(integral.integrand(), own))
            for terminal, domain in _elsewhere(integral).items():
                if not self._needs_alias(mesh, terminal):
                    self._check_held(mesh, integral, terminal, self._maps.mesh_of(domain), name)
            integrals.append(integral)
        return ufl.Form(integrals)

    def _without_interior_facets(self, mesh: Mesh, integral: ufl.Integral) -> ufl.Integral:
        """A tagged `ds` must cover the facets that `entities_of` lists for it."""
        tags = integral.subdomain_data()
        tagged = is_listable(integral) and not isinstance(tags, list)
        if not tagged or integral.integral_type() != "exterior_facet":
            return integral
        if id(tags) not in self._boundary_tags:
            # The user's tags are kept alive too, so that no other object gets their id.
            self._boundary_tags[id(tags)] = on_boundary(mesh, tags), tags
        return integral.reconstruct(subdomain_data=self._boundary_tags[id(tags)][0])

    def _needs_alias(self, mesh: Mesh, item: Any) -> bool:
        """DOLFINx cannot read a Real-space Function on a mesh of lower dimension than its own."""
        if not (isinstance(item, fem.Function) and is_uniform(item)) or id(item) in self._fields:
            return False
        return bool(mesh.topology.dim < item.function_space.mesh.topology.dim)

    def _check_held(
        self, mesh: Mesh, integral: ufl.Integral, terminal: object, other: Mesh, name: str
    ) -> None:
        """Raise unless DOLFINx can read a terminal of the `other` mesh in this integral."""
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
        kept = []
        for integral in form.integrals():
            reach = self._reach(integral)
            if reach.is_empty:
                continue
            if reach.entities is not None:
                integral = integral.reconstruct(subdomain_id=0, subdomain_data=reach.entities)
            arguments = extract_arguments(integral) if reach.one_sided else ()
            if len(arguments) > 1:
                # A matrix would get the missing side's entries, at the dofs of some other cell.
                masked = {v: self._indicator(v.ufl_function_space().mesh) * v for v in arguments}
                integrand = symbolic.expanded(ufl.replace(integral.integrand(), masked))
                integral = integral.reconstruct(integrand=integrand)
            kept.append(integral)
        return _grouped(kept)

    def _indicator(self, mesh: Mesh) -> fem.Function:
        domain = mesh.ufl_domain()
        if domain not in self._indicators:
            self._indicators[domain] = fem.Function(fem.functionspace(mesh, ("DG", 0)))
            self._indicators[domain].x.array[:] = 1.0
        return self._indicators[domain]

    def _reach(self, integral: ufl.Integral) -> _Reach:
        domain, kind = integral.ufl_domain(), integral.integral_type()
        spaces = [argument.ufl_function_space() for argument in extract_arguments(integral)]
        others = tuple(V.ufl_domain() for V in spaces if V.ufl_domain() != domain)
        if not others:
            return _Reach()
        key = (domain, kind, integral.subdomain_id(), id(integral.subdomain_data()), others)
        if key not in self._reaches:
            mesh = self._maps.mesh_of(domain)
            rows = entities_of(mesh, integral, "a form")
            inside = np.array(
                [self._cells_at(mesh, self._maps.mesh_of(d), rows) >= 0 for d in others]
            )
            kept = inside.any(axis=2).all(axis=0)
            one_sided = anywhere(mesh.comm, not inside[:, kept].all())
            if one_sided and not _compat.HAS_ENTITY_MAP:
                raise InputError(
                    "A dS integral has a submesh on one side of its facets only, which needs "
                    "DOLFINx 0.10. With 0.9, map the cells of both sides to the submesh's."
                )
            narrowed = anywhere(mesh.comm, not kept.all())
            self._reaches[key] = _Reach(
                [(0, rows[kept].ravel().astype(np.int32))] if narrowed else None,
                one_sided,
                is_empty=not anywhere(mesh.comm, kept.any()),
                tags=integral.subdomain_data(),
            )
        return self._reaches[key]

    def _cells_at(self, mesh: Mesh, other: Mesh, rows: Indices) -> Indices:
        """The cell of `other` on each side of each entity."""
        cells = self._maps.required(mesh, other, "a test function", "a form")
        if other.topology.dim == mesh.topology.dim:
            return cells[rows[:, ::2]]
        return cells[facets_of_cells(mesh)[rows[:, ::2], rows[:, 1::2]]]

    def compiled(self, part: ufl.Form, what: str) -> fem.Form:
        """Compile one of `parts`."""
        mesh = self._maps.mesh_of(part.integrals()[0].ufl_domain())
        strangers = [f for f in part.coefficients() if self._needs_alias(mesh, f)]
        if strangers:
            part = ufl.replace(part, {f: self._alias(mesh, f) for f in strangers})
        domains = [d for integral in part.integrals() for d in _elsewhere(integral).values()]
        if not domains:
            return symbolic.compiled(part, what, None, self._along())
        others = [self._maps.mesh_of(domain) for domain in dict.fromkeys(domains)]
        return symbolic.compiled(part, what, self._maps.for_form(mesh, others), self._along())

    def _along(self) -> Iterator[ufl.Form]:
        """Yield each small expected part once. One on several meshes may yet be altered."""
        while self.expected and fast_paths.joint_compiling:
            _, form = self.expected.popitem()
            integrands = [integral.integrand() for integral in form.integrals()]
            size = sum(1 for integrand in integrands for _ in unique_pre_traversal(integrand))
            if size <= _SMALL_FORM and symbolic.is_on_one_mesh(form):
                yield form

    def _alias(self, mesh: Mesh, real: fem.Function) -> fem.Function:
        """A Function in a Real space of `mesh` that shares its memory with `real`."""
        key = (mesh.ufl_domain(), real)
        if key not in self._aliases:
            element = basix.ufl.real_element(_compat.cell_type(mesh), real.ufl_shape)
            self._aliases[key] = fem.Function(fem.functionspace(mesh, element), real.x)
        return self._aliases[key]


def _grouped(integrals: Sequence[ufl.Integral]) -> list[ufl.Form]:
    """Make forms that have one mesh, and one object of tags for each kind of integral."""
    tags: dict[Hashable, dict[int, Any]] = defaultdict(dict)
    for integral in integrals:
        if integral.subdomain_id() != "everywhere":
            data = integral.subdomain_data()
            tags[integral.ufl_domain(), integral.integral_type()][id(data)] = data
    groups: dict[Hashable, list[ufl.Integral]] = defaultdict(list)
    for integral in integrals:
        known = tags[integral.ufl_domain(), integral.integral_type()]
        if integral.subdomain_id() == "everywhere":
            integral = _with_tags(integral, next(iter(known.values()), None))
        place = list(known).index(id(integral.subdomain_data())) if known else 0
        groups[integral.ufl_domain(), place].append(integral)
    return [ufl.Form(members) for members in groups.values()]


def _with_tags(integral: ufl.Integral, tags: Any) -> ufl.Integral:
    """The integral with other tags. `reconstruct` would keep the old ones in place of None."""
    place = (integral.integral_type(), integral.ufl_domain(), integral.subdomain_id())
    return ufl.Integral(integral.integrand(), *place, integral.metadata(), tags)


def _elsewhere(integral: ufl.Integral) -> dict[object, ufl.Mesh]:
    """What an integral holds from other meshes. To DOLFINx a Real space has a mesh too."""
    found = {f: f.ufl_function_space().ufl_domain() for f in extract_coefficients(integral)}
    found |= symbolic.located(integral.integrand())
    return {item: domain for item, domain in found.items() if domain != integral.ufl_domain()}


def describe(terminal: object) -> str:
    """Name a terminal for a message."""
    if isinstance(terminal, fem.Function):
        return f"the {label(terminal)}"
    return "a test function" if isinstance(terminal, ufl.Argument) else type(terminal).__name__
