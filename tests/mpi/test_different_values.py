"""What must be the same on all ranks is refused if it is not, and rounding does no harm."""

from dataclasses import dataclass
from dataclasses import field as attribute

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import UNEVEN, decay, poisson, restated, tracking
from support import LAST, comm, field, solve

import dolfinx_regls as regls
from dolfinx_regls import Constraint, Control, Problem, Residual

pytestmark = [pytest.mark.three_ranks, pytest.mark.skipif(comm.size == 1, reason="needs ranks")]
OWN = 2.0 if LAST else 0.5
ROUNDED = 1 + 4e-16 * comm.rank


def stated(p, control=None, prior=None, **options):
    residuals = [p.residuals[0], prior or p.residuals[1]]
    return Problem(p.state, control or p.u, residuals, **options)


def limited(p, **bounds):
    return stated(p, constraints=Constraint(p.y, measure=ufl.dx, **bounds))


def fitted_constant(upper):
    p = poisson(2)
    k = fem.Constant(p.mesh, 1.0)
    state = regls.State(p.F + k * p.v * ufl.dx, p.y, p.bc)
    return Problem(state, Control(k, lower=1.0, upper=upper), p.residuals)


def stepping(**changes):
    p = decay(UNEVEN)
    return Problem(restated(p, **changes), p.u, Residual(p.y))


REFUSED = {
    r"residuals\[1\]: weight is 0.5 on rank 0, but 2 on": lambda p: stated(
        p, prior=Residual(p.u, weight=OWN)
    ),
    "threshold": lambda p: stated(p, prior=Residual(p.u, loss=regls.Huber(OWN))),
    "width|epsilon": lambda p: stated(p, prior=Residual(p.u, loss=regls.SmoothL1(OWN))),
    "std": lambda p: stated(p, prior=regls.MaternPrior(p.u, OWN, 1.0)),
    "length": lambda p: stated(p, prior=regls.MaternPrior(p.u, 1.0, fem.Constant(p.mesh, OWN))),
    "mean": lambda p: stated(p, prior=regls.GaussianPrior(fem.Constant(p.mesh, 1.0), OWN, std=1.0)),
    r"controls\[0\]: upper is 0.5": lambda p: stated(p, Control(p.u, upper=OWN)),
    "lower is None": lambda p: stated(p, Control(p.u, lower=0.0 if LAST else None)),
    r"constraints\[0\]: upper": lambda p: limited(p, upper=OWN),
    "a bound": lambda p: limited(p, upper=fem.Constant(p.mesh, OWN)),
    "number of residuals": lambda p: Problem(p.state, p.u, p.residuals[: 1 + LAST]),
    "number of tags": lambda p: stated(p, prior=Residual(p.u, ufl.dx((1, 2)[: 1 + LAST]))),
    "whether there are bcs": lambda p: Problem(
        regls.State(p.F, p.y, [p.bc] * LAST), p.u, p.residuals
    ),
    "petsc_options": lambda p: Problem(
        regls.State(p.F, p.y, p.bc, petsc_options={"ksp_rtol": OWN / 1e9}), p.u, p.residuals
    ),
    "Functions and integrals": lambda p: stated(p, prior=Residual(p.u - float(LAST))),
    r"times is 0.05 at \[1\]": lambda _: stepping(times=OWN * UNEVEN),
    r"times is of the shape \(4,\)": lambda _: stepping(times=UNEVEN[: 4 + LAST]),
    "initial": lambda _: stepping(initial=OWN),
    "on_step": lambda _: stepping(on_step=(lambda _: None) if LAST else None),
}


@pytest.mark.parametrize("words", REFUSED)
def test_problem_is_refused_on_all_ranks(words):
    with pytest.raises(regls.InputError, match=f"ranks pass different .*({words})"):
        REFUSED[words](poisson(2))


INVALID = {
    "weight must be": lambda p: stated(p, prior=Residual(p.u, weight=np.inf if LAST else 1.0)),
    "crossed": lambda p: limited(p, lower=1.0, upper=2.0 - OWN),
    "leave no value": lambda _: fitted_constant(upper=2.0 - OWN),
}


@pytest.mark.parametrize("words", INVALID)
def test_number_that_is_invalid_on_one_rank_is_refused_on_all(words):
    with pytest.raises(regls.InputError, match=words):
        INVALID[words](poisson(2))


@pytest.mark.quick
def test_later_changes_are_refused_until_they_are_reduced_over_the_ranks():
    """y = u, so that (y - 1)²/2 + w u²/2 is least at 1/(1 + w), or else at the bound."""
    p = poisson(2)
    weight, control, limit = (
        fem.Constant(p.mesh, 1.0),
        Control(p.u),
        Constraint(p.y * ufl.dx, upper=9),
    )
    state = regls.State((p.y - p.u) * p.v * ufl.dx, p.y)
    residuals = [p.residuals[0], Residual(p.u, weight=weight)]
    problem = Problem(state, control, residuals, constraints=limit)
    for owner, name, value in [
        (weight, "value", 1),
        (control, "upper", 0.4),
        (limit, "upper", 0.3),
    ]:
        own = value * (comm.rank + 1) / sum(range(comm.size + 1))
        setattr(owner, name, own)
        with pytest.raises(regls.InputError, match="allreduce"):
            solve(problem)
        setattr(owner, name, comm.allreduce(own))
        assert solve(problem).converged
        assert p.u.x.array == pytest.approx(min(value, 0.5), rel=1e-4)
    weight.value = np.nan if LAST else 1.0  # as the mean of a rank without dofs
    with pytest.raises(regls.InputError, match="weight must be finite"):
        problem.objective()


