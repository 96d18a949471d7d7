"""SciPy's least_squares with forward differences, on the calibration in plain DOLFINx.

In its favour, Newton's method starts each load step from that step's last solution, and keeps its
factorisation while it converges fast. A difference then takes one or two solves for each step.
"""

import numpy as np
import scipy.optimize
from harness.progress import Progress, Timed
from models import calibration
from problems.cases import Case

LEAST_SQUARES = {"x_scale": "jac", "ftol": 1e-12, "xtol": 1e-12, "gtol": None}
STEP = 3e-5  # relative, and well above the tolerance of Newton's method


def prepare(case: Case) -> Timed:
    forward, (values, sigma) = calibration.Forward(case), calibration.data(case)

    def optimise(progress: Progress) -> None:
        def residual(moduli: np.ndarray) -> np.ndarray:
            misfits = ((forward(moduli) - values) / sigma).ravel()
            progress.linear_solves = forward.linear_solves
            if np.isfinite(misfits).all():
                progress.check(0.5 * misfits @ misfits)
            return misfits

        scipy.optimize.least_squares(residual, calibration.START, diff_step=STEP, **LEAST_SQUARES)

    return optimise
