"""pyGIMLi's Gauss-Newton inversion of K, on our triangles and with our wavenumbers.

It removes the singularity of each source, so that it is exact on a half-space but for the
wavenumbers. χ² is tested at every trial point.
"""

import logging

import numpy as np
import pygimli as pg
from harness.progress import Progress, Timed
from problems import line, meshes
from problems.cache import cached
from problems.cases import Case
from pygimli.physics import ert

SMOOTHING = 10.0  # of 2, 5, 10 and 15, the last two take the fewest iterations
DEPTH = 8.0  # in metres, of the cells that are parameters
SURFACE, FAR = pg.core.MARKER_BOUND_HOMOGEN_NEUMANN, pg.core.MARKER_BOUND_MIXED


def make_mesh(case: Case) -> pg.Mesh:
    """Cells near the line are parameters. The others take their values from those."""
    (points, cells), mesh = meshes.half_plane(case.sources, case.n), pg.Mesh(2)
    for point in points:
        mesh.createNode([*point, 0.0])
    for cell, (x, z) in zip(cells, points[cells].mean(axis=1), strict=True):
        inside = z > -DEPTH and -3 < x < case.sources + 2
        mesh.createCell(cell.tolist(), marker=2 if inside else 1)
    mesh.createNeighborInfos()
    for edge in mesh.boundaries():
        if edge.outside():
            edge.setMarker(SURFACE if edge.center()[1] == 0 else FAR)
    for point in line.electrodes(case):
        mesh.node(mesh.findNearestNode(point)).setMarker(pg.core.MARKER_NODE_ELECTRODE)
    return mesh


def prepare(case: Case) -> Timed:
    pg.setLogLevel(logging.ERROR)
    mesh, (values, _), data = make_mesh(case), cached(case), pg.DataContainerERT()
    for point in line.electrodes(case):
        data.createSensor(point)
    for index, electrodes in enumerate(line.arrays(case).tolist()):
        data.createFourPointData(index, *electrodes)
    data["k"], data["rhoa"] = line.geometric_factors(case), np.exp(values)
    wavenumbers, weights = line.wavenumbers(line.WAVENUMBERS)

    def invert(progress: Progress) -> None:
        class Modelling(ert.ERTModelling):
            def response(self, model: pg.Vector) -> pg.Vector:
                resistivities = super().response(model)
                progress.check(line.chi_squared(resistivities, values))
                return resistivities

        modelling = Modelling(sr=True)
        modelling._refineH2 = False  # or its forward mesh would have four times our cells
        modelling.setData(data)
        modelling.setMesh(mesh)
        modelling.mesh()
        modelling._core.setThreadCount(1)
        modelling._core.setkValues(wavenumbers)
        modelling._core.setWeights(weights / 2)
        inversion = pg.Inversion(fop=modelling)
        inversion.dataTrans, inversion.modelTrans = pg.trans.TransLog(), pg.trans.TransLog()
        errors = np.full(len(values), line.NOISE)
        options = {"lam": SMOOTHING, "dPhi": 0.1, "stopAtChi1": False}
        inversion.run(data["rhoa"], errors, startModel=line.BACKGROUND, **options)

    return invert
