"""Several starts, and the distinct local optima that they reach."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..reliability.estimate import silent
from ..reliability.model import Array, ModelError, serial
from .design import DesignModel, DesignSpace
from .outcome import Monitor, Options, Outcome
from .surface import latin_hypercube

# One unchecked optimum from one start, as `strategies.search` gives it.
Search = Callable[[DesignModel, Options, Monitor, Array | None], Outcome]
Item = TypeVar("Item")
Found = TypeVar("Found")

STREAM = 7  # keeps the starts' random numbers apart from those of the simulations


def succeeded(outcome: Outcome) -> bool:
    """Whether an unchecked search converged to a design that it takes for feasible."""
    return outcome.status in ("not_verified", "verified")


def spread(
    work: Callable[[Item, Options, Monitor], Found],
    items: Sequence[Item],
    model: DesignModel,
    options: Options,
    monitor: Monitor,
) -> list[Found]:
    """Does whole searches through `Settings.map`, and counts their calls wherever they are made."""
    if options.settings.map is serial:
        return [work(item, options, monitor) for item in items]
    tally = model.at(model.space.start).margins.tally
    before = tally.calls
    alone = replace(options, settings=replace(options.settings, map=serial, progress=silent))
    done = options.settings.map(partial(_counted, work, model, alone), items)
    tally.calls = before + sum(calls for _, calls in done)
    return [found for found, _ in done]


def _counted(
    work: Callable[[Item, Options, Monitor], Found], model: DesignModel, options: Options, item: Item
) -> tuple[Found, int]:
    tally = model.at(model.space.start).margins.tally
    before = tally.calls
    return work(item, options, Monitor()), tally.calls - before


def starting_points(space: DesignSpace, count: int, seed: Sequence[int]) -> Array:
    """A Latin hypercube within the bounds.

    Local optima of structures differ mostly in which members they give up. So every second start has one
    variable on its lower bound, each in turn. A range of over a thousandfold is sampled by its logarithm.
    """
    generator = np.random.default_rng([*seed, STREAM])
    shares = latin_hypercube(count, len(space.low), generator)
    free = generator.permutation(np.flatnonzero(space.high > space.low))
    if len(free):
        rows = np.arange(1, count, 2)
        shares[rows, free[np.arange(len(rows)) % len(free)]] = 0.0
    points: Array = space.low + shares * (space.high - space.low)
    wide = (space.low > 0) & (space.high > 1e3 * space.low)
    points[::2, wide] = space.low[wide] * (space.high[wide] / space.low[wide]) ** shares[::2, wide]
    return points


def from_many_starts(
    search: Search, model: DesignModel, options: Options, monitor: Monitor, start: Array | None
) -> Outcome:
    """The best of `options.starts` searches. Its details list the distinct optima, the cheapest first."""
    space = model.space
    starts = [
        space.start if start is None else start,
        *starting_points(space, options.starts - 1, options.settings.seed),
    ]
    results = spread(partial(_attempt, search, model), list(enumerate(starts)), model, options, monitor)
    outcomes = [result for result in results if isinstance(result, Outcome)]
    if not outcomes:
        raise ModelError(str(results[0]))
    groups: list[list[Outcome]] = []
    for outcome in sorted(filter(succeeded, outcomes), key=lambda found: found.cost):
        group = next((group for group in groups if _same(group[0], outcome, space)), None)
        if group is None:
            groups.append([outcome])
        else:
            group.append(outcome)
    optima = [
        {
            "cost": group[0].cost,
            "design": dict(zip(space.names, group[0].design.tolist(), strict=True)),
            "starts": len(group),
        }
        for group in groups
    ]
    best = groups[0][0] if groups else outcomes[0]
    lost = len(starts) - sum(map(len, groups))
    notes = (f"{lost} of the {len(starts)} starts reached no feasible optimum.",) if lost else ()
    return replace(
        best,
        iterations=sum(outcome.iterations for outcome in outcomes),
        warnings=(*best.warnings, *notes),
        details={**best.details, "optima": optima},
    )


def _attempt(
    search: Search, model: DesignModel, item: tuple[int, Array], options: Options, monitor: Monitor
) -> Outcome | str:
    """A model may well be undefined at a random start; that ends only this search."""
    number, start = item
    options.settings.progress(f"start {number + 1} of {options.starts}")
    try:
        return search(model, options, monitor, start)
    except ModelError as error:
        return str(error)


def _same(first: Outcome, second: Outcome, space: DesignSpace) -> bool:
    """Whether two searches ended at one optimum. In a flat valley they may stop some way apart."""
    if any(first.design[index] != second.design[index] for index in space.choices):
        return False
    span = space.high - space.low
    size = np.minimum(np.maximum(np.abs(first.design), np.abs(second.design)) + 0.01 * span, span)
    apart = np.abs(first.design - second.design)
    level = abs(first.cost - second.cost) <= 1e-3 * abs(first.cost)
    return bool((apart <= (0.1 if level else 0.02) * size).all())
