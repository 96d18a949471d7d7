"""Checkpoints of controls whose dofs depend on the orientation of their cells."""

import shutil

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import DATA, comm, integral, solve
from ufl import dx, inner

import dolfinx_regls as regls

SERENDIPITY = basix.ufl.element("S", "quadrilateral", 3, shape=(2,))
FLUX = [basix.ufl.element("DG", "quadrilateral", 0), basix.ufl.element("RT", "quadrilateral", 2)]
ELEMENTS = {"blocked": SERENDIPITY, "mixed": basix.ufl.mixed_element(FLUX)}


def fit(element, ranks, turned=False):
    """Two squares. Numbering the nodes backwards turns all their edges."""
    nodes = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0], [2, 1]], dtype=float)
    cells = np.array([[0, 1, 2, 3], [5, 3, 4, 1]], dtype=np.int64)
    if turned:
        nodes, cells = nodes[::-1].copy(), 5 - cells
    mine = slice(None if ranks.rank == 0 else 0)
    shape = ufl.Mesh(basix.ufl.element("P", "quadrilateral", 1, shape=(2,)))
    domain = mesh.create_mesh(ranks, cells=cells[mine], x=nodes[mine], e=shape)
    V, x = fem.functionspace(domain, element), ufl.SpatialCoordinate(domain)
    y, u = fem.Function(V), fem.Function(V)
    target = ufl.as_vector(
        [(x[0] + n * x[1]) ** 3 for n in range(V.ufl_element().reference_value_size)]
    )
    state = regls.State(inner(y - u, ufl.TestFunction(V)) * dx, y)
    return regls.Problem(state, u, [regls.Residual(y - target), regls.Residual(u)]), inner(
        u, target
    )


def resumed(problem, path):
    """Load the checkpoint, and return the warnings."""
    with pytest.warns(regls.ReglsWarning) as caught:
        solve(problem, checkpoint=path, resume=True, max_iterations=1, preset="paper")
    return " ".join(str(warning.message) for warning in caught)


def write(element, path):
    problem, moment = fit(element, MPI.COMM_SELF)
    solve(problem, checkpoint=path, preset="paper", callback=lambda _: True)
    return integral(moment * dx)


@pytest.mark.parametrize("name", ELEMENTS)
def test_resumes_on_cells_of_other_orientations(name, folder):
    expected = comm.bcast(write(ELEMENTS[name], folder / "run") if comm.rank == 0 else None)
    problem, moment = fit(ELEMENTS[name], comm, turned=True)
    resumed(problem, folder / "run")
    assert integral(moment * dx) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_files_of_blocked_elements_open(version, folder):
    path = shutil.copy(DATA / f"checkpoint-{version}-blocked.regls", folder / f"run{comm.rank}")
    problem, moment = fit(SERENDIPITY, MPI.COMM_SELF)
    assert ("ranks that wrote it" in resumed(problem, path)) == (version == 1)
    expected = write(SERENDIPITY, folder / f"new{comm.rank}")
    assert integral(moment * dx) == pytest.approx(expected, rel=1e-12)
