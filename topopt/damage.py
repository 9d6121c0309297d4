"""Damage patches, and the total probability of an event when each may be lost."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations

import numpy as np
from scipy.special import bdtrc

from ..fem.continuum import Array, Domain
from ..reliability.events import AtLeast, Component, Event, Not, any_of
from .strata import Stratum

MOST_STATES = 2000
MOST_STATES_UNASKED = 300
UNANALYSED_SHARE = 0.25  # of the tightest target, that losses which are not analysed may take by default


def tile(domain: Domain, region: Array, size: Array) -> list[Array]:
    """The cells of the mask `region`, grouped by the box of extent `size` that holds their centres."""
    cells = np.flatnonzero(region)
    corner = domain.points[domain.touched(region)].min(axis=0)
    boxes = np.floor((domain.centres[cells] - corner) / size + 1e-9)
    labels = np.unique(boxes, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(labels, kind="stable")
    return np.split(cells[order], np.flatnonzero(np.diff(labels[order])) + 1)


def beyond(patches: int, probability: float, depth: int) -> float:
    """The probability that more than `depth` patches are lost."""
    return float(bdtrc(depth, patches, probability)) if depth < patches else 0.0


def state_count(patches: int, depth: int) -> int:
    """The number of ways to lose from 1 to `depth` patches."""
    return sum(math.comb(patches, count) for count in range(1, min(depth, patches) + 1))


def default_depth(patches: int, probability: float, target: float | None) -> int:
    """How many patches lost together to analyse, so that the rest leaves most of the target free."""
    depth = 1
    while (
        target is not None
        and beyond(patches, probability, depth) > UNANALYSED_SHARE * target
        and state_count(patches, depth + 1) <= MOST_STATES_UNASKED
    ):
        depth += 1
    return depth


def states(patches: int, depth: int) -> list[tuple[int, ...]]:
    """The sets of lost patches that are analysed."""
    return [lost for count in range(1, depth + 1) for lost in combinations(range(patches), count)]


def label(lost: Sequence[int]) -> str:
    numbers = " and ".join(str(patch + 1) for patch in lost)
    return f"patch {numbers}" if len(lost) == 1 else f"patches {numbers}"


def total(
    event: Event,
    losses: Sequence[Event],
    probability: float,
    depth: int,
    damaged: Callable[[tuple[int, ...]], Mapping[int, Component]],
) -> tuple[Event, list[Stratum]]:
    """`event` in the intact part, or in a damaged one whose patches are lost, or more losses than `depth`.

    `damaged(lost)` gives the limit states that take the place of the intact ones, by index. The Boolean
    form does not ask that the other patches be whole, so that it holds no `not`; it exceeds the sum of the
    strata by the rare samples that fail with fewer losses but not with more.
    """
    count = len(losses)
    ways, strata = [any_of(event, name="intact")], [Stratum("intact", (1 - probability) ** count, event)]
    for lost in states(count, depth):
        name, given = f"{label(lost)} lost", _replaced(event, damaged(lost))
        ways.append(AtLeast(len(lost) + 1, (*(losses[patch] for patch in lost), given), name))
        strata.append(
            Stratum(name, probability ** len(lost) * (1 - probability) ** (count - len(lost)), given)
        )
    if depth < count:
        name = f"{depth + 1} or more patches lost"
        ways.append(AtLeast(depth + 1, tuple(losses), name))
        strata.append(Stratum(name, beyond(count, probability, depth), None))
    return any_of(*ways), strata


def _replaced(event: Event, replacements: Mapping[int, Component]) -> Event:
    if isinstance(event, Component):
        return replacements.get(event.index, event)
    if isinstance(event, Not):
        return Not(_replaced(event.event, replacements))
    return AtLeast(event.k, tuple(_replaced(child, replacements) for child in event.events), event.name)
