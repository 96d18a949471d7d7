"""The Jacobian of few data as a dense matrix, for all surveys together.

A survey's table of sources s by receivers r has the derivative -Σ_i Λ_ri W_(i,m)s by the control's
entry m, where W is the cell tensor contracted with the states. The data are a sparse combination P
of all tables. If they are far fewer than the entries of the tables, as on a resistivity line, a
product with their Jacobian is quicker than one with its factors.

Each rank holds the columns of its own cells. Those of ghost dofs are partial sums, and stay apart.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from .._mpi.collective import Array, Indices, Scalar, maxima
from .._variables.values import Values
from .._variables.variable import Variable
from .._workspace.workspace import Snapshot
from .cell_tensor import Ghosts, local_size
from .sources import TensorOverSources

# Work is counted in entries that a product of a matrix and a vector reads from memory. The factors
# are rounded from timings of the benchmark's surveys. They only move the point of change.
_BY_BLAS = 1 / 7
"""The work of a multiplication within a product of two dense matrices."""
_PER_STATE_ENTRY = 5
"""The work of a sweep for each entry of the states, which it zeroes, adds to and restricts."""
_PER_MOVE = 2
"""The work of gathering or writing an entry, and of a multiplication within a sparse product."""
_SAME_RATIO = 2e-15
"""Matrices are multiples of each other if the ratios of their entries agree to ten roundings."""
_CHUNK, _MOST_DOFS = 2**17, 100
"""So many derivatives of a table are formed at a time, for at most so many dofs. That is 1 MB,
which stays in the cache, and so do the rows that a transposition reads side by side."""


class Factors(NamedTuple):
    """One summand of the Jacobian.

    Attributes:
        coupling: ∂F/∂u of the independent sources of a survey.
        fields: Λ, in the entries of the unknown that the coupling is tested with.
        shares: How all sources follow from the independent ones.
        picks: P, which takes the flattened table to the data.
    """

    coupling: TensorOverSources
    fields: Array
    shares: Array
    picks: scipy.sparse.csr_array


class _Stack:
    """Summands whose tables enter the data alike, but for a factor, as those of wavenumbers do.

    Their tables are added up before they are combined.

    Attributes:
        members: Each summand with its factor.
        data: The data that depend on the tables.
        key: Equal for stacks that add to one matrix.
    """

    def __init__(self, first: Factors) -> None:
        self.members, self.coupling, self.picks = [(first, 1.0)], first.coupling, first.picks
        self.data = np.flatnonzero(np.diff(first.picks.indptr))
        self.key = (first.coupling.source, self.data.tobytes())

    def takes(self, other: Factors) -> bool:
        """Add the summand if it belongs here."""
        ours, theirs = self.picks, other.picks
        if not (
            other.coupling.pairs is self.coupling.pairs
            and len(other.fields) == len(self.members[0][0].fields)
            and ours.shape == theirs.shape
            and np.array_equal(ours.indptr, theirs.indptr)
            and np.array_equal(ours.indices, theirs.indices)
        ):
            return False
        with np.errstate(all="ignore"):
            ratios = theirs.data / ours.data
            if not (ratios.size and np.ptp(ratios) <= _SAME_RATIO * abs(ratios[0])):
                return False
        self.members.append((other, ratios[0]))
        return True

    def add_to(self, transpose: Array, snapshot: Snapshot, *, is_zero: bool) -> None:
        """Add to a matrix with a row for each local entry of the control."""
        pairs, table = self.coupling.pairs, self.picks.shape[1]
        parts = []
        for (coupling, fields, shares, _), factor in self.members:
            contracted = coupling.hand_over(snapshot)
            ghosts = Ghosts.shared(snapshot.workspace, "receivers", coupling.test, len(fields))
            by_dof = np.multiply(ghosts.forward(fields).T, -factor * coupling.factor, order="C")
            parts.append((contracted, shares, by_dof))
        used = np.unique(self.picks.indices)
        combination = self.picks[self.data][:, used]
        step = min(_CHUNK // table + 1, _MOST_DOFS)
        for controls, places in pairs.by_control:
            for start in range(0, len(controls), step):
                some = places[start : start + step]
                tests = pairs.tests[some]
                sources = np.hstack([_of_all(w.take(some, axis=0), mix) for w, mix, _ in parts])
                receivers = np.hstack([by_dof.take(tests, axis=0) for _, _, by_dof in parts])
                tables = (sources.swapaxes(1, 2) @ receivers).reshape(len(some), table)
                rows, added = controls[start : start + step], (combination @ tables.T[used]).T
                transpose[rows] = added if is_zero else transpose[rows] + added


def _of_all(independent: Array, shares: Array) -> Array:
    """Return W for all sources. They may be far more, so that this is done for a few dofs only."""
    return independent if len(shares) == shares.shape[1] else independent @ shares.T


class JacobianPlan:
    """How the sum of some `Factors` would be formed, and what that takes. Collective.

    Attributes:
        bytes: The size of the Jacobian on the rank that has the most of it.
        sweeps: How many sweeps repay its forming; infinity if they are no quicker with it.
    """

    def __init__(self, comm: MPI.Comm, summands: Sequence[Factors]) -> None:
        self.stacks: list[_Stack] = []
        by_factors = forming = 0.0
        for summand in summands:
            if not any(stack.takes(summand) for stack in self.stacks):
                self.stacks.append(_Stack(summand))
            (receivers, dofs), (sources, independent) = summand.fields.shape, summand.shares.shape
            pairs = len(summand.coupling.pairs.tests)
            by_factors += independent * (pairs + dofs * (receivers * _BY_BLAS + _PER_STATE_ENTRY))
            forming += pairs * (sources * receivers * _BY_BLAS + _PER_MOVE * (sources + receivers))
        sizes = {}
        for stack in self.stacks:
            controls, rows = local_size(stack.coupling.source), len(stack.data)
            forming += _PER_MOVE * controls * (stack.picks.shape[1] + stack.picks.nnz + 2 * rows)
            sizes[stack.key] = controls * rows
        counts = np.array([sum(sizes.values()), by_factors, forming])
        size, by_factors, forming = maxima(comm, counts).tolist()
        self.bytes: float = np.dtype(Scalar).itemsize * size
        self.sweeps: float = forming / (by_factors - size) if by_factors > size else np.inf


class DenseJacobian:
    """The Jacobian of a plan at one snapshot. Vectors of data hold those of all ranks."""

    def __init__(self, snapshot: Snapshot, plan: JacobianPlan) -> None:
        self._blocks: dict[Hashable, tuple[Variable, Ghosts, Indices, Array]] = {}
        for stack in plan.stacks:
            is_first = stack.key not in self._blocks
            if is_first:
                x = stack.coupling.source
                ghosts = Ghosts.shared(snapshot.workspace, "control", x, 1)
                transpose = np.zeros((local_size(x), len(stack.data)))
                self._blocks[stack.key] = x, ghosts, stack.data, transpose
            stack.add_to(self._blocks[stack.key][-1], snapshot, is_zero=is_first)

    def add_tangent(self, change: Values, data: Array) -> None:
        """Add this rank's share of the change of the data."""
        for x, ghosts, own, transpose in self._blocks.values():
            data[own] += ghosts.forward(change.at(x, None)[None])[0] @ transpose

    def adjoint(self, data: Array, duals: Values) -> None:
        """Pass the duals of the data, summed over the ranks, on to the variables."""
        for x, ghosts, own, transpose in self._blocks.values():
            duals.at(x, None)[:] += ghosts.reverse((transpose @ data[own])[None])[0]
