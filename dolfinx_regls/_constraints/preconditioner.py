"""The inverse of the metric plus the Hessian of the pointwise penalties.

Those penalties must grow as h⁻⁴ before a bound on a second-order state holds at every node. CG
would then take an iteration for each node on the bound. With this inverse it takes as many as
without constraints. One factorisation of the linearised optimality system gives the inverse.
"""

import weakref
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._errors import StateSolveError
from .._metric.chain import linearised_equation
from .._metric.control_metric import ControlMetric
from .._metric.regulariser import series_fields
from .._metric.solvers import SaddlePointSolver
from .._mpi.collective import Array, Mask, anywhere, digest
from .._optimizer.objective import Metric, Point
from .._petsc.blocks import BlockLayout, SparseRows, into_rows, scaled, summed
from .._petsc.matrices import as_product, owned_rows, shell
from .._petsc.methods import HAS_FACTORISER
from .._reduced.reduced import Reduced, Solution
from .._switches import fast_paths
from .._terms.quantity import SampledExpression
from .._terms.timing import LevelSum
from .._variables.variable import Level, Variable
from .._workspace.workspace import Snapshot
from .term import constraint_terms

_MOST_UNKNOWNS = {1: 5_000_000, 2: 1_500_000, 3: 75_000, 4: 20_000}
"""The largest optimality system that is factorised, by the dimension of space and time. The fill of
a factor grows steeply with the dimension, and a higher limit risks the memory of the run."""
_PIVOTING = {"icntl_24": 0, "cntl_1": 1e-6}
"""Large penalties make small pivots, which MUMPS would take for zero, or delay until it fails."""
_MOST_FAILURES = 3
"""After so many failed factorisations, the rest of the run does without. One failure may belong to
one set of active points, but each costs a whole factorisation."""


