"""Finds the one cell, on one rank, that each point belongs to.

`Locator` takes points that all ranks hold, as sensors are, and `nearest_points` projects those that
lie outside. `find_scattered` takes other points on each rank, as those of an unrelated mesh are.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from .. import _compat
from .._errors import InputError, shown
from .._mpi.collective import Array, Indices, Mask, anywhere, largest, total
from .._mpi.routing import scramble
from .._variables.spaces import owned_cells
from .cellwise import bounding_box, cell_keys
from .pull_back import SPACINGS, bulge, least_distance, pull_back
from .sites import Sites

_ROUNDING = 1e-11
"""Distances up to this share of the mesh's size count as rounding errors. That is the length of
step at which `pull_back` stops in a cell as large as the mesh."""
_SLACK = 1e-6
"""A point may lie outside by this share of the mesh's size: six printed digits are that inexact."""
_POINTS_AT_ONCE = 2_000
"""So many points are projected at a time. The value is a round number: more points take more memory
for their candidate cells, and fewer repeat the building of the search trees."""
_AS_NEAR = 1e-3
"""Cells are equally near a projected point if their distances differ by this share of the rounding.
That is 1e-14 of the mesh's size, since the distance changes only to second order along a side."""
_REACH = 0.15
"""A point may lie outside a cell by this share of its size. That suffices for a circle that is
meshed as a hexagon, whose sides miss it by 0.134 of their length."""
_TIE = 1e-4
"""Cells are equally near a point if their distances differ by this share of the way to its guide.
With less, inexact nodes would pick the side of a jump, and with more, a farther cell could win."""
_GRID, _TINY = 2.0**-44, 1e-200
"""Points count as one within 256 roundings of their spread. `_TINY` stands in for a spread of zero,
and is large enough for its product with `_GRID` not to underflow."""
_POINTS_SHOWN = 5
"""A message lists so many points, which fill about two lines."""


class Hits(NamedTuple):
    """Pairs of a point and an owned cell near it.

    Attributes:
        which: The index of the point.
        cells: The cell.
        reference: The point of the cell that is nearest.
        distance: How far that is.
    """

    which: Indices
    cells: Indices
    reference: Array
    distance: Array


def tolerances(mesh: Mesh) -> tuple[float, float]:
    """The distance that rounding explains, and the one within which a point counts as inside."""
    corners = bounding_box(mesh)
    size = float(np.linalg.norm(corners[1] - corners[0]))
    rounding = float(_ROUNDING * size + SPACINGS * np.spacing(np.abs(corners).max()))
    return rounding, _SLACK * size + rounding


def _cell_nodes(mesh: Mesh) -> Array:
    """The coordinates of the nodes of each owned cell, as (cells, nodes, 3)."""
    nodes: Array = mesh.geometry.x[_compat.geometry_dofmap(mesh)[owned_cells(mesh)]]
    return nodes


def _tree(mesh: Mesh, padding: float) -> Any:
    """The tree of boxes around the owned cells, or None if this rank owns none."""
    cells = owned_cells(mesh).astype(np.int32)
    if not len(cells):
        return None
    return geometry.bb_tree(mesh, mesh.topology.dim, entities=cells, padding=padding + bulge(mesh))


def _hits(mesh: Mesh, tree: Any, points: Array, padding: float) -> Hits:
    """This rank's cells within `padding` of the (n, 3) `points`, and some that are farther."""
    which: Indices = np.empty(0, dtype=np.int32)
    candidates = which
    if tree is not None and len(points):
        hits = geometry.compute_collisions_points(tree, points)
        which, candidates = np.arange(len(points)).repeat(np.diff(hits.offsets)), hits.array
    near = least_distance(mesh, candidates, points[which]) <= padding
    reference, way = pull_back(mesh, candidates[near], points, which[near])
    return Hits(which[near], candidates[near], reference, np.linalg.norm(way, axis=1))


