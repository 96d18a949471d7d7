"""Experiments that differ in their boundary values and loads, against dense NumPy.

PYTHONPATH=tests python tests/generated/drawn_experiments.py 0 500
"""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from comparison import try_seeds
from dolfinx import fem, mesh
from support import comm, field
from ufl import exp, grad, inner

import dolfinx_regls as regls

dx = ufl.dx(degree=2)
SIDES = (
    lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5),
    lambda x: np.isclose(x[0] * x[1], 0),
    lambda x: np.isclose(x[0], 0),
)


def patterns(random, count, size):
    """Rows that are single entries, zero, combinations of a few, or all but that."""
    kind = random.integers(5)
    if kind == 0:
        return np.eye(size)[random.permutation(size)[np.arange(count) % size]]
    if kind == 1:
        return np.zeros((count, size))
    rank = random.integers(1, 4)
    rows = random.standard_normal((count, rank)) @ random.standard_normal((rank, size))
    for _ in range(kind - 2):
        rows[random.integers(count), random.integers(size)] += 10.0 ** -random.integers(6)
    return rows


class Experiments:
    """The same model on any communicator. Dofs are known by their place in a regular grid."""

    def __init__(self, drawn, ranks):
        self.drawn = drawn
        self.mesh = mesh.create_unit_square(ranks, drawn.cells, drawn.cells, diagonal=drawn.cut)
        self.V = fem.functionspace(self.mesh, ("P", drawn.degree))
        self.m = field(fem.functionspace(self.mesh, drawn.control), self.conductivity)
        self.k, self.wind = fem.Constant(self.mesh, 0.7), fem.Constant(self.mesh, drawn.wind)
        self.x = self.V.tabulate_dof_coordinates()
        self.places = np.rint(self.x[:, :2] * (drawn.width - 1)).astype(int) @ [drawn.width, 1]

    @staticmethod
    def conductivity(x):
        return 0.3 * np.sin(5 * x[0] + 2 * x[1])

    def operator(self, y, v):
        return (exp(self.m) * inner(grad(y), grad(v)) + self.k * self.wind * y.dx(0) * v) * dx

    def plain_readings(self, values, loads):
        drawn, v, readings = self.drawn, ufl.TestFunction(self.V), []
        A = fem.assemble_matrix(fem.form(self.operator(ufl.TrialFunction(self.V), v))).to_dense()
        for side, g, load in zip(drawn.sides, values, loads, strict=True):
            fixed, b = SIDES[side](self.x.T), np.zeros(len(A))
            b[self.places.argsort()[drawn.sources]] = load
            y = np.linalg.solve(
                np.where(fixed[:, None], np.eye(len(A)), A), np.where(fixed, g[self.places], b)
            )
            readings.append(y[self.places.argsort()[drawn.sensors]])
        return np.array(readings)


def draw(seed):
    random = np.random.default_rng([seed, 26])

    def pick(*options):
        return options[random.integers(len(options))]

    cells, degree, count = pick(1, 2, 3, 4), pick(1, 1, 2), pick(2, 5, 9, 16)
    width = cells * degree + 1
    sources = random.permutation(width**2)[:3]
    return random, SimpleNamespace(
        cells=cells,
        degree=degree,
        width=width,
        cut=pick(mesh.DiagonalType.left, mesh.DiagonalType.right),
        control=pick(("DG", 0), ("P", 1)),
        wind=pick(0.0, 0.0, 2.0),
        sides=pick(
            *[np.full(count, side) for side in (0, 0, 1, 2)], random.integers(3, size=count)
        ),
        sources=sources,
        sensors=pick(sources, random.permutation(width**2)[:8]),
        unit=10 ** random.uniform(-9, 9),
        solver=pick("auto", "auto", "direct", "amg"),
        with_constant=pick(False, True),
    )


def compare(seed):
    """Raise AssertionError if J, its slope or the Gauss-Newton curvature is wrong."""
    random, drawn = draw(seed)
    ours, plain = Experiments(drawn, comm), Experiments(drawn, MPI.COMM_SELF)
    count, v = len(drawn.sides), ufl.TestFunction(ours.V)
    grid = np.array(np.divmod(np.arange(drawn.width**2), drawn.width)) / (drawn.width - 1)
    rim = np.flatnonzero(SIDES[drawn.sides[0]](grid))
    loads = patterns(random, count, 3) * random.integers(2)
    data = random.standard_normal((count, len(drawn.sensors)))
    gs, states, residuals = [fem.Function(ours.V) for _ in range(count)], [], []
    for g, side, load, values in zip(gs, drawn.sides, loads, data, strict=True):
        y, dofs = fem.Function(ours.V), fem.locate_dofs_geometrical(ours.V, SIDES[side])
        source = regls.PointSource(grid.T[drawn.sources], drawn.unit * load)
        settings = {"sources": source, "linear_solver": drawn.solver}
        states.append(regls.State(ours.operator(y, v), y, [fem.dirichletbc(g, dofs)], **settings))
        points = grid.T[drawn.sensors]
        residuals.append(regls.PointResidual(y, points, drawn.unit * values, sigma=drawn.unit))

    def change(x):
        return np.cos(3 * x[0] - 7 * x[1])

    controls = [ours.m, ours.k][: 1 + drawn.with_constant]
    owned = ours.m.function_space.dofmap.index_map.size_local
    direction = field(ours.m.function_space, change).x.array[:owned]
    direction = np.append(direction, [1.0] * (drawn.with_constant and comm.rank == 0))
    with regls.Problem(states, controls, residuals) as problem:
        for _ in range(2):  # the second time with other boundary values
            values = np.zeros((count, drawn.width**2))
            values[:, rim] = patterns(random, count, len(rim))
            for g, row in zip(gs, values, strict=True):
                g.x.array[:] = drawn.unit * row[ours.places]
            sides = []
            for step in (0.0, 1e-5, -1e-5):
                plain.m.interpolate(lambda x, step=step: plain.conductivity(x) + step * change(x))
                plain.k.value = 0.7 + step * drawn.with_constant
                sides.append(plain.plain_readings(values, loads))
            misfit, moved = sides[0] - data, (sides[1] - sides[2]) / 2e-5
            right = [(misfit**2).sum() / 2, (misfit * moved).sum(), *[(moved**2).sum()] * 4]
            found = [problem.objective(), comm.allreduce(problem.gradient().array @ direction)]
            G = problem.jacobian()
            x, rows = G.createVecs()
            for _ in range(4):  # enough for the adjoint fields to be stored
                x.array[:] = direction
                G.mult(x, rows)
                G.multTranspose(rows, x)
                found.append(comm.allreduce(x.array @ direction))
            np.testing.assert_allclose(found, right, 1e-6, 1e-8 * right[0], err_msg=str(drawn))
    return "right"


if __name__ == "__main__":
    try_seeds(compare)
