"""Gmsh files. meshio reads the nodes and elements, and the physical groups are read here.

meshio loses groups that overlap, have no name or share one, and refuses a file in which some elements
belong to no group. So it is given a copy that holds nothing but the nodes and the elements.
"""

import re
import struct
import tempfile
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from .continuum import Array, StructureError
from .mesh_build import SURFACES_ONLY, Elements
from .mesh_text import decode, parsing, without_mark

_ENTITIES = ("point", "curve", "surface", "volume")


def read_gmsh(path: Path) -> Elements:
    """A group without a name is called by its kind and number, such as `surface_3`."""
    raw = without_mark(path.read_bytes())
    with parsing("Gmsh"):
        header = _section(raw, "MeshFormat")
        version, binary = header.split()[0].decode(), header.split()[1] == b"1"
        if version.split(".")[0] != "2" and version != "4.1":
            raise StructureError(f"it is in Gmsh's format {version[:8]}. Save it as version 4.1 or 2.2")
        if b"$PartitionedEntities" in raw:
            raise StructureError("it is partitioned. Save it in one piece")
        mesh = _bare_mesh(raw, header)
        physicals = _physicals(_section(raw, "Entities"), binary, header) if b"$Entities" in raw else {}
        names = _names(_section(raw, "PhysicalNames")) if b"$PhysicalNames" in raw else {}
        if any(d == 3 for d, _ in physicals) and all(block.dim < 3 for block in mesh.cells):
            raise StructureError(SURFACES_ONLY)

        groups: dict[str, list[tuple[str, Array]]] = {}
        for index, block in enumerate(mesh.cells):
            if version == "4.1":
                entity = mesh.cell_data["gmsh:geometrical"][index][:1]
                members = {tag: block.data for e in entity for tag in physicals.get((block.dim, e), ())}
            else:
                tags = mesh.cell_data["gmsh:physical"][index] if "gmsh:physical" in mesh.cell_data else []
                members = {tag: block.data[tags == tag] for tag in np.unique(tags) if tag}
            for tag, nodes in members.items():
                name = names.get((block.dim, abs(tag)), f"{_ENTITIES[block.dim]}_{abs(tag)}")
                groups.setdefault(name, []).append((block.type, nodes))
    return Elements(mesh.points, [(block.type, block.data) for block in mesh.cells], groups)


def _section(raw: bytes, name: str) -> bytes:
    start = re.search(rb"\$%b[ \t\r]*\n" % name.encode(), raw)
    end = raw.find(b"$End" + name.encode(), start.end()) if start else -1
    if start is None or end < 0:
        raise StructureError(f"it is cut short or not in the Gmsh format: it has no whole ${name} section")
    return raw[start.end() : end]


def _bare_mesh(raw: bytes, header: bytes) -> Any:
    with tempfile.TemporaryFile() as file:  # meshio needs a real file
        file.write(b"$MeshFormat\n" + header + b"$EndMeshFormat\n")
        for name in ("Nodes", "Elements"):
            file.writelines((f"${name}\n".encode(), _section(raw, name), f"$End{name}\n".encode()))
        file.seek(0)
        return meshio.gmsh.main.read_buffer(file)


def _names(section: bytes) -> dict[tuple[int, int], str]:
    rows = re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', decode(section), re.MULTILINE)
    return {(int(dimension), int(tag)): name for dimension, tag, name in rows if name}


def _physicals(section: bytes, binary: bool, header: bytes) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each geometric entity, by its dimension and tag."""
    take, size = _reader(section, binary), "Q" if header.split()[2] == b"8" else "I"
    physicals = {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            (tag,) = take("i", 1)
            take("d", 6 if dimension else 3)  # its place
            physicals[dimension, tag] = take("i", *take(size, 1))
            if dimension:
                take("i", *take(size, 1))  # what bounds it
    return physicals


def _reader(section: bytes, binary: bool) -> Callable[..., list[Any]]:
    """A function that takes the next numbers, by their `struct` code and count."""
    words, offset = iter(section.split()), 0

    def take(code: str, count: int) -> list[Any]:
        nonlocal offset
        if not binary:
            return [float(word) if code == "d" else int(word) for word in islice(words, count)]
        layout = struct.Struct(f"={count}{code}")
        offset += layout.size
        return list(layout.unpack_from(section, offset - layout.size))

    return take
