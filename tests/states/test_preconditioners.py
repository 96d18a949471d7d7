"""States with a form P for their preconditioner, and with preconditioners of the user's."""

from functools import cache
from types import SimpleNamespace
from typing import ClassVar

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from support import (
    boundary_dofs,
    check_derivatives,
    comm,
    dofs_where,
    field,
    left,
    log_of,
    real_function,
    right,
    solve,
    submesh,
)
from ufl import div, dx, grad, inner

from dolfinx_regls import (
    InputError,
    Interpolation,
    Problem,
    ReglsWarning,
    Residual,
    State,
    StateSolveError,
    TransientState,
)
from dolfinx_regls._petsc import methods
from dolfinx_regls._petsc.backend import Backend
from dolfinx_regls._petsc.matrices import CONTEXTS
from dolfinx_regls._petsc.scaling import Balance
from dolfinx_regls._switches import without

VELOCITY = basix.ufl.element("P", "triangle", 2, shape=(2,))
PRESSURE = basix.ufl.element("P", "triangle", 1)
SI = {"side": 1e6, "viscosity": 1e21}
STYLES = ["one form", "mixed", "blocks", "rows", "extracted", "equation", "pair"]


@pytest.fixture
def iterations(monkeypatch):
    """A list that receives the iterations of each call of a Krylov solver."""
    counts, call = [], Backend._call

    def counted(self, ksp, transposed):
        x = call(self, ksp, transposed)
        if ksp.getType() != "preonly":
            counts.append(ksp.getIterationNumber())
        return x

    monkeypatch.setattr(Backend, "_call", counted)
    return counts


@pytest.fixture
def solvers(monkeypatch):
    """A list that receives the type of each new KSP."""
    kinds, create = [], Backend._create

    def noted(self, *arguments, **keywords):
        ksp = create(self, *arguments, **keywords)
        kinds.append(ksp.getType())
        return ksp

    monkeypatch.setattr(Backend, "_create", noted)
    return kinds


def stokes(
    style="one form",
    *,
    contrast=2.0,
    weight=0.0,
    side=1.0,
    viscosity=1.0,
    signs=(-1.0, 1.0),
    wind=0.0,
    inertia=False,
    closed=False,
    with_P=True,
    **options,
):
    """Flow round a stiff blob. J does not depend on the `side` or the `viscosity`.

    The `signs` are those of the equation for the divergence, and of the pressure's block in P.
    """
    box = mesh.create_rectangle(comm, [[0, 0], [side, side]], [4, 4])
    V, Q = (fem.functionspace(box, element) for element in (VELOCITY, PRESSURE))
    m = field(
        Q, lambda x: contrast * np.exp(-20 * ((x[0] / side - 0.4) ** 2 + (x[1] / side - 0.5) ** 2))
    )
    numbers = (side, viscosity, wind, *signs)
    length, unit, wind, first, second = (fem.Constant(box, number) for number in numbers)
    x, eta, speed = ufl.SpatialCoordinate(box) / length, unit * ufl.exp(m), side**2 / viscosity
    if style == "mixed":
        W = fem.functionspace(box, basix.ufl.mixed_element([VELOCITY, PRESSURE]))
        y, wall = fem.Function(W), W.sub(0)
        velocity, _ = ufl.split(y)
        bc = fem.dirichletbc(field(W, 0.01 * speed), dofs_where(wall, left))
    else:
        W, y = ufl.MixedFunctionSpace(V, Q), [fem.Function(V, name="u"), fem.Function(Q)]
        velocity, dofs = y[0], boundary_dofs(V) if closed else dofs_where(V, left)
        bc = fem.dirichletbc(np.full(2, 0.01 * speed), dofs, V)
    (u, p), (v, q), measure = ufl.TrialFunctions(W), ufl.TestFunctions(W), dx(degree=4)
    viscous = 2 * eta * inner(ufl.sym(grad(u)), grad(v)) + wind * unit / length * inner(u.dx(0), v)
    viscous += inner(grad(u) * velocity, v) if inertia else 0
    viscous, mass = viscous * measure, second * p * q / eta * measure
    L = (ufl.sin(3 * x[0]) * x[1] + fem.Constant(box, weight)) * v[1] * measure
    P = {
        "blocks": lambda: [[viscous, None], [None, mass]],
        "rows": lambda: [viscous, mass],
        "extracted": lambda: ufl.extract_blocks(viscous + mass),
        "equation": lambda: viscous + mass == L,
        "pair": lambda: ([[viscous, None], [0, mass]], [L, None]),
    }.get(style, lambda: viscous + mass)()
    a = viscous + (first * q * div(u) - p * div(v)) * measure
    nullspace = field(Q, 1.0) if closed else None
    state = State(a == L, y, bc, P=P if with_P else None, nullspace=nullspace, **options)
    misfit = Residual((velocity * unit / length**2 - ufl.as_vector([0.02, 0.1])) / length, measure)
    return SimpleNamespace(problem=Problem(state, m, misfit), m=m, eta=eta)


