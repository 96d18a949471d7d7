"""Finds the points that each rank has in a mesh that is shared out in another way."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from ..._mpi.collective import Array, Indices, anywhere, largest
from ..points.point_location import bulge, cell_sizes, precedence, pull_back, search, tolerances
from ..sites import Sites

_REACH = 0.15
"""How far outside a cell a point may lie, over its size. A hexagon misses its circle by 0.134."""


@dataclass(frozen=True)
class Transfer:
    """Where the points were found.

    Attributes:
        sites: The points of any rank that lie in this rank's cells.
        numbers: For each of this rank's points, its place among the sites of all ranks, or -1.
    """

    sites: Sites
    numbers: Indices


def find_scattered(mesh: Mesh, points: Array, guides: Array, *, lenient: bool) -> Transfer:
    """Locate this rank's (n, 3) `points`. No rank gets the points that are far from its cells.

    Each is taken in the cell that holds its guide, a point next to it. If `lenient`, one just
    outside the mesh gets the nearest cell, as it must where two meshes follow one curve.
    """
    comm, (rounding, padding) = mesh.comm, tolerances(mesh)
    sizes, order = cell_sizes(mesh), precedence(mesh)
    reaches = [np.full(len(sizes), padding if lenient else rounding)]
    reaches += [np.maximum(_REACH * sizes, padding)] if lenient else []
    owners, places = np.full((2, len(points)), -1)
    cells, targets = np.empty(0, dtype=np.int32), np.empty((0, 3))
    for reach in reaches:
        if not anywhere(comm, (owners < 0).any()):
            break
        margin = largest(comm, reach)
        asked = _near_each_rank(mesh, guides, np.flatnonzero(owners < 0), margin)
        questions = comm.alltoall([np.hstack([guides[i], points[i]]) for i in asked])
        received = np.vstack(questions)
        hits = search(mesh, np.ascontiguousarray(received[:, :3]), margin)
        near = np.flatnonzero(hits.distance <= reach[hits.cells])
        scores = np.column_stack([hits.distance[near], order[hits.cells[near]]])
        best = _best(hits.which[near], scores, rounding)
        found = hits.which[near[best]]
        answers = np.full((len(received), 3), np.inf)
        answers[found] = np.column_stack([scores[best], len(cells) + np.arange(len(best))])
        cells = np.concatenate([cells, hits.cells[near[best]]])
        targets = np.vstack([targets, received[found, 3:]])
        ends = np.cumsum([len(question) for question in questions])[:-1]
        offers, which = np.vstack(comm.alltoall(np.split(answers, ends))), np.concatenate(asked)
        made = np.flatnonzero(np.isfinite(offers[:, 0]))
        taken = made[_best(which[made], offers[made, :2], rounding)]
        owners[which[taken]] = np.arange(comm.size).repeat([len(i) for i in asked])[taken]
        places[which[taken]] = offers[taken, 2]
    firsts = np.cumsum([0, *comm.allgather(len(cells))])
    sites = Sites(mesh, cells, pull_back(mesh, cells, targets)[0])
    return Transfer(sites, np.where(owners < 0, -1, firsts[owners] + places))


def _near_each_rank(mesh: Mesh, points: Array, among: Indices, margin: float) -> list[Indices]:
    x, margin, chosen = mesh.geometry.x, margin + bulge(mesh), points[among]
    box = (x.min(axis=0, initial=np.inf) - margin, x.max(axis=0, initial=-np.inf) + margin)
    return [
        among[((chosen >= lowest) & (chosen <= highest)).all(axis=1)]
        for lowest, highest in mesh.comm.allgather(box)
    ]


def _best(which: Indices, scores: Array, rounding: float) -> Indices:
    """For each point its nearest offer, by rows of distance and precedence."""
    nearest = np.full(which.max(initial=-1) + 1, np.inf)
    np.minimum.at(nearest, which, scores[:, 0])
    farther = scores[:, 0] > nearest[which] + rounding
    order = np.lexsort((scores[:, 1], farther, which))
    return order[np.unique(which[order], return_index=True)[1]]
