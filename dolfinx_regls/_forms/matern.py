"""The stochastic PDE of a Matérn field of unit variance: A z = noise of covariance diag(m).

With a tensor L of lengths, the field is the isotropic one of length 1 in the metric L⁻². A manifold
inherits that metric, so that a step t along it counts for |L⁻¹t| as it does in the space around.
The warnings about a mesh measure all sizes in that metric too.
"""

import math
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
import scipy.special
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from .. import _compat
from .._errors import InputError, StateSolveError, shown
from .._mpi.collective import Array, Indices, anywhere, before_me, digest, total, warn
from .._mpi.communicators import pool_of
from .._mpi.routing import Rendezvous, scramble
from .._petsc import lifetimes
from .._petsc.linear_solver import LinearSolver
from .._petsc.matrices import from_rows, owned_rows
from .._petsc.methods import Plan, choose_methods
from .._petsc.options import Options
from .._variables.coefficients import entries, owned_entries
from .._variables.spaces import Accumulator, cell_dofs, owned_cells, parts_of
from .._variables.variable import Field
from . import cellwise, evaluator, interpolant, symbolic
from .sites import Sites

_ASYMMETRY = 1e-5
"""A tensor of lengths may be this asymmetric, since six printed digits are that inexact."""
_FLATTEST = 1e-12
"""A tensor whose least length is below this share of its largest is singular. The eigenvalues are
exact to about 1e-16 of the largest, so that such a length has under four digits."""
_COARSEST = 0.9
"""With nodes so many lengths apart, the deviation is up to 30 % off, and neighbours hardly
correlate."""
_COARSE_SHARE, _THIN_SHARE = 0.1, 0.2
"""There is no warning while only this share of the volume is too coarse, or of the surface too
thin. Both are round numbers. Smaller ones would warn of slivers and corners, and larger ones miss
more."""
_ELONGATED = 1.25
"""A body is tested for thin parts if it has this many times the surface of a cube of its volume.
That is the ratio for a strip or a plate of 4 : 1."""
_STEEPEST = 22.0
"""In a thin part the boundary condition adds to κ². Beyond this sum, the correlation at half the
length is below about 0.25, where it should be about 0.4."""