def answers(problem):
    gradient = problem.gradient()
    return [problem.objective(), gradient.norm(), gradient.sum()]


@cache
def by_factor(**physics):
    return pytest.approx(answers(stokes(with_P=False, **physics).problem), rel=1e-8)


@pytest.mark.parametrize("style", [pytest.param("one form", marks=pytest.mark.quick), *STYLES[1:]])
def test_P_is_written_in_any_way_that_F_is(style, iterations):
    assert answers(stokes(style, linear_solver="amg").problem) == by_factor()
    assert len(iterations) == 2
    assert max(iterations) < 90


@pytest.mark.parametrize("physics", [{}, {"wind": 5.0}, {"inertia": True}, {"closed": True}])
def test_derivatives_with_P(physics):
    problem = stokes(linear_solver="amg", **physics).problem
    assert answers(problem) == by_factor(**physics)
    check_derivatives(problem)


BY_MULTIGRID = {"fieldsplit_u_pc_type": "gamg", "fieldsplit_1_pc_type": "jacobi"}
ONE_CYCLE = BY_MULTIGRID | {"fieldsplit_u_ksp_type": "preonly", "fieldsplit_1_ksp_type": "preonly"}
SCHUR = ONE_CYCLE | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
SCHUR |= {"pc_fieldsplit_schur_fact_type": "upper", "pc_fieldsplit_off_diag_use_amat": True}
ADDITIVE = ONE_CYCLE | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
SOLVERS = {
    "default": {"fieldsplit_1_ksp_type": "preonly"},
    "default with MINRES": {"ksp_type": "minres"},
    "default with a diagonal Schur factor": {
        "ksp_type": "minres",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "diag",
    },
    "default with GAMG": BY_MULTIGRID,
    "additive with MINRES": ADDITIVE | {"ksp_type": "minres"},
    "additive with GMRES": ADDITIVE | {"ksp_type": "gmres"},
    "a11": SCHUR | {"pc_fieldsplit_schur_precondition": "a11"},
    "user": SCHUR | {"pc_fieldsplit_schur_precondition": "user"},
    "factor of P": {"pc_type": "lu"},
}


def counted(iterations, **arguments):
    """The iterations of a state and an adjoint solve, after a check of their results."""
    physics = {
        name: arguments[name] for name in ("wind", "closed", "contrast") if name in arguments
    }
    expected = by_factor(**physics)
    iterations.clear()
    assert answers(stokes(**arguments).problem) == expected
    return sum(iterations)


@pytest.mark.parametrize("solver", SOLVERS)
def test_units_do_not_change_the_iterations(solver, iterations):
    options = {"petsc_options": SOLVERS[solver]}
    plain, in_si = (counted(iterations, **units, **options) for units in ({}, SI))
    assert 20 < plain < 400
    assert in_si < 1.3 * plain


def test_rigid_body_modes_do_not_depend_on_the_units_of_dirichlet_rows(iterations):
    arguments = {"closed": True, "petsc_options": SOLVERS["additive with GMRES"]}
    thick, thin = (counted(iterations, viscosity=2.0**n, **arguments) for n in (40, -40))
    assert thin == pytest.approx(thick, abs=4)


@pytest.mark.parametrize("options", [{}, {"ksp_type": "minres"}])
def test_default_preconditioner_finds_the_signs(options, iterations):
    every = [(-1.0, 1.0), (-1.0, -1.0)] + ([] if options else [(1.0, 1.0), (1.0, -1.0)])
    arguments = {"linear_solver": "amg", "petsc_options": options}
    counts = [counted(iterations, signs=signs, **arguments) for signs in every]
    assert max(counts) < 1.2 * min(counts)


