"""The row of an `Interpolation`: target - P expr(x), with P the interpolation from some points."""

import numpy as np
import scipy.sparse
import ufl
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from ..._errors import InputError, StateSolveError
from ..._forms import interpolant, orientation, symbolic
from ..._forms.meshes.transfer import find_scattered
from ..._forms.meshes.views import hosts
from ..._forms.sites import Sites
from ..._forms.variables import Variable, cell_dofs
from ..._mpi.collective import Array, Indices
from ..._petsc.matrices import Sparse, from_rows, vector
from ..._terms.quantity import SampledExpression
from ..._terms.row_block import Rows
from ..._terms.samplers import CellSampler, Sampler, SiteSampler, reaching
from ..._workspace.blocks import Fixed, diagonal_matrix, empty_matrix
from ..._workspace.workspace import MatrixBuilder, Workspace
from ..dirichlet import Dirichlet
from .row import Coupling, Row, Subjects

_INWARD = 1e-6
"""A point of a discontinuous target is looked for this far towards the middle of its cell."""


class InterpolatedRow(Row):
    """Makes y the interpolant of an expression, which may live on another mesh."""

    def __init__(
        self, workspace: Workspace, expr: ufl.core.expr.Expr, y: Variable, name: str
    ) -> None:
        space, mesh = y.holder.function_space, y.mesh
        points = interpolant.interpolation_points(space)
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
        sampler: Sampler = CellSampler(mesh, cells, points, np.ones(len(points)))
        matrix = _from_points(workspace, y, cells)
        needed = hosts(workspace.maps, expr)
        host = needed[0] if needed and _fields_on(expr, needed[0]) else mesh
        if mesh.topology.dim < host.topology.dim and workspace.maps.are_joined(mesh, host):
            host = mesh  # its cells are facets of the other, which gives a normal there
        _check_quadrature(expr, points if host.ufl_domain() == mesh.ufl_domain() else None, name)
        if host.ufl_domain() != mesh.ufl_domain():
            sites, picks = _in_other_mesh(workspace, expr, y, sampler.sides()[0], host, name)
            sampler = SiteSampler([sites], np.ones(len(sites.cells)))
            matrix = _after_picking(y, matrix, picks, len(sites.cells), expr)
        sampler = reaching(workspace.maps, sampler, expr, name)
        self._expression = SampledExpression(workspace, expr, sampler, None)
        self._interpolation = Sparse(matrix)
        identity = Fixed(workspace, lambda: diagonal_matrix(y, np.ones(y.size)))
        couplings = [Coupling(y, identity)] + [
            Coupling(source, _Slope(workspace, self._interpolation, block, y, source), -1.0)
            for source, block in self._expression.derivatives.items()
        ]
        subjects = Subjects(lambda: [expr], symbolic.inputs(expr), symbolic.tested(expr))
        super().__init__(workspace, name, y, subjects, couplings, Dirichlet((), y), {})

    def interpolant(self) -> Array:
        """The owned entries of P expr at the loaded values."""
        return self._interpolation.apply(self._expression.as_loaded().reshape(-1))

    def residual(self) -> Array:
        return self.y.read() - self.interpolant()

    def destroy(self) -> None:
        self._interpolation.destroy()


class _Slope(MatrixBuilder[Sparse]):
    """P times the derivative of expr by one variable."""

    def __init__(
        self, workspace: Workspace, matrix: Sparse, block: Rows, y: Variable, source: Variable
    ) -> None:
        super().__init__(workspace, object(), block.inputs)
        self._matrix, self._block, self._y, self._source = matrix, block, y, source

    def create(self) -> Sparse:
        return Sparse(empty_matrix(self._y.size, self._source))

    def fill(self, item: Sparse) -> None:
        rows = self._block.create()
        try:
            self._block.fill(rows)
            if rows.any_broken:
                raise StateSolveError("the derivative of its source is NaN or infinite at a point")
            item.replace(self._matrix.mat.matMult(rows.mat))
        finally:
            rows.destroy()


def _fields_on(expr: ufl.core.expr.Expr, mesh: Mesh) -> list[ufl.core.expr.Expr]:
    """What `expr` needs that very mesh for. Any can give the coordinates."""
    found = [item for item, domain in symbolic.located(expr).items() if domain == mesh.ufl_domain()]
    return [item for item in found if not isinstance(item, ufl.SpatialCoordinate)]


def _check_quadrature(expr: ufl.core.expr.Expr, points: Array | None, name: str) -> None:
    for element in ufl.algorithms.extract_elements(expr):
        for part in orientation.parts_of(element):
            if not part.element.is_quadrature:
                continue
            own = part.element.custom_quadrature()[0]
            if points is None or own.shape != points.shape or not np.allclose(own, points):
                raise InputError(
                    f"{name} holds a quadrature element, which has no values at the points of its "
                    "target. Give the target the same element, or project by a State."
                )


def _from_points(workspace: Workspace, y: Variable, cells: Indices) -> PETSc.Mat:
    """From the values at the points of the owned cells to the mean that those give each dof."""
    space, counter = y.holder.function_space, workspace.accumulator(y)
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
) -> tuple[Sites, Indices]:
    """This rank's sites in `host`, and the number of each of the `own` among all ranks' sites."""
    guides = points = own.points()
    if orientation.is_broken(y.holder.ufl_element()) and host.topology.dim >= y.mesh.topology.dim:
        middles = np.tile(interpolant.midpoint(y.mesh), (len(points), 1))
        guides = points + _INWARD * (Sites(y.mesh, own.cells, middles).points() - points)
    # The cells around a node each have it among their points.
    unit = 2.0**-44 * np.abs(points).max(initial=1e-200)
    _, first, inverse = np.unique(
        np.rint(guides / unit) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    within = workspace.maps.cells(y.mesh, host) is not None
    found = find_scattered(host, points[first], guides[first], lenient=not within)
    outside = points[first[found.numbers < 0], : max(y.mesh.geometry.dim, host.geometry.dim)]
    if examples := [point for own in y.comm.allgather(outside[:1].tolist()) for point in own]:
        if not within:
            raise InputError(
                f"The target of {name} has points outside the mesh of its source, such as "
                f"{examples[0]}. Let that mesh cover the target's. For a submesh, pass its map to "
                "Problem(entity_maps=): the target is then zero off it."
            )
        if not any(symbolic.vanishes_with(expr, f) for f in _fields_on(expr, host)):
            raise InputError(
                f"The source of {name} is on a submesh, and is not plainly zero off it. "
                "Interpolate the Function on the submesh first, and write the expression "
                "with the result."
            )
    return found.sites, found.numbers[inverse.reshape(-1)]


def _after_picking(
    y: Variable, matrix: PETSc.Mat, picks: Indices, count: int, expr: ufl.core.expr.Expr
) -> PETSc.Mat:
    """`matrix` for values that are first brought from the `count` sites of each rank."""
    size = int(np.prod(expr.ufl_shape))
    rows = np.flatnonzero((picks >= 0).repeat(size))
    columns = (size * picks[:, None] + np.arange(size)).reshape(-1)[rows]
    shape = (size * len(picks), size * y.comm.allreduce(count))
    chosen = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
    picking = from_rows(y.comm, chosen, size * count)
    product = matrix.matMult(picking)
    for item in (matrix, picking):
        item.destroy()
    return product
