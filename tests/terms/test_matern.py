"""The Matérn prior."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import poisson
from support import check_derivatives, comm, dofs_where, field, left, solve

from dolfinx_regls import Control, MaternPrior, PointResidual, Problem, Residual, laplace


def prior_std_at_centre(domain):
    p = poisson(domain=domain)
    dimension = domain.geometry.dim
    prior = MaternPrior(p.u, 2.0, 0.4)
    # One exact datum of u gives the eigenvalue variance / σ².
    datum = PointResidual(p.u, np.full((1, dimension), 0.5), [0.0])
    problem = Problem(p.state, p.u, [datum, prior])
    p.u.x.array[:] = 0.0
    return laplace(problem, rank=1).eigenvalues[0] ** 0.5


@pytest.mark.parametrize(
    ("make", "sizes"),
    [
        (lambda n: mesh.create_unit_square(comm, n, n), (16, 32, 64)),
        (lambda n: mesh.create_unit_cube(comm, n, n, n), (8, 16, 32)),
    ],
    ids=["2D", "3D"],
)
def test_matern_variance_converges(make, sizes):
    errors = [abs(prior_std_at_centre(make(n)) / 2 - 1) for n in sizes]
    # The error is of first order in 3D, where the field is rough.
    assert errors[0] > 1.5 * errors[1] > 1.5**2 * errors[2]
    assert errors[2] < 1 / sizes[2]


@pytest.mark.parametrize("step", ["cg", "lsqr"])
@pytest.mark.three_ranks
def test_matern_prior_as_a_residual(step):
    p = poisson(6)
    mean = field(p.V, lambda x: 3 * x[0])
    control = Control(p.u, bcs=[fem.dirichletbc(mean, dofs_where(p.V, left))])
    problem = Problem(
        p.state, control, [Residual(p.y - 1, weight=1e-9), MaternPrior(p.u, 0.5, 0.3, mean=mean)]
    )
    check_derivatives(problem)
    solve(problem, step=step)
    np.testing.assert_allclose(p.u.x.array, mean.x.array, atol=1e-7)