class Locator:
    """Finds points in a mesh that does not move meanwhile, each set of them once. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, (self._rounding, self._padding) = mesh, tolerances(mesh)
        self._tree, self._precedence = _tree(mesh, self._padding), precedence(mesh)
        self._found: dict[bytes, tuple[Indices, Sites, Mask]] = {}

    def find(self, points: Array) -> tuple[Indices, Sites, Mask]:
        """Which of the (n, 3) `points` this rank evaluates, where, and which are off the mesh.

        All ranks pass the same. Among the cells that share a point, the first in the mesh's input
        wins on any partition.
        """
        self.search([points])
        return self._found[points.tobytes()]

    def search(self, sets: Sequence[Array]) -> None:
        """Prepare `find` for some sets of points. One search for all is far quicker than many."""
        new = {key: points for points in sets if (key := points.tobytes()) not in self._found}
        if not new:
            return
        points = np.vstack(list(new.values()))
        which, cells, reference, distance = _hits(self.mesh, self._tree, points, self._padding)
        order, tie = self._precedence[cells], self._rounding
        won, nearest = _winners(self.mesh.comm, len(points), which, distance, order, tie)
        outside = ~(nearest <= self._padding)
        won &= ~outside[which]
        which, cells, reference, start = which[won], cells[won], reference[won], 0
        for key, own in new.items():
            end = start + len(own)
            mine = slice(*which.searchsorted([start, end]))
            sites = Sites(self.mesh, cells[mine], reference[mine])
            self._found[key], start = (which[mine] - start, sites, outside[start:end]), end

    def locate(self, points: Array, what: str) -> tuple[Indices, Sites]:
        """`find`, for points that must all be in the mesh."""
        mine, sites, outside = self.find(points)
        if outside.any():
            raise InputError(
                f"{describe_outside(self.mesh, points[outside], what)} Check their units; on a "
                "curved boundary, move them into the polygon of the mesh."
            )
        return mine, sites


def describe_outside(mesh: Mesh, points: Array, what: str) -> str:
    """Show the first of some (n, 3) points, and where the mesh is. Collective."""
    first = points[:_POINTS_SHOWN]
    width = 3 if first[:, mesh.geometry.dim :].any() else mesh.geometry.dim
    listed = ", ".join(str(point[:width].tolist()) for point in first)
    more = ", ..." if len(points) > len(first) else ""
    extents = ", ".join(
        f"{axis} = {shown(low)}" if low == high else f"{axis} from {shown(low)} to {shown(high)}"
        for axis, (low, high) in zip("xyz"[:width], bounding_box(mesh).T, strict=False)
    )
    return f"{len(points)} of {what} lie outside the mesh: {listed}{more}. The mesh has {extents}."


def precedence(mesh: Mesh) -> Array:
    """A number for each owned cell, which does not depend on the partition."""
    original, count = _compat.original_cell_index(mesh), len(owned_cells(mesh))
    if anywhere(mesh.comm, len(original) < count):  # a submesh has no input
        return (cell_keys(mesh) >> np.uint64(11)).astype(float)  # a double holds 53 bits
    return original[:count].astype(float)


def _winners(
    comm: MPI.Comm, count: int, which: Indices, distance: Array, order: Array, tie: float
) -> tuple[Mask, Array]:
    """Which pairs of a point and a cell win over all ranks, and the least distance of each point.

    Of the cells that are within `tie` of the least distance, that with the lowest `order` wins.
    """
    nearest = _smallest(comm, count, which, distance)
    order = np.where(distance <= nearest[which] + tie, order, np.inf)
    return order == _smallest(comm, count, which, order)[which], nearest


def _smallest(comm: MPI.Comm, count: int, which: Indices, values: Array) -> Array:
    """For each of `count` indices, the least value that any rank lists for it."""
    least = np.full(count, np.inf)
    np.minimum.at(least, which, values)
    comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    return least


def matches(wanted: Indices, held: Indices) -> tuple[Indices, Indices]:
    """All pairs of indices at which the two have the same key."""
    order = np.argsort(held, kind="stable")
    first, end = (np.searchsorted(held[order], wanted, side) for side in ("left", "right"))
    which = np.arange(len(wanted)).repeat(end - first)
    return which, order[first[which] + np.arange(len(which)) - np.searchsorted(which, which)]


def send_rows(comm: MPI.Comm, ranks: Any, *columns: Any) -> list[Any]:
    """Send each row to its rank. Returns where the rows that arrive are from, and their columns."""
    order = np.argsort(ranks, kind="stable")
    groups = np.split(order, np.searchsorted(ranks[order], np.arange(1, comm.size)))
    parts = comm.alltoall([[column[rows] for column in columns] for rows in groups])
    origins = np.arange(comm.size).repeat([len(part[0]) for part in parts])
    return [origins, *map(np.concatenate, zip(*parts, strict=True))]


def nearest_points(mesh: Mesh, points: Array) -> Array:
    """Project (n, 3) `points`, the same on all ranks, onto the mesh. The first cell wins a tie."""
    starts = range(0, len(points), _POINTS_AT_ONCE)
    return np.vstack([_nearest(mesh, points[start : start + _POINTS_AT_ONCE]) for start in starts])


def _nearest(mesh: Mesh, points: Array) -> Array:
    comm, (rounding, _) = mesh.comm, tolerances(mesh)
    margin = rounding + 2 * bulge(mesh)  # a bulge along each of three axes is √3 < 2 times as long
    which, cells = _candidates(comm, _cell_nodes(mesh), points, margin)
    _, way = pull_back(mesh, cells, points, which)
    distance, order = np.linalg.norm(way, axis=1), precedence(mesh)[cells]
    won, _ = _winners(comm, len(points), which, distance, order, _AS_NEAR * rounding)
    found = np.zeros_like(points)
    found[which[won]] = points[which[won]] + way[won]
    return total(comm, found)


def _candidates(
    comm: MPI.Comm, nodes: Array, points: Array, margin: float
) -> tuple[Indices, Indices]:
    """Pairs of a point and a cell that may be as near to it as the nearest node of any rank."""
    from scipy.spatial import KDTree  # it takes long to load

    bound = np.full(len(points), np.inf)
    if len(nodes):
        bound[:] = KDTree(nodes.reshape(-1, 3)).query(points)[0]
    comm.Allreduce(MPI.IN_PLACE, bound, op=MPI.MIN)
    centres = nodes.mean(axis=1)
    radii = np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1) + margin
    which, cells = [np.empty(0, dtype=np.intp)], [np.empty(0, dtype=np.intp)]
    # One search for each size of cell, or the largest would bring in all the small ones.
    sizes = np.frexp(radii)[1]
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        near = KDTree(centres[alike]).query_ball_point(points, bound + radii[alike].max())
        which.append(np.arange(len(points)).repeat([len(row) for row in near]))
        cells.append(alike[np.fromiter(itertools.chain.from_iterable(near), np.intp)])
    return np.concatenate(which), np.concatenate(cells)


def find_scattered(mesh: Mesh, points: Array, guides: Array) -> tuple[Sites, Indices, Array]:
    """Locate this rank's (n, 3) `points`. No rank gets the points that are far from its cells.

    Of the cells that share a point, the one nearest to its guide wins. A point just outside the
    mesh gets the nearest cell, as it must where two meshes follow one curve.

    Returns:
        The points of any rank that lie in this rank's cells. For each of this rank's points, its
        place among those of all ranks, or -1, and its `_gaps`.
    """
    comm, (rounding, padding) = mesh.comm, tolerances(mesh)
    sizes, order = np.ptp(_cell_nodes(mesh), axis=1).max(axis=1), precedence(mesh)
    ties = rounding + _TIE * np.linalg.norm(guides - points, axis=1)
    (owners, places), gaps = np.full((2, len(points)), -1), np.zeros(len(points))
    cells, reference = np.empty(0, dtype=np.int32), np.empty((0, mesh.topology.dim))
    for reach in (np.full(len(sizes), padding), np.maximum(_REACH * sizes, padding)):
        if not anywhere(comm, (owners < 0).any()):
            break
        margin = largest(comm, reach)
        # Each point that has no cell yet goes to the ranks whose cells are near.
        mine, ranks = _near_each_rank(mesh, points, np.flatnonzero(owners < 0), margin)
        askers, asked, wanted, towards, slack = send_rows(
            comm, ranks, mine, points[mine], guides[mine], ties[mine]
        )
        # Each of those ranks offers its best cell.
        first, inverse = distinct(wanted)
        hits = _hits(mesh, _tree(mesh, margin) if len(first) else None, wanted[first], margin)
        near = np.flatnonzero(hits.distance <= reach[hits.cells])
        which, pairs = matches(inverse, hits.which[near])
        near = near[pairs]
        candidates = hits.cells[near]
        scores = np.column_stack([hits.distance[near], np.zeros(len(near)), order[candidates]])
        guided = (wanted != towards).any(axis=1)[which]
        scores[guided, 1] = _distances(mesh, candidates[guided], towards, which[guided], rounding)
        best = _best(which, scores, slack, rounding)
        found, served = Sites(mesh, candidates[best], hits.reference[near[best]]), which[best]
        numbers, apart = len(cells) + np.arange(len(best)), _gaps(found, wanted[served], padding)
        cells, reference = np.append(cells, found.cells), np.vstack([reference, found.reference])
        # The rank that has asked takes the best offer.
        offers = send_rows(comm, askers[served], asked[served], scores[best], numbers, apart)
        ranks, mine, scores, numbers, apart = offers
        taken = _best(mine, scores, ties, rounding)
        mine = mine[taken]
        owners[mine], places[mine], gaps[mine] = ranks[taken], numbers[taken], apart[taken]
    firsts = np.cumsum([0, *comm.allgather(len(cells))])
    return Sites(mesh, cells, reference), np.where(owners < 0, -1, firsts[owners] + places), gaps


def distinct(points: Array) -> tuple[Indices, Indices]:
    """One of each group of points that differ by rounding alone, and the group of each point."""
    offsets = points - points[:1]  # or a mesh far from the origin would lose digits
    grid = np.rint(offsets / (_GRID * np.abs(offsets).max(initial=_TINY))).astype(np.int64)
    keys = np.zeros(len(points), dtype=np.uint64)
    for column in grid.view(np.uint64).T:
        keys = scramble(keys + column + np.uint64(1))
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first, inverse


def _distances(mesh: Mesh, cells: Indices, points: Array, which: Indices, rounding: float) -> Array:
    """The distance of each cell from its `points[which]`, or beyond `rounding` a lower bound."""
    distances = least_distance(mesh, cells, points[which])
    near = distances <= rounding
    distances[near] = np.linalg.norm(pull_back(mesh, cells[near], points, which[near])[1], axis=1)
    return distances


def _gaps(sites: Sites, points: Array, padding: float) -> Array:
    """How far each point is from its site, over the cell's extent that way. Zero on a manifold."""
    mesh, ways = sites.mesh, points - sites.points()
    squares, gaps = (ways**2).sum(axis=1), np.zeros(len(points))
    off = (squares > padding**2) & (mesh.topology.dim == mesh.geometry.dim)
    nodes = mesh.geometry.x[_compat.geometry_dofmap(mesh)[sites.cells[off]]]
    gaps[off] = squares[off] / np.ptp(np.einsum("pnx,px->pn", nodes, ways[off]), axis=1)
    return gaps


