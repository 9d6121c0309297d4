"""Reads a mesh file."""

from pathlib import Path

from .continuum import StructureError
from .mesh import Mesh
from .mesh_abaqus import read_abaqus
from .mesh_build import build_mesh
from .mesh_gmsh import read_gmsh
from .mesh_vtu import read_vtu

_READERS = {".msh": read_gmsh, ".inp": read_abaqus, ".vtu": read_vtu}
_NO_MESH = {".stl", ".obj", ".ply", ".step", ".stp", ".iges", ".igs", ".brep", ".geo", ".dxf"}


def read_mesh(path: Path | str) -> Mesh:
    """A Gmsh 2.2 or 4.1, Abaqus or VTU file, with its named groups. Raises `StructureError`."""
    path = Path(path)
    suffix = path.suffix.lower()
    try:
        if suffix in _NO_MESH:
            raise StructureError("it describes surfaces only. Fill the part with cells first, as with Gmsh")
        if suffix not in _READERS:
            raise StructureError("a mesh must be a Gmsh .msh, an Abaqus .inp or a .vtu file")
        return build_mesh(_READERS[suffix](path))
    except OSError as error:
        raise StructureError(f"cannot read the mesh {error.filename or path}: {error.strerror}") from None
    except StructureError as error:
        raise StructureError(f"mesh {path.name}: {error}") from None
