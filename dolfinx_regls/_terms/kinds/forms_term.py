"""The term of an `IntegralResidual`."""

import numpy as np

from ..._forms.families.pattern import FormPattern
from ..._forms.families.summary import representatives
from ..._model.data.integral_residual import FormsDescription
from ..._workspace.workspace import Workspace
from ..data import CombinedData
from ..data_term import MeasuredTerm, samples_of
from ..integrals import Integrals
from ..term import Draft, Term


def draft_forms(residual: FormsDescription, name: str) -> Draft:
    """Every rank takes a share of every reading."""
    patterns = [FormPattern([form.integrals()]) for form in residual.forms]

    def build(workspace: Workspace, timed: bool) -> list[Term]:
        quantity, form_of = Integrals(workspace, patterns, name), residual.data.source_of
        data = CombinedData(workspace.comm, name, residual.data, np.arange(len(form_of)))
        return [
            MeasuredTerm(name, samples_of(workspace, name, quantity, data, form_of, timed=timed))
        ]

    return Draft(representatives(residual.forms, patterns), build)
