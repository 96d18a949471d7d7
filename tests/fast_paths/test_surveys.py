"""Blocks of right-hand sides and stored adjoint fields, against one plain solve at a time."""

from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import check_derivatives, comm, field, log_of, real_function, scattered, solve, wavy
from surveys import answers, diffusion, ds, dx, one_by_one, problem_of, survey, tally
from ufl import exp, grad, inner

import dolfinx_regls as regls
from dolfinx_regls._fast_paths import dense_jacobian
from dolfinx_regls._problem.problem import compiled_of
from dolfinx_regls._switches import without

PATTERNS = np.random.default_rng(3).standard_normal((9, 5)) @ np.diff(np.eye(6), axis=0)
"""Nine currents that add up to zero, and span five dimensions."""


def convection(s, y, v):
    return diffusion(s, y, v) + exp(s.u) * y.dx(0) * v * dx + exp(s.u) * y * v * ds


def two_fields(s, y, v):
    """The second field is in units that are 1e9 times larger."""
    first, second = y[0], s.unit * y[1]
    flows = inner(grad(first), grad(v[0])) + inner(grad(second), grad(v[1])) / s.unit
    return (s.unit * exp(s.u) * flows + s.unit * second * v[0]) * dx


def with_constant():
    s = survey(amplitudes=PATTERNS)
    s.controls.append(s.k)
    return s


def with_boundary_control():
    def boundary(s, index):
        s.g = getattr(s, "g", None) or wavy(s.V)
        return s.g

    s = survey(boundary=boundary)
    s.controls.append(s.g)
    return s


def with_interpolation():
    s = survey()
    coarse = fem.Constant(s.mesh, [0.2, 0.4])
    s.states.append(
        regls.Interpolation(s.u, coarse[0] + coarse[1] ** 2 * ufl.SpatialCoordinate(s.mesh)[1])
    )
    s.controls = [coarse]
    return s


def with_integrals():
    s = survey(amplitudes=PATTERNS)
    weights = [field(s.V, lambda x, n=n: np.cos(n * x[0] + x[1])) for n in range(3)]
    s.data = [regls.IntegralResidual([w * y * ds for w in weights], [1, 2, 3]) for y in s.ys]
    return s


def with_combination():
    s = survey(receivers="sources")
    combine = np.random.default_rng(4).random((7, 36))
    s.data = [regls.PointResidual(s.ys, s.receivers, np.ones(7), combine=combine, transform="log")]
    return s


def with_wavenumbers(weights=(0.5, 1.0, 3.0)):
    """Three surveys that differ in a Constant. The data combine all, with a weight for each."""
    wavenumbers = []

    def form(s, y, v):
        if len(s.ys) % 6 == 0:
            wavenumbers.append(fem.Constant(s.mesh, 1.0 + len(wavenumbers)))
        return diffusion(s, y, v) + wavenumbers[-1] ** 2 * exp(s.u) * y * v * dx

    s, rng = survey(form, amplitudes=np.tile(np.eye(6), (3, 1))), np.random.default_rng(5)
    pairs = rng.standard_normal((7, 5, 1, 6)) * (rng.random((7, 5, 1, 6)) < 0.2)
    combine = (pairs * np.reshape(weights, (-1, 1, 3, 1))).reshape(7, -1)
    values, covariance = np.r_[np.ones(6), np.nan], 0.5 + np.eye(7)
    s.data = [
        regls.PointResidual(s.ys, s.receivers, values, combine=combine, covariance=covariance)
    ]
    return s


def with_a_state_outside():
    """One term reads the survey, the control, and a state that a `Residual` keeps out of it."""
    s = with_wavenumbers()
    s.priors.append(regls.Residual(s.ys[0], dx))
    s.data.append(regls.PointResidual(s.ys[0] * s.ys[7] + s.u, s.receivers, np.ones(5)))
    return s


def with_own_constants():
    """Two matrices, told apart by values alone; each state has a control in its load."""

    def form(s, y, v):
        own = fem.Constant(s.mesh, 1.0 + len(s.ys) % 2)
        return (own * exp(s.u) * inner(grad(y), grad(v)) - s.k * own * v) * dx

    s = survey(form, amplitudes=PATTERNS)
    s.controls.append(s.k)
    return s


