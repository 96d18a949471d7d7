"""One state equation at work: its solve, its tangent and its adjoint, at one level at a time."""

import numpy as np

from .._errors import InputError
from .._forms import symbolic
from .._forms.measures import check_subdomains
from .._forms.quadrature import with_fixed_rules
from .._forms.variables import Level, Values, Variable
from .._model.state import StateDescription
from .._mpi.collective import Array
from .._petsc.linear_solver import TIGHT, LinearSolver
from .._workspace.blocks import Block
from .._workspace.workspace import Snapshot, Workspace
from .dirichlet import Dirichlet
from .nonlinear import BRIEF, PATIENT, NonlinearSolve
from .state_operator import StateOperator


class Equation:
    """c(y, x) = 0, where x stands for all the other variables in F and in the boundary values.

    Attributes:
        sources: The variables x.
        inputs: The Functions and Constants in F.
        linear: Whether c is affine in y.
        affine: Whether it is affine in y and x together.
    """

    def __init__(
        self, workspace: Workspace, state: StateDescription, y: Variable, name: str
    ) -> None:
        self._workspace, self.y, self.name = workspace, y, name
        try:
            F = with_fixed_rules(state.F)
        except InputError as error:
            raise InputError(f"In F of {name}: {error}") from None
        check_subdomains(y.mesh, F, f"F of {name}")
        self.inputs = symbolic.inputs(F)
        self.boundary = Dirichlet(state.bcs, y)
        jacobian = symbolic.derivative(F, y, 1)
        if jacobian is None:
            raise InputError(f"F of {name} has no derivative with respect to y.")
        self.linear = not (
            symbolic.contains(jacobian, y.holder) or symbolic.branches_on(F, [y.holder])
        )
        self.operator = StateOperator(
            workspace, jacobian, state, y, self.boundary, linear=self.linear
        )
        self._couplings: dict[Variable, tuple[float, Block]] = {}
        for source in workspace.variables:
            if source is not y and (form := symbolic.derivative(F, source, 1)) is not None:
                # Without its sign, a source term's matrix is often that of a residual too.
                factor, form = symbolic.split_number(form)
                self._couplings[source] = (factor, Block(workspace, form, y, source))
        # A lift copies a variable's entries to the Dirichlet dofs whose values they are.
        self._lifts = {
            source: matrix
            for source in workspace.variables
            if (matrix := self.boundary.sensitivity(source)) is not None
        }
        if y in self._lifts:
            raise InputError(f"A boundary value of {name} is y itself.")
        self._fixed_dofs = np.ones(len(self.boundary.dofs), dtype=bool)
        for source, lift in self._lifts.items():
            self._fixed_dofs &= lift.apply(np.ones(source.size))[self.boundary.dofs] == 0
        self._unconstrained = Block(workspace, jacobian, y, y)
        self.sources = list(dict.fromkeys([*self._couplings, *self._lifts]))
        self.affine = not (
            self.operator.per_iterate
            or any(block.per_iterate for _, block in self._couplings.values())
            or symbolic.branches_on(F, [variable.holder for variable in workspace.variables])
        )
        self._form = symbolic.compiled(F, f"F of {name}")
        self._assemble = workspace.accumulator(y)
        self._nonlinear = None
        if not self.linear:
            parts = (self.operator, self.boundary, state.options, self._assemble, self._residual)
            self._nonlinear = NonlinearSolve(y, self.inputs, *parts)

    @property
    def accuracy(self) -> float:
        """About the relative error of a solution."""
        return TIGHT if self.operator.plan.methods[0] in ("iterative", "gmres") else 1e-13

    def loose_tolerances(self) -> list[str]:
        """The user's options that leave a solution with fewer than about six digits."""
        plan = self.operator.plan
        factorised = plan.methods[0] in ("small", "direct")
        # Newton's method settles for these only when it runs out of iterations.
        limited = not self.linear and plan.options.get("snes_max_it") is not None
        limits = {"snes_rtol": 1e-6, "snes_stol": 1e-3} if limited else {}
        if (plan.options.get("ksp_type") or ("preonly" if factorised else "")) != "preonly":
            limits["ksp_rtol"] = 1e-6
        return [name for name, limit in limits.items() if plan.options.number(name) > limit]

    def fixed_boundary_values(self) -> Array:
        """The Dirichlet values that are data."""
        return self.boundary.values()[self._fixed_dofs]

    def solve(self, snapshot: Snapshot, level: Level, *, trial: bool) -> None:
        """Replace the guess for y in `snapshot` by the solution; a `trial` gets less effort."""
        snapshot.load(level)
        stored, operator = snapshot.values.at(self.y, level), self.operator
        guess = stored.copy()
        if operator.plan.nullspace is not None:
            guess = operator.plan.nullspace.project(guess)
        if self._nonlinear is None:
            stored[:] = self._solve_linear(snapshot.fetch(operator, level), guess)
        else:
            solver = self._workspace.cache.claim(
                operator.kind, operator.per_iterate, operator.create, budgeted=level is not None
            )
            stored[:] = self._nonlinear(solver, guess, BRIEF if trial else PATIENT)
        self.y.write(stored)

    def _solve_linear(self, solver: LinearSolver, guess: Array) -> Array:
        y = self._corrected(solver, guess)
        old, new = self.operator.fields.sizes(guess, y)
        # A field far smaller than its guess has lost digits to cancellation.
        return self._corrected(solver, np.zeros_like(y)) if (new < 1e-4 * old).any() else y

    def _corrected(self, solver: LinearSolver, y: Array) -> Array:
        dofs, values = self.boundary.dofs, self.boundary.values()
        y[dofs] = values
        residual = self._residual(y)
        y[dofs] = 0.0
        y = y + solver.solve(-residual, base=y)
        y[dofs] = values
        return y

    def _residual(self, y: Array) -> Array:
        self.y.write(y)
        residual = self._assemble(self._form)
        residual[self.boundary.dofs] = 0.0
        nullspace = self.operator.plan.nullspace
        return residual if nullspace is None else nullspace.project(residual)

    def tangent(self, snapshot: Snapshot, level: Level, change: Values, tolerance: float) -> None:
        """Set δy = -c_y⁻¹ c_x δx in `change`."""
        dofs = self.boundary.dofs
        rhs, on_boundary = np.zeros(self.y.size), np.zeros(len(dofs))
        for source, (factor, block) in self._couplings.items():
            rhs -= factor * snapshot.fetch(block, level).apply(change.at(source, level))
        if self._lifts:
            lifted = np.zeros(self.y.size)
            for source, lift in self._lifts.items():
                lifted += lift.apply(change.at(source, level))
            on_boundary = lifted[dofs]
            rhs -= snapshot.fetch(self._unconstrained, level).apply(lifted)
        rhs[dofs] = 0.0
        result = change.at(self.y, level)
        result[:] = snapshot.fetch(self.operator, level).solve(rhs, tolerance=tolerance)
        result[dofs] = on_boundary

    def adjoint(self, snapshot: Snapshot, level: Level, duals: Values, tolerance: float) -> None:
        """The transpose of `tangent`: pass the dual of y on to the duals of x."""
        dofs, seed = self.boundary.dofs, duals.at(self.y, level)
        rhs = seed.copy()
        rhs[dofs] = 0.0
        multiplier = snapshot.fetch(self.operator, level).solve(rhs, True, tolerance=tolerance)
        multiplier[dofs] = 0.0
        for source, (factor, block) in self._couplings.items():
            image = snapshot.fetch(block, level).apply(multiplier, True)
            duals.at(source, level)[:] -= factor * image
        if self._lifts:
            flux = seed - snapshot.fetch(self._unconstrained, level).apply(multiplier, True)
            for source, lift in self._lifts.items():
                duals.at(source, level)[:] += lift.apply(flux, True)

    def destroy(self) -> None:
        for item in (self._nonlinear, *self._lifts.values()):
            if item is not None:
                item.destroy()
        self._nonlinear = None  # it refers back to this equation
