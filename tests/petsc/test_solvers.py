"""The choice of linear solvers, their PETSc options and the counters."""

import sys

import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from problems import poisson, semilinear
from support import ELLIPTIC_OPTIMUM, check_derivatives, comm, log_of, solve

import dolfinx_regls as regls
from dolfinx_regls._petsc.options import command_line_options


@pytest.mark.hypre
@pytest.mark.parametrize("step", ["cg", "lsqr"])
def test_boomeramg(capfd, step):
    result, log = log_of(poisson(42, linear_solver="amg").problem, capfd, step=step)
    assert "BoomerAMG" in log
    assert result.objective == pytest.approx(ELLIPTIC_OPTIMUM, rel=1e-9)


def test_auto_takes_multigrid_for_a_large_cube(capfd):
    parts = poisson(domain=mesh.create_unit_cube(comm, 30, 30, 30))
    assert "AMG" in log_of(parts.problem, capfd)[1]


@pytest.mark.quick
@pytest.mark.parametrize(("wind", "solver"), [(0.0, "PETSc Cholesky"), (5.0, "MUMPS LU")])
def test_auto_in_the_plane_depends_on_symmetry(wind, solver, capfd):
    p = poisson(110)
    F = p.F + fem.Constant(p.mesh, wind) * p.y.dx(0) * p.v * ufl.dx
    log = log_of(regls.Problem(regls.State(F, p.y, [p.bc]), p.u, p.residuals), capfd)[1]
    assert solver in log


def test_multigrid_copes_with_an_indefinite_matrix():
    objectives = []
    for linear_solver in ("direct", "amg"):
        parts = poisson(12)
        F = parts.F - 60 * parts.y * parts.v * ufl.dx
        state = regls.State(F, parts.y, [parts.bc], linear_solver=linear_solver)
        objectives.append(solve(regls.Problem(state, parts.u, parts.residuals)).objective)
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-8)


@pytest.mark.parametrize("source", ["dict", "command line", "database"])
@pytest.mark.three_ranks
def test_options_reach_every_solve_and_the_counters_are_honest(source, capfd, monkeypatch):
    state = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_converged_reason": None}
    state["snes_converged_reason"] = None
    step = {"ksp_converged_reason": None}
    named = {f"mine_{k}": v for k, v in state.items()} | {"regls_step_ksp_converged_reason": None}
    if source == "command line":
        words = [word for name, value in named.items() for word in (f"-{name}", value) if word]
        monkeypatch.setattr(sys, "argv", ["script.py", "--n", "3", *words])
    database = PETSc.Options()
    for name, value in named.items() if source == "database" else ():
        database[name] = value
    if source != "dict":
        state, step = {"pc_type": "none"}, None
    before = database.getAll()
    try:
        problem = semilinear(petsc_options=state, petsc_options_prefix="mine_").problem
        result, log = log_of(problem, capfd, petsc_options=step)
        assert database.getAll() == before
    finally:
        for name in named:
            database.delValue(name)
    assert "GMRES with jacobi" in log
    assert log.count("Linear mine_ solve converged") == result.counts.linear_solves
    assert log.count("Nonlinear mine_ solve converged") == result.counts.state_solves
    assert log.count("Linear regls_step_ solve converged") == result.iterations
    krylov = sum(record.krylov_iterations for record in result.history)
    gradients = 1 + sum(record.accepted for record in result.history)
    assert result.counts.jacobian_products == 2 * krylov + gradients


def test_preconditioner_without_a_transpose():
    parts = poisson()
    F = parts.F + 5 * parts.y.dx(0) * parts.v * ufl.dx
    state = regls.State(F, parts.y, [parts.bc], petsc_options={"pc_type": "sor"})
    check_derivatives(regls.Problem(state, parts.u, parts.residuals))


@pytest.mark.quick
@pytest.mark.parametrize(
    "options", [{"pc_type": "nonsense"}, {"ksp_type": "nonsense"}, {"snes_max_it": "many"}], ids=str
)
def test_bad_option_value(options):
    with pytest.raises(regls.InputError, match=r"PETSc cannot use.*(nonsense|many)"):
        solve(semilinear(petsc_options=options).problem)


@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="this PETSc does not tell")
def test_misspelt_option_is_reported():
    with pytest.warns(regls.ReglsWarning, match="regls_state_pc_tpye"):
        solve(poisson(petsc_options={"pc_tpye": "lu"}).problem)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "large residual"),
        ({"pc_type": "none", "ksp_max_it": 2}, "iteration limit"),
    ],
)
def test_unconverged_solve_is_an_error(options, cause):
    with pytest.raises(regls.StateSolveError, match=cause):
        poisson(petsc_options=options).problem.objective()


@pytest.mark.parametrize("strict", [False, True])
def test_truncated_step_is_noted(strict):
    options = {"ksp_max_it": 2, "ksp_error_if_not_converged": strict}
    result = solve(poisson().problem, petsc_options=options)
    assert result.converged
    assert "step solver reached its iteration limit" in result.history[0].note


names = st.from_regex(r"[a-z][a-z_0-9]{0,8}", fullmatch=True)
values = st.sampled_from(["", "cg", "-1", "-1e-3", "1e-8", "a b", ":out.txt"])


@given(st.dictionaries(names, values))
def test_command_line_round_trip(options):
    words = [word for name, value in options.items() for word in (f"-p_{name}", value) if word]
    assert command_line_options(["--n", "4", *words, "-other", "1"], "p_") == options
