"""Data that are integrals, as the user states them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_type

from ..._errors import InputError
from ..description import ResidualDescription
from ..losses import Loss
from ..validation import check_form
from .data_set import UNSTATED, DataSet, Matrix, MeasuredResidual
from .transform import TransformArgument


@dataclass(frozen=True, eq=False)
class FormsDescription(ResidualDescription):
    """An `IntegralResidual`, without its weight."""

    forms: Sequence[ufl.Form]
    data: DataSet


class IntegralResidual(MeasuredResidual):
    """The term weight/2 Σ |(assembled form_i - d_i) / σ_i|² of the objective.

    It is for forces, fluxes, means and volumes. Every rank passes the same arrays, which are
    copied.

    Args:
        forms: A UFL form without test and trial functions, or a list of n of them. They may hold
            any of the states and controls.
        values: The d_i, as (n,), or (len(times), n) if all forms are read at all times. For one
            form that axis may be left out. NaN marks a missing value.
        sigma: The σ_i: a number, one for each form, or one for each value. None stands for 1.
        times: The time of each form, or the times of the first axis of `values`. Between two
            steps the integrals are interpolated linearly.
        loss: `Huber`, `Cauchy` or `SmoothL1`, in place of the half square of each value.
        combine: As for `PointResidual`, with a column for each form.
        transform: Likewise.
        covariance: Likewise.

    Attributes:
        values: May be changed between solves.
        sigma: Likewise.
        weight: Likewise; it starts as 1.
    """

    def __init__(
        self,
        forms: ufl.Form | Iterable[ufl.Form],
        values: ArrayLike,
        *,
        sigma: ArrayLike | None = UNSTATED,
        times: ArrayLike | None = None,
        loss: Loss | str | None = None,
        combine: Matrix | None = None,
        transform: TransformArgument = None,
        covariance: Matrix | None = None,
    ) -> None:
        # UFL expressions are iterable too, over their components.
        if isinstance(forms, Iterable) and not hasattr(forms, "ufl_shape"):
            self._forms = [checked_scalar_form(f"forms[{i}]", f) for i, f in enumerate(forms)]
        else:
            self._forms = [checked_scalar_form("forms", forms)]
        if not self._forms:
            raise InputError("forms is empty.")
        self._take_data(
            kind="form",
            count=len(self._forms),
            shape=(),
            values=values,
            sigma=sigma,
            times=times,
            loss=loss,
            combine=combine,
            transform=transform,
            covariance=covariance,
        )

    def _hand_over(self) -> ResidualDescription:
        return FormsDescription(self._forms, self._data_set())


def checked_scalar_form(name: str, form: Any) -> ufl.Form:
    """`form`, if it assembles to a number."""
    check_form(name, form, "'* dx' or '* ds'")
    if extract_type(form, ufl.Argument):
        raise InputError(
            f"{name} holds a test or trial function, and so is no number. To put a Function w in "
            "place of the test function, write ufl.action(form, w)."
        )
    return form
