"""Eliminates the parameters beside a field from the model, as variable projection does.

A field can often do what a parameter does, as a log-conductivity can shift by a constant. Only
their regularisers then tell the two apart, along a valley that is narrow and curved. A damped or
rough step shares the work between them, and many steps must walk back along the valley.

So the parameters c follow each change f of the other entries: c changes by -Kf, with
K = H_cc⁻¹H_cf. In the variables (f, c + Kf) = Tu the Hessian is block diagonal, with a Schur
complement for f. Steps are damped and preconditioned in those variables, by the metric TᵀBT.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array, Mask, total
from .._petsc.matrices import as_product, shell
from .objective import Metric
from .parameters import LEAST_SQUARE, Parameters

ACCURACY = 1e-6
"""The tolerance of the products that give K. Its square is left of the parameters' curvature."""
_COLLINEAR = 1e-4
"""This share of its diagonal is added to H_cc, which may be singular. It is a hundred times the
error of the products."""
_RELUCTANCE = 1e-4
"""This share of (‖R‖/|p|)² is added too, for a parameter p that hardly matters.

To follow a step that removes all of R, p then changes by at most fifty times its size. A smaller
share lets such a parameter hold the field back, and a larger one keeps others from following.
"""


@dataclass(frozen=True)
class Shear:
    """The map x ↦ x + Kx on a vector, or on each row of an array, where K = `weights` `coupling`.

    K takes the `free` entries that are no parameters to the parameters. So -K gives the inverse.
    """

    comm: MPI.Comm
    parameters: Parameters
    weights: Array
    coupling: Array
    free: Mask | bool

    def apply(self, x: Array, sign: float) -> Array:
        """x ± Kx."""
        loads = total(self.comm, (self.free * x) @ self.coupling.T)
        return x + self.parameters.spread(sign * loads @ self.weights)

    def adjoint(self, x: Array, sign: float) -> Array:
        """x ± Kᵀx."""
        return x + self.free * (sign * self.parameters.gather(x) @ self.weights @ self.coupling)


class EliminatingMetric:
    """TᵀBT for a `plain` metric B. The figures that need not be exact are those of B.

    Args:
        comm: The ranks.
        plain: B.
        parameters: The entries that follow the others.
        images: H times the unit vector of each parameter, as rows. They are overwritten.
        by_size: (‖R‖/|p|)² for each parameter p, or zero where p has no size.
    """

    def __init__(
        self, comm: MPI.Comm, plain: Metric, parameters: Parameters, images: Array, by_size: Array
    ) -> None:
        self._comm, self._parameters, self.plain = comm, parameters, plain
        self.floor, self.rescaling = 0.0, 1.0
        self.least_curvature, self.diagonal = plain.least_curvature, plain.diagonal
        block = parameters.gather(images)
        added = _COLLINEAR * np.abs(block.diagonal()) + _RELUCTANCE * by_size
        self._block = (block + block.T) / 2 + np.diag(added)
        images *= parameters.spread(np.ones(parameters.count)) == 0
        self._coupling, self._size = images, images.shape[1]

    def has_curvature_bound(self) -> bool:
        return False

    def shear(self, active: Mask | None) -> Shear:
        """T for the problem in which the `active` entries are fixed."""
        squares = self._block.diagonal()
        moving = (squares > LEAST_SQUARE) & (squares < np.inf)
        if active is not None:
            moving &= self._parameters.gather(active) == 0
        part, weights = np.ix_(moving, moving), np.zeros_like(self._block)
        units = np.outer(*[np.sqrt(squares[moving])] * 2)
        weights[part] = np.linalg.pinv(self._block[part] / units, hermitian=True) / units
        free = True if active is None else ~active
        return Shear(self._comm, self._parameters, weights, self._coupling, free)

    def matrix(self) -> PETSc.Mat:
        shear, plain = self.shear(None), as_product(self.plain.matrix())
        shape = (self._size, self._size)
        return shell(self._comm, shape, lambda x: shear.adjoint(plain(shear.apply(x, 1)), 1))

    def inverse(self, active: Mask | None) -> PETSc.Mat:
        shear, plain = self.shear(active), as_product(self.plain.inverse(active))
        shape = (self._size, self._size)
        return shell(self._comm, shape, lambda x: shear.apply(plain(shear.adjoint(x, -1)), -1))

    def root(self) -> PETSc.Mat:
        shear, root = self.shear(None), self.plain.root()
        forward, backward = as_product(root), as_product(root, adjoint=True)
        return shell(
            self._comm,
            root.getLocalSize(),
            lambda x: forward(shear.apply(x, 1)),
            lambda rows: shear.adjoint(backward(rows), 1),
        )
