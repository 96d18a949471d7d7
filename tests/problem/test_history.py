"""With the same inputs and guesses, a used problem gives what a new one gives."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import boundary_dofs, by_position, comm, dofs_where, field, left, solve
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Problem, Residual, State
from dolfinx_regls._petsc import factors
from dolfinx_regls._problem.problem import compiled_of
from dolfinx_regls._switches import without


def square(cells=6, shape=()):
    V = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("P", 1, shape))
    return fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)


def bratu(y, v, heat):
    F = (inner(grad(y), grad(v)) - heat * ufl.exp(y) * v) * dx(degree=3)
    return State(F, y, [fem.dirichletbc(0.0, boundary_dofs(y.function_space), y.function_space)])


def bump(y, height):
    y.interpolate(lambda x: height * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))


@pytest.mark.parametrize("heights", [(1.8, 2.5), (0.0, 2.5), (2.5, 0.0), (2.0, 3.0), (3.0, 1.2)])
@pytest.mark.parametrize("within", ["calls", "one call"])
def test_factor_of_another_solve_leads_to_no_other_branch(heights, within, monkeypatch):
    y, v, heat = square(12)
    ys, heat.value, peaks = [y, y.copy()], 6.0, []
    with without("chord_steps"):
        for height in heights:
            bump(y, height)
            Problem(bratu(y, v, heat), heat, Residual(y)).objective()
            peaks.append(by_position(y).max())
    monkeypatch.setattr(factors, "cost_in_solves", lambda _: 30.0)
    ys = [y, y] if within == "calls" else ys
    unknowns = ys[:1] if within == "calls" else ys
    problem = Problem([bratu(z, v, heat) for z in unknowns], heat, list(map(Residual, unknowns)))
    for z, height, peak in zip(ys, heights, peaks, strict=True):
        bump(z, height)
        problem.objective()
        assert by_position(z).max() == pytest.approx(peak, rel=1e-9)


def snapping(times):
    """y³ - y = k t, from y = -1. It snaps through to y > 0 once k t exceeds 0.385."""
    y, v, k = square(2)
    t = fem.Constant(y.function_space.mesh, 0.0)
    F = (inner(grad(y), grad(v)) + (y**3 - y - k * t) * v) * dx
    state = regls.TransientState(F, y, None, initial=-1.0, times=times, time=t)
    end = regls.PointResidual(y, [[0.5, 0.5]], [1.0], times=[1.0])
    return Problem(state, k, [end, regls.GaussianPrior(k, 0.3, std=0.05)]), k


def without_a_snap():
    def plain(k):
        return (np.roots([1, 0, -1, -k]).real.min() - 1) ** 2 / 2 + ((k - 0.3) / 0.05) ** 2 / 2

    return scipy.optimize.minimize_scalar(plain, bounds=(0, 0.35), options={"xatol": 1e-10})


@pytest.mark.parametrize("steps", [1, 10])
def test_snap_at_earlier_controls_is_not_carried_along(steps):
    problem, k = snapping(np.linspace(0, 1, steps + 1))
    k.value = 2.0
    result = solve(problem)
    best = without_a_snap()
    assert result.objective == pytest.approx(best.fun, rel=1e-8)
    assert float(k) == pytest.approx(best.x, rel=1e-5)


def test_snap_of_one_cell_is_not_hidden_by_the_motion_of_the_others():
    V = fem.functionspace(mesh.create_unit_interval(comm, 400), ("DG", 0))
    y, v, zone = fem.Function(V), ufl.TestFunction(V), field(V, lambda x: 1.0 * (x[0] < 1 / 400))
    k, t = fem.Constant(V.mesh, 2.0), fem.Constant(V.mesh, 0.0)
    F = (zone * (y**3 - y - k * t) + (1 - zone) * (y + 1 - 10 * t)) * v * dx
    state = regls.TransientState(F, y, None, initial=-1.0, times=np.linspace(0, 1, 11), time=t)
    end = regls.PointResidual(y, [[1e-3]], [1.0], times=[1.0])
    result = solve(Problem(state, k, [end, regls.GaussianPrior(k, 0.3, std=0.05)]))
    assert result.objective == pytest.approx(without_a_snap().fun, rel=1e-8)


def test_predicted_steps_save_factorisations_and_change_no_answer():
    def fit():
        y, v, k = square(2)
        t = fem.Constant(y.function_space.mesh, 0.0)
        F = (inner(grad(y), grad(v)) + (y**3 + y - k * t) * v) * dx
        state = regls.TransientState(F, y, None, initial=0.0, times=np.linspace(0, 1, 9), time=t)
        result = solve(Problem(state, k, Residual(y - 0.8 * t)))
        return float(k), result.counts.factorizations

    quick = fit()
    with without("predicted_steps"):
        plain = fit()
    assert quick[0] == pytest.approx(plain[0], rel=1e-9)
    assert quick[1] < 0.6 * plain[1]


@pytest.mark.filterwarnings("ignore:Not converged")
@pytest.mark.parametrize("iterations", [2, 300])
def test_jacobian_under_total_variation_forgets_the_fit(iterations):
    y, v, _ = square(4)
    u, data = y.copy(), field(y.function_space, lambda x: 1.0 * (x[0] > 0.4))
    state = State((0.01 * inner(grad(y), grad(v)) + (y - u) * v) * dx, y)
    residuals = [Residual(y - data), Residual(grad(u), weight=0.02, loss=regls.SmoothL1(1e-2))]
    used, found = Problem(state, u, residuals), []
    solve(used, max_iterations=iterations)
    for problem in (used, Problem(state, u, residuals)):
        G = problem.jacobian()
        direction, rows = G.createVecs()
        direction.array[:] = np.cos(np.arange(direction.getLocalSize()))
        G.mult(direction, rows)
        found.append([problem.objective(), problem.residual().norm(), rows.norm()])
    assert found[0] == pytest.approx(found[1], rel=1e-9)


def well():
    """Newton's method finds y = c only from within a distance of about one."""
    y, v, c = square(2)
    y.x.array[:] = 1.0
    F = (inner(grad(y), grad(v)) + (y - c) / (1 + (y - c) ** 2) * v) * dx(degree=2)
    problem = Problem(State(F, y), c, Residual(y))
    problem.objective()
    return problem, y, c


