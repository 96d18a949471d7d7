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
from contextlib import contextmanager
from copy import copy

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
    """Solves exactly along the null vectors of a matrix `mat` that has been pinned, for `ksp`."""

    def __init__(self, nullspace: NullSpace, mat: PETSc.Mat, ksp: PETSc.KSP) -> None:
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
        # MINRES needs a positive preconditioner. That of CG may be negative, but then as a whole.
        is_positive = ksp.getType() in ("minres", "symmlq")
        self._signs = np.sign(self._inverse.diagonal()) if is_positive else 1.0

    def apply(self, precondition: Product, r: Array) -> Array:
        shares = self._inverse @ total(self._comm, self._basis @ r)
        x = precondition(r - shares @ self._images)
        shares = self._signs * shares - self._inverse @ total(self._comm, self._images @ x)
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

    def _apply(self, load: PETSc.Vec, result: PETSc.Vec, *, transposed: bool) -> None:
        first, last = (1, 0) if transposed else (0, 1)

        def precondition(r: Array) -> Array:
            self._load.array_w[:] = self.inner[first] * r
            (self.pc.applyTranspose if transposed else self.pc.apply)(self._load, result)
            x: Array = self.inner[last] * result.array_r
            return x

        with np.errstate(all="ignore"):  # PETSc reports a failure of `pc` by infinite entries
            r = load.array_r / self.outer[first]
            x = self.deflation.apply(precondition, r) if self.deflation else precondition(r)
            result.array_w[:] = x / self.outer[last]

    @called_by_petsc
    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        self._apply(load, result, transposed=False)

    @called_by_petsc
    def applyTranspose(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        self._apply(load, result, transposed=True)  # for BiCG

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
    """The context of a preconditioner that applies the transpose of another one, `pc`."""

    def __init__(self) -> None:
        self.pc = PETSc.PC()
        CONTEXTS.add(self)

    @called_by_petsc
    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        self.pc.applyTranspose(load, result)

    @called_by_petsc
    def applyTranspose(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        self.pc.apply(load, result)

    def destroy(self, _: PETSc.PC) -> None:
        self.pc.destroy()


@contextmanager
def stand_ins_for(of_matrix: PETSc.PC) -> Iterator[None]:
    """Have the active options name a stand-in for each of the user's parts with `applyTranspose`.

    The user's class then has one instance, and none that is destroyed before it was set up.
    A part without that method gets a second instance, which is handed Aᵀ and Pᵀ.
    """
    database = PETSc.Options()
    parts = (pc for pc in _in_python(of_matrix) if hasattr(pc.getPythonContext(), "applyTranspose"))
    names = [(pc.getOptionsPrefix() or "") + "pc_python_type" for pc in parts]
    given = {name: database.getString(name) for name in names}
    try:
        for name in given:
            database.setValue(name, f"{__name__}.{_TransposeOf.__name__}")
        yield
    finally:
        for name, value in given.items():
            database.setValue(name, value)


def use_transposes(of_transpose: PETSc.PC, of_matrix: PETSc.PC) -> None:
    """Tie the stand-ins in the preconditioner for Aᵀ to the user's parts in the one for A."""
    for own, other in zip(_in_python(of_transpose), _in_python(of_matrix), strict=True):
        context = own.getPythonContext()
        if isinstance(context, _TransposeOf) and not context.pc:
            context.pc = copy(other)  # a reference of its own, which it may destroy


def _in_python(pc: PETSc.PC) -> Iterator[PETSc.PC]:
    """`pc` if it is written in Python, or else those of its field splits that are, at any depth."""
    if pc.getType() == "python":
        yield pc
    elif pc.getType() == "fieldsplit":
        pc.setUp()
        for inner in pc.getFieldSplitSubKSP():
            yield from _in_python(inner.pc)
