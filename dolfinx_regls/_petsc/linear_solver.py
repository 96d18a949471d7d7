"""Checked solves with one sparse matrix and with its adjoint, in any units."""

import numpy as np
from petsc4py import PETSc
from scipy.linalg.blas import dasum

from .._errors import StateSolveError
from .._mpi.collective import Array, anywhere, largest, warn
from .._switches import fast_paths
from . import singularity
from .backend import Backend
from .block_preconditioner import is_default_split, signs
from .fields import Fields
from .matrices import Sparse
from .methods import Plan, calls_for_multigrid
from .multigrid import has_coarse_grid
from .refinement import ROUGH, Refinement
from .scaling import Magnitudes

TIGHT = 1e-11
"""The relative tolerance of Krylov solves whose result must pass for exact.

It is a hundredth of the share of J that the default stopping test has to resolve. Each further
digit costs iterations in every solve.
"""
_BLOCK_ENTRIES = 2**23
"""The most entries of loads that are solved at once, which one rank or each may hold in full.

Smaller blocks pass over the factor more often, and larger ones raise the peak memory.
"""
_LARGEST_LOAD = 1e100
"""An unchecked solve refuses a larger load, which might overflow.

The square of this number, as a norm forms it, is still far below 1e308.
"""


class LinearSolver:
    """Owns a matrix, and solves with it by the methods of a plan, which are tried in turn.

    It may also own `pmat`, a matrix P from which the iterative methods build their preconditioner.
    """

    def __init__(self, mat: PETSc.Mat, plan: Plan, pmat: PETSc.Mat | None = None) -> None:
        if plan.fields is None:
            plan.fields = Fields(mat.comm.tompi4py(), np.zeros(mat.getLocalSize()[0], np.int32))
        self.plan, self.fields, self.backend = plan, plan.fields, Backend(mat, plan, pmat)
        self._preconditioning = None if pmat is None else Sparse(pmat)
        self._matrix, self._epoch = Sparse(mat), plan.epoch
        # What is known of the current entries:
        self._magnitudes: Magnitudes | None = None
        self._diagonal: Array | None = None  # if there are no other entries
        self._refinements: dict[bool, Refinement] = {}  # by whether they are for the adjoint
        self._warnings: set[str] | None = None

    @property
    def mat(self) -> PETSc.Mat:
        return self._matrix.mat

    @property
    def pmat(self) -> PETSc.Mat | None:
        return self._preconditioning and self._preconditioning.mat

    def replace(self, mat: PETSc.Mat, pmat: PETSc.Mat | None = None) -> None:
        """Take matrices of the same shape, or the same matrices with new entries."""
        self.backend.replace(mat, pmat)
        self._matrix.replace(mat)
        if self._preconditioning is not None:
            self._preconditioning.replace(pmat)
        self._magnitudes, self._refinements, self._warnings = None, {}, None

    def _follow_plan(self) -> None:
        """Inspect the matrix anew if the plan has forgotten its symmetry and units."""
        if self._epoch != self.plan.epoch:
            self._epoch = self.plan.epoch
            self.replace(self.mat, self.pmat)
            self.backend.forget_factor()

    def magnitudes(self) -> Magnitudes:
        """The row sums of |A|. The first call for new entries also settles how they are solved.

        Raises:
            StateSolveError: If an entry is not finite.
        """
        self._follow_plan()
        if self._magnitudes is None:
            self._magnitudes = self._inspect()
        return self._magnitudes

    def _inspect(self) -> Magnitudes:
        plan, magnitudes = self.plan, Magnitudes(self.mat, self.fields)
        if largest(self.fields.comm, magnitudes.sums) == np.inf:
            raise StateSolveError("the matrix dF/dy holds NaN or infinity")
        divides = plan.divides and fast_paths.diagonal_solves
        if divides and magnitudes.is_diagonal(self._matrix.diagonal):
            self._diagonal = self._matrix.diagonal.copy()
            if plan.description == Plan.description:
                plan.description = "division by a diagonal matrix"
        else:
            self._diagonal = None
            plan.review(self._matrix, magnitudes)
            self.backend.scale(plan.balance, self._inspect_pmat())
        return magnitudes

    def _inspect_pmat(self) -> Array | None:
        """Fit the plan to P, and return the `signs` for its rows if it needs any."""
        plan, pmat = self.plan, self._preconditioning
        if pmat is None:
            return None
        if anywhere(self.fields.comm, not np.isfinite(pmat.apply(self.fields.random_vector)).all()):
            raise StateSolveError("the matrix of P holds NaN or infinity")
        if is_default_split(plan):
            return signs(plan, self._matrix, pmat)
        if plan.symmetric and "gmres" in plan.methods[1:]:  # CG comes first
            if Magnitudes(pmat.mat, self.fields).is_symmetric(pmat):
                plan.coarsens = plan.coarsens and has_coarse_grid(pmat)
            else:
                del plan.methods[: plan.methods.index("gmres")]
        return None

    def _refinement(self, adjoint: bool) -> Refinement:
        if adjoint not in self._refinements:
            magnitudes = self.magnitudes()
            if adjoint and not self.plan.symmetric:
                magnitudes = Magnitudes(self.mat, self.fields, adjoint=True)
            refinement = Refinement(self.backend, self._matrix, magnitudes, adjoint=adjoint)
            self._refinements[adjoint] = refinement
        return self._refinements[adjoint]

    def solve(
        self,
        b: Array,
        *,
        adjoint: bool = False,
        tolerance: float = TIGHT,
        base: Array | None = None,
        late: list[StateSolveError] | None = None,
    ) -> Array:
        """Return x with A x = b, or with Aᵀx = b.

        Args:
            b: The right-hand side, which is zero in Dirichlet rows.
            adjoint: Whether to solve with Aᵀ.
            tolerance: The relative accuracy of a Krylov solve, in each field.
            base: If x is a correction to `base`, it needs that accuracy only relative to the sum.
            late: If given, a division that fails on this rank is noted here, and the caller must
                raise it on all ranks. That spares the only collective call of such a solve.

        Raises:
            StateSolveError: If every method of the plan fails.
        """
        self.magnitudes()
        plan, nullspace = self.plan, self.plan.nullspace
        plan.tally.linear_solves += 1
        if self._diagonal is not None:
            return self._divide(b, self._diagonal, late)
        if nullspace is not None:
            b = nullspace.project(b)
        refinement, failures = self._refinement(adjoint), 0
        while True:
            try:
                x = refinement.solve(plan.methods[failures], b, tolerance, base)
                break
            except StateSolveError as error:
                failures += 1
                hopeless = anywhere(self.fields.comm, not np.isfinite(b).all())
                if hopeless or failures == len(plan.methods):
                    self._name_the_cause(error)
                    raise
                self._warn_of_factor(*plan.methods[failures - 1 : failures + 1])
        if failures:
            plan.give_up(failures)
        return x if nullspace is None else nullspace.project(x)

    @np.errstate(over="ignore")
    def _divide(self, b: Array, diagonal: Array, late: list[StateSolveError] | None) -> Array:
        x = b / diagonal
        failed = len(x) > 0 and not dasum(x) < np.inf  # six times as quick as NumPy's test
        if failed if late is not None else anywhere(self.fields.comm, failed):
            error = StateSolveError("the division by its diagonal matrix met NaN or infinity")
            if late is None:
                raise error
            late.append(error)
        return x

    def _name_the_cause(self, error: StateSolveError) -> None:
        """Raise a plainer error if the matrix is singular in one of the usual ways."""
        count = singularity.count_zero_rows(self.magnitudes())
        if count:
            raise StateSolveError(
                f"the matrix is singular, with {count} rows of zeros. Pin the dofs that F does "
                "not reach with a Dirichlet condition, or start where dF/dy does not vanish"
            )
        if self._preconditioning and self.plan.options.get("ksp_type") == "preonly":
            raise StateSolveError(
                f"{self.plan.description} has failed. A preconditioner from P needs a Krylov "
                'method round it, so leave out the option ksp_type "preonly"'
            ) from error
        if singularity.SINGULAR not in str(error) and self._floats():
            raise StateSolveError(f"{error}: {singularity.SINGULAR}") from error

    def _floats(self) -> bool:
        return singularity.floats(self._matrix, self.magnitudes(), self.plan.rigid_body_modes)

    def _warn_of_factor(self, failed: str, fallback: str) -> None:
        """Warn of a large factorisation before it starts, since it may never end."""
        plan, size = self.plan, self.mat.getSize()[0]
        large = calls_for_multigrid(size, self.fields.comm.size, plan.dimension)
        if large and fallback == "direct" and failed != "small":
            warn(
                f"{plan.description} has failed on a matrix of {size:,} rows in {plan.dimension}D, "
                "which is now factorised. That may take much memory and time. Choose a "
                f'preconditioner by the PETSc option {plan.options.prefix}pc_type. The value "lu", '
                'or for a state linear_solver="direct", says that a factorisation is meant.'
            )

    def warnings(self) -> set[str]:
        """The warnings that belong to any solution with this matrix. Ask after a solve."""
        magnitudes = self.magnitudes()
        if self._warnings is None:
            self._warnings = self._find_warnings(magnitudes) if self._diagonal is None else set()
        return self._warnings

    def _find_warnings(self, magnitudes: Magnitudes) -> set[str]:
        plan, backend, warnings = self.plan, self.backend, set()

        def solve(b: Array) -> Array:
            plan.tally.linear_solves += 1
            return self._refinement(adjoint=False).solve(plan.methods[0], b, ROUGH)

        # A small factor has recovered a known vector. MUMPS misses some null pivots in 3D.
        if (plan.methods[0] != "small" or backend.chosen) and self._floats():
            warnings.add(singularity.FLOATING)
        try:
            ill_conditioned = singularity.is_ill_conditioned(magnitudes, solve)
        except StateSolveError:
            ill_conditioned = not backend.chosen  # the user's solver may suit the real loads alone
        if ill_conditioned:
            warnings.add(singularity.ILL_CONDITIONED)
        return warnings

    def solve_block(
        self, loads: Array, *, adjoint: bool = False, tolerance: float = TIGHT
    ) -> Array:
        """`solve` for each row of `loads`."""
        solutions = np.empty_like(loads)
        for index, load in enumerate(loads):
            # The first solve has made the factor, and has settled the method.
            if index == 1 and self._diagonal is None and self.backend.takes_blocks(adjoint):
                width = max(_BLOCK_ENTRIES // self.mat.getSize()[0], 1)
                for part in (slice(n, n + width) for n in range(1, len(loads), width)):
                    solutions[part] = self._solve_at_once(loads[part], adjoint, tolerance)
                break
            solutions[index] = self.solve(load, adjoint=adjoint, tolerance=tolerance)
        return solutions

    def _solve_at_once(self, loads: Array, adjoint: bool, tolerance: float) -> Array:
        nullspace = self.plan.nullspace
        if not self.backend.takes_blocks(adjoint):  # an earlier block has needed another method
            return self.solve_block(loads, adjoint=adjoint, tolerance=tolerance)
        balanced = loads if nullspace is None else np.array([nullspace.project(b) for b in loads])
        solutions = self.backend.solve_block(balanced, adjoint)
        self.plan.tally.linear_solves += len(loads)
        exact = np.zeros(len(loads), dtype=bool)
        if nullspace is None:
            exact = self._refinement(adjoint).are_exact(loads, solutions)
        for n in np.flatnonzero(~exact):
            solutions[n] = self.refine(loads[n], solutions[n], adjoint=adjoint, tolerance=tolerance)
        return solutions

    def refine(
        self, b: Array, x: Array, *, adjoint: bool = False, tolerance: float = TIGHT
    ) -> Array:
        """Check and correct a likely solution x, or solve anew if that fails."""
        self.magnitudes()
        if self._diagonal is not None:
            return b / self._diagonal
        nullspace = self.plan.nullspace
        if nullspace is not None:
            b, x = nullspace.project(b), nullspace.pinned(x)
        try:
            x = self._refinement(adjoint).solve(self.plan.methods[0], b, tolerance, x=x)
        except StateSolveError:
            return self.solve(b, adjoint=adjoint, tolerance=tolerance)
        return x if nullspace is None else nullspace.project(x)

    @property
    def factorizations(self) -> int:
        return self.plan.tally.factorizations

    def has_factor(self) -> bool:
        """Whether there is a factor of this matrix or an earlier one, for `by_factor`."""
        self._follow_plan()
        return self._diagonal is None and bool(self.backend.old_factor(self.plan.methods[0]))

    def has_costly_factor(self) -> bool:
        """Whether that factor is costly to renew."""
        factor = self.backend.old_factor(self.plan.methods[0])
        return factor is not None and factor.is_costly

    def by_factor(self, b: Array) -> Array:
        """An estimate of the solution, which nothing checks. NaN if b is out of all range."""
        if not largest(self.fields.comm, b) < _LARGEST_LOAD:
            return np.full_like(b, np.nan)
        self.plan.tally.linear_solves += 1
        x, nullspace = self.backend.apply_factor(b), self.plan.nullspace
        x[self.fields.fixed] = 0.0
        return x if nullspace is None else nullspace.project(x)

    def size_in_bytes(self) -> float:
        """About the memory of the matrix, its solver, and its row and column sums on this rank."""
        sums = 2 * 8 * self.fields.count * len(self.fields.labels)
        return self.backend.size_in_bytes() + sums

    def destroy(self) -> None:
        self.backend.destroy()
        self._matrix.destroy()
        if self._preconditioning is not None:
            self._preconditioning.destroy()
