"""A tagged measure covers the same facets in every form, and with every DOLFINx."""

from contextlib import nullcontext

import dolfinx
import pytest
import ufl
from dolfinx import fem, mesh
from support import check_derivatives, comm, field, integral, tagged
from ufl import dx, grad, inner

import dolfinx_regls as regls

pytestmark = pytest.mark.quick


class LeftHalf:
    """The facets with x <= 1/2 have the tag 1. Those on the boundary have a length of 2."""

    def __init__(self):
        square = mesh.create_unit_square(comm, 4, 4, ghost_mode=mesh.GhostMode.shared_facet)
        tags = tagged(square, 1, lambda x: x[0] < 0.51)
        self.ds, self.dS = (ufl.Measure(kind, square, subdomain_data=tags) for kind in ("ds", "dS"))
        self.V = fem.functionspace(square, ("Lagrange", 1))
        self.k, self.v = fem.Constant(square, 1.0), ufl.TestFunction(self.V)

    def state(self, load):
        """The integral of its y is that of the load."""
        y = fem.Function(self.V)
        return regls.State((self.k * inner(grad(y), grad(self.v)) + y * self.v) * dx - load, y)


def warned_on_0_10():
    if dolfinx.__version__.startswith("0.10."):
        return pytest.warns(regls.ReglsWarning, match="tag 1 of a ds measure marks interior facets")
    return nullcontext()


@pytest.mark.parametrize("count", [1, 2, 3])
def test_load_on_ds_leaves_out_interior_facets_however_many_states_share_it(count):
    p = LeftHalf()
    states = [p.state((1.0 + n) * p.v * p.ds(1)) for n in range(count)]
    with warned_on_0_10():
        regls.Problem(states, p.k, [regls.Residual(state.y) for state in states]).objective()
    assert [integral(state.y * dx) for state in states] == pytest.approx([2, 4, 6][:count])


def test_matrix_on_ds_leaves_them_out_and_dS_keeps_them():
    """With y = 1 the Robin term balances the load, and the inner facets have their own."""
    p = LeftHalf()
    y, one = fem.Function(p.V), field(p.V, 1.0)
    F = inner(grad(y), grad(p.v)) * dx + p.k * y * p.v * p.ds(1) - p.v * p.ds(1)
    F += ufl.avg((y - one) * p.v) * p.dS(1)
    length = regls.IntegralResidual([y * p.ds(1), y * p.ds(1) + y * dx], [0.0, 0.0])
    with warned_on_0_10():
        problem = regls.Problem(regls.State(F, y), p.k, [length, regls.Residual(y, p.ds(1))])
        assert problem.predict(length) == pytest.approx([2, 3])
        assert problem.objective() == pytest.approx((2**2 + 3**2 + 2) / 2)
        p.k.value = 1.7
        check_derivatives(problem)


def test_the_advised_tags_give_the_same_without_a_warning():
    p = LeftHalf()
    square = p.V.mesh
    facets = mesh.locate_entities_boundary(square, 1, lambda x: x[0] < 0.51)
    state = p.state(
        p.v * ufl.ds(1, domain=square, subdomain_data=mesh.meshtags(square, 1, facets, 1))
    )
    regls.Problem(state, p.k, regls.Residual(state.y)).objective()
    assert integral(state.y * dx) == pytest.approx(2)
