"""Eliminates the parameters beside a field from the model, as variable projection does.

A field can often do what a parameter does, as a log-conductivity can shift by a constant. Only
their regularisers then tell the two apart, along a valley that is narrow and curved. A damped or
rough step shares the work between them, and many steps must walk back along the valley.

So the parameters c follow each change f of the other entries: c changes by -Kf, with
K = H_cc⁻¹H_cf. In the variables (f, c + Kf) = Tu the Hessian is block diagonal, with a Schur
complement for f. Steps are damped and preconditioned in those variables, by the metric TᵀBT.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._mpi.collective import Array, Mask, total
from .._petsc.matrices import as_product, shell
from .objective import Metric, ResidualLinearization
from .parameters import LEAST_SQUARE, Parameters

_ACCURACY = 1e-6
"""The tolerance of the products that give K. Its square is left of the parameters' curvature."""
_COLLINEAR = 1e-4
"""This share of its diagonal is added to H_cc, which may be singular. It is a hundred times the
error of the products."""
_NARROW = 100.0
"""The valley is narrow if some parameter's entry of H is so many times its entry of B.

That is about how far the data outweigh the fields' regularisers. With weaker data, elimination
saves no step, and costs its products.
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
        damping: The parameters' entries of B. They are added to H_cc, so that a parameter which
            hardly matters does not follow far.
    """

    def __init__(
        self, comm: MPI.Comm, plain: Metric, parameters: Parameters, images: Array, damping: Array
    ) -> None:
        self._comm, self._parameters, self.plain = comm, parameters, plain
        self.floor, self.rescaling = 0.0, 1.0
        self.least_curvature, self.diagonal = plain.least_curvature, plain.diagonal
        block = parameters.gather(images)
        added = _COLLINEAR * np.abs(block.diagonal()) + damping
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


def eliminating(
    comm: MPI.Comm, plain: Metric, parameters: Parameters, derivatives: ResidualLinearization[Any]
) -> Metric:
    """The metric in which the parameters follow; or the `plain` one, if the valley is wide."""
    diagonal = plain.diagonal()
    damping = parameters.gather(diagonal.array_r)
    diagonal.destroy()
    if not (derivatives.column_norms() ** 2 >= _NARROW * damping).any():
        return plain
    product = as_product(derivatives.hessian(_ACCURACY))
    images = np.array([product(parameters.spread(unit)) for unit in np.eye(parameters.count)])
    return EliminatingMetric(comm, plain, parameters, images, damping)
