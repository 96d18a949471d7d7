"""Linear solvers for the blocks of the metric. Their solves are not among a run's counts."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array, Mask, anywhere
from .._petsc.blocks import cut_out, into_rows, row_sizes, saddle_point, scaled
from .._petsc.fields import Fields
from .._petsc.linear_solver import LinearSolver
from .._petsc.matrices import Product, from_rows, random_like, vector
from .._petsc.methods import Plan, choose_methods
from .._petsc.options import Options

PREFIX = "regls_metric_"
_RECOVERED = 1e-4
"""A matrix counts as regular if a solve recovers entries between 1 and 3 to this error.

That passes condition numbers up to about 1e12, which penalties of a high order need. A singular
matrix leaves an error near one.
"""
_ROOM_FOR_PIVOTS = {"icntl_14": 500}
"""Zeros on the diagonal delay pivots, for which MUMPS gets this percentage of extra memory.

With too little the factorisation fails, while too much only reserves memory.
"""
_PAIRED_PIVOTS = {"icntl_6": 5, "icntl_12": 2}
"""On one rank MUMPS can pair most of the zeros on the diagonal beforehand."""


class Destroyable(Protocol):
    def destroy(self) -> None: ...


class Solver(Destroyable, Protocol):
    """An exact or approximate inverse of one matrix."""

    def solve(self, b: Array, /) -> Array: ...


def plan_for(
    fields: Fields, dimension: int, *, elliptic: bool = False, options: Options | None = None
) -> Plan:
    """Choose the methods for a matrix in these fields. Only an `elliptic` one gets multigrid."""
    comm, options = fields.comm, options or Options(PREFIX)
    size, dimension = comm.allreduce(len(fields.labels)), min(max(dimension, 1), 3)
    methods = choose_methods(
        "auto", options, size=size, ranks=comm.size, dimension=dimension, elliptic=elliptic
    )
    return Plan(methods, options, dimension, fields=fields)


def is_regular(comm: MPI.Comm, product: Product, inverse: Product, free: Mask) -> bool:
    """Return whether a vector in the `free` entries is recovered from its image."""
    known = free * (2 + np.cos(random_like(comm, free.size)))
    try:
        error = inverse(product(known).copy()) - known
    except StateSolveError:
        return False
    return not anywhere(comm, (np.abs(error) > _RECOVERED).any())


class SaddlePointSolver:
    """Solves with the reduced Hessian TᵀHT, which is dense, by one sparse factorisation.

    The stacked vector z = T x holds a change x of the controls, and then the changes of the states
    that A z = 0 gives. The solution minimises ½ zᵀHz - bᵀx subject to those equations.

    Args:
        hessian: H, which is destroyed.
        jacobian: A, with a row for each entry of the states. It is destroyed too.
        free: The entries of x that may differ from zero.
        units: About the sizes of the entries of z.
        fields: The fields of z and then of the multipliers. These differ by powers of the mesh
            size, so that each is checked on its own.
        dimension: The dimension of space and time.
        prefix: The prefix of the PETSc options.
        pivoting: Further controls of MUMPS.
    """

    def __init__(
        self,
        hessian: PETSc.Mat,
        jacobian: PETSc.Mat,
        free: Mask,
        units: Array,
        fields: Sequence[Fields],
        dimension: int,
        prefix: str,
        pivoting: Mapping[str, float],
    ) -> None:
        comm = fields[0].comm
        self._units = free * units[: free.size]
        self._size = units.size + jacobian.getLocalSize()[0]
        # In these units all blocks are of order one, whatever the user's are.
        scale = vector(comm, units)
        hessian.diagonalScale(scale, scale)
        jacobian.diagonalScale(None, scale)
        scale.destroy()
        rows = into_rows(jacobian)
        jacobian = from_rows(comm, scaled(1 / row_sizes(rows), rows).tocsr(), units.size)
        matrix = saddle_point(hessian, jacobian)
        hessian.destroy()
        jacobian.destroy()
        cut_out(matrix, np.pad(~free, (0, self._size - free.size)), 1.0)
        mumps = {**_ROOM_FOR_PIVOTS, **(_PAIRED_PIVOTS if comm.size == 1 else {}), **pivoting}
        options = Options(prefix, {f"mat_mumps_{name}": value for name, value in mumps.items()})
        plan = plan_for(Fields.joined(fields, np.flatnonzero(~free)), dimension, options=options)
        self._solver = LinearSolver(matrix, plan)

    def solve(self, b: Array) -> Array:
        load = np.pad(self._units * b, (0, self._size - b.size))
        return self._units * self._solver.solve(load)[: b.size]

    def destroy(self) -> None:
        self._solver.destroy()
