"""A cheap, fixed, symmetric stand-in for the inverse of a positive definite matrix."""

import math

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._mpi.collective import Array
from .matrices import from_rows, owned_rows, random_like
from .methods import ZERO_PIVOT, Plan, default_options
from .options import Options, OptionValue

_QUALITY = {"jacobi": (45, 2e-3), "lines": (45, 2e-3), "amg": (14, 0.45)}
"""For each preconditioner, the most CG iterations for five digits, and the polynomial's error.

By CG's error bound, 45 iterations stand for a condition number of about 55, and 14 for one of about
6. One multigrid cycle is usually within the error of 0.45, so that it needs no polynomial, while
Jacobi's steps are cheap enough for three digits.
"""
_NEGLIGIBLE = 1e-2
"""`_lumped` moves a positive entry to the diagonal if it is below this share of the diagonal.

A larger share makes the lumped matrix a worse preconditioner, and a smaller one leaves the coarse
levels dense.
"""
_FIVE_DIGITS = 1e-5
_BELOW, _ABOVE = 0.97, 1.05
"""The margins on the extreme Lanczos values, which lie inside the spectrum.

An eigenvalue above the interval can make the polynomial indefinite, while one below it only costs
accuracy. Wider margins raise the degree.
"""


class Polynomial:
    """A few Chebyshev iterations, which need no inner products, between measured eigenvalues."""

    def __init__(self, ksp: PETSc.KSP, x: PETSc.Vec, b: PETSc.Vec) -> None:
        self._ksp, self._x, self._b = ksp, x, b

    @classmethod
    def fit(cls, mat: PETSc.Mat, kind: str, plan: Plan, stride: int = 1) -> "Polynomial | None":
        """None if the preconditioner `kind` does not suit `mat`.

        "lines" is Jacobi's, but exact along each line of owned rows that are `stride` apart.
        """
        limit, error = _QUALITY[kind]
        options = default_options("iterative", plan, mat.getBlockSize())
        options |= {"ksp_rtol": _FIVE_DIGITS, "ksp_max_it": limit}
        if kind == "jacobi":
            options["pc_type"] = "jacobi"
        if kind == "lines":
            options |= {
                "pc_type": "bjacobi",
                "sub_pc_type": "ilu",
                "sub_pc_factor_zeropivot": ZERO_PIVOT,
            }
        ksp, (x, b) = PETSc.KSP().create(mat.comm), mat.createVecs()
        fitted = cls(ksp, x, b)
        ksp.setOptionsPrefix(plan.options.prefix)
        coarsened = _lumped(mat) if kind == "amg" and mat.getBlockSize() == 1 else mat
        ksp.setOperators(mat, _lines(mat, stride) if kind == "lines" else coarsened)
        ksp.setComputeSingularValues(True)
        b.array_w[:] = random_like(mat.comm.tompi4py(), b.getLocalSize())
        with plan.options.active(options), plan.options.blamed():
            ksp.setFromOptions()
            ksp.solve(b, x)
        highest, lowest = ksp.computeExtremeSingularValues()
        if ksp.getConvergedReason() <= 0 or not 0 < lowest <= highest:
            fitted.destroy()
            return None
        lowest, highest = _BELOW * lowest, _ABOVE * highest
        degree = math.ceil(
            math.acosh(1 / error) / math.acosh((highest + lowest) / (highest - lowest))
        )
        fixed: dict[str, OptionValue] = {
            "ksp_type": "chebyshev" if degree > 1 else "preonly",
            "ksp_chebyshev_eigenvalues": f"{lowest},{highest}",
            "ksp_norm_type": "none",
            "ksp_max_it": degree,
        }
        fitted._ksp = PETSc.KSP().create(mat.comm)
        fitted._ksp.setOptionsPrefix("regls_polynomial_")
        with Options("regls_polynomial_").active(fixed):
            fitted._ksp.setFromOptions()
        fitted._ksp.setPC(ksp.pc)
        ksp.destroy()
        return fitted

    def solve(self, b: Array) -> Array:
        self._b.array_w[:] = b
        self._ksp.solve(self._b, self._x)
        result: Array = self._x.array_r.copy()
        return result

    def destroy(self) -> None:
        for item in (self._ksp, self._x, self._b):
            item.destroy()


def _lines(mat: PETSc.Mat, stride: int) -> PETSc.Mat:
    """The entries between owned rows that are a multiple of `stride` apart."""
    (first, end), rows = mat.getOwnershipRange(), owned_rows(mat)
    kept = (
        (first <= rows.col)
        & (rows.col < end)
        & ((rows.col - first - rows.row) % max(stride, 1) == 0)
    )
    lines = scipy.sparse.csr_array((rows.data[kept], (rows.row[kept], rows.col[kept])), rows.shape)
    return from_rows(mat.comm.tompi4py(), lines, end - first)


def _lumped(mat: PETSc.Mat) -> PETSc.Mat:
    """A sparser matrix that is no smaller, with the small positive entries moved to the diagonal.

    Those of a mass matrix beside a stiffness matrix would make multigrid's coarse levels dense.
    """
    scale, scaled = mat.getDiagonal(), mat.copy()
    scale.sqrtabs()
    scale.reciprocal()
    scaled.diagonalScale(scale, scale)
    relative = scaled.getValuesCSR()[2]
    scaled.destroy()
    scale.destroy()
    starts, columns, values = mat.getValuesCSR()
    (count, _), (first, _) = mat.getLocalSize(), mat.getOwnershipRange()
    small = (relative > 0) & (relative < _NEGLIGIBLE)
    columns[small] = np.arange(first, first + count).repeat(np.diff(starts))[small]
    rows = scipy.sparse.csr_array((values, columns, starts), shape=(count, mat.getSize()[1]))
    return from_rows(mat.comm.tompi4py(), rows, count)