@pytest.mark.parametrize("units", [{}, SI])
def test_pin_of_a_null_space_is_deflated(units, iterations):
    arguments = {"closed": True, "linear_solver": "amg", **units}
    with without("deflated_pins"):
        plain = counted(iterations, **arguments)
    assert counted(iterations, **arguments) < 0.95 * plain


@pytest.mark.parametrize("solver", ["default", "a11"])
def test_stiff_inclusion_needs_no_second_solve(solver, iterations):
    counted(iterations, contrast=14.0, petsc_options=SOLVERS[solver])
    assert len(iterations) == 2


def test_flow_is_resolved_beside_a_large_hydrostatic_pressure():
    problem = stokes(closed=True, weight=1e5, linear_solver="amg").problem
    assert answers(problem) == by_factor(closed=True)


class Diagonal:
    """Divides by a diagonal that the user has assembled, in the user's units."""

    entries = None

    def apply(self, pc, r, z):
        z.array[:] = r.array_r / self.entries


class FromOperators:
    """Factorises whatever PETSc hands it."""

    def setUp(self, pc):
        self.factor = PETSc.PC().create(pc.comm)
        self.factor.setType("lu")
        self.factor.setFactorSolverType("mumps")
        self.factor.setOperators(pc.getOperators()[1])

    def apply(self, pc, r, z):
        self.factor.apply(r, z)

    def destroy(self, pc):
        if hasattr(self, "factor"):
            self.factor.destroy()


class Fixed:
    """Inverts the first matrix that any instance was handed, and knows its transpose."""

    matrix = None

    def setUp(self, pc):
        if self.matrix is None:
            Fixed.matrix = pc.getOperators()[1].copy()
        self.inverse = FromOperators()
        self.inverse.setUp(SimpleNamespace(comm=pc.comm, getOperators=lambda: [self.matrix] * 2))

    def apply(self, pc, r, z):
        self.inverse.factor.apply(r, z)

    def applyTranspose(self, pc, r, z):
        self.inverse.factor.applyTranspose(r, z)


class Failing:
    def apply(self, pc, r, z):
        raise ZeroDivisionError("the user's own mistake")


def in_python(kind, start=""):
    return {f"{start}pc_type": "python", f"{start}pc_python_type": f"{__name__}.{kind.__name__}"}


@pytest.mark.parametrize("with_P", [False, True])
@pytest.mark.parametrize("units", [{}, SI])
def test_users_schur_preconditioner_is_in_the_users_units(units, with_P, iterations, monkeypatch):
    # Before PETSc 3.25, Chebyshev smoothing suffers from a Dirichlet row's 1 beside 1e21.
    options = SOLVERS["a11"] | {"fieldsplit_u_mg_levels_ksp_type": "richardson"}
    options["fieldsplit_u_mg_levels_pc_type"] = "sor"
    expected = counted(iterations, signs=(-1.0, -1.0), petsc_options=options, **units)
    parts = stokes(
        with_P=with_P, petsc_options=options | in_python(Diagonal, "fieldsplit_1_"), **units
    )
    Q = parts.m.function_space
    mass = -ufl.TrialFunction(Q) * ufl.TestFunction(Q) / parts.eta * dx(degree=4)
    matrix = assemble_matrix(fem.form(mass))
    matrix.assemble()
    monkeypatch.setattr(Diagonal, "entries", matrix.getDiagonal().array.copy())
    iterations.clear()
    assert answers(parts.problem) == by_factor()
    assert sum(iterations) < 1.1 * expected


@pytest.mark.parametrize("kind", [FromOperators, Fixed])
@pytest.mark.parametrize("closed", [False, True])
def test_users_inverse_of_the_whole_matrix_stays_exact(kind, closed, iterations, monkeypatch):
    monkeypatch.setattr(Fixed, "matrix", None)
    arguments = {"wind": 50.0, "closed": closed, "side": 10.0, "viscosity": 1e3, "with_P": False}
    assert counted(iterations, petsc_options=in_python(kind), **arguments) <= 4


@pytest.mark.parametrize("kind", [FromOperators, Fixed])
def test_users_part_of_a_split_serves_the_adjoint(kind, iterations, monkeypatch):
    monkeypatch.setattr(Fixed, "matrix", None)
    arguments = {"wind": 50.0, "signs": (-1.0, -1.0), **SI}
    expected = counted(
        iterations, petsc_options=SCHUR | {"fieldsplit_u_pc_type": "lu"}, **arguments
    )
    options = SCHUR | in_python(kind, "fieldsplit_u_")
    assert counted(iterations, petsc_options=options, **arguments) < 1.1 * expected


