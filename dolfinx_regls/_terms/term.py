"""A term of J as a weighted sum of squares at sample points, with its derivatives."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from petsc4py import PETSc

from .._errors import InputError
from .._forms import symbolic
from .._forms.variables import Level, Values
from .._model.losses import Loss, squares
from .._mpi.collective import Array
from .._petsc.matrices import Product
from .._workspace.workspace import Snapshot, Workspace
from .samplers import RowBlock, Sampler


@dataclass(frozen=True)
class Curvature:
    """The Gauss-Newton matrix of a term in its only variable, at one level.

    Attributes:
        key: Equal keys mean equal matrices.
        dimension: That of the term's measure; None if the matrix is known to be definite.
        matrix: Makes the matrix anew.
        root: Gives the local row count of an L with LᵀL = matrix, and the products with L and Lᵀ.
        square_of: If the matrix is A diag(m)⁻¹ A, what makes A, and m.
    """

    key: Hashable
    dimension: int | None
    matrix: Callable[[], PETSc.Mat]
    root: Callable[[], tuple[int, Product, Product]]
    square_of: tuple[Callable[[], PETSc.Mat], Array] | None = None


class Term:
    """Σ w_i ψ(r_i), with ψ = ½|r|² or a loss, over this rank's samples, without the weight.

    Subclasses say how the samples r follow from the expression at the sampler's points.

    Attributes:
        variables: The states and controls that the term depends on.
        affine: Whether the term is a square of something affine in them.
        levels: For a term that is summed over levels, those with their factors.
        over_all_steps: Whether these are the steps with their lengths.
    """

    levels: Sequence[tuple[Level, float]] = ((None, 1.0),)
    over_all_steps = False

    def __init__(
        self,
        workspace: Workspace,
        expr: ufl.core.expr.Expr,
        sampler: Sampler,
        name: str,
        loss: Loss | None,
    ) -> None:
        self._workspace, self._sampler, self.name = workspace, sampler, name
        self._expr = symbolic.expanded(expr)
        self._components = int(np.prod(expr.ufl_shape))
        self.inputs = symbolic.inputs(self._expr)
        self._row_blocks = {
            variable: RowBlock(workspace, sampler, slope, variable)
            for variable in workspace.variables
            if (slope := symbolic.derivative(self._expr, variable, 0)) is not None
        }
        if not self._row_blocks:
            raise InputError(f"The expression of {name} depends on no state and no control.")
        self.variables = list(self._row_blocks)
        self.loss = loss
        self.affine = loss is None and not (
            any(block.per_iterate for block in self._row_blocks.values())
            or symbolic.branches_on(self._expr, [var.holder for var in workspace.variables])
        )

    def schedule(self, *, timed: bool) -> None:
        """Choose the levels at which the expression is taken; `timed` if it follows the time."""
        raise NotImplementedError

    def _spread_over(self, at: Array | None, *, timed: bool) -> None:
        clock = self._workspace.clock
        if at is not None:
            if clock is None:
                raise InputError(f"at= of {self.name} needs a TransientState.")
            levels = [clock.level_of(time) for time in at]
            if len(set(levels)) < len(levels):
                raise InputError(f"at= of {self.name} lists a time twice.")
            self.levels = [(level, 1.0) for level in sorted(levels)]
        elif timed and clock is not None:
            self.levels = list(enumerate(map(float, clock.steps), start=1))
            self.over_all_steps = True

    def refresh(self) -> list[Array]:
        """Read the data that the user keeps outside Functions and Constants, and return them."""
        return []

    @cached_property
    def _evaluate(self) -> Callable[[], Array]:
        return self._sampler.prepare(self._expr)

    def _expression_at(self, snapshot: Snapshot, level: Level) -> Array:
        snapshot.load(level)
        return self._evaluate()[:, :, 0]

    def _push_at(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        """The change of the expression at the sampler's points."""
        rows = np.zeros(len(self._sampler.weights) * self._components)
        for variable, block in self._row_blocks.items():
            rows += snapshot.fetch(block, level).apply(change.at(variable, level))
        return rows.reshape(-1, self._components)

    def _pull_at(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        """The transpose of `_push_at`, added to `duals`."""
        for variable, block in self._row_blocks.items():
            duals.at(variable, level)[:] += snapshot.fetch(block, level).apply(rows.ravel(), True)

    @property
    def measure(self) -> Array:
        """The weights w, as (samples, 1)."""
        raise NotImplementedError

    def _sample(self, snapshot: Snapshot) -> Array:
        """r, as (samples, components)."""
        raise NotImplementedError

    def _push(self, snapshot: Snapshot, change: Values) -> Array:
        """The change of r."""
        raise NotImplementedError

    def _pull(self, snapshot: Snapshot, rows: Array, duals: Values) -> None:
        """The transpose of `_push`, added to `duals`."""
        raise NotImplementedError

    def samples(self, snapshot: Snapshot) -> Array:
        if (self, "samples") not in snapshot.memo:
            snapshot.memo[self, "samples"] = self._sample(snapshot)
        known: Array = snapshot.memo[self, "samples"]
        return known

    def _grouped(self, rows: Array) -> Array:
        """Samples as the loss takes them."""
        return rows

    def _model(self, snapshot: Snapshot, rows: Array, *, inverse: bool = False) -> Array:
        """Multiply by the root Q of the loss's model, or by its inverse."""
        if self.loss is None:
            return rows
        root, columns = self._loss_root(self.loss, snapshot), self._grouped(rows)[:, :, None]
        return (np.linalg.solve(root, columns) if inverse else root @ columns).reshape(rows.shape)

    def _loss_root(self, loss: Loss, snapshot: Snapshot) -> Array:
        if (self, "root") not in snapshot.memo:
            dual = snapshot.memo.get((self, "dual"))
            snapshot.memo[self, "root"] = loss._root(self._grouped(self.samples(snapshot)), dual)
        root: Array = snapshot.memo[self, "root"]
        return root

    def carry(self, before: Snapshot, after: Snapshot) -> None:
        """Take over to `after` what is known at `before`, where that is cheap and as accurate."""

    def follow(self, before: Snapshot, after: Snapshot, *, uphill: bool) -> None:
        """Let the loss's model learn from a step, at the point that the run will go on from."""
        if self.loss is not None:
            old, new = (self._grouped(self.samples(snapshot)) for snapshot in (before, after))
            dual = self.loss._next_dual(old, before.memo.get((self, "dual")), new)
            memo = (before if uphill else after).memo
            memo[self, "dual"] = dual
            memo.pop((self, "root"), None)

    def _densities(self, snapshot: Snapshot) -> Array:
        r = self.samples(snapshot)
        if self.loss is None:
            return 0.5 * r**2
        groups = self._grouped(r)
        return self.loss._value(squares(groups)).reshape(
            len(r), self._components // groups.shape[1]
        )

    def _slopes(self, snapshot: Snapshot) -> Array:
        """The derivative of the density by r."""
        r = self.samples(snapshot)
        if self.loss is None:
            return r
        return (self.loss._slope(squares(self._grouped(r))) * self._grouped(r)).reshape(r.shape)

    def value(self, snapshot: Snapshot) -> float:
        """This rank's share of the term."""
        return float(np.sum(self.measure * self._densities(snapshot)))

    def decrease(self, before: Snapshot, after: Snapshot) -> float:
        """This rank's share of the difference in value, formed sample by sample."""
        if self.loss is not None:
            return float(np.sum(self.measure * (self._densities(before) - self._densities(after))))
        old, new = self.samples(before), self.samples(after)
        return 0.5 * float(np.sum(self.measure * (old - new) * (old + new)))

    def add_gradient(self, snapshot: Snapshot, weight: float, duals: Values) -> None:
        self._pull(snapshot, weight * self.measure * self._slopes(snapshot), duals)

    def add_gauss_newton(
        self, snapshot: Snapshot, weight: float, change: Values, duals: Values
    ) -> None:
        rows = self._model(snapshot, self._model(snapshot, self._push(snapshot, change)))
        self._pull(snapshot, weight * self.measure * rows, duals)

    def curvature(self, snapshot: Snapshot) -> Curvature | None:
        """The Gauss-Newton matrix of a term in one variable, if it is the same at all levels."""
        return None

    @property
    def row_count(self) -> int:
        return len(self.measure) * self._components

    def _as_rows(self, weight: float, samples: Array) -> Array:
        return (np.sqrt(weight * self.measure) * samples).ravel()

    def rows(self, snapshot: Snapshot, weight: float) -> Array:
        """This term's part of R. With a loss it is such that GᵀR is still the gradient."""
        return self._as_rows(weight, self._model(snapshot, self._slopes(snapshot), inverse=True))

    def rows_towards(self, snapshot: Snapshot, other: Snapshot, weight: float) -> Array:
        """How R differs at `other`, with the loss's model held fixed."""
        difference = self.samples(other) - self.samples(snapshot)
        return self._as_rows(weight, self._model(snapshot, difference))

    def push_rows(self, snapshot: Snapshot, weight: float, change: Values) -> Array:
        """The first-order part of `rows_towards`."""
        return self._as_rows(weight, self._model(snapshot, self._push(snapshot, change)))

    def pull_rows(self, snapshot: Snapshot, weight: float, rows: Array, duals: Values) -> None:
        """The transpose of `push_rows`, added to `duals`."""
        scaled = np.sqrt(weight * self.measure) * rows.reshape(-1, self._components)
        self._pull(snapshot, self._model(snapshot, scaled), duals)
