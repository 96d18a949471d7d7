"""The load vector of a `PointSource`, and the derivatives of that vector."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from .._errors import InputError
from .._forms import evaluator, symbolic
from .._forms.patterns import Pattern
from .._forms.roots import RootGuard
from .._model.point_source import LoadDescription
from .._mpi.collective import Array, Indices, digest
from .._petsc.matrices import Sparse, from_rows
from .._terms.data import check_alike
from .._terms.row_block import RowBlock
from .._terms.samplers import sampler_at
from .._variables.coefficients import entries
from .._variables.variable import Variable
from .._workspace.workspace import Workspace
from .coupling import ComputedMatrix, MatrixCoupling


class _TestValues:
    """The test functions at this rank's points, with a row for each component at each."""

    def __init__(self, block: RowBlock) -> None:
        self.inputs, self._block, self._rows = block.inputs, block, block.create()
        block.fill(self._rows)

    def current(self) -> Sparse:
        if self.inputs:
            self._block.fill(self._rows)
        return self._rows

    def destroy(self) -> None:
        self._rows.destroy()


class _Amplitudes:
    """An expression of Constants with its latest values, which shots with one wavelet share."""

    def __init__(self, expr: ufl.core.expr.Expr) -> None:
        self._lowered, self._inputs = evaluator.lower(expr), symbolic.inputs(expr)
        self._latest: tuple[list[bytes], Array] | None = None

    def current(self) -> Array:
        if isinstance(self._lowered, fem.Constant):
            return entries(self._lowered)
        key = [entries(coefficient).tobytes() for coefficient in self._inputs]
        if self._latest is None or self._latest[0] != key:
            self._latest = key, evaluator.evaluate_uniform(self._lowered)
        return self._latest[1]


class PointLoad:
    """Σ amplitude_i v(x_i) for each test function v of y. Each point counts on one rank.

    Attributes:
        couplings: The derivatives of minus the load, which is its part in F.
        inputs: The Functions and Constants in the load.
        tested: The inputs that a condition in the amplitudes tests.
    """

    def __init__(
        self, workspace: Workspace, load: LoadDescription, y: Variable, state: str
    ) -> None:
        name, self._amplitudes = f"{load.name} of {state}", load.amplitudes
        given = isinstance(load.amplitudes, np.ndarray)
        check_alike(workspace.comm, name, load.points, load.amplitudes if given else None)
        test = Pattern([load.test])
        if workspace.variables_among(test.coefficients):
            raise InputError(f"test of {name} holds a control or a state; only amplitudes may.")
        mine, sites = workspace.locator(y.mesh).locate(load.points, f"the points of {name}")

        key = (PointLoad, test.key, *test.numbers, *map(id, test.coefficients))
        model = workspace.once(key, lambda: load.test)

        def test_values() -> _TestValues:
            sampler = sampler_at(workspace, sites, model, name)
            return _TestValues(RowBlock(workspace, sampler, model, y))

        self._tests = workspace.once((key, sites), test_values)
        held = [] if given else symbolic.inputs(load.amplitudes)
        self.inputs = [*test.coefficients, *held]
        self.tested = symbolic.tested(load.amplitudes) if held else []
        self._picks = load.picks[mine].reshape(-1)
        self._formula: _Amplitudes | None = None
        if not given:
            wavelet = Pattern([load.amplitudes])
            alike = (_Amplitudes, wavelet.key, *wavelet.numbers, *map(id, wavelet.coefficients))
            self._formula = workspace.once(alike, lambda: _Amplitudes(load.amplitudes))
        self.couplings = [
            MatrixCoupling(x, _derivative(workspace, self._tests, load, self._picks, y, x), -1.0)
            for x in workspace.variables_among(held)
        ]

    def vector(self) -> Array:
        """Return the owned entries of the load at the loaded values."""
        values = self._amplitudes if self._formula is None else self._formula.current()
        return self._tests.current().apply(values.reshape(-1)[self._picks], adjoint=True).copy()

    def destroy(self) -> None:
        self._tests.destroy()


def expect_loads(
    workspace: Workspace, loads: Sequence[tuple[fem.Function, LoadDescription]]
) -> None:
    """Search for the points of many loads, each with its unknown, before any load is built."""
    by_mesh: dict[Mesh, list[Array]] = {}
    for y, load in loads:
        by_mesh.setdefault(y.function_space.mesh, []).append(load.points)
    for mesh, sets in by_mesh.items():
        own = digest(MPI.COMM_SELF, [*sets, np.array([len(points) for points in sets])])
        if len(set(workspace.comm.allgather(own))) == 1:  # or else `PointLoad` names the culprit
            workspace.locator(mesh).search(sets)


def _derivative(
    workspace: Workspace,
    tests: _TestValues,
    load: LoadDescription,
    picks: Indices,
    y: Variable,
    source: Variable,
) -> ComputedMatrix:
    """Return the derivative of a load by a Constant or a Real-space Function in its amplitudes."""
    coefficient, guard = source.coefficient, RootGuard(source)
    origin = fem.Constant(workspace.mesh, 0.0)
    direction = fem.Constant(workspace.mesh, np.zeros(coefficient.ufl_shape))
    # Along a line, since the whole derivative of n amplitudes by n entries takes n² terms.
    length = ufl.variable(origin)
    amplitudes = guard.prepared(symbolic.expanded(load.amplitudes))
    moved = ufl.replace(amplitudes, {coefficient: coefficient + length * direction})
    slope = guard.finished(symbolic.expanded(ufl.diff(moved, length)))
    inputs = [f for f in symbolic.inputs(slope) if f is not origin and f is not direction]
    lowered = evaluator.lower(slope)

    def make() -> PETSc.Mat:
        slopes = evaluator.evaluate_uniform(lowered, direction)[picks]
        rows = from_rows(y.comm, scipy.sparse.csr_array(slopes), source.size)
        matrix = tests.current().mat.transposeMatMult(rows)
        rows.destroy()
        return matrix

    return ComputedMatrix(workspace, y, source, make, [*inputs, *tests.inputs])
