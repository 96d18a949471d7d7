"""NIST's nonlinear regression sets, from both official starts, with the default settings."""

import json

import numpy as np
import pytest
import ufl
from algebraic import minimize
from dolfinx import fem, mesh
from support import DATA, comm, field, solve

import dolfinx_regls as regls

SETS = json.loads((DATA / "nist.json").read_text())


@pytest.mark.driver
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", SETS)
def test_six_digits(name, start):
    data = SETS[name]
    names = {"pi": np.pi, "exp": np.exp, "sin": np.sin, "cos": np.cos, "atan": np.arctan}
    names |= {key: np.array(values) for key, values in data["inputs"].items()}

    def misfit(b):
        return (eval(data["model"], names | {"b": b}) - data["y"]) / data["noise"]

    outcome, seen = minimize(misfit, data["starts"][start])
    assert outcome.converged
    np.testing.assert_allclose(seen[-1], data["certified"], rtol=1e-6)


@pytest.mark.parametrize("name", ["BoxBOD", "Lanczos3", "MGH10"])
def test_six_digits_through_a_state(name):
    """Each observation is a cell."""
    data = SETS[name]
    count = len(data["y"])
    V = fem.functionspace(mesh.create_interval(comm, count, [0, count]), ("DG", 0))
    y, b = fem.Function(V), fem.Constant(V.mesh, data["starts"][0])
    x = field(V, lambda p: np.array(data["inputs"]["x"])[p[0].astype(int)])
    F = (y - eval(data["model"], {"b": b, "x": x, "exp": ufl.exp})) * ufl.TestFunction(V) * ufl.dx
    sensors = regls.PointResidual(y, np.arange(count) + 0.5, data["y"], sigma=data["noise"])
    assert solve(regls.Problem(regls.State(F, y), b, sensors)).converged
    np.testing.assert_allclose(b.value, data["certified"], rtol=1e-6)
