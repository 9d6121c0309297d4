"""Importance sampling of an event with very many ways to fail, and with jumps between them.

The density is a mixture of shifted standard normals, fitted by the cross-entropy method. Its centres are
seeded by the tangent planes of failed points, which carry none of the noise of the variables that play no
part, so that it works with hundreds of random strengths.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp, ndtri

from ..reliability.events import Event
from ..reliability.failure import Failure
from ..reliability.margins import Margins
from ..reliability.mixture import Gaussian, Mixture, mixture
from ..reliability.model import Array
from .collapse import TIE

RUNG = 0.1  # the share of a sample that lies below the next level, while the wanted one is out of reach
SEEDS, CENTRES, PROBES = 200, 300, 200  # the most of each in a mixture
SMALLEST = 1e-60  # no probability below this is looked for


@dataclass(frozen=True)
class Sample:
    """Weighted points; the weights of those in a set add up to its probability."""

    failure: Failure
    u: Array
    values: Array  # of the event's limit states
    margin: Array
    weights: Array

    def probability(self, level: float) -> float:
        return float(self.weights[self.margin <= level].sum())

    def quantile(self, probability: float) -> float:
        order = np.argsort(self.margin)
        place = int(np.searchsorted(np.cumsum(self.weights[order]), probability))
        return float(self.margin[order[min(place, len(order) - 1)]])

    def slopes(self, rows: Array, design: bool = False) -> Array:
        """The margin's gradients at some points, in u or in the design; 0 where there is none."""
        columns, factors = self.failure.deciding(self.values[rows])
        return (
            _slopes(self.failure.margins, self.u[rows], self.failure.which[columns], design)
            * factors[:, None]
        )


def _slopes(margins: Margins, u: Array, which: Array, design: bool) -> Array:
    blocks = []
    for first in range(0, len(u), 2000):
        found = margins.gradients(u[first : first + 2000], which[first : first + 2000], design)
        blocks.append(found.inputs if found.design is None or not design else found.design)
    return np.asarray(np.nan_to_num(np.concatenate(blocks), posinf=0, neginf=0))


def thin(weights: Array, count: int) -> tuple[Array, Array]:
    """At most `count` places, by systematic resampling, and their shares."""
    places = np.flatnonzero(weights)
    if len(places) <= count:
        return places, weights[places] / weights.sum()
    picks = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())
    places, repeats = np.unique(picks, return_counts=True)
    return places, repeats / count


@dataclass(frozen=True)
class Trend:
    """How the log of a probability follows a small step of the design: log sum(shares exp(slopes . step)).

    Each row is a point on the failure surface, or a failure sequence.
    """

    shares: Array
    slopes: Array
    depth: float = 1.0  # the fall of the margin over which the probability falls by a factor e

    @property
    def gradient(self) -> Array:
        return np.asarray(self.shares @ self.slopes)


