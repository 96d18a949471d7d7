"""Compares longer runs of drawn problems in memory, recomputed, spilled and without fast paths.

PYTHONPATH=tests python tests/generated/memory_limits.py 0 2000
"""

import tempfile
import warnings
from contextlib import ExitStack, contextmanager
from unittest import mock

from mpi4py import MPI  # noqa: F401

import numpy as np
from comparison import stated, terms_of, try_seeds
from drawing import draw
from drawn_model import Model, entries
from plain_reference import Reference
from support import comm, solve

import dolfinx_regls as regls
from dolfinx_regls._fast_paths import steps
from dolfinx_regls._switches import without
from dolfinx_regls._workspace import budget

TIMES = np.linspace(0, 1, 25)
WAYS = ("in memory", "recomputed", "spilled", "plain")


@contextmanager
def limited(way):
    """The arguments of a Problem that keeps its steps in this way."""
    with ExitStack() as stack:
        # The runs are too short to repay a tensor, and too small to need recomputing.
        stack.enter_context(
            mock.patch.multiple(steps, _STEPS_PER_ASSEMBLY=0, _ENTRIES_PER_STEP=1e3)
        )
        if way == "recomputed":
            stack.enter_context(mock.patch.object(budget, "SMALL", 0))
        if way == "plain":
            stack.enter_context(without("affine_residuals", "cell_tensor"))
        memory = {"memory_budget": 0 if way in ("recomputed", "spilled") else 2e9}
        if way == "spilled":
            memory["scratch"] = stack.enter_context(tempfile.TemporaryDirectory())
        yield memory


def results(way, model, parts):
    """J and the gradient, and J after a step."""
    with ExitStack() as stack:
        memory = stack.enter_context(limited(way))
        random = np.random.default_rng(model.draw.seed)
        problem = stack.enter_context(stated(model, *parts, random, TIMES, **memory))
        held = problem._compiled.reduced().memory.budget
        assert held.in_memory == (way in ("in memory", "plain"))
        assert bool(held.strides) == (way == "recomputed")
        start = [entries(control).copy() for control in model.controls]
        found = [problem.objective(), np.concatenate(comm.allgather(problem.gradient().array))]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Not converged|No solver used|J hardly")
            found.append(solve(problem, max_iterations=1).objective)
        for control, values in zip(model.controls, start, strict=True):
            entries(control)[:] = values
    return found


def compare(seed):
    """Raise AssertionError if the runs differ. Returns what was done."""
    if not (drawn := draw(seed)).transient:
        return "steady"
    model = Model(drawn)
    reference = Reference(model, terms := terms_of(model))
    points = reference.at_sensors(model.x)() if drawn.measure == "points" else None
    loads = reference.at_sensors(model.x, loads=True)() if drawn.style.point_sources else None
    model.scale(True)
    try:
        runs = {way: results(way, model, (terms, points, loads)) for way in WAYS}
    except regls.StateSolveError:
        if drawn.solver not in ("amg", "own GMRES"):
            raise
        return "refused"
    objective, gradient, after = runs.pop("in memory")
    # Each entry against its own size where it has one, since the controls' units differ.
    for way, (other_objective, other_gradient, other_after) in runs.items():
        assert abs(other_objective / objective - 1) < 1e-8, (way, drawn)
        off = np.abs(other_gradient - gradient) > 1e-5 * np.abs(gradient)
        assert (np.abs(gradient[off]) < 1e-4 * np.abs(gradient).max()).all(), (way, drawn)
        assert off.mean() < 0.5, (way, drawn)
        assert abs(other_after / after - 1) < 1e-5, (way, drawn, after, other_after)
    limited = (runs[way] for way in ("recomputed", "spilled"))
    same = all(objective == J and np.array_equal(g, gradient) for J, g, _ in limited)
    if not drawn.nonlinear and drawn.solver in ("auto", "direct"):
        assert same, drawn
    return "same to the bit" if same else "same"


if __name__ == "__main__":
    warnings.simplefilter("error", regls.ReglsWarning)
    try_seeds(compare)
