"""A few of the fits of `parameter_fits.py`. Seeds 56 and 122 run off towards infinity."""

import pytest
from parameter_fits import compare


@pytest.mark.driver
def test_no_false_convergence_and_no_less_success_than_scipy():
    tally, false_claims = compare([*range(12), 56, 122])
    assert not false_claims
    assert tally["ours"] >= tally["SciPy's"] > 0
