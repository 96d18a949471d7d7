"""Make the tagged meshes of the demos: python meshes/make_meshes.py [folder]"""

import math
import sys
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import gmsh  # type: ignore[import-untyped]
from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import model_to_mesh

occ = gmsh.model.occ


def tag(dimension: int, names: list[str], name_at: Callable[..., str | None]) -> None:
    """Tag entities 1, 2, ... in the order of `names`, by their centres of mass."""
    occ.synchronize()
    found = {e: name_at(*occ.getCenterOfMass(d, e)) for d, e in occ.getEntities(dimension)}
    for number, name in enumerate(names, start=1):
        gmsh.model.addPhysicalGroup(dimension, [e for e in found if found[e] == name], number, name)


def disk() -> None:
    centre = occ.addPoint(0, 0, 0)
    corners = [
        occ.addPoint(math.cos(k * math.pi / 4), math.sin(k * math.pi / 4), 0) for k in range(8)
    ]
    arcs = [occ.addCircleArc(corners[k], centre, corners[(k + 1) % 8]) for k in range(8)]
    occ.remove([(0, centre)])
    inner = occ.addCurveLoop([occ.addCircle(0, 0, 0, 0.8)])
    ring = occ.addPlaneSurface([occ.addCurveLoop(arcs), inner])
    core = occ.addPlaneSurface([inner])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [ring], 1, "ring")
    gmsh.model.addPhysicalGroup(2, [core], 2, "core")
    for number, arc in enumerate(arcs, start=1):
        gmsh.model.addPhysicalGroup(1, [arc], number, f"arc{number}")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.056)


def channel() -> None:
    cylinder = occ.addDisk(0.8, 0.48, 0, 0.15, 0.15)
    front, _ = occ.cut([(2, occ.addRectangle(0, 0, 0, 1.2, 1))], [(2, cylinder)])
    occ.fragment(front, [(2, occ.addRectangle(1.2, 0, 0, 1.8, 1))])

    def side(x: float, y: float, z: float) -> str | None:
        if x < 1e-6 or x > 3 - 1e-6:
            return "inlet" if x < 1 else "outlet"
        if y < 1e-6 or y > 1 - 1e-6:
            return "walls"
        return "cylinder" if x < 1 else None

    tag(2, ["front", "wake"], lambda x, y, z: "front" if x < 1.2 else "wake")
    tag(1, ["inlet", "outlet", "walls", "cylinder"], side)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.105)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 24)


def bracket() -> None:
    hole = occ.addCylinder(0.1, 0.025, 0, 0, 0, 0.04, 0.012)
    occ.cut([(3, occ.addBox(0, 0, 0, 0.2, 0.05, 0.04))], [(3, hole)])
    tag(3, ["bar"], lambda x, y, z: "bar")
    tag(2, ["left", "right"], lambda x, y, z: {0.0: "left", 0.2: "right"}.get(round(x, 6)))
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.0125)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)


def write(build: Callable[[], None], dimension: int, folder: Path) -> None:
    path = folder / f"{build.__name__}.msh"
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        build()
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
        data = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=dimension)
    finally:
        gmsh.finalize()
    mesh = data.mesh
    mesh.name, data.cell_tags.name, data.facet_tags.name = "mesh", "cell_tags", "facet_tags"
    mesh.topology.create_connectivity(dimension - 1, dimension)
    with XDMFFile(MPI.COMM_SELF, path.with_suffix(".xdmf"), "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(data.cell_tags, mesh.geometry)
        file.write_meshtags(data.facet_tags, mesh.geometry)
    print(f"{path.stem}: {mesh.topology.index_map(dimension).size_global} cells")


if __name__ == "__main__" and MPI.COMM_WORLD.rank == 0:
    target = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    target.mkdir(parents=True, exist_ok=True)
    write(disk, 2, target)
    write(channel, 2, target)
    write(bracket, 3, target)
