"""What the optimiser asks of a problem min J(u) = ½‖R(u)‖². Every call is collective."""

from typing import Protocol, Self

from mpi4py import MPI

from petsc4py import PETSc

from .._mpi.collective import Mask
from .._petsc.events import Tally


class Metric(Protocol):
    """The symmetric positive definite B in which steps are damped and gradients measured."""

    @property
    def floor(self) -> float:
        """A μ for which GᵀG - μB is known to be positive semidefinite."""

    def matrix(self) -> PETSc.Mat:
        """B."""

    def diagonal(self) -> PETSc.Vec:
        """The diagonal of B."""

    def inverse(self, held: Mask | None) -> PETSc.Mat:
        """About the inverse of B without the `held` rows and columns, which stay zero."""

    def root(self) -> PETSc.Mat:
        """A rectangular L with LᵀL = B."""


class Linearization(Protocol):
    """The first derivatives at one point.

    Products raise StateSolveError if an equation behind them cannot be solved.
    """

    @property
    def gradient(self) -> PETSc.Vec:
        """g = GᵀR."""

    @property
    def noise(self) -> float:
        """The error in J that rounding and the inner solves may cause."""

    def gauss_newton(self, tolerance: float) -> PETSc.Mat:
        """GᵀG, with products of the given relative accuracy."""

    def jacobian(self, tolerance: float) -> PETSc.Mat:
        """G, with products of the given relative accuracy."""

    def residual(self) -> PETSc.Vec:
        """R, in the rows of G."""

    def metric(self) -> Metric:
        """The problem's own metric at this point."""


class Point(Protocol):
    """A value of u at which the constraint has been solved."""

    @property
    def u(self) -> PETSc.Vec: ...

    @property
    def objective(self) -> float: ...

    def decrease_to(self, other: Self) -> float:
        """J here minus J at `other`, with as little cancellation as possible."""

    def linearize(self) -> Linearization: ...


class LeastSquares(Protocol):
    """A reduced problem."""

    @property
    def comm(self) -> MPI.Comm: ...

    @property
    def tally(self) -> Tally: ...

    @property
    def affine(self) -> bool:
        """Whether R is known to be affine in u, so that the Gauss-Newton model is exact."""

    def bounds(self) -> tuple[PETSc.Vec, PETSc.Vec] | None:
        """Lower and upper bounds on u, or None."""

    def evaluate(self, u: PETSc.Vec, near: Point | None) -> Point:
        """Solve the constraint at u, starting from `near`, or raise StateSolveError."""
