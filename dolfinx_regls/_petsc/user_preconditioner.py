"""Runs a preconditioner that holds the user's own code, which knows nothing of our `Balance`.

The Krylov method works on R A C, where the diagonal matrices R and C balance the fields. PETSc's
own preconditioners are built from R P C. Any other is built from A and P as the user wrote them,
and approximates A⁻¹ by some M⁻¹. The Krylov method then gets C⁻¹ M⁻¹ R⁻¹, which leaves the
eigenvalues of the preconditioned matrix as they are in plain PETSc.
"""

from collections.abc import Iterator

from petsc4py import PETSc

from .._mpi.collective import Array
from .errors import called_by_petsc
from .matrices import CONTEXTS
from .options import Options

Factors = tuple[Array | float, Array | float]
"""The diagonals of R and C."""


def holds_users_code(options: Options) -> bool:
    """Whether any preconditioner or inner solver is written in Python, or multiplies by P."""
    kinds = (name for name in options.names() if name.endswith(("pc_type", "_ksp_type")))
    return any(options.get(name) in ("python", "mat") for name in kinds)


class InUsersUnits:
    """The context of a preconditioner that takes the place of the one that `ksp` has.

    Attributes:
        pc: The preconditioner that the user's options have made.
        factors: Those of the matrix that `ksp` works on.
    """

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.pc, outer = ksp.pc, PETSc.PC().createPython(self, ksp.comm)
        self.factors: Factors = (1.0, 1.0)
        ksp.setPC(outer)
        outer.destroy()
        self._load = self.pc.getOperators()[0].createVecLeft()
        CONTEXTS.add(self)

    @called_by_petsc
    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._load.array_w[:] = x.array_r / self.factors[0]
        self.pc.apply(self._load, y)
        y.array[:] /= self.factors[1]

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self.pc.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        self.pc.destroy()
        self._load.destroy()


def python_parts(pc: PETSc.PC) -> Iterator[PETSc.PC]:
    """`pc` if it is written in Python, or else those of its field splits that are, at any depth."""
    if pc.getType() == "python":
        yield pc
    elif pc.getType() == "fieldsplit":
        pc.setUp()
        for inner in pc.getFieldSplitSubKSP():
            yield from python_parts(inner.pc)