@dataclass
class Tail:
    """The density for one event. It is carried from one design to the next.

    `ties` gives for a limit state with jumps its `Tie`. `probes` are smooth limit states that warn of ways
    to fail which the samples have not met yet: a share of the points is kept near each one's design point.
    """

    event: Event
    ties: Mapping[int, int]
    probes: Sequence[int]
    scales: Array | None = None
    _parts: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # centres and their shares
    _fits: int = 0
    _probed: float = 1.0  # the probability at which the probes were placed

    def density(self, size: int) -> Mixture:
        # The variables' own density bounds every weight.
        parts = [(np.zeros((1, size)), np.array([0.05])), *self._parts.values()]
        centres, shares = (np.concatenate(column) for column in zip(*parts, strict=True))
        return mixture([Gaussian(centre) for centre in centres], shares)

    def draw(self, margins: Margins, rng: np.random.Generator, rows: int) -> Sample:
        u, log_weights = self.density(margins.size).draw(rng, rows)
        values = Failure(margins, self.event).values(u)
        if self.scales is None:
            self.scales = np.asarray(Failure(margins, self.event).scaled_by(values).scales)
        failure = Failure(margins, self.event, self.scales)
        return Sample(failure, u, values, failure.margin(values), np.exp(log_weights) / rows)

    def reach(
        self, margins: Margins, rng: np.random.Generator, rows: int, pf: float | None
    ) -> tuple[Sample, float]:
        """Fits the density to failure, or to the margin's level that has the probability `pf`.

        Gives the last sample and its level, which is higher than wanted if the margin goes no lower.
        """
        passed: list[float] = []
        while True:
            sample = self.draw(margins, rng, rows)
            wanted = 0.0 if pf is None else sample.quantile(pf)
            level = max(wanted, float(np.sort(sample.margin)[int(RUNG * rows)]))
            weights = np.where(sample.margin <= level, sample.weights, 0.0)
            passed.append(float(weights.sum()))
            if passed[-1] < SMALLEST:
                return sample, level
            self._fit(sample, weights / passed[-1], passed[-1])
            even = 1 / np.sum((weights / passed[-1]) ** 2) > rows / 50
            stalled = len(passed) > 5 and passed[-1] > passed[-5] / 2
            if (level == wanted and even) or stalled:
                return sample, level

    def _fit(self, sample: Sample, weights: Array, probability: float) -> None:
        seeds, _ = thin(weights, SEEDS)
        u, normals = sample.u[seeds], sample.slopes(seeds)
        square = (normals * normals).sum(axis=1, keepdims=True)
        feet = normals * (normals * u).sum(axis=1, keepdims=True) / np.where(square > 0, square, 1)
        old = self._parts.get("fitted", (u[:0], np.zeros(0)))
        rows, weights = thin(weights, 4000)
        centres, shares = _refine(_apart(np.vstack([old[0], feet])), sample.u[rows], weights)
        kept = np.argsort(-shares)[: min(CENTRES, int((shares > 1e-5).sum()))]
        # Rare ways to fail get more than their share, so that their slopes are known when they matter.
        spread = np.sqrt(shares[kept])
        self._parts["fitted"] = centres[kept], 0.55 * shares[kept] + 0.3 * spread / spread.sum()
        if self._fits % 4 == 0 or abs(np.log(probability / self._probed)) > 2:
            self._probe(sample.failure, probability)
        self._fits += 1

    def _probe(self, failure: Failure, probability: float) -> None:
        """Finds each probe's lowest point on the sphere of the event's reliability index."""
        radius, self._probed = max(float(-ndtri(min(probability, 0.5))), 1.0), probability
        which = np.union1d(self.probes, failure.which).astype(int)
        u = np.zeros((len(which), failure.size))
        for most in (2 * PROBES, PROBES):
            found = failure.margins.gradients(u, which)
            slope = np.linalg.norm(found.inputs, axis=1)
            usable = np.flatnonzero((slope > 0) & np.isfinite(slope) & np.isfinite(found.values))
            alpha = -found.inputs[usable] / slope[usable, None]
            beta = np.maximum((alpha * u[usable]).sum(axis=1) + found.values[usable] / slope[usable], radius)
            order = np.argsort(beta, kind="stable")[:most]
            which, u, beta = which[usable[order]], radius * alpha[order], beta[order]
            if not len(which):
                return
        shares = np.exp(beta[0] - beta)
        self._parts["probes"] = u[shares > 0.01], 0.1 * shares[shares > 0.01] / shares.sum()

    def trend(self, sample: Sample, level: float, width: float, most: int, tied: int) -> Trend | None:
        """The trend of P(margin <= level), from the gradients of up to `most` points; None if it is flat.

        The step at the level is smoothed over `width` depths. On an exponential tail that multiplies the
        probability and its derivative alike, so their ratio is free of the bias. Up to `tied` points are
        searched for ties, which is dear: each near tie is one more analysis.
        """
        height, weights = sample.margin - level, sample.weights
        sides = [side & np.isfinite(height) for side in (height < 0, height > 0)]
        if not all(weights[side].sum() > 0 for side in sides):
            return None
        window = width * min(np.average(np.abs(height[side]), weights=weights[side]) for side in sides)
        t = np.clip(height / window, -1, 1)
        kernel, smoothed = weights * (1 - t * t), weights @ (0.5 - 0.75 * t + 0.25 * t**3)
        if not kernel.any():
            return None
        depth = float(smoothed * window / (0.75 * kernel.sum()))
        rows, shares = thin(kernel, most)
        slopes = -sample.slopes(rows, design=True) / depth
        if abs(level) < 2 * depth:
            slopes += self._jumps(sample, tied) / sample.probability(max(level, 0.0))
        return Trend(shares, slopes, depth)

    def _jumps(self, sample: Sample, most: int) -> Array | float:
        """The part of d pf / d design that comes from points which cross a tie, not the failure surface."""
        failure, total = sample.failure, 0.0
        for column, index in enumerate(failure.which):
            if index not in self.ties:
                continue
            flipped = sample.values.copy()
            flipped[:, column] *= -1
            fails = sample.margin <= 0
            change = (failure.margin(flipped) <= 0).astype(float) - fails
            # Every tie that matters has a side that fails, so the failed points are enough.
            rows, shares = thin(np.where(fails & (change != 0), sample.weights, 0.0), most)
            if not len(rows):
                continue
            ties = failure.margins.values(sample.u[rows], [self.ties[index]])[:, 0]
            near = np.flatnonzero(np.abs(ties) < TIE)
            if len(near):
                t = np.abs(ties[near]) / TIE
                mass = sample.weights[fails & (change != 0)].sum() * shares[near]
                density = mass * (4 - 6 * t) / TIE * np.sign(ties[near])  # exact for a linear density
                which = np.full(len(near), self.ties[index])
                total = total + density @ _slopes(failure.margins, sample.u[rows[near]], which, True)
        return total


def _apart(centres: Array) -> Array:
    """Without those that are within a deviation of an earlier one."""
    square = (centres * centres).sum(axis=1)
    close = square[:, None] + square - 2 * centres @ centres.T < 1
    kept = np.ones(len(centres), bool)
    for i in range(len(centres)):
        kept[i + 1 :] &= ~(kept[i] & close[i, i + 1 :])
    return np.asarray(centres[kept])


def _refine(centres: Array, u: Array, weights: Array) -> tuple[Array, Array]:
    """Two steps of expectation-maximization. A centre moves only along axes where that is no noise."""
    threshold = np.sqrt(2 * np.log(u.shape[1] + 2))
    shares = np.full(len(centres), 1 / len(centres))
    for _ in range(2):
        logs = u @ centres.T + (np.log(shares) - (centres * centres).sum(axis=1) / 2)
        owned = np.exp(np.maximum(logs - logsumexp(logs, axis=1, keepdims=True), -100)) * weights[:, None]
        shares = owned.sum(axis=0)
        moves = owned.T @ u / shares[:, None] - centres
        common = shares @ moves
        common *= np.abs(common) > threshold * np.linalg.norm(weights)
        noise = np.linalg.norm(owned / shares, axis=0)[:, None]
        own = (np.abs(moves - common) > threshold * noise) & (noise < 0.5)
        centres = centres + np.where(own, moves, common)
    return centres, shares
