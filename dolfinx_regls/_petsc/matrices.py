"""PETSc matrices and vectors that work on each rank's NumPy array of owned entries."""

import weakref
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._errors import InputError
from .._mpi.collective import Array
from .errors import called_by_petsc

Product = Callable[[Array], Array]
LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


def check_index_range(comm: MPI.Comm, what: str, local: int, op: MPI.Op = MPI.SUM) -> None:
    """Refuse a count, combined over the ranks by `op`, that PETSc's integers would wrap around."""
    count = comm.allreduce(int(local), op=op) if comm.size > 1 else local
    if count > LARGEST_INDEX:
        raise InputError(
            f"There are {count:,} {what}, but this PETSc counts up to {LARGEST_INDEX:,}. "
            "Use fewer, or a PETSc built with --with-64-bit-indices."
        )


def vector(comm: MPI.Comm, owned: Array) -> PETSc.Vec:
    """A new vector with a copy of `owned`."""
    result = PETSc.Vec().createMPI((owned.size, PETSc.DETERMINE), comm=comm)
    result.array[:] = owned.reshape(-1)
    return result


def like(template: PETSc.Vec, owned: Array) -> PETSc.Vec:
    """A new vector with the layout of `template` and a copy of `owned`."""
    result = template.duplicate()
    result.array[:] = owned
    return result


def times(matrix: PETSc.Mat, x: PETSc.Vec) -> PETSc.Vec:
    """The product as a new vector."""
    result = matrix.createVecLeft()
    matrix.mult(x, result)
    return result


def from_rows(comm: MPI.Comm, rows: scipy.sparse.csr_array, owned_columns: int) -> PETSc.Mat:
    """A distributed matrix from this rank's rows, whose column indices are global."""
    rows.sum_duplicates()
    check_index_range(comm, "matrix entries on one rank", rows.nnz, MPI.MAX)
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    sizes = ((rows.shape[0], PETSc.DETERMINE), (owned_columns, rows.shape[1]))
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def owned_rows(matrix: PETSc.Mat) -> scipy.sparse.coo_array:
    """The inverse of `from_rows`."""
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape).tocoo()


def bytes_of(matrix: PETSc.Mat) -> float:
    """About the memory that the sparse matrix takes on this rank."""
    nonzeros = matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
    # An entry is a double and a 32-bit column. The rest is for the rows and for the object itself.
    return float(12 * nonzeros + 24 * matrix.getLocalSize()[0] + 8_000)


class Sparse:
    """An assembled matrix with the work vectors for its products."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        # The vectors wrap arrays of our own, since PETSc's access costs as much as a small product.
        self._arrays = [np.zeros(local, dtype=PETSc.ScalarType) for local in mat.getLocalSize()]
        self._left, self._right = (
            PETSc.Vec().createWithArray(array, size, comm=mat.comm)
            for array, size in zip(self._arrays, mat.getSizes(), strict=True)
        )

    def apply(self, x: Array, *, adjoint: bool = False) -> Array:
        """The product with A or Aᵀ, in a buffer that the next product overwrites."""
        left, right = self._arrays
        if adjoint:
            left[:] = x
            self.mat.multTranspose(self._left, self._right)
            return right
        right[:] = x
        self.mat.mult(self._right, self._left)
        return left

    def solve(self, factor: PETSc.Mat, b: Array, *, adjoint: bool = False) -> Array:
        """The solution by a `factor` of the square matrix, in the same buffer."""
        left, right = self._arrays
        left[:] = b
        (factor.solveTranspose if adjoint else factor.solve)(self._left, self._right)
        return right

    @property
    def diagonal(self) -> Array:
        """The diagonal of a square matrix, in the same buffer as a product."""
        return self.mat.getDiagonal(self._left).array_r

    def replace(self, mat: PETSc.Mat) -> None:
        """Take a matrix of the same shape."""
        if mat is not self.mat:
            self.mat.destroy()
            self.mat = mat

    def size_in_bytes(self) -> float:
        return bytes_of(self.mat)

    def destroy(self) -> None:
        for item in (self.mat, self._right, self._left):
            item.destroy()


CONTEXTS: "weakref.WeakSet[object]" = weakref.WeakSet()
"""The Python objects that PETSc's matrix-free matrices and preconditioners own."""


class _Shell:
    """The context through which PETSc calls a matrix-free matrix or a preconditioner."""

    def __init__(self, product: Product, transposed: Product) -> None:
        self.product, self.transposed = product, transposed
        CONTEXTS.add(self)

    @called_by_petsc
    def mult(self, _: PETSc.Mat | PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.product(x.array_r)

    @called_by_petsc
    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.transposed(x.array_r)

    apply = mult  # PETSc's name for the product with a preconditioner


def shell(
    comm: MPI.Comm, shape: tuple[int, int], product: Product, transposed: Product | None = None
) -> PETSc.Mat:
    """A matrix-free matrix of this rank's `shape`; symmetric unless `transposed` is given."""
    if transposed is not None:
        check_index_range(comm, "rows in a matrix", shape[0])
    sizes = [(local, PETSc.DETERMINE) for local in shape]
    matrix = PETSc.Mat().createPython(sizes, _Shell(product, transposed or product), comm=comm)
    matrix.setUp()
    return matrix


def as_product(matrix: PETSc.Mat, *, adjoint: bool = False) -> Product:
    """The matrix as a function of arrays, which skips PETSc where the matrix is our shell."""
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    if isinstance(context, _Shell):
        return context.transposed if adjoint else context.product
    wrapped = Sparse(matrix)
    return lambda x: wrapped.apply(x, adjoint=adjoint).copy()


def precondition(ksp: PETSc.KSP, product: Product) -> None:
    """Make `product` the preconditioner of `ksp`."""
    ksp.pc.setType(PETSc.PC.Type.PYTHON)
    ksp.pc.setPythonContext(_Shell(product, product))


def random_like(comm: MPI.Comm, size: int, seed: int = 0) -> Array:
    """Standard normal entries that differ between ranks and repeat between runs."""
    return np.random.default_rng([seed, comm.rank]).standard_normal(size)
