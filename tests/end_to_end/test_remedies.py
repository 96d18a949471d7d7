"""Each mistake brings its message, and each remedy that is given for it brings the right answer.

The rod -y'' = c with y = 0 at both ends has y(½) = c/8, so that the reading ¼ means c = 2.
Every remedy must end there.
"""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import boundary_dofs, comm, dofs_where, field, left, solve, tagged
from ufl import dx

import dolfinx_regls as regls
from dolfinx_regls import (
    Constraint,
    Control,
    GaussianPrior,
    IntegralResidual,
    Interpolation,
    PointResidual,
    Residual,
    State,
)


class Rod:
    def __init__(self):
        self.mesh = mesh.create_unit_interval(comm, 4)
        self.V = V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.y, self.other, self.v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.c, self.dt = fem.Constant(self.mesh, 1.0), fem.Constant(self.mesh, 1.0)
        self.bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
        self.exact = field(V, lambda x: x[0] * (1 - x[0]))

    def F(self, load=None):
        load = self.c if load is None else load
        return (self.y.dx(0) * self.v.dx(0) - load * self.v) * dx(self.mesh)

    def state(self, load=None, **options):
        return State(self.F(load), self.y, **{"bcs": self.bcs, **options})

    def steps(self, times, F=None, **options):
        """Load steps without memory, unless F has one."""
        options = {"y_prev": None, "bcs": self.bcs, **options}
        return regls.TransientState(self.F() if F is None else F, self.y, times=times, **options)

    def reading(self, value=0.25, x=0.5, expr=None, **options):
        return PointResidual(self.y if expr is None else expr, [x], [value], **options)

    def problem(self, state=None, data=None, control=None, **options):
        control = self.c if control is None else control
        return regls.Problem(state or self.state(), control, data or self.reading(), **options)

    def fit(self, *parts, start=None, settings=None, **options):
        if start is not None:
            self.c.value = start
        with self.problem(*parts, **options) as problem:
            result = solve(problem, **settings or {})
        if result.reason is regls.Reason.ZERO_GRADIENT:  # which has no warning
            raise regls.ReglsError(result.reason)
        return result

    def limited(self, constraint, **options):
        """The reading asks for c = 4, and the constraint must hold it at 2."""
        return self.fit(data=self.reading(0.5), constraints=constraint, **options)


REMEDIES = []


def mistake(message, wrong, *remedies):
    REMEDIES.append(pytest.param(message, wrong, remedies, id=message))


# Stop reasons

mistake(
    "start elsewhere",
    lambda r: r.fit(r.state(r.c**2 / 2), start=0.0),
    lambda r: r.fit(r.state(r.c**2 / 2), start=1.0),
)
mistake(
    "raise max_iterations or solve again",
    lambda r: r.fit(r.state(r.c**2 / 2), settings={"max_iterations": 1}),
    lambda r: r.fit(r.state(r.c**2 / 2), settings={"max_iterations": 30}),
)
mistake("time limit", lambda r: r.fit(settings={"time_limit": 0}), Rod.fit)
mistake(
    "cannot be met",
    lambda r: r.limited(Constraint(r.c, upper=2.0), control=Control(r.c, lower=3.0)),
    lambda r: r.limited(Constraint(r.c, upper=2.0), control=Control(r.c, lower=0.0)),
)


def saturating(r, *priors, **options):
    data = [r.reading(), *priors]
    return r.fit(r.state(4 / (1 + ufl.exp(2 - r.c))), data, **{"start": 3000.0, **options})


mistake(
    "hardly depends|gradient is zero",
    saturating,
    lambda r: saturating(r, control=Control(r.c, upper=5.0)),
    lambda r: saturating(r, GaussianPrior(r.c, 2.0, std=100.0)),
    lambda r: saturating(r, start=1.0),
)


# Equations that cannot be solved

