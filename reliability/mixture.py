"""Sampling densities in standard normal space: mixtures of Gaussians of low rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from .descent import dot
from .model import Array


def stream(seed: Sequence[int], *key: int) -> np.random.Generator:
    """The random numbers of one piece of work, whichever process does it."""
    # The length is part of the entropy, as a SeedSequence takes trailing zeros for padding.
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence([len(seed), *seed], spawn_key=key)))


def normals(rng: np.random.Generator, rows: int, size: int) -> Array:
    """Standard normal points, with each variable contiguous in memory."""
    return rng.standard_normal((size, rows)).T


class Density(Protocol):
    def draw(self, rng: np.random.Generator, rows: int) -> tuple[Array, Array | None]:
        """Points, and ln(phi / density) at them; None if that is 0."""
        ...


@dataclass(frozen=True)
class Standard:
    """The variables' own density. With `latin`, each draw is a Latin hypercube."""

    size: int
    latin: bool = False

    def draw(self, rng: np.random.Generator, rows: int) -> tuple[Array, None]:
        if not self.latin:
            return normals(rng, rows, self.size), None
        strata = rng.permuted(np.tile(np.arange(rows), (self.size, 1)), axis=1)
        return ndtri(np.clip((strata + rng.random(strata.shape)) / rows, 1e-17, 1 - 1e-16)).T, None


@dataclass(frozen=True)
class Gaussian:
    """A deviation of `along[j]` in the orthonormal directions `axes[:, j]`, and `spread` in all others."""

    mean: Array
    spread: float = 1.0
    axes: Array | None = None
    along: Array | None = None


@dataclass(frozen=True)
class Mixture:
    parts: tuple[Gaussian, ...]
    shares: Array

    @cached_property
    def _means(self) -> Array:
        return np.array([part.mean for part in self.parts])

    @cached_property
    def _spreads(self) -> Array:
        return np.array([part.spread for part in self.parts])

    def draw(self, rng: np.random.Generator, rows: int) -> tuple[Array, Array]:
        counts = rng.multinomial(rows, self.shares)
        u = normals(rng, rows, self._means.shape[1])
        ends = np.cumsum(counts)
        for k in np.flatnonzero(counts):
            part, block = self.parts[k], u[ends[k] - counts[k] : ends[k]]
            if part.axes is not None and part.along is not None:
                block += ((block @ part.axes) * (part.along / part.spread - 1)) @ part.axes.T
            block *= part.spread
            block += part.mean
        return u, self.log_weights(u)

    def log_terms(self, u: Array) -> Array:
        """ln(share * density / phi) of each part at each point: shape (parts, rows)."""
        means, spreads, square = self._means, self._spreads[:, None], dot(u, u)
        terms: Array = (means / spreads**2) @ u.T
        terms += np.log(self.shares)[:, None] - dot(means, means)[:, None] / (2 * spreads**2)
        for k, part in enumerate(self.parts):
            if part.spread != 1:
                terms[k] += square * (1 - part.spread**-2) / 2 - u.shape[1] * np.log(part.spread)
            if part.axes is not None and part.along is not None:
                offsets = part.axes.T @ u.T - (part.mean @ part.axes)[:, None]
                terms[k] += (part.spread**-2 - part.along**-2) / 2 @ offsets**2
                terms[k] -= np.log(part.along / part.spread).sum()
        return terms

    def log_weights(self, u: Array) -> Array:
        """ln(phi / density)."""
        result = np.empty(len(u))
        rows = max(256, 2**19 // len(self.parts))
        for i in range(0, len(u), rows):
            terms = self.log_terms(u[i : i + rows])
            top = terms.max(axis=0)
            terms -= top
            result[i : i + rows] = -top - np.log(np.exp(np.maximum(terms, -200), out=terms).sum(axis=0))
        return result


def mixture(parts: Sequence[Gaussian], shares: Sequence[float] | Array) -> Mixture:
    """A mixture with these relative shares; parts with next to none are left out."""
    weights = np.asarray(shares, float)
    kept = np.flatnonzero(weights > 1e-7 * weights.sum())
    return Mixture(tuple(parts[k] for k in kept.tolist()), weights[kept] / weights[kept].sum())


def blend(*weighted: tuple[float, Mixture | None]) -> Mixture:
    """One mixture of several."""
    given = [(share, found) for share, found in weighted if found is not None]
    parts = [part for _, found in given for part in found.parts]
    return mixture(parts, np.concatenate([share * found.shares for share, found in given]))
