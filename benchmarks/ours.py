"""Time dolfinx_regls with its default settings, or one plain DOLFINx forward solve.

    python benchmarks/ours.py C --n 128 --linear-solver amg
    mpirun -n 2 python benchmarks/ours.py F --forward

Where no J* is stored or given, the run ends by the default stopping test.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
import spec
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import grad, inner

if TYPE_CHECKING:
    import dolfinx_regls as regls

dx = ufl.dx(degree=2)

# The AMF ordering is faster to set up than MUMPS' own choice on these 2D meshes.
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}
# On small matrices PETSc's own factors are faster to apply than MUMPS'.
SMALL_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
AMG = {"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": "gamg"}


@dataclass
class Model:
    """The mesh, space and data of a case. peer_adjoint.py starts from the same ones."""

    case: spec.Case
    V: fem.FunctionSpace
    bc: fem.DirichletBC
    z: fem.Function
    initial: fem.Function
    start: float
    dt: fem.Constant
    nu: fem.Constant

    def equation(self, y: Any, u: fem.Function, y_prev: fem.Function | None = None) -> ufl.Form:
        """F(y, u; v), where y may be a trial function if F is linear in it."""
        v = ufl.TestFunction(self.V)
        diffusion = inner(grad(y), grad(v))
        if self.case.kind == "elliptic":
            return (diffusion - u * v) * dx
        if self.case.kind == "coefficient":
            return ufl.exp(u) * diffusion * dx
        F = ((y - y_prev) / self.dt * v + self.nu * diffusion - u * v) * dx
        if self.case.kind == "burgers":  # the midpoint rule gives the paper's convection matrix
            F += y * y.dx(0) * v * ufl.dx(degree=1)
        return F

    def system(
        self, u: fem.Function, y_prev: fem.Function | None = None
    ) -> tuple[ufl.Form, ufl.Form]:
        """The two sides of a linear equation."""
        F = self.equation(ufl.TrialFunction(self.V), u, y_prev)
        if self.case.kind == "coefficient":
            return F, fem.Constant(self.V.mesh, 0.0) * ufl.TestFunction(self.V) * dx
        return ufl.system(F)


def make_model(case: spec.Case) -> Model:
    comm, n = MPI.COMM_WORLD, case.n
    if case.dimension == 1:
        domain = mesh.create_interval(comm, n + 1, [0.0, (n + 1) / n])
    elif case.dimension == 2:
        domain = mesh.create_unit_square(comm, n, n)
    else:
        domain = mesh.create_unit_cube(comm, n, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    g, z, initial = (fem.Function(V) for _ in range(3))

    def is_fixed(x: np.ndarray) -> np.ndarray:
        return np.isclose(x[1], 0) | np.isclose(x[1], 1) | (case.kind != "coefficient")

    facets = mesh.locate_entities_boundary(domain, case.dimension - 1, is_fixed)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, case.dimension - 1, facets))
    dt, nu = fem.Constant(domain, 1 / max(case.steps, 1)), fem.Constant(domain, case.nu)
    model = Model(case, V, bc, z, initial, float(case.kind == "elliptic"), dt, nu)
    if case.kind == "coefficient":
        g.interpolate(lambda x: x[1])
        truth = fem.Function(V)
        truth.interpolate(lambda x: spec.true_coefficient(x[: case.dimension]))
        # AMG, so that making the data does not set the peak memory.
        solve_forward(model, z, truth, AMG | {"ksp_rtol": 1e-13})
    elif case.kind == "burgers":
        z.interpolate(lambda x: 1.0 * ((x[0] > 0.5 / n) & (x[0] < (n // 2 + 0.5) / n)))
        initial.x.array[:] = z.x.array
    else:
        z.x.array[:] = 1.0
    return model


def store_options(options: dict[str, Any]) -> str:
    """Put options under a new prefix for good: MUMPS and AMG read theirs at the first solve."""
    database = PETSc.Options()
    prefix = f"bench{len(database.getAll())}_"
    for key, value in options.items():
        database[prefix + key] = value
    return prefix


def make_solver(A: PETSc.Mat, options: dict[str, Any]) -> PETSc.KSP:
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix(store_options(options))
    ksp.setOperators(A)
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()
    return ksp


def good_options(case: spec.Case, linear_solver: str = "auto") -> dict[str, Any]:
    if linear_solver == "amg" or (linear_solver == "auto" and case.dimension == 3):
        options = AMG | ({"ksp_type": "gmres"} if case.kind == "burgers" else {})
        if PETSc.Sys.hasExternalPackage("hypre"):
            options["pc_type"] = "hypre"
        return options
    if case.n**case.dimension < 10_000 and MPI.COMM_WORLD.size == 1:
        return SMALL_LU
    return MUMPS | ({"pc_type": "lu"} if case.kind == "burgers" else {})


def solve_forward(model: Model, y: fem.Function, u: fem.Function, options: dict[str, Any]) -> int:
    """Solve for y through all time steps without dolfinx_regls; count the linear solves."""
    y_prev, step, bcs = model.initial.copy(), fem.Function(model.V), [model.bc]
    y.x.array[:] = y_prev.x.array
    F = model.equation(y, u, y_prev)
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, y))
    model.bc.set(y.x.array)
    A = petsc.create_matrix(jacobian)
    b, ksp = y.x.petsc_vec.duplicate(), make_solver(A, options)
    linear, solves = model.case.kind != "burgers", 0
    for _ in range(max(model.case.steps, 1)):
        y_prev.x.array[:] = y.x.array
        for _ in range(1 if linear else 25):
            with b.localForm() as local:
                local.set(0.0)
            petsc.assemble_vector(b, residual)
            b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            model.bc.set(b.array_w, alpha=0.0)
            if not linear and b.norm() < 1e-9:
                break
            if not linear or solves == 0:
                A.zeroEntries()
                petsc.assemble_matrix(A, jacobian, bcs=bcs)
                A.assemble()
            ksp.solve(b, step.x.petsc_vec)
            step.x.scatter_forward()
            y.x.array[:] -= step.x.array
            solves += 1
    for item in (ksp, A, b):
        item.destroy()
    return solves


def build(name: str, size: str | int, linear_solver: str = "auto") -> Callable[[], "regls.Problem"]:
    """Make mesh, space, data and forms, and return the function that sets the problem up.

    `size` is "full", "tiny" or a number of cells along an edge. Each call of the result
    starts again from u₀.
    """
    import dolfinx_regls as regls  # here, since the forward solve and a peer run without it

    case = spec.get_case(name, size)
    model = make_model(case)
    y, u, y_prev = (fem.Function(model.V, name=label) for label in ("y", "u", "y_prev"))
    F, bcs = model.equation(y, u, y_prev), [model.bc]

    def set_up() -> regls.Problem:
        y.x.array[:], u.x.array[:] = 0.0, model.start
        residuals = [regls.Residual(y - model.z, dx), regls.Residual(u, dx, weight=case.weight)]
        if case.kind == "coefficient":
            residuals.append(regls.Residual(grad(u), dx, weight=case.weight))
        if not case.steps:
            return regls.Problem(regls.State(F, y, bcs, linear_solver=linear_solver), u, residuals)
        times = np.linspace(0, 1, case.steps + 1)
        state = regls.TransientState(
            F, y, y_prev, bcs, initial=model.initial, times=times, linear_solver=linear_solver
        )
        control = regls.Control(u, bcs=bcs if case.kind == "burgers" else (), per_step=True)
        return regls.Problem(state, control, residuals)

    return set_up


def prepare_optimisation(name: str, size: str | int, linear_solver: str) -> spec.Timed:
    import dolfinx_regls as regls

    set_up = build(name, size, linear_solver)

    def optimise(progress: spec.Progress) -> None:
        def callback(record: regls.Record) -> bool:
            progress.linear_solves = record.counts.linear_solves
            return progress.record(record.objective)

        problem, settings = set_up(), {}
        if progress.tight:
            progress.initial, settings = problem.objective(), {"eps_g": 1e-8}
        regls.solve(problem, callback=callback, verbose=False, **settings)

    return optimise


def prepare_forward(name: str, size: str | int, linear_solver: str) -> spec.Timed:
    model = make_model(spec.get_case(name, size))
    y, u = fem.Function(model.V), fem.Function(model.V)
    u.x.array[:] = model.start

    def forward(progress: spec.Progress) -> None:
        progress.linear_solves = solve_forward(model, y, u, good_options(model.case, linear_solver))

    return forward


def main() -> None:
    parser = spec.make_parser(__doc__)
    parser.add_argument("--linear-solver", choices=["auto", "direct", "amg"], default="auto")
    parser.add_argument("--forward", action="store_true", help="time one forward solve instead")
    arguments = parser.parse_args()
    prepare = prepare_forward if arguments.forward else prepare_optimisation
    spec.run_worker(
        lambda name, size: prepare(name, size, arguments.linear_solver), arguments, MPI.COMM_WORLD
    )


if __name__ == "__main__":
    main()