mistake(
    "singular",
    lambda r: r.fit(r.state(bcs=[])),
    Rod.fit,
    # With the load c (x - ½), y' = c/8 in the middle, and y(1) - y(0) = c/12.
    lambda r: r.fit(
        r.state(r.c * (ufl.SpatialCoordinate(r.mesh)[0] - 0.5), bcs=[], nullspace=[field(r.V, 1)]),
        PointResidual(r.y, [0.0, 1.0], [1 / 6], combine=[[-1.0, 1.0]]),
    ),
)


def on_the_left_half(r, pinned):
    half = dx(subdomain_data=tagged(r.mesh, 1, lambda x: x[0] < 0.51))(1)
    dofs = fem.locate_dofs_geometrical(r.V, lambda x: x[0] > 0.51)
    bcs = [fem.dirichletbc(0.0, dofs, r.V)] * pinned
    r.fit(State((8 * r.y - r.c) * r.v * half, r.y, bcs))


def cubic(r, guess):
    r.y.x.array[:] = guess
    r.fit(State((512 * r.y**3 - r.c**3) * r.v * dx, r.y))


def logarithmic(r, guess):
    r.y.x.array[:] = guess
    r.fit(State((ufl.ln(8 * r.y) - ufl.ln(r.c)) * r.v * dx, r.y))


mistake("rows of zeros", lambda r: on_the_left_half(r, False), lambda r: on_the_left_half(r, True))
mistake("dF/dy does not vanish", lambda r: cubic(r, 0.0), lambda r: cubic(r, 1.0))
mistake("Put a better guess", lambda r: logarithmic(r, -1.0), lambda r: logarithmic(r, 1.0))
mistake(
    "NaN or infinity",
    lambda r: r.fit(r.state(ufl.sqrt(2 * r.c)), start=-1.0),
    lambda r: r.fit(r.state(ufl.sqrt(2 * r.c)), control=Control(r.c, lower=0.1), start=-1.0),
)


def blowing_up(r, count):
    """y' = y² from c/4 up to t = 1.2. One implicit step of that length has no solution."""
    F = ((r.y - r.other) / r.dt - r.y**2) * r.v * dx
    run = r.steps(
        np.linspace(0, 1.2, count + 1), F, y_prev=r.other, initial=r.c / 4, bcs=[], dt=r.dt
    )
    y, h = 0.5, 1.2 / count
    for _ in range(count):
        y = (1 - np.sqrt(max(1 - 4 * h * y, 0))) / (2 * h)
    r.fit(run, r.reading(y, times=[1.2]), start=1.9)


mistake("shorter time steps", lambda r: blowing_up(r, 1), lambda r: blowing_up(r, 8))


def with_options(r, **options):
    r.fit(r.state(petsc_options=options))


mistake(
    "left a large residual",
    lambda r: with_options(r, ksp_type="preonly", pc_type="none"),
    lambda r: with_options(r, ksp_type="cg", pc_type="none"),
)
mistake(
    "DIVERGED_MAX_IT|DIVERGED_ITS",
    lambda r: with_options(r, ksp_type="cg", pc_type="none", ksp_max_it=1),
    lambda r: r.fit(r.state(linear_solver="direct")),
    lambda r: with_options(r, ksp_type="cg", pc_type="jacobi"),
)
mistake("loose ksp_rtol", lambda r: with_options(r, ksp_type="cg", ksp_rtol=0.1), with_options)
mistake(
    "cannot be set as options",
    lambda r: r.fit(settings={"petsc_options": {"ksp_type": "gmres"}, "hessian": "lbfgs"}),
    lambda r: r.fit(settings={"step": "lsqr"}, metric="l2"),
)

# States and controls

mistake("appears nowhere", lambda r: r.fit(r.state(fem.Constant(r.mesh, 1.0))), Rod.fit)
mistake("is compiled", lambda r: r.fit(State(fem.form(r.F()), r.y, r.bcs)), Rod.fit)
mistake("symbol without values", lambda r: r.fit(r.state(r.c + ufl.Constant(r.mesh))), Rod.fit)


