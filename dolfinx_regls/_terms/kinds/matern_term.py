"""The term of a `MaternPrior`, from its stochastic PDE."""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..._errors import InputError
from ..._forms.variables import Level, Values, entries
from ..._model.matern_prior import MaternDescription
from ..._mpi.collective import Array
from ..._petsc.matrices import Product, Sparse, vector
from ..._workspace.blocks import Block
from ..._workspace.workspace import Snapshot, Workspace
from ..evaluation import Evaluation
from ..samples import Samples
from ..series import Tile, into_rows, root_of, tiled
from ..term import Curvature, Draft, Term
from ..timing import LevelSum


def draft_matern(prior: MaternDescription, name: str) -> Draft:
    def build(workspace: Workspace, timed: bool) -> list[Term]:
        noise = WhiteNoise(workspace, prior, name)
        return [MaternTerm(name, noise, LevelSum(workspace.clock, name, timed=timed))]

    return Draft([prior.expr], build)


class WhiteNoise:
    """The quantity A(u - mean) over the lumped mass at each dof. That mass is also its weight."""

    affine, components = True, 1

    def __init__(self, workspace: Workspace, prior: MaternDescription, name: str) -> None:
        self._mean = prior.mean
        self.variables = workspace.variables_among([prior.u, prior.mean])
        if [variable.holder is prior.u for variable in self.variables] != [True]:
            raise InputError(f"The u of {name} must be a control, and its mean must not.")
        (field,) = self.variables
        test, trial, factors = field.direction(0), field.direction(1), prior.factors
        form = factors[0] * ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx
        form += factors[1] * trial * test * ufl.dx + factors[2] * trial * test * ufl.ds
        self._field, self._block = field, Block(workspace, form, field, field)
        self.weights = workspace.accumulator(field)(fem.form(test * ufl.dx))

    def operator(self, snapshot: Snapshot) -> Sparse:
        """A."""
        return snapshot.fetch(self._block, None)

    def _image(self, snapshot: Snapshot, x: Array) -> Array:
        return (self.operator(snapshot).apply(x) / self.weights)[:, None]

    def read(self, snapshot: Snapshot, level: Level) -> Array:
        snapshot.load(level)
        mean = np.resize(entries(self._mean), self.weights.size)
        return self._image(snapshot, self._field.read() - mean)

    def tangent(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        return self._image(snapshot, change.at(self._field, level))

    def adjoint(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        duals.at(self._field, level)[:] += self.operator(snapshot).apply(rows[:, 0] / self.weights)


class MaternTerm(Term):
    """Its matrix A diag(m)⁻¹ A is best solved with by two solves with A."""

    def __init__(self, name: str, noise: WhiteNoise, timing: LevelSum) -> None:
        super().__init__(name, Samples(noise, timing))
        self._noise, self._timing = noise, timing

    def curvature(self, at: Evaluation) -> Curvature | None:
        (field,), noise, snapshot = self.variables, self._noise, at.snapshot
        if (duration := self._timing.duration(field)) is None:
            return None
        scale = noise.weights**-0.5

        def operator() -> PETSc.Mat:
            return noise.operator(snapshot).mat.copy()

        def matrix() -> PETSc.Mat:
            rows = operator()
            rows.diagonalScale(vector(field.comm, scale))
            return rows.transposeMatMult(rows)

        def root() -> tuple[int, Product, Product]:
            return (
                scale.size,
                lambda x: scale * noise.operator(snapshot).apply(x),
                lambda rows: noise.operator(snapshot).apply(scale * rows).copy(),
            )

        return Curvature(self, duration, None, matrix, root, square_of=(operator, noise.weights))

    def series_curvature(self, at: Evaluation) -> Curvature | None:
        (field,), in_a_step = self.variables, self.curvature(at)
        if in_a_step is None:
            return None

        def matrix() -> PETSc.Mat:
            rows = into_rows(in_a_step.matrix())
            return tiled(field, (Tile(n, n, dt, rows) for n, dt in enumerate(self._timing.factors)))

        return Curvature(self, 1.0, None, matrix, root_of(field, at))
