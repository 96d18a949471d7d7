"""Time hIPPYlib's Gauss-Newton-CG, on legacy DOLFIN.

It cannot state D and E: its time-dependent problem takes one parameter field for all steps,
so a control for each step would mean writing the state and adjoint sweeps for it.

In its favour, one factorisation or AMG hierarchy serves all solves for as long as the matrix
stays the same, the prior omits the set-up for sampling, and CG is tuned for each problem.
"""

from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
import spec
from petsc4py import PETSc

# The loosest tolerance of CG. A linear problem is fastest in one accurate Newton step.
CG_TOLERANCE = {"A": 1e-3, "B": 1e-5, "C": 0.1, "F": 0.1}

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}
# Slower to set up than MUMPS, and three times as fast to apply.
OWN_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
AMG = {
    "ksp_type": "cg",
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.25,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
    "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
}
JACOBI = {"ksp_type": "cg", "pc_type": "jacobi"}
SOLVERS = {"A": MUMPS, "B": OWN_CHOLESKY, "C": OWN_CHOLESKY, "F": AMG}

dx = dl.dx(metadata={"quadrature_degree": 2})


def make_ksp(options: dict[str, Any]) -> PETSc.KSP:
    database = PETSc.Options()
    prefix = f"bench{len(database.getAll())}_"
    for key, value in options.items():
        database[prefix + key] = value
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()
    return ksp


class Solver:
    """A solver as hIPPYlib expects it. Several may share a KSP, each with its own tolerance."""

    def __init__(self, ksp: PETSc.KSP, rtol: float, matrix: dl.Matrix | None = None) -> None:
        self.ksp, self.rtol = ksp, rtol
        if matrix is not None:
            self.set_operator(matrix)

    def set_operator(self, matrix: dl.Matrix) -> None:
        new = dl.as_backend_type(matrix).mat()
        old = self.ksp.getAttr("matrix")
        if old is None:
            self.ksp.setAttr("matrix", new)
            self.ksp.setOperators(new)
            return
        # The state's matrix is symmetric, so the adjoint's differs from it only by rounding.
        difference = new.copy()
        difference.axpy(-1.0, old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if difference.norm() > 1e-14 * old.norm():  # copying keeps the symbolic factorisation
            new.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        difference.destroy()

    def solve(self, x: dl.Vector, b: dl.Vector) -> None:
        self.ksp.setTolerances(rtol=self.rtol)
        self.ksp.solve(dl.as_backend_type(b).vec(), dl.as_backend_type(x).vec())


class CountingSolver(Solver):
    def __init__(self, ksp: PETSc.KSP, rtol: float, progress: spec.Progress) -> None:
        super().__init__(ksp, rtol)
        self.progress = progress

    def solve(self, x: dl.Vector, b: dl.Vector) -> None:
        super().solve(x, b)
        self.progress.linear_solves += 1


class Regulariser:
    """The part of a prior that the optimiser uses."""

    def __init__(self, V: dl.FunctionSpace, case: spec.Case, mass: dl.Matrix) -> None:
        self.R, options = mass.copy(), JACOBI
        if case.kind == "coefficient":
            u, v = dl.TrialFunction(V), dl.TestFunction(V)
            self.R.axpy(1.0, dl.assemble(dl.inner(dl.grad(u), dl.grad(v)) * dx), True)
            options = AMG if case.dimension == 3 else OWN_CHOLESKY
        self.R *= case.weight
        self.Rsolver = Solver(make_ksp(options), 1e-4 if options is AMG else 1e-6, self.R)
        self.Msolver = Solver(make_ksp(JACOBI), 1e-2, mass)  # only for the gradient's norm

    def init_vector(self, x: dl.Vector, dimension: int) -> None:
        self.R.init_vector(x, dimension)

    def cost(self, u: dl.Vector) -> float:
        return 0.5 * u.inner(self.R * u)

    def grad(self, u: dl.Vector, out: dl.Vector) -> None:
        self.R.mult(u, out)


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


class Model(hp.Model):
    """Tests J at every point where the optimiser evaluates it."""

    progress: spec.Progress

    def cost(self, x: list[dl.Vector]) -> list[float]:
        costs = super().cost(x)
        if self.progress.initial is None:
            self.progress.initial = costs[0]
        if self.progress.record(costs[0]):
            raise spec.Finished
        return costs


def prepare(name: str, size: str | int) -> spec.Timed:
    case = spec.get_case(name, size)
    elliptic, cells = case.kind == "elliptic", [case.n] * case.dimension
    mesh = dl.UnitSquareMesh(*cells) if case.dimension == 2 else dl.UnitCubeMesh(*cells)
    V = dl.FunctionSpace(mesh, "Lagrange", 1)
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
        truth[:] = spec.true_coefficient(points)
        data.solver = Solver(make_ksp(AMG), 1e-13)
        data.solveFwd(z, [None, truth, None])
        data.solver.ksp.destroy()

    def optimise(progress: spec.Progress) -> None:
        state, ksp = make_state(), make_ksp(SOLVERS[name])
        state.solver = CountingSolver(ksp, 1e-10, progress)
        state.solver_fwd_inc = state.solver_adj_inc = CountingSolver(ksp, 1e-4, progress)
        misfit = Misfit(V, z, zero)
        model = Model(state, Regulariser(V, case, misfit.W), misfit)
        model.progress = progress
        x = model.generate_vector()
        x[hp.PARAMETER][:] = float(elliptic)
        settings = hp.ReducedSpaceNewtonCG_ParameterList()
        settings["GN_iter"] = settings["max_iter"] = settings["cg_max_iter"] = 1000
        settings["cg_coarse_tolerance"] = CG_TOLERANCE[name]
        settings["rel_tolerance"], settings["abs_tolerance"] = 1e-10, 0.0
        settings["print_level"] = -1
        hp.ReducedSpaceNewtonCG(model, settings).solve(x)

    return optimise


def main() -> None:
    dl.set_log_level(dl.LogLevel.WARNING)
    spec.run_worker(prepare, spec.make_parser(__doc__, "".join(CG_TOLERANCE)).parse_args())


if __name__ == "__main__":
    main()
