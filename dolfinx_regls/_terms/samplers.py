"""Values of expressions at the quadrature points of a measure, and their sparse derivatives."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._errors import InputError
from .._forms import compat, evaluator, symbolic
from .._forms.measures import entities_of
from .._forms.quadrature import rule
from .._forms.sites import Sites
from .._forms.variables import Variable, cell_dofs
from .._mpi.collective import Array, Indices
from .._petsc.matrices import Sparse, from_rows
from .._workspace.blocks import empty_matrix
from .._workspace.workspace import MatrixBuilder, Workspace


class Sampler(Protocol):
    """Some points on this rank."""

    @property
    def weights(self) -> Array:
        """The share of the measure that each point stands for."""

    def prepare(self, expr: ufl.core.expr.Expr) -> Callable[[], Array]:
        """A function that evaluates `expr` as (points, components, dofs of its argument or 1)."""

    def dofs(self, space: fem.FunctionSpace) -> Indices:
        """The local dofs along that last axis, for each point."""


class CellSampler:
    """The quadrature points of cells."""

    def __init__(self, mesh: Mesh, integral: ufl.Integral) -> None:
        self._mesh = mesh
        self._cells = entities_of(mesh, integral, "a residual").reshape(-1).astype(np.int32)
        self._points, self._reference_weights = rule(integral, compat.cell_type(mesh))

    @cached_property
    def weights(self) -> Array:
        volume = self.prepare(abs(ufl.JacobianDeterminant(self._mesh)))()
        return volume.reshape(-1) * np.tile(self._reference_weights, len(self._cells))

    def prepare(self, expr: ufl.core.expr.Expr) -> Callable[[], Array]:
        compiled = fem.Expression(expr, self._points, comm=self._mesh.comm)
        arguments = ufl.algorithms.extract_arguments(expr)
        width = arguments[0].ufl_function_space().element.space_dimension if arguments else 1
        shape = (len(self._cells) * len(self._points), int(np.prod(expr.ufl_shape)), width)
        if not len(self._cells):
            return lambda: np.zeros(shape)
        return lambda: compiled.eval(self._mesh, self._cells).reshape(shape)

    def dofs(self, space: fem.FunctionSpace) -> Indices:
        return np.repeat(cell_dofs(space, self._cells), len(self._points), axis=0)


class SiteSampler:
    """Any points, seen from one cell each or from two."""

    def __init__(self, sides: Sequence[Sites], weights: Array) -> None:
        self._sides, self.weights = sides, weights

    def prepare(self, expr: ufl.core.expr.Expr) -> Callable[[], Array]:
        lowered = evaluator.lower(expr)
        return lambda: evaluator.evaluate(lowered, self._sides)

    def dofs(self, space: fem.FunctionSpace) -> Indices:
        return np.hstack([cell_dofs(space, sites.cells) for sites in self._sides])


def facet_sampler(mesh: Mesh, integral: ufl.Integral) -> SiteSampler:
    """The quadrature points of exterior or interior facets."""
    cell, dimension = compat.cell_type(mesh), mesh.topology.dim
    shapes = set(basix.cell.subentity_types(cell)[dimension - 1])
    if len(shapes) > 1:
        raise InputError(f"Residuals on the facets of {cell.name} cells are not supported.")
    shape = shapes.pop()
    points, weights = rule(integral, shape)
    blend = np.ones((1, 1))
    if dimension > 1:
        blend = basix.ufl.element("P", shape, 1).tabulate(0, points)[0]
    pairs = entities_of(mesh, integral, "a residual")
    vertices = mesh.topology.connectivity(dimension, 0).array.reshape(-1, len(basix.geometry(cell)))
    corners = np.array(basix.topology(cell)[dimension - 1])[pairs[:, 1]]
    facet_vertices = np.take_along_axis(vertices[pairs[:, 0]], corners, axis=1)
    sides = []
    for cells, facets in zip(pairs.T[::2], pairs.T[1::2], strict=True):
        # The two cells number the facet's corners differently; matching them aligns the points.
        matched = (facet_vertices[:, :, None] == vertices[cells][:, None, :]).argmax(axis=2)
        reference = (blend @ basix.geometry(cell)[matched]).reshape(-1, dimension)
        sides.append(Sites(mesh, cells.repeat(len(points)), reference, facets.repeat(len(points))))
    area = np.tile(weights, len(pairs))
    if dimension > 1:
        stretch = evaluator.lower(ufl.classes.FacetJacobianDeterminant(mesh.ufl_domain()))
        area *= np.abs(evaluator.evaluate(stretch, sides[:1]).reshape(-1))
    return SiteSampler(sides, area)


class RowBlock(MatrixBuilder[Sparse]):
    """The derivative of an expression at a sampler's points: one row for each component of each."""

    def __init__(
        self, workspace: Workspace, sampler: Sampler, derivative: Any, variable: Variable
    ) -> None:
        super().__init__(workspace, object(), symbolic.inputs(derivative))
        self._sampler, self._derivative, self._variable = sampler, derivative, variable

    @cached_property
    def _evaluate(self) -> Callable[[], Array]:
        return self._sampler.prepare(self._derivative)

    def create(self) -> Sparse:
        components = int(np.prod(self._derivative.ufl_shape))
        return Sparse(empty_matrix(len(self._sampler.weights) * components, self._variable))

    def fill(self, item: Sparse) -> None:
        variable = self._variable
        if variable.is_field:
            values = self._evaluate()
            columns = variable.global_indices()[self._sampler.dofs(variable.holder.function_space)]
        else:
            values = np.dstack([self._evaluate() for _ in variable.unit_directions(0)])
            columns = variable.global_indices()[None, :]
        present = values != 0
        indices = np.broadcast_to(columns[:, None, :], values.shape)[present]
        starts = np.concatenate([[0], present.sum(axis=2).reshape(-1).cumsum()])
        shape = (len(starts) - 1, variable.global_size)
        rows = scipy.sparse.csr_array((values[present], indices, starts), shape=shape)
        item.replace(from_rows(variable.comm, rows, variable.size))
