"""The time grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import UNEVEN, decay, restated

from dolfinx_regls import InputError, Problem, Residual
from dolfinx_regls._workspace.clock import _step_lengths

pytestmark = [pytest.mark.quick, pytest.mark.three_ranks]


def test_moving_mesh_is_refused_and_put_back():
    p = decay(UNEVEN)
    nodes = p.domain.geometry.x
    at_rest = nodes.copy()
    state = restated(p, on_step=lambda t: np.copyto(nodes, (1 + t) * at_rest))
    with pytest.raises(InputError, match="moves the mesh"):
        Problem(state, p.u, Residual(p.y))
    np.testing.assert_array_equal(nodes, at_rest)


def test_time_within_rounding_is_on_the_grid():
    p = decay(np.linspace(0, 1, 11))
    objective = Problem(p.state, p.u, Residual(p.y, at=0.1 + 0.2)).objective()
    assert objective == pytest.approx(0.5 * (2 / 1.1**3) ** 2)


@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3), st.integers(1, 3000))
def test_even_steps_get_one_length(start, span, count):
    steps = _step_lengths(np.linspace(start, start + span, count + 1))
    assert len(set(steps)) == 1
    assert steps[0] == pytest.approx(span / count, rel=1e-9)
