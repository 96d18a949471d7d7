"""PETSc's KSP for one matrix and its transpose. `Refinement` checks what it returns."""

from collections.abc import Callable, Hashable
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import product

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array, anywhere
from .._mpi.communicators import Loan, pool_of
from .._switches import fast_paths
from .block_preconditioner import is_default_split, separate_vector_splits, split_options
from .direct import Factor
from .errors import in_words, is_numerical, name_in_words, own_errors
from .factors import factor_bytes, mumps_factor, solve_rows, solves_blocks
from .matrices import bytes_of
from .methods import (
    CHOICES,
    FACTORISATIONS,
    ZERO_PIVOT,
    Plan,
    communicators_held,
    default_options,
    describe,
)
from .multigrid import (
    KeptHierarchy,
    has_drifted,
    keeps_interpolation,
    separate_components,
    set_up_needs_diagonal,
    sweeps_need_diagonal,
)
from .options import OptionValue
from .scaling import Balance, ScaledMatrix
from .singularity import SINGULAR, has_null_pivots, recovers_known_vector
from .splits import by_name, declare_splits
from .wrapped_preconditioner import (
    Deflation,
    Factors,
    WrappedPreconditioner,
    holds_users_code,
    stand_ins_for,
    unwrapped,
    use_transposes,
)

_SINGULAR_P = "P is singular; give each unknown a term of its own in P, such as a mass matrix"
_FACTORS_IN_A_SPLIT = ("", "sub_", "mg_coarse_sub_")
"""The prefixes of a split's own factor, of that of each rank, and of GAMG's coarsest one."""
_FINEST = 1e-12
"""The relative tolerance that stands in for a user's absolute one.

It is a tenth of `TIGHT`, and some thousands of rounding errors, so that a solver can still reach
it.
"""
_DEFAULT_ATOL = 1e-50
"""PETSc's absolute tolerance where the user has set none."""
_NO_DIVERGENCE = 1e300
"""A factor on the residual that is never reached, which turns PETSc's test for divergence off."""
_FARTHEST_GUESS = 1e3
"""A guess is dropped if its residual is so many times the load.

The solver would have to gain three digits more than `TIGHT`, which rounding may keep out of reach.
"""
_MULTIGRID_MATRICES = 4
"""About the memory of a matrix with its multigrid hierarchy, in units of the matrix.

It only serves the memory budget. A larger guess keeps fewer solvers than fit, and a smaller one
overruns the budget.
"""


