"""Checks of the user's DOLFINx objects."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_elements, extract_type

from .. import _checks, _compat
from .._errors import InputError
from .._forms import symbolic
from .._forms.orientation import misassembled
from .._mpi.collective import Array, Scalar, alone_unless_refused, anywhere, total
from .._variables.coefficients import FunctionOrConstant, entries, label
from .._variables.index import VariableIndex
from .._variables.spaces import parts_of
from .._variables.variable import Variable

_WILD = 1e8
"""Derivatives of a reference basis are about 1, and those that Basix gets wrong about 1e19. The
limit lies about halfway between them in the exponent."""


def check_scalar_type() -> None:
    """Refuse a build of PETSc that is complex or of single precision."""
    if np.dtype(PETSc.ScalarType) != Scalar:
        raise InputError(
            f"This PETSc computes in {np.dtype(PETSc.ScalarType).name}; dolfinx_regls needs real "
            "double precision. Select the real build of PETSc and DOLFINx."
        )


def check_real(name: str, values: Any) -> None:
    """Refuse a complex array."""
    if np.iscomplexobj(values):
        raise InputError(
            f"{name} holds {values.dtype} values; float64 is needed. {symbolic.AS_TWO_FIELDS}"
        )


def check_assembles(coefficient: FunctionOrConstant) -> None:
    """Refuse a state or a control in a space whose matrices DOLFINx assembles wrongly."""
    if isinstance(coefficient, fem.Function) and misassembled(*[coefficient.function_space] * 2):
        raise InputError(
            f"The space of the {label(coefficient)} has a vector or tensor of an element with dof "
            "transformations, such as serendipity of degree 3, behind another field. DOLFINx "
            "assembles its matrices wrongly: put that field first, or list each component."
        )


def check_macro_gradients(subjects: Iterable[symbolic.Symbolic]) -> None:
    """Refuse the gradients of a macro element on a box, which Basix up to 0.11 makes about 1e19."""
    for subject in subjects:
        if isinstance(subject, ufl.Form):  # it has listed these, which spares a walk through it
            elements = [f.ufl_element() for f in (*subject.arguments(), *subject.coefficients())]
        elif not subject.ufl_operands:  # it holds no gradient
            continue
        else:
            elements = extract_elements(subject)
        if not any(map(_has_wild_derivatives, elements)):
            continue
        for gradient in extract_type(symbolic.expanded(subject), ufl.classes.Grad):
            if any(map(_has_wild_derivatives, extract_elements(gradient))):
                raise InputError(
                    'This Basix has wrong derivatives for the macro element "iso" on intervals, '
                    "quadrilaterals and hexahedra. Use triangles or tetrahedra, or refine the mesh."
                )


@lru_cache(maxsize=64)
def _has_wild_derivatives(element: Any) -> bool:
    macro = [part.element for part in parts_of(element) if part.is_macro]
    if not macro:
        return False
    corners = basix.geometry(element.cell_type)
    points = (corners + corners.mean(axis=0)) / 2
    return any(np.abs(part.tabulate(1, points)).max() > _WILD for part in macro)


def refused_on_all_ranks(subject: symbolic.Symbolic) -> AbstractContextManager[None]:
    """Share an InputError about a number, which one rank may have computed from its own cells."""
    is_form = isinstance(subject, ufl.Form)
    domains = subject.ufl_domains() if is_form else symbolic.all_domains(subject)
    meshes = (domain.ufl_cargo() for domain in sorted(domains, key=lambda item: item.ufl_id()))
    comm = next((mesh.comm for mesh in meshes if mesh is not None), MPI.COMM_SELF)
    return alone_unless_refused(comm)


def check_coefficient(name: str, value: Any, kinds: tuple[type[Any], ...]) -> None:
    """Refuse `value` unless it is of one of the `kinds`, real, and no part of another Function."""
    check_scalar_type()
    if not isinstance(value, kinds):
        wanted = " or ".join(f"fem.{kind.__name__}" for kind in kinds)
        raise InputError(f"{name} must be a {wanted}, not {_checks.kind_of(value)}.")
    check_real(name, entries(value))
    if entries(value).dtype != Scalar:
        raise InputError(f"{name} holds {entries(value).dtype} values; float64 is needed.")
    if isinstance(value, fem.Function) and len(value.function_space.component()):
        raise InputError(f"{name} is a part of another Function; pass the whole Function.")


def holds_ufl(given: Any) -> bool:
    """Whether an argument is a UFL expression or form, or a nested list with one in it."""
    if isinstance(given, list | tuple):
        return any(map(holds_ufl, given))
    return isinstance(given, ufl.core.expr.Expr | ufl.Form)


def as_expression(name: str, given: Any, shape: tuple[int, ...] | None = None) -> Any:
    """Return `given` as UFL. It may be an expression, a number that fills `shape`, or a list."""
    if not isinstance(given, ufl.core.expr.Expr):
        given = _from_entries(name, given)
        if shape and isinstance(given, ufl.classes.ConstantValue) and not given.ufl_shape:
            given = ufl.as_tensor(np.full(shape, float(given)).tolist())
    symbolic.check_operators(given)
    if ufl.algorithms.extract_arguments(given) or given.ufl_free_indices:
        raise InputError(f"{name} must hold no test or trial function, and no free index.")
    if shape is not None and given.ufl_shape != shape:
        raise InputError(f"{name} has the shape {given.ufl_shape}, but {shape} is needed.")
    return given


def _from_entries(name: str, given: Any) -> Any:
    if isinstance(given, ufl.core.expr.Expr):
        return given
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, Real):
        return ufl.as_ufl(_checks.number(name, given, minimum=-np.inf))
    if not isinstance(given, list | tuple) or not given:
        raise InputError(
            f"{name} must be a UFL expression, a Function, a Constant or a number, not "
            f"{_checks.kind_of(given)}."
        )
    parts = [_from_entries(name, item) for item in given]
    if len({part.ufl_shape for part in parts}) > 1:
        raise InputError(f"The entries of {name} differ in shape.")
    return ufl.as_tensor(parts)


def check_form(name: str, given: Any, measures: str = "'* dx'") -> None:
    """Refuse anything but a UFL form. The message asks whether `measures` was forgotten."""
    if isinstance(given, fem.Form):
        raise InputError(f"{name} is compiled; pass the UFL form that fem.form was given.")
    if isinstance(given, ufl.core.expr.Expr):
        symbolic.check_operators(given)
    if not isinstance(given, ufl.Form):
        raise InputError(
            f"{name} must be a UFL form (is {measures} missing?), not {_checks.kind_of(given)}."
        )


def checked_points(name: str, given: Array, dimension: int) -> Array:
    """Return points that have `dimension` or three coordinates as an array of the shape (n, 3)."""
    if given.ndim == 1 and dimension == 1:
        given = given[:, None]
    if given.ndim != 2 or given.shape[1] not in (dimension, 3) or not len(given):
        raise InputError(
            f"{name} must have the shape (n, {dimension}) or (n, 3), not {given.shape}."
        )
    if not np.isfinite(given).all():
        raise InputError(f"{name} holds NaN or infinity; a position cannot be missing.")
    return np.hstack([given, np.zeros((len(given), 3 - given.shape[1]))])


def check_conditions(
    bcs: Any, functions: Sequence[fem.Function], name: str
) -> tuple[fem.DirichletBC, ...]:
    """Return `bcs` as a tuple, if each constrains one of the `functions`."""
    conditions = tuple(_checks.listed("bcs", () if bcs is None else bcs, (fem.DirichletBC,)))
    for index, bc in enumerate(conditions):
        check_real(f"bcs[{index}]", _compat.boundary_storage(bc))
        if not any(_compat.constrains(bc, function.function_space) for function in functions):
            raise InputError(
                f"bcs[{index}] is not on the function space object of {name} or on a subspace of "
                "it, so that DOLFINx would ignore it. With a value from another space, name the "
                "constrained space: dirichletbc(value, dofs, V)."
            )
    return conditions


def same_space(first: fem.Function, second: fem.Function) -> bool:
    """Whether two Functions number their dofs alike, so that arrays can be copied between them."""
    one, other = first.function_space, second.function_space
    if _compat.is_one_space(one, other):
        return True
    if one.mesh is not other.mesh or one.ufl_element() != other.ufl_element():
        return False
    return not anywhere(one.mesh.comm, not np.array_equal(one.dofmap.list, other.dofmap.list))


def check_coefficients(coefficients: Iterable[FunctionOrConstant]) -> None:
    """Refuse the symbols of plain UFL, which have no values."""
    for coefficient in coefficients:
        if not isinstance(coefficient, fem.Function | fem.Constant):
            raise InputError(
                f"{coefficient!r} is a symbol without values; use fem.Function or Constant."
            )


def check_mesh(comm: MPI.Comm, mesh: Mesh, forms: Iterable[ufl.Form]) -> None:
    """The mesh must be on the problem's ranks, and interior facets need both their cells."""
    if anywhere(comm, MPI.Comm.Compare(comm, mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT)):
        raise InputError(
            "The problem holds another mesh than that of the first state, on other ranks. Make all "
            "its meshes with the same communicator."
        )
    if not (mesh.topology.dim or _compat.HAS_ENTITY_MAP):
        raise InputError(
            "A submesh of points needs DOLFINx 0.11. With 0.9, use a Constant for each point."
        )
    integrals = [integral for form in forms for integral in form.integrals()]
    kinds = {item.integral_type() for item in integrals if item.ufl_domain() == mesh.ufl_domain()}
    if comm.size > 1 and "interior_facet" in kinds:
        topology = mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        neighbours = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
        if anywhere(comm, (neighbours[topology.interprocess_facets()] == 1).any()):
            raise InputError("dS on several ranks needs a mesh made with GhostMode.shared_facet.")


def check_no_views(data: Sequence[FunctionOrConstant], variables: Sequence[Variable]) -> None:
    """Refuse `y.sub(0)`: it shares y's memory, but UFL takes it for data, with the derivative 0."""
    index, viewed = VariableIndex(variables), np.zeros(len(variables))
    own = [variable.coefficient for variable in variables]
    for number, coefficient in enumerate([*own, *data]):
        viewed[[other for other in index.overlapping(entries(coefficient)) if other != number]] = 1
    for variable, count in zip(variables, total(variables[0].comm, viewed), strict=True):
        if count:
            raise InputError(
                f"A form holds a view of the {variable.label}, as made by .sub() or "
                ".split(), which UFL cannot differentiate. Use ufl.split() or an index instead."
            )


def check_finite(mesh: Mesh, coefficients: Sequence[FunctionOrConstant], role: str) -> None:
    """Refuse NaN and infinity on any rank. The message calls the coefficients by their `role`."""
    broken = total(mesh.comm, np.array([not np.isfinite(entries(f)).all() for f in coefficients]))
    for coefficient, count in zip(coefficients, broken, strict=True):
        if count:
            raise InputError(f"There is NaN or infinity in {role}: the {label(coefficient)}.")
