"""The sources of a survey: which are independent, and ∂F/∂u of all from the cell tensor.

Both rest on couplings that the sources share, and that are linear in each source's own state. If
all couplings are such, a source whose state is a linear combination of other states has the same
combination of their tangents.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse

from .._forms.dependence import dependence
from .._mpi.collective import Array, Indices, anywhere
from .._petsc import events
from .._petsc.combination import LinearCombination
from .._petsc.fields import Fields
from .._states.block import StateBlock
from .._states.coupling import MatrixCoupling
from .._states.equation import Equation
from .._variables.coefficients import Input, entries, restoring
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.matrices import FormMatrix
from .._workspace.workspace import Snapshot, Workspace
from .cell_tensor import CellTensor, Ghosts, local_size

_MATRIX_COST = 3
"""About what the assembly of a matrix costs, in assemblies of a vector."""
_BYTES_PER_ENTRY, _BYTES_PER_ASSEMBLED = 14, 28
"""About what a cell tensor takes for each of its entries, and for each entry of one assembly."""


class Sources:
    """Finds the cheapest block that gives the tangents of all equations of `block`.

    Args:
        workspace: The problem's.
        block: Its equations are the sources. If there are several, they are linear.
        budget: The bytes that a cell tensor may take on each rank.
        tensors: Those of the other surveys, to which any new one is added.
    """

    def __init__(
        self, workspace: Workspace, block: StateBlock, budget: float, tensors: "Tensors"
    ) -> None:
        self._block, self._budget = block, budget
        self._shared = _shared_couplings(workspace, block.equations, tensors)

    def at(self, snapshot: Snapshot) -> tuple[StateBlock, LinearCombination]:
        """Return a block of independent sources, and how the tangents of all follow from theirs."""
        block, count = self._block, len(self._block.equations)
        shared = [coupling for coupling in self._shared if coupling.has_equal_data()]
        is_linear = len(shared) * count == len(block.couplings) and not block.has_lifts
        combination = block.combination
        has_dependent = 0 < len(combination.basis) < count
        if not (is_linear and has_dependent and self._states_combine(snapshot.values)):
            combination = LinearCombination.none(count)
        basis = combination.basis
        equations = [block.equations[index] for index in basis]
        shared = [coupling for coupling in shared if coupling.tensor_pays(len(basis), self._budget)]
        replaced = {plain for coupling in shared for plain in coupling.couplings}
        couplings = [pair for pair in StateBlock(equations).couplings if pair[1] not in replaced]
        for coupling in shared:
            place = (slice(None), block.unknowns.slices[coupling.test])
            couplings.append((place, TensorOverSources(coupling, basis)))
        return StateBlock(equations, couplings), combination

    def _states_combine(self, values: Values) -> bool:
        """Whether the states combine as their loads do. No load sees the Dirichlet values."""
        states = self._block.take(values)
        # Apart, so that large boundary values cannot hide an error inside, nor the reverse.
        parts = (self._block.operator.fields, self._boundary_fields)
        return all(self._block.combination.holds(part, states).all() for part in parts)

    @cached_property
    def _boundary_fields(self) -> Fields:
        fields = self._block.operator.fields
        free = np.setdiff1d(np.arange(len(fields.labels)), fields.fixed)
        return Fields(fields.comm, fields.labels, fields.count, free)


def _shared_couplings(
    workspace: Workspace, equations: Sequence[Equation], tensors: "Tensors"
) -> "list[_SharedCoupling]":
    """Return the couplings that all equations have, if there are several equations."""
    if len(equations) == 1:
        return []
    alike: dict[Hashable, list[tuple[MatrixCoupling, Variable, Variable]]] = {}
    for index, equation in enumerate(equations):
        own = {y: number for number, y in enumerate(equation.variables)}
        for test, coupling in equation.outer:
            if not isinstance(coupling.builder, FormMatrix):
                continue
            variables = [workspace.variable_of(f) for f in coupling.builder.inputs]
            states = [x for x in variables if x is not None and x in own]
            # Each input is an unknown by its number, another variable, or None for data.
            roles = tuple(x and own.get(x, x) for x in variables)
            key = (own[test], coupling.source, coupling.factor, coupling.builder.identity, roles)
            members = alike.setdefault(key, [])
            if len(states) == 1 and len(members) == index:
                members.append((coupling, test, states[0]))
    shared = []
    for kind, members in alike.items():
        if len(members) == len(equations):
            couplings, tests, states = map(list, zip(*members, strict=True))
            first = couplings[0]
            if kind not in tensors and dependence(first.form, [states[0].coefficient]).vanishes:
                tensor = CellTensor(workspace, first.form, tests[0], states[:1], first.source)
                tensors[kind] = _ModelTensor(tensor, first.builder.inputs)
            if kind in tensors:
                shared.append(_SharedCoupling(tensors[kind], couplings, tests[0], states))
    return shared


@dataclass(eq=False)
class _ModelTensor:
    """The tensor of the first survey with a kind of coupling, whose form has these `inputs`."""

    tensor: CellTensor
    inputs: Sequence[Input]

    @cached_property
    def pairs(self) -> "PairTensor":
        """The tensor, compiled and laid out."""
        return PairTensor(self.tensor)


Tensors: TypeAlias = dict[Hashable, _ModelTensor]
"""The tensors of a problem. Surveys that differ only in data, such as a wavenumber, share one."""


class _SharedCoupling:
    """One form in the equations of all sources, which is linear in each source's own state.

    Args:
        model: The tensor of the form, perhaps with the data of another survey.
        couplings: The coupling of each source.
        test: The first source's unknown in whose equations the form is.
        states: The unknown of each source that the form is linear in.
    """

    def __init__(
        self,
        model: _ModelTensor,
        couplings: Sequence[MatrixCoupling],
        test: Variable,
        states: Sequence[Variable],
    ) -> None:
        self.model, self.couplings, self.test, self.states = model, couplings, test, states
        self._comm, self.tensor, own = test.comm, model.tensor, couplings[0].builder.inputs

        def differing(inputs: Sequence[Input]) -> list[tuple[Input, Input]]:
            pairs = zip(own, inputs, strict=True)
            return [(f, g) for f, g in pairs if f is not g and f is not states[0].coefficient]

        self._data_pairs = [pair for c in couplings for pair in differing(c.builder.inputs)]
        self._model_pairs = differing(model.inputs)

    def has_equal_data(self) -> bool:
        """Whether the Functions and Constants in which the forms differ have equal values."""
        differ = any((entries(f) != entries(g)).any() for f, g in self._data_pairs)
        return not anywhere(self._comm, differ)

    def contracted(self, states: Array) -> Array:
        """Return `PairTensor.contracted`, with this survey's data in place of the model's."""
        changes = [(entries(theirs), entries(ours).copy()) for ours, theirs in self._model_pairs]
        with restoring(target for target, _ in changes):
            for target, values in changes:
                target[:] = values
            return self.model.pairs.contracted(states)

    def tensor_pays(self, sources: int, budget: float) -> bool:
        """Whether the tensor takes less work than the couplings of so many sources, and fits."""
        tensor = self.tensor
        if not tensor.is_possible:
            return False
        # For each of its entries, a parameter takes one vector a source, or else one matrix.
        break_even = _MATRIX_COST if tensor.control.is_replicated else tensor.assemblies
        cells = len(tensor.test.coefficient.function_space.dofmap.list)
        each = _BYTES_PER_ENTRY + _BYTES_PER_ASSEMBLED / tensor.assemblies
        need = cells * tensor.entries_per_cell * each
        return sources > break_even and self._comm.allreduce(need, MPI.MAX) <= budget


class PairTensor:
    """The tensor T, as a matrix with a row for each pair (i, m). It lasts for all iterates.

    The cells keep their own entries in that matrix, since merging them would cost more than its one
    product with the states. All indices are local, ghosts included.

    Attributes:
        tests: The i of each pair, in ascending order.
        controls: The m of each pair.
        by_test: The matrix that sums the pairs of each i. Its entries are set for each product.
    """

    def __init__(self, tensor: CellTensor) -> None:
        self._cells = cells = tensor.cells
        width = local_size(tensor.control)
        keys = (cells.test_dofs.astype(np.int64) * width + cells.control_dofs.T[:, :, None]).ravel()
        order = np.argsort(keys)
        keys = keys[order]
        starts = np.flatnonzero(np.append(len(keys) > 0, keys[1:] != keys[:-1]))
        self.tests, self.controls = np.divmod(keys[starts], width)
        self._places = np.empty_like(order)
        self._places[order] = np.arange(len(order))
        self._places = self._places.reshape(len(tensor.within_cell), cells.test_dofs.size)
        # `order` counts over m, the cells and i, in this order. Each key has all j of its cell.
        cell_count, rows = cells.test_dofs.shape
        columns = cells.state_dofs.take(order // rows % max(cell_count, 1), axis=0)
        ends = np.append(starts, len(keys)) * columns.shape[1]
        shape = (len(starts), local_size(tensor.states[0]))
        self._matrix = _csr(np.zeros(columns.size), columns.ravel(), ends, shape)
        pairs = np.arange(len(starts))
        ends = self.tests.searchsorted(np.arange(local_size(tensor.test) + 1))
        self.by_test = _csr(np.zeros(len(pairs)), pairs, ends, (len(ends) - 1, len(pairs)))

    @cached_property
    def by_control(self) -> list[tuple[Indices, Indices]]:
        """The m that have equally many pairs, with a row of its pairs for each."""
        order, counts = np.argsort(self.controls, kind="stable"), np.bincount(self.controls)
        starts = counts.cumsum() - counts
        alike = {count: np.flatnonzero(counts == count) for count in np.unique(counts) if count}
        return [(m, order[starts[m, None] + np.arange(count)]) for count, m in alike.items()]

    def contracted(self, states: Array) -> Array:
        """Return Σ_j T_ijm x_j at the loaded values, with a column for each row x of `states`."""
        # NumPy moves short rows four times as fast if each is one item.
        row = np.dtype((np.void, self._matrix.data.itemsize * self._cells.state_dofs.shape[1]))
        for m, places in enumerate(self._places):
            self._matrix.data.view(row).put(places, self._cells.assemble(0, m).ravel().view(row))
        contracted: Array = self._matrix @ states.T
        return contracted


class TensorOverSources:
    """The `Coupling` of the sources with these indices. It serves one snapshot only."""

    def __init__(self, shared: _SharedCoupling, indices: Indices) -> None:
        self.source, self.form = shared.tensor.control, shared.tensor.form
        self._shared, self.factor, self.test = shared, shared.couplings[0].factor, shared.test
        self._states = [shared.states[index] for index in indices]
        workspace, count = shared.tensor.workspace, len(indices)
        self._state_ghosts = Ghosts.shared(workspace, "sources", shared.states[0], count)
        self._test_ghosts = Ghosts.shared(workspace, "sources", shared.tensor.test, count)
        self._control_ghosts = Ghosts.shared(workspace, "control", self.source, 1)
        self._matrices: scipy.sparse.bsr_array | None = None

    @property
    def pairs(self) -> PairTensor:
        return self._shared.model.pairs

    def hand_over(self, snapshot: Snapshot) -> Array:
        """Return Σ_j T_ijm x_j with a row for each pair, and keep it no longer."""
        values: Array = self._contracted(snapshot).data[:, 0]
        self._matrices = None
        return values

    def _contracted(self, snapshot: Snapshot) -> scipy.sparse.bsr_array:
        """Return the k matrices Σ_j T_ijm x_j, as the map from λ to a sum over the sources.

        Each pair (i, m) has a row with one block of k entries.
        """
        if self._matrices is None:
            shared, count = self._shared, len(self._states)
            owned = np.array([snapshot.values.at(x, None) for x in self._states])
            snapshot.load(None)
            with events.ASSEMBLY:
                values = shared.contracted(self._state_ghosts.forward(owned))
            layout = (values[:, None, :], self.pairs.tests, np.arange(len(values) + 1))
            shape = (len(values), local_size(shared.tensor.test) * count)
            self._matrices = scipy.sparse.bsr_array(layout, shape=shape, blocksize=(1, count))
        return self._matrices

    def apply(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        values, pairs = self._contracted(snapshot).data[:, 0], self.pairs
        (direction,) = self._control_ghosts.forward(change.at(self.source, None)[None])
        (self.factor * direction).take(pairs.controls, out=pairs.by_test.data, mode="clip")
        return self._test_ghosts.reverse((pairs.by_test @ values).T)

    def adjoint(self, snapshot: Snapshot, level: Level, adjoints: Array, duals: Values) -> None:
        by_pair = self._contracted(snapshot) @ self._test_ghosts.forward(adjoints).T.ravel()
        sums = np.bincount(self.pairs.controls, by_pair, local_size(self.source))
        duals.at(self.source, None)[:] += self._control_ghosts.reverse(self.factor * sums[None])[0]

    def finish(self, snapshot: Snapshot, duals: Values) -> None:
        """Nothing is held back."""


def _csr(
    values: Array, columns: Indices, starts: Indices, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """Return the matrix with indices of 32 bits where these suffice, which is faster."""
    index = np.int32 if len(values) <= np.iinfo(np.int32).max else np.int64
    layout = (values, columns.astype(index, copy=False), starts.astype(index))
    return scipy.sparse.csr_array(layout, shape=shape)
