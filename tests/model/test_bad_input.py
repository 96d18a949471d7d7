"""Bad input is refused with its cause, on all ranks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from problems import poisson
from support import boundary_dofs, comm, field, left, solve, tagged
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Control, InputError, Problem, Residual, State

pytestmark = pytest.mark.quick


@pytest.fixture
def p():
    return poisson(4)


def other_space(p, degree=2):
    return fem.functionspace(p.mesh, ("Lagrange", degree))


def elsewhere():
    return fem.Function(fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("Lagrange", 1)))


def with_residual(p, *arguments, **keywords):
    return Problem(p.state, p.u, Residual(*arguments, **keywords))


def with_term(p, term):
    return Problem(State(p.F + term, p.y, [p.bc]), p.u, p.residuals)


def vector_view(p):
    y = fem.Function(fem.functionspace(p.mesh, ("Lagrange", 1, (2,))))
    v = ufl.TestFunction(y.function_space)
    return Problem(State((inner(y, v) - p.u * v[0]) * dx, y), p.u, Residual(y.sub(0) - p.u))


def unghosted_jumps(_):
    parts = poisson(domain=mesh.create_unit_square(comm, 4, 4, ghost_mode=mesh.GhostMode.none))
    return with_residual(parts, ufl.jump(grad(parts.u)), ufl.dS)


CASES = {
    "not linear in the test function": lambda p: State(p.y * p.v**2 * dx, p.y),
    "write_series needs a Problem": lambda p: regls.write_series("y.pvd", p.state, p.y),
    "F is not linear": lambda p: State(p.F + p.u * dx, p.y),
    "no test function": lambda p: State(p.y * dx, p.y),
    "trial function of F": lambda p: State(ufl.TrialFunction(other_space(p)) * p.v * dx, p.y),
    "right side of F must be a UFL form": lambda p: State(p.F == 1, p.y),
    "dx' missing": lambda p: State(p.y * p.v, p.y),
    "does not contain y": lambda p: State(p.u * p.v * dx, p.y),
    "test function of F": lambda p: State(p.y * ufl.TestFunction(other_space(p)) * dx, p.y),
    "y must be a fem.Function": lambda p: State(p.F, ufl.TrialFunction(p.V)),
    "bcs must be a DirichletBC": lambda p: State(p.F, p.y, [0.0]),
    "DOLFINx would ignore it": lambda p: State(
        p.F, p.y, [fem.dirichletbc(field(W := other_space(p, 1), 0.0), boundary_dofs(W))]
    ),
    "linear_solver must be one of": lambda p: State(p.F, p.y, linear_solver="lu"),
    "petsc_options must be a dict": lambda p: State(p.F, p.y, petsc_options="-pc_type lu"),
    "no option name": lambda p: State(p.F, p.y, petsc_options={"pc_type lu": None}),
    "petsc_options_prefix": lambda p: State(p.F, p.y, petsc_options_prefix="a b"),
    "Interpolate an expression or a function": lambda p: Control(p.u, lower=lambda x: x[0]),
    r"real numbers \(.*\)\.$": lambda p: Control(fem.Constant(p.mesh, 1.0), lower=lambda x: x[0]),
    "float64 is needed": lambda p: Control(fem.Function(p.V, dtype=np.complex128)),
    "appears nowhere": lambda p: Problem(p.state, [p.u, fem.Function(p.V)], p.residuals),
    "listed twice": lambda p: Problem(p.state, p.y, p.residuals),
    "same object twice": lambda p: Problem(p.state, p.u, p.residuals * 2),
    "residuals is empty": lambda p: Problem(p.state, p.u, []),
    "controls must be a Control": lambda p: Problem(p.state, 2 * p.u, p.residuals),
    "states must be a State": lambda p: Problem(p.F, p.u, p.residuals),
    "metric must be one of": lambda p: Problem(p.state, p.u, p.residuals, metric="h1"),
    "must not contain a test function": lambda p: Residual(p.y * p.v),
    "not a form": lambda p: Residual(p.y**2 * dx),
    "must be a UFL expression": lambda p: Residual(1.0),
    "free indices": lambda p: Residual(grad(p.y)[ufl.i]),
    "weight must not be negative": lambda p: Residual(p.y, weight=-1),
    "weight must be finite": lambda p: setattr(p.residuals[0], "weight", np.nan),
    "weight must be a number": lambda p: Residual(p.y, weight=p.u),
    "passed by name": lambda p: Residual(p.y, 1e-3),
    "no state and no control": lambda p: with_residual(p, p.z),
    "another mesh": lambda p: with_residual(p, p.y - elsewhere(), dx(p.mesh)),
    "no subdomain_data": lambda p: with_residual(p, p.y, dx(1)),
    "no exterior_facet has the tag 7": lambda p: with_residual(
        p, p.y, ufl.ds(7, subdomain_data=tagged(p.mesh, 1, left))
    ),
    "F of the state is empty: no exterior_facet has the tag 7": lambda p: with_term(
        p, p.y * p.v * ufl.ds(7, subdomain_data=tagged(p.mesh, 1, left))
    ),
    "F of the state is on the subdomain 1": lambda p: with_term(p, p.y * p.v * ufl.ds(1)),
    "must be restricted": lambda p: with_residual(p, grad(p.y), ufl.dS),
    "ufl.split": vector_view,
    "NaN or infinite at the start": lambda p: with_residual(p, ufl.ln(-p.u)).objective(),
    "solve needs a Problem": lambda p: solve(p.state),
}
if comm.size > 1:
    CASES["GhostMode.shared_facet"] = unghosted_jumps


@pytest.mark.parametrize("cause", CASES)
def test_refused_with_the_cause(p, cause):
    with pytest.raises(InputError, match=cause):
        CASES[cause](p)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("preset", "fast"),
        ("hessian", "newton"),
        ("step", "gmres"),
        ("theta", 1.0),
        ("theta", -0.1),
        ("eps_R", -1),
        ("eps_g", np.nan),
        ("eps_J", -0.01),
        ("max_iterations", 2.5),
        ("max_iterations", -1),
        ("callback", 3),
    ],
)
def test_bad_setting(p, name, value):
    with pytest.raises(InputError, match=f"{name} must"):
        solve(p.problem, **{name: value})


@pytest.mark.parametrize(("name", "cause"), [("u", "start.*'u'"), ("z", "data.*'z'")])
@pytest.mark.three_ranks
def test_nan_on_one_rank(p, name, cause):
    if comm.rank == comm.size - 1:
        getattr(p, name).x.array[0] = np.nan
    with pytest.raises(InputError, match=cause):
        solve(p.problem)
    with pytest.raises(InputError, match=cause):
        Problem(p.state, p.u, p.residuals)


def test_assignment_without_effect_is_refused(p):
    sensors = regls.PointResidual(p.y, [[0.5, 0.5]], [1.0])
    fixed = {
        p.state: ("F", "bcs", "linear_solver"),
        p.problem: ("residuals", "metric"),
        p.residuals[0]: ("expr", "loss", "at"),
        Control(p.u): ("per_step",),
        sensors: ("points", "loss"),
        regls.MaternPrior(p.u, 1.0, 0.5): ("std", "length", "mean", "loss"),
    }
    for owner, names in fixed.items():
        for name in names:
            with pytest.raises(AttributeError, match=f"{name} cannot be changed"):
                setattr(owner, name, None)


def test_nan_as_boundary_value(p):
    p.g.value = np.nan
    with pytest.raises(InputError, match="boundary value"):
        solve(p.problem)


def test_complex_petsc(p, monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(InputError, match=r"complex128.*real"):
        State(p.F, p.y)


def test_input_error_is_a_value_error(p):
    with pytest.raises(ValueError, match="weight") as caught:
        Residual(p.y, weight=-1)
    assert isinstance(caught.value, regls.ReglsError)


@pytest.mark.parametrize("linear_solver", ["auto", "direct", "amg"])
def test_singular_state(p, linear_solver):
    problem = Problem(State(p.F, p.y, linear_solver=linear_solver), p.u, p.residuals)
    cause = "(DIVERGED_|singular)" if linear_solver == "amg" else "singular"
    with pytest.raises(regls.StateSolveError, match=f"Could not solve the state.*{cause}"):
        solve(problem)
