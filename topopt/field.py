"""A lognormal random field of the modulus, by its Karhunen-Loève expansion."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..fem.continuum import Array

QUADRATURE_POINTS = 1500
DEFAULT_TERMS = 100  # at most, unless more are asked for
MOST_TERMS = 1000
VARIANCE = 0.999  # what is lost gathers at the corners, where stresses peak


@dataclass(frozen=True)
class Expansion:
    """log E = xi @ modes + a constant, with independent standard normal xi."""

    modes: Array  # (terms, cells)
    captured: float  # the share of the variance of log E that the terms hold, averaged over the volume


def karhunen_loeve(
    centres: Array, volumes: Array, cov: float, length: Array, kernel: str, terms: int | None = None
) -> Expansion:
    """The leading eigenfunctions of the covariance, each times the root of its eigenvalue.

    Nyström's method solves the eigenproblem on clusters of cells and interpolates with the kernel itself.
    That is a projection of the field, so `captured` also counts what coarse clusters lose.
    """
    points = (centres - centres.min(axis=0)) / length
    nodes, weights = _clusters(points, volumes)
    root = np.sqrt(weights)
    values, vectors = np.linalg.eigh(root[:, None] * _correlation(nodes, nodes, kernel) * root)
    values, vectors = values[::-1], vectors[:, ::-1]
    if terms is None:
        terms = min(int(np.searchsorted(np.cumsum(values), VARIANCE)) + 1, DEFAULT_TERMS)
    terms = min(terms, int(np.sum(values > 1e-12 * values[0])))
    extension = root[:, None] * vectors[:, :terms] / np.sqrt(values[:terms])
    modes = np.empty((terms, len(points)))
    for start in range(0, len(points), 2048):
        block = slice(start, start + 2048)
        modes[:, block] = (_correlation(points[block], nodes, kernel) @ extension).T
    captured = float(np.einsum("kc,kc,c->", modes, modes, volumes) / volumes.sum())
    modes *= np.sqrt(np.log1p(cov**2))
    return Expansion(modes, captured)


def _correlation(first: Array, second: Array, kernel: str) -> Array:
    correlation: Array = np.exp(-cdist(first, second, "sqeuclidean" if kernel == "gaussian" else "euclidean"))
    return correlation


def _clusters(points: Array, volumes: Array) -> tuple[Array, Array]:
    """The centroids and volume shares of the cells in each box of a lattice that is just coarse enough."""
    labels = np.arange(len(points))
    side = points.max() / QUADRATURE_POINTS
    while labels.max() >= QUADRATURE_POINTS:
        boxes = (points / side).astype(np.int64)
        labels = np.unique(np.ravel_multi_index(tuple(boxes.T), boxes.max(axis=0) + 1), return_inverse=True)[
            1
        ]
        side *= max(1.1, (labels.max() / QUADRATURE_POINTS) ** (1 / 3))
    weights = np.bincount(labels, volumes)
    centroids = np.stack([np.bincount(labels, volumes * axis) for axis in points.T], axis=1)
    return centroids / weights[:, None], weights / weights.sum()
