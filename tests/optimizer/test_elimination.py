"""Constants beside a field, which follow it in the metric of the steps."""

import numpy as np
import pytest
from algebraic import SELF
from hypothesis import given
from hypothesis import strategies as st
from problems import cooled_strip
from support import solve

from dolfinx_regls._optimizer.elimination import EliminatingMetric
from dolfinx_regls._optimizer.iterate import DiagonalMetric
from dolfinx_regls._optimizer.parameters import Parameters
from dolfinx_regls._petsc.matrices import as_product
from dolfinx_regls._switches import without


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ({}, {}),
        ({}, {"step": "lsqr"}),
        ({}, {"eps_g": 1e-6}),
        ({"unit": 1e-9}, {}),
        ({"prior": True}, {}),
        ({"steps": 3}, {}),
        ({"lower": -0.05}, {}),
        ({"cap": 1.95}, {}),
    ],
    ids=str,
)
def test_few_steps_reach_the_optimum(kind, settings):
    result = solve(cooled_strip(**kind), **settings)
    assert result.converged and result.iterations <= 10
    with without("eliminated_constants"):
        exact = solve(cooled_strip(**kind), theta=0)
    assert result.objective == pytest.approx(exact.objective, rel=1e-8)


def test_weak_data_are_spared_the_products():
    counts = solve(cooled_strip(sigma=3.0)).counts
    with without("eliminated_constants"):
        assert solve(cooled_strip(sigma=3.0)).counts == counts


def test_the_recorded_gradient_does_not_depend_on_it():
    first = solve(cooled_strip(), eps_g=1e9).scaled_gradient
    with without("eliminated_constants"):
        assert solve(cooled_strip(), eps_g=1e9).scaled_gradient == pytest.approx(first)


def dense(matrix, **options):
    size = matrix.getSize()[1 - bool(options)]
    return np.array(list(map(as_product(matrix, **options), np.eye(size)))).T


@pytest.mark.driver
@given(st.integers(0, 10**6))
def test_the_metric_makes_the_hessian_block_diagonal(seed):
    random = np.random.default_rng(seed)
    G = random.standard_normal((30, 6)) * 10.0 ** random.uniform(-9, 9, 6)
    sizes, H = 1 / np.linalg.norm(G, axis=0), G.T @ G
    parameters, plain = Parameters(SELF, np.array([1, 4]), sizes), 1e-6 / sizes**2
    metric = EliminatingMetric(
        SELF, DiagonalMetric(SELF, plain, plain), parameters, H[[1, 4]], plain[[1, 4]]
    )
    units = 1e6 * np.outer(sizes, sizes)
    B, H = units * dense(metric.matrix()), 1e-6 * units * H
    root, inverse = metric.root(), dense(metric.inverse(None)) / units
    np.testing.assert_allclose(B @ inverse, np.eye(6), atol=1e-9)
    np.testing.assert_allclose(units * (dense(root, adjoint=True) @ dense(root)), B, atol=1e-9)
    # A preconditioned direction of the field leaves the parameters at their optimum.
    assert np.abs((H @ inverse)[np.ix_([1, 4], [0, 2, 3, 5])]).max() < 1e-3
    active = np.array([True, True, False, False, False, False])
    part = dense(metric.inverse(active)) / units
    assert not part[active].any() and not part[:, active].any()
    assert np.abs((H @ part)[4, [2, 3, 5]]).max() < 1e-3
