"""The Hessian of one control's regularisers, as a matrix that can be solved with."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..._errors import StateSolveError
from ..._forms.variables import Variable
from ..._mpi.collective import Array, Indices, Mask, anywhere, digest, total
from ..._petsc import events
from ..._petsc.linear_solver import LinearSolver
from ..._petsc.matrices import Product, Sparse, vector
from ..._petsc.options import Options
from ..._petsc.polynomial import Polynomial
from ..._states.state_operator import is_lagrange, make_plan
from ..._terms.term import Curvature

_SMALL = 5_000


class Regulariser:
    """W + shift · diag(W) on the dofs that the regularisers cover, and zero on the others.

    With N dofs in d dimensions the shift is N^(-2/d). That is next to nothing for a mass matrix,
    and for a seminorm it is a mass term as large as the lowest mode, which makes it definite.
    With `exact` there is no shift, and solves are accurate.

    Attributes:
        covered: The owned dofs that W acts on, pinned ones excluded.
        diagonal: The diagonal of the whole matrix.
    """

    def __init__(self, variable: Variable, *, exact: bool = False) -> None:
        self._exact = exact
        self._variable, self._comm = variable, variable.comm
        self._plan = make_plan(variable, "auto", Options("regls_metric_"))
        self._solvers: dict[
            bool, LinearSolver | Polynomial | _Squared
        ] = {}  # by whether more dofs are held
        self._restriction: PETSc.Mat | None = None
        self._held_key = b""
        self._matrix: Sparse | None = None
        self._signature: object = None
        self._parts: Sequence[tuple[float, Curvature]] = ()

    def update(self, parts: Sequence[tuple[float, Curvature]], pinned: Indices) -> None:
        """Become the sum of the weighted `parts`, unless that is unchanged."""
        signature = [(weight, part.key) for weight, part in parts]
        self._parts = parts
        if signature == self._signature:
            return
        with events.METRIC:
            self._signature = None
            self._assemble(pinned)
            self._signature = signature

    def _assemble(self, pinned: Indices) -> None:
        (weight, first), *others = self._parts
        matrix = first.matrix()
        matrix.scale(weight)
        for weight, part in others:
            addend = part.matrix()
            matrix.axpy(weight, addend, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            addend.destroy()
        entries = matrix.getDiagonal()
        diagonal = entries.array_r.copy()
        fields = self._variable.fields()
        (largest,) = fields.sizes(diagonal)
        self.covered: Mask = diagonal > 1e-24 * largest[fields.labels]
        self.covered[pinned] = False
        count = max(self._comm.allreduce(int(self.covered.sum())), 1)
        dimensions = [part.dimension or 0 for _, part in self._parts]
        share = 0.0 if self._exact or 0 in dimensions else count ** (-2 / max(dimensions))
        self._shift = np.where(self.covered, share * diagonal, 0.0)
        self.diagonal: Array = np.where(self.covered, diagonal + self._shift, 0.0)
        self._typical = float(total(self._comm, self.diagonal.sum(keepdims=True))[0] / count) or 1.0
        if anywhere(self._comm, not diagonal.all()):
            _complete_diagonal(matrix)
        entries.array_w[:] = self.diagonal
        matrix.setDiagonal(entries)
        entries.destroy()
        self._cut_out(matrix, ~self.covered)
        self.destroy()
        self._matrix = Sparse(matrix)

    def _cut_out(self, matrix: PETSc.Mat, dofs: Mask) -> None:
        if anywhere(self._comm, dofs.any()):
            rows = np.flatnonzero(dofs) + matrix.getOwnershipRange()[0]
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType), self._typical)

    def _looks_like_mass(self, matrix: PETSc.Mat) -> bool:
        """A stiffness matrix nearly annihilates a constant; a mass matrix does not."""
        ones = vector(self._comm, self.covered.astype(float))
        image = ones.duplicate()
        matrix.mult(ones, image)
        return bool(ones.dot(image) > 0.2 * total(self._comm, self.diagonal.sum(keepdims=True))[0])

    def apply(self, x: Array) -> Array:
        assert self._matrix is not None
        return self.covered * self._matrix.apply(x)

    def solve(self, b: Array, held: Mask | None = None) -> Array:
        """Solve in the covered dofs that are not held; the others get zero."""
        assert self._matrix is not None
        restricted = held is not None and anywhere(self._comm, (held & self.covered).any())
        free = self.covered if held is None else self.covered & ~held
        with events.METRIC:
            if restricted and (key := digest(self._comm, [free])) != self._held_key:
                self._release_restriction()
                self._restriction = self._matrix.mat.copy()
                self._cut_out(self._restriction, ~free)
                self._held_key = key
            if restricted not in self._solvers:
                self._solvers[restricted] = self._solver(
                    self._restriction if restricted else self._matrix.mat
                )
            try:
                return free * self._solvers[restricted].solve(free * b)
            except StateSolveError as failure:
                message = f"Could not solve with the regulariser's Hessian: {failure}."
                raise StateSolveError(f'{message} Try Problem(metric="l2").') from failure

    @property
    def shift(self) -> Array:
        """The diagonal that was added to W."""
        return self._shift

    def _solver(self, matrix: PETSc.Mat) -> "LinearSolver | Polynomial | _Squared":
        """The method needs only a fixed inverse that is right within a small factor."""
        plan, variable = self._plan, self._variable
        (weight, part), *others = self._parts
        if part.square_of is not None:
            whole = matrix is not self._restriction and not anywhere(
                self._comm, not self.covered.all()
            )
            if whole and not others:
                return _Squared(LinearSolver(part.square_of[0](), plan), part.square_of[1] / weight)
        if any(part.square_of for _, part in self._parts):
            # Multigrid does not suit an operator of fourth order.
            return LinearSolver(matrix.copy(), make_plan(variable, "direct", plan.options))
        # A factor pays where it is small, or serves every time step.
        cheap = variable.global_size < _SMALL or (
            variable.depth > 1 and plan.methods[0] != "iterative"
        )
        if not (cheap or self._exact) and plan.options.get("pc_type") is None:
            kinds = ["jacobi"] * self._looks_like_mass(matrix) + ["amg"] * is_lagrange(variable)
            for kind in kinds:
                if (polynomial := Polynomial.fit(matrix, kind, plan)) is not None:
                    return polynomial
        return LinearSolver(matrix.copy(), plan)

    def _release_restriction(self) -> None:
        for item in (self._solvers.pop(True, None), self._restriction):
            if item is not None:
                item.destroy()
        self._restriction, self._held_key = None, b""

    def root(self) -> list[tuple[int, Product, Product]]:
        """Blocks of rows L_i with Σ L_iᵀL_i equal to the matrix, as for `Curvature.root`."""
        shift = np.sqrt(self._shift)

        def scaled(weight: float, part: Curvature) -> tuple[int, Product, Product]:
            count, forward, backward = part.root()
            factor = np.sqrt(weight) * self.covered
            return count, lambda x: forward(factor * x), lambda rows: factor * backward(rows)

        blocks = [scaled(weight, part) for weight, part in self._parts]
        return [*blocks, (shift.size, lambda x: shift * x, lambda rows: shift * rows)]

    def destroy(self) -> None:
        self._release_restriction()
        for item in (*self._solvers.values(), self._matrix):
            if item is not None:
                item.destroy()
        self._solvers, self._matrix = {}, None


class _Squared:
    """Solves with A diag(m)⁻¹ A by two solves with A."""

    def __init__(self, solver: LinearSolver, mass: Array) -> None:
        self._solver, self._mass = solver, mass

    def solve(self, b: Array) -> Array:
        return self._solver.solve(self._mass * self._solver.solve(b))

    def destroy(self) -> None:
        self._solver.destroy()


def _complete_diagonal(matrix: PETSc.Mat) -> None:
    """A term on part of the mesh has no entries elsewhere, and adding them one by one is slow."""
    count = matrix.getLocalSize()[0]
    columns = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    csr = (np.arange(count + 1, dtype=PETSc.IntType), columns, np.ones(count))
    identity = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
    matrix.axpy(1.0, identity, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    identity.destroy()
