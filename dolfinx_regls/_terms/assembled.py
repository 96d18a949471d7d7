"""Cell integrals of plain squares, which forms give more cheaply than samples do."""

import itertools
from functools import cached_property
from typing import Self

import numpy as np
import ufl
from dolfinx import fem

from .._forms import symbolic
from .._forms.dependence import dependence
from .._forms.families import BoundForm, Template
from .._forms.patterns import measure_key
from .._mpi.collective import Array, total
from .._petsc.matrices import Sparse
from .._variables.coefficients import entries
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.matrices import FormMatrix
from .._workspace.workspace import Snapshot, Workspace
from .quantity import ExpressionTemplate, SampledExpression
from .samples import LevelSamples
from .squares import Squares

_CANCELLATION = 1e4
"""A value may be this many times smaller than the numbers that it is summed from. It then keeps
twelve digits."""


class _Templates:
    """The forms of `SquareForms`, which are derived once for all experiments."""

    def __init__(
        self, workspace: Workspace, source: ExpressionTemplate, integral: ufl.Integral
    ) -> None:
        def product(first: ufl.core.expr.Expr, second: ufl.core.expr.Expr) -> Template:
            integrand = symbolic.expanded(ufl.inner(first, second))
            form = ufl.Form([integral.reconstruct(integrand=integrand)])
            return Template(workspace.compiler, form)

        expr, tests = source.expr, source.slopes
        # Functions come first, since a Constant has no test function.
        ordered = sorted(tests, key=lambda variable: not variable.has_argument)
        trials = {variable: symbolic.derivative(expr, variable, 1) for variable in ordered}
        self.square = product(expr, expr)
        self.gradients = {variable: product(expr, tests[variable]) for variable in ordered}
        self.blocks = {
            (rows, columns): product(tests[rows], trials[columns])
            for rows, columns in itertools.combinations_with_replacement(ordered, 2)
        }
        first, *others = ordered
        self.centred, self.centre = False, None
        if first.has_argument and not others and not self.blocks[first, first].inputs:
            self.centre = symbolic.subtracted_from(expr, first)
            self.centred = self.centre is not None or dependence(expr, [first.coefficient]).vanishes


class SquareForms:
    """The forms of ∫|expr|², of its gradient and of its Gauss-Newton blocks.

    These are several times smaller than the rows, which only LSQR and `jacobian()` then need.

    Attributes:
        centred: Whether the term is ½ (x - centre)ᵀ M (x - centre), so that its one matrix
            replaces the other two forms.
        centre: The centre, a Function, or None for zero.
    """

    def __init__(
        self, workspace: Workspace, quantity: SampledExpression, integral: ufl.Integral, name: str
    ) -> None:
        piece, self._name = quantity.whole, name
        key = (_Templates, piece.template, measure_key(integral))
        self._templates = templates = workspace.once(
            key, lambda: _Templates(workspace, piece.template, integral)
        )
        self._binding, self._own = piece.binding, {m: own for own, m in piece.counterparts.items()}
        self.blocks: dict[tuple[Variable, Variable], FormMatrix] = {}
        for pair, template in templates.blocks.items():
            rows, columns = (self._own[variable] for variable in pair)
            form = BoundForm(template, piece.binding)
            self.blocks[rows, columns] = FormMatrix(workspace, form, rows, columns)
        self.affine, self.centred = quantity.affine, templates.centred and quantity.affine
        self.centre = None if templates.centre is None else piece.binding.one(templates.centre)
        if not self.centred:
            for gradient in templates.gradients.values():
                gradient.expect()
            _ = self.square, self.gradients  # what cannot be compiled is refused at once

    @cached_property
    def square(self) -> fem.Form:
        return self._templates.square.compiled(self._name, self._binding)

    @cached_property
    def gradients(self) -> dict[Variable, fem.Form]:
        return {
            self._own[variable]: form.compiled(f"the derivative of {self._name}", self._binding)
            for variable, form in self._templates.gradients.items()
        }


class AssembledSquares(Squares):
    """The summand ½ ∫|expr|² at one level, with its value and derivatives from forms.

    Args:
        samples: They serve the rows of R, and differences that would cancel.
        snapshot: The values.
        forms: The term's.
        cancelling_levels: The levels of this snapshot at which xᵀMx has been seen to cancel
            altogether. All summands of the term share this set.
    """

    def __init__(
        self,
        samples: LevelSamples,
        snapshot: Snapshot,
        forms: SquareForms,
        cancelling_levels: set[Level],
    ) -> None:
        super().__init__(samples, snapshot)
        self._forms, self._level, self._factor = forms, samples.level, samples.factor
        self._cancelling_levels = cancelling_levels

    def _offset(self) -> tuple[Variable, Array, Sparse]:
        """Return x, x - centre and M, for a centred term."""
        (((x, _), block),) = self._forms.blocks.items()
        snapshot, centre = self.snapshot, self._forms.centre
        if centre is not None:
            snapshot.load(self._level)
        elif x.marches:
            snapshot.values.reach(self._level)
        offset = snapshot.values.at(x, self._level)
        if centre is not None:
            offset = offset - entries(centre)[: x.size]
        return x, offset, snapshot.fetch(block, self._level)

    def value(self) -> float:
        if self._forms.centred:
            x, offset, matrix = self._offset()
            share = 0.5 * float(offset @ matrix.apply(offset))
            value, gross = total(x.comm, np.array([share, offset @ (matrix.diagonal * offset)]))
            # The sum cancels, for example, for the stiffness matrix and a smooth function.
            if gross <= _CANCELLATION * value:
                return self._factor * share
            if gross > _CANCELLATION**2 * value:
                self._cancelling_levels.add(self._level)
        self.snapshot.load(self._level)
        return 0.5 * self._factor * float(fem.assemble_scalar(self._forms.square))

    def add_gradient(self, weight: float, duals: Values) -> None:
        level, scale = self._level, weight * self._factor
        # The matrix's rounding would outweigh a weak pull on the null space of a seminorm.
        if self._forms.centred and level not in self._cancelling_levels:
            x, offset, matrix = self._offset()
            duals.at(x, level)[:] += scale * matrix.apply(offset)
            return
        self.snapshot.load(level)
        for x, form in self._forms.gradients.items():
            duals.at(x, level)[:] += scale * x.assemble_dual(
                form, self.snapshot.workspace.accumulator
            )

    def add_hessian_product(self, weight: float, change: Values, duals: Values) -> None:
        level, scale = self._level, weight * self._factor
        for (rows, columns), block in self._forms.blocks.items():
            matrix = self.snapshot.fetch(block, level)
            duals.at(rows, level)[:] += scale * matrix.apply(change.at(columns, level))
            if rows is not columns:
                image = matrix.apply(change.at(rows, level), adjoint=True)
                duals.at(columns, level)[:] += scale * image

    def curvature(self, change: Values) -> float:
        level, square = self._level, 0.0
        for (rows, columns), block in self._forms.blocks.items():
            image = self.snapshot.fetch(block, level).apply(change.at(columns, level))
            square += (1 if rows is columns else 2) * float(change.at(rows, level) @ image)
        return self._factor * square

    def add_secant_product(self, weight: float, other: Self, change: Values, duals: Values) -> None:
        if self._forms.affine:
            self.add_hessian_product(weight, change, duals)
        else:
            super().add_secant_product(weight, other, change, duals)
