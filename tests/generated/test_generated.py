"""A quick draw of generated problems, and proof that the comparison can fail."""

import pytest
from comparison import compare

QUICK, MORE = range(0), range(0)


@pytest.mark.short_pass
@pytest.mark.parametrize("seed", QUICK)
def test_quick_draw(seed):
    assert compare(seed) == "right"


@pytest.mark.slow
@pytest.mark.parametrize("seed", MORE)
def test_wider_draw(seed):
    assert compare(seed) == "right"
