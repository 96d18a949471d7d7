"""Keeps the large matrices of the metric from a factorisation, or else tells the user of it."""

import ufl
from petsc4py import PETSc

from .._mpi.collective import warn
from .._petsc.methods import Plan, calls_for_multigrid, is_huge
from .._petsc.polynomial import Polynomial
from .._variables.spaces import parts_of
from .._variables.variable import Variable
from .solvers import PREFIX


def is_large(matrix: PETSc.Mat, plan: Plan) -> bool:
    """Return whether the plan would factorise a matrix whose size calls for multigrid."""
    large = calls_for_multigrid(matrix.getSize()[0], matrix.comm.size, plan.dimension)
    return large and plan.factorises and plan.options.get("pc_type") is None


def suits_multigrid(matrix: PETSc.Mat, plan: Plan, variable: Variable) -> bool:
    """Return whether multigrid is worth trying on a matrix of at most second order.

    In H(curl) and H(div), the derivative has a null space that algebraic multigrid knows nothing
    of. There the mass term must dominate, which a trial of Jacobi's method shows.
    """
    parts = parts_of(variable.coefficient.ufl_element())
    if not any(part.element.sobolev_space in (ufl.HCurl, ufl.HDiv) for part in parts):
        return True
    trial = Polynomial.fit(matrix, "jacobi", plan)
    if trial is not None:
        trial.destroy()
    return trial is not None


class Announcer:
    """Tells of the factorisations for one control's regulariser that are too large to keep quiet.

    The optimiser's go into the log, and get a warning if they are huge. Those for `laplace`, which
    has no log, always get a warning.

    Attributes:
        lines: The lines for the log.
    """

    def __init__(self, control: Variable, plan: Plan, *, exact: bool) -> None:
        self._control, self._plan, self._exact = control, plan, exact
        self.lines: list[str] = []

    def __call__(self, size: int, reason: str) -> None:
        """Take note of a factorisation with so many rows, before it starts."""
        control, dimension = self._control, self._plan.dimension
        sizes = (size, control.comm.size, dimension)
        if self._plan.options.get("pc_type") is not None or not calls_for_multigrid(*sizes):
            return
        line = (
            f"a matrix of {size:,} rows is factorised for the regulariser of the {control.label}, "
            f"since multigrid does not suit {reason}"
        )
        if line in self.lines:
            return
        self.lines.append(line)
        if self._exact or is_huge(*sizes):
            remedy = 'Problem(metric="l2") needs no factorisation, but more solves'
            if self._exact:
                remedy = "A MaternPrior alone, on a continuous control without bcs, needs none"
            warn(
                f"A{line[1:]}. That may take much memory and time. {remedy}. Or set the PETSc "
                f'option {PREFIX}pc_type to "lu", to say that this is meant.'
            )
