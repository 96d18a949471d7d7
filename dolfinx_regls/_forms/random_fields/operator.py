"""The stochastic PDE of a Matérn field of unit variance: A z = noise of covariance diag(m)."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..._errors import StateSolveError
from ..._mpi.collective import Array, total
from ..._mpi.communicators import pool_of
from ..._petsc import lifetimes
from ..._petsc.linear_solver import LinearSolver
from ..._petsc.matrices import from_rows, owned_rows
from ..._petsc.methods import Plan, choose_methods
from ..._petsc.options import Options
from .. import orientation, symbolic
from ..variables import Accumulator, cell_dofs, entries
from .lengths import checked_lengths, metric_of


class MaternOperator:
    """A = τ(κ² - div L² grad) with a Robin condition, for each component of a Lagrange space.

    Its forms are scalar, so that the matrix has no entries between components.
    """

    def __init__(self, space: fem.FunctionSpace, length: ufl.core.expr.Expr) -> None:
        self._space, self._mesh, self._length = space, space.mesh, length
        self._isotropic = not length.ufl_shape
        flat = self._mesh.topology.dim == self._mesh.geometry.dim
        self._by_cell = bool(symbolic.located(length)) or not (flat or self._isotropic)

    @cached_property
    def _scalars(self) -> fem.FunctionSpace:
        """DOLFINx numbers the nodes of a space whatever its block size."""
        if not self._space.value_shape:
            return self._space
        (part,) = orientation.parts_of(self._space.ufl_element())
        scalars = fem.functionspace(self._mesh, part.element)
        own, theirs = scalars.dofmap, self._space.dofmap
        assert np.array_equal(own.list, theirs.list)
        return scalars

    @cached_property
    def _factors(self) -> fem.Function | fem.Constant:
        """Those of the mass matrix, and of A's mass, boundary and stiffness terms."""
        shape = (3 + (1 if self._isotropic else self._mesh.geometry.dim**2),)
        if self._by_cell:
            return fem.Function(fem.functionspace(self._mesh, ("DG", 0, shape)))
        return fem.Constant(self._mesh, np.zeros(shape))

    @cached_property
    def _forms(self) -> tuple[fem.Form, fem.Form]:
        """That of A, and the row sums of the mass matrix or the whole of it."""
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

    def _read_lengths(self) -> None:
        dimension, lengths = self._mesh.topology.dim, checked_lengths(self._length, self._mesh)
        smoothness = 2 - dimension / 2
        kappa = math.sqrt(8 * smoothness)
        tau = math.sqrt(
            math.gamma(smoothness) / (4 * math.pi) ** (dimension / 2) / kappa ** (2 * smoothness)
        )
        if self._isotropic:
            density, spread = lengths**-dimension, lengths[:, None] ** 2
            robin = tau * density * lengths
        else:
            density, tensors = metric_of(lengths, self._mesh)
            spread = tensors.reshape(-1, self._mesh.geometry.dim**2)
            robin = np.sqrt(tau * density)  # the stiffness has the other root
        columns = [density, tau * density * kappa**2, robin * kappa / math.sqrt(2)]
        rows = np.column_stack([*columns, tau * density[:, None] * spread])
        if isinstance(factors := self._factors, fem.Function):
            entries(factors)[cell_dofs(factors.function_space, np.arange(len(rows)))] = rows
            factors.x.scatter_forward()
        else:
            entries(factors)[:] = rows[0]

    def assemble(self) -> tuple[PETSc.Mat, Array]:
        """A and m for the lengths as they are now. Collective."""
        self._read_lengths()
        block, matrix = self._space.dofmap.index_map_bs, _assembled(self._forms[0])
        if block > 1:
            scalar, identity = owned_rows(matrix), scipy.sparse.eye_array(block)
            matrix.destroy()
            rows = scipy.sparse.csr_array(scipy.sparse.kron(scalar, identity, format="coo"))
            matrix = from_rows(self._mesh.comm, rows, rows.shape[0])
        return matrix, self._lumped_mass().repeat(block)

    def field_of(self, noise: Array) -> Array:
        """The z that standard normal `noise` gives, as owned entries. Collective."""
        comm, dimension = self._mesh.comm, self._mesh.topology.dim
        lifetimes.anchor(comm, self._mesh)
        pool_of(comm).begin_call()
        (matrix, mass), options = self.assemble(), Options("regls_metric_")
        sizes = {"size": matrix.getSize()[0], "ranks": comm.size, "dimension": dimension}
        methods = choose_methods("auto", options, elliptic=True, **sizes)
        solver = LinearSolver(matrix, Plan(methods, options, dimension))
        try:
            return solver.solve(np.sqrt(mass) * noise)
        except StateSolveError as failure:
            raise StateSolveError(f"Could not draw from the MaternPrior: {failure}.") from failure
        finally:
            solver.destroy()
            PETSc.garbage_cleanup(comm)

    def _lumped_mass(self) -> Array:
        """Row sums may be zero or negative beyond degree 1, where the diagonal is scaled up."""
        form = self._forms[1]
        if form.rank == 1:
            return Accumulator(self._scalars)(form)
        matrix = _assembled(form)
        vectors = matrix.getDiagonal(), matrix.getRowSum()
        diagonal, sums = (vector.array_r.copy() for vector in vectors)
        for item in (matrix, *vectors):
            item.destroy()
        trace, volume = total(self._mesh.comm, np.array([diagonal.sum(), sums.sum()]))
        mass: Array = volume / trace * diagonal
        return mass


def _assembled(form: fem.Form) -> PETSc.Mat:
    matrix = fem_petsc.assemble_matrix(form)
    matrix.assemble()
    return matrix
