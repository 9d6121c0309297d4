"""Where the quasi-random points of a linearised system go: on the places where its event is likely."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from .cubature import (
    CHUNK,
    REPLICATES,
    Integral,
    Integrand,
    Rule,
    blocks,
    conditional_event,
    pool,
    uniform_points,
    weighted_sums,
)
from .diagram import Diagram
from .model import Array

MAX_CENTRES = 512
_MAX_STARTS = 128


@dataclass(frozen=True)
class Mixture:
    """Normal densities with one covariance, placed where the event is likely."""

    centres: Array  # (dimension, count)
    shares: Array
    first_shares: Array  # before adaptation, which must not starve a place that its points have missed
    root: Array | None = None  # the symmetric root of the covariance; None for the unit matrix

    def _logs(self, points: Array) -> Array:
        """The logarithm of each part's density over the standard normal one."""
        centres, change = self.centres, 0.0
        if self.root is not None:
            inverse = np.linalg.inv(self.root)
            change = 0.5 * np.square(points).sum(axis=0) - np.linalg.slogdet(self.root)[1]
            centres, points = inverse @ centres, inverse @ points
            change -= 0.5 * np.square(points).sum(axis=0)
        offset = np.log(self.shares) - 0.5 * np.square(centres).sum(axis=0)
        return np.asarray(centres.T @ points + offset[:, None] + change)

    def sample(self, count: int, stream: int = 0) -> tuple[Array, Array]:
        """Fixed points as columns, and their weights with a row for each replicate."""
        several = len(self.shares) > 1
        uniform = uniform_points(len(self.centres) + several, count, stream)
        choice = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[0]) if several else [0]
        normal = ndtri(uniform[int(several) :])
        points = (normal if self.root is None else self.root @ normal) + self.centres[:, choice]
        ratios = [logsumexp(self._logs(block), axis=0) for block in blocks(points, len(self.shares))]
        weights = np.exp(-np.concatenate(ratios)).reshape(REPLICATES, count) / count
        return points, (np.eye(REPLICATES)[:, :, None] * weights).reshape(REPLICATES, -1)

    def adapt(self, integrand: Integrand, width: int, count: int, stream: int) -> "Mixture":
        """One step of expectation-maximisation towards the integrand, as far as the points support it.

        A point of outsize weight shows a place that the mixture neglects, and becomes a centre.
        """
        points, weights = self.sample(count, stream)
        mass = weights.sum(axis=0) * np.concatenate([integrand(block)[0] for block in blocks(points, width)])
        if not mass.sum() > 1e-290:
            return self
        mass, k = mass / mass.sum(), len(points)
        heavy = np.argsort(-mass)[:16]
        heavy = heavy[mass[heavy] > (10 + k**2 / 4) * np.median(mass[mass > 0.1 / len(mass)])]
        centres = np.column_stack([self.centres, points[:, heavy]])
        prior = np.concatenate([self.shares, np.minimum(mass[heavy], 0.02)])
        logs = Mixture(centres, prior, prior, self.root)._logs(points)
        owned = np.exp(logs - logsumexp(logs, axis=0)) * mass + 1e-150
        shares, sums = owned.sum(axis=1), points @ owned.T
        effective = shares**2 / np.square(owned).sum(axis=1)
        centres = centres + effective / (effective + k) * (sums / shares - centres)
        cross = sums @ centres.T
        scatter = (points * mass) @ points.T - cross - cross.T + (centres * shares) @ centres.T
        before = np.eye(k) if self.root is None else self.root @ self.root
        values, vectors = np.linalg.eigh(before + (scatter - before) / (1 + k**2 * (mass @ mass)))
        # A little too wide on purpose: weights then fade in the tails, which quasi-random points need.
        root = (vectors * np.sqrt(np.maximum(values, 0.6) * (1 + 0.5 / (k + 1)))) @ vectors.T
        first = np.concatenate([self.first_shares, 0.2 * prior[len(self.shares) :]])
        trust = 0.8 / (1 + 5 * len(shares) * (mass @ mass))
        return Mixture(centres, trust * shares + (1 - trust) * first / first.sum(), first / first.sum(), root)


def _clusters(points: Array, logs: Array, radius: float, most: int) -> tuple[Array, Array]:
    """The heaviest columns that are `radius` apart, and the share of the mass exp(`logs`) nearest to each."""
    kept: list[int] = []
    nearest, distance = np.zeros(len(logs), int), np.full(len(logs), np.inf)
    for j in np.argsort(-logs, kind="stable"):
        if len(kept) < most and distance[j] > radius**2:
            squares = np.square(points - points[:, [j]]).sum(axis=0)
            nearest[squares < distance] = len(kept)
            distance = np.minimum(distance, squares)
            kept.append(j)
    mass = np.bincount(nearest, np.exp(logs - logs.max()))
    return points[:, kept], mass / mass.sum()


