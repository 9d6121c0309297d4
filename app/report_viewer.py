"""The solid of design.stl, packed small for the report's viewer."""

import base64
import re
from pathlib import Path
from typing import Any

import numpy as np

_TRIANGLES = 120_000  # so few need no more than 16 bits for a vertex, and turn smoothly without a GPU
_VERTICES = 2**16


def solid_view(folder: Path) -> dict[str, Any] | None:
    """Vertices and triangles as 16-bit numbers in base64, and the view that design.png was drawn from.

    Vertices go to a lattice, and those on one point merge. A large solid gets a coarser lattice.
    """
    if not (folder / "design.stl").exists():
        return None
    import meshio

    solid = meshio.stl.read(folder / "design.stl")
    points = solid.points - solid.points.min(axis=0)
    points, steps = points.astype(float) / points.max(), 65535.0
    while True:
        cells = np.rint(points * steps) @ 65536.0 ** np.arange(3)
        _, merged, counts = np.unique(cells, return_inverse=True, return_counts=True)
        triangles = merged[solid.cells[0].data]
        triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
        if len(triangles) <= _TRIANGLES and len(counts) <= _VERTICES:
            break
        steps = min(0.8 * steps, 600)
    vertices = np.column_stack([np.bincount(merged, column) / counts for column in points.T])
    picture = (folder / "design.png").read_bytes() if (folder / "design.png").exists() else b""
    view = re.search(rb"View\0((?:-?\d\.\d{4} ){9})", picture)
    return {
        "vertices": base64.b64encode(np.rint(65535 * vertices).astype("<u2").tobytes()).decode(),
        "triangles": base64.b64encode(triangles.astype("<u2").tobytes()).decode(),
        "view": [float(word) for word in view[1].split()] if view else np.eye(3).ravel().tolist(),
    }
