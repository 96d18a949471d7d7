"""Linearised state equations as sparse blocks, and the tangent T through a chain of them."""

from collections.abc import Callable, Container, Sequence
from typing import Self

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._mpi.collective import Array, Mask, anywhere
from .._petsc.blocks import BlockLayout, SparseRows, cut_out, row_sizes, scaled, summed
from .._petsc.linear_solver import LinearSolver
from .._petsc.matrices import Sparse, from_rows, owned_rows
from .._petsc.scaling import Magnitudes
from .._states.row import Row
from .._variables.variable import Level, Variable
from .._workspace.workspace import Snapshot
from .factorisations import is_large, suits_multigrid
from .solvers import PREFIX, SaddlePointSolver, Solver, is_regular, plan_for

_CAREFUL_PIVOTING = {"cntl_1": 0.4}
"""MUMPS's threshold for pivots. Beyond the fourth order, small pivots cost the last digits.

For a symmetric matrix MUMPS takes at most 0.5. A larger threshold is more accurate, and causes more
fill.
"""


def linearised_equation(
    row: Row, snapshot: Snapshot, level: Level, among: Container[Variable] | None = None
) -> dict[Variable, SparseRows]:
    """Return the blocks of C δy + Σ A δx = 0 by variable, for all x or for those `among`.

    The constraints on the dofs of y take the rows of those dofs, scaled like the other rows of C.
    """
    blocks = {row.y: [SparseRows((row.y.size, row.y.global_size))]}
    for source, rows in row.derivative_rows(snapshot, level, among):
        blocks.setdefault(source, []).append(rows)
    sizes = _filled(row.y, row_sizes(summed(blocks[row.y]).tocoo()))
    for source, rows in row.constraint_rows():
        if among is None or source in among:
            blocks.setdefault(source, []).append(scaled(sizes, rows))
    return {source: summed(summands).tocoo() for source, summands in blocks.items()}


def _filled(variable: Variable, sizes: Array) -> Array:
    """Replace each zero by the largest size in the same component."""
    fields = variable.fields()
    (largest,) = fields.sizes(sizes)
    return np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1.0)[fields.labels])


def _solver_for(matrix: PETSc.Mat, unknown: Variable, *, multigrid: bool = False) -> LinearSolver:
    """Return a solver for a copy of the matrix, by multigrid if it is large or that is wanted."""
    plan = plan_for(unknown.fields(), unknown.dimension, elliptic=unknown.is_lagrange)
    plan.divides = True
    if (multigrid or is_large(matrix, plan)) and suits_multigrid(matrix, plan, unknown):
        plan.prefer_multigrid()
    return LinearSolver(matrix.copy(), plan)


class Link:
    """One linearised equation C δy + Σ A δx = 0 of a chain.

    Attributes:
        blocks: A for each x.
        others: All A side by side, as they act on the chain's stacked vector.
        own: C.
        free: The dofs of y that can change, unless the equation `has_lifts`.
        has_lifts: Whether an x gives boundary values to y.
        lumped: The sums of the magnitudes in the rows of C, with the signs of its diagonal.
    """

    def __init__(self, row: Row, layout: BlockLayout[Variable], snapshot: Snapshot) -> None:
        self.y = y = row.y
        self.blocks = linearised_equation(row, snapshot, 1 if y.timed else None, layout.slices)
        self.own = Sparse(from_rows(y.comm, self.blocks.pop(y).tocsr(), y.size))
        self.others = Sparse(layout.matrix(layout.widened(x, A) for x, A in self.blocks.items()))
        change = np.ones(y.size)
        row.constraints.extend(change)
        self.free: Mask = change != 0
        self.has_lifts = any(x in layout.slices for x in row.lifts)
        diagonal = self.own.diagonal.copy()
        if not self.has_lifts:  # without the columns of the fixed dofs, C stays symmetric
            cut_out(self.own.mat, ~self.free, diagonal)
        self.lumped: Array = np.copysign(_filled(y, row_sizes(owned_rows(self.own.mat))), diagonal)
        self.is_diagonal = Magnitudes(self.own.mat, y.fields()).is_diagonal(diagonal)
        self.solver = _solver_for(self.own.mat, y)

    def destroy(self) -> None:
        for item in (self.solver, self.own, self.others):
            item.destroy()


