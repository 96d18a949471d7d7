"""The fast paths of a transient equation, and ∂F/∂u of all its steps from the cell tensor."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from .._forms.dependence import dependence
from .._mpi.collective import Array
from .._petsc.matrices import Sparse
from .._states.block import Block, StateBlock
from .._states.coupling import Coupling, MatrixCoupling
from .._variables.coefficients import entries, restoring
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.workspace import MatrixBuilder, Snapshot, Workspace
from .affine import affine_residuals
from .cell_tensor import CellTensor, Ghosts, local_size

_FEWEST_STEPS = 10
"""Each fast path compiles or assembles some forms of its own, which fewer steps do not repay."""
_MOST_ENTRIES = 1000
"""The most entries of the tensor in one cell. With a control in P1 it admits P2 on tetrahedra, and
Taylor-Hood on triangles if ∂F/∂u holds one state. The memory budget must not decide, or it would
change the rounding."""
_ENTRIES_PER_STEP = 12
"""Each step allows the tensor so many entries in a cell. With Taylor-Hood elements it then takes
about the memory of the matrices that it replaces."""
_STEPS_PER_ASSEMBLY = 4
"""About how many steps repay one assembly for T, which is merged as well as assembled."""


def for_steps(workspace: Workspace, block: Block) -> tuple[Block, list[str]]:
    """Return what stands for `block` in the time steps, and for the log what it spares them."""
    clock = workspace.clock
    if not isinstance(block, StateBlock) or clock is None or clock.last < _FEWEST_STEPS:
        return block, []
    (equation,) = block.equations
    couplings = [
        (place, coupling)
        for (place, _), (y, plain) in zip(block.couplings, equation.outer, strict=True)
        for coupling in _over_steps(workspace, y, plain, clock.last)
    ]
    residuals = affine_residuals(workspace, block.equations)
    choices = [] if residuals is None else ["F from its matrices"]
    if any(isinstance(coupling, TensorOverSteps) for _, coupling in couplings):
        choices.append("dF/du from one tensor")
    return StateBlock(block.equations, couplings, residuals), choices


def _over_steps(
    workspace: Workspace, test: Variable, coupling: MatrixCoupling, steps: int
) -> list[Coupling]:
    """Return what takes the place of a coupling in the equations of `test`: itself, or a tensor."""
    states = [x for x in workspace.variables_among(coupling.builder.inputs) if x.timed]
    if coupling.source.timed or not states or coupling.form is None:
        return [coupling]
    tensor = CellTensor(workspace, coupling.form, test, states, coupling.source)
    on_states = dependence(coupling.form, [x.coefficient for x in states])
    if not (on_states.is_affine and tensor.is_possible):
        return [coupling]
    too_large = tensor.entries_per_cell > min(_ENTRIES_PER_STEP * steps, _MOST_ENTRIES)
    if too_large or steps < _STEPS_PER_ASSEMBLY * tensor.assemblies:
        return [coupling]
    fast = TensorOverSteps(workspace, coupling, tensor)
    if not fast.timeless:
        return [coupling]
    if on_states.vanishes:
        return [fast]
    return [fast, replace(coupling, builder=_WithoutStates(workspace, coupling, fast))]


class _StepTensor:
    """T as a matrix with a row for each pair (i, j) that has an entry, and a column for each m.

    All indices are local, ghosts included. The j of several states follow one another.
    """

    def __init__(self) -> None:
        self.matrix = scipy.sparse.csr_array((0, 0))
        self.tests = self.states = np.empty(0, dtype=np.intp)

    def size_in_bytes(self) -> float:
        arrays = (self.matrix.data, self.matrix.indices, self.tests, self.states)
        return float(sum(array.nbytes for array in arrays))

    def destroy(self) -> None:
        """The matrix holds nothing of PETSc's."""