def with_electrodes():
    """Each state is a potential and the voltage of an electrode."""
    s = survey()
    s.states, s.data, v = [], [], ufl.TestFunction(s.V)
    R = real_function(s.mesh).function_space
    for y, place in zip(s.ys, s.places, strict=True):
        U, W = fem.Function(R), ufl.TestFunction(R)
        F = [diffusion(s, y, v) + (2 * y - U) * v * ds, (U - y) * W * ds]
        source = regls.PointSource(place, 1.0, test=v)
        s.states.append(regls.State(F, [y, U], sources=[source]))
        s.data.append(regls.PointResidual(y - U, s.receivers, np.ones(5)))
    return s


def floating(**options):
    s = survey(amplitudes=PATTERNS, boundary=lambda *_: None)
    ones, v = [field(s.V, 1.0)], ufl.TestFunction(s.V)
    s.states = [
        regls.State(
            diffusion(s, y, v),
            y,
            sources=[regls.PointSource(s.places, row)],
            nullspace=ones,
            **options,
        )
        for y, row in zip(s.ys, PATTERNS, strict=True)
    ]
    return s


VARIANTS = {
    "plain": survey,
    "tiny units": lambda: survey(unit=1e-14, amplitudes=PATTERNS, receivers="sources"),
    "boundary values": lambda: survey(boundary=lambda s, n: 1.0 + n, amplitudes=PATTERNS),
    "multigrid": lambda: survey(amplitudes=PATTERNS, receivers="sources", linear_solver="amg"),
    "unsymmetric": lambda: survey(convection, receivers="sources", linear_solver="direct"),
    "readings of a flux": lambda: survey(read=lambda s, y: exp(s.u) * y * y.dx(0)),
    "loss": lambda: survey(data={"loss": regls.Huber(1.0)}),
    "constant": with_constant,
    "boundary control": with_boundary_control,
    "integrals": with_integrals,
    "combination": with_combination,
    "wavenumbers": with_wavenumbers,
    "wavenumbers weighted by datum": lambda: with_wavenumbers(1.0 + np.arange(21) % 5),
    "indefinite": lambda: survey(
        lambda s, y, v: diffusion(s, y, v) - 30 * exp(s.u) * y * v * dx, amplitudes=PATTERNS
    ),
    "own constants": with_own_constants,
    "null space": floating,
    "ranks without a cell": lambda: survey(cells=1),
    "tensors without a cell": lambda: survey(element=("Lagrange", 3), cells=1),
    "cubic": lambda: survey(element=("Lagrange", 3), control=("DG", 0), cells=2),
    "vector": lambda: survey(element=("Lagrange", 2, (2,)), cell="quadrilateral", cells=2),
    "tetrahedra": lambda: survey(element=("Lagrange", 2), cell="tetrahedron", unit=1e12),
    "mixed": lambda: survey(
        two_fields,
        element=lambda make: basix.ufl.mixed_element([make("P", 2), make("P", 1)]),
        unit=1e9,
        amplitudes=PATTERNS,
        read=lambda s, y: y[0],
    ),
    "electrodes": with_electrodes,
    "interpolation": with_interpolation,
    "null space and multigrid": lambda: floating(linear_solver="amg"),
}
MARKS = dict.fromkeys(
    ["tiny units", "integrals", "ranks without a cell", "tensors without a cell", "wavenumbers"],
    pytest.mark.three_ranks,
)
FACTORED = {"boundary control", "own constants", "ranks without a cell"}
"""The variants whose Jacobian is never dense, since no cell tensor gives all of dF/du."""


def has_dense_jacobian(problem):
    compiled = compiled_of("test", problem)
    schedule = compiled.reduced().surveys.schedule(compiled.latest.snapshot)
    return schedule.block.jacobian is not None


@pytest.fixture
def dense_at_once(monkeypatch):
    """Products by the factors count as dear, so that these small surveys pay for a Jacobian."""
    monkeypatch.setattr(dense_jacobian, "_PER_STATE_ENTRY", 1e6)


@pytest.mark.usefixtures("dense_at_once")
@pytest.mark.parametrize("name", [pytest.param(n, marks=MARKS.get(n, ())) for n in VARIANTS])
def test_stored_and_matrix_free_derivatives_agree(name):
    s = VARIANTS[name]()
    with one_by_one(), problem_of(s) as plain:
        expected, solves = answers(plain)
    assert solves >= 2 * len(s.ys)
    for budget, off in ((0, ()), (2e9, ("dense_jacobian",)), (2e9, ())):
        with without(*off), problem_of(s, memory_budget=budget) as problem:
            found, solves = answers(problem)
            for own, reference in zip(found, expected, strict=True):
                assert np.abs(own - reference).max() <= 1e-8 * np.abs(reference).max()
            assert (solves == 0) == (budget > 0)
            assert has_dense_jacobian(problem) == (budget > 0 and not off and name not in FACTORED)
            if budget and name != "loss":
                check_derivatives(problem)


