"""The files of a delivered continuum."""

from pathlib import Path

import meshio
import numpy as np

from ..fem.continuum import Array
from ..fem.mesh_smoothing import smooth
from ..fem.mesh_surface import surface
from .export_data import DeliveredPart
from .export_deck import write_deck
from .export_outline import write_dxf, write_svg
from .export_picture import draw_part


def write_part(folder: Path, part: DeliveredPart) -> None:
    """Writes design.vtu, .png and .inp, stress.png, and design.stl in 3D or design.dxf and .svg in 2D."""
    solid = np.asarray(part.solid, bool)
    _write_vtu(folder / "design.vtu", part)
    if not solid.any():
        draw_part(folder / "design.png", part, None)
        return
    write_deck(folder / "design.inp", part)
    shown = surface(part.domain, solid)
    shape = smooth(shown, part.domain)
    if part.domain.dimension == 3:
        shown = shape
        triangles = meshio.Mesh(shape.points, [("triangle", shape.facets)])
        meshio.stl.write(folder / "design.stl", triangles, binary=True)
    else:
        write_dxf(folder / "design.dxf", shape)
        write_svg(folder / "design.svg", shape, part.title)
    draw_part(folder / "design.png", part, shown)
    if part.cases:
        draw_part(
            folder / "stress.png", part, shown, np.max([_von_mises(c.stress) for c in part.cases], axis=0)
        )


def _write_vtu(path: Path, part: DeliveredPart) -> None:
    solid = np.asarray(part.solid, bool)
    at_nodes, in_cells = {}, {"density": solid.astype(np.float64)}
    for state, cases in (("", part.cases), ("_at_means", part.nominal)):
        for case in cases:
            suffix = (f"_{_plain(case.name)}" if len(cases) > 1 else "") + state
            at_nodes[f"displacement{suffix}"] = _padded(case.displacement, 3)
            at_nodes[f"force{suffix}"] = _padded(case.loads, 3)
            in_cells[f"stress{suffix}"] = (_padded(case.stress, 6) * solid[:, None]).astype(np.float32)
            in_cells[f"von_mises{suffix}"] = _von_mises(case.stress) * solid
    if solid.any() and np.ptp(part.moduli[solid]) > 0:
        in_cells["modulus"] = part.moduli
    blocks = list(part.domain.blocks)
    ends = np.cumsum([len(nodes) for _, nodes in blocks])[:-1]
    by_block = {name: np.split(values, ends) for name, values in in_cells.items()}
    meshio.vtu.write(path, meshio.Mesh(_padded(part.domain.points, 3), blocks, at_nodes, by_block))


def _plain(name: str) -> str:
    """meshio writes a field's name into the XML as it is, so all but letters and digits become references."""
    return "".join(c if c.isascii() and c.isalnum() else f"&#{max(ord(c), 32)};" for c in name).replace(
        "&#95;", "_"
    )


def _padded(values: Array, width: int) -> Array:
    return np.pad(values, ((0, 0), (0, width - values.shape[1])))


def _von_mises(stress: Array) -> Array:
    differences = stress[:, :3] - np.roll(stress[:, :3], 1, axis=1)
    return np.asarray(np.sqrt((differences**2).sum(axis=1) / 2 + 3 * (stress[:, 3:] ** 2).sum(axis=1)))
