"""A Gaussian prior with a Matérn covariance, from its stochastic PDE."""

import math
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ... import _checks
from ..._errors import InputError
from ..._forms.variables import Level, Values, entries
from ..._model.residual import Residual
from ..._model.validation import check_holder, same_space
from ..._mpi.collective import Array
from ..._petsc.matrices import Product, vector
from ..._workspace.blocks import Block
from ..._workspace.workspace import Snapshot, Workspace
from ..term import Curvature, Term


class MaternPrior(Residual):
    """The residual τ(κ² - Δ)(u - mean), which makes u a Matérn field of smoothness 2 - d/2.

    A Robin condition keeps the variance near the boundary close to that inside. A per-step
    control gets the term in each step, times the step's length.

    Args:
        u: A control in a scalar Lagrange space of degree 1.
        std: The pointwise standard deviation.
        length: The distance at which the correlation has fallen to about 0.13.
        mean: A number, or a Function in the space of u.
    """

    def __init__(
        self, u: fem.Function, std: float, length: float, *, mean: float | fem.Function = 0.0
    ) -> None:
        check_holder("u", u, (fem.Function,))
        element, mesh = u.ufl_element(), u.function_space.mesh
        if u.ufl_shape or (element.family_name, element.degree, element.discontinuous) != (
            "P",
            1,
            False,
        ):
            raise InputError("MaternPrior needs a scalar Lagrange control of degree 1.")
        if not isinstance(mean, fem.Function):
            mean = fem.Constant(mesh, _checks.number("mean", mean, minimum=-math.inf))
        elif not same_space(mean, u):
            raise InputError("A Function as mean must be in the same space as the control.")
        super().__init__(u - mean)
        self._u, self._mean = u, mean
        dimension = mesh.topology.dim
        smoothness = 2 - dimension / 2
        kappa = math.sqrt(8 * smoothness) / _checks.number("length", length, strict=True)
        variance = (
            math.gamma(smoothness) / (4 * math.pi) ** (dimension / 2) / kappa ** (2 * smoothness)
        )
        tau = math.sqrt(variance) / _checks.number("std", std, strict=True)
        self._factors = fem.Constant(mesh, [tau, tau * kappa**2, tau * kappa / math.sqrt(2)])


class MaternTerm(Term):
    """One sample at each dof: A(u - mean) over the lumped mass, which is also its weight."""

    def __init__(self, workspace: Workspace, prior: MaternPrior, name: str) -> None:
        self._workspace, self.name, self._mean = workspace, name, prior._mean
        self.inputs = [prior._u, prior._mean]
        self.variables = workspace.variables_among(self.inputs)
        if [variable.holder is prior._u for variable in self.variables] != [True]:
            raise InputError(f"The u of {name} must be a control, and its mean must not.")
        self._components, self.affine, self.loss = 1, True, None
        (field,) = self.variables
        test, trial, factors = field.direction(0), field.direction(1), prior._factors
        form = factors[0] * ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx
        form += factors[1] * trial * test * ufl.dx + factors[2] * trial * test * ufl.ds
        self._operator = Block(workspace, form, field, field)
        self._mass = workspace.accumulator(field)(fem.form(test * ufl.dx))

    def schedule(self, *, timed: bool) -> None:
        self._spread_over(None, timed=timed)

    @cached_property
    def measure(self) -> Array:
        return np.outer([factor for _, factor in self.levels], self._mass).reshape(-1, 1)

    def _rows(self, snapshot: Snapshot, x: Array) -> Array:
        return snapshot.fetch(self._operator, None).apply(x) / self._mass

    def _sample(self, snapshot: Snapshot) -> Array:
        def at(level: Level) -> Array:
            snapshot.load(level)
            mean = np.resize(entries(self._mean), self._mass.size)
            return self._rows(snapshot, self.variables[0].read() - mean)

        return np.concatenate([at(level) for level, _ in self.levels])[:, None]

    def _push(self, snapshot: Snapshot, change: Values) -> Array:
        parts = [self._rows(snapshot, change.at(self.variables[0], n)) for n, _ in self.levels]
        return np.concatenate(parts)[:, None]

    def _pull(self, snapshot: Snapshot, rows: Array, duals: Values) -> None:
        operator = snapshot.fetch(self._operator, None)
        for (level, _), part in zip(self.levels, np.split(rows, len(self.levels)), strict=True):
            duals.at(self.variables[0], level)[:] += operator.apply(part[:, 0] / self._mass)

    def curvature(self, snapshot: Snapshot) -> Curvature:
        scale = self._mass**-0.5

        def operator() -> PETSc.Mat:
            return snapshot.fetch(self._operator, None).mat.copy()

        def matrix() -> PETSc.Mat:
            rows = operator()
            rows.diagonalScale(vector(self._workspace.comm, scale))
            return rows.transposeMatMult(rows)

        def root() -> tuple[int, Product, Product]:
            return (
                scale.size,
                lambda x: scale * snapshot.fetch(self._operator, None).apply(x),
                lambda rows: snapshot.fetch(self._operator, None).apply(scale * rows).copy(),
            )

        return Curvature((self, b""), None, matrix, root, square_of=(operator, self._mass))