class MaternOperator:
    """A = τ(κ² - div L² grad) with a Robin condition, for each component of a Lagrange space.

    Its forms are scalar, so that the matrix has no entries between components.
    """

    def __init__(self, space: fem.FunctionSpace, length: ufl.core.expr.Expr) -> None:
        self._space, self._mesh, self._length = space, space.mesh, length
        self._isotropic = not length.ufl_shape
        flat = self._mesh.topology.dim == self._mesh.geometry.dim
        self._by_cell = bool(symbolic.located(length)) or not (flat or self._isotropic)
        dimension = self._mesh.topology.dim
        smoothness = 2 - dimension / 2
        self._kappa = kappa = math.sqrt(8 * smoothness)
        self._tau = math.sqrt(
            math.gamma(smoothness) / (4 * math.pi) ** (dimension / 2) / kappa ** (2 * smoothness)
        )
        self._checked = b""  # the lengths and the mesh that were last looked at for warnings

    @cached_property
    def _scalars(self) -> fem.FunctionSpace:
        """The scalar space with the same nodes. DOLFINx numbers them alike for any block size."""
        if not self._space.value_shape:
            return self._space
        (part,) = parts_of(self._space.ufl_element())
        scalars = fem.functionspace(self._mesh, part.element)
        own, theirs = scalars.dofmap, self._space.dofmap
        assert np.array_equal(own.list, theirs.list)
        return scalars

    @cached_property
    def _factors(self) -> fem.Function | fem.Constant:
        """The coefficients of the mass matrix, and of A's mass, boundary and stiffness terms."""
        shape = (3 + (1 if self._isotropic else self._mesh.geometry.dim**2),)
        if self._by_cell:
            return fem.Function(fem.functionspace(self._mesh, ("DG", 0, shape)))
        return fem.Constant(self._mesh, np.zeros(shape))

    @cached_property
    def _forms(self) -> tuple[fem.Form, fem.Form]:
        """The form of A, and that of the mass matrix or of its row sums."""
        test, trial = ufl.TestFunction(self._scalars), ufl.TrialFunction(self._scalars)
        density, reaction, robin, *spread = self._factors
        if self._isotropic:
            stiffness = spread[0] * ufl.inner(ufl.grad(trial), ufl.grad(test))
        else:
            size, normal = self._mesh.geometry.dim, ufl.FacetNormal(self._mesh)
            tensor = ufl.as_matrix([spread[row * size : (row + 1) * size] for row in range(size)])
            stiffness = ufl.inner(tensor * ufl.grad(trial), ufl.grad(test))
            robin *= ufl.sqrt(ufl.dot(normal, tensor * normal))
        form = stiffness * ufl.dx + (
            reaction * trial * test * ufl.dx + robin * trial * test * ufl.ds
        )
        mass = density * test * (1 if self._scalars.ufl_element().degree == 1 else trial) * ufl.dx
        return symbolic.compiled(form, "a MaternPrior"), symbolic.compiled(mass, "a MaternPrior")

    def _set_factors(self, lengths: Array) -> None:
        dimension, kappa, tau = self._mesh.topology.dim, self._kappa, self._tau
        if self._isotropic:
            density, spread = lengths**-dimension, lengths[:, None] ** 2
            robin = tau * density * lengths
        else:
            density, tensors = metric_of(lengths, self._mesh)
            spread = tensors.reshape(-1, self._mesh.geometry.dim**2)
            robin = np.sqrt(tau * density)  # the stiffness has the other root
        columns = [density, tau * density * kappa**2, robin * kappa / math.sqrt(2)]
        rows = np.column_stack([*columns, tau * density[:, None] * spread])
        factors = self._factors
        if isinstance(factors, fem.Function):
            entries(factors)[cell_dofs(factors.function_space, np.arange(len(rows)))] = rows
            factors.x.scatter_forward()
        else:
            entries(factors)[:] = rows[0]

    def assemble(self) -> tuple[PETSc.Mat, Array]:
        """A and m for the lengths as they are now. Collective."""
        lengths = checked_lengths(self._length, self._mesh)
        self._set_factors(lengths)
        block, matrix = self._space.dofmap.index_map_bs, _assembled(self._forms[0])
        mass, volumes = self._masses()
        key = digest(self._mesh.comm, [lengths, self._mesh.geometry.x])
        if key != self._checked:
            warn_if_coarse(self._mesh, lengths, self._scalars.ufl_element().degree)
            self._warn_if_thin(matrix, volumes)
            self._checked = key
        if block > 1:
            scalar, identity = owned_rows(matrix), scipy.sparse.eye_array(block)
            matrix.destroy()
            rows = scipy.sparse.csr_array(scipy.sparse.kron(scalar, identity, format="coo"))
            matrix = from_rows(self._mesh.comm, rows, rows.shape[0])
        return matrix, mass.repeat(block)

    def _warn_if_thin(self, matrix: PETSc.Mat, volumes: Array) -> None:
        """Warn if the boundary condition cuts the correlation short, as it does along a thin plate.

        The test solves A w = τκ². Far from the boundary w is 1, and along a thin part the field
        decays as if κ² were κ²/w. The `volumes` are the row sums of the mass matrix.
        """
        comm, dimension, kappa = self._mesh.comm, self._mesh.topology.dim, self._kappa
        reaction, sums = self._tau * kappa**2 * volumes, matrix.getRowSum()
        # The rest of each row's sum is from the part of the surface that belongs to its node.
        surface = (sums.array_r - reaction) / (self._tau * kappa / math.sqrt(2))
        sums.destroy()
        volume, area = total(comm, np.array([volumes.sum(), surface.sum()]))
        # A body that is small in all directions has no room to lose its correlation.
        if dimension == 1 or area < _ELONGATED * 2 * dimension * volume ** (1 - 1 / dimension):
            return
        w = self._solve(matrix.copy(), reaction)
        thin = np.where(_STEEPEST * w < kappa**2, surface, 0.0)
        share, weighted = total(comm, np.array([thin.sum(), thin @ w]))
        if share > _THIN_SHARE * area:
            # Two faces at the distance t add √2 κ/t to κ², and the four of a rod twice that.
            thickness = np.sqrt(2) / kappa * weighted / (share - weighted)
            forms = "[along, across] for a strip along x"
            if self._mesh.geometry.dim == 3:
                forms = (
                    "[along, along, across] for a plate, [along, across, across] for a rod along x"
                )
            rod = f", or {2 * thickness:.2g} times if it is a rod" * (dimension == 3)
            warn(
                "The body, or a part of it, is much thinner than the length of its MaternPrior, so "
                "that the correlation along it is much shorter than stated. Its thickness is about "
                f"{thickness:.2g} times that length{rod}. Give a length of 1.5 times the thickness "
                f"across the body: as length={forms}, or for a unit normal n as along * "
                "Identity(len(n)) + (across - along) * outer(n, n)."
            )

    def field_of(self, noise: Array) -> Array:
        """The z that standard normal `noise` gives, as owned entries. Collective."""
        comm = self._mesh.comm
        lifetimes.anchor(comm, self._mesh)
        pool_of(comm).begin_call()
        try:
            matrix, mass = self.assemble()
            return self._solve(matrix, np.sqrt(mass) * noise)
        finally:
            lifetimes.destroy_parked(comm)

    def _solve(self, matrix: PETSc.Mat, load: Array) -> Array:
        """Solve with the matrix, and destroy it."""
        dimension, options = self._mesh.topology.dim, Options("regls_metric_")
        sizes = {"size": matrix.getSize()[0], "ranks": self._mesh.comm.size, "dimension": dimension}
        methods = choose_methods("auto", options, elliptic=True, **sizes)
        solver = LinearSolver(matrix, Plan(methods, options, dimension))
        try:
            return solver.solve(load)
        except StateSolveError as failure:
            raise StateSolveError(f"Could not solve with the MaternPrior: {failure}.") from failure
        finally:
            solver.destroy()

    def _masses(self) -> tuple[Array, Array]:
        """The lumped mass, and the row sums of the mass matrix.

        Those may be zero or negative beyond degree 1, where the diagonal is scaled up instead.
        """
        form = self._forms[1]
        if form.rank == 1:
            sums = Accumulator(self._scalars)(form)
            return sums, sums
        matrix = _assembled(form)
        vectors = matrix.getDiagonal(), matrix.getRowSum()
        diagonal, sums = (vector.array_r.copy() for vector in vectors)
        for item in (matrix, *vectors):
            item.destroy()
        trace, volume = total(self._mesh.comm, np.array([diagonal.sum(), sums.sum()]))
        return volume / trace * diagonal, sums