def _peaks(
    conditional: Callable[[Array, Array], tuple[Array, Array, Array]],
    loadings: Array,
    spread: Array,
    starts: Array,
) -> tuple[Array, Array, Array]:
    """Ascends P(event | s) phi(s): the ends, their log heights, and the components' slopes there.

    The event is blurred, and sharpened in stages. A second set of starts, further out, skips the blur
    if it can, as that merges modes which are in fact apart.
    """
    s = np.column_stack([np.zeros(len(starts)), starts, 1.5 * starts])
    sharp = (np.arange(s.shape[1]) > starts.shape[1]) | (spread.min() > 0.4)

    def height(s: Array, blur: float, prior: float = 1.0) -> tuple[Array, Array]:
        pf, gradient, _ = conditional(s, np.maximum(spread, blur))
        pf = np.maximum(pf, 1e-300)
        return np.log(pf) - 0.5 * prior * np.square(s).sum(axis=0), gradient / pf

    for blur in (3.0, 0.7, 0.25):
        blind = ~height(s, 0.7 if blur > 1 else 0.25)[1].any(axis=0)
        moving = blind if blur > 1 else blind | ~sharp | (blur < 0.5)
        if not moving.any():
            continue
        # A wider prior makes up for the blur, which would otherwise draw the peaks to the origin.
        prior = 1 / (1 + 10 * blur**2) if blur > 1 else 1.0
        level, slopes = height(s, blur, prior)
        step = np.full(s.shape[1], 0.5 * blur**2)
        for _ in range(12):
            trial = s + moving * np.minimum(step, 1 / prior) * (-loadings.T @ slopes - prior * s)
            new_level, new_slopes = height(trial, blur, prior)
            better = new_level > level
            s, slopes = np.where(better, trial, s), np.where(better, new_slopes, slopes)
            level, step = np.maximum(level, new_level), step * np.where(better, 1.6, 0.3)
    return s, level, slopes


def find_modes(
    diagram: Diagram, beta: Array, loadings: Array, spread: Array, leader: Array | None = None
) -> tuple[Mixture, Array]:
    """A first mixture for P(event | s) phi(s), and each component's weight in the event.

    A component that brings the event about by itself has a mode at its own design point, with its own
    probability. A series system has no others; those of any other event are found by ascent.
    """

    def conditional(s: Array, spread: Array) -> tuple[Array, Array, Array]:
        return conditional_event(diagram, beta[:, None] - loadings @ s, spread, leader)

    own, logs = (loadings * beta[:, None]).T, log_ndtr(-np.abs(beta))
    rows = np.array(diagram.indices)
    likely = (beta[rows, None] < 0).astype(float)
    at_origin, slopes = diagram.derivatives(likely, 1 - likely)
    decisive = np.zeros(len(beta), bool)
    decisive[rows] = (slopes[:, 0] != 0) & (at_origin == 0)
    decisive = decisive if leader is None else decisive[leader]
    centres, shares, weights = own[:, :0], np.zeros(0), np.zeros(len(beta))
    if decisive.any():
        centres, shares = _clusters(own[:, decisive], logs[decisive], 1.2, MAX_CENTRES)
        weights[decisive] = np.exp(logs[decisive] - logsumexp(logs[decisive]))
    if not decisive.all():
        starts = _clusters(own, logs, 0.5, max(8, min(_MAX_STARTS, 4 * CHUNK // diagram.size)))[0]
        ends, level, slopes = _peaks(conditional, loadings, spread, starts)
        high = level > level.max() - 16
        peaks = _clusters(ends[:, high], level[high], 0.5, _MAX_STARTS)[0]
        found = [int(np.square(ends - peak[:, None]).sum(axis=0).argmin()) for peak in peaks.T]
        heights = np.exp(0.7 * (level[found] - level.max()))  # flattened: heights only hint at masses
        centres, shares = np.column_stack([centres, peaks]), np.concatenate([shares, heights / heights.sum()])
        pull = np.abs(slopes[:, found]) @ heights
        weights += pull / max(pull.sum(), 1e-300)
    shares = np.maximum(shares, 1e-12)
    return Mixture(centres, shares / shares.sum(), shares / shares.sum()), weights


def mixture_rules(
    integrand: Callable[[Array, Array], tuple[Array, Array, Array]],
    beta: Array,
    mixture: Mixture,
    width: int,
    description: str,
) -> Callable[[int], Rule]:
    """Rules of any size for `integrand(beta, points)`, whose work arrays have `width` entries a point."""

    def rule(count: int) -> Rule:
        nonlocal mixture
        count = max(2, count >> (width // 1000).bit_length())  # dear points start fewer
        for turn in range(2):
            mixture = mixture.adapt(
                partial(integrand, beta), width, min(max(min(count, 128), count // 4), 4096), count + turn
            )
        points, weights = mixture.sample(count)

        def integrate(beta: Array) -> Integral:
            return pool(*weighted_sums(partial(integrand, beta), points, weights, width))

        return Rule(integrate, description, points.shape[1] * (width + len(points)))

    return rule
