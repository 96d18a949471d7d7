"""How often a sweep asks for a reason to stop."""

import numpy as np
import pytest
from problems import decay, tracking
from support import comm

from dolfinx_regls._problem.problem import compiled_of
from dolfinx_regls._reduced import sweeps


@pytest.mark.parametrize("large", [False, True])
def test_a_sweep_polls_in_every_large_step_and_every_few_small_ones(large, monkeypatch):
    if large:
        monkeypatch.setattr(sweeps, "_DOFS_PER_POLL", 1)
    p, times = decay(np.arange(41.0), cells=4 * comm.size), []
    with tracking(p) as problem:
        workspace = compiled_of("test", problem).reduced().system.workspace
        monkeypatch.setattr(workspace, "poll", lambda: times.append(float(p.t)))
        problem.objective()
    longest = np.diff([*times, 40]).max()
    assert longest == (1 if large or comm.size == 1 else 16)