def _assembled(form: fem.Form) -> PETSc.Mat:
    matrix = fem_petsc.assemble_matrix(form)
    matrix.assemble()
    return matrix


def check_positive(comm: MPI.Comm, name: str, values: Array) -> None:
    if anywhere(comm, not np.isfinite(values).all()):
        raise InputError(f"{name} must be finite, but holds NaN or infinity.")
    least = comm.allreduce(float(values.min(initial=np.inf)), op=MPI.MIN)
    if least <= 0:
        raise InputError(
            f"{name} must be positive everywhere, but its least value is {shown(least)}."
        )


def checked_lengths(length: ufl.core.expr.Expr, mesh: Mesh) -> Array:
    """Numbers or symmetric positive definite tensors: one for all cells, or one for each."""
    values = uniform_value(length)
    if values is None:
        values = in_cells(length, mesh, interpolant.midpoint(mesh)[None])
    values = values.reshape(-1, *length.ufl_shape)
    if values.ndim < 3:
        check_positive(mesh.comm, "length", values)
        return values if values.ndim == 1 else values[:, :, None] * np.eye(values.shape[1])
    if anywhere(mesh.comm, not np.isfinite(values).all()):
        raise InputError("length must be finite, but holds NaN or infinity.")
    roots, turned = np.abs(values.diagonal(0, 1, 2)) ** 0.5, values.transpose(0, 2, 1)
    allowed = _ASYMMETRY * roots[:, :, None] * roots[:, None]
    advice = "With the directions as the columns of R, it is R @ diag(lengths) @ R.T."
    if anywhere(mesh.comm, (np.abs(values - turned) > allowed).any()):
        raise InputError(f"length is not symmetric. {advice}")
    tensors: Array = (values + turned) / 2
    extents = np.linalg.eigvalsh(tensors)
    if anywhere(mesh.comm, (extents[:, 0] <= _FLATTEST * np.abs(extents[:, -1])).any()):
        raise InputError(f"length is not positive definite. {advice}")
    return tensors