def pair(r, parts, whole=True):
    W = fem.functionspace(r.mesh, basix.ufl.mixed_element([r.V.ufl_element()] * 2))
    w, (p, q) = fem.Function(W), ufl.TestFunctions(W)
    a, b = parts(w)
    state = State(((a - r.c) * p + (8 * b - a) * q) * dx, w if whole else w.sub(0))
    r.fit(state, r.reading(expr=b))


mistake("holds a view", lambda r: pair(r, fem.Function.split), lambda r: pair(r, ufl.split))
mistake("pass the whole", lambda r: pair(r, ufl.split, False), lambda r: pair(r, ufl.split))


def held_on(r, V):
    r.fit(r.state(bcs=[fem.dirichletbc(0.0, boundary_dofs(V), V)]))


mistake("would ignore it", lambda r: held_on(r, r.V.clone()), lambda r: held_on(r, r.V))


def load_on_another_mesh(r, interpolated):
    load = fem.Function(fem.functionspace(mesh.create_unit_interval(comm, 3), ("Lagrange", 1)))
    load.x.array[:] = 1.0
    states = [Interpolation(r.other, load), r.state(r.c * r.other)]
    r.fit(states if interpolated else r.state(r.c * load))


def load_from(r, link):
    """The second reading is of c itself, so that the control appears somewhere."""
    r.other.x.array[:] = 1.0
    r.fit([*link, r.state(r.other)], [r.reading(), GaussianPrior(r.c, 0.0, std=1e6)])


def second_state(r, listed):
    doubled = State((4 * r.other - r.c) * r.v * dx, r.other)
    r.fit([r.state(), *[doubled] * listed], r.reading(0.75, expr=r.y + r.other))


mistake(
    "on another mesh",
    lambda r: load_on_another_mesh(r, False),
    lambda r: load_on_another_mesh(r, True),
)
mistake(
    "No state depends",
    lambda r: load_from(r, []),
    lambda r: load_from(r, [Interpolation(r.other, r.c)]),
)
mistake("not among", lambda r: second_state(r, False), lambda r: second_state(r, True))

# Time


def charging(r, times=(0, 1, 2), F=None, **options):
    """y' = c from 0, so that y = 4 at t = 2."""
    F = ((r.y - r.other) / r.dt - r.c) * r.v * dx if F is None else F
    options = {"y_prev": r.other, "initial": 0.0, "bcs": [], **options}
    r.fit(r.steps(times, F, **options), r.reading(4.0, times=[2.0]))


def ramp(r, times):
    t = fem.Constant(r.mesh, 0.0)
    r.fit(
        r.steps(times, r.F(t * r.c), time=t),
        PointResidual(r.y, [0.5], [[0.25], [0.5]], times=[1, 2]),
    )


def rate(r, times):
    F = ((r.y - r.other) / r.dt - r.c) * r.v * dx
    run = r.steps(times, F, y_prev=r.other, initial=0.0, bcs=[], dt=r.dt)
    r.fit(run, IntegralResidual((r.y - r.other) / r.dt * dx, [2.0], times=[0.5]))


mistake("pass dt=", lambda r: charging(r, (0, 0.5, 2)), lambda r: charging(r, (0, 0.5, 2), dt=r.dt))
mistake("Nothing holds the y_prev", lambda r: charging(r, y_prev=fem.Function(r.V)), charging)
mistake("is missing", lambda r: charging(r, initial=None), charging)
mistake(
    "pass a copy",
    lambda r: charging(r, initial=r.y),
    lambda r: charging(r, initial=field(r.V, 0.0)),
)
mistake("Nothing is solved there", lambda r: ramp(r, [1, 2]), lambda r: ramp(r, [0, 1, 2]))
mistake("within the first step", lambda r: rate(r, [0, 1]), lambda r: rate(r, [0, 0.5, 1]))
mistake(
    "leave it out to sum",
    lambda r: r.fit(r.steps([0, 1]), Residual(r.y - r.exact, at=[])),
    lambda r: r.fit(r.steps([0, 1]), Residual(r.y - r.exact)),
)


