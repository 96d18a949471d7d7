"""One file for each kind of residual, which puts its terms together."""

from collections.abc import Callable
from typing import Any, TypeAlias

from ..._model.data.gaussian_prior import GaussianDescription, GaussianPrior
from ..._model.data.integral_residual import FormsDescription, IntegralResidual
from ..._model.data.point_residual import PointResidual, SensorDescription
from ..._model.description import ResidualDescription, description_of
from ..._model.matern_prior import MaternDescription
from ..._model.residual import IntegralDescription, Residual
from ..term import Draft
from .forms_term import draft_forms
from .gaussian_term import draft_gaussian
from .integral_terms import draft_integrals
from .matern_term import draft_matern
from .point_term import draft_sensors

AnyResidual: TypeAlias = Residual | PointResidual | IntegralResidual | GaussianPrior
RESIDUAL_TYPES = (Residual, PointResidual, IntegralResidual, GaussianPrior)

KINDS: dict[type[ResidualDescription], Callable[[Any, str], Draft]] = {
    FormsDescription: draft_forms,
    GaussianDescription: draft_gaussian,
    IntegralDescription: draft_integrals,
    MaternDescription: draft_matern,
    SensorDescription: draft_sensors,
}


def draft_of(residual: AnyResidual, name: str) -> Draft:
    description = description_of(residual)
    return KINDS[type(description)](description, name)
