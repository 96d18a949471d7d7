"""Checkpoints of fields on several meshes."""

import shutil

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import DATA, comm, dofs_where, integral, left, real_function, right, solve, submesh
from ufl import dx, grad, inner

import dolfinx_regls as regls


def heated(ranks, coarse_cells=2):
    """A flux on a side and a source on a coarse mesh, with a nonlinear blocked state."""
    cube = mesh.create_unit_cube(ranks, 2, 2, 2)
    side, maps = submesh(cube, 2, right)
    V, coarse = fem.functionspace(cube, ("P", 1)), mesh.create_unit_cube(ranks, 1, 1, coarse_cells)
    g, u = (
        fem.Function(fem.functionspace(side, ("P", 2))),
        fem.Function(fem.functionspace(coarse, ("P", 1))),
    )
    y, z, source, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = (inner(grad(y), grad(v)) + (z - source) * v) * dx - g * v * ufl.ds(cube)
    state = regls.State(
        [F, (z - y**2) * v * dx], [y, z], fem.dirichletbc(0.1, dofs_where(V, left), V)
    )
    x = ufl.SpatialCoordinate(cube)
    residuals = [regls.Residual(y - x[1] * (1 + x[2])), *(regls.Residual(f) for f in (g, u))]
    states = [state, regls.Interpolation(source, u)]
    problem = regls.Problem(states, [g, u], residuals, entity_maps=maps)

    def moments():
        places = [ufl.SpatialCoordinate(f.function_space.mesh) for f in (g, u)]
        return [
            integral(f * (x[1] + 3 * x[2] ** 2) * dx) for f, x in zip((g, u), places, strict=True)
        ]

    return problem, moments


def write(ranks, path):
    problem, moments = heated(ranks)
    solve(problem, checkpoint=path, preset="paper", callback=lambda _: True)
    return moments()


def resume(problem, path):
    with pytest.warns(regls.ReglsWarning, match="Not converged"):
        solve(problem, checkpoint=path, resume=True, max_iterations=1, preset="paper")


def test_resumes_on_any_number_of_ranks(folder):
    expected = write(comm, folder / "run")
    assert all(expected)
    problem, moments = heated(MPI.COMM_SELF)
    resume(problem, shutil.copy(folder / "run", folder / f"run{comm.rank}"))
    assert moments() == pytest.approx(expected, rel=1e-12)
    with pytest.raises(regls.InputError, match="a mesh of 12 cells, not 18"):
        solve(heated(comm, 3)[0], checkpoint=folder / "run", resume=True)


def test_stored_file_of_version_3_opens(folder):
    """It was written on three ranks."""
    if comm.rank == 0:
        shutil.copy(DATA / "checkpoint-3.regls", folder / "run")
    problem, moments = heated(comm)
    resume(problem, folder / "run")
    assert moments() == pytest.approx(write(comm, folder / "new"), rel=1e-9)


def with_real_control():
    rod = mesh.create_unit_interval(comm, 2)
    y, k = fem.Function(fem.functionspace(rod, ("P", 1))), real_function(rod)
    state = regls.State((y - k) * ufl.TestFunction(y.function_space) * dx, y)
    return regls.Problem(state, k, regls.Residual(y - 3)), k


def test_stored_file_with_a_real_control_opens(folder):
    """Release 0.1.0 wrote it after the paper's first step, which has γ = 3 and goes to 3/4."""
    if comm.rank == 0:
        shutil.copy(DATA / "checkpoint-1-real.regls", folder / "run")
    problem, k = with_real_control()
    resume(problem, folder / "run")
    assert k.x.array == pytest.approx(np.array([0.75]))
