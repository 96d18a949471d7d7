"""The Hessian of one control's regularisers, some of which reach the control through states."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._mpi.collective import Array, Indices, Mask, anywhere, warn
from .._petsc.blocks import SparseRows, into_rows, scaled, summed
from .._petsc.matrices import Sparse, random_like
from .._terms.term import Curvature, Evaluation, Term
from .._variables.variable import Variable
from .chain import Chain, FactoredInverse
from .regulariser import Regulariser, Root, WeightedCurvature
from .solvers import Solver, is_regular, plan_for
from .square_solver import SquareSolver
from .state_penalties import StatePenalty

LARGEST_SADDLE = {1: math.inf, 2: 600_000, 3: 60_000}
"""The most unknowns, by dimension, of a saddle point system that is factorised for the steps.

These are estimates. A higher limit costs memory, and a lower one costs iterations with the lumped
inverse.
"""


class LinkedRegulariser(Regulariser):
    """W = Σ TᵀNT for the penalties through states, plus the matrices of the direct terms.

    The sparse matrix of the base class has lumped mass matrices in T. It gives the diagonal, and
    an approximate inverse where no exact one is affordable. Products are exact, and an exact
    inverse needs no shift unless W is singular.
    """

    _chain: Chain
    _hessian: Sparse  # each N, the direct terms and the shift, on the chain's stacked vector
    _factored: FactoredInverse | None
    _singular = False
    _has_square = False  # whether `_factored` has a `SquareSolver` for N

    def take(
        self,
        direct: Sequence[WeightedCurvature],
        penalties: Sequence[StatePenalty],
        evaluations: Mapping[Term, Evaluation],
        weights: Mapping[Term, float],
        pinned: Indices,
    ) -> None:
        """`update` with penalties beside the `direct` terms. This may raise a StateSolveError."""
        self._snapshot = snapshot = evaluations[penalties[0].term].snapshot
        self._penalties, most = penalties, self._variable.dimension
        # Each summand of the Hessian, with the variables that it acts on.
        self._summands: list[tuple[Sequence[Variable], WeightedCurvature]] = [
            ([self._variable], part) for part in direct
        ]
        parts = list(direct)
        for penalty in penalties:
            own = penalty.curvature(evaluations[penalty.term])
            weight = weights[penalty.term] * penalty.duration
            self._summands.append((penalty.variables, WeightedCurvature(weight, own)))
            reduced = Curvature(
                key=(own.key, *(snapshot.key(builder, None) for builder in penalty.builders())),
                duration=1.0,
                dimension=min(own.dimension or most, most),
                matrix=partial(self._lumped, penalty.variables, own),
                root=partial(self._root, penalty.variables, own),
                order=max(int(penalty.path.order), 1),
            )
            parts.append(WeightedCurvature(weight, reduced))
        self.update(parts, pinned)

    def _stacked(self, variables: Sequence[Variable], own: Curvature) -> PETSc.Mat:
        """Return N as it acts on the chain's stacked vector."""
        layout = self._chain.layout
        return _congruent(own.matrix(), layout.matrix([layout.selection(variables)]))

    def _lumped(self, variables: Sequence[Variable], own: Curvature) -> PETSc.Mat:
        return _congruent(self._stacked(variables, own), self._chain.lumped())

    def _root(self, variables: Sequence[Variable], own: Curvature) -> Root:
        chain, layout = self._chain, self._chain.layout
        places = layout.selection(variables).col - layout.offset
        count, forward, backward = own.root()

        def transposed(rows: Array) -> Array:
            z = np.zeros(layout.size)
            z[places] = backward(rows)
            return chain.backward(z)

        return count, lambda x: forward(chain.forward(x)[places]), transposed

    def _assemble(self, pinned: Indices) -> None:
        control = self._variable
        rows = dict.fromkeys(row for penalty in self._penalties for row in penalty.path.rows)
        self._chain = Chain(control, list(rows), self._snapshot)
        layout = self._chain.layout
        summands = [
            part.weight * into_rows(self._stacked(variables, part.curvature))
            for variables, part in self._summands
        ]
        self._hessian = Sparse(layout.matrix(summands[-len(self._penalties) :]))
        self._owned += [self._chain, self._hessian]
        self._factored = self._factored_inverse(pinned)
        solvers = [link.solver for link in self._chain.links if not link.is_diagonal]
        for solver in solvers + (self._factored.solvers if self._factored else []):
            if solver.plan.factorises:
                self.announce(solver.mat.getSize()[0], "a space on the way to its penalty")
        # On stretched or graded cells a shift would hide the lowest modes of a high order.
        self._shifted = self._factored is None and (self._singular or not self._takes_saddle())
        super()._assemble(pinned)
        shift = layout.placed(control, scaled(self.shift, layout.selection([control])))
        self._hessian.replace(layout.matrix([*summands, shift]))
        if self._exact:  # laplace has a check of its own
            return
        if self._shifted or self._factored is not None:
            self.apply(self.solve(self._load()))  # a failure must show before the steps
        elif not is_regular(self.comm, self.apply, self.solve, self.covered):
            self._singular = True
            self._release()
            self._assemble(pinned)

    def _factored_inverse(self, pinned: Indices) -> FactoredInverse | None:
        last = self._chain.links[-1].y
        if any(list(variables) != [last] for variables, _ in self._summands):
            return None
        free = np.ones(self.size, dtype=bool)
        free[pinned] = False

        def hessian() -> SparseRows:
            parts = (p.weight * into_rows(p.curvature.matrix()) for _, p in self._summands)
            return summed(parts).tocoo()

        fits = not anywhere(self.comm, not free.all() or last.size != self.size)
        self._has_square = fits and len(self._summands) == 1 and self._has_matern()
        square = self._square_in_state(free, whole=True)
        inverse = FactoredInverse.of(self._chain, hessian, free, square)
        if inverse is not None:
            self._owned.append(inverse)
        return inverse

    def _has_matern(self) -> bool:
        return any(part.curvature.square_of is not None for _, part in self._summands)

    def _square_in_state(self, free: Mask, *, whole: bool) -> SquareSolver | None:
        """Return a solver for N, if that is a Matérn prior alone."""
        if not self._has_square:
            return None
        ((_, part),), last = self._summands, self._chain.links[-1].y
        plan = plan_for(last.fields(), last.dimension, elliptic=True)
        if not whole:
            plan.prefer_multigrid()
        return SquareSolver(part.curvature, part.weight, free, plan, exact=self._exact)

    def _may_lump(self) -> bool:
        return not self._exact and all(penalty.path.local for penalty in self._penalties)

    @property
    def _saddle_size(self) -> int:
        return 2 * self._chain.layout.global_size - self.global_size

    def _takes_saddle(self) -> bool:
        large = self._saddle_size > LARGEST_SADDLE[self._plan.dimension]
        return not (self._chain.is_sparse or (large and self._may_lump()))

    def _reached(self, diagonal: Array) -> Mask:
        """Return the dofs that W acts on. A mass matrix spreads it farther than the lumped one."""
        reached = super()._reached(diagonal)
        if self._exact:
            reached |= self._product(random_like(self.comm, self.size)) != 0
        return reached

    def _shift_for(self, diagonal: Array, within_steps: Array, count: int) -> Array:
        shift = super()._shift_for(diagonal, within_steps, count)
        return shift if self._shifted else np.zeros_like(shift)

    def _product(self, x: Array) -> Array:
        return self._chain.backward(self._hessian.apply(self._chain.forward(x)))

    def apply(self, x: Array) -> Array:
        if self._chain.is_sparse:
            return super().apply(x)
        return self.covered * self._product(self.covered * x)

    def _solver(self, free: Mask, *, whole: bool) -> Solver:
        if self._factored is not None and whole:
            return self._factored
        spared = self._has_second_order_factors() and self._spares_factor(whole=False)
        if self._factored is not None and spared:
            part = self._factored.within(free, self._square_in_state(free, whole=False))
            try:
                part.solve(free * self._load())
            except StateSolveError:  # a part of an indefinite matrix may be singular
                part.destroy()
            else:
                return part
        if not self._takes_saddle():
            return super()._solver(free, whole=whole)
        self.announce(self._saddle_size, "the saddle point system of a penalty through a state")
        sizes = np.divide(1, np.sqrt(self.diagonal), np.zeros(self.size), where=self.diagonal > 0)
        saddle = self._chain.saddle_point_solver(self._hessian.mat, sizes, free)
        # Without a shift, a failure with the whole matrix is for `is_regular` to find.
        if self._may_lump() and (self._shifted or not whole):
            try:
                saddle.solve(self._load())
            except StateSolveError as failure:
                saddle.destroy()
                warn(
                    f"{self._penalties[0].term.name} preconditions the steps only roughly, so "
                    f"that they may take many solves: {failure}."
                )
                return super()._solver(free, whole=whole)
        return saddle

    def _has_second_order_factors(self) -> bool:
        """Return whether W is a square of such factors. Others precondition badly once cut."""
        order = max(part.curvature.order for part in self._parts)
        return order == 2 and (self._has_square or not self._has_matern())

    def _load(self) -> Array:
        """Return a right-hand side to try a solver on."""
        return np.sqrt(self.diagonal) * random_like(self.comm, self.size)

    def destroy(self) -> None:
        super().destroy()
        for name in ("_snapshot", "_summands", "_chain", "_factored"):
            vars(self).pop(name, None)  # these would keep a trajectory or a mesh alive


def _congruent(inner: PETSc.Mat, outer: PETSc.Mat) -> PETSc.Mat:
    """Return outerᵀ inner outer, and destroy both."""
    half = inner.matMult(outer)
    product = outer.transposeMatMult(half)
    for matrix in (inner, outer, half):
        matrix.destroy()
    return product
