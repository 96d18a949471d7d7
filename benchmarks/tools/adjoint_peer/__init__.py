"""dolfinx-adjoint, with L-BFGS in the regulariser's inner product or with SciPy's optimisers.

In its favour, the regulariser is an assembled matrix and not on the tape, data and boundary
conditions are not differentiated, and J is tested at every trial point before its gradient is
computed. Constant matrices are factorised once. In G, H, J, L and M, all sources, steps and
adjoints share one assembled matrix and its solver for each value of the control; see blocks.py.
Krylov methods start from the solution at the last control.
"""

from harness.progress import Timed
from problems.cases import Case

from . import optimisers, tapes
from .objective import Objective

TAPES = {
    "survey": tapes.SurveyTape,
    "calibration": tapes.CalibrationTape,
    "waveform": tapes.WaveformTape,
    "elastic": tapes.InteriorTape,
    "stokes": tapes.InteriorTape,
}


def prepare(case: Case, method: str, **options: str) -> Timed:
    tape = TAPES.get(case.kind, tapes.ControlTape)(case, **options)
    minimise = getattr(optimisers, f"minimise_with_{method}")
    return lambda progress: minimise(Objective(case, tape.model, tape, progress))
