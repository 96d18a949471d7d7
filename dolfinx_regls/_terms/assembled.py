"""Cell integrals of plain squares, which forms give more cheaply than samples do."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._forms import symbolic
from .._forms.variables import Level, Values, Variable, entries
from .._model.residual import Residual
from .._mpi.collective import Array, total
from .._petsc.matrices import Sparse
from .._workspace.blocks import Block, assemble_dual
from .._workspace.workspace import Snapshot, Workspace
from .kinds.integral_terms import IntegralTerm

_CANCELLATION = 1e4
"""A value may be this many times smaller than the numbers that it is summed from."""


@dataclass
class _Expansion:
    """This rank's share of a steady affine term and of its gradient at one point.

    `assembled` is the share where it last came from the form, which sets its rounding error.
    """

    value: float
    assembled: float
    gradient: dict[Variable, Array] | None = None


class AssembledTerm(IntegralTerm):
    """A cell integral whose value, gradient and Gauss-Newton blocks come from forms.

    These are several times smaller than the rows, which only LSQR and `jacobian()` then need.
    """

    def __init__(
        self, workspace: Workspace, residual: Residual, integral: ufl.Integral, name: str
    ) -> None:
        super().__init__(workspace, residual, integral, name)

        def product(first: ufl.core.expr.Expr, second: ufl.core.expr.Expr) -> ufl.Form:
            integrand = symbolic.expanded(ufl.inner(first, second))
            return ufl.Form([integral.reconstruct(integrand=integrand)])

        self._square_form = product(self._expr, self._expr)
        # Functions come first, since a Constant has no test function.
        ordered = sorted(self.variables, key=lambda variable: not variable.is_field)
        tests = {variable: symbolic.derivative(self._expr, variable, 0) for variable in ordered}
        trials = {variable: symbolic.derivative(self._expr, variable, 1) for variable in ordered}
        self._gradient_forms = {var: product(self._expr, test) for var, test in tests.items()}
        self._blocks: dict[tuple[Variable, Variable], Block] = {
            (rows, columns): Block(workspace, product(tests[rows], trials[columns]), rows, columns)
            for rows, columns in itertools.combinations_with_replacement(ordered, 2)
        }
        # Where the term is ½ (x - centre)ᵀ M (x - centre), its one matrix replaces two forms.
        first, *others = ordered
        self._centred, self._centre = False, None
        if first.is_field and not others and not self._blocks[first, first].inputs:
            self._centre = symbolic.subtracted_from(self._expr, first)
            self._centred = self.affine and (
                self._centre is not None or symbolic.vanishes_with(self._expr, first.holder)
            )
        if not self._centred:
            _ = self._square, self._gradients  # what cannot be compiled is refused at once

    @cached_property
    def _square(self) -> fem.Form:
        return symbolic.compiled(self._square_form, self.name)

    @cached_property
    def _gradients(self) -> dict[Variable, fem.Form]:
        return {
            variable: symbolic.compiled(form, f"the derivative of {self.name}")
            for variable, form in self._gradient_forms.items()
        }

    def _offset(self, snapshot: Snapshot, level: Level) -> tuple[Array, Sparse]:
        """x - centre and M, for a centred term."""
        (x,), (block,) = self.variables, self._blocks.values()
        offset = snapshot.values.at(x, level)
        if self._centre is not None:
            snapshot.load(level)
            offset = offset - entries(self._centre)[: x.size]
        return offset, snapshot.fetch(block, level)

    def value(self, snapshot: Snapshot) -> float:
        known: _Expansion | None = snapshot.memo.get(self)
        if known is not None:
            return known.value
        known = self._by_matrix(snapshot) if self._centred else None
        if known is None:
            value = 0.0
            for level, factor in self.levels:
                snapshot.load(level)
                value += 0.5 * factor * fem.assemble_scalar(self._square)
            known = _Expansion(value, value)
        if self.affine and self.levels[0][0] is None:
            snapshot.memo[self] = known
        return known.value

    def _by_matrix(self, snapshot: Snapshot) -> _Expansion | None:
        """None if the sum cancels, as the stiffness matrix does on a smooth function."""
        value, magnitude = 0.0, 0.0
        for level, factor in self.levels:
            offset, matrix = self._offset(snapshot, level)
            magnitude += factor * float(offset @ (matrix.diagonal * offset))
            value += 0.5 * factor * float(offset @ matrix.apply(offset))
        sums = total(self._workspace.comm, np.array([value, magnitude]))
        accurate = sums[1] <= _CANCELLATION * sums[0]
        return _Expansion(value, value + magnitude / 1e2) if accurate else None

    def carry(self, before: Snapshot, after: Snapshot) -> None:
        """A quadratic equals its Taylor series, which takes one product and no pass over cells."""
        known: _Expansion | None = before.memo.get(self)
        if known is None or known.gradient is None:
            return
        change, image = Values(self.variables), Values(self.variables)
        for variable in self.variables:
            ends = [snapshot.values.at(variable, None) for snapshot in (before, after)]
            change.at(variable, None)[:] = ends[1] - ends[0]
        self.add_gauss_newton(after, 1.0, change, image)
        value, magnitude, gradient = known.value, 0.0, {}
        for variable, old in known.gradient.items():
            step = change.at(variable, None)
            new = gradient[variable] = old + image.at(variable, None)
            value += 0.5 * float(step @ (old + new))
            diagonal = after.fetch(self._blocks[variable, variable], None).diagonal
            magnitude += float(step @ (diagonal * step))
        shares = np.array([value, known.assembled, magnitude])
        whole, assembled, magnitude = total(self._workspace.comm, shares)
        # Where cancellation would cost more than four digits, the forms start afresh.
        if assembled <= 1e2 * whole and magnitude <= _CANCELLATION * whole:
            after.memo[self] = _Expansion(value, known.assembled, gradient)

    def add_gradient(self, snapshot: Snapshot, weight: float, duals: Values) -> None:
        for level, factor in self.levels:
            for variable, dual in self._gradient(snapshot, level).items():
                duals.at(variable, level)[:] += weight * factor * dual

    def _gradient(self, snapshot: Snapshot, level: Level) -> dict[Variable, Array]:
        known: _Expansion | None = snapshot.memo.get(self)
        if known is not None and known.gradient is not None:
            return known.gradient
        if self._centred:
            offset, matrix = self._offset(snapshot, level)
            gradient = {self.variables[0]: matrix.apply(offset).copy()}
        else:
            snapshot.load(level)
            gradient = {
                variable: assemble_dual(self._workspace, form, variable)
                for variable, form in self._gradients.items()
            }
        if known is not None:
            known.gradient = gradient
        return gradient

    def add_gauss_newton(
        self, snapshot: Snapshot, weight: float, change: Values, duals: Values
    ) -> None:
        for level, factor in self.levels:
            scale = weight * factor
            for (rows, columns), block in self._blocks.items():
                matrix = snapshot.fetch(block, level)
                duals.at(rows, level)[:] += scale * matrix.apply(change.at(columns, level))
                if rows is not columns:
                    duals.at(columns, level)[:] += scale * matrix.apply(
                        change.at(rows, level), True
                    )

    def _gram(self, snapshot: Snapshot, level: Level, scaling: object) -> PETSc.Mat:
        (block,) = self._blocks.values()
        return snapshot.fetch(block, level).mat.copy()


def integral_terms(
    workspace: Workspace, residual: Residual, form: ufl.Form, name: str
) -> list[IntegralTerm]:
    """One term for each integral of `form`, which is `squared(residual)`."""
    return [
        (
            AssembledTerm
            if integral.integral_type() == "cell" and not residual._loss
            else IntegralTerm
        )(workspace, residual, integral, name)
        for integral in form.integrals()
    ]
