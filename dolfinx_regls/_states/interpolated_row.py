"""The equation of an `Interpolation`: y - P expr(x) = 0.

The expression is sampled at the interpolation points of y, which may lie in another mesh, and the
matrix P takes the samples to the dofs.
"""

from functools import partial

import numpy as np
import scipy.sparse
import ufl
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_type

from .._errors import InputError, StateSolveError
from .._forms import interpolant, overlap, symbolic
from .._forms.dependence import dependence
from .._forms.entity_maps import EntityMaps
from .._forms.overlap import hosts
from .._forms.point_search import distinct, find_scattered
from .._forms.sites import Sites
from .._mpi.collective import Array, Indices, anywhere, largest, warn
from .._petsc.matrices import Sparse, from_rows, vector
from .._terms.quantity import SampledExpression
from .._terms.row_block import RowBlock
from .._terms.samplers import CellSampler, Sampler, SiteSampler, reaching
from .._variables.dof_constraints import Dirichlet
from .._variables.spaces import cell_dofs, is_broken, owned_cells, parts_of
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.matrices import diagonal_matrix
from .._workspace.workspace import Snapshot, Workspace
from .coupling import ComputedMatrix, MatrixCoupling
from .row import Row

_INWARD = 0.01
"""A point on a jump of the source takes the side of a guide, this far towards its cell's middle.
That is far beyond the tolerance of the point search, and within the next cell of a source that is
up to a hundred times finer."""


class InterpolatedRow(Row):
    """Makes y the interpolant of an expression, which may live on another mesh."""

    def __init__(
        self, workspace: Workspace, expr: ufl.core.expr.Expr, y: Variable, name: str
    ) -> None:
        space, mesh = y.coefficient.function_space, y.mesh
        points = interpolant.interpolation_points(space)
        cells = owned_cells(mesh)
        sampler: Sampler = CellSampler(mesh, cells, points, np.ones(len(points)))
        matrix = _from_points(workspace, y, cells)
        needed = hosts(workspace.maps, expr)
        host = needed[0] if needed and _fields_on(expr, needed[0]) else mesh
        numbered = True
        if not _is_read_in_place(workspace.maps, mesh, host, needed):
            sites, picks = _in_other_mesh(workspace, expr, y, sampler.sides()[0], host, name)
            sampler = SiteSampler([sites], np.ones(len(sites.cells)))
            matrix = _after_picking(y, matrix, picks, len(sites.cells), expr)
            numbered = sites.numbers is not None
        _check_quadrature(expr, points if numbered else None, name)
        sampler = reaching(workspace.maps, sampler, expr, name)
        self._expression = SampledExpression(workspace, expr, sampler, None)
        self._expr, self._interpolation = expr, Sparse(matrix)
        identity = ComputedMatrix(workspace, y, y, partial(diagonal_matrix, y, np.ones(y.size)))
        couplings = [MatrixCoupling(y, identity)]
        for source, block in self._expression.derivatives.items():
            make = partial(_derivative, matrix, block)
            slope = ComputedMatrix(workspace, y, source, make, block.inputs)
            couplings.append(MatrixCoupling(source, slope, -1.0))
        inputs, tested = symbolic.inputs(expr), symbolic.tested(expr)
        super().__init__(workspace, name, y, couplings, Dirichlet((), y), inputs, tested)

    @property
    def subjects(self) -> list[symbolic.Symbolic]:
        return [self._expr]

    def interpolant(self) -> Array:
        """Return the owned entries of P expr at the loaded values."""
        return self._interpolation.apply(self._expression.as_loaded().reshape(-1))

    def residual(self) -> Array:
        return self.y.read() - self.interpolant()

    def destroy(self) -> None:
        self._interpolation.destroy()


class Assignment:
    """The `Block` of an interpolation that no state feeds back into. It needs no solve."""

    def __init__(self, row: InterpolatedRow) -> None:
        self._row, self._y = row, row.y
        self.name, self.variables = row.name, [row.y]
        self._couplings = [coupling for coupling in row.couplings if coupling.source is not row.y]

    def solve(self, snapshot: Snapshot, level: Level, *, trial: bool) -> None:
        snapshot.load(level)
        stored = snapshot.values.at(self._y, level)
        stored[:] = self._row.interpolant()
        if anywhere(self._y.comm, not np.isfinite(stored).all()):
            raise StateSolveError("its expression is NaN or infinite at a point")
        self._y.write(stored)

    def tangent(self, snapshot: Snapshot, level: Level, change: Values, tolerance: float) -> None:
        images = (coupling.apply(snapshot, level, change) for coupling in self._couplings)
        change.at(self._y, level)[:] = -sum(images)

    def adjoint(
        self,
        snapshot: Snapshot,
        level: Level,
        duals: Values,
        tolerance: float,
        adjoints: Values | None,
    ) -> None:
        for coupling in self._couplings:
            coupling.adjoint(snapshot, level, -duals.at(self._y, level), duals)


def _derivative(interpolation: PETSc.Mat, block: RowBlock) -> PETSc.Mat:
    """Return P times the derivative of expr by one variable."""
    rows = block.create()
    try:
        block.fill(rows)
        if rows.any_broken:
            raise StateSolveError("the derivative of its source is NaN or infinite at a point")
        return interpolation.matMult(rows.mat)
    finally:
        rows.destroy()


def _fields_on(expr: ufl.core.expr.Expr, mesh: Mesh) -> list[ufl.core.expr.Expr]:
    """Return what `expr` needs that very mesh for. Any mesh can give the coordinates."""
    found = [item for item, domain in symbolic.located(expr).items() if domain == mesh.ufl_domain()]
    return [item for item in found if not isinstance(item, ufl.SpatialCoordinate)]


