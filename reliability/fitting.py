"""A mixture fitted to weighted points of a failure domain.

In many dimensions most of what a sample shows is noise, and noise in a sampling density multiplies the
variance. So only what stands out from the standard normal density is kept.
"""

import numpy as np

from .descent import directions
from .mixture import Gaussian, Mixture, mixture
from .model import Array

MOST_PARTS = 24
MOST_SHAPED = 300  # with more variables than this, a covariance is dearer than the samples that it saves


def effective(weights: Array) -> float:
    """The number of independent points that a weighted sample is worth."""
    return float(weights.sum() ** 2 / (weights @ weights))


def tempered(log_weights: Array, wanted: float) -> Array:
    """The weights, flattened by a power until they are worth `wanted` points, or half of all."""
    logs = log_weights - log_weights.max()
    for _ in range(30):
        if effective(np.exp(logs)) >= min(wanted, len(logs) / 2):
            break
        logs = 0.8 * logs
    return np.asarray(np.exp(np.maximum(logs, -200)))


def fit(u: Array, weights: Array, worth: float = 1.0, shaped: bool = True) -> Mixture:
    """One Gaussian for each cluster. `worth` is below 1 for the correlated points of Markov chains.

    A standard normal variable confined to a convex set has no variance above 1. So a cluster that has one
    spans several modes or a bend, and is cut across that direction.
    """
    clusters: list[Array] = []
    open_: list[Array] = [np.arange(len(u))]
    while open_:
        rows = open_.pop(0)
        side = _cut(u[rows], weights[rows], worth) if len(clusters) + len(open_) + 1 < MOST_PARTS else None
        if side is None:
            clusters.append(rows)
        else:
            open_ += [rows[side], rows[~side]]
    parts = [_gaussian(u[rows], weights[rows], worth, shaped) for rows in clusters]
    return mixture(parts, [weights[rows].sum() for rows in clusters])


def _cut(u: Array, weights: Array, worth: float) -> Array | None:
    count, size = max(1.0, worth * effective(weights)), u.shape[1]
    weights = weights / weights.sum()
    centred = u - weights @ u
    axis = directions(1, size)[0]
    for _ in range(12):
        axis = (weights * (centred @ axis)) @ centred
        axis /= max(float(np.linalg.norm(axis)), 1e-300)
    along = centred @ axis
    # Marchenko and Pastur's bound on the largest variance that noise alone shows. A cloud that is wide in
    # many directions alike, such as a shell, is better served by one wide Gaussian than by pieces.
    bulk = max(1.0, float(weights @ (centred**2).mean(axis=1))) if size > 4 else 1.0
    if weights @ along**2 < 1.1 * bulk * (1 + np.sqrt(size / count)) ** 2:
        return None
    side: Array = along > 0
    for _ in range(5):  # two-means
        if side.all() or not side.any():
            return None
        a, b = (weights[half] @ centred[half] / weights[half].sum() for half in (side, ~side))
        side = centred @ (a - b) > (a @ a - b @ b) / 2
    return side if side.any() and not side.all() else None


def pooled(u: Array, count: float) -> Mixture:
    """One Gaussian for all the points, if they are worth only `count` independent ones."""
    return mixture([_gaussian(u, np.ones(len(u)), count / len(u), shaped=True)], [1])


def _gaussian(u: Array, weights: Array, worth: float, shaped: bool) -> Gaussian:
    count, size = max(1.0, worth * effective(weights)), u.shape[1]
    weights = weights / weights.sum()
    mean = weights @ u
    noise = max(1.0, float(weights @ ((u - mean) ** 2).mean(axis=1))) / count
    # Coordinates that do not stand out are shrunk together, after James and Stein.
    faint = mean**2 < 10 * noise
    if faint.sum() > 2:
        mean[faint] *= max(0.0, 1 - (faint.sum() - 2) * noise / max(mean[faint] @ mean[faint], 1e-300))
    centred = u - mean
    if not shaped or count < 20:
        return Gaussian(mean)
    if size > MOST_SHAPED or (size > 8 and count < 4 * size):
        return _by_variable(mean, weights @ centred**2, count)
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    bulk, noise = (float(np.median(variances)) if size > 8 else 1.0), 1.2 * np.sqrt(size / count)
    apart = (variances > bulk * (1 + noise) ** 2) | (variances < bulk * (1 - noise) ** 2)
    rest = int((~apart).sum())
    spread = _spread(float(variances[~apart].mean()), count * rest, rest) if rest else 1.0
    # A little wider than the sample: a density that is too narrow costs far more than one too wide.
    along = np.sqrt(np.maximum(variances[apart], 1e-12)) * np.where(variances[apart] < 0.5, 1.3, 1.05)
    return Gaussian(mean, spread, axes[:, apart], along) if apart.any() else Gaussian(mean, spread)


def _by_variable(mean: Array, variances: Array, count: float) -> Gaussian:
    """Too few points for a covariance. The variances are drawn together by as much as is noise in them."""
    size, logs = len(mean), np.log(np.maximum(variances, 1e-12))
    belief = 1 - 2 / count / max(float(logs.var()), 1e-300)
    if size > MOST_SHAPED or belief < 0.5:
        return Gaussian(mean, _spread(float(variances.mean()), count * size, size))
    logs = logs.mean() + 1 / count + belief * (logs - logs.mean())
    return Gaussian(mean, 1.0, np.eye(size), np.exp(logs / 2) * np.where(logs < -0.7, 1.15, 1.0))


def _spread(variance: float, count: float, size: int) -> float:
    """The common deviation of `size` directions, or 1 unless it clearly differs and that matters."""
    if abs(variance - 1) < max(4 * np.sqrt(2 / count), 0.3 / np.sqrt(size)):
        return 1.0
    return float(np.sqrt(max(variance, 1e-12) * (1 + 0.2 / np.sqrt(size))))
