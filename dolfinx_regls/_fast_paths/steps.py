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
"""The most entries of the tensor in one cell. It admits P2 with a control in P1 on tetrahedra, and
Taylor-Hood on triangles. The memory budget must not decide, or it would change the rounding."""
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
    if steps < _STEPS_PER_ASSEMBLY * tensor.assemblies or tensor.entries_per_cell > _MOST_ENTRIES:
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
        size = local_size(tensor.states[0])
        keys = cells.test_dofs.astype(np.int64)[:, :, None] * size + cells.state_dofs[:, None, :]
        pairs, rows = np.unique(keys.ravel(), return_inverse=True)
        shape = (len(pairs), local_size(tensor.control))
        # The cells' entries are merged after each assembly, so that all of them are never held.
        matrices = [scipy.sparse.csr_array(shape) for _ in tensor.states]
        for m, controls in enumerate(cells.control_dofs.T):
            places = (rows, np.broadcast_to(controls[:, None, None], keys.shape).ravel())
            for state in range(len(matrices)):
                values = cells.assemble(state, m).ravel()
                matrices[state] += scipy.sparse.csr_array((values, places), shape=shape)
        matrix = scipy.sparse.vstack(matrices, format="csr")
        # A lumped mass, for example, leaves most pairs empty.
        filled = np.flatnonzero(np.diff(matrix.indptr))
        states, pair = np.divmod(filled, len(pairs))
        item.tests, within = np.divmod(pairs[pair], size)
        item.matrix, item.states = matrix[filled], states * size + within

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
