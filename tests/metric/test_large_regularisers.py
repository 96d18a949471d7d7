"""No large matrix of the metric is factorised in silence. Lower limits make small ones large."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import boundary_dofs, comm, field, log_of, scattered, solve
from ufl import curl, dS, dx, grad, inner, jump

import dolfinx_regls as regls
from dolfinx_regls import Control, MaternPrior, Problem, ReglsWarning, Residual, State
from dolfinx_regls._metric import regulariser
from dolfinx_regls._metric.solvers import PREFIX
from dolfinx_regls._petsc import methods
from dolfinx_regls._petsc.options import Options

POINTS = scattered(20)
VALUES = np.sin(6 * POINTS[:, 0]) * np.cos(5 * POINTS[:, 1])
TIMES = [0.0, 0.5, 1.5]


@pytest.fixture
def factors(monkeypatch):
    """The methods of the metric's factorisations so far."""
    found, plain = [], methods._factorisation

    def noted(method, plan, *more):
        found.extend([method] * (plan.options.prefix == PREFIX))
        return plain(method, plan, *more)

    monkeypatch.setattr(methods, "_factorisation", noted)
    return found


def make_large(monkeypatch, *, huge=False):
    for dimension in (2, 3):
        monkeypatch.setitem(methods._DIRECT_UP_TO, dimension, 50)
        if huge:
            monkeypatch.setitem(methods.HUGE_FACTOR, dimension, 50)
    monkeypatch.setattr(regulariser, "_SMALL", 50)


def model(element=("Lagrange", 1), n=12, unit=1.0, dimension=2):
    """Readings of a y whose source is u, or the sum of its components."""
    square = (
        mesh.create_unit_square(comm, n, n)
        if dimension == 2
        else mesh.create_unit_cube(comm, 5, 5, 5)
    )
    V, U = (fem.functionspace(square, e) for e in (("Lagrange", 1), element))
    y, w, u, v = fem.Function(V), fem.Function(V), fem.Function(U), ufl.TestFunction(V)
    source = (sum(u) if u.ufl_shape else u) * fem.Constant(square, 1 / unit)
    F = (0.02 * inner(grad(y), grad(v)) + (y - source) * v) * dx
    state = State(F, y, linear_solver="direct")
    data = regls.PointResidual(
        y, POINTS if dimension == 2 else scattered(20, 3), VALUES, sigma=0.05
    )
    return SimpleNamespace(**locals())


def matern(*others, bounded=False, pinned=False, unit=1.0, element=("Lagrange", 1), dimension=2):
    p = model(element, unit=unit, dimension=dimension)
    bounds = {"lower": -0.5 * unit, "upper": 0.5 * unit} if bounded else {}
    bcs = [fem.dirichletbc(field(p.U, 0.1 * unit), boundary_dofs(p.U))] if pinned else []
    prior = MaternPrior(p.u, std=lambda x: unit * (0.5 + x[0]), length=0.4)
    residuals = [p.data, *(other(p.u) for other in others), prior]
    return Problem(p.state, Control(p.u, bcs=bcs, **bounds), residuals)


def in_time(element, *priors, **bounds):
    p = model(element, 8)
    state = regls.TransientState(p.F, p.y, None, times=TIMES, linear_solver="direct")
    data = regls.PointResidual(p.y, POINTS, [VALUES, -VALUES], times=TIMES[1:], sigma=0.05)
    previous = fem.Function(p.U)
    residuals = [prior(p.u, previous) for prior in priors]
    previous = previous if len(priors) > 1 else None
    control = Control(p.u, per_step=True, previous=previous, **bounds)
    return Problem(state, control, [data, *residuals])


def each_step(u, _):
    return MaternPrior(u, std=1.0, length=0.6, time_integral=False)


def plain(element, *penalties):
    p = model(element, 8)
    return Problem(p.state, p.u, [p.data, *(penalty(p.u) for penalty in penalties)])


def linked(*others, dimension=2, **bounds):
    p = model(dimension=dimension)
    F = (0.1 * inner(grad(p.u), grad(p.v)) + (2 * p.u - p.w) * p.v) * dx
    link = State(F, p.w, linear_solver="direct")
    residuals = [p.data, Residual(p.w), *(other(p.u) for other in others)]
    return Problem([p.state, link], Control(p.u, **bounds), residuals)


