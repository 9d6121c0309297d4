"""What the integration rules for linearised systems share: fixed points, placed where the event is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from .diagram import Diagram
from .linear import density
from .model import Array

REPLICATES = 8  # independent shifts of one net, whose scatter gives the error
CHUNK = 1 << 19  # entries of a work array
MAX_CENTRES = 256
_BITS = 30


@dataclass(frozen=True)
class Integral:
    """A probability, its derivatives in beta, and P(event and component i fails)."""

    pf: float
    gradient: Array
    joint: Array
    error: float = 0.0  # relative; three standard errors where the points are quasi-random


@dataclass(frozen=True)
class Rule:
    """Integrates one event with fixed points, so that the outcome is smooth in beta."""

    integrate: Callable[[Array], Integral]
    description: str
    cost: float = 0.0  # of one integration, in evaluations of the normal distribution function
    step: float = 0.01  # in beta, over which differences of the gradient show the curvature and not its kinks


# A conditional probability, its gradient and its joint probabilities: (points,), (m, points), (m, points).
Integrand = Callable[[Array], tuple[Array, Array, Array]]


def pool(pf: Array, gradient: Array, joint: Array) -> Integral:
    """The mean of replicates, which lie along the last axis, and its error.

    The gradient counts at a twentieth: a rule must not pass on a value whose slopes are noise.
    """
    mean, slopes = float(pf.mean()), gradient.mean(axis=1)
    if mean <= 0:
        return Integral(0.0, slopes, joint.mean(axis=1), np.inf)
    size = max(float(np.abs(slopes).sum()), mean)
    scatter = max((pf / mean).std(ddof=1), (gradient / size).std(axis=1, ddof=1).sum() / 20)
    return Integral(mean, slopes, joint.mean(axis=1), float(3 * scatter / np.sqrt(len(pf))))


@lru_cache(maxsize=32)
def _net(dimension: int, count: int) -> tuple[Array, Array]:
    from scipy.stats.qmc import Sobol

    net = Sobol(dimension, bits=_BITS, rng=np.random.default_rng(0)).random(count)
    shifts = np.random.default_rng(1).integers(0, 2**_BITS, (dimension, REPLICATES), dtype=np.int32)
    return np.ascontiguousarray((net.T * 2**_BITS).astype(np.int32)), shifts


def uniform_points(dimension: int, count: int) -> Array:
    """Fixed Sobol points in the open unit cube, `count` (a power of 2) for each replicate in turn."""
    net, shifts = _net(max(8, 1 << (dimension - 1).bit_length()), count)
    shifted = net[:dimension, None, :] ^ shifts[:dimension, :, None]
    return np.asarray((shifted.reshape(dimension, REPLICATES * count) + 0.5) / 2**_BITS)


def weighted_sums(integrand: Integrand, points: Array, weights: Array, width: int) -> list[Array]:
    """The three parts of `integrand` summed over `points` (columns) for each row of `weights`."""
    step = max(16, CHUNK // width)
    total = [np.zeros(())] * 3
    for start in range(0, points.shape[1], step):
        parts = integrand(points[:, start : start + step])
        block = weights[:, start : start + step].T
        total = [before + part @ block for before, part in zip(total, parts, strict=True)]
    return total


def conditional_event(diagram: Diagram, z: Array, spread: Array) -> tuple[Array, Array, Array]:
    """The integrand for components that fail independently, where `spread` times a normal exceeds `z`."""
    rows = np.array(diagram.indices)
    reduced = z[rows] / spread[rows, None]
    tail = ndtr(-np.abs(reduced))
    fail, safe = np.where(reduced > 0, tail, 1 - tail), np.where(reduced > 0, 1 - tail, tail)
    pf, slopes = diagram.derivatives(fail, safe)
    gradient, joint = np.empty_like(z), np.empty_like(z)
    gradient[rows] = -slopes * density(reduced) / spread[rows, None]
    joint[rows] = fail * (pf + safe * slopes)
    return pf, gradient, joint


@dataclass(frozen=True)
class Mixture:
    """Normal densities of unit covariance, one on each place where the event is likely."""

    centres: Array  # (dimension, count)
    shares: Array

    def _logs(self, points: Array) -> Array:
        """The logarithm of each part's density over the standard normal one."""
        offset = np.log(self.shares) - 0.5 * np.square(self.centres).sum(axis=0)
        return np.asarray(self.centres.T @ points + offset[:, None])

    def sample(self, count: int) -> tuple[Array, Array]:
        """Fixed points as columns, and their weights with a row for each replicate."""
        several = len(self.shares) > 1
        uniform = uniform_points(len(self.centres) + several, count)
        choice = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[0]) if several else [0]
        points = ndtri(uniform[int(several) :]) + self.centres[:, choice]
        blocks = np.split(points, REPLICATES, axis=1)
        weights = np.zeros((REPLICATES, REPLICATES, count))
        for row, block in enumerate(blocks):
            weights[row, row] = np.exp(-logsumexp(self._logs(block), axis=0)) / count
        return points, weights.reshape(REPLICATES, -1)

    def adapt(self, integrand: Integrand, width: int) -> "Mixture":
        """One step of expectation-maximisation towards the integrand, as far as the points support it."""
        points, weights = self.sample(256)
        blocks = np.array_split(points, min(points.shape[1], 1 + points.shape[1] * width // CHUNK), axis=1)
        mass = weights.sum(axis=0) * np.concatenate([integrand(block)[0] for block in blocks])
        if not mass.sum() > 0:
            return self
        logs = self._logs(points)
        owned = np.exp(logs - logsumexp(logs, axis=0)) * (mass / mass.sum()) + 1e-150
        shares = owned.sum(axis=1)
        effective = shares**2 / np.square(owned).sum(axis=1)
        trust = effective / (effective + len(points))
        centres = self.centres + trust * (points @ owned.T / shares - self.centres)
        return Mixture(centres, 0.8 * shares + 0.2 * self.shares)


def find_modes(diagram: Diagram, beta: Array, loadings: Array, spread: Array) -> tuple[Mixture, Array]:
    """The peaks of P(event | s) phi(s), and each component's share in the slope there.

    The ascent starts at the origin and at the components' own design points. It begins on a blurred
    event, which has a slope everywhere, and sharpens it.
    """
    nearest = np.argsort(np.abs(beta), kind="stable")[: max(8, min(MAX_CENTRES, 8 * CHUNK // diagram.size))]
    s = np.column_stack([np.zeros(loadings.shape[1]), (loadings[nearest] * beta[nearest, None]).T])

    def height(s: Array, blurred: Array, prior: float = 1.0) -> tuple[Array, Array]:
        pf, gradient, _ = conditional_event(diagram, beta[:, None] - loadings @ s, blurred)
        pf = np.maximum(pf, 1e-300)
        return np.log(pf) - 0.5 * prior * np.square(s).sum(axis=0), gradient / pf

    for blur in (3.0, 0.7, 0.25):
        blurred = np.maximum(spread, blur)
        # A deep blur merges modes that are in fact apart, so it only moves starts that see no slope.
        moving = ~height(s, np.maximum(spread, 0.7))[1].any(axis=0) if blur > 1 else np.ones(s.shape[1], bool)
        if not moving.any():
            continue
        # A wider prior makes up for the blur, which would otherwise draw the peaks to the origin.
        prior = 1 / (1 + 10 * blur**2) if blur > 1 else 1.0
        level, slopes = height(s, blurred, prior)
        step = np.full(s.shape[1], 0.5 * blur**2)
        for _ in range(12):
            trial = s + moving * np.minimum(step, 1 / prior) * (-loadings.T @ slopes - prior * s)
            new_level, new_slopes = height(trial, blurred, prior)
            better = new_level > level
            s, slopes = np.where(better, trial, s), np.where(better, new_slopes, slopes)
            level, step = np.maximum(level, new_level), step * np.where(better, 1.6, 0.3)
    kept: list[int] = []
    for j in np.argsort(-level, kind="stable"):
        apart = np.square(s[:, kept] - s[:, [j]]).sum(axis=0) > 0.25
        if level[j] > level.max() - 16 and apart.all():
            kept.append(int(j))
    shares = np.exp(0.7 * (level[kept] - level.max()))  # flattened: heights only hint at masses
    shares /= shares.sum()
    return Mixture(s[:, kept], shares), np.abs(slopes[:, kept]) @ shares


def mixture_rules(
    integrand: Callable[[Array, Array], tuple[Array, Array, Array]],
    beta: Array,
    mixture: Mixture,
    width: int,
    description: str,
) -> Callable[[int], Rule]:
    """Rules of any size for `integrand(beta, points)`, whose work arrays have `width` entries a point."""
    for _ in range(2):
        mixture = mixture.adapt(partial(integrand, beta), width)

    def rule(count: int) -> Rule:
        points, weights = mixture.sample(count)

        def integrate(beta: Array) -> Integral:
            return pool(*weighted_sums(partial(integrand, beta), points, weights, width))

        return Rule(integrate, description, points.shape[1] * (width + len(points)))

    return rule
