"""The term of one integral, from its values at quadrature points."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from ..._errors import InputError
from ..._forms.quadrature import with_fixed_rules
from ..._forms.variables import Level, Values
from ..._model.residual import Residual
from ..._mpi.collective import Array, digest
from ..._petsc.matrices import Product, from_rows
from ..._workspace.workspace import Snapshot, Workspace
from ..samplers import CellSampler, Sampler, facet_sampler
from ..term import Curvature, Term


def squared(residual: Residual, name: str) -> ufl.Form:
    """∫|expr|² with fixed quadrature rules."""
    try:
        form = ufl.inner(residual.expr, residual.expr) * residual.measure
        fixed = with_fixed_rules(form)
        kinds = {integral.integral_type() for integral in fixed.integrals()}
        if kinds != {"cell"}:
            ufl.algorithms.compute_form_data(fixed)  # finds missing and misplaced restrictions
    except (ValueError, RuntimeError) as error:
        raise InputError(f"UFL cannot integrate {name}: {error}") from error
    if not kinds:
        raise InputError(f"The expression of {name} is identically zero.")
    if other := kinds - {"cell", "exterior_facet", "interior_facet"}:
        raise InputError(f"The measure of {name} must be dx, ds or dS, not one of type {other}.")
    return fixed


class IntegralTerm(Term):
    """One integral, at one level or summed over several, from its values at quadrature points."""

    def __init__(
        self, workspace: Workspace, residual: Residual, integral: ufl.Integral, name: str
    ) -> None:
        mesh, kind = workspace.mesh, integral.integral_type()
        sampler: Sampler = (CellSampler if kind == "cell" else facet_sampler)(mesh, integral)
        super().__init__(workspace, residual.expr, sampler, name, residual._loss)
        self._at = residual._at
        self.dimension = max(mesh.topology.dim - (kind == "exterior_facet"), 1)

    def schedule(self, *, timed: bool) -> None:
        self._spread_over(self._at, timed=timed)

    @cached_property
    def measure(self) -> Array:
        factors = [factor for _, factor in self.levels]
        return np.outer(factors, self._sampler.weights).reshape(-1, 1)

    def _sample(self, snapshot: Snapshot) -> Array:
        return np.vstack([self._expression_at(snapshot, level) for level, _ in self.levels])

    def _push(self, snapshot: Snapshot, change: Values) -> Array:
        return np.vstack([self._push_at(snapshot, level, change) for level, _ in self.levels])

    def _pull(self, snapshot: Snapshot, rows: Array, duals: Values) -> None:
        for (level, _), part in zip(self.levels, np.split(rows, len(self.levels)), strict=True):
            self._pull_at(snapshot, level, part, duals)

    def curvature(self, snapshot: Snapshot) -> Curvature | None:
        (block,) = self._row_blocks.values()
        keys = {snapshot.key(block, level) for level, _ in self.levels}
        if len(keys) > 1:
            return None
        level, key, comm = self.levels[0][0], keys.pop(), self._workspace.comm

        @cache
        def scaling() -> scipy.sparse.csr_array:
            """√w Q for each sample; over several levels, Q² is their mean."""
            count, size = len(self._sampler.weights), self._components
            blocks = np.broadcast_to(np.eye(size), (count, size, size))
            if self.loss is not None:
                roots = self._loss_root(self.loss, snapshot).reshape(
                    len(self.levels), *blocks.shape
                )
                factors = np.array([factor for _, factor in self.levels])
                mean = np.tensordot(factors / factors.sum(), roots @ roots, 1)
                blocks = np.linalg.cholesky(mean).transpose(0, 2, 1)
            blocks = np.sqrt(self._sampler.weights)[:, None, None] * blocks
            layout = (blocks, np.arange(count), np.arange(count + 1))
            return scipy.sparse.bsr_array(layout, shape=(count * size,) * 2).tocsr()

        def root() -> tuple[int, Product, Product]:
            scale = scaling()
            return (
                scale.shape[0],
                lambda x: scale @ snapshot.fetch(block, level).apply(x),
                lambda rows: snapshot.fetch(block, level).apply(rows @ scale, True).copy(),
            )

        if self.loss is not None:
            key += digest(comm, [self._loss_root(self.loss, snapshot)])
        return Curvature(
            (self, key), self.dimension, lambda: self._gram(snapshot, level, scaling), root
        )

    def _gram(
        self, snapshot: Snapshot, level: Level, scaling: Callable[[], scipy.sparse.csr_array]
    ) -> PETSc.Mat:
        (block,) = self._row_blocks.values()
        matrix = snapshot.fetch(block, level).mat
        starts, columns, values = matrix.getValuesCSR()
        shape = (len(starts) - 1, matrix.getSize()[1])
        local = scaling() @ scipy.sparse.csr_array((values, columns, starts), shape=shape)
        rows = from_rows(self._workspace.comm, local, self.variables[0].size)
        gram = rows.transposeMatMult(rows)
        rows.destroy()
        return gram
