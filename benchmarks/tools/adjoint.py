"""Time dolfinx-adjoint, with SciPy's L-BFGS-B or L-BFGS in the regulariser's inner product.

In its favour, the regulariser is an assembled matrix and not on the tape, data and boundary
conditions are not differentiated, constant matrices are factorised once for the state and once
for the adjoint, and J is tested at every trial point before its gradient is computed.
"""

from collections import deque
from typing import Any

from mpi4py import MPI  # noqa: F401  (the binary wheel finds libmpi only after this)

import dolfinx_adjoint as adjoint
import numpy as np
import ours
import pyadjoint
import scipy.optimize
import spec
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ours import dx

MEMORY = {"scipy": 30, "lbfgs": 100}


def solver_options(case: spec.Case) -> dict[str, Any]:
    """PETSc options of the state's solver and, with their prefix, of the adjoint's."""
    state = ours.good_options(case).copy()
    if case.kind in ("elliptic", "heat"):
        state["ksp_reuse_preconditioner"] = True
    if case.dimension == 3:
        state |= {"ksp_initial_guess_nonzero": True, "ksp_error_if_not_converged": True}
    # The adjoint's error only perturbs the gradient, so it can be larger than the state's.
    dual = state | ({"ksp_rtol": 1e-6} if case.dimension == 3 else {})
    if case.kind == "burgers":
        state |= {"snes_linesearch_type": "none", "snes_atol": 1e-9, "snes_rtol": 1e-9}
    return state | {f"adjoint_{key}": value for key, value in dual.items()}


class Regulariser:
    """The Hessian R of the regulariser, applied to the controls of all steps as one array."""

    def __init__(self, model: ours.Model) -> None:
        case, u, v = model.case, ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
        form = u * v * dx
        options = ours.good_options(case)
        if case.kind == "coefficient":
            form += ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        if case.kind == "elliptic":  # cheaper than factorising a mass matrix
            options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6}
        elif case.dimension == 3:
            options = options | {"ksp_rtol": 1e-6}
        bcs = [model.bc] if case.kind == "burgers" else []
        self.pinned = model.bc.dof_indices()[0] if bcs else []
        self.matrix = petsc.assemble_matrix(fem.form(form), bcs=bcs)
        self.matrix.assemble()
        self.matrix.scale(case.weight / max(case.steps, 1))
        self.solver = ours.make_solver(self.matrix, options)
        self.x, self.b = self.matrix.createVecs()

    def times(self, values: np.ndarray) -> np.ndarray:
        return self._each_step(self.matrix.mult, values)

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self._each_step(self.solver.solve, values)

    def _each_step(self, apply: Any, values: np.ndarray) -> np.ndarray:
        result = values.reshape(-1, self.x.size).copy()
        for row in result:
            self.b.array[:] = row
            apply(self.b, self.x)
            row[:] = self.x.array_r
        return result.ravel()


