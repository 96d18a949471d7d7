"""Unstructured meshes as arrays of points and cells: Delaunay meshes of seeded, jittered points."""

import numpy as np
import scipy.sparse
import scipy.spatial

from .cache import Arrays, cached

JITTER = {2: 0.25, 3: 0.09}  # of the spacing. More would make slivers in 3D.


def box(dimension: int, n: int) -> Arrays:
    """The unit square from a triangular lattice, or the unit cube from a body-centred one."""

    def make() -> Arrays:
        points = _triangular(n) if dimension == 2 else _body_centred(n)
        shift = np.random.default_rng(0).uniform(-1, 1, points.shape) * JITTER[dimension] / n
        return _triangulate(points + shift * ((points > 0) & (points < 1)))

    return cached(("box", dimension, n), make)


def half_plane(electrodes: int, n: int) -> Arrays:
    """The ground under electrodes at x = 0, 1, ..., with n cells between two of them.

    The points lie on rings around the line, ever further apart, up to four lengths of it away.
    """

    def make() -> Arrays:
        random, length, distance = np.random.default_rng(0), electrodes - 1, 0.0
        rings = [np.column_stack([np.arange(n * length + 1) / n, np.zeros(n * length + 1)])]
        while distance < 4 * length:
            size = (
                1.2 / n + 0.25 * min(distance, 2.0) + 0.08 * distance + 0.2 * max(distance - 12, 0)
            )
            distance += 0.87 * size
            quarter = np.pi / 2 * distance
            count = round((length + 2 * quarter) / size)
            arc = np.linspace(-quarter, length + quarter, count + 1)
            arc[1:-1] += 0.2 * size * random.uniform(-1, 1, count - 1)
            foot = np.clip(arc, 0, length)
            angle = (arc - foot) / distance
            radius = distance + 0.15 * size * random.uniform(-1, 1, count + 1) * (
                distance < 4 * length
            )
            ring = np.column_stack([foot + radius * np.sin(angle), -radius * np.cos(angle)])
            ring[[0, -1], 1] = 0.0
            rings.append(ring)
        return _triangulate(np.concatenate(rings))

    return cached(("half plane", electrodes, n), make)


def refined(arrays: Arrays) -> Arrays:
    """Each triangle cut into four."""
    points, cells = arrays
    sides = np.sort(cells[:, [[0, 1], [1, 2], [0, 2]]], axis=2).reshape(-1, 2)
    edges, numbers = np.unique(sides, axis=0, return_inverse=True)
    six = np.column_stack([cells, len(points) + numbers.reshape(-1, 3)])
    parts = six[:, [[0, 3, 5], [1, 3, 4], [2, 4, 5], [3, 4, 5]]].reshape(-1, 3)
    return np.concatenate([points, points[edges].mean(axis=1)]), parts


def sampling(nodes: np.ndarray, cells: np.ndarray, points: np.ndarray) -> scipy.sparse.csr_matrix:
    """The matrix that takes the nodal values of a P1 function to its values at points."""
    corners = nodes[cells]
    low, high = corners.min(axis=1) - 1e-9, corners.max(axis=1) + 1e-9
    matrix = scipy.sparse.lil_matrix((len(points), len(nodes)))
    for row, point in enumerate(points):
        near = np.flatnonzero(((low <= point) & (point <= high)).all(axis=1))
        edges = (corners[near, 1:] - corners[near, :1]).transpose(0, 2, 1)
        weights = np.linalg.solve(edges, (point - corners[near, 0])[..., None])[..., 0]
        weights = np.column_stack([1 - weights.sum(axis=1), weights])
        best = weights.min(axis=1).argmax()
        matrix[row, cells[near[best]]] = weights[best]
    return matrix.tocsr()


def _triangular(n: int) -> np.ndarray:
    even, odd = np.linspace(0, 1, n + 1), np.r_[0, np.linspace(0.7, n - 0.7, n) / n, 1]
    heights = np.linspace(0, 1, round(n / 0.866) + 1)
    return np.array([(x, y) for row, y in enumerate(heights) for x in (odd if row % 2 else even)])


def _body_centred(n: int) -> np.ndarray:
    indices = np.indices([2 * n + 1] * 3).reshape(3, -1).T
    return indices[np.ptp(indices % 2, axis=1) == 0] / (2 * n)


def _triangulate(points: np.ndarray) -> Arrays:
    cells = scipy.spatial.Delaunay(points).simplices.astype(np.int64)
    volumes = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])
    cells = np.sort(cells[np.abs(volumes) > 1e-12], axis=1)  # Qhull may leave flat ones on a side
    return points, cells[np.lexsort(cells.T[::-1])]  # neighbours stay near in memory
