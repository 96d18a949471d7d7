"""Values of expressions at the quadrature points of a measure, or at any points."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .. import _compat
from .._forms import evaluator, symbolic
from .._forms.entity_maps import EntityMaps
from .._forms.families import UNBOUND, Binding
from .._forms.measures import entities_of, facet_shape, rule
from .._forms.overlap import map_sites
from .._forms.sites import Sites
from .._jit import compiling
from .._mpi.collective import Array, Indices
from .._variables.spaces import cell_dofs
from .._workspace.workspace import Workspace


class Sampler(Protocol):
    """Some points of a mesh on this rank."""

    mesh: Mesh

    @property
    def weights(self) -> Array:
        """The share of the measure that each point stands for."""

    def sides(self, count: int | None = None) -> Sequence[Sites]:
        """Return the points as seen from each side: all, or at least the first `count`."""

    def prepare(self, expr: ufl.core.expr.Expr, binding: Binding = UNBOUND) -> Callable[[], Array]:
        """Return what evaluates `expr` as (points, components, dofs of its argument or 1)."""

    def dofs(self, space: fem.FunctionSpace) -> Indices:
        """Return the local dofs along that last axis, for each point."""


class CellSampler:
    """The same reference points, with their weights, in each of some cells."""

    def __init__(self, mesh: Mesh, cells: Indices, points: Array, weights: Array) -> None:
        self.mesh, self._cells = mesh, cells.astype(np.int32)
        self._points, self._reference_weights = points, weights

    @cached_property
    def weights(self) -> Array:
        volume = self.prepare(abs(ufl.JacobianDeterminant(self.mesh)))()
        return volume.reshape(-1) * np.tile(self._reference_weights, len(self._cells))

    def sides(self, count: int | None = None) -> Sequence[Sites]:
        cells = self._cells[:count]
        numbers = np.tile(np.arange(len(self._points)), len(cells))
        cells = cells.repeat(len(self._points))
        return [Sites(self.mesh, cells, self._points[numbers], numbers=numbers)]

    def prepare(self, expr: ufl.core.expr.Expr, binding: Binding = UNBOUND) -> Callable[[], Array]:
        expr = binding.applied(expr)
        arguments = ufl.algorithms.extract_arguments(expr)
        alone = symbolic.all_domains(expr) == {self.mesh.ufl_domain()}
        if not alone or any(
            v.ufl_function_space().element.needs_dof_transformations for v in arguments
        ):
            return SiteSampler(self.sides(), self.weights).prepare(expr)
        with compiling("an expression"):
            compiled = fem.Expression(expr, self._points, comm=self.mesh.comm)
        width = arguments[0].ufl_function_space().element.space_dimension if arguments else 1
        shape = (len(self._cells) * len(self._points), int(np.prod(expr.ufl_shape)), width)
        if not len(self._cells):
            return lambda: np.zeros(shape)
        return lambda: compiled.eval(self.mesh, self._cells).reshape(shape)

    def dofs(self, space: fem.FunctionSpace) -> Indices:
        return np.repeat(cell_dofs(space, self._cells), len(self._points), axis=0)


class SiteSampler:
    """Any points, seen from one cell each or from two. Samplers may share `lowered` UFL."""

    def __init__(
        self, sides: Sequence[Sites], weights: Array, lowered: dict[int, Any] | None = None
    ) -> None:
        self._lowered = {} if lowered is None else lowered
        self._sides, self.weights, self.mesh = sides, weights, sides[0].mesh

    def sides(self, count: int | None = None) -> Sequence[Sites]:
        return self._sides if count is None else [sites.first(count) for sites in self._sides]

    def prepare(self, expr: ufl.core.expr.Expr, binding: Binding = UNBOUND) -> Callable[[], Array]:
        if id(expr) not in self._lowered:
            self._lowered[id(expr)] = evaluator.lower(expr), expr  # no other gets its id
        lowered, _ = self._lowered[id(expr)]
        return evaluator.prepared(lowered, self._sides, coefficient_for=binding.one)

    def dofs(self, space: fem.FunctionSpace) -> Indices:
        return np.hstack([sites.dofs(space) for sites in self._sides])


def reaching(maps: EntityMaps, sampler: Sampler, expr: ufl.core.expr.Expr, name: str) -> Sampler:
    """Return `sampler`, or one with its points that also reaches the other meshes of `expr`."""
    if set(symbolic.located(expr).values()) <= {sampler.mesh.ufl_domain()}:
        return sampler
    sides = sampler.sides()
    map_sites(maps, sides, expr, name)
    return SiteSampler(sides, sampler.weights)


def sampler_at(workspace: Workspace, sites: Sites, expr: ufl.core.expr.Expr, name: str) -> Sampler:
    """Return the sampler that all terms and sources at these sites share. It reaches `expr`."""
    map_sites(workspace.maps, [sites], expr, name)
    weights, lowered = np.ones(len(sites.cells)), workspace.once(SiteSampler, dict[int, Any])
    return workspace.once((SiteSampler, sites), lambda: SiteSampler([sites], weights, lowered))


def integral_sampler(mesh: Mesh, integral: ufl.Integral) -> Sampler:
    """Return the quadrature points of an integral with a fixed rule."""
    if integral.integral_type() != "cell":
        return _facet_sampler(mesh, integral)
    cells = entities_of(mesh, integral, "a residual").reshape(-1)
    points, weights = rule(integral, _compat.cell_type(mesh))
    if mesh.topology.dim:
        return CellSampler(mesh, cells, points, weights)
    return SiteSampler([Sites(mesh, cells, np.zeros((len(cells), 0)))], np.ones(len(cells)))


def lumped(sampler: Sampler) -> SiteSampler:
    """Return one point with the weight of all this rank's, for a uniform expression."""
    weights = sampler.weights
    whole = np.full(min(len(weights), 1), weights.sum())
    return SiteSampler([sites.first(1) for sites in sampler.sides(1)], whole)


def _facet_sampler(mesh: Mesh, integral: ufl.Integral) -> SiteSampler:
    """Return the quadrature points of exterior or interior facets."""
    cell, dimension = _compat.cell_type(mesh), mesh.topology.dim
    shape = facet_shape(cell)
    points, weights = rule(integral, shape)
    blend = np.ones((1, 1))
    if dimension > 1:
        blend = basix.ufl.element("P", shape, 1).tabulate(0, points)[0]
    pairs = entities_of(mesh, integral, "a residual")
    vertices = mesh.topology.connectivity(dimension, 0).array.reshape(-1, len(basix.geometry(cell)))
    corners = np.array(basix.topology(cell)[dimension - 1])[pairs[:, 1]]
    facet_vertices = np.take_along_axis(vertices[pairs[:, 0]], corners, axis=1)
    if shape == basix.CellType.triangle and pairs.shape[1] == 4:
        # Rules on triangles are not symmetric, and DOLFINx lays them out by global numbers.
        numbers = mesh.topology.index_map(0).local_to_global(facet_vertices.ravel())
        order = numbers.reshape(facet_vertices.shape).argsort(axis=1)
        facet_vertices = np.take_along_axis(facet_vertices, order, axis=1)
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