class Chain:
    """The tangent T from a change of one control to the stacked changes of it and of some states.

    The equations form a block triangular matrix, which is solved by substitution. The chain keeps
    its own copy of one step's matrices, since the metric outlasts the snapshot.

    Attributes:
        is_sparse: Whether T is sparse, because each C is diagonal.
    """

    def __init__(self, control: Variable, rows: Sequence[Row], snapshot: Snapshot) -> None:
        self.control, variables = control, [control, *(row.y for row in rows)]
        self.layout = BlockLayout(control.comm, {variable: variable.size for variable in variables})
        self.links = [Link(row, self.layout, snapshot) for row in rows]
        self.is_sparse = all(link.is_diagonal for link in self.links)

    def forward(self, x: Array) -> Array:
        """Return T x."""
        z = np.pad(x, (0, self.layout.size - x.size))
        for link in self.links:
            z[self.layout.slices[link.y]] = link.solver.solve(-link.others.apply(z))
        return z

    def backward(self, z: Array) -> Array:
        """Return Tᵀ z."""
        for link in reversed(self.links):
            adjoint = link.solver.solve(z[self.layout.slices[link.y]], adjoint=True)
            z = z - link.others.apply(adjoint, adjoint=True)
        return z[: self.control.size]

    def _lumped_sweep(self) -> SparseRows:
        """Return one Jacobi sweep with each C `lumped`. As many as there are links give T."""
        states = (scaled(-1 / link.lumped, owned_rows(link.others.mat)) for link in self.links)
        return SparseRows(scipy.sparse.vstack([self.layout.selection([self.control]), *states]))

    def lumped(self) -> PETSc.Mat:
        """Return T with each C replaced by its `lumped` diagonal. That is T if it `is_sparse`."""
        sweep = self.layout.matrix([self._lumped_sweep()])
        tangent = self.layout.matrix([self.layout.selection([self.control])]).transpose()
        for _ in self.links:
            earlier, tangent = tangent, sweep.matMult(tangent)
            earlier.destroy()
        sweep.destroy()
        return tangent

    def saddle_point_solver(
        self, hessian: PETSc.Mat, sizes: Array, free: Mask
    ) -> SaddlePointSolver:
        """Return a solver for Tᵀ `hessian` T, whose diagonal is about 1 / `sizes`²."""
        layout, states = self.layout, [link.y for link in self.links]
        units = np.pad(sizes, (0, layout.size - sizes.size))
        magnitudes, equations = Sparse(layout.matrix([abs(self._lumped_sweep())])), []
        for link in self.links:
            part = layout.slices[link.y]
            units[part] = _filled(link.y, magnitudes.apply(units)[part])
            own = layout.widened(link.y, owned_rows(link.own.mat))
            equations.append(summed([own, owned_rows(link.others.mat)]))
        magnitudes.destroy()
        return SaddlePointSolver(
            hessian.copy(),
            layout.matrix([SparseRows(scipy.sparse.vstack(equations))]),
            free,
            units,
            [variable.fields() for variable in (self.control, *states, *states)],
            self.control.dimension,
            PREFIX,
            _CAREFUL_PIVOTING if len(states) > 1 else {},
        )

    def destroy(self) -> None:
        for link in self.links:
            link.destroy()


class FactoredInverse:
    """The inverse T⁻¹ N⁻¹ T⁻ᵀ, where each state follows from the one before by a regular A.

    Making the last state the control would give the same. Unlike a saddle point system, the
    factors suit multigrid.

    Attributes:
        solvers: One for each A, and then one for N unless that was given.
    """

    def __init__(self, chain: Chain, free: Mask, last: Solver | None) -> None:
        self._chain, self._free, self._last = chain, free, last
        self.solvers: list[LinearSolver] = []

    @classmethod
    def of(
        cls, chain: Chain, hessian: Callable[[], SparseRows], free: Mask, last: Solver | None
    ) -> Self | None:
        """Return None unless each A, and the `hessian` N of the last state, is regular.

        If there is a solver for N, it is given as `last`, and is destroyed with the result.
        """
        inverse, unknowns = cls(chain, free, last), list(chain.layout.slices)
        factors = [rows for link in chain.links for rows in link.blocks.values()]
        factors += [hessian()] if last is None else []
        fits = all(
            list(link.blocks) == [source] and np.array_equal(link.free, free) and not link.has_lifts
            for link, source in zip(chain.links, unknowns, strict=False)
        )
        if anywhere(chain.control.comm, not fits) or not all(
            map(inverse._add_if_regular, factors, unknowns)
        ):
            inverse.destroy()
            return None
        return inverse

    def _add_if_regular(self, rows: SparseRows, unknown: Variable) -> bool:
        comm, free, sizes = unknown.comm, self._free, row_sizes(rows)
        if anywhere(comm, not sizes[free].all()):
            return False
        matrix = Sparse(from_rows(comm, rows.tocsr(), unknown.size))
        cut_out(matrix.mat, ~free, _filled(unknown, sizes))
        self.solvers.append(_solver_for(matrix.mat, unknown))
        regular = is_regular(comm, matrix.apply, self.solvers[-1].solve, free)
        matrix.destroy()
        return regular

    def within(self, free: Mask, last: Solver | None) -> Self:
        """Return a preconditioner for fewer `free` dofs, with each factor cut down to those.

        It holds the states at zero where the control is held, as `SquareSolver` does. If N
        was given by a solver, `last` is that for the fewer dofs.
        """
        inverse = type(self)(self._chain, free, last)
        for solver, unknown in zip(self.solvers, self._chain.layout.slices, strict=False):
            matrix = Sparse(solver.mat.copy())
            cut_out(matrix.mat, ~free, matrix.diagonal)
            inverse.solvers.append(_solver_for(matrix.mat, unknown, multigrid=True))
            matrix.destroy()
        return inverse

    def solve(self, b: Array) -> Array:
        pairs = list(zip(self._chain.links, self.solvers, strict=False))
        for link, solver in pairs:
            b = self._free * link.own.apply(solver.solve(b, adjoint=True), adjoint=True)
        b = (self._last or self.solvers[-1]).solve(b)
        for link, solver in reversed(pairs):
            b = solver.solve(self._free * link.own.apply(b))
        return b

    def destroy(self) -> None:
        while self.solvers:
            self.solvers.pop().destroy()
        if self._last is not None:
            self._last.destroy()
        self._last = None
