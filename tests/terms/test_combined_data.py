"""combine=, transform= and covariance=, against NumPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import scipy.spatial.distance
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from problems import controls_of, poisson, reaction
from support import check_derivatives, comm, dofs_where, left, scattered, solve
from ufl import ds, dx, grad

import dolfinx_regls as regls
from dolfinx_regls import InputError, IntegralResidual, PointResidual, Problem, ReglsWarning
from dolfinx_regls._model import covariance as covariances
from dolfinx_regls._model.covariance import Covariance

X = np.array([0.2, 0.5, 0.55, 0.7, 1.0])
TRUTH = np.array([2.0, 3.0])


def covariance_of(size, seed=0):
    """Correlated, and in units that differ from value to value."""
    scale = 0.05 * (1 + np.arange(size) % 3)
    root = np.random.default_rng(seed).standard_normal((size, size + 2)) / np.sqrt(size)
    return (root @ root.T + 0.2 * np.eye(size)) * np.outer(scale, scale)


class Rods:
    """Two experiments on -k y'' = load with y(0) = b, so that y = b + load (x - x²/2)/k."""

    loads = (1.0, 4.0)

    def __init__(self):
        line = mesh.create_unit_interval(comm, 5)
        V = fem.functionspace(line, ("Lagrange", 2))
        self.controls = k, b = fem.Constant(line, 1.5), fem.Constant(line, 2.0)
        self.ys, v = [fem.Function(V), fem.Function(V)], ufl.TestFunction(V)
        bc = fem.dirichletbc(b, dofs_where(V, left), V)
        self.states = [
            regls.State((k * y.dx(0) * v.dx(0) - fem.Constant(line, load) * v) * dx, y, [bc])
            for y, load in zip(self.ys, self.loads, strict=True)
        ]

    def readings(self, parameters):
        k, b = parameters
        return (b + np.outer(X - X**2 / 2, self.loads) / k).ravel()

    def fit(self, residual):
        problem = Problem(self.states, self.controls, residual)
        return problem, solve(problem), np.array([float(c) for c in self.controls])


@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=pytest.mark.three_ranks)])
@pytest.mark.parametrize("loss", [None, "huber"])
@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_all_three_across_states_with_a_missing_value(sparse, loss):
    rods, random = Rods(), np.random.default_rng(1)
    combine = random.random((7, 10)) * (random.random((7, 10)) < 0.5) + np.eye(7, 10)
    covariance = covariance_of(7) / 100
    values = np.log(combine @ rods.readings(TRUTH)) + 0.01 * random.standard_normal(7)
    values[[1, 4]] += [np.nan, 0.05]
    kept = ~np.isnan(values)
    lower = np.linalg.cholesky(covariance[np.ix_(kept, kept)])

    def misfit(parameters):
        return np.linalg.solve(lower, (np.log(combine @ rods.readings(parameters)) - values)[kept])

    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point", "f_scale": 1.345}
    expected = scipy.optimize.least_squares(
        misfit, TRUTH, bounds=(0.1, 9), loss=loss or "linear", **tight
    )
    kind = scipy.sparse.coo_matrix if sparse else np.array
    settings = {"combine": kind(combine), "covariance": kind(covariance), "transform": "log"}
    residual = PointResidual(rods.ys, X, values, loss=loss, **settings)
    problem, result, found = rods.fit(residual)
    assert result.objective == pytest.approx(expected.cost, rel=1e-8)
    np.testing.assert_allclose(found, expected.x, rtol=1e-4)
    np.testing.assert_allclose(problem.predict(residual), np.log(combine @ rods.readings(found)))
    if loss is None:
        inverse = np.linalg.inv(expected.jac.T @ expected.jac)
        np.testing.assert_allclose(regls.laplace(problem).covariance, inverse, rtol=1e-4)


@pytest.mark.quick
def test_diagonal_covariance_and_identities_change_nothing():
    rods, sigma = Rods(), np.linspace(0.1, 1, 10)
    values = (rods.readings(TRUTH) + np.sin(np.arange(10))).reshape(5, 2)
    identity = (lambda x: x, lambda x: 1.0)
    residuals = [
        PointResidual(rods.ys, X, values, sigma=sigma.reshape(5, 2), loss="cauchy"),
        PointResidual(rods.ys, X, values, covariance=np.diag(sigma**2), loss="cauchy"),
        PointResidual(rods.ys, X, values.ravel(), sigma=sigma, combine=np.eye(10), loss="cauchy"),
        PointResidual(
            rods.ys, X, values, sigma=sigma.reshape(5, 2), transform=identity, loss="cauchy"
        ),
    ]
    first, *others = (Problem(rods.states, rods.controls, r).objective() for r in residuals)
    np.testing.assert_allclose(others, first, rtol=1e-12)


@pytest.mark.parametrize("kind", ["points", "forms"])
@pytest.mark.parametrize("size", [pytest.param(2, marks=pytest.mark.three_ranks), 6])
def test_in_time_with_the_covariance_of_one_time_or_of_all(kind, size):
    p, times, random = reaction(), [0.12, 0.4, 0.45], np.random.default_rng(0)
    if kind == "points":
        count, make = 6, lambda *a, **k: PointResidual(grad(p.y), scattered(3), *a, **k)
        plain = make(np.zeros((3, 3, 2)), times=times)
    else:
        forms = [p.y**2 * dx, p.rate * p.y * ds, p.source * p.y_prev * dx]
        count, make = 3, lambda *a, **k: IntegralResidual(forms, *a, **k)
        plain = make(np.zeros((3, 3)), times=times)
    combine, values, covariance = (
        random.random((2, count)),
        random.random((3, 2)),
        covariance_of(size),
    )
    values[1, 0] = np.nan
    settings = {"combine": combine, "covariance": covariance, "transform": (np.sinh, np.cosh)}
    residual = make(values, times=times, **settings)
    problem = Problem(p.state, controls_of(p, "all"), residual)
    predicted = np.sinh(problem.predict(plain).reshape(3, count) @ combine.T)
    np.testing.assert_allclose(problem.predict(residual), predicted, rtol=1e-12)
    kept, whole = ~np.isnan(values.ravel()), np.kron(np.eye(6 // size), covariance)
    misfit = (predicted - values).ravel()[kept]
    expected = misfit @ np.linalg.solve(whole[np.ix_(kept, kept)], misfit) / 2
    assert problem.objective() == pytest.approx(expected, rel=1e-10)
    check_derivatives(problem)


def test_difference_between_two_times():
    p, point = reaction(), [[0.4, 0.6]]
    series = PointResidual(p.y, point, np.zeros(2), times=[0.1, 0.45])
    change = PointResidual(p.y, point * 2, 0.3, times=[0.1, 0.45], combine=[-1, 1])
    problem = Problem(p.state, p.coefficient, change)
    assert problem.predict(change) == pytest.approx(np.diff(problem.predict(series))[0])
    check_derivatives(problem)


def test_other_values_go_missing_between_solves():
    rods, covariance = Rods(), covariance_of(5)
    residual = PointResidual(rods.ys[0], X, np.full(5, 3.0), covariance=covariance)
    problem = Problem(rods.states, rods.controls, residual)
    for missing in (0, 3):
        residual.values = np.where(kept := np.arange(5) != missing, 3.0, np.nan)
        misfit = rods.readings([1.5, 2.0])[::2][kept] - 3
        expected = misfit @ np.linalg.solve(covariance[np.ix_(kept, kept)], misfit) / 2
        assert problem.objective() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("step", ["cg", "lsqr"])
def test_weight_for_correlated_differences_of_a_field(step):
    p, points, covariance = poisson(6), scattered(21), covariance_of(20) / 1e4
    pairs = np.diff(np.eye(21), axis=0)
    residual = PointResidual(p.y, points, np.zeros(20), combine=pairs, covariance=covariance)
    problem = Problem(p.state, p.u, [residual, prior := regls.Residual(p.u)])
    noise = np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal(20)
    residual.values = problem.predict(residual) + noise
    residual.values[7] = np.nan
    choice = regls.choose_weight(problem, prior, verbose=False)
    assert choice.target == np.sqrt(19)
    kept = np.arange(20) != 7
    misfit = (problem.predict(residual) - residual.values)[kept]
    square = misfit @ np.linalg.solve(covariance[np.ix_(kept, kept)], misfit)
    assert square == pytest.approx(19, rel=0.02)
    p.u.x.array[:] = 0.0
    assert solve(problem, step=step).objective == pytest.approx(choice.result.objective, rel=1e-7)


@pytest.mark.quick
@pytest.mark.driver
@given(st.integers(1, 30), st.integers(0, 999), st.sampled_from([1e-9, 1.0, 1e9]))
def test_sparse_and_dense_covariances_whiten_as_cholesky_does(size, seed, unit):
    random = np.random.default_rng(seed)
    root = random.standard_normal((size, size)) * (random.random((size, size)) < 0.08)
    matrix = (root @ root.T + np.eye(size)) * unit**2
    present, x = random.random((2, size)) < 0.8, random.standard_normal((2, size))
    for covariance in map(Covariance, (matrix, scipy.sparse.csc_array(matrix))):
        whitener = covariance.whitener(present)
        for row, kept in enumerate(present):
            lower = (
                np.linalg.cholesky(matrix[np.ix_(kept, kept)]) / covariance.deviations[kept, None]
            )
            for transpose, factor in ((False, lower), (True, lower.T)):
                image = whitener.apply(x, adjoint=transpose)[row]
                np.testing.assert_allclose(factor @ image[kept], x[row, kept], atol=1e-11)
                assert not image[~kept].any()


def short_range(points, neighbours=10):
    """Wendland's covariance, whose support holds about so many of the points in a unit square."""
    r = scipy.spatial.distance.cdist(points, points) * np.sqrt(np.pi * len(points) / neighbours)
    return scipy.sparse.csr_array(np.maximum(1 - r, 0) ** 4 * (4 * r + 1) + np.eye(len(points)))