def on_a_logarithm():
    p = model()
    link = regls.Interpolation(p.w, ufl.ln(2 + p.u))
    prior = MaternPrior(p.w, std=0.3, length=0.4, mean=0.7)
    return Problem([p.state, link], Control(p.u, lower=-0.5, upper=0.5), [p.data, prior])


P1, DG0, NEDELEC = ("Lagrange", 1), ("DG", 0), ("N1curl", 1)
MIXED = basix.ufl.mixed_element([basix.ufl.element("Lagrange", "triangle", 1)] * 2)
SPARED = {
    "bounds": lambda: matern(bounded=True),
    "pins": lambda: matern(pinned=True),
    "both, in other units": lambda: matern(bounded=True, pinned=True, unit=1e7),
    "a vector": lambda: matern(pinned=True, element=("Lagrange", 2, (2,))),
    "a sum": lambda: matern(lambda u: Residual(grad(u), weight=0.1), bounded=True),
    "a loss": lambda: matern(lambda u: Residual(grad(u), weight=0.1, loss=regls.SmoothL1(0.1))),
    "uneven steps": lambda: in_time(P1, each_step, lower=-0.5),
    "a rate": lambda: in_time(P1, each_step, lambda u, before: Residual(u - before)),
    "jumps": lambda: plain(DG0, Residual, lambda u: Residual(jump(u), measure=dS)),
    "DG in time": lambda: in_time(("DG", 1), lambda u, _: Residual(u)),
    "a mixed space": lambda: plain(MIXED, Residual, lambda u: Residual(grad(u))),
    "a mass in H(curl)": lambda: plain(NEDELEC, Residual),
    "a state and bounds": lambda: linked(lower=-0.5, upper=0.5),
    "a logarithm": on_a_logarithm,
}
ANNOUNCED = {
    "its space": lambda: plain(NEDELEC, Residual, lambda u: Residual(curl(u))),
    "its high order": lambda: matern(lambda u: Residual(u, weight=1e4)),
    "the saddle point system": lambda: linked(Residual),
}


def products(result):
    return sum(record.krylov_iterations for record in result.history)


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.quick] * (kind == "bounds")) for kind in SPARED],
)
def test_the_optimum_needs_no_factor(kind, factors, monkeypatch):
    expected = solve(SPARED[kind]())
    assert factors
    factors.clear()
    make_large(monkeypatch, huge=True)
    result = solve(SPARED[kind]())
    assert result.converged and result.objective == pytest.approx(expected.objective, rel=1e-7)
    assert not factors
    assert products(result) <= 3 * products(expected)


IN_3D = {
    "bounds": lambda: matern(bounded=True, dimension=3),
    "a sum": lambda: matern(lambda u: Residual(grad(u), weight=0.1), bounded=True, dimension=3),
    "a state and bounds": lambda: linked(lower=-0.5, upper=0.5, dimension=3),
}


@pytest.mark.parametrize("kind", IN_3D)
def test_an_active_set_in_3d_gets_no_factor_of_its_own(kind, factors, monkeypatch):
    expected = solve(IN_3D[kind]())
    assert len(factors) > 3
    factors.clear()
    monkeypatch.setattr(regulariser, "_SMALL_FOR_BOUNDS", 50)
    assert solve(IN_3D[kind]()).objective == pytest.approx(expected.objective, rel=1e-7)
    assert len(factors) <= 3


@pytest.mark.parametrize("settings", [{"step": "lsqr"}, {"theta": 0.0}], ids=str)
def test_rough_solves_with_the_prior_serve_exact_steps(settings, monkeypatch):
    expected = solve(matern(bounded=True, pinned=True)).objective
    make_large(monkeypatch)
    result = solve(matern(bounded=True, pinned=True), **settings)
    assert result.converged and result.objective == pytest.approx(expected, rel=1e-8)


def test_all_dofs_may_be_at_their_bounds(monkeypatch):
    make_large(monkeypatch)
    p = model()
    prior = MaternPrior(p.u, std=1.0, length=0.4)
    assert solve(Problem(p.state, Control(p.u, upper=0.0), [Residual(p.y - 1), prior])).converged
    assert not p.u.x.array.any()


