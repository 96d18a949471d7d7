"""Geodesic acceleration for fields: a trial shows how R bends along s, and the step follows."""

import math
from dataclasses import replace

from ..._mpi.collective import dot
from ..._petsc.matrices import as_product
from ..._petsc.options import Options
from ..iterate import Iterate, Step
from ..protocol import Point
from . import krylov
from .model import Accuracy, Model
from .recycling import Recycler

_RESIDUAL = 0.02


def bent_step(
    at: Iterate,
    step: Step,
    reached: Point,
    accuracy: Accuracy,
    options: Options,
    recycler: Recycler,
) -> Step | None:
    """One more step of the same model, from the R that was `reached`; None if it is not small.

    The bend lies mostly in the directions of large curvature, which the recycler has.
    """
    model = Model(at, step.gamma, replace(accuracy, negligible=3e-3 * step.predicted))
    slope = at.gradient + at.derivatives.gradient_towards(reached)
    slope += step.gamma * model.metric(step.s)
    held, u = None, at.moved(step.s)
    if at.bounds is not None:
        held = (u == at.bounds[0]) | (u == at.bounds[1])
    size = math.sqrt(abs(dot(at.comm, slope, as_product(at.metric.inverse(held))(slope))))
    if not size < 1e12 * at.gradient_norm:
        return None
    move = krylov.conjugate_gradients(
        model, slope, held, lambda _: _RESIDUAL * size, options, recycler
    )
    if not 0 < model.length(move) <= step.length / 2:
        return None
    return replace(step, s=step.s + move, iterations=step.iterations + model.iterations)