def metric_of(tensors: Array, mesh: Mesh) -> tuple[Array, Array]:
    """The volume element of the metric, and its inverse, both within the tangent space."""
    if mesh.topology.dim == mesh.geometry.dim:
        return 1 / np.linalg.det(tensors), tensors @ tensors
    jacobian = ufl.Jacobian(mesh)
    slopes = in_cells(jacobian, mesh, interpolant.midpoint(mesh)[None])
    slopes = slopes.reshape(-1, *jacobian.ufl_shape)
    tangents = np.linalg.qr(slopes)[0]
    root = np.linalg.qr(np.linalg.inv(tensors) @ tangents)[1]
    steps = tangents @ np.linalg.inv(root)  # orthonormal in the metric
    return np.abs(np.linalg.det(root)), steps @ steps.transpose(0, 2, 1)


def warn_if_coarse(mesh: Mesh, lengths: Array, degree: int) -> None:
    """Warn if the cells do not resolve the `lengths`, as `checked_lengths` gives them."""
    dimension, size = mesh.topology.dim, mesh.geometry.dim
    points = mesh.geometry.x[cellwise.vertex_nodes(mesh), :size]
    points -= points.mean(axis=1, keepdims=True)
    tensors = lengths.ndim > 1
    points = points @ np.linalg.inv(lengths) if tensors else points / lengths[:, None, None]
    # These are the sides of a box, and near the edges of a simplex.
    sides = 2 * np.linalg.svd(points, compute_uv=False)[:, :dimension] / np.sqrt(points.shape[1])
    volumes, spacing = sides.prod(axis=1), sides[:, 0] / degree
    coarse, whole = total(mesh.comm, np.array([volumes @ (spacing > _COARSEST), volumes.sum()]))
    if coarse > _COARSE_SHARE * whole:
        worst = mesh.comm.allreduce(float(spacing.max(initial=0.0)), op=MPI.MAX)
        warn(
            f"The mesh does not resolve the length of a MaternPrior: in {coarse / whole:.0%} of "
            f"it the nodes are about a length apart or more, at worst {worst:.3g} lengths. The "
            "field has neither the stated deviation nor the stated correlation there. Refine the "
            "mesh, or raise the length, until it spans four cells or more."
        )


def in_cells(expr: ufl.core.expr.Expr, mesh: Mesh, points: Array) -> Array:
    """`expr` at some reference points of each owned cell, as (cells, points, components)."""
    cells, lowered, size = owned_cells(mesh), evaluator.lower(expr), int(np.prod(expr.ufl_shape))
    values = np.empty((len(cells), len(points), size))
    for index, point in enumerate(points if len(cells) else ()):
        sites = Sites(mesh, cells, np.tile(point, (len(cells), 1)))
        values[:, index] = evaluator.evaluate(lowered, [sites])[:, :, 0]
    return values


def uniform_value(expr: ufl.core.expr.Expr) -> Array | None:
    """The components of an expression in C order, or None if it varies in space."""
    if symbolic.located(expr):
        return None
    return evaluator.evaluate_uniform(evaluator.lower(expr))[:, 0]


