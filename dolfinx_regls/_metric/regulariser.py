"""The Hessian W of the terms that regularise one control, as a matrix that can be solved with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array, Indices, Mask, anywhere, digest, dot
from .._petsc import events
from .._petsc.blocks import SparseRows, add_diagonal, scaled
from .._petsc.fields import Fields
from .._petsc.linear_solver import LinearSolver
from .._petsc.matrices import Product, Sparse, as_product, owned_rows
from .._petsc.methods import Plan, calls_for_multigrid, is_huge
from .._petsc.polynomial import Polynomial
from .._switches import fast_paths
from .._terms.term import Curvature, Evaluation, Term
from .._variables.variable import Variable
from .._workspace.clock import Clock
from .factorisations import Announcer, is_large, suits_multigrid
from .solvers import Destroyable, Solver, plan_for
from .square_solver import SquareKrylovSolver, SquareSolver

Root = tuple[int, Product, Product]
"""The number of this rank's rows of a matrix L, and the products with L and with Lᵀ."""

_SMALL = 5_000
"""Below this many dofs, W is factorised rather than inverted by a polynomial.

A factor is exact, and at this size it is cheap in any dimension. A much higher limit costs time in
3D.
"""
_SMALL_FOR_BOUNDS = 1_000
"""The same limit for each active set of the bounds in 3D.

A factor saves up to half of the Krylov iterations there, but an active set lasts for a few only.
"""
_NEGLIGIBLE = 1e-24
"""W does not act on a dof whose diagonal entry is below this share of its component's largest.

The entries are squares, so that this is the square of 1e-12, or of some thousands of rounding
errors.
"""
_LIKE_MASS = 0.2
"""W is taken for a mass matrix, which suits Jacobi's method, if 1ᵀW1 exceeds this share of tr W.

The share is about 2 for linear elements, and near zero for a stiffness matrix. A wrong guess only
costs a trial of Jacobi's method, or a needless multigrid.
"""


@dataclass(frozen=True)
class WeightedCurvature:
    """The matrix of one term, with its weight in W. A `rate` holds the control's `previous`."""

    weight: float
    curvature: Curvature
    rate: bool = False


@dataclass(frozen=True)
class DirectTerms:
    """The terms that hold one control and nothing else.

    Attributes:
        terms: Their matrices, for one unit of time or for all steps.
        coupled: Whether the matrices are for all steps at once, as a rate or an uneven term needs.
        factors: What the sum of the matrices is multiplied by: in each step, or once.
    """

    terms: Mapping[Term, WeightedCurvature]
    coupled: bool
    factors: Array


def direct_terms(
    evaluations: Mapping[Term, Evaluation],
    weights: Mapping[Term, float],
    control: Variable,
    clock: Clock | None,
) -> DirectTerms:
    """Find the terms that regularise a control. A Constant has some only if its rate has one."""
    own = [term for term in weights if all(found.source is control for found in term.variables)]
    rates = [term for term in own if term.variables != [control]]
    terms, coupled = {}, bool(rates) or any(term.is_uneven for term in own)
    for term in own if rates or not control.is_replicated else ():
        at = evaluations[term]
        found = term.series_curvature(at) if coupled else term.curvature(at)
        if found is not None:
            terms[term] = WeightedCurvature(weights[term] * found.duration, found, term in rates)
    factors = clock.steps if clock and control.timed and not coupled else np.ones(1)
    return DirectTerms(terms, coupled, factors)


