"""What the integration rules for linearised systems share: fixed points, and their error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from .diagram import Diagram
from .linear import density
from .model import Array

REPLICATES = 8  # independent shifts of one net, whose scatter gives the error
CHUNK = 1 << 19  # entries of a work array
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
    step: float = 0.2  # the shift of u over which differences of the gradient rise above the rule's noise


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
def _net(dimension: int, count: int) -> Array:
    from scipy.stats.qmc import Sobol

    net = Sobol(dimension, bits=_BITS, rng=np.random.default_rng(0)).random(count)
    return np.ascontiguousarray((net.T * 2**_BITS).astype(np.int32))


def uniform_points(dimension: int, count: int, stream: int = 0) -> Array:
    """Fixed Sobol points in the open unit cube, `count` (a power of 2) for each replicate in turn.

    Different streams are shifted independently. A rule that was fitted on its own points is biased low.
    """
    net = _net(max(8, 1 << (dimension - 1).bit_length()), count)
    shifts = np.random.default_rng(stream).integers(0, 2**_BITS, (dimension, REPLICATES), dtype=np.int32)
    shifted = net[:dimension, None, :] ^ shifts[:, :, None]
    return np.asarray((shifted.reshape(dimension, REPLICATES * count) + 0.5) / 2**_BITS)


def blocks(points: Array, width: int) -> list[Array]:
    """The columns of `points` in pieces whose work arrays, of `width` entries a point, stay small."""
    step = max(4, CHUNK // width)
    return [points[:, start : start + step] for start in range(0, points.shape[1], step)]


def weighted_sums(integrand: Integrand, points: Array, weights: Array, width: int) -> list[Array]:
    """The three parts of `integrand` summed over `points` (columns) for each row of `weights`."""
    total = [np.zeros(())] * 3
    for block, shares in zip(blocks(points, width), blocks(weights, width), strict=True):
        total = [before + part @ shares.T for before, part in zip(total, integrand(block), strict=True)]
    return total


def conditional_event(
    diagram: Diagram, z: Array, spread: Array, leader: Array | None = None
) -> tuple[Array, Array, Array]:
    """The integrand for components that fail independently, where `spread` times a normal exceeds `z`.

    Components with one `leader` share that normal variable, and the diagram asks whether any of them fails.
    """
    rows = np.array(diagram.indices)
    own = z / spread[:, None]
    position = np.empty(len(z), int)
    position[rows] = np.arange(len(rows))
    if leader is None:
        reduced = own[rows]
    else:
        position = position[leader]
        order = np.argsort(position, kind="stable")
        reduced = np.minimum.reduceat(own[order], np.searchsorted(position[order], np.arange(len(rows))))
    tail = ndtr(-np.abs(reduced))
    fail, safe = np.where(reduced > 0, tail, 1 - tail), np.where(reduced > 0, 1 - tail, tail)
    pf, slopes = diagram.derivatives(fail, safe)
    gradient = (slopes * density(reduced))[position] / -spread[:, None]
    if leader is None:
        return pf, gradient, (fail * (pf + safe * slopes))[position]
    return pf, gradient * (own == reduced[position]), ndtr(-own) * (pf + safe * slopes)[position]
