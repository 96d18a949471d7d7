"""Every difference between DOLFINx 0.9, 0.10 and 0.11 that this package meets."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import basix
import dolfinx
import ffcx.compiler
import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx.mesh import Mesh

from ._mpi.collective import Array, Indices, Scalar

HAS_ENTITY_MAP = hasattr(dolfinx.mesh, "EntityMap")
"""Whether `fem.form` takes a list of those, as from 0.10 on, and not a dict of arrays."""
DS_TAKES_INTERIOR_FACETS = dolfinx.__version__.startswith("0.10.")
"""Whether `fem.form` integrates a tagged `ds` over the interior facets with that tag too."""
MISCOUNTS_OWNED_BCS = dolfinx.__version__.startswith("0.9.")
"""Whether a condition on a space with blocks takes some of its ghost dofs for owned ones. DOLFINx's
own matrix then gets a diagonal entry twice, or refuses it."""


def geometry_dofmap(mesh: Mesh) -> Indices:
    """The nodes of each cell."""
    shape = mesh.geometry
    nodes: Indices = shape.dofmaps[0] if hasattr(shape, "cmaps") else shape.dofmap
    return nodes


def cell_type(mesh: Mesh) -> basix.CellType:
    return basix.CellType[mesh.topology.cell_type.name]


def original_cell_index(mesh: Mesh) -> Indices:
    """The place of each cell in the mesh's input. It is empty for a submesh."""
    try:
        return np.asarray(mesh.topology.original_cell_index)
    except (RuntimeError, IndexError):
        return np.empty(0, dtype=np.int64)


def ends(entity_map: Any) -> tuple[Any, Any]:
    """The `unwrapped` topologies of the parent and the submesh that an `EntityMap` joins."""
    return unwrapped(entity_map.topology), unwrapped(entity_map.sub_topology)


def constant_on(domain: Any, constant: fem.Constant) -> fem.Constant:
    """A Constant of another mesh that shares its memory with `constant`."""
    twin = fem.Constant(domain, constant.value)
    twin._cpp_object = unwrapped(constant)  # noqa: SLF001
    return twin


def with_operands(node: Any, operands: Sequence[Any]) -> Any:
    """The same UFL operator on these operands, or `node` itself if they are its own."""
    same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if same else node._ufl_expr_reconstruct_(*operands)


def notes_on(form: ufl.Form) -> dict[Any, Any]:
    """The dict that UFL gives each form for the use of other packages."""
    notes: dict[Any, Any] = form._cache  # noqa: SLF001
    return notes


def other_measures(integral: ufl.Integral) -> Hashable:
    """What newer UFL lets an integral say of further meshes."""
    others: Any = getattr(integral, "extra_domain_integral_type_map", dict)()
    return tuple((domain.ufl_id(), kind) for domain, kind in others.items())


class FormBinder:
    """Gives the kernels of a compiled form on one mesh other Functions and Constants.

    `fem.create_form` does the same, but analyses the UFL form again each time.
    """

    def __init__(self, form: ufl.Form) -> None:
        self._coefficients, self._constants = form.coefficients(), form.constants()
        self._spaces = [unwrapped(v.ufl_function_space()) for v in form.arguments()]
        self._subdomains = {}
        for name in sorted({integral.integral_type() for integral in form.integrals()}):
            integrals, kind = form.integrals_by_type(name), getattr(fem.IntegralType, name)
            tags = sorted({integral.subdomain_id() for integral in integrals} - {"everywhere"})
            data = integrals[0].subdomain_data()
            self._subdomains[kind] = fem.forms.get_integration_domains(kind, data, tags)

    def __call__(
        self,
        compiled: fem.Form,
        replace: Callable[[Sequence[Any]], Sequence[Any]],
        entities: Indices | None,
    ) -> fem.Form:
        kernels, module = compiled.ufcx_form, compiled.module
        places = kernels.original_coefficient_positions
        used = [self._coefficients[places[n]] for n in range(kernels.num_coefficients)]
        address = int(module.ffi.cast("uintptr_t", module.ffi.addressof(kernels)))
        subdomains = self._subdomains
        if entities is not None:
            subdomains = {kind: [(0, entities)] for kind in subdomains}
        bound = fem.form_cpp_class(Scalar)(
            [address] if HAS_ENTITY_MAP else address,
            self._spaces,
            [unwrapped(function) for function in replace(used)],
            [unwrapped(constant) for constant in replace(self._constants)],
            subdomains,
            [] if HAS_ENTITY_MAP else {},
            unwrapped(compiled.mesh),
        )
        return fem.Form(bound, kernels, compiled.code, module)


def c_source(objects: Sequence[Any], options: dict[str, Any], module: str) -> str:
    """The C code of some forms or expressions, with the names that FFCx gives them in `module`."""
    made: Any = ffcx.compiler.compile_ufl_objects(list(objects), options, {}, module)
    _, source = made if isinstance(made[0], str) else made[0]  # 0.11 adds the files' suffixes
    return str(source)


def add_vector(local: Array, form: fem.Form) -> None:
    """`fem.assemble_vector` without its dispatch, which on a small mesh takes as long as it."""
    compiled = unwrapped(form)
    cpp.fem.assemble_vector(
        local, compiled, cpp.fem.pack_constants(compiled), cpp.fem.pack_coefficients(compiled)
    )


def add_matrix(matrix: la.MatrixCSR, form: fem.Form, bcs: Sequence[fem.DirichletBC]) -> None:
    """`fem.assemble_matrix` likewise. Rows and columns of the `bcs` become the identity's."""
    compiled, into, given = unwrapped(form), unwrapped(matrix), list(map(unwrapped, bcs))
    packed = cpp.fem.pack_constants(compiled), cpp.fem.pack_coefficients(compiled)
    cpp.fem.assemble_matrix(into, compiled, *packed, given)
    if given:
        rows, columns = compiled.function_spaces
        if rows is columns:
            cpp.fem.insert_diagonal(into, rows, given, 1.0)


def is_real(element: Any) -> bool:
    """Whether the element has one value for the whole mesh. Such spaces came with DOLFINx 0.11."""
    return bool(getattr(element, "is_real", False))


def unwrapped(item: Any) -> Any:
    """The C++ object itself. DOLFINx hands out some in a Python wrapper, and others without."""
    return getattr(item, "_cpp_object", item)


def space_id(space: fem.FunctionSpace) -> int:
    """A number that all wrappers of one space object share, for as long as it lives."""
    return id(unwrapped(space))


def is_one_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Whether the spaces are one object to DOLFINx, and not just equal."""
    return space_id(first) == space_id(second)


def constrains(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Whether `bc` was made for `space` or one of its subspaces."""
    return bool(unwrapped(space).contains(unwrapped(bc.function_space)))


def boundary_storage(bc: fem.DirichletBC) -> Any:
    """The array of the Function or Constant that `bc` takes its values from."""
    return (bc.g.x.array if hasattr(bc.g, "x") else bc.g.value).reshape(-1)


def collapse(space: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Indices]:
    """A subspace on its own, and where its dofs lie in the parent."""
    collapsed, positions = space.collapse()
    return collapsed, np.asarray(positions, dtype=np.int32).reshape(-1)
