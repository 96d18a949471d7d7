"""Iterative refinement: corrects a solution until every row has a small backward error."""

from functools import partial

import numpy as np
from scipy.linalg.blas import idamax

from .._errors import StateSolveError
from .._mpi.collective import Array, Mask, local_largest, maxima
from .._switches import fast_paths
from .backend import Backend
from .fields import UNDERFLOW
from .matrices import Product, Sparse
from .scaling import TINY, Magnitudes
from .singularity import SINGULAR, is_null_vector

ROUGH = 1e-6
"""From this tolerance on, our own Krylov solvers are taken at their word for a single field.

Solves this rough serve the steps and estimates, where an error costs iterations at most. A higher
limit would spend products and corrections on checking them.
"""

_ROUNDING = 1e-15
"""The backward error that rounding leaves in the sum of a row: about five rounding errors."""
_EXACT = 1e-12
"""The backward error that a factorisation may leave unrefined.

A stable one leaves some rounding errors, and this allows for thousands. It is a tenth of `TIGHT`,
so that a factor is no less accurate than a Krylov solve.
"""
_SLACK = 100.0
"""How far the worst row may exceed a solver's own measure of its error.

That measure is a preconditioned norm over all rows. A smaller factor spends corrections on good
solutions, and a larger one passes worse ones.
"""
_APART = 1e-3
"""A field counts as unseen by a Krylov norm if its rows are below this share of another's.

It would be three digits less accurate than asked, which is more than `_SLACK` allows.
"""
_MOST_CORRECTIONS = 8
"""The most corrections of one solution. Each must gain a digit, and most gain far more."""
_PROGRESS = 0.1
"""A correction that leaves more than this share of the error has stalled.

A working solver gains many digits at a time. A larger share would spend solves on one that does not
work.
"""
_VANISHED = 1e-3
"""A field is zero if a correction leaves less than this share of it.

A field with one correct digit would hardly change. A larger share could erase such a field, and a
smaller one takes more corrections.
"""
_DETERMINED = 1e-8
"""A factor is suspect if the residual exceeds this share of the load.

That is half of the digits. A suspect solution costs one more solve, so that a smaller share only
costs time, while a larger one could pass a singular matrix.
"""
_KRYLOV_DETERMINED, _KRYLOV_GAIN = 1e-3, 1e6
"""The same share for a Krylov solver, which rises to `_KRYLOV_GAIN` times its tolerance.

It is larger, because such a solver stops on a preconditioned residual, which can be far smaller
than the true one.
"""
_SMALL_CORRECTION = 1e-4
"""A regular matrix needs no correction beyond this share of the solution.

A correction is about the condition number times 1e-16, so that this passes condition numbers up to
about 1e12. That of a singular matrix is as large as the solution.
"""


def _passes(error: Array | float, load: Array | float, size: Array | float) -> Mask | bool:
    """Whether a residual is small beside the solution and the load. Rows are over their sums."""
    return (error <= _EXACT * size) & (size < np.inf) & (error <= _DETERMINED * load)


