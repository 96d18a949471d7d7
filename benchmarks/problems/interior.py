"""What all tools share of L and M: the grid of the readings, the loads and the integrands.

`ufl` is an argument, since legacy DOLFIN has a UFL of its own.
"""

from typing import Any

import numpy as np
import scipy.sparse

GRID = (np.indices([8] * 3).reshape(3, -1).T + 0.5) / 8
SIGMA = 1e-4  # 2 % of the root mean square of L's readings, and 3 % of that of M's
TRACTION = (0.002, 0.0, -0.01)
POISSON = 0.3
STABILISATION = 1 / 48  # the usual 1/12, for cells that are about half a spacing thick


def readings(sampling: scipy.sparse.csr_matrix, components: int) -> scipy.sparse.csr_matrix:
    """The matrix that reads the first three of so many components, from that for one."""
    return scipy.sparse.kron(sampling, scipy.sparse.eye(3, components), "csr")


def elasticity(ufl: Any, y: Any, v: Any, u: Any) -> Any:
    shear = ufl.inner(ufl.sym(ufl.grad(y)), ufl.sym(ufl.grad(v)))
    volume = POISSON / (1 - 2 * POISSON) * ufl.div(y) * ufl.div(v)
    return ufl.exp(u) / (1 + POISSON) * (shear + volume)


def density(ufl: Any, x: Any) -> Any:
    """The excess over a reference: a light plume in the middle, and a slope from side to side."""
    return x[0] - 0.5 - 2 * ufl.exp(-10 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))


def on_walls(x: np.ndarray) -> np.ndarray:
    """The sides and the bottom of the tank."""
    return np.isclose(x[2], 0) | np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5)


def split(ufl: Any, y: Any) -> tuple[Any, Any]:
    """The velocity and the pressure in a vector of four components."""
    return ufl.as_vector([y[0], y[1], y[2]]), y[3]


def stokes(ufl: Any, trial: Any, test: Any, u: Any, h: Any) -> Any:
    """`trial` and `test` are pairs of a velocity and a pressure, and h is the lattice's spacing."""
    (w, p), (v, q) = trial, test
    friction = 2 * ufl.exp(u) * ufl.inner(ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(v)))
    return friction - p * ufl.div(v) - q * ufl.div(w) - stabilisation(ufl, p, q, u, h)


def stabilisation(ufl: Any, p: Any, q: Any, u: Any, h: Any) -> Any:
    return STABILISATION * h**2 * ufl.exp(-u) * ufl.inner(ufl.grad(p), ufl.grad(q))


def schur_mass(ufl: Any, p: Any, q: Any, u: Any) -> Any:
    """What eliminating the velocity adds to the pressure's block, about."""
    return -ufl.exp(-u) / 2 * p * q
