"""Matrices that do not determine their solution: the tests for them, and known null spaces.

A small backward error proves little for such a matrix. Each solver therefore gets another test:

    MUMPS                        `has_null_pivots`, after each factorisation
    PETSc's own and CHOLMOD      `recovers_known_vector`, likewise
    all others, and MUMPS too    `floats`, since they pass a balanced load; this brings a warning
    any, for an unbalanced load  `is_null_vector` of the solution, which `Refinement` asks
    any, for a regular matrix    `is_ill_conditioned`; this brings a warning
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._errors import InputError
from .._mpi.collective import Array, anywhere, dot, total
from .factors import mumps_factor
from .fields import Fields
from .matrices import Product, Sparse
from .scaling import Magnitudes, find_balance

SINGULAR = "the matrix is singular; a boundary condition or nullspace= may be missing"
FLOATING = (
    "The matrix of a state is singular: adding a constant or a rigid motion to the solution leaves "
    "F unchanged, so that J may rest on an arbitrary choice. Add the missing boundary condition, "
    "or give the state nullspace=."
)
ILL_CONDITIONED = (
    "The matrix of a state is so ill-conditioned that rounding may change the solution by 1 % or "
    "more. The usual cause is a zone that is over 1e8 times stiffer than its surroundings, through "
    "a coefficient, a penalty or very flat cells. Lower that ratio: at 1e4 the zone is already all "
    "but rigid. If a control sets the coefficient, give it bounds."
)

_RECOVERED = 1e-6
"""A factor that leaves a larger error in a solution of size one is replaced by that of MUMPS.

A singular matrix leaves an error near one, and a regular one about its condition number times
1e-16. A smaller limit would only send more matrices to MUMPS.
"""
_CANCELLED = 1e-14
"""What rounding may leave of the terms of a row, when the matrix is applied to a null vector.

That is some fifty rounding errors. A smaller share misses null vectors, and a larger one takes a
weak support for none.
"""
_CONTRAST = 1e8
"""The estimate of the condition number costs a solve, and waits until rows differ by so much.

A mesh of 1,000 cells across adds a factor of about 1e6, which then reaches `_LARGEST_CONDITION`.
"""
_FAINT = 1e-140
"""Near this size, `Magnitudes.reciprocals` are cut off and would hide a contrast."""
_LARGEST_CONDITION = 1e-2 / np.finfo(float).eps
"""At this condition number, rounding the entries may change the solution by 1 %."""


def has_null_pivots(ksp: PETSc.KSP) -> bool:
    """Whether `ksp` holds a factorisation by MUMPS that has met null pivots."""
    factor = mumps_factor(ksp)
    return factor is not None and bool(factor.getMumpsInfog(28) > 0)


def recovers_known_vector(size: int, multiply_and_solve: Product) -> bool:
    """Whether A⁻¹A leaves a vector as it is. PETSc's own serial factors miss a singular matrix."""
    known = _known_vector(size)
    return np.count_nonzero(np.abs(multiply_and_solve(known) - known) <= _RECOVERED) == size


@lru_cache(maxsize=4)
def _known_vector(size: int) -> Array:
    return 1 + np.cos(np.arange(size)) / 2


def count_zero_rows(magnitudes: Magnitudes) -> int:
    """The number of rows without entries, which are the commonest cause of a singular matrix."""
    local = int((magnitudes.sums.sum(axis=0) == 0).sum())
    return int(magnitudes.fields.comm.allreduce(local))


def is_null_vector(
    magnitudes: Magnitudes, image: Array, sizes: Array, tolerance: float = _CANCELLED
) -> bool:
    """Whether the terms of every row cancel in `image` = A x, if the fields of x have `sizes`."""
    fields = magnitudes.fields
    # A row's coupling with another field may be nothing but rounding, so a typical one counts too.
    between = magnitudes.blocks * (1 - np.eye(fields.count))
    with np.errstate(over="ignore"):
        terms = magnitudes.terms(sizes) + (between @ sizes)[fields.labels]
    return not anywhere(fields.comm, (np.abs(image) > tolerance * terms).any())


def floats(matrix: Sparse, magnitudes: Magnitudes, motions: PETSc.NullSpace | None) -> bool:
    """Whether a constant in one field, or a combination of rigid `motions`, is a null vector."""
    fields = magnitudes.fields
    for sizes in np.eye(fields.count)[fields.populations() > 0]:
        constant = fields.entries(sizes > 0).astype(float)
        if is_null_vector(magnitudes, matrix.apply(constant), sizes):
            return True
    if motions is None:
        return False
    ones = np.ones(fields.count)
    vectors = np.array([motion.array_r for motion in motions.getVecs()]) * fields.free
    images = np.vstack([magnitudes.relative(ones, matrix.apply(vector)) for vector in vectors])
    softest = np.linalg.eigh(total(fields.comm, images @ images.T))[1][:, 0] @ vectors
    size = fields.sizes(softest).max()
    return bool(size > 0) and is_null_vector(magnitudes, matrix.apply(softest), size * ones)


