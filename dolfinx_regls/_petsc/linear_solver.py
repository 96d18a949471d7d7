"""Verified solves with one sparse matrix and with its transpose, in any units."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array, Mask, anywhere
from .backend import SINGULAR, Backend
from .matrices import Sparse, bytes_of, random_like
from .methods import Plan
from .rough import ROUGH
from .units.balance import Balance, find_balance
from .units.fields import UNDERFLOW, Fields
from .units.magnitudes import Magnitudes

TIGHT = 1e-11
"""The relative tolerance of Krylov solves whose result must pass for exact."""

# Backward errors: what rounding leaves, and what a factorisation may leave unrefined.
_ROUNDING, _EXACT = 1e-15, 1e-12
_DETERMINED = 1e-8  # the residual over the load, beyond which a factor is suspect
_SLACK = 100.0  # between a solver's own measure and the worst row
_APART = 1e-3  # a Krylov norm does not see a field that is this much smaller than another
_ROUNDS = 8


@dataclass(frozen=True)
class _Task:
    method: str
    b: Array
    transpose: bool
    tolerance: float
    base: Array | None


class LinearSolver:
    """Lets PETSc solve in balanced units, and refines its answer until every row holds."""

    def __init__(self, mat: PETSc.Mat, plan: Plan) -> None:
        self.plan = plan
        if plan.fields is None:
            plan.fields = Fields(mat.comm.tompi4py(), np.zeros(mat.getLocalSize()[0], np.int32))
        self._fields = plan.fields
        self._matrix, self.backend = Sparse(mat), Backend(mat, plan)
        self._magnitudes: dict[bool, Magnitudes] = {}
        self._balance: Balance | None = None

    @property
    def mat(self) -> PETSc.Mat:
        return self._matrix.mat

    def replace(self, mat: PETSc.Mat) -> None:
        """Take a matrix of the same shape, or the same matrix with new entries."""
        if mat is not self.mat:
            self._hand_to_backend(mat)
            self._matrix.replace(mat)
        self.backend.outdate()
        self._magnitudes.clear()

    def _hand_to_backend(self, mat: PETSc.Mat) -> None:
        self.backend.destroy()
        if self.backend.mat is not self.mat:
            self.backend.mat.destroy()
        self.backend = Backend(mat, self.plan)

    def magnitudes(self, transpose: bool = False) -> Magnitudes:
        """Those of A or Aᵀ. Raises StateSolveError if an entry is not finite."""
        if not self._magnitudes:
            self._inspect()
        transpose = transpose and not self.plan.symmetric
        if transpose not in self._magnitudes:
            self._magnitudes[transpose] = Magnitudes(self.mat, self._fields, transpose)
        return self._magnitudes[transpose]

    def _inspect(self) -> None:
        plan, comm, magnitudes = self.plan, self._fields.comm, Magnitudes(self.mat, self._fields)
        if anywhere(comm, not np.isfinite(magnitudes.sums).all()):
            raise StateSolveError("the matrix dF/dy holds NaN or infinity")
        if plan.symmetric:
            if plan.probe is None:
                plan.probe = random_like(comm, len(self._fields.labels))
            plan.symmetric = magnitudes.is_symmetric(self.mat, plan.probe)
        plan.review(self.mat)
        self._balance = plan.balance = find_balance(magnitudes, plan.symmetric, plan.balance)
        self._scale_for_backend()
        self._magnitudes[False] = magnitudes

    def _scale_for_backend(self) -> None:
        shared = self.backend.mat is self.mat
        if self._balance is None:
            if not shared:
                self._hand_to_backend(self.mat)
            return
        if shared:
            self._hand_to_backend(self.mat.copy())
        else:
            self.mat.copy(self.backend.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        columns, rows = self.mat.createVecs()
        rows.array_w[:] = self._balance.rows[self._fields.labels]
        columns.array_w[:] = self._balance.columns[self._fields.labels]
        # The identity in the Dirichlet rows has no units.
        rows.array_w[self._fields.fixed] = columns.array_w[self._fields.fixed] = 1.0
        self.backend.mat.diagonalScale(rows, columns)
        rows.destroy()
        columns.destroy()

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
            b: The right-hand side, which is zero in Dirichlet rows.
            transpose: Whether to solve with Aᵀ.
            tolerance: The relative accuracy of a Krylov solve, in each field.
            base: If x is a correction to `base`, it needs that accuracy only relative to the sum.
            once: Whether the matrix serves this solve alone, so that an older factor may do.

        Raises:
            StateSolveError: If every method of the plan fails.
        """
        plan = self.plan
        self.magnitudes()
        plan.tally.linear_solves += 1
        if plan.nullspace is not None:
            b = plan.nullspace.project(b)
        for index, method in enumerate(plan.methods):
            task = _Task(method, b, transpose, tolerance, base)
            try:
                x = self._lagged(task) if once and not transpose else None
                if x is None:
                    x = self._refined(task, self._attempt(task, b, base))
            except StateSolveError:
                hopeless = anywhere(self._fields.comm, not np.isfinite(b).all())
                if hopeless or index == len(plan.methods) - 1:
                    self._check_rows()
                    raise
            else:
                del plan.methods[:index]
                break
        assert x is not None
        return x if plan.nullspace is None else plan.nullspace.project(x)

    def _check_rows(self) -> None:
        """Name the commonest cause of a singular matrix."""
        rows = self.magnitudes().sums.sum(axis=0)
        if empty := self._fields.comm.allreduce(int((rows == 0).sum())):
            raise StateSolveError(
                f"the matrix is singular, with {empty} rows of zeros. Pin the dofs that F does "
                "not reach with a Dirichlet condition, or start where dF/dy does not vanish"
            )

    def _units(self, transpose: bool) -> tuple[Array, Array]:
        """The factors of each field's rows and columns in the system that the backend sees."""
        if self._balance is None:
            return (np.ones(self._fields.count),) * 2
        balance = self._balance.transposed() if transpose else self._balance
        return balance.rows, balance.columns

    def _attempt(self, task: _Task, b: Array, base: Array | None = None) -> Array:
        if self._balance is None:
            return self.backend.solve(task.method, b, task.transpose, task.tolerance, base)
        rows, columns = (units[self._fields.labels] for units in self._units(task.transpose))
        base = None if base is None else base / columns
        x = self.backend.solve(task.method, rows * b, task.transpose, task.tolerance, base)
        return columns * x

    def _lagged(self, task: _Task) -> Array | None:
        """The solution by the factor of an earlier matrix, if that is accurate in every field."""
        if not self.backend.has_old_factor(task.method):
            return None
        rows, columns = (units[self._fields.labels] for units in self._units(False))
        x = self.backend.solve_with_old_factor(rows * task.b, task.tolerance)
        if x is None:
            return None
        x *= columns
        (sizes,) = self._fields.sizes(x)
        errors, loads = self.magnitudes().errors(sizes, self._residual(task, x), task.b)
        accurate = errors.max() <= min(_SLACK * task.tolerance, 1e-3 * loads.max())
        return x if accurate and self._seen(task, sizes, sizes >= 0).all() else None

    def _residual(self, task: _Task, x: Array) -> Array:
        # With one field, the test for symmetry is stricter than that of the residual.
        plain = not task.transpose or (self.plan.symmetric and self._fields.count == 1)
        return task.b - self._matrix.apply(x, not plain)

    def _seen(self, task: _Task, sizes: Array, among: Mask) -> Mask:
        """The fields whose rows count in a Krylov norm over the rows of those `among`."""
        if self._fields.count == 1:
            return among
        levels = self._units(task.transpose)[0] * (self.magnitudes(task.transpose).blocks @ sizes)
        return (levels >= _APART * levels[among].max()) | (levels == 0)

    def _refined(self, task: _Task, x: Array) -> Array:
        """Correct x for the rows that do not hold yet; or raise, if that gets nowhere."""
        fields, backend, name = self._fields, self.backend, self.plan.description
        iterative = backend.tolerance is not None
        rough = iterative and task.tolerance >= ROUGH
        if rough and fields.count == 1 and not backend.chosen:
            return x
        allowed = _EXACT if backend.tolerance is None else max(_SLACK * backend.tolerance, _EXACT)
        magnitudes = self.magnitudes(task.transpose)
        if fields.count == 1 and not iterative and self._holds_plainly(task, x, magnitudes):
            return x
        worst = np.full(fields.count, np.inf)
        behind, seen = np.ones(fields.count, dtype=bool), np.full(fields.count, not iterative)
        for number in range(_ROUNDS + 1):
            sizes = fields.sizes(*([x] if task.base is None else [x, task.base + x])).max(axis=0)
            if np.isinf(sizes).any():
                raise StateSolveError(f"{name} met NaN or infinity")
            residual = self._residual(task, x)
            (errors,) = magnitudes.errors(sizes, residual)
            # Penalised rows can fill such a norm.
            blinded = number == 0 and backend.chosen and backend.weighs_rows
            if iterative and not (blinded and magnitudes.spread > 1 / _APART):
                seen |= self._seen(task, sizes, behind)
            behind = errors > np.where(seen, allowed, _ROUNDING)
            if number == _ROUNDS or not (errors[behind] < 0.1 * worst[behind]).any():
                break
            worst = np.where(behind, errors, np.inf)
            # Rows that hold already would drown the others.
            open_rows = np.abs(magnitudes.relative(sizes, residual)[0]) > _ROUNDING
            self.plan.tally.linear_solves += iterative
            residual *= fields.entries(behind) & open_rows
            # The squares in a Krylov norm would underflow for a field that has all but decayed.
            unit = float(np.exp2(np.frexp(fields.sizes(residual).max() + UNDERFLOW)[1]))
            before, x = x, x + unit * self._attempt(task, residual / unit)
            old, new = fields.sizes(before, x)
            # A field that should be zero keeps a relative error of one for ever.
            x[fields.entries(cancelled := new < 1e-3 * old)] = 0.0
            worst[cancelled] = np.inf
        if rough and not backend.chosen:
            return x
        if errors.max() > _SLACK * allowed:
            raise StateSolveError(
                f"{name} left a large residual; if it is a factorisation, {SINGULAR}"
            )
        return self._determined(task, x, residual, sizes)

    def _holds_plainly(self, task: _Task, x: Array, magnitudes: Magnitudes) -> bool:
        """The tests of `_refined` for a factorisation of one field, in few passes over memory."""
        work, scale = self._residual(task, x), magnitudes.reciprocals
        error = np.abs(np.multiply(work, scale, out=work), out=work).max(initial=0.0)
        load = np.abs(np.multiply(task.b, scale, out=work), out=work).max(initial=0.0)
        found = np.fmin([error, load, np.abs(x, out=work).max(initial=0.0)], np.inf)
        if self._fields.comm.size > 1:
            self._fields.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
        error, load, size = found.tolist()
        return bool(error <= min(_EXACT * size, _DETERMINED * load) and size < np.inf)

    def _determined(self, task: _Task, x: Array, residual: Array, sizes: Array) -> Array:
        """With a singular matrix x is so large that any residual looks small beside its terms.

        So a field's residual must also be small beside its load, or beside the terms of fields
        that have passed this test.
        """
        tolerance, magnitudes = self.backend.tolerance, self.magnitudes(task.transpose)
        share = _DETERMINED if tolerance is None else max(1e-3, 1e6 * tolerance)
        errors, loads = magnitudes.errors(sizes, residual, task.b)
        if (errors <= share * loads).all():
            return x
        if task.base is not None:
            whole = task.b + self._matrix.apply(task.base)
            loads = np.maximum(loads, magnitudes.errors(sizes, whole)[0])
        terms = magnitudes.blocks * sizes
        terms /= np.maximum(terms.sum(axis=1, keepdims=True), 1e-300)
        passed = np.zeros(len(sizes), dtype=bool)
        for _ in sizes:
            passed = (errors <= share * (loads + terms @ passed)) | (sizes < UNDERFLOW)
        if passed.all():
            return x
        # The matrix may just be ill-conditioned. Then a refinement is small, and it works.
        correction, units = self._attempt(task, residual), self._units(task.transpose)[1]
        (change,) = self._fields.sizes(correction)
        (left,) = magnitudes.errors(sizes, self._residual(task, x + correction))
        small = (
            change / units <= max(1e-4, _SLACK * (tolerance or 0)) * (sizes / units)[~passed].max()
        )
        if not (passed | (small & (left <= np.maximum(0.1 * errors, _EXACT)))).all():
            raise StateSolveError(f"{self.plan.description} left a large residual: {SINGULAR}")
        return x + correction

    def size_in_bytes(self) -> float:
        """About the memory of the matrix and its solver on this rank."""
        copy = 0.0 if self.backend.mat is self.mat else bytes_of(self.mat)
        return (
            self.backend.size_in_bytes()
            + copy
            + 16.0 * self._fields.count * len(self._fields.labels)
        )

    def destroy(self) -> None:
        self.backend.destroy()
        self.backend.mat.destroy()
        self._matrix.destroy()
