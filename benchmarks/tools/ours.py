"""dolfinx_regls with its default settings: this tree's, or a release that is on the path."""

from collections.abc import Callable
from typing import Any

from dolfinx import fem
from harness.progress import Progress, Timed
from models.plain import dx
from problems.cases import Case

import dolfinx_regls as regls

from .statements import state


def chi_squared(problem: regls.Problem) -> Callable[[float], float]:
    """Takes J to the mean squared misfit of the first residual, at the controls' present values."""
    readings, *penalties = problem.residuals
    form = fem.form(sum(term.weight * term.expr**2 * dx for term in penalties))
    comm = problem.controls[0].u.function_space.mesh.comm
    return lambda J: (2 * J - comm.allreduce(fem.assemble_scalar(form))) / readings.values.size


def prepare(case: Case, verbose: bool = False, max_iterations: int = 300, **options: Any) -> Timed:
    set_up = state(case, **options)

    def optimise(progress: Progress) -> None:
        def callback(record: regls.Record) -> bool:
            progress.linear_solves = record.counts.linear_solves
            return progress.record(measure(record.objective))

        problem = set_up()
        measure = chi_squared(problem) if case.kind == "resistivity" else float
        settings = {"eps_g": 1e-8} if progress.until == "tight" else {}
        settings |= {"max_iterations": max_iterations, "verbose": verbose}
        result = regls.solve(problem, callback=callback, **settings)
        progress.linear_solves = result.counts.linear_solves
        if case.kind != "resistivity":
            progress.initial = result.initial_objective

    return optimise