class Transposable(FromOperators):
    """Knows its transpose, and lists its instances."""

    instances: ClassVar[list] = []

    def __init__(self):
        self.instances.append(self)

    def applyTranspose(self, pc, r, z):
        self.factor.applyTranspose(r, z)


@pytest.mark.parametrize("start", ["", "fieldsplit_u_"])
def test_one_instance_serves_the_adjoints_of_all_matrices(start, monkeypatch):
    monkeypatch.setattr(Transposable, "instances", [])
    options = (ADDITIVE if start else {}) | in_python(Transposable, start)
    parts = stokes(wind=5.0, contrast=1.0, petsc_options=options)
    parts.problem.gradient()
    parts.m.x.array[:] *= 2
    assert answers(parts.problem) == by_factor(wind=5.0)
    assert all(hasattr(instance, "factor") for instance in Transposable.instances)  # was set up


@pytest.mark.parametrize("physics", [{"closed": True}, {"wind": 5.0}])
def test_bicg_gets_the_transpose_of_a_wrapped_preconditioner(physics, iterations):
    options = {"ksp_type": "bicg"} | in_python(Transposable)
    assert counted(iterations, with_P=False, petsc_options=options, **physics) <= 4


def test_closing_frees_the_wrapped_preconditioners(monkeypatch):
    monkeypatch.setattr(Fixed, "matrix", None)
    options = SCHUR | in_python(Fixed, "fieldsplit_u_")
    before = set(CONTEXTS)
    with stokes(closed=True, wind=5.0, petsc_options=options).problem as problem:
        problem.gradient()
        assert len(set(CONTEXTS) - before) >= 3
    assert set(CONTEXTS) <= before


def test_small_entries_beside_a_users_split_are_no_zero_pivots(iterations):
    options = SCHUR | in_python(FromOperators, "fieldsplit_1_")
    options["fieldsplit_u_pc_type"] = "bjacobi"
    plain, small = (counted(iterations, viscosity=mu, petsc_options=options) for mu in (1.0, 1e-20))
    assert small < 1.3 * plain


@pytest.mark.parametrize("start", ["", "fieldsplit_1_"])
def test_exception_in_a_users_preconditioner_is_shown(start):
    problem = stokes(petsc_options=SCHUR | in_python(Failing, start)).problem
    with pytest.raises(ZeroDivisionError, match="own mistake"):
        problem.objective()


def test_P_is_ignored_by_a_factorisation(iterations):
    plain = {"ksp_type": "preonly", "pc_type": "lu"}
    for options in ({}, {"linear_solver": "direct"}, {"petsc_options": plain}):
        assert answers(stokes(signs=(-1.0, 0.0), **options).problem) == by_factor()
    assert not iterations


def test_large_state_uses_P_and_never_factorises_unannounced(monkeypatch, iterations):
    expected = by_factor()
    monkeypatch.setitem(methods._DIRECT_UP_TO, 2, 100)
    assert counted(iterations) > 20
    with pytest.warns(ReglsWarning, match="now factorised"):
        assert answers(stokes(petsc_options={"ksp_max_it": 2}).problem) == expected


@pytest.mark.parametrize("style", ["mixed", "blocks"])
def test_splits_get_the_rigid_body_modes_in_their_own_units(style, monkeypatch):
    def uneven(magnitudes, symmetric, known):
        factors = np.array([1.0, 8.0, 2.0])
        return Balance(factors, factors, np.eye(3, dtype=bool))

    monkeypatch.setattr(methods, "find_balance", uneven)
    seen, call = [], Backend._call

    def spy(self, ksp, transposed):
        x, inner = call(self, ksp, transposed), ksp.pc.getFieldSplitSubKSP()[0]
        block = inner.getOperators()[1]
        image = block.createVecLeft()
        for mode in block.getNearNullSpace().getVecs():
            block.mult(mode, image)
            seen.append(comm.allreduce(np.count_nonzero(abs(image.array) > 1e-10)) / image.size)
        return x

    monkeypatch.setattr(Backend, "_call", spy)
    stokes(style, petsc_options={"fieldsplit_0_pc_type": "gamg"}).problem.objective()
    assert len(seen) >= 3
    assert max(seen) < 0.35  # the rows at the wall and beside it


