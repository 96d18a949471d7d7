"""Repeats the steady equations of a drawn problem for several sources, in wild units.

The Jacobian from stored fields must agree with that of one plain solve at a time.

PYTHONPATH=tests python tests/generated/drawn_surveys.py 0 800
"""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from comparison import state_of, try_seeds
from dolfinx import fem
from drawing import draw
from drawn_model import Model, scalar
from plain_reference import WIDTH
from support import comm, scattered, wavy
from surveys import answers, one_by_one

import dolfinx_regls as regls
from dolfinx_regls._fast_paths import dense_jacobian
from dolfinx_regls._problem.problem import compiled_of
from dolfinx_regls._switches import without
from dolfinx_regls._variables.coefficients import owned_entries

LEVELS = (0.5, 1.0, -2.0, 3.0, 0.1)
"""The loads are affine in these, so that they span two dimensions."""


def experiment(model, level, conductivity, points):
    """Its states, and data on the unknown that is solved for last."""
    drawn = model.draw
    swap = {unknown.y: unknown.y.copy() for unknown in model.unknowns}
    values = [ufl.replace(value, swap) for value in model.values]
    swap |= {model.t: fem.Constant(model.mesh, level), model.k: model.k * (1 + conductivity**2)}
    unknowns = [
        SimpleNamespace(**vars(old) | {"y": swap[old.y], "F": ufl.replace(old.F, swap)})
        for old in model.unknowns
    ]
    joined = model.style.blocks in ("list", "space")
    groups = [unknowns] if joined else [[unknown] for unknown in unknowns]
    states = [state_of(model, group, points[:1], None) for group in groups]
    loss = None if drawn.loss == "none" else getattr(regls, drawn.loss)(WIDTH)
    reading = scalar(values[-1]) + model.coupled * scalar(values[0])
    if drawn.seed // 8 % 2 and not {"quadrature", "iso"} & set(drawn.fields):
        zeros = np.zeros(len(points))
        return states, regls.PointResidual(reading, points * drawn.length, zeros, loss=loss)
    dx = ufl.dx(degree=6 if model.dimension < 3 else 4)
    forms = [(w + model.x[0]) * reading / model.length**model.dimension * dx for w in (2.0, 3.0)]
    return states, regls.IntegralResidual(forms, [0.0, 0.0], loss=loss)


def compare(seed):
    """Raise AssertionError if a value differs. Returns whether fields were stored."""
    drawn = draw(seed)
    style = replace(drawn.style, rate=False, controlled_start=False, field_split=False)
    solver = drawn.solver if drawn.solver in ("direct", "own LU") else "auto"
    model = Model(replace(drawn, transient=False, style=style, solver=solver))
    conductivity = wavy(fem.functionspace(model.mesh, ("P", 1) if seed // 8 % 3 else ("DG", 0)))
    points = scattered(3, model.dimension)
    model.scale(True)
    states, data = zip(*(experiment(model, t, conductivity, points) for t in LEVELS), strict=True)
    states = [state for own in states for state in own]
    states += [regls.Interpolation(*model.interpolation)] if model.interpolation else []
    others = model.controls if seed % 2 else []
    units = [np.ones(owned_entries(conductivity).size)]
    for control in others:
        size = owned_entries(control).size if control is model.u else int(comm.rank == 0)
        units.append(np.resize(model.factors(control), size))
    found = []
    # For a dense Jacobian the sources must count as independent, and other products as dear.
    dense = seed % 4 == 2
    work = mock.patch.object(dense_jacobian, "_PER_STATE_ENTRY", 1e6 * dense)
    controls = [conductivity, *others]
    for build in (one_by_one()(regls.Problem), regls.Problem):
        with (
            work,
            without(*["combined_loads"] * dense),
            build(states, controls, data, entity_maps=model.entity_maps) as problem,
        ):
            found.append(answers(problem, np.concatenate(units))[0])
            compiled = compiled_of("test", problem)
            schedule = compiled.reduced().surveys.schedule(compiled.latest.snapshot)
    for reference, own in zip(*found, strict=True):
        allowed = 1e-8 * np.abs(reference).max() + 1e-14
        assert np.abs(own - reference).max() <= allowed, (drawn, own, reference)
    return schedule is not None and all(survey.fields is not None for survey in schedule.surveys)


if __name__ == "__main__":
    try_seeds(lambda seed: "stored" if compare(seed) else "not stored")