class Refinement:
    """Checked solves with A, or with Aᵀ if `adjoint`, for as long as A keeps its entries.

    Args:
        backend: The solver, whose answers are not trusted.
        matrix: A, in the user's units.
        magnitudes: The row sums of A, or with `adjoint` of Aᵀ.
        adjoint: Whether the solves are with Aᵀ.
    """

    def __init__(
        self, backend: Backend, matrix: Sparse, magnitudes: Magnitudes, *, adjoint: bool
    ) -> None:
        self._backend, self._plan, self._matrix = backend, backend.plan, matrix
        self._magnitudes, self._fields, self._adjoint = magnitudes, magnitudes.fields, adjoint
        # With one field, the test for symmetry is stricter than that of the residual.
        self._transposes = adjoint and not (self._plan.symmetric and self._fields.count == 1)

    def solve(
        self,
        method: str,
        b: Array,
        tolerance: float,
        base: Array | None = None,
        x: Array | None = None,
    ) -> Array:
        """Solve as `LinearSolver.solve` does, by one method. A given `x` is only corrected.

        Raises:
            StateSolveError: If the corrections get nowhere, or the matrix is singular.
        """
        backend = self._backend
        if x is None:
            x = backend.solve(method, b, self._adjoint, tolerance, base)
        factorised = backend.tolerance is None
        rough = not factorised and tolerance >= ROUGH and not backend.chosen
        fused = factorised and fast_paths.fused_checks
        if self._fields.count == 1 and (rough or (fused and self._is_exact(b, x))):
            return x

        solve = partial(backend.solve, method, adjoint=self._adjoint, tolerance=tolerance)
        allowed = max(_SLACK * (backend.tolerance or 0.0), _EXACT)
        x, residual, sizes = self._refine(solve, b, x, base, allowed)
        if rough:
            return x
        errors, loads = self._magnitudes.errors(sizes, residual, b)
        if errors.max() > _SLACK * allowed:
            raise StateSolveError(
                f"{self._plan.description} left a large residual. If it is iterative, use "
                'linear_solver="direct" without a pc_type, or for a saddle point give a form P '
                f"whose blocks have the sizes of the matrix's. If it is a factorisation, {SINGULAR}"
            )
        suspect = self._suspect_fields(errors, loads, sizes, b, base)
        if not suspect.any():
            return x

        # The matrix may just be ill-conditioned. Then one more correction is small, and it works.
        correction = solve(residual)
        x = x + correction
        (left,) = self._magnitudes.errors(sizes, self._residual(b, x))
        works = self._is_small(correction, sizes, suspect)
        works &= left <= np.maximum(_PROGRESS * errors, _EXACT)
        # A huge null vector leaves only rounding, whose correction may be small by chance.
        if not works[suspect].all() or self._is_null(x if base is None else base + x, suspect):
            raise StateSolveError(f"{self._plan.description} left a large residual: {SINGULAR}")
        return x

    def _residual(self, b: Array, x: Array) -> Array:
        with np.errstate(invalid="ignore"):  # `_refine` reports NaN
            return b - self._matrix.apply(x, adjoint=self._transposes)

    def _is_exact(self, b: Array, x: Array) -> bool:
        """All the tests of `solve` for a factorisation of one field, in one reduction."""
        comm, reciprocals = self._fields.comm, self._magnitudes.reciprocals
        image, load, size = self._matrix.apply(x, adjoint=self._transposes), 0.0, 0.0
        if len(x):  # too small a load only fails this test, and any NaN shows in the error
            row = idamax(b)
            load, size = abs(b.item(row)) * reciprocals.item(row), abs(x.item(idamax(x)))
        error = local_largest((b - image) * reciprocals) if load < np.inf else np.inf
        largest = error, load, size
        return bool(_passes(*(largest if comm.size == 1 else maxima(comm, np.array(largest)))))

    def are_exact(self, loads: Array, solutions: Array) -> Mask:
        """Which rows of `solutions`, from a factorisation, pass that test and need no `solve`."""
        if self._fields.count > 1 or not fast_paths.fused_checks:
            return np.zeros(len(loads), dtype=bool)
        work, largest = np.empty(loads.shape), []
        for index, x in enumerate(solutions):
            work[index] = self._matrix.apply(x, adjoint=self._transposes)
        with np.errstate(invalid="ignore"):
            work -= loads
        reciprocals = self._magnitudes.reciprocals
        for rows, weights in ((work, reciprocals), (loads, reciprocals), (solutions, 1.0)):
            np.multiply(np.abs(rows, out=work), weights, out=work)
            largest.append(work.max(axis=1, initial=0.0))
        return np.asarray(_passes(*maxima(self._fields.comm, np.array(largest))))

    def _refine(
        self, solve: Product, b: Array, x: Array, base: Array | None, allowed: float
    ) -> tuple[Array, Array, Array]:
        """Correct x until the backward errors are `allowed`, or stall.

        Returns:
            The corrected x, its residual, and the sizes of its fields.
        """
        fields, magnitudes, backend = self._fields, self._magnitudes, self._backend
        iterative = backend.tolerance is not None
        previous = np.full(fields.count, np.inf)
        behind = np.ones(fields.count, dtype=bool)
        # A field that no Krylov norm has seen yet may be wrong at any backward error.
        seen = np.full(fields.count, not iterative)
        for number in range(_MOST_CORRECTIONS + 1):
            sizes = fields.sizes(*([x] if base is None else [x, base + x])).max(axis=0)
            if np.isinf(sizes).any():
                raise StateSolveError(f"{self._plan.description} met NaN or infinity")
            residual = self._residual(b, x)
            (errors,) = magnitudes.errors(sizes, residual)
            if iterative and not (number == 0 and self._is_blinded(b, base, sizes)):
                seen |= self._seen(sizes, behind)
            behind = errors > np.where(seen, allowed, _ROUNDING)
            stalled = not (errors[behind] < _PROGRESS * previous[behind]).any()
            if stalled or number == _MOST_CORRECTIONS:
                break
            previous = np.where(behind, errors, np.inf)
            # Rows that hold already would drown the others.
            open_rows = np.abs(magnitudes.relative(sizes, residual)[0]) > _ROUNDING
            residual *= fields.entries(behind) & open_rows
            # The squares in a Krylov norm would underflow for a field that has all but decayed.
            unit = float(np.exp2(np.frexp(fields.sizes(residual).max() + UNDERFLOW)[1]))
            self._plan.tally.linear_solves += iterative
            before, x = x, x + unit * solve(residual / unit)
            # A field that should be zero would keep a relative error of one for ever.
            old, new = fields.sizes(before, x)
            vanished = new < _VANISHED * old
            x[fields.entries(vanished)] = 0.0
            previous[vanished] = np.inf
        return x, residual, sizes

    def _is_blinded(self, b: Array, base: Array | None, sizes: Array) -> bool:
        """Whether the load on penalised rows has filled a norm that is in the units of the rows."""
        if not (self._backend.weighs_rows and self._magnitudes.spread > 1 / _APART):
            return False
        (loads,) = self._fields.sizes(b if base is None else b + self._matrix.apply(base))
        return bool(_APART * self._scaled(loads).max() > self._levels(sizes).max())

    def _scaled(self, rows: Array) -> Array:
        """A number for each field's rows, in the units that the solver works in."""
        return self._backend.factors(self._adjoint)[0] * rows

    def _levels(self, sizes: Array) -> Array:
        """The terms of a typical row of each field, in those units."""
        return self._scaled(self._magnitudes.blocks @ sizes)

    def _seen(self, sizes: Array, among: Mask) -> Mask:
        """The fields whose rows count in a Krylov norm over the rows of the fields `among`."""
        if self._fields.count == 1:
            return among
        levels = self._levels(sizes)
        return (levels >= _APART * levels[among].max()) | (levels == 0)

    def _suspect_fields(
        self, errors: Array, loads: Array, sizes: Array, b: Array, base: Array | None
    ) -> Mask:
        """The fields whose backward errors may be small only because the matrix is singular.

        A singular matrix makes x so large that any residual looks small beside its terms. So a
        field's residual must also be small beside its load, or beside the terms of the fields that
        have passed this test.
        """
        tolerance, magnitudes = self._backend.tolerance, self._magnitudes
        share = _DETERMINED
        if tolerance is not None:
            share = max(_KRYLOV_DETERMINED, _KRYLOV_GAIN * tolerance)
        passed = errors <= share * loads
        if passed.all():
            return ~passed
        if base is not None:
            loads = np.maximum(loads, magnitudes.errors(sizes, b + self._matrix.apply(base))[0])
        terms = magnitudes.blocks * sizes
        terms /= np.maximum(terms.sum(axis=1, keepdims=True), TINY)
        passed[:] = False
        for _ in sizes:
            passed = (errors <= share * (loads + terms @ passed)) | (sizes < UNDERFLOW)
        return ~passed

    def _is_small(self, correction: Array, sizes: Array, suspect: Mask) -> Mask:
        """For each field, whether its correction is small beside the largest suspect field."""
        _, units = self._backend.factors(self._adjoint)
        (changes,) = self._fields.sizes(correction)
        share = max(_SMALL_CORRECTION, _SLACK * (self._backend.tolerance or 0.0))
        small: Mask = changes / units <= share * (sizes / units)[suspect].max()
        return small

    def _is_null(self, x: Array, suspect: Mask) -> bool:
        """Whether the suspect fields of x make up a null vector."""
        part = x * self._fields.entries(suspect)
        (sizes,) = self._fields.sizes(part)
        image = self._matrix.apply(part, adjoint=self._adjoint) * self._fields.free
        return sizes.max() >= UNDERFLOW and is_null_vector(
            self._magnitudes, image, sizes, _ROUNDING
        )
