"""Our own factorisations, applied without a KSP, and on several ranks from a whole copy if small.

MUMPS makes about 100 collective calls in each solve on several ranks, and more in a factorisation.
For a small matrix they take longer than the arithmetic. Each rank then factorises the whole matrix
as one rank would, and a solve costs one collective call, which gathers the load. PETSc's
PCREDUNDANT does the same, but hides the factor that the tests for singular matrices need.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array, Indices, anywhere, total
from .errors import is_numerical
from .factors import is_costly, solve_rows
from .matrices import Sparse, bytes_of
from .singularity import has_null_pivots, recovers_known_vector


class Factor:
    """The factor of one matrix, whose entries may change. All methods are collective.

    Args:
        mat: The matrix.
        redundant: Whether each rank factorises a whole copy.

    Attributes:
        mat: What the KSP must be made for: the matrix, or the copy.
        has_failed: Whether the latest factorisation has broken down.
        is_singular: Whether it has found the matrix singular.
    """

    def __init__(self, mat: PETSc.Mat, *, redundant: bool) -> None:
        self._comm, self._given, self._redundant = mat.comm.tompi4py(), mat, redundant
        self._factor, self.mat, self._owned = PETSc.Mat(), mat, slice(None)
        if redundant:
            self._owned = slice(*mat.getOwnershipRange())
            self._counts = np.diff(mat.getOwnershipRanges())
            self._pattern: tuple[Indices, ...] = ()
            self.mat = PETSc.Mat()
            self._copy()
        self._work, self._size = Sparse(self.mat), mat.getSize()[0]
        self._ksp, self._pc = PETSc.KSP(), PETSc.PC()
        self.has_failed = self.is_singular = False

    def _copy(self) -> None:
        """Give the copy the current entries."""
        starts, columns, values = self._given.getValuesCSR()
        parts = zip(*self._comm.allgather((np.diff(starts), columns, values)), strict=True)
        lengths, columns, values = map(np.concatenate, parts)
        starts = np.concatenate([[0], lengths.cumsum()]).astype(PETSc.IntType)
        if self._pattern and all(map(np.array_equal, (starts, columns), self._pattern)):
            self.mat.setValuesCSR(starts, columns, values)
            self.mat.assemble()
            return
        self._pattern = starts, columns
        csr, size = (starts, columns, values), len(lengths)
        self.mat.destroy().createAIJ((size, size), csr=csr, comm=PETSc.COMM_SELF)

    def renew(self, ksp: PETSc.KSP, *, by_mumps: bool) -> None:
        """Factorise `mat` by `ksp`, and set `has_failed` and `is_singular` alike on all ranks."""
        if ksp is not self._ksp:
            self._ksp, self._pc = ksp, ksp.pc
            set_up = ksp.setUp
        else:
            set_up = self._pc.setUp
            if self._redundant:
                self._copy()
                self._pc.setOperators(self.mat, self.mat)
        try:
            set_up()
            failed = bool(self._pc.getFailedReason())
        except PETSc.Error as error:
            # With whole copies any error may strike one rank alone, as a lack of memory does.
            if not (self._redundant or is_numerical(error, self.mat.comm.size)):
                raise
            failed = True
        singular = not (failed or self._take_factor(by_mumps))
        if self._comm.size > 1:
            failed, singular = total(self._comm, np.array([failed, singular])) > 0
        self.has_failed, self.is_singular = bool(failed), bool(singular)

    def _take_factor(self, by_mumps: bool) -> bool:
        """Hold on to the new factor, and return whether it is that of a regular matrix."""
        self._factor.destroy()
        factor, work = self._pc.getFactorMatrix(), self._work
        self._factor = factor
        if by_mumps:
            return not has_null_pivots(self._ksp)
        return recovers_known_vector(self._size, lambda x: work.solve(factor, work.apply(x)))

    @cached_property
    def is_costly(self) -> bool:
        """Whether it pays to iterate with this factor, which the ranks may order differently."""
        return anywhere(self._comm, is_costly(self._ksp))

    def solve(self, b: Array, *, transposed: bool) -> Array:
        """Return the owned entries of the solution."""
        if self._redundant:
            owned, b = np.ascontiguousarray(b, dtype=float), np.empty(self._size)
            self._comm.Allgatherv(owned, (b, self._counts))
        return self._work.solve(self._factor, b, adjoint=transposed)[self._owned].copy()

    def solve_rows(self, loads: Array, *, transposed: bool) -> Array:
        """Return a solution for each row of `loads`."""
        if self._redundant:
            loads = np.hstack(self._comm.allgather(loads))
        if self._pc.getFactorSolverType() in ("mumps", "cholmod"):
            return solve_rows(self._ksp, loads, transposed)[:, self._owned]
        solutions = np.empty(loads.shape)
        for index, load in enumerate(loads):
            solutions[index] = self._work.solve(self._factor, load, adjoint=transposed)
        return solutions[:, self._owned]

    def size_in_bytes(self) -> float:
        """About the memory of any copy, with its pattern."""
        return 4 / 3 * bytes_of(self.mat) if self._redundant else 0.0

    def destroy(self) -> None:
        """Let go of the factor, which the KSP frees, and of any copy."""
        self._factor.destroy()
        self._pc.destroy()
        self._work.mat = self.mat if self._redundant else PETSc.Mat()
        self._work.destroy()
