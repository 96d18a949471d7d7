"""Checks of the user's DOLFINx objects."""

from collections.abc import Iterable, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_elements, extract_type

from .. import _checks
from .._errors import InputError
from .._forms import compat, symbolic
from .._forms.orientation import misassembled, parts_of
from .._forms.variables import FunctionOrConstant, Variable, entries, label
from .._mpi.collective import anywhere, total


def check_scalar_type() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"This PETSc computes in {np.dtype(PETSc.ScalarType).name}; dolfinx_regls needs real "
            "double precision. Select the real build of PETSc and DOLFINx."
        )


def check_real(name: str, values: Any) -> None:
    if np.iscomplexobj(values):
        raise InputError(
            f"{name} holds {values.dtype} values; float64 is needed. {symbolic.AS_TWO_FIELDS}"
        )


def check_assembles(holder: FunctionOrConstant) -> None:
    """The matrices of a state or a control must come out right."""
    if isinstance(holder, fem.Function) and misassembled(*[holder.function_space] * 2):
        raise InputError(
            f"The space of the {label(holder)} has a vector or tensor of an element with dof "
            "transformations, such as serendipity of degree 3, behind another field. DOLFINx "
            "assembles its matrices wrongly: put that field first, or list each component."
        )


def check_macro_gradients(subjects: Iterable[symbolic.Symbolic]) -> None:
    """Basix up to 0.11 gives a macro element on a box derivatives of about 1e19."""
    for subject in subjects:
        if not any(map(_has_wild_derivatives, extract_elements(subject))):
            continue
        for gradient in extract_type(symbolic.expanded(subject), ufl.classes.Grad):
            if any(map(_has_wild_derivatives, extract_elements(gradient))):
                raise InputError(
                    'This Basix has wrong derivatives for the macro element "iso" on intervals, '
                    "quadrilaterals and hexahedra. Use triangles or tetrahedra, or refine the mesh."
                )


def _has_wild_derivatives(element: Any) -> bool:
    corners = basix.geometry(element.cell_type)
    points = (corners + corners.mean(axis=0)) / 2
    macro = [part.element for part in parts_of(element) if part.is_macro]
    return any(np.abs(part.tabulate(1, points)).max() > 1e8 for part in macro)


def check_holder(name: str, value: Any, kinds: tuple[type, ...]) -> None:
    """`value` must be a real Function or Constant of its own."""
    check_scalar_type()
    if not isinstance(value, kinds):
        wanted = " or ".join(f"fem.{kind.__name__}" for kind in kinds)
        raise InputError(f"{name} must be a {wanted}, not {_checks.kind_of(value)}.")
    check_real(name, entries(value))
    if entries(value).dtype != np.float64:
        raise InputError(f"{name} holds {entries(value).dtype} values; float64 is needed.")
    if isinstance(value, fem.Function) and len(value.function_space.component()):
        raise InputError(f"{name} is a part of another Function; pass the whole Function.")


def check_conditions(bcs: Any, function: fem.Function, name: str) -> tuple[fem.DirichletBC, ...]:
    conditions = tuple(_checks.listed("bcs", () if bcs is None else bcs, (fem.DirichletBC,)))
    for index, bc in enumerate(conditions):
        check_real(f"bcs[{index}]", compat.boundary_storage(bc))
        if not compat.constrains(bc, function.function_space):
            raise InputError(
                f"bcs[{index}] is not on the function space object of {name} or on a subspace of "
                "it, so that DOLFINx would ignore it. With a value from another space, name the "
                "constrained space: dirichletbc(value, dofs, V)."
            )
    return conditions


def same_space(first: fem.Function, second: fem.Function) -> bool:
    """Whether the two number their dofs alike, so that arrays can be copied between them."""
    one, other = first.function_space, second.function_space
    if compat.is_one_space(one, other):
        return True
    if one.mesh is not other.mesh or one.ufl_element() != other.ufl_element():
        return False
    return not anywhere(one.mesh.comm, not np.array_equal(one.dofmap.list, other.dofmap.list))


def check_mesh(
    mesh: Mesh, holders: Iterable[FunctionOrConstant], forms: Iterable[ufl.Form]
) -> None:
    """Everything must live on `mesh`, and interior facets need both their cells."""
    domain = mesh.ufl_domain()
    for holder in holders:
        if not isinstance(holder, fem.Function | fem.Constant):
            raise InputError(
                f"{holder!r} is a symbol without values; use fem.Function or Constant."
            )
        if isinstance(holder, fem.Function) and holder.function_space.mesh.ufl_domain() != domain:
            raise InputError(
                f"The {label(holder)} is on another mesh than the first state. A problem lives on "
                "one mesh: interpolate data onto it, and use measures in place of submeshes."
            )
    integrals = [integral for form in forms for integral in form.integrals()]
    if any(integral.ufl_domain() != domain for integral in integrals):
        raise InputError("A measure is on another mesh than the first state.")
    if mesh.comm.size > 1 and any(item.integral_type() == "interior_facet" for item in integrals):
        topology = mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        neighbours = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
        if anywhere(mesh.comm, (neighbours[topology.interprocess_facets()] == 1).any()):
            raise InputError("dS on several ranks needs a mesh made with GhostMode.shared_facet.")


def check_no_views(data: Sequence[FunctionOrConstant], variables: Sequence[Variable]) -> None:
    """`y.sub(0)` shares y's memory, but UFL takes it for data and its derivative for zero."""
    for variable in variables:
        own = entries(variable.holder)
        others = [*data, *(other.holder for other in variables if other is not variable)]
        if anywhere(variable.comm, any(np.may_share_memory(own, entries(f)) for f in others)):
            raise InputError(
                f"A form holds a view of the {label(variable.holder)}, as made by .sub() or "
                ".split(), which UFL cannot differentiate. Use ufl.split() or an index instead."
            )


def check_finite(mesh: Mesh, holders: Sequence[FunctionOrConstant], role: str) -> None:
    broken = total(mesh.comm, np.array([not np.isfinite(entries(f)).all() for f in holders]))
    for holder, count in zip(holders, broken, strict=True):
        if count:
            raise InputError(f"There is NaN or infinity in {role}: the {label(holder)}.")
