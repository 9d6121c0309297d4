"""Monte Carlo, Latin hypercube and importance sampling: one loop over seeded chunks, in bounded memory."""

import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import betaincinv

from .estimate import Estimate, Settings
from .failure import Failure
from .margins import Margins
from .mixture import Density, Standard, stream
from .model import Array, serial

Chunk = tuple[int, int]  # the number of its random stream, and its rows
Drawn = tuple[Array, Array, Array | None]  # u, x and the logarithms of the weights
KEPT = 400  # failed points that a run hands on
TASK = 8  # chunks in one item of `Settings.map`


@dataclass(frozen=True)
class Sums:
    """Sums over a sample. Weights are in units of `exp(level)`, so that their squares do not underflow."""

    rows: int
    hits: int
    weight: float
    square: float
    undefined: float
    shares: Array
    failed: Array  # the failed points of the largest weights
    heaviest: Array  # those weights

    def __add__(self, other: "Sums") -> "Sums":
        weights = np.concatenate([self.heaviest, other.heaviest])
        kept = np.argsort(-weights, kind="stable")[:KEPT]
        return Sums(
            self.rows + other.rows,
            self.hits + other.hits,
            self.weight + other.weight,
            self.square + other.square,
            self.undefined + other.undefined,
            self.shares + other.shares,
            np.concatenate([self.failed, other.failed])[kept],
            weights[kept],
        )

    @property
    def cov(self) -> float:
        if self.square == 0:
            return np.inf
        # A sample that shows no scatter still leaves room for one point that differs.
        return float(np.sqrt(max(self.square / self.weight**2 - 1 / self.rows, self.rows**-2.0)))


def allowance(margins: Margins, settings: Settings) -> int:
    """The points that one estimate may spend."""
    return settings.max_calls if margins.budget is None else min(margins.budget, settings.max_calls)


def sums_of(failure: Failure, u: Array, g: Array, log_weights: Array | None = None, level: float = 0) -> Sums:
    failed = np.flatnonzero(failure.margin(g) <= 0)
    weights = (
        np.ones(len(failed)) if log_weights is None else np.exp(np.minimum(log_weights[failed] - level, 300))
    )
    g, kept = g[failed], np.argpartition(-weights, KEPT)[:KEPT] if len(failed) > KEPT else slice(None)
    return Sums(
        len(u),
        len(failed),
        float(weights.sum()),
        float(weights @ weights),
        float(weights @ failure.undefined(g)),
        failure.shares(g, weights),
        u[failed[kept]],
        weights[kept],
    )


def _draw(failure: Failure, density: Density, seed: Sequence[int], chunk: Chunk) -> Drawn:
    u, log_weights = density.draw(stream(seed, chunk[0]), chunk[1])
    return u, failure.margins.variables.to_x(u), log_weights


def _ahead(
    failure: Failure, density: Density, seed: Sequence[int], chunks: Sequence[Chunk]
) -> Iterator[Drawn]:
    """Drawing takes longer than most formulas, so threads draw ahead. The model stays on the caller's."""
    setting = os.environ.get("OMP_NUM_THREADS", "")
    threads = min(4, int(setting) if setting.isdecimal() else os.cpu_count() or 1)
    if threads < 2 or len(chunks) <= TASK:
        yield from (_draw(failure, density, seed, chunk) for chunk in chunks)
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[Drawn]] = deque()
        for chunk in chunks:
            waiting.append(pool.submit(_draw, failure, density, seed, chunk))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


def _tasks(
    failure: Failure, density: Density, seed: Sequence[int], level: float, chunks: Sequence[Chunk]
) -> list[Sums]:
    """One total for every `TASK` chunks, so that the order of the additions is the same on any cluster."""
    totals: list[Sums] = []
    for n, (u, x, log_weights) in enumerate(_ahead(failure, density, seed, chunks)):
        found = sums_of(failure, u, failure.margins.model.values(x, failure.which), log_weights, level)
        totals.append(totals.pop() + found if n % TASK else found)
    return totals


def sample(
    failure: Failure,
    density: Density,
    settings: Settings,
    limit: int,
    *,
    least: int = 1000,
    level: float = 0.0,
    content: tuple[int, float] | None = None,
) -> Sums:
    """Sample until `settings.cov` is reached on `least` points or more, or `limit` points are spent.

    `content` is a number of points after which a larger c.o.v. will do, and that c.o.v.
    """
    work = partial(_tasks, failure, density, settings.seed, level)
    total: Sums | None = None
    streams, rows = 0, max(1, min(least, limit, 32 * TASK * failure.rows))
    while True:
        sizes = [min(failure.rows, rows - done) for done in range(0, rows, failure.rows)]
        chunks = list(enumerate(sizes, streams))
        streams += len(chunks)
        step = len(chunks) if settings.map is serial else TASK
        for found in settings.map(work, [chunks[i : i + step] for i in range(0, len(chunks), step)]):
            for part in found:
                total = part if total is None else total + part
        assert total is not None
        failure.margins.tally.calls += rows
        settings.progress(f"{total.rows:,} samples, c.o.v. {total.cov:.1%}")
        needed = total.rows * (total.cov / settings.cov) ** 2 if settings.cov > 0 else np.inf
        if content is not None:
            needed = min(needed, max(content[0], total.rows * (total.cov / content[1]) ** 2))
        needed = max(needed, least, total.rows * 30 / max(total.hits, 1))
        if total.rows >= min(needed, limit):
            return total
        rows = int(
            min(1.05 * needed - total.rows + 1, 4 * total.rows, limit - total.rows, 32 * TASK * failure.rows)
        )


def conclude(failure: Failure, sums: Sums, method: str, level: float | None = None) -> Estimate:
    """The estimate from a sample: weighted in units of `exp(level)`, or plain if that is None."""
    unit = np.exp(level or 0.0) / sums.rows
    pf, cov = min(1.0, float(sums.weight * unit)), sums.cov
    if level is None:  # Clopper and Pearson's interval
        hits, misses = sums.hits, sums.rows - sums.hits
        low = float(betaincinv(hits, misses + 1, 0.025)) if hits else 0.0
        bounds = low, float(betaincinv(hits + 1, misses, 0.975)) if misses else 1.0
    else:
        bounds = interval(pf, cov)
    shares = dict(zip(failure.units, (sums.shares / (sums.weight or 1)).tolist(), strict=True))
    return Estimate(
        pf,
        method,
        cov=cov if np.isfinite(cov) else None,
        bounds=bounds,
        importance=shares if shares and sums.weight else None,
        undefined=float(sums.undefined * unit),
    )


def interval(pf: float, cov: float, quantile: float = 1.96) -> tuple[float, float]:
    """The 95 % interval of a mean of positive terms, which is nearer normal in its logarithm."""
    if not np.isfinite(cov):
        return 0.0, 1.0
    return float(pf * np.exp(-quantile * cov)), float(min(1.0, pf * np.exp(quantile * cov)))


def plain(failure: Failure, settings: Settings, limit: int, latin: bool = False) -> tuple[Estimate, Array]:
    """Monte Carlo, and some of its failed points.

    A Latin hypercube gets the same error bar: its variance is never more than N / (N - 1) times as large.
    """
    sums = sample(failure, Standard(failure.size, latin), settings, limit)
    return conclude(failure, sums, "lhs" if latin else "mc"), sums.failed
