"""One forward solve in plain DOLFINx, of all sources and steps: the unit of a problem's cost."""

import importlib

from dolfinx import fem
from harness.progress import Progress, Timed
from models import control
from problems.cases import Case


def prepare(case: Case, linear_solver: str = "auto") -> Timed:
    if case.has_readings:
        forward = importlib.import_module(f"models.{case.kind}").Forward(case)

        def simulate(progress: Progress) -> None:
            forward()
            progress.linear_solves = forward.linear_solves

        return simulate

    model, options = control.make_model(case), control.good_options(case, linear_solver)
    y, u = fem.Function(model.V), fem.Function(model.V)
    u.x.array[:] = model.start

    def solve(progress: Progress) -> None:
        progress.linear_solves = control.solve_forward(model, y, u, options)

    return solve
