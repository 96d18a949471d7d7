"""What is wrong in one group is raised in all, and the problem can be used afterwards."""

import gc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ensembles import IS_LAST, both, dx, ensemble, experiments, problem_of
from support import comm, dofs_where, left, solve, submesh

import dolfinx_regls as regls
from dolfinx_regls import Constraint, Control, InputError, Residual
from dolfinx_regls._mpi.communicators import count_free
from dolfinx_regls._petsc.matrices import CONTEXTS

pytestmark = pytest.mark.skipif(ensemble.size == 1, reason="needs several groups")


def moved(p):
    p.domain.geometry.x[:, 1] *= 1.001
    return {}


def other_start(p):
    p.m.x.array[:] += 0.01
    return {}


def other_element(p):
    w = fem.Function(fem.functionspace(p.domain, ("DG", 0)))
    return {"controls": [w, p.c], "residuals": [*p.misfits, Residual(w)]}


FAULTS = {
    "the coordinates of a mesh": moved,
    r"the values of controls\[0\]": other_start,
    r"the kind of controls\[0\]": other_element,
    "the number of controls": lambda p: {"controls": [p.m]},
    "whether there are bounds": lambda p: {"controls": [Control(p.m, lower=-1.0), p.c]},
    "the dofs that the bcs": lambda p: {
        "controls": [Control(p.m, bcs=fem.dirichletbc(p.m, dofs_where(p.V, left))), p.c]
    },
    "the number of residuals without a state": lambda p: {"residuals": p.misfits},
    r"a residual without a state: residuals\[2\] of group 0": lambda p: {
        "residuals": [*p.misfits, Residual(p.m - 1)]
    },
    "the constraints without a state": lambda p: {"constraints": Constraint(p.m * dx, upper=1.0)},
}


@pytest.mark.three_ranks
@pytest.mark.parametrize("what", FAULTS)
def test_groups_that_differ_are_refused(what):
    p = experiments("survey")
    options = FAULTS[what](p) if IS_LAST else {}
    with pytest.raises(InputError, match=f"groups of the ensemble differ in {what}"):
        solve(problem_of(p, **options))


def test_meshes_of_different_sizes_are_refused():
    with pytest.raises(InputError, match="cells of their meshes: 32 in group 0, but 50"):
        problem_of(experiments("survey", n=4 + IS_LAST))


def test_constraints_on_different_expressions_are_refused():
    p = experiments("survey")
    with pytest.raises(InputError, match="values of a constraint without a state"):
        solve(problem_of(p, constraints=Constraint((1 + IS_LAST) * p.m * dx, upper=1.0)))


def test_a_later_change_is_refused_until_it_is_undone():
    p = experiments("survey")
    problem = problem_of(p, controls=[p.m, Control(p.c, upper=5.0)])
    before = problem.objective()
    p.c.value += IS_LAST
    with pytest.raises(InputError, match=r"values of controls\[1\]: by up to 1 between groups 0"):
        problem.gradient()
    p.c.value = 0.8 * (1 + 1e-13 * IS_LAST)
    assert problem.objective() == pytest.approx(before, rel=1e-12)
    assert float(p.c) == 0.8
    with pytest.raises(InputError, match="but another does something else"):
        problem.gradient() if IS_LAST else problem.objective()


def test_a_group_without_an_experiment_is_refused():
    p = experiments("survey")
    p.states = [] if IS_LAST else p.states
    with pytest.raises(InputError, match="each group of an ensemble needs at least one"):
        problem_of(p)


def test_a_control_must_appear_in_some_group():
    p = experiments("survey")
    with pytest.raises(InputError, match=r"controls\[2\].* appears nowhere"):
        problem_of(p, controls=[*p.controls, fem.Constant(p.domain, 1.0)])


def test_wrong_communicators_are_refused():
    with pytest.raises(InputError, match="ranks that share one mesh"):
        problem_of(experiments("survey", numbers=[0], ranks=comm), ensemble=comm)
    with pytest.raises(InputError, match="must be an MPI communicator"):
        problem_of(experiments("survey"), ensemble=MPI.COMM_NULL)


@pytest.mark.three_ranks
@pytest.mark.skipif(comm.size != 3, reason="needs three ranks")
def test_groups_of_different_sizes_are_refused():
    uneven = comm.Split(comm.rank // 2)
    with pytest.raises(InputError, match="groups of 1 and of 2 ranks"):
        problem_of(
            experiments("survey", numbers=[0], ranks=uneven), ensemble=comm.Split(uneven.rank)
        )


def test_bad_data_in_one_group_are_raised_in_all():
    p = experiments("survey")
    problem = problem_of(p)
    before, p.load.x.array[0] = p.load.x.array[0], np.nan if IS_LAST else p.load.x.array[0]
    with pytest.raises(InputError, match=rf"\[group {ensemble.size - 1}\] There is NaN"):
        solve(problem)
    p.load.x.array[0] = before
    assert solve(problem).converged


def test_a_bad_argument_of_one_group_is_raised_in_all():
    with pytest.raises(InputError, match="callback must be a function"):
        solve(problem_of(experiments("survey")), callback=3 if IS_LAST else None)


def test_a_group_may_begin_with_a_state_on_a_submesh():
    p = experiments("survey")
    if IS_LAST:
        part, _ = submesh(p.domain, 2, lambda x: x[0] < 0.51)
        W = fem.functionspace(part, ("Lagrange", 1))
        w = fem.Function(W)
        p.states.insert(0, regls.State((w - 1) * ufl.TestFunction(W) * dx(domain=part), w))
    assert solve(problem_of(p, controls=p.c, residuals=p.misfits)).converged


def test_an_error_in_one_callback_is_raised_in_all_groups():
    with pytest.raises(ZeroDivisionError):
        solve(problem_of(experiments("survey")), callback=lambda _: 1 / (not IS_LAST) < 0)


def test_a_trial_that_fails_in_one_group_is_rejected_by_all():
    """The first steps lead to a negative c, of which one experiment takes the logarithm."""

    def fit(p):
        data = [
            regls.IntegralResidual(ufl.ln(p.c + 0 * y) * y * dx if k == 1 else y * dx, [-9.0])
            for k, y in zip(p.numbers, p.ys, strict=True)
        ]
        return solve(problem_of(p, controls=p.c, residuals=data), preset="paper")

    result, expected = map(fit, both("survey"))
    assert any(record.rho is None and "[group 1]" in record.note for record in result.history)
    assert result.objective == pytest.approx(expected.objective, rel=1e-9)


def test_closed_ensembles_leave_nothing_behind():
    p, left_over = experiments("survey"), []
    for _ in range(4):
        with problem_of(p) as problem:
            p.c.value = 0.8
            solve(problem)
        gc.collect()
        left_over.append((len(CONTEXTS), count_free(comm, 3000)))
    assert left_over[-1] == left_over[1]