class TensorOverSteps(MatrixBuilder[_StepTensor]):
    """The `Coupling` of a time step to a steady variable, with no matrix for any one step.

    With the tensor T, a tangent sweep forms the matrix Σ_m T_ijm δu_m once, and multiplies it by
    the x of each step. An adjoint sweep sums λ_i x_j over the steps, and contracts T with that sum.
    """

    def __init__(self, workspace: Workspace, coupling: MatrixCoupling, tensor: CellTensor) -> None:
        self.source, self.form = tensor.control, tensor.form
        self._tensor, self._factor = tensor, coupling.factor
        number_of = {id(x.coefficient): number for number, x in enumerate(tensor.states)}
        inputs = coupling.builder.inputs
        # The shots of one experiment then share T.
        kind = (TensorOverSteps, coupling.builder.kind, *(number_of.get(id(f)) for f in inputs))
        super().__init__(workspace, kind, [f for f in inputs if id(f) not in number_of])
        self._state_ghosts = Ghosts.shared(
            workspace, "states", tensor.states[0], len(tensor.states)
        )
        self._test_ghosts = Ghosts.shared(workspace, "test", tensor.test, 1)
        self._control_ghosts = Ghosts.shared(workspace, "control", tensor.control, 1)

    def create(self) -> _StepTensor:
        return _StepTensor()

    def fill(self, item: _StepTensor) -> None:
        tensor, cells = self._tensor, self._tensor.cells
        size, width = local_size(tensor.states[0]), local_size(tensor.control)
        all_states = len(tensor.states) * size
        # The pair (i, j) is first a row of all that there could be. Columns take no room for those.
        matrix = scipy.sparse.csc_array((local_size(tensor.test) * all_states, width))
        for state, m in np.ndindex(len(tensor.states), len(tensor.within_cell)):
            # The cells' entries are merged after each assembly, so that all of them are never held.
            values = cells.assemble(state, m)
            rows, j = np.nonzero(values)  # a mixed element or a lumped mass leaves most of them out
            cell = rows // cells.test_dofs.shape[1]
            pairs = cells.test_dofs.ravel()[rows].astype(np.int64) * all_states
            pairs += state * size + cells.state_dofs[cell, j]
            places = (pairs, cells.control_dofs[cell, m])
            matrix += scipy.sparse.csc_array((values[rows, j], places), shape=matrix.shape)
        pairs, rows = np.unique(matrix.indices, return_inverse=True)
        item.tests, item.states = np.divmod(pairs.astype(np.intp), max(all_states, 1))
        layout = (matrix.data, rows, matrix.indptr)
        item.matrix = scipy.sparse.csc_array(layout, shape=(len(pairs), width)).tocsr()

    def _states(self, snapshot: Snapshot, level: Level) -> Array:
        """Return the local entries of all x at this level, one state after another."""
        values = snapshot.values
        values.reach(level)
        owned = np.array([values.at(x, level) for x in self._tensor.states])
        return self._state_ghosts.forward(owned).ravel()

    def apply(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        x = self._states(snapshot, level)
        if self not in change.gathered:
            pairs = snapshot.fetch(self, level)
            (direction,) = self._control_ghosts.forward(change.at(self.source, None)[None])
            values = self._factor * (pairs.matrix @ direction)
            change.gathered[self] = scipy.sparse.csr_array(
                (values, (pairs.tests, pairs.states)),
                shape=(local_size(self._tensor.test), len(x)),
            )
        image: Array = self._test_ghosts.reverse((change.gathered[self] @ x)[None])[0]
        return image

    def adjoint(self, snapshot: Snapshot, level: Level, adjoints: Array, duals: Values) -> None:
        x = self._states(snapshot, level)
        if self not in duals.gathered:
            pairs = snapshot.fetch(self, level)
            duals.gathered[self] = pairs.tests, pairs.states, np.zeros(len(pairs.tests))
        tests, states, sums = duals.gathered[self]
        products = x.take(states, mode="clip")  # which spares the check of each index
        products *= self._test_ghosts.forward(adjoints[None]).take(tests, mode="clip")
        sums += products

    def finish(self, snapshot: Snapshot, duals: Values) -> None:
        *_, sums = duals.gathered.pop(self)
        local = self._factor * (sums @ snapshot.fetch(self, 1).matrix)
        duals.at(self.source, None)[:] += self._control_ghosts.reverse(local[None])[0]


class _WithoutStates(MatrixBuilder[Sparse]):
    """The part of a coupling's matrix that holds no state, which is the same in all steps."""

    def __init__(
        self, workspace: Workspace, coupling: MatrixCoupling, tensor: TensorOverSteps
    ) -> None:
        super().__init__(workspace, (_WithoutStates, tensor.kind), tensor.inputs)
        self._builder = coupling.builder
        self._states = [x for x in workspace.variables_among(self._builder.inputs) if x.timed]

    def create(self) -> Sparse:
        return self._builder.create()

    def fill(self, item: Sparse) -> None:
        with restoring(entries(x.coefficient) for x in self._states):
            for x in self._states:
                entries(x.coefficient)[:] = 0.0
            self._builder.fill(item)
