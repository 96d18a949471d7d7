"""A, B, C and F, by hIPPYlib's own variational problem."""

from collections.abc import Callable
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
from harness.progress import Progress
from models.solvers import AMG, make_solver
from problems import layouts
from problems.cases import Case

from .parts import CountingSolver, Regulariser, Solver, dx, make_space


class Misfit(hp.ContinuousStateObservation):
    """½∫(y - z)². Given the conditions, the base class would drop the boundary's share of J."""

    def __init__(self, V: dl.FunctionSpace, z: dl.Vector, zero: dl.DirichletBC) -> None:
        super().__init__(V, dx, [], data=z, noise_variance=1.0)
        self.free = z.copy()
        self.free[:] = 1.0
        zero.apply(self.free)

    def grad(self, i: int, x: list[dl.Vector], out: dl.Vector) -> None:
        super().grad(i, x, out)
        out *= self.free

    def apply_ij(self, i: int, j: int, direction: dl.Vector, out: dl.Vector) -> None:
        super().apply_ij(i, j, direction, out)
        out *= self.free


def prepare(case: Case, options: dict[str, Any]) -> Callable[[Progress], tuple[Any, ...]]:
    elliptic, V = case.kind == "elliptic", make_space(case)
    points = V.tabulate_dof_coordinates().T
    g, z, nothing = dl.Function(V), dl.Function(V).vector(), dl.Constant(0.0)
    fixed = "on_boundary" if elliptic else "on_boundary && (near(x[1], 0) || near(x[1], 1))"
    bc, zero = dl.DirichletBC(V, g, fixed), dl.DirichletBC(V, nothing, fixed)
    for condition in (bc, zero):  # finds the facets, which the other workers do untimed too
        condition.get_boundary_values()

    def equation(y: Any, u: Any, v: Any) -> Any:
        diffusion = dl.inner(dl.grad(y), dl.grad(v))
        return (diffusion - u * v if elliptic else dl.exp(u) * diffusion - nothing * v) * dx

    def make_state() -> hp.PDEVariationalProblem:
        return hp.PDEVariationalProblem([V, V, V], equation, bc, zero, is_fwd_linear=True)

    if elliptic:
        z[:] = 1.0
    else:
        g.vector()[:] = np.ascontiguousarray(points[1])
        truth, data = z.copy(), make_state()
        truth[:] = layouts.true_coefficient(points)
        data.solver = Solver(make_solver(None, AMG), 1e-13)
        data.solveFwd(z, [None, truth, None])
        data.solver.ksp.destroy()

    def set_up(progress: Progress) -> tuple[Any, ...]:
        state, ksp = make_state(), make_solver(None, options)
        state.solver = CountingSolver(ksp, 1e-10, progress)
        state.solver_fwd_inc = state.solver_adj_inc = CountingSolver(ksp, 1e-4, progress)
        misfit = Misfit(V, z, zero)
        return state, Regulariser(V, case, misfit.W), misfit

    return set_up
