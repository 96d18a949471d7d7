"""A few of the drawn posteriors, and proof that their comparison can fail."""

import drawn_posteriors
import numpy as np
import pytest
from support import comm

from dolfinx_regls._analysis.gaussian import Gaussian
from dolfinx_regls._petsc.matrices import random_like


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.quick), 1, 2, 3, 5, 23])
def test_deviations_in_wild_units_are_those_of_numpy(seed):
    assert drawn_posteriors.compare(seed) in ("complete", "truncated")


def test_the_comparison_notices_starts_that_ignore_the_units(monkeypatch):
    def plain(self, seed):
        return self._parts.fields * random_like(comm, self._layout.size, seed)

    monkeypatch.setattr(Gaussian, "_start", plain)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        drawn_posteriors.compare(23)  # two fields


def test_the_comparison_notices_a_reference_that_is_off_by_a_thousandth(monkeypatch):
    jacobian = drawn_posteriors.Model.jacobian
    monkeypatch.setattr(
        drawn_posteriors.Model, "jacobian", lambda *given: np.multiply(1.001, jacobian(*given))
    )
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        drawn_posteriors.compare(0)
