"""Losses ψ(|r|) that take the place of ½|r|², and their positive definite models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._errors import InputError
from .._mpi.collective import Array
from .description import description_of

_LEAST_EIGENVALUE = 1e-8
"""Keeps the model of `SmoothL1` invertible, as a share of the model of reweighting. The eigenvalue
is 1 less a number near 1, and has only half of its digits left at this size."""
_CAUTION = 0.3
"""How strongly the memory of `SmoothL1` is shrunk where r still moves. It is a round number:
towards 0 the model has too little curvature where r changes sign, and far above 1 it falls back on
the slow convergence of reweighting."""


@dataclass(frozen=True)
class LossDescription:
    """The formulas of a `Loss`.

    Attributes:
        next_memory: Takes r, the memory of `root` and r after a step to the memory after the step;
            None if the model has no memory.
        width: How far a kink at zero is rounded off; None if there is no kink.
        with_width: The same loss with another `width`.
    """

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    root: Callable[[Array, Array | None], Array]
    next_memory: Callable[[Array, Array | None, Array], Array] | None = None
    width: float | None = None
    with_width: Callable[[float], "LossDescription"] | None = None


class Loss:
    """The base of the losses. A new loss needs `_value` and `_slope`.

    Both take |r|² as (samples, 1). The other methods take r as (samples, components).
    """

    def _hand_over(self) -> LossDescription:
        return LossDescription(self._value, self._slope, self._root)

    def _value(self, square: Array) -> Array:
        """Return ψ, from |r|²."""
        raise NotImplementedError

    def _slope(self, square: Array) -> Array:
        """Return ψ′/|r|, which times r is the gradient."""
        raise NotImplementedError

    def _root(self, r: Array, memory: Array | None) -> Array:
        """Return the symmetric Q of each sample, where Q² models the Hessian of ψ.

        Q² = ψ′/|r| gives reweighted least squares, whose model lies above these losses.
        """
        return np.sqrt(self._slope(squares(r)))[:, :, None] * np.eye(r.shape[1])


def squares(r: Array) -> Array:
    total: Array = (r**2).sum(axis=1, keepdims=True)
    return total


@dataclass(frozen=True)
class Huber(Loss):
    """The loss that is ½|r|² up to |r| = `threshold`, and linear beyond.

    The default threshold is in units of σ. It gives 95 % of the efficiency of least squares if the
    errors are normal.

    Example:
        sensors = PointResidual(y, points, values, sigma=0.01, loss=Huber(2.0))
    """

    threshold: float = 1.345

    def __post_init__(self) -> None:
        _checks.number("threshold", self.threshold, strict=True)

    def _value(self, square: Array) -> Array:
        size = np.sqrt(square)
        inner = np.minimum(size, self.threshold)
        return inner * (size - inner / 2)

    def _slope(self, square: Array) -> Array:
        return self.threshold / np.maximum(np.sqrt(square), self.threshold)


@dataclass(frozen=True)
class Cauchy(Loss):
    """The loss scale²/2 · log(1 + |r|²/scale²), which all but ignores gross outliers.

    It is not convex. The default scale is in units of σ. It gives 95 % of the efficiency of least
    squares if the errors are normal.

    Example:
        sensors = PointResidual(y, points, values, sigma=0.01, loss=Cauchy())
    """

    scale: float = 2.385

    def __post_init__(self) -> None:
        _checks.number("scale", self.scale, strict=True)

    def _value(self, square: Array) -> Array:
        return self.scale**2 / 2 * np.log1p(square / self.scale**2)

    def _slope(self, square: Array) -> Array:
        return 1 / (1 + square / self.scale**2)


@dataclass(frozen=True)
class SmoothL1(Loss):
    """The loss √(|r|² + ε²) - ε, for the L¹ norm or the total variation of a control.

    Reweighting alone converges slowly for small ε. The model's memory is therefore an estimate of
    r/|r|, updated in each step as in the primal-dual method of Chan, Golub and Mulet.

    Example:
        total_variation = Residual(ufl.grad(u), weight=1e-3, loss=SmoothL1(1e-2))
    """

    epsilon: float

    def __post_init__(self) -> None:
        _checks.number("epsilon", self.epsilon, strict=True)

    def _hand_over(self) -> LossDescription:
        def with_width(width: float) -> LossDescription:
            return description_of(SmoothL1(width))

        formulas = self._value, self._slope, self._root, self._next_memory
        return LossDescription(*formulas, self.epsilon, with_width)

    def _value(self, square: Array) -> Array:
        return square / (np.sqrt(square + self.epsilon**2) + self.epsilon)

    def _slope(self, square: Array) -> Array:
        return 1 / np.sqrt(square + self.epsilon**2)

    def _root(self, r: Array, memory: Array | None) -> Array:
        if memory is None:
            return super()._root(r, memory)
        slope = self._slope(squares(r))
        outer = memory[:, :, None] * (slope * r)[:, None, :]
        values, vectors = np.linalg.eigh(
            np.eye(r.shape[1]) - (outer + outer.transpose(0, 2, 1)) / 2
        )
        scaled = vectors * np.sqrt(slope * np.maximum(values, _LEAST_EIGENVALUE))[:, None, :]
        root: Array = scaled @ vectors.transpose(0, 2, 1)
        return root

    def _next_memory(self, r: Array, memory: Array | None, moved: Array) -> Array:
        slope = self._slope(squares(r))
        estimate = slope * moved
        if memory is not None:
            estimate -= memory * slope**2 * (r * (moved - r)).sum(axis=1, keepdims=True)
        # Where r is still moving by its own size, stay near the safe model of reweighting.
        unsettled = np.sqrt(squares(moved - r)) * self._slope(squares(moved))
        return estimate / np.maximum(np.sqrt(squares(estimate)), 1.0) / (1 + _CAUTION * unsettled)


def checked_loss(loss: Any) -> LossDescription | None:
    """Return the formulas that `loss=` stands for."""
    named = {"huber": Huber, "cauchy": Cauchy}
    if isinstance(loss, str) and loss in named:
        loss = named[loss]()
    if loss is not None and not isinstance(loss, Loss):
        raise InputError(
            "loss must be Huber(threshold), Cauchy(scale), SmoothL1(epsilon), 'huber' or "
            f"'cauchy', not {loss!r}."
        )
    return None if loss is None else description_of(loss)
