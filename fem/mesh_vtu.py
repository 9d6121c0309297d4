"""VTU files, through meshio. The format has no groups, so fields of whole numbers stand for them."""

from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np

from .continuum import Array
from .mesh_build import Elements
from .mesh_text import parsing

_MOST = 100  # a field with more values than this is a numbering, not a set of groups


def read_vtu(path: Path) -> Elements:
    """A field of 0 and 1 is a group by its own name; of other whole numbers, one group for each value."""
    with parsing("VTU"):
        mesh = meshio.vtu.read(str(path))
    groups: dict[str, list[tuple[str, Array]]] = {}
    ends = np.cumsum([len(block) for block in mesh.cells])[:-1]
    for field, values in mesh.cell_data.items():
        for name, mask in _groups(field, np.concatenate(values)):
            parts = zip(mesh.cells, np.split(mask, ends), strict=True)
            groups.setdefault(name, []).extend((b.type, b.data[own]) for b, own in parts if own.any())
    for field, values in mesh.point_data.items():
        for name, mask in _groups(field, values):
            groups.setdefault(name, []).append(("vertex", np.argwhere(mask)))
    return Elements(mesh.points, [(block.type, block.data) for block in mesh.cells], groups)


def _groups(field: str, values: Array) -> Iterator[tuple[str, Array]]:
    if values.size != len(values):
        return
    values = values.ravel()
    levels = np.unique(values).tolist()
    merged = field.split("-")  # meshio writes sets as one field: their names joined, and -1 for none
    if len(levels) > _MOST or not all(float(level).is_integer() for level in levels):
        return
    if set(levels) <= set(range(-1, len(merged))) and (len(merged) > 1 or -1 in levels):
        yield from ((name, values == index) for index, name in enumerate(merged))
    elif set(levels) <= {0, 1}:
        yield field, values == 1
    elif values.dtype.kind in "iu":
        yield from ((f"{field}_{level}", values == level) for level in levels)
