"""Compares J and the gradient of drawn problems, in wild units, with a plain reference.

PYTHONPATH=tests python tests/generated/comparison.py 0 2000
"""

import gc
import re
import sys
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from drawing import SOLVERS, draw
from drawn_model import TIMES, Model, flat
from plain_reference import WIDTH, Reference
from support import comm, solve

import dolfinx_regls as regls
from dolfinx_regls._forms import assembly
from dolfinx_regls._forms.variables import entries, owned_entries, update_ghosts
from dolfinx_regls._petsc.backend import Backend
from dolfinx_regls._petsc.units.magnitudes import Magnitudes
from dolfinx_regls._terms.kinds import integral_terms


@contextmanager
def without_shortcuts():
    with ExitStack() as stack:
        for owner, name, value in (
            (Magnitudes, "is_symmetric", lambda *_: False),
            (Backend, "has_old_factor", lambda *_: False),
            (assembly, "_WORTH_DROPPING", 2.0),
            (integral_terms, "SquareForms", lambda *_: None),
        ):
            stack.enter_context(mock.patch.object(owner, name, value))
        yield


def terms_of(model):
    """A misfit for each field, and a regulariser, as `Reference` takes them."""
    drawn, degree = model.draw, 3 + (model.draw.cell == "tetrahedron")  # with positive weights
    rule = {"domain": model.mesh, "metadata": {"quadrature_degree": degree}}
    cells = ufl.Measure("dx", subdomain_data=model.tags, **rule)
    measures = {name: ufl.Measure(name, **rule) for name in ("dx", "ds", "dS")}
    measure = (measures | {"dx(tag)": cells(1), "points": None})[drawn.measure]
    terms = []
    for value in model.values:
        misfit = ufl.as_vector([entry - 0.3 * model.x[0] ** 2 for entry in flat(value)])
        if drawn.measure == "dS":
            misfit = misfit("+") + 0.5 * misfit("-")
        terms.append((misfit, measure, drawn.loss, True))
    return [*terms, (0.1 * model.sources[-1], measures["dx"], "none", False)]


def stated(model, terms, points, random):
    """The Problem in the drawn units, with its lists in any order."""
    drawn, states, residuals = model.draw, [], []
    for unknown in model.unknowns:
        unknown.y.x.array[:] = 0.0
        settings = SOLVERS[drawn.solver]
        if drawn.transient:
            timing = {"initial": unknown.initial, "times": TIMES, "time": model.t, "dt": model.dt}
            arguments = (unknown.F, unknown.y, unknown.y_prev, unknown.bcs)
            states.append(regls.TransientState(*arguments, **timing, **settings))
        else:
            states.append(regls.State(unknown.F, unknown.y, unknown.bcs, **settings))
    for expr, measure, name, _ in terms:
        loss = None if name == "none" else getattr(regls, name)(WIDTH)
        if measure is None:
            times = TIMES[1:] if drawn.transient else None
            values = np.zeros((*[3] * drawn.transient, len(points), *expr.ufl_shape))
            where = points * drawn.length
            residuals.append(regls.PointResidual(expr, where, values, times=times, loss=loss))
        else:
            weight = drawn.length ** ((measure.integral_type() != "cell") - model.dimension)
            residuals.append(regls.Residual(expr, measure, weight=weight, loss=loss))
    lists = [
        [items[i] for i in random.permutation(len(items))]
        for items in (states, model.controls, residuals)
    ]
    return regls.Problem(*lists, memory_budget=2e9 * drawn.shortcuts)


def slopes_by_differences(reference, model, directions):
    slopes = []
    for control, direction in directions:
        values, sides = entries(control), []
        kept = values.copy()
        for step in (1e-5, -1e-5):
            values[: direction.size] += step * direction
            update_ghosts(control)
            sides.append(reference())
            values[:] = kept
        slopes.append((sides[0] - sides[1]) / 2e-5)
    return np.array(slopes)


def slopes_of(problem, model, directions):
    gradient, parts = problem.gradient().array, {}
    for control in (control.u for control in problem.controls):
        size = owned_entries(control).size * (control is model.u or comm.rank == 0)
        parts[id(control)], gradient = gradient[:size], gradient[size:]
    slopes = []
    for control, direction in directions:
        part = parts[id(control)]
        factors = np.broadcast_to(model.factors(control), entries(control).shape)
        slopes.append(comm.allreduce(part @ (factors[: part.size] * direction[: part.size])))
    return np.array(slopes)


def directions_of(model):
    """One for each field of each control, so that a small one cannot hide."""
    size = owned_entries(model.u).size
    wave, factors = 1 + np.sin(np.arange(size) ** 2.0), model.factors(model.u)[:size]
    units = model.draw.control_units[: len(model.draw.controls)]
    directions = [(model.u, wave * (factors == unit)) for unit in units]
    return directions + [(constant, np.ones(1)) for constant in model.controls[1:]]


def compare(seed):
    """Raise AssertionError if a value is wrong. Returns what was done, or why it was refused."""
    drawn = draw(seed)
    model, random = Model(drawn), np.random.default_rng(seed)
    terms, directions = terms_of(model), directions_of(model)
    reference = Reference(model, terms)
    points = reference.at_sensors(model.x)() if drawn.measure == "points" else None
    objective, slopes = reference(), slopes_by_differences(reference, model, directions)
    model.scale(True)
    with ExitStack() as stack:
        if not drawn.shortcuts:
            stack.enter_context(without_shortcuts())
        problem = stack.enter_context(stated(model, terms, points, random))
        try:
            found, found_slopes = problem.objective(), slopes_of(problem, model, directions)
            report = regls.taylor_test(problem) if seed % 4 == 0 else None
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Not converged|No solver used")
                result = solve(problem, max_iterations=2) if seed % 4 == 1 else None
        except regls.StateSolveError as error:
            # Multigrid and Jacobi do not suit every operator. They may fail, if they say so.
            if drawn.solver not in ("amg", "own GMRES"):
                raise
            cause = re.sub(r" after \d+ iterations.*|[;.,] .*", "", str(error).split(": ", 1)[1])
            return f"refused: {cause}"
    assert abs(found / objective - 1) < 1e-8, (drawn, found, objective)
    allowed = 1e-6 * np.abs(slopes) + 1e-8 * objective
    assert (np.abs(found_slopes - slopes) < allowed).all(), (drawn, found_slopes, slopes)
    assert report is None or report.passed, (drawn, report)
    if result is not None:  # by warm starts and extrapolation
        model.scale(False)
        assert abs(result.objective / reference() - 1) < 1e-8, (drawn, result.objective)
    return "right"


if __name__ == "__main__":
    warnings.simplefilter("error", regls.ReglsWarning)
    outcomes = Counter()
    for number in range(*map(int, sys.argv[1:])):
        try:
            outcome = compare(number)
        except Exception as error:
            outcome = "FAILED"
            if comm.rank == 0:
                print(f"seed {number}: {error!r}", flush=True)
        outcomes[outcome] += 1
        gc.collect()
    if comm.rank == 0:
        print(dict(outcomes))
    sys.exit(outcomes["FAILED"] > 0)
