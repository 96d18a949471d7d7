"""Problems that several test files use."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import boundary_dofs, by_position, comm, dofs_where, field, left, wavy
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Control, PointResidual, Problem, Residual, TransientState


def poisson(n=8, target=1.0, *, domain=None, ranks=comm, **state_options):
    """The parts of the elliptic problem of Onwunta and Royer."""
    domain = domain or mesh.create_unit_square(ranks, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v = fem.Function(V, name="y"), field(V, 1.0, "u"), ufl.TestFunction(V)
    z, g = field(V, target, "z"), fem.Constant(domain, 0.0)
    bc = fem.dirichletbc(g, boundary_dofs(V), V)
    F = inner(grad(y), grad(v)) * dx - u * v * dx
    parts = SimpleNamespace(mesh=domain, V=V, y=y, u=u, v=v, z=z, g=g, bc=bc, F=F)
    parts.state = regls.State(F, y, [bc], **state_options)
    parts.residuals = [regls.Residual(y - z), regls.Residual(u, weight=1e-3)]
    parts.problem = regls.Problem(parts.state, u, parts.residuals)
    return parts


def semilinear(n=6, *, ranks=comm, **state_options):
    """-Δy + y³ = u with y = x₀ on the boundary, which takes several iterations."""
    parts = poisson(n, 3.0, ranks=ranks)
    parts.bc = fem.dirichletbc(field(parts.V, lambda x: x[0]), boundary_dofs(parts.V))
    parts.F += parts.y**3 * parts.v * dx
    parts.state = regls.State(parts.F, parts.y, [parts.bc], **state_options)
    parts.problem = regls.Problem(parts.state, parts.u, parts.residuals)
    return parts


UNEVEN = np.array([0.0, 0.1, 0.15, 0.4, 0.5])


def reaction(times=UNEVEN):
    """Crank-Nicolson for a nonlinear equation whose boundary value, source and target move."""
    domain = mesh.create_unit_square(comm, 3, 3)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, y_prev, g, z = (fem.Function(V) for _ in range(4))
    source, coefficient, initial = wavy(V), wavy(V, 0.1), wavy(V, 1.0)
    rate, t, dt = (fem.Constant(domain, value) for value in (0.7, 0.0, 0.0))
    v = ufl.TestFunction(V)

    def on_step(time):
        g.interpolate(lambda x: 1 + time * x[1])
        z.interpolate(lambda x: np.cos(3 * time) + x[0])

    def spatial(w):
        return ufl.exp(coefficient) * inner(grad(w), grad(v)) + rate * w**3 * v

    F = ((y - y_prev) / dt * v + (spatial(y) + spatial(y_prev)) / 2 - (source + t) * v) * dx(
        degree=3
    )
    bcs = [fem.dirichletbc(g, dofs_where(V, left))]
    timing = {"initial": initial, "times": times, "time": t, "dt": dt, "on_step": on_step}
    state = TransientState(F, y, y_prev, bcs, **timing)
    return SimpleNamespace(**locals())


def controls_of(p, kind):
    return {
        "per step": [Control(p.source, per_step=True)],
        "coefficient": [p.coefficient],
        "initial": [p.initial],
        "constant per step": [Control(p.rate, per_step=True)],
        "all": [Control(p.source, per_step=True), p.coefficient, p.initial, p.rate],
    }[kind]


def residuals_of(p):
    return [
        Residual(p.y - p.z),
        Residual(p.y * p.source, ufl.ds, at=[p.times[0], p.times[2], p.times[-1]]),
        Residual((p.y - p.y_prev) / p.dt, weight=0.01),
    ]


def decay(times, *, cells=4, **options):
    """y' = y'' - y + u with no flux. For uniform data, y_n = (y_{n-1} + dt u_n) / (1 + dt)."""
    domain = mesh.create_unit_interval(comm, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, y_prev, u, v = (
        fem.Function(V, name="y"),
        fem.Function(V),
        fem.Function(V),
        ufl.TestFunction(V),
    )
    t, dt, initial = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0), field(V, 2.0)
    F = ((y - y_prev) / dt * v + y.dx(0) * v.dx(0) + (y - u) * v) * dx
    settings = {"initial": initial, "times": times, "time": t, "dt": dt} | options
    state = TransientState(F, y, y_prev, **settings)
    return SimpleNamespace(**locals())


def tracking(p, **options):
    residuals = [Residual(p.y - p.t), Residual(p.u, weight=0.1), Residual(p.y, at=p.times[-1])]
    return Problem(p.state, Control(p.u, per_step=True), residuals, **options)


def restated(p, **changes):
    arguments = {"y_prev": p.y_prev, "initial": p.initial, "times": UNEVEN, "dt": p.dt} | changes
    return TransientState(p.F, p.y, **arguments)


def two_parameters():
    """-k y'' = 1 with y(0) = b and no flux at 1, so that y = b + (x - x²/2)/k."""
    line = mesh.create_unit_interval(comm, 4)
    V = fem.functionspace(line, ("Lagrange", 2))
    y, v = fem.Function(V), ufl.TestFunction(V)
    k, b = fem.Constant(line, 2.0), fem.Constant(line, 3.0)
    bc = fem.dirichletbc(b, dofs_where(V, left), V)
    x = np.linspace(0.1, 1, 10)
    exact = 3 + (x - x**2 / 2) / 2
    sensors = PointResidual(y, x, exact, sigma=0.005)
    return k * y.dx(0) * v.dx(0) * dx, v, y, bc, k, b, sensors


