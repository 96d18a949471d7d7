"""The derivative of readings by a state, as functionals of its dofs."""

import copy
from collections.abc import Container
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._forms.variables import Variable
from .._mpi.collective import Indices, anywhere, total
from .._petsc.matrices import owned_rows
from .._workspace.workspace import Snapshot
from .integrals import Integrals
from .quantity import SampledExpression

Linear: TypeAlias = SampledExpression | Integrals
"""The quantities whose derivatives are matrices."""


@dataclass(frozen=True, eq=False)
class Functionals:
    """Those that are not zero. The quantity's numbers are counted over all ranks.

    Attributes:
        rows: Each of them, on the entries that this rank owns.
        numbers: Which number each gives.
        own: The numbers that this rank reports.
    """

    rows: scipy.sparse.csr_array
    numbers: Indices
    own: range


def functionals(quantity: Linear, snapshot: Snapshot, y: Variable) -> Functionals | None:
    """None if one of them is not finite."""
    if isinstance(quantity, Integrals):
        rows = snapshot.fetch(quantity.derivatives[y], None).rows
        if anywhere(y.comm, not np.isfinite(rows.data).all()):
            return None
        own = range(rows.shape[0] * (y.comm.rank == 0))
    else:
        matrix = snapshot.fetch(quantity.derivatives[y], None)
        if matrix.any_broken:
            return None
        turned = matrix.mat.transpose(PETSc.Mat())
        rows, own = owned_rows(turned).T.tocsr(), range(*matrix.mat.getOwnershipRange())
        turned.destroy()
    numbers = np.flatnonzero(total(y.comm, np.diff(rows.indptr)))
    return Functionals(rows[numbers], numbers, own)


def without(quantity: Linear, variables: Container[Variable]) -> Linear:
    """With these held fixed."""
    rest = copy.copy(quantity)
    rest.derivatives = {v: b for v, b in quantity.derivatives.items() if v not in variables}  # type: ignore[assignment]
    return rest
