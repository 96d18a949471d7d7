"""A quick draw of generated problems, and proof that the comparison can fail."""

import pytest
from comparison import compare
from drawing import RUN

from dolfinx_regls._forms import orientation

QUICK = (0, 11)
WIDER = (1, 2, 4, 5, 7, 9, 14, 16, 18, 21, 23, 33, 36)


@pytest.mark.parametrize(
    "run",
    [
        *(pytest.param(run, marks=pytest.mark.short_pass) for run in QUICK),
        *(pytest.param(run, marks=pytest.mark.slow) for run in WIDER),
    ],
)
def test_drawn_problems_agree_with_plain_dolfinx(run):
    outcomes = [compare(seed) for seed in range(RUN * run, RUN * run + 4)]
    assert outcomes.count("right") >= 2, outcomes


def test_comparison_notices_a_wrong_gradient(monkeypatch):
    monkeypatch.setattr(orientation, "orient_basis", lambda *_: None)
    with pytest.raises(AssertionError, match="Draw"):
        compare(RUN * 11 + 2)