class LagrangeNodes:
    """The nodes of a Function in a Lagrange space, blocked or not. Every method is collective.

    Attributes:
        stored: The component, in C order, that each entry of a node holds.
    """

    def __init__(self, u: fem.Function) -> None:
        self._u, self._space, self._mesh = u, u.function_space, u.function_space.mesh
        (part,) = parts_of(u.ufl_element())
        corners = basix.geometry(_compat.cell_type(self._mesh))
        self._points = corners if part.element.degree == 1 else part.element.basix_element.points
        numbers = np.arange(int(np.prod(u.ufl_shape))).reshape(u.ufl_shape)
        whole = part.block == numbers.size  # a symmetric tensor stores its lower triangle
        self.stored: Indices = numbers.ravel() if whole else numbers[np.tril_indices(len(numbers))]

    @cached_property
    def _dofs(self) -> Indices:
        return cell_dofs(self._space, owned_cells(self._mesh))

    def _sums(self, dofs: Indices, rows: Array) -> tuple[Array, Array]:
        """For each owned entry the sum of what its cells give it, and their number."""
        accumulator, sums = Accumulator(self._space), []
        for shares in (rows.reshape(-1), None):
            accumulator.local[:] = np.bincount(dofs.reshape(-1), shares, accumulator.local.size)
            sums.append(accumulator.finish())
        return sums[0], sums[1]

    def values(self, expr: ufl.core.expr.Expr) -> Array:
        """The owned entries for a scalar or an expression of u's shape. A jump gives its mean."""
        chosen = self.stored if expr.ufl_shape else np.zeros_like(self.stored)
        value = uniform_value(expr)
        if value is not None:
            return np.resize(value[chosen], owned_entries(self._u).size)
        if _compat.is_one_space(getattr(expr, "function_space", None), self._space):
            return owned_entries(expr).copy()
        sums, counts = self._sums(self._dofs, self.seen(expr)[:, : len(self._points), chosen])
        return sums / counts

    def seen(self, expr: ufl.core.expr.Expr) -> Array:
        """`expr` in each owned cell: at u's nodes, the middle, and a Function's own nodes."""
        own = [] if not isinstance(expr, fem.Function) else [expr.function_space]
        if own and expr.ufl_element().is_quadrature:
            # It has no values at the nodes, which get the mean of their cell.
            rows = entries(expr)[cell_dofs(own[0], np.arange(len(self._dofs)))]
            block = own[0].dofmap.bs
            rows = rows.reshape(len(rows), rows.shape[1] // block, block)
            return np.hstack([rows.mean(axis=1, keepdims=True).repeat(len(self._points), 1), rows])
        points = [self._points, interpolant.midpoint(self._mesh)]
        points += map(interpolant.interpolation_points, own)
        return in_cells(expr, self._mesh, np.vstack(points))

    def white_noise(self, seed: int) -> Array:
        """Independent standard normal owned entries, which do not depend on the partition.

        Each cell draws a number for each of its entries, from a hash of its position.
        """
        comm, keys = self._mesh.comm, cellwise.cell_keys(self._mesh, by_position=True)
        if not Rendezvous(comm, keys, keys).complete:  # cells coincide, as the faces of a crack do
            keys = scramble(before_me(comm, len(keys)) + np.arange(len(keys), dtype=np.uint64))
        dofs, field = self._dofs, Field(self._u, self._mesh)
        if cellwise.is_nodal(field):
            dofs = cellwise.dofs_by_position(field)
        streams = np.random.SeedSequence(seed).generate_state(dofs.shape[1], np.uint64)
        words = scramble(scramble(keys[:, None] + streams))
        # The upper 52 bits give a double that is uniform in (0, 1), and never at either end.
        draws = scipy.special.ndtri(((words >> np.uint64(12)) + 0.5) / 2.0**52)
        sums, counts = self._sums(dofs, draws)
        noise: Array = sums / np.sqrt(counts)
        return noise