def fading(r, weighted):
    t = fem.Constant(r.mesh, 1.0)
    misfit = (
        Residual(r.y - r.exact, weight=t) if weighted else Residual(ufl.sqrt(t) * (r.y - r.exact))
    )
    r.fit(r.steps([1, 2, 3], time=t), misfit)


def read_in_every_step(r):
    def on_step(t):
        data.values = [0.25 * t]

    data = r.reading(times=[1.0])
    r.fit(r.steps([0, 1, 2], on_step=on_step), data)


mistake("weight changes in time", lambda r: fading(r, True), lambda r: fading(r, False))
mistake("use times=", read_in_every_step, lambda r: ramp(r, [0, 1, 2]))

# Data

mistake(
    "lie outside the mesh",
    lambda r: r.fit(data=r.reading(x=500.0)),
    lambda r: r.fit(data=r.reading(x=0.5)),
)
mistake(
    "an expression, not a form",
    lambda r: r.fit(data=Residual((r.y - r.exact) * dx)),
    lambda r: r.fit(data=IntegralResidual(r.y * dx, 5 / 32)),
    lambda r: r.fit(data=Residual(r.y - r.exact, dx)),
)
mistake(
    "write ufl.action",
    lambda r: r.fit(data=IntegralResidual(r.y * r.v * dx, 5 / 32)),
    lambda r: r.fit(data=IntegralResidual(ufl.action(r.y * r.v * dx, field(r.V, 1.0)), 5 / 32)),
)
mistake(
    "use ufl.as_tensor",
    lambda r: r.fit(data=Residual((r.y - r.exact).dx(ufl.i))),
    lambda r: r.fit(data=Residual(ufl.as_tensor((r.y - r.exact).dx(ufl.i), (ufl.i,)))),
)
mistake(
    "multiply the expression by its root",
    lambda r: r.fit(data=Residual(r.y - r.exact, weight=r.exact)),
    lambda r: r.fit(data=Residual(ufl.sqrt(r.exact) * (r.y - r.exact))),
)
mistake(
    "weights are not differentiated",
    lambda r: r.fit(data=Residual(r.y - r.exact, weight=r.c)),
    lambda r: r.fit(data=Residual(ufl.sqrt(r.c) * (r.y - r.exact)), start=1.5),
)
mistake(
    "does nothing",
    lambda r: r.fit(data=[r.reading(), Residual(ufl.div(ufl.grad(r.y)) + 2)]),
    lambda r: r.fit(data=Residual(ufl.jump(ufl.grad(r.y - r.exact)), ufl.dS)),
)


def twice(r, count=2, **options):
    r.fit(data=PointResidual(r.y, [0.5] * count, [0.25] * count, **options))


mistake(
    "not positive definite",
    lambda r: twice(r, covariance=np.ones((2, 2))),
    lambda r: twice(r, 1, covariance=np.ones((1, 1))),
    lambda r: twice(r, covariance=np.ones((2, 2)) + 0.1 * np.eye(2)),
)
mistake(
    "give their standard deviations",
    lambda r: twice(r, covariance=[1.0, 4.0]),
    lambda r: twice(r, sigma=[1.0, 2.0]),
)
mistake(
    "give only one",
    lambda r: twice(r, sigma=2.0, covariance=np.eye(2)),
    lambda r: twice(r, covariance=np.eye(2)),
)
mistake(
    "must be logarithms",
    lambda r: r.fit(data=r.reading(2500.0, expr=1e4 * r.y, transform="log")),
    lambda r: r.fit(data=r.reading(np.log(2500.0), expr=1e4 * r.y, transform="log", sigma=0.01)),
)


