"""The largest von Mises stress: exactly for many loads at once, or as a smooth aggregate."""

import numpy as np

from ..fem.continuum import Array

STRICTER = (0.0, 0.25)  # the shares of the continuation between which grey cells lose their discount
DIRECT = 400_000  # samples times cells that are cheaper to evaluate than to prune

# The von Mises stress is the length of stress @ DEVIATOR.
DEVIATOR = np.zeros((6, 5))
DEVIATOR[:3, 0] = 0.5, 0.5, -1.0
DEVIATOR[:2, 1] = np.sqrt(0.75), -np.sqrt(0.75)
DEVIATOR[3:, 2:] = np.sqrt(3.0) * np.eye(3)


def deviators(stresses: Array) -> Array:
    """Vectors whose lengths are the von Mises stresses, from six components or the four of 2D."""
    count = stresses.shape[-1]
    vectors: Array = stresses @ DEVIATOR[:count, : count - 1]
    return vectors


def deviator_pullback(slopes: Array) -> Array:
    """The transpose of `deviators`."""
    count = slopes.shape[-1] + 1
    stresses: Array = slopes @ DEVIATOR[:count, : count - 1].T
    return stresses


def relaxation(density: Array, floor: float, progress: float) -> tuple[Array, Array]:
    """A grey cell's stress as a share of solid's under the same strain, and the derivative of that share.

    It falls with the density, so that a member can vanish. At first it is the usual root of the density. But
    that lets the optimizer cushion a corner with grey instead of rounding it, so it passes into a curve
    that is nearly 1 above 1/2, where a cell will be built solid. The void keeps the root of its modulus
    `floor`, or it could carry the loads at no stress.
    """
    late = float(np.interp(progress, STRICTER, (0, 1)))
    fade = (1 - np.sqrt(floor)) * (1 - density) ** 3
    share, slope = 1 - fade * (1 - density), 4 * fade
    if late == 1:
        return share, slope
    root = np.sqrt(floor + (1 - floor) * density)
    root_slope = np.divide((1 - floor) / 2, root, out=np.zeros_like(root), where=root > 0)
    return late * share + (1 - late) * root, late * slope + (1 - late) * root_slope


def exponent(progress: float) -> float:
    """The power of the aggregate. A low one spreads the gradient, and a high one sees the peak."""
    return 8.0 + 16.0 * progress


def aggregate(stresses: Array, power: float) -> tuple[float, Array]:
    """The p-norm of the cells' stresses and its gradient. An infinite power gives the largest."""
    peak = stresses.max(initial=0.0)
    slopes = np.zeros_like(stresses)
    if peak == 0:
        return 0.0, slopes
    if np.isinf(power):
        slopes[stresses.argmax()] = 1.0
        return float(peak), slopes
    norm = peak * np.sum((stresses / peak) ** power) ** (1 / power)
    return float(norm), (stresses / norm) ** (power - 1)


def norms(patterns: Array, coefficients: Array, power: float) -> Array:
    """`aggregate` for each row of coefficients. `patterns` are deviators, (patterns, cells, components)."""
    if patterns.size == 0:
        return np.zeros(len(coefficients))
    if len(patterns) == 1:
        single: Array = np.abs(coefficients[:, 0]) * aggregate(np.linalg.norm(patterns[0], axis=1), power)[0]
        return single
    if np.isinf(power):
        return _largest(patterns, coefficients)
    return np.array([aggregate(_lengths(patterns, row[None])[0], power)[0] for row in coefficients])


def _lengths(patterns: Array, coefficients: Array) -> Array:
    vectors = np.tensordot(coefficients, patterns, 1)
    lengths: Array = np.sqrt(np.einsum("rck,rck->rc", vectors, vectors))
    return lengths


def _largest(patterns: Array, coefficients: Array) -> Array:
    """The exact peak for every row, by branch and bound.

    A cell's stress is a seminorm of the coefficients. So a few cells give each row a lower bound, and with
    the rows scaled to make that bound 1, the triangle inequality bounds every other cell over the box that
    holds them. Cells below 1 are dropped; if too many remain, the box is halved.
    """
    rows, cells = len(coefficients), patterns.shape[1]
    if rows * cells <= DIRECT or cells <= 8 or rows <= 4 * len(patterns) + 16:
        blocks = np.array_split(coefficients, min(rows, 1 + rows * cells // DIRECT))
        return np.concatenate([_lengths(patterns, block).max(axis=1) for block in blocks])
    scouts = np.unique(_lengths(patterns, coefficients[:: rows // 6]).argmax(axis=1))
    lower = _lengths(patterns[:, scouts], coefficients).max(axis=1)
    sizes = np.sqrt(np.einsum("pck,pck->pc", patterns, patterns).max(axis=1))
    # Where the scouts see almost nothing, a floor keeps the scaled rows finite, and nothing is dropped.
    floor = 1e-9 * (np.abs(coefficients) @ sizes) + np.finfo(float).tiny
    scaled = coefficients / np.maximum(lower, floor)[:, None]
    centre = scaled.mean(axis=0)
    axes = np.linalg.eigh((scaled - centre).T @ (scaled - centre))[1].T
    along = (scaled - centre) @ axes.T
    low, high = along.min(axis=0), along.max(axis=0)
    reach = _lengths(patterns, axes * (high - low)[:, None] / 2)
    upper = _lengths(patterns, (centre + (high + low) / 2 @ axes)[None])[0] + reach.sum(axis=0)
    kept = (upper > 1 - 1e-9) | np.any((lower < floor) & coefficients.any(axis=1))
    kept[scouts] = True
    order = np.argpartition(along[:, reach[:, kept].max(axis=1).argmax()], rows // 2)
    peaks = np.empty(rows)
    for half in (order[: rows // 2], order[rows // 2 :]):
        peaks[half] = _largest(patterns[:, kept], coefficients[half])
    return peaks
