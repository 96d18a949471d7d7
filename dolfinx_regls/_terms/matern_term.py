"""The term of a `MaternPrior`, from its stochastic PDE."""

import copy

import numpy as np
from petsc4py import PETSc

from .._errors import InputError
from .._forms import symbolic
from .._model.matern_prior import MaternDescription
from .._mpi.collective import Array, warn
from .._petsc.blocks import into_rows
from .._petsc.matrices import Product, Sparse, vector
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.matrices import empty_matrix
from .._workspace.workspace import MatrixBuilder, Snapshot, Workspace
from .rows import root_of, tiled
from .squares import SquaredTerm
from .term import Curvature, Draft, Evaluation, Summand, Term, draft_of
from .timing import LevelSum


@draft_of.register
def _draft_matern(prior: MaternDescription, name: str) -> Draft:
    def build(workspace: Workspace, timed: bool) -> list[Term]:
        noise = WhiteNoise(workspace, prior, name)
        timing, (field,) = LevelSum(workspace.clock, name, timed=timed), noise.variables
        # A u that has one value for all time is summed over the steps if its mean changes.
        lengths = timing.factors if field.timed else timing.factors.sum(keepdims=True)
        if prior.time_integral is None and not np.allclose(lengths, 1.0):
            warn(
                f"{name} is a MaternPrior that is integrated over time, so that its deviation is "
                f"{lengths.mean() ** -0.5:.3g} times std, and depends on the unit of time. Pass "
                "time_integral=False for the deviation std, or time_integral=True to keep this."
            )
        stated = prior.time_integral is not None and not prior.time_integral
        return [MaternTerm(name, noise, timing, lengths if stated else np.ones(1))]

    return Draft([prior.expr, *symbolic.joint_inputs([prior.std, prior.length])], build)


class _Whitening(Sparse):
    """The matrix A, with the lumped mass m and the deviation at each owned dof."""

    mass: Array
    std: Array

    def forward(self, x: Array) -> Array:
        """Return diag(m)^(-1/2) A (x / std)."""
        return self.apply(x / self.std) / np.sqrt(self.mass)

    def backward(self, rows: Array) -> Array:
        """Apply the adjoint of `forward`."""
        return self.apply(rows / np.sqrt(self.mass)) / self.std


class _WhiteningBuilder(MatrixBuilder[_Whitening]):
    def __init__(self, workspace: Workspace, prior: MaternDescription, field: Variable) -> None:
        super().__init__(workspace, object(), symbolic.joint_inputs([prior.std, prior.length]))
        self._prior, self._field = prior, field

    def create(self) -> _Whitening:
        return _Whitening(empty_matrix(self._field.size, self._field))

    def fill(self, item: _Whitening) -> None:
        item.std = self._prior.deviations()
        matrix, item.mass = self._prior.operator.assemble()
        item.replace(matrix)


class WhiteNoise:
    """The noise that gives u: a number for each dof, of unit variance under the prior."""

    affine, components = True, 1

    def __init__(self, workspace: Workspace, prior: MaternDescription, name: str) -> None:
        self._prior, self.variables = prior, workspace.variables_among([prior.u])
        if not self.variables:
            raise InputError(f"The u of {name} must be a control.")
        for what, given in (("mean", prior.mean), ("std", prior.std), ("length", prior.length)):
            for variable in workspace.variables_among(symbolic.inputs(given)):
                raise InputError(
                    f"The {what} of {name} must not depend on a control or a state, but holds the "
                    f"{variable.label}. Put the prior on a field z of its own, and make u "
                    "from it by an Interpolation."
                )
        (self._field,) = self.variables
        self.builder = _WhiteningBuilder(workspace, prior, self._field)
        self.builders = {self._field: [self.builder]}
        self.weights = np.ones(self._field.size)

    def whitening(self, snapshot: Snapshot) -> _Whitening:
        return snapshot.fetch(self.builder, None)

    def read(self, snapshot: Snapshot, level: Level) -> Array:
        snapshot.load(level)
        offset = self._field.read() - self._prior.nodes.values(self._prior.mean)
        return self.whitening(snapshot).forward(offset)[:, None]

    def tangent(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        return self.whitening(snapshot).forward(change.at(self._field, level))[:, None]

    def adjoint(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        duals.at(self._field, level)[:] += self.whitening(snapshot).backward(rows[:, 0])


class MaternTerm(SquaredTerm):
    """A term whose Hessian holds A diag(m)⁻¹ A, and is best inverted by two solves with A."""

    def __init__(self, name: str, noise: WhiteNoise, timing: LevelSum, divisors: Array) -> None:
        """The factors of the levels are divided by the `divisors`: one for all, or one for each."""
        factors = timing.factors / divisors
        scaled = copy.copy(timing)
        scaled.sampled = dict(zip(timing.sampled, factors.tolist(), strict=True))
        super().__init__(name, noise, scaled)
        self._noise, self._timing = noise, timing
        self._share, self.is_uneven = 1 / float(divisors[0]), bool(np.ptp(divisors))

    def refresh(self) -> list[Array]:
        if self._noise.builder.inputs and not self._noise.builder.timeless:
            raise InputError(
                f"The std or length of {self.name} changes in time, but holds for all steps alike. "
                "For a deviation that changes, put the prior on a control z, and write "
                "mean + std * z in F."
            )
        return []

    def curvature(self, at: Evaluation[Summand]) -> Curvature | None:
        (field,), noise, snapshot = self.variables, self._noise, at.snapshot
        duration = self._timing.duration(field)
        if duration is None:
            return None
        whitening = noise.whitening(snapshot)
        mass, std = whitening.mass, whitening.std

        def operator() -> PETSc.Mat:
            return noise.whitening(snapshot).mat.copy()

        def matrix() -> PETSc.Mat:
            rows, scales = operator(), [vector(field.comm, s) for s in (mass**-0.5, 1 / std)]
            rows.diagonalScale(*scales)
            square = rows.transposeMatMult(rows)
            for item in (rows, *scales):
                item.destroy()
            return square

        def root() -> tuple[int, Product, Product]:
            return (
                mass.size,
                lambda x: noise.whitening(snapshot).forward(x),
                lambda rows: noise.whitening(snapshot).backward(rows),
            )

        key = (self, snapshot.key(noise.builder, None))
        return Curvature(
            key, self._share * duration, None, matrix, root, square_of=(operator, mass, std)
        )

    def series_curvature(self, at: Evaluation[Summand]) -> Curvature | None:
        (field,), in_a_step = self.variables, self.curvature(at)
        if in_a_step is None:
            return None
        assert in_a_step.square_of is not None
        (of_a_step, mass, std), factors = in_a_step.square_of, np.array([*self._factors.values()])

        def matrix() -> PETSc.Mat:
            rows = into_rows(in_a_step.matrix())
            return tiled(field, ((n, n, f * rows) for n, f in enumerate(factors)))

        def operator() -> PETSc.Mat:
            rows = into_rows(of_a_step())
            return tiled(field, ((n, n, rows) for n in range(len(factors))))

        square_of = (operator, np.outer(1 / factors, mass).ravel(), np.tile(std, len(factors)))
        return Curvature(in_a_step.key, 1.0, None, matrix, root_of(self, at), square_of)
