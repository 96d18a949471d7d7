"""Losses ψ(|r|) that take the place of ½|r|², and their positive definite models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._errors import InputError
from .._mpi.collective import Array


class Loss:
    """Methods take the samples r as (samples, components), and keep both axes."""

    def _value(self, square: Array) -> Array:
        """ψ, from |r|²."""
        raise NotImplementedError

    def _slope(self, square: Array) -> Array:
        """ψ'/|r|, so that the gradient is this times r."""
        raise NotImplementedError

    def _root(self, r: Array, dual: Array | None) -> Array:
        """The symmetric Q of each sample, where Q² models the Hessian of ψ.

        Q² = ψ'/|r| gives reweighted least squares, whose model lies above these losses.
        """
        return np.sqrt(self._slope(squares(r)))[:, :, None] * np.eye(r.shape[1])

    def _next_dual(self, r: Array, dual: Array | None, moved: Array) -> Array | None:
        """What `_root` wants to know of the step from `r` to `moved`."""
        return None


def squares(r: Array) -> Array:
    total: Array = (r**2).sum(axis=1, keepdims=True)
    return total


@dataclass(frozen=True)
class Huber(Loss):
    """½|r|² up to |r| = `threshold`, and linear beyond. The default is in units of σ."""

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
    """scale²/2 · log(1 + |r|²/scale²), which all but ignores gross outliers. It is not convex."""

    scale: float = 2.385

    def __post_init__(self) -> None:
        _checks.number("scale", self.scale, strict=True)

    def _value(self, square: Array) -> Array:
        return self.scale**2 / 2 * np.log1p(square / self.scale**2)

    def _slope(self, square: Array) -> Array:
        return 1 / (1 + square / self.scale**2)


@dataclass(frozen=True)
class SmoothL1(Loss):
    """√(|r|² + ε²) - ε: the L¹ norm of a control, or the total variation of its gradient.

    Reweighting alone converges slowly for small ε. The model therefore carries an estimate of
    r/|r| from step to step, as the primal-dual method of Chan, Golub and Mulet does.
    """

    epsilon: float

    def __post_init__(self) -> None:
        _checks.number("epsilon", self.epsilon, strict=True)

    def _value(self, square: Array) -> Array:
        return square / (np.sqrt(square + self.epsilon**2) + self.epsilon)

    def _slope(self, square: Array) -> Array:
        return 1 / np.sqrt(square + self.epsilon**2)

    def _root(self, r: Array, dual: Array | None) -> Array:
        if dual is None:
            return super()._root(r, dual)
        slope = self._slope(squares(r))
        outer = dual[:, :, None] * (slope * r)[:, None, :]
        values, vectors = np.linalg.eigh(
            np.eye(r.shape[1]) - (outer + outer.transpose(0, 2, 1)) / 2
        )
        scaled = vectors * np.sqrt(slope * np.maximum(values, 1e-8))[:, None, :]
        root: Array = scaled @ vectors.transpose(0, 2, 1)
        return root

    def _next_dual(self, r: Array, dual: Array | None, moved: Array) -> Array:
        slope = self._slope(squares(r))
        estimate = slope * moved
        if dual is not None:
            estimate -= dual * slope**2 * (r * (moved - r)).sum(axis=1, keepdims=True)
        # Where r is still moving by its own size, stay near the safe model of reweighting.
        unsettled = np.sqrt(squares(moved - r)) * self._slope(squares(moved))
        return estimate / np.maximum(np.sqrt(squares(estimate)), 1.0) / (1 + unsettled)


def checked_loss(loss: Any) -> Loss | None:
    named = {"huber": Huber, "cauchy": Cauchy}
    if isinstance(loss, str) and loss in named:
        return named[loss]()
    if loss is not None and not isinstance(loss, Loss):
        raise InputError(
            "loss must be Huber(threshold), Cauchy(scale), SmoothL1(epsilon), 'huber' or "
            f"'cauchy', not {loss!r}."
        )
    return loss