@pytest.mark.parametrize(
    "name", ["reciprocity", "cell_tensor", "shared_matrices", "combined_loads"]
)
def test_each_fast_path_can_be_switched_off_alone(name):
    s = survey(amplitudes=PATTERNS, receivers="sources")
    s.controls.append(s.k)
    with problem_of(s) as problem:
        expected, _ = answers(problem)
    with without(name), problem_of(s) as problem:
        found, solves = answers(problem)
    assert (solves > 0) == (name == "reciprocity")
    for own, reference in zip(found, expected, strict=True):
        assert np.abs(own - reference).max() <= 1e-8 * np.abs(reference).max()


@pytest.mark.parametrize(
    ("receivers", "amplitudes", "each", "words"),
    [
        (None, None, 6 + 5, "6 sources and 5 receivers; stores adjoint fields"),
        ("sources", None, 6, "the states are their own adjoint fields"),
        ("sources", PATTERNS, 5 + 1, "9 sources (5 independent) and 6 receivers; stores"),
    ],
)
def test_an_iterate_costs_one_solve_for_each_independent_source_or_receiver(
    receivers, amplitudes, each, words, capfd
):
    result, log = log_of(problem_of(survey(receivers=receivers, amplitudes=amplitudes)), capfd)
    assert result.converged and words in log
    assert result.counts.linear_solves <= each * result.counts.state_solves
    assert result.counts.jacobian_products > 4 * result.counts.state_solves


@pytest.mark.three_ranks
@pytest.mark.usefixtures("dense_at_once")
def test_a_dense_jacobian_beside_a_state_that_needs_solves():
    s = with_a_state_outside()
    with one_by_one(), problem_of(s) as plain:
        expected, _ = answers(plain)
    with problem_of(s) as problem:
        for own, reference in zip(answers(problem)[0], expected, strict=True):
            assert np.abs(own - reference).max() <= 1e-8 * np.abs(reference).max()
        assert has_dense_jacobian(problem)
        check_derivatives(problem)


@pytest.mark.parametrize(("receivers", "is_dense"), [(3, True), (40, False)])
def test_the_jacobian_is_dense_if_the_data_are_few(receivers, is_dense, capfd):
    with problem_of(survey(receivers=0.3 + 0.7 * scattered(receivers), cells=8)) as problem:
        assert answers(problem)[1] == 0 or not is_dense
        assert has_dense_jacobian(problem) == is_dense
        assert ("Jacobian of the 18 data" in log_of(problem, capfd)[1]) == is_dense


@pytest.mark.usefixtures("dense_at_once")
@pytest.mark.parametrize(("copies", "is_dense"), [(3.0, False), (4.0, True)])
def test_the_jacobian_stays_within_the_budget(copies, is_dense):
    """Three of it must fit beside three of the adjoint fields, which are a sixth as large."""
    s = survey(receivers=0.3 + 0.7 * scattered(12), cells=8)
    size = 8 * 6 * 12 * comm.allreduce(len(s.u.x.array), op=max)
    with problem_of(s, memory_budget=copies * size) as problem:
        assert answers(problem)[1] == 0
        assert has_dense_jacobian(problem) == is_dense


def test_a_fit_with_a_loose_solver_converges():
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6}
    assert solve(problem_of(survey(cells=8, petsc_options=options))).converged


@pytest.mark.three_ranks
def test_a_survey_whose_readings_are_switched_off():
    s = survey(read=lambda s, y: fem.Constant(s.mesh, 0.0) * y + s.u)
    with problem_of(s) as problem:
        check_derivatives(problem)


def test_the_log_says_when_the_fields_do_not_fit(capfd):
    assert "do not fit memory_budget" in log_of(problem_of(survey(), memory_budget=100), capfd)[1]