def field_with_prior(r, prior):
    r.fit(r.state(r.other), [r.reading(), prior(r.other), Residual(r.other - r.c)], [r.other, r.c])


def in_a_tetrahedral_mesh(r, degree):
    cube = mesh.create_unit_cube(comm, 1, 1, 1)
    V, r.c = fem.functionspace(cube, ("DG", 0)), fem.Constant(cube, 1.0)
    y = fem.Function(V)
    state = State((y - r.c) * ufl.TestFunction(V) * dx, y)
    x = ufl.SpatialCoordinate(cube)[0]
    problem = regls.Problem(state, r.c, Residual(y - 4 * x, dx(degree=degree)))
    assert regls.taylor_test(problem).passed
    solve(problem)


mistake(
    "use MaternPrior or Residual",
    lambda r: field_with_prior(r, lambda u: GaussianPrior(u, 2.0, std=1.0)),
    lambda r: field_with_prior(r, lambda u: Residual(u - 2)),
)
mistake(
    "degree by one", lambda r: in_a_tetrahedral_mesh(r, 3), lambda r: in_a_tetrahedral_mesh(r, 4)
)

# Constraints


def ceiling(r, elsewhere):
    """At the middle alone."""
    return field(r.V, lambda x: np.where(np.isclose(x[0], 0.5), 0.25, elsewhere))


def at_every_point(r, upper=0.25):
    return r.limited(Constraint(r.y, upper=upper, measure=dx))


def on_the_mean(r):
    return r.limited(Constraint(r.y * dx, upper=5 / 32))


def on_the_root(r, extra, start):
    root = ufl.sqrt(r.c**2 + extra)
    return r.limited(Constraint(root, upper=np.sqrt(4 + extra)), start=start)


mistake("not as a comparison", lambda r: Constraint(ufl.le(r.y, 0.25), upper=1.0), at_every_point)
mistake("varies in space", lambda r: Constraint(r.y, upper=0.25), at_every_point, on_the_mean)
mistake("its own measure", lambda r: Constraint(r.y * dx, upper=0.25, measure=dx), at_every_point)
mistake(
    "interpolate it into",
    lambda r: at_every_point(r, lambda x: x[0] * (1 - x[0])),
    lambda r: at_every_point(r, r.exact),
)
mistake(
    "give a large number",
    lambda r: at_every_point(r, 1 / 16 / ceiling(r, 0.0)),
    lambda r: at_every_point(r, ceiling(r, 1e30)),
)
mistake(
    "give ±np.inf",
    lambda r: Constraint(r.y * dx, lower=np.nan, upper=5 / 32),
    lambda r: r.limited(Constraint(r.y * dx, lower=-np.inf, upper=5 / 32)),
)
mistake(
    "No control affects",
    lambda r: r.limited(Constraint(r.y, upper=0.25, measure=ufl.ds)),
    at_every_point,
)
mistake(
    "Bound its square",
    lambda r: on_the_root(r, 0.0, 0.0),
    lambda r: r.limited(Constraint(r.c**2, upper=4.0), start=0.0),
    lambda r: on_the_root(r, 1e-6, 0.0),
    lambda r: on_the_root(r, 0.0, 1.0),
)

# Calls in the wrong order


def changing_the_data(r, stop):
    def change(record):
        data.values = [0.25]
        return stop

    problem = r.problem(data=(data := r.reading(0.5)))
    solve(problem, callback=change)
    solve(problem)


def by_the_jacobian(r, again):
    problem = r.problem(data=(data := r.reading(0.5)))
    G = problem.jacobian()
    data.values = [0.25]
    G = problem.jacobian() if again else G
    one, column = G.createVecs()
    one.set(1.0)
    try:
        G.mult(one, column)
    except PETSc.Error as error:
        raise error.__cause__ from None
    r.c.value -= problem.gradient().sum() / column.dot(column)


def after_closing(r):
    with r.problem() as problem:
        pass
    solve(problem)