def diffusion():
    """The parts of a scalar problem. With `solver`, an exact P takes one iteration."""
    square = mesh.create_unit_square(comm, 5, 5)
    V = fem.functionspace(square, PRESSURE)
    y, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    return SimpleNamespace(
        mesh=square,
        V=V,
        y=y,
        w=w,
        v=v,
        m=field(V, lambda x: x[0] * x[1]),
        bc=fem.dirichletbc(0.3, dofs_where(V, left), V),
        a=lambda k: (k * inner(grad(w), grad(v)) + w * v) * dx(degree=3),
        solver={"petsc_options": {"ksp_type": "gmres", "pc_type": "lu"}},
    )


def test_P_follows_the_controls_and_its_own_data(iterations):
    d = diffusion()
    k = field(d.V, 1.0)
    state = State(d.a(ufl.exp(d.m)) == d.v * dx, d.y, d.bc, P=d.a(k * ufl.exp(d.m)), **d.solver)
    problem = Problem(state, d.m, [Residual(d.y - 1), Residual(d.m, weight=1e-2)])
    check_derivatives(problem)
    assert solve(problem).converged
    assert max(iterations) == 1
    k.interpolate(lambda x: 1 + 9 * x[1])
    problem.gradient()
    assert iterations[-1] > 5


@pytest.mark.parametrize(
    ("factors", "count"),
    [((1.0, 1.0), 1), ((None, None), 1), ((1.0, None), 2), ((9.0, 1.0, 9.0), 2)],
)
def test_experiments_share_a_solver_only_if_they_share_P(factors, count, solvers, iterations):
    d, states = diffusion(), []
    for number, k in enumerate(factors):
        load = field(d.V, lambda x, number=number: x[0] ** number) * d.v * dx
        P = k and d.a(k * ufl.exp(d.m))
        states.append(State(d.a(ufl.exp(d.m)) == load, fem.Function(d.V), d.bc, P=P, **d.solver))
    Problem(states, d.m, [Residual(state.y) for state in states]).objective()
    assert len(solvers) == count
    assert sum(n > 1 for n in iterations) == factors.count(9.0)


def test_newton_assembles_P_at_each_iterate(iterations):
    d = diffusion()
    F = ((1 + d.y**2) * inner(grad(d.y), grad(d.v)) - 5 * ufl.exp(d.m) * d.v) * dx(degree=3)
    state = State(F, d.y, d.bc, P=ufl.derivative(F, d.y), **d.solver)
    check_derivatives(Problem(state, d.m, Residual(d.y)))
    assert max(iterations) == 1


@pytest.mark.parametrize("options", [{}, {"snes_linesearch_type": "bt"}])
def test_picard_matrix_preconditions_newton(options):
    def result(linear_solver):
        d = diffusion()
        F = ufl.action(d.a(1 + d.y**2), d.y) - 5 * ufl.exp(d.m) * d.v * dx(degree=3)
        P = d.a(1 + d.y**2)
        state = State(F, d.y, d.bc, P=P, linear_solver=linear_solver, petsc_options=options)
        return answers(Problem(state, d.m, Residual(d.y)))

    assert result("amg") == pytest.approx(result("direct"), rel=1e-8)


def test_nonsymmetric_P_of_a_symmetric_matrix_gets_gmres(solvers):
    d = diffusion()
    P = d.a(1.0) + 3 * d.w.dx(0) * d.v * dx
    state = State(d.a(1.0) == d.m * d.v * dx, d.y, d.bc, P=P, linear_solver="amg")
    problem = Problem(state, d.m, Residual(d.y))
    check_derivatives(problem)
    assert set(solvers) == {"gmres"}