def test_new_guess_is_not_rescued_by_an_earlier_call():
    problem, y, c = well()
    c.value, y.x.array[:] = 4.0, 0.5
    with pytest.raises(regls.StateSolveError, match="milder controls"):
        problem.objective()


def test_stages_from_the_previous_call_are_announced_and_can_be_taken_by_hand():
    problem, y, c = well()
    c.value = 4.0
    with pytest.warns(regls.ReglsWarning, match="smaller steps"):
        assert problem.objective() == pytest.approx(8)
    y.x.array[:] = 1.0
    for c.value in np.linspace(1, 4, 9):
        by_hand = problem.objective()
    assert by_hand == pytest.approx(8)


def test_stages_from_the_previous_call_are_announced_after_a_fit_too():
    problem, _, c = well()
    c.value = 4.0
    with pytest.warns(regls.ReglsWarning, match="smaller steps"):
        solve(problem)


def test_step_that_needs_earlier_controls_is_announced_and_shorter_steps_do_without():
    y, v, c = square(2)
    t = fem.Constant(y.function_space.mesh, 0.0)
    F = (inner(grad(y), grad(v)) + (y - c * t) / (1 + (y - c * t) ** 2) * v) * dx(degree=2)

    def problem(steps):
        state = regls.TransientState(F, y, None, initial=0.0, times=steps, time=t)
        return Problem(state, c, regls.PointResidual(y, [[0.5, 0.5]], [2.0], times=[1.0]))

    c.value = 0.3
    with pytest.warns(regls.ReglsWarning, match="jumps within a time step.*shorter steps"):
        assert solve(problem([0, 1])).converged
    with pytest.raises(regls.StateSolveError):
        problem([0, 1]).objective()
    assert problem(np.linspace(0, 1, 9)).objective() < 1e-16


def floating(**options):
    """Without its reaction the state is free by a constant, and its load is balanced."""
    y, v, reaction = square()
    x = ufl.SpatialCoordinate(y.function_space.mesh)
    F = (inner(grad(y), grad(v)) + (reaction * y - x[0] + 0.5) * v) * dx
    if options.pop("nullspace", False):
        options["nullspace"] = field(y.function_space, 1.0)
    return Problem(State(F, y, **options), reaction, Residual(y - 1)), reaction


