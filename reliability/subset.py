"""Subset simulation (Au and Beck): a rare event as a chain of likelier ones, {margin <= t} for falling t."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from .estimate import Estimate, Settings
from .events import Event
from .failure import Failure
from .margins import Margins, Tally
from .mixture import normals, stream
from .model import Array
from .sampling import allowance, interval, sums_of

CHAIN = 10  # states in a chain, and so the inverse of a level's share
FEWEST_RUNS = 12


@dataclass(frozen=True)
class Level:
    """Points of the standard normal density, confined to {margin <= threshold}."""

    u: Array
    margin: Array
    threshold: float
    probability: float
    widths: Array  # of the Metropolis steps that led here


@dataclass(frozen=True)
class Sighting:
    """The outcome of one exploring run: a rough probability, and the failed points, if it found any."""

    pf: float
    u: Array
    ceiling: float  # about the most that pf can be if no point failed
    error: float  # the rough deviation of ln pf
    ladder: tuple[tuple[float, Array], ...] = ()  # the threshold and the step widths of each level


def grow(
    score: Callable[[Array], Array],
    threshold: float,
    u: Array,
    margin: Array,
    widths: Array,
    rng: np.random.Generator,
    steps: int = CHAIN,
    tune: bool = True,
) -> tuple[Array, Array, Array]:
    """Markov chains from the rows of `u` within {score <= threshold}: all states, their scores, the widths.

    The modified Metropolis step proposes each coordinate on its own and keeps it by the ratio of its
    densities. If the assembled point lies outside, the old one is repeated.
    """
    states, scores, most = [], [], 3.5
    for _ in range(steps):
        draws = rng.random((2, *u.T.shape), np.float32)
        proposed = u + (2 * draws[0].T - 1) * widths
        proposed = np.where(np.exp(np.minimum(u * u - proposed * proposed, 0) / 2) > draws[1].T, proposed, u)
        found = score(proposed)
        inside = found <= threshold
        u, margin = np.where(inside[:, None], proposed, u), np.where(inside, found, margin)
        states.append(u)
        scores.append(margin)
        if tune:
            widths = np.minimum(widths * np.exp(inside.mean() - 0.4), most)
    return np.concatenate(states), np.concatenate(scores), widths


def pick(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` of `rows`, each about equally often."""
    return np.resize(rng.permutation(rows), count)


def rewidth(widths: Array, before: Array, seeds: Array) -> Array:
    """Step widths that follow the seeds where they have drawn together, from the deviations `before`."""
    return np.asarray(widths * deviations(seeds) / before)


def deviations(seeds: Array) -> Array:
    # Few seeds, or many of one family, understate the spread; only a marked narrowing is believed.
    return np.asarray(np.clip(2 * seeds.std(axis=0), 1e-9 if len(seeds) > 20 else 0.3, 1.0))


