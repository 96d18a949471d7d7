"""The tagged regions of the meshes in meshes/ against closed forms."""

from math import cos, pi, sin

from mpi4py import MPI

import pytest
import ufl
from mesh_files import load
from pytest import approx
from support import integral


def measures(name, comm=MPI.COMM_WORLD):
    mesh, cell_tags, facet_tags = load(name, comm)
    dx = ufl.Measure("dx", mesh, subdomain_data=cell_tags)
    ds = ufl.Measure("ds", mesh, subdomain_data=facet_tags)
    return ufl.SpatialCoordinate(mesh), dx, ds


def test_disk():
    x, dx, ds = measures("disk")
    assert x.ufl_shape == (2,)
    assert [integral(1 * dx(k)) for k in (1, 2)] == approx([0.36 * pi, 0.64 * pi], rel=1e-3)
    for k in range(1, 9):
        start, end = (k - 1) * pi / 4, k * pi / 4
        # The weights tell the arcs apart, which their equal lengths cannot.
        exact = 10 * pi / 4 + sin(end) - sin(start) + 3 * (cos(start) - cos(end))
        assert integral((10 + x[0] + 3 * x[1]) * ds(k)) == approx(exact, rel=1e-3)


def test_channel():
    x, dx, ds = measures("channel")
    assert integral(1 * dx(1)) == approx(1.2 - pi * 0.15**2, rel=1e-3)
    assert integral(1 * dx(2)) == approx(1.8)
    assert [integral((1 + x[0]) * ds(k)) for k in (1, 2, 3)] == approx([1, 4, 15])
    perimeter = integral(1 * ds(4))
    assert perimeter == approx(0.3 * pi, rel=5e-3)
    assert [integral(x[i] * ds(4)) / perimeter for i in (0, 1)] == approx([0.8, 0.48])


def test_bracket():
    x, dx, ds = measures("bracket")
    assert integral(1 * dx(1)) == approx((0.2 * 0.05 - pi * 0.012**2) * 0.04, rel=3e-3)
    assert [integral((1 + x[0]) * ds(k)) for k in (1, 2)] == approx([0.002, 0.0024])


def test_cells_across_a_facet_are_ghosted_and_tagged():
    mesh, cell_tags, _ = load("channel")
    cells = mesh.topology.index_map(2)
    assert (cells.num_ghosts > 0) == (mesh.comm.size > 1)
    assert len(cell_tags.values) == cells.size_local + cells.num_ghosts


def test_each_rank_can_load_its_own_copy():
    _, dx, _ = measures("channel", MPI.COMM_SELF)
    assert integral(1 * dx(2)) == approx(1.8)


def test_unknown_name():
    with pytest.raises(ValueError, match=r"no mesh 'disc'.*'bracket', 'channel', 'disk'"):
        load("disc")
