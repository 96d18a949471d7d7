"""The Kuopio tank's mesh, electrodes and recordings. data/README.md has the credit."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem, mesh

FOLDER = Path(__file__).resolve().parent / "data" / "tank"
RADIUS, ELECTRODES = 0.115, 32
INCLUSIONS = {"resistive": ((-0.0469, 0.0213), 0.0034), "conductive": ((0.0471, -0.0248), 0.0023)}
"""The centroid and the area of each object in voltages_target.csv."""

currents, water, target = (
    np.loadtxt(FOLDER / f"{name}.csv", delimiter=",")
    for name in ("currents", "voltages_water", "voltages_target")
)
neighbours = -np.diff(np.eye(ELECTRODES), axis=0)  # takes potentials to the voltages U_k - U_(k+1)


def circle(count: int, radius: float = RADIUS) -> np.ndarray:
    """Points at equal distances, anticlockwise from the top."""
    angles = np.pi / 2 + 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


centres = circle(ELECTRODES)


def make_mesh(fineness: int = 1, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """Rings of nodes, closest at the wall, where each electrode has 4 * `fineness` edges."""
    count, radius, rings = 8 * ELECTRODES * fineness, RADIUS, [np.zeros((1, 2))]
    spacing = finest = 2 * np.pi * RADIUS / count
    while radius > spacing / 2:
        rings.append(circle(max(round(2 * np.pi * radius / spacing), 5), radius))
        spacing = min(1.2 * spacing, 2 * finest)
        radius -= 0.87 * spacing
    nodes = np.vstack(rings)
    cells = scipy.spatial.Delaunay(nodes).simplices.astype(np.int64)
    part = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells=cells[part], x=nodes[part], e=element)


def metal(y: fem.Function, v: ufl.Argument) -> ufl.Form:
    """The electrodes, as strips along the wall that conduct so well that each has one potential."""
    disk = y.function_space.mesh
    x, n = ufl.SpatialCoordinate(disk), ufl.FacetNormal(disk)
    covered = ufl.conditional(ufl.cos(ELECTRODES * ufl.atan2(x[1], x[0])) > 0, 100.0, 0.0)
    return (
        covered
        * ufl.dot(ufl.grad(y), ufl.perp(n))
        * ufl.dot(ufl.grad(v), ufl.perp(n))
        * ufl.ds(degree=1)
    )


def ground(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Zero potential in the middle. The currents add up to zero, so that none leaves there."""
    middle = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    return [fem.dirichletbc(0.0, middle, V)]


def sigma(voltages: np.ndarray) -> np.ndarray:
    """1 % of each reading, and 0.1 % of the largest."""
    return np.hypot(0.01 * voltages, 0.001 * np.nanmax(np.abs(voltages)))
