"""`[damage]`: the patches of a continuum, and events rewritten to hold for the total probability."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from ...fem.continuum import Array
from ...reliability.events import Component, Event, components
from ...topopt import damage
from ...topopt.strata import Stratum
from ..expression import Node, apply, leaves, substitute
from ..schema.continuum import DamageSection
from ..scope import Scope
from .continuum_loads import Loads
from .continuum_material import standard_normals
from .continuum_regions import Regions, lengths


@dataclass(frozen=True)
class Patches:
    """The patches that can be lost."""

    cells: Sequence[Array]
    skipped: int  # those that hold only void or spared cells
    probability: float
    chances: Sequence[Node]  # a standard normal variable for each, which is large where it is lost


def read_patches(
    scope: Scope, section: DamageSection, regions: Regions, void: Array, loads: Loads
) -> Patches | None:
    key, domain = ("damage",), regions.domain
    size = lengths(scope, section.size, (*key, "size"), domain.dimension)
    probability = scope.number(section.probability, (*key, "probability"))
    if probability <= 0 or probability >= 1:
        scope.mistake((*key, "probability"), f"must be above 0 and below 1, not {probability:g}")
    tiled = (
        ~np.zeros_like(void)
        if section.region is None
        else regions.cells(scope, [section.region], (*key, "region"))
    )
    exposed = ~void & ~regions.cells(scope, section.spare, (*key, "spare"), near=True)
    if size is None or not 0 < probability < 1 or not tiled.any():
        return None
    if size.prod() < 0.999 * np.median(domain.volumes[tiled]):
        scope.mistake((*key, "size"), "a patch is smaller than a cell, and only whole cells can be lost")
        return None
    tiles = damage.tile(domain, tiled, size)
    cells = [patch[exposed[patch]] for patch in tiles if exposed[patch].any()]
    if not cells:
        scope.mistake(key, "no patch holds a cell that can be lost: all are void or spared")
        return None
    if len(cells) > damage.MOST_STATES:
        cost = f"gives {len(cells):,} patches, each with its own solves"
        scope.mistake((*key, "size"), f"{cost}; the limit is {damage.MOST_STATES:,}")
        return None
    _refuse_lost_loads(scope, regions, cells, void, loads)
    return Patches(
        cells, len(tiles) - len(cells), probability, standard_normals(scope, "patch_", len(cells), key)
    )


def _refuse_lost_loads(
    scope: Scope, regions: Regions, cells: Sequence[Array], void: Array, loads: Loads
) -> None:
    for load in loads.shapes:
        if load.nodes is None:
            continue
        under = regions.around(load.nodes) & ~void
        for patch in (patch for patch in cells if under[patch].any()):
            left = under.copy()
            left[patch] = False
            if not regions.domain.touched(left)[load.nodes].all():
                cause = f"a patch takes the cells under the load at {load.name}, which no design survives"
                scope.mistake(("damage", "spare"), f"{cause}. List {load.name} here, or a region around it.")
                break


def choose_depth(scope: Scope, section: DamageSection, patches: Patches, events: Sequence[str]) -> int | None:
    """How many patches lost together are analysed; None if that cannot serve the targets on `events`."""
    target = min((_target(scope, name) for name in events if name in scope.targets), default=None)
    count, probability = len(patches.cells), patches.probability
    depth = min(section.simultaneous or damage.default_depth(count, probability, target), count)
    key = ("damage", "simultaneous" if section.simultaneous else "probability")
    if (states := damage.state_count(count, depth)) > damage.MOST_STATES:
        ways = f"up to {depth} of {count} patches can be lost in {states:,} ways"
        scope.mistake(key, f"{ways}; the limit is {damage.MOST_STATES:,}")
        return None
    rest = damage.beyond(count, probability, depth)
    if target is not None and 0 < target <= rest:
        scope.mistake(
            key,
            f"{depth + 1} or more of the {count} patches are lost together with a probability of {rest:.3g}. "
            f"That counts as failure, so the target of {target:.3g} cannot be met. Use fewer or rarer "
            f"patches, or set simultaneous = {depth + 1}, which takes "
            f"{damage.state_count(count, depth + 1):,} analyses.",
        )
        return None
    return depth


def _target(scope: Scope, name: str) -> float:
    section, key = scope.targets[name]
    if section.beta is not None:
        return float(ndtr(-scope.number(section.beta, (*key, "beta"))))
    return scope.number(section.pf or 0.0, (*key, "pf"))


def affected(scope: Scope, responses: Sequence[Node]) -> dict[int, tuple[str, Node]]:
    """The limit states that depend on any of the `responses`, by index."""
    return {
        index: (name, node)
        for index, (name, node) in enumerate(scope.limit_states.items())
        if not set(leaves(node)).isdisjoint(responses)
    }


def rewrite_events(
    scope: Scope,
    patches: Patches,
    depth: int,
    intact: Mapping[int, tuple[str, Node]],
    without: Callable[[tuple[int, ...]], tuple[Mapping[Node, Node], Node]],
) -> dict[Event, list[Stratum]]:
    """Makes every event of the limit states `intact` total, and gives the strata of each.

    A target's intact event is reported as well.
    `without(lost)` gives the responses of a damaged state by the intact ones, and its output `carried`.
    """
    threshold = float(-ndtri(patches.probability))
    losses = [
        scope.component(f"{damage.label([patch])} lost", threshold - chance)
        for patch, chance in enumerate(patches.chances)
    ]

    @cache
    def damaged(lost: tuple[int, ...]) -> dict[int, Component]:
        responses, carried = without(lost)
        nodes = substitute([node for _, node in intact.values()], responses)
        # A part that is cut through has no displacements, and has failed whatever the loads are.
        return {
            index: scope.component(
                f"{name} without {damage.label(lost)}", apply("where", apply("<", 0, carried), node, -1)
            )
            for (index, (name, _)), node in zip(intact.items(), nodes, strict=True)
        }

    strata = {}
    for name, event in list(scope.events.items()):
        if not intact.keys().isdisjoint(components(event)):
            total, states = damage.total(event, losses, patches.probability, depth, damaged)
            scope.events[name], strata[total] = total, states
            if name in scope.targets:
                scope.events[f"{name} (intact)"] = event
    return strata