@pytest.fixture
def factor_sizes(monkeypatch):
    """The entries of each of SciPy's sparse factorisations."""
    sizes, plain = [], scipy.sparse.linalg.splu

    def counted(*arguments, **options):
        factors = plain(*arguments, **options)
        sizes.append(factors.L.nnz)
        return factors

    monkeypatch.setattr(scipy.sparse.linalg, "splu", counted)
    return sizes


@pytest.mark.quick
@pytest.mark.driver
def test_a_sparse_covariance_does_not_fill_in(factor_sizes):
    """Each of three times lacks other values."""
    matrix, random = 1e-12 * short_range(scattered(600)), np.random.default_rng(0)
    present, (x, z) = random.random((3, 600)) < 0.9, random.standard_normal((2, 3, 600))
    covariance = Covariance(matrix)
    whitener = covariance.whitener(present)
    assert max(factor_sizes) < 2 * matrix.nnz
    images = whitener.apply(x)
    assert np.vdot(images, z) == pytest.approx(np.vdot(x, whitener.apply(z, adjoint=True)))
    for row, image, kept in zip(x, images, present, strict=True):
        errors = (covariance.deviations * row)[kept]
        square = errors @ np.linalg.solve(matrix.toarray()[np.ix_(kept, kept)], errors)
        assert image @ image == pytest.approx(square, rel=1e-11) and not image[~kept].any()


