"""The entries of coefficients: the Functions and Constants that a form holds."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from .._mpi.collective import Array
from .spaces import is_uniform_space

FunctionOrConstant: TypeAlias = fem.Function | fem.Constant
Symbolic: TypeAlias = ufl.Form | ufl.core.expr.Expr

FUNCTION_OR_CONSTANT = (fem.Function, fem.Constant)


class Input(Protocol):
    """Whatever a cached matrix, sampler or point search depends on.

    The inputs are Constants, `Coordinates`, and Functions, which keep their `value` in `x.array`.
    They are told apart by identity, and two states of one input by a hash of its `entries`.
    """

    @property
    def value(self) -> Array:
        """This rank's numbers: the array itself, and no copy."""


class Coordinates:
    """The nodes of a mesh as an `Input`."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    @property
    def value(self) -> Array:
        nodes: Array = self.mesh.geometry.x
        return nodes


def entries(item: Input) -> Array:
    """A flat view of this rank's values, ghosts included."""
    values: Array = item.x.array if isinstance(item, fem.Function) else item.value
    return values.reshape(-1)


def is_uniform(coefficient: Any) -> bool:
    """Whether this is a Constant or a Function in a Real space, whose entries all ranks hold."""
    if isinstance(coefficient, fem.Function):
        return is_uniform_space(coefficient.function_space)
    return isinstance(coefficient, ufl.Constant)


def owned_entries(coefficient: FunctionOrConstant) -> Array:
    """`entries` without the ghosts."""
    if isinstance(coefficient, fem.Constant):
        return entries(coefficient)
    dofmap = coefficient.function_space.dofmap
    return entries(coefficient)[: dofmap.index_map.size_local * dofmap.index_map_bs]


def among(items: Iterable[Any], others: Iterable[Any]) -> list[Any]:
    """The `items` that are among the `others`: by identity, since UFL gives == another meaning."""
    wanted = set(map(id, others))
    return [item for item in items if id(item) in wanted]


def not_among(items: Iterable[Any], others: Iterable[Any]) -> list[Any]:
    """The `items` that `among` leaves out."""
    unwanted = set(map(id, others))
    return [item for item in items if id(item) not in unwanted]


def unique(items: Iterable[Any]) -> list[Any]:
    """Each of the `items` once, by identity."""
    return list({id(item): item for item in items}.values())


@contextmanager
def restoring(arrays: Iterable[Array]) -> Iterator[None]:
    """Give the arrays their values back after the block."""
    saved = [(array, array.copy()) for array in arrays]
    try:
        yield
    finally:
        for array, values in saved:
            array[:] = values


def update_ghosts(coefficient: FunctionOrConstant) -> None:
    if isinstance(coefficient, fem.Function):
        coefficient.x.scatter_forward()


def label(coefficient: FunctionOrConstant) -> str:
    """Name a Function or Constant for a message."""
    if isinstance(coefficient, fem.Constant):
        return f"Constant with the value {np.array2string(coefficient.value, threshold=6)}"
    if coefficient.name != "f":
        return f"Function {coefficient.name!r}"
    element = coefficient.function_space.ufl_element()
    family = element.family_name
    if family == "P":
        family = f"{'DG' if element.discontinuous else 'P'}{element.degree}"
    return f"unnamed Function in a {family} space"


def inputs(subject: Symbolic) -> list[FunctionOrConstant]:
    """The Functions and Constants in `subject`, in the order in which its signature counts them."""
    if isinstance(subject, ufl.Form):
        return [*subject.coefficients(), *subject.constants()]
    if isinstance(subject, ufl.Coefficient | ufl.Constant):
        return [subject]
    if isinstance(subject, ufl.Argument):
        return []
    return [*extract_coefficients(subject), *extract_constants(subject)]


def contains(subject: Symbolic, coefficient: FunctionOrConstant) -> bool:
    """Whether a form or an expression holds the coefficient."""
    return any(found is coefficient for found in inputs(subject))