@pytest.mark.quick
def test_matrix_that_has_become_singular_is_refused():
    problem, reaction = floating()
    problem.objective()
    reaction.value = 0.0
    with pytest.raises(regls.StateSolveError, match="singular"):
        problem.objective()


def test_multigrid_warns_of_a_free_constant_and_nullspace_settles_it():
    problem, reaction = floating(linear_solver="amg")
    reaction.value = 1e-7
    nearly = problem.objective()
    reaction.value = 0.0
    with pytest.warns(regls.ReglsWarning, match="singular.*nullspace="):
        problem.objective()
    problem, reaction = floating(linear_solver="amg", nullspace=True)
    reaction.value = 0.0
    assert problem.objective() == pytest.approx(nearly, rel=1e-4)


@pytest.mark.parametrize("held", ["nothing", "sides", "a corner", "an edge"])
def test_multigrid_warns_of_a_free_rigid_motion(held, recwarn):
    y, v, stiffness = square(shape=(2,))
    V, domain = y.function_space, y.function_space.mesh
    corner = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9)
    bcs = {
        "nothing": [],
        "sides": [fem.dirichletbc(0.0, dofs_where(V.sub(0), left), V.sub(0))],
        "a corner": [fem.dirichletbc(np.zeros(2), corner, V)],
        "an edge": [fem.dirichletbc(np.zeros(2), dofs_where(V, left), V)],
    }[held]
    F = (stiffness * inner(ufl.sym(grad(y)), grad(v)) - ufl.div(v)) * dx(domain)
    try:
        Problem(State(F, y, bcs, linear_solver="amg"), stiffness, Residual(y)).objective()
        told = any("rigid motion" in str(warning.message) for warning in recwarn)
    except regls.StateSolveError:  # CG may break down on it
        told = True
    assert told == (held != "an edge")


def test_solver_is_chosen_anew_for_a_new_matrix():
    y, v, wind = square()
    F = (inner(grad(y), grad(v)) + (wind * y.dx(0) + y - 1) * v) * dx
    problem = Problem(State(F, y, linear_solver="amg"), wind, Residual(y))
    (plan,) = compiled_of("test", problem).reduced().system.workspace.plans.values()
    names = []
    for wind.value in (1.0, 0.0, 1.0):
        assert problem.objective() == pytest.approx(0.5)
        names.append(plan.description.split()[0])
    assert names == ["GMRES", "CG", "GMRES"]


def pulsed(height):
    """A source of 1, but of 1 + height[0] in the first of two steps, through an Interpolation."""
    y, v, k = square(2)
    before, source, target = (y.copy() for _ in range(3))

    def on_step(t):
        source.x.array[:] = 1 + height[0] * t * (2 - t)

    F = (inner(grad(y), grad(v)) + (y - before - target) * v) * dx
    run = regls.TransientState(F, y, before, initial=0.0, times=[0, 1, 2], on_step=on_step)
    return Problem([run, regls.Interpolation(target, k * source)], k, Residual(y))


def test_interpolation_may_begin_to_follow_the_time():
    height = [0.0]
    problem = pulsed(height)
    for height[0] in (0.0, 1.0, 0.0):
        first = 1 + height[0]
        assert problem.objective() == pytest.approx((first**2 + (first + 1) ** 2) / 2)


def test_jacobian_notices_new_data_before_the_last_step():
    height = [1.0]
    jacobian = pulsed(height).jacobian()
    jacobian.mult(*jacobian.createVecs())
    height[0] = 5.0
    with pytest.raises(PETSc.Error) as caught:
        jacobian.mult(*jacobian.createVecs())
    assert "call it again" in str(caught.value.__cause__)


def test_null_space_is_read_anew():
    y, v, k = square()
    null, x = field(y.function_space, lambda x: x[0]), ufl.SpatialCoordinate(y.function_space.mesh)
    F = (k * inner(grad(y), grad(v)) - (x[0] - 0.5) * v) * dx
    state = State(F, y, nullspace=null)
    problem = Problem(state, k, Residual(y))
    with pytest.raises(regls.InputError, match="not a null space"):
        problem.objective()
    null.x.array[:] = 1.0
    assert problem.objective() == pytest.approx(Problem(state, k, Residual(y)).objective())