def is_ill_conditioned(magnitudes: Magnitudes, solve: Callable[[Array], Array]) -> bool:
    """Whether the rounded entries of the matrix leave its solution open.

    A very stiff zone that only softer ones hold in place is the usual case. Every row of the
    solution then has a tiny backward error, so that no test of the residual can notice.

    Each field is judged by its response to the sums of |A_ij| over its own rows and columns, which
    has no unit. For one field that response is A⁻¹|A|1, whose largest entry is a lower bound on
    Skeel's condition number, and equal to it if A⁻¹ has no negative entry.
    """
    fields = magnitudes.fields
    if fields.count == 1:  # the same test as below, at a third of its cost for a small matrix
        (most,), (over_least,) = fields.sizes(magnitudes.sums[0], magnitudes.reciprocals).tolist()
        if most * over_least <= _CONTRAST and most > _FAINT:
            return False
    sums = magnitudes.sums[fields.labels, np.arange(len(fields.labels))]
    with np.errstate(over="ignore"):
        reciprocals = np.divide(1.0, sums, out=np.zeros_like(sums), where=sums > 0)
        contrasts = fields.sizes(sums, reciprocals).prod(axis=0)
    for field in np.flatnonzero(contrasts > _CONTRAST):
        load = sums * fields.entries(np.arange(fields.count) == field)
        if fields.sizes(solve(load))[0, field] > _LARGEST_CONDITION:
            return True
    return False


_INDEPENDENT = 1e-10
"""The least share of a given vector that must lie outside the span of the earlier ones.

What is left of it then still has about six digits.
"""
_NULL = 1e-7
"""What a given null vector may leave of the terms of a row.

That is far above `_CANCELLED`, since the user may have computed the vector inexactly. A larger
share would pass smooth vectors that are not null, whose share is about the squared cell size.
"""
_VANISHING = 1e-8
"""A diagonal entry below this share of its row is too small to pin a null vector.

It would leave the pinned matrix with less than half of the digits.
"""


class NullSpace:
    """An orthonormal basis of the null space of a matrix and of its transpose.

    Adding to one diagonal entry for each basis vector makes the matrix regular and changes no
    solution of a compatible system except along the basis. Every solver can then be used.
    """

    def __init__(self, comm: MPI.Comm, vectors: Sequence[Array]) -> None:
        self._comm = comm
        self.basis = np.empty((0, len(vectors[0])))
        for given in vectors:
            remainder = self.project(self.project(given))
            norm = dot(comm, remainder, remainder) ** 0.5
            if not norm > _INDEPENDENT * dot(comm, given, given) ** 0.5:
                raise InputError("The vectors of nullspace are zero or linearly dependent.")
            self.basis = np.vstack([self.basis, remainder / norm])
        self._pins = self._independent_rows()

    def project(self, x: Array) -> Array:
        """Remove the part of `x` in the null space."""
        return x - total(self._comm, self.basis @ x) @ self.basis

    def pinned(self, x: Array) -> Array:
        """`x` plus the null vector that makes it zero at the pins, as a regularised solution is."""
        own = self.basis[:, self._pins]
        sums = total(self._comm, own @ np.column_stack([own.T, x[self._pins]]))
        return x - np.linalg.solve(sums[:, :-1], sums[:, -1]) @ self.basis

    def _independent_rows(self) -> list[int]:
        """Gaussian elimination with partial pivoting; returns the pivot rows owned here."""
        comm, work, rows = self._comm, self.basis.copy(), []
        for index, vector in enumerate(work):
            _, owner = comm.allreduce((np.abs(vector).max(initial=0), comm.rank), op=MPI.MAXLOC)
            factors = None
            if comm.rank == owner:
                rows.append(int(np.abs(vector).argmax()))
                factors = work[index + 1 :, rows[-1]] / vector[rows[-1]]
            work[index + 1 :] -= np.outer(comm.bcast(factors, root=owner), vector)
        return rows

    def regularise(self, matrix: PETSc.Mat, fields: Fields, pmat: PETSc.Mat | None = None) -> None:
        """Check that the basis fits `matrix`, then pin it and its preconditioning matrix."""
        x, y = matrix.createVecs()
        own = Magnitudes(matrix, fields)
        for adjoint, name in ((False, "dF/dy"), (True, "its transpose")):
            magnitudes = Magnitudes(matrix, fields, adjoint=True) if adjoint else own
            for vector, sizes in zip(self.basis, fields.sizes(*self.basis), strict=True):
                x.array_w[:] = vector
                (matrix.multTranspose if adjoint else matrix.mult)(x, y)
                if not is_null_vector(magnitudes, y.array_r, sizes, _NULL):
                    raise InputError(
                        f"nullspace is not a null space of {name}. It must be one of both dF/dy "
                        "and its transpose, and vanish on the Dirichlet dofs."
                    )
        balance = find_balance(own, False, None)
        units = np.ones(fields.count) if balance is None else balance.columns
        shifts = own.terms(units) / units[fields.labels]
        first = matrix.getOwnershipRange()[0]
        for pinned in [matrix] if pmat is None else [matrix, pmat]:
            diagonal = pinned.getDiagonal(y).array_r
            for row in self._pins:
                usable = abs(diagonal[row]) > _VANISHING * shifts[row]
                shift = diagonal[row] if usable else shifts[row] or 1.0
                pinned.setValue(first + row, first + row, shift, addv=PETSc.InsertMode.ADD_VALUES)
            pinned.assemble()
        x.destroy()
        y.destroy()
