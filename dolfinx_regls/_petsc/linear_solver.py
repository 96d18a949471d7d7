"""Checked solves with one sparse matrix and with its transpose."""

import math
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array
from .factors import mumps_factor, solve_with_old_factor
from .matrices import bytes_of, random_like
from .methods import Plan, default_options, describe
from .reasons import in_words
from .rough import ROUGH, judged_by_updates

TIGHT = 1e-11
"""The relative tolerance of Krylov solves whose result must pass for exact."""

# A user who sets one of these gets that solver, without our short cuts.
_CHOICES = ("ksp_type", "pc_type", "ksp_rtol", "ksp_atol", "ksp_norm_type")
_SINGULAR = "the matrix is singular; a boundary condition or nullspace= may be missing"


class LinearSolver:
    """One factorisation or AMG hierarchy, set up at the first solve after the matrix changes."""

    def __init__(self, mat: PETSc.Mat, plan: Plan) -> None:
        self.plan = plan
        self._adopt(mat)
        self._ksps: dict[bool, PETSc.KSP] = {}  # by whether they hold the transposed matrix
        self._ready: set[bool] = set()
        self._configuration: tuple[str, bool] | None = None
        self._inspected = self._has_factor = False
        self._own_tolerance, self._chosen = True, False

    def _adopt(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._x, self._b = mat.createVecs()
        self._work = self._b.duplicate()

    def replace(self, mat: PETSc.Mat) -> None:
        """Take a matrix of the same shape, or the same matrix with new entries."""
        if mat is not self.mat:
            self.destroy()
            self._adopt(mat)
        self._ready.clear()
        self._inspected = False

    def solve(
        self,
        b: Array,
        transpose: bool = False,
        *,
        tolerance: float = TIGHT,
        base: Array | None = None,
        once: bool = False,
    ) -> Array:
        """Return x with A x = b, or with Aᵀx = b.

        Args:
            b: The right-hand side.
            transpose: Whether to solve with Aᵀ.
            tolerance: The relative accuracy of a Krylov solve.
            base: If x is a correction to `base`, it needs that accuracy only relative to the sum.
            once: Whether the matrix serves this solve alone, so that an older factor may do.

        Raises:
            StateSolveError: If every method of the plan fails.
        """
        plan = self.plan
        self._inspect()
        plan.tally.linear_solves += 1
        if plan.nullspace is not None:
            b = plan.nullspace.project(b)
        transpose = transpose and not plan.symmetric
        for index, method in enumerate(plan.methods):
            self._b.array_w[:] = b
            try:
                if once and not transpose and self._lag(method, tolerance):
                    x = self._x.array_r.copy()
                else:
                    x = self._solve_by(method, transpose, tolerance, base)
            except StateSolveError:
                if index == len(plan.methods) - 1 or not math.isfinite(self._b.norm()):
                    raise
            else:
                del plan.methods[:index]
                break
        return x if plan.nullspace is None else plan.nullspace.project(x)

    def _inspect(self) -> None:
        """Look for NaN and for symmetry, by one product with A and one with Aᵀ."""
        if self._inspected:
            return
        if self.plan.probe is None:
            self.plan.probe = random_like(self.mat.comm.tompi4py(), self._x.getLocalSize())
        self._x.array_w[:] = self.plan.probe
        self.mat.mult(self._x, self._b)
        if not math.isfinite(self._b.norm(PETSc.NormType.N1)):
            raise StateSolveError("the matrix dF/dy holds NaN or infinity")
        if self.plan.symmetric:
            self.mat.multTranspose(self._x, self._work)
            self._work.axpy(-1.0, self._b)
            # Row by row, since the fields of a mixed space may differ widely in scale.
            scale = np.abs(self._b.array_r) + np.abs(self.mat.getDiagonal(self._x).array_r)
            self._work.array_w[:] = np.abs(self._work.array_r) > 1e-11 * scale
            self.plan.symmetric = self._work.sum() == 0
        self.plan.review(self.mat)
        self._inspected = True

    def _lag(self, method: str, tolerance: float) -> bool:
        """Whether the factor of an earlier matrix has led to an accurate solution."""
        usable = self._has_factor and self._configuration == (method, self.plan.symmetric)
        if self._ready or not usable:
            return False
        ksp = self._ksps[False]
        return (
            solve_with_old_factor(ksp, self._b, self._x, tolerance)
            and self._residual(ksp, False) <= 1e-3 * self._b.norm()
        )

    def _solve_by(
        self, method: str, transpose: bool, tolerance: float, base: Array | None
    ) -> Array:
        if self._configuration != (method, self.plan.symmetric):
            self._release_solvers()
            self._configuration = (method, self.plan.symmetric)
        factorised = method in ("small", "direct")
        # Few preconditioners can be applied transposed, so those get a matrix of their own.
        own_matrix = transpose and not factorised
        transpose = transpose and factorised
        if own_matrix in self._ready:
            return self._run(self._ksps[own_matrix], transpose, tolerance, base)
        with ExitStack() as stack:
            # Inner solvers read their options as late as the first solve; a factor only once.
            if not (factorised and own_matrix in self._ksps):
                defaults = default_options(method, self.plan, self.mat.getBlockSize())
                stack.enter_context(self.plan.options.active(defaults))
                stack.enter_context(self.plan.options.blamed())
            self._has_factor = False
            ksp = self._set_up(own_matrix)
            if method == "small":
                self._check_regular(ksp)
            x = self._run(ksp, transpose, tolerance, base)
        self._ready.add(own_matrix)
        self._has_factor = factorised and not self._chosen
        return x

    def _set_up(self, transposed: bool) -> PETSc.KSP:
        plan, mat = self.plan, self.mat
        if transposed:
            mat = mat.transpose(PETSc.Mat())
        if plan.near_nullspace is not None:
            mat.setNearNullSpace(plan.near_nullspace)
        ksp = self._ksps.get(transposed)
        if ksp is None:
            ksp = PETSc.KSP().create(mat.comm)
            ksp.setOptionsPrefix(plan.options.prefix)
            ksp.setOperators(mat)
            ksp.setFromOptions()
            self._ksps[transposed] = ksp
            self._own_tolerance = plan.options.get("ksp_rtol") is None
            self._chosen = any(plan.options.get(name) is not None for name in _CHOICES)
            plan.description = describe(ksp)
        ksp.setOperators(mat)
        if transposed:
            mat.destroy()  # the solver holds the last reference
        try:
            ksp.setUp()
        except PETSc.Error as error:
            if plan.options.get("pc_type") is not None:
                raise
            raise StateSolveError(
                f"{plan.description} could not be set up: {str(error).splitlines()[-1]}"
            ) from error
        plan.tally.factorizations += 1
        if (factor := mumps_factor(ksp)) is not None:
            null_pivots = factor.getMumpsInfog(28)
            factor.destroy()
            if null_pivots > 0:
                self._release_solvers()
                raise StateSolveError(_SINGULAR)
        return ksp

    def _check_regular(self, ksp: PETSc.KSP) -> None:
        """Recover a known vector once, since PETSc's own factors miss a singular matrix."""
        if self.plan.regular:
            return
        known, image = self.mat.createVecs()
        known.array_w[:] = 2 + np.cos(np.arange(known.getLocalSize()))
        self.mat.mult(known, image)
        ksp.solve(image, self._x)
        self._x.axpy(-1.0, known)
        if not self._x.norm() <= 1e-6 * known.norm():
            raise StateSolveError(_SINGULAR)
        self.plan.regular = True

    def _run(self, ksp: PETSc.KSP, transpose: bool, tolerance: float, base: Array | None) -> Array:
        if ksp.getType() == "preonly":
            return self._run_once(ksp, transpose)
        if self._own_tolerance:
            ksp.setTolerances(rtol=tolerance)
        ksp.setInitialGuessNonzero(base is not None)
        if tolerance >= ROUGH and base is None and not self._chosen and ksp.getType() == "cg":
            with judged_by_updates(ksp, self._x, self._work, tolerance):
                self._apply(ksp, transpose, self._b, self._x)
            return self._x.array_r.copy()
        if base is not None:
            self._x.array_w[:] = base
            self.mat.multAdd(self._x, self._b, self._b)
        self._apply(ksp, transpose, self._b, self._x)
        # On a singular matrix the preconditioned residual can vanish while the true one stays.
        accurate = self._own_tolerance and tolerance <= 1e-9
        if accurate and self._residual(ksp, transpose) > 1e-3 * self._b.norm():
            raise StateSolveError(
                f"{self.plan.description} left a large residual; maybe {_SINGULAR}"
            )
        return self._x.array_r.copy() if base is None else self._x.array_r - base

    def _run_once(self, ksp: PETSc.KSP, transpose: bool) -> Array:
        """PETSc calls one application of any preconditioner converged, so check the residual."""
        self._apply(ksp, transpose, self._b, self._x)
        residual = self._residual(ksp, transpose)
        if not math.isfinite(residual):
            raise StateSolveError(f"{self.plan.description} met NaN or infinity")
        if residual > 1e-8 * self._b.norm():
            # Badly scaled rows leave a large residual too; the size of a refinement tells.
            self._apply(ksp, transpose, self._work, self._b)
            if not self._b.norm() <= 1e-4 * self._x.norm():
                raise StateSolveError(
                    f"{self.plan.description} left a large residual; if it is a factorisation, "
                    + _SINGULAR
                )
            self._x.axpy(1.0, self._b)
        return self._x.array_r.copy()

    def _residual(self, ksp: PETSc.KSP, transpose: bool) -> float:
        """The norm of b - Ax, which is left in the work vector."""
        transpose = transpose or ksp is self._ksps.get(True)
        (self.mat.multTranspose if transpose else self.mat.mult)(self._x, self._work)
        self._work.aypx(-1.0, self._b)
        return float(self._work.norm())

    def _apply(self, ksp: PETSc.KSP, transpose: bool, b: PETSc.Vec, x: PETSc.Vec) -> None:
        (ksp.solveTranspose if transpose else ksp.solve)(b, x)
        if ksp.getConvergedReason() <= 0:
            message = f"{self.plan.description} {in_words(ksp)}"
            self._release_solvers()  # PETSc would remember the failure for later matrices
            raise StateSolveError(message)

    @property
    def communicators(self) -> int:
        """At most how many communicators the solver's libraries hold."""
        method = self.plan.methods[0]
        return 0 if method == "small" else 1 if method == "direct" else 2

    def size_in_bytes(self) -> float:
        """About the memory of the matrix and its solver on this rank."""
        matrix = bytes_of(self.mat)
        ksp = self._ksps.get(False)
        if ksp is None or ksp.pc.getType() not in ("lu", "cholesky"):
            return matrix * (4 if self.plan.symmetric else 8)
        factor = mumps_factor(ksp)
        if factor is None:
            return matrix + bytes_of(ksp.pc.getFactorMatrix())
        megabytes = factor.getMumpsInfo(16)
        factor.destroy()
        return 2 * matrix + 1e6 * max(megabytes, 0.1)

    def _release_solvers(self) -> None:
        for ksp in self._ksps.values():
            ksp.destroy()
        self._ksps.clear()
        self._has_factor = False
        self._ready.clear()

    def destroy(self) -> None:
        self._release_solvers()
        for item in (self.mat, self._x, self._b, self._work):
            item.destroy()