@pytest.mark.parametrize("reason", ANNOUNCED)
def test_a_large_factor_is_logged_and_a_huge_one_warned_of(reason, capfd, monkeypatch):
    make_large(monkeypatch)
    problem = ANNOUNCED[reason]()
    _, log = log_of(problem, capfd)
    assert comm.rank or f"multigrid does not suit {reason}" in log
    make_large(monkeypatch, huge=True)
    with pytest.warns(ReglsWarning, match=f'factorised.*{reason}.*"l2".*regls_metric_pc_type'):
        solve(ANNOUNCED[reason]())
    with Options(PREFIX, {"pc_type": "lu"}).active({}):
        assert solve(ANNOUNCED[reason]()).objective == pytest.approx(problem.objective(), rel=1e-7)


def test_a_factor_for_a_later_active_set_is_logged(capfd, monkeypatch):
    """A penalty on the gradient of a Laplacian needs no factor until a dof meets its bound."""
    make_large(monkeypatch)
    p = model()
    F = (0.1 * inner(grad(p.u), grad(p.v)) + (2 * p.u - p.w) * p.v) * dx
    states = [p.state, State(F, p.w, linear_solver="direct")]
    residuals = [p.data, Residual(p.w), Residual(grad(p.w), weight=0.01)]
    _, log = log_of(Problem(states, Control(p.u, lower=-0.5, upper=0.5), residuals), capfd)
    head, table = log.split("iter  ")
    assert "factorised" not in head and table.count("does not suit the saddle point system") == 1


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_multigrid_that_fails_its_trial_gives_way_to_a_factor(factors, capfd, monkeypatch):
    def nearly_continuous():
        p = model(("DG", 1), 16)
        jumps = Residual(jump(p.u), measure=dS, weight=1e4)
        return Problem(p.state, p.u, [p.data, Residual(p.u), Residual(grad(p.u)), jumps])

    make_large(monkeypatch)
    problem = nearly_continuous()
    result, log = log_of(problem, capfd)
    assert result.converged and factors and "multigrid does not suit its space" in log
    with pytest.warns(ReglsWarning, match="factorised.*its space"):
        regls.laplace(problem, rank=20)


@pytest.mark.parametrize("kind", ["pins", "jumps"])
@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_laplace_needs_no_huge_factor(kind, factors, monkeypatch):
    problem = SPARED[kind]()
    solve(problem)
    expected = regls.laplace(problem, rank=20).eigenvalues
    factors.clear()
    make_large(monkeypatch, huge=True)
    np.testing.assert_allclose(regls.laplace(problem, rank=20).eigenvalues, expected, rtol=1e-6)
    assert not factors


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_laplace_warns_of_a_large_factor(monkeypatch):
    make_large(monkeypatch)
    problem = matern(pinned=True)
    solve(problem)
    with pytest.warns(ReglsWarning, match="169 rows is factorised.*without bcs"):
        regls.laplace(problem, rank=20)


def test_the_log_tells_of_a_large_state_that_is_factorised(capfd, monkeypatch):
    make_large(monkeypatch)
    p = model(NEDELEC, 8)
    y, v = fem.Function(p.U), ufl.TestFunction(p.U)
    state = State((inner(curl(y), curl(v)) + inner(y - p.u, v)) * dx, y)
    _, log = log_of(Problem(state, p.u, [Residual(y[0] - 1), Residual(p.u)]), capfd)
    assert comm.rank or "factorised despite its size" in log


@pytest.mark.quick
@pytest.mark.driver
@pytest.mark.skipif(not methods.HAS_FACTORISER, reason="needs a parallel factorisation")
@pytest.mark.parametrize(("dimension", "size"), [(2, 1_000_000), (2, 200_000), (3, 20_000)])
def test_auto_counts_the_ranks(dimension, size):
    def factorises(ranks, request="auto"):
        sizes = {"size": size, "ranks": ranks, "dimension": dimension}
        first, *_ = methods.choose_methods(request, Options("counted_"), elliptic=True, **sizes)
        return first in methods.FACTORISATIONS

    assert [factorises(ranks) for ranks in (2, 16, 200, 5000)] == [True, True, False, False]
    assert factorises(5000, "direct")
    assert methods.is_huge(size, 5000, dimension) and not methods.is_huge(size, 16, dimension)
