"""One solve of a clamped elastic body, for the study `elasticity`. It prints one line of JSON.

python benchmarks/elasticity.py TOOL BODY DOFS
"""

import argparse
import json
import time
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from harness.progress import peak_mib
from models.solvers import make_solver
from petsc4py import PETSc
from ufl import div, dx, grad, inner, sym

import dolfinx_regls as regls
from dolfinx_regls._petsc.linear_solver import TIGHT


class Body(NamedTuple):
    length: int = 1  # its other sides are 1
    degree: int = 1
    contrast: float = 1.0  # of the inclusions' stiffness to that around them


BODIES = {
    "P1-cube": Body(),
    "P2-cube": Body(degree=2),
    "P1-beam": Body(length=10),
    "P2-beam": Body(length=10, degree=2),
    "inclusions": Body(contrast=1e6),
}
TOOLS = ("regls", "gamg", "boomeramg", "tuned-boomeramg")
# The fastest settings that we found for BoomerAMG on the whole matrix.
TUNED = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}
TUNED |= {"relax_type_down": "SOR/Jacobi", "relax_type_up": "backward-SOR/Jacobi"}
AGGRESSIVE = {"agg_nl": 1, "agg_num_paths": 2}


class Model:
    """The body under its own weight, with about so many dofs."""

    def __init__(self, body: Body, dofs: int) -> None:
        n = max(round(((dofs / 3 / body.length) ** (1 / 3) - 1) / body.degree), 1)
        box = mesh.create_box(
            MPI.COMM_WORLD, [[0, 0, 0], [body.length, 1, 1]], [body.length * n, n, n]
        )
        self.body, self.V = body, fem.functionspace(box, ("Lagrange", body.degree, (3,)))
        self.y, self.load = fem.Function(self.V), fem.Constant(box, 1.0)
        k = fem.Function(fem.functionspace(box, ("DG", 0)))
        k.interpolate(
            lambda x: np.where(np.sin(3 * np.pi * x).prod(axis=0) > 0.3, body.contrast, 1.0)
        )
        w, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.a = k * (2 * inner(sym(grad(w)), sym(grad(v))) + 1.5 * div(w) * div(v)) * dx
        self.L = self.load * v[2] * dx
        clamped = fem.locate_dofs_geometrical(self.V, lambda x: x[0] < 1e-9)
        self.bcs = [fem.dirichletbc(np.zeros(3), clamped, self.V)]

    def by_regls(self) -> None:
        state = regls.State(self.a == self.L, self.y, self.bcs)
        tip = regls.PointResidual(self.y[2], [[self.body.length, 0.5, 0.5]], [0.0])
        regls.Problem(state, self.load, tip).objective()

    def by_dolfinx(self, tool: str) -> None:
        """CG to our tolerance, with PETSc's defaults, or with tuned ones for BoomerAMG."""
        A = fem_petsc.assemble_matrix(fem.form(self.a), self.bcs)
        A.assemble()
        b = fem_petsc.assemble_vector(fem.form(self.L))
        fem_petsc.set_bc(b, self.bcs)
        options = {"ksp_type": "cg", "ksp_rtol": TIGHT, "pc_type": "hypre"}
        if tool == "gamg":
            options["pc_type"] = "gamg"
            nodes = PETSc.Vec().createWithArray(self.V.tabulate_dof_coordinates().ravel(), bsize=3)
            A.setNearNullSpace(PETSc.NullSpace().createRigidBody(nodes))
        if tool == "tuned-boomeramg":
            tuned = TUNED | ({"strong_threshold": 0.5} if self.body.degree > 1 else AGGRESSIVE)
            options |= {f"pc_hypre_boomeramg_{name}": value for name, value in tuned.items()}
        make_solver(A, options).solve(b, self.y.x.petsc_vec)


def measure(tool: str, body: Body, dofs: int) -> dict[str, float | str]:
    for size in (1, dofs):  # the first run compiles the forms
        model, start = Model(body, size), time.perf_counter()
        model.by_regls() if tool == "regls" else model.by_dolfinx(tool)
        seconds = time.perf_counter() - start
    return {
        "status": "reached",
        "seconds": seconds,
        "peak_mib": peak_mib(),
        "dofs": model.y.x.array.size,
        "deflection": model.y.x.array.max(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tool", choices=TOOLS)
    parser.add_argument("body", choices=BODIES)
    parser.add_argument("dofs", type=int)
    flags = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("this study runs on one rank")
    print(json.dumps(measure(flags.tool, BODIES[flags.body], flags.dofs)))