class PenaltyPreconditioner:
    """Keeps the one factorisation that is in use.

    Its unknowns are the changes of the controls and of the states that the constraints depend on,
    in all steps, and as many adjoints as states.
    """

    def __init__(self, reduced: Reduced) -> None:
        self._reduced, self._comm, system = reduced, reduced.comm, reduced.system
        self._terms = [
            term
            for term in constraint_terms(system)
            if fast_paths.constraint_preconditioner
            if term.nodes is not None and isinstance(term.timing, LevelSum)
        ]
        needed = system.upstream(variable for term in self._terms for variable in term.variables)
        self._levels = {row: system.levels_of(row) for row in system.rows if row.y in needed}
        self._states = [row.y for row in self._levels]
        variables = [*reduced.layout.variables, *self._states]
        steps = {(var, step): var.size for var in variables for step in range(var.depth)}
        self._layout = BlockLayout(self._comm, steps)
        self._unknowns = 2 * self._layout.global_size - reduced.layout.global_size
        leaders = {equation.variables[0] for equation in system.equations}
        self._sweep = sum(len(levels) for row, levels in self._levels.items() if row.y in leaders)
        timed = any(y.timed for y in self._states)
        self._dimension = max(1, *(mesh.topology.dim for mesh in system.meshes)) + timed
        self._obstacle, self._failures = self._find_obstacle(), 0
        self._solver: SaddlePointSolver | None = None
        self._made_for: tuple[weakref.ref[Solution], bytes] | None = None

    def _find_obstacle(self) -> str:
        if self._unknowns > _MOST_UNKNOWNS[self._dimension]:
            return f"its {self._unknowns:,} unknowns are too many"
        if not HAS_FACTORISER:
            return "PETSc has no MUMPS"
        for equation in self._reduced.system.equations:
            if equation.variables[0] in self._states and equation.operator.plan.nullspace:
                return f"{equation.name} has a null space"
        return ""

    def rule_out(self, obstacle: str) -> None:
        """Do without the factorisation, for this reason."""
        self._obstacle = obstacle

    @property
    def usable(self) -> bool:
        return bool(self._terms) and not self._obstacle

    def choices(self) -> list[str]:
        """Return the lines for the log."""
        if not self._terms:
            return []
        if self._obstacle:
            return [
                f"the optimality system cannot be factorised, since {self._obstacle}; pointwise "
                "constraints may take many solves, and fewer with a larger eps_c"
            ]
        size = self._unknowns
        return [
            f"pointwise constraints: the optimality system of {size} unknowns preconditions, and "
            "is factorised for that"
        ]

    def metric(self, solution: Point, plain: Metric) -> Metric:
        """Return `plain`, with this inverse if any point is on its bound."""
        assert isinstance(solution, Solution) and isinstance(plain, ControlMetric)
        if not self.usable:
            return plain
        parts = (part for term in self._terms for part in term.summands(solution))
        if not anywhere(self._comm, sum(part.active.any() for part in parts)):
            return plain
        return plain.with_inverse(partial(self._inverse, solution, plain))

    def _inverse(self, solution: Solution, plain: ControlMetric, held: Mask | None) -> PETSc.Mat:
        layout = self._reduced.layout
        free = np.ones(layout.size, dtype=bool) if held is None else ~held
        free[layout.pinned] = False
        fallback, key = as_product(plain.inverse(held)), digest(self._comm, [free])

        def product(b: Array) -> Array:
            if self._made_for != (weakref.ref(solution), key):
                self.destroy()
                self._solver = None if self._obstacle else self._factorised(solution, plain, free)
                self._made_for = weakref.ref(solution), key
            if self._solver is None:
                return fallback(b)
            self._reduced.tally.linear_solves += 2 * self._sweep  # a tangent and an adjoint sweep
            try:
                return self._solver.solve(b)
            except StateSolveError as failure:
                self._failures += 1
                self._obstacle = str(failure) if self._failures >= _MOST_FAILURES else ""
                self._solver.destroy()
                self._solver = None
                return fallback(b)

        return shell(self._comm, (layout.size, layout.size), product)

    def _factorised(
        self, solution: Solution, plain: ControlMetric, free: Mask
    ) -> SaddlePointSolver:
        layout, states = self._layout, self._states
        self._reduced.tally.factorizations += 1
        rows = self._stacked(self._penalty_rows(solution))
        hessian = layout.matrix([into_rows(rows.transposeMatMult(rows)), *plain.rows(layout)])
        rows.destroy()
        variables = (*self._reduced.layout.variables, *states, *states)
        return SaddlePointSolver(
            hessian,
            self._stacked(self._equations(solution.snapshot)),
            free,
            np.ones(layout.size),
            [series_fields(variable, variable.depth) for variable in variables],
            self._dimension,
            "regls_constraints_",
            _PIVOTING,
        )

    def _equations(self, snapshot: Snapshot) -> Iterator[SparseRows]:
        """Yield the linearised equation of each state in each step."""
        layout, starts = self._layout, self._reduced.system.starts
        for row, solved in self._levels.items():
            y, known = row.y, dict[tuple[bytes, ...], dict[Variable, SparseRows]]()
            for level in [None] if y.first is None else range(y.first, y.first + y.depth):
                if level in solved:
                    # Steps with the same matrices share their blocks, which are slow to make.
                    key = tuple(snapshot.key(coupling.builder, level) for coupling in row.couplings)
                    if key not in known:
                        known[key] = linearised_equation(row, snapshot, level)
                    yield self._joined(known[key], level)
                    continue
                # An initial value is data, or a copy of another variable.
                summands = [layout.selection([(y, y.row(level))])]
                if level is not None and (y, level) in starts:
                    summands.append(-layout.selection([(starts[y, level], 0)]))
                yield summed(summands)

    def _penalty_rows(self, solution: Solution) -> Iterator[SparseRows]:
        """Yield the rows of G at the points that are on their bounds."""
        for term in self._terms:
            assert isinstance(term.quantity, SampledExpression)
            for part in term.summands(solution):
                scale = np.sqrt(part.state.penalty * part.samples.measure)[:, 0]
                level = part.samples.level
                blocks = {
                    x: scaled(scale, owned_rows(solution.snapshot.fetch(builder, level).mat))
                    for x, builder in term.quantity.derivatives.items()
                }
                yield self._joined(blocks, level)[np.flatnonzero(part.active)]

    def _joined(self, blocks: dict[Variable, SparseRows], level: Level) -> scipy.sparse.csr_array:
        """Put the blocks of some variables at one level side by side."""
        return summed(self._layout.widened((x.source, x.row(level)), blocks[x]) for x in blocks)

    def _stacked(self, blocks: Iterator[SparseRows]) -> PETSc.Mat:
        """Put blocks of rows one below another."""
        nothing = SparseRows((0, self._layout.global_size))
        rows = SparseRows(scipy.sparse.vstack([nothing, *blocks]))
        rows.eliminate_zeros()
        return self._layout.matrix([rows])

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = self._made_for = None