class Regulariser:
    """W + shift · diag(W) on the dofs that the terms cover, and zero on the others.

    With N dofs in d dimensions the shift is N^(-2/d). That is next to nothing for a mass matrix,
    and for a seminorm it is a mass term as large as the lowest mode, which makes W definite.
    A term of a higher order k counts for N^(-2k/d) of its diagonal.

    Args:
        variable: The control.
        coupled: Whether W acts on the control's whole series, so that its dofs are all steps'.
        exact: Whether to leave out the shift, and to solve accurately.

    Attributes:
        steps: How many steps W acts on.
        size: The number of rows on this rank.
        covered: The owned dofs that W acts on, without the pinned ones.
        shift: The diagonal that was added to W.
        diagonal: The diagonal of the whole matrix.
        announce: Tells the user of large factorisations.
    """

    covered: Mask
    shift: Array
    diagonal: Array
    _matrix: Sparse

    def __init__(self, variable: Variable, *, coupled: bool = False, exact: bool = False) -> None:
        self._exact, self._coupled = exact, coupled
        self._variable, self.comm = variable, variable.comm
        self.steps = variable.depth if coupled else 1
        self.size, self.global_size = self.steps * variable.size, self.steps * variable.global_size
        self.fields = series_fields(variable, self.steps)
        dimension = variable.dimension + coupled
        self._plan = plan_for(self.fields, dimension, elliptic=variable.is_lagrange)
        self.announce = Announcer(variable, self._plan, exact=exact)
        self._parts: Sequence[WeightedCurvature] = ()
        self._signature: object = None
        self._owned: list[Destroyable] = []  # what the next assembly destroys
        # Under True the solver for all covered dofs, and under False the latest for a part of them.
        self._solvers: dict[bool, Solver] = {}
        self._part = b""  # a hash of that part

    def update(self, parts: Sequence[WeightedCurvature], pinned: Indices) -> None:
        """Become the sum of the weighted `parts`, unless that is unchanged."""
        signature = [(part.weight, part.curvature.key) for part in parts]
        self._parts = parts
        if signature == self._signature:
            return
        with events.METRIC:
            self._release()
            firsts = self._variable.size * np.arange(self.steps)
            self._assemble((firsts[:, None] + pinned).reshape(-1))
            self._signature = signature

    def _assemble(self, pinned: Indices) -> None:
        first, *others = sorted(self._parts, key=lambda part: part.rate)
        matrix = first.curvature.matrix()
        matrix.scale(first.weight)
        entries = matrix.getDiagonal()
        within_steps = entries.array_r * self._share_of(first)
        for part in others:
            addend = part.curvature.matrix()
            matrix.axpy(part.weight, addend, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            within_steps += part.weight * addend.getDiagonal(entries).array_r * self._share_of(part)
            addend.destroy()
        diagonal = matrix.getDiagonal(entries).array_r.copy()
        self.covered = self._reached(diagonal)
        self.covered[pinned] = False
        count = max(self.comm.allreduce(int(self.covered.sum())), 1)
        self.shift = np.where(self.covered, self._shift_for(diagonal, within_steps, count), 0.0)
        self.diagonal = np.where(self.covered, diagonal + self.shift, 0.0)
        self._trace = float(self.comm.allreduce(self.diagonal.sum()))
        self._typical = self._trace / count or 1.0
        # A term on part of the mesh has no entries elsewhere.
        if anywhere(self.comm, not diagonal.all()):
            add_diagonal(matrix, np.ones(self.size))
        entries.array_w[:] = self.diagonal
        matrix.setDiagonal(entries)
        entries.destroy()
        self._matrix = Sparse(self._restrict(matrix, self.covered))
        self._owned.append(self._matrix)

    def _share_of(self, part: WeightedCurvature) -> float:
        """Return how much of a part's diagonal the shift is taken from."""
        exponent = 2 * (1 - part.curvature.order) / (part.curvature.dimension or 1)
        return 0.0 if part.rate else float(max(self.global_size, 1) ** exponent)

    def _reached(self, diagonal: Array) -> Mask:
        (largest,) = self.fields.sizes(diagonal)
        return np.greater(diagonal, _NEGLIGIBLE * largest[self.fields.labels])

    def _shift_for(self, diagonal: Array, within_steps: Array, count: int) -> Array:
        """Return the shift. A dof that has nothing but a rate gets the lowest mode in time."""
        if self._exact:
            return np.zeros(self.size)
        dimensions = [part.curvature.dimension or 0 for part in self._parts if not part.rate]
        definite = 0 in dimensions or not dimensions or self._variable.is_replicated
        share = 0.0 if definite else max(count / self.steps, 1) ** (-2 / max(dimensions))
        return np.where(within_steps > 0, share * within_steps, diagonal / self.steps**2)

    def _restrict(self, matrix: PETSc.Mat, free: Mask) -> PETSc.Mat:
        """Decouple the dofs that are not free, in place."""
        if anywhere(self.comm, not free.all()):
            rows = np.flatnonzero(~free) + matrix.getOwnershipRange()[0]
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType), self._typical)
        return matrix

    def rows(self) -> SparseRows:
        """Return this rank's rows of the sparse matrix, in the covered dofs."""
        return scaled(self.covered.astype(float), owned_rows(self._matrix.mat))

    def apply(self, x: Array) -> Array:
        return self.covered * self._matrix.apply(x)

    def solve(self, b: Array, active: Mask | None = None) -> Array:
        """Solve in the covered dofs that are not active, for b or each row. The others get zero."""
        free = self.covered if active is None else self.covered & ~active
        with events.METRIC:
            whole = active is None or not anywhere(self.comm, (active & self.covered).any())
            if not whole:
                before, self._part = self._part, digest(self.comm, [free])
                if self._part != before and False in self._solvers:
                    self._solvers.pop(False).destroy()
            if whole not in self._solvers:
                self._solvers[whole] = self._solver(free, whole=whole)
            try:
                solver, loads = self._solvers[whole], free * b
                if b.ndim == 1:
                    return free * solver.solve(loads)
                if isinstance(solver, LinearSolver):
                    return free * solver.solve_block(loads)
                return np.array([free * solver.solve(load) for load in loads])
            except StateSolveError as failure:
                message = f"Could not solve with the regulariser's Hessian: {failure}."
                raise StateSolveError(f'{message} Try Problem(metric="l2").') from failure

    def _solver(self, free: Mask, *, whole: bool) -> Solver:
        """Make an inverse. The optimiser needs only a fixed one that is right within a factor."""
        square = self._square_solver(free, whole=whole)
        if square is not None:
            return square
        plan, variable, matrix = self._plan, self._variable, self._matrix.mat.copy()
        if not whole:
            self._restrict(matrix, free)
        if any(p.curvature.dimension is None or p.curvature.order > 1 for p in self._parts):
            self.announce(self.global_size, "its high order")
            return LinearSolver(matrix, plan_for(self.fields, plan.dimension))
        large = is_large(matrix, plan)  # in a space that multigrid is not made for
        if large:
            plan = plan_for(self.fields, plan.dimension)
            plan.divides = True
            if suits_multigrid(matrix, plan, variable):
                plan.prefer_multigrid()
        # A factor pays where it is small, or serves every time step.
        reused = variable.depth > self.steps and plan.factorises and not large
        small = _SMALL if whole or variable.dimension < 3 else _SMALL_FOR_BOUNDS
        cheap = self.global_size < small or reused or variable.is_replicated
        chosen = plan.options.get("pc_type") is not None
        wanted = fast_paths.chebyshev_metric and not (cheap or chosen or self._exact)
        # Multigrid that fails the polynomial's trial takes far longer than an affordable factor.
        on_trial = large and not is_huge(self.global_size, self.comm.size, plan.dimension)
        polynomial = self._polynomial(matrix, plan) if wanted or on_trial else None
        if polynomial is not None:
            if wanted:
                matrix.destroy()  # PETSc keeps it for as long as the polynomial needs it
                return polynomial
            polynomial.destroy()
        elif on_trial:
            plan = self._plan
        if plan.factorises:
            self.announce(self.global_size, "its space")
        return LinearSolver(matrix, plan)

    def _polynomial(self, matrix: PETSc.Mat, plan: Plan) -> Polynomial | None:
        """Return the cheapest polynomial that passes its trial."""
        kinds, stride = self._smoothers(matrix, plan), self._variable.size
        return next(filter(None, (Polynomial.fit(matrix, k, plan, stride) for k in kinds)), None)

    def _square_solver(self, free: Mask, *, whole: bool) -> Solver | None:
        """Return an inverse by the operator of a Matérn prior, unless a factor of W is better."""
        part = next((p for p in self._parts if p.curvature.square_of is not None), None)
        if part is None:
            return None
        alone = len(self._parts) == 1
        if alone and not anywhere(self.comm, not free.all()):
            return SquareSolver(part.curvature, part.weight, free, self._plan, exact=self._exact)
        if not self._spares_factor(whole=whole):
            return None
        plan = plan_for(self.fields, self._plan.dimension)
        plan.prefer_multigrid()
        square = SquareSolver(part.curvature, part.weight, free, plan, exact=False)
        if not (alone or square.preconditions(self._matrix.apply, part.curvature)):
            square.destroy()
            return None
        return SquareKrylovSolver(self._matrix, square) if self._exact else square

    def _spares_factor(self, *, whole: bool) -> bool:
        """Return whether solves of second order should stand in for a factor of fourth order."""
        dimension = self._plan.dimension
        sizes = (self.global_size, self.comm.size, dimension)
        if self._plan.options.get("pc_type") in ("lu", "cholesky"):
            return False
        if self._exact:  # laplace takes hundreds of accurate solves, for which a factor is best
            return is_huge(*sizes)
        repeated = not whole and dimension > 2 and self.global_size > _SMALL_FOR_BOUNDS
        return repeated or calls_for_multigrid(*sizes)

    def _smoothers(self, matrix: PETSc.Mat, plan: Plan) -> list[str]:
        """Return the preconditioners to try within a Chebyshev polynomial, the cheapest first."""
        multigrid = ["amg"] if self._variable.is_lagrange or not plan.factorises else []
        if self._coupled:
            return ["lines", *multigrid]
        ones = self.covered.astype(float)
        like_mass = dot(self.comm, ones, as_product(matrix)(ones)) > _LIKE_MASS * self._trace
        return ["jacobi", *multigrid] if like_mass else multigrid

    def root(self) -> list[Root]:
        """Return blocks of rows L_i such that Σ L_iᵀL_i is the matrix."""
        shift = np.sqrt(self.shift)

        def weighted(part: WeightedCurvature) -> Root:
            count, forward, backward = part.curvature.root()
            factor = np.sqrt(part.weight) * self.covered
            return count, lambda x: forward(factor * x), lambda rows: factor * backward(rows)

        blocks = [weighted(part) for part in self._parts]
        return [*blocks, (shift.size, lambda x: shift * x, lambda rows: shift * rows)]

    def _release(self) -> None:
        self._owned += self._solvers.values()
        self._solvers, self._signature = {}, None
        while self._owned:
            self._owned.pop().destroy()

    def destroy(self) -> None:
        self._release()
        self._parts = ()  # they would keep a snapshot alive


def series_fields(variable: Variable, steps: int) -> Fields:
    """Return the components of a variable's values in so many steps, one step after another."""
    fields = variable.fields()
    return Fields(variable.comm, np.tile(fields.labels, steps), fields.count)