mistake(
    "return True from it",
    lambda r: changing_the_data(r, False),
    lambda r: changing_the_data(r, True),
)
mistake("call it again", lambda r: by_the_jacobian(r, False), lambda r: by_the_jacobian(r, True))
mistake("closed", after_closing, Rod.fit)


@pytest.mark.parametrize(("message", "wrong", "remedies"), REMEDIES)
def test_remedy_reaches_the_right_answer(message, wrong, remedies):
    with pytest.raises((regls.ReglsError, regls.ReglsWarning), match=message):
        wrong(Rod())
    for remedy in remedies:
        remedy(rod := Rod())
        assert rod.c.value == pytest.approx(2.0, rel=1e-7)


@pytest.mark.parametrize("remedy", ["resume", "move the file away"])
def test_checkpoint_that_is_in_the_way(remedy, folder):
    rod, settings = Rod(), {"checkpoint": folder / "run"}
    rod.fit(rod.state(rod.c**2 / 2), settings={**settings, "callback": lambda record: True})
    with pytest.raises(regls.InputError, match="Pass resume=True"):
        rod.fit(settings=settings)
    settings["resume"], data = True, [rod.reading()]
    if remedy != "resume":
        data.append(rod.reading())
        with pytest.raises(regls.InputError, match=r"Cannot resume.*residuals"):
            rod.fit(data=data, settings=settings)
        if comm.rank == 0:
            (folder / "run").rename(folder / "old")
    rod.fit(rod.state(rod.c**2 / 2), data, settings=settings)
    assert rod.c.value == pytest.approx(2.0, rel=1e-7)


@pytest.mark.parametrize("outside", ["skip", "nearest"])
def test_sensor_off_the_mesh(outside):
    """A free end that is read just beyond it has y(1) = c/2."""
    rod = Rod()
    state = rod.state(bcs=[fem.dirichletbc(0.0, dofs_where(rod.V, left), rod.V)])
    readings = (rod.y, [0.5, 1.001], [0.75, 1.0])
    with pytest.raises(regls.InputError, match='outside="skip" or "nearest"'):
        rod.fit(state, PointResidual(*readings))
    with pytest.warns(regls.ReglsWarning, match="outside"):
        rod.fit(state, PointResidual(*readings, outside=outside))
    assert rod.c.value == pytest.approx(2.0, rel=1e-7)


def test_scratch_folder_that_cannot_be_written(folder):
    if comm.rank == 0:
        (folder / "file").write_text("")
    comm.barrier()

    def fit(scratch):
        rod = Rod()
        F = ((rod.y - rod.other) / rod.dt - rod.c) * rod.v * dx
        run = rod.steps(np.linspace(0, 2, 41), F, y_prev=rod.other, initial=0.0, bcs=[], dt=rod.dt)
        rod.fit(run, rod.reading(4.0, times=[2.0]), memory_budget=2000, scratch=scratch)
        return rod.c.value

    with pytest.raises(regls.ReglsError, match="Give another, or leave scratch out"):
        fit(folder / "file" / "steps")
    assert [fit(folder), fit(None)] == pytest.approx([2.0, 2.0], rel=1e-7)


def test_equation_that_is_down_to_its_rounding_errors():
    """Adding 10¹³ leaves F with three digits."""

    def misfit(**options):
        rod = Rod()
        big, rod.c.value = fem.Constant(rod.mesh, 1e13), 2.3456
        load = rod.c * (1 + ufl.SpatialCoordinate(rod.mesh)[0])
        F = (ufl.ln(ufl.exp((8 * rod.y + big) / big)) * big - big - load) * rod.v * dx
        return np.sqrt(2 * rod.problem(State(F, rod.y, petsc_options=options)).objective())

    with pytest.raises(regls.StateSolveError, match="set snes_atol"):
        misfit()
    assert misfit(snes_atol=1e-2) == pytest.approx(1.5 * 2.3456 / 8 - 0.25, abs=1e-3)