class Objective:
    """J and its derivative as functions of an array, from a tape of the misfit."""

    def __init__(self, model: ours.Model, progress: spec.Progress) -> None:
        self.progress, self.regulariser = progress, Regulariser(model)
        self.controls = [adjoint.Function(model.V) for _ in range(max(model.case.steps, 1))]
        for control in self.controls:
            control.x.array[:] = model.start
        self.start = np.concatenate([control.x.array for control in self.controls])
        self.linear = model.case.kind != "burgers"
        self.quadratic = model.case.kind in ("elliptic", "heat")
        pyadjoint.set_working_tape(pyadjoint.Tape())
        pyadjoint.continue_annotation()
        misfit = self._record(model)
        pyadjoint.pause_annotation()
        controls = [pyadjoint.Control(control) for control in self.controls]
        self.reduced = pyadjoint.ReducedFunctional(misfit, controls)
        self.point, self.misfit = self.start.copy(), float(misfit)
        progress.linear_solves += self.linear * len(self.controls)
        progress.initial = self.value(self.start)

    def _record(self, model: ours.Model) -> pyadjoint.AdjFloat:
        case = model.case
        y, y_prev = adjoint.Function(model.V), adjoint.Function(model.V)
        y.x.array[:] = y_prev.x.array[:] = model.initial.x.array
        u = adjoint.Function(model.V) if case.steps else self.controls[0]
        prefix = ours.store_options(solver_options(case))
        settings = {"bcs": [model.bc], "petsc_options_prefix": prefix}
        settings |= {"petsc_options": {}, "adjoint_petsc_options": {}}
        # Kept as an attribute, because the tape refers to it only weakly.
        if self.linear:
            self.state = adjoint.LinearProblem(*model.system(u, y_prev), u=y, **settings)
        else:
            self.state = adjoint.NonlinearProblem(model.equation(y, u, y_prev), y, **settings)
            self.state.solver.setMonitor(self._count_newton_step)
        misfit = 0.5 * model.dt * (y - model.z) ** 2 * dx
        if not case.steps:
            self.state.solve()
            return adjoint.assemble_scalar(misfit)
        total = 0.0
        for control in self.controls:
            adjoint.assign(control, u)
            self.state.solve()
            total += adjoint.assemble_scalar(misfit)
            adjoint.assign(y, y_prev)
        return total

    def _count_newton_step(self, _snes: Any, iteration: int, _norm: float) -> None:
        self.progress.linear_solves += iteration > 0

    def value(self, x: np.ndarray) -> float:
        if not np.array_equal(x, self.point):
            rows = x.reshape(len(self.controls), -1)
            for control, row in zip(self.controls, rows, strict=True):
                control.x.array[:] = row
            self.point, self.misfit = x.copy(), float(self.reduced(self.controls))
            self.progress.linear_solves += self.linear * len(self.controls)
        value = self.misfit + 0.5 * x @ self.regulariser.times(x)
        if self.progress.record(value):
            raise spec.Finished
        return value

    def derivative(self) -> np.ndarray:
        """The derivative at the point last given to `value`."""
        rows = np.array([part.x.array for part in self.reduced.derivative()])
        rows[:, self.regulariser.pinned] = 0.0
        self.progress.linear_solves += len(rows)
        return rows.ravel() + self.regulariser.times(self.point)


def minimise_with_scipy(objective: Objective) -> None:
    scipy.optimize.minimize(
        lambda x: (objective.value(x), objective.derivative()),
        objective.start,
        jac=True,
        method="L-BFGS-B",
        options={"maxcor": MEMORY["scipy"], "ftol": 0.0, "gtol": 0.0},
    )


def minimise_with_lbfgs(objective: Objective) -> None:
    """L-BFGS that starts from a multiple of R⁻¹, with one solve with R an iteration."""
    x, value, g = objective.start, objective.progress.initial, objective.derivative()
    riesz = objective.regulariser.solve(g)
    pairs: deque[tuple[np.ndarray, np.ndarray, np.ndarray, float]] = deque(maxlen=MEMORY["lbfgs"])
    scale = min(1.0, value / (g @ riesz))  # J ≥ 0 bounds the decrease of the first step
    while g @ riesz > 1e-12 * value:
        q, direction, alphas = g.copy(), riesz.copy(), []
        for s, y, riesz_y, curvature in reversed(pairs):
            alphas.append(s @ q / curvature)
            q -= alphas[-1] * y
            direction -= alphas[-1] * riesz_y
        direction *= scale
        for (s, y, _, curvature), alpha in zip(pairs, reversed(alphas), strict=True):
            direction += (alpha - y @ direction / curvature) * s

        length, slope = 1.0, g @ direction
        while (trial := objective.value(x - length * direction)) > value - 1e-4 * length * slope:
            length *= np.clip(0.5 * length * slope / (trial - value + length * slope), 0.01, 0.5)
            if length < 1e-8:
                return
        s, new_g = -length * direction, objective.derivative()
        new_riesz = objective.regulariser.solve(new_g)
        y, riesz_y = new_g - g, new_riesz - riesz
        if (curvature := s @ y) > 0:
            pairs.append((s, y, riesz_y, curvature))
            # The Hessian is R plus a compact part. The usual sᵀy / yᵀR⁻¹y is then far too small,
            # and takes up to twice the iterations of these scales.
            scale = 1.0 if objective.quadratic else s @ objective.regulariser.times(s) / curvature
        x, value, g, riesz = x + s, trial, new_g, new_riesz


def main() -> None:
    methods = {"lbfgs": minimise_with_lbfgs, "scipy": minimise_with_scipy}
    parser = spec.make_parser(__doc__)
    parser.add_argument("--method", choices=list(methods), default="lbfgs")
    arguments = parser.parse_args()

    def prepare(name: str, size: str | int) -> spec.Timed:
        model = ours.make_model(spec.get_case(name, size))
        return lambda progress: methods[arguments.method](Objective(model, progress))

    spec.run_worker(prepare, arguments)


if __name__ == "__main__":
    main()
