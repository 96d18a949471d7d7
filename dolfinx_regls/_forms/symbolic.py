"""Derivatives of UFL forms and expressions, and what these depend on."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.traversal import iter_expressions
from ufl.core.base_form_operator import BaseFormOperator
from ufl.core.external_operator import ExternalOperator
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .. import _compat
from .._errors import InputError
from .._jit import compiling
from .._variables.coefficients import FunctionOrConstant, Symbolic, inputs, is_uniform, unique
from .._variables.coefficients import contains as contains
from .._variables.variable import Variable
from .roots import RootGuard

AS_TWO_FIELDS = "Write the real and the imaginary part as two real fields."
_UNSUPPORTED = {
    ExternalOperator: (
        "an external operator, which is neither evaluated nor differentiated here. Write its law "
        "in UFL, or as a State of its own if it is implicit. If it depends on no state and no "
        "control, put its values into a Function"
    ),
    BaseFormOperator: (
        "UFL's Interpolate or a like operator, which DOLFINx cannot assemble. Put a Function in "
        "its place, and list Interpolation(function, expression) among the states"
    ),
    ufl.classes.CellAvg: (
        "cell_avg, which DOLFINx cannot assemble. Put a DG0 Function m in its place, and list "
        "State((m - expression) * TestFunction(m.function_space) * dx, m) among the states"
    ),
    ufl.classes.FacetAvg: "facet_avg, which DOLFINx cannot assemble",
    ufl.classes.CoordinateDerivative: "a derivative by the coordinates, which is not supported",
}


def expanded(subject: Symbolic) -> Symbolic:
    """`subject` in real arithmetic and index notation, with its own derivatives carried out."""
    if isinstance(subject, ufl.Coefficient | ufl.Constant):
        return subject
    check_operators(subject)
    try:
        return remove_complex_nodes(expand_derivatives(subject))
    except (ValueError, NotImplementedError) as error:
        if extract_type(subject, (ufl.classes.ComplexValue, ufl.classes.Imag)):
            raise InputError(
                f"A form or residual holds a complex number or imag(). {AS_TWO_FIELDS}"
            ) from error
        raise InputError(f"UFL cannot carry out the derivatives in a form: {error}") from error


def check_operators(subject: Symbolic) -> None:
    """Refuse what UFL can write, but DOLFINx cannot assemble."""
    kinds = ufl.classes
    for root in iter_expressions(subject):
        nodes = list(unique_pre_traversal(root))
        held = set(map(type, nodes))
        for kind, what in _UNSUPPORTED.items():
            if any(issubclass(found, kind) for found in held):
                raise InputError(f"A form or an expression holds {what}.")
        if any(issubclass(found, kinds.Condition) for found in held):
            others = [n for n in nodes if not isinstance(n, kinds.Conditional | kinds.Condition)]
            numbers = [root, *(operand for node in others for operand in node.ufl_operands)]
            if any(isinstance(number, kinds.Condition) for number in numbers):
                raise InputError(
                    "A comparison is used as a number: write conditional(comparison, 1, 0)."
                )


def derivative(subject: Symbolic, variable: Variable, number: int) -> Symbolic | None:
    """The derivative along `variable.direction(number)`, or None if it vanishes.

    `subject` must be `expanded`. Its roots get the slope 0 where their argument is zero.
    """
    if not variable.appears_in(subject):
        return None
    guard = RootGuard(variable)
    result = guard.finished(variable.derivative(guard.prepared(subject), number))
    if isinstance(result, ufl.Form):
        return None if result.empty() else result
    return None if isinstance(result, ufl.classes.Zero) else result


def used_entries(subject: Symbolic, coefficient: FunctionOrConstant) -> list[int]:
    """The entries of a Constant or a Real-space Function that `subject` may read; at least one."""
    shape, used = coefficient.ufl_shape, set()
    everything = list(range(int(np.prod(shape))))
    for root in iter_expressions(subject):
        if root is coefficient:
            return everything
        for node in unique_pre_traversal(root):
            if any(operand is coefficient for operand in node.ufl_operands):
                if not isinstance(node, ufl.classes.Indexed) or node.ufl_free_indices:
                    return everything
                used.add(int(np.ravel_multi_index(tuple(map(int, node.ufl_operands[1])), shape)))
    return sorted(used) or everything


def joint_inputs(subjects: Iterable[Symbolic]) -> list[FunctionOrConstant]:
    """The `inputs` of all the subjects, each once."""
    return unique(coefficient for subject in subjects for coefficient in inputs(subject))


def all_domains(expr: ufl.core.expr.Expr) -> set[ufl.Mesh]:
    """The meshes of all terminals. UFL's own list is refused for meshes of different dimensions."""
    return {domain for item in traverse_unique_terminals(expr) for domain in item.ufl_domains()}


