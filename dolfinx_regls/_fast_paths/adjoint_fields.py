"""The adjoint fields Λ of a survey's receivers, which solve Aᵀ Λ = Cᵀ."""

from mpi4py import MPI

import numpy as np

from .._mpi.collective import Array, Indices, Mask, digest
from .._petsc.combination import LinearCombination, find_combination, solve_combined
from .._petsc.linear_solver import TIGHT, LinearSolver
from .._states.block import StateBlock
from .._switches import fast_paths
from .._workspace.workspace import Snapshot
from .receivers import Receivers


class AdjointFields:
    """Solves Aᵀ Λ = Cᵀ for one set of receivers, and keeps Λ until A changes.

    Attributes:
        bytes: The size of Λ on the rank that has the most of it.
    """

    def __init__(self, block: StateBlock, receivers: Receivers) -> None:
        self._block, self.receivers = block, receivers
        largest = block.unknowns.comm.allreduce(block.unknowns.size, MPI.MAX)
        self.bytes: float = receivers.rows.dtype.itemsize * receivers.rows.shape[0] * largest
        self._loads = np.empty((0, 0))
        self._sources: Array | None = None
        self._combination: LinearCombination | None = None
        self._fields: Array | None = None
        self._solved_for: bytes | None = None

    def combination(self, snapshot: Snapshot) -> LinearCombination:
        """Return how the receivers follow from a few of themselves, and from the sources."""
        block = self._block
        # The block may have been solved at another iterate since.
        is_current = block.solved_for == snapshot.key(block.operator, None)
        is_reciprocal = fast_paths.combined_loads and is_current and block.operator.plan.symmetric
        sources = block.loads if is_reciprocal else None
        if self._combination is None or sources is not self._sources:
            self._sources, self._loads = sources, self.receivers.rows.toarray()
            block.unknowns.restrict(self._loads)
            self._combination = LinearCombination.none(len(self._loads))
            if fast_paths.combined_loads:
                known = None if sources is None else sources[block.combination.basis]
                self._combination = find_combination(block.unknowns.comm, self._loads, known)
        return self._combination

    def known(self, snapshot: Snapshot) -> Array | None:
        """Return Λ if an earlier iterate or call has left it."""
        is_current = self._solved_for == snapshot.key(self._block.operator, None)
        return self._fields if is_current else None

    def solve(self, snapshot: Snapshot, offered: tuple[Indices, Array] | None = None) -> Array:
        """Return Λ, with a row for each receiver.

        `offered` holds some receivers in ascending order, among them the basis of `combination`,
        and their fields from elsewhere. Those are checked and corrected, and not solved for.
        """
        solver, combination, known = self._prepared(snapshot)
        if offered is not None:
            loads = self._loads[combination.basis]
            given = offered[1][offered[0].searchsorted(combination.basis)]
            for load, field in zip(loads, given, strict=True):
                field[:] = solver.refine(load, field, adjoint=True)
            known = np.vstack([known[0], loads]), np.vstack([known[1], given])
            combination = LinearCombination(combination.basis[:0], combination.shares)
        fields = solve_combined(
            solver, self._loads, combination, adjoint=True, tolerance=TIGHT, known=known
        )
        self._block.unknowns.extend(fields)
        self._fields, self._solved_for = fields, snapshot.key(self._block.operator, None)
        return fields

    def _prepared(
        self, snapshot: Snapshot
    ) -> tuple[LinearSolver, LinearCombination, tuple[Array, Array]]:
        """Return the solver, the `combination`, and the loads and states of its known sources."""
        block, basis = self._block, self._block.combination.basis
        solver = snapshot.fetch(block.operator, None)
        solver.magnitudes()  # which finds out whether the matrix is symmetric
        combination = self.combination(snapshot)
        if self._sources is None:
            return solver, combination, (self._loads[:0], self._loads[:0])
        return solver, combination, (self._sources[basis], block.solutions[basis])

    def fingerprint(self, snapshot: Snapshot) -> bytes:
        """Return a hash of A and C, which is the same in other processes if they are."""
        solver, _, _ = self._prepared(snapshot)
        return digest(self._block.unknowns.comm, [*solver.mat.getValuesCSR(), self._loads])

    def from_states(self, snapshot: Snapshot) -> Mask:
        """Return which receivers have a combination of the states for their field."""
        _, combination, (sources, _) = self._prepared(snapshot)
        free: Mask = ~combination.shares[:, len(sources) :].any(axis=1)
        return free

    def some(self, snapshot: Snapshot, receivers: Indices) -> Array:
        """Return the fields of some receivers, unchecked if they are `from_states`."""
        solver, combination, (_, states) = self._prepared(snapshot)
        fields = combination.shares[receivers, : len(states)] @ states
        rest = combination.shares[receivers, len(states) :].any(axis=1)
        fields[rest] = solver.solve_block(self._loads[receivers[rest]], adjoint=True)
        return fields
