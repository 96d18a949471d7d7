"""Each fast path, switched off alone, leaves J, its derivatives and the optimum as they are."""

import cProfile
import pstats
from pathlib import Path

import numpy as np
import pytest
import ufl
from constrained import constrain, plate
from dolfinx import fem, mesh
from petsc4py import PETSc
from problems import closed_tank, cooled_strip, noisy_inversion, poisson, reaction, semilinear
from support import boundary_dofs, comm, dofs_where, field, left, solve, wavy
from surveys import problem_of, survey
from ufl import dx, grad, inner

import dolfinx_regls as regls
from dolfinx_regls import Problem, Residual
from dolfinx_regls._petsc.methods import HAS_HYPRE
from dolfinx_regls._switches import NAMES, without

PACKAGE = str(Path(regls.__file__).parent)
HOUSEKEEPING = ("lifetimes", "communicators")
TOLERANCES = {"J": 1e-10, "gradient": 1e-8, "product": 1e-8, "optimum": 1e-6}


def many_sources(**options):
    """Nine experiments, of which six are independent."""
    amplitudes = np.vstack([np.eye(6), np.eye(6)[:3] - np.eye(6)[3:]])
    lifted = survey(amplitudes=amplitudes, boundary=lambda _, index: 0.1 * (index < 6), **options)
    return problem_of(lifted)


def heat(element=("P", 1), diffusion=True, cells=3):
    """A conductivity, or a rate of decay, from 24 linear steps."""
    square = mesh.create_unit_square(comm, cells, cells)
    V, u = fem.functionspace(square, element), wavy(fem.functionspace(square, ("DG", 0)))
    y, y_prev, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    loss = inner(grad(y), grad(v)) if diffusion else y * v
    F = (24 * (y - y_prev) * v + ufl.exp(u) * loss) * dx(degree=2)
    bcs = [fem.dirichletbc(field(V, 0.3), dofs_where(V, left))] if diffusion else []
    state = regls.TransientState(F, y, y_prev, bcs, initial=wavy(V), times=np.linspace(0, 1, 25))
    return Problem(state, u, [Residual(y - 0.35), Residual(u, weight=1e-3)])


def nonlinear_steps():
    p = reaction()
    return Problem(p.state, p.rate, Residual(p.y - p.z))


def inversion(*, weight=10.0, sigma=3e-4, **bounds):
    p = noisy_inversion(16, nonlinear=True, sigma=sigma)
    control = regls.Control(p.u, **bounds)
    return Problem(p.state, control, [p.sensors, Residual(grad(p.u), weight=weight)])


def curvature_penalty(cells=6):
    """The penalty is on w = -Δu, which is a state of its own."""
    p = poisson(cells)
    w = fem.Function(p.V)
    bcs = [fem.dirichletbc(0.0, boundary_dofs(p.V), p.V)]
    laplacian = regls.State((w * p.v - inner(grad(p.u), grad(p.v))) * dx, w, bcs)
    residuals = [p.residuals[0], Residual(w, weight=1e-6)]
    return Problem([p.state, laplacian], regls.Control(p.u, bcs=bcs), residuals)


def bounded_state(cells=5):
    p = plate(cells)
    return constrain(p, regls.Constraint(p.y, upper=0.6, measure=p.dx))


PROBLEMS = {
    "affine_residuals": heat,
    "anderson_steps": inversion,
    "assembled_squares": heat,
    "block_solves": lambda: many_sources(linear_solver="direct"),
    "cell_tensor": heat,
    "chebyshev_metric": lambda: poisson(72).problem,
    "cholmod_factors": lambda: poisson(domain=mesh.create_unit_cube(comm, 12, 12, 12)).problem,
    "chord_steps": lambda: semilinear(64).problem,
    "combined_loads": many_sources,
    "constraint_preconditioner": bounded_state,
    "deflated_pins": closed_tank,
    "dense_jacobian": many_sources,
    "diagonal_solves": lambda: heat(("DG", 0), diffusion=False),
    "dropped_zeros": lambda: poisson(6).problem,
    "eliminated_constants": cooled_strip,
    "form_families": many_sources,
    "fused_checks": heat,
    "geodesic_steps": inversion,
    "kept_hierarchies": lambda: semilinear(8, linear_solver="amg").problem,
    "krylov_recycling": inversion,
    "predicted_steps": nonlinear_steps,
    "quasi_newton_steps": lambda: inversion(sigma=3e-3, lower=-0.1),
    "reciprocity": many_sources,
    "redundant_factors": nonlinear_steps,
    "reorthogonalisation": inversion,
    "rough_products": lambda: semilinear(8, linear_solver="amg").problem,
    "shared_matrices": many_sources,
    "state_penalties": curvature_penalty,
    "symmetric_solvers": lambda: poisson(6).problem,
}


def answers(build):
    """J, g and GᵀG g at the start and J at the optimum; and the counts of the run."""
    with build() as problem:
        gradient, jacobian = problem.gradient(), problem.jacobian()
        product, rows = jacobian.createVecs()
        jacobian.mult(gradient, rows)
        jacobian.multTranspose(rows, product)
        found = {"J": problem.objective()}
        found["gradient"] = np.concatenate(comm.allgather(gradient.array))
        found["product"] = np.concatenate(comm.allgather(product.array))
        result = solve(problem)
    assert result.converged
    return found | {"optimum": result.objective}, result.counts


def profiled(build):
    """The answers, the counts, and the functions of the package that were called."""
    profile = cProfile.Profile()
    found, counts = profile.runcall(answers, build)
    calls = {call for call in pstats.Stats(profile).stats if PACKAGE in call[0]}
    # What is released depends on the problems that came before.
    return found, counts, {call for call in calls if Path(call[0]).stem not in HOUSEKEEPING}


def compare(name, build):
    """Assert that the answers agree, and return whether the switch has changed the work."""
    with without(name):
        plain, plain_counts, plain_calls = profiled(build)
    fast, counts, calls = profiled(build)
    for answer, tolerance in TOLERANCES.items():
        gap = np.abs(fast[answer] - plain[answer]).max()
        assert gap <= tolerance * np.abs(plain[answer]).max(), answer
    changed = counts != plain_counts or fast["optimum"] != plain["optimum"] or calls - plain_calls
    return any(comm.allgather(bool(changed)))


def test_every_fast_path_of_a_solve_is_listed():
    # These are switched off in tests/forms/, tests/tables/, tests/analysis/ and tests/ensemble/.
    others = {"joint_compiling", "quick_tables", "rescaled_eigenpairs", "shared_receivers"}
    assert {*PROBLEMS, *others} == set(NAMES)


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", PROBLEMS)
def test_answers_are_the_same_without(name):
    idle = {"redundant_factors": comm.size == 1, "kept_hierarchies": not HAS_HYPRE}
    idle["cholmod_factors"] = not PETSc.Sys.hasExternalPackage("cholmod")
    assert compare(name, PROBLEMS[name]) or idle.get(name)


def test_comparison_notices_a_switch_that_does_nothing():
    assert not compare("quick_tables", PROBLEMS["symmetric_solvers"])
