"""Constrained problems, and dense copies that SciPy solves."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from support import boundary_dofs, comm, field

import dolfinx_regls as regls

ALPHA, EDGE = 1e-3, 0.1


def plate(n=6, *, ranks=comm, cubic=False, degree=1, length=1.0, kelvin=1.0, watt=1.0, **options):
    """-Δy (+ y³) = u, where y should be like a bump. The last three arguments are units."""
    domain = mesh.create_rectangle(ranks, [[0.0, 0.0], [length, length]], [n, n])
    V = fem.functionspace(domain, ("Lagrange", degree))
    y, u, v = fem.Function(V, name="y"), fem.Function(V, name="u"), ufl.TestFunction(V)
    L, K, W = (fem.Constant(domain, unit) for unit in (length, kelvin, watt))
    dx = ufl.dx(domain, degree=4)
    F = (L**2 * ufl.dot(ufl.grad(y), ufl.grad(v)) / K - u / W * v) * dx
    F += (y / K) ** 3 * v * dx if cubic else 0
    bcs = [fem.dirichletbc(EDGE * kelvin, boundary_dofs(V), V)]

    def bump(x):
        return kelvin * (1 + x[0] / length) * np.prod(np.sin(np.pi * x[:2] / length), axis=0)

    target = field(V, bump)
    residuals = [
        regls.Residual(y - target, measure=dx),
        regls.Residual(u, weight=ALPHA * (kelvin / watt) ** 2, measure=dx),
    ]
    state = regls.State(F, y, bcs=bcs, **options)
    return SimpleNamespace(**locals())


def constrain(p, constraints, control=None, **options):
    controls = p.u if control is None else control
    return regls.Problem(p.state, controls, p.residuals, constraints=constraints, **options)


def by_slsqp(objective, start, rows, hessian, bounds=None):
    """The optimum, J there, and an array of multipliers for each of the `rows`.

    `objective` gives J and its gradient. A row is (c, lower, upper), where c gives values and their
    Jacobian. SLSQP works in the variables in which `hessian` is the identity.
    """
    T = np.linalg.inv(scipy.linalg.cholesky(hessian))
    rows = [*rows, (lambda u: (u, np.eye(len(u))), *bounds)] if bounds else rows

    def side(c, bound, sign, kind):
        return {
            "type": kind,
            "fun": lambda z: sign * (c(T @ z)[0] - bound),
            "jac": lambda z: sign * c(T @ z)[1] @ T,
        }

    sides = [side(c, lo, 1, "eq") for c, lo, up in rows if lo is not None and lo is up]
    for c, lo, up in (row for row in rows if row[1] is not row[2]):
        sides += [side(c, b, sign, "ineq") for b, sign in ((lo, 1), (up, -1)) if b is not None]

    def scaled(z):
        value, gradient = objective(T @ z)
        return value, gradient @ T

    z = np.linalg.solve(T, start)
    for _ in range(2):
        options = {"ftol": 1e-17, "maxiter": 300}
        z = scipy.optimize.minimize(
            scaled, z, jac=True, method="SLSQP", constraints=sides, options=options
        ).x
    (value, gradient), found = objective(u := T @ z), [c(u) for c, _, _ in rows]
    reached = [
        np.any([np.abs(values - b) < 1e-8 for b in (lo, up) if b is not None], axis=0)
        for (values, _), (_, lo, up) in zip(found, rows, strict=True)
    ]
    normals = np.vstack([jacobian for _, jacobian in found])[mask := np.concatenate(reached)]
    forces = np.zeros(len(mask))
    forces[mask] = np.linalg.lstsq((normals @ T).T, -gradient @ T, rcond=None)[0]
    assert np.linalg.norm((gradient + forces[mask] @ normals) @ T) < 1e-7 * np.sqrt(value)
    return u, value, np.split(forces, np.cumsum([len(own) for own in reached])[:-1])


def dense(form):
    compiled = fem.form(form)
    if len(form.arguments()) == 2:
        return fem.assemble_matrix(compiled).to_dense()
    return (
        fem.assemble_vector(compiled).array if form.arguments() else fem.assemble_scalar(compiled)
    )


class DensePlate:
    """`plate` on one rank, by plain DOLFINx and dense solves. Dofs are ordered by position."""

    def __init__(self, **options):
        self.p = p = plate(ranks=MPI.COMM_SELF, **options)
        self.order = np.lexsort(p.V.tabulate_dof_coordinates().round(9).T)
        self.x = p.V.tabulate_dof_coordinates()[self.order]
        self._free = np.setdiff1d(np.arange(len(self.x)), boundary_dofs(p.V))
        self._forms = [fem.form(f) for f in (p.F, *(ufl.derivative(p.F, f) for f in (p.y, p.u)))]
        self.mass = dense(ufl.TrialFunction(p.V) * p.v * p.dx)[np.ix_(self.order, self.order)]
        self._at = None
        p.y.x.array[:] = EDGE

    def state(self, u):
        """y and dy/du."""
        if self._at is None or not np.array_equal(u, self._at[0]):
            p, free, (F, by_y, by_u) = self.p, self._free, self._forms
            p.u.x.array[self.order] = u
            for _ in range(6):
                A = fem.assemble_matrix(by_y).to_dense()[np.ix_(free, free)]
                p.y.x.array[free] -= np.linalg.solve(A, fem.assemble_vector(F).array[free])
            slopes = np.zeros((len(u), len(u)))
            slopes[free] = -np.linalg.solve(A, fem.assemble_matrix(by_u).to_dense()[free])
            self._at = u.copy(), p.y.x.array[self.order], slopes[np.ix_(self.order, self.order)]
        return self._at[1:]

    def objective(self, u):
        (y, slopes), M = self.state(u), self.mass
        misfit = y - self.p.target.x.array[self.order]
        value = 0.5 * (misfit @ M @ misfit + ALPHA * u @ M @ u)
        return value, misfit @ M @ slopes + ALPHA * M @ u

    def integral(self, form):
        """The c of a scalar form in `self.p`."""
        p, compiled = self.p, fem.form(form)
        parts = [ufl.algorithms.expand_derivatives(ufl.derivative(form, f)) for f in (p.y, p.u)]
        parts = [None if part.empty() else fem.form(part) for part in parts]

        def c(u):
            _, slopes = self.state(u)
            by_y, by_u = (0 * u if f is None else fem.assemble_vector(f).array for f in parts)
            row = by_y[self.order] @ slopes + by_u[self.order]
            return np.array([fem.assemble_scalar(compiled)]), row[None]

        return c

    def optimum(self, rows, bounds=None):
        _, slopes = self.state(start := np.zeros(len(self.x)))
        hessian = slopes.T @ self.mass @ slopes + ALPHA * self.mass
        return by_slsqp(self.objective, start, rows, hessian, bounds)


def assert_close(found, wanted, share=1e-6):
    assert np.abs(np.subtract(found, wanted)).max() <= share * np.abs(wanted).max()
