"""Chooses between Gauss-Newton and quasi-Newton steps, by what each gains for its solves."""

import math

_WINDOW = 8
_BRISK = 0.03


class HessianChoice:
    """Gauss-Newton steps, except while quasi-Newton steps lower log J faster for each product.

    Those are tried first if `cheap_start`, and again when GᵀG overstates the curvature of a large
    residual. Each attempt that does not pay makes the next one wait longer.

    Attributes:
        kind: The H of the next step.
    """

    def __init__(self, *, cheap_start: bool) -> None:
        self.kind = "lbfgs" if cheap_start else "gauss-newton"
        self._rate_to_beat = _BRISK
        self._gains: list[float] = []
        self._complaints, self._patience = 0, 1

    def note(self, before: float, after: float, products: int, *, overstated: bool) -> None:
        """Take in a trial: J on either side, and the products with GᵀG that its step took."""
        gain = math.log(before / after) if after > 0 else math.inf
        if self.kind == "lbfgs":
            self._gains.append(gain)
            recent = self._gains[-_WINDOW:]
            if len(recent) == _WINDOW and sum(recent) < _WINDOW * self._rate_to_beat:
                self.kind = "gauss-newton"
                self._patience = 4 * self._patience if len(self._gains) == _WINDOW else 1
        elif overstated and 0 < gain < math.log(2):
            self._complaints += 1
            if self._complaints >= self._patience:
                self.kind, self._rate_to_beat = "lbfgs", gain / (products + 1)
                self._gains, self._complaints = [], 0