@pytest.mark.parametrize("loss", [None, "huber"])
def test_the_order_of_a_sparse_factor_changes_no_answer(loss, monkeypatch):
    monkeypatch.setattr(covariances, "_FEW_ENTRIES", 0)
    p, points = poisson(4), scattered(200)
    p.u.interpolate(lambda x: 1 + x[0])
    matrix, values = short_range(points), 3 * np.sin(np.arange(200))
    values[::17] = np.nan
    sparse, dense = (
        Problem(p.state, p.u, PointResidual(p.y, points, values, covariance=given, loss=loss))
        for given in (matrix, matrix.toarray())
    )
    assert sparse.objective() == pytest.approx(dense.objective(), rel=1e-12)
    np.testing.assert_allclose(sparse.gradient().array_r, dense.gradient().array_r, atol=1e-12)
    check_derivatives(sparse)


@pytest.mark.driver
def test_a_loss_is_warned_of_an_order_that_fills_in(monkeypatch):
    for name in ("_FEW_ENTRIES", "_MANY_ENTRIES"):
        monkeypatch.setattr(covariances, name, 0)
    p, points = poisson(2), scattered(500)
    matrix = short_range(points)

    def sensors(covariance):
        return PointResidual(p.y, points, np.ones(500), covariance=covariance, loss="huber")

    with pytest.warns(ReglsWarning, match="order of the values.*reverse_cuthill_mckee"):
        sensors(matrix)
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix)
    sensors(matrix[np.ix_(order, order)])
    # Errors that are correlated in time alone have a wide band, and yet no fill.
    sensors(scipy.sparse.kron(np.eye(5) + 1, scipy.sparse.eye_array(100), format="csr"))


