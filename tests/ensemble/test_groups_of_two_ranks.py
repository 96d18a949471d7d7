"""The other tests of this folder have groups of one rank. Here some run on two groups of two."""

import pytest
from support import ROOT, run

pytestmark = [pytest.mark.driver, pytest.mark.launcher]
CHOSEN = "derivatives_of or rows_of or constant_of or bounds_its or resumes or deviations or later"
CHOSEN += " or (each_receiver and (apart or sources))"


def test_two_groups_of_two_ranks():
    options = ["-q", "-x", "-m", "not driver", "-p", "no:cacheprovider", "--capture=sys"]
    size = {"REGLS_TEST_GROUP_SIZE": "2"}
    output = run(
        "-m",
        "pytest",
        *options,
        "-k",
        CHOSEN,
        ROOT / "tests" / "ensemble",
        ranks=4,
        environment=size,
    )
    assert " passed" in output