def is_on_one_mesh(form: ufl.Form) -> bool:
    """Whether all terminals belong to the mesh of the first integral."""
    integrals = form.integrals()
    return all(all_domains(part.integrand()) <= {integrals[0].ufl_domain()} for part in integrals)


def located(expr: ufl.core.expr.Expr) -> dict[Any, ufl.Mesh]:
    """The Functions, arguments and geometry in `expr` that vary in space, with their meshes."""
    terminals = [item for item in traverse_unique_terminals(expr) if not is_uniform(item)]
    return {terminal: domain for terminal in terminals for domain in terminal.ufl_domains()}


def needed_domains(expr: ufl.core.expr.Expr) -> list[ufl.Mesh]:
    """The meshes of `located`, oldest first. Any mesh can give the coordinates, if there is one."""
    found = located(expr)
    needed = [d for item, d in found.items() if not isinstance(item, ufl.SpatialCoordinate)]
    return sorted(set(needed or found.values()), key=lambda domain: domain.ufl_id())


def tested(subject: Symbolic) -> list[FunctionOrConstant]:
    """The coefficients that conditions test: a nonlinearity that derivatives may not show."""
    return joint_inputs(extract_type(subject, ufl.classes.Condition))


def subtracted_from(expr: ufl.core.expr.Expr, field: Variable) -> fem.Function | None:
    """The z of the field's own space for which the `expanded` expression is ±(field - z)."""

    def signature(candidate: ufl.core.expr.Expr) -> str:
        return str((ufl.inner(candidate, candidate) * ufl.dx).signature())

    y = field.coefficient
    others = [found for found in inputs(expr) if found is not y]
    if len(others) != 1 or not isinstance(others[0], fem.Function):
        return None
    (z,) = others
    if not _compat.is_one_space(z.function_space, y.function_space):
        return None
    return z if signature(expr) in (signature(expanded(d)) for d in (y - z, z - y)) else None


def identity(form: ufl.Form) -> Hashable:
    """A key that is equal for forms that give the same tensor from the same values of `inputs`."""
    carriers = [*form.arguments(), *form.coefficients()]
    spaces = tuple(_compat.space_id(carrier.ufl_function_space()) for carrier in carriers)
    tags = tuple((part.ufl_domain(), id(part.subdomain_data())) for part in form.integrals())
    return form.signature(), spaces, tags


def sparsity(form: ufl.Form) -> Hashable:
    """A key that is equal for bilinear forms that couple the same dofs."""
    spaces = tuple(_compat.space_id(argument.ufl_function_space()) for argument in form.arguments())
    domains = frozenset(
        (part.ufl_domain(), part.integral_type(), part.subdomain_id(), id(part.subdomain_data()))
        for part in form.integrals()
    )
    return spaces, domains


def split_number(form: ufl.Form) -> tuple[float, ufl.Form]:
    """The literal factor of a form with one integral, and the rest."""

    def split(expr: Any) -> tuple[float, Any]:
        if isinstance(expr, ufl.classes.ScalarValue):
            return float(expr), ufl.as_ufl(1)
        if not isinstance(expr, ufl.classes.Product):
            return 1.0, expr
        (first, left), (second, right) = map(split, expr.ufl_operands)
        return first * second, ufl.classes.Product(left, right)

    integral, *others = form.integrals()
    if others:
        return 1.0, form
    factor, rest = split(integral.integrand())
    return factor, ufl.Form([integral.reconstruct(integrand=rest)])


def compiled(
    form: ufl.Form, what: str, entity_maps: Any = None, along: Iterable[ufl.Form] = ()
) -> fem.Form:
    """Compile `form`, which is on one mesh. `what` and `along` are as for `compiling`."""
    # FFCx fails on a Constant of the parent mesh in an integral over a mesh of facets.
    domain = form.integrals()[0].ufl_domain()
    strangers = [c for c in form.constants() if c.ufl_domains() != (domain,)]
    if strangers:
        form = ufl.replace(form, {c: _compat.constant_on(domain, c) for c in strangers})
    with compiling(what, along):
        return fem.form(form, entity_maps=entity_maps)
