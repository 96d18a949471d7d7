"""Steady linear experiments with equal matrices, which are solved as one block."""

from collections.abc import Container, Hashable, Sequence

from .._errors import StateSolveError
from .._states.block import Block, StateBlock, name_of
from .._states.equation import Equation
from .._states.row import Row
from .._states.weak_row import WeakRow
from .._switches import fast_paths
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.workspace import Snapshot
from .affine import affine_residuals


class EquationBatch:
    """The `Block` of linear equations with one kind of matrix, none of which feeds another.

    Which of the matrices are equal depends on the values of their coefficients. So the batch is
    divided into a `StateBlock` for each matrix anew at each snapshot.

    Attributes:
        name: The name of the equations that were last worked on.
    """

    def __init__(self, equations: Sequence[Equation]) -> None:
        self.equations, self.name = equations, name_of(equations)
        self.variables = [y for equation in equations for y in equation.variables]
        # Equations that hold the very same Functions need no hash each.
        first: dict[tuple[int, ...], Equation] = {}
        self._twins = [first.setdefault(tuple(map(id, e.operator.inputs)), e) for e in equations]
        self._blocks: dict[tuple[Equation, ...], StateBlock] = {}

    def blocks(self, snapshot: Snapshot) -> list[StateBlock]:
        """Divide the equations by the values that their matrices are assembled from."""
        members: dict[bytes, list[Equation]] = {}
        for equation, twin in zip(self.equations, self._twins, strict=True):
            members.setdefault(snapshot.key(twin.operator, None), []).append(equation)
        self._blocks = {
            same: self._blocks.get(same)
            or StateBlock(same, residuals=affine_residuals(snapshot.workspace, same))
            for same in map(tuple, members.values())
        }
        return list(self._blocks.values())

    def solve(self, snapshot: Snapshot, level: Level, *, trial: bool) -> None:
        for block in self.blocks(snapshot):
            try:
                block.solve_together(snapshot)
            except StateSolveError:
                # One at a time, to name the equation that is at fault.
                for equation in block.equations:
                    self.name = equation.name
                    StateBlock([equation]).solve(snapshot, level, trial=trial)

    def tangent(self, snapshot: Snapshot, level: Level, change: Values, tolerance: float) -> None:
        for block in self.blocks(snapshot):
            self.name = block.name
            block.tangent(snapshot, level, change, tolerance)

    def adjoint(
        self,
        snapshot: Snapshot,
        level: Level,
        duals: Values,
        tolerance: float,
        adjoints: Values | None,
    ) -> None:
        for block in self.blocks(snapshot):
            self.name = block.name
            block.adjoint(snapshot, level, duals, tolerance, adjoints)


def in_batches(
    blocks: Sequence[Block], rows: Sequence[Row], apart: Container[Variable]
) -> Sequence[Block]:
    """Join the steady blocks that may share a matrix, and keep the order of a sweep.

    The variables in `apart` share a batch only with each other.
    """
    if not fast_paths.shared_matrices:
        return blocks
    row_of = {row.y: row for row in rows}
    depths: dict[int, int] = {}  # by coefficient: the longest chain of blocks that ends with it
    alike: dict[tuple[int, Hashable, bool], list[Block]] = {}
    for block in blocks:
        held = [coefficient for y in block.variables for coefficient in row_of[y].feeders]
        depth = 1 + max((depths.get(id(coefficient), 0) for coefficient in held), default=0)
        depths |= {id(y.coefficient): depth for y in block.variables}
        alike.setdefault((depth, _kind_of(block), block.variables[0] in apart), []).append(block)
    joined: list[Block] = []
    for _, members in sorted(alike.items(), key=lambda item: item[0][0]):
        equations = [
            e for block in members if isinstance(block, StateBlock) for e in block.equations
        ]
        joined.append(EquationBatch(equations) if len(members) > 1 else members[0])
    return joined


def _kind_of(block: Block) -> Hashable:
    """Return the kind of the block's matrix, or a kind of its own if it cannot share that."""
    if isinstance(block, StateBlock):
        (equation,) = block.equations
        if equation.linear and all(isinstance(row, WeakRow) for row in equation.rows):
            return equation.operator.kind
    return id(block)