@pytest.mark.parametrize("where", ["a number in expr", "a Constant in expr", "a boundary value"])
def test_values_inside_forms_get_a_warning(where):
    p = poisson(2)

    def objective(value):
        p.g.value = value if "boundary" in where else 0.0
        factor = {"a number in expr": value, "a Constant in expr": fem.Constant(p.mesh, value)}
        return stated(p, prior=Residual(factor.get(where, 3.0) * p.u)).objective()

    with pytest.warns(regls.ReglsWarning, match=f"{where} is .* partitioned") as caught:
        mixed = objective(OWN)
    assert len(caught) == 1
    assert len(set(comm.allgather(mixed))) == 1
    objective(comm.bcast(OWN))


def test_constant_that_on_step_sets_from_a_ranks_own_dofs_gets_a_warning():
    def on_step(_):
        source.value = OWN

    p = decay(UNEVEN)
    source = fem.Constant(p.domain, 0.0)
    with pytest.warns(regls.ReglsWarning, match="a Constant in expr is 0.5 on rank 0"):
        Problem(restated(p, on_step=on_step), p.u, Residual(p.y - source)).objective()


CALLS = {
    "solve: eps_g": lambda p: solve(p.problem, eps_g=OWN / 100),
    "solve: eps_J": lambda p: solve(p.problem, eps_J=OWN / 100),
    "solve: max_iterations": lambda p: solve(p.problem, max_iterations=5 + LAST),
    "solve: preset": lambda p: solve(p.problem, preset="paper" if LAST else None),
    "solve: checkpoint is": lambda p: solve(p.problem, checkpoint="unused" if LAST else None),
    "solve: checkpoint_interval": lambda p: solve(p.problem, checkpoint_interval=OWN),
    "laplace: rank": lambda p: regls.laplace(p.problem, rank=5 + LAST),
    "choose_weight: noise": lambda p: regls.choose_weight(p.problem, p.residuals[1], noise=OWN),
    "choose_weight: residuals": lambda p: regls.choose_weight(p.problem, p.residuals[LAST]),
    "sample: seed": lambda p: posterior_of(p).sample(p.u, seed=comm.rank),
    "check: samples": lambda p: posterior_of(p).check(5 + LAST),
}


def posterior_of(p):
    solve(p.problem)
    return regls.laplace(p.problem)


@pytest.mark.parametrize("words", CALLS)
def test_call_is_refused_on_all_ranks(words):
    with pytest.raises(regls.InputError, match=f"ranks pass different values to {words}"):
        CALLS[words](poisson(2))


def test_rounding_changes_nothing(folder):
    def optimum(one):
        p = poisson(3)
        prior = Residual(2 * one * p.u - 2, weight=1e-3 * one, loss=regls.Huber(50 * one))
        limit = Constraint(p.y * ufl.dx, upper=0.1 * one)
        problem = stated(p, Control(p.u, upper=30 * one), prior, constraints=limit)
        path = folder / str(comm.allreduce(one != 1))
        for _ in range(2):
            result = solve(problem, checkpoint=path, resume=True)
        assert len(set(comm.allgather((result.objective, result.iterations)))) == 1
        return result.objective

    assert optimum(ROUNDED) == pytest.approx(optimum(1.0), rel=1e-8)
    exact = tracking(decay(UNEVEN)).objective()
    assert tracking(decay(UNEVEN * ROUNDED)).objective() == pytest.approx(exact)


def test_what_may_differ():
    p, seen = decay(np.linspace(0, 1, 9)), []
    expected = solve(tracking(p)).objective
    problem = tracking(decay(p.state.times), memory_budget=0 if LAST else 1e9)
    assert regls.taylor_test(problem, seed=comm.rank).passed
    result = solve(problem, callback=seen.append if LAST else None, time_limit=1e3 * OWN)
    assert result.objective == pytest.approx(expected)
    assert len(seen) == result.iterations * LAST


def test_users_objects_options_and_unused_boundary_values_may_differ():
    @dataclass
    class Forcing:
        profile: np.ndarray
        unset: float = attribute(init=False)

        def update(self, _):
            return self.profile

    assert stepping(on_step=Forcing(np.full(comm.rank + 1, OWN)).update).objective() > 0
    p = poisson(4)
    corner = fem.locate_dofs_geometrical(p.V, lambda x: x[0] + x[1] < 1e-9)
    found = []
    for value, memory in ((1.0, 500), (float(len(corner)), 500 + comm.rank)):
        pin = fem.dirichletbc(value, corner, p.V)
        options = {"linear_solver": "direct", "petsc_options": {"mat_mumps_icntl_23": memory}}
        found.append(Problem(regls.State(p.F, p.y, pin, **options), p.u, p.residuals).objective())
    assert found[1] == pytest.approx(found[0], rel=1e-12)


def test_constant_control_starts_from_the_first_ranks_value():
    p = poisson(2)
    c, y = fem.Constant(p.mesh, OWN), field(p.V, 0.0)
    problem = Problem(regls.State((y - c) * p.v * ufl.dx, y), c, Residual(y))
    assert problem.objective() == pytest.approx(0.5**2 / 2)
    assert c.value == 0.5
