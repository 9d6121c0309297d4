"""The delivered design as an input deck for CalculiX and Abaqus. Node and cell n are design.vtu's n - 1."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..fem.continuum import Array, Material
from ..fem.mesh_cells import KINDS
from .export_data import DeliveredPart

_MATERIALS = 2000  # a field of moduli is rounded to at most this many
_REDUCED = {"quad9": "quad8", "hexahedron27": "hexahedron20"}  # CalculiX has no cells with centre nodes


def write_deck(path: Path, part: DeliveredPart) -> None:
    """One static step per load case, with the loads and moduli of the design point."""
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in _deck(part))


def _deck(part: DeliveredPart) -> Iterator[str]:
    domain, present = part.domain, np.asarray(part.moduli) > 0
    yield "*HEADING"
    yield f"betaform: the delivered design, at the {'design point' if part.nominal else 'means'}"
    yield f"** Title: {_comment(part.title)}"

    blocks, first, used = [], 0, np.zeros(len(domain.points), bool)
    for name, nodes in domain.blocks:
        cells = np.flatnonzero(present[first : first + len(nodes)])
        blocks.append((name, first + cells, nodes[cells]))
        used[nodes[cells, : len(KINDS[_REDUCED.get(name, name)].nodes)]] = True
        first += len(nodes)
    yield "*NODE, NSET=NALL"
    for node, point in zip(np.flatnonzero(used).tolist(), domain.points[used].tolist(), strict=True):
        yield f"{node + 1}, " + ", ".join(map(_number, point))
    for name, cells, nodes in blocks:
        if len(cells):
            width = len(KINDS[_REDUCED.get(name, name)].nodes)
            if name in _REDUCED:
                yield f"** Cells of {nodes.shape[1]} nodes are written with {width}: a little stiffer."
            if name == "wedge":
                yield "** C3D6 has fewer integration points than betaform's wedge: a little softer."
            family = "C3D" if domain.dimension == 3 else "CPE" if part.material.plane_strain else "CPS"
            yield f"*ELEMENT, TYPE={family}{width}, ELSET=EALL"
            for row in np.column_stack([cells, nodes[:, :width]]) + 1:
                yield ",\n".join(_lines(row))

    taken = {"NALL"}
    for name, region in part.regions.items():
        if len(nodes := region.nodes[used[region.nodes]]):
            yield f"** Region: {_comment(name)}"
            yield f"*NSET, NSET={_label(name, taken)}"
            yield from _lines(nodes + 1)
    yield from _sections(part, np.flatnonzero(present))
    yield "*BOUNDARY"
    for node, axis in np.argwhere(np.asarray(part.held, bool) & used[:, None]) + 1:
        yield f"{node}, {axis}, {axis}"

    for case in part.cases:
        loads = _without_centres(case.loads, blocks) * used[:, None]
        if case.name:
            yield f"** Load case: {_comment(case.name)}"
        yield from ("*STEP", "*STATIC", "*CLOAD, OP=NEW")
        for node, axis in np.argwhere(loads):
            yield f"{node + 1}, {axis + 1}, {_number(loads[node, axis])}"
        yield from ("*NODE PRINT, NSET=NALL", "U", "*NODE FILE", "U", "*EL FILE", "S", "*END STEP")


def _sections(part: DeliveredPart, cells: Array) -> Iterator[str]:
    moduli = part.moduli[cells]
    levels, level = np.unique(moduli, return_inverse=True)
    if len(levels) > _MATERIALS:
        steps = np.rint(np.log(moduli / levels[0]) / np.log(levels[-1] / levels[0]) * (_MATERIALS - 1))
        level = np.unique(steps, return_inverse=True)[1]
        levels = np.bincount(level, moduli) / np.bincount(level)
    members = np.split(cells[np.argsort(level, kind="stable")], np.cumsum(np.bincount(level))[:-1])
    plane = part.domain.dimension == 2
    if plane and not part.material.plane_strain:
        yield "** CalculiX turns plane cells into bricks. With no Poisson effect across the thickness,"
        yield "** they stay in plane stress however thick they are. In the plane the material is isotropic."
    for number, (modulus, own) in enumerate(zip(levels, members, strict=True), 1):
        if len(levels) > 1:
            yield f"*ELSET, ELSET=E{number}"
            yield from _lines(own + 1)
        yield f"*MATERIAL, NAME=M{number}"
        yield from _elastic(modulus, part.material, plane)
        yield f"*SOLID SECTION, ELSET={f'E{number}' if len(levels) > 1 else 'EALL'}, MATERIAL=M{number}"
        if plane:
            yield _number(part.material.thickness)


def _elastic(modulus: float, material: Material, plane: bool) -> list[str]:
    e, nu, g = map(_number, (modulus, material.nu, modulus / (2 + 2 * material.nu)))
    if plane and not material.plane_strain:
        return ["*ELASTIC, TYPE=ENGINEERING CONSTANTS", f"{e}, {e}, {e}, {nu}, 0., 0., {g}, {g}", g]
    return ["*ELASTIC", f"{e}, {nu}"]


def _without_centres(loads: Array, blocks: Iterable[tuple[str, Array, Array]]) -> Array:
    """Hands the loads of centre nodes to the nodes that remain, by the smaller cell's shape functions."""
    loads = loads.copy()
    for name, _, nodes in blocks:
        if name in _REDUCED:
            width = len(KINDS[_REDUCED[name]].nodes)
            weights = KINDS[_REDUCED[name]].shape(KINDS[name].nodes[width:])[0]
            for centres, shares in zip(nodes[:, width:].T, weights, strict=True):
                np.add.at(loads, nodes[:, :width], shares[:, None] * loads[centres, None])
                loads[centres] = 0
    return loads


def _number(value: float) -> str:
    """CalculiX reads 20 characters of a number."""
    text = f"{value:.13g}"
    return text if "." in text or "e" in text else text + "."


def _lines(numbers: Array) -> Iterator[str]:
    """A data line holds 16 entries at most."""
    words = list(map(str, numbers.tolist()))
    return (", ".join(words[start : start + 12]) for start in range(0, len(words), 12))


def _comment(text: str) -> str:
    """One line, short enough that no reader takes its end for a line of its own."""
    return "".join(c if c.isprintable() else " " for c in text).encode()[:110].decode(errors="ignore")


def _label(name: str, taken: set[str]) -> str:
    """A set's name in the letters that a deck allows, unlike those before it in any case."""
    plain = re.sub(r"[^A-Z0-9]+", "_", unicodedata.normalize("NFKD", name).upper()).strip("_")[:60]
    label = stem = plain if plain[:1].isalpha() else f"R_{plain}"
    while label in taken:
        label = f"{stem}_{len(taken)}" if label == stem else label + "_"
    taken.add(label)
    return label
