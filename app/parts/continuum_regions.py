"""The domain of a continuum, its regions and its supports."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from ...fem.continuum import Array, Domain, Region, StructureError
from ...fem.grid import Grid
from ..mistakes import Key, suggest
from ..schema.continuum import ContinuumSection, RegionSection
from ..scope import Scope

AXES = "xyz"


def positive(scope: Scope, value: float | str, key: Key) -> float:
    """A constant above 0; NaN after a mistake."""
    number = scope.number(value, key)
    if number <= 0:
        scope.mistake(key, f"must be positive, not {number:g}")
    return number if number > 0 else math.nan


def lengths(scope: Scope, value: float | str | list[float | str], key: Key, dimension: int) -> Array | None:
    """A positive length for each axis, from one for all or a list."""
    if not isinstance(value, list):
        found = np.full(dimension, positive(scope, value, key))
    elif len(value) == dimension:
        found = np.array([positive(scope, entry, (*key, axis)) for axis, entry in enumerate(value)])
    else:
        scope.mistake(key, f"has {len(value)} entries, but the structure is in {dimension}D")
        return None
    return None if np.isnan(found).any() else found


def read_mesh_file(scope: Scope, name: str) -> Domain | None:
    from ...fem.meshfile import read_mesh

    try:
        mesh = read_mesh(scope.path(name))
    except StructureError as error:
        scope.mistake(("continuum", "mesh"), str(error))
        return None
    for warning in mesh.warnings:
        scope.warn(warning)
    return mesh


def read_grid(scope: Scope, section: ContinuumSection) -> Domain | None:
    assert section.grid is not None
    key = ("continuum", "grid")
    cells = lengths(scope, section.grid, key, len(section.grid))
    size = (
        cells
        if section.size is None
        else lengths(scope, section.size, ("continuum", "size"), len(section.grid))
    )
    if cells is None or size is None:
        return None
    if np.any(np.abs(cells - np.rint(cells)) > 1e-9 * cells):
        scope.mistake(key, "counts cells, so its entries are whole numbers. The extent is `size`.")
        return None
    try:
        return Grid(tuple(round(count) for count in cells.tolist()), tuple(size.tolist()))
    except StructureError as error:
        scope.mistake(key, str(error))
        return None


class Regions:
    """The regions of the file and the groups of the mesh. A region with a mistake is None."""

    def __init__(self, scope: Scope, domain: Domain, sections: Mapping[str, RegionSection]) -> None:
        self.domain = domain
        self.known: dict[str, Region | None] = dict(domain.groups)
        self.known.update({name: self._read(scope, name, entry) for name, entry in sections.items()})

    def find(self, scope: Scope, name: str, key: Key) -> Region | None:
        if name not in self.known:
            scope.mistake(key, unknown_region(name, self.known))
        return self.known.get(name)

    def nodes(self, scope: Scope, name: str, key: Key) -> Region | None:
        """A region that stands for nodes."""
        region = self.find(scope, name, key)
        if region is not None and not len(region.nodes):
            scope.mistake(key, f"the region '{name}' holds no node")
            return None
        for warning in region.warnings if region else ():
            scope.warn(f"Region '{name}': {warning}.")
        return region

    def cells(self, scope: Scope, names: Iterable[str], key: Key, near: bool = False) -> Array:
        """The mask of the regions' cells. If `near`, a region with none stands for those that touch it."""
        mask = np.zeros(len(self.domain.volumes), bool)
        for name in names:
            region = self.find(scope, name, key)
            if region is None:
                continue
            if len(region.cells):
                mask[region.cells] = True
            elif near:
                mask |= self.around(region.nodes)
            else:
                mend = "Give it a range along every axis, or name a group of cells."
                scope.mistake(key, f"the region '{name}' holds no cell's centre. {mend}")
        return mask

    def around(self, nodes: Array) -> Array:
        """The mask of the cells that hold any of the `nodes`."""
        marked = np.zeros(len(self.domain.points), bool)
        marked[nodes] = True
        return self.domain.around(marked)

    def _read(self, scope: Scope, name: str, section: RegionSection) -> Region | None:
        key, domain = ("regions", name), self.domain
        if section.group is not None:
            if section.group not in domain.groups:
                there = ", ".join(f"'{group}'" for group in domain.groups)
                have = f"The mesh has {there}." if there else "This domain has no groups."
                hint = suggest(section.group, domain.groups)
                scope.mistake((*key, "group"), f"there is no group '{section.group}'.{hint} {have}")
            return domain.groups.get(section.group)
        if section.z is not None and domain.dimension == 2:
            scope.mistake((*key, "z"), "the structure is in 2D, so it has no z")
            return None
        box = np.tile([-np.inf, np.inf], (domain.dimension, 1))
        for axis, letter in enumerate(AXES[: domain.dimension]):
            if (span := getattr(section, letter)) is not None:
                ends = span if isinstance(span, list) else [span]
                box[axis] = [scope.number(end, (*key, letter)) for end in ends]
                if box[axis, 0] > box[axis, 1]:
                    scope.mistake((*key, letter), "is [from, to], so the smaller number comes first")
        if not np.all(box[:, 0] <= box[:, 1]):
            return None
        region = domain.box(box[:, 0], box[:, 1])
        if not len(region.nodes) and not len(region.cells):
            spans = zip(AXES, domain.points.min(axis=0), domain.points.max(axis=0), strict=False)
            extent = ", ".join(f"{letter} from {low:g} to {high:g}" for letter, low, high in spans)
            scope.mistake(key, f"selects nothing: no node or cell lies in it. The domain has {extent}.")
            return None
        return region


def unknown_region(name: str, known: Iterable[str]) -> str:
    names = list(known)
    listed = ", ".join(f"'{other}'" for other in names[:30]) + (", ..." if len(names) > 30 else "")
    have = f"There are {listed}." if names else "Name one under [regions]."
    return f"there is no region or group '{name}'.{suggest(name, names)} {have}"


def read_supports(scope: Scope, regions: Regions, supports: Mapping[str, str]) -> Array | None:
    """Which degrees of freedom are held; None after a mistake."""
    held, sound = np.zeros(regions.domain.points.shape, bool), True
    axes = AXES[: regions.domain.dimension]
    for name, text in supports.items():
        region = regions.nodes(scope, name, ("supports", name))
        letters = set(text.lower()) - set(" ,")
        if not letters or not letters <= set(axes):
            scope.mistake(
                ("supports", name), f'names the axes that are held, such as "{axes}" or "y", not "{text}"'
            )
            region = None
        if region is None:
            sound = False
        else:
            held[region.nodes] |= [axis in letters for axis in axes]
    return held if sound else None
