"""An entry of a Constant that is zero but for noise is told from one that is small and stale."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import comm

from dolfinx_regls import InputError, Problem, Residual, TransientState

MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])


def objective(update):
    line = mesh.create_unit_interval(comm, 4)
    V = fem.functionspace(line, ("Lagrange", 1))
    y, k, b = fem.Function(V), fem.Constant(line, 1.0), fem.Constant(line, [1.0, 0.0])
    F = (k * y - b[0] - b[1]) * ufl.TestFunction(V) * ufl.dx
    times = np.linspace(0, 1, 4)
    state = TransientState(F, y, None, times=times, on_step=lambda t: update(t, b.value))
    return Problem(state, k, Residual(y, at=1.0)).objective()


def iterated(t, b):
    while abs(residual := MATRIX @ (np.array([1 + t, 0]) - b)).max() > 1e-12:
        b += residual / np.diag(MATRIX)


def stale(t, b):
    if t > 0.5:
        b[1] = 1e-13 * t


def summed(t, b):
    b[1] += 1e-13 * (t > 0.5)


def test_an_iteration_from_the_last_answer_is_accepted():
    assert objective(iterated) == pytest.approx(2)


@pytest.mark.parametrize("update", [stale, summed])
def test_an_entry_as_small_as_that_noise_must_still_repeat(update):
    with pytest.raises(InputError, match="differ from one visit to the next"):
        objective(update)