@pytest.mark.parametrize(("amplitudes", "independent"), [(np.eye(6)[:2], 2), (PATTERNS, 5)])
def test_a_gradient_alone_does_not_pay_for_many_receivers(amplitudes, independent):
    problem = problem_of(survey(amplitudes=amplitudes, receivers=scattered(40)))
    problem.gradient()
    assert tally(problem).linear_solves == 2 * independent


def test_too_many_receivers_leave_the_plain_sweeps():
    s = survey(receivers=scattered(1500))
    with one_by_one(), problem_of(s) as plain:
        expected = answers(plain)
    found = answers(problem_of(s))
    assert found[1] == expected[1]
    for own, reference in zip(found[0], expected[0], strict=True):
        assert np.abs(own - reference).max() <= 1e-8 * np.abs(reference).max()


def test_the_paper_preset_keeps_its_counts():
    counts = []
    for build in (one_by_one()(problem_of), problem_of):
        counts.append(solve(build(survey()), preset="paper", eps_g=1e-1).counts)
    assert counts[0] == counts[1]


def source_inversion():
    s = survey(lambda s, y, v: (inner(grad(y), grad(v)) - s.u * v) * dx, receivers=scattered(12))
    return s, problem_of(s)


@pytest.mark.quick
def test_the_optimum_is_that_of_numpy():
    s, problem = source_inversion()
    size = s.u.function_space.dofmap.index_map.size_local
    first, count, rows = sum(comm.allgather(size)[: comm.rank]), comm.allreduce(size), []
    with one_by_one(), problem_of(s) as plain:
        for x in np.eye(count + 1, count, -1):
            s.u.x.array[:size] = x[first : first + size]
            rows.append(np.concatenate(comm.allgather(plain.residual().array)))
    (squares,) = np.linalg.lstsq(np.transpose(rows[1:] - rows[0]), -rows[0])[1]
    assert solve(problem).objective == pytest.approx(squares / 2, rel=1e-9)


def test_the_optimum_of_a_conductivity_is_that_of_plain_sweeps():
    s, found = survey(amplitudes=PATTERNS), []
    truth = problem_of(s)
    for data in s.data:
        data.values = truth.predict(data)
    for build in (one_by_one()(problem_of), problem_of):
        s.u.x.array[:] = 0.0
        found.append(solve(build(s)))
    assert found[1].objective == pytest.approx(found[0].objective, rel=1e-8)
    assert found[1].counts.linear_solves < found[0].counts.linear_solves / 5


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_weights_and_error_bars_need_the_states_alone():
    s, problem = source_inversion()
    solve(problem)
    work, s.priors[0].weight = tally(problem), 0.3
    before = replace(work)
    noise = 1.02 * np.sqrt(2 * solve(problem).objective)
    regls.choose_weight(problem, s.priors, noise=noise, verbose=False)
    assert work.linear_solves - before.linear_solves < 6 * (work.state_solves - before.state_solves)
    before, deviations = replace(work), regls.laplace(problem).std(s.u).x.array
    assert work.linear_solves == before.linear_solves
    with one_by_one(), problem_of(s) as plain:
        assert np.allclose(regls.laplace(plain).std(s.u).x.array, deviations, rtol=1e-7)


def test_changed_data_are_taken_up():
    """A load, a boundary value, and one Constant that splits the states between two matrices."""
    loads, factors, values = [], [], []

    def form(s, y, v):
        loads.append(wavy(s.V))
        factors.append(fem.Constant(s.mesh, 1.0))
        return (factors[-1] * exp(s.u) * inner(grad(y), grad(v)) - loads[-1] * v) * dx

    s = survey(form, boundary=lambda s, _: values.append(field(s.V, 0.0)) or values[-1])
    problem = problem_of(s)
    with one_by_one():
        plain = problem_of(s)
    for changed in (s.u.x.array, loads[2].x.array, values[3].x.array, factors[1].value):
        changed += 0.5
        for own, reference in zip(answers(problem)[0], answers(plain)[0], strict=True):
            assert np.abs(own - reference).max() <= 1e-9 * np.abs(reference).max()


@pytest.mark.quick
def test_the_state_at_fault_is_named():
    scales = []

    def form(s, y, v):
        scales.append(fem.Constant(s.mesh, 1.0))
        return (inner(grad(y), grad(v)) - s.u / scales[-1] * v) * dx

    problem = problem_of(survey(form))
    scales[4].value = 0.0
    with pytest.raises(regls.StateSolveError, match=r"states\[4\]: "):
        problem.objective()