def test_deflation_suits_cg_with_a_negative_matrix():
    def result(**solver):
        d = diffusion()
        P = -inner(grad(d.w), grad(d.v)) * dx
        a = -ufl.exp(3 * d.m) * inner(grad(d.w), grad(d.v)) * dx(degree=3)
        L = (ufl.SpatialCoordinate(d.mesh)[0] - 0.5) * d.v * dx
        state = State(a == L, d.y, P=P, nullspace=field(d.V, 1.0), **solver)
        return answers(Problem(state, d.m, Residual(d.y)))

    by_cg = result(petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    assert by_cg == pytest.approx(result(), rel=1e-8)


def test_P_waits_for_the_states_that_it_alone_holds(iterations):
    d = diffusion()
    k = fem.Function(d.V)
    state = State(d.a(2 + d.m) == d.v * dx, d.y, d.bc, P=d.a(k), **d.solver)
    check_derivatives(Problem([state, Interpolation(k, 2 + d.m)], d.m, Residual(d.y)))
    assert max(iterations) == 1


@pytest.mark.parametrize("budget", [1e9, 0])
def test_P_follows_the_time_and_on_step(iterations, budget):
    d = diffusion()
    before, time, dt = fem.Function(d.V), fem.Constant(d.mesh, 0.0), fem.Constant(d.mesh, 0.0)
    k, twin = fem.Function(d.V), fem.Function(d.V)

    def on_step(t):
        k.x.array[:] = twin.x.array[:] = 1 + 10 * t

    F = d.a(dt * k * (1 + time + before**2)) == (before + dt * d.m) * d.v * dx
    P = d.a(dt * twin * (1 + time + before**2) + 1e-30 * d.y)
    stepping = {"times": [0, 0.1, 0.3, 0.4], "time": time, "dt": dt, "on_step": on_step}
    state = TransientState(F, d.y, before, d.bc, initial=0.3, P=P, **stepping, **d.solver)
    check_derivatives(Problem(state, d.m, Residual(d.y), memory_budget=budget))
    assert max(iterations) == 1


@pytest.mark.parametrize("link", ["form", "boundary value"])
def test_states_that_feed_each_other_join_their_P(link, iterations):
    def result(exact=True, **solver):
        d = diffusion()
        z, k = fem.Function(d.V), 1.0 if exact else 4.0
        first = d.a(1.0) == (d.m + (z / 2 if link == "form" else 0)) * d.v * dx
        bc = d.bc if link == "form" else fem.dirichletbc(z, dofs_where(d.V, left))
        states = [
            State(first, d.y, bc, P=d.a(k), **solver),
            State(d.a(2.0) == (1 + d.y / 2) * d.v * dx, z, **solver),
        ]
        iterations.clear()
        return answers(Problem(states, d.m, Residual(d.y - z)))

    expected, solver = pytest.approx(result(), rel=1e-8), diffusion().solver
    assert result(**solver) == expected
    assert max(iterations) == 1
    assert result(exact=False, **solver) == expected
    assert max(iterations) > 2
    assert result(exact=False, linear_solver="amg") == expected


@pytest.mark.three_ranks
@pytest.mark.parametrize("multiplier", ["submesh", "real"])
def test_P_for_a_multiplier(multiplier):
    def result(linear_solver):
        d, maps = diffusion(), None
        if multiplier == "real":
            z = real_function(d.mesh)
        else:
            edge, maps = submesh(d.mesh, 1, right)
            z = fem.Function(fem.functionspace(edge, ("P", 1)))
        W, ds = ufl.MixedFunctionSpace(d.V, z.function_space), ufl.ds(d.mesh)
        (w, r), (v, s) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        stiffness = ufl.exp(d.m) * inner(grad(w), grad(v)) * dx(d.mesh, degree=3)
        F = stiffness + (r * v + w * s) * ds == v * dx(d.mesh) + s * ds
        state = State(F, [d.y, z], d.bc, P=stiffness + r * s / 5 * ds, linear_solver=linear_solver)
        return answers(Problem(state, d.m, Residual(d.y), entity_maps=maps))

    assert result("amg") == pytest.approx(result("direct"), rel=1e-8)


def pair(d, P):
    """A state with two unknowns, whose P is made from the trial and test functions of both."""
    z = fem.Function(d.V.clone())
    W = ufl.MixedFunctionSpace(d.V, z.function_space)
    (w, r), (v, s) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    F = (w * v + r * v + w * s) * dx == d.m * s * dx
    return State(F, [d.y, z], P=P(w * v * dx, r * s * dx, w * s * dx), linear_solver="amg")


def single(d, P, **solver):
    return State(d.a(1.0) == d.m * d.v * dx, d.y, P=P, **solver)


def in_time(d):
    z, before, time = fem.Function(d.V), fem.Function(d.V), fem.Constant(d.mesh, 0.0)
    F = (z - before - d.y) * d.v * dx
    return [
        single(d, d.a(1 + time)),
        TransientState(F, z, before, initial=0, times=[0, 1], time=time),
    ]


BAD = {
    "P must be a UFL form .is": lambda d: single(d, d.w * d.v),
    "P must be a UFL form .*Mat": lambda d: single(d, PETSc.Mat()),
    "P is compiled": lambda d: single(d, fem.form(d.a(1.0))),
    "P has no trial function, but": lambda d: single(d, d.y * d.v * dx),
    "P has no test function; it": lambda d: single(d, d.w * dx),
    "P is not linear in the trial function: a term": lambda d: single(d, d.a(1.0) - d.v * dx),
    "P is not linear in the trial": lambda d: single(d, ufl.sin(d.w) * d.v * dx),
    "trial function of P must come": lambda d: single(d, ufl.TrialFunction(d.V.clone()) * d.v * dx),
    "test function of P must come": lambda d: single(d, d.w * ufl.TestFunction(d.V.clone()) * dx),
    "P is a list, but y is one": lambda d: single(d, [[d.a(1.0)]]),
    "P has no test function for y,": lambda d: single(d, 0),
    "A measure of P of the state": lambda d: single(d, d.w * d.v * dx(7)),
    "P is a list of 1, but y is one of 2": lambda d: pair(d, lambda a, b, c: [a]),
    r"P\[1\] is a list of 1": lambda d: pair(d, lambda a, b, c: [[a, None], [b]]),
    r"P\[0\]\[0\] must come": lambda d: pair(d, lambda a, b, c: [[b, None], [None, a]]),
    r"no test function for y\[1\].*mass": lambda d: pair(d, lambda a, b, c: a),
    r"no trial function for y\[1\]": lambda d: pair(d, lambda a, b, c: a + c),
    "is steady but depends on": in_time,
    "appears nowhere": lambda d: State(d.a(1.0) == d.v * dx, d.y, P=d.a(ufl.exp(d.m))),
}


@pytest.mark.quick
@pytest.mark.parametrize("cause", BAD)
def test_bad_P_is_refused_with_the_cause(cause):
    d = diffusion()
    with pytest.raises(InputError, match=cause):
        Problem(BAD[cause](d), d.m, Residual(d.y))


@pytest.mark.parametrize(
    ("cause", "arguments"),
    [
        ("unlike that of P", {"signs": (-1.0, 0.0), "linear_solver": "amg"}),
        ("needs a Krylov", {"petsc_options": SCHUR | {"ksp_type": "preonly"}}),
        ("P is singular", {"signs": (-1.0, 0.0), "petsc_options": {"pc_type": "lu"}}),
    ],
)
def test_useless_P_is_named(cause, arguments):
    with pytest.raises(StateSolveError, match=cause):
        stokes(**arguments).problem.objective()


def test_P_that_is_not_finite_is_named():
    d = diffusion()
    state = single(d, d.a(ufl.sqrt(d.m - 0.5)), linear_solver="amg")
    with pytest.raises(StateSolveError, match="P holds NaN"):
        Problem(state, d.m, Residual(d.y)).objective()


@pytest.mark.skipif(comm.size == 1, reason="needs two ranks")
def test_ranks_must_agree_on_P():
    d = diffusion()
    with pytest.raises(InputError, match=r"different values to states\[0\]: .*P"):
        Problem(single(d, d.a(2.0) if comm.rank else None), d.m, Residual(d.y))
    with pytest.warns(ReglsWarning, match="a number in P"):
        Problem(single(d, d.a(2.0 + comm.rank)), d.m, Residual(d.y)).objective()


@pytest.mark.parametrize("linear_solver", ["auto", "amg"])
def test_the_log_says_if_the_form_is_not_used(linear_solver, capfd):
    _, log = log_of(stokes(linear_solver=linear_solver).problem, capfd, callback=lambda _: True)
    assert ("P is not used" in log) == (linear_solver == "auto")


@pytest.mark.parametrize("given", [{"ksp_type": "preonly"}, {}], ids=["preonly", "remedy"])
def test_the_log_names_the_option_that_keeps_the_form_unused(given, capfd):
    d = diffusion()
    state = single(d, d.a(2.0), linear_solver="amg", petsc_options={"pc_type": "lu", **given})
    _, log = log_of(Problem(state, d.m, Residual(d.y)), capfd, callback=lambda _: True)
    assert ('P is not used, unless you leave out ksp_type "preonly"' if given else "from P") in log
