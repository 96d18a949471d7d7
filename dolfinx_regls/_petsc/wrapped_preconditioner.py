"""Undoes, around a preconditioner M⁻¹, the two changes that we make to a user's matrix.

Units. The Krylov method works on R A C, where the diagonal matrices R and C balance the fields.
PETSc's own preconditioners are built from R P C. One that holds the user's code knows nothing of R
and C, and is built from A and P as they were written. The Krylov method then gets C⁻¹ M⁻¹ R⁻¹,
which leaves the eigenvalues of the preconditioned matrix as they are in plain PETSc.

Pins. A `NullSpace` with the basis N makes A regular by a pin, which leaves an eigenvalue near zero
for each null vector. A field split cannot see those, and needs more iterations to find them.
With Q = N (NᵀA N)⁻¹ Nᵀ, the preconditioner (I - Q A) M⁻¹ (I - A Q) + Q moves them to one.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array, total
from .errors import called_by_petsc
from .matrices import CONTEXTS, Product
from .options import Options
from .singularity import NullSpace

Factors = tuple[Array | float, Array | float]
"""The diagonals of R and C."""


def holds_users_code(options: Options) -> bool:
    """Whether any preconditioner or inner solver is written in Python, or multiplies by P."""
    kinds = (name for name in options.names() if name.endswith(("pc_type", "_ksp_type")))
    return any(options.get(name) in ("python", "mat") for name in kinds)


class Deflation:
    """Solves exactly along the null vectors of a matrix `mat` that has been pinned."""

    def __init__(self, nullspace: NullSpace, mat: PETSc.Mat) -> None:
        self._comm, self._basis = mat.comm.tompi4py(), nullspace.basis
        # A and Aᵀ have the same null vectors and pins, and so the same images.
        self._images, (x, y) = np.empty_like(self._basis), mat.createVecs()
        for vector, image in zip(self._basis, self._images, strict=True):
            x.array_w[:] = vector
            mat.mult(x, y)
            image[:] = y.array_r
        x.destroy()
        y.destroy()
        self._inverse = np.linalg.inv(total(self._comm, self._basis @ self._images.T))

    def apply(self, precondition: Product, r: Array) -> Array:
        shares = self._inverse @ total(self._comm, self._basis @ r)
        x = precondition(r - shares @ self._images)
        shares *= np.sign(self._inverse.diagonal())  # MINRES needs a definite preconditioner
        shares -= self._inverse @ total(self._comm, self._images @ x)
        corrected: Array = x + shares @ self._basis
        return corrected


class WrappedPreconditioner:
    """The context of a preconditioner that takes the place of the one that `ksp` has.

    Attributes:
        pc: The preconditioner that the options have made.
        outer: The factors of the matrix that `ksp` works on.
        inner: Those of the matrices that `pc` is built from.
        deflation: That of the matrix, if it has pins.
    """

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.outer: Factors = (1.0, 1.0)
        self.inner: Factors = (1.0, 1.0)
        self.deflation: Deflation | None = None
        self.pc, wrapper = ksp.pc, PETSc.PC().createPython(self, ksp.comm)
        ksp.setPC(wrapper)
        wrapper.destroy()
        self._load = self.pc.getOperators()[0].createVecLeft()
        CONTEXTS.add(self)

    def _precondition(self, work: PETSc.Vec, r: Array) -> Array:
        self._load.array_w[:] = self.inner[0] * r
        self.pc.apply(self._load, work)
        x: Array = self.inner[1] * work.array_r
        return x

    @called_by_petsc
    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        precondition = partial(self._precondition, result)
        with np.errstate(all="ignore"):  # PETSc reports a failure of `pc` by infinite entries
            r = load.array_r / self.outer[0]
            x = self.deflation.apply(precondition, r) if self.deflation else precondition(r)
            result.array_w[:] = x / self.outer[1]

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self.pc.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        self.pc.destroy()
        self._load.destroy()


def unwrapped(ksp: PETSc.KSP) -> PETSc.PC:
    """The preconditioner that the options of `ksp` have made."""
    context = ksp.pc.getPythonContext() if ksp.pc.getType() == "python" else None
    return context.pc if isinstance(context, WrappedPreconditioner) else ksp.pc


class _TransposeOf:
    """The context of a preconditioner that applies another one's transpose."""

    def __init__(self, pc: PETSc.PC) -> None:
        self._pc = pc
        CONTEXTS.add(self)

    @called_by_petsc
    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        self._pc.applyTranspose(load, result)

    def destroy(self, _: PETSc.PC) -> None:
        self._pc.destroy()


def use_transposes(of_transpose: PETSc.PC, of_matrix: PETSc.PC) -> None:
    """Have the preconditioner for Aᵀ use each `applyTranspose` in the user's one for A.

    A part without that method stays as it is: a second instance, which is handed Aᵀ and Pᵀ.
    """
    for own, other in zip(_in_python(of_transpose), _in_python(of_matrix), strict=True):
        if hasattr(other.getPythonContext(), "applyTranspose"):
            own.setPythonContext(_TransposeOf(other))


def _in_python(pc: PETSc.PC) -> Iterator[PETSc.PC]:
    """`pc` if it is written in Python, or else those of its field splits that are, at any depth."""
    if pc.getType() == "python":
        yield pc
    elif pc.getType() == "fieldsplit":
        pc.setUp()
        for inner in pc.getFieldSplitSubKSP():
            yield from _in_python(inner.pc)