@pytest.mark.driver
def test_draws_of_a_reordered_prior_have_its_covariance(monkeypatch, factor_sizes):
    monkeypatch.setattr(covariances, "_FEW_ENTRIES", 0)
    matrix = short_range(scattered(200))
    c = fem.Constant(poisson(2).mesh, np.zeros(200))
    draw = regls.GaussianPrior(c, 0.0, covariance=matrix).sample(seed=3)
    assert max(factor_sizes) < 2 * matrix.nnz
    root = Covariance(matrix).errors(np.eye(200))
    np.testing.assert_allclose(root.T @ root, matrix.toarray(), atol=1e-12)
    np.testing.assert_allclose(draw, np.random.default_rng(3).standard_normal(200) @ root)


@pytest.mark.quick
def test_a_wrong_derivative_of_the_transform_is_pointed_out():
    rods = Rods()
    residual = PointResidual(rods.ys[0], X, np.ones(5), transform=(np.log10, lambda x: 1 / x))
    with pytest.warns(ReglsWarning, match="not the derivative"):
        Problem(rods.states, rods.controls, residual).objective()


@pytest.mark.quick
def test_values_that_are_no_logarithms_are_pointed_out():
    rods = Rods()
    residual = PointResidual(rods.ys[0], X, np.full(5, 300.0), transform="log")
    with pytest.warns(ReglsWarning, match="must be logarithms"):
        Problem(rods.states, rods.controls, residual).objective()


@pytest.mark.quick
def test_a_state_that_is_read_but_not_listed_is_pointed_out():
    rods = Rods()
    first, second = rods.ys
    for residual in (
        PointResidual(rods.ys, [0.5], [1.0], combine=[1, -1]),
        IntegralResidual([first * dx, second * dx], [1, 2]),
    ):
        with pytest.warns(ReglsWarning, match="not among the problem's states"):
            Problem(rods.states[0], rods.controls, residual)
    Problem(rods.states[0], rods.controls, PointResidual(first - second.copy(), [0.5], [1.0]))


@pytest.mark.quick
def test_trial_points_outside_the_logarithm_are_stepped_back_from():
    rods = Rods()
    values = np.log(rods.readings([300.0, 1e-3])[::2])
    _, result, found = rods.fit(PointResidual(rods.ys[0], X, values, transform="log"))
    assert result.converged
    np.testing.assert_allclose(found, [300.0, 1e-3], rtol=1e-6)


SINGULAR = np.ones((5, 5))
REFUSED = {
    "a column for each of the 5 readings": {"combine": np.eye(5, 4)},
    "combine holds NaN": {"combine": np.full((5, 5), np.nan)},
    r"values must have the shape \(4,\)": {"combine": np.eye(4, 5)},
    "could be those of the points or of the values": {"combine": np.eye(5), "times": X},
    "one for each row of combine": {"combine": np.eye(5), "sigma": [1, 2]},
    "pair": {"transform": np.log},
    "'ln'": {"transform": "ln"},
    "must take a NumPy array": {"transform": (ufl.ln, np.reciprocal)},
    "to mix times, list a point once": {"combine": np.ones((1, 10)), "times": [0, 1]},
    "element by element": {"transform": (np.diff, np.diff)},
    "positive predictions": {"transform": "log", "combine": -np.eye(5)},
    "give only one": {"covariance": np.eye(5), "sigma": 0.1},
    "square matrix": {"covariance": np.ones(5)},
    "has 4 rows": {"covariance": np.eye(4)},
    "diagonal of covariance must be positive": {"covariance": -np.eye(5)},
    "not symmetric": {"covariance": np.tril(SINGULAR)},
    "not positive definite": {"covariance": SINGULAR},
    "not positive definite:": {"covariance": scipy.sparse.csr_array(SINGULAR)},
    "is not positive definite": {"covariance": scipy.sparse.csr_array(2 * SINGULAR - np.eye(5))},
    "NaN or infinity between": {"covariance": np.where(np.eye(5), 1, np.nan)},
}


@pytest.mark.quick
@pytest.mark.parametrize("cause", REFUSED)
def test_refused_with_the_cause(cause):
    rods = Rods()
    with pytest.raises(InputError, match=cause):
        rods.fit(PointResidual(rods.ys[0], X, np.ones(5), **REFUSED[cause]))


@pytest.mark.skipif(comm.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("name", ["combine", "covariance"])
def test_ranks_must_agree(name):
    rods = Rods()
    with pytest.raises(InputError, match="different arrays"):
        rods.fit(PointResidual(rods.ys[0], X, np.ones(5), **{name: np.eye(5) * (1 + comm.rank)}))