class Backend:
    """One factorisation or AMG hierarchy, set up at the first solve after the matrix changes.

    With a `Balance`, PETSc gets a scaled copy of the matrix. All vectors are in the user's units.
    An iterative method builds its preconditioner from `pmat` if there is one, scaled alike.

    Attributes:
        ksps: The solver for the matrix, and under True one for a transposed copy.
        tolerance: The relative accuracy that the latest solve aimed at; None for a factorisation.
        chosen: Whether the user has chosen the solver.
    """

    def __init__(self, mat: PETSc.Mat, plan: Plan, pmat: PETSc.Mat | None = None) -> None:
        self.plan = plan
        self.ksps: dict[bool, PETSc.KSP] = {}
        self.tolerance: float | None = None
        self.chosen = False
        self._matrices = [ScaledMatrix(given) for given in (mat, pmat) if given is not None]
        self._has_pmat = pmat is not None
        self._balance: Balance | None = None
        self._x, self._b = mat.createVecs()
        self._ready: set[bool] = set()  # the keys of the solvers that have the current entries
        self._configuration: Hashable = None
        self._factor: Factor | None = None
        self._has_factor = False
        self._given_tolerance: float | None = None
        self._pool = pool_of(mat.comm.tompi4py())
        self._loans: list[Loan] = []
        self._first_diagonal = np.empty(0)
        self._kept: KeptHierarchy | None = None

    @property
    def _mat(self) -> PETSc.Mat:
        return self._matrices[0].mat

    @cached_property
    def _has_users_code(self) -> bool:
        return holds_users_code(self.plan.options)

    def replace(self, mat: PETSc.Mat, pmat: PETSc.Mat | None = None) -> None:
        """Take matrices of the same shape, or note that the same matrices have new entries."""
        self._ready.clear()
        if mat is not self._matrices[0].given or (pmat and pmat is not self._matrices[-1].given):
            self.destroy()
            self._matrices = [ScaledMatrix(given) for given in (mat, pmat) if given is not None]
            self._x, self._b = mat.createVecs()  # a field split needs the new block size

    def scale(self, balance: Balance | None, signs: Array | None = None) -> None:
        """Have PETSc solve with the current entries in the units of `balance`.

        `signs` are further factors on the rows of P.
        """
        if balance is self._balance is None and len(self._matrices) == 1:
            return
        before, self._balance = np.array(self.factors(adjoint=False)), balance
        wanted = [balance is not None] * len(self._matrices)
        if self._has_pmat:
            wanted[1] = (wanted[1] or signs is not None) and not self._has_users_code
        same = wanted == [matrix.is_copy for matrix in self._matrices]
        # The splits keep their rigid body modes in the units of the first matrix.
        if not same or (self.plan.splits and (before != np.array(self.factors(False))).any()):
            self.release()
        for number, (matrix, scaled) in enumerate(zip(self._matrices, wanted, strict=True)):
            if scaled:
                rows, self._x.array_w[:] = self._entry_factors(adjoint=False)
                self._b.array_w[:] = rows * signs if number and signs is not None else rows
                matrix.scale(self._b, self._x)
            else:
                matrix.drop_copy()

    def factors(self, adjoint: bool) -> Factors:
        """The factors on the rows and on the columns of A or Aᵀ, for each field."""
        balance = self._balance
        if balance is None:
            return 1.0, 1.0
        return (balance.columns, balance.rows) if adjoint else (balance.rows, balance.columns)

    def _entry_factors(self, adjoint: bool, *, in_all_rows: bool = False) -> Factors:
        """The same for each entry. The identity in the Dirichlet rows has no units."""
        if self._balance is None:
            return 1.0, 1.0
        assert self.plan.fields is not None
        factors = np.array(self.factors(adjoint))[:, self.plan.fields.labels]
        if not in_all_rows:
            factors[:, self.plan.fields.fixed] = 1.0
        return factors[0], factors[1]

    def solve(
        self, method: str, b: Array, adjoint: bool, tolerance: float, base: Array | None = None
    ) -> Array:
        """Solve by one method. The other arguments are those of `LinearSolver.solve`."""
        plan, configuration = self.plan, self.plan.configuration(method)
        if configuration != self._configuration:
            self.release()
            self._configuration = configuration
        for loan in self._loans:
            loan.in_use = True
        factorised = method in FACTORISATIONS
        if factorised and plan.has_own_factors:
            if not self._ready:
                self._factorise(method)
            self.tolerance = None
            return self.apply_factor(b, adjoint)
        transposed = adjoint and not plan.symmetric
        # Few preconditioners can be applied transposed, so the others get a matrix of their own.
        own_matrix = transposed and not (factorised and plan.factor_transposes)
        transposed = transposed and not own_matrix
        if self._kept is not None and not self._ready:
            if self._kept.adopt(self._matrices[-1].mat):
                self._ready.add(False)
            else:
                self._give_up_hierarchy()
        if own_matrix in self._ready:
            on_trial = self._kept is not None and self._kept.is_adopted
            try:
                return self._run(self.ksps[own_matrix], b, adjoint, transposed, tolerance, base)
            except StateSolveError:
                if not on_trial:
                    raise
            # The hierarchy of an earlier matrix has failed, and has been released.
        with ExitStack() as stack:
            # Inner solvers read their options as late as the first solve; a factor only once.
            if not (factorised and own_matrix in self.ksps):
                stack.enter_context(plan.options.active(self._defaults(method)))
                stack.enter_context(plan.options.blamed())
            if own_matrix and not factorised and self._has_users_code:
                if False not in self._ready:
                    self._set_up(method, transposed=False)
                stack.enter_context(stand_ins_for(unwrapped(self.ksps[False])))
            ksp = self._set_up(method, own_matrix)
            x = self._run(ksp, b, adjoint, transposed, tolerance, base)
        self._ready.add(own_matrix)
        return x

    def _factorise(self, method: str) -> None:
        """Make or renew the `Factor`."""
        plan, factor, self._has_factor = self.plan, self._factor, False
        by_mumps = method == "direct"
        if factor is not None and self.ksps:
            self._prepare(partial(factor.renew, self.ksps[False], by_mumps=by_mumps))
        else:
            self.release()
            with plan.options.active(self._defaults(method)), plan.options.blamed():
                factor = self._factor = Factor(self._mat, redundant=plan.is_redundant)
                self.ksps[False] = ksp = self._create(method, factor.mat, factor.mat, 1.0)
                self._prepare(partial(factor.renew, ksp, by_mumps=by_mumps))
        if factor.has_failed or factor.is_singular:
            self.release()
            failure = f"{plan.description} {name_in_words('DIVERGED_PCSETUP_FAILED', 0)}"
            raise StateSolveError(failure if factor.has_failed else SINGULAR)
        self._ready.add(False)
        self._has_factor = True

    def _prepare(self, set_up: Callable[[], None]) -> None:
        """Count a factorisation or a preconditioner, or say why PETSc could not make it."""
        plan = self.plan
        try:
            set_up()
        except PETSc.Error as error:
            self.release()
            if plan.options.get("pc_type") and not is_numerical(error, self._mat.comm.size):
                raise
            raise StateSolveError(
                f"{plan.description} could not be set up: {str(error).splitlines()[-1]}"
            ) from error
        plan.tally.factorizations += 1

    def _defaults(self, method: str) -> dict[str, OptionValue]:
        plan, block = self.plan, self._mat.getBlockSize()
        defaults = default_options(method, plan, block)
        if method in FACTORISATIONS:
            return defaults
        if plan.options.get("pc_type") in ("lu", "cholesky"):  # of P
            return default_options("direct", plan, block) | defaults
        if plan.splits:
            # With one pass of Gram-Schmidt, FGMRES may stall short of 1e-11 until it restarts.
            defaults["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
        if plan.splits and self._has_users_code:
            # The other splits are then in the user's units too, and PETSc's limit is absolute.
            for name, inner in product(by_name(plan.splits, plan.options), _FACTORS_IN_A_SPLIT):
                defaults[f"fieldsplit_{name}_{inner}pc_factor_zeropivot"] = ZERO_PIVOT
        return defaults | split_options(plan) if is_default_split(plan) else defaults

    def _run(
        self,
        ksp: PETSc.KSP,
        b: Array,
        adjoint: bool,
        transposed: bool,
        tolerance: float,
        base: Array | None,
    ) -> Array:
        """Solve with a KSP that is set up, by its `solveTranspose` if `transposed`."""
        rows, columns = self._entry_factors(adjoint)
        self._b.array_w[:] = b if self._balance is None else rows * b
        if ksp.getType() == "preonly":
            self.tolerance = None
            return columns * self._call(ksp, transposed)
        self.tolerance = tolerance if self._given_tolerance is None else self._given_tolerance
        ksp.setTolerances(rtol=self.tolerance)
        if base is None:
            ksp.setInitialGuessNonzero(False)
            return columns * self._call(ksp, transposed)
        residual_norm = self._b.norm()
        self._x.array_w[:] = base / columns
        self._mat.multAdd(self._x, self._b, self._b)
        ksp.setInitialGuessNonzero(residual_norm < _FARTHEST_GUESS * self._b.norm())
        return columns * self._call(ksp, transposed) - base

    def _call(self, ksp: PETSc.KSP, transposed: bool) -> Array:
        """PETSc's solution for `_b`, in a buffer that the next call overwrites."""
        try:
            (ksp.solveTranspose if transposed else ksp.solve)(self._b, self._x)
        except PETSc.Error as error:
            # An interrupted multigrid cycle would free vectors that it has only borrowed, so that
            # the solver is abandoned. Its vectors stay locked.
            for item in (ksp, self._x, self._b):
                item.incRef()
            self._x, self._b = self._mat.createVecs()
            self.release()
            if not is_numerical(error, self._mat.comm.size):
                with own_errors():  # such as those of a user's preconditioner
                    raise
            cause = str(error).splitlines()[-1]
            raise StateSolveError(f"{self.plan.description} failed within: {cause}") from error
        if ksp.getConvergedReason() <= 0:
            message = f"{self.plan.description} {in_words(ksp)}"
            self.release()  # PETSc would remember the failure for later matrices
            raise StateSolveError(message)
        if self._kept is not None:
            self._kept.note_solve()
        elif ksp.getIterationNumber():  # a zero load shows nothing of the soft modes
            self._keep_hierarchy(ksp)
        x: Array = self._x.array_r
        return x

    def _set_up(self, method: str, transposed: bool) -> PETSc.KSP:
        """Factorise the matrix or a `transposed` copy, or build its preconditioner."""
        plan, iterative = self.plan, method not in FACTORISATIONS
        if iterative:
            self._drop_stale_hierarchy()
        ksp = self._with_operators(method, transposed)
        pc, has_default_splits = unwrapped(ksp), iterative and is_default_split(plan)
        if set_up_needs_diagonal(pc) or has_default_splits:
            self._check_diagonal()

        def set_up() -> None:
            if iterative and transposed and self._has_users_code:
                use_transposes(pc, unwrapped(self.ksps[False]))
            ksp.setUp()
            if iterative:
                pc.setUp()  # if it is wrapped
            if has_default_splits:
                separate_vector_splits(pc, plan)

        self._prepare(set_up)
        if sweeps_need_diagonal(pc):
            self._check_diagonal()
        if not self._is_regular(method, ksp):
            self.release()
            raise StateSolveError(_SINGULAR_P if iterative and self._has_pmat else SINGULAR)
        return ksp

    def _with_operators(self, method: str, transposed: bool) -> PETSc.KSP:
        """The solver for the matrix or a `transposed` copy, which is given the current entries."""
        plan, iterative = self.plan, method not in FACTORISATIONS
        unscaled = iterative and self._has_users_code and self._balance is not None
        deflates = iterative and fast_paths.deflated_pins and (self._has_pmat or plan.splits)
        pins = plan.nullspace if deflates else None
        outer = self._entry_factors(transposed)
        inner = (1.0, 1.0) if unscaled else outer
        with ExitStack() as stack:  # the solver holds the last reference to each new matrix

            def oriented(matrix: PETSc.Mat) -> PETSc.Mat:
                if transposed:
                    matrix = matrix.transpose(PETSc.Mat())
                    stack.callback(matrix.destroy)
                return matrix

            used = self._matrices if iterative else self._matrices[:1]
            operators = [oriented(matrix.given if unscaled else matrix.mat) for matrix in used]
            mat, pmat = operators[0], operators[-1]
            for matrix in operators if plan.elastic else ():
                matrix.setNearNullSpace(plan.rigid_body_modes)
            if method == "boomeramg":
                pmat = separate_components(pmat)
                stack.callback(pmat.destroy)
            if transposed not in self.ksps:
                # The modes must keep their shape in the Dirichlet rows, which are not scaled.
                units = 1.0 if unscaled else self._entry_factors(transposed, in_all_rows=True)[1]
                self.ksps[transposed] = self._create(method, mat, pmat, units)
                if unscaled or pins:
                    WrappedPreconditioner(self.ksps[transposed])
            ksp = self.ksps[transposed]
            if unscaled or pins:
                wrapper = ksp.pc.getPythonContext()
                wrapper.pc.setOperators(mat, pmat)
                wrapper.outer, wrapper.inner = outer, inner
                wrapper.deflation = pins and Deflation(pins, self._matrices[0].given, ksp)
                mat = pmat = oriented(self._mat) if unscaled else mat
            ksp.setOperators(mat, pmat)
        return ksp

    def _create(
        self, method: str, mat: PETSc.Mat, pmat: PETSc.Mat, units: Array | float
    ) -> PETSc.KSP:
        """A solver for matrices whose columns have been multiplied by `units`."""
        plan = self.plan
        count = communicators_held(method, plan.options)
        if method not in FACTORISATIONS and is_default_split(plan):
            count *= len(plan.splits)
        if count:
            self._loans.append(self._pool.lend(self._mat.comm.tompi4py(), count, self.release))
        ksp = PETSc.KSP().create(mat.comm)
        ksp.setOptionsPrefix(plan.options.prefix)
        ksp.setOperators(mat, pmat)
        ksp.setFromOptions()
        if ksp.pc.getType() == "fieldsplit":
            declare_splits(ksp.pc, plan.splits, plan.options, units)
        self.chosen = any(plan.options.get(name) is not None for name in CHOICES)
        relative, absolute, _, _ = ksp.getTolerances()
        if plan.options.get("ksp_rtol") is not None:
            # The user may have relied on the absolute tolerance to end the iteration.
            self._given_tolerance = max(relative, _FINEST * (absolute > _DEFAULT_ATOL))
        # An absolute tolerance is in the units of F, unlike the adjoint's right-hand side; and a
        # good guess for the last load can be far from the solution without any divergence.
        ksp.setTolerances(atol=0.0, divtol=_NO_DIVERGENCE)
        ksp.setErrorIfNotConverged(False)
        if ksp.getType() == "preonly":
            ksp.pc.setReusePreconditioner(False)
        plan.description = describe(ksp)
        if self._has_pmat and method not in FACTORISATIONS:
            plan.description += " from P"
        return ksp

    def _keep_hierarchy(self, ksp: PETSc.KSP) -> None:
        """Let our BoomerAMG, which has its own copy of a symmetric matrix, serve later ones too."""
        is_ours = ksp.pc.getType() == "hypre" and not self.chosen
        if fast_paths.kept_hierarchies and is_ours and self.plan.symmetric:
            self._kept = KeptHierarchy(ksp, self._matrices[-1].mat, self._x)

    def _give_up_hierarchy(self) -> None:
        if self._kept is not None:
            self._kept.give_up()
            self._kept = None

    def _drop_stale_hierarchy(self) -> None:
        if self.ksps and not any(keeps_interpolation(unwrapped(k)) for k in self.ksps.values()):
            return
        diagonal = self._matrices[-1].mat.getDiagonal(self._b).array_r
        ours = self.ksps and self.plan.options.get("pc_gamg_reuse_interpolation") is None
        if ours and has_drifted(self._mat.comm.tompi4py(), self._first_diagonal, diagonal):
            self.release()
        if not self.ksps:
            self._first_diagonal = diagonal.copy()

    def _check_diagonal(self) -> None:
        diagonal = self._matrices[-1].mat.getDiagonal(self._b).array_r
        if anywhere(self._mat.comm.tompi4py(), not diagonal.all()):
            self.release()
            cause = 'a saddle point problem; use linear_solver="direct", or give the state a P'
            if self._has_pmat:
                cause = "P; give each unknown a term of its own in P, such as a mass matrix"
            raise StateSolveError(
                f"{self.plan.description} needs a diagonal without zeros, unlike that of {cause}"
            )

    def _is_regular(self, method: str, ksp: PETSc.KSP) -> bool:
        if method == "small":
            return recovers_known_vector(self._x.getSize(), partial(self._multiply_and_solve, ksp))
        return not has_null_pivots(ksp)

    def _multiply_and_solve(self, ksp: PETSc.KSP, x: Array) -> Array:
        self._x.array_w[:] = x
        self._mat.mult(self._x, self._b)
        self._x.zeroEntries()  # a user's Krylov method might start from the answer
        return self._call(ksp, transposed=False)

    @property
    def weighs_rows(self) -> bool:
        """Whether the latest solve has measured its residual in the units of the rows."""
        plain, solvers = PETSc.KSP.NormType.UNPRECONDITIONED, self.ksps.values()
        return any(k.getNormType() == plain or unwrapped(k).getType() == "none" for k in solvers)

    def takes_blocks(self, adjoint: bool) -> bool:
        """Whether a factor is ready that gains from `solve_block`."""
        if not (fast_paths.block_solves and False in self._ready):
            return False
        ksp, transposed = self.ksps[False], adjoint and not self.plan.symmetric
        is_own = self._factor is not None and mumps_factor(ksp) is None
        return is_own or solves_blocks(ksp, transposed=transposed)

    def solve_block(self, loads: Array, adjoint: bool) -> Array:
        """A solution for each row of `loads`."""
        self.tolerance, transposed = None, adjoint and not self.plan.symmetric
        rows, columns = self._entry_factors(adjoint)
        loads = loads if self._balance is None else rows * loads
        if self._factor is None:
            solutions = solve_rows(self.ksps[False], loads, transposed)
        else:
            solutions = self._factor.solve_rows(loads, transposed=transposed)
        solutions *= columns
        return solutions

    def old_factor(self, method: str) -> Factor | None:
        """The factor for `apply_factor`, which may be that of an earlier matrix."""
        usable = self._has_factor and self._configuration == self.plan.configuration(method)
        return self._factor if usable else None

    def apply_factor(self, b: Array, adjoint: bool = False) -> Array:
        """The solution for the matrix that was last factorised."""
        assert self._factor is not None
        transposed = adjoint and not self.plan.symmetric
        if self._balance is None:
            return self._factor.solve(b, transposed=transposed)
        rows, columns = self._entry_factors(adjoint)
        return columns * self._factor.solve(rows * b, transposed=transposed)

    def forget_factor(self) -> None:
        """Keep the factor, or the hierarchy, from serving any later matrix."""
        self._give_up_hierarchy()
        self._has_factor = False

    def size_in_bytes(self) -> float:
        """About the memory of the matrices, their scaled copies and their solver on this rank."""
        matrix, ksp = bytes_of(self._mat), self.ksps.get(False)
        held = {id(mat): mat for matrix in self._matrices for mat in (matrix.given, matrix.mat)}
        others = sum(map(bytes_of, held.values())) - matrix
        others += self._factor.size_in_bytes() if self._factor else 0.0
        if ksp is not None and ksp.pc.getType() in ("lu", "cholesky"):
            return others + matrix + factor_bytes(ksp)
        return others + matrix * _MULTIGRID_MATRICES * (1 if self.plan.symmetric else 2)

    def release(self) -> None:
        """Free the factors or hierarchies. The next solve sets them up again."""
        self._give_up_hierarchy()
        if self._factor is not None:
            self._factor.destroy()
        for ksp in self.ksps.values():
            ksp.destroy()
        for loan in self._loans:
            self._pool.take_back(loan)
        self.ksps, self._loans, self._factor, self._has_factor = {}, [], None, False
        self._ready.clear()

    def destroy(self) -> None:
        """Free all but the matrices that were given."""
        self.release()
        for matrix in self._matrices:
            matrix.drop_copy()
        self._x.destroy()
        self._b.destroy()