def _is_read_in_place(maps: EntityMaps, mesh: Mesh, host: Mesh, needed: list[Mesh]) -> bool:
    """Whether the source can be read at the target's own sites, which on facets give a normal."""
    if host.ufl_domain() == mesh.ufl_domain():
        return True
    others = [other for other in needed if other.ufl_domain() != mesh.ufl_domain()]
    pairs = (overlap.related(maps, mesh, other) for other in others)
    return all(pair is not None and overlap.lies_in(*pair) for pair in pairs)


def _check_quadrature(expr: ufl.core.expr.Expr, points: Array | None, name: str) -> None:
    for element in ufl.algorithms.extract_elements(expr):
        for part in parts_of(element):
            if not part.element.is_quadrature:
                continue
            own = part.element.custom_quadrature()[0]
            if points is None or own.shape != points.shape or not np.allclose(own, points):
                raise InputError(
                    f"{name} holds a quadrature element, which has no values at the points of its "
                    "target. Give the target the same element, or project by a State."
                )


def _from_points(workspace: Workspace, y: Variable, cells: Indices) -> PETSc.Mat:
    """Return P for the points of the owned cells. A shared dof gets the mean of its cells."""
    space, counter = y.coefficient.function_space, workspace.accumulator(y)
    weights = interpolant.cell_weights(space, len(cells))
    entries = (weights.data, (weights.row, y.global_indices()[weights.col]))
    rows = scipy.sparse.csr_array(entries, shape=(weights.shape[0], y.global_size))
    turned = from_rows(y.comm, rows, y.size)
    matrix = turned.transpose(PETSc.Mat())
    counter.local[:] = np.bincount(cell_dofs(space, cells).ravel(), minlength=counter.local.size)
    shares = vector(y.comm, 1 / np.maximum(counter.finish(), 1))
    matrix.diagonalScale(shares)
    for item in (turned, shares):
        item.destroy()
    return matrix


def _in_other_mesh(
    workspace: Workspace, expr: ufl.core.expr.Expr, y: Variable, own: Sites, host: Mesh, name: str
) -> tuple[Sites, scipy.sparse.coo_array]:
    """Return this rank's sites in `host`, and the share of all ranks' sites in each `own` site."""
    pair = overlap.related(workspace.maps, y.mesh, host)
    if pair is None:
        broken_space = is_broken(y.coefficient.ufl_element())
        sites, places = _by_position(expr, own, host, name, broken=broken_space)
        which: Indices = np.arange(len(places))
    else:
        broken = interpolant.broken_points(y.coefficient.function_space)[own.numbers]
        sites, which, places = overlap.shared_points(*pair, own, broken)
    counts = np.bincount(which, minlength=len(own.cells))
    vanishes = any(dependence(expr, [f]).vanishes for f in _fields_on(expr, host))
    if anywhere(y.comm, not counts.all()) and not vanishes:
        raise InputError(
            f"The source of {name} is on a submesh, and is not plainly zero off it. "
            "Interpolate the Function on the submesh first, and write the expression "
            "with the result."
        )
    shape = (len(counts), y.comm.allreduce(len(sites.cells)))
    return sites, scipy.sparse.coo_array((1 / counts[which], (which, places)), shape=shape)


def _by_position(
    expr: ufl.core.expr.Expr, own: Sites, host: Mesh, name: str, *, broken: bool
) -> tuple[Sites, Indices]:
    """Find all of the `own` sites in a mesh that is no relative of theirs, or raise InputError."""
    guides = points = own.points()
    if own.mesh.topology.dim and (broken or _may_jump(expr)):
        inward = own.reference + _INWARD * (interpolant.midpoint(own.mesh) - own.reference)
        guides = Sites(own.mesh, own.cells, inward).points()
    first, inverse = distinct(guides)  # the cells around a node each have it among their points
    sites, places, gaps = find_scattered(host, points[first], guides[first])
    outside = points[first[places < 0], : max(own.mesh.geometry.dim, host.geometry.dim)]
    examples = [point for some in host.comm.allgather(outside[:1].tolist()) for point in some]
    if examples:
        raise InputError(
            f"The target of {name} has points outside the mesh of its source, such as "
            f"{examples[0]}. Let that mesh cover the target's. For a submesh, pass its map to "
            "Problem(entity_maps=): the target is then zero off it. Between two submeshes that "
            "share no cell, interpolate to their parent first."
        )
    gap = largest(host.comm, gaps)
    if gap > 1:
        warn(
            f"The target of {name} has points that lie outside the mesh of its source by up to "
            f"{gap:.3g} times the thickness of its cells. They get the nearest value. Let that "
            "mesh cover the target's, or refine it along a curved boundary."
        )
    return sites, places[inverse]


def _may_jump(expr: ufl.core.expr.Expr) -> bool:
    """Whether two cells may give `expr` different values at one point."""
    fields = [f for f in symbolic.located(expr) if not isinstance(f, ufl.SpatialCoordinate)]
    smooth = all(isinstance(f, ufl.Coefficient) and f.ufl_element() in ufl.H1 for f in fields)
    return not smooth or bool(extract_type(expr, ufl.classes.Grad))


def _after_picking(
    y: Variable,
    matrix: PETSc.Mat,
    picks: scipy.sparse.coo_array,
    count: int,
    expr: ufl.core.expr.Expr,
) -> PETSc.Mat:
    """Return P for samples that are first brought from the `count` sites of each rank."""
    size = int(np.prod(expr.ufl_shape))
    chosen = scipy.sparse.csr_array(scipy.sparse.kron(picks, np.eye(size), format="csr"))
    picking = from_rows(y.comm, chosen, size * count)
    product = matrix.matMult(picking)
    for item in (matrix, picking):
        item.destroy()
    return product