def levels(failure: Failure, rng: np.random.Generator, rows: int, floor: float = 0.0) -> Iterator[Level]:
    """Ever rarer levels, down to the threshold `floor`. They end early where the margin has a plateau."""
    u = normals(rng, rows, failure.size)
    level = Level(u, failure(u), np.inf, 1.0, np.full(failure.size, 1.5))
    spread = np.ones(failure.size)
    while True:
        yield level
        threshold = float(np.partition(level.margin, rows // CHAIN)[rows // CHAIN])
        if threshold <= floor:
            return
        if (level.margin <= threshold).mean() > 0.5:
            threshold = float(np.nextafter(threshold, -np.inf))
        inside = np.flatnonzero(level.margin <= threshold)
        if not len(inside) or level.margin[inside].max() <= floor:
            return
        widths, spread = rewidth(level.widths, spread, level.u[inside]), deviations(level.u[inside])
        seeds = pick(inside, rows // CHAIN, rng)
        u, margin, widths = grow(failure, threshold, level.u[seeds], level.margin[seeds], widths, rng)
        level = Level(u, margin, threshold, level.probability * len(inside) / len(level.u), widths)


def explore(
    failure: Failure, rng: np.random.Generator, rows: int, limit: int, rarest: float = 1e-40
) -> Sighting:
    """One run with `rows` points a level, which ends at `limit` points or at the probability `rarest`."""
    ladder = []
    for level in levels(failure, rng, rows):
        ladder.append((level.threshold, level.widths))
        if level.probability < rarest or (len(ladder) + 1) * rows > limit:
            break
    failed = level.margin <= 0
    error = float(np.sqrt(30 * len(ladder) / rows))
    ceiling = min(
        1.0, level.probability * (3.7 / rows if len(ladder) == 1 else 30 / rows * float(np.exp(2 * error)))
    )
    return Sighting(
        level.probability * float(failed.mean()), level.u[failed], ceiling, error, tuple(ladder[1:])
    )


def _runs(
    failure: Failure, ladder: Sequence[tuple[float, Array]], rows: int, seed: Sequence[int], numbers: range
) -> tuple[list[Array], int]:
    """Independent runs in lockstep, and their calls. Each gives pf, its undefined part and its shares.

    Their thresholds and widths are fixed, which makes them unbiased.
    """
    failure = replace(failure, margins=replace(failure.margins, tally=Tally()))
    rng, count, chains = stream(seed, numbers[0]), len(numbers), rows // CHAIN
    u = normals(rng, count * rows, failure.size)
    margin, probabilities = failure(u), np.ones(count)
    own = np.arange(count * rows).reshape(CHAIN, count, chains).swapaxes(0, 1).reshape(count, rows)
    for threshold, widths in ladder:
        inside = margin[own] <= threshold
        probabilities *= inside.mean(axis=1)
        # A run that has died out goes on from anywhere, with a probability of 0.
        seeds = np.concatenate(
            [pick(r[kept] if kept.any() else r, chains, rng) for r, kept in zip(own, inside, strict=True)]
        )
        u, margin, _ = grow(failure, threshold, u[seeds], margin[seeds], widths, rng, tune=False)
    results = []
    for probability, members in zip(probabilities, own, strict=True):
        failed, parts = members[margin[members] <= 0], np.zeros(1 + len(failure.units))
        if len(failed) and (failure.units or np.isinf(margin[failed]).any()):
            some = u[pick(failed, min(len(failed), chains), rng)]
            sums = sums_of(failure, some, failure.values(some))
            parts = np.append(sums.undefined, sums.shares) / len(some)
        results.append(probability * len(failed) / rows * np.append(1.0, parts))
    return results, failure.margins.tally.calls


def repeat(
    failure: Failure,
    pilot: Sighting,
    settings: Settings,
    limit: int,
    content: tuple[int, float] | None = None,
) -> Estimate:
    """Independent runs on the pilot's ladder, until their own scatter shows the wanted c.o.v."""
    stages = len(pilot.ladder) + 1.1
    wanted = 30 * stages / max(settings.cov, 1e-3) ** 2 / (2 * FEWEST_RUNS)
    rows = min(np.clip(wanted, 500, 10_000), max(1000, 2**21 / failure.size), limit / stages / FEWEST_RUNS)
    rows = CHAIN * max(2, int(rows) // CHAIN)
    most = int(limit / (stages * rows))
    if most < 2 or not pilot.pf:
        bounds = interval(pilot.pf, pilot.error) if pilot.pf else (0.0, pilot.ceiling)
        return Estimate(pilot.pf, "subset", cov=pilot.error if pilot.pf else None, bounds=bounds)
    runs: list[Array] = []
    count = min(most, FEWEST_RUNS)
    while count > len(runs):
        work, together = (
            partial(_runs, failure, pilot.ladder, rows, settings.seed),
            max(1, 2 * failure.rows // rows),
        )
        groups = [range(i, min(i + together, count)) for i in range(len(runs), count, together)]
        for found, calls in settings.map(work, groups):
            runs += [one / pilot.pf for one in found]
            failure.margins.tally.calls += calls
        mean = np.mean(runs, axis=0)
        cov = float(np.std(runs, axis=0, ddof=1)[0] / mean[0] / np.sqrt(count)) if mean[0] else np.inf
        settings.progress(f"{count} runs of subset simulation, c.o.v. {cov:.1%}")
        needed = count * (cov / max(settings.cov, 1e-9)) ** 2
        if content is not None:
            needed = min(needed, max(content[0] / (stages * rows), count * (cov / content[1]) ** 2))
        if needed > count:
            count = int(min(1.1 * needed + 1, 3 * count, most))
    if not mean[0]:
        return Estimate(
            pilot.pf, "subset", cov=max(1.0, pilot.error), bounds=interval(pilot.pf, max(1.0, pilot.error))
        )
    pf = float(mean[0] * pilot.pf)
    return Estimate(
        pf,
        "subset",
        cov=cov,
        bounds=interval(pf, cov, float(stdtrit(count - 1, 0.975))),
        importance=dict(zip(failure.units, (mean[2:] / mean[0]).tolist(), strict=True)) or None,
        undefined=float(mean[1] * pilot.pf),
        details={"levels": len(pilot.ladder) + 1, "runs": count, "samples_per_level": rows},
    )


def subset_quantile(margins: Margins, event: Event, pf: float, settings: Settings) -> tuple[float, Array]:
    """The value t of the event's margin with P(margin <= t) = pf, and the sampled u nearest that contour.

    The margin is in the limit states' own units. Runs are averaged until the probability of the contour
    has about the c.o.v. of `settings`, or its calls are spent.
    """
    failure = Failure(margins, event)
    stages = max(1.0, np.ceil(-np.log10(pf)))
    total = min(30 * stages / max(settings.cov, 1e-3) ** 2, allowance(margins, settings) / (stages + 1))
    runs = int(np.ceil(total / np.clip(2**21 / max(margins.size, 1), 2000, 100_000)))
    work = partial(_quantile, failure, pf, CHAIN * max(5, int(total / runs) // CHAIN), settings.seed)
    thresholds, points, calls = zip(*settings.map(work, range(runs)), strict=True)
    margins.tally.calls += sum(calls)
    return float(np.mean(thresholds)), np.concatenate(points)


def _quantile(
    failure: Failure, pf: float, rows: int, seed: Sequence[int], number: int
) -> tuple[float, Array, int]:
    failure = replace(failure, margins=replace(failure.margins, tally=Tally()))
    for level in levels(failure, stream(seed, number), rows, floor=-np.inf):
        if pf >= 0.09 * level.probability:
            break
    order = np.argsort(level.margin)
    rank = min(int(len(order) * pf / level.probability), len(order) - 1)
    reach = max(3, min(rank, len(order) - rank) // 4)
    near = order[max(0, rank - reach) : rank + reach + 1]
    return float(level.margin[order[rank]]), level.u[near], failure.margins.tally.calls