def _near_each_rank(mesh: Mesh, points: Array, among: Indices, margin: float) -> list[Indices]:
    """Pairs of a point `among` these and a rank whose box of nodes is near it, as two arrays."""
    x, margin, chosen = mesh.geometry.x, margin + bulge(mesh), points[among]
    box = (x.min(axis=0, initial=np.inf) - margin, x.max(axis=0, initial=-np.inf) + margin)
    boxes = mesh.comm.allgather(box)
    near = [among[((chosen >= low) & (chosen <= high)).all(axis=1)] for low, high in boxes]
    return [np.concatenate(near), np.arange(len(near)).repeat([len(some) for some in near])]


def _best(which: Indices, scores: Array, ties: Array, rounding: float) -> Indices:
    """The index of the best offer for each point.

    Each row of `scores` is an offer: a cell's distance from the point, its distance from the guide,
    and its precedence. A later column decides where the earlier ones are tied.
    """
    beaten = np.zeros(len(which), dtype=bool)
    for score, allowed in ((scores[:, 0], ties[which]), (scores[:, 1], rounding)):
        least = np.full(len(ties), np.inf)
        np.minimum.at(least, which[~beaten], score[~beaten])
        beaten |= score > least[which] + allowed
    order = np.lexsort((scores[:, 2], beaten, which))
    return order[np.unique(which[order], return_index=True)[1]]
