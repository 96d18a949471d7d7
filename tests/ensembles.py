"""Experiments on one conductivity, which can be stated as an ensemble or as one problem."""

import os
from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import comm, dofs_where, field, left, scattered
from ufl import grad, inner

import dolfinx_regls as regls

# The launcher test runs these tests again with groups of two ranks.
group = comm.Split(comm.rank // int(os.environ.get("REGLS_TEST_GROUP_SIZE", "1")))
ensemble = comm.Split(group.rank)
COUNT = ensemble.size + 1  # so that the first group has one experiment more
OWN = range(ensemble.rank, COUNT, ensemble.size)
IS_LAST = ensemble.rank == ensemble.size - 1
dx = ufl.dx(degree=2)
TIMES = 0.2 * np.arange(4)


def experiments(kind="nonlinear", *, numbers=OWN, ranks=group, n=4):
    """The states and data of some experiments, with a field m and a Constant c in all of them.

    The `kind` "survey" has linear states that share a matrix, and "transient" a source per step.
    """
    domain = mesh.create_unit_square(ranks, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    m, source = field(V, lambda x: 0.1 + 0.2 * x[1], "m"), field(V, 0.3, "source")
    c, v = fem.Constant(domain, 0.8), ufl.TestFunction(V)
    bc = fem.dirichletbc(field(V, lambda x: 0.5 + x[1]), dofs_where(V, left))
    states, misfits, ys, points = [], [], [], scattered(6)
    for k in numbers:
        y, load = (
            fem.Function(V, name=f"y{k}"),
            field(V, lambda x, k=k: np.cos(k * x[0]) + k * x[1]),
        )
        F = (ufl.exp(m) * inner(grad(y), grad(v)) - c * load * v) * dx
        if kind == "transient":
            before = fem.Function(V)
            F += ((y - before) / 0.2 - source) * v * dx
            states.append(regls.TransientState(F, y, before, bc, initial=0.5, times=TIMES))
            misfits.append(regls.Residual(y - 1 - 0.1 * k, weight=20.0))
        else:
            states.append(regls.State(F + 0.1 * y**3 * v * dx if kind == "nonlinear" else F, y, bc))
            values = 1 + (0.4 + 0.2 * k) * points[:, 0] + 0.05 * np.sin(7 * k + np.arange(6))
            misfits.append(regls.PointResidual(y, points, values, sigma=0.1))
        ys.append(y)
    prior = regls.Residual(ufl.as_vector([m, *(0.3 * grad(m))]), weight=4.0)
    controls, priors = [m, c], [prior]
    if kind == "transient":
        controls.append(regls.Control(source, per_step=True))
        priors.append(regls.Residual(source))
    return SimpleNamespace(**locals())


def problem_of(p, *, controls=None, residuals=None, **options):
    """The ensemble if `p` has this group's experiments alone, and else the plain problem."""
    options.setdefault("ensemble", ensemble if p.numbers is OWN else None)
    residuals = residuals or [*p.misfits, *p.priors]
    return regls.Problem(p.states, controls or p.controls, residuals, **options)


def both(kind="nonlinear"):
    """This group's experiments, and all of them on the same partition."""
    return experiments(kind), experiments(kind, numbers=range(COUNT))


def assert_same_controls(shared, plain, tolerance=1e-5):
    np.testing.assert_allclose(shared.m.x.array, plain.m.x.array, atol=tolerance)
    np.testing.assert_allclose(shared.c.value, plain.c.value, atol=tolerance)


def assert_same_in_all_groups(value):
    assert len(set(ensemble.allgather(repr(value)))) == 1