def noisy_inversion(n, *, nonlinear, sigma=2e-4):
    """Sensors of a Poisson problem, whose source or log-conductivity is a square."""
    p = poisson(n)
    p.truth = field(p.V, lambda x: 1.0 * (np.abs(x[:2] - 0.5) < 0.26).all(axis=0))
    p.u.interpolate(p.truth)
    if nonlinear:
        F = (ufl.exp(p.u) * inner(grad(p.y), grad(p.v)) - p.v) * dx(degree=2)
        bc = fem.dirichletbc(field(p.V, lambda x: x[0]), boundary_dofs(p.V))
        p.state = regls.State(F, p.y, [bc])
    Problem(p.state, p.u, Residual(p.y)).objective()
    every = slice(None, None, n // 16)
    values = by_position(p.y).reshape(n + 1, n + 1)[every, every].ravel()
    points = np.array([[i, j] for j in range(17) for i in range(17)]) / 16
    noise = sigma * np.random.default_rng(2).standard_normal(289)
    p.sensors = PointResidual(
        p.y, points, values + noise / np.sqrt(np.mean(noise**2)) * sigma, sigma=sigma
    )
    p.u.x.array[:] = 0.0
    return p


def cooled_strip(*, unit=1.0, sigma=1e-3, steps=0, lower=None, cap=None, prior=False):
    """A wall's value, and a conductivity k exp(u) in which u can do all that k does."""
    strip = mesh.create_unit_square(comm, 7, 5)
    V = fem.functionspace(strip, ("Lagrange", 1))
    y, y_prev, u = (fem.Function(V) for _ in range(3))
    k, wall, scale = (fem.Constant(strip, value) for value in (2 * unit, 20.0, unit))
    v, bc = ufl.TestFunction(V), fem.dirichletbc(wall, dofs_where(V, left), V)
    F = (k / scale * ufl.exp(u) * inner(grad(y), grad(v)) - 10 * v) * dx(degree=2)
    random, times = np.random.default_rng(5), np.linspace(0, 1, steps + 1)
    points, shape = random.random((16, 2)), (steps, 16) if steps else (16,)
    if steps:
        F += steps * (y - y_prev) * v * dx
        state = regls.TransientState(F, y, y_prev, bc, initial=19, times=times)
    else:
        state = regls.State(F, y, bc)
    when = {"times": times[1:]} if steps else {}
    sensors = PointResidual(y, points, np.zeros(shape), sigma=sigma, **when)
    priors = [Residual(grad(u), weight=10), Residual(u, weight=100)]
    priors += [Residual(k / scale - 2.2, weight=25)] if prior else []
    controls = [Control(u, lower=lower), Control(k, upper=cap), wall]
    problem = Problem(state, controls, [sensors, *priors])
    u.interpolate(lambda x: 0.1 * np.sin(5 * x[0] + 3 * x[1]))
    sensors.values = problem.predict(sensors) + sigma * random.standard_normal(shape)
    u.x.array[:], k.value, wall.value = 0.0, 1.4 * unit, 19.0
    return problem


class Dense:
    """P1 matrices of an n × n square on one rank, with dofs ordered by position."""

    def __init__(self, n):
        self.V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, n, n), ("Lagrange", 1))
        points = self.V.tabulate_dof_coordinates()
        self.order = np.lexsort(points.round(9).T)
        self.x = points[self.order].T
        self.inside = np.flatnonzero((np.abs(self.x[:2] - 0.5) < 0.499).all(axis=0))
        self.mass = self.matrix(lambda a, b: a * b * dx)
        self.stiffness = self.matrix(lambda a, b: inner(grad(a), grad(b)) * dx)
        self.root = np.linalg.cholesky(self.mass).T

    def matrix(self, form):
        compiled = fem.form(form(ufl.TrialFunction(self.V), ufl.TestFunction(self.V)))
        return fem.assemble_matrix(compiled).to_dense()[np.ix_(self.order, self.order)]


CELL = mesh.CellType


MESHES = {
    "interval": lambda: mesh.create_unit_interval(comm, 9),
    "triangle": lambda: mesh.create_unit_square(comm, 4, 3),
    "quadrilateral": lambda: mesh.create_unit_square(comm, 4, 3, CELL.quadrilateral),
    "tetrahedron": lambda: mesh.create_unit_cube(comm, 2, 2, 2),
    "hexahedron": lambda: mesh.create_unit_cube(comm, 2, 2, 3, CELL.hexahedron),
}


def distorted(cell):
    domain = MESHES[cell]()
    x = domain.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * (1 + x[:, 1] + x[:, 2] ** 2)
    return domain


def closed_tank(cells=2):
    """The viscosity of Stokes flow between walls, which leave the pressure's level open."""
    cube = mesh.create_unit_cube(comm, cells, cells, cells)
    V, Q = fem.functionspace(cube, ("P", 2, (3,))), fem.functionspace(cube, ("P", 1))
    both, x, m = ufl.MixedFunctionSpace(V, Q), ufl.SpatialCoordinate(cube), fem.Constant(cube, 1.0)
    (u, p), (v, q), measure = ufl.TrialFunctions(both), ufl.TestFunctions(both), dx(degree=2)
    eta, y = ufl.exp(m * x[0]), [fem.Function(V), fem.Function(Q)]
    viscous = 2 * eta * inner(ufl.sym(grad(u)), grad(v))
    F = (viscous - p * ufl.div(v) - q * ufl.div(u) - 100 * x[0] * v[1]) * measure
    P, walls = (viscous + p * q / eta) * measure, fem.dirichletbc(np.zeros(3), boundary_dofs(V), V)
    state = regls.State(F, y, walls, P=P, nullspace=field(Q, 1.0), linear_solver="amg")
    readings = PointResidual(y[0][1], [[0.25, 0.5, 0.5], [0.75, 0.5, 0.5]], [-0.1, 0.09])
    return Problem(state, m, readings)
