"""`[topology]`, and the checks that what it leaves can carry the loads."""

import numpy as np

from ...fem.continuum import Array, Domain
from ...fem.rigid import free_motions
from ...topopt.body import anchored
from ...topopt.layout import Layout
from ..schema.continuum import TopologySection
from ..scope import Scope
from .continuum_loads import Loads
from .continuum_regions import AXES, Regions, positive

DEFAULT_RADIUS = 2.5  # cells


def read_layout(scope: Scope, section: TopologySection, regions: Regions, loads: Loads) -> Layout:
    key, domain = ("topology",), regions.domain
    solid = regions.cells(scope, section.solid, (*key, "solid"))
    void = regions.cells(scope, section.void, (*key, "void"))
    if np.any(solid & void):
        scope.mistake((*key, "void"), f"{np.sum(solid & void):,} cells are both here and in `solid`")
    elif np.all(solid | void):
        scope.mistake(key, "every cell is in `solid` or `void`, so nothing is left to shape")
    for nodes in loads.pressed:  # a pressure needs its wall
        solid |= regions.around(nodes) & ~void
    for name, letters in (("mirror", section.mirror), ("extrude", [section.extrude])):
        if "z" in letters and domain.dimension == 2:
            scope.mistake((*key, name), "the structure is in 2D, so it has no z")
    radius = DEFAULT_RADIUS * float(domain.volumes.mean()) ** (1 / domain.dimension)
    if section.filter_radius is not None:
        radius = positive(scope, section.filter_radius, (*key, "filter_radius"))
    return Layout(
        domain,
        radius,
        solid,
        void,
        mirror=tuple(sorted({AXES.index(letter) for letter in section.mirror})),
        extrude=None if section.extrude is None else AXES.index(section.extrude),
        min_size=None if section.min_size is None else positive(scope, section.min_size, (*key, "min_size")),
    )


def check_load_paths(scope: Scope, domain: Domain, held: Array, full: Array, loads: Loads) -> None:
    """Notes what keeps the cells of the mask `full`, all that a design may have, from carrying the loads."""
    if not full.any():
        return
    material = domain.touched(full)
    motions = free_motions(domain.points[material], held[material])
    if motions:
        aside = " Supports in a void region hold nothing." if held[~material].any() else ""
        scope.mistake(
            ("supports",), f"they leave a rigid motion: the part can {', and '.join(motions)}.{aside}"
        )
    kept = full if motions else anchored(domain, held, full)
    joined = domain.touched(kept)
    loose = f"{np.sum(full & ~kept):,} cells form pieces that no support holds"
    moving: dict[tuple[str | int, ...], bool] = {}
    for load, key in zip(loads.shapes, loads.keys, strict=True):
        if load.nodes is None:
            if np.any(full & ~kept):
                scope.mistake((*key, "gravity"), f"{loose}, and they would fall")
            continue
        acting = load.nodes[((load.forces != 0) & ~held[load.nodes]).any(axis=1)]
        moving[key] = moving.get(key, False) or bool(len(acting))
        if not material[acting].all():
            share = "partly " if material[acting].any() else ""
            scope.mistake((*key, "at"), f"the load at {load.name} lies {share}in a void region")
        elif not joined[acting].all():
            scope.mistake(
                (*key, "at"), f"the load at {load.name} acts on a piece that the supports do not hold"
            )
    for key in (key for key, moves in moving.items() if not moves):
        scope.warn(f"Load {int(key[1]) + 1} acts only on supports, so it strains nothing.")
    if np.any(full & ~kept):
        scope.warn(f"{loose}. They carry nothing.")
