"""The tagged meshes in meshes/, read from XDMF so that Gmsh is not needed."""

from pathlib import Path

from mpi4py import MPI

from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode, Mesh, MeshTags

FOLDER = Path(__file__).resolve().parents[1] / "meshes"


def load(name: str, comm: MPI.Comm = MPI.COMM_WORLD) -> tuple[Mesh, MeshTags, MeshTags]:
    """Return the mesh "disk", "channel" or "bracket", its cell tags and its facet tags."""
    names = sorted(path.stem for path in FOLDER.glob("*.xdmf"))
    if name not in names:
        raise ValueError(f"There is no mesh {name!r} in {FOLDER}, which has {names}.")
    with XDMFFile(comm, FOLDER / f"{name}.xdmf", "r") as file:
        mesh = file.read_mesh(ghost_mode=GhostMode.shared_facet, name="mesh")
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        cell_tags = file.read_meshtags(mesh, "cell_tags")
        facet_tags = file.read_meshtags(mesh, "facet_tags")
    return mesh, cell_tags, facet_tags
