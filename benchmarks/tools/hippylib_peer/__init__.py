"""hIPPYlib's Gauss-Newton-CG, on legacy DOLFIN.

In its favour, one factorisation or AMG hierarchy serves all solves of all sources for as long as
the matrix stays the same, the prior omits the set-up for sampling, and CG is tuned for each
problem.
"""

import dolfin as dl
import hippylib as hp
from harness.progress import Progress, Timed
from models.solvers import AMG, MUMPS
from problems.cases import Case

from . import control, interior, survey
from .parts import SOLVERS

# The loosest tolerance of CG. A linear problem is fastest in one accurate Newton step.
CG_TOLERANCE = {"A": 1e-3, "B": 1e-5, "L": 0.03, "M": 0.03} | dict.fromkeys("CFGH", 0.1)
STATEMENTS = {"survey": survey, "elastic": interior, "stokes": interior}


class Model(hp.Model):
    """Tests J at every point where the optimiser evaluates it."""

    progress: Progress

    def cost(self, x: list[dl.Vector]) -> list[float]:
        costs = super().cost(x)
        self.progress.check(costs[0])
        return costs


def prepare(case: Case, linear_solver: str = "auto") -> Timed:
    dl.set_log_level(dl.LogLevel.WARNING)
    options = {"auto": SOLVERS[case.name], "direct": MUMPS, "amg": AMG}[linear_solver]
    set_up = STATEMENTS.get(case.kind, control).prepare(case, options)

    def optimise(progress: Progress) -> None:
        model = Model(*set_up(progress))
        model.progress = progress
        x = model.generate_vector()
        x[hp.PARAMETER][:] = float(case.kind == "elliptic")
        settings = hp.ReducedSpaceNewtonCG_ParameterList()
        settings["GN_iter"] = settings["max_iter"] = settings["cg_max_iter"] = 1000
        settings["cg_coarse_tolerance"] = CG_TOLERANCE[case.name]
        settings["rel_tolerance"], settings["abs_tolerance"] = 1e-10, 0.0
        settings["gdm_tolerance"] = 1e-9 if case.has_readings else 1e-18  # about 1e-11 of J
        settings["print_level"] = -1
        hp.ReducedSpaceNewtonCG(model, settings).solve(x)

    return optimise
