"""Builds, solves and closes many problems, and checks that nothing accumulates.

mpirun -n 2 python scripts/soak.py --problems 3000
"""

import argparse
import gc
import re
import resource
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_regls as regls

comm = MPI.COMM_WORLD
COARSE, FINE = mesh.create_unit_square(comm, 1, 2), mesh.create_unit_square(comm, 3, 3)


def copy_of(square: mesh.Mesh) -> mesh.Mesh:
    """A new mesh that needs no partitioner, since DOLFINx's call of ParMETIS leaks."""
    cells = square.topology.index_map(2)
    everything = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    return mesh.create_submesh(square, 2, everything)[0]


def on_two_meshes(V: fem.FunctionSpace, *, split: bool) -> tuple[list, regls.Control, list]:
    """A blocked state with a point source, under a coarse control whose rate is penalised."""
    coarse = fem.functionspace(copy_of(COARSE), ("Lagrange", 1))
    u, u_prev, v = fem.Function(coarse), fem.Function(coarse), ufl.TestFunction(V)
    y, z, source = (fem.Function(V) for _ in range(3))
    state = regls.TransientState(
        [(2 * y - z - source) * v * ufl.dx, (z - y) * v * ufl.dx],
        [y, z],
        None,
        times=[0, 1, 2],
        sources=regls.PointSource([0.3, 0.4], 0.1, test=ufl.Argument(V, 0, 0)),
        petsc_options={"pc_type": "fieldsplit"} if split else None,
    )
    residuals = [regls.Residual(expr) for expr in (z - 1, u, u - u_prev)]
    control = regls.Control(u, per_step=True, previous=u_prev)
    return [state, regls.Interpolation(source, u)], control, residuals


def one_problem(index: int) -> None:
    """A new mesh each time; linear and nonlinear, steady and transient, with each solver."""
    V = fem.functionspace(copy_of(FINE), ("Lagrange", 1))
    y, y_prev, u, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + (y - u) * v) * ufl.dx
    if index % 2:
        F += 0.01 * y**3 * v * ufl.dx
    options = {"linear_solver": ("direct", "amg")[index // 2 % 2]}
    misfit = regls.PointResidual(y, [[0.3, 0.4]], [1.0])
    state = regls.State(F, y, **options)
    if index % 5 == 0:
        F -= y_prev * v * ufl.dx
        state = regls.TransientState(F, y, y_prev, initial=y_prev, times=[0, 1, 2], **options)
        misfit = regls.Residual(y - 1)
    states, control, residuals = [state], regls.Control(u), [misfit, regls.Residual(u)]
    if index % 7 == 0:
        states, control, residuals = on_two_meshes(V, split=bool(index % 2))
    with regls.Problem(states, control, residuals) as problem:
        if not regls.solve(problem, step=("cg", "lsqr")[index // 4 % 2], verbose=False).converged:
            raise SystemExit(f"problem {index} did not converge")


def live_objects() -> int:
    """PETSc objects created and not yet destroyed on this rank, from PETSc's log."""
    gc.collect()  # a DOLFINx mesh is a reference cycle
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(str(Path(folder) / "log"))
        viewer = PETSc.Viewer().createASCII(path, comm=comm)
        PETSc.Log.view(viewer)
        viewer.destroy()
        text = comm.bcast(Path(path).read_text() if comm.rank == 0 else None)
    table = text.split("Object Type")[1].split("=====")[0]
    counts = re.findall(r"^\s*([A-Za-z][A-Za-z ]*?)\s+(\d+)\s+(\d+)", table, re.MULTILINE)
    return sum(int(made) - int(freed) for name, made, freed in counts if name != "Viewer")


def megabytes() -> float:
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, MPI.MAX)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=3000)
    count = parser.parse_args().problems
    PETSc.Log.begin()
    marks = []
    for part in np.array_split(np.arange(count), 3):
        for index in part:
            one_problem(int(index))
        marks.append((live_objects(), megabytes()))
        if comm.rank == 0:
            print(f"{part[-1] + 1} problems: {marks[-1][0]} PETSc objects, {marks[-1][1]:.1f} MB")
    (objects, memory), (last_objects, last_memory) = marks[0], marks[-1]
    sys.exit(last_objects > objects or last_memory > 1.05 * memory)


if __name__ == "__main__":
    main()
